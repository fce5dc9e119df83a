"""Marks that code leaves in a trace, for automatic differentiation and for the analysis of jumps."""

import re
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.jaxprs.program import Op
from jaxsens.jaxprs.sites import lines_of, users_line

CONTINUOUS = "jaxsens_continuous"
SMOOTH = "jaxsens_smooth"
REORDERING = "jaxsens_reordering"
COUNT = "jaxsens_count"
LAW = "jaxsens_law"  # the making of a draw from its uniforms
ANSWERED = "jaxsens_answered"  # a branch whose jump has a term of its own
UNUSED = "jaxsens_unused"  # a `where` that changes only results which are thrown away
ANY_SLOPE = "jaxsens_any_slope"
UNFILLED = "jaxsens_unfilled"
CACHED = "jaxsens_cached"  # kept only to save work, and no part of the state
_FIELD = "jaxsens_field:"


def continuous() -> AbstractContextManager[None]:
    """Declare that the block's results move continuously with its inputs, whatever comparisons it makes.

    Returns:
        A context manager, for use in a model's step or a measure.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> def excess(outputs, params):
        ...     with js.continuous():
        ...         return jnp.where(outputs["wait"] > 1, outputs["wait"] - 1, 0.0)
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.Steps(10), {"excess": js.Mean(excess)})
        >>> js.estimate(study, {"lam": 0.5}, samples=1000).rows[1].method
        'ipa'
    """
    return jax.named_scope(CONTINUOUS)


def smooth() -> AbstractContextManager[None]:
    """Declare that the block's derivatives, of every order, are right for their purpose wherever it branches."""
    return jax.named_scope(SMOOTH)


def reordering() -> AbstractContextManager[None]:
    """Declare that the block's comparisons only choose the order of events that commute.

    Averages over time then stay continuous (Glasserman, 1991), though the state at an instant does not.
    """
    return jax.named_scope(REORDERING)


def as_count(x: Real) -> jax.Array:
    """`x` itself, marked as a whole number: whatever moves it makes it jump."""
    with jax.named_scope(COUNT):
        return jax.lax.stop_gradient(jnp.asarray(x, float))


def cached(values: PyTree) -> PyTree:
    """`values`, marked as kept only to save working them out again, and with no derivative.

    What they were made from does not thereby become part of the state, so whatever reads them must declare its own
    dependence on the parameters, by `variation`.
    """
    with jax.named_scope(CACHED):
        return jax.lax.stop_gradient(values)


def unfilled(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Zeros that are overwritten before they are read, so that a compiler need not write them."""
    with jax.named_scope(UNFILLED):
        return jnp.zeros(shape, dtype)


def from_field(field: str) -> AbstractContextManager[None]:
    """Mark what a config's formula computes, since it has no line of Python."""
    return jax.named_scope(_FIELD + field.encode().hex())


def marks_of(op: Op) -> frozenset[str]:
    """The marks around an operation that bear on its meaning, and the JAX functions that it is a part of."""
    return frozenset(
        re.findall(f"{CONTINUOUS}|{SMOOTH}|{REORDERING}|{COUNT}|{LAW}|{UNUSED}|{UNFILLED}|{CACHED}|<.*?>", op.scope)
    )


def place_of(op: Op) -> str | None:
    """The user's own line, or config field, that the operation comes from."""
    if fields := re.findall(f"{_FIELD}([0-9a-f]+)", op.scope):
        return bytes.fromhex(fields[-1]).decode()
    line = users_line(lines_of(op.site))
    return None if line is None else str(line)


@jax.custom_jvp
def variation(x: jax.Array) -> jax.Array:
    """Zero, with all the derivatives of `x`. The value of `x` is never computed, and may be infinite."""
    return jax.lax.select(False, x, jnp.zeros_like(x))  # XLA folds this, but vmap sees that it is batched like x


@variation.defjvp
def _variation_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return variation(primals[0]), tangents[0]


def any_slope(x: jax.Array) -> jax.Array:
    """`variation(x)`, for a caller that asks only whether it has a slope. With many parameters, its value may tell."""
    with jax.named_scope(ANY_SLOPE):
        return variation(x)


def is_variation(op: Op) -> bool:
    source = op.equation.params["call_jaxpr"].debug_info.func_src_info if op.name == "custom_jvp_call" else ""
    return source.startswith(f"variation at {variation.fun.__code__.co_filename}")
