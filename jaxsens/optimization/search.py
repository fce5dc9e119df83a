"""Running stage after stage, until the point settles or the allowance of work is spent."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsens.engine.schemes import Cycles
from jaxsens.engine.uniforms import seed_key
from jaxsens.errors import JaxsensError
from jaxsens.horizons import SteadyState
from jaxsens.optimization.adaptation import LEAST_STAGES, adapt, averaged, back_from_a_fall, with_creeping
from jaxsens.optimization.batches import LAST_SECONDS, batch_for, batch_of, tiled
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.optimization.stage import LENGTH, Arguments, Stage, Trail
from jaxsens.optimization.state import SearchState
from jaxsens.planning.validity import Assignment
from jaxsens.progress import Status
from jaxsens.runs.launcher import MAX_ROOM
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.run import Run
from jaxsens.runs.sampler import Sampler
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Bandwidths

MAX_STAGES = 40
ALLOWANCE = MAX_STAGES * LAST_SECONDS  # of counted work
_CALL_SECONDS = 0.25  # of counted work between looks at the clock
_WORTH_SHARING = 0.003  # counted seconds in an iteration
_CROWD_STAGES = 20  # the progress of many weights hides in their noise
_RETREATS = 12


@dataclass
class Search:
    lagrangian: Lagrangian
    pilots: Sequence[Run]  # at the start, one for each estimator
    assignment: Assignment
    vector: np.ndarray
    session: Session
    batch: int | None
    budget: Budget

    def __post_init__(self) -> None:
        self._stage = functools.cache(lambda samplers: Stage(self.lagrangian, samplers, self.assignment))
        self.estimators = [run.estimator for run in self.pilots]
        self.replications: list[Replication] = []
        self._survey_samples = self.session.meter.samples
        self.spent, self._allowance, self._asked = 0.0, math.inf, 0  # counted seconds; iterations

    def start(self, point: np.ndarray, vector: np.ndarray, allowance: float) -> SearchState:
        """`vector` gives the parameters that are not variables."""
        self.vector, self.replications, self.spent, self._allowance = vector, [], 0.0, allowance
        return self.fresh(point)

    def fresh(self, point: np.ndarray) -> SearchState:
        gradients = np.zeros((len(self.lagrangian.targets), len(point)))
        return SearchState(
            self.lagrangian.start(point), self.lagrangian.space.scale(point), point, gradients, 0 * point
        )

    def run(
        self, state: SearchState, iterations: int | None, after_stage: Callable[[SearchState], SearchState]
    ) -> SearchState:
        """Until the point settles, or for so many iterations. Ctrl-C keeps the last whole stage."""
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
        """One stage, in calls short enough to stop between; None if the budget or the clock allows none of it."""
        if (surveyed := self._survey(state)) is None:
            return None
        state = surveyed
        stage, given, width, seconds, samples = self._prepare(state)
        if self.budget.is_set:
            iterations = min(iterations, int(self.budget.for_search // samples) + int(given.start))
        if iterations < 1:
            return None
        shares = seconds >= _WORTH_SHARING and self.session.workers.hardware.is_cpu
        run, trail, done = self._on_every_core if shares else self.session.workers.run, None, 0
        while done < iterations and not (done and self._must_stop()):
            stop = min(done + (1 if shares else max(int(_CALL_SECONDS / seconds), 1)), iterations)
            carry, all_bandwidths, found = run(stage, given._replace(stop=np.int32(stop)), width)
            self.session.meter.samples += (stop - int(given.start)) * samples
            found = Trail(*(own[done:stop] for own in found))
            trail = found if trail is None else Trail(*map(np.concatenate, zip(trail, found, strict=True)))
            if found.cramped.any() and state.room < MAX_ROOM:
                self.replications = []
                return self._advance(replace(state, room=2 * state.room), iterations)
            self.spent += (stop - done) * seconds
            given, done = given._replace(carry=carry, all_bandwidths=all_bandwidths, start=np.int32(stop)), stop
            if not trail.rejected.all():
                self.session.report(functools.partial(self._describe, state, trail))
        assert trail is not None
        return adapt(self.lagrangian, state, given.carry, trail, LENGTH * seconds)

    def _on_every_core(self, stage: Stage, given: Arguments, width: int) -> tuple[Carry, list[Bandwidths], Trail]:
        """What the stage's own loop would give, with only the last row of its trail."""
        workers = self.session.workers
        for index in map(np.int32, range(given.start, given.stop)):
            pairs = zip(
                stage.samplers, stage.inputs(given.carry.point, given, index, given.all_bandwidths), strict=True
            )
            all_group_sums = [sampler.tally_by(workers, inputs, width) for sampler, inputs in pairs]
            one = given._replace(start=index, stop=index + np.int32(1), all_group_sums=all_group_sums)
            carry, all_bandwidths, trail = workers.run(stage, one, 1)
            given = given._replace(carry=carry, all_bandwidths=all_bandwidths)
        return carry, all_bandwidths, trail

    def _prepare(self, state: SearchState) -> tuple[Stage, Arguments, int, float, int]:
        """The stage, its first arguments, its width under XLA, and the counted seconds and samples of one iteration."""
        hardware, wide = self.session.workers.hardware, self.session.options.precision == "float64"
        rarest = min(target.tail(self.estimators[0].bound_study.study) for target in self.lagrangian.targets)
        samplers, lanes, paces, widths, seconds, samples = [], [], [], [], 0.0, 0
        batch = self.batch
        if batch is None and self.budget.is_set:
            spare = 3 * math.ceil((self._asked - state.iterations) / LENGTH)
            batch = max(self.budget.batch(len(self.estimators), state.iterations, self._asked, spare, LENGTH), 2)
        for estimator, replication in zip(self.estimators, self.replications, strict=True):
            replication = replication._replace(room=state.room)
            if batch:
                task = batch_of(estimator, replication, batch)
            else:
                task = batch_for(estimator, replication, state.seconds, len(self.estimators), rarest)
            samplers.append(sampler := replace(Sampler.of(estimator, replication, wide), reach=True))
            seconds += _samples(replication, task) * replication.sample_seconds(
                estimator
            )  # the least may be more than planned
            task, width = tiled(estimator, replication, task, hardware, may_grow=not batch)
            lanes.append(np.uint32(task.lanes))
            paces.append(replication.settings(task, sampler.estimator.model_spec))
            widths.append(sampler.width(width, hardware))
            samples += _samples(replication, task)
        first, start = np.int32(state.iterations), np.int32(-max(sampler.passes for sampler in samplers))
        key, all_bandwidths = (
            seed_key(self.session.options.seed),
            [sampler.estimator.blank_bandwidths() for sampler in samplers],
        )
        given = Arguments(state.carry, self.vector, key, state.scale, first, start, start, all_bandwidths, lanes, paces)
        return self._stage(tuple(samplers)), given, min(widths), seconds, samples

    def _survey(self, state: SearchState) -> SearchState | None:
        """Run the pilots where the point now is, since a steady state changes with it. If they fail, go back."""
        bound_study, space = self.estimators[0].bound_study, self.lagrangian.space
        again = (
            isinstance(bound_study.study.horizon, SteadyState) and 50 * self._survey_samples < self.budget.for_search
        )
        for attempt in range(_RETREATS if again or not self.replications else 0):
            before = self.session.meter.samples
            point = np.asarray(state.carry.point)
            try:
                bound_study.check(vector := space.into(self.vector, space.values(point)))
                runs = [Run(estimator, self.session, vector) for estimator in self.estimators]
                for run, pilot in zip(runs, self.pilots, strict=True):
                    run.restart(room=state.room, stretch=pilot.state.stretch)
                self.replications = [_impatient(run.replication) for run in runs]
                self._survey_samples = max(self._survey_samples, self.session.meter.samples - before)
                return replace(state, room=max(replication.room for replication in self.replications))
            except JaxsensError:
                if not state.points or attempt == _RETREATS - 1:
                    raise
                if self.session.out_of_time:
                    return None
                back = (point + state.points[-1][0]) / 2
                state = replace(state, carry=state.carry._replace(point=back, accepted=back), scale=state.scale / 2)
        return state

    def _describe(self, state: SearchState, trail: Trail) -> Status:
        taken, latest = state.iterations + len(trail.values), trail.values[~trail.rejected].mean(0)
        values = [f"{target.label} {x:.5g}" for target, x in zip(self.lagrangian.targets, latest, strict=True)]
        stages = max(math.log2(LAST_SECONDS / state.seconds), 1)  # at the least, before the batches are full
        planned = self._asked or max(state.iterations + LENGTH * stages, LENGTH * LEAST_STAGES)
        return Status(", ".join([f"iteration {taken:,}", *values]), taken / planned)


def _samples(replication: Replication, task: Task) -> int:
    """Exactly, unless its lanes stop at a step."""
    if not isinstance(replication.scheme, Cycles):
        return task.lanes
    return task.lanes * min(task.cycles, math.ceil(task.steps / replication.sample_steps))


def _impatient(replication: Replication) -> Replication:
    """A path that far outlasts the pilot's is taken as a step too far, rather than waited for."""
    usual = replication.sample_steps * (5 * replication.sample_steps if isinstance(replication.scheme, Cycles) else 1)
    return replication._replace(limit=min(replication.limit, int(max(2**13, 100 * usual))))
