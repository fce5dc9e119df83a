"""Timing `estimate` as a contestant, checking answers, and printing tables."""

import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jaxsens as js
from benchmarks.peers.outcome import Outcome

CONFIGS = Path(__file__).parents[1] / "configs"
SIGMAS = 4.5
REPEATS = 3
POLICY_SEEDS = range(10, 15)  # the search was tuned on seed 0


def example(name: str) -> tuple[js.Study, Any]:
    return js.load(CONFIGS / f"{name}.toml")


def mm1_study(horizon: Any) -> js.Study:
    def queue(p: Any) -> js.Queue:
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))

    return js.Study(queue, horizon, {"sojourn": js.Mean("sojourn")})


def ours(study: js.Study, params: Any, per: str = "steps", **options: Any) -> Callable[[int], Outcome]:
    """A contestant that times the whole call to `estimate`. Its work is counted in steps or in samples."""

    def run(seed: int) -> Outcome:
        started = time.perf_counter()
        result = js.estimate(study, params, seed=seed, progress=False, **options)
        seconds = time.perf_counter() - started
        rows = {row.wrt or row.measure: row for row in result.rows}
        estimates, stderrs = ({name: getattr(row, key) for name, row in rows.items()} for key in ("estimate", "stderr"))
        return Outcome(estimates, stderrs, getattr(result, per), seconds, result.steps)

    return run


def checked(outcome: Outcome, exact: Mapping[str, float] | None, name: str) -> Outcome:
    """With no exact values, the caller checks it."""
    for key, value in outcome.estimates.items() if exact else ():
        if abs(value - exact[key]) > SIGMAS * outcome.stderrs[key] + 1e-5 * abs(exact[key]):
            raise SystemExit(f"{name} gave {key} = {value} ± {outcome.stderrs[key]}, but it is {exact[key]}.")
    return outcome


def race(contestants: Mapping[str, tuple[Callable[[int], Outcome], Mapping[str, float] | None]]) -> dict[str, Outcome]:
    """Each contestant's median run. They take turns, after a first turn that compiles, so that noise falls on all."""
    turns = [
        {name: checked(run(seed), exact, name) for name, (run, exact) in contestants.items()}
        for seed in range(1 + REPEATS)
    ]
    return {
        name: sorted((turn[name] for turn in turns[1:]), key=lambda o: o.rate)[REPEATS // 2] for name in contestants
    }


def table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n### {title}\n\n| {header} |\n|---|" + "---:|" * header.count("|"), flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
