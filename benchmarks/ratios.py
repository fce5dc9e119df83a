"""jaxsens beside hand-written code and other simulators."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsens as js
from benchmarks.common import checked, example, mm1_study, ours, race, table
from benchmarks.peers import dimerisation, erlang, mg1, mm1, rework
from benchmarks.peers.outcome import Outcome
from jaxsens.engine.lanes import of_all_lanes, own_place, tile_width
from jaxsens.engine.scan import BLOCK
from jaxsens.engine.uniforms import Generated, Noise, Stream, seed_key
from jaxsens.runs.session import Options, Session

LIGHT = {"lam": 0.5, "mu": 1.0}


class Ratio(NamedTuple):
    what: str
    measured: float
    floor: float
    aim: float
    higher_is_better: bool = True

    def row(self) -> list[Any]:
        sign = 1 if self.higher_is_better else -1
        reached = [name for name in ("floor", "aim") if sign * self.measured >= sign * getattr(self, name)]
        return [self.what, self.measured, float(self.floor), float(self.aim), (reached or ["neither"])[-1]]


class Lindley(js.Model):
    """The same queue as a user would write it."""

    lam: float
    mu: float

    def init(self) -> float:
        return 0.0

    def draws(self, state: Any) -> dict[str, Any]:
        return {"gap": js.Exponential(self.lam), "service": js.Exponential(self.mu)}

    def step(self, state: Any, draws: Any) -> Any:
        sojourn = jnp.maximum(state - draws["gap"], 0) + draws["service"]
        return sojourn, {"sojourn": sojourn}


def _only_draws(key: Any) -> Any:
    """Two exponentials for each of 1,000 customers on 8,192 lanes, made as the engine makes them and summed."""
    source = Generated({"gap": Stream(()), "service": Stream(())}, key, np.uint32(0), False, "independent")

    def block(index: Any, total: Any) -> Any:
        lane = own_place() + (index // 125 * tile_width()).astype(jnp.uint32)
        words = source.presample(lane, index % 125 * BLOCK, BLOCK)

        def step(offset: Any, total: Any) -> Any:
            return total + sum(
                unit.exponential() for unit in source.units(Noise(source.select(words, offset), lane), {}).values()
            )

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(BLOCK), step, total)

    return of_all_lanes(jax.lax.fori_loop(jnp.int32(0), jnp.int32(125 * 8192 // tile_width()), block, jnp.zeros(())))


def draws_alone(seed: int) -> Outcome:
    started, keys = time.perf_counter(), [seed_key(32 * seed + task) for task in range(32)]
    totals = np.array(list(Session(Options()).workers.map(_only_draws, keys, 1024)))
    means = totals.ravel() / (2 * 1000 * 8192 / totals.shape[1])
    stderr = means.std() / np.sqrt(len(means))
    return Outcome({"gap": means.mean()}, {"gap": stderr}, 1000 * 8192 * len(keys), time.perf_counter() - started)


def queue() -> Iterator[Ratio]:
    exact, thousand = mm1.exact(), mm1_study(js.Steps(1000))
    own = js.Study(lambda p: Lindley(**p), js.Steps(1000), thousand.measures)
    run = functools.partial(ours, params=LIGHT, method="ipa", samples=300_000)
    steady = {"sojourn": 2, "lam": 4, "mu": -4}
    found = race(
        {
            "The draws alone, which is the limit": (draws_alone, {"gap": 1}),
            "jaxsens, value alone": (run(thousand, order=0), exact),
            "jaxsens": (run(thousand), exact),
            "jaxsens, a user's own model": (run(own), exact),
            "jaxsens, steady state by cycles": (run(mm1_study(js.SteadyState()), samples=150_000_000), steady),
            "jaxsens, float64 draws": (run(thousand, precision="float64", samples=50_000), exact),
            "Numba by hand, two threads": (functools.partial(mm1.by_hand, 200_000), exact),
            "Plain JAX": (functools.partial(mm1.plain_jax, 10_000), exact),
            "Ciw, value alone": (functools.partial(mm1.with_ciw, 50), exact),
        }
    )
    table(
        "M/M/1: sojourn and both IPA derivatives",
        "Contestant | Million customers a second",
        [(n, o.rate / 1e6) for n, o in found.items()],
    )
    _, value, built_in, users, cycles, _, numba, plain, ciw = (outcome.rate for outcome in found.values())
    yield Ratio("M/M/1 against Numba by hand", built_in / numba, 1.7, 3)
    yield Ratio("A user's own M/M/1 against Numba by hand", users / numba, 1.7, 3)
    yield Ratio("M/M/1 against plain JAX", built_in / plain, 10, 20)
    yield Ratio("M/M/1 against Ciw", built_in / ciw, 3000, 7000)
    yield Ratio("Steady state against the fixed horizon", cycles / built_in, 0.6, 0.9)
    yield Ratio("Time for a gradient in 2 parameters, over the value's", value / built_in, 1.5, 1.2, False)


def chain() -> Iterator[Ratio]:
    found = race(
        {
            "jaxsens": (ours(*example("dimerisation"), "samples", method="lr", samples=2_000_000), dimerisation.EXACT),
            "Numba by hand, two threads": (functools.partial(dimerisation.by_hand, 2_000_000), dimerisation.EXACT),
            "stochastix, value alone": (functools.partial(dimerisation.with_stochastix, 65_536), dimerisation.EXACT),
        }
    )
    table(
        "Dimerisation: value and LR gradient",
        "Contestant | Thousand paths a second",
        [(n, o.rate / 1e3) for n, o in found.items()],
    )
    own, numba, stochastix = (outcome.rate for outcome in found.values())
    yield Ratio("Dimerisation against stochastix", own / stochastix, 25, 60)
    yield Ratio("Dimerisation against Numba by hand", own / numba, 0.75, 1.5)


def network() -> Iterator[Ratio]:
    slopes = {"lam": 6.681131, "mu": -4.681131, "redo": 8.351414}
    run = functools.partial(ours, *example("rework"), method="lr")
    found = race(
        {
            "jaxsens, number in the network": (run(measures="parts", samples=2_000_000), rework.EXACT | slopes),
            "jaxsens, each customer's sojourn": (
                run(measures="sojourn", samples=500_000),
                rework.EXACT | slopes | {"lam": 3.629849},
            ),
            "Ciw, values alone": (functools.partial(rework.with_ciw, 20_000), rework.EXACT),
        }
    )
    rates = {name: outcome.events / outcome.seconds for name, outcome in found.items()}
    table(
        "Two stations with rework: value and LR gradient",
        "Contestant | Million events a second",
        [(n, r / 1e6) for n, r in rates.items()],
    )
    counted, _, ciw = rates.values()
    yield Ratio("Rework network against Ciw", counted / ciw, 2500, 5000)


def call_centre() -> Iterator[Ratio]:
    steady, params = example("call_centre")
    study, exact = js.Study(steady.model, js.Steps(700), steady.measures), erlang.abandoned(700, 10, 20, **params)
    run = functools.partial(ours, study, params, method="lr", samples=100_000)
    found = race({name: (run(compiler=name), exact) for name in ("llvm", "xla")})
    rows = [(f'`compiler="{name}"`', outcome.rate / 1e6) for name, outcome in found.items()]
    table(
        "The call centre's first 700 customers: value and LR gradient", "Contestant | Million customers a second", rows
    )
    yield Ratio("Call centre against XLA", found["llvm"].rate / found["xla"].rate, 5, 10)


def one_percent() -> Iterator[Ratio]:
    (own,) = race({"jaxsens": (ours(*example("mg1"), rel_error=0.01), mg1.EXACT)}).values()
    ciw = checked(mg1.with_ciw(100_000), mg1.EXACT, "Ciw").seconds_to(0.01, mg1.GRADIENT)
    rows = [("jaxsens", own.seconds), ("Ciw with central differences, extrapolated from its variance and rate", ciw)]
    table("The M/G/1 gradient to 1%", "Contestant | Seconds", rows)
    yield Ratio("Ciw's time for the M/G/1 gradient, over ours", ciw / own.seconds, 1000, 10_000)


def many_parameters() -> Iterator[Ratio]:
    means = np.linspace(0.01, 0.1, 100)
    returns = js.MultivariateNormal(means, 0.01 * (np.eye(100) + 1))
    study = js.Study(lambda p: js.Portfolio(p["w"], returns), js.Steps(1), {"gain": js.Mean("gain")})
    exact = {"gain": means.mean()} | {f"w[{index}]": mean for index, mean in enumerate(means)}
    run = functools.partial(ours, study, {"w": np.full(100, 0.01)}, samples=2_000_000)
    value, gradient = race({"value": (run(order=0), exact), "gradient": (run(), exact)}).values()
    yield Ratio("Time for a gradient in 100 parameters, over the value's", value.rate / gradient.rate, 6, 3, False)
