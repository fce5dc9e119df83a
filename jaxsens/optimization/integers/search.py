"""A pattern search on common random numbers, whose samples grow until it can tell its point from every neighbour.

Each variable is moved alone, by a stride of its own, to learn that move's effect on every target. An integer program
picks the moves to make together, and a run confirms them. Strides fall to one. A point counts as feasible only with a
margin for its error, so more samples let the search come nearer to the bounds.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.special

from jaxsens.errors import SimulationError
from jaxsens.optimization.checking import CHECK_SECONDS, MARGIN
from jaxsens.optimization.integers.moves import Move, best_moves
from jaxsens.optimization.integers.trials import GROWTH, Point, Spent, Trials
from jaxsens.planning.points import difference
from jaxsens.progress import Status
from jaxsens.stats.groups import Summary

_LONGEST_STRIDE = 2**40
_RETRIES, _FARTHEST_SHIFT = 4, 2**13
_FEW_VARIABLES = 6
_EVENTS_TO_SEE = 100  # beyond a probability's bound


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


class WholeSearch:
    """A pattern search over the integer variables, which compares neighbouring points on common random numbers."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self._count = trials, len(trials.space.elements)
        self._bounds = abs(np.array([target.bound for target in trials.targets[1:]]))
        self._sizes = np.where(self._bounds > 0, self._bounds, 1.0)
        self._effects: dict[Move, np.ndarray] = {}
        self._tried: dict[Move, int] = {}  # from the present point, and up to which level
        self.at = self._position(self._within(trials.vector[list(trials.space.elements)]))

    def _position(self, point: Point) -> Position:
        reach = np.maximum(np.minimum(np.abs(point), self.trials.space.high - self.trials.space.low) / 2, 1)
        return Position(point, 2 ** np.log2(reach).astype(int), np.zeros(len(point), int))

    def _within(self, values: np.ndarray) -> Point:
        return tuple(map(int, self.trials.space.nearest_whole(values)))

    def _after(self, moves: Iterable[Move]) -> Point:
        changes = dict(moves)
        return tuple(x + changes.get(variable, 0) for variable, x in enumerate(self.at.point))

    def _moves(self, strides: np.ndarray) -> list[Move]:
        ends = (np.subtract(self._within(self.at.point + sign * strides), self.at.point) for sign in (-1, 1))
        return [(variable, int(change)) for changes in ends for variable, change in enumerate(changes) if change]

    # Judging a point.

    @property
    def _here(self) -> Summary:
        summary = self.trials.at(self.at.point, self.at.level)
        assert summary is not None
        return summary

    def _padded(self, misses: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """The constraints' misses with their margins, and less any rounding."""
        return np.asarray(misses + np.r_[0, MARGIN * stderr[1:] - 1e-9 * self._bounds])

    def _merit(self, misses: np.ndarray, stderr: np.ndarray) -> tuple[float, float]:
        """A point's total constraint violation and its objective, to compare in that order. Less is better."""
        return float((np.maximum(self._padded(misses, stderr)[1:], 0) / self._sizes).sum()), float(misses[0])

    def _merit_of(self, estimates: Summary | None) -> tuple[float, float]:
        return (np.inf, np.inf) if estimates is None else self._merit(estimates.estimate, estimates.stderr)

    def _change(self, point: Point, level: int) -> Summary | None:
        """The change in each target from the present point to `point`, or None if the model fails at either.

        On common random numbers, it needs far fewer samples than either point's own value.
        """
        there, here = (self.trials.at(end, level) for end in (point, self.at.point))
        return None if there is None or here is None else difference(there, here)

    def _doubt(self, freedom: int) -> float:
        """The critical value of the t-tests, in standard errors: three, or more to allow for many targets."""
        chance = min((1 - self.trials.session.options.confidence) / 2 / len(self.trials.targets), 0.00135)
        return float(-scipy.special.stdtrit(freedom, chance))

    def _is_shown_infeasible(self, estimates: Summary) -> bool:
        return bool(
            (estimates.estimate[1:] - 1e-9 * self._bounds > self._doubt(estimates.freedom) * estimates.stderr[1:]).any()
        )

    def _is_ruled_out(self, move: Move) -> bool:
        """Whether the runs so far show that it leads to a worse point, or an infeasible one."""
        point = self._after([move])
        if self._costs_more(move):
            return True
        if (level := self._tried.get(move)) is None:
            return False
        if (change := self._change(point, level)) is None:
            return True
        here = self._here
        there = Summary(here.estimate + change.estimate, here.errors + change.errors, change.freedom)
        worse = change.estimate[0] > self._doubt(change.freedom) * change.stderr[0] + 1e-12 * abs(here.estimate[0])
        return bool(worse) or self._is_shown_infeasible(there)

    def _costs_more(self, move: Move) -> bool:
        there = self.trials.exact_objective(self._after([move]))
        return there is not None and there > (self.trials.exact_objective(self.at.point) or 0.0)

    def open_moves(self) -> list[Move]:
        """The moves to those neighbours that have not been shown to be worse or infeasible."""
        return [move for move in self._moves(np.ones(self._count, int)) if not self._is_ruled_out(move)]

    @property
    def unmet(self) -> np.ndarray:
        return np.asarray(self._here.estimate[1:] > self._here.stderr[1:] / 2 + 1e-9 * self._bounds)

    # The search.

    def run(self, most_moves: float, save: Callable[[Position], None]) -> None:
        """Search until the point settles or a limit is reached. Ctrl-C keeps the last point that was confirmed."""
        if self.at.vectors:
            self.trials.at(self.at.point, 0)
            while self.at.level and not self.trials.affords(self.at.level):
                self.at.level -= 1
        else:
            self._start()
        try:
            with contextlib.suppress(Spent):
                while len(self.at.vectors) <= most_moves and (
                    self._advance() or self._explore() or self._shorten() or self._sharpen()
                ):
                    save(self.at)
                    self.trials.session.report(self._describe)
        except KeyboardInterrupt:
            self.trials.session.interrupted = True
        while not self.trials.has(self.at.point, self.at.level):
            self.at.level -= 1
        save(self.at)

    def _start(self) -> None:
        """Choose the starting point, a feasible one if it can be found.

        From an infeasible point, single moves may show no way out, so all variables shift together, ever further.
        """
        trials, given = self.trials, np.array(self.at.point)
        shifts = [0, *(sign * 2**power for power in range(_FARTHEST_SHIFT.bit_length()) for sign in (1, -1))]
        others = trials.space.scattered(given.astype(float), 24)
        merits: dict[Point, tuple[float, float]] = {}
        with contextlib.suppress(Spent):
            for number, values in enumerate(itertools.chain((given + shift for shift in shifts), others)):
                best = min(merits.values(), default=(np.inf,))[0]
                if best == 0 or (number >= len(shifts) and best < np.inf):
                    break
                point = self._within(values)
                merits[point] = self._merit_of(trials.at(point, 0))
        point = min(merits, key=merits.__getitem__)
        if merits[point][0] == np.inf:
            raise trials.fault or SimulationError("the objective or a constraint has no finite estimate at any point.")
        self.at = self._position(point)
        self._record()

    def _record(self) -> None:
        self.at.vectors.append(self.trials.parameters(self.at.point))
        self.at.values.append(self.trials.values(self._here.estimate))

    def _explore(self) -> bool:
        """Estimate the effects of the untried moves from this point. Return whether there were any."""
        spare = self._count > _FEW_VARIABLES and self._merit_of(self._here)[0] == 0
        moves = [move for move in self._moves(self.at.strides) if move not in self._tried]
        needed = [move for move in moves if not (spare and self._costs_more(move))]
        for move in needed:
            self._measure(move, 0)
            if (back := (move[0], -move[1])) in moves and back not in needed and abs(move[1]) == 1:
                self._mirror(move, back)
        return bool(needed)

    def _measure(self, move: Move, level: int) -> None:
        change, self._tried[move] = self._change(self._after([move]), level), level
        self._effects.pop(move, None)
        if change is not None:  # what may be mere noise in a constraint is left out, which keeps the program sparse
            faint = (abs(change.estimate) < 2 * change.stderr) & (np.arange(len(change.estimate)) > 0)
            self._effects[move] = np.where(faint, 0.0, change.estimate)

    def _mirror(self, move: Move, back: Move) -> None:
        """Guess the effect of `back` as the opposite of that of `move`, without a run.

        A move that raises the objective is of use only together with others, and for that a guess will do.
        """
        costs = [self.trials.exact_objective(point) or 0.0 for point in (self._after([back]), self.at.point)]
        if move in self._effects:
            self._effects[back] = np.r_[costs[0] - costs[1], -self._effects[move][1:]]

    def _advance(self) -> bool:
        """Move to a better point, if the estimated effects lead to one, and return whether it moved.

        Where a constraint does worse than predicted, the excess is shared among the moves that hurt it before a retry.
        """
        here, allowed = self._here, set(self._moves(self.at.strides))
        effects = {move: effect for move, effect in self._effects.items() if move in allowed}
        merit, most, padded = self._merit_of(here), self._count, self._padded(here.estimate, here.stderr)

        def promises(moves: Iterable[Move]) -> tuple[float, float]:
            return self._merit(here.estimate + sum(effects[move] for move in moves), here.stderr)

        singles = sorted((promises([move]), move) for move in effects if move in self._tried)
        for _ in range(_RETRIES):
            moves = best_moves(effects, padded, self._sizes, most)
            if not moves or not promises(moves) < merit:
                break
            if (seen := self._attempt(moves)) is None:
                return True
            table = np.array([effects[move] for move in moves])
            excess = np.where(seen > np.maximum(padded, 0), seen - padded - table.sum(0), 0)
            blame = np.maximum(table, 0) * (np.arange(len(padded)) > 0)
            if np.isfinite(excess).all() and (excess * blame > 0).any():
                shares = blame / np.maximum(blame.sum(0), 1e-300)
                effects |= dict(zip(moves, table + shares * np.maximum(excess, 0), strict=True))
            else:
                most = len(moves) // 2
        return any(self._attempt([move]) is None for promised, move in singles if promised < merit)

    def _attempt(self, moves: list[Move]) -> np.ndarray | None:
        """Make the moves if they are for the better. Otherwise give the padded misses that they lead to."""
        point, here = self._after(moves), self._here
        merit = self._merit_of(here)
        for level in range(self.at.level + 1):
            if (change := self._change(point, level)) is None:
                return np.full(len(here.estimate), np.inf)
            misses, stderr = here.estimate + change.estimate, here.stderr
            if level == self.at.level:
                hoped, stderr = misses, np.sqrt(np.square(here.errors + change.errors).sum(1))
            else:
                hoped, stderr = misses - change.stderr, stderr / 2
            if not self._merit(hoped, stderr) < (merit[0], merit[1] - 1e-12 * abs(merit[1])):
                return self._padded(misses, np.maximum(stderr, here.stderr))
        self._go(point)
        return None

    def _go(self, point: Point) -> None:
        """Move to `point`. A stride that was not taken halves, and one that keeps being taken doubles."""
        at = self.at
        signs = np.sign(np.subtract(point, at.point))
        at.runs = np.where(signs == np.sign(at.runs), at.runs + signs, signs)
        doubled = np.where(abs(at.runs) > 2, np.minimum(2 * at.strides, _LONGEST_STRIDE), at.strides)
        at.point, at.strides = point, np.where(signs == 0, np.maximum(at.strides // 2, 1), doubled)
        # The effects of single steps change slowly, and serve until they lead nowhere.
        self._effects, self._tried = {move: effect for move, effect in self._effects.items() if abs(move[1]) == 1}, {}
        self._record()

    def _shorten(self) -> bool:
        longest, self.at.strides = self.at.strides.max(), np.maximum(self.at.strides // 2, 1)
        return bool(longest > 1)

    def _sharpen(self) -> bool:
        """Take more samples where they would settle most. It is false once none are needed, or can be afforded."""
        at, trials, here = self.at, self.trials, self._here
        undecided, blurred = list(self._undecided()), []
        for move, change in undecided:
            noisy = (change.stderr[1:] > here.stderr[1:] / 2).any() or change.stderr[0] > 0
            blurred += [move] if noisy and self._tried[move] < at.level else []
        for move in blurred:
            self._measure(move, self._tried[move] + 1)
        rarest = min(target.tail(trials.bound_study.study) for target in trials.targets)
        thin = trials.seconds(at.level) < CHECK_SECONDS / GROWTH or trials.size(at.level) * rarest < _EVENTS_TO_SEE
        unsure = self._merit_of(here)[0] > 0 and not self._is_shown_infeasible(here)
        if blurred:
            return True
        if not ((undecided or thin or unsure) and trials.affords(at.level + 1, 3)):
            at.settled = True
        elif trials.at(at.point, at.level + 1) is not None:
            at.level += 1
            return True
        return False

    def _undecided(self) -> Iterator[tuple[Move, Summary]]:
        """Each open move with its change, unless no sample could tell its point from this one."""
        for move in self.open_moves():
            change = self._change(self._after([move]), self._tried[move])
            if change is not None and (
                change.stderr.any() or change.estimate.any() or self._tried[move] < self.at.level
            ):
                yield move, change

    def _describe(self) -> Status:
        objective, value = self.trials.targets[0].label, self.at.values[-1][0]
        return Status(
            f"move {len(self.at.vectors) - 1:,}, {objective} {value:.5g}, {self.trials.size(self.at.level):,} samples"
        )
