"""The arithmetic of the cross-entropy method (Rubinstein and Kroese, 2004): random tilts, and the fit of a better one.

The best tilt is the one under which the paths that have the event, weighted back to the model, are most likely.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsens.sampling.families import Group

_LARGEST = 30.0  # of a parameter
_SIZES = 0.02, 25.0  # of a random one
_ELITE = 12  # the fewest paths that share the largest weight
_ALIKE = (0.3, 0.7, 0.95)  # cosines; starts are first taken from directions that differ most


def _columns(groups: Sequence[Group]) -> Iterator[tuple[Group, slice]]:
    ends = itertools.accumulate(group.size for group in groups)
    return ((group, slice(end - group.size, end)) for group, end in zip(groups, ends, strict=True))


def _within_bounds(tilts: np.ndarray, groups: Sequence[Group]) -> np.ndarray:
    least = np.repeat([max(group.least, -_LARGEST) for group in groups], [group.size for group in groups])
    return np.clip(tilts, least, _LARGEST)


def random_tilts(
    generator: np.random.Generator, groups: Sequence[Group], blocks: int, at_once: np.ndarray
) -> np.ndarray:
    """Tilts of all sizes and directions, shaped (row, block, parameter). Some of them reach almost any event.

    Each moves every parameter its own way, or each group as one, or one group, whole or in two halves, or one
    parameter. One that begins `at_once` may keep to the last blocks of time or to a single one, or may turn round.
    """
    rows, owners = len(at_once), np.repeat(np.arange(len(groups)), [group.size for group in groups])
    each, by_group = generator.normal(size=(rows, len(owners))), generator.normal(size=(rows, len(groups)))[:, owners]
    chosen, signs = generator.integers(len(owners), size=(rows, 1)), generator.choice([-1.0, 1.0], (rows, 1))
    one_group, places = signs * (owners == owners[chosen]), np.arange(len(owners))
    patterns = [each, by_group, one_group, one_group * np.where(places <= chosen, 1, -1), signs * (places == chosen)]
    directions = np.choose(generator.integers(len(patterns), size=(rows, 1)), patterns)
    # A variance is a poor start where a shift will do, so most rows leave it alone.
    is_variance = np.isfinite([group.least for group in groups])[owners]
    directions *= np.where(is_variance & directions[:, ~is_variance].any(1, keepdims=True), 0, 1)
    sizes = np.exp(generator.uniform(math.log(_SIZES[0]), math.log(_SIZES[1]), (rows, 1)))
    block, first = np.arange(blocks), generator.integers(blocks, size=(2, rows, 1)).max(0)
    in_time: list[Any] = [
        1,
        1,
        block >= first,
        block == first,
        np.where(block < generator.integers(blocks, size=(rows, 1)), 1, -1),
    ]
    times = np.choose(generator.integers(len(in_time), size=(rows, 1)) * at_once[:, None], in_time)
    is_switch = np.array([group.kind == "switch" for group in groups])[owners]
    switches = generator.integers(2, size=(rows, 1, len(owners)))
    return _within_bounds(np.where(is_switch, switches, times[:, :, None] * (sizes * directions)[:, None]), groups)


def varied(tilts: np.ndarray, at_once: np.ndarray, ranked: np.ndarray, count: int) -> list[int]:
    """So many of the `ranked` rows, the best first, that differ in their direction or else in their size."""
    flat = tilts[ranked].reshape(len(ranked), -1)
    sizes = np.maximum(np.linalg.norm(flat, axis=1), 1e-300)
    cosines = (flat / sizes[:, None]) @ (flat / sizes[:, None]).T * (at_once[ranked] == at_once[ranked, None])
    likeness, chosen = cosines * np.minimum(sizes, sizes[:, None]) / np.maximum(sizes, sizes[:, None]), list[int]()
    for table, most in zip((cosines, likeness, likeness), _ALIKE, strict=True):
        nearest = table[:, chosen].max(1, initial=-1)
        while len(chosen) < count and (nearest < most).any():
            chosen.append(int((nearest < most).argmax()))
            nearest = np.maximum(nearest, table[:, chosen[-1]])
            nearest[chosen] = 1
    return ranked[chosen].tolist()  # type: ignore[no-any-return]


def truncated(log_weights: np.ndarray) -> np.ndarray:
    """The largest √n are cut to the least of them (Ionides, 2008), so that no few paths decide a fit.

    From a tilt that is far too strong, the fit then moves towards the paths that the model makes most likely.
    """
    elite = min(max(math.isqrt(len(log_weights)), _ELITE), len(log_weights))
    return np.minimum(log_weights, np.partition(log_weights, -elite)[-elite])


def fitted(
    tilt: np.ndarray, groups: Sequence[Group], scores: np.ndarray, information: np.ndarray, paths: float
) -> np.ndarray:
    """The next tilt, from the mean score and Fisher information of paths with this effective number.

    For a shift that is a step of Fisher's scoring. A factor is multiplied by the observed count over the expected one.
    """
    following, change = np.array(tilt), scores / (information + 0.5 / paths)
    as_logarithm = np.log1p(np.maximum(change, -0.95)) - np.log(np.maximum(-change / 0.95, 1))
    for group, columns in _columns(groups):
        if group.kind != "switch":
            estimate = (tilt + (change if group.kind == "shift" else as_logarithm))[:, columns]
            following[:, columns] = _pooled(estimate, paths * information[:, columns] + 1e-12)
    return _within_bounds(following, groups)


def _pooled(estimate: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Estimates by block and element, shrunk towards each element's mean, the mean of all, and zero.

    Noise in a parameter costs as much variance as a wrong value does, and most parameters do not matter.
    """
    by_element, overall = np.average(estimate, 0, precision), np.average(estimate, weights=precision)
    return (
        _shrunk(estimate - by_element, precision)
        + _shrunk(by_element - overall, precision.sum(0))
        + _shrunk(np.asarray(overall), precision.sum())
    )


def _shrunk(deviations: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The empirical Bayes estimates. Their true spread is what chance would seldom explain."""
    by_chance = deviations.size + 2 * math.sqrt(2 * deviations.size)
    spread = max((precision * deviations**2).sum() - by_chance, 0) / precision.sum()
    return np.asarray(deviations * spread * precision / (1 + spread * precision))
