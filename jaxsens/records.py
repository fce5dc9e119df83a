"""The plain data of results. `report` shows it, and `results` adds the methods that call `report`."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # it would import JAX, which the analysis of a log does without
    from jaxtyping import PyTree

NUMBERS = ("estimate", "stderr", "low", "high")
SIMULATION = "(simulation)"  # its key among a value's shares of the variance, beside the parameters' names


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error and confidence interval.

    For an array parameter each field is an array, and an index gives the `Estimate` of one element. `float()` gives the
    estimate.

    Args:
        estimate: The estimated value.
        stderr: Its standard error; zero for an exact answer.
        low: The lower end of the interval, at the result's `confidence`.
        high: The upper end.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> wait = js.estimate(study, {"lam": 0.5}, order=0)["wait"].value
        >>> round(float(wait), 1), wait.low < wait.estimate < wait.high
        (1.0, True)
    """

    estimate: float | np.ndarray
    stderr: float | np.ndarray
    low: float | np.ndarray
    high: float | np.ndarray

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(getattr(self, name)[index] for name in NUMBERS))

    def __float__(self) -> float:
        return float(self.estimate)


@dataclass(frozen=True)
class Row:
    """One line of a result. `wrt` is None for the value, "w[2]" for an element, "a,b" for a second derivative."""

    measure: str
    wrt: str | None
    method: str
    estimate: float
    stderr: float
    low: float
    high: float
    extra: Mapping[str, Any] = field(default_factory=dict)  # further columns, such as "time", "at" or "unit"

    @property
    def label(self) -> str:
        return row_label(self.measure, self.wrt, self.time)

    @property
    def time(self) -> float | None:
        """For a measure with `times`, the one that this row is at."""
        return self.extra.get("time")

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "extra"} | dict(self.extra)


def row_label(measure: str, wrt: str | None, time: float | None = None) -> str:
    return (measure if wrt is None else f"d {measure} / d {wrt}") + ("" if time is None else f" at time {time:.12g}")


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """The `wrt` names of a parameter's elements, in C order."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]


def elements_of(name: str, names: Iterable[str]) -> tuple[list[str], tuple[int, ...]]:
    """Those of the names that are the elements of the array `name`, in order, and its shape; none if it is no array."""
    elements = [other for other in names if re.fullmatch(re.escape(name) + r"(\[\d+\])+", other)]
    shape = tuple(1 + int(i) for i in re.findall(r"\d+", elements[-1][len(name) :])) if elements else ()
    return (
        (elements, shape) if math.prod(shape) == len(elements) and elements == element_names(name, shape) else ([], ())
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """What every result holds."""

    rows: tuple[Row, ...]
    samples: int
    steps: int
    seconds: float
    compile_seconds: float = 0.0
    seed: int | None = None
    warnings: tuple[str, ...] = ()
    confidence: float = 0.95
    device: str = "cpu"
    parameters: Mapping[str, Any] = field(default_factory=dict)  # name -> float or nested list
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # names of an array parameter's elements
    notes: tuple[str, ...] = ()  # how the answer was reached; nothing to act on
    interrupted: bool = False
    # Neither of these is saved: each row's error split over independent groups, and the parameters' pytree.
    errors: np.ndarray | None = field(default=None, compare=False)
    rebuild: Callable[[Sequence[object]], "PyTree"] | None = field(default=None, compare=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class ComparisonRecord(Record):
    skipped: Mapping[str, str] = field(default_factory=dict)  # method -> why it did not run
    per_sample: Mapping[int, np.ndarray] = field(default_factory=dict, compare=False)  # by row; it is not saved


@dataclass(frozen=True, kw_only=True, repr=False)
class WhatIfRecord(Record):
    simulated: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True, kw_only=True, repr=False)
class OptimumRecord(Record):
    solution: Mapping[str, Any] | None  # None where no feasible point was found
    verdict: str
    objective: Mapping[str, str]  # {"minimize": measure} or {"maximize": measure}
    constraints: Sequence[Mapping[str, Any]] = ()  # measure, at_most or at_least, status
    history: Mapping[str, Any] = field(default_factory=dict)  # iteration; variables and measures, by name


@dataclass(frozen=True, kw_only=True, repr=False)
class SelectionRecord(OptimumRecord):
    candidates: Sequence[Mapping[str, Any]]  # at, status, estimate, stderr, samples
    within: float | None  # the most by which the solution may fall short of the best


@dataclass(frozen=True, kw_only=True, repr=False)
class TraceRecord(Record):
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class PathsRecord:
    outputs: Mapping[str, np.ndarray]
    time: np.ndarray | None
    held: frozenset[str]
    notes: tuple[str, ...] = ()
