"""What is known of a value's size. It settles many of the tests for edge cases before they cost anything."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

Range = tuple[float, float]  # the least and the greatest; a float that has one is not NaN
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


@functools.cache
def whole(dtype: np.dtype) -> Range | None:
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None


def of_result(op: str, dtype: np.dtype, operands: Sequence[Range | None]) -> Range | None:
    """The range of an operation's result, given those of its operands. None where nothing is known."""
    if op == "select":
        operands = operands[1:]
    known = [bounds for bounds in operands if bounds is not None]
    if op == "and" and any(low >= 0 for low, _ in known):
        return 0, min(high for low, high in known if low >= 0)
    if not known or len(known) < len(operands):
        return None
    if op in ("spread", "select", "convert", "extract") or (op == "bits" and dtype.kind != "f"):
        ends = [end for bounds in known for end in bounds]
    elif op in _ARITHMETIC:
        ends = [_ARITHMETIC[op](a, b) for a in known[0] for b in known[1]]
    elif op == "shr" and known[1][0] == known[1][1]:
        ends = [int(end) >> int(known[1][0]) for end in known[0]]
    else:
        return None
    low, high = min(ends), max(ends)
    if (limits := whole(dtype)) is not None:
        return (int(low), int(high)) if limits[0] <= low and high <= limits[1] else None  # a float loses its fraction
    if dtype.kind != "f" or not all(abs(end) < 1e30 for end in ends):
        return None
    return low - 1e-6 * abs(low) - 1e-30 * (low != 0), high + 1e-6 * abs(high) + 1e-30  # room for rounding


def verdict(op: str, a: Range | None, b: Range | None) -> bool | None:
    """The result of a comparison, where the ranges settle it."""
    if a is None or b is None:
        return None
    if a[1] < b[0] or (op == "le" and a[1] == b[0]):
        return op != "eq"
    return op == "ne" if a[0] > b[1] or (op == "lt" and a[0] == b[1]) else None
