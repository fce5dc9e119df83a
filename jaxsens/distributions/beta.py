"""The beta law, drawn by inversion so that a draw moves smoothly with both shapes.

The work is done on the log-odds y = log(p / q), with p = 1 - q the draw on the unit interval. There both ends keep
their digits, and the density pᵃ qᵇ / B(a, b) is log-concave at any shapes.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtr

from jaxsens.arrays import Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution, Unit, least_shape, real_field
from jaxsens.distributions.gamma import MAX_SHAPE
from jaxsens.jaxprs.marks import continuous, smooth, variation
from jaxsens.unstable import SymbolicZero, custom_vmap

_EDGE, _CELLS = 8.5, 340  # a table's reach in normal scores, beyond any from a 53-bit uniform; and its resolution
_MOST_TABLES = 64  # a longer array of shapes solves for each draw
_MOST_TERMS, _MOST_STEPS = 1000, 40  # these end the loops only at shapes that fail their checks

_Triple = tuple[jax.Array, jax.Array, jax.Array]


class Beta(Distribution):
    """The beta distribution, with density proportional to (x - `low`) ** (`a` - 1) × (`high` - x) ** (`b` - 1).

    A small shape crowds the draws against its end, where floats may not tell them apart. It is refused if more than
    about 1 draw in 5,000 would round to that end, or 1 in 1,000 in float32. On the unit interval, `b` must therefore be
    about 0.25 or more, or 0.5 in float32, and more if `a` is large. Nothing rounds to an end at zero.

    Args:
        a: The shape at the lower end, from 0.05 to 1e5; at least 0.2 where it is traced in float32.
        b: The shape at the upper end, with the same limits.
        low: The lower end.
        high: The upper end, above `low`.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Beta(a=2.0, b=1.0).cdf(0.5)), 4)
        0.25
    """

    a: Real = real_field()
    b: Real = real_field()
    low: Real = real_field(default=0.0)
    high: Real = real_field(default=1.0)

    def checks(self) -> Sequence[Check]:
        ordered = Check(self.low < self.high, "Beta: low must be below high", {"low": self.low, "high": self.high})
        ranges = [self._in_range(name) for name in "ab"]
        return [*ranges, *self._finite("low", "high"), ordered, self._apart("a", "low"), self._apart("b", "high")]

    def _in_range(self, name: str) -> Check:
        shape = getattr(self, name)
        least = least_shape(shape)
        return self._check(name, (shape >= least) & (shape <= MAX_SHAPE), f"between {least} and {MAX_SHAPE:g}")

    def _apart(self, name: str, end: str) -> Check:
        """A draw that rounds to an end has the wrong score, which biases a derivative by about their share."""
        shape, xp = getattr(self, name), np if is_known(self) else jnp
        single = not is_known(shape) and shape.dtype == np.float32
        rounding, one_in = (2.0**-23, 1000) if single else (2.0**-52, 5000)
        with np.errstate(all="ignore"):
            gap = rounding * abs(getattr(self, end)) / (self.high - self.low)
            log_share = shape * xp.log(gap * (self.a + self.b) / xp.maximum(shape, 1))  # roughly, of the CDF there
        message = f"Beta: {name} is so small that over 1 draw in {one_in:,} would round to {end}"
        values = {"a": self.a, "b": self.b, "low": self.low, "high": self.high}
        return Check(log_share <= -math.log(one_in), f"{message}. Raise {name}, or move {end} nearer to zero", values)

    def transform(self, unit: Unit) -> jax.Array:
        a, b = jnp.broadcast_arrays(jnp.asarray(self.a, float), jnp.asarray(self.b, float))
        score = jnp.broadcast_to(unit.normal().astype(float), self.noise_shape)
        y, by_a, by_b = _quantile(stop_gradient(a), stop_gradient(b), score)
        y += variation(a) * by_a + variation(b) * by_b
        lower, width, precision = y < 0, self.high - self.low, jnp.finfo(y.dtype)
        odds = jnp.exp(jnp.where(lower, y, -y))
        reach = width * odds / (1 + odds)
        # A draw stays off the ends, where the log-density is not finite.
        least = jnp.maximum(precision.eps * abs(jnp.where(lower, self.low, self.high)), 4 * precision.tiny)
        reach = jnp.maximum(reach, least)
        return jnp.where(lower, self.low + reach, self.high - reach)

    def _log_gaps(self, x: Real) -> _Triple:
        """Whether `x` is between the ends, and the logarithms of its distances from them."""
        inside = jnp.asarray((x > self.low) & (x < self.high))
        return inside, jnp.log(jnp.where(inside, x - self.low, 1.0)), jnp.log(jnp.where(inside, self.high - x, 1.0))

    def log_prob(self, x: Real) -> jax.Array:
        inside, left, right = self._log_gaps(x)
        a, b = jnp.asarray(self.a, float), jnp.asarray(self.b, float)
        of_odds = _log_peak(a, b) + _from_peak(a, b, left - right)
        return jnp.where(inside, of_odds + jnp.log(self.high - self.low) - left - right, -jnp.inf)

    def _log_tail(self, x: Real, upper: bool) -> jax.Array:
        with continuous():
            inside, left, right = self._log_gaps(x)
            a, b = jnp.asarray(self.a, float), jnp.asarray(self.b, float)
            mirrored = (b, a, right - left) if upper else (a, b, left - right)
            log_tail, _ = _log_cdf(*mirrored, _log_peak(a, b))
            return jnp.where(inside, log_tail, jnp.where(x <= self.low if upper else x >= self.high, 0.0, -jnp.inf))

    def cdf(self, x: Real) -> jax.Array:
        return jnp.exp(self._log_tail(x, upper=False))

    def survival(self, x: Real) -> jax.Array:
        return jnp.exp(self._log_tail(x, upper=True))

    def log_survival(self, x: Real) -> jax.Array:
        return self._log_tail(x, upper=True) if self.is_built_in else jnp.asarray(super().log_survival(x))

    def expected(self) -> Real:
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    def bounds(self) -> tuple[Real, Real]:
        return self.low, self.high


def _stirling_error(x: jax.Array) -> jax.Array:
    """log Γ(x) less Stirling's formula. A small argument is first raised by 8, to where the series holds."""
    small = x < 8
    low = jnp.where(small, x, 1.0)
    z = jnp.where(small, low + 8, x)
    series = jnp.zeros_like(z)
    for coefficient in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series / (z * z) + coefficient
    rising = math.prod((low + k) / (low + 8) for k in range(8))
    return series / z + jnp.where(small, (low - 0.5) * jnp.log1p(8 / low) - 8 - jnp.log(rising), 0.0)


def _shares(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """p and q = 1 - p, from the log-odds y. The slope of `jax.nn.sigmoid` would lose its digits near one."""
    lower = y < 0
    odds = jnp.exp(jnp.where(lower, y, -y))
    return jnp.where(lower, odds, 1) / (1 + odds), jnp.where(lower, 1, odds) / (1 + odds)


def _log_peak(a: jax.Array, b: jax.Array) -> jax.Array:
    """The greatest log-density of the log-odds. Written with three log-gammas, it would cancel at large shapes."""
    errors = _stirling_error(jnp.stack(jnp.broadcast_arrays(a + b, a, b)))
    return jnp.log(a * b / (2 * math.pi * (a + b))) / 2 + errors[0] - errors[1] - errors[2]


def _from_peak(a: jax.Array, b: jax.Array, y: jax.Array) -> jax.Array:
    """The log-density of the log-odds, less its peak."""
    p, q = _shares(y)
    excess, log_larger = b * p - a * q, jnp.log1p(-jnp.where(y < 0, p, q))

    def term(shape: jax.Array, excess: jax.Array, log_odds: jax.Array, smaller: jax.Array) -> jax.Array:
        near = excess > -shape / 2
        far = log_larger + jnp.where(smaller, log_odds, 0.0) + jnp.log((a + b) / shape)
        return shape * jnp.where(near, jnp.log1p(jnp.where(near, excess / shape, 0.0)), far)

    return term(a, excess, y, y < 0) + term(b, -excess, -y, y >= 0)


def _sum_fraction(a: jax.Array, b: jax.Array, y: jax.Array) -> jax.Array:
    """The density over the CDF, as the even part of the incomplete beta function's continued fraction."""
    p, q = _shares(y)
    lead = a * q - b * p + 1

    def parts(m: jax.Array) -> _Triple:
        """The m-th numerator without its factor b - m; that factor; and the m-th denominator."""
        ratio = p / (a + 2 * m - 1)
        bottom = m + m * (b - m) * ratio + (a + m) * (lead + m * (1 + q)) / (a + 2 * m + 1)
        return m * (a + m - 1) * ratio * (a + b + m - 1) * ratio, b - m, bottom

    def more(now: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        m, d, term, size, total = now
        top, factor, bottom = parts(m)
        following = 1 / (bottom + top * factor * d)
        shrink = top * d * following
        term *= -factor * shrink
        # At a whole b the terms end, but not their slopes. So the test is on a size that skips the zero factor.
        return m + 1, following, term, size * abs(shrink) * jnp.maximum(abs(factor), 1), total + term

    def going(now: tuple[jax.Array, ...]) -> jax.Array:
        return (now[0] < _MOST_TERMS) & (now[3] > jnp.finfo(y.dtype).eps * abs(now[4])).any()

    top, factor, bottom = parts(one := jnp.ones((), y.dtype))
    term, size = top * factor / bottom, abs(top / bottom) * jnp.maximum(abs(factor), 1)
    start: tuple[jax.Array, ...] = one + 1, 1 / bottom, term, size, a * lead / (a + 1) + term
    return jax.lax.while_loop(going, more, start)[4]


@jax.custom_jvp
def _fraction(a: jax.Array, b: jax.Array, y: jax.Array) -> jax.Array:
    """`_sum_fraction`, with its slopes worked out first, since reverse mode cannot go back through its loop."""
    return _sum_fraction(a, b, y)


def _fraction_jvp(primals: _Triple, tangents: _Triple) -> tuple[jax.Array, jax.Array]:
    a, b, y = primals
    value, (p, q) = _fraction(a, b, y), _shares(y)
    slopes: list[Callable[[], jax.Array]] = [
        lambda: jax.jvp(lambda a: _sum_fraction(a, b, y), (a,), (jnp.ones_like(a),))[1],
        lambda: jax.jvp(lambda b: _sum_fraction(a, b, y), (b,), (jnp.ones_like(b),))[1],
        lambda: value * (a * q - b * p - value),
    ]
    moved = [
        slope() * tangent
        for slope, tangent in zip(slopes, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return value, sum(moved, jnp.zeros_like(value))


_fraction.defjvp(_fraction_jvp, symbolic_zeros=True)


@jax.jit  # traced once, however often it is used
def _log_cdf(a: jax.Array, b: jax.Array, y: jax.Array, peak: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log-CDF and the log-density of the log-odds, at y.

    The continued fraction converges quickly only in a tail, so past the middle it is used for the upper tail.
    """
    with smooth():
        direct, log_density = y < jnp.log((a + 1) / (b + 1)), peak + _from_peak(a, b, y)
        fraction = _fraction(jnp.where(direct, a, b), jnp.where(direct, b, a), jnp.where(direct, y, -y))
        tail = log_density - jnp.log(fraction)
        return jnp.where(direct, tail, jnp.log1p(-jnp.exp(jnp.where(direct, -1.0, tail)))), log_density


def _invert(a: jax.Array, b: jax.Array, peak: jax.Array, score: jax.Array) -> jax.Array:
    """The log-odds at a normal score of at most zero, by Halley's method on the logarithm of the CDF."""
    target, spread = jnp.log(ndtr(score)), jnp.sqrt(1 / a + 1 / b)
    # The density is below exp(a y) / B(a, b), which bounds the root, and closely so in the far tail.
    floor = (target + jnp.log(a) - peak - b * jnp.log1p(a / b)) / a - jnp.log1p(b / a)
    # The last step cubes the error that it started with.
    tolerance = (1e-5 if score.dtype == jnp.float64 else 3e-3) * jnp.minimum(spread, 1)

    def improve(now: _Triple) -> _Triple:
        count, y, _ = now
        (p, q), (log_cdf, log_density) = _shares(y), _log_cdf(a, b, y, peak)
        slope = jnp.exp(log_density - log_cdf)
        step = (target - log_cdf) / slope
        step /= jnp.clip(1 + step * (a * q - b * p - slope) / 2, 0.5, 2)
        return count + 1, y + step, step

    def going(now: _Triple) -> jax.Array:
        return (now[0] < _MOST_STEPS) & (abs(now[2]) > tolerance).any()

    start = jnp.maximum(floor, jnp.log(a / b) + score * spread)
    return jax.lax.while_loop(going, improve, (jnp.zeros((), jnp.int32), start, jnp.full_like(start, jnp.inf)))[1]


@jax.jit
def _solve(a: jax.Array, b: jax.Array, score: jax.Array) -> tuple[_Triple, _Triple]:
    """The log-odds at a normal score with its derivatives in a and b; and the slopes of those three in the score."""
    lower = score < 0  # an upper tail is the lower tail of the mirrored law

    def mirrored(a: jax.Array, b: jax.Array) -> _Triple:
        return jnp.where(lower, a, b), jnp.where(lower, b, a), _log_peak(a, b)

    near, far, peak = mirrored(a, b)
    y, sign = _invert(near, far, peak, -abs(score)), jnp.where(lower, 1, -1)

    def logs(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        near, far, peak = mirrored(a, b)
        return _log_cdf(near, far, y, peak)

    def moved(_: None, of_a: jax.Array) -> tuple[None, _Triple]:
        tangents = jnp.full_like(a, of_a), jnp.full_like(b, 1 - of_a)
        ((log_cdf, log_density), (of_cdf, of_density)), (p, q) = jax.jvp(logs, (a, b), tangents), _shares(y)
        shift = -of_cdf * jnp.exp(log_cdf - log_density)
        slope = jnp.exp(jax.scipy.stats.norm.logpdf(score) - log_density)
        return None, (sign * shift, slope, -slope * (of_density + (near * q - far * p) * shift))

    shifts, slopes, bends = jax.lax.scan(moved, None, jnp.array([1.0, 0.0]))[1]  # a loop is compiled only once
    return (sign * y, shifts[0], shifts[1]), (slopes[0], bends[0], bends[1])


@custom_vmap
def _quantile(a: jax.Array, b: jax.Array, score: jax.Array) -> _Triple:
    return _solve(a, b, score)[0]


@_quantile.def_vmap
def _quantile_of_many(
    size: int, batched: Sequence[bool], a: jax.Array, b: jax.Array, score: jax.Array
) -> tuple[tuple[jax.Array, ...], tuple[bool, ...]]:
    """Draws that share their shapes interpolate in a table, by cubics that match its values and slopes."""
    if batched[0] or batched[1] or a.size > _MOST_TABLES:
        axes = [0 if flag else None for flag in batched]
        return jax.vmap(lambda *arguments: _solve(*arguments)[0], axes)(a, b, score), (True,) * 3
    width = 2 * _EDGE / _CELLS
    columns = _solve(a[..., None], b[..., None], jnp.linspace(-_EDGE, _EDGE, _CELLS + 1))
    position = (jnp.clip(score, -_EDGE, _EDGE) + _EDGE) / width
    cell = jnp.clip(position.astype(jnp.int32), 0, _CELLS - 1)
    t, place = position - cell, cell + _CELLS * np.arange(a.size, dtype=np.int32).reshape(a.shape)

    def read(values: jax.Array, slopes: jax.Array) -> jax.Array:
        rise, left, right = jnp.diff(values), width * slopes[..., :-1], width * slopes[..., 1:]
        cubic = jnp.zeros_like(t)
        for coefficient in (left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[..., :-1]):
            cubic = cubic * t + coefficient.ravel().at[place].get(mode="promise_in_bounds")
        return cubic

    return tuple(map(read, *columns)), (True,) * 3
