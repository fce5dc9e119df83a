"""Rerolling: like formulas that a program works out one by one become one formula on tables of their operands.

A thousand rates `k[j] * x[a] * x[b]` that are stacked into an array trace to thousands of operations. They differ only
in which elements they read, so they become three gathers and two products (Larsen and Amarasinghe, 2000). Each element
is still computed by the same operations, and so is unchanged. Where the program reads only a few elements of such an
array, at places that it works out, the formulas are applied to those rows of the tables alone.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.jaxprs.marks import marks_of
from jaxsens.jaxprs.program import ELEMENTWISE, Op, Program, names
from jaxsens.unstable import Tracer

_FEWEST = 16  # elements of an array that is worth rerolling
_MOST_SHARERS = 8  # of a result that is worked out again in each formula that reads it
_MOST_DEPTH = 100
_ROLLED = ELEMENTWISE | names("not floor ceil round sign rem clamp stop_gradient is_finite")


class _Formula(NamedTuple):
    """How one number is computed: its operations in order, and its operands, which it does not compute itself."""

    shape: Hashable  # equal for formulas that differ only in which element or number each operand is
    ops: list[Op]
    operands: list[int]


def scalars_of(program: Program, variable: int) -> list[int] | None:
    """The numbers that a vector is put together from, if it is."""
    if (op := program.makers.get(variable)) is None or len(program.avals[variable].shape) != 1:
        return None
    if op.name == "concatenate":
        parts = [scalars_of(program, i) for i in op.inputs]
        return None if None in parts else [i for part in parts for i in part or ()]
    is_one = op.name in ("broadcast_in_dim", "reshape") and program.avals[variable].size == 1
    return list(op.inputs) if op.name == "stack" or (is_one and not program.avals[op.inputs[0]].shape) else None


class _Analysis:
    def __init__(self, program: Program) -> None:
        self.program, self.makers = program, program.makers
        self.sharers = Counter(i for op in program.ops for i in set(op.inputs))

    def place(self, variable: int) -> tuple[int, int]:
        """The array that a number is an element of, and where in it once flattened. It may be its own array."""
        op, avals = self.makers.get(variable), self.program.avals
        if op is not None and (op.name == "squeeze" or (op.name == "reshape" and not op.equation.params["dimensions"])):
            return self.place(op.inputs[0])
        if op is not None and op.name == "slice" and not any(s > 1 for s in op.equation.params["strides"] or ()):
            whole, sizes = avals[op.inputs[0]].shape, avals[variable].shape
            if sizes[1:] == whole[1:] or all(size == 1 for size in sizes):  # so that it is one stretch of the whole
                array, start = self.place(op.inputs[0])
                return array, start + int(np.ravel_multi_index(op.equation.params["start_indices"], whole))
        return variable, 0

    def is_known(self, variable: int) -> bool:
        return variable in self.program.constants and not isinstance(self.program.constants[variable], Tracer)

    def source(self, variable: int) -> Hashable:
        """What like operands have in common."""
        array, aval = self.place(variable)[0], self.program.avals[variable]
        return aval.dtype, "known" if self.is_known(variable) else array if self.program.avals[array].size > 1 else None

    def formula(self, result: int) -> _Formula:
        ops, operands, shape, numbers = list[Op](), list[int](), list[Hashable](), dict[int, int]()

        def visit(variable: int, depth: int) -> int:
            if variable in numbers:
                return numbers[variable]
            op = self.makers.get(variable)
            if op and op.name in _ROLLED and self.sharers[variable] <= _MOST_SHARERS and depth < _MOST_DEPTH:
                inputs = tuple(visit(i, depth + 1) for i in op.inputs)
                shape.append((op.name, inputs, repr(op.equation.params), marks_of(op)))
                ops.append(op)
            else:
                shape.append(self.source(variable))
                operands.append(variable)
            numbers[variable] = len(shape) - 1
            return len(shape) - 1

        visit(result, 0)
        return _Formula(tuple(shape), ops, operands)


def reroll(program: Program) -> None:
    """Rewrite, in place, each long vector that the program puts together from numbers."""
    analysis, done = _Analysis(program), set[int]()
    for op in reversed(list(program.ops)):
        elements = scalars_of(program, op.outputs[0]) if op.name in ("stack", "concatenate") else None
        if elements is None or len(elements) <= _FEWEST:
            continue
        done.update(op.inputs if op.name == "concatenate" else ())
        if op.outputs[0] not in done and any(existing is op for existing in program.ops):
            _rewrite(program, analysis, op, elements)


def _rewrite(program: Program, analysis: _Analysis, op: Op, elements: Sequence[int]) -> None:
    formulas, groups = [analysis.formula(i) for i in elements], defaultdict[Hashable, list[int]](list)
    for index, formula in enumerate(formulas):
        groups[formula.shape].append(index)
    operands = (i for formula in formulas for i in formula.operands if not analysis.is_known(i))
    arrays = list(dict.fromkeys(analysis.place(i)[0] for i in operands))
    order = np.argsort(np.concatenate(list(groups.values())))  # of each element, among those of the groups in turn

    tables = [
        [_column(analysis, variables) for variables in zip(*(formulas[i].operands for i in members), strict=True)]
        for members in groups.values()
    ]

    def by_group(values: Sequence[jax.Array], take: Callable[[jax.Array, np.ndarray], jax.Array]) -> list[jax.Array]:
        given, parts = dict(zip(arrays, values, strict=True)), []
        for (first, *_), columns in zip(groups.values(), tables, strict=True):
            pairs = zip(formulas[first].operands, columns, strict=True)
            known = {operand: take(column.vector(given), column.places) for operand, column in pairs}
            for step in formulas[first].ops:
                (known[step.outputs[0]],) = step.apply_in_scope([known[i] for i in step.inputs])
            parts.append(known[elements[first]])
        return parts

    def whole(*values: jax.Array) -> jax.Array:
        return jnp.copy(_taken(jax.lax.concatenate(by_group(values, _taken), 0), order))

    def few(places: jax.Array, *values: jax.Array) -> jax.Array:
        sizes = list(map(len, groups.values()))
        group = _at(np.repeat(np.arange(len(sizes)), sizes)[order], places[:, 0])
        row = _at(np.concatenate(list(map(np.arange, sizes)))[order], places[:, 0])
        return jax.lax.select_n(group, *by_group(values, lambda vector, column: _at(vector, _at(column, row))))

    for reader in [
        reader for reader in program.ops if reader.inputs[:1] == op.outputs and _is_look_up(program, reader)
    ]:
        if program.avals[reader.outputs[0]].size * sum(map(len, tables)) < len(elements):
            program.replace(reader, few, [reader.inputs[1], *arrays], keep_sites=True)
    if any(existing is op for existing in program.ops):
        program.replace(op, whole, arrays, keep_sites=True)


def _is_look_up(program: Program, op: Op) -> bool:
    """Whether it is `vector.at[places].get(mode="clip")`, for a vector of places."""
    if op.name != "gather" or op.equation.params["mode"] != jax.lax.GatherScatterMode.CLIP:
        return False
    return op.equation.params["dimension_numbers"][:2] == ((), (0,)) and len(program.avals[op.outputs[0]].shape) == 1


class _Column(NamedTuple):
    """One operand of each of some like formulas: the elements at `places` of a vector."""

    source: np.ndarray | list[int]  # known numbers; or the variable of an array; or those of single numbers
    places: np.ndarray

    def vector(self, values: Mapping[int, jax.Array]) -> jax.Array:
        if isinstance(self.source, np.ndarray):
            return jnp.asarray(self.source)
        if len(self.source) == 1:
            return values[self.source[0]].ravel()
        return jnp.stack([values[source].reshape(()) for source in self.source])


def _column(analysis: _Analysis, variables: Sequence[int]) -> _Column:
    program = analysis.program
    if analysis.is_known(variables[0]):
        numbers = np.array([program.constants[i] for i in variables], program.avals[variables[0]].dtype)
        if len({x.tobytes() for x in numbers}) == 1:
            return _Column(numbers[:1], np.zeros(len(numbers), int))
        return _Column(numbers, np.arange(len(numbers)))
    sources, offsets = zip(*map(analysis.place, variables), strict=True)
    distinct = {source: place for place, source in enumerate(dict.fromkeys(sources))}
    return _Column(list(distinct), np.array(offsets if len(distinct) == 1 else [distinct[i] for i in sources]))


def _at(vector: np.ndarray | jax.Array, places: jax.Array) -> jax.Array:
    """`vector[places]`, where a place past the end gives the last element."""
    if isinstance(vector, np.ndarray):
        if (vector == vector[0] + np.arange(len(vector))).all():  # a sum is quicker than a look-up
            return jnp.clip(places, 0, len(vector) - 1) + np.int32(vector[0])
        vector = jnp.asarray(vector, np.int32)
    return vector.at[places].get(mode="clip", wrap_negative_indices=False)


def _taken(vector: jax.Array, places: np.ndarray) -> jax.Array:
    """`vector[places]`, as a slice where that will do."""
    first, steps = int(places[0]), set(np.diff(places).tolist()) or {1}
    if steps == {0}:
        return jnp.broadcast_to(vector[first], places.shape)
    if len(steps) == 1 and (step := steps.pop()) > 0:
        return jax.lax.slice(vector, (first,), (int(places[-1]) + 1,), None if step == 1 else (step,))
    return vector.at[places.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
