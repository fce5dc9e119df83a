"""A pattern search on common random numbers, whose samples grow until it can tell its point from every neighbour.

Each variable is moved alone, by a stride of its own, to learn that move's effect on every target. An integer program
picks the moves to make together, and a run confirms them. Strides fall to one, and exchanges are tried. A point counts
as feasible only with a margin for its error, so more samples let the search come nearer to the bounds.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxsens.errors import SimulationError
from jaxsens.optimization.checking import CHECK_SECONDS
from jaxsens.optimization.integers.moves import Move, best_moves, nearest_feasible
from jaxsens.optimization.integers.neighbours import Moves, Neighbours, Position
from jaxsens.optimization.integers.trials import GROWTH, Point, Spent, Trials
from jaxsens.optimization.targets import rarest_tail
from jaxsens.progress import Status
from jaxsens.stats.groups import Summary

_LONGEST_STRIDE = 2**40
_RETRIES, _FARTHEST_SHIFT = 4, 2**13
FEW_VARIABLES = 6
_EVENTS_TO_SEE = 100  # beyond a probability's bound
_CAUTION = 2.0  # standard errors


class WholeSearch:
    """A pattern search over the integer variables, which compares neighbouring points on common random numbers.

    A start that `is_good` gets strides of one, and is left only for a point that is clearly better.
    """

    def __init__(self, trials: Trials, start: np.ndarray, is_good: bool = False) -> None:
        self.trials, self._count, self._is_good = trials, len(trials.space.elements), is_good
        self.resume(self._position(self._within(start)))

    def resume(self, at: Position) -> None:
        self.at, self.neighbours = at, Neighbours(self.trials, at, {})
        self._latest: Moves = ()  # that led here

    def _position(self, point: Point) -> Position:
        reach = np.maximum(np.minimum(np.abs(point), self.trials.space.high - self.trials.space.low) / 2, 1)
        return Position(point, 2 ** np.log2(reach ** (not self._is_good)).astype(int), np.zeros(len(point), int))

    def _within(self, values: np.ndarray) -> Point:
        return tuple(map(int, self.trials.space.nearest_whole(values)))

    @property
    def unmet(self) -> np.ndarray:
        """By simulated constraint."""
        here = self.neighbours.here
        return np.asarray(here.estimate[1:] > here.stderr[1:] / 2 + self.trials.rounding)[
            : len(self.trials.targets) - 1
        ]

    def run(self, most_moves: float, save: Callable[[Position], None], sharpen: bool = True) -> None:
        """Search until the point settles or a limit is reached. Ctrl-C keeps the last point that was confirmed.

        Without `sharpen`, it ends at a point that seems best on the first level's samples.
        """
        if self.at.vectors:
            self.trials.at(self.at.point, 0)
            while self.at.level and not self.trials.affords(self.at.level):
                self.at.level -= 1
        else:
            self._start()
        phases = [self._repeat, self._advance, self._explore, self._shorten, self._exchange, *[self._sharpen] * sharpen]
        try:
            with contextlib.suppress(Spent):
                while len(self.at.vectors) <= most_moves and any(phase() for phase in phases):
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
        trials = self.trials
        given = nearest_feasible(np.array(self.at.point, float), trials.space, trials.exact_misses)
        shifts = [0, *(sign * 2**power for power in range(_FARTHEST_SHIFT.bit_length()) for sign in (1, -1))]
        others = trials.space.scattered(given, 24)
        merits: dict[Point, tuple[float, float]] = {}
        with contextlib.suppress(Spent):
            for number, values in enumerate(itertools.chain((given + shift for shift in shifts), others)):
                best = min(merits.values(), default=(np.inf,))[0]
                if best == 0 or (number >= len(shifts) and best < np.inf):
                    break
                point = self._within(values)
                merits[point] = trials.merit_of(trials.at(point, 0))
        if not merits:
            raise Spent
        point = min(merits, key=merits.__getitem__)
        if merits[point][0] == np.inf:
            raise trials.fault or SimulationError("the objective or a constraint has no finite estimate at any point.")
        self.resume(self._position(point))
        self._record()

    def _record(self) -> None:
        self.at.vectors.append(self.trials.parameters(self.at.point))
        self.at.values.append(self.trials.values(self.neighbours.here.estimate))

    def _explore(self) -> bool:
        """Estimate the effects of the untried moves from this point. Return whether there were any."""
        near = self.neighbours
        spare = self._count > FEW_VARIABLES and self.trials.merit_of(near.here)[0] == 0
        moves = [move for move in near.steps(self.at.strides) if (move,) not in near.tried]
        needed = [move for move in moves if not (spare and near.costs_more((move,)))]
        for move in needed:
            near.measure((move,), 0)
            if (back := (move[0], -move[1])) in moves and back not in needed and abs(move[1]) == 1:
                self._mirror(move, back)
        return bool(needed)

    def _mirror(self, move: Move, back: Move) -> None:
        """Guess the effect of `back` as the opposite of that of `move`, without a run.

        A move that raises the objective is of use only together with others, and for that a guess will do.
        """
        near = self.neighbours
        if (move,) in near.effects:
            near.effects[back,] = np.r_[-(near.saving((back,)) or 0.0), -near.effects[move,][1:]]

    def _exchange(self) -> bool:
        """Estimate the effects of the untried exchanges, until one seems better. Return whether there were any."""
        near, merit = self.neighbours, self.trials.merit_of(self.neighbours.here)
        untried = [moves for moves in near.exchanges() if moves not in near.tried]
        for moves in untried:
            near.measure(moves, 0)
            if moves in near.effects and self._promise([near.effects[moves]]) < merit and self._attempt(moves) is None:
                break
        return bool(untried)

    def _promise(self, effects: Iterable[np.ndarray]) -> tuple[float, float]:
        here = self.neighbours.here
        return self.trials.merit(here.estimate + sum(effects), here.stderr)

    def _advance(self) -> bool:
        """Move to a better point, if the estimated effects lead to one, and return whether it moved.

        Where a constraint does worse than predicted, the excess is shared among the moves that hurt it before a retry.
        """
        near, trials = self.neighbours, self.trials
        allowed = near.steps(self.at.strides)
        effects = {move: near.effects[move,] for move in allowed if (move,) in near.effects}
        merit, most, padded = (
            trials.merit_of(near.here),
            self._count,
            trials.padded(near.here.estimate, near.here.stderr),
        )
        tried = [moves for moves in near.tried if moves in near.effects and (len(moves) > 1 or moves[0] in effects)]
        alone = sorted((self._promise([near.effects[moves]]), moves) for moves in tried)
        for _ in range(_RETRIES):
            moves = best_moves(effects, padded, trials.sizes, most)
            if not moves or not self._promise(effects[move] for move in moves) < merit:
                break
            if (seen := self._attempt(tuple(moves))) is None:
                return True
            table = np.array([effects[move] for move in moves])
            excess = np.where(seen > np.maximum(padded, 0), seen - padded - table.sum(0), 0)
            blame = np.maximum(table, 0) * (np.arange(len(padded)) > 0)
            if np.isfinite(excess).all() and (excess * blame > 0).any():
                shares = blame / np.maximum(blame.sum(0), 1e-300)
                effects |= dict(zip(moves, table + shares * np.maximum(excess, 0), strict=True))
            else:
                most = len(moves) // 2
        return any(self._attempt(moves) is None for promised, moves in alone if promised < merit)

    def _repeat(self) -> bool:
        """Make the latest moves again and twice as far, if they were of several variables (Hooke and Jeeves, 1961)."""
        moves, self._latest = tuple((variable, 2 * change) for variable, change in self._latest), ()
        if len(moves) < 2 or not self.neighbours.is_within_bounds(moves):
            return False
        return not (self.trials.exact_misses(self.neighbours.after(moves)) > 0).any() and self._attempt(moves) is None

    def _attempt(self, moves: Moves) -> np.ndarray | None:
        """Make the moves if they are for the better. Otherwise give the padded misses that they lead to."""
        trials, here = self.trials, self.neighbours.here
        merit = trials.merit_of(here)
        for level in range(self.at.level + 1):
            if (change := self.neighbours.change(moves, level)) is None:
                return np.full(len(here.estimate), np.inf)
            misses, stderr = here.estimate + change.estimate, here.stderr
            if level == self.at.level:
                hoped, stderr = misses.copy(), np.sqrt(np.square(here.errors + change.errors).sum(1))
                hoped[0] += _CAUTION * self._is_good * change.stderr[0]
            else:
                hoped, stderr = misses - change.stderr, stderr / 2
            if not trials.merit(hoped, stderr) < (merit[0], merit[1] - 1e-12 * abs(merit[1])):
                return trials.padded(misses, np.maximum(stderr, here.stderr))
        self._go(moves)
        return None

    def _go(self, moves: Moves) -> None:
        """Make the moves. A stride that was not taken halves, and one that keeps being taken doubles."""
        at, point = self.at, self.neighbours.after(moves)
        signs = np.sign(np.subtract(point, at.point))
        at.runs = np.where(signs == np.sign(at.runs), at.runs + signs, signs)
        doubled = np.where(abs(at.runs) > 2, np.minimum(2 * at.strides, _LONGEST_STRIDE), at.strides)
        at.point, at.strides = point, np.where(signs == 0, np.maximum(at.strides // 2, 1), doubled)
        # The effects of single steps change slowly, and serve until they lead nowhere.
        lasting = {
            some: effect for some, effect in self.neighbours.effects.items() if sum(abs(x) for _, x in some) == 1
        }
        self.neighbours, self._latest = Neighbours(self.trials, at, lasting), moves
        self._record()

    def _shorten(self) -> bool:
        longest, self.at.strides = self.at.strides.max(), np.maximum(self.at.strides // 2, 1)
        return bool(longest > 1)

    def _sharpen(self) -> bool:
        """Take more samples where they would settle most. It is false once none are needed, or can be afforded."""
        at, trials, near = self.at, self.trials, self.neighbours
        undecided, blurred, here = list(self._undecided()), [], near.here
        for moves, change in undecided:
            noisy = (change.stderr[1:] > here.stderr[1:] / 2).any() or change.stderr[0] > 0
            blurred += [moves] if noisy and near.tried[moves] < at.level else []
        for moves in blurred:
            near.measure(moves, near.tried[moves] + 1)
        rarest = rarest_tail(trials.targets, trials.bound_study.study)
        thin = trials.seconds(at.level) < CHECK_SECONDS / GROWTH or trials.size(at.level) * rarest < _EVENTS_TO_SEE
        unsure = trials.merit_of(here)[0] > 0 and not near.shown_broken(here).any()
        if blurred:
            return True
        if not ((undecided or thin or unsure) and trials.affords(at.level + 1, 3)):
            at.settled = True
        elif trials.at(at.point, at.level + 1) is not None:
            at.level += 1
            return True
        return False

    def _undecided(self) -> Iterator[tuple[Moves, Summary]]:
        """Each open neighbour with its change, unless no sample could tell its point from this one."""
        near = self.neighbours
        for moves in near.open():
            change = near.change(moves, level := near.tried.get(moves, 0))
            if (
                moves in near.tried
                and change is not None
                and (change.stderr.any() or change.estimate.any() or level < self.at.level)
            ):
                yield moves, change

    def _describe(self) -> Status:
        objective, value = self.trials.targets[0].label, self.at.values[-1][0]
        return Status(
            f"move {len(self.at.vectors) - 1:,}, {objective} {value:.5g}, {self.trials.size(self.at.level):,} samples"
        )
