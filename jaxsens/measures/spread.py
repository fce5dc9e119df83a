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
    """The variance of an output, E[X²] - E[X]².

    It is lost to rounding where the mean is over about three million standard deviations.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> study = js.Study.of(normal, {"variance": js.Variance("value")})
        >>> round(js.estimate(study, {"mean": 0.0, "sd": 2.0}, samples=1_000_000)["variance"].value.estimate, 1)
        4.0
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
    """The standard deviation of an output: the root of its `Variance`.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> study = js.Study.of(normal, {"spread": js.StdDev("value")})
        >>> round(js.estimate(study, {"mean": 0.0, "sd": 2.0}, samples=1_000_000)["spread"].value.estimate, 1)
        2.0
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
