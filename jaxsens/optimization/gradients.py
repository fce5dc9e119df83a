"""Where an iteration's gradients come from: derivative estimators at the point, or values at points around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Assignment, Cell
from jaxsens.optimization.space import Space
from jaxsens.optimization.targets import Target
from jaxsens.runs.run import Run
from jaxsens.stats.calculus import Term

SPSA = "spsa"
_FIRST_WIDTH = 0.3  # of the scale, which is six steps
_MOST_PAIRS = 8
_CENTRE_EVERY = 4  # iterations


class Measured(NamedTuple):
    table: np.ndarray  # by target, its value and then its gradient; NaN marks a fault
    centre: float = math.nan  # the objective at the point itself, where it was also run at points around
    smoothing: float = math.nan  # the mean at those, less that


class Gradients(Protocol):
    """In each iteration, every one of the `pilots`' estimators runs at every one of the `points`, on the same lanes."""

    @property
    def pilots(self) -> Sequence[Run]: ...

    @property
    def name(self) -> str: ...

    def first_widths(self, scale: np.ndarray) -> np.ndarray | None: ...

    def count(self, pairs: float) -> int:
        """The number of points, in an iteration that could afford so many pairs of them."""

    def points(self, point: np.ndarray, widths: np.ndarray | None, count: int, iteration: int) -> np.ndarray: ...

    def measured(self, points: np.ndarray, rows: np.ndarray, widths: np.ndarray | None) -> Measured:
        """From the estimators' rows at each point."""


class Estimated:
    """Gradients by the estimators that the planner chose."""

    def __init__(self, pilots: Sequence[Run], assignment: Assignment, space: Space, targets: Sequence[Target]) -> None:
        self.pilots, self.assignment = pilots, assignment
        self.name = " and ".join(run.estimator.method.name for run in pilots)
        self._places = _places([run.estimator for run in pilots], assignment, space.elements, targets)

    def first_widths(self, scale: np.ndarray) -> None:
        return None

    def count(self, pairs: float) -> int:
        return 1

    def points(self, point: np.ndarray, widths: np.ndarray | None, count: int, iteration: int) -> np.ndarray:
        return point[None]

    def measured(self, points: np.ndarray, rows: np.ndarray, widths: np.ndarray | None) -> Measured:
        return Measured(rows[0][self._places])


@dataclass(frozen=True, eq=False)
class Perturbed:
    """Simultaneous perturbation (Spall, 1992): the gradient is about (f(x + Δ) - f(x - Δ)) / 2Δ, for random signs in Δ.

    It costs two runs however many variables there are, and needs no derivative of a path. What it estimates is the
    gradient of f smoothed over the widths |Δ|. The signs of successive pairs are the rows of a Hadamard matrix, so that
    the variables' effects on each other's estimates cancel (Bhatnagar and others, 2003).
    """

    pilot: Run  # of the values alone
    space: Space
    targets: Sequence[Target]
    seed: int

    name = SPSA

    @property
    def pilots(self) -> Sequence[Run]:
        return [self.pilot]

    @property
    def _order(self) -> int:
        """Of the Hadamard matrix."""
        return int(2 ** (len(self.space.elements) - 1).bit_length())

    @property
    def _is_constrained(self) -> bool:
        """A constraint is always judged at the point itself, since smoothing would move its bound."""
        return len(self.targets) > 1

    def first_widths(self, scale: np.ndarray) -> np.ndarray:
        return _FIRST_WIDTH * scale

    def count(self, pairs: float) -> int:
        return int(2 * min(2 ** int(math.log2(max(pairs, 1))), _MOST_PAIRS, self._order)) + self._is_constrained

    def points(self, point: np.ndarray, widths: np.ndarray | None, count: int, iteration: int) -> np.ndarray:
        """The pairs, and then any centre. An integer is rounded up or down at random, alike in both of a pair."""
        assert widths is not None
        pairs, size = count // 2, len(point)
        cycle, first = divmod(iteration * pairs, self._order)
        generator = np.random.default_rng([self.seed, cycle])
        rows, columns = generator.permutation(self._order)[first : first + pairs], generator.permutation(self._order)
        signs = generator.choice([-1, 1], size) * (-1.0) ** np.bitwise_count(rows[:, None] & columns[:size])
        centres = point + self.space.rounded * np.random.default_rng([self.seed, cycle, first]).uniform(
            -0.5, 0.5, signs.shape
        )
        shifts = signs * self._at_least_whole(widths)
        has_centre = self._is_constrained or iteration % _CENTRE_EVERY == 1
        return np.concatenate([centres + shifts, centres - shifts, point[None][: int(has_centre)]])

    def _at_least_whole(self, widths: np.ndarray) -> np.ndarray:
        return np.maximum(widths, 0.5 * self.space.rounded)

    def measured(self, points: np.ndarray, rows: np.ndarray, widths: np.ndarray | None) -> Measured:
        assert widths is not None
        space, pairs, places = self.space, len(points) // 2, self.pilot.estimator.places
        values = rows[:, [places[target.measure, target.time, ()] for target in self.targets]]
        ends = np.where(space.rounded, np.round(points), points)
        moves, rises = (x[:pairs] - x[pairs : 2 * pairs] for x in (ends, values))
        if not (is_sound := np.isfinite(rises).all(1)).any():
            return Measured(np.full((len(self.targets), 1 + len(widths)), np.nan))
        slopes = rises[is_sound].T @ moves[is_sound] / is_sound.sum() / (2 * self._at_least_whole(widths)) ** 2
        # A point holds a weight as its logarithm.
        slopes /= np.where(space.weights, space.values(points.mean(0)), 1.0)
        around, centre = values[: 2 * pairs][np.tile(is_sound, 2)].mean(0), values[-1, 0] if len(points) % 2 else np.nan
        return Measured(np.c_[values[-1] if self._is_constrained else around, slopes], centre, around[0] - centre)


def _places(
    estimators: Sequence[Estimator], assignment: Assignment, elements: Sequence[int], targets: Sequence[Target]
) -> np.ndarray:
    """By target, where its value and each derivative lie among the rows of all the estimators."""
    places, start = dict[tuple[str, float | None, Term], int](), 0
    for estimator in estimators:
        owners = estimator.bound_study.layout.owners
        for (name, time, term), place in estimator.places.items():
            if not term or assignment.get(Cell(name, owners[term[0]])) == estimator.method:
                places.setdefault((name, time, term), start + place)
        start += len(estimator.rows)
    terms = [(), *((element,) for element in elements)]
    return np.array([[places[target.measure, target.time, term] for term in terms] for target in targets])
