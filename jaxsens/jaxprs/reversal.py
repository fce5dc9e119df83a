"""A `while_loop` that can be differentiated in reverse, in memory that does not grow with its length.

Each turn writes what its reverse pass needs to a tape, which holds the latest turns. Earlier ones are taped again, a
tape's length at a time, from a stack of a few states. With f free places, r such stretches can be reversed by running
none more than t times if r ≤ C(f + t, t), and the next state to keep then lies r t / (f + t) stretches on (Griewank,
1992). So 16 places reverse 150 stretches in two more runs, and 4,800 in four.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.jaxprs import compensation
from jaxsens.jaxprs.in_place import run_in_place
from jaxsens.jaxprs.marks import unfilled
from jaxsens.jaxprs.program import Program, names
from jaxsens.unstable import Tracer

PLACES = 128
_FEWEST_PLACES, _KEPT_NUMBERS = 16, 2**17
_MOST_RUNS = 24
_CHEAP = names("broadcast_in_dim convert_element_type reshape squeeze not")  # redone rather than taped
_State = TypeVar("_State")
_Rest = TypeVar("_Rest")
Tape = list[jax.Array]


def reversible_loop(
    go_on: Callable[[jax.Array, _State, _Rest], jax.Array],
    body: Callable[[jax.Array, _State, PyTree, _Rest], tuple[_State, PyTree, _Rest]],
    state: _State,
    sums: PyTree,
    rest: _Rest,
    taped_numbers: int,
) -> tuple[jax.Array, _State, PyTree, _Rest]:
    """Run `body` while `go_on` holds. Return the number of turns, and the final `state`, `sums` and `rest`.

    Only the `state` may affect later turns, or have to be kept. The body only adds to `sums`, and `rest` has no
    derivative. The tape holds about `taped_numbers`. With none, it holds only the state before one turn, from which
    the reverse pass works out the rest.
    """
    program = Program.trace(body, jnp.int32(0), state, sums, rest)
    closed = {i: x for i, x in program.constants.items() if isinstance(x, Tracer)}
    traced: list[_TapedTurn] = []

    def turn(constants: PyTree, index: jax.Array, *now: PyTree) -> PyTree:
        return program.with_constants(constants).run((index, *now))

    def goes_on(now: PyTree) -> jax.Array:
        return go_on(now[0], now[1], now[3])

    @jax.custom_vjp
    def loop(constants: PyTree, *start: PyTree) -> PyTree:
        return jax.lax.while_loop(goes_on, lambda now: (now[0] + 1, *turn(constants, *now)), (jnp.int32(0), *start))

    def forwards(constants: PyTree, *start: PyTree) -> PyTree:
        constants, start = jax.tree.map(jnp.asarray, (constants, start))
        traced[:] = [taped := _TapedTurn(turn, constants, start, taped_numbers)]

        def advance(now: PyTree) -> PyTree:
            return now[0] + 1, *taped.forwards(constants, now[0], now[1:-1], now[-1])

        *final, tape = jax.lax.while_loop(goes_on, advance, (jnp.int32(0), *start, taped.blank_tape()))
        return tuple(final), (final[0], tape, constants, start)

    def backwards(kept: PyTree, cotangents: PyTree) -> PyTree:
        turns, tape, constants, start = jax.tree.map(jnp.asarray, kept)
        of_inputs = _reverse(traced[0], turns, tape, constants, start, _reals(cotangents[1]), cotangents[2])
        return *of_inputs, cotangents[2], None

    loop.defvjp(forwards, backwards)
    return loop(closed, *jax.tree.map(jnp.asarray, (state, sums, rest)))


def _reals(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _at(stack: PyTree, place: jax.Array) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, place, 0, False, allow_negative_indices=False), stack)


def _put(stack: PyTree, place: jax.Array, new: PyTree) -> PyTree:
    def put(whole: jax.Array, row: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(whole, row, place, 0, allow_negative_indices=False)

    return jax.tree.map(put, stack, new)


class _TapedTurn:
    """One turn and its reverse pass as two programs, with a row of the tape between them."""

    def __init__(self, turn: Callable[..., PyTree], constants: PyTree, start: PyTree, taped_numbers: int) -> None:
        def both(constants: PyTree, index: jax.Array, now: PyTree, cotangents: PyTree) -> PyTree:
            def of_reals(*reals: PyTree) -> PyTree:
                fixed, state = eqx.combine(reals, (constants, now[0]))
                following = turn(fixed, index, state, *now[1:])
                return (_reals(following[0]), following[1]), following

            _, pull_back, following = jax.vjp(of_reals, *_reals((constants, now[0])), has_aux=True)
            more, of_state = pull_back(cotangents[1:])
            return following, (jax.tree.map(jnp.add, cotangents[0], more), of_state)

        arguments = constants, jnp.int32(0), start, (_reals(constants), _reals(start[0]), start[1])
        whole = Program.trace(both, *arguments)
        fixed, index, now, cotangents = jax.tree.unflatten(jax.tree.structure(arguments), whole.inputs)
        following, results = whole.out_tree.unflatten(whole.outputs)
        fixed, changing, cotangents = map(jax.tree.leaves, (fixed, (index, now), cotangents))
        forward = whole.reached_by(changing) - whole.reached_by(cotangents)
        needed = set(jax.tree.leaves(results))
        for op in reversed(whole.ops):
            if needed.intersection(op.outputs) and (forward.isdisjoint(op.outputs) or op.name in _CHEAP):
                needed = needed.difference(op.outputs).union(op.inputs)
        taped = sorted(needed & forward if taped_numbers else whole.sources(jax.tree.leaves(results)) & set(changing))
        self._forwards = whole.part([*fixed, *changing], (following, taped))
        self._backwards = whole.part([*fixed, *taped, *cotangents], results)
        self._rows = [whole.avals[i] for i in taped]
        # It is odd, or the rows of all the arrays would compete for the same lines of the cache.
        self.length = taped_numbers // max(sum(row.size for row in self._rows), 1) | 1

    def _place(self, index: jax.Array) -> Any:
        return 0 if self.length == 1 else jax.lax.rem(index, np.int32(self.length))

    def blank_tape(self) -> Tape:
        return [unfilled((self.length, *row.shape), row.dtype) for row in self._rows]

    def forwards(self, constants: PyTree, index: jax.Array, now: PyTree, tape: Tape) -> PyTree:
        following, row = self._forwards.run((constants, index, now))
        return *following, _put(tape, self._place(index), row)

    def backwards(self, constants: PyTree, index: jax.Array, tape: Tape, cotangents: PyTree) -> PyTree:
        """From the cotangents of the constants, of the next state and of the sums: the first two before the turn."""
        row = _at(tape, self._place(index))
        operands = jax.tree.leaves((constants, row, cotangents))
        return self._backwards.out_tree.unflatten(run_in_place(self._backwards, operands))


class _Rewinding(NamedTuple):
    """The kept states, each with the number of the stretch that it starts, and the tape."""

    top: jax.Array
    stack: PyTree
    tape: Tape
    taped_from: jax.Array  # the first turn on the tape


def _reverse(
    taped: _TapedTurn,
    turns: jax.Array,
    tape: Tape,
    constants: PyTree,
    start: Sequence[PyTree],
    of_state: PyTree,
    of_sums: PyTree,
) -> tuple[PyTree, PyTree]:
    """The cotangents of the constants and of the first state."""
    size, length = sum(np.size(x) for x in jax.tree.leaves(start[0])), taped.length
    places = int(np.clip(_KEPT_NUMBERS // max(size, 1), _FEWEST_PLACES, PLACES))

    def advance(index: jax.Array, now: PyTree) -> PyTree:
        state, _, _, tape = taped.forwards(constants, index, (now[0], *start[1:]), now[1])
        return state, tape

    def run_on(left: jax.Array, now: _Rewinding) -> _Rewinding:
        """Run from the last kept state: to the next one to keep, or through the stretch that ends at `left`."""
        (stretch, state), last = _at(now.stack, now.top), (left - 1) // length
        following, is_last = stretch + _stride(last - stretch, places - 2 - now.top), stretch == last
        end = jnp.where(is_last, left, following * length)
        state, tape = jax.lax.fori_loop(stretch * length, end, advance, (state, now.tape))
        stack = _put(now.stack, now.top + 1, (following, state))
        return _Rewinding(
            jnp.where(is_last, now.top - 1, now.top + 1), stack, tape, jnp.where(is_last, last * length, left)
        )

    def undo_stretch(now: PyTree) -> PyTree:
        left, rewinding, *cotangents = now
        rewinding = jax.lax.while_loop(lambda kept: kept.taped_from >= left, lambda kept: run_on(left, kept), rewinding)

        def undo_turn(count: jax.Array, cotangents: PyTree) -> PyTree:
            (leading, of_constants), of_state = cotangents
            given = of_constants, of_state, of_sums
            of_constants, of_state = taped.backwards(constants, left - 1 - count, rewinding.tape, given)
            return compensation.carried_over(leading, of_constants), of_state

        if length == 1:
            return left - 1, rewinding, *undo_turn(jnp.int32(0), cotangents)
        undone = jax.lax.fori_loop(np.int32(0), left - rewinding.taped_from, undo_turn, tuple(cotangents))
        return rewinding.taped_from, rewinding, *undone

    first = jnp.int32(0), start[0]
    stack = _put(jax.tree.map(lambda x: unfilled((places, *x.shape), x.dtype), first), first[0], first)
    rewinding = _Rewinding(jnp.int32(0), stack, tape, jnp.maximum(turns - length, 0))
    zeros = jax.tree.map(jnp.zeros_like, _reals(constants))
    now = turns, rewinding, (compensation.leading_zeros(zeros), zeros), of_state
    parts, of_first = jax.lax.while_loop(lambda now: now[0] > 0, undo_stretch, now)[2:]
    return compensation.whole(*parts), of_first


def _stride(stretches: jax.Array, free: jax.Array) -> jax.Array:
    counts = np.arange(1, _MOST_RUNS, dtype=np.float32)
    runs = 1 + (jnp.cumprod((free + counts) / counts) < stretches).sum(dtype=jnp.int32)
    return jnp.clip(jnp.ceil(stretches * (runs / (free + runs))).astype(jnp.int32), 1, jnp.maximum(stretches, 1))
