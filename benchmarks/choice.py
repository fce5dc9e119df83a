"""What `auto` costs, with its pilots and its audit, beside the best method named."""

import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsens as js
from benchmarks.common import REPEATS, SIGMAS, mm1_study, table
from benchmarks.ratios import LIGHT, Lindley, Ratio


class Life(js.Model):
    """Conway's game on a torus of 25 × 25 cells. A cell starts alive with chance `p`, and errs once in 20 turns."""

    p: float

    def init(self) -> Any:
        return jnp.full((25, 25), self.p)

    def draws(self, chances: Any) -> dict[str, Any]:
        return {"alive": js.Bernoulli(chances)}

    def step(self, chances: Any, draws: Any) -> Any:
        alive = 1.0 * draws["alive"]
        rows = alive + jnp.roll(alive, 1, 0) + jnp.roll(alive, -1, 0)
        near = rows + jnp.roll(rows, 1, 1) + jnp.roll(rows, -1, 1) - alive
        return jnp.where((near == 3) | (near == 2) & (alive == 1), 0.95, 0.05), {"alive": alive.sum()}


class LossSystem(js.Model):
    """M/D/3/3 with arrivals at rate 1, as a clock for each server and one for the next arrival."""

    service: float

    def init(self) -> Any:
        return jnp.array([jnp.inf, jnp.inf, jnp.inf, 1.0])

    def draws(self, clocks: Any) -> dict[str, Any]:
        return {"gap": js.When(jnp.argmin(clocks) == 3, js.Exponential(1.0))}

    def step(self, clocks: Any, draws: Any) -> Any:
        event, idle = jnp.argmin(clocks), jnp.isinf(clocks[:3])
        left = (clocks - clocks[event]).at[event].set(jnp.where(event == 3, draws["gap"], jnp.inf))
        starts = (event == 3) & idle.any() & (jnp.arange(4) == jnp.argmax(idle))
        return js.Step(jnp.where(starts, self.service, left), {"full": js.Held(1.0 * ~idle.any())}, clocks[event])


def loss_slope(load: float) -> float:
    """The derivative of Erlang's loss formula for three servers."""
    loss = load**3 / 6 / sum(load**k / math.factorial(k) for k in range(4))
    return loss * (3 / load - 1 + loss)


def ring(p: Any) -> js.CTMC:
    """Three genes, each of whose protein represses the next (Elowitz and Leibler, 2000)."""
    transitions = {}
    for i in range(3):
        rna, protein, repressor = f"M{i}", f"P{i}", f"P{(i - 1) % 3}"
        transitions |= {
            f"make{i}": js.Transition(lambda s, by=repressor: p["v"] / (1 + (s[by] / p["K"]) ** 2), {rna: 1}),
            f"lose{i}": js.Transition(lambda s, of=rna: p["dm"] * s[of], {rna: -1}),
            f"read{i}": js.Transition(lambda s, of=rna: p["b"] * s[of], {protein: 1}),
            f"wear{i}": js.Transition(lambda s, of=protein: p["dp"] * s[of], {protein: -1}),
        }
    return js.CTMC({"M0": 0, "M1": 20, "M2": 0, "P0": 0, "P1": 0, "P2": 0}, transitions)


def _timed(study: js.Study, params: Any, **options: Any) -> tuple[list[Any], float]:
    """The rows of derivatives, and the seconds of the whole call."""
    started = time.perf_counter()
    result = js.estimate(study, params, progress=False, **options)
    return [row for row in result.rows if row.wrt], time.perf_counter() - started


def _against(rival: str, study: js.Study, params: Any, exact: Any = None, **options: Any) -> tuple[str, float, float]:
    """The method that `auto` takes, its seconds, and its variance × time over the rival's in the worst row.

    The two take turns, after a first turn that compiles, and the median counts. With no `exact`, they check each other.
    """
    turns = []
    for seed in range(1 + REPEATS):
        ours, our_seconds = _timed(study, params, seed=seed, **options)
        theirs, their_seconds = _timed(study, params, method=rival, seed=100 + seed, **options)
        for i, (row, other) in enumerate(zip(ours, theirs, strict=True)):
            truth, doubt = (other.estimate, other.stderr) if exact is None else (exact[i], 0.0)
            if abs(row.estimate - truth) > SIGMAS * math.hypot(row.stderr, doubt):
                raise SystemExit(f"auto gave {row}, but it is {truth} ± {doubt}.")
        variances = np.array([(row.stderr / other.stderr) ** 2 for row, other in zip(ours, theirs, strict=True)])
        methods = ", ".join(dict.fromkeys(row.method for row in ours))
        turns.append((float(variances.max()) * our_seconds / their_seconds, our_seconds, methods))
    jax.clear_caches()
    return statistics.median_low(turns[1:])[::-1]


def choice() -> Iterator[Ratio]:
    waits, loss = mm1_study(js.SteadyState()), {"full": js.Mean("full")}
    own = js.Study(lambda p: Lindley(**p), js.SteadyState(), waits.measures)
    life = js.Study(lambda p: Life(**p), js.Steps(10), {"alive": js.Final("alive")})
    clocks = js.Study(lambda p: LossSystem(**p), js.SteadyState(), loss)
    genes = js.Study(ring, js.Time(100.0), {f"P{i}": js.Final(f"P{i}") for i in range(3)})
    rates = {"v": 30.0, "K": 40.0, "dm": 0.35, "b": 7.0, "dp": 0.07}
    found = {
        "M/M/1, against ipa": _against("ipa", waits, LIGHT, (4, -4)),
        "A user's own M/M/1, against ipa": _against("ipa", own, LIGHT, (4, -4)),
        "Game of Life, against lr": _against("lr", life, {"p": 0.4}),
        "M/D/3/3, against fd": _against("fd", clocks, {"service": 2.0}, [loss_slope(2.0)]),
        "A ring of three genes, against fd": _against("fd", genes, rates),
    }
    rows = [(name, *figures) for name, figures in found.items()]
    table("`auto`, with no options", "Study | It takes | Seconds | Variance × time over the named method's", rows)
    queue, _, cells, servers, chain = (ratio for _, _, ratio in found.values())
    yield Ratio("Variance × time of `auto` over that of `ipa`: M/M/1", queue, 1.25, 1.1, False)
    yield Ratio("The same over `lr`: a Game of Life", cells, 3, 1.3, False)
    yield Ratio("The same over `fd`: M/D/3/3", servers, 3, 1, False)
    yield Ratio("Standard error of `auto` over that of `fd` in equal time: a ring of genes", chain**0.5, 2, 1, False)
