"""A `while_loop` that can be differentiated in reverse, in memory that does not grow with its length.

The pass backwards keeps a stack of a few states, and recomputes those between. With f free places, r turns can be
reversed by running none more than t times if r ≤ C(f + t, t), and the next state to keep then lies r t / (f + t) turns
on (Griewank, 1992). So 128 places reverse 8,000 turns in two runs, and ten million in four.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.jaxprs import compensation
from jaxsens.jaxprs.program import Program
from jaxsens.unstable import Tracer

PLACES = 128
_FEWEST_PLACES, _KEPT_NUMBERS = 16, 2**17
_MOST_RUNS = 24
_State = TypeVar("_State")
_Rest = TypeVar("_Rest")


def reversible_loop(
    go_on: Callable[[jax.Array, _State, _Rest], jax.Array],
    body: Callable[[jax.Array, _State, PyTree, _Rest], tuple[_State, PyTree, _Rest]],
    state: _State,
    sums: PyTree,
    rest: _Rest,
) -> tuple[jax.Array, _State, PyTree, _Rest]:
    """Run `body` while `go_on` holds. Return the number of turns, and the final `state`, `sums` and `rest`.

    Only the `state` may affect later turns, or have to be kept.

    The body only adds to `sums`, and `rest` has no derivative.
    """
    program = Program.trace(body, jnp.int32(0), state, sums, rest)
    closed = {i: x for i, x in program.constants.items() if isinstance(x, Tracer)}

    def turn(constants: PyTree, index: jax.Array, *now: PyTree) -> PyTree:
        return program.with_constants(constants).run((index, *now))

    @jax.custom_vjp
    def loop(constants: PyTree, state: _State, sums: PyTree, rest: _Rest) -> PyTree:
        start = jnp.int32(0), state, sums, rest
        return jax.lax.while_loop(
            lambda now: go_on(now[0], now[1], now[3]), lambda now: (now[0] + 1, *turn(constants, *now)), start
        )

    def forwards(*given: PyTree) -> PyTree:
        final = loop.fun(*given)
        return final, (final[0], given)

    def backwards(kept: PyTree, cotangents: PyTree) -> PyTree:
        turns, (constants, state, sums, rest) = jax.tree.map(jnp.asarray, kept)

        def advance(constants: PyTree, index: jax.Array, state: _State) -> PyTree:
            return turn(constants, index, state, sums, rest)[:2]

        of_inputs = _reverse(advance, turns, constants, state, _reals(cotangents[1]), cotangents[2])
        return *of_inputs, cotangents[2], None

    loop.defvjp(forwards, backwards)
    return loop(closed, *jax.tree.map(jnp.asarray, (state, sums, rest)))


def _reals(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _reverse(
    advance: Callable[..., PyTree],
    turns: jax.Array,
    constants: PyTree,
    first: PyTree,
    of_state: PyTree,
    of_sums: PyTree,
) -> tuple[PyTree, PyTree]:
    """The cotangents of the constants and of the first state."""
    size = sum(np.size(x) for x in jax.tree.leaves(first))
    places = int(np.clip(_KEPT_NUMBERS // max(size, 1), _FEWEST_PLACES, PLACES))

    def at(stack: PyTree, top: jax.Array) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, top, keepdims=False), stack)

    def undo_last(now: PyTree) -> PyTree:
        left, top, stack, (leading, of_constants), of_state = now

        def keep_one_more(kept: PyTree) -> PyTree:
            top, stack = kept
            index, state = at(stack, top)
            end = index + _stride(left - 1 - index, places - 2 - top)
            state = jax.lax.fori_loop(index, end, lambda i, state: advance(constants, i, state)[0], state)
            return top + 1, jax.tree.map(
                lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, top + 1, 0), stack, (end, state)
            )

        top, stack = jax.lax.while_loop(lambda kept: kept[1][0][kept[0]] < left - 1, keep_one_more, (top, stack))
        index, state = at(stack, top)

        def last_turn(*reals: PyTree) -> PyTree:
            whole = eqx.combine(reals, (constants, state))
            following, sums = advance(whole[0], index, whole[1])
            return _reals(following), sums

        more, of_state = jax.vjp(last_turn, *_reals((constants, state)))[1]((of_state, of_sums))
        parts = compensation.carried_over(leading, jax.tree.map(jnp.add, of_constants, more))
        return left - 1, top - 1, stack, parts, of_state

    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (places, *x.shape)), (jnp.int32(0), first))
    zeros = jax.tree.map(jnp.zeros_like, _reals(constants))
    start = turns, jnp.int32(0), stack, (compensation.leading_zeros(zeros), zeros), of_state
    parts, of_first = jax.lax.while_loop(lambda now: now[0] > 0, undo_last, start)[3:]
    return compensation.whole(*parts), of_first


def _stride(turns: jax.Array, free: jax.Array) -> jax.Array:
    counts = np.arange(1, _MOST_RUNS, dtype=np.float32)
    runs = 1 + (jnp.cumprod((free + counts) / counts) < turns).sum(dtype=jnp.int32)
    return jnp.clip(jnp.ceil(turns * (runs / (free + runs))).astype(jnp.int32), 1, turns)
