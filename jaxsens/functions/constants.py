"""The variables whose values are known before any path is run: constants, and affine functions of loop counters."""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.functions.nodes import Copy, Loop, Node, Primitive, Row, Variables
from jaxsens.horizons import MAX_STEPS
from jaxsens.jaxprs.program import names

# Each element of their results is an element of an operand.
REARRANGING = names("reshape squeeze transpose rev slice broadcast_in_dim concatenate stack unstack split tile gather")
WHILE_RUNNING = "while running"  # marks what holds a finished element of a loop under `vmap`, whose draws go unused
_ARITHMETIC = names("add sub mul neg lt select_n convert_element_type iota")


class Term(NamedTuple):
    """A multiple of a loop's counter, which runs from 0 to `turns` - 1."""

    counter: int
    factor: int
    turns: int


class Affine(NamedTuple):
    """An array of constants plus some terms. A single constant stands for an array that is filled with it."""

    values: np.ndarray
    terms: tuple[Term, ...] = ()

    def plus(self, other: "Affine") -> "Affine":
        by_counter = itertools.groupby(sorted(self.terms + other.terms), operator.itemgetter(0, 2))
        terms = (Term(counter, sum(term.factor for term in same), turns) for (counter, turns), same in by_counter)
        return Affine(np.asarray(self.values + other.values), tuple(term for term in terms if term.factor))

    def times(self, factor: int) -> "Affine":
        terms = tuple(term._replace(factor=term.factor * factor) for term in self.terms if factor)
        return Affine(np.asarray(self.values * factor), terms)

    @property
    def range(self) -> tuple[float, float]:
        spans = [term.factor * (term.turns - 1) for term in self.terms]
        low, high = sum(span for span in spans if span < 0), sum(span for span in spans if span > 0)
        return self.values.min().item() + low, self.values.max().item() + high

    @property
    def number(self) -> float | None:
        """Its one value, if it has only one."""
        low, high = self.range if self.values.size else (0, 1)
        return low if low == high else None

    def row(self, axis: int, position: "Affine") -> "Affine | None":
        """The row at a position that stays in range. None unless the values rise evenly along the axis."""
        if not self.values.ndim:
            return self
        rows = np.moveaxis(self.values, axis, 0)
        if not position.terms:
            return Affine(np.asarray(rows[int(position.values)]), self.terms)
        step = (rows[1] - rows[0]).flat[0] if len(rows) > 1 else 0
        if step % 1 or (np.diff(rows, axis=0) != step).any():
            return None
        return Affine(np.asarray(rows[0]), self.terms).plus(position.times(int(step)))


def element_sources(node: Primitive, variables: Variables, indices: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
    """For each element of a rearrangement's results, its place among all the elements of the operands.

    `indices` are its last operands, if it has such.
    """
    shapes = [variables.shape(i) for i in node.inputs[: len(node.inputs) - len(indices)]]
    sizes = list(map(math.prod, shapes))
    flat = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    places = [part.reshape(shape) for part, shape in zip(flat, shapes, strict=True)]
    equation = node.source.equation
    op = node.source._replace(equation=equation.replace(params={**equation.params, **_fill_with_minus_one(node)}))
    with jax.ensure_compile_time_eval():
        return [np.asarray(result) for result in op.apply([*places, *indices])]


def _fill_with_minus_one(node: Primitive) -> dict[str, int]:
    return {"fill_value": -1} if node.name == "gather" else {}


class Constants:
    """Works out a variable's value when it is asked for. Nodes must be added in order."""

    def __init__(self, variables: Variables, nodes: Iterable[Node] = ()) -> None:
        self.variables, self.makers = variables, dict[int, Node]()
        self._loops: dict[int, Loop] = {}  # by counter, and by carried or last value
        self._known: dict[int, Affine | None] = {}
        self._candidates = set[int]()  # which spares a search back through every operation
        for node in nodes:
            self.add(node)

    def add(self, node: Node) -> None:
        self.makers |= dict.fromkeys(node.outputs, node)
        if isinstance(node, Loop):
            whole = [i for i in (*node.carried, *node.outputs[: len(node.carried)]) if self._is_whole(i)]
            wide = [i for i in whole if self.variables.types[i].dtype.itemsize >= 4]  # a narrow one may wrap round
            self._loops |= dict.fromkeys([node.counter, *wide], node)
        elif isinstance(node, Row | Copy) or node.name in REARRANGING | _ARITHMETIC:
            self._candidates.update(node.outputs if all(map(self._may_be_known, node.inputs)) else ())

    def _is_whole(self, variable: int) -> bool:
        return jnp.issubdtype(self.variables.types[variable].dtype, jnp.integer)

    def _may_be_known(self, variable: int) -> bool:
        is_constant = isinstance(self.variables.constants.get(variable), np.ndarray)
        return is_constant or variable in self._candidates or variable in self._loops

    def number(self, variable: int) -> float | None:
        """The number that fills the variable, if one does."""
        return None if (known := self.of(variable)) is None else known.number

    def of(self, variable: int) -> Affine | None:
        if variable not in self._known:
            self._known[variable] = self._value(variable) if self._may_be_known(variable) else None
        return self._known[variable]

    def _value(self, variable: int) -> Affine | None:
        if (constant := self.variables.constants.get(variable)) is not None:
            return Affine(constant.astype(np.int64) if self._is_whole(variable) else constant)
        if variable in self._loops:
            return self._of_a_loop(self._loops[variable], variable)
        node = self.makers[variable]
        operands = [known for known in map(self.of, node.inputs) if known is not None]
        if len(operands) < len(node.inputs):
            return None
        if isinstance(node, Row):
            return operands[0].row(node.axis, operands[1])
        if not isinstance(node, Primitive):
            return operands[0]
        return (
            self._rearranged(node, operands, variable) if node.name in REARRANGING else self._computed(node, operands)
        )

    def _rearranged(self, node: Primitive, operands: Sequence[Affine], variable: int) -> Affine | None:
        if node.name == "gather" or len({operand.terms for operand in operands}) > 1:
            return None
        if len(operands) == 1 and operands[0].values.size == 1:
            return Affine(operands[0].values.reshape(()), operands[0].terms)
        pairs = zip(operands, map(self.variables.shape, node.inputs), strict=True)
        values = np.concatenate([np.broadcast_to(operand.values, shape).ravel() for operand, shape in pairs])
        sources = element_sources(node, self.variables)[node.outputs.index(variable)]
        return Affine(np.asarray(values[sources]), operands[0].terms)

    def _computed(self, node: Primitive, operands: Sequence[Affine]) -> Affine | None:
        shape, dtype = self.variables.types[node.outputs[0]]
        match node.name:
            case "iota":
                return Affine(np.broadcast_to(np.indices(shape, sparse=True)[node.params["dimension"]], shape))
            case "add" | "sub":
                return _spread(operands[0].plus(operands[1].times(1 if node.name == "add" else -1)), shape)
            case "neg":
                return operands[0].times(-1)
            case "mul" if not operands[0].terms and not operands[1].terms:
                return _spread(Affine(np.asarray(operands[0].values * operands[1].values)), shape)
            case "mul":
                moving, fixed = operands if operands[0].terms else operands[::-1]
                is_whole = fixed.number is not None and fixed.number % 1 == 0
                return _spread(moving.times(int(fixed.number or 0)), shape) if is_whole else None
            case "lt":  # as in the test for a negative index
                (low, high), (least, most) = operands[0].range, operands[1].range
                return Affine(np.asarray(high < least)) if high < least or low >= most else None
            case "select_n":
                return None if (which := operands[0].number) is None else operands[1 + int(which)]
        if jnp.issubdtype(dtype, jnp.floating):
            return operands[0] if jnp.finfo(dtype).bits >= 32 else None
        keeps_values = jnp.issubdtype(dtype, jnp.integer) and jnp.iinfo(dtype).bits >= 32
        if not keeps_values or (operands[0].values % 1).any():
            return None
        return Affine(operands[0].values.astype(np.int64), operands[0].terms)

    def _of_a_loop(self, loop: Loop, variable: int) -> Affine | None:
        """The counter, or an integer that the loop raises by the same amount in each turn."""
        position = Affine(np.asarray(0), (Term(loop.counter, 1, loop.length or MAX_STEPS),))
        if variable == loop.counter:
            return position
        is_last = variable not in loop.carried
        place = (loop.outputs if is_last else loop.carried).index(variable)
        first, step = self.of(loop.inputs[place]), self._rise(loop.body.results[place], loop.carried[place])
        if first is None or step is None or (is_last and loop.length is None):
            return None
        if is_last:
            return first.plus(Affine(np.asarray(step * (loop.length or 0))))
        turns = position.times(-1).plus(Affine(np.asarray((loop.length or 0) - 1))) if loop.reverse else position
        return first.plus(turns.times(step))

    def _rise(self, variable: int, start: int) -> int | None:
        """The constant by which the variable exceeds `start`, if it is made from that by adding constants."""
        total = 0.0
        while variable != start:
            node = self.makers.get(variable)
            if isinstance(node, Loop) and node.length and (place := node.outputs.index(variable)) < len(node.carried):
                if (step := self._rise(node.body.results[place], node.carried[place])) is None:
                    return None
                total, variable = total + node.length * step, node.inputs[place]
            elif node is not None and node.name == "select_n" and WHILE_RUNNING in node.source.scope:
                variable = node.inputs[2]
            elif node is not None and node.name in ("add", "sub"):
                variable, other = node.inputs[:: -1 if node.name == "add" and self._is_literal(node.inputs[0]) else 1]
                if not self._is_literal(other) or (amount := self.number(other)) is None:
                    return None
                total += amount if node.name == "add" else -amount
            else:
                return None
        return int(total)

    def _is_literal(self, variable: int) -> bool:
        maker = self.makers.get(variable)
        return variable in self.variables.constants or (
            maker is not None
            and maker.name in ("broadcast_in_dim", "convert_element_type")
            and self._is_literal(maker.inputs[0])
        )


def _spread(known: Affine, shape: tuple[int, ...]) -> Affine:
    return known._replace(values=np.broadcast_to(known.values, shape)) if known.values.ndim else known
