"""Many weights with their partial sums, so that changing a few and picking one take logarithmic time.

This is the search of the logarithmic direct method (Gibson and Bruck, 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.distributions.picking import located

_CHILDREN = 4  # of a node
_MOST_ROOTS = 40  # which are searched one by one; lanes read those together, and a lower node each from its own place


class SumTree(NamedTuple):
    """Levels of nodes, from the weights up. A node is summed afresh from its children, so no rounding builds up."""

    levels: tuple[jax.Array, ...]

    @classmethod
    def of(cls, weights: jax.Array) -> "SumTree":
        levels = [weights]
        for _ in range(depth(len(weights))):
            levels[-1] = jnp.pad(levels[-1], (0, -len(levels[-1]) % _CHILDREN))
            levels.append(levels[-1].reshape(-1, _CHILDREN).sum(1))
        return cls(tuple(levels))

    @property
    def total(self) -> jax.Array:
        return self.levels[-1].sum()

    def with_weights(self, places: jax.Array, weights: jax.Array) -> "SumTree":
        """The tree with these weights at these places. A place may be given twice, with the same weight."""
        levels = [self.levels[0].at[places].set(weights, mode="clip", wrap_negative_indices=False)]
        for level in self.levels[1:]:
            places = jax.lax.div(places, np.int32(_CHILDREN))
            sums = _children(levels[-1], places).sum(-1)
            levels.append(level.at[places].set(sums, mode="clip", wrap_negative_indices=False))
        return SumTree(tuple(levels))

    def pick(self, point: jax.Array) -> jax.Array:
        """The index of the weight that this point falls in, when they lie end to end. It is never one of zero."""
        index, within = located(self.levels[-1], lambda total: jnp.minimum(point, total))
        for level in self.levels[-2::-1]:
            child, within = located(_children(level, index), lambda total: jnp.minimum(within, total))  # noqa: B023
            index = index * _CHILDREN + child
        return index


def depth(count: int) -> int:
    """The number of levels above so many weights."""
    return 0 if count <= _MOST_ROOTS else 1 + depth(-(-count // _CHILDREN))


def reads_for_a_change(count: int) -> int:
    """How many nodes are read or written when one of so many weights changes."""
    return 1 + depth(count) * (_CHILDREN + 1)


def _children(level: jax.Array, parents: jax.Array) -> jax.Array:
    places = parents[..., None] * _CHILDREN + np.arange(_CHILDREN, dtype=np.int32)
    return level.at[places].get(mode="clip", wrap_negative_indices=False)
