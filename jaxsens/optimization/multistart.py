"""Other starts for the continuous search, and comparisons of its points on common random numbers."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.optimization import starts
from jaxsens.optimization.checking import GLANCE_SECONDS, Checker
from jaxsens.optimization.polishing import polish
from jaxsens.optimization.search import Search
from jaxsens.optimization.state import SearchState
from jaxsens.runs.session import MAX_SAMPLES
from jaxsens.stats.groups import Summary

_COMPARING_SECONDS = 4 * GLANCE_SECONDS
_GLANCES, _GLANCE_SAMPLES = 16, 32
_RECENT_STAGES = 2
_AT_REST = 0.25  # of the gain from moving there, for the spread of a start's last values


def best_start(checker: Checker, search: Search, given: np.ndarray, first: SearchState, count: int) -> SearchState:
    """Search as briefly from other starts as from the given one, and return the state to go on from.

    A variable with no bounds may mean nothing far from its given value, as a rate does below zero. So another start
    must have come to rest, and not be falling into a pole or without end.
    """
    states = [first]
    for point in checker.scattered(given, count - 1, nearby=True):
        if search.must_stop() or checker.budget.for_search < checker.budget.samples / 2:
            break
        with contextlib.suppress(JaxsensError):  # a start at which the model fails is no start
            states.append(search.first_stages(search.start(point), lambda state: state))
    if len(states) == 1:
        return first
    ends, search.replications = [_polished(checker, state) for state in states], []
    seen = [_misses(checker, end) for end in ends]
    if checker.space.is_unbounded.any() and (here := seen[0]):
        seen[1:] = [
            there if there and _is_at_rest(state, here, there) else None
            for state, there in zip(states[1:], seen[1:], strict=True)
        ]
    best = starts.best_of(seen, checker.targets)
    return replace(states[best], other_ends=ends[:best] + ends[best + 1 :])


def _is_at_rest(state: SearchState, here: Summary, there: Summary) -> bool:
    """Whether the objective's last values were steady, beside its noise and the gain of going there."""
    if state.travelling or not state.values or np.isnan(values := state.values[-1][:, 0]).all():
        return False
    return bool(np.nanstd(values) < _AT_REST * abs(here.estimate[0] - there.estimate[0]) + 100 * there.stderr[0])


def better_at_a_glance(checker: Checker, given: np.ndarray) -> np.ndarray | None:
    """The best of some points within the bounds, if a few samples show that it beats the given one."""
    space, session = checker.space, checker.session
    if len(checker.targets) > 1 or space.is_unbounded.any():  # so few samples cannot show that a point is feasible
        return None
    points, seen = [given, *checker.scattered(given, _GLANCES, nearby=True)], list[Summary | None]()
    deadline = session.seconds + session.limit / 10
    for point in points:
        if len(seen) < 2 or session.seconds < deadline:
            seen.append(_misses(checker, space.values(point), _GLANCE_SAMPLES))
    best = int(np.argmin([np.inf if misses is None else misses.estimate[0] for misses in seen]))
    return points[best] if starts.is_clearly_worse(seen[0], seen[best], checker.targets) else None


def about_other_starts(checker: Checker, values: np.ndarray, state: SearchState) -> tuple[list[str], list[str]]:
    """The warnings and the notes, for the solution at these values."""
    budget, targets, misses = checker.budget, checker.targets, functools.partial(_misses, checker)
    if not state.other_ends or checker.session.interrupted or budget.left < budget.pilot_samples:
        return [], []
    if (here := misses(values)) is None:
        return [], []
    elsewhere, compared = [], 0
    for end in state.other_ends:
        if budget.left < starts.RUNS_TO_COMPARE * budget.pilot_samples:
            break
        compared, there = compared + 1, misses(end)
        if there is None or starts.violation(there, targets):
            continue
        differs = starts.is_clearly_worse(there, here, targets) or starts.is_clearly_worse(here, there, targets)
        elsewhere += [there] * (differs and starts.lie_apart(misses, (values, here), (end, there), targets))
    return starts.about_starts(compared + 1, here, elsewhere, targets[0])


def best_stage(checker: Checker, state: SearchState) -> np.ndarray:
    """The variables' values at the search's point, or else at its start or a recent stage if that is clearly better.

    A short search can end on a stumble.
    """
    recent = [stage[len(stage) // 2 :].mean(0) for stage in state.points[:-1][-_RECENT_STAGES:]]
    points = [checker.space.tidy(point) for point in (state.best, *(stage[0] for stage in state.points[:1]), *recent)]
    return points[starts.best_of([_misses(checker, point, _GLANCE_SAMPLES) for point in points], checker.targets)]


def ended_worse(checker: Checker, state: SearchState, values: np.ndarray) -> bool:
    """Whether the solution is worse than the start by 1% and beyond noise. It runs only if the history hints so."""
    if checker.targets[1:] or not state.values or checker.budget.left < 2 * checker.budget.pilot_samples:
        return False
    first, last = (checker.targets[0].sign * x[:, 0] for x in (state.values[0][:1], state.values[-1][-20:]))
    if not (last > first).any():
        return False
    start, end = _misses(checker, checker.space.values(state.points[0][0])), _misses(checker, values)
    if start is None or end is None or not starts.is_clearly_worse(end, start, checker.targets):
        return False
    return bool(end.estimate[0] - start.estimate[0] > 0.01 * abs(start.estimate[0]) + end.stderr[0])


def _polished(checker: Checker, state: SearchState) -> np.ndarray:
    try:
        return polish(checker, state, _COMPARING_SECONDS).values
    except JaxsensError:
        return checker.space.values(state.best)


def _misses(checker: Checker, values: np.ndarray, most: int = MAX_SAMPLES) -> Summary | None:
    if checker.region is not None and not checker.region.meets_constraints(checker.vector, values):
        return None
    try:
        return checker.misses(values, 0, _COMPARING_SECONDS, min(most, checker.budget.pilot_samples))[0]
    except JaxsensError:
        return None
