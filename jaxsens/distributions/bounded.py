"""Continuous laws on an interval."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check
from jaxsens.distributions.base import Distribution, Unit, log_or_minus_infinity, magnitude, real_field


class Uniform(Distribution):
    """The uniform distribution on an interval.

    Args:
        low: The lower end.
        high: The upper end, above `low`.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Uniform(low=2.0, high=6.0).cdf(3.0)), 4)
        0.25
    """

    low: Real = real_field()
    high: Real = real_field()

    def checks(self) -> Sequence[Check]:
        ordered = Check(self.low < self.high, "Uniform: low must be below high", {"low": self.low, "high": self.high})
        return [*self._finite("low", "high"), ordered]

    def transform(self, unit: Unit) -> jax.Array:
        width = self.high - self.low
        below, above = unit.below.astype(float), unit.above.astype(float)
        return jnp.where(below < above, self.low + width * below, self.high - width * above)

    def log_prob(self, x: Real) -> jax.Array:
        return jnp.where((x >= self.low) & (x <= self.high), -jnp.log(self.high - self.low), -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.clip((self.high - x) / (self.high - self.low), 0, 1)

    def expected(self) -> Real:
        return (self.low + self.high) / 2

    def bounds(self) -> tuple[Real, Real]:
        return self.low, self.high


class Triangular(Distribution):
    """The triangular distribution, whose density rises from `low` to `mode` and falls to `high`.

    Args:
        low: The lower end.
        mode: The peak. It may be at either end.
        high: The upper end, above `low`.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Triangular(low=0.0, mode=1.0, high=4.0).cdf(1.0)), 4)
        0.25
    """

    low: Real = real_field()
    mode: Real = real_field()
    high: Real = real_field()

    def checks(self) -> Sequence[Check]:
        ordered = (self.low <= self.mode) & (self.mode <= self.high) & (self.low < self.high)
        values = {"low": self.low, "mode": self.mode, "high": self.high}
        return [*self._finite(*values), Check(ordered, "Triangular needs low <= mode <= high and low < high", values)]

    def _side(self, rising: jax.Array) -> Array:
        """Twice the area of the rising or the falling side's own unit-slope triangle; never zero."""
        side = jnp.where(rising, self.mode - self.low, self.high - self.mode)
        return (self.high - self.low) * jnp.where(side > 0, side, 1.0)

    def transform(self, unit: Unit) -> jax.Array:
        rising = (unit.below * (self.high - self.low) < self.mode - self.low) | (self.mode == self.high)
        reach = jnp.sqrt(jnp.where(rising, unit.below, unit.above) * self._side(rising))
        return jnp.where(rising, self.low + reach, self.high - reach)

    def log_prob(self, x: Real) -> jax.Array:
        rising = jnp.asarray((x < self.mode) | (self.mode == self.high))
        return log_or_minus_infinity(2 * jnp.where(rising, x - self.low, self.high - x) / self._side(rising))

    def survival(self, x: Real) -> jax.Array:
        x = jnp.clip(x, self.low, self.high)
        rising = x < self.mode
        return jnp.where(rising, self._side(rising) - (x - self.low) ** 2, (self.high - x) ** 2) / self._side(rising)

    def expected(self) -> Real:
        return (self.low + self.mode + self.high) / 3

    def bounds(self) -> tuple[Real, Real]:
        return self.low, self.high

    def kinks(self, x: Real) -> Sequence[Real]:
        return [magnitude(x - self.mode)]

    def masses(self) -> Sequence[Real]:
        return [self.mode - self.low, self.high - self.mode]
