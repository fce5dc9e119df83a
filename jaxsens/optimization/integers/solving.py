"""The search over integer variables from start to finish, and what it says of its solution's neighbours."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.horizons import SteadyState
from jaxsens.optimization import starts
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.checking import CHECK_SECONDS, OutOfReach
from jaxsens.optimization.descent import TUNING_WORK, Descent, Saving, Tuned
from jaxsens.optimization.integers.moves import nearest_feasible
from jaxsens.optimization.integers.neighbours import MAX_EXCHANGES, Moves, Position
from jaxsens.optimization.integers.search import FEW_VARIABLES, WholeSearch
from jaxsens.optimization.integers.trials import Point, Spent, Trials
from jaxsens.optimization.multistart import best_stage
from jaxsens.optimization.problem import Problem
from jaxsens.optimization.verdict import Solution
from jaxsens.runs.session import Session
from jaxsens.stats.groups import Summary

ALLOWANCE = 45.0  # of counted work
PATIENCE = 100.0  # seconds, should that count be far too low
_NAMED = 12
_CHEAP = 0.5  # counted seconds; where the first start takes less, there are more by default
_RELAXED_SHARE, _RELAXED_WORK = 0.6, 15.0  # of the samples or the time, or else in counted seconds
_BESIDE_CONTINUOUS = (
    0.7,
    0.3,
)  # of all the time, and of the samples that are left; the rest is for a last search of those


class Relaxed(NamedTuple):
    vector: np.ndarray  # all the parameters
    scale: np.ndarray  # of the continuous variables' last steps
    note: str


@dataclass
class IntegerSolver:
    """`relaxation` searches all the variables as real numbers, and `descent` the continuous ones, if there are any."""

    problem: Problem
    session: Session
    budget: Budget
    relaxation: Descent
    descent: Descent | None

    def solve(
        self, vector: np.ndarray, iterations: int | None, start_count: int | None, saving: Saving | None
    ) -> Solution:
        """With continuous variables, `iterations` applies to their last search, and otherwise counts moves."""
        descent, stored = self.descent, saving and saving.stored
        most_moves = math.inf if descent or iterations is None else iterations
        relaxed = self._relaxed(vector, start_count) if not stored and most_moves == math.inf else None
        trials = self._trials(vector if relaxed is None else relaxed.vector, relaxed is not None)

        def tune(vector: np.ndarray) -> Tuned:
            assert descent is not None
            return descent.tune(vector, (search.at.vectors or [vector])[-1])

        trials.tune = tune if descent and (relaxed is None or self._affords_tuning(trials)) else None
        trials.mend = descent.mended if descent and not trials.tune else None
        search, ends = WholeSearch(trials, trials.vector[trials.space.indices], relaxed is not None), list[Summary]()
        if stored:
            search.resume(Position(**stored))
        elif start_count or (most_moves == math.inf and self._may_be_cheap(trials) and relaxed is None):
            search, ends = _best_start(search, start_count, most_moves)
        search.run(most_moves, (lambda at: saving.save(vars(at))) if saving else (lambda at: None))
        solution = self._solution(search, ends, [relaxed.note] if relaxed else [])
        if descent is None or self.session.interrupted:
            return solution
        last = descent.solve(
            solution.vector, iterations, scale=None if relaxed is None or trials.tune else relaxed.scale
        )
        warnings, notes = [*solution.warnings, *last.warnings], [*solution.notes, *last.notes]
        return replace(
            solution,
            vector=last.vector,
            unmet=last.unmet,
            warnings=warnings,
            notes=notes,
            check_samples=last.check_samples,
        )

    def _relaxed(self, vector: np.ndarray, start_count: int | None) -> Relaxed | None:
        """A good start, by simultaneous perturbations with the integers rounded at random (Wang and Spall, 2011).

        The pattern search needs none for a few integers alone. A simulated constraint is better left to it as well.
        """
        problem, session, integer = self.problem, self.session, self.problem.variables.integer
        assert integer is not None
        is_few = self.descent is None and len(integer.elements) <= FEW_VARIABLES
        if is_few or len(problem.simulated) > 1 or isinstance(problem.bound_study.study.horizon, SteadyState):
            return None
        limit = session.options.max_seconds
        part = session.spawn(session.options, _RELAXED_SHARE * limit) if limit else session
        checker = replace(self.relaxation.checker, vector=vector, session=part, budget=self.budget.part(_RELAXED_SHARE))
        try:
            allowance = math.inf if limit or self.budget.is_set else _RELAXED_WORK
            _, state = replace(self.relaxation, checker=checker).search(checker, None, allowance, start_count and 1)
        except (JaxsensError, OutOfReach):  # the pattern search has ways of its own to find a start
            return None
        session.interrupted = part.interrupted
        values, rounded = best_stage(checker, state), np.asarray(checker.space.rounded)
        vector = checker.at(values)

        def misses(point: Point) -> np.ndarray:
            placed = integer.into(vector, np.array(point))
            return problem.deterministic.as_inequalities(self.descent.mended(placed) if self.descent else placed)

        whole = nearest_feasible(values[rounded], integer, misses)
        note = f"It started where {state.iterations:,} iterations of simultaneous perturbation had ended."
        return Relaxed(integer.into(vector, whole), state.scale[~rounded], note)

    def _trials(self, vector: np.ndarray, is_relaxed: bool) -> Trials:
        problem, session, budget, integer = self.problem, self.session, self.budget, self.problem.variables.integer
        assert integer is not None
        allowance = ALLOWANCE if session.options.max_seconds is None and not budget.is_set else math.inf
        time_share, sample_share = _BESIDE_CONTINUOUS if self.descent else (1.0, 1.0)
        budget = budget.part(sample_share) if is_relaxed else budget
        targets, deterministic = problem.simulated, problem.deterministic
        return Trials(
            problem.bound_study, vector, integer, targets, deterministic, session, budget, allowance, time_share
        )

    def _affords_tuning(self, trials: Trials) -> bool:
        """Whether each neighbour can have a search of the continuous variables. Otherwise those are held."""
        seconds = min(trials.allowance, self.session.limit * trials.time_share - self.session.seconds)
        return not self.budget.is_set and (2 * len(trials.space.elements) + 1) * TUNING_WORK < seconds

    def _may_be_cheap(self, trials: Trials) -> bool:
        """Whether other starts may be tried by default. On few samples, a simulated constraint stops each elsewhere."""
        is_unfit = self.budget.is_set or self.session.limit < 4 * starts.DEFAULT_STARTS * _CHEAP
        is_unfit |= bool(trials.space.is_unbounded.any())  # a far start may fall without end, where it means nothing
        return starts.may_roam(trials.bound_study.study.horizon) and not (is_unfit or trials.tune or trials.targets[1:])

    def _solution(self, search: WholeSearch, ends: list[Summary], notes: list[str]) -> Solution:
        at, trials, indices = search.at, search.trials, self.problem.variables.every.indices
        samples = trials.size(at.level)
        size = samples if trials.seconds(at.level) > CHECK_SECONDS else None
        note = f"Moves of the integer search: {len(at.vectors) - 1:,}. It judged the last point on {samples:,} samples."
        warnings, about_starts = _about_starts(trials, ends)
        history, unsettled = (np.array(at.vectors)[:, indices], np.array(at.values)), search.neighbours.open()
        verdict = _about_neighbours(search, unsettled, self.descent is not None)
        warnings, notes = [*_warnings(search, unsettled), *warnings], [note, *notes, *about_starts]
        return Solution(trials.parameters(at.point), search.unmet, *history, warnings, notes, verdict, size)


def _best_start(first: WholeSearch, count: int | None, most_moves: float) -> tuple[WholeSearch, list[Summary]]:
    """Search on few samples from each start. Return the search to go on with, and the misses where each ended."""
    trials, searches, given, before = first.trials, [first], np.array(first.at.point, float), first.trials.spent
    first.run(most_moves, lambda at: None, sharpen=False)
    count = count or (starts.DEFAULT_STARTS if trials.spent - before <= _CHEAP else 1)
    for values in trials.space.scattered(given, count - 1, nearby=True):
        if trials.session.interrupted or trials.budget.for_search < trials.budget.samples / 2:
            break
        with contextlib.suppress(JaxsensError, Spent):
            (search := WholeSearch(trials, values)).run(most_moves, lambda at: None, sharpen=False)
            searches += [search] * trials.affords(0)  # one that was cut short is at no optimum
    ends = [search.neighbours.here for search in searches]
    return searches[starts.best_of(ends, trials.targets)], ends


def _about_starts(trials: Trials, ends: list[Summary]) -> tuple[list[str], list[str]]:
    if len(ends) < 2:
        return [], []
    best, targets = ends[starts.best_of(ends, trials.targets)], trials.targets
    worse = [end for end in ends if not starts.violation(end, targets) and starts.is_clearly_worse(end, best, targets)]
    return starts.about_starts(len(ends), best, worse, targets[0])


def _about_neighbours(search: WholeSearch, unsettled: list[Moves], has_continuous: bool) -> str:
    trials, near = search.trials, search.neighbours
    each = f"one step {'or exchange ' * bool(near.exchanges())}away in "
    each += (
        f"an integer variable, with the others {'searched again' if trials.tune else 'held'}"
        if has_continuous
        else "a variable"
    )
    untried = f" Only the {MAX_EXCHANGES:,} most promising exchanges were considered." * near.has_more
    if not unsettled:
        return f"Every neighbour, {each}, was shown to be worse or infeasible.{untried}"
    names = [trials.bound_study.layout.elements[i] for i in trials.space.elements]
    named = [
        " with ".join(f"{names[variable]} = {search.at.point[variable] + change}" for variable, change in moves)
        for moves in unsettled[:_NAMED]
    ]
    more = f" and {len(unsettled) - _NAMED} more" if len(unsettled) > _NAMED else ""
    rivals = f"{', '.join(named)}{more} may be as good or better"
    return f"Not every neighbour, {each}, was shown to be worse or infeasible: {rivals}.{untried}"


def _warnings(search: WholeSearch, unsettled: list[Moves]) -> list[str]:
    near = search.neighbours
    if search.trials.session.interrupted:
        return ["The search was interrupted; this is the best point so far."]
    if not unsettled:
        return []
    if not search.at.settled:
        return ["The search ran out of time, samples or iterations before it had settled, so better points may exist."]
    if all(moves in near.effects and not near.effects[moves].any() for moves in near.tried):
        return ["The search stalled: no neighbour changes any measure, so this may be a plateau and not the optimum."]
    return []
