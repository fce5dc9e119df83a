"""The distributions behind `jax.random`'s samplers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from jaxsens.arrays import Array, Real, namespace
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution, Split, Unit, real_field
from jaxsens.distributions.bounded import Uniform
from jaxsens.distributions.discrete import Bernoulli, Categorical, Discrete, Poisson
from jaxsens.distributions.gamma import Gamma
from jaxsens.distributions.lifetimes import Exponential
from jaxsens.distributions.normal import Normal
from jaxsens.distributions.picking import FEW, fine
from jaxsens.distributions.trials import Binomial, Geometric
from jaxsens.functions.scaling import Coefficients
from jaxsens.jaxprs.marks import continuous, variation

Shape = tuple[int, ...]
_BITS_A_UNIFORM = 16  # a float32 uniform has 24 good ones


class Bits(Discrete):
    """Random unsigned integers, which `randint` and `permutation` are made from."""

    shape: Shape = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @property
    def noise_shape(self) -> Shape:
        return (max(self.width // _BITS_A_UNIFORM, 1), *self.shape)

    def transform(self, unit: Unit) -> jax.Array:
        each = min(self.width, _BITS_A_UNIFORM)
        parts = jnp.minimum((fine(unit) * 2**each).astype(jnp.int32), 2**each - 1).astype(f"uint{self.width}")
        return sum((parts[i] << (each * i) for i in range(1, len(parts))), parts[0])

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.full(self.shape, -self.width * math.log(2))

    def splits(self, x: jax.Array, spare: Unit) -> Sequence[Split]:
        return ()


class CategoricalSample(Categorical):
    """Draws of this shape, which the rows of `probs` are broadcast against."""

    shape: Shape = eqx.field(static=True, default=())

    @property
    def noise_shape(self) -> Shape:
        return self.shape

    @property
    def title(self) -> str:
        return "Categorical"

    def transform(self, unit: Unit) -> jax.Array:
        if not self.shape or self.probs.ndim > 1 or len(self.probs) <= FEW:
            return super().transform(unit)
        sums = jnp.cumsum(stop_gradient(self.probs))  # many draws from many categories, as in resampling
        point = fine(unit) * (sums[-1] * (1 - 32 * jnp.finfo(sums.dtype).eps))
        return jnp.searchsorted(sums, point).astype(jnp.int32)


class Scaled(Distribution):
    """The law of shift + X × times / over. The factors may have either sign, and where one is zero there is no density.

    A subclass says what law the draw has where the scale is positive.
    """

    standard: Distribution
    shift: Real = real_field()
    times: Real = real_field()
    over: Real = real_field()

    def _at_scale(self, shift: Real, scale: Real) -> Distribution:
        raise NotImplementedError

    def _regular(self) -> tuple[Array, Array, Distribution]:
        """Where the draw has a density; the sign of the scale; and the law of the draw times that sign."""
        xp = np if is_known(self.shift, self.times, self.over) else jnp
        is_regular = xp.isfinite(self.shift + self.times + self.over) & (self.times != 0) & (self.over != 0)
        scale = xp.where(is_regular, self.times, 1.0) / xp.where(is_regular, self.over, 1.0)
        sign = xp.where(scale < 0, -1.0, 1.0)
        return is_regular, sign, self._at_scale(sign * xp.where(is_regular, self.shift, 0.0), sign * scale)

    def checks(self) -> Sequence[Check]:
        return self.standard.checks()

    def transform(self, unit: Unit) -> Array:
        return self.shift + self.standard.transform(unit) * jnp.divide(self.times, self.over)

    def log_prob(self, x: Real) -> jax.Array:
        is_regular, sign, law = self._regular()
        on_the_atom = jnp.where((self.times != 0) | (x == self.shift), 0.0, -jnp.inf)
        return jnp.where(is_regular, law.log_prob(jnp.where(is_regular, sign * x, 1.0)), on_the_atom)

    def masses(self) -> Sequence[Real]:
        """At a scale of zero the draw is an atom, which no score can follow as the shift moves it."""
        if is_known(self.times) and np.all(self.times != 0):
            return [self.over]
        return [self.times, self.over, jnp.where(self.times == 0, variation(jnp.asarray(self.shift)), 1.0)]

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        if self.noise_shape:
            return super().splits(x, spare)
        is_regular, sign, law = self._regular()
        return [
            Split(jnp.where(is_regular, coefficient, 0.0), sign * plus, sign * minus, mass * is_regular, possible)
            for coefficient, plus, minus, mass, possible in law.splits(jnp.where(is_regular, sign * x, 1.0), spare)
        ]


class _ScaledNormal(Scaled):
    def _at_scale(self, shift: Real, scale: Real) -> Distribution:
        return Normal(shift, scale)

    def survival(self, x: Real) -> jax.Array:
        is_regular, sign, law = self._regular()
        return jnp.where(is_regular, jnp.where(sign > 0, law.survival(x), law.cdf(-x)), 1.0 * (x < self.shift))


class _ScaledExponential(Scaled):
    def _at_scale(self, shift: Real, scale: Real) -> Distribution:
        return Exponential(1 / scale)


class _ScaledGamma(Scaled):
    standard: Gamma

    def _at_scale(self, shift: Real, scale: Real) -> Distribution:
        return Gamma(self.standard.shape, scale)


def _cast(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    return jnp.asarray(x, dtype)


def _cast_whole(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    """By way of an integer, which tells the analysis of jumps that it cannot move continuously."""
    with continuous():
        return jnp.asarray(x, jnp.int32).astype(dtype)


class Family(NamedTuple):
    """A kind of draw. Each argument is one number, or has the rank of the draw and broadcasts against it."""

    name: str
    law: Callable[..., Distribution]  # of the shape and the arguments
    finish: Callable[[jax.Array, DTypeLike], jax.Array] = _cast  # from the law's draw to the function's value
    scaled: type[Scaled] | None = None  # its law once it has been scaled, if the ends of its range then stay put
    may_shift: bool = False  # the same for a shift
    is_discrete: bool = False
    splits_its_key: bool = False  # as JAX's rejection samplers do
    takes_rows: bool = False  # whether its argument has one more axis, at the end

    def scaled_law(self, standard: Distribution, coefficients: Coefficients) -> Distribution:
        assert self.scaled is not None
        return self.scaled(standard, *coefficients)


def _filled(law: Callable[..., Distribution]) -> Callable[..., Distribution]:
    """The law of an array of draws. Only its last argument is broadcast, since work on the others can be shared."""

    def of_shape(shape: Shape, *arguments: Real) -> Distribution:
        return law(*arguments[:-1], namespace(arguments[-1]).broadcast_to(arguments[-1], shape))

    return of_shape


@functools.cache
def bits(width: int) -> Family:
    return Family("bits", lambda shape: Bits(shape, width), is_discrete=True)


def uniform(dtype: DTypeLike) -> Family:
    """As in JAX, it stays below 1 once it is rounded."""
    return Family("uniform", lambda shape: _filled(Uniform)(shape, 0.0, 1 - float(jnp.finfo(dtype).eps)))


NORMAL = Family("normal", lambda shape: _filled(Normal)(shape, 0.0, 1.0), scaled=_ScaledNormal, may_shift=True)
EXPONENTIAL = Family("exponential", lambda shape: _filled(Exponential)(shape, 1.0), scaled=_ScaledExponential)
GAMMA = Family("gamma", lambda shape, a: _filled(Gamma)(shape, a, 1.0), scaled=_ScaledGamma, splits_its_key=True)
LOG_GAMMA = GAMMA._replace(finish=lambda x, dtype: jnp.log(x).astype(dtype), scaled=None)
BERNOULLI = Family("bernoulli", _filled(Bernoulli), _cast_whole, is_discrete=True)
BINOMIAL = Family("binomial", _filled(Binomial), _cast_whole, is_discrete=True, splits_its_key=True)
GEOMETRIC = Family("geometric", _filled(Geometric), _cast_whole, is_discrete=True)
POISSON = Family("poisson", _filled(Poisson), _cast_whole, is_discrete=True, splits_its_key=True)
CATEGORICAL = Family(
    "categorical", lambda shape, rows: CategoricalSample(rows, shape), is_discrete=True, takes_rows=True
)
