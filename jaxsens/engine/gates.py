"""When a lane records and when it stops: at its horizon, at the end of a cycle, or after a batch."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.path import Path, Process, choose
from jaxsens.engine.walker import Walker
from jaxsens.jaxprs.marks import variation

_GOLDEN = 0x9E3779B9  # its multiples spread evenly over 32 bits


class Pace(NamedTuple):
    """The run-time settings of a steady-state lane. Changing them compiles nothing."""

    steps: Any  # a batch's length; with cycles, stop at the first regeneration after so many steps
    cycles: Any  # or after so many cycles
    limit: Any  # a lane that is still running after so many steps is reported
    warmup: Any
    window: Any  # the length of a block of scores
    anchored: Any  # whether to regenerate at `anchor` rather than at the initial state
    anchor: Any  # the leaves of a state
    trial: Any  # whether to go on to the next tile though a lane has not finished


@dataclass(frozen=True)
class Gate:
    """A finite horizon: the path itself knows when it ends."""

    def start(self, process: Process, pace: Pace, present: Any, number: Any) -> tuple[Path, Any]:
        path = process.start()
        return (path if path.going is None else path._replace(going=present)), None

    def recording(self, gate: Any, pace: Pace, index: Any) -> Any:
        return True

    def sums(self, process: Process, lane: Any, pace: Pace, index: Any) -> dict[str, Any]:
        """Columns of the gate's own."""
        return {}

    def after(self, process: Process, walker: Walker, lane: Any, pace: Pace, index: Any) -> Any:
        return lane

    def running(self, lane: Any, pace: Pace, index: Any) -> Any:
        return lane.path.going

    def samples(self, gate: Any) -> Any:
        return 1


@dataclass(frozen=True)
class Cycles(Gate):
    """Every lane finishes the cycle that it is in. Dropping it would drop the long cycles and bias the ratio."""

    # Where a parameter enters the state directly, the anchor's own derivative is known only once a path reaches it.
    skip_first: bool = False

    def _anchor(self, process: Process, pace: Pace) -> Any:
        return choose(pace.anchored, pace.anchor, jax.tree.leaves(process.start().state))

    def start(self, process: Process, pace: Pace, present: Any, number: Any) -> tuple[Path, Any]:
        # A lane has to reach an anchor by itself. Put there, it would hide the paths that never come that way.
        return process.start(), (present, -jnp.int32(self.skip_first | pace.anchored))

    def recording(self, gate: Any, pace: Pace, index: Any) -> Any:
        running, cycles = gate
        return running & (cycles >= 0)

    def sums(self, process: Process, lane: Any, pace: Pace, index: Any) -> dict[str, Any]:
        """The state at each visit, plain and weighted by the step: its derivative must be the same at all of them."""
        if not self.skip_first:
            return {}
        visit = self.recording(lane.gate, pace, index) & process.same(lane.path.state, self._anchor(process, pace))
        leaves = zip(jax.tree.leaves(lane.path.state), process.blueprint.live, strict=True)
        state = jnp.where(visit, sum((variation(jnp.asarray(x, float)).sum() for x, live in leaves if live), 0.0), 0.0)
        return {"anchor": [state, visit, state * (index + 1), visit * (index + 1)]}

    def after(self, process: Process, walker: Walker, lane: Any, pace: Pace, index: Any) -> Any:
        regenerated = process.same(lane.path.state, self._anchor(process, pace))
        running, cycles = lane.gate
        cycles = cycles + (regenerated & running)
        enough = (index + 1 >= pace.steps) | (cycles >= pace.cycles)
        running &= ~(regenerated & enough & (cycles > 0))
        return lane._replace(gate=(running, cycles), memory=walker.after_cycle(lane.memory, regenerated))

    def running(self, lane: Any, pace: Pace, index: Any) -> Any:
        return lane.gate[0]

    def samples(self, gate: Any) -> Any:
        return jnp.maximum(gate[1], 0)


@dataclass(frozen=True)
class Batches(Gate):
    """Each lane warms up on its own and is then one batch, so batches are independent.

    Warm-ups differ a little, so that the batches of a periodic model start in every phase.
    """

    def start(self, process: Process, pace: Pace, present: Any, number: Any) -> tuple[Path, Any]:
        share = (number * np.uint32(_GOLDEN)).astype(float) / 2**32
        return process.start(), pace.warmup + (share * (pace.warmup // 2)).astype(jnp.int32)

    def recording(self, gate: Any, pace: Pace, index: Any) -> Any:
        return (index >= gate) & (index < gate + pace.steps)

    def after(self, process: Process, walker: Walker, lane: Any, pace: Pace, index: Any) -> Any:
        return lane._replace(memory=walker.after_window(lane.memory, (index + 1) % pace.window == 0))

    def running(self, lane: Any, pace: Pace, index: Any) -> Any:
        return index < lane.gate + pace.steps
