"""Compensated sums (Kahan, 1965), for a caller who works in float32.

Terms are added to a small trailing part. Now and then that is carried over to the leading part, and what the addition
rounds away stays behind. A sum, or a tree of them, that needs no leading part has None for it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def leading_zeros(sums: PyTree) -> PyTree:
    """They are computed from the sums, which are still zero, so that they have a derivative wherever those do."""
    return None if jnp.result_type(float) == jnp.float64 else jax.tree.map(lambda x: x * 0, sums)


def carried_over(leading: PyTree, trailing: PyTree) -> tuple[PyTree, PyTree]:
    total = _each(lambda large, small: None if large is None else large + small, leading, trailing)
    return total, _each(lambda new, old, small: small if new is None else small - (new - old), total, leading, trailing)


def whole(leading: PyTree, trailing: PyTree) -> PyTree:
    return _each(lambda large, small: small if large is None else large + small, leading, trailing)


def _each(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    return jax.tree.map(function, *trees, is_leaf=lambda node: node is None)
