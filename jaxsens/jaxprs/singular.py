"""Functions whose slope is infinite at the end of their domain, as `sqrt`'s is at zero.

JAX multiplies that slope by a tangent of zero, and gets NaN. But what stands still changes nothing, so here it is 0.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.unstable import SymbolicZero

_STEEP = names("sqrt rsqrt cbrt pow log log1p asin acos acosh atanh erf_inv")


def guard(program: Program, moved: set[int]) -> None:
    """Rewrite the user's own operations for forward mode. The new rule is not linear, so it has no reverse mode."""
    for op in [op for op in program.ops if op.name in _STEEP and op.inputs[0] in moved and place_of(op)]:
        program.replace(op, functools.partial(_guarded, op), op.inputs)


def _guarded(op: Op, *operands: jax.Array) -> list[jax.Array]:
    @jax.custom_jvp
    def function(*operands: jax.Array) -> jax.Array:
        return op.apply(operands)[0]

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        total = jnp.zeros_like(result := function(*primals))
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                total += _term(op, primals, place, tangent)
        return result, total

    return [function(*operands)]


def _term(op: Op, primals: Sequence[jax.Array], place: int, tangent: jax.Array) -> jax.Array:
    def in_one(x: jax.Array) -> jax.Array:
        return op.apply([*primals[:place], x, *primals[place + 1 :]])[0]

    term = jax.jvp(in_one, (primals[place],), (tangent,))[1]
    return jnp.where((tangent == 0) & jnp.isnan(term), 0, term)
