"""Rare events with exact answers, for the tests and for the calibration of importance sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsens as js


class Rare(NamedTuple):
    study: Any
    params: dict[str, float]
    value: Callable[..., float]  # of the parameters, by name

    def exact(self) -> list[float]:
        """The value and each derivative, in the order of a result's rows."""

        def slope(name: str, step: float) -> float:
            up, down = (self.value(**self.params | {name: self.params[name] + side}) for side in (step, -step))
            return (up - down) / (2 * step)

        return [self.value(**self.params), *(slope(name, 1e-5 * x) for name, x in sorted(self.params.items()))]


class Walk(js.Model):
    """Its output is `event` of the running sum of the draws."""

    law: js.Distribution
    event: Callable[[jax.Array], Any]

    def init(self) -> float:
        return 0.0

    def draws(self, state: float) -> dict[str, js.Distribution]:
        return {"step": self.law}

    def step(self, state: float, draws: Any) -> Any:
        return state + draws["step"], {"y": 1.0 * self.event(state + draws["step"])}


def walk(law: Callable[[Any], js.Distribution], event: Callable[[jax.Array], Any], steps: int = 50) -> js.Study:
    return js.Study(lambda p: Walk(law(p), event), js.Steps(steps), {"y": js.Final("y")})


def _normal(p: Any) -> js.Normal:
    return js.Normal(p["m"], 1.0)


def queue(measure: js.Measure, horizon: Any = None) -> js.Study:
    def mm1(p: Any) -> js.Queue:
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))

    return js.Study(mm1, horizon or js.SteadyState(), {"y": measure})


def _line(p: Any) -> js.CTMC:
    leave = js.Transition(lambda x: p["mu"] * (x["n"] > 0), {"n": -1})
    return js.CTMC({"n": 1}, {"come": js.Transition(p["lam"], {"n": 1}), "leave": leave})


def _overflow_by(time: float, lam: float, mu: float) -> float:
    rates = np.diag(np.full(30, lam), 1) + np.diag(np.r_[np.full(29, mu), 0], -1)
    return float(linalg.expm(time * (rates - np.diag(rates.sum(1))))[1, 30])


def _three_parts(p: Any) -> js.CTMC:
    fail = js.Transition(lambda x: p["lam"] * (3 - x["down"]), {"down": 1})
    return js.CTMC({"down": 0}, {"fail": fail, "mend": js.Transition(lambda x: 1.0 * (x["down"] > 0), {"down": -1})})


def _tandem(p: Any) -> js.CTMC:
    on = js.Transition(lambda x: 0.42 * (x["a"] > 0), {"a": -1, "b": 1})
    out = js.Transition(lambda x: 0.4 * (x["b"] > 0), {"b": -1})
    return js.CTMC({"a": 0, "b": 0}, {"in": js.Transition(p["lam"], {"a": 1}), "on": on, "out": out})


def _tandem_tail(lam: float) -> float:
    first, second = lam / 0.42, lam / 0.4
    return sum((1 - first) * first**i * second ** (40 - i) for i in range(40)) + first**40


def _asian(p: Any, key: jax.Array) -> jax.Array:
    """It draws before its loop too, and the first draws in the loop matter most."""
    before, during = jax.random.split(key)

    def step(carry: Any, z: jax.Array) -> Any:
        price = carry[0] + p["m"] + z
        return (price, carry[1] + price), None

    return 1.0 * (
        jax.lax.scan(step, (5 * jax.random.normal(before), 0.0), jax.random.normal(during, (40,)))[0][1] > 1500
    )


def _is_full(outputs: Any, params: Any) -> Any:
    return outputs["n"] == 30


def _long_wait(lam: float, mu: float) -> float:
    return float(lam / mu * np.exp(40 * (lam - mu)))


_QUEUE, _FULL, _NORMAL = {"lam": 0.5, "mu": 1.0}, {"y": js.Final(lambda o, p: 1.0 * _is_full(o, p))}, stats.norm
_LATE, _WEIGHTS = js.Probability("wait", at_least=40.0), np.random.default_rng(0).normal(size=100)
_WEIGHTS /= np.linalg.norm(_WEIGHTS)
RARE = {
    "A sum of 50 normals": Rare(
        walk(_normal, lambda x: x > 40), {"m": 0.05}, lambda m: _NORMAL.sf((40 - 50 * m) / 50**0.5)
    ),
    "Either of its tails": Rare(
        walk(_normal, lambda x: abs(x) > 40),
        {"m": 0.02},
        lambda m: _NORMAL.sf((40 + 50 * m * np.array([-1, 1])) / 50**0.5).sum(),
    ),
    "A walk that ends below its start": Rare(
        walk(_normal, lambda x: x < 0), {"m": 0.8}, lambda m: _NORMAL.cdf(-m * 50**0.5)
    ),
    "35 defaults in 1,000": Rare(
        walk(lambda p: js.Bernoulli(p["q"]), lambda x: x >= 35, 1000),
        {"q": 0.01},
        lambda q: stats.binom.sf(34, 1000, q),
    ),
    "An Asian digital, as a function": Rare(
        _asian, {"m": 0.1}, lambda m: _NORMAL.sf((1500 - 820 * m) / np.hypot(200, np.linalg.norm(np.arange(41))))
    ),
    "A rare loss on 100 assets": Rare(
        lambda p, key: jnp.maximum(p["m"] + _WEIGHTS @ jax.random.normal(key, (100,)) - 6, 0),
        {"m": 0.1},
        lambda m: _NORMAL.pdf(6 - m) - (6 - m) * _NORMAL.sf(6 - m),
    ),
    "Overflow in a busy period": Rare(
        js.Study(_line, js.Until(lambda o, p: (o["n"] == 0) | _is_full(o, p)), _FULL),
        _QUEUE,
        lambda lam, mu: (mu / lam - 1) / ((mu / lam) ** 30 - 1),
    ),
    "Overflow at any time up to 200": Rare(
        js.Study(_line, js.Until(_is_full, time=200.0), _FULL), _QUEUE, lambda lam, mu: _overflow_by(200, lam, mu)
    ),
    "Three parts all down": Rare(
        js.Study(_three_parts, js.SteadyState(), {"y": js.Probability("down", at_least=3)}),
        {"lam": 1e-4},
        lambda lam: 6 * lam**3 / (1 + 3 * lam + 6 * lam**2 + 6 * lam**3),
    ),
    "A long wait, by cycles": Rare(queue(_LATE), _QUEUE, _long_wait),
    "A long wait, in batches": Rare(queue(_LATE, js.SteadyState(batch=600)), _QUEUE, _long_wait),
    "The wait's quantile at 1 − 10⁻⁸": Rare(
        queue(js.Quantile("wait", 1 - 1e-8)), _QUEUE, lambda lam, mu: np.log(lam / mu / 1e-8) / (mu - lam)
    ),
    "Its CVaR": Rare(
        queue(js.CVaR("wait", 1 - 1e-8)), _QUEUE, lambda lam, mu: (1 + np.log(lam / mu / 1e-8)) / (mu - lam)
    ),
    "Tandem queues": Rare(
        js.Study(_tandem, js.SteadyState(), {"y": js.Probability(lambda o, p: o["a"] + o["b"], at_least=40)}),
        {"lam": 0.18},
        _tandem_tail,
    ),
}
