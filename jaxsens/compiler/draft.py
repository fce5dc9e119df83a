"""An array that is being written, in registers or in memory according to its size."""

import math
from collections.abc import Callable

import numpy as np

from jaxsens.compiler.arrays import SMALL, Array, Index, Registers, Shape, Stored, fold, position, ravel
from jaxsens.compiler.graph import Code
from jaxsens.compiler.memory import Memory
from jaxsens.compiler.values import Value


class Draft:
    """An array that is being written, in registers if it is small and otherwise in memory.

    A draft in registers may be written only in the scope that made it, and so not from a loop.
    """

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype, content: Memory | list[Value]) -> None:
        self.code, self.shape, self.dtype, self._content = code, shape, dtype, content

    @classmethod
    def blank(cls, code: Code, shape: Shape, dtype: np.dtype, varying: bool, in_memory: bool = False) -> "Draft":
        size = math.prod(shape)
        if size <= SMALL and not in_memory:
            return cls(code, shape, dtype, [code.constant(0, dtype)] * size)
        return cls(code, shape, dtype, Memory.allocate(code, size, dtype, varying))

    def put(self, index: Index, value: Value) -> None:
        offset = position(ravel(index, self.shape))
        if isinstance(self._content, Memory):
            self._content.store(offset, value)
        else:
            self.change(index, lambda old: value)

    def change(self, index: Index, function: Callable[[Value], Value]) -> None:
        offset, content = position(ravel(index, self.shape)), self._content
        if isinstance(content, Memory):
            content.store(offset, function(content.load(offset)))
        elif isinstance(offset, int):
            content[offset] = function(content[offset])
        else:
            content[:] = [offset.equals(place).where(function(old), old) for place, old in enumerate(content)]

    def place(self, part: Array, target: Callable[[Index], Index]) -> None:
        """Write each element of `part` where `target` says."""
        fold(self.code, part.shape, lambda index: self.put(target(index), part.at(index)))

    def finish(self) -> Array:
        if isinstance(self._content, Memory):
            return Stored(self._content, self.shape)
        return Registers(self.code.scope, self.shape, self.dtype, self._content)
