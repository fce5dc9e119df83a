"""SimOpt's side: running its solvers, choosing the best for a problem, and judging any point by its simulator."""

import contextlib
import logging
import os
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

os.environ["MRG32K3A_BACKEND"] = "rust"  # its fastest generator

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution, VariableType
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import _set_up_rngs
from simopt.solver import BudgetExhaustedError

from benchmarks.against_simopt.saved import saved

logging.disable(logging.WARNING)  # one solver reports on every iteration

LEAST_BUDGET = 1000  # two problems have 100 by default, which is less than `optimize` accepts
_SCREENING_RUNS, _SCREENING_SECONDS = (100, 101), 3.0
_PATIENCE = 60.0  # CPU seconds, for a run that is limited by its replications
_JUDGE_STREAM = 1  # the solvers' runs use those from 2 upwards
_JUDGE_SIZES = {"AMUSEMENTPARK-1": 50, "HOTEL-1": 100, "DUALSOURCING-1": 100, "NETWORK-1": 100, "CHESS-1": 100}
_JUDGE_SIZES |= {"CNTNEWS-1": 10_000, "PARAMESTI-1": 10_000}
_SLOW, _QUICK = 500, 10_000  # replications, for the other problems whose budgets are 1,000 and 10,000


def budget(name: str) -> int:
    return max(problem_directory[name]().factors["budget"], LEAST_BUDGET)


def _simulated(name: str, point: Sequence[float], count: int) -> Any:
    problem = problem_directory[name]()
    solution = Solution(tuple(point), problem)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[_JUDGE_STREAM, i, 0]) for i in range(problem.model.n_rngs)])
    problem.simulate(solution, count)
    return solution


@saved
def judge(name: str, point: Sequence[float]) -> dict[str, Any]:
    """The objective at a point, with the sign that makes less better, and whether the point is feasible.

    Every point gets the same random numbers. A stochastic constraint may be missed by two standard errors.
    """
    problem = problem_directory[name]()
    count = _JUDGE_SIZES.get(name, _QUICK if problem.factors["budget"] > LEAST_BUDGET else _SLOW)
    nudged = tuple(np.maximum(point, np.add(problem.lower_bounds, 1e-12)))  # some problems leave out their bounds
    if not (problem.check_deterministic_constraints(tuple(point)) or problem.check_deterministic_constraints(nudged)):
        return {"loss": np.inf, "stderr": 0.0, "feasible": False}
    solution = _simulated(name, point, count)
    loss = float(-problem.minmax[0] * solution.objectives_mean[0])
    misses = (
        problem.n_stochastic_constraints and solution.stoch_constraints_mean - 2 * solution.stoch_constraints_stderr
    )
    feasible = np.isfinite(loss) and np.all(misses <= 0)
    return {"loss": loss, "stderr": float(solution.objectives_stderr[0]), "feasible": bool(feasible)}


def score(name: str, point: Sequence[float] | None) -> float:
    """The judged loss; infinite for an infeasible point, or for none."""
    verdict = None if point is None else judge(name, point)
    return verdict["loss"] if verdict and verdict["feasible"] else np.inf


def at_start(name: str) -> float:
    return judge(name, list(problem_directory[name]().factors["initial_solution"]))["loss"]


@contextlib.contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    """A solver that has used this much CPU time ends as if its replications had run out."""

    def stop(*_: object) -> None:
        raise BudgetExhaustedError

    signal.signal(signal.SIGPROF, stop)
    # It repeats, since Python drops an exception that is raised inside a callback of the garbage collector.
    signal.setitimer(signal.ITIMER_PROF, seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@saved
def solve(name: str, solver_name: str, run: int, seconds: float | None) -> list[float] | None:
    """The solver's last recommendation within these CPU seconds, or else within the problem's replications."""
    replications = budget(name)
    if seconds is not None:  # some solvers plan by the replications, so they are told how many the time allows
        start, started = problem_directory[name]().factors["initial_solution"], time.perf_counter()
        _simulated(name, start, 20)
        replications = int(2 * seconds * 20 / (time.perf_counter() - started))
    problem, solver = problem_directory[name](fixed_factors={"budget": replications}), solver_directory[solver_name]()
    _set_up_rngs(solver, problem, run)
    # A solver that fails keeps what it had recommended.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception), _stopped_after(seconds or _PATIENCE):
        return np.asarray(solver.run(problem)["solution"].iloc[-1]).tolist()
    return np.asarray(solver.recommended_solns[-1].x).tolist() if solver.recommended_solns else None


def best_solver(name: str, is_timed: bool) -> str:
    """Of the solvers that take such a problem, the best in runs that are not among those reported."""
    problem = problem_directory[name]
    able = [
        solver_name
        for solver_name, solver in sorted(solver_directory.items())
        if solver.constraint_type.value >= problem.constraint_type.value
        and solver.variable_type in (problem.variable_type, VariableType.MIXED)
    ]

    def merit(solver_name: str) -> tuple[int, float]:
        seconds = _SCREENING_SECONDS if is_timed else None
        losses = np.array([score(name, solve(name, solver_name, run, seconds)) for run in _SCREENING_RUNS])
        return int(np.isinf(losses).sum()), float(losses[np.isfinite(losses)].sum())

    return able[0] if len(able) == 1 else min(able, key=merit)
