"""The checked options of one analysis, and what all its runs share."""

import copy
import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsens.checks import whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.uniforms import SAMPLINGS
from jaxsens.errors import InputError, unknown_name
from jaxsens.progress import Display, Progress, Status
from jaxsens.runs.remote import Executor
from jaxsens.runs.workers import Workers

MAX_SAMPLES = 10**15
PATIENCE = 20.0  # seconds that a run with no goal may take, should its work have been counted far too low


def require_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and low < float(value) < high):
        wanted = "a positive number" if high == np.inf else f"strictly between {low:g} and {high:g}"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    """The validated options of an analysis: its stopping rule, confidence level, seed, sampling and precision."""

    samples: int | None = None
    rel_error: float | None = None
    max_seconds: float | None = None
    confidence: float = 0.95
    seed: int = 0
    sampling: str = "independent"
    precision: str = "mixed"
    audit: bool = True  # whether to check derivatives against finite differences
    pilot_samples: int = MAX_SAMPLES  # the most that one pilot may take, where it has the choice
    groups: int | None = None  # of lanes, whose sums are kept apart; by default enough for an interval

    def __post_init__(self) -> None:
        if self.samples is not None and self.rel_error is not None:
            raise InputError("give samples or rel_error, not both.")
        if self.samples is not None:
            object.__setattr__(self, "samples", whole_number("samples", self.samples, 2, MAX_SAMPLES))
        if self.rel_error is not None:
            require_between("rel_error", self.rel_error, 0, np.inf)
        if self.max_seconds is not None:
            require_between("max_seconds", self.max_seconds, 0, np.inf)
        require_between("confidence", self.confidence, 0, 1)
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**64 - 1))
        if self.sampling not in SAMPLINGS:
            raise unknown_name("sampling", self.sampling, SAMPLINGS)
        if self.precision not in ("mixed", "float64"):
            raise unknown_name("precision", self.precision, ["mixed", "float64"])
        if not isinstance(self.audit, bool | np.bool_):
            raise InputError(f"audit must be True or False, not {self.audit!r}.")

    @property
    def is_tilted(self) -> bool:
        return self.sampling == "importance"


@dataclass
class Meter:
    """The samples that a session and its children have simulated, pilots included."""

    samples: int = 0


class Session:
    """What the runs of one analysis share: its options, workers, clock and progress display.

    Within `with`, it shows its progress. `patience` limits the seconds where `max_seconds` does not.
    """

    def __init__(
        self,
        options: Options,
        device: str | None = None,
        executor: Executor | None = None,
        progress: Progress = False,
        compiler: str = "auto",
    ) -> None:
        self.options, self.display = options, Display(progress)
        self.workers = Workers(device, executor, compiler, self.display)
        self.started = time.perf_counter()
        self.interrupted, self.meter = False, Meter()
        self.patience = PATIENCE if options.samples is None and options.rel_error is None else math.inf

    def __enter__(self) -> "Session":
        self.display.open()
        return self

    def __exit__(self, *error: object) -> None:
        self.display.close()

    def spawn(self, options: Options, seconds: float | None = None) -> "Session":
        """A session with other options, on the same workers and clock. It ends after `seconds` more, if given."""
        child = copy.copy(self)
        child.options, child.interrupted = options, False
        if seconds is not None:
            limit = self.seconds + seconds
            child.options, child.patience = (
                replace(options, max_seconds=limit if self.options.max_seconds else None),
                limit,
            )
        return child

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started - self.workers.compile_seconds

    @property
    def limit(self) -> float:
        return self.options.max_seconds or self.patience

    @property
    def out_of_time(self) -> bool:
        return self.seconds >= self.limit

    def report(self, describe: Callable[[], Status]) -> None:
        def with_time() -> Status:
            text, done = describe()
            return Status(text, done and min(max(done, self.seconds / (self.options.max_seconds or math.inf)), 1))

        self.display.show(with_time)

    def facts(self, bound_study: BoundStudy, vector: np.ndarray) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "seconds": self.seconds,
            "compile_seconds": self.workers.compile_seconds,
            "seed": self.options.seed,
            "confidence": self.options.confidence,
            "device": self.workers.describe(),
            "parameters": bound_study.layout.named(vector),
            "labels": {name: list(labels) for name, labels in bound_study.study.labels.items()},
            "interrupted": self.interrupted,
            "rebuild": bound_study.layout.rebuild,
        }
