"""The search over continuous variables from start to finish: the starts, the stages, and the polish."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxsens.optimization import multistart, starts
from jaxsens.optimization.checking import Checker, OutOfReach
from jaxsens.optimization.choice import Choice, Chooser
from jaxsens.optimization.gradients import Estimated, Gradients
from jaxsens.optimization.lagrangian import Lagrangian
from jaxsens.optimization.optimizers import Optimizer
from jaxsens.optimization.polishing import polish
from jaxsens.optimization.search import Search
from jaxsens.optimization.space import Space
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.targets import from_search_scale
from jaxsens.optimization.verdict import Solution, search_warnings
from jaxsens.planning.plan import Plan
from jaxsens.planning.request import Request

_TUNING_ROUNDS, _TUNING_ITERATIONS = 3, 400
TUNING_WORK, _TUNING_CHECK = 2.0, 0.1  # counted seconds
_BETTER_START = "It started at a point that was clearly better than the given one."
_ENDED_WORSE = (
    "The search ended worse than it began, so the optimiser does not suit this problem. One that reads the value is "
    "given the objective, or its negative under maximize."
)


class Saving(NamedTuple):
    stored: dict[str, Any] | None
    save: Callable[[object], None]


# Opens the checkpoint, from the parameters at the start and what else it must agree in.
Open = Callable[[np.ndarray, Mapping[str, object]], Saving]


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
    request: Request | None  # None for simultaneous perturbation
    batch: int | None
    plan: Plan | None
    _choice: Choice | None = None

    @property
    def space(self) -> Space:
        return self.checker.space

    def solve(
        self,
        vector: np.ndarray,
        iterations: int | None,
        start_count: int | None = 1,
        checkpoint: Open | None = None,
        scale: np.ndarray | None = None,
    ) -> Solution:
        """With no `start_count`, there are several starts if they are cheap. `scale` is for a start that is good."""
        checker, session = replace(self.checker, vector=vector), self.checker.session
        try:
            choice, state = self.search(checker, iterations, math.inf, start_count, checkpoint, scale)
        except OutOfReach as closest:
            return Solution.without_a_search(closest.vector, len(self.space.elements), len(checker.targets))
        values, unmet, samples, errors = polish(checker, state, most_seconds=choice.search.spent)
        gradients = choice.search.gradients
        warnings, about_starts = multistart.about_other_starts(checker, values, state)
        if isinstance(gradients, Estimated):
            at_the_end = checker.gradient_warnings(choice.search, gradients.assignment, checker.at(values))
            warnings += [f"At the solution, {text}" for text in at_the_end]
        warnings = [*choice.warnings, *warnings, *search_warnings(state, session)]
        warnings += [_ENDED_WORSE] * multistart.ended_worse(checker, state, values)
        effort = f"{state.iterations:,} iterations and about {session.meter.samples:,} samples"
        note = f"Gradients by {gradients.name}, for {effort}."
        points = self.space.values(np.concatenate([np.zeros((0, len(state.best))), *state.points]))
        measured = from_search_scale(
            checker.targets, np.concatenate([np.zeros((0, len(checker.targets))), *state.values])
        )
        notes = [note, *choice.notes, *about_starts]
        return Solution(
            checker.at(values), unmet, points, measured, warnings, notes, check_samples=samples, errors=errors
        )

    def mended(self, vector: np.ndarray) -> np.ndarray:
        """The parameters, with the variables as near to feasible as the deterministic constraints can be brought."""
        if (region := self.checker.region) is None:
            return vector
        point = vector[self.space.indices]
        return self.space.into(vector, region.project(vector, point, self.space.scale(point)).point)

    def tune(self, vector: np.ndarray, earlier: np.ndarray) -> Tuned:
        """Run a short search, as the integer search does at each point that it tries.

        It starts from the variables' values in `earlier`, or from those in `vector` if `earlier` now breaks a
        constraint.
        """
        values = earlier[self.space.indices]
        checker, spent = replace(self.checker, vector=vector), _TUNING_CHECK
        values = values if checker.seems_feasible(values) else vector[self.space.indices]
        for _round in range(_TUNING_ROUNDS):
            try:
                choice, state = self.search(
                    replace(checker, vector=checker.at(values)), _TUNING_ITERATIONS, TUNING_WORK
                )
            except OutOfReach as closest:
                return Tuned(closest.vector, np.zeros(len(checker.targets) - 1, bool), spent)
            values, spent = self.space.values(state.best), spent + choice.search.spent
            if not state.travelling or checker.session.out_of_time:
                break
        values, unmet = polish(checker, state, _TUNING_CHECK)[:2]
        return Tuned(checker.at(values), ~unmet, spent + 3 * _TUNING_CHECK * bool(len(unmet)))

    def search(
        self,
        checker: Checker,
        iterations: int | None,
        allowance: float,
        start_count: int | None = 1,
        checkpoint: Open | None = None,
        scale: np.ndarray | None = None,
    ) -> tuple[Choice, SearchState]:
        """The stages, from the variables' values in the checker's vector."""
        session, (point, warnings) = checker.session, checker.usable_start()
        start = checker.at(self.space.values(point))
        if self._choice is None:
            search_by = functools.partial(self._search_by, self._lagrangian(point), start)
            self._choice = Chooser(checker, self.request, self.plan, search_by).at(point)
            point = self._choice.point
        choice = self._choice._replace(warnings=warnings + self._choice.warnings)
        search = choice.search
        saving = checkpoint(start, {"optimizer": search.lagrangian.optimizer.behaviour()}) if checkpoint else None
        search.plan(checker.vector, iterations, allowance)
        state = search.start(point)
        if scale is not None:
            state = replace(state, scale=scale, widths=search.gradients.first_widths(scale))

        def off_a_plateau(state: SearchState) -> SearchState:
            if len(state.points) == 1 and (better := checker.way_off_plateau(state)) is not None:
                fresh = search.fresh(better)
                return replace(state, carry=fresh.carry, scale=fresh.scale, widths=fresh.widths, best=better)
            return state

        def saved(state: SearchState) -> SearchState:
            if saving is not None:
                saving.save(replace(state, samples=session.meter.samples).stored())
            return state

        may_roam = starts.may_roam(checker.bound_study.study.horizon) and not self.space.crowd.any()
        may_roam &= not session.options.is_tilted  # each start would need tilts of its own
        if saving is not None and saving.stored is not None:
            state = state.restored(saving.stored)
            session.meter.samples = max(session.meter.samples, state.samples)
        elif (count := start_count or starts.DEFAULT_STARTS * (may_roam and search.is_cheap)) > 1:
            first = search.first_stages(state, off_a_plateau)
            state = saved(multistart.best_start(checker, search, point, first, count))
        elif start_count is None and may_roam and (better := multistart.better_at_a_glance(checker, point)) is not None:
            state, choice = search.start(better), choice._replace(notes=[*choice.notes, _BETTER_START])
        return choice, search.finish(state, lambda state: saved(off_a_plateau(state)))

    def _lagrangian(self, point: np.ndarray) -> Lagrangian:
        with self.checker.session.workers.compiling():
            return Lagrangian(
                self.space, self.checker.targets, Optimizer.of(self.transformation, self.space.scale(point))
            )

    def _search_by(self, lagrangian: Lagrangian, vector: np.ndarray, gradients: Gradients) -> Search:
        checker = self.checker
        return Search(lagrangian, gradients, checker.region, vector, checker.session, self.batch, checker.budget)
