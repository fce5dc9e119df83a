"""Arrays as functions from an index to a value.

A small array is a value for each element, so moving its elements about costs nothing. A large one lives in memory, or
is only a formula, which is worked out inside the loop that reads it.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxsens.compiler import arithmetic
from jaxsens.compiler.graph import Code
from jaxsens.compiler.memory import Memory, Position
from jaxsens.compiler.values import INDEX, Scope, Value

SMALL = 8  # elements
CHEAP = 2  # operations that are redone rather than stored

Shape = tuple[int, ...]
Index = tuple[Position, ...]


def position(value: Position) -> Position:
    return int(value.known) if isinstance(value, Value) and value.known is not None else value  # type: ignore[call-overload]


def ravel(index: Index, shape: Shape) -> Position:
    offset: Position = 0
    for coordinate, size in zip(index, shape, strict=True):
        offset = offset * size + coordinate if size > 1 else offset
    return offset


def unravel(offset: Position, shape: Shape) -> Index:
    index: list[Position] = []
    for axis in range(len(shape)):
        stride = math.prod(shape[axis + 1 :])
        coordinate = 0 if shape[axis] == 1 else offset // stride if isinstance(offset, int) else offset / stride
        index.append(coordinate)
        offset = offset - coordinate * stride
    return tuple(index)


def within(own: Position, size: int) -> Position:
    """The nearest position in an axis of this size."""
    if isinstance(own, int) or size == 1:
        return min(max(own, 0), size - 1) if isinstance(own, int) else 0
    if own.dtype.itemsize < INDEX.itemsize:
        own = arithmetic.convert(own, INDEX)
    return position(arithmetic.convert(arithmetic.clamp(0, own, size - 1), INDEX))


def fold(code: Code, shape: Shape, body: Callable[..., Sequence[Value] | None], *start: Value) -> Sequence[Value]:
    """`values = body(index, *values)` for each index in order. Trailing axes that are small together are unrolled."""
    if math.prod(shape) <= SMALL:
        values: Sequence[Value] = start
        for index in np.ndindex(*shape):
            values = body(index, *values) or ()
        return values

    def turn(first: Position, *values: Value) -> Sequence[Value]:
        return fold(code, shape[1:], lambda rest, *values: body((first, *rest), *values), *values)

    return turn(0, *start) if shape[0] == 1 else code.repeat(shape[0], turn, *start)


class Array:
    """An array in the code being compiled, whose element at an index is a `Value`.

    `cost` counts the operations behind an element, and `reads` is the memory that they read.
    """

    def __init__(self, scope: Scope, shape: Shape, dtype: np.dtype, varying: bool) -> None:
        self.scope, self.code, self.shape, self.dtype, self.varying = scope, scope.code, shape, dtype, varying
        self.size, self.cost, self.reads = math.prod(shape), 0, frozenset[Memory]()
        self.scattered = frozenset[Memory]()  # of that memory, what an element may read other than at its own place
        self._found: dict[Index, Value] = {}

    def at(self, index: Iterable[Position]) -> Value:
        key = tuple(map(position, index))
        element = self._found.get(key)
        if element is None or not self.code.scope.sees(element.scope):
            element = self._found[key] = self._element(key)
        return element

    def _element(self, index: Index) -> Value:
        raise NotImplementedError

    def elements(self) -> list[Value]:
        return [self.at(index) for index in np.ndindex(*self.shape)]

    def row(self, first: Position) -> "Array":
        return Formula(self.code, self.shape[1:], self.dtype, lambda index: self.at((first, *index)), [self])

    def write_to(self, memory: Memory) -> None:
        fold(self.code, self.shape, lambda index: memory.store(ravel(index, self.shape), self.at(index)))

    def copy(self, varying: bool = False) -> "Stored":
        """A copy in new memory, written at this point of the program."""
        memory = Memory.allocate(self.code, self.size, self.dtype, varying or self.varying)
        self.write_to(memory)
        return Stored(memory, self.shape)

    @functools.cached_property
    def _stored(self) -> "Stored":
        with self.code.inside(self.scope):
            stored = self.copy()
        stored.memory.shared = True
        return stored

    def settled(self) -> "Array":
        """The same array, in a form whose elements are cheap to read many times."""
        return self._stored if self.cost > CHEAP else self


class Registers(Array):
    """A small array, held as one `Value` for each element."""

    def __init__(self, scope: Scope, shape: Shape, dtype: np.dtype, values: Sequence[Value]) -> None:
        super().__init__(scope, shape, dtype, any(value.varying for value in values))
        self.values = values

    def at(self, index: Iterable[Position]) -> Value:
        return self.values[0] if self.size == 1 else super().at(index)

    def _element(self, index: Index) -> Value:
        offset = position(ravel(index, self.shape))
        if isinstance(offset, int) or len(set(self.values)) == 1:
            return self.values[offset if isinstance(offset, int) else 0]
        return arithmetic.choose(offset, *self.values) if offset.varying else self._stored.at(index)


class Stored(Array):
    """An array in memory. If it is a constant, `known` holds its numbers."""

    def __init__(
        self, memory: Memory, shape: Shape, scope: Scope | None = None, known: np.ndarray | None = None
    ) -> None:
        super().__init__(scope or memory.code.scope, shape, memory.dtype, memory.varying)
        self.memory, self.known, self.reads = memory, known, frozenset([memory])

    def _element(self, index: Index) -> Value:
        offset = position(ravel(index, self.shape))
        if self.known is not None and isinstance(offset, int):
            return self.code.constant(self.known.flat[offset], self.dtype)
        return self.memory.load(offset, self.scope)

    def write_to(self, memory: Memory) -> None:
        Array.write_to(self.reshaped((self.size,)), memory)  # in one flat loop

    def reshaped(self, shape: Shape) -> "Stored":
        return Stored(self.memory, shape, self.scope, self.known)


class Formula(Array):
    """A lazy array: a function that computes each element from the `sources` when it is read."""

    def __init__(
        self,
        code: Code,
        shape: Shape,
        dtype: np.dtype,
        element: Callable[[Index], Value],
        sources: Sequence[Array],
        cost: int = 0,
    ) -> None:
        super().__init__(code.scope, shape, dtype, any(source.varying for source in sources))
        self.cost = cost + sum(source.cost for source in sources)
        self.depth: int = 1 + max((getattr(source, "depth", 0) for source in sources), default=0)
        self.reads, self._formula = frozenset().union(*(source.reads for source in sources)), element
        self.scattered = self.reads

    def pointwise(self, sources: Sequence[Array]) -> "Formula":
        """Declare that an element reads only its own place in each of the sources that is as large."""
        self.scattered = frozenset().union(
            *(source.scattered if source.size == self.size else source.reads for source in sources)
        )
        return self

    def _element(self, index: Index) -> Value:
        return self._formula(index)


class Unfilled(Formula):
    """An array that is overwritten before it is read, so that a copy of it is only memory."""

    def write_to(self, memory: Memory) -> None:
        pass


def scalar(value: Value) -> Registers:
    return Registers(value.code.scope, (), value.dtype, (value,))


def in_registers(array: Array) -> Registers:
    if isinstance(array, Registers):
        return array
    with array.code.inside(scope := array.code.home(array.scope)):
        return Registers(scope, array.shape, array.dtype, array.elements())
