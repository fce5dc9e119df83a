"""Bounds on a formula over all states, by interval arithmetic, to show that a law cannot go negative."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxsens.data.sbml.maths import Term, apply, evaluate, number

Interval = tuple[float, float]

_ANY, _NOT_NEGATIVE = (-math.inf, math.inf), (0.0, math.inf)
_INCREASING = ("exp", "log", "log10", "sqrt", "floor", "ceil", "trunc", "tanh", "sinh", "arctan", "arcsinh")
_RANGES = dict.fromkeys(("abs", "factorial", "cosh", "arccos", "arccosh"), _NOT_NEGATIVE)
_RANGES |= dict.fromkeys(("sin", "cos"), (-1.0, 1.0))
_TRUTHS = ("logical_", "less", "greater", "equal", "not_equal")


def factors(term: Term) -> tuple[list[Term], list[Term]]:
    """The factors above and below the line, through any nesting of products and quotients."""
    if term.kind in ("divide", "concentration"):
        (above, below), (under, over) = map(factors, term.operands)
        return above + over, below + under
    if term.kind != "multiply":
        return [term], []
    parts = [factors(operand) for operand in term.operands]
    return [x for above, _ in parts for x in above], [x for _, below in parts for x in below]


@dataclass(frozen=True)
class Signs:
    """Bounds for amounts and times that are zero or more.

    With `by_value`, each constant has its value in the file. Otherwise it has only its sign, so that `birth - death`
    is a difference whichever is larger; but `1 - p` is a share, and keeps its value.
    """

    constants: Mapping[str, float]
    by_value: bool
    amounts: Collection[Term] = ()  # the factors of species' rules, such as `total - P`, which are amounts too
    # By identity, since a term is slow to hash. Each entry keeps its term, so that no id is used again.
    _known: dict[int, tuple[Term, Interval]] = field(default_factory=dict, init=False, repr=False)

    def is_not_negative(self, term: Term) -> bool:
        return self.bounds(term)[0] >= 0

    def bounds(self, term: Term) -> Interval:
        if id(term) not in self._known:
            with np.errstate(all="ignore"):
                low, high = self._bounds(term)
            self._known[id(term)] = term, (low, high) if low <= high else _ANY  # NaN fails the comparison
        return self._known[id(term)][1]

    def without_pairings(self, above: list[Term]) -> list[Term]:
        """The factors but for X - 1, X - 2 and so on beside X. Together those count ways to pick like molecules."""
        offsets = {factor: offset for factor in above if (offset := self._offset(factor, above))}
        present = set(offsets.values())
        paired = {
            factor
            for factor, (name, count) in offsets.items()
            if count <= len(above) and all((name, lower) in present for lower in range(1, count))
        }
        return [factor for factor in above if factor not in paired]

    def _offset(self, factor: Term, above: list[Term]) -> tuple[Term, int] | None:
        """X and n, if the factor is X - n or X - n / size, and X is a factor too."""
        match factor.kind, factor.operands:
            case "subtract", [left, right]:
                (top, *others), below = factors(right)
                if others or top.kind != "number" or not all(x.names <= self.constants.keys() for x in below):
                    return None
                count = float(top.detail)
            case "add", [left, right] if right.kind == "number":
                count = -float(right.detail)
            case _:
                return None
        variable, *others = factors(left)[0]
        is_amount = variable.kind == "name" and variable.detail not in self.constants and not others
        return (variable, int(count)) if is_amount and variable in above and count >= 1 and count % 1 == 0 else None

    def _bounds(self, term: Term) -> Interval:
        kind, operands = term.kind, term.operands
        if term.names <= self.constants.keys():
            is_share = kind == "subtract" and operands[0].kind == "number"
            if self.by_value or is_share or not term.names:
                return (value := float(evaluate(term, self.constants))), value
        if term in self.amounts:
            return _NOT_NEGATIVE
        if kind == "name":
            return (-math.inf, 0.0) if self.constants.get(str(term.detail), 0) < 0 else _NOT_NEGATIVE
        if kind.startswith(_TRUTHS):
            return 0.0, 1.0
        if kind in ("multiply", "divide", "concentration"):
            return self._of_product(term)
        if kind == "piecewise":  # a number that is NaN stands for no default
            pieces = [self.bounds(x) for x in (*operands[:-1:2], operands[-1]) if x.detail == x.detail]
            return min((low for low, _ in pieces), default=0.0), max((high for _, high in pieces), default=0.0)
        if kind == "subtract" and operands[0] in _squares(operands[1]) and operands[1].names - self.constants.keys():
            return _NOT_NEGATIVE  # X^2 - X, which counts pairs too
        lows, highs = zip(*map(self.bounds, operands), strict=True)
        match kind:
            case "add":
                return sum(lows), sum(highs)
            case "subtract":
                return lows[0] - highs[1], highs[0] - lows[1]
            case "negative":
                return -highs[0], -lows[0]
            case "minimum":
                return min(lows), min(highs)
            case "maximum":
                return max(lows), max(highs)
            case "power" if lows[0] >= 0 or (lows[1] == highs[1] and lows[1] % 2 == 0):
                return _NOT_NEGATIVE
            case "fmod" if lows[0] >= 0:
                return 0.0, highs[0]
            case "sqrt":
                return math.sqrt(max(lows[0], 0)), math.sqrt(max(highs[0], 0))
        if kind in _INCREASING:
            return float(getattr(np, kind)(lows[0])), float(getattr(np, kind)(highs[0]))
        return _RANGES.get(kind, _ANY)

    def _of_product(self, term: Term) -> Interval:
        above, below = factors(term)
        kept = self.without_pairings(above)
        ranges = [_NOT_NEGATIVE] * (len(kept) < len(above))
        for divisor in below:
            low, high = self.bounds(divisor)
            part = next((x for x in kept if divisor.kind == "add" and x in divisor.operands), None)
            if part is not None and all(map(self.is_not_negative, divisor.operands)):
                kept.remove(part)
                ranges.append((0.0, 1.0))  # a saturation, X / (K + X)
            elif low >= 0 or high < 0:
                ranges.append((1 / high if high else math.inf, 1 / low if low else math.inf))
            else:
                return _ANY
        return functools.reduce(_times, [*ranges, *map(self.bounds, kept)], (1.0, 1.0))


def _squares(term: Term) -> list[Term]:
    return [apply("power", term, number(2)), apply("multiply", term, term)] if term.size <= 5 else []


def _times(first: Interval, second: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in first for y in second]
    return min(corners), max(corners)
