"""The search over continuous variables from start to finish: pilots, stages, and the polish."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import optax

from jaxsens.diagnostics.warnings import about_method
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.estimators.method import Assignment
from jaxsens.optimization.checking import Checker
from jaxsens.optimization.lagrangian import Lagrangian
from jaxsens.optimization.optimizers import Optimizer
from jaxsens.optimization.problem import Space
from jaxsens.optimization.search import Search
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.verdict import Solution, search_warnings
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import Plan
from jaxsens.planning.planner import SearchPlanner
from jaxsens.planning.request import Request
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal

_PILOT_SAMPLES, _PILOT_SECONDS = 2048, 2.0
_TUNING_ROUNDS, _TUNING_ITERATIONS = 3, 400
_TUNING_WORK, _TUNING_CHECK = 2.0, 0.1  # counted seconds
# From the parameters at the start, and what else a checkpoint must agree in.
Open = Callable[[np.ndarray, Mapping[str, object]], Checkpoint]


class Tuned(NamedTuple):
    """The result of a short search over the continuous variables, with the integer variables held fixed."""

    vector: np.ndarray  # all the parameters
    met: np.ndarray  # by constraint
    seconds: float  # of counted work


@dataclass
class Descent:
    """Stochastic approximation over the continuous variables, from the pilots to the final feasibility correction.

    It can run again at other values of the parameters that it does not move, without compiling again.
    """

    checker: Checker
    transformation: optax.GradientTransformation
    request: Request
    batch: int | None
    plan: Plan | None
    _search: Search | None = None
    _at_start: list[str] = field(default_factory=list)  # warnings
    _notes: list[str] = field(default_factory=list)

    @property
    def space(self) -> Space:
        return self.checker.space

    def solve(self, vector: np.ndarray, iterations: int | None, checkpoint: Open | None = None) -> Solution:
        checker, space, session = replace(self.checker, vector=vector), self.space, self.checker.session
        search, state, warnings = self._run(checker, iterations, math.inf, checkpoint)
        values, unmet = checker.polish(state)
        at_the_end = checker.gradient_warnings(search, search.assignment, checker.at(values))
        warnings += [*self._at_start, *(f"At the solution, {text}" for text in at_the_end)]
        warnings += search_warnings(state, checker.targets, session)
        names = " and ".join(estimator.method.name for estimator in search.estimators)
        note = f"Gradients by {names}, for {state.iterations:,} iterations and about {session.meter.samples:,} samples."
        points = space.values(np.concatenate([np.zeros((0, len(state.best))), *state.points]))
        measured = np.concatenate([np.zeros((0, len(checker.targets))), *state.values])
        return Solution(checker.at(values), unmet, points, measured, warnings, [note, *self._notes])

    def tune(self, vector: np.ndarray, earlier: np.ndarray) -> Tuned:
        """Run a short search, as the integer search does at each point that it tries.

        It starts from the variables' values in `earlier`, or from those in `vector` if `earlier` now breaks a
        constraint.
        """
        values = earlier[list(self.space.elements)]
        checker, spent = replace(self.checker, vector=vector), _TUNING_CHECK
        values = values if checker.seems_feasible(values) else vector[list(self.space.elements)]
        for _round in range(_TUNING_ROUNDS):
            search, state, _ = self._run(replace(checker, vector=checker.at(values)), _TUNING_ITERATIONS, _TUNING_WORK)
            values, spent = self.space.values(state.best), spent + search.spent
            if not state.travelling or checker.session.out_of_time:
                break
        values, unmet = checker.polish(state, _TUNING_CHECK)
        return Tuned(checker.at(values), ~unmet, spent + 3 * _TUNING_CHECK * bool(len(unmet)))

    def _run(
        self, checker: Checker, iterations: int | None, allowance: float, checkpoint: Open | None = None
    ) -> tuple[Search, SearchState, list[str]]:
        session, (point, warnings) = checker.session, checker.usable_start()
        start = checker.at(self.space.values(point))
        search = self._search_from(point, start)
        state, saved = search.start(point, checker.vector, allowance), None
        if checkpoint is not None:
            saved = checkpoint(start, {"optimizer": search.lagrangian.optimizer.behaviour()})
            state = state if (stored := saved.load()) is None else state.restored(stored)
            session.meter.samples = max(session.meter.samples, state.samples)

        def after_stage(state: SearchState) -> SearchState:
            if len(state.points) == 1 and (better := checker.way_off_plateau(state)) is not None:
                fresh = search.fresh(better)
                state = replace(state, carry=fresh.carry, scale=fresh.scale, best=better)
            if saved is not None:
                saved.save(replace(state, samples=session.meter.samples).stored())
            return state

        return search, search.run(state, iterations, after_stage), warnings

    def _search_from(self, point: np.ndarray, start: np.ndarray) -> Search:
        if self._search is None:
            checker, space = self.checker, self.space
            with checker.session.workers.compiling():
                optimizer = Optimizer.of(self.transformation, space.scale(point))
            lagrangian = Lagrangian(space, checker.targets, optimizer)
            pilots, assignment = _pilots(checker.bound_study, start, space, self.request, checker.session, self.plan)
            self._at_start = [f"At the start, {text}" for goal in pilots for text in about_method(goal)]
            audits = [f"At the start, {note}" for goal in pilots if goal.audit for note in goal.audit.notes]
            self._notes, runs = [*pilots[0].notes, *audits], [goal.run for goal in pilots]
            self._search = Search(lagrangian, runs, assignment, start, checker.session, self.batch, checker.budget)
        return self._search


def _pilots(
    bound_study: BoundStudy,
    vector: np.ndarray,
    space: Space,
    request: Request,
    session: Session,
    plan: Plan | None,
) -> tuple[list[Goal], Assignment]:
    """Short runs of the methods that the search will use, which have passed the checks that need a run."""
    options = replace(session.options, samples=min(_PILOT_SAMPLES, session.options.pilot_samples))
    one_run = bool(space.crowd.all())  # the layers of a policy differ by the pilot's noise alone
    planner = SearchPlanner(bound_study, vector, space.elements, session.spawn(options, _PILOT_SECONDS), plan, one_run)
    return run_with_fallback(planner, request)
