"""Values at other parameters, without simulating there."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsens.engine.blueprint import Subject
from jaxsens.errors import InputError, JaxsensError, MethodError, unknown_name
from jaxsens.estimators.methods import LR
from jaxsens.estimators.reweighting import Reweighting, objection_to_reweighting
from jaxsens.measures import Tail
from jaxsens.progress import Progress
from jaxsens.results import Row, WhatIf
from jaxsens.runs.cautions import cautions, listed
from jaxsens.runs.run import Run, require_finite
from jaxsens.runs.session import Options, Session, bind
from jaxsens.runs.stopping import Goal, sample
from jaxsens.stats.groups import Summary
from jaxsens.study import Study

MAX_POINTS, MAX_SOURCES, MAX_ROWS = 2000, 32, 10_000
FEW_EFFECTIVE, FEW_TO_INTERPOLATE, MAX_MOMENT_ERROR = 100, 2000, 0.2
Points = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def what_if(
    study: Study,
    params: Any,
    predict: Points,
    simulate: Points | None = None,
    *,
    weights: str = "mixture",
    common_random_numbers: bool = False,
    measures: str | Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    executor: Any = None,
    progress: Progress = None,
    compiler: str = "auto",
) -> WhatIf:
    """Estimate the measures at the points in `predict` from runs at those in `simulate` (by default, at `params`).

    Points are a list of dicts, or a dict of lists, which stands for their grid. `samples` is for each run.
    `weights` is "mixture", or "interpolate" for Ahmed and Alkhamis's combination of exactly two runs.
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    session = Session(options, device, executor, progress, compiler)
    subject, vector = bind(study, params, measures, check=False)
    subject, warnings = _without_tails(subject, named=measures is not None)
    targets, sources = (
        _points(subject, "predict", predict, MAX_POINTS),
        _points(subject, "simulate", simulate, MAX_SOURCES),
    )
    if weights not in ("mixture", "interpolate"):
        raise unknown_name("weights", weights, ["mixture", "interpolate"])
    if weights == "interpolate" and len(sources) != 2:
        raise InputError(f"interpolation needs exactly two simulated points, not {len(sources)}.")
    if len(targets) * len(subject.measures) * len(sources) > MAX_ROWS:
        raise InputError(f"points × measures × runs must be at most {MAX_ROWS:,}; ask for fewer at a time.")
    vectors = [_vector(subject, vector, point) for point in (*targets, *sources)]
    varied = np.flatnonzero(np.ptp(vectors, axis=0) > 0)
    for leaf in {subject.layout.owners[i] for i in varied}:
        with session.workers.compiling():
            reason = objection_to_reweighting(subject, leaf)
        if reason:
            name = subject.layout.names[leaf]
            raise MethodError(
                f"parameter {name!r} cannot be reweighted: {reason}. Estimate at each of its values instead."
            )
    values = [tuple(own[varied].tolist()) for own in vectors]
    estimator = Reweighting(
        LR(),
        subject,
        varied=tuple(varied.tolist()),
        targets=tuple(values[: len(targets)]),
        sources=tuple(values[len(targets) :]),
        mixture=weights == "mixture",
        common=bool(common_random_numbers),
    )
    cases = list(itertools.product(subject.measures, targets))
    labels = [f"{name} at {_describe(point)}" for name, point in cases]
    goal = Goal(run := Run(estimator, session, *vectors[len(targets) :]), np.ones(len(cases), bool), labels)
    with session:
        sample([goal], session)
    summary, (effective, doubtful) = run.summary(), _diagnose(run, estimator)
    require_finite(summary, labels)
    method = weights if len(sources) > 1 else "lr"
    numbers = np.array([summary.estimate, summary.stderr, *summary.interval(confidence), effective]).T.tolist()
    rows = [
        Row(name, None, method, value, stderr, low, high, {"at": at, "ess": ess})
        for (name, at), (value, stderr, low, high, ess) in zip(cases, numbers, strict=True)
    ]
    distrust = (
        "the weights cannot be trusted: they are too uneven, so the interval may be far too narrow. Simulate nearer."
    )
    warnings += [*listed(labels, doubtful, distrust), *cautions(goal, session)]
    if weights == "interpolate" and run.samples < FEW_TO_INTERPOLATE:  # its weights are unbounded, unlike a mixture's
        few = f"interpolation's interval is often too narrow under {FEW_TO_INTERPOLATE:,} samples for each run."
        warnings += listed(labels, goal.owned, few)
    return WhatIf(
        rows=tuple(rows),
        samples=int(run.tally.samples),
        steps=int(run.tally.steps),
        warnings=(*study.warnings, *warnings),
        notes=(*run.notes, *session.workers.notes),
        simulated=tuple(sources),
        **session.facts(subject, vector),
    )


def _without_tails(subject: Subject, named: bool) -> tuple[Subject, list[str]]:
    tails = [name for name in subject.measures if isinstance(subject.study.measures[name], Tail)]
    rest = tuple(name for name in subject.measures if name not in tails)
    if tails and (named or not rest):
        raise MethodError(f"what-if cannot reweight the quantile or CVaR {tails[0]!r}; ask for a probability instead.")
    return replace(subject, measures=rest), [f"{name} is left out: what-if has no quantiles or CVaR." for name in tails]


def _points(subject: Subject, what: str, points: Points | None, most: int) -> list[dict[str, Any]]:
    if points is None and what == "simulate":
        return [{}]
    if isinstance(points, Mapping) and points:
        axes = {name: list(_axis(subject, name, values)) for name, values in points.items()}
        count = math.prod(map(len, axes.values()))
        points = [
            dict(zip(axes, own, strict=True)) for own in itertools.islice(itertools.product(*axes.values()), most + 1)
        ]
    else:
        count = len(points) if isinstance(points, Sequence) and all(isinstance(p, Mapping) for p in points) else 0
    if not 1 <= count <= most:
        raise InputError(f"{what} needs 1 to {most:,} points, as a dict of lists or a list of dicts; it has {count:,}.")
    return [{name: np.asarray(value).tolist() for name, value in point.items()} for point in points]  # type: ignore[union-attr]


def _axis(subject: Subject, name: str, values: Any) -> Iterator[Any]:
    """A parameter's values. One value needs no list round it."""
    size = len(subject.layout.select(name))
    is_one = (
        not isinstance(values, Iterable)
        or isinstance(values, str)
        or (size > 1 and np.size(np.asarray(values)) == size)
    )
    return iter([values] if is_one else values)


def _vector(subject: Subject, vector: np.ndarray, point: Mapping[str, Any]) -> np.ndarray:
    changed = subject.layout.changed(vector, point)
    try:
        subject.check(changed)
    except JaxsensError as error:
        raise type(error)(f"at {_describe(point)}: {error}") from error
    return changed


def _describe(point: Mapping[str, Any]) -> str:
    return " and ".join(f"{name} = {value}" for name, value in point.items()) or "the given parameters"


def _diagnose(run: Run, estimator: Reweighting) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effective sample size, and whether its weights fail a test.

    Their second moment, which the interval rests on, must itself be well estimated. Where every path has the same
    norm they must also average one.
    """

    def by_source(totals: Any, name: str) -> Any:
        own = totals[name][..., ::2] if name == "main" else totals[name]
        pooled = own.sum(1, keepdims=True) if estimator.mixture else own
        return pooled.transpose(1, 3, 2, 0).reshape(-1, len(own))

    def moment(name: str) -> Summary:
        return run.errors_of(lambda totals: by_source(totals, name) / by_source(totals, "plain"))

    mean, square, rows = moment("main"), moment("squares"), len(estimator.rows)
    with np.errstate(all="ignore"):
        shares = np.clip(np.nan_to_num(mean.estimate**2 / square.estimate), 0, 1).reshape(-1, rows)
    unsteady = ~(square.stderr <= MAX_MOMENT_ERROR * square.estimate).reshape(-1, rows)
    astray = ~(abs(mean.estimate - 1) <= 5 * mean.stderr + 1e-6).reshape(-1, rows)
    astray &= np.repeat(estimator.same_norms, len(estimator.targets))
    effective = shares.mean(0) * run.tally.samples
    failed = unsteady | astray
    # Interpolation leans on the better of its two runs, so one poor run does no harm unless it misses mass.
    return effective, failed.all(0) | astray.any(0) | (effective < FEW_EFFECTIVE)
