"""The gamma family, drawn by inversion so that a draw moves smoothly with the shape."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, whole_number
from jaxsens.distributions.base import Distribution, Split, Unit, least_shape, real_field
from jaxsens.distributions.lifetimes import Lifetime
from jaxsens.jaxprs.marks import variation
from jaxsens.unstable import custom_vmap

MAX_SHAPE = 1e5  # above, the incomplete gamma function is too slow
_EDGE, _CELLS = 8.5, 340  # the table spans every normal score that a 53-bit uniform can give


class Gamma(Lifetime):
    """The gamma distribution, with mean `shape` × `scale` and variance `shape` × `scale`².

    Args:
        shape: From 0.05 to 1e5; at least 0.2 where it is traced in float32.
        scale: Positive. It is one over the rate.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Gamma(shape=2.0, scale=0.5).cdf(1.0)), 4)
        0.594
    """

    shape: Real = real_field()
    scale: Real = real_field()

    def checks(self) -> Sequence[Check]:
        least = least_shape(self.shape)
        within = (self.shape >= least) & (self.shape <= MAX_SHAPE)
        return [self._check("shape", within, f"between {least} and {MAX_SHAPE:g}"), *self._positive("scale")]

    def transform(self, unit: Unit) -> Array:
        return self.scale * standard_gamma(self.shape, unit)

    def log_prob(self, x: Real) -> jax.Array:
        safe = jnp.where(x > 0, x, 1.0)
        inside = (self.shape - 1) * jnp.log(safe) - safe / self.scale - self.shape * jnp.log(self.scale)
        return jnp.where(x > 0, inside - gammaln(self.shape), -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.where(x > 0, gammaincc(self.shape, jnp.where(x > 0, x, 1.0) / self.scale), 1.0)

    def expected(self) -> Real:
        return self.shape * self.scale

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        if self.noise_shape:
            return super().splits(x, spare)
        by_scale = Split(stop_gradient(self.shape) * jnp.log(self.scale), x + self.scale * spare.exponential(), x)
        return [by_scale, *Distribution.splits(self._holding("scale"), x, spare)]


class Erlang(Lifetime):
    """The Erlang distribution: a sum of `phases` independent exponentials, with mean `phases` / `rate`.

    Args:
        phases: A whole number from 1 to 100,000. It cannot be a parameter.
        rate: The rate of each phase; positive.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Erlang(phases=2, rate=2.0).cdf(1.0)), 4)
        0.594
    """

    phases: int = eqx.field(static=True, converter=lambda n: whole_number("Erlang: phases", n, 1, int(MAX_SHAPE)))
    rate: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return self._positive("rate")

    @property
    def _gamma(self) -> Gamma:
        return Gamma(self.phases, 1 / self.rate)

    def transform(self, unit: Unit) -> Array:
        return self._gamma.transform(unit)

    def log_prob(self, x: Real) -> jax.Array:
        return self._gamma.log_prob(x)

    def survival(self, x: Real) -> jax.Array:
        return self._gamma.survival(x)

    def expected(self) -> Real:
        return self.phases / self.rate

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        return self._gamma.splits(x, spare)


def standard_gamma(shape: Real, unit: Unit) -> jax.Array:
    shape = jnp.asarray(shape, float)
    log_x, by_shape = _log_quantile(stop_gradient(shape), unit.normal().astype(float))
    return jnp.exp(log_x + variation(shape) * by_shape)


def _solve(shape: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """log x at a normal score, and its derivatives in the shape and in the score."""
    shape, score = jnp.broadcast_arrays(shape, score)
    # The incomplete gamma function loses digits as the shape grows, while the expansion gains them.
    switch = 1000.0 if shape.dtype == jnp.float64 else 50.0
    small, large = _newton(jnp.minimum(shape, switch), score), _expansion(jnp.maximum(shape, switch), score)
    return jax.tree.map(lambda a, b: jnp.where(shape < switch, a, b), small, large)


def _expansion(shape: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The Cornish-Fisher series, in powers of one over the root of the shape."""

    def log_x(a: jax.Array, z: jax.Array) -> jax.Array:
        w, step = z * z, jax.lax.rsqrt(a)
        terms = (
            z,
            (w - 1) / 3,
            z * (w - 7) / 36,
            (16 - w * (7 + 3 * w)) / 810,
            z * (w * (256 + 9 * w) - 433) / 38880,
            (1472 + w * (w * (12 * w - 243) - 923)) / 204120,
        )
        return jnp.log(a) + jnp.log1p(sum(term * step**power for power, term in enumerate(terms, 1)))

    y, by_shape = jax.jvp(lambda a: log_x(a, score), (shape,), (jnp.ones_like(shape),))
    return y, by_shape, jax.jvp(lambda z: log_x(shape, z), (score,), (jnp.ones_like(score),))[1]


def _newton(shape: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    lower, log_tail = score < 0, jnp.log(ndtr(-abs(score)))

    def tail(a: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.where(lower, gammainc(a, jnp.exp(y)), gammaincc(a, jnp.exp(y)))

    def log_density(y: jax.Array) -> jax.Array:
        return shape * y - jnp.exp(y) - gammaln(shape)

    def improve(_: int, y: jax.Array) -> jax.Array:
        now = jnp.log(tail(shape, y))  # concave in y, so Newton's method converges
        step = jnp.where(lower, 1, -1) * (log_tail - now) * jnp.exp(now - log_density(y))
        return y + jnp.clip(jnp.nan_to_num(step), -1, 1)

    series = (jnp.log(ndtr(score)) + gammaln(shape + 1)) / shape  # exact as x goes to zero, and a lower bound
    cube = 1 - 1 / (9 * shape) + score / (3 * jnp.sqrt(shape))  # Wilson and Hilferty
    y = jax.lax.fori_loop(0, 8, improve, jnp.maximum(series, jnp.log(shape) + 3 * jnp.log(jnp.maximum(cube, 0))))
    by_shape = jax.lax.random_gamma_grad(shape, jnp.exp(y)) / jnp.exp(y)
    by_shape = jnp.where(y < -30, (jax.scipy.special.digamma(shape + 1) - y) / shape, by_shape)
    return y, by_shape, jnp.exp(jax.scipy.stats.norm.logpdf(score) - log_density(y))


@custom_vmap
def _log_quantile(shape: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _solve(shape, score)[:2]


@_log_quantile.def_vmap
def _log_quantile_of_many(
    size: int, batched: Sequence[bool], shape: jax.Array, score: jax.Array
) -> tuple[tuple[jax.Array, jax.Array], tuple[bool, bool]]:
    """The `vmap` rule. Draws with one shape read a table, which costs a hundredth of solving for each."""
    if batched[0] or shape.ndim:
        axes = [0 if flag else None for flag in batched]
        return jax.vmap(lambda a, z: _solve(a, z)[:2], in_axes=axes)(shape, score), (True, True)
    width = 2 * _EDGE / _CELLS
    y, by_shape, slope = _solve(shape, jnp.linspace(-_EDGE, _EDGE, _CELLS + 1))
    position = (jnp.clip(score, -_EDGE, _EDGE) + _EDGE) / width
    cell = jnp.minimum(position.astype(jnp.int32), _CELLS - 1)
    t = position - cell

    def hermite(values: jax.Array, slopes: jax.Array) -> jax.Array:
        rise, left, right = jnp.diff(values), slopes[:-1], slopes[1:]
        terms = (values, left, 3 * rise - 2 * left - right, left + right - 2 * rise)
        a, b, c, d = (term.at[cell].get(mode="promise_in_bounds") for term in terms)
        return a + t * (b + t * (c + t * d))

    return (hermite(y, slope * width), hermite(by_shape, jnp.asarray(jnp.gradient(by_shape)))), (True, True)
