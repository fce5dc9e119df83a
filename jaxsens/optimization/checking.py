"""Plain estimates around the search: to find a start that runs, and to judge."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsens.diagnostics.audit import Auditor
from jaxsens.diagnostics.warnings import about_method, rests_on
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import JaxsensError
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.method import Assignment, MethodRejected
from jaxsens.horizons import SteadyState, Until
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.problem import Problem
from jaxsens.optimization.region import Region
from jaxsens.optimization.search import Search
from jaxsens.optimization.space import Space
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.targets import Target, on_search_scale, signs_and_bounds
from jaxsens.planning.pilots import start_run
from jaxsens.records import Row
from jaxsens.runs.replication import Replication
from jaxsens.runs.rounds import CHECK_LANES
from jaxsens.runs.session import PATIENCE, Options, Session
from jaxsens.runs.stopping import Goal, goals_for, sample_until_done
from jaxsens.stats.groups import Summary

CHECK_SECONDS, _MOST_SAMPLES = 0.5, 4_000_000
MARGIN = 2.5  # standard errors inside a bound, so that fresh samples confirm it
_SCATTERED = 24
GLANCE_SECONDS = 0.005


class OutOfReach(Exception):
    """No point was found that meets the deterministic constraints. `vector` holds the parameters that came closest."""

    def __init__(self, vector: np.ndarray) -> None:
        self.vector = vector


@dataclass
class Checker:
    """The runs made outside the iterations: to find a usable start, to compare points, and to check the result."""

    bound_study: BoundStudy
    vector: np.ndarray
    space: Space
    targets: Sequence[Target]
    session: Session
    budget: Budget
    region: Region | None = None
    _replications: dict[tuple[str, ...], Replication] = field(default_factory=dict)  # by the measures

    @classmethod
    def of(cls, problem: Problem, space: Space, session: Session, budget: Budget) -> "Checker":
        """For a search of this space, which is tied if its points need more than clipping to be feasible."""
        if not (problem.deterministic.targets or space.has_bounded_simplex):
            return cls(problem.bound_study, problem.vector, space, problem.simulated, session, budget)
        region = Region(space.tied(), problem.deterministic)
        return cls(problem.bound_study, problem.vector, region.space, problem.simulated, session, budget, region)

    def at(self, values: np.ndarray) -> np.ndarray:
        return self.space.into(self.vector, values)

    def measure(
        self,
        bound_study: BoundStudy,
        vector: np.ndarray,
        options: Options,
        first_lane: int = 0,
        seconds: float = CHECK_SECONDS,
        most: int = _MOST_SAMPLES,
    ) -> list[Goal]:
        bound_study.check(vector)
        # With time running out, each check still gets a tenth of what was allowed.
        allowed = max(self.session.limit - self.session.seconds, self.session.limit / 10, CHECK_SECONDS)
        session, known = self.session.spawn(options, allowed), self._replications.get(bound_study.names)
        run = start_run(values_only(bound_study), session, vector, replication=known)
        # The length of a cycle or of a path to a condition changes too much from point to point, and so does a tilt.
        if not (isinstance(bound_study.study.horizon, SteadyState | Until) or options.is_tilted):
            self._replications[bound_study.names] = run.replication
        if options.samples is None and options.rel_error is None:
            samples = int(
                np.clip(seconds / run.sample_seconds, min(run.first_samples // 4, 256), min(most, _MOST_SAMPLES))
            )
            run.session.options = replace(run.session.options, samples=samples)
        run.restart(next_lane=first_lane)
        sample_until_done(goals := goals_for([run], {}), run.session)
        return goals

    def misses(self, values: np.ndarray, draw: int, seconds: float, most: int) -> tuple[Summary, int]:
        """Each target's sign × (measure - bound), and the samples. Only calls with the same `draw` share lanes."""
        options, first_lane = self.session.options, CHECK_LANES + draw * 2**44
        (goal,) = self.measure(self.bound_study, self.at(values), options, first_lane, seconds, most)
        summary, (signs, bounds) = goal.run.sample.summary, signs_and_bounds(self.targets)
        rows = [goal.run.estimator.places[target.measure, target.time, ()] for target in self.targets]
        estimates, slopes = on_search_scale(self.targets, summary.estimate[rows])
        errors = (signs * slopes)[:, None] * summary.errors[rows]
        return Summary(signs * (estimates - bounds), errors, summary.freedom), goal.run.samples

    def _glance(self, point: np.ndarray) -> np.ndarray:
        return self.misses(self.space.values(point), 0, GLANCE_SECONDS, self.budget.pilot_samples)[0].estimate

    def seems_feasible(self, values: np.ndarray) -> bool:
        try:
            return bool((self._glance(self.space.point(values))[1:] <= 0).all())
        except JaxsensError:
            return False

    def projected(self, point: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray | None:
        """The nearest point that meets the bounds and the deterministic constraints, if one is found."""
        if self.region is None:
            return self.space.project(point)
        projected = self.region.project(self.vector, point, self.space.scale(point) if scale is None else scale)
        return projected.point if projected.is_feasible else None

    def scattered(self, point: np.ndarray, count: int, nearby: bool = False) -> Iterator[np.ndarray]:
        """Such points from all over the space, the nearest first."""
        scale = self.space.scale(point)
        for other in sorted(self.space.scattered(point, count, nearby), key=lambda x: abs((x - point) / scale).sum()):
            if (projected := self.projected(other, scale)) is not None:
                yield projected

    def usable_start(self) -> tuple[np.ndarray, list[str]]:
        """The given values made feasible; or, if the model fails there, the nearest of some others."""
        given, fault = self.space.point(self.vector[self.space.indices]), None
        first = [point for point in [self.projected(given)] if point is not None]
        for point in itertools.chain(first, self.scattered(given, _SCATTERED)):
            try:
                self._glance(point)
                return point, [f"The search started elsewhere, because at the given values {fault}"] if fault else []
            except JaxsensError as error:
                fault = fault or error
        if fault is None:
            assert self.region is not None
            raise OutOfReach(self.at(self.region.project(self.vector, given, self.space.scale(given)).point))
        raise fault

    def way_off_plateau(self, state: SearchState) -> np.ndarray | None:
        """A better start, where a missed constraint, or the objective, has shown no slope at all."""
        latest = np.nan_to_num(state.values[-1][-1])
        misses = np.array([target.sign * (x - target.bound) for target, x in zip(self.targets, latest, strict=True)])
        flat, missed = np.abs(state.gradients).sum(1) == 0, misses[1:] > 0
        if not ((flat[1:] & missed).any() or (flat[0] and not missed.any())):
            return None
        size, candidates = np.maximum(abs(misses[1:]), 1e-300), list[tuple[float, float, int, np.ndarray]]()
        for point in itertools.chain([state.best], self.scattered(state.best, _SCATTERED)):
            if self.session.out_of_time or self.budget.for_search < self.budget.samples / 2:
                break
            with contextlib.suppress(JaxsensError):
                objective, *rest = self._glance(point)
                candidates.append((float((np.maximum(rest, 0) / size).sum()), objective, len(candidates), point))
        return min(candidates)[-1] if candidates else None

    def gradient_warnings(self, search: Search, assignment: Assignment, vector: np.ndarray) -> Iterator[str]:
        """The checks that `estimate` would make of the search's estimators at the solution."""
        session = self.session.spawn(replace(self.session.options, samples=None), CHECK_SECONDS)
        pilots = search.gradients.pilots
        for earlier, latest in zip(pilots, search.replications or [run.replication for run in pilots], strict=True):
            if self.budget.left < (4 + 8 * any(earlier.sample.bandwidths)) * self.budget.pilot_samples:
                return
            # With no pilots to spare, the last replication serves, unless its cycles start from a state that has moved.
            short = self.budget.is_set or session.seconds > PATIENCE
            usable = short and not (latest.regeneration_state is not None and earlier.estimator.cycles.skip_first)
            run = start_run(earlier.estimator, session, vector, replication=latest if usable else None)
            run.restart(CHECK_LANES, earlier.state.room, earlier.state.stretch)
            try:
                samples = max(run.first_samples, min(int(CHECK_SECONDS / 5 / run.sample_seconds), _MOST_SAMPLES))
                run.queue_round(min(samples, self.budget.pilot_samples))
                run.work(lambda run=run: session.out_of_time and run.samples > 1)  # type: ignore[misc]
                (goal,) = goals_for([run], assignment)
                yield from about_method(goal)
                if (
                    not self.budget.is_set
                ):  # the audit raises for a bias alone, and not for a kink, where an optimum may lie
                    Auditor(may_drop=True)(goal, True)
            except (JaxsensError, MethodRejected) as error:
                yield f"method {run.estimator.method.name} fails: {str(error).rstrip('.')}."

    def history_warnings(self, rows: Sequence[Row]) -> Iterator[str]:
        """How much of a finite history a bound on a tail rests on."""
        history = values_only(self.bound_study).history
        for name in dict.fromkeys(target.measure for target in self.targets if 1 < history < math.inf):
            estimate = next(row.estimate for row in rows if row.measure == name)
            if (share := self.bound_study.study.measures[name].tail_share(estimate)) is not None:
                yield f"{rests_on(name, history, share)} The solution is fitted to that history."
