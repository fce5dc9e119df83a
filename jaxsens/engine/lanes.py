"""A simulator is the program of one lane. Lanes that run together make a tile, which is this named axis."""

import contextlib
import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxsens.arrays import Whole
from jaxsens.errors import SimulationError
from jaxsens.jaxprs.endless import MAX_TURNS, LimitedLoops, has_users_loop
from jaxsens.jaxprs.staleness import unused_axes
from jaxsens.jaxprs.vectorise import vectorise
from jaxsens.mistakes import naming_mistakes
from jaxsens.unstable import Traced, trace_plainly

LANES = "lanes"
_platform = contextvars.ContextVar[str | None]("platform", default=None)  # that XLA is to compile this trace for
_Given = TypeVar("_Given")


def on_xla_cpu() -> bool:
    """Whether this trace is for XLA on the CPU, which loops once for each result and repeats their shared work."""
    return _platform.get() == "cpu"


def on_accelerator() -> bool:
    return _platform.get() not in (None, "cpu")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Finished:
    """What a lane's program gives: its results, unless one of the user's loops had to be cut off."""

    results: PyTree
    endless: Whole = None  # type: ignore[assignment]  # see `LimitedLoops`; None where there is no such loop
    lines: tuple[str, ...] = field(default=(), metadata={"static": True})

    def checked(self) -> PyTree:
        if self.endless is not None and self.endless:
            raise SimulationError(
                f"the loop at {self.lines[int(self.endless) - 1]} had not ended after {MAX_TURNS:,} turns on a path. "
                "Make sure that its test comes to fail from every start, as by also counting its turns."
            )
        return self.results


def trace(function: Callable[[_Given], object], given: _Given, width: int) -> tuple[Traced, jax.tree_util.PyTreeDef]:
    """The jaxpr of a lane in a tile of this width, and the structure of its results, which is a `Finished`."""
    axes = [(LANES, width), *unused_axes()]
    with naming_mistakes():
        jaxpr, results = trace_plainly(lambda given: Finished(function(given)), given, axes=axes)
    if not has_users_loop(jaxpr):
        return jaxpr, results

    def limited(given: _Given) -> Finished:
        loops = LimitedLoops(LANES)
        leaves, endless = loops.run(jaxpr, jax.tree.leaves(given), jnp.int32(0))
        return Finished(results.unflatten(leaves).results, jax.lax.pmax(endless, LANES), tuple(loops.lines))

    return trace_plainly(limited, given, axes=axes)


def vectorised(function: Callable[[_Given], object], width: int, platform: str) -> Callable[[_Given], Finished]:
    """The function on a tile of so many lanes, as plain JAX. Its arguments and results are the same in all of them."""

    def tile(given: _Given) -> Finished:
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
    """The value in every lane of the tile, stacked along a new first axis."""
    return jax.lax.all_gather(value, LANES)
