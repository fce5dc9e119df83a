"""Continuous-time Markov chains from named transitions."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check, OneOf, is_known, require, whole_number
from jaxsens.distributions.base import real
from jaxsens.distributions.clocks import NOTHING, Race, Rates, UnitClocks, total
from jaxsens.distributions.discrete import FEW, select
from jaxsens.errors import InputError, unknown_name
from jaxsens.horizons import SteadyState, Steps, Time
from jaxsens.jaxprs.marks import as_count
from jaxsens.models.contract import Draws, Held, Laws, Model, Setting, Step
from jaxsens.models.lines import positive_part
from jaxsens.models.outputs import Outputs

MAX_TRANSITIONS = 500
_MAX_CLOCKS = 24  # watching for one transition switching off another takes the square of their number

State = Mapping[str, Real]
Rate = Real | Callable[[State], Real]
_Clocks = tuple[State, Sequence[Real], Sequence[Flag]]  # the counts, what is left on each clock, and which are spent


class Transition(NamedTuple):
    """One kind of jump of a `CTMC`.

    Args:
        rate: A number, zero or more, or a function that gives one from the state, a dict.
        change: What the jump adds to each state variable that it names, such as `{"n": -1}`.
    """

    rate: Rate
    change: Mapping[str, Real]


class CTMC(Model):
    """A continuous-time Markov chain. Its outputs are the state's names, held over time.

    It takes any horizon but `Steps`. `exact.chain` solves a small one without simulating.

    Args:
        initial: The state at the start, a dict of names and numbers.
        transitions: A dict of 1 to 500 names, each with its `Transition`.
    """

    initial: State
    transitions: Mapping[str, Transition]
    _steady: bool = eqx.field(static=True, default=False, repr=False)
    _last: list[PyTree] = eqx.field(init=False, default_factory=list, repr=False)

    def __check_init__(self) -> None:
        if not (isinstance(self.initial, Mapping) and self.initial):
            raise InputError("a chain's initial state must be a dict of names and numbers.")
        if not isinstance(self.transitions, Mapping) or not 1 <= len(self.transitions) <= MAX_TRANSITIONS:
            raise InputError(f"a chain needs a dict of 1 to {MAX_TRANSITIONS} named transitions.")
        for name, transition in self.transitions.items():
            if not (isinstance(transition, Transition) and isinstance(transition.change, Mapping)):
                raise InputError(f"transition {name!r} must be a Transition(rate, change), with a dict for change.")
            for key in transition.change:
                if key not in self.initial:
                    raise InputError(f"transition {name!r}: {unknown_name('state variable', key, self.initial)}")

    def prepare(self, setting: Setting) -> Model:
        if isinstance(setting.horizon, Steps):
            raise InputError("a chain runs in continuous time: give it a time, a stopping condition or a steady state.")
        if is_known(start := {name: real(value) for name, value in self.initial.items()}):
            require([self._rate_check(start, self.rates(start))])
        # Commuting events may swap places unseen only in an integral up to a fixed time.
        if setting.pathwise and isinstance(setting.horizon, Time) and len(self.transitions) <= _MAX_CLOCKS:
            return _OwnClocks(self)
        return dataclasses.replace(self, _steady=isinstance(setting.horizon, SteadyState))

    def rates(self, state: State) -> tuple[Array, ...]:
        rates = tuple(real(rate(state) if callable(rate) else rate) for rate, _ in self.transitions.values())
        for name, rate in zip(self.transitions, rates, strict=True):
            if np.ndim(rate):
                raise InputError(f"transition {name!r}: the rate must be one number, not shape {np.shape(rate)}.")
        return rates

    def init(self) -> dict[str, jax.Array]:
        return {name: jnp.asarray(self._amount(name, value), float) for name, value in self.initial.items()}

    def draws(self, state: State) -> Laws:
        return {"event": Race(self._for_a_law(state), names=tuple(self.transitions))}

    def step(self, state: State, draws: Draws) -> Step:
        wait, winner = draws["event"]
        checks = [self._rate_check(state, self._for_a_law(state))]
        if self._steady:
            checks.append(Check(wait < jnp.inf, "the chain is absorbed, so it has no steady state to average", state))
        return Step(self._fire(state, winner), _held(state), wait, checks=checks)

    def _fire(self, state: State, winner: jax.Array) -> dict[str, Real]:
        return {name: x + self._change(name, winner) for name, x in state.items()}

    def _change(self, name: str, winner: jax.Array) -> Real:
        """Most variables are changed by few of the transitions."""
        changes = {
            i: self._amount(name, own[name]) for i, (_, own) in enumerate(self.transitions.values()) if name in own
        }
        if len(changes) > FEW:
            return select(winner, [changes.get(i, 0.0) for i in range(len(self.transitions))])
        found: Real = 0.0
        for index, change in changes.items():
            found = jnp.where(winner == index, change, found)
        return found

    def _amount(self, name: str, value: Real) -> Real:
        """What is put into a variable. Where that is a count, it has no derivative."""
        return value if is_known(value) or not self._is_count(name) else as_count(value)

    def _is_count(self, name: str) -> bool:
        """Whether it falls in whole steps and a rate reads it, so that a fraction could not be used up."""
        changes = [change.get(name, 0.0) for _, change in self.transitions.values()]
        if not any(is_known(change) and change < 0 and change % 1 == 0 for change in changes):
            return False
        self.rates(state := Outputs(dict.fromkeys(self.initial, jnp.ones(()))))
        return name in state.read

    def _for_a_law(self, state: State) -> Rates:
        """`draws` and `step` are given the same state, and tracing hundreds of rates twice takes seconds."""
        leaves = list(state.values())
        if not (self._last and all(map(operator.is_, self._last[0], leaves))):
            rates = self.rates(state)
            self._last[:] = leaves, rates if len(rates) <= FEW else jnp.stack(rates)
        return self._last[1]

    def _rate_check(self, state: State, rates: Rates) -> Check:
        xp, which = np if is_known(rates) else jnp, OneOf.among(self.transitions)
        holds, rates = total(rates) < np.inf, xp.asarray(rates)
        worst = xp.where((rates >= 0) & (rates < np.inf), 0, 1).argmax()
        values = {which: worst, "its rate": rates[worst], **state}
        return Check(holds & ~(rates < 0).any(), f"transition {which} has a negative or undefined rate", values)


class _OwnClocks(Model):
    """The same chain by the random time change: each transition runs down its own unit-rate clock."""

    chain: CTMC

    def init(self) -> _Clocks:
        return self.chain.init(), (0.0,) * len(self.chain.transitions), (True,) * len(self.chain.transitions)

    def draws(self, state: _Clocks) -> Laws:
        return {"clocks": UnitClocks(self.chain.rates(state[0]), *state[1:], names=tuple(self.chain.transitions))}

    def step(self, state: _Clocks, draws: Draws) -> Step:
        counts, (wait, winner, left) = state[0], draws["clocks"]
        rates = self.chain.rates(counts)
        passed = jnp.where(winner == NOTHING, 0.0, wait)
        left = [positive_part(x - rate * passed) for x, rate in zip(left, rates, strict=True)]
        state = self.chain._fire(counts, winner), tuple(left), tuple(winner == index for index in range(len(rates)))
        checks = [self.chain._rate_check(counts, rates), self._commute(counts, rates)]
        return Step(state, _held(counts), wait, checks=checks)

    def _commute(self, counts: State, rates: tuple[Array, ...]) -> Check:
        """Whether no transition that can fire here would switch off another."""
        safe: list[Flag] = [jnp.asarray(True)]
        for index, rate in enumerate(rates):
            after = self.chain.rates(self.chain._fire(counts, jnp.int32(index)))
            safe += [
                (rate <= 0) | (rates[other] <= 0) | (after[other] > 0) for other in range(len(rates)) if other != index
            ]
        message = "one transition of the chain switches off another, so its path jumps"
        return Check(functools.reduce(operator.and_, safe), message, counts, "pathwise")


def _held(state: State) -> dict[str, Held]:
    return {name: Held(value) for name, value in state.items()}


def mm1(arrival_rate: Real, service_rate: Real, initial: int = 0) -> CTMC:
    """The M/M/1 queue as a chain. For its steady-state formulas, see `exact.mm1`.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: One over the mean service time.
        initial: The number in the system at the start.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Example:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1(p["lam"], 2.0), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0}, truncate={"n": 60})["n"].value.estimate, 6)
        1.0
    """
    return _birth_and_death(arrival_rate, lambda x: service_rate * (x["n"] > 0), initial)


def mm1k(arrival_rate: Real, service_rate: Real, capacity: int, initial: int = 0) -> CTMC:
    """The M/M/1/K queue as a chain. An arrival who finds it full is lost.

    Args:
        arrival_rate: Arrivals per unit of time, those lost included.
        service_rate: One over the mean service time.
        capacity: The most that it holds, the one in service included.
        initial: The number in the system at the start, at most `capacity`.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Example:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1k(p["lam"], 1.0, capacity=3), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0})["n"].value.estimate, 6)
        1.5
    """
    capacity = whole_number("capacity", capacity, 1, 2**31)
    whole_number("initial", initial, 0, capacity)
    return _birth_and_death(
        lambda x: arrival_rate * (x["n"] < capacity), lambda x: service_rate * (x["n"] > 0), initial
    )


def mm_infinity(arrival_rate: Real, service_rate: Real, initial: int = 0) -> CTMC:
    """The M/M/∞ queue as a chain: every customer has a server.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: One over the mean service time.
        initial: The number in the system at the start.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Example:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm_infinity(p["lam"], 2.0), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 6.0}, truncate={"n": 40})["n"].value.estimate, 6)
        3.0
    """
    return _birth_and_death(arrival_rate, lambda x: service_rate * x["n"], initial)


def _birth_and_death(arrive: Rate, depart: Rate, initial: int) -> CTMC:
    transitions = {"arrive": Transition(arrive, {"n": 1}), "depart": Transition(depart, {"n": -1})}
    return CTMC({"n": whole_number("initial", initial, 0, 2**31)}, transitions)
