"""The variance E[X²] - E[X]², and its root."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsens.arrays import Array, namespace
from jaxsens.measures.measure import Means, Measure
from jaxsens.stats.calculus import chain_rule

_ROUNDING = {8: 1e-13, 4: 1e-5}  # of E[X²], by the bytes of a float


@dataclass(frozen=True)
class Variance(Measure):
    """The variance of a quantity. It is lost to rounding where the mean is over a million standard deviations.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the law over customers, periods or time; "final" for that at the end of the horizon.
        times: Rising times. With `when="final"` it is read at each; otherwise each ends a period of its own.
    """

    bounds: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def amounts(self, quantity: jax.Array) -> Sequence[jax.Array]:
        return quantity, quantity * quantity

    @staticmethod  # so that all such measures share one compilation
    def value(means: Sequence[Array]) -> Array:
        mean, square = map(jnp.asarray, means)
        variance, size = square - mean * mean, square.dtype.itemsize
        # A real variance can be that small in float32, so there it is a fault. The derivatives stand in either case.
        lost = abs(variance) < _ROUNDING[size] * square
        return variance - jax.lax.stop_gradient(jnp.where(lost, variance if size == 8 else jnp.nan, 0.0))


@dataclass(frozen=True)
class StdDev(Variance):
    """The standard deviation of a quantity: the root of its `Variance`.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the law over customers, periods or time; "final" for that at the end of the horizon.
        times: Rising times. With `when="final"` it is read at each; otherwise each ends a period of its own.
    """

    @staticmethod
    def value(means: Sequence[Array]) -> Array:
        variance = Variance.value(means)
        return jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.where(variance <= 0, 1.0, variance)))

    def rows(self, means: Means) -> Array:
        """A variance that grows from zero gives its root an infinite slope."""
        rows, variance = super().rows(means), chain_rule(Variance.value, means.found, means.terms)
        xp = namespace(rows)
        squares = xp.abs(means.found[..., 1])
        return xp.where((variance[0] == 0) & (abs(variance) > 1e-6 * (squares + squares[0])), xp.inf, rows)
