"""Sending ranges of lanes to an estimator's simulator, and turning the faults that come back into errors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsens.engine.diagnosis import place_of_nan
from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.hardware import filled_by
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.engine.simulator import GroupSums, Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.engine.uniforms import seed_key
from jaxsens.errors import SimulationError, UnstableError
from jaxsens.estimators.estimator import Estimator, NotFinite
from jaxsens.estimators.method import Fault
from jaxsens.horizons import SteadyState
from jaxsens.runs.long_paths import RAISE_IT, longer_limit
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PAGE
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Bandwidths

MAX_ROOM = 256


class NeedsRoom(Exception):
    """A model's fixed-size state overflowed."""


class NeedsForward(Exception):
    """A reverse pass gave NaN, where forward mode may not."""


class Launcher:
    """The link between an estimator and the workers. It runs ranges of lanes and raises errors for their faults."""

    def __init__(self, estimator: Estimator, session: Session, vectors: Sequence[np.ndarray]) -> None:
        self.estimator, self.session, self.vectors = estimator, session, vectors
        self.terse = False  # whether to leave a fault unexplained, since finding its cause takes more compiling
        self._longer_limit = 0  # on steps, once a path has been found to need more than the default

    def simulator(self, replication: Replication) -> Simulator:
        options = self.session.options
        with self.session.workers.compiling():
            return self.estimator.simulator(
                replication.scheme, options.precision == "float64", options.sampling, options.groups, replication.tilt
            )

    def width(self, replication: Replication, lanes: int = 1) -> int:
        """The width of a tile under XLA, for a round of so many lanes."""
        hardware = self.session.workers.hardware
        return min(
            self.estimator.width(replication.scheme, hardware),
            replication.most_lanes if hardware.is_cpu else filled_by(lanes),
        )

    def compile(self, replication: Replication, wait: bool) -> None:
        workers = self.session.workers
        job = self.simulator(replication), self.inputs(replication, Task(0, 1)), self.width(replication)
        (workers.compiled if wait else workers.prepare)(*job)

    def inputs(
        self, replication: Replication, task: Task, bandwidths: Bandwidths | None = None, source: int = 0
    ) -> Inputs:
        if self._may_outlast(replication.limit):
            replication = replication._replace(limit=max(replication.limit, self._longer_limit))
        settings = replication.settings(task, self.estimator.model_spec)
        page, first = divmod(task.first + self.estimator.lane_offset(source), PAGE)
        vector, key = self.vectors[source], seed_key(self.session.options.seed)
        bandwidths = self.estimator.blank_bandwidths() if bandwidths is None else bandwidths
        lanes = np.array([page, first, task.lanes], np.uint32)
        return Inputs(vector, key, lanes[0], lanes[1], lanes[2], settings, bandwidths, self.estimator.arguments(vector))

    def all_group_sums(
        self, replication: Replication, tasks: Iterable[Task], bandwidths: Bandwidths, judged: Bandwidths | None = None
    ) -> Iterator[GroupSums]:
        """Yield the checked group sums of each task, joined over the parameter vectors.

        If `judged` is given, the check for faults uses those windows in place of `bandwidths`.
        """
        simulator, sources = self.simulator(replication), range(len(self.vectors))
        inputs = [self.inputs(replication, task, bandwidths, source) for task in tasks for source in sources]
        parts, width = (
            [],
            self.width(replication, sum(int(task_inputs.count) for task_inputs in inputs) // len(sources)),
        )
        for given, group_sums in zip(inputs, self.session.workers.map(simulator, inputs, width), strict=True):
            parts.append(self.finished(simulator, given, group_sums, width))
            if len(parts) == len(sources):
                yield self.inspect(self.estimator.join(parts), judged or bandwidths, replication, given)
                parts = []

    def finished(self, simulator: Simulator, inputs: Inputs, group_sums: GroupSums, width: int) -> GroupSums:
        """The checked sums. If a path that is on course was cut off, its task runs again with a higher limit."""
        while group_sums.has("unfinished") and self._may_outlast(int(inputs.settings.limit)):
            self.checked(simulator, inputs, group_sums._replace(samples=np.zeros(())), must_finish=False)
            limit = np.int32(self.limit_for(simulator, inputs, group_sums))
            inputs = inputs._replace(settings=inputs.settings._replace(limit=limit))
            group_sums = self.session.workers.run(simulator, inputs, width)
        return self.checked(simulator, inputs, group_sums)

    def limit_for(self, simulator: Simulator, inputs: Inputs, group_sums: GroupSums) -> int:
        """A higher limit on steps for a task that left a path unfinished. Raise if that path is not to go on."""
        limit = int(inputs.settings.limit)
        if self._may_outlast(limit) and self._longer_limit <= limit:
            lane = inputs._replace(first=np.uint32(group_sums.faulty_lanes["unfinished"] - 1), count=np.uint32(1))
            self._longer_limit = longer_limit(simulator.spec, lane, self.session.workers)
        if self._longer_limit <= limit:
            raise self.unfinished(simulator.spec.scheme, limit)
        return self._longer_limit

    def _may_outlast(self, limit: int) -> bool:
        horizon = self.estimator.bound_study.study.horizon
        return horizon.is_limit_soft and limit >= horizon.max_steps and not self.terse

    def inspect(self, sums: GroupSums, bandwidths: Bandwidths, replication: Replication, inputs: Inputs) -> GroupSums:
        """The sums, unless they show a fault of the method or a NaN. `inputs` are those that gave them."""
        try:
            self.estimator.inspect(sums, bandwidths)
        except NotFinite as error:
            raise self._not_finite(error, replication, inputs) from None
        return sums

    def trial(self, simulator: Simulator, inputs: Inputs, width: int) -> GroupSums:
        """A pilot whose lanes need not finish."""
        inputs = inputs._replace(settings=inputs.settings._replace(trial=np.True_))
        return self.checked(simulator, inputs, self.session.workers.run(simulator, inputs, width), must_finish=False)

    def checked(
        self, simulator: Simulator, inputs: Inputs, group_sums: GroupSums, must_finish: bool = True
    ) -> GroupSums:
        self.session.meter.samples += int(group_sums.samples)
        for kind in ("room", "error", "pathwise"):
            if group_sums.has(kind):
                self._raise_for(kind, simulator, inputs, group_sums)
        if group_sums.has("nan"):
            lane = inputs._replace(first=np.uint32(group_sums.faulty_lanes["nan"] - 1))
            raise self._nan("the model's state became NaN on a path", replace(simulator, wrt=()), lane)
        if must_finish and group_sums.has("unfinished"):
            raise self.unfinished(simulator.spec.scheme, int(inputs.settings.limit))
        return group_sums

    def _not_finite(self, error: NotFinite, replication: Replication, inputs: Inputs) -> Exception:
        """Halve the range until one lane at fault is left, and ask it where."""
        simulator, estimator = self.simulator(replication), self.estimator
        if not error.in_value and estimator.differentiation.has_reverse_pass(len(estimator.wrt)):
            return NeedsForward()
        while inputs.count > 1 and not self.terse:
            lower = inputs._replace(count=np.uint32(inputs.count // 2))
            sums = self.session.workers.run(simulator, lower, self.width(replication)).sums[MAIN]
            upper = inputs._replace(
                first=np.uint32(inputs.first + lower.count), count=np.uint32(inputs.count - lower.count)
            )
            inputs = upper if np.isfinite(sums[:, 0] if error.in_value else sums).all() else lower
        return self._nan(str(error), replace(simulator, wrt=()) if error.in_value else simulator, inputs)

    def _nan(self, what: str, simulator: Simulator, lane: Inputs) -> SimulationError:
        place = None if self.terse else place_of_nan(simulator, lane, self.session.workers.run_here)
        remedy = "a log, root or division out of range"
        if simulator.wrt:
            remedy = "an infinite slope, as of a root at zero, or a branch that is undefined where it is not taken"
        return SimulationError(f"{what}{f', first at {place}' if place else ''}; look for {remedy}.")

    def _raise_for(self, kind: str, simulator: Simulator, inputs: Inputs, group_sums: GroupSums) -> None:
        estimator = self.estimator
        if kind == "room" and estimator.bound_study.room < MAX_ROOM:
            raise NeedsRoom
        if self.terse:
            raise SimulationError("a check of the model failed.")
        check = simulator.failed_check(
            inputs, int(group_sums.faulty_lanes[kind]) - 1, kind, self.session.workers.run_here
        )
        cause = (
            check.describe() if check else "a check of the model failed at the parameters that a difference steps to"
        )
        if kind != "pathwise" and (check or not estimator.method.chooses_steps):
            raise SimulationError(f"{cause}.")
        if check is None or check.message not in estimator.watched:
            raise estimator.rejection(Fault(True, cause), None if estimator.method.unbiased else self.leaves_at_zero())
        raise estimator.rejection(Fault(True, cause, lambda other: other.pathwise), estimator.watched[check.message])

    def leaves_at_zero(self) -> set[int] | None:
        """The differentiated leaves that hold a zero, if any. They are the likely cause where a tiny step fails."""
        owners = self.estimator.bound_study.layout.owners
        return {owners[i] for i in self.estimator.wrt if self.vectors[0][i] == 0} or None

    def unfinished(self, scheme: ReplicationScheme, limit: int = 0) -> Exception:
        horizon = self.estimator.bound_study.study.horizon
        if not isinstance(horizon, SteadyState):
            steps = max(horizon.max_steps, limit * horizon.is_limit_soft)
            return SimulationError(
                f"a path had not reached its horizon after {steps:,} steps. If it should take so many, "
                f"{RAISE_IT}; otherwise the model explodes, stalls, or never meets its condition."
            )
        if reason := self.estimator.estimator_step(scheme).overrun:
            return self.estimator.rejection(Fault(True, reason))
        return UnstableError(
            f"the system seems unstable: a path had not returned after {horizon.max_steps:,} steps to a state that "
            "others return to often. Either it drifts away, or where it settles depends on chance. "
            f"Lower the load or use a finite horizon; if it is only very slow, {RAISE_IT}."
        )
