"""The shifts and scalings that a function applies to a standard draw, as in `m + s * normal(key)`."""

import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxsens.arrays import Real

OPERATIONS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
SHIFTS = ("add", "sub")


class Coefficients(NamedTuple):
    """x ↦ shift + x × times / over. The factors are kept apart, since either may be zero."""

    shift: Real
    times: Real
    over: Real


class Scaling(NamedTuple):
    """Arithmetic on a draw. Each step is one of `OPERATIONS` with its right operand, or None if that is a variable."""

    steps: tuple[tuple[str, float | None], ...] = ()

    @property
    def operands(self) -> int:
        """How many variables it takes."""
        return sum(number is None for _, number in self.steps)

    def then(self, name: str, number: float | None) -> "Scaling":
        return Scaling((*self.steps, (name, number)))

    def _with(self, operands: Sequence[Real]) -> Iterator[tuple[str, Real]]:
        rest = iter(operands)
        return ((name, next(rest) if number is None else number) for name, number in self.steps)

    def apply(self, x: Real, operands: Sequence[Real]) -> Real:
        for name, operand in self._with(operands):
            x = OPERATIONS[name](x, operand)
        return x

    def coefficients(self, operands: Sequence[Real] = ()) -> Coefficients:
        """Any that no variable enters is a plain number."""
        shift: Real | None = None
        times: Real = 1.0
        over: Real = 1.0
        for name, operand in self._with(operands):
            if name in SHIFTS or shift is not None:
                shift = OPERATIONS[name](0.0 if shift is None else shift, operand)
            times, over = times * operand if name == "mul" else times, over * operand if name == "div" else over
        return Coefficients(0.0 if shift is None else shift, times, over)


UNSCALED = Scaling()
