"""Central differences on common random numbers, the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.derivatives import Forward, Walk
from jaxsens.engine.design import Inputs
from jaxsens.engine.scan import Record

# A smooth path allows a small step. Where paths jump, the variance grows as the step shrinks.
SMOOTH_STEP, JUMPY_STEP = 1e-3, 1e-2
_POINTS = "points"


@dataclass(frozen=True)
class Central(Forward):
    """The terms are the run itself, then each parameter raised, then each lowered. `extra` holds the steps."""

    def passes(self, count: int) -> int:
        return 1 + 2 * count

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> Any:
        def at(point: jax.Array) -> Any:
            sums, record = walk(point, copies=_POINTS)
            return sums, record._replace(histograms=None), record.histograms

        shifts = jnp.diag(inputs.extra)
        points = values + jnp.concatenate([jnp.zeros((1, len(values))), shifts, -shifts])
        sums, each, histograms = jax.vmap(at, out_axes=(0, 0, None), axis_name=_POINTS)(points)
        faults = jax.lax.reduce(each.faults, np.int32(0), jax.lax.bitwise_or, (0,))
        return sums, Record(each.steps[0], each.samples.min(), each.effort.max(), faults, histograms)

    def ratios(self, amounts: Any, norms: Any, count: int, extra: Any) -> Sequence[Any]:
        values = amounts / norms
        return [values[0], *((values[1 + i] - values[1 + count + i]) / (2 * extra[i]) for i in range(count))]

    def bends(self, amounts: Any, norms: Any, count: int, extra: Any) -> Sequence[Any]:
        """How much the slope changes over one step, in the order of the terms."""
        values = amounts / norms
        return [
            0 * values[0],
            *((values[1 + i] + values[1 + count + i] - 2 * values[0]) / extra[i] for i in range(count)),
        ]


def likely_bias(slope: Any, bend: Any) -> Any:
    """The bias of a central difference, for a measure that curves like a queue's 1 / (1 - load)."""
    return np.minimum(bend**2 / np.maximum(4 * abs(slope), 1e-300), abs(bend) / 8)
