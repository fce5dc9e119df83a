"""Continuous laws on the positive numbers."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.lax import stop_gradient

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import (
    Distribution,
    Split,
    Unit,
    least_shape,
    magnitude,
    real_field,
    with_implicit_tangent,
)
from jaxsens.distributions.picking import pick, select
from jaxsens.errors import InputError


class Lifetime(Distribution):
    """The base of the continuous laws whose support is (0, ∞)."""

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, np.inf


class _ByHazard(Lifetime):
    """A lifetime law given by its cumulative hazard H, so that P(X > x) = exp(-H(x))."""

    def _hazard(self, x: Real) -> Array:
        """The cumulative hazard: the hazard rate integrated from zero to x."""
        raise NotImplementedError

    def survival(self, x: Real) -> jax.Array:
        return jnp.exp(-self._hazard(x))

    def log_survival(self, x: Real) -> Array:
        return -self._hazard(x) if self.is_built_in else super().log_survival(x)  # a subclass may have its own


class Exponential(_ByHazard):
    """The exponential distribution, with P(X > x) = exp(-`rate` × x) and mean 1 / `rate`.

    Args:
        rate: Positive. It is one over the mean.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Exponential(rate=2.0).cdf(0.5)), 4)
        0.6321
    """

    rate: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return self._positive("rate")

    def transform(self, unit: Unit) -> Array:
        return unit.exponential().astype(float) * (1 / self.rate)

    def log_prob(self, x: Real) -> jax.Array:
        return jnp.where(x >= 0, jnp.log(self.rate) - self.rate * x, -jnp.inf)

    def _hazard(self, x: Real) -> Array:
        return self.rate * jnp.maximum(x, 0)

    def expected(self) -> Real:
        return 1 / self.rate

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        if self.noise_shape:
            return super().splits(x, spare)
        return [Split(jnp.log(self.rate), x, x + self.draw(spare))]  # (1/rate, exponential, gamma of shape 2)


class Weibull(_ByHazard):
    """The Weibull distribution, with P(X > x) = exp(-(x / `scale`) ** `shape`).

    Args:
        shape: At least 0.05, or 0.2 where it is traced in float32. A shape of 1 gives the exponential.
        scale: Positive. The mean is `scale` × Γ(1 + 1 / `shape`).

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Weibull(shape=2.0, scale=3.0).cdf(3.0)), 4)
        0.6321
    """

    shape: Real = real_field()
    scale: Real = real_field()

    def checks(self) -> Sequence[Check]:
        least = least_shape(self.shape)
        return [self._check("shape", self.shape >= least, f"finite and at least {least}"), *self._positive("scale")]

    def transform(self, unit: Unit) -> Array:
        return self.scale * jnp.exp(jnp.log(unit.exponential()).astype(float) / self.shape)

    def _hazard(self, x: Real) -> Array:
        return jnp.where(x > 0, jnp.exp(self.shape * jnp.log(jnp.where(x > 0, x, 1.0) / self.scale)), 0.0)

    def log_prob(self, x: Real) -> jax.Array:
        safe = jnp.where(x > 0, x, 1.0)
        inside = jnp.log(self.shape / safe) + self.shape * jnp.log(safe / self.scale) - self._hazard(safe)
        return jnp.where(x > 0, inside, -jnp.inf)

    def expected(self) -> Real:
        gamma = scipy.special.gamma if is_known(self.shape) else jax.scipy.special.gamma
        return self.scale * gamma(1 + 1 / self.shape)

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        if self.noise_shape:
            return super().splits(x, spare)
        longer = self.scale * (self._hazard(x) + spare.exponential()) ** (1 / self.shape)
        by_scale = Split(stop_gradient(self.shape) * jnp.log(self.scale), longer, x)
        return [by_scale, *Distribution.splits(self._holding("scale"), x, spare)]


class Pareto(Distribution):
    """The Pareto distribution of the first kind, with P(X > x) = (`scale` / x) ** `shape` from `scale` on.

    Args:
        shape: Positive. Moments of this order and above are infinite.
        scale: The least value; positive.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Pareto(shape=2.0, scale=1.0).cdf(2.0)), 4)
        0.75
    """

    shape: Real = real_field()
    scale: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return self._positive("shape", "scale")

    def transform(self, unit: Unit) -> Array:
        return self.scale * jnp.exp(unit.exponential().astype(float) / self.shape)

    def log_prob(self, x: Real) -> jax.Array:
        safe = jnp.where(x >= self.scale, x, 1.0)
        inside = jnp.log(self.shape) + self.shape * jnp.log(self.scale) - (self.shape + 1) * jnp.log(safe)
        return jnp.where(x >= self.scale, inside, -jnp.inf)

    def survival(self, x: Real) -> Array:
        return (self.scale / jnp.maximum(x, self.scale)) ** self.shape

    def expected(self) -> Real:
        with np.errstate(divide="ignore"):
            return self.scale * self.shape / magnitude((self.shape - 1) * (self.shape > 1))

    def bounds(self) -> tuple[Real, Real]:
        return self.scale, np.inf

    def finite_moments(self) -> Real:
        return self.shape


class Hyperexponential(Lifetime):
    """The hyperexponential distribution: an exponential whose rate is picked at random.

    A draw takes two uniforms, one to pick the phase and one for the time.

    Args:
        probs: The chance of each phase. They sum to one.
        rates: The rate of each phase, one over its mean; positive.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Hyperexponential(probs=[0.5, 0.5], rates=[1.0, 2.0]).cdf(1.0)), 4)
        0.7484
    """

    probs: Array = real_field()
    rates: Array = real_field()

    splits_see_empty_mass: ClassVar[bool] = True

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (2,)

    def checks(self) -> Sequence[Check]:
        if np.shape(self.probs) != np.shape(self.rates):
            raise InputError(f"Hyperexponential has {np.size(self.probs)} probs but {np.size(self.rates)} rates.")
        return [*self._simplex("probs"), *self._positive("rates")]

    @property
    def _weights(self) -> Array:
        return self.probs / self.probs.sum()  # as in the draw, so every method agrees on a free vector of probs

    def _phases(self, x: jax.Array) -> list[jax.Array]:
        """Each phase's share of the survival function, in the precision of `x`."""
        probs, rates = jnp.asarray(self._weights, x.dtype), jnp.asarray(self.rates, x.dtype)
        return [probs[i] * jnp.exp(-rates[i] * x) for i in range(len(probs))]

    def _density(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(sum(share * self.rates[i] for i, share in enumerate(self._phases(x))))

    def transform(self, unit: Unit) -> Array:
        phase = pick(self.probs, unit.part(0))
        x = stop_gradient(unit.part(1).exponential() * select(phase, 1 / self.rates))
        coarse = x.astype(unit.below.dtype)  # exp is several times faster in float32
        return with_implicit_tangent(x, jnp.asarray(sum(self._phases(coarse)), float), self._density(coarse))

    def log_prob(self, x: Real) -> jax.Array:
        x = jnp.asarray(x, float)
        return jnp.where(x >= 0, jnp.log(self._density(jnp.maximum(x, 0))), -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.asarray(sum(self._phases(jnp.maximum(jnp.asarray(x, float), 0))))

    def expected(self) -> Real:
        return (self._weights / self.rates).sum()

    def masses(self) -> Sequence[Real]:
        return [self.probs]

    def branches(self) -> Sequence[str]:
        return [f"phase {i}" for i in range(len(self.probs))]

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        return pick(self.probs, unit.part(0))

    def branch_chances(self) -> Array:
        return self.probs

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        unit_time = abs(jnp.log(self.survival(x)))  # the draw as a unit exponential, which couples the phases to it
        weights, times = self._weights, [unit_time / rate for rate in self.rates]
        by_weight = [Split(weights[i], times[i], times[0]) for i in range(1, len(times))]
        by_rate = [
            Split(stop_gradient(weight) * jnp.log(rate), time, time + spare.exponential() / rate)
            for weight, rate, time in zip(weights, self.rates, times, strict=True)
        ]
        return by_weight + by_rate
