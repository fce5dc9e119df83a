"""Running the model at whole-numbered points, each at a level of effort, and all on the same lanes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import JaxsensError
from jaxsens.measures.derived import of_parameters
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.checking import MARGIN
from jaxsens.optimization.descent import Tuned
from jaxsens.optimization.deterministic import Deterministic
from jaxsens.optimization.space import Space
from jaxsens.optimization.targets import Target, signs_and_bounds
from jaxsens.planning.points import Points
from jaxsens.runs.rounds import CHECK_LANES
from jaxsens.runs.session import Session
from jaxsens.stats.groups import Summary

Point = tuple[int, ...]
GROWTH = 4  # of the samples, from one level to the next
_FEWEST, _FIRST_SECONDS = 32, 0.004
_OVERHEAD = 0.005  # counted seconds, for any run
_GROUPS = 128


class Spent(Exception):
    """The work, the samples or the time that were allowed do not cover the next run."""


@dataclass
class Trials:
    """Cached runs of the model at integer points, on common random numbers.

    Each level takes `GROWTH` times the samples of the one before. A trial's rows are the targets' misses: sign ×
    (measure - bound). Those of the deterministic constraints follow, as inequalities.
    """

    bound_study: BoundStudy
    vector: np.ndarray
    space: Space
    targets: Sequence[Target]
    deterministic: Deterministic
    session: Session
    budget: Budget
    allowance: float  # counted seconds
    time_share: float = 1.0  # of the session's limit
    tune: Callable[[np.ndarray], Tuned] | None = None  # moves the continuous variables to their best
    mend: Callable[[np.ndarray], np.ndarray] | None = None  # or only as far as the deterministic constraints need
    fault: JaxsensError | None = None  # the first that a point raised
    _found: dict[tuple[Point, int], Summary | None] = field(default_factory=dict)
    _mended: dict[Point, np.ndarray] = field(default_factory=dict)
    _tuned: dict[Point, Tuned] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._points = Points(self.bound_study, self.session, CHECK_LANES // 2)
        self._signs, self._bounds = signs_and_bounds(self.targets)
        exact = abs(signs_and_bounds(self.deterministic.targets)[1])
        bounds = np.r_[abs(self._bounds[1:]), exact, exact[self.deterministic.is_equality]]
        self.sizes = np.where(bounds > 0, bounds, 1.0)  # which weigh one constraint's miss against another's
        self.rounding = 1e-9 * bounds * (np.arange(len(bounds)) < len(self.targets) - 1)
        self._objectives: dict[Point, float] = {}
        self._rows = [self._points.estimator.places[target.measure, target.time, ()] for target in self.targets]
        self._first_size, self._sample_seconds, self.spent = 0, 0.0, 0.0

    def size(self, level: int) -> int:
        return int(self._first_size * GROWTH**level)

    def seconds(self, level: int) -> float:
        return self.size(level) * self._sample_seconds + _OVERHEAD

    def affords(self, level: int, runs: float = 1) -> bool:
        """Whether the work, samples and time that are left cover `runs` runs at this level.

        The runs' expected time is held only against a limit that the user set.
        """
        limit, work = self.session.options.max_seconds or math.inf, runs * self.seconds(level)
        early = self.session.seconds < self.session.limit * self.time_share
        in_time = early and work <= min(self.allowance - self.spent, limit - self.session.seconds)
        return in_time and runs * self.size(level) <= self.budget.for_search

    def parameters(self, point: Point) -> np.ndarray:
        if tuned := self._tuned.get(point):
            return tuned.vector
        if self.mend is None:
            return self.space.into(self.vector, np.array(point, float))
        if point not in self._mended:
            self._mended[point] = self.mend(self.space.into(self.vector, np.array(point, float)))
        return self._mended[point]

    def values(self, misses: np.ndarray) -> np.ndarray:
        return np.asarray(self._signs * misses[: len(self.targets)] + self._bounds)

    def padded(self, misses: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """The constraints' misses with their margins, and less any rounding."""
        return np.asarray(misses + np.r_[0, MARGIN * stderr[1:] - self.rounding])

    def merit(self, misses: np.ndarray, stderr: np.ndarray) -> tuple[float, float]:
        """A point's total constraint violation and its objective, to compare in that order. Less is better."""
        return float((np.maximum(self.padded(misses, stderr)[1:], 0) / self.sizes).sum()), float(misses[0])

    def merit_of(self, estimates: Summary | None) -> tuple[float, float]:
        return (np.inf, np.inf) if estimates is None else self.merit(estimates.estimate, estimates.stderr)

    def exact_misses(self, point: Point) -> np.ndarray:
        """Those of the deterministic constraints. Where continuous variables may yet mend them, there are none."""
        return np.zeros(0) if self.tune else self.deterministic.as_inequalities(self.parameters(point))

    def exact_objective(self, point: Point) -> float | None:
        """The objective's miss if it is a function of the parameters alone, and so needs no run; otherwise None."""
        name, bound_study = self.targets[0].measure, self.bound_study
        if self.tune or not bound_study.study.measures[name].reads_measures or name in bound_study.derived:
            return None
        if point not in self._objectives:
            with jax.enable_x64():
                params = bound_study.layout.params(self.parameters(point))
                self._objectives[point] = float(of_parameters(bound_study.study.measures, name, None, params))
        return self.targets[0].sign * self._objectives[point]

    def has(self, point: Point, level: int) -> bool:
        return (point, level) in self._found

    def at(self, point: Point, level: int) -> Summary | None:
        """The targets' estimated misses at this point and level; None if the model fails, as an unstable queue does."""
        if not self.has(point, level):
            if self._first_size and not self.affords(level):
                raise Spent
            try:
                self._found[point, level] = self._run(point, level)
            except JaxsensError as error:
                self._found[point, level], self.fault = None, self.fault or error
                self.spent += _OVERHEAD
        return self._found[point, level]

    def _run(self, point: Point, level: int) -> Summary | None:
        if self.tune is not None and point not in self._tuned:
            self._tuned[point] = self.tune(self.parameters(point))
            self.spent += self._tuned[point].seconds
        run = self._points.open(self.parameters(point))
        size = self.size(level) or int(
            min(max(_FIRST_SECONDS / run.sample_seconds, _FEWEST), self.budget.pilot_samples)
        )
        summary = self._points.grow(run, size)
        self.spent += (work := run.samples * run.sample_seconds) + _OVERHEAD
        self._first_size, self._sample_seconds = self._first_size or size, work / size
        misses = self._signs * (summary.estimate[self._rows] - self._bounds)
        errors = self._signs[:, None] * summary.errors[self._rows].reshape(len(misses), -1, _GROUPS).sum(1)
        if point in self._tuned:  # such a constraint sits on its bound by design, so its noise tells nothing
            met = np.r_[False, self._tuned[point].met]
            misses, errors = np.where(met, np.minimum(misses, 0), misses), errors * ~met[:, None]
        exact = self.deterministic.as_inequalities(self.parameters(point))
        misses, errors = np.r_[misses, exact], np.pad(errors, ((0, len(exact)), (0, 0)))
        finite = np.isfinite(misses).all() and np.isfinite(errors).all()
        return Summary(misses, errors, min(summary.freedom, _GROUPS - 1)) if finite else None
