"""Picking an index by its weight from one uniform, and reading the option at an index."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.arrays import Array, Real, Whole
from jaxsens.distributions.base import Unit

FEW = 16  # up to this many categories are handled one by one, which vectorises best
_BLOCK, _MOST_UNBLOCKED = 16, 300


def fine(unit: Unit) -> jax.Array:
    """The uniform in the widest float, accurate in both tails."""
    below, above = unit.below.astype(float), unit.above.astype(float)
    return above * below + (1 - above) ** 2  # each of the two counts where it is the accurate one


def pick(weights: Sequence[Real] | Array, unit: Unit) -> jax.Array:
    """An index, with chances in proportion to `weights`. One of weight zero is never picked."""
    return pick_within(weights, unit)[0]


def pick_within(weights: Sequence[Real] | Array, unit: Unit) -> tuple[jax.Array, jax.Array]:
    """The index, and how far into its weight the uniform fell."""
    if len(weights) > FEW:
        return located(stop_gradient(jnp.asarray(weights)), lambda total: fine(unit) * total)
    edges = list(itertools.accumulate(weights[index] for index in range(len(weights))))
    point = fine(unit) * edges[-1]
    index = sum(((point > edge).astype(jnp.int32) for edge in edges[:-1]), jnp.int32(0))
    return index, point - select(index - 1, edges[:-1])


def located(weights: jax.Array, point_in: Callable[[jax.Array], jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The index of the weight that a point falls in, and how far into it. `point_in` gives the point from their sum."""
    if len(weights) > _MOST_UNBLOCKED:
        block, within = located(block_sums(weights), point_in)
        start = jnp.minimum(block * _BLOCK, len(weights) - _BLOCK)  # the last block may be short
        own = jax.lax.dynamic_slice_in_dim(weights, start, _BLOCK, allow_negative_indices=False)
        own = jnp.where(start + np.arange(_BLOCK, dtype=np.int32) >= block * _BLOCK, own, 0.0)
        index, within = located(own, lambda total: jnp.minimum(within, total))
        return start + index, within
    # A parallel sum rounds unevenly, so each weight is tested too, and a point past them all takes the last one.
    sums, places = jnp.cumsum(weights), np.arange(len(weights), dtype=np.int32)
    point, last = point_in(sums[-1]), jnp.where(weights > 0, places, np.int32(0)).max()
    index = jnp.where((sums >= point) & (weights > 0), places, last).min()
    return index, point - sums[index] + weights[index]


def block_sums(weights: jax.Array) -> jax.Array:
    """Of a long array, the sums of its blocks, in which a search then takes few steps. A short one is left as it is."""
    if len(weights) <= _MOST_UNBLOCKED:
        return weights
    whole = len(weights) // _BLOCK * _BLOCK
    sums = weights[:whole].reshape(-1, _BLOCK).sum(1)
    return sums if whole == len(weights) else jnp.append(sums, weights[whole:].sum())


def select(index: jax.Array, options: Sequence[Real | Whole] | Array, otherwise: Real | Whole = 0.0) -> jax.Array:
    """`options[index]`, or `otherwise` where the index is outside the range."""
    if len(options) > FEW:
        return jnp.where((index >= 0) & (index < len(options)), jnp.asarray(options)[index], otherwise)
    chosen: Any = otherwise
    for position in range(len(options)):
        chosen = jnp.where(index == position, options[position], chosen)
    return chosen
