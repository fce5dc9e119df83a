"""The last correction of a solution: Newton steps that put the binding constraints just inside their bounds."""

import math
from typing import NamedTuple

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.optimization.checking import CHECK_SECONDS, MARGIN, Checker
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.targets import equalities
from jaxsens.stats.groups import Summary

_CORRECTIONS = 6
_EQUAL = 4.0  # standard errors, within which a simulated measure counts as equal to its bound
_WORTH_A_MARGIN = 0.003  # of the objective
_HELD = 1e-6  # of the scale: how still a coordinate that the region holds has kept, and how freely it may then move


class Polished(NamedTuple):
    values: np.ndarray  # of the variables
    unmet: np.ndarray  # by constraint, whether no run has met it
    samples: int | None  # that the final check needs, if that is more than usual
    errors: np.ndarray  # by constraint, the standard error of the run that judged these values


def polish(checker: Checker, state: SearchState, seconds: float = CHECK_SECONDS, most_seconds: float = 0.0) -> Polished:
    """Each run takes these counted `seconds`, or up to `most_seconds` where a narrower margin would be worth it."""
    space, budget, constraints = checker.space, checker.budget, checker.targets[1:]
    (point, is_held), is_equality = _on_its_face(checker, state), equalities(constraints)
    binding, best, unmet = (state.carry.multipliers > 0.05) | is_equality, point, np.ones(len(constraints), bool)
    rounding, first_seconds, samples = 1e-7 * np.abs([target.bound for target in constraints]), seconds, 0
    errors = np.zeros(len(constraints))
    for draw in range(1, 1 + _CORRECTIONS * bool(constraints)):
        try:
            estimates, samples = checker.misses(space.tidy(point), draw, seconds, budget.polish_samples)
        except JaxsensError:
            if draw == 1:
                raise
            break
        misses, stderr = estimates.estimate[1:], estimates.stderr[1:]
        excess = np.where(is_equality, abs(misses) - _EQUAL * stderr - rounding, misses)
        if unmet.any() or (excess <= 0).all():
            best, unmet, errors = point, excess > stderr / 2 + rounding / 100, stderr
        if (
            draw == 1
            and not budget.is_set
            and (wanted := min(seconds * _margin_cost(state, estimates) ** 2, most_seconds)) > 2 * seconds
        ):
            seconds, stderr = wanted, stderr * math.sqrt(seconds / wanted)
        aimed = misses + np.maximum(MARGIN * stderr, rounding) * ~is_equality
        active = binding | (aimed > 0)
        is_near = (aimed <= 0.7 * stderr + rounding / 2) & (~active | (aimed >= -1.5 * stderr - 1e3 * rounding))
        if is_near.all() and not unmet[is_equality].any() and (draw > 1 or seconds == first_seconds):
            break
        if (draw > 1 and checker.session.out_of_time) or budget.left < 1.5 * budget.polish_samples:
            break
        is_held &= draw <= _CORRECTIONS // 2 or not unmet.any()  # if the other coordinates cannot mend it, all move
        point = _newton(checker, point, state.scale, is_held, state.gradients[1:][active], aimed[active])
    return Polished(space.tidy(best), unmet, samples if seconds > first_seconds else None, errors)


def _on_its_face(checker: Checker, state: SearchState) -> tuple[np.ndarray, np.ndarray]:
    """The search's point within the region, and which of its coordinates the region holds, as at a bound.

    Noise lifts those off now and then. Their mean would leave specks, such as a weight of 0.0001 in place of none.
    """
    none_held = np.zeros(len(state.best), bool)
    if checker.region is not None and state.points:
        usual = np.median(state.points[-1], axis=0)
        is_held = (abs(state.points[-1] - usual) <= _HELD * state.scale).mean(0) > 0.5
        is_held &= abs(state.best - usual) < state.scale / 10
        if (point := _projected(checker, np.where(is_held, usual, state.best), state.scale, is_held)) is not None:
            return point, is_held
    point = checker.projected(state.best, state.scale)
    return state.best if point is None else point, none_held  # the verdict calls the first infeasible


def _projected(checker: Checker, point: np.ndarray, scale: np.ndarray, is_held: np.ndarray) -> np.ndarray | None:
    projected = checker.projected(point, scale * np.where(is_held, _HELD, 1))
    if projected is None or checker.region is None:
        return projected
    unmoved = np.where(is_held, point, projected)
    return unmoved if checker.region.contains(checker.vector, unmoved) else projected


def _newton(
    checker: Checker,
    point: np.ndarray,
    scale: np.ndarray,
    is_held: np.ndarray,
    gradients: np.ndarray,
    misses: np.ndarray,
) -> np.ndarray:
    """The end of the shortest step that would remove these misses, cut to the size of the search's own steps."""
    space, trusted = checker.space, np.maximum(scale, 0.02 * abs(point))
    directions, felt = space.directions(point, gradients)
    if checker.region is not None:
        step = checker.region.step_towards(
            checker.vector, point, trusted * np.where(is_held, _HELD, 1), gradients, misses
        )
        step *= ~is_held
    else:
        movable = (felt == 1) | (felt != 1).all()  # a variable on its bound stays there, if others can move
        moves = directions * np.where(space.weights, 1.0, scale**2 * movable)
        effects = directions * np.where(space.weights, felt, 1.0) @ moves.T
        norms = np.sqrt(np.maximum(effects.diagonal(), 1e-300))
        step = -(np.linalg.lstsq(effects / np.outer(norms, norms), misses / norms, rcond=1e-4)[0] / norms) @ moves
    end = _projected(checker, point + step / max(1.0, (abs(step) * felt / trusted).max()), trusted, is_held)
    return point if end is None else end


def _margin_cost(state: SearchState, misses: Summary) -> float:
    """What the constraints' margins cost, by their multipliers, as a multiple of the cost that is acceptable."""
    sizes = np.asarray(state.carry.sizes)
    prices = abs(state.carry.multipliers) * sizes[0] / np.where(sizes[1:] > 0, sizes[1:], np.inf)
    return float(MARGIN * prices @ misses.stderr[1:] / max(_WORTH_A_MARGIN * abs(misses.estimate[0]), 1e-100))
