"""Sending ranges of lanes to an estimator's kernel, and turning the faults that come back into errors."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsens.engine.blueprint import Blueprint
from jaxsens.engine.design import Inputs
from jaxsens.engine.gates import Gate, Pace
from jaxsens.engine.simulator import Kernel, Tally
from jaxsens.engine.uniforms import seed_key
from jaxsens.errors import SimulationError, UnstableError
from jaxsens.estimators.choice import Veto, Vetoed
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.methods import PATHWISE
from jaxsens.horizons import SteadyState
from jaxsens.runs.session import Session

PAGE = 2**31  # lanes
PILOT = 2**30 * PAGE  # pilots take lanes from here on, so that no choice made by a pilot biases a result
FOREVER = 2**31 - 2**10
MAX_ROOM = 256


class Task(NamedTuple):
    first: int
    lanes: int
    steps: int = FOREVER
    cycles: int = FOREVER


class Regime(NamedTuple):
    """How lanes are run, as pilots have decided."""

    gate: Gate
    sample_steps: float  # the steps that one sample costs
    limit: int  # of steps past the planned ones
    most_lanes: int = 2**30  # in a tile under XLA
    warmup: int = 0
    length: int = 0  # of a batch
    window: int = 1
    anchor: Any = None  # the leaves of a state
    room: int = 1


def pace_for(regime: Regime, task: Task, blueprint: Blueprint) -> Pace:
    steps = regime.length or task.steps
    planned = 2 * regime.warmup + (0 if steps == FOREVER else steps)
    if steps == FOREVER and task.cycles != FOREVER:
        planned = int(2 * task.cycles * regime.sample_steps)
    limit = min(planned + regime.limit, FOREVER)
    counts = np.array([steps, task.cycles, limit, regime.warmup, regime.window], np.int32)
    anchored, blank = regime.anchor is not None, [np.zeros(x.shape, x.dtype) for x in jax.tree.leaves(blueprint.state)]
    anchor = jax.tree.map(lambda x, like: x.astype(like.dtype), regime.anchor, blank) if anchored else blank
    return Pace._make([*counts, np.bool_(anchored), anchor, np.False_])


class NeedsRoom(Exception):
    """A model's fixed-size state overflowed."""


class Launcher:
    def __init__(self, estimator: Estimator, session: Session, vectors: Sequence[np.ndarray]) -> None:
        self.estimator, self.session, self.vectors = estimator, session, vectors

    def kernel(self, regime: Regime) -> Kernel:
        options = self.session.options
        with self.session.workers.compiling():
            return self.estimator.kernel(regime.gate, options.precision == "float64", options.sampling)

    def width(self, regime: Regime) -> int:
        return min(self.estimator.width(regime.gate, self.session.workers.devices[0]), regime.most_lanes)

    def compile(self, regime: Regime, wait: bool) -> None:
        workers = self.session.workers
        job = self.kernel(regime), self.inputs(regime, Task(0, 1)), self.width(regime)
        (workers.compiled if wait else workers.prepare)(*job)

    def inputs(self, regime: Regime, task: Task, focus: Any = None, source: int = 0) -> Inputs:
        pace = pace_for(regime, task, self.estimator.blueprint)
        page, first = divmod(task.first + self.estimator.lane_offset(source), PAGE)
        vector, key = self.vectors[source], seed_key(self.session.options.seed)
        focus = self.estimator.blank_focus() if focus is None else focus
        lanes = np.array([page, first, task.lanes], np.uint32)
        return Inputs(vector, key, lanes[0], lanes[1], lanes[2], pace, focus, self.estimator.extra(vector))

    def tallies(self, regime: Regime, tasks: Iterable[Task], focus: Any = None) -> Iterator[Tally]:
        """One checked tally for each task, joined over the sources."""
        kernel, sources = self.kernel(regime), range(len(self.vectors))
        inputs = [self.inputs(regime, task, focus, source) for task in tasks for source in sources]
        parts = []
        for given, tally in zip(inputs, self.session.workers.map(kernel, inputs, self.width(regime)), strict=True):
            parts.append(self.checked(kernel, given, tally))
            if len(parts) == len(sources):
                yield self.estimator.join(parts)
                parts = []

    def trial(self, kernel: Kernel, inputs: Inputs, width: int) -> Tally:
        """A pilot whose lanes need not finish."""
        inputs = inputs._replace(pace=inputs.pace._replace(trial=np.True_))
        return self.checked(kernel, inputs, self.session.workers.run(kernel, inputs, width), must_finish=False)

    def checked(self, kernel: Kernel, inputs: Inputs, tally: Tally, must_finish: bool = True) -> Tally:
        for kind in ("room", "error", "pathwise"):
            if tally.has(kind):
                self._raise_for(kind, kernel, inputs, tally)
        if tally.has("nan"):
            raise SimulationError(
                "the model's state became NaN on a path; look for a log, root or division out of range."
            )
        if must_finish and tally.has("unfinished"):
            raise self.unfinished()
        return tally

    def veto(self, methods: tuple[str, ...], reason: str, measures: Any = None, leaves: Any = None) -> Vetoed:
        estimator = self.estimator
        return Vetoed(
            Veto(methods, tuple(measures or estimator.subject.measures), tuple(leaves or estimator.leaves), reason)
        )

    def _raise_for(self, kind: str, kernel: Kernel, inputs: Inputs, tally: Tally) -> None:
        estimator = self.estimator
        if kind == "room" and estimator.subject.room < MAX_ROOM:
            raise NeedsRoom
        check = kernel.failed_check(inputs, int(tally.faulty_lanes[kind]) - 1, kind, self.session.workers.run_here)
        cause = (
            check.describe() if check else "a check of the model failed at the parameters that a difference steps to"
        )
        if kind != "pathwise":
            raise SimulationError(f"{cause}.")
        if check is None or check.message not in kernel.design.watched:
            raise self.veto((estimator.method.name,), cause)
        raise self.veto(PATHWISE, cause, leaves=estimator.watched_leaves)

    def unfinished(self) -> Exception:
        horizon = self.estimator.subject.study.horizon
        if not isinstance(horizon, SteadyState):
            return SimulationError(
                f"a path had not reached its horizon after {horizon.max_steps:,} steps. If it should take so many, "
                "raise the horizon's max_steps; otherwise the model explodes, stalls, or never meets its condition."
            )
        if self.estimator.has_phantoms:
            return self.veto((self.estimator.method.name,), "its phantom paths do not rejoin, as a steady state needs")
        return UnstableError(
            f"the system seems unstable: a path had not returned after {horizon.max_steps:,} steps to a state that "
            "others return to often. Either it drifts away, or where it settles depends on chance. "
            "Lower the load or use a finite horizon; if it is only very slow, raise the horizon's max_steps."
        )
