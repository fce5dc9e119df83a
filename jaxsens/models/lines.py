"""Small fixed-size collections for models' states."""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.jaxprs.marks import continuous

Slots = tuple[Real, ...] | jax.Array
Flags = tuple[jax.Array, ...] | jax.Array

# Up to this size a sorted list is a tuple of scalars, each of which vectorises across the lanes.
_SCALARS = 24


def sorted_zeros(size: int) -> Slots:
    return (0.0,) * size if size <= _SCALARS else jnp.zeros(size)


def replace_least(items: Slots, value: Real) -> Slots:
    """The sorted items with the least replaced by `value`, which is no smaller."""
    if isinstance(items, tuple):
        raised = [value, *(_larger(item, value) for item in items[1:])]
        return (*map(_smaller, items[1:], raised), raised[-1])
    return _smaller(jax.lax.pad(items, np.array(np.inf, items.dtype), [(-1, 1, 0)]), _larger(items, value))


def _larger(a: Real, b: Real) -> jax.Array:
    return jnp.where(a > b, a, b)


def _smaller(a: Real, b: Real) -> jax.Array:
    return jnp.where(a < b, a, b)


def count_down(items: Slots, elapsed: Real) -> Slots:
    """Each item less `elapsed`, and at least zero."""
    return jax.tree.map(lambda item: positive_part(item - elapsed), items)


def positive_part(x: Real) -> jax.Array:
    """max(x, 0), whose derivative is one select rather than the four operations that `maximum` takes."""
    with continuous():
        return jnp.where(x <= 0, 0.0, x)


# Unordered slots, such as a station's servers: a tuple of scalars where they are few, and otherwise an array.
_FEW_SLOTS = 4


def slots(values: Sequence[Any]) -> Slots:
    return tuple(values) if len(values) <= _FEW_SLOTS else np.asarray(values)  # type: ignore[return-value]


def total(items: Slots) -> Real:
    return functools.reduce(operator.add, items) if isinstance(items, tuple) else items.sum(dtype=items.dtype)


def some(flags: Flags) -> jax.Array:
    return functools.reduce(operator.or_, flags) if isinstance(flags, tuple) else flags.any()


def any_of(flags: Iterable[Flag]) -> jax.Array:
    return functools.reduce(operator.or_, flags, jnp.asarray(False))


def least(items: Slots) -> Real:
    return functools.reduce(_smaller, items) if isinstance(items, tuple) else items.min()


def first(flags: Flags) -> Flags:
    """The flags with only the first that is set left set."""
    if not isinstance(flags, tuple):
        places = jnp.arange(len(flags), dtype=jnp.int32)
        return places == jnp.where(flags, places, len(flags)).min()
    earlier = itertools.accumulate(flags[:-1], operator.or_)
    return (flags[0], *(flag & ~before for flag, before in zip(flags[1:], earlier, strict=True)))


def only_if(condition: Flag, flags: Flags) -> Flags:
    return jax.tree.map(lambda flag: flag & condition, flags)


def picked(flags: Flags, items: Slots) -> Real:
    """The item at the one flag that is set, or zero."""
    return total(jax.tree.map(lambda flag, item: jnp.where(flag, item, jnp.zeros_like(item)), flags, items))


def put(flags: Flags, value: Real | Whole, items: Slots) -> Slots:
    return jax.tree.map(lambda flag, item: jnp.where(flag, value, item), flags, items)
