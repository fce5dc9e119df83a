"""Run both sides, and print a Markdown table. Name some problems to run only those.

The results are kept under build/simopt. Delete its folder `ours` to measure jaxsens again.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import jaxsens as js
from benchmarks.against_simopt import rivals
from benchmarks.against_simopt.problems import PROBLEMS
from benchmarks.against_simopt.saved import saved
from benchmarks.common import table

RUNS, MAX_SECONDS = 10, 2
_LEVEL, _NEGLIGIBLE = 0.05, 1e-3


def _optimised(name: str, seed: int, **limit: Any) -> list[float] | None:
    problem = PROBLEMS[name]
    asked = {"variables": problem.variables, "subject_to": problem.subject_to}
    try:
        best = js.optimize(problem.study, problem.start, minimize="loss", seed=seed, progress=False, **asked, **limit)
    except js.InfeasibleError:
        return None
    return [x for value in best.solution.values() for x in np.ravel(value).tolist()]


@saved
def ours(name: str) -> dict[str, Any]:
    """Our points at each limit, and the CPU seconds of the longest timed run. The first of those compiles."""
    timed, seconds = [], []
    for seed in range(RUNS):
        started = time.process_time()
        timed.append(_optimised(name, seed, max_seconds=MAX_SECONDS))
        seconds.append(time.process_time() - started)
    counted = [_optimised(name, seed, budget=rivals.budget(name)) for seed in range(RUNS)]
    return {"timed": timed, "counted": counted, "seconds": round(max(seconds), 1)}


def outcome(our_losses: np.ndarray, their_losses: np.ndarray, at_start: float) -> str:
    """By Mann and Whitney's test, with infeasible runs last. A thousandth of the gain over the start is a tie."""
    mine, theirs = np.median(our_losses), np.median(their_losses)
    is_close = np.isfinite(mine) and abs(mine - theirs) <= _NEGLIGIBLE * abs(at_start - min(mine, theirs))
    test = stats.mannwhitneyu(our_losses, their_losses)
    return (
        "level" if is_close or not test.pvalue < _LEVEL else "better" if test.statistic < RUNS**2 / 2 else "**worse**"
    )


def row(name: str) -> list[str]:
    mine, cells = ours(name), [name]
    for key, seconds in (("timed", mine["seconds"]), ("counted", None)):
        solver = rivals.best_solver(name, is_timed=seconds is not None)
        points = mine[key], [rivals.solve(name, solver, run, seconds) for run in range(RUNS)]
        losses = [np.array([rivals.score(name, point) for point in side]) for side in points]
        limit = f"{seconds} s" if seconds else f"{rivals.budget(name):,}"
        cells += [limit, _median(losses[0]), f"{_median(losses[1])} {solver}", outcome(*losses, rivals.at_start(name))]
    return cells


def _median(losses: np.ndarray) -> str:
    """Of the feasible runs, with the number of the others."""
    feasible = losses[np.isfinite(losses)]
    return (f"{np.median(feasible):.5g}" if len(feasible) else "none") + f" ({RUNS - len(feasible)})" * (
        len(feasible) < RUNS
    )


def _in_processes(function: Callable[[str], Any], names: list[str], workers: int | None) -> list[Any]:
    """Each call has a process of its own, so that none finds anything compiled."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(function, names))


def main() -> None:
    names = sys.argv[1:] or list(PROBLEMS)
    if unknown := set(names) - set(PROBLEMS):
        raise SystemExit(f"unknown problem {min(unknown)!r}; choose from {', '.join(PROBLEMS)}.")
    _in_processes(ours, names, 1)
    rows = _in_processes(row, names, None)
    header = "Problem | CPU time | jaxsens | SimOpt | Ours is | Replications | jaxsens | SimOpt | Ours is"
    table("Against SimOpt's best solver: the median loss in ten runs", header, rows)
    for limit, column in (("time", 4), ("replications", 8)):
        counts = {word: sum(word in cells[column] for cells in rows) for word in ("better", "level", "worse")}
        print(f"\nAt equal {limit}: " + ", ".join(f"{count} {word}" for word, count in counts.items()))
