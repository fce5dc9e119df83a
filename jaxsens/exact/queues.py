"""Steady-state formulas for queues with Poisson arrivals, served first come first served.

Each returns a dict. `wait`, `sojourn`, `abandoned` and `blocked` are means over all arrivals, as in `Queue`;
`delayed` is the share who enter and must wait; `number`, `waiting` and `utilisation` are means over time.
Plain numbers give float64 and are checked. Traced numbers keep their precision, and give NaN where a check fails.
"""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, is_known, require, whole_number
from jaxsens.distributions.base import real
from jaxsens.errors import InputError, UnstableError

MAX_SERVERS = 10_000
MAX_LINE = 100_000


def mm1(arrival_rate: Real, service_rate: Real, *, capacity: int | None = None) -> dict[str, Real]:
    """The steady state of M/M/1, or of M/M/1/K with a `capacity`. Without one, a load of 1 or more is refused.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: One over the mean service time.
        capacity: The most customers present, the one in service included; None for no limit.

    Returns:
        A dict of means. Over all arrivals: `wait`, `sojourn`, and the shares `abandoned`, `blocked` and `delayed` (who
        enter and must wait). Over time: `number`, `waiting` and `utilisation`.

    Examples:
        >>> import jaxsens as js
        >>> round(js.exact.mm1(0.8, 1.0)["wait"], 6)
        4.0
    """
    return mmc(arrival_rate, service_rate, 1, capacity=capacity)


def mmc(arrival_rate: Real, service_rate: Real, servers: int, *, capacity: int | None = None) -> dict[str, Real]:
    """The steady state of M/M/c (Erlang C), or of M/M/c/K with a `capacity`. Without one, the load must be below 1.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: The rate of one server: one over the mean service time.
        servers: How many there are, up to 10,000.
        capacity: The most customers present, those in service included; None for no limit. A capacity equal to
            `servers` gives Erlang B, as `blocked`.

    Returns:
        A dict of means. Over all arrivals: `wait`, `sojourn`, and the shares `abandoned`, `blocked` and `delayed` (who
        enter and must wait). Over time: `number`, `waiting` and `utilisation`.

    Examples:
        >>> import jaxsens as js
        >>> round(js.exact.mmc(0.2, 0.1, servers=3)["wait"], 4)
        4.4444
    """
    servers, capacity = _sizes(servers, capacity)
    (lam, mu), checks = _positive(arrival_rate=arrival_rate, service_rate=service_rate)
    if capacity is not None:
        return _evaluate(functools.partial(_finite_line, servers, capacity), checks, lam, mu, 0.0)
    return _evaluate(functools.partial(_endless_line, servers), [*checks, _stable(lam / (servers * mu))], lam, mu)


def erlang_a(
    arrival_rate: Real, service_rate: Real, patience_rate: Real, servers: int, *, capacity: int | None = None
) -> dict[str, Real]:
    """The steady state of M/M/c+M, in which waiting customers give up. It is stable at any load.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: The rate of one server: one over the mean service time.
        patience_rate: The rate at which each waiting customer gives up: one over the mean patience.
        servers: How many there are, up to 10,000.
        capacity: The most customers present, those in service included; None for no limit.

    Returns:
        A dict of means. Over all arrivals: `wait`, `sojourn`, and the shares `abandoned`, `blocked` and `delayed` (who
        enter and must wait). Over time: `number`, `waiting` and `utilisation`.

    Examples:
        >>> import jaxsens as js
        >>> round(js.exact.erlang_a(1.0, 1.0, 1.0, servers=1)["abandoned"], 4)  # 1 / e
        0.3679
    """
    servers, capacity = _sizes(servers, capacity)
    rates, checks = _positive(arrival_rate=arrival_rate, service_rate=service_rate, patience_rate=patience_rate)
    steady_means = _evaluate(functools.partial(_finite_line, servers, capacity or servers + MAX_LINE), checks, *rates)
    if capacity is not None:
        return steady_means
    short = Check(
        steady_means["blocked"] < 1e-20, f"the line can grow past {MAX_LINE:,}; give a capacity or less patience"
    )
    return _evaluate(lambda means: means, [short], steady_means | {"blocked": 0.0})


def mg1(arrival_rate: Real, mean: Real, second_moment: Real) -> dict[str, Real]:
    """The steady state of M/G/1, by the Pollaczek-Khinchine formula. A load of 1 or more is refused.

    Args:
        arrival_rate: Arrivals per unit of time.
        mean: The mean service time, E[S].
        second_moment: The mean of its square, E[S²], not its variance.

    Returns:
        A dict of means. Over all arrivals: `wait`, `sojourn`, and the shares `abandoned`, `blocked` and `delayed` (who
        enter and must wait). Over time: `number`, `waiting` and `utilisation`.

    Examples:
        >>> import jaxsens as js
        >>> round(js.exact.mg1(0.5, mean=1.0, second_moment=1.0)["wait"], 6)  # a constant service time
        0.5
    """
    (lam, mean, second), checks = _positive(arrival_rate=arrival_rate, mean=mean, second_moment=second_moment)
    spread = Check(second >= mean**2 * (1 - 1e-6), "second_moment is E[S²], not the variance, so it is at least mean²")
    require([spread])

    def formula(lam: Real, mean: Real, second: Real) -> dict[str, Real]:
        load = lam * mean
        return _means(lam, lam**2 * second / (2 * (1 - load)), busy=load, servers=1, delayed=load)

    return _evaluate(formula, [*checks, spread, _stable(lam * mean)], lam, mean, second)


def _weights(lam: Real, departures: Array) -> jax.Array:
    """The stationary law of a birth-and-death chain, from logarithms so that nothing overflows."""
    return jax.nn.softmax(jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.log(lam / departures))]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _finite_line(servers: int, capacity: int, lam: Real, mu: Real, theta: Real) -> dict[str, Real]:
    number = jnp.arange(capacity + 1, dtype=float)
    busy = jnp.minimum(number, servers)
    law = _weights(lam, (mu * busy + theta * (number - busy))[1:])
    waiting = law @ (number - busy)
    means = _means(lam, waiting, law @ busy, servers, law[servers:-1].sum())
    return means | {"abandoned": theta * waiting / lam, "blocked": law[-1]}


@functools.partial(jax.jit, static_argnums=0)
def _endless_line(servers: int, lam: Real, mu: Real) -> dict[str, Real]:
    load, loss = lam / (servers * mu), _weights(lam, mu * jnp.arange(1, servers + 1, dtype=float))[-1]
    delayed = loss / (1 - load * (1 - loss))  # Erlang C from Erlang B
    return _means(lam, delayed * load / (1 - load), lam / mu, servers, delayed)


def _means(lam: Real, waiting: Real, busy: Real, servers: int, delayed: Real) -> dict[str, Real]:
    """The means by customer follow from those over time, by Little's law."""
    by_customer = {"wait": waiting / lam, "sojourn": (waiting + busy) / lam, "abandoned": 0.0, "blocked": 0.0}
    by_time = {"number": waiting + busy, "waiting": waiting, "utilisation": busy / servers}
    return by_customer | {"delayed": delayed} | by_time


def _evaluate(
    formula: Callable[..., Mapping[str, Real]], checks: list[Check], *numbers: Real | Mapping[str, Real]
) -> dict[str, Real]:
    require(checks)
    if is_known(numbers):
        with jax.enable_x64(), jax.ensure_compile_time_eval():
            return {name: float(value) for name, value in formula(*numbers).items()}
    spoiler = jnp.where(jnp.array([check.holds for check in checks]).all(), 1.0, jnp.nan)  # reaches derivatives too
    return {name: spoiler * value for name, value in formula(*numbers).items()}


def _positive(**given: Real) -> tuple[list[Array], list[Check]]:
    numbers, checks = list(map(real, given.values())), []
    for name, number in zip(given, numbers, strict=True):
        if np.ndim(number):
            raise InputError(f"{name} must be one number, not an array of shape {np.shape(number)}.")
        checks.append(Check((number > 0) & (number < np.inf), f"{name} must be positive and finite", {name: number}))
    require(checks)
    return numbers, checks


def _stable(load: Real) -> Check:
    check = Check(load < 1 - 1e-12, "the queue is unstable: a steady state needs a load below 1", {"load": load})
    if is_known(load) and not check.holds:
        raise UnstableError(check.describe() + ".")
    return check


def _sizes(servers: int, capacity: int | None) -> tuple[int, int | None]:
    servers = whole_number("servers", servers, 1, MAX_SERVERS)
    if capacity is None:
        return servers, None
    return servers, whole_number("capacity (it counts those in service)", capacity, servers, servers + MAX_LINE)
