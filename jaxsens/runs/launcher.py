"""Sending ranges of lanes to an estimator's simulator, and turning the faults that come back into errors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsens.engine.design import Inputs
from jaxsens.engine.diagnosis import place_of_nan
from jaxsens.engine.gates import Gate
from jaxsens.engine.hardware import filled_by
from jaxsens.engine.simulator import Simulator, Tally
from jaxsens.engine.uniforms import seed_key
from jaxsens.engine.walker import MAIN
from jaxsens.errors import SimulationError, UnstableError
from jaxsens.estimators.estimator import Estimator, NotFinite
from jaxsens.estimators.method import Fault
from jaxsens.horizons import SteadyState
from jaxsens.runs.regime import Regime, Task
from jaxsens.runs.rounds import PAGE
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Focus

MAX_ROOM = 256


class NeedsRoom(Exception):
    """A model's fixed-size state overflowed."""


class NeedsForward(Exception):
    """A reverse pass gave NaN, where forward mode may not."""


class Launcher:
    def __init__(self, estimator: Estimator, session: Session, vectors: Sequence[np.ndarray]) -> None:
        self.estimator, self.session, self.vectors = estimator, session, vectors

    def simulator(self, regime: Regime) -> Simulator:
        options = self.session.options
        with self.session.workers.compiling():
            return self.estimator.simulator(regime.gate, options.precision == "float64", options.sampling)

    def width(self, regime: Regime, lanes: int = 1) -> int:
        """Of a tile under XLA, for a round of so many lanes."""
        hardware = self.session.workers.hardware
        return min(
            self.estimator.width(regime.gate, hardware), regime.most_lanes if hardware.is_cpu else filled_by(lanes)
        )

    def compile(self, regime: Regime, wait: bool) -> None:
        workers = self.session.workers
        job = self.simulator(regime), self.inputs(regime, Task(0, 1)), self.width(regime)
        (workers.compiled if wait else workers.prepare)(*job)

    def inputs(self, regime: Regime, task: Task, focus: Focus | None = None, source: int = 0) -> Inputs:
        pace = regime.pace(task, self.estimator.blueprint)
        page, first = divmod(task.first + self.estimator.lane_offset(source), PAGE)
        vector, key = self.vectors[source], seed_key(self.session.options.seed)
        focus = self.estimator.blank_focus() if focus is None else focus
        lanes = np.array([page, first, task.lanes], np.uint32)
        return Inputs(vector, key, lanes[0], lanes[1], lanes[2], pace, focus, self.estimator.arguments(vector))

    def tallies(
        self, regime: Regime, tasks: Iterable[Task], focus: Focus, judged: Focus | None = None
    ) -> Iterator[Tally]:
        """One checked tally for each task, joined over the sources. Its windows are `judged` in place of `focus`."""
        simulator, sources = self.simulator(regime), range(len(self.vectors))
        inputs = [self.inputs(regime, task, focus, source) for task in tasks for source in sources]
        parts, width = [], self.width(regime, sum(int(own.count) for own in inputs) // len(sources))
        for given, tally in zip(inputs, self.session.workers.map(simulator, inputs, width), strict=True):
            parts.append(self.checked(simulator, given, tally))
            if len(parts) == len(sources):
                try:
                    self.estimator.inspect(joined := self.estimator.join(parts), judged or focus)
                except NotFinite as error:
                    raise self._not_finite(error, regime, given) from None
                yield joined
                parts = []

    def trial(self, simulator: Simulator, inputs: Inputs, width: int) -> Tally:
        """A pilot whose lanes need not finish."""
        inputs = inputs._replace(pace=inputs.pace._replace(trial=np.True_))
        return self.checked(simulator, inputs, self.session.workers.run(simulator, inputs, width), must_finish=False)

    def checked(self, simulator: Simulator, inputs: Inputs, tally: Tally, must_finish: bool = True) -> Tally:
        self.session.meter.samples += int(tally.samples)
        for kind in ("room", "error", "pathwise"):
            if tally.has(kind):
                self._raise_for(kind, simulator, inputs, tally)
        if tally.has("nan"):
            lane = inputs._replace(first=np.uint32(tally.faulty_lanes["nan"] - 1))
            raise self._nan("the model's state became NaN on a path", replace(simulator, wrt=()), lane)
        if must_finish and tally.has("unfinished"):
            raise self.unfinished(simulator.design.gate)
        return tally

    def _not_finite(self, error: NotFinite, regime: Regime, inputs: Inputs) -> Exception:
        """Halve the range until one lane at fault is left, and ask it where."""
        simulator, estimator = self.simulator(regime), self.estimator
        if not error.in_value and estimator.differentiation.has_reverse_pass(len(estimator.wrt)):
            return NeedsForward()
        while inputs.count > 1:
            lower = inputs._replace(count=np.uint32(inputs.count // 2))
            sums = self.session.workers.run(simulator, lower, self.width(regime)).sums[MAIN]
            upper = inputs._replace(
                first=np.uint32(inputs.first + lower.count), count=np.uint32(inputs.count - lower.count)
            )
            inputs = upper if np.isfinite(sums[:, 0] if error.in_value else sums).all() else lower
        return self._nan(str(error), replace(simulator, wrt=()) if error.in_value else simulator, inputs)

    def _nan(self, what: str, simulator: Simulator, lane: Inputs) -> SimulationError:
        place = place_of_nan(simulator, lane, self.session.workers.run_here)
        remedy = "a log, root or division out of range"
        if simulator.wrt:
            remedy = "an infinite slope, as of a root at zero, or a branch that is undefined where it is not taken"
        return SimulationError(f"{what}{f', first at {place}' if place else ''}; look for {remedy}.")

    def _raise_for(self, kind: str, simulator: Simulator, inputs: Inputs, tally: Tally) -> None:
        estimator = self.estimator
        if kind == "room" and estimator.subject.room < MAX_ROOM:
            raise NeedsRoom
        check = simulator.failed_check(inputs, int(tally.faulty_lanes[kind]) - 1, kind, self.session.workers.run_here)
        cause = (
            check.describe() if check else "a check of the model failed at the parameters that a difference steps to"
        )
        if kind != "pathwise":
            raise SimulationError(f"{cause}.")
        if check is None or check.message not in estimator.watched:
            raise estimator.veto(Fault(True, cause))
        raise estimator.veto(Fault(True, cause, lambda other: other.pathwise), estimator.watched[check.message])

    def unfinished(self, gate: Gate) -> Exception:
        horizon = self.estimator.subject.study.horizon
        if not isinstance(horizon, SteadyState):
            return SimulationError(
                f"a path had not reached its horizon after {horizon.max_steps:,} steps. If it should take so many, "
                "raise the horizon's max_steps; otherwise the model explodes, stalls, or never meets its condition."
            )
        if reason := self.estimator.walker(gate).overrun:
            return self.estimator.veto(Fault(True, reason))
        return UnstableError(
            f"the system seems unstable: a path had not returned after {horizon.max_steps:,} steps to a state that "
            "others return to often. Either it drifts away, or where it settles depends on chance. "
            "Lower the load or use a finite horizon; if it is only very slow, raise the horizon's max_steps."
        )
