"""The normal law and its relatives."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.lax import stop_gradient
from jax.scipy.special import ndtr, ndtri

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution, Split, Unit, real_field
from jaxsens.distributions.lifetimes import Lifetime

ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Normal(Distribution):
    """The normal distribution. For a time, which must not be negative, use `TruncatedNormal`.

    Args:
        mean: The mean.
        sd: The standard deviation, not the variance; positive.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Normal(mean=10.0, sd=2.0).cdf(12.0)), 4)
        0.8413
    """

    mean: Real = real_field()
    sd: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return [*self._finite("mean"), *self._positive("sd")]

    def transform(self, unit: Unit) -> Array:
        return self.mean + self.sd * unit.normal().astype(float)

    def log_prob(self, x: Real) -> Array:
        return -0.5 * ((x - self.mean) * (1 / self.sd)) ** 2 - jnp.log(self.sd * ROOT_TWO_PI)

    def survival(self, x: Real) -> jax.Array:
        return jax.lax.erfc(jnp.asarray((x - self.mean) * (math.sqrt(0.5) / self.sd), float)) / 2

    def expected(self) -> Real:
        return self.mean

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        if self.noise_shape:
            return super().splits(x, spare)
        z, rayleigh = (x - self.mean) / self.sd, jnp.sqrt(2 * spare.exponential())
        maxwell = jnp.copysign(jnp.hypot(z, rayleigh), z)  # double-sided
        shift = self.mean / stop_gradient(self.sd * ROOT_TWO_PI)
        return [
            Split(shift, self.mean + self.sd * rayleigh, self.mean - self.sd * rayleigh),
            Split(jnp.log(self.sd), self.mean + self.sd * maxwell, x),
        ]


class LogNormal(Lifetime):
    """The lognormal distribution: that of exp(`mu` + `sigma` Z), for a standard normal Z.

    Its mean is exp(`mu` + `sigma`² / 2). For a mean m and a standard deviation s, take `sigma`² = log(1 + s² / m²) and
    `mu` = log(m) - `sigma`² / 2.

    Args:
        mu: The mean of the logarithm.
        sigma: The standard deviation of the logarithm; positive.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.LogNormal(mu=0.0, sigma=0.5).cdf(1.0)), 4)
        0.5
    """

    mu: Real = real_field()
    sigma: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return [*self._finite("mu"), *self._positive("sigma")]

    @property
    def _normal(self) -> Normal:
        return Normal(self.mu, self.sigma)

    def transform(self, unit: Unit) -> Array:
        return jnp.exp(self._normal.transform(unit))

    def log_prob(self, x: Real) -> Array:
        log_x = jnp.log(jnp.where(x > 0, x, 1.0))
        return jnp.where(x > 0, self._normal.log_prob(log_x) - log_x, -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.where(x > 0, self._normal.survival(jnp.log(jnp.where(x > 0, x, 1.0))), 1.0)

    def expected(self) -> Real:
        return math.e ** (self.mu + self.sigma**2 / 2)

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        splits = self._normal.splits(jnp.log(x), spare)
        return [split._replace(plus=jnp.exp(split.plus), minus=jnp.exp(split.minus)) for split in splits]


class TruncatedNormal(Distribution):
    """A normal distribution, conditioned to lie between `low` and `high`.

    That range must come within 30 `sd` of `mean`.

    Args:
        mean: The mean before truncation.
        sd: The standard deviation before truncation; positive.
        low: The lower limit, in the units of the draw.
        high: The upper limit, above `low`.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.TruncatedNormal(mean=0.0, sd=1.0, low=0.0).cdf(1.0)), 4)
        0.6827
    """

    mean: Real = real_field()
    sd: Real = real_field()
    low: Real = real_field(default=-np.inf)
    high: Real = real_field(default=np.inf)

    def checks(self) -> Sequence[Check]:
        limits = {"low": self.low, "high": self.high}
        reach = (self.low < self.mean + 30 * self.sd) & (self.high > self.mean - 30 * self.sd)
        return [
            *self._finite("mean"),
            *self._positive("sd"),
            Check(self.low < self.high, "TruncatedNormal: low must be below high", limits),
            Check(reach, "TruncatedNormal: the range must come within 30 sd of the mean", limits),
        ]

    def _score(self, x: Real) -> jax.Array:
        finite = jnp.isfinite(x)  # an infinite limit would give a NaN derivative
        return jnp.where(finite, (jnp.where(finite, x, 0) - self.mean) / self.sd, jnp.sign(x) * 40.0)

    def _between(self, low: Real, high: Real) -> jax.Array:
        a, b = self._score(low), self._score(high)
        return jnp.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))

    def transform(self, unit: Unit) -> Array:
        mass = self._between(self.low, self.high)
        below = ndtr(self._score(self.low)) + unit.below * mass
        above = ndtr(-self._score(self.high)) + unit.above * mass
        tail = ndtri(jnp.where(below < above, below, above))
        x = self.mean + self.sd * jnp.where(below < above, tail, -tail)
        return x + stop_gradient(jnp.clip(x, self.low, self.high) - x)  # rounding must not leave the range

    def log_prob(self, x: Real) -> Array:
        inside = Normal(self.mean, self.sd).log_prob(x) - jnp.log(self._between(self.low, self.high))
        return jnp.where((x >= self.low) & (x <= self.high), inside, -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return self._between(jnp.clip(x, self.low, self.high), self.high) / self._between(self.low, self.high)

    def expected(self) -> Real | None:
        if not is_known(self):
            return None
        a, b = (self.low - self.mean) / self.sd, (self.high - self.mean) / self.sd
        cdf = scipy.special.ndtr
        mass = np.where(a > 0, cdf(-a) - cdf(-b), cdf(b) - cdf(a))
        return self.mean + self.sd * (np.exp(-a * a / 2) - np.exp(-b * b / 2)) / (ROOT_TWO_PI * mass)

    def bounds(self) -> tuple[Real, Real]:
        return self.low, self.high
