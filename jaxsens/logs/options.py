"""Checks on the numbers that callers pass."""

import math
import numbers

from jaxsens.errors import InputError


def check_number(name: str, value: float | None, *, may_be_zero: bool = False) -> None:
    """Refuse all but a finite number above 0, or 0 if `may_be_zero`. None passes: the option was not given."""
    if value is None:
        return
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (may_be_zero and value == 0))):
        raise InputError(
            f"{name} must be a finite number, {'zero or more' if may_be_zero else 'above 0'}, not {value!r}."
        )


def check_confidence(value: object) -> None:
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {value!r}.")
