"""Marks that code leaves in a trace, for automatic differentiation and for the analysis of jumps."""

from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.program import Op

CONTINUOUS = "jaxsens_continuous"
REORDERING = "jaxsens_reordering"


def continuous() -> AbstractContextManager[None]:
    """Declare that the block's results move continuously with its inputs, whatever comparisons it makes.

    Returns:
        A context manager, for use in a model's step or a measure.

    Example:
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


def reordering() -> AbstractContextManager[None]:
    """Declare that the block's comparisons only choose the order of events that commute.

    Averages over time then stay continuous (Glasserman, 1991), though the state at an instant does not.
    """
    return jax.named_scope(REORDERING)


@jax.custom_jvp
def variation(x: jax.Array) -> jax.Array:
    """Zero, with all the derivatives of `x`. The value of `x` is never computed, and may be infinite."""
    return jax.lax.select(False, x, jnp.zeros_like(x))  # XLA folds this, but vmap sees that it is batched like x


@variation.defjvp
def _variation_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return variation(primals[0]), tangents[0]


def is_variation(op: Op) -> bool:
    source = op.equation.params["call_jaxpr"].debug_info.func_src_info if op.name == "custom_jvp_call" else ""
    return source.startswith(f"variation at {variation.fun.__code__.co_filename}")
