"""A run's derivatives along one direction in the parameters, beside finite differences along it.

The same simulator runs other lanes at θ - h, θ and θ + h. The central difference of the values is compared with
Simpson's rule on the method's own slopes at those three points, which cancels most of the noise and of the step's bias
where paths are continuous. Where they are not, it is compared with the run's own estimate, which has less noise.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsens.engine.estimator_step import MAIN
from jaxsens.errors import JaxsensError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import MethodRejected, Plain
from jaxsens.estimators.sample import Sample
from jaxsens.runs.rounds import AUDIT_LANES, PAGE
from jaxsens.runs.run import Run
from jaxsens.stats.groups import Summary
from jaxsens.tuning import EXPLODED, FAINT_EFFECT, MAX_SKEWNESS

_ONE_BY_ONE, _RANDOM_DIRECTIONS = 4, 2  # with more elements than the first, so many directions stand for them all
_PRECISION = 1e-4  # relative; draws in float32, and the tables of some laws, leave slopes off by less than this


class Direction(NamedTuple):
    """A direction in the elements that a run differentiates, and the parts of its measures to check along it."""

    weights: np.ndarray  # by element of `wrt`
    parts: np.ndarray  # a mask


class Probe(NamedTuple):
    """The outcome of the comparison. Each array has an entry for every part and every term below the highest order."""

    step: float
    samples: int
    differences: Summary
    residuals: Summary  # the differences less the method's slopes
    bends: np.ndarray  # how much the slope surely changes across the step
    own_bends: np.ndarray  # the same, by the method's own slopes; these show a peak at the centre too
    unmet_jump: np.ndarray  # what a jump that one more path crossed would add to the differences

    @property
    def is_bent(self) -> np.ndarray:
        """Whether a bend within the step could explain the residual."""
        return np.maximum(self.bends, self.own_bends) >= abs(self.residuals.estimate)


class _Rows(NamedTuple):
    """A run's estimates, each followed by its errors, so that both can be added alike."""

    values: np.ndarray  # (part, term, 1 + group)
    freedom: int
    samples: int


class Prober:
    """Makes probes beside one run. Each call takes fresh lanes."""

    def __init__(self, run: Run) -> None:
        self.run, estimator = run, run.estimator
        self._locations = estimator.locations(run.sample)
        self._pages = itertools.count(run.samples.bit_length() << 16)  # a later audit of the run has other lanes
        # Windows on boundaries are so costly that a simulator of the values alone is worth compiling.
        is_costly = estimator.has_boundary_windows and estimator.order == 1
        self.estimator = Estimator(Plain(), estimator.bound_study) if is_costly else estimator
        self.lower = [term for term in estimator.terms if len(term) < estimator.order]
        self.sizes = run.sizes
        self._own, self._freedom, _ = self._rows(run.sample)
        values = _summary(self._own[:, : len(self.lower)], self._freedom)
        self.spread = values.stderr * np.sqrt(run.samples)  # of one sample
        # The size of a jump that a probe may not have met: three standard deviations, or a rare one that the run saw.
        excess = np.maximum(values.concentration - 4 / (self._freedom + 1), 0)
        self._jump = np.maximum(3 * self.spread, run.samples * values.stderr * np.sqrt(excess))
        self._size, parts = abs(values.estimate), estimator.parts[: len(estimator.spans)]
        self.is_path_by_path = np.repeat([part.name in estimator.path_by_path for part in parts], len(self.lower))

    @property
    def sample_seconds(self) -> float:
        run = self.run
        return run.sample_seconds if self.estimator is run.estimator else self.value_seconds

    @property
    def value_seconds(self) -> float:
        """The counted cost of a sample without derivatives."""
        plain, sums = Estimator(Plain(), self.estimator.bound_study), self.run.sample.group_sums
        steps = min(self.run.replication.sample_steps, 2 * float(sums.steps / sums.samples))
        return self.run.replication._replace(sample_steps=steps, overhead=1).sample_seconds(plain)

    def directions(self, cells: np.ndarray, step: float) -> Iterator[Direction]:
        """Directions that cover these cells, which are by part and element: each element alone where they are few.

        Elements share a direction only if the same parts are checked in them.
        """
        sizes = self._widened_sizes(cells, step)
        for parts in map(np.array, sorted({tuple(column) for column in cells.T if column.any()})):
            members = (parts == cells.T).all(1)
            if cells.any(0).sum() <= _ONE_BY_ONE or members.sum() == 1:
                weights = [sizes * (np.arange(len(sizes)) == i) for i in np.flatnonzero(members)]
            else:
                random = np.random.default_rng(0).uniform(-1, 1, (_RANDOM_DIRECTIONS, len(sizes)))
                weights = list(members * sizes * (random + np.sign(random)) / 2)
            yield from (Direction(row, parts) for row in weights)

    def _widened_sizes(self, cells: np.ndarray, step: float) -> np.ndarray:
        """The parameters' sizes, raised towards 1 for any that is near zero beside the range over which it matters."""
        shape, summary = (len(self.run.estimator.parts), -1), self.run.sample.summary
        slopes = (abs(summary.estimate) + summary.stderr).reshape(shape)[: len(cells), 1 : 1 + len(self.sizes)]
        faint = FAINT_EFFECT * self.spread.reshape(len(cells), -1)[:, :1]
        with np.errstate(all="ignore"):
            least_felt = np.nanmin(np.where(cells & (faint > 0), faint / (slopes * step), np.inf), 0)
        return np.where(least_felt > self.sizes, np.maximum(np.minimum(10 * least_felt, 1), self.sizes), self.sizes)

    def slopes(self, direction: Direction) -> Summary:
        """The run's own estimates along the direction."""
        return _summary(self._along(self._own, direction), self._freedom)

    def shift(self, direction: Direction, step: float) -> np.ndarray:
        """A step along the direction, over all the elements of the parameters."""
        shift = np.zeros(len(self.run.launcher.vectors[0]))
        shift[list(self.run.estimator.wrt)] = step * direction.weights
        return shift

    def probes(self, directions: list[Direction], step: float, samples: int) -> Iterator[Probe | None]:
        """A probe along each direction, or None where the model does not run on both sides."""
        first_lane = AUDIT_LANES + next(self._pages) * PAGE
        centre = self._at(None, samples, first_lane)
        for direction in directions:
            shift = self.shift(direction, step)
            if (
                centre
                and (below := self._at(-shift, samples, first_lane))
                and (above := self._at(shift, samples, first_lane))
            ):
                yield self._compared(direction, step, below, centre, above)
            else:
                yield None

    def _at(self, shift: np.ndarray | None, samples: int, first_lane: int) -> _Rows | None:
        vector = None if shift is None else self.run.launcher.vectors[0] + shift
        try:
            if vector is not None:
                self.estimator.bound_study.check(vector)
            return self._rows(self.run.beside(vector, self.estimator, first_lane, patience=1).filled(samples).sample)
        except (JaxsensError, MethodRejected):
            return None

    def _rows(self, sample: Sample) -> _Rows:
        estimator = sample.estimator
        summary = sample.errors_of(lambda totals: estimator.rows_to_audit(totals[MAIN], self._locations))
        rows = np.column_stack([summary.estimate, summary.errors])
        return _Rows(rows.reshape(len(estimator.spans), len(estimator.terms), -1), summary.freedom, sample.size)

    def _along(self, rows: np.ndarray, direction: Direction) -> np.ndarray:
        """The derivative along the direction of each term below the highest order."""
        estimator, moved = self.run.estimator, np.flatnonzero(direction.weights)
        places = {tuple(sorted(term)): place for place, term in enumerate(estimator.terms)}
        higher = [[places[tuple(sorted((*term, estimator.wrt[i])))] for i in moved] for term in self.lower]
        return np.einsum("ptig,i->ptg", rows[:, higher], direction.weights[moved])  # type: ignore[no-any-return]

    def _compared(self, direction: Direction, step: float, *points: _Rows) -> Probe | None:
        (rows, freedoms, _), samples = zip(*points, strict=True), points[1].samples
        groups = min(point.shape[-1] for point in rows) - 1
        if any(point.shape[-1] != 1 + groups or not np.isfinite(point[direction.parts]).all() for point in rows):
            return None
        (below, centre, above), freedom = (point[:, : len(self.lower)] for point in rows), min(freedoms)
        farthest, usual = np.maximum(abs(below), abs(above))[..., 0].ravel(), self._size + self.spread
        if ((farthest > EXPLODED * usual) & (self.spread > 0))[np.repeat(direction.parts, len(self.lower))].any():
            return None
        central, own = (above - below) / (2 * step), self.slopes(direction)
        unmet_jump = self._jump / (2 * step * samples)
        differences = _summary(central, freedom)
        residuals = _less(differences, own).with_bias(unmet_jump)
        is_usable = abs(own.skewness) <= MAX_SKEWNESS  # or the run's own error is not known
        if self.estimator is self.run.estimator:
            left, middle, right = (self._along(point, direction) for point in rows)
            simpson = (left + 4 * middle + right) / 6
            ends = (left + right) / 2
            rises = _summary(ends - middle, freedom), _less(_summary(ends, freedom), own)
            own_bends = np.maximum(*(rise.surely_above(0.05) for rise in rises))
            # A path's own slope cannot count a jump that the differences did not meet; other estimates can.
            paired = _summary(central - simpson, freedom).with_bias(np.where(self.is_path_by_path, 0.0, unmet_jump))
            residuals = _where(~is_usable | (paired.stderr < residuals.stderr), paired, residuals)
        else:
            residuals, own_bends = residuals.with_bias(np.where(is_usable, 0.0, own.stderr)), np.zeros_like(own.stderr)
        # A bias within the run's own error does no harm, and a window has one.
        harmless = own.stderr / 4 + _PRECISION / 4 * abs(own.estimate)
        harmless += self.estimator.model_spec.resolution.rounding * (self._size + abs(own.estimate)) / step
        harmless += _PRECISION**2 / step * self.spread  # a variance is a difference of moments that may be far larger
        bends = _summary((above + below - 2 * centre) / step, freedom).surely_above(0.05)
        return Probe(step, samples, differences, residuals.with_bias(harmless), bends, own_bends, unmet_jump)


def _summary(rows: np.ndarray, freedom: int) -> Summary:
    flat = np.nan_to_num(rows.reshape(-1, rows.shape[-1]), posinf=0, neginf=0)
    return Summary(flat[:, 0], flat[:, 1:], freedom)


def _less(first: Summary, second: Summary) -> Summary:
    """The difference of two independent estimates."""
    errors = np.hstack([first.errors, -second.errors])
    return Summary(first.estimate - second.estimate, errors, min(first.freedom, second.freedom))


def _where(flags: np.ndarray, first: Summary, second: Summary) -> Summary:
    padded = np.pad(first.errors, ((0, 0), (0, second.errors.shape[1] - first.errors.shape[1])))
    return Summary(
        np.where(flags, first.estimate, second.estimate),
        np.where(flags[:, None], padded, second.errors),
        min(first.freedom, second.freedom),
    )
