"""The neighbours of an integer point, and which of them have been shown to be worse or infeasible.

A neighbour is a step of one in one variable. Where such a step breaks a constraint, as one more does under a budget,
an exchange is a neighbour too: that step, with the least move of another variable that makes up for it.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.special

from jaxsens.optimization.integers.moves import Move
from jaxsens.optimization.integers.trials import Point, Trials
from jaxsens.planning.points import difference
from jaxsens.stats.groups import Summary

Moves = tuple[Move, ...]  # that are made together
MAX_EXCHANGES = 5000
_MOST_STEPS = 200  # of a variable that breaks an equality, in search of a whole number of the other's that mends it
_TRIES = 4  # of such numbers, which only a curved constraint can refuse


@dataclass
class Position:
    """All that the search needs to go on after a restart. Checkpoints keep these fields by name."""

    point: Point
    strides: np.ndarray
    runs: np.ndarray  # by variable, how many times in a row it has moved one way, with that sign
    level: int = 0
    settled: bool = False
    vectors: list[np.ndarray] = field(default_factory=list)  # all the parameters, at the start and after each move
    values: list[np.ndarray] = field(default_factory=list)


class Neighbours:
    """What is known round the position's present point. `effects` holds the changes in the misses from earlier ones."""

    def __init__(self, trials: Trials, at: Position, effects: Mapping[Moves, np.ndarray]) -> None:
        self._trials, self._at, self.effects = trials, at, dict(effects)
        self.tried: dict[Moves, int] = {}  # from this point, and up to which level
        self.has_more = False  # whether there were too many exchanges to list
        self._exact: dict[Moves, np.ndarray] = {}
        self._exchanges: dict[tuple[Move, Move], list[Moves]] = {}

    @property
    def here(self) -> Summary:
        summary = self._trials.at(self._at.point, self._at.level)
        assert summary is not None
        return summary

    def after(self, moves: Iterable[Move]) -> Point:
        point = list(self._at.point)
        for variable, change in moves:
            point[variable] += change
        return tuple(point)

    def is_within_bounds(self, moves: Moves) -> bool:
        point = np.array(self.after(moves))
        return bool((self._trials.space.nearest_whole(point) == point).all())

    def steps(self, strides: np.ndarray | int = 1) -> list[Move]:
        """Each variable's move down and up by its stride, or as far as its bounds allow."""
        point = np.array(self._at.point)
        ends = (self._trials.space.nearest_whole(point + sign * strides) - point for sign in (-1, 1))
        return [(variable, int(change)) for changes in ends for variable, change in enumerate(changes) if change]

    def change(self, moves: Moves, level: int) -> Summary | None:
        """The change in each miss, or None if the model fails at either point.

        On common random numbers, it needs far fewer samples than either point's own value.
        """
        there, here = (self._trials.at(end, level) for end in (self.after(moves), self._at.point))
        return None if there is None or here is None else difference(there, here)

    def measure(self, moves: Moves, level: int) -> None:
        change, self.tried[moves] = self.change(moves, level), level
        self.effects.pop(moves, None)
        if change is not None:  # what may be mere noise in a constraint is left out, which keeps the program sparse
            faint = (abs(change.estimate) < 2 * change.stderr) & (np.arange(len(change.estimate)) > 0)
            self.effects[moves] = np.where(faint, 0.0, change.estimate)

    def saving(self, moves: Moves) -> float | None:
        """By how much the moves lower the objective, if that needs no run."""
        here, there = (self._trials.exact_objective(self.after(some)) for some in ((), moves))
        return None if here is None or there is None else here - there

    def costs_more(self, moves: Moves) -> bool:
        return (self.saving(moves) or 0.0) < 0

    def _exact_misses(self, moves: Moves) -> np.ndarray:
        if moves not in self._exact:
            self._exact[moves] = self._trials.exact_misses(self.after(moves))
        return self._exact[moves]

    def _doubt(self, freedom: int) -> float:
        """The critical value of the t-tests, in standard errors: three, or more to allow for many targets."""
        chance = min((1 - self._trials.session.options.confidence) / 2 / len(self._trials.targets), 0.00135)
        return float(-scipy.special.stdtrit(freedom, chance))

    def shown_broken(self, estimates: Summary) -> np.ndarray:
        """By constraint, whether it is missed beyond doubt."""
        misses = estimates.estimate[1:] - self._trials.rounding
        return np.asarray(misses > self._doubt(estimates.freedom) * estimates.stderr[1:])

    def _judged(self, moves: Moves) -> tuple[bool, np.ndarray]:
        """Whether the runs have shown that the point is worse, or that the model fails; and what it breaks."""
        if moves not in self.tried or (change := self.change(moves, self.tried[moves])) is None:
            return moves in self.tried, np.zeros(len(self._trials.sizes), bool)
        here = self.here
        there = Summary(here.estimate + change.estimate, here.errors + change.errors, change.freedom)
        worse = change.estimate[0] > self._doubt(change.freedom) * change.stderr[0] + 1e-12 * abs(here.estimate[0])
        return bool(worse), self.shown_broken(there)

    def _is_ruled_out(self, moves: Moves) -> bool:
        if self.costs_more(moves) or (self._exact_misses(moves) > 0).any():
            return True
        is_worse, broken = self._judged(moves)
        return is_worse or bool(broken.any())

    def open(self) -> list[Moves]:
        """The neighbours that have not been shown to be worse or infeasible."""
        every = [*((step,) for step in self.steps()), *self.exchanges()]
        return [moves for moves in every if not self._is_ruled_out(moves)]

    def exchanges(self) -> list[Moves]:
        """The exchanges, the most promising first. One that is known to save nothing is left out."""
        steps, pairs = self.steps(), list[tuple[Move, Move]]()
        for step in steps:
            broken = self._judged((step,))[1]
            if (self._exact_misses((step,)) > 0).any() or (broken.any() and not self.costs_more((step,))):
                pairs += [(step, other) for other in steps if other[0] != step[0] and self._eases(other, step, broken)]
        pairs.sort(key=lambda pair: sum(self.effects.get((move,), [0.0])[0] for move in pair))
        self.has_more = len(pairs) > MAX_EXCHANGES
        for pair in pairs[:MAX_EXCHANGES]:
            if pair not in self._exchanges:
                self._exchanges[pair] = [tuple(sorted(moves)) for moves in self._balanced(*pair)]
        listed = dict.fromkeys(itertools.chain.from_iterable(self._exchanges[pair] for pair in pairs[:MAX_EXCHANGES]))
        return [moves for moves in listed if (saving := self.saving(moves)) is None or saving > 1e-12]

    def _eases(self, other: Move, step: Move, broken: np.ndarray) -> bool:
        """Whether the other move lessens a constraint that the step breaks."""
        if (breaks := self._exact_misses((step,)) > 0).any():
            return bool((self._exact_misses((other,)) < self._exact_misses(()))[breaks].all())
        return (other,) in self.effects and bool((self.effects[other,][1:][broken] < 0).any())

    def _balanced(self, step: Move, other: Move) -> Iterator[Moves]:
        """The step with the fewest of the other's that restore the deterministic constraints.

        Where those leave room for several steps, as one large table does for four small ones, that is another exchange.
        """
        here = self._exact_misses(())
        strain, relief = self._exact_misses((step,)) - here, here - self._exact_misses((other,))

        def exchange(steps: int, others: int) -> Moves | None:
            moves = ((step[0], steps * step[1]), (other[0], others * other[1]))
            return moves if self.is_within_bounds(moves) and not (self._exact_misses(moves) > 0).any() else None

        if not (np.isfinite(strain).all() and np.isfinite(relief).all()):
            return
        matters = (strain != 0) | (relief != 0)
        strained = here[matters] + np.arange(1, _MOST_STEPS + 1)[:, None] * strain[matters]
        eases = relief[matters] > 0
        needed = np.ceil((strained[:, eases] / relief[matters][eases]).max(1, initial=1) - 1e-9)
        would_do = (strained - needed[:, None] * relief[matters] <= 1e-9 * abs(strained)).all(1)
        for steps in (1 + np.flatnonzero(would_do)[:_TRIES]).tolist():
            if moves := exchange(steps, others := int(needed[steps - 1])):
                yield moves
                room = (others * relief - here)[strain > 0] / strain[strain > 0]
                if len(room) and steps < (most := np.floor(room.min() + 1e-9)) < np.inf:
                    yield from filter(None, [exchange(int(most), others)])
                return
