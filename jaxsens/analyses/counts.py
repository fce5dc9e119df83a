"""A count has no derivative. Its rows give the change from one more, on common random numbers."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.diagnostics.warnings import SKEWED, listed
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import JaxsensError, MethodError
from jaxsens.estimators.sample import FEW_SAMPLES
from jaxsens.planning.points import Points, difference
from jaxsens.progress import Status
from jaxsens.records import row_label
from jaxsens.runs.run import Run
from jaxsens.runs.session import Options, Session
from jaxsens.runs.stopping import half_widths
from jaxsens.stats.groups import Summary
from jaxsens.tuning import BUDGET_FOR_ZERO, DEFAULT_BUDGET, DEFAULT_REL_ERROR, MAX_SKEWNESS, ROUND_GROWTH

ONE_MORE = "one more"


class Changes(NamedTuple):
    """The estimated change in each measure when a count, such as a number of servers, is raised by one."""

    rows: list[tuple[str, float | None, int]]  # the measure, its time, and the element that has one more
    summary: Summary
    warnings: list[str]
    note: str


def split(bound_study: BoundStudy, elements: Sequence[int], order: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Split the elements into those that have derivatives and those that are counts."""
    counts = tuple(i for i in elements if i in bound_study.counts)
    if counts and order > 1:
        name = bound_study.layout.names[bound_study.layout.owners[counts[0]]]
        raise MethodError(f"{name!r} is a count, and has no higher derivatives: leave it out (wrt).")
    return tuple(i for i in elements if i not in counts), counts


def changes(bound_study: BoundStudy, vector: np.ndarray, counts: Sequence[int], session: Session) -> Changes:
    """Estimate the change from one more of each count, in ever larger rounds. Ctrl-C keeps the last whole round."""
    latest = Changes([], Summary(np.zeros(0), np.zeros((0, 1)), 1), [], "The rows in counts had not been reached.")
    try:
        for latest in () if session.interrupted else _rounds(bound_study, vector, counts, session):  # noqa: B007
            pass
    except KeyboardInterrupt:
        session.interrupted = True
    return latest


def _rounds(bound_study: BoundStudy, vector: np.ndarray, counts: Sequence[int], session: Session) -> Iterator[Changes]:
    points, options, names = Points(bound_study, session), session.options, bound_study.layout.elements
    runs = [points.open(vector)]
    for element in counts:
        with _blaming(names[element]):
            runs.append(points.open(vector + (np.arange(len(vector)) == element)))
    parts = [(place, part) for place, part in enumerate(points.estimator.parts) if part.name in bound_study.names]
    rows = [(part.name, part.time, element) for element in counts for _, part in parts]
    labels = [row_label(name, names[element], time) for name, time, element in rows]
    leaves = ", ".join(dict.fromkeys(bound_study.layout.names[bound_study.layout.owners[i]] for i in counts))
    places, size = [place for place, _ in parts], max(runs[0].first_samples // len(counts), 64)
    size = min(size, options.samples or size)
    while size:
        here, differences = points.grow(runs[0], size), []
        for element, run in zip(counts, runs[1:], strict=True):
            session.report(functools.partial(Status, f"one more of {names[element]}, {size:,} samples"))
            with _blaming(names[element]):
                differences.append(difference(points.grow(run, size), here))
        estimates = np.concatenate([change.estimate[places] for change in differences])
        errors = np.concatenate([change.errors[places] for change in differences])
        summary = Summary(estimates, errors, min(change.freedom for change in differences))
        note = (
            f"A count has no derivative, so the rows in {leaves} give the change from one more, on the same random "
            f"numbers. A change of exactly zero is one that none of {runs[0].samples:,} samples felt."
        )
        yield Changes(rows, summary, list(_warnings(summary, labels, runs[0])), note)
        size = _next_size(summary, size, runs, session)


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except JaxsensError as error:
        raise type(error)(f"with one more of {name!r}, {error} Or leave it out (wrt).") from None


def _next_size(summary: Summary, size: int, runs: Sequence[Run], session: Session) -> int:
    """The sample size of the next round, or zero to stop.

    A round is never cut short, since runs of unequal length would differ by their noise.
    """
    most = size * (1 + (session.limit - session.seconds) / max(sum(run.seconds for run in runs), 1e-3))
    wanted = min(_wanted(summary, size, runs, session.options), ROUND_GROWTH * size, most)
    return math.ceil(wanted) if wanted > size and most > 1.2 * size else 0


def _wanted(summary: Summary, size: int, runs: Sequence[Run], options: Options) -> float:
    """The sample size that the requested precision needs, ignoring rows that cannot reach it within the budget."""
    if options.samples is not None:
        return options.samples
    spent = sum(run.samples * run.sample_seconds for run in runs)
    target = (options.rel_error or DEFAULT_REL_ERROR) * abs(summary.estimate)
    with np.errstate(all="ignore"):
        growth = np.nan_to_num((half_widths(summary, options.confidence) / target) ** 2, posinf=math.inf)
    growth = np.maximum(growth, (summary.skewness / MAX_SKEWNESS) ** 2)
    wanted = min(growth.max(), DEFAULT_BUDGET / spent)
    if options.rel_error is not None:
        budget = BUDGET_FOR_ZERO if options.max_seconds is None else math.inf
        within = (abs(summary.estimate) > 3 * summary.stderr) & (growth * spent < budget)
        wanted = max(wanted, growth[within].max(initial=0))
    elif spent > 0.8 * DEFAULT_BUDGET:
        return 0
    return size * max(1.1 * wanted, 1.3) if wanted > 1 else 0


def _warnings(summary: Summary, labels: Sequence[str], run: Run) -> Iterator[str]:
    options = run.session.options
    if options.rel_error is not None:
        missed = half_widths(summary, options.confidence) > options.rel_error * abs(summary.estimate)
        yield from listed(
            labels, missed, f"did not reach a relative error of {options.rel_error:g}. Its interval holds."
        )
    elif options.samples is not None and run.samples < 0.9 * options.samples:
        yield f"The rows in counts were stopped after {run.samples:,} of {options.samples:,} samples."
    few = (run.samples < FEW_SAMPLES) & (summary.stderr > 0)
    yield from listed(labels, (abs(summary.skewness) > MAX_SKEWNESS) | few, SKEWED)
