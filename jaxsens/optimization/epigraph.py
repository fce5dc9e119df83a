"""Constraints g(x) ≤ 0 as linear ones, in the epigraph form of Boyd and Vandenberghe (2004).

Each |a|, max or min in g is replaced by a new variable t, with a constraint for each of its pieces: t = |a| gives
a - t ≤ 0 and -a - t ≤ 0. That loses nothing where a larger t can only break the constraints, so a convex piecewise
linear g, such as an L1 norm, becomes linear exactly. Any other t equals its present piece. What curves is linearised.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.jaxprs.program import CALLS, Op, Program

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SIGNS = {"abs": 1, "max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_CHUNK = 2**22  # numbers of the Jacobian at a time
_STRAIGHT = 1e-11  # relative; a Jacobian that predicts the rows so well is kept


class Linearised(NamedTuple):
    """For a step d in the variables and the t, `values + jacobian @ d` is ≤ 0, or zero in the `equalities`."""

    values: np.ndarray
    jacobian: "csr_array"
    equalities: np.ndarray
    kept: np.ndarray  # the rows that count


class _Tangent(NamedTuple):
    place: np.ndarray  # the variables and the t
    values: np.ndarray
    jacobian: "csr_array"
    sizes: "csr_array"  # its absolute value
    is_curved: np.ndarray  # by row
    is_tight: np.ndarray  # by t, whether it must equal its piece


class Epigraph:
    """The constraints `misses(vector)` ≤ 0, or = 0 where `is_equality`, in the elements `variables` of the vector.

    Its rows are the misses, and then the pieces. Its columns are the variables, and then the t.
    """

    def __init__(self, misses: Callable[[jax.Array], jax.Array], variables: np.ndarray, is_equality: np.ndarray):
        self._misses, self._variables, self._is_equality = misses, variables, is_equality
        self._rows_at, self._slopes = jax.jit(self._rows), jax.jit(self._along, static_argnums=3)
        self._tangent: _Tangent | None = None
        self._signs, self._owners = np.zeros(0), np.zeros(0, int)  # of each t; and each piece's t

    def _rows(self, vector: jax.Array, given: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """The rows and the t. Those are `given`, or else take their true values."""
        program = Program(jax.make_jaxpr(self._misses)(vector), inline=CALLS)
        moving, gaps, tops, signs, counts = program.reached_by(program.inputs), [], [], list[int](), list[int]()

        def apply(op: Op, operands: Sequence[jax.Array]) -> list[jax.Array]:
            (top, *_) = outputs = op.apply(operands)
            if op.name not in _SIGNS or op.outputs[0] not in moving or top.dtype.kind != "f" or not top.size:
                return outputs
            top = (
                top if given is None else given[len(signs) : len(signs) + top.size].reshape(top.shape).astype(top.dtype)
            )
            pieces = _pieces(op, operands).reshape(top.size, -1)
            gaps.append(_SIGNS[op.name] * (pieces - top.reshape(-1, 1)).ravel())
            tops.append(top.ravel())
            signs.extend([_SIGNS[op.name]] * top.size)
            counts.extend([pieces.shape[1]] * top.size)
            return [top]

        (misses,) = program.evaluate([vector], apply)
        self._signs, self._owners = np.array(signs, float), np.repeat(np.arange(len(counts)), counts)
        return jnp.concatenate([misses, *gaps]), jnp.concatenate([jnp.zeros(0), *tops])

    def _along(self, vector: jax.Array, place: jax.Array, indices: jax.Array, by_rows: bool) -> jax.Array:
        """These rows of the Jacobian, or these columns."""
        count = len(self._variables)

        def rows(place: jax.Array) -> jax.Array:
            return self._rows(vector.at[self._variables].set(place[:count]), place[count:])[0]

        if not by_rows:
            return jax.vmap(jax.linearize(rows, place)[1])(jax.nn.one_hot(indices, len(place)))
        values, backwards = jax.vjp(rows, place)
        return jax.vmap(backwards)(jax.nn.one_hot(indices, len(values)))[0]  # type: ignore[no-any-return]

    def _at(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64():
            values, tops = self._rows_at(vector)
        return np.asarray(values), np.concatenate([vector[self._variables], np.asarray(tops)])

    def misses(self, vector: np.ndarray, tolerance: float, bounds: np.ndarray) -> np.ndarray:
        """The misses, with zero for any that is within this share of the size of its terms and its bound."""
        (values, place), count = self._at(vector), len(self._is_equality)
        if not np.isfinite(values).all():
            return values[:count]

        def is_rounding(tangent: _Tangent) -> np.ndarray:
            sizes, variables = abs(place), len(self._variables)
            for _nesting in range(2):  # a t is as uncertain as the terms of its pieces
                np.maximum.at(sizes, variables + self._owners, (tangent.sizes @ sizes)[count:])
            return np.asarray(abs(values[:count]) <= tolerance * ((tangent.sizes @ sizes)[:count] + abs(bounds)))

        if self._tangent is not None and not is_rounding(self._tangent).any():
            return values[:count]
        return np.where(is_rounding(self._tangent_at(vector, values, place)), 0.0, values[:count])

    def linearised(self, vector: np.ndarray) -> Linearised | None:
        """None where a constraint is undefined."""
        values, place = self._at(vector)
        if not np.isfinite(values).all():
            return None
        tangent, count = self._tangent_at(vector, values, place), len(self._is_equality)
        is_tight, is_present = tangent.is_tight[self._owners], np.zeros(len(self._owners), bool)
        if is_tight.any():
            on_top = np.flatnonzero(values[count:] == 0)
            is_present[on_top[np.unique(self._owners[on_top], return_index=True)[1]]] = True
        kept = np.concatenate([np.ones(count, bool), ~is_tight | is_present])
        return Linearised(values, tangent.jacobian, np.concatenate([self._is_equality, is_tight]), kept)

    def _tangent_at(self, vector: np.ndarray, values: np.ndarray, place: np.ndarray) -> _Tangent:
        """The Jacobian, of which only the rows that have shown a curve are worked out again."""
        from scipy import sparse

        if (old := self._tangent) is None:
            by_rows, is_curved = len(values) < len(place), np.zeros(len(values), bool)
            lines = self._lines(vector, place, np.arange(min(len(values), len(place))), by_rows, len(values))
            jacobian = lines if by_rows else sparse.csr_array(lines.T)
        else:
            error = values - old.values - old.jacobian @ (place - old.place)
            is_wrong = abs(error) > _STRAIGHT * (old.sizes @ (abs(place) + abs(old.place)) + abs(values))
            if not is_wrong.any():
                return old
            is_curved = old.is_curved | is_wrong
            lines = self._lines(vector, place, np.flatnonzero(is_curved), True, len(values))
            rows = np.where(is_curved, len(values) + is_curved.cumsum() - 1, np.arange(len(values)))
            jacobian = sparse.vstack([old.jacobian, lines], format="csr")[rows]
        self._tangent = _Tangent(place, values, jacobian, abs(jacobian), is_curved, self._tight(jacobian))
        return self._tangent

    def _lines(
        self, vector: np.ndarray, place: np.ndarray, indices: np.ndarray, by_rows: bool, rows: int
    ) -> "csr_array":
        from scipy import sparse

        size, blocks = max(min(_CHUNK // max(rows, len(place)), 2 ** (len(indices) - 1).bit_length()), 1), []
        for first in range(0, max(len(indices), 1), size):
            chosen = indices[first : first + size]
            with jax.enable_x64():
                block = np.asarray(self._slopes(vector, place, np.resize(chosen, size), by_rows))[: len(chosen)]
            # At the tip of a cone, as of a Euclidean norm at zero, the slope is undefined and zero is a subgradient.
            blocks.append(sparse.csr_array(np.where(np.isfinite(block), block, 0.0)))
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")

    def _tight(self, jacobian: "csr_array") -> np.ndarray:
        """By t, whether moving it away from its pieces could help to meet another row, so that it must not."""
        is_tight, count = np.zeros(len(self._signs), bool), len(self._is_equality)
        if not len(is_tight):
            return is_tight
        entries = jacobian[:, len(self._variables) :].tocoo()
        is_other = np.r_[np.full(count, -1), self._owners][entries.row] != entries.col
        helps = entries.data * self._signs[entries.col] < 0
        while True:
            before, is_equality = is_tight.sum(), np.r_[self._is_equality, is_tight[self._owners]]
            is_tight[entries.col[is_other & (helps | is_equality[entries.row])]] = True
            if is_tight.sum() == before:
                return is_tight


def _pieces(op: Op, operands: Sequence[jax.Array]) -> jax.Array:
    """The numbers that each element of the result is the greatest or least of, along the last axis."""
    if op.name.startswith("reduce"):
        axes = op.equation.params["axes"]
        moved = jnp.moveaxis(operands[0], axes, range(-len(axes), 0))
        return moved.reshape(-1, math.prod(moved.shape[-len(axes) :]))
    return jnp.stack(jnp.broadcast_arrays(*operands, *([-operands[0]] if op.name == "abs" else [])), -1)
