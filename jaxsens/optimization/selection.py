"""Selecting the best of k designs by elimination in stages, on common random numbers (Kim and Nelson, 2001).

The samples double from stage to stage. In stage r, the difference between any two designs gets a one-sided confidence
bound at the level α / (r (r + 1) (k - 1)). A design is dropped when another is better beyond that bound. The procedure
ends when the bounds put the leader within the tolerance of every design that is left.

Only the k - 1 bounds against the true best matter, and over all the stages they fail with chance α at most. Unless one
does, the best is never dropped, and the leader is within the tolerance of it, however close the designs are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from jaxsens.errors import JaxsensError, SimulationError, UnstableError
from jaxsens.optimization.targets import Target
from jaxsens.planning.points import Points
from jaxsens.progress import Status
from jaxsens.runs.run import Run
from jaxsens.stats import histogram
from jaxsens.stats.groups import Summary
from jaxsens.tuning import BUDGET, BUDGET_FOR_ZERO, DEFAULT_REL_ERROR, LEAST_EFFORT

_FIRST_SECONDS, _FEWEST, _USUAL = 0.01, 64, 4096  # in the first stage, for each design


@dataclass(eq=False)
class Design:
    vector: np.ndarray  # of the parameters
    run: Run | None = None
    loss: Summary | None = None  # the objective, with the sign that makes less better
    fault: JaxsensError | None = None
    is_dropped: bool = False


class Elimination:
    """With no tolerance, it is 1% of the leader's objective."""

    def __init__(self, points: Points, objective: Target, vectors: Sequence[np.ndarray], tolerance: float | None):
        self._points, self._objective, self._tolerance = points, objective, tolerance
        self._row = points.estimator.places[objective.measure, objective.time, ()]
        self.designs, self.size, self.stages = [Design(vector) for vector in vectors], 0, 0
        self.leader, self.shortfall = self.designs[0], math.inf  # the most by which it may fall short of the best

    @property
    def left(self) -> list[Design]:
        return [design for design in self.designs if not design.is_dropped]

    @property
    def tolerance(self) -> float:
        if self._tolerance is None and self.leader.loss is not None:
            return DEFAULT_REL_ERROR * abs(float(self.leader.loss.estimate[0]))
        return self._tolerance or 0.0

    @property
    def spent(self) -> float:
        """In counted seconds."""
        return sum(design.run.samples * design.run.sample_seconds for design in self.designs if design.run)

    @property
    def never_varied(self) -> list[Design]:
        """Those whose objective is random but has shown one value only, and has no range to bound what it may hide."""
        if math.isfinite(self._range):
            return []
        return [design for design in self.left if design.run and design.run.sample.never_varied[self._row]]

    @property
    def _range(self) -> float:
        low, high = self._points.estimator.bound_study.study.measures[self._objective.measure].bounds
        return high - low

    def run(self) -> None:
        """Run stages until the leader is good enough, or time runs out. Ctrl-C keeps the last whole stage."""
        session = self._points.session
        allowance = math.inf if session.options.max_seconds else BUDGET if self._tolerance else BUDGET_FOR_ZERO
        try:
            while not self.stages or self.leader.fault or (self.shortfall > self.tolerance and self.spent < allowance):
                if not self._sample():
                    break
                self.stages += 1
                self._judge(may_decide=not self.never_varied or self.spent >= LEAST_EFFORT)
        except KeyboardInterrupt:
            if not self.stages or self.leader.fault:
                raise
            session.interrupted = True

    def fail(self, design: Design, fault: JaxsensError) -> None:
        """Leave a design out. Those that it may have beaten come back."""
        design.fault, self.shortfall = fault, math.inf
        for other in self.designs:
            other.is_dropped = other.fault is not None
        if not self.left:
            raise next(other.fault for other in self.designs if other.fault)

    def _sample(self) -> bool:
        """Run the next stage, and return whether there was time for all of it. There must be, if the leader failed."""
        session, size, losses = self._points.session, 2 * self.size, dict[Design, Summary]()
        while waiting := [design for design in self.left if design not in losses]:
            for design in waiting:
                if self.stages and session.out_of_time and not self.leader.fault:
                    return False
                session.report(lambda: Status(f"{len(self.left):,} designs left, after {self.size:,} samples of each"))
                try:
                    design.run = design.run or self._points.open(design.vector)
                    size = size or int(np.clip(_FIRST_SECONDS / design.run.sample_seconds, _FEWEST, _USUAL))
                    losses[design] = self._loss(design.run, size)
                except (SimulationError, UnstableError) as fault:
                    self.fail(design, fault)
        for design, loss in losses.items():
            design.loss = loss
        self.size = size
        return True

    def _loss(self, run: Run, size: int) -> Summary:
        summary, rows, sign = self._points.grow(run, size), [self._row], self._objective.sign
        if not np.isfinite([summary.estimate[rows], summary.stderr[rows]]).all():
            raise SimulationError(f"{self._objective.label} has no finite estimate.")
        return Summary(sign * summary.estimate[rows], sign * summary.errors[rows], summary.freedom)

    def _leap(self, design: Design, critical: float) -> float:
        """How far a quantile may leap to another atom, by the bounds from order statistics. Otherwise it is zero."""
        measure = self._points.estimator.bound_study.study.measures[self._objective.measure]
        if not (measure.needs_density and (level := measure.quantile) and design.run and design.loss):
            return 0.0
        reach = critical * math.sqrt(level * (1 - level) / design.run.samples)
        seen = design.run.sample.group_sums.histograms[0][0]
        leap = float(np.diff(histogram.quantiles(seen, level + np.array([-reach, 0, reach]))).max())
        return leap * bool(leap > 2 * critical * design.loss.stderr[0] or design.run.sample.bandwidths[0][0].atom)

    def _judge(self, may_decide: bool) -> None:
        left, confidence = self.left, self._points.session.options.confidence
        losses = [design.loss for design in left if design.loss]
        estimates, errors = (
            np.concatenate([one.estimate for one in losses]),
            np.concatenate([one.errors for one in losses]),
        )
        chance = (1 - confidence) / (self.stages * (self.stages + 1) * max(len(self.designs) - 1, 1))
        critical = -scipy.special.stdtrit(min(one.freedom for one in losses), chance)
        samples = min(design.run.samples for design in left if design.run)
        margins = _margins(errors, float(critical), samples, self._range)
        leaps = np.array([self._leap(design, float(critical)) for design in left])
        margins += (leaps[:, None] + leaps) * ~np.eye(len(left), dtype=bool)
        gaps, leader = estimates[:, None] - estimates, int(estimates.argmin())
        self.leader, self.shortfall = left[leader], math.inf
        if may_decide:
            is_beaten = (gaps > margins).any(1)
            for design, is_dropped in zip(left, is_beaten.tolist(), strict=True):
                design.is_dropped = is_dropped
            self.shortfall = float((gaps + margins)[leader, ~is_beaten].max())


def _margins(errors: np.ndarray, critical: float, samples: int, extent: float) -> np.ndarray:
    """For each pair, how far chance may carry the difference of their estimates. `errors` are by design and group.

    To Student's t it adds a term for skewness (Cornish and Fisher, 1937), and one for a difference so rare that no
    sample has shown it, as in Bernstein's inequality. That is of the size of the measure's range, or else its spread.
    """
    squares, cubes = np.square(errors).sum(1), (errors**3).sum(1)
    variance = np.maximum(squares[:, None] + squares - 2 * errors @ errors.T, 0)
    mixed = np.square(errors) @ errors.T
    third = np.minimum(abs(cubes[:, None] - cubes - 3 * mixed + 3 * mixed.T), variance**1.5)
    skewed = third / np.maximum(variance, 1e-300) * (2 * critical**2 + 1) / 6
    jump = extent if math.isfinite(extent) else np.sqrt(samples * np.maximum(squares[:, None], squares))
    margins = critical * np.sqrt(variance) + skewed + critical**2 / 2 * jump / samples
    return np.asarray(margins * ~np.eye(len(errors), dtype=bool))
