"""`jit(value_and_grad(expectation))` beside `estimate`, and beside the same loss in plain JAX."""

import functools
import json
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

import jaxsens as js
from benchmarks.common import REPEATS, SIGMAS, table
from benchmarks.peers import hedge
from benchmarks.ratios import Ratio

CALLS = 60
Call = Callable[[int], list[float]]  # from a seed to a value and one derivative
# The servers, the arrival rate and the cycles in a call. Each server works at rate 1.
QUEUES = {"M/M/1": (1, 0.5, 20_000_000), "M/M/10": (10, 3.0, 1_000_000)}


class Hedger(js.Model):
    weights: Any

    def init(self) -> Any:
        return (0.0,) * 4

    def draws(self, state: Any) -> dict[str, Any]:
        return {"normal": js.Normal(0.0, 1.0)}

    def step(self, state: Any, draws: Any) -> Any:
        state, loss = hedge.trade(self.weights, state, draws["normal"])
        return state, {"loss": loss}


def _by_grad(loss: Callable[[Any, Any], Any], params: Any, wrt: str) -> Call:
    both = jax.jit(lambda params, seed: jax.value_and_grad(loss)(params, jax.random.key(seed)))

    def call(seed: int) -> list[float]:
        value, gradient = both(params, seed)
        return [float(value), float(np.ravel(gradient[wrt])[0])]

    return call


def _on_a_queue(name: str) -> dict[str, Call]:
    servers, rate, cycles = QUEUES[name]
    params, options = {"lam": rate, "mu": 1.0}, {"method": "ipa", "samples": cycles}

    def queue(p: Any) -> js.Queue:
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), servers=servers)

    study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})

    def by_estimate(seed: int) -> list[float]:
        sojourn = js.estimate(study, params, seed=seed, progress=False, **options)["sojourn"]
        return [sojourn.value.estimate, sojourn.grad["lam"].estimate]

    function = js.expectation(study, **options)
    return {"expectation": _by_grad(lambda p, key: function(p, key)["sojourn"], params, "lam"), "estimate": by_estimate}


def _on_a_hedge(width: int, paths: int, measure: Any, plain: Callable[..., Any]) -> dict[str, Call]:
    function = js.expectation(js.Study(Hedger, js.Steps(hedge.DATES), {"risk": measure}), samples=paths)
    losses = {
        "expectation": lambda p, key: function(p, key)["risk"],
        "plain JAX": functools.partial(plain, paths=paths),
    }
    return {name: _by_grad(loss, hedge.initial_weights(width), "b2") for name, loss in losses.items()}


def _median_seconds(what: str, contestants: Mapping[str, Call]) -> list[float]:
    """Of a call, for each of two contestants that take turns. The means of their answers must agree."""
    seconds, answers = np.zeros((1 + CALLS, 2)), np.zeros((1 + CALLS, 2, 2))
    for seed in range(1 + CALLS):
        for place, call in enumerate(contestants.values()):
            started = time.perf_counter()
            answers[seed, place] = call(2 * seed + place)
            seconds[seed, place] = time.perf_counter() - started
    gaps = answers[:, 0] - answers[:, 1]
    if not (abs(gaps.mean(0)) <= SIGMAS * gaps.std(0, ddof=1) / np.sqrt(len(gaps))).all():
        raise SystemExit(f"{what}: the contestants' means differ: {answers.mean(0).tolist()}.")
    return np.median(seconds[1:], 0).tolist()


def _first_call(queue: str, contestant: str) -> float:
    """In a process of its own, once JAX has started."""
    command = [sys.executable, "-m", "benchmarks.training", queue, contestant]
    return float(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def training() -> Iterator[Ratio]:
    rows, ratios = [], []
    for name in QUEUES:
        ours, theirs = _median_seconds(name, _on_a_queue(name))
        turns = [[_first_call(name, contestant) for contestant in ("expectation", "estimate")] for _ in range(REPEATS)]
        first, other_first = map(statistics.median, zip(*turns, strict=True))
        rows += [
            (name, "`estimate`", 1e3 * ours, 1e3 * theirs),
            (f"{name}, first call", "`estimate`", 1e3 * first, 1e3 * other_first),
        ]
        ratios.append(Ratio(f"Time of `expectation` on {name}, over `estimate`'s", ours / theirs, 1.25, 1.05, False))
        ratios.append(Ratio(f"The same for the first call on {name}", first / other_first, 1.5, 1.1, False))
    squared, tail = js.Final(lambda outputs, p: outputs["loss"] ** 2), js.CVaR("loss", hedge.LEVEL, when="final")
    for name, floor, aim, case in [
        ("a hedge's squared error", 1.25, 0.7, (32, 2048, squared, hedge.squared_error)),
        ("a hedge's CVaR", 1.5, 1, (16, 512, tail, hedge.cvar)),
    ]:
        with warnings.catch_warnings(action="ignore"):  # a CVaR from 512 paths is biased, for both
            ours, theirs = _median_seconds(name, _on_a_hedge(*case))
        rows.append((name.capitalize().replace("cvar", "CVaR"), "plain JAX", 1e3 * ours, 1e3 * theirs))
        ratios.append(Ratio(f"Time of `expectation` on {name}, over plain JAX's", ours / theirs, floor, aim, False))
    table("A value and its gradient under `jit`", "Study | Against | ms by `expectation` | ms by the other", rows)
    yield from ratios


if __name__ == "__main__":
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    timed = _on_a_queue(sys.argv[1])[sys.argv[2]]
    js.estimate  # noqa: B018 (both have imported the library before the clock starts)
    before = time.perf_counter()
    timed(0)
    print(time.perf_counter() - before)
