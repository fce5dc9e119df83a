"""A simulator is the program of one lane. Lanes that run together make a tile, which is this named axis."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.typing import ArrayLike

from jaxsens.jaxprs.staleness import unused_axes
from jaxsens.jaxprs.vectorise import vectorise
from jaxsens.mistakes import naming_mistakes
from jaxsens.unstable import Traced, trace_plainly

LANES = "lanes"
_platform = contextvars.ContextVar[str | None]("platform", default=None)  # that XLA is to compile this trace for
_Given = TypeVar("_Given")
_Found = TypeVar("_Found")


def on_xla_cpu() -> bool:
    """There XLA makes a loop over memory for each result, and repeats in each what they have in common."""
    return _platform.get() == "cpu"


def on_accelerator() -> bool:
    return _platform.get() not in (None, "cpu")


def trace(function: Callable[[_Given], object], given: _Given, width: int) -> tuple[Traced, jax.tree_util.PyTreeDef]:
    """The jaxpr of a lane in a tile of this width, and the structure of its results."""
    with naming_mistakes():
        return trace_plainly(function, given, axes=[(LANES, width), *unused_axes()])


def vectorised(function: Callable[[_Given], _Found], width: int, platform: str) -> Callable[[_Given], _Found]:
    """The function on a tile of so many lanes, as plain JAX. Its arguments and results are the same in all of them."""

    def tile(given: _Given) -> _Found:
        token = _platform.set(platform)
        try:
            # Left to itself, an accelerator multiplies float32 matrices to three digits.
            with contextlib.nullcontext() if platform == "cpu" else jax.default_matmul_precision("highest"):
                jaxpr, results = trace(function, given, width)
        finally:
            _platform.reset(token)
        return results.unflatten(vectorise(jaxpr, jax.tree.leaves(given), LANES, width, barriers=platform == "cpu"))

    return tile


def own_place() -> jax.Array:
    return jax.lax.axis_index(LANES).astype("uint32")


def tile_width() -> int:
    return jax.lax.axis_size(LANES)


def of_all_lanes(value: ArrayLike) -> jax.Array:
    """With the lanes as a new first axis."""
    return jax.lax.all_gather(value, LANES)
