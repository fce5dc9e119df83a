"""What the rule for an operation is given, and the table of those rules."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from jaxsens.compiler.arrays import SMALL, Array, Formula, Index, Shape, Stored
from jaxsens.compiler.draft import Draft
from jaxsens.compiler.graph import Code
from jaxsens.compiler.values import Value
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.variance import Variance
from jaxsens.unstable import Traced


class Translating(Protocol):
    """What the rules need of the translator, which in turn needs them."""

    code: Code
    variance: Variance

    def run(self, program: Program, operands: Sequence[Array], since: int | None = None) -> list[Array]: ...


class Site:
    """One operation being translated, with its parameters and the shapes and types of its results.

    `is_spare` says whether nothing later reads an operand's memory.
    """

    def __init__(
        self, translator: Translating, op: Op, results: list[tuple[Shape, np.dtype]], is_spare: Callable[[Stored], bool]
    ) -> None:
        self.translator, self.code, self.op, self.results = translator, translator.code, op, results
        self.params: dict[str, Any] = op.equation.params
        self.shape, self.dtype = results[0]
        self._is_spare = is_spare

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def body(self, jaxpr: Traced) -> Program:
        return self.translator.variance.program(jaxpr)

    def formula(
        self,
        element: Callable[[Index], Value],
        *sources: Array,
        cost: int = 0,
        result: int = 0,
        shape: Shape | None = None,
    ) -> Formula:
        """A result whose elements are computed from these sources."""
        result_shape, dtype = self.results[result]
        return Formula(self.code, result_shape if shape is None else shape, dtype, element, sources, cost)

    def blank(self, varying: bool, result: int = 0, in_memory: bool = False) -> Draft:
        return Draft.blank(self.code, *self.results[result], varying, in_memory)

    def writable(self, array: Array, others: Sequence[Array], varying: bool) -> Stored:
        """The array in memory that may be overwritten while the `others` are read: its own if possible, or a copy."""
        apart = not any(array.reads & other.reads for other in others)
        if isinstance(array, Stored) and array.varying >= varying and apart and self._is_spare(array):
            return array
        return array.copy(varying)

    def edit(self, array: Array, others: Sequence[Array]) -> Draft:
        """A draft that starts as `array`, and is to be changed in a loop over the `others`."""
        if all(operand.size <= SMALL for operand in (array, *others)):
            return Draft(self.code, array.shape, array.dtype, array.elements())
        memory = self.writable(array, others, any(other.varying for other in others)).memory
        return Draft(self.code, array.shape, array.dtype, memory)


Rule = Callable[..., Array | Sequence[Array]]  # of a site and its operands
RULES: dict[str, Rule] = {}
_Function = TypeVar("_Function", bound=Rule)


def rule(names: str) -> Callable[[_Function], _Function]:
    def register(function: _Function) -> _Function:
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register
