"""Running stage after stage, until the point settles or the allowance of work is spent."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsens.engine.uniforms import seed_key
from jaxsens.errors import JaxsensError
from jaxsens.estimators.method import Assignment
from jaxsens.horizons import SteadyState
from jaxsens.optimization.adaptation import LEAST_STAGES, adapt, averaged, back_from_a_fall, with_creeping
from jaxsens.optimization.batches import LAST_SECONDS, batch_for, batch_of, tiled
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.iteration import LENGTH, Trail, Update, places_of_targets
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.optimization.state import SearchState
from jaxsens.planning.pilots import start_run
from jaxsens.progress import Status
from jaxsens.runs.batch import Batch
from jaxsens.runs.launcher import MAX_ROOM
from jaxsens.runs.replication import Replication
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Bandwidths
from jaxsens.tuning import BATCH_PASSES

MAX_STAGES = 40
ALLOWANCE = MAX_STAGES * LAST_SECONDS  # of counted work
_CROWD_STAGES = 20  # the progress of many weights hides in their noise
_RETREATS = 12


@dataclass
class Search:
    """The stochastic approximation loop. Each iteration estimates gradients on a fresh batch and takes a step; the step
    sizes and batch sizes adapt after each stage of `LENGTH` iterations.
    """

    lagrangian: Lagrangian
    pilots: Sequence[Run]  # at the start, one for each estimator
    assignment: Assignment
    vector: np.ndarray
    session: Session
    batch: int | None
    budget: Budget

    def __post_init__(self) -> None:
        self.estimators = [run.estimator for run in self.pilots]
        self._places = places_of_targets(self.lagrangian, self.estimators, self.assignment)
        self._signs = np.array([[target.sign] for target in self.lagrangian.targets])
        self._update: Callable[..., Carry] | None = None
        self.replications: list[Replication] = []
        self._pilot_samples = self.session.meter.samples
        self.spent, self._allowance, self._asked = 0.0, math.inf, 0  # counted seconds; iterations

    def start(self, point: np.ndarray, vector: np.ndarray, allowance: float) -> SearchState:
        """Reset the search and return its state at `point`. `vector` gives the parameters that are not variables."""
        self.vector, self.replications, self.spent, self._allowance = vector, [], 0.0, allowance
        with self.session.workers.compiling():  # of the optimiser's first operations
            return self.fresh(point)

    def fresh(self, point: np.ndarray) -> SearchState:
        gradients = np.zeros((len(self.lagrangian.targets), len(point)))
        return SearchState(
            self.lagrangian.start(point), self.lagrangian.space.scale(point), point, gradients, 0 * point
        )

    def run(
        self, state: SearchState, iterations: int | None, after_stage: Callable[[SearchState], SearchState]
    ) -> SearchState:
        """Run stages until the point settles, or for `iterations` if given. Ctrl-C keeps the last whole stage."""
        if self.budget.is_set and iterations is None and self.batch is None:
            iterations = self.budget.iterations(len(self.estimators), LENGTH, MAX_STAGES * LENGTH)
        most, self._asked = iterations or MAX_STAGES * LENGTH, iterations or 0
        if iterations is None and self.session.options.max_seconds is None:
            self._allowance = ALLOWANCE
        least = iterations or _CROWD_STAGES * LENGTH * bool(self.lagrangian.space.crowd.any())
        try:
            while state.iterations < (least if state.settled else most):
                if state.iterations and self._must_stop():
                    break
                if (advanced := self._advance(state, min(LENGTH, most - state.iterations))) is None:
                    break
                state = after_stage(back_from_a_fall(self.lagrangian, advanced))
        except KeyboardInterrupt:
            self.session.interrupted = True
        return with_creeping(self.lagrangian, averaged(self.lagrangian, state))

    def _must_stop(self) -> bool:
        return self.session.out_of_time or self.spent >= self._allowance

    def _advance(self, state: SearchState, iterations: int) -> SearchState | None:
        """One stage; None if the budget or the clock allows none of it."""
        if (piloted := self._piloted(state)) is None:
            return None
        state, (batches, seconds) = piloted, self._batches(piloted)
        samples = sum(batch.samples for batch in batches)
        passes = max(
            BATCH_PASSES if any(one.bound_study.quantiles) else any(one.blank_bandwidths()) for one in self.estimators
        )
        if self.budget.is_set:
            iterations = min(iterations, int(self.budget.for_search // samples) - passes)
        if iterations < 1:
            return None
        carry, seen, key = state.carry, list[Trail](), seed_key(self.session.options.seed)
        with np.errstate(all="ignore"):
            windows = [batch.first_bandwidths(self._vector_at(carry), key, batch.on_workers) for batch in batches]
        self.session.meter.samples += passes * samples
        while len(seen) < iterations and not (seen and self._must_stop()):
            page = PILOT // PAGE + 1 + state.iterations + len(seen)  # of lanes that no other iteration has
            measured, overflowed = self._measure(batches, windows, carry, key, page)
            self.session.meter.samples += samples
            if overflowed and state.room < MAX_ROOM:
                self.replications = []
                return self._advance(replace(state, room=2 * state.room), iterations)
            carry, self.spent = self._moved(carry, measured, state), self.spent + seconds
            seen.append(measured)
            if not measured.rejected:
                self.session.report(functools.partial(self._describe, state, seen))
        return adapt(self.lagrangian, state, carry, Trail(*map(np.array, zip(*seen, strict=True))), LENGTH * seconds)

    def _vector_at(self, carry: Carry) -> np.ndarray:
        space = self.lagrangian.space
        return space.into(self.vector, space.values(np.asarray(carry.point)))

    def _measure(
        self, batches: Sequence[Batch], windows: list[Bandwidths], carry: Carry, key: np.ndarray, page: int
    ) -> tuple[Trail, bool]:
        """One row of the trail, and whether the model's buffers overflowed. Its histograms place the next `windows`."""
        vector, rows, rejected, overflowed = self._vector_at(carry), [], False, False
        for place, batch in enumerate(batches):
            sums = batch.on_workers(batch.simulator, inputs := batch.inputs(vector, key, page, windows[place]))
            with np.errstate(all="ignore"):
                estimates, is_faulty = batch.rows(inputs, sums)
                if any(windows[place]) and not is_faulty:
                    windows[place] = batch.next_bandwidths(windows[place], sums.histograms)
            rows.append(estimates)
            rejected, overflowed = rejected or bool(is_faulty), overflowed or sums.has("room")
        table = np.concatenate(rows)[self._places]
        return Trail(carry.point, table[:, 0], self._signs * table[:, 1:], np.asarray(rejected)), overflowed

    def _moved(self, carry: Carry, measured: Trail, state: SearchState) -> Carry:
        """The carry after the optimiser's step. If the model failed, go half way back to the last point that ran."""
        if measured.rejected:
            return carry._replace(point=(carry.point + carry.accepted) / 2)
        given = carry, measured.values, measured.gradients, state.scale, np.bool_(state.iterations == 0)
        self._update = self._update or self.session.workers.compiled_here(Update(self.lagrangian), given, 1)
        return self._update(given)

    def _batches(self, state: SearchState) -> tuple[list[Batch], float]:
        """A batch for each estimator, and the counted seconds of one iteration."""
        rarest = min(target.tail(self.estimators[0].bound_study.study) for target in self.lagrangian.targets)
        batches, size, seconds = [], self.batch, 0.0
        if size is None and self.budget.is_set:
            spare = BATCH_PASSES * math.ceil((self._asked - state.iterations) / LENGTH)
            size = max(self.budget.batch(len(self.estimators), state.iterations, self._asked, spare, LENGTH), 2)
        for estimator, replication in zip(self.estimators, self.replications, strict=True):
            replication = replication._replace(room=state.room)
            if size:
                task = batch_of(estimator, replication, size)
            else:
                task = batch_for(estimator, replication, state.seconds, len(self.estimators), rarest)
            # The least batch may be more than was planned. What an accelerator adds to it is taken to be free.
            seconds += task.lanes * replication.samples_in_a_lane(task) * replication.sample_seconds(estimator)
            task, width = tiled(estimator, replication, task, self.session.workers.hardware, may_grow=not size)
            with self.session.workers.compiling():
                batches.append(Batch(estimator, replication, task, self.session, width, piloted=True, reach=True))
        return batches, seconds

    def _piloted(self, state: SearchState) -> SearchState | None:
        """Run the pilots where the point now is, since a steady state changes with it. If they fail, go back."""
        bound_study, space = self.estimators[0].bound_study, self.lagrangian.space
        again = isinstance(bound_study.study.horizon, SteadyState) and 50 * self._pilot_samples < self.budget.for_search
        for attempt in range(_RETREATS if again or not self.replications else 0):
            before = self.session.meter.samples
            point = np.asarray(state.carry.point)
            try:
                bound_study.check(vector := space.into(self.vector, space.values(point)))
                runs = [start_run(estimator, self.session, vector) for estimator in self.estimators]
                for run, pilot in zip(runs, self.pilots, strict=True):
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
        values = [f"{target.label} {x:.5g}" for target, x in zip(self.lagrangian.targets, latest, strict=True)]
        stages = max(math.log2(LAST_SECONDS / state.seconds), 1)  # at the least, before the batches are full
        planned = self._asked or max(state.iterations + LENGTH * stages, LENGTH * LEAST_STAGES)
        return Status(", ".join([f"iteration {taken:,}", *values]), taken / planned)
