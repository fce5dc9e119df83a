"""`estimate` on an SBML file alone: each species at one time, with the parameters ranked by relative sensitivity."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import scipy.special

from jaxsens.config.loader import Config
from jaxsens.data.sbml import read_sbml
from jaxsens.data.sbml.network import Network
from jaxsens.diagnostics.warnings import duration
from jaxsens.errors import InputError, MethodError
from jaxsens.horizons import Time
from jaxsens.measures.means import Final
from jaxsens.planning.binding import bind
from jaxsens.planning.request import Request
from jaxsens.planning.validity import candidates
from jaxsens.records import Row
from jaxsens.results import Result
from jaxsens.stats.groups import Summary
from jaxsens.study import MAX_MEASURES, Study
from jaxsens.tuning import TOO_FEW, USEFUL

_CLEAR_OF_ZERO = 10  # standard errors; nearer than that, a ratio's error is not close to linear in those of its parts
_USEFUL_ERROR = 0.1  # the standard error at which relative sensitivities, mostly of order one, can be told apart
_LEGEND = (
    "d log X / d log k is the relative sensitivity, k / X times dX / dk: the percentage by which the mean of X changes "
    "for 1% more of k. Ranks go by its size; the best and worst rank are those that the samples cannot rule out."
)
Parameters = Mapping[str, float | np.ndarray]
_Line = tuple[Row, np.ndarray]  # a row, and each group of samples' contribution to its error


def final_amounts(path: str, time: float, chosen: Sequence[str], scale: float | None = None) -> Config:
    """A config that measures the amounts of an SBML file's species at `time`: those in `chosen`, or all if empty."""
    if not 0 < time < math.inf:
        raise InputError(f"--time must be a finite number above zero, not {time:g}.")
    network, params = read_sbml(path, scale=scale)
    species = chosen if chosen and set(chosen) <= set(network.species) else None
    species = species or [name for name in network.species if name not in network.timed]
    if len(species) > MAX_MEASURES:
        raise InputError(f"{path} has {len(species)} species; name at most {MAX_MEASURES} of them with --measure.")
    return Config(Study(network, Time(time), {name: Final(name) for name in species}), dict(params), {}, {}, {})


def estimate_and_rank(estimate: Callable[..., Result], study: Study, params: Parameters, is_default: bool) -> Result:
    """Estimate the derivatives that exist, and rank them. If `fd` fails where it is the only method, do without it."""
    kept, notes = _differentiable(study, params, or_by_differences=True)
    try:
        return ranked(estimate(wrt=kept), study, notes, is_default)
    except MethodError:
        fewer, notes = _differentiable(study, params, or_by_differences=False)
        if fewer == kept:
            raise
    return ranked(estimate(wrt=fewer), study, notes, is_default)


def _differentiable(study: Study, params: Parameters, or_by_differences: bool) -> tuple[list[str], list[str]]:
    """The parameters that have a derivative, and a note on each of the others."""
    (bound_study, _), network, kept, notes = bind(study, params), study.model, [], []
    assert isinstance(network, Network)
    for name in params:
        if not (uses := network.uses(name)):
            notes.append(f"{name} is left out: no species depends on it.")
            continue
        with contextlib.suppress(MethodError):
            methods = candidates(Request(), bound_study, bound_study.layout.select(name), 1).values()
            if or_by_differences or all(valid[0].unbiased for valid in methods):
                kept.append(name)
                continue
        notes.append(f"{name} is left out: it {uses[0]}, and no method gives its derivative.")
    return kept, notes


def ranked(result: Result, study: Study, notes: Sequence[str], is_default: bool = False) -> Result:
    """The result with each species' relative sensitivities added after its rows, the largest first.

    A run whose size was left to the default ranks nothing if it is tiny, or if every ranking would be noise.
    """
    assert result.errors is not None and isinstance(study.model, Network)
    lines, notes, warnings = list[_Line](), list(notes), list(result.warnings)
    notes += [f"{name} is not measured: its rule reads the time." for name in sorted(study.model.timed)]
    zero = dict.fromkeys(row.wrt for row in result.rows if result.parameters.get(row.wrt or "") == 0)
    notes += [f"{name} is not ranked: it is zero, so a percentage of it changes nothing." for name in zero]
    unranked = dataclasses.replace(result, notes=(*notes, *result.notes))
    worst_errors, is_any_clear = list[float](), False
    for species in result:
        species_lines = [line for line in zip(result.rows, result.errors, strict=True) if line[0].measure == species]
        value, slopes = species_lines[0], [line for line in species_lines if result.parameters.get(line[0].wrt or "")]
        lines += species_lines
        if not slopes:
            continue
        if abs(value[0].estimate) <= _CLEAR_OF_ZERO * value[0].stderr:
            notes.append(f"{species} has no ranking: its mean is zero, or too near zero for these samples.")
        elif not any(row.estimate or row.stderr for row, _ in slopes):
            notes.append(f"{species} has no ranking: no parameter moved it.")
        else:
            lines += (ranking := list(_relative(value, slopes, result)))
            worst_errors.append(max(row.stderr for row, _ in ranking))
            first, rivals = ranking[0][0], [str(row.wrt) for row, _ in ranking if row.extra["best_rank"] == 1]
            if abs(first.estimate) <= -scipy.special.ndtri((1 - result.confidence) / 2 / len(ranking)) * first.stderr:
                warnings.append(f"{first.label} ranks first, but that may be noise: it cannot be told from zero.")
                continue
            is_any_clear = True
            if len(rivals) > 1:
                notes.append(f"For {species}, the samples cannot tell which of {', '.join(rivals)} ranks first.")
    if is_default and worst_errors and (result.samples < TOO_FEW or not is_any_clear):
        return dataclasses.replace(unranked, warnings=(_too_small(result, worst_errors), *result.warnings))
    rows, errors = zip(*lines, strict=True)
    notes = [_LEGEND] * (len(rows) > len(result.rows)) + notes
    return dataclasses.replace(
        result, rows=rows, errors=np.array(errors), notes=(*notes, *result.notes), warnings=tuple(warnings)
    )


def _too_small(result: Result, worst_errors: Sequence[float]) -> str:
    """`worst_errors` holds each species' largest standard error of a relative sensitivity."""
    growth = max((float(np.median(worst_errors)) / _USEFUL_ERROR) ** 2, 4)
    samples = int(float(f"{max(growth * result.samples, USEFUL):.1g}"))
    return (
        f"No parameter is ranked: {result.samples:,} samples are too few to tell the sensitivities from noise. A "
        f"useful ranking needs about {samples:,} (--samples {samples}), which would take up to about "
        f"{duration(result.seconds * samples / result.samples)}. A shorter --time, or fewer parameters in --wrt, "
        "costs less."
    )


def _relative(value: _Line, slopes: Sequence[_Line], result: Result) -> Iterator[_Line]:
    """The rows of d log X / d log k for one species, with their errors.

    The errors come from the delta method on each group's error, which keeps the covariance of a mean and its
    derivative.
    """
    mean, rows = value[0].estimate, [row for row, _ in slopes]
    scales = np.array([result.parameters[str(row.wrt)] for row in rows]) / mean
    errors = scales[:, None] * np.array([group_errors - row.estimate / mean * value[1] for row, group_errors in slopes])
    groups = [count for _, group_errors in (value, *slopes) if (count := int(np.count_nonzero(group_errors)))]
    summary = Summary(scales * [row.estimate for row in rows], errors, max(min(groups, default=0) - 1, 1))
    numbers = np.array([summary.estimate, summary.stderr, *summary.interval(result.confidence)]).T + 0.0
    best, worst = _possible_ranks(summary, result.confidence)
    for rank, index in enumerate(np.argsort(-abs(summary.estimate), kind="stable"), 1):
        (estimate, stderr, low, high), row = numbers[index].tolist(), rows[index]
        names = f"log {row.measure}", f"log {row.wrt}", row.method
        ranks = {"rank": rank, "best_rank": int(best[index]), "worst_rank": int(worst[index])}
        yield Row(*names, estimate, stderr, low, high, ranks), errors[index]


def _possible_ranks(summary: Summary, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The best and the worst rank by size that each row may have, each with this confidence.

    |a| is surely above |b| if a - b and a + b both surely have the sign of a. Their errors allow for the covariance.
    """
    count, covariance = len(summary.estimate), summary.errors @ summary.errors.T
    sigmas = scipy.special.stdtrit(summary.freedom, 1 - (1 - confidence) / 2 / max(count - 1, 1))
    variances, size = np.add.outer(*[covariance.diagonal()] * 2), abs(summary.estimate)[:, None]
    above = np.ones((count, count), bool)
    for sign in (1, -1):
        gap = size + sign * np.sign(summary.estimate)[:, None] * summary.estimate
        above &= gap > sigmas * np.sqrt(np.maximum(variances + 2 * sign * covariance, 0))
    return 1 + above.sum(0), count - above.sum(1)
