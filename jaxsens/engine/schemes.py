"""When a lane records and when it stops: at its horizon, at the end of a cycle, or after a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Whole, choose
from jaxsens.engine.estimator_step import EstimatorStep, Sums
from jaxsens.engine.path import Path, Process
from jaxsens.engine.uniforms import Generated
from jaxsens.jaxprs.marks import variation

FOREVER = 2**31 - 2**10
REGENERATION = "anchor"  # the name of the sums that test a regeneration
_GOLDEN = 0x9E3779B9  # its multiples spread evenly over 32 bits
STAGGERS = 5  # uniform delays, each of up to a period, before a batch of a periodic model


class Lane(NamedTuple):
    """The state of one lane: its sample path, its estimator step's memory and its replication scheme's counters."""

    path: Path
    memory: PyTree  # the estimator step's
    scheme: PyTree


class SchemeSettings(NamedTuple):
    """The run-time settings of a steady-state lane. Changing them compiles nothing."""

    steps: Whole  # a batch's length; with cycles, stop at the first regeneration after so many steps
    cycles: Whole  # or after so many cycles
    limit: Whole  # a lane that is still running after so many steps is reported
    warmup: Whole
    period: Whole  # at least that of the model's calendar, or zero where it has none
    lag: Whole  # the steps in a block of a trailing window of weights
    has_regeneration_state: Flag  # whether to regenerate at `regeneration_state` rather than at the initial state
    regeneration_state: Sequence[Array]  # the leaves of a state
    trial: Flag  # whether to go on to the next tile though a lane has not finished, or holds a NaN
    tilt: PyTree = None  # under importance sampling, the mixture that the estimator step draws from

    @property
    def paths(self) -> jax.Array:
        """Under a finite horizon, `cycles` counts the paths that a lane runs in turn."""
        return jnp.where(self.cycles == FOREVER, 1, self.cycles)


@dataclass(frozen=True)
class ReplicationScheme:
    """The rule for when a lane records and when it stops.

    This base class gives independent replications over a finite horizon, where the path itself knows when it ends.
    """

    def start(
        self, process: Process, settings: SchemeSettings, present: jax.Array, number: jax.Array, source: Generated
    ) -> tuple[Path, PyTree]:
        path = process.start()
        return (path if path.going is None else path._replace(going=present)), None

    def recording(self, scheme: PyTree, settings: SchemeSettings, index: jax.Array) -> Flag:
        return True

    def sums(self, process: Process, lane: Lane, settings: SchemeSettings, index: jax.Array) -> Sums:
        """The columns that the replication scheme adds up besides the estimator step's."""
        return {}

    def after(
        self, process: Process, estimator_step: EstimatorStep, lane: Lane, settings: SchemeSettings, index: jax.Array
    ) -> Lane:
        return lane

    def running(self, lane: Lane, settings: SchemeSettings, index: jax.Array) -> jax.Array | None:
        return lane.path.going

    def regenerates(self, process: Process, settings: SchemeSettings, state: PyTree) -> jax.Array:
        return jnp.asarray(False)

    def samples(self, scheme: PyTree) -> Whole:
        return 1


@dataclass(frozen=True)
class Cycles(ReplicationScheme):
    """The regenerative method: a sample is one cycle between visits to the regeneration state.

    Every lane finishes the cycle that it is in. Dropping it would drop the long cycles and bias the ratio.
    """

    # Where a parameter enters the state directly, the regeneration state's derivative is known only once a path
    # reaches it.
    skip_first: bool = False

    def regenerates(self, process: Process, settings: SchemeSettings, state: PyTree) -> jax.Array:
        return process.same(
            state,
            choose(
                settings.has_regeneration_state, settings.regeneration_state, jax.tree.leaves(process.start().state)
            ),
        )

    def start(
        self, process: Process, settings: SchemeSettings, present: jax.Array, number: jax.Array, source: Generated
    ) -> tuple[Path, PyTree]:
        # A lane must reach the regeneration state by itself. Starting there would hide paths that never come that way.
        return process.start(), (present, -jnp.int32(self.skip_first | settings.has_regeneration_state))

    def recording(self, scheme: PyTree, settings: SchemeSettings, index: jax.Array) -> Flag:
        running, cycles = scheme
        return running & (cycles >= 0)

    def sums(self, process: Process, lane: Lane, settings: SchemeSettings, index: jax.Array) -> Sums:
        """The state at each visit, plain and weighted by the step: its derivative must be the same at all of them."""
        if not self.skip_first:
            return {}
        visit = self.regenerates(process, settings, lane.path.state) & self.recording(lane.scheme, settings, index)
        leaves = zip(jax.tree.leaves(lane.path.state), process.model_spec.live, strict=True)
        state = jnp.where(visit, sum((variation(jnp.asarray(x, float)).sum() for x, live in leaves if live), 0.0), 0.0)
        return {REGENERATION: [state, visit, state * (index + 1), visit * (index + 1)]}

    def after(
        self, process: Process, estimator_step: EstimatorStep, lane: Lane, settings: SchemeSettings, index: jax.Array
    ) -> Lane:
        regenerated = self.regenerates(process, settings, lane.path.state)
        running, cycles = lane.scheme
        cycles = cycles + (regenerated & running)
        enough = (index + 1 >= settings.steps) | (cycles >= settings.cycles)
        running &= ~(regenerated & enough & (cycles > 0))
        return lane._replace(scheme=(running, cycles), memory=estimator_step.after_cycle(lane.memory, regenerated))

    def running(self, lane: Lane, settings: SchemeSettings, index: jax.Array) -> jax.Array | None:
        return lane.scheme[0]

    def samples(self, scheme: PyTree) -> Whole:
        return jnp.maximum(scheme[1], 0)


@dataclass(frozen=True)
class Batches(ReplicationScheme):
    """Each lane warms up on its own and is then one batch, so batches are independent.

    Warm-ups differ a little, so that the batches of a model with a short period start in every phase. A `periodic`
    model, such as one with a calendar, waits for the sum of several uniform delays more. Each delay is as long as a
    period or longer, and so cuts the difference between the weights of any two phases to a fifth or less.
    """

    periodic: bool = False

    def start(
        self, process: Process, settings: SchemeSettings, present: jax.Array, number: jax.Array, source: Generated
    ) -> tuple[Path, PyTree]:
        share = (number * np.uint32(_GOLDEN)).astype(float) / 2.0**32
        warmup = settings.warmup + (share * (settings.warmup // 2)).astype(jnp.int32)
        if self.periodic:
            warmup += (source.of_lane(number, STAGGERS).sum() * settings.period).astype(jnp.int32)
        return process.start(), warmup

    def recording(self, scheme: PyTree, settings: SchemeSettings, index: jax.Array) -> Flag:
        return (index >= scheme) & (index < scheme + settings.steps)

    def after(
        self, process: Process, estimator_step: EstimatorStep, lane: Lane, settings: SchemeSettings, index: jax.Array
    ) -> Lane:
        return lane._replace(memory=estimator_step.after_lag(lane.memory, (index + 1) % settings.lag == 0))

    def running(self, lane: Lane, settings: SchemeSettings, index: jax.Array) -> jax.Array | None:
        return index < lane.scheme + settings.steps
