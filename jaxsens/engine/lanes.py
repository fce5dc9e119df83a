"""A kernel is the program of one lane. Lanes that run together make a tile, which is this named axis."""

from collections.abc import Callable
from typing import TypeVar

import jax

LANES = "lanes"
_Given, _Found = TypeVar("_Given"), TypeVar("_Found")


def vectorised(function: Callable[[_Given], _Found], width: int) -> Callable[[_Given], _Found]:
    """The function on a tile of so many lanes, as plain JAX. Its arguments and results are the same in all of them."""
    return lambda given: jax.vmap(lambda: function(given), (), None, LANES, width)()


def own_place() -> jax.Array:
    return jax.lax.axis_index(LANES).astype("uint32")


def tile_width() -> int:
    return jax.lax.axis_size(LANES)


def of_all_lanes(value: jax.Array) -> jax.Array:
    """With the lanes as a new first axis."""
    return jax.lax.all_gather(value, LANES)
