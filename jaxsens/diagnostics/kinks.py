"""Kinks that paths hit with positive probability. The slope then differs on the two sides, and no derivative exists.

The test needs no knowledge of the kink: the same lanes are run a tiny step to each side of the parameters.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import MethodRejected
from jaxsens.runs.run import Run
from jaxsens.stats.groups import Summary

_NARROWING = 100  # from the first step to the one that confirms; a smooth change falls with it, and a kink's does not
_SCREEN_SHARE, _SCREEN_SAMPLES, _SCREEN_SECONDS = 128, 2048, 0.02
_CONFIRM_SECONDS = 1.0


def kinked_leaves(estimator: Estimator) -> frozenset[int]:
    """The leaves that pass through a kink, as the trace shows."""
    dependences = estimator.dependences
    if estimator.method.smooths:  # the slope of a comparison's gap is then a part of the derivative
        return estimator.leaves & dependences.kinked
    return estimator.leaves & dependences.laws.kinks.union(*(one.kinks for one in dependences.plain.values()))


def kinked_rows(run: Run) -> Iterator[tuple[int, float, float]]:
    """Each row that has no derivative, with its slopes just below and just above."""
    estimator = run.estimator
    leaves = kinked_leaves(estimator)
    if not leaves or not estimator.method.unbiased or run.session.interrupted:
        return
    matters = run.sample.summary.stderr / 4 + 1e-9 * abs(run.sample.summary.estimate) + _rounding(run)
    few = max(run.samples // _SCREEN_SHARE, min(_SCREEN_SAMPLES, int(_SCREEN_SECONDS / run.sample_seconds)), 16)
    step = estimator.model_spec.resolution.tie_step
    if (sides := _sides(run, leaves, step, few)) is None:
        return
    first = abs(sides[1].estimate - sides[0].estimate)
    is_slope = np.array([bool(term) for _, term in estimator.rows])
    suspect = ((first > matters) | _is_on_a_spike(run, sides, few)) & is_slope
    many = max(int(_CONFIRM_SECONDS / run.sample_seconds), few)
    if not suspect.any() or (sides := _sides(run, leaves, step / _NARROWING, many)) is None:
        return
    below, above = sides
    gap = Summary(above.estimate - below.estimate, above.errors - below.errors, above.freedom)
    differ = abs(gap.estimate) > np.maximum(np.maximum(matters, first / 20), 3 * gap.stderr)
    for row in np.flatnonzero(suspect & (differ | _is_on_a_spike(run, sides, many))):
        yield int(row), float(below.estimate[row]), float(above.estimate[row])


def _is_on_a_spike(run: Run, sides: tuple[Summary, Summary], samples: int) -> np.ndarray:
    """By row, whether the slope here far exceeds those on both sides, as where paths lie on a guarded jump."""
    here = run.sample.summary
    noise = here.stderr * np.sqrt(max(run.samples / samples, 1)) + _rounding(run)  # for a sample of the sides' size
    beside = np.maximum(*(abs(side.estimate) + 10 * side.stderr for side in sides))
    return abs(here.estimate) > 2 * beside + 10 * noise


def _rounding(run: Run) -> np.ndarray:
    """By row, what rounding may leave of a derivative that is really zero. It goes by the measure's other rows."""
    estimator, vector = run.estimator, run.launcher.vectors[0]
    units = np.array([np.prod([abs(vector[i]) or 1.0 for i in term]) for term in estimator.terms])
    sizes = abs(run.sample.summary.estimate).reshape(-1, len(units)) * units
    return np.ravel(estimator.model_spec.resolution.rounding * sizes.max(1, keepdims=True) / units)


def _sides(run: Run, leaves: frozenset[int], step: float, samples: int) -> tuple[Summary, Summary] | None:
    """The summaries just below and just above the parameters, or None if two runs cannot be had.

    Where the model does not run on one side, as below a rate of zero, the parameters themselves stand in.
    """
    vector, owners = run.launcher.vectors[0], run.estimator.bound_study.layout.owners
    # Each element moves by its own amount, so that no difference of parameters stays at zero.
    uneven = np.random.default_rng(0).uniform(0.5, 1, len(vector)) * np.isin(owners, list(leaves))
    shift, summaries = step * uneven * np.where(vector == 0, 1, abs(vector)), dict[int, Summary]()
    for side in (-1, 1, 0):
        if len(summaries) < 2:
            with contextlib.suppress(JaxsensError, MethodRejected):
                summaries[side] = (
                    run.beside(vector + side * shift, patience=1).filled(min(samples, run.samples)).sample.summary
                )
    return None if len(summaries) < 2 else (summaries[min(summaries)], summaries[max(summaries)])
