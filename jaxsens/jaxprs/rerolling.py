"""Rerolling: like formulas that a program works out one by one become one formula on tables of their operands.

A thousand rates `k[j] * x[a] * x[b]` that are stacked into an array trace to thousands of operations. They differ only
in which elements they read, so they become three gathers and two products (Larsen and Amarasinghe, 2000). Each element
is still computed by the same operations, and so is unchanged.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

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


class _Analysis:
    def __init__(self, program: Program) -> None:
        self.program, self.makers = program, program.makers
        self.sharers = Counter(i for op in program.ops for i in set(op.inputs))

    def elements(self, variable: int) -> list[int] | None:
        """The numbers that a vector is put together from, if it is."""
        if (op := self.makers.get(variable)) is None or len(self.program.avals[variable].shape) != 1:
            return None
        if op.name == "concatenate":
            parts = [self.elements(i) for i in op.inputs]
            return None if None in parts else [i for part in parts for i in part or ()]
        is_one = op.name in ("broadcast_in_dim", "reshape") and self.program.avals[variable].size == 1
        return (
            list(op.inputs) if op.name == "stack" or (is_one and not self.program.avals[op.inputs[0]].shape) else None
        )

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
        elements = analysis.elements(op.outputs[0]) if op.name in ("stack", "concatenate") else None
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
    order = np.concatenate(list(groups.values()))

    def rolled(*values: jax.Array) -> jax.Array:
        column, parts = functools.partial(_column, analysis, dict(zip(arrays, values, strict=True))), []
        for first, *others in groups.values():
            by_operand = zip(*(formulas[index].operands for index in (first, *others)), strict=True)
            known = {variables[0]: column(variables) for variables in by_operand}
            for step in formulas[first].ops:
                (known[step.outputs[0]],) = step.apply_in_scope([known[i] for i in step.inputs])
            parts.append(known[elements[first]])
        return jnp.copy(_taken(jax.lax.concatenate(parts, 0), np.argsort(order)))

    program.replace(op, rolled, arrays, keep_sites=True)


def _column(analysis: _Analysis, arrays: Mapping[int, jax.Array], variables: Sequence[int]) -> Any:
    """One operand of each of some like formulas."""
    program = analysis.program
    if analysis.is_known(variables[0]):
        numbers = np.array([program.constants[i] for i in variables], program.avals[variables[0]].dtype)
        return jnp.full(len(numbers), numbers[0]) if len({x.tobytes() for x in numbers}) == 1 else jnp.asarray(numbers)
    sources, offsets = zip(*map(analysis.place, variables), strict=True)
    distinct = {source: place for place, source in enumerate(dict.fromkeys(sources))}
    if len(distinct) == 1:
        return _taken(arrays[sources[0]].ravel(), np.array(offsets))
    stacked = jnp.stack([arrays[source].reshape(()) for source in distinct])
    return _taken(stacked, np.array([distinct[source] for source in sources]))


def _taken(vector: jax.Array, places: np.ndarray) -> jax.Array:
    """`vector[places]`, as a slice where that will do."""
    first, steps = int(places[0]), set(np.diff(places).tolist()) or {1}
    if steps == {0}:
        return jnp.broadcast_to(vector[first], places.shape)
    if len(steps) == 1 and (step := steps.pop()) > 0:
        return jax.lax.slice(vector, (first,), (int(places[-1]) + 1,), None if step == 1 else (step,))
    return vector.at[places.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
