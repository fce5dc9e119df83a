"""Several starts: choosing among short searches, and telling whether they found different local optima."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsens.horizons import Horizon, SteadyState, Until
from jaxsens.optimization.targets import Target, equalities
from jaxsens.planning.points import difference
from jaxsens.stats.groups import Summary

DEFAULT_STARTS, MAX_STARTS = 5, 1000
_CLEAR = 4.0  # standard errors
_BETWEEN = (0.5, 0.25, 0.75, 0.1)
RUNS_TO_COMPARE = 1 + len(_BETWEEN)  # at most, for the end from one start

# The targets' misses at the variables' values, on common random numbers; None where the model fails.
Misses = Callable[[np.ndarray], Summary | None]
Judged = tuple[np.ndarray, Summary]  # the values, and the misses there


def may_roam(horizon: Horizon) -> bool:
    """Whether other starts are tried unasked. Far away, a path may never stop and a steady state never settle."""
    return not isinstance(horizon, SteadyState | Until)


def violation(misses: Summary | None, targets: Sequence[Target]) -> float:
    """By how much the constraints are clearly missed, each relative to its bound. Further rows count as they are."""
    if misses is None:
        return np.inf
    further = np.zeros(len(misses.estimate) - len(targets))
    sizes, is_equality = (
        np.r_[[abs(target.bound) for target in targets], further],
        np.r_[equalities(targets), further] > 0,
    )
    excess = np.where(is_equality, abs(misses.estimate), misses.estimate) - _CLEAR * misses.stderr - 1e-6 * sizes
    return float((np.maximum(excess, 0) / np.where(sizes > 0, sizes, 1))[1:].sum())


def is_clearly_worse(one: Summary | None, other: Summary | None, targets: Sequence[Target]) -> bool:
    """Whether it is further from feasible, or both are feasible and its objective is worse beyond chance."""
    ours, theirs = violation(one, targets), violation(other, targets)
    if one is None or other is None or ours or theirs:
        return ours > 1.1 * theirs
    change = difference(one, other)
    return bool(change.estimate[0] > _CLEAR * change.stderr[0] + 1e-6 * abs(other.estimate[0]))


def best_of(ends: Sequence[Summary | None], targets: Sequence[Target]) -> int:
    """The first, unless another is clearly better."""
    best = 0
    for place, end in enumerate(ends):
        best = place if is_clearly_worse(ends[best], end, targets) else best
    return best


def lie_apart(misses: Misses, solution: Judged, other: Judged, targets: Sequence[Target]) -> bool:
    """Whether a point on the line between them is worse than both, which no convex problem allows (Ursem, 1999)."""
    for share in _BETWEEN:
        between = misses(other[0] + share * (solution[0] - other[0]))
        if all(is_clearly_worse(between, end, targets) for _, end in (solution, other)):
            return True
    return False


def about_starts(
    starts: int, solution: Summary, other_optima: Sequence[Summary], objective: Target
) -> tuple[list[str], list[str]]:
    """The warnings and the notes on a search from so many starts."""
    if not other_optima:
        return [], [f"Of {starts} starts, none ended at another local optimum that is better or worse."] * (starts > 1)
    here, there = (objective.sign * x for x in (solution.estimate[0], min(one.estimate[0] for one in other_optima)))
    is_better = objective.sign * there < objective.sign * here
    advice = (
        "That was not taken, since it had not come to rest; give the variables bounds."
        if is_better
        else "There may be a better one still; more starts would show."
    )
    return [
        f"The starts disagree: {len(other_optima)} of {starts} ended elsewhere, where {objective.label} is at best "
        f"{there:.4g}, against {here:.4g} here. {advice}"
    ], []
