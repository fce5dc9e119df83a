"""Derivatives in every direction from one reverse pass, inside a program that is differentiated forwards.

Forward mode carries all n directions through each operation. Where a `variation(x)` depends on the parameters alone,
and not on a state that moves with them, one pass backwards from x gives the same n numbers.
"""

import contextlib
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.jaxprs.marks import ANY_SLOPE, is_variation
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.unstable import custom_vmap

_SUMS = names("add add_any sub neg convert_element_type")
_POLYNOMIAL = _SUMS | names("mul slice split squeeze reshape broadcast_in_dim lt le gt ge")
_MANY = 16  # parameters
_FLAT = names("stop_gradient floor ceil round sign")


def moved_by(program: Program, variables: Iterable[int]) -> set[int]:
    """The variables that may have a tangent if these do."""
    moved = set(variables)
    for op in program.ops:
        if op.name not in _FLAT and moved.intersection(op.inputs):
            moved.update(i for i in op.outputs if jnp.issubdtype(program.avals[i].dtype, jnp.inexact))
    return moved


def plant_gradients(program: Program, parameters: int, state: Iterable[int]) -> None:
    """Rewrite the program for `vmap` of `jvp` along each element of the variable `parameters`, in their order.

    `state` holds the other variables that may have tangents.
    """
    direct, indirect = moved_by(program, [parameters]), moved_by(program, state)
    tame = _tame(program)
    wanted = (), program.avals[parameters].dtype
    for op in [op for op in program.ops if is_variation(op)]:
        target_type = program.avals[target := op.inputs[0]]
        if target in indirect or target not in direct or (target_type.shape, target_type.dtype) != wanted:
            continue
        between = _leading_to(program, target, direct)
        read = list(dict.fromkeys([parameters, *(i for earlier_op in between for i in earlier_op.inputs)]))
        # Some operations, such as a `while`, have no reverse mode. Those are left to go forwards.
        with contextlib.suppress(NotImplementedError, ValueError, TypeError, AssertionError):
            if ANY_SLOPE in op.scope and program.avals[parameters].size > _MANY:
                program.replace(op, functools.partial(_in_one_direction, between, read, direct, target), read)
            else:
                program.replace(op, functools.partial(_planted, between, read, direct, tame, target), read)


def _leading_to(program: Program, target: int, moved: set[int]) -> list[Op]:
    """The operations through which a tangent reaches the target."""
    wanted, ops = {target}, []
    for op in reversed(program.ops):
        if wanted.intersection(op.outputs):
            wanted.update(moved.intersection(op.inputs))
            ops.append(op)
    return ops[::-1]


def _tame(program: Program) -> set[int]:
    """The polynomials in the state and the parameters. Their slopes are finite, and need no masks."""

    def is_infinite(x: object) -> bool:
        return isinstance(x, float | np.generic | np.ndarray) and not np.isfinite(x).all()

    tame = {*program.inputs, *(i for i, x in program.constants.items() if not is_infinite(x))}
    for op in program.ops:
        if op.name in _POLYNOMIAL and tame.issuperset(op.inputs):
            tame.update(op.outputs)
    return tame


def _in_one_direction(
    ops: Sequence[Op], read: Sequence[int], moved: set[int], target: int, *values: jax.Array
) -> jax.Array:
    """The size of the slope along a direction in which each parameter moves by its own amount."""
    known = dict(zip(read, stop_gradient(values), strict=True))
    tangents = {read[0]: jnp.asarray(np.random.default_rng(0).uniform(0.5, 1, len(values[0])), values[0].dtype)}
    for op in ops:
        places = [place for place, i in enumerate(op.inputs) if i in tangents]
        operands = [known[i] for i in op.inputs]
        given = [operands[place] for place in places], [tangents[op.inputs[place]] for place in places]
        output_tangents = jax.jvp(functools.partial(_applied, op, operands, places, moved), *given)[1]
        tangents.update(zip([i for i in op.outputs if i in moved], output_tangents, strict=True))
    slope = tangents[target]
    return jnp.where(jnp.isnan(slope), 0, abs(slope))


def _planted(
    ops: Sequence[Op], read: Sequence[int], moved: set[int], tame: set[int], target: int, *values: jax.Array
) -> jax.Array:
    """Zero, with the gradient of `target` as its slopes. The first of the variables `read` holds the parameters."""
    return _plant(
        _gradient(ops, dict(zip(read, stop_gradient(values), strict=True)), moved, tame, target, read[0]), values[0]
    )


class _Term(NamedTuple):
    """A cotangent. Where a `where` has dropped its branch it is zero, and no infinite slope may make that NaN."""

    value: jax.Array
    selected: bool  # whether anything on its way could have dropped it
    dropped: jax.Array | None = None  # where that happened, if it has met a slope since

    def settled(self) -> jax.Array:
        return self.value if self.dropped is None else jnp.where(self.dropped, 0, self.value)


def _gradient(
    ops: Sequence[Op], known: dict[int, jax.Array], moved: set[int], tame: set[int], target: int, source: int
) -> jax.Array:
    terms: dict[int, list[_Term]] = {}
    pieces: dict[int, list[tuple[int, jax.Array]]] = {}  # of a vector's cotangent, each with where it starts

    def arrived(variable: int, like: jax.Array) -> _Term:
        assembled = [_Term(_assembled(pieces.pop(variable), like), True)] if variable in pieces else []
        return _joined([*terms.pop(variable, []), *assembled], like, variable == target)

    for op in reversed(ops):
        if op.name == "slice" and known[op.inputs[0]].ndim == 1 and not op.equation.params["strides"]:
            (start,), (end,) = op.equation.params["start_indices"], op.equation.params["limit_indices"]
            piece = arrived(op.outputs[0], known[op.inputs[0]][start:end]).settled()
            pieces.setdefault(op.inputs[0], []).append((start, piece))
            continue
        places = [place for place, i in enumerate(op.inputs) if i in moved]
        operands = [known[i] for i in op.inputs]
        if elementwise := op.is_elementwise:  # so that each element is masked before any are summed
            whole = jnp.broadcast_shapes(*map(jnp.shape, operands))
            operands = [jnp.broadcast_to(x, whole) if place in places else x for place, x in enumerate(operands)]
        function = functools.partial(_applied, op, operands, places, moved)
        results, backwards = jax.vjp(function, *(operands[place] for place in places))
        outputs = [i for i in op.outputs if i in moved]
        arriving = [arrived(i, x) for i, x in zip(outputs, results, strict=True)]
        first = arriving[0]
        if elementwise and op.name != "select_n":
            risky = (
                first.selected and first.dropped is None and op.name not in _SUMS and not tame.issuperset(op.outputs)
            )
            dropped = first.value == 0 if risky else first.dropped
            operand_terms = [_Term(x, first.selected, dropped) for x in backwards([first.value])]
        else:
            operand_terms = [_Term(x, True) for x in backwards([term.settled() for term in arriving])]
        for place, term in zip(places, operand_terms, strict=True):
            terms.setdefault(op.inputs[place], []).append(_summed_to(term, jnp.shape(known[op.inputs[place]])))
    return arrived(source, known[source]).settled()


def _applied(
    op: Op, operands: Sequence[jax.Array], places: Sequence[int], moved: set[int], *changed: jax.Array
) -> list[jax.Array]:
    """The operation's results that are in `moved`, with `changed` as its operands at `places`."""
    results = op.apply(list((dict(enumerate(operands)) | dict(zip(places, changed, strict=True))).values()))
    return [x for i, x in zip(op.outputs, results, strict=True) if i in moved]


def _assembled(pieces: list[tuple[int, jax.Array]], like: jax.Array) -> jax.Array:
    """The sum of slices of a vector, each given with its start.

    Padding each piece to the whole, as JAX would, takes time as the square of their number.
    """
    layers: list[tuple[int, list[jax.Array]]] = []  # each holds pieces that do not overlap, and has where they end
    for start, piece in sorted(pieces, key=lambda placed: placed[0]):
        place = next((place for place, (end, _) in enumerate(layers) if end <= start), len(layers))
        end, parts = layers[place] if place < len(layers) else (0, [])
        parts += [jnp.zeros(start - end, like.dtype)] * (start > end) + [piece]
        layers[place : place + 1] = [(start + len(piece), parts)]
    wholes = [jax.lax.concatenate([*parts, jnp.zeros(len(like) - end, like.dtype)], 0) for end, parts in layers]
    return functools.reduce(jax.lax.add, wholes)


def _joined(terms: Sequence[_Term], like: jax.Array, is_target: bool) -> _Term:
    if is_target or not terms:
        return _Term(jnp.full_like(like, is_target), not is_target)
    if len(terms) == 1:
        return terms[0]
    return _Term(
        functools.reduce(jax.lax.add, [term.settled() for term in terms]), any(term.selected for term in terms)
    )


def _summed_to(term: _Term, shape: tuple[int, ...]) -> _Term:
    if term.value.shape == shape:
        return term
    axes = [axis for axis in range(term.value.ndim) if not shape or shape[axis] == 1]
    return _Term(term.settled().sum(axes).reshape(shape), term.selected)


@jax.custom_jvp
def _plant(slopes: jax.Array, parameters: jax.Array) -> jax.Array:
    """Zero, with these slopes in the parameters."""
    return jnp.zeros((), slopes.dtype)


@_plant.defjvp
def _plant_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _plant(*primals), _along(primals[0], tangents[1])


@custom_vmap
def _along(slopes: jax.Array, direction: jax.Array) -> jax.Array:
    return slopes @ direction


@_along.def_vmap
def _along_each_axis(
    size: int, batched: Sequence[bool], slopes: jax.Array, directions: jax.Array
) -> tuple[jax.Array, bool]:
    """The directions are the rows of the identity, so the product is not worked out."""
    assert list(batched) == [False, True] and slopes.shape == (size,)
    return slopes, True
