"""Expectations: of an average along the path, of a sum, and of the last value."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

from jaxsens.measures.measure import Measure


@dataclass(frozen=True)
class Mean(Measure):
    r"""The average of an output: per customer, per period, or over time, as the model defines that output.

    $$\frac{E[\text{sum of the output}]}{E[\text{number of observations}]} \quad \text{or} \quad
    \frac{E[\text{integral of the output}]}{E[\text{time}]}$$

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        times: Increasing times. Each ends a period, which gets an estimate of its own.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(1.5))  # waits of 0, 0.5, 1, ...
        >>> study = js.Study(queue, js.Steps(4), {"wait": js.Mean("wait")})
        >>> round(js.estimate(study, {})["wait"].value.estimate, 3)
        0.75
    """

    when: Literal["steps", "final"] = field(default="steps", init=False, repr=False)

    reads_counts: ClassVar[bool] = True


@dataclass(frozen=True)
class Total(Measure):
    """The expected sum of an output over the steps, or its expected integral over time.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        times: Increasing times. Each ends a period, which gets an estimate of its own.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(1.5))  # waits of 0, 0.5, 1, ...
        >>> study = js.Study(queue, js.Steps(4), {"wait": js.Total("wait")})
        >>> round(js.estimate(study, {})["wait"].value.estimate, 3)
        3.0
    """

    when: Literal["steps", "final"] = field(default="steps", init=False, repr=False)

    is_total: ClassVar[bool] = True
    reads_counts: ClassVar[bool] = True


@dataclass(frozen=True)
class Final(Measure):
    """The expected value of an output at the end of the horizon.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        times: Increasing times at which to read it, instead of at the end.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(1.5))  # waits of 0, 0.5, 1, ...
        >>> study = js.Study(queue, js.Steps(4), {"wait": js.Final("wait")})
        >>> round(js.estimate(study, {})["wait"].value.estimate, 3)
        1.5
    """

    when: Literal["steps", "final"] = field(default="final", init=False, repr=False)
