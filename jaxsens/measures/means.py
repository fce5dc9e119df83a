"""Expectations: of an average along the path, of a sum, and of the last value."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

from jaxsens.measures.measure import Measure


@dataclass(frozen=True)
class Mean(Measure):
    """The average per customer, per period or over time: the expected sum over the expected count or time.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        times: Rising times, each of which ends a period that gets its own estimate.
    """

    when: Literal["steps", "final"] = field(default="steps", init=False, repr=False)

    reads_counts: ClassVar[bool] = True


@dataclass(frozen=True)
class Total(Measure):
    """The expected sum over the steps, or integral over time.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        times: Rising times, each of which ends a period that gets its own estimate.
    """

    when: Literal["steps", "final"] = field(default="steps", init=False, repr=False)

    is_total: ClassVar[bool] = True
    reads_counts: ClassVar[bool] = True


@dataclass(frozen=True)
class Final(Measure):
    """The expected value at the end of the horizon.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        times: Rising times at which to read it, instead of at the end.
    """

    when: Literal["steps", "final"] = field(default="final", init=False, repr=False)
