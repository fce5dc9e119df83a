"""How lanes are run: to a horizon, by regeneration cycles, or in warmed-up batches."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.engine.model_spec import ModelSpec
from jaxsens.engine.schemes import FOREVER, STAGGERS, Cycles, ReplicationScheme, SchemeSettings
from jaxsens.estimators.estimator import Estimator
from jaxsens.horizons import SteadyState
from jaxsens.sampling.tilts import Tilt
from jaxsens.tuning import FIRST_PILOT_STEPS, REGENERATIVE_STEP


class Task(NamedTuple):
    """A range of lanes. In cycles, each stops at the first regeneration after so many steps or cycles.

    Under a finite horizon a lane runs one path, or `cycles` of them in turn.
    """

    first: int
    lanes: int
    steps: int = FOREVER
    cycles: int = FOREVER


class Replication(NamedTuple):
    """A replication scheme, with the settings that pilots have chosen for it."""

    scheme: ReplicationScheme
    sample_steps: float  # the steps that one sample costs
    limit: int  # of steps past the planned ones
    most_lanes: int = 2**30  # in a tile under XLA on the CPU
    warmup: int = 0
    length: int = 0  # of a batch
    given_length: int | None = None  # the same, where the user has set it
    period: int = 0  # at least that of the model's calendar, if it has one
    lag: int = 1  # the steps in each block of a trailing window of weights
    regeneration_state: list[np.ndarray] | None = (
        None  # the leaves of the state at which cycles start, if not the initial one
    )
    room: int = 1
    overhead: float = 1  # the turns of the loop for each of `sample_steps`
    repeats: bool = False  # whether a lane may run several paths to their horizon
    tilt: Tilt | None = None  # under importance sampling

    def sample_seconds(self, estimator: Estimator) -> float:
        """The counted cost of a sample. Starting and ending a path cost about a step each."""
        step_seconds = estimator.step_seconds + estimator.tilting_seconds(self.tilt.size if self.tilt else 0)
        return (self.sample_steps * self.overhead + 2) * step_seconds + estimator.course_seconds

    def samples_in_a_lane(self, task: Task) -> int:
        """The number of samples that one lane of the task gives. It is an estimate where lanes stop at a step count."""
        return min(task.cycles, math.ceil(task.steps / self.sample_steps)) if isinstance(self.scheme, Cycles) else 1

    def batched(self, warmup: int) -> "Replication":
        """With this warm-up, and a batch that is three times as long as a lane waits for it."""
        wait = warmup + STAGGERS * self.period // 2
        length = self.given_length or max(3 * wait, 1)
        return self._replace(warmup=warmup, length=length, sample_steps=wait + length)

    def widened(self, factor: int) -> "Replication":
        """The same batches with a longer trailing window, and a warm-up that fills it."""
        return self._replace(lag=factor * self.lag).batched(max(self.warmup, 6 * factor * self.lag))

    def of(self, estimator: Estimator) -> "Replication":
        """The same way to replicate, for another method than the one whose pilots found it."""
        side_steps = estimator.estimator_step(self.scheme).side_steps
        return self._replace(overhead=1 + side_steps, repeats=side_steps > 0 and self.scheme == ReplicationScheme())

    def impatient(self, patience: int = 1) -> "Replication":
        """The same for parameters that may be unstable: a path that far outlasts the pilot's is not waited for."""
        usual = self.sample_steps * (5 * self.sample_steps if isinstance(self.scheme, Cycles) else 1)
        return self._replace(limit=min(self.limit, patience * int(max(2**13, 100 * usual))))

    def settings(self, task: Task, model_spec: ModelSpec) -> SchemeSettings:
        steps = self.length or task.steps
        planned = 2 * self.warmup + STAGGERS * self.period + (0 if steps == FOREVER else steps)
        if steps == FOREVER and task.cycles != FOREVER and isinstance(self.scheme, Cycles):
            planned = int(2 * task.cycles * self.sample_steps)
        limit = min(planned + self.limit, FOREVER)
        counts = np.array([steps, task.cycles, limit, self.warmup, self.period, self.lag], np.int32)
        blank = [np.zeros(x.shape, x.dtype) for x in jax.tree.leaves(model_spec.state)]
        regeneration_state = [
            x.astype(like.dtype) for x, like in zip(self.regeneration_state or blank, blank, strict=True)
        ]
        tilt = self.tilt and self.tilt.of(model_spec.readings)
        mixture = tilt.inputs() if tilt and tilt.size else None
        return SchemeSettings._make(
            [*counts, np.bool_(self.regeneration_state is not None), regeneration_state, np.False_, mixture]
        )


def first_replication(estimator: Estimator) -> Replication | None:
    """The first pilot's replication if it shares the run's simulator, which can then be compiled before any pilot.

    Most small models regenerate. For a large one, a simulator of cycles would be a costly one to discard.
    """
    horizon = estimator.bound_study.study.horizon
    if not isinstance(horizon, SteadyState):
        return (
            None
            if estimator.bound_study.fixed_steps
            else Replication(ReplicationScheme(), FIRST_PILOT_STEPS, min(FIRST_PILOT_STEPS, horizon.max_steps))
        )
    if horizon.warmup is not None or horizon.batch is not None:
        return None
    small = estimator.model_spec.work <= REGENERATIVE_STEP and not estimator.estimator_step(ReplicationScheme()).overrun
    return Replication(estimator.cycles, math.inf, horizon.max_steps) if small else None
