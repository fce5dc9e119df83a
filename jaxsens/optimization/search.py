"""Running stage after stage, until the point settles or the allowance of work is spent."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.horizons import SteadyState
from jaxsens.optimization.adaptation import LEAST_STAGES, adapt, averaged, back_from_a_fall, with_creeping
from jaxsens.optimization.batches import LAST_SECONDS, Stages, batch_for, batch_of, least_seconds
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.gradients import Gradients
from jaxsens.optimization.iteration import LENGTH, Trail, Update
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.optimization.region import Region
from jaxsens.optimization.sampler import Sampler, has_windows
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.targets import from_search_scale, on_search_scale, rarest_tail, signs_and_bounds
from jaxsens.planning.pilots import start_run
from jaxsens.progress import Status
from jaxsens.runs.launcher import MAX_ROOM
from jaxsens.runs.replication import Replication
from jaxsens.runs.session import Session
from jaxsens.tuning import BATCH_PASSES

MAX_STAGES = 40
ALLOWANCE = MAX_STAGES * LAST_SECONDS  # of counted work
_CROWD_STAGES = 20  # the progress of many weights hides in their noise
_RETREATS = 12
_FEWEST_STAGES, _SHORTEST_STAGE = 8, 20  # where samples or time are short, stages shrink so that the steps can adapt
_FIRST_STAGES, _BRIEF_STAGE = 3, 0.1  # for each of several starts; and the counted seconds in one
_PAIR_SECONDS, _IN_A_PAIR = 5e-4, 4  # the least work, or else samples, for a pair of perturbed points

AfterStage = Callable[[SearchState], SearchState]


@dataclass
class Search:
    """The stochastic approximation loop. Each iteration estimates gradients on a fresh batch and takes a step; the step
    sizes and batch sizes adapt after each stage.
    """

    lagrangian: Lagrangian
    gradients: Gradients
    region: Region | None
    vector: np.ndarray  # gives the parameters that are not variables
    session: Session
    batch: int | None
    budget: Budget

    def __post_init__(self) -> None:
        self.estimators = [run.estimator for run in self.gradients.pilots]
        self._signs = signs_and_bounds(self.lagrangian.targets)[0][:, None]
        self._update: Callable[..., Carry] | None = None
        self.replications: list[Replication] = []
        self._pilot_samples, self._stages = self.session.meter.samples, Stages()
        self.spent, self._allowance, self._asked = 0.0, math.inf, 0  # counted seconds; iterations

    def plan(self, vector: np.ndarray, iterations: int | None, allowance: float) -> None:
        """Reset the search, to run for `iterations` if they are given, and within this much counted work."""
        seconds, affordable = self.session.options.max_seconds or math.inf, math.inf
        if self.budget.is_set and iterations is None and self.batch is None:
            affordable = iterations = self.budget.iterations(len(self.estimators), MAX_STAGES * LENGTH)
        elif iterations is None:
            affordable = seconds / self._least_seconds
            allowance = allowance if math.isfinite(seconds) else min(allowance, ALLOWANCE)
        length = int(np.clip(affordable / _FEWEST_STAGES, min(_SHORTEST_STAGE, iterations or LENGTH), LENGTH))
        self.vector, self.spent, self._allowance = vector, 0.0, allowance
        self._asked = iterations - iterations % length if iterations and affordable < math.inf else iterations or 0
        self._stages = Stages(length, min(seconds / _FEWEST_STAGES, LAST_SECONDS))

    @property
    def _least_seconds(self) -> float:
        """The counted work of the smallest iteration."""
        at_a_point = sum(least_seconds(run.estimator, run.replication) for run in self.gradients.pilots)
        return self.gradients.count(0) * at_a_point + (self.region.seconds if self.region else 0.0)

    def start(self, point: np.ndarray) -> SearchState:
        self.replications = []
        with self.session.workers.compiling():  # of the optimiser's first operations
            return self.fresh(point)

    def fresh(self, point: np.ndarray) -> SearchState:
        gradients, scale = np.zeros((len(self.lagrangian.targets), len(point))), self.lagrangian.space.scale(point)
        widths = self.gradients.first_widths(scale)
        return SearchState(self.lagrangian.start(point), scale, point, gradients, 0 * point, widths)

    def first_stages(self, state: SearchState, after_stage: AfterStage) -> SearchState:
        """Run a few stages on small batches, or half of the search if that is less."""
        stages, iterations = (
            self._stages,
            int(min(_FIRST_STAGES * self._stages.length, math.ceil(self._asked / 2) or math.inf)),
        )
        self._stages = stages._replace(most_seconds=min(stages.most_seconds, _BRIEF_STAGE))
        try:
            return replace(self._run(state, iterations, iterations, after_stage), settled=False)
        finally:
            self._stages = stages

    @property
    def is_cheap(self) -> bool:
        """Whether those stages are a small part of the work that is allowed, so that other starts may have them too."""
        is_unhurried = self._stages.most_seconds > 4 * _BRIEF_STAGE and not (self.budget.is_set or self.batch)
        return is_unhurried and LENGTH * self._least_seconds <= _BRIEF_STAGE

    def finish(self, state: SearchState, after_stage: AfterStage) -> SearchState:
        """Run stages until the point settles, or for the iterations that were planned."""
        least = self._asked or _CROWD_STAGES * LENGTH * bool(self.lagrangian.space.crowd.any())
        state = self._run(state, least, self._asked or MAX_STAGES * LENGTH, after_stage)
        return with_creeping(self.lagrangian, averaged(self.lagrangian, self._stages, state))

    def _run(self, state: SearchState, least: int, most: int, after_stage: AfterStage) -> SearchState:
        """Ctrl-C keeps the last whole stage."""
        try:
            while state.iterations < (least if state.settled else most):
                if state.iterations and self.must_stop():
                    break
                if (advanced := self._advance(state, min(self._stages.length, most - state.iterations))) is None:
                    break
                state = after_stage(back_from_a_fall(self.lagrangian, state, advanced))
        except KeyboardInterrupt:
            self.session.interrupted = True
        return state

    def must_stop(self) -> bool:
        return self.session.interrupted or self.session.out_of_time or self.spent >= self._allowance

    def _advance(self, state: SearchState, iterations: int) -> SearchState | None:
        """One stage; None if the budget or the clock allows none of it."""
        if (piloted := self._piloted(state)) is None:
            return None
        state, sampler = piloted, self._sampler(piloted)
        if self.budget.is_set:
            iterations = min(iterations, int((self.budget.for_search - sampler.samples_for_windows) // sampler.samples))
        if iterations < 1:
            return None
        carry, seen, seconds = state.carry, list[Trail](), sampler.seconds
        sampler.place_windows(self._vector_at(np.asarray(carry.point)))
        while len(seen) < iterations and not (seen and (self.must_stop() or self.budget.for_search < sampler.samples)):
            measured = self._measure(sampler, state, np.asarray(carry.point), state.iterations + len(seen))
            if sampler.overflowed and state.room < MAX_ROOM:
                self.replications = []
                return self._advance(replace(state, room=2 * state.room), iterations)
            carry, self.spent = self._moved(carry, measured, state, len(seen)), self.spent + seconds
            seen.append(measured)
            if not measured.rejected:
                self.session.report(functools.partial(self._describe, state, seen))
        trail = Trail(*map(np.array, zip(*seen, strict=True)))
        return adapt(self.lagrangian, self._stages, state, carry, trail, LENGTH * seconds)

    def noise(self, point: np.ndarray, iterations: int) -> np.ndarray:
        """By target and variable, the variance of the gradient at this point for one counted second of work."""
        self.plan(self.vector, None, math.inf)
        if (state := self._piloted(self.start(point))) is None:
            return np.full((len(self.lagrangian.targets), len(point)), np.inf)
        (sampler := self._sampler(state)).place_windows(self._vector_at(point))
        gradients = [self._measure(sampler, state, point, iteration).gradients for iteration in range(iterations)]
        return np.asarray(np.var(gradients, 0, ddof=1) * sampler.seconds)

    def _vector_at(self, point: np.ndarray) -> np.ndarray:
        space = self.lagrangian.space
        return space.into(self.vector, space.values(point))

    def _measure(self, sampler: Sampler, state: SearchState, point: np.ndarray, iteration: int) -> Trail:
        """One row of the trail."""
        around = self.gradients.points(point, state.widths, sampler.points, iteration)
        points = np.array([x if (x == point).all() else self._feasible(x, state.scale, point) for x in around])
        rows = sampler.rows(list(map(self._vector_at, points)), iteration)
        table, *smoothing = self.gradients.measured(points, rows, state.widths)
        values, slopes = on_search_scale(self.lagrangian.targets, table[:, 0])
        return Trail(point, values, self._signs * slopes[:, None] * table[:, 1:], np.isnan(table).any(), *smoothing)

    def _feasible(self, point: np.ndarray, scale: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The point's projection, from a feasible one that is `near`. A curved constraint is met to first order."""
        clipped = self.lagrangian.space.project(point)
        if self.region is None or self.region.contains(self.vector, clipped):
            return clipped
        self.spent += self.region.seconds
        return self.region.towards(self.vector, point, scale, near)

    def _moved(self, carry: Carry, measured: Trail, state: SearchState, iteration: int) -> Carry:
        """The carry after the optimiser's step. If the model failed, go half way back to the last point that ran."""
        if measured.rejected and not carry.sizes.any():  # there is none yet, as where the start is a tie
            start, space = np.asarray(carry.accepted), self.lagrangian.space
            return carry._replace(point=self._feasible(space.nudged(start, state.scale, iteration), state.scale, start))
        if measured.rejected:
            return carry._replace(point=(carry.point + carry.accepted) / 2)
        given = carry, measured.values, measured.gradients, state.scale, np.bool_(state.iterations == 0)
        self._update = self._update or self.session.workers.compiled_here(Update(self.lagrangian), given, 1)
        moved = self._update(given)
        if self.region is None:
            return moved
        point = self._feasible(np.asarray(moved.point), state.scale, np.asarray(carry.point))
        return moved._replace(point=point, outside=moved.point - point)

    def _sampler(self, state: SearchState) -> Sampler:
        """The batches for the next stage."""
        rarest = rarest_tail(self.lagrangian.targets, self.estimators[0].bound_study.study)
        pairs = [
            (one, given._replace(room=state.room))
            for one, given in zip(self.estimators, self.replications, strict=True)
        ]
        size, length, least = self.batch, self._stages.length, sum(least_seconds(*pair) for pair in pairs)
        if size is None and self.budget.is_set:
            spare = BATCH_PASSES * math.ceil((self._asked - state.iterations) / length) * has_windows(self.estimators)
            size = self.budget.batch(len(pairs), state.iterations, self._asked, spare, length)
        points = self.gradients.count(
            size / _IN_A_PAIR if size else state.seconds / LENGTH / max(_PAIR_SECONDS, 2 * least)
        )
        if size:
            tasks = [batch_of(*pair, max(size // points, 2)) for pair in pairs]
        else:
            seconds, most = np.divide([state.seconds, self._stages.most_seconds], len(pairs) * points)
            tasks = [batch_for(*pair, seconds, most, rarest) for pair in pairs]
        return Sampler(pairs, tasks, points, self.session, may_grow=not size)

    def _piloted(self, state: SearchState) -> SearchState | None:
        """Run the pilots where the point now is, since a steady state or a tilt moves. If they fail, go back."""
        bound_study, space = self.estimators[0].bound_study, self.lagrangian.space
        is_local = isinstance(bound_study.study.horizon, SteadyState) or self.session.options.is_tilted
        again = is_local and 50 * self._pilot_samples < self.budget.for_search
        for attempt in range(_RETREATS if again or not self.replications else 0):
            before = self.session.meter.samples
            point = np.asarray(state.carry.point)
            try:
                bound_study.check(vector := space.into(self.vector, space.values(point)))
                runs = [start_run(estimator, self.session, vector) for estimator in self.estimators]
                for run, pilot in zip(runs, self.gradients.pilots, strict=True):
                    run.restart(room=state.room, stretch=pilot.state.stretch)
                self.replications = [run.replication.impatient() for run in runs]
                self._pilot_samples = max(self._pilot_samples, self.session.meter.samples - before)
                return replace(state, room=max(replication.room for replication in self.replications))
            except JaxsensError:
                if not state.points or attempt == _RETREATS - 1:
                    raise
                if self.session.out_of_time:
                    return None
                back = (point + state.points[-1][0]) / 2
                state = replace(state, carry=state.carry._replace(point=back, accepted=back), scale=state.scale / 2)
        return state

    def _describe(self, state: SearchState, seen: Sequence[Trail]) -> Status:
        taken, latest = state.iterations + len(seen), np.mean([row.values for row in seen if not row.rejected], 0)
        latest = from_search_scale(self.lagrangian.targets, latest)
        values = [f"{target.label} {x:.5g}" for target, x in zip(self.lagrangian.targets, latest, strict=True)]
        stages = max(
            math.log2(self._stages.most_seconds / state.seconds), 1
        )  # at the least, before the batches are full
        planned = self._asked or max(state.iterations + LENGTH * stages, LENGTH * LEAST_STAGES)
        return Status(", ".join([f"iteration {taken:,}", *values]), taken / planned)
