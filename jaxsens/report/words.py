"""Formatting of numbers, to as many digits as their standard errors justify."""

import math
from collections.abc import Mapping, Sequence

from jaxsens.terminal import printable


def to_precision(values: Sequence[float], stderr: float) -> list[str]:
    """The values, each down to the second significant digit of the standard error."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not (math.isfinite(stderr) and stderr > 1e-12 * largest):  # exact but for rounding, or of unknown error
        digits = 10 if math.isfinite(stderr) else 6
        return [short(value, 2 if value == stderr else digits) for value in values]
    place = _exponent(stderr, 2) - 1
    plain = -9 <= place <= 3 and largest < 1e12
    return [_down_to(value, place, plain) if math.isfinite(value) else short(value) for value in values]


def _exponent(value: float, digits: int) -> int:
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _down_to(value: float, place: int, plain: bool) -> str:
    rounded = round(value, -place) + 0.0  # the addition turns -0 into 0
    if plain:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{max(_exponent(rounded, 15) - place, 0)}e}" if rounded else "0"


def short(value: object, digits: int = 6) -> str:
    """The text of a value that has no standard error. A float gets about `digits` significant digits."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or value != value:
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value + 0.0:.{max(digits, _exponent(value, digits) + 1) if 1 <= abs(value) < 1e7 else digits}g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{printable(key)} = {short(item, digits)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "[" + ", ".join(short(item, digits) for item in value) + "]"
    return printable(value)


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
