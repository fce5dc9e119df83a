"""Running the pilot paths of a search for a tilt, with a record of each one."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Observer
from jaxsens.engine.path import Process
from jaxsens.engine.schemes import FOREVER, STAGGERS, Batches, Cycles
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.engine.warmup import PILOT_LANES
from jaxsens.estimators.estimator import values_only
from jaxsens.progress import Status
from jaxsens.runs.launcher import MAX_ROOM, Launcher, NeedsRoom
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import TILT_LANES
from jaxsens.runs.session import PATIENCE
from jaxsens.sampling.families import Group, family_of
from jaxsens.sampling.tilt_pilot import Candidates, Record, TiltPilot, record_in
from jaxsens.sampling.tilts import Component, RareEvent, Tilt
from jaxsens.stats.groups import GROUPS

ROWS = GROUPS  # of candidate tilts in one trial
_TRIAL_SECONDS, _FEWEST_TASKS, _MOST_TASKS = 0.05, 2, 8  # of counted work; and of `GROUPS` lanes each
_MOST_BLOCKS, _MOST_PARAMETERS = 32, 256  # blocks of time, and parameters over all of them
_LONGEST = 2**17  # steps of a tilted path
_SLOTS = (4, 16, 64)  # for the components, so that few sizes are compiled
MOST_COMPONENTS = _SLOTS[-1] - 1


class Trial(NamedTuple):
    """The lanes of one trial."""

    record: Record  # each array has the lanes on its first axis
    steps: float  # of a path or a cycle, on average
    unfinished: int


class Trials:
    """Each trial takes fresh lanes. Their number and their length adapt to what the earlier ones cost and needed."""

    def __init__(self, launcher: Launcher, replication: Replication) -> None:
        self.estimator = values_only(replace(launcher.estimator.bound_study, pathwise=False))
        self.session, self.replication = launcher.session, replication
        self._launcher = Launcher(self.estimator, self.session, launcher.vectors[:1])
        self.measures = list(self.estimator.measures)
        with self.session.workers.compiling():
            self.groups, self.reaches_any_tail, has_end = _layout(self.estimator.bound_study)
        size, steps = sum(group.size for group in self.groups), replication.sample_steps
        blocks = min(self.estimator.bound_study.fixed_steps or steps / 2, _MOST_BLOCKS, _MOST_PARAMETERS / max(size, 1))
        self.shape = (max(int(blocks), 1) if has_end else 1, size)
        self._limit, self._most_steps = (
            max(1024, 32 * math.ceil(steps)),
            self.estimator.bound_study.study.horizon.max_steps,
        )
        self._next_lane, self._started = TILT_LANES, self.session.seconds
        self._lane_seconds, self.spent = replication.sample_seconds(self.estimator), 0.0  # counted
        self._plain: Trial | None = None

    @property
    def in_batches(self) -> bool:
        return isinstance(self.replication.scheme, Batches)

    @property
    def typical_steps(self) -> float:
        replication = self.replication
        longest_wait = 1.5 * replication.warmup + STAGGERS * replication.period
        return longest_wait + replication.length if self.in_batches else replication.sample_steps

    @property
    def is_out_of_time(self) -> bool:
        return self.session.out_of_time and self.session.seconds - self._started > PATIENCE

    @property
    def lanes(self) -> int:
        return GROUPS * int(np.clip(_TRIAL_SECONDS / self._lane_seconds / GROUPS, _FEWEST_TASKS, _MOST_TASKS))

    def plain(self, event: RareEvent) -> Trial:
        """Untilted paths. One trial serves all the measures that have no times."""
        if event.time is not None or self._plain is None:
            self.require_room(trial := self.of_mixture(event))
            self._plain = self._plain if event.time is not None else trial
            return trial
        return self._plain

    def of_candidates(self, event: RareEvent, rows: Candidates) -> Trial:
        """Each lane follows its own row. Its first ratio is for that, and the next for the event's components."""
        own = Component(np.zeros(self.shape), True, 1.0)
        return self._run(event, [own, *(one._replace(share=0.0) for one in event.components)], rows)

    def of_mixture(self, event: RareEvent) -> Trial:
        """The lanes follow the event's components, by their shares. The ratios are in the same places as above."""
        blank = Candidates(np.zeros((ROWS, *self.shape)), np.ones(ROWS, bool))
        return self._run(event, [Component(np.zeros(self.shape), True), *event.components], blank)

    def _run(self, event: RareEvent, components: list[Component], rows: Candidates) -> Trial:
        slots = next(size for size in _SLOTS if size >= len(components))
        components += [components[0]._replace(share=0.0)] * (slots - len(components))
        watched = [event if name == event.measure else RareEvent(name) for name in self.measures]
        mixture = Tilt((event._replace(components=tuple(components)),), self.typical_steps).inputs(watched)
        in_cycles = isinstance(self.replication.scheme, Cycles)
        scheme, wide = Cycles() if in_cycles else self.replication.scheme, self.session.options.precision == "float64"
        step = TiltPilot.of(scheme, slots, tuple(self.measures), self.shape)
        simulator = Simulator(SimulatorSpec(self.estimator.bound_study, step, Observer(), scheme, wide))
        replication, lanes = self.replication._replace(limit=min(self._limit, self._most_steps)), self.lanes
        tasks = [
            self._launcher.inputs(
                replication, Task(self._next_lane + first, GROUPS, cycles=1 if in_cycles else FOREVER)
            )
            for first in range(0, lanes, GROUPS)
        ]
        tasks = [
            one._replace(settings=one.settings._replace(trial=np.True_, tilt=mixture), arguments=rows) for one in tasks
        ]
        self.session.report(lambda: Status(f"finding a tilt that makes {event.label} common"))
        parts = list(self.session.workers.map(simulator, tasks, PILOT_LANES))
        effort, measured, late = (
            sum(float(getattr(part, key)) for part in parts) for key in ("effort", "steps", "late")
        )
        self._lane_seconds = (effort / lanes + 2) * (
            self.estimator.step_seconds + self.estimator.tilting_seconds(slots)
        )
        self._next_lane, self.spent = self._next_lane + lanes, self.spent + lanes * self._lane_seconds
        self.session.meter.samples += lanes
        record = jax.tree.map(lambda *arrays: np.concatenate(arrays), *(record_in(part.sums) for part in parts))
        return Trial(record, (measured if in_cycles else effort) / lanes, int(late))

    def require_room(self, trial: Trial) -> None:
        if trial.record.has_overflowed.any() and self.estimator.bound_study.room < MAX_ROOM:
            raise NeedsRoom

    def lengthen(self, factor: int) -> bool:
        """Let paths run for longer, unless they are at their limit."""
        if is_possible := self._limit < min(_LONGEST, self._most_steps):
            self._limit *= factor
        return is_possible

    def allow_for(self, climb: float) -> bool:
        """Make sure that paths have the steps to reach an event which takes so many. Return whether they lacked them.

        A batch then needs a longer warm-up, and a longer trailing window of scores.
        """
        replication, horizon = self.replication, self.estimator.bound_study.study.horizon
        if not self.in_batches:
            return not self.estimator.bound_study.fixed_steps and 4 * climb > self._limit and self.lengthen(2)
        is_free = getattr(horizon, "warmup", None) is None and 12 * replication.lag < min(_LONGEST, self._most_steps)
        if is_short := is_free and climb > 2 * replication.lag:
            self.replication = replication.widened(2)
        return is_short


def _layout(bound_study: BoundStudy) -> tuple[list[Group], bool, bool]:
    """The groups of a tilt's parameters; whether every law reaches any tail; and whether the horizon has an end."""
    facts = []

    def trace(leaves: list[jax.Array]) -> None:
        process = Process(bound_study, leaves, None)  # type: ignore[arg-type]
        path = process.start()
        families = list(map(family_of, process.typical_draws(path).laws.values()))
        has_end = process.horizon.elapsed(jnp.int32(0), path.clock) is not None
        groups = [group for family in families for group in family.groups]
        facts.append((groups, all(family.reaches_any_tail for family in families), has_end))

    with jax.enable_x64():
        jax.eval_shape(trace, bound_study.abstract_leaves())
    return facts[0]
