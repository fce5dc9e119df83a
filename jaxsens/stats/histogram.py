"""A mergeable histogram of the distance from a level, with bins that get finer towards the level.

A bin is the sign, exponent and three leading bits of the distance as a float32, so no scale has to be known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real, namespace

_DROPPED_BITS = 20
_SIDE = 255 << 3
_MAGNITUDES = (np.arange(_SIDE, dtype=np.int32) << _DROPPED_BITS).view(np.float32).astype(float)
_ZERO = _SIDE - 2  # the middle bin
_STARTS = np.concatenate([-_MAGNITUDES[:1:-1], [0.0], _MAGNITUDES[1:-1]])
_ENDS = np.concatenate([-_MAGNITUDES[-2:0:-1], [0.0], _MAGNITUDES[2:]])


class Histogram(NamedTuple):
    """A weighted histogram of the signed distance from a level.

    Its bins are fixed and roughly logarithmic, so two histograms merge by addition.
    """

    mass: Array
    count: Array  # type: ignore[assignment]  # of observations
    low: Array | None  # the least and greatest distance in each bin, where atoms must be located exactly
    high: Array | None
    # Under importance sampling: how many independent points in the thinner tail one observation is worth.
    efficiency: Array | None = None


Histograms = list[list[Histogram]]  # by part of a measure, and window


def empty(exact: bool, parts: int | None = None) -> Histogram:
    """An empty histogram, or `parts` of them end to end. With `exact`, it tracks the extremes in each bin."""
    size = len(_STARTS) * (parts or 1)
    edges = (jnp.full(size, jnp.inf), jnp.full(size, -jnp.inf)) if exact else (None, None)
    return Histogram(jnp.zeros(size), jnp.zeros(parts or ()), *edges)


def part(histogram: Histogram, place: int) -> Histogram:
    mass, count, *edges, _ = histogram
    mass, low, high = jax.tree.map(lambda x: x[place * len(_STARTS) : (place + 1) * len(_STARTS)], (mass, *edges))
    return Histogram(mass, count[place], low, high)


def locate(gap: jax.Array) -> jax.Array:
    """The bin of a distance."""
    size = jax.lax.bitcast_convert_type(abs(gap).astype(jnp.float32), jnp.int32) >> _DROPPED_BITS
    size = jnp.clip(size, 0, _ZERO)
    return _ZERO + jnp.where(gap > 0, size, -size)


def add(
    histogram: Histogram,
    bins: jax.Array,
    gaps: jax.Array,
    weights: jax.Array,
    parts: jax.Array | None = None,
    in_any_order: bool = False,
) -> Histogram:
    """The histogram with these weighted observations added.

    Set `in_any_order` on an accelerator, which adds to a bin in no fixed order. The weights then go in as integers,
    whose sum is exact and so reproducible.
    """
    bins = bins if parts is None else bins + parts * len(_STARTS)

    def into(array: Array, scatter: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
        return scatter(array, bins[:, None], values, jax.lax.ScatterDimensionNumbers((), (0,), (0,)), mode="clip")

    seen = weights > 0
    mass, count, low, high, _ = histogram
    if low is not None and high is not None:
        low = into(low, jax.lax.scatter_min, jnp.where(seen, gaps, jnp.inf))
        high = into(high, jax.lax.scatter_max, jnp.where(seen, gaps, -jnp.inf))
    count = count + seen.sum() if parts is None else jnp.asarray(count).at[parts].add(seen.astype(float), mode="clip")
    if not in_any_order:
        return Histogram(into(mass, jax.lax.scatter_add, weights), count, low, high)
    whole = jnp.zeros(len(mass), int)
    steps, largest = 2.0 ** (jnp.iinfo(whole.dtype).bits - 1 - len(bins).bit_length()), abs(weights).max()
    shares = jnp.round(weights / jnp.where(largest > 0, largest, 1) * steps).astype(int)
    return Histogram(mass + into(whole, jax.lax.scatter_add, shares) / steps * largest, count, low, high)


def merge(first: Histogram, second: Histogram) -> Histogram:
    xp = namespace(first.mass)
    exact = first.low is not None
    edges = (xp.minimum(first.low, second.low), xp.maximum(first.high, second.high)) if exact else (None, None)
    return Histogram(first.mass + second.mass, first.count + second.count, edges[0], edges[1], second.efficiency)


def merge_all(first: Histograms, second: Histograms) -> Histograms:
    return [list(map(merge, *pair)) for pair in zip(first, second, strict=True)]


def quantiles(histogram: Histogram, levels: Real) -> Array:
    """The distances below which these shares of the mass lie."""
    xp = namespace(histogram.mass)
    below, least = xp.cumsum(histogram.mass), 1e-12 if histogram.efficiency is None else _tiny(histogram)
    targets = xp.clip(xp.asarray(levels), least, 1 - 4 * xp.finfo(below.dtype).eps) * below[-1]
    bins = xp.minimum(xp.searchsorted(below, targets), len(below) - 1)
    starts, ends = (_STARTS, _ENDS) if histogram.low is None else (histogram.low, histogram.high)
    mass = histogram.mass[bins]
    start, end = (xp.where(mass > 0, xp.asarray(edges, below.dtype)[bins], 0.0) for edges in (starts, ends))
    return start + (end - start) * xp.clip(1 - (below[bins] - targets) / xp.where(mass > 0, mass, 1.0), 0, 1)


def spread_at(histogram: Histogram, level: float) -> Array:
    """The share of the mass in the bin that holds this quantile, or zero if all of it lies at one point."""
    xp, below = namespace(histogram.mass), namespace(histogram.mass).cumsum(histogram.mass)
    assert histogram.low is not None and histogram.high is not None
    place = xp.minimum(xp.searchsorted(below, level * below[-1]), len(below) - 1)
    return xp.where(histogram.low[place] < histogram.high[place], histogram.mass[place] / (below[-1] + 1e-37), 0.0)


def shares(histogram: Histogram) -> tuple[Array, Array]:
    """The shares of the mass below the level, and exactly at it."""
    total = histogram.mass.sum() + 1e-37
    return histogram.mass[:_ZERO].sum() / total, histogram.mass[_ZERO] / total


def thinner_side_first(histogram: Histogram) -> Histogram:
    """Mirrored about its level if less of the mass lies above, since a running sum would lose a very rare tail."""
    mass, xp = histogram.mass, namespace(histogram.mass)
    return histogram._replace(mass=xp.where(mass[:_ZERO].sum() > mass[_ZERO + 1 :].sum(), mass[::-1], mass))


def thinner_tail(histogram: Histogram, level: float | None) -> Real:
    """The share of the mass on the thinner side of the quantile at `level`, or else of the histogram's own level."""
    if level is not None:
        return min(level, 1 - level)
    return shares(thinner_side_first(histogram))[0]


def effective_count(histogram: Histogram, level: float | None) -> Array:
    """How many observations plain sampling would need, to have as many in the thinner tail."""
    if histogram.efficiency is None:
        return histogram.count
    xp = namespace(histogram.mass)
    tail = xp.maximum(thinner_tail(histogram, level), _tiny(histogram))
    return histogram.count * xp.maximum(histogram.efficiency / tail, 1)


def _tiny(histogram: Histogram) -> float:
    return float(np.finfo(histogram.mass.dtype).tiny) ** 0.75


def unfolded(histogram: Histogram) -> Histogram:
    """With both sides filled, for a gap that comes right up to its level from one side, as max(x, 0) does.

    The other side mirrors it, as far out as the mean density would put only a few points inside the nearest one.

    A side that is thin only in total is left alone. A gap that ends the path has one point beyond its level for each
    path, and one short of it for each step, yet its density is the same just to either side.
    """
    xp, mass = namespace(histogram.mass), histogram.mass
    below, above = mass[:_ZERO][::-1], mass[_ZERO + 1 :]
    radii, point = xp.asarray(_ENDS[_ZERO + 1 :], mass.dtype), mass.sum() / xp.maximum(histogram.count, 1)

    def filled(side: Array, other: Array) -> Array:
        within, nearest = xp.cumsum(other), radii[(other > 0).argmax()]
        near = xp.where(within * (nearest / xp.maximum(radii, nearest)) <= 10 * point, within, 0).max()
        own = xp.cumsum(side)
        crosses = ((own > 0) & (own >= xp.minimum(10 * point, own[-1])) & (100 * own >= within)).any()
        return xp.where((100 * own[-1] < near) & ~crosses, xp.diff(xp.minimum(within, near), prepend=0.0), side)

    mass = xp.concatenate([filled(below, above)[::-1], 0 * mass[:1], filled(above, below)])
    return histogram._replace(mass=mass, count=mass.sum())


def share_within(histogram: Histogram, centre: Real, width: Real) -> float:
    """The share of the mass in the bins that touch centre ± width."""
    touching = (centre - width < _ENDS) & (centre + width > _STARTS)
    return float(histogram.mass[touching].sum() / (histogram.mass.sum() + 1e-37))
