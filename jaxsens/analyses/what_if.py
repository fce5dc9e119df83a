"""Values at other parameters, without simulating there."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses.grids import Points, describe, listed_points, vector_at
from jaxsens.analyses.rows import require_finite
from jaxsens.diagnostics.tilts import about_the_tilt
from jaxsens.diagnostics.warnings import diagnostics, listed
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError, MethodError, unknown_name
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.method import Plain
from jaxsens.estimators.reweighting import Reweighting, objection_to_reweighting
from jaxsens.estimators.weight_tests import weight_tests
from jaxsens.planning.binding import bind
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.progress import Progress
from jaxsens.results import Row, WhatIf
from jaxsens.runs.remote import Executor
from jaxsens.runs.rounds import CHECK_LANES
from jaxsens.runs.run import Run
from jaxsens.runs.session import PATIENCE, Options, Session
from jaxsens.runs.stopping import Goal, sample_until_done
from jaxsens.study import Function, Study

MAX_POINTS, MAX_SOURCES, MAX_ROWS = 2000, 32, 10_000
FEW_TO_INTERPOLATE = 2000
_CONFIRMING_SECONDS = 0.1  # of counted work, at each point


def what_if(
    study: Study | Function,
    params: PyTree,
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
    executor: Executor | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    plan: Plan | None = None,
) -> WhatIf:
    r"""Estimate the measures at other parameter values, without simulating there.

    Each path X that was simulated at θ is weighted by its likelihood ratio:

    $$E_{θ′}[Y] = E_θ\left[Y \, \frac{p(X; θ′)}{p(X; θ)}\right]$$

    So only parameters that enter through the distributions of the draws can change.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values: any pytree of numbers and arrays.
        predict: The points, as changes to `params`: a list of dicts, or a dict of lists, which stands for their grid.
        simulate: The points to run at, in the same form; by default `params`.
        weights: "mixture", or "interpolate" for Ahmed and Alkhamis's combination of exactly two runs.
        common_random_numbers: Whether the runs share their uniforms.
        measures: The names of the measures to report; all by default.
        samples: How many samples each run takes.
        rel_error: Go on until each interval's half-width is at most this times its estimate.
        max_seconds: Stop after this long, compilation apart.
        confidence: The level of the intervals.
        seed: Fixes the random numbers, and so the answer.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1"; by default every device of JAX's kind.
        executor: A Dask client, or another object with `submit`, to run the work on.
        progress: True or False to show progress or not, or a function that is given its text. By default it shows
            once a run has taken a second or two.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: The result of `plan` for this study, to save choosing methods and running pilots again.

    Returns:
        A `Result` with a row for each measure and point. Rows add `at` and `ess`, the effective sample size.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> result = js.what_if(study, {"lam": 0.5, "mu": 1.0}, {"lam": [0.2, 0.5]}, rel_error=0.002)
        >>> [f"{row.estimate:.2g}" for row in result.rows if row.extra["at"] == {"lam": 0.5}]
        ['2']
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    session = Session(options, device, executor, progress, compiler)
    with session.workers.compiling():
        bound_study, vector = bind(study, params, measures, check=False)
        plan = checked_plan(plan, bound_study)
    bound_study, warnings = _without_tails(bound_study, named=measures is not None)
    targets, sources = (
        listed_points(bound_study, "predict", predict, MAX_POINTS),
        listed_points(bound_study, "simulate", [{}] if simulate is None else simulate, MAX_SOURCES),
    )
    if weights not in ("mixture", "interpolate"):
        raise unknown_name("weights", weights, ["mixture", "interpolate"])
    if weights == "interpolate" and len(sources) != 2:
        raise InputError(f"interpolation needs exactly two simulated points, not {len(sources)}.")
    if len(targets) * len(bound_study.parts(bound_study.names)) * len(sources) > MAX_ROWS:
        raise InputError(f"points × measures × times × runs must be at most {MAX_ROWS:,}; ask for fewer at a time.")
    vectors = [vector_at(bound_study, vector, point) for point in (*targets, *sources)]
    varied = np.flatnonzero(np.ptp(vectors, axis=0) > 0)
    for leaf in {bound_study.layout.owners[i] for i in varied}:
        with session.workers.compiling():
            reason = objection_to_reweighting(bound_study, leaf)
        if reason:
            name = bound_study.layout.names[leaf]
            raise MethodError(
                f"parameter {name!r} cannot be reweighted: {reason}. Estimate at each of its values instead."
            )
    values = [tuple(point_vector[varied].tolist()) for point_vector in vectors]
    estimator = Reweighting(
        Plain(),
        bound_study,
        varied=tuple(varied.tolist()),
        targets=tuple(values[: len(targets)]),
        sources=tuple(values[len(targets) :]),
        mixture=weights == "mixture",
        common=bool(common_random_numbers),
    )
    cases = list(itertools.product(estimator.parts, targets))
    labels = [f"{part.label} at {describe(point)}" for part, point in cases]
    asked = np.array([part.name in bound_study.names for part, _ in cases])
    goal = Goal(run := start_run(estimator, session, *vectors[len(targets) :], plan=plan), asked, labels)
    with session:
        sample_until_done([goal], session)
    summary, (effective, doubtful) = run.sample.summary, _diagnose(run, estimator, vectors[: len(targets)])
    require_finite(summary, labels)
    method = weights if len(sources) > 1 else "lr"
    numbers = np.array([summary.estimate, summary.stderr, *summary.interval(confidence), effective]).T.tolist()
    rows = [
        Row(
            name,
            None,
            method,
            value,
            stderr,
            low,
            high,
            ({} if time is None else {"time": time}) | {"at": at, "ess": ess},
        )
        for ((name, _, time), at), (value, stderr, low, high, ess) in zip(cases, numbers, strict=True)
        if name in bound_study.names
    ]
    rows.sort(key=lambda row: bound_study.names.index(row.measure))
    distrust = (
        "the weights cannot be trusted: they are too uneven, so the interval may be far too narrow. Simulate nearer."
    )
    warnings += [*listed(labels, doubtful, distrust), *diagnostics(goal, session)]
    if weights == "interpolate" and run.samples < FEW_TO_INTERPOLATE:  # its weights are unbounded, unlike a mixture's
        few = f"interpolation's interval is often too narrow under {FEW_TO_INTERPOLATE:,} samples for each run."
        warnings += listed(labels, goal.owned, few)
    return WhatIf(
        rows=tuple(rows),
        samples=int(run.sample.group_sums.samples),
        steps=int(run.sample.group_sums.steps),
        warnings=(*bound_study.study.warnings, *warnings),
        notes=(
            *bound_study.study.notes,
            *run.notes,
            *session.workers.notes,
            *run.estimator.model_spec.notes,
            *bound_study.study.notes_without_uncertainty,
        ),
        simulated=tuple(sources),
        **session.facts(bound_study, vector),
    )


def _without_tails(bound_study: BoundStudy, named: bool) -> tuple[BoundStudy, list[str]]:
    tails = [
        name
        for name in bound_study.names
        if any(bound_study.measures[input_name].quantile for input_name in bound_study.inputs(name))
    ]
    rest = tuple(name for name in bound_study.names if name not in tails)
    if tails and (named or not rest):
        raise MethodError(f"what-if cannot reweight the quantile or CVaR {tails[0]!r}; ask for a probability instead.")
    return replace(bound_study, names=rest), [
        f"{name} is left out: what-if has no quantiles or CVaR." for name in tails
    ]


def _diagnose(run: Run, estimator: Reweighting, targets: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effective sample size, and whether its weights cannot be trusted."""
    effective, are_uneven, is_good = weight_tests(estimator, run.sample)
    by_part = is_good.reshape(len(estimator.spans), -1)
    is_confirmed = [_is_confirmed(run, place, flags, targets) for place, flags in enumerate(by_part)]
    doubtful = are_uneven & ~(is_good & np.repeat(is_confirmed, len(targets)))
    return _worst_of_inputs(estimator, effective, np.min), _worst_of_inputs(estimator, doubtful, np.any)


def _is_confirmed(run: Run, place: int, is_good: np.ndarray, targets: Sequence[np.ndarray]) -> bool:
    """Whether a part's least and greatest rows from a good tilt agree with `estimate`'s own importance sampling.

    The weights cannot show a route to the event that the runs never take.
    """
    part, summary, points = run.estimator.parts[place], run.sample.summary, np.flatnonzero(is_good)
    if not len(points) or run.session.interrupted:
        return False
    ranked = points[np.argsort(summary.estimate[place * len(targets) + points])]
    session = run.session.spawn(
        replace(run.session.options, samples=None, rel_error=None, sampling="importance"), PATIENCE
    )
    estimator = values_only(replace(run.estimator.bound_study, names=(part.name,)))
    for point in dict.fromkeys(ranked[[0, -1]].tolist()):
        other, row = start_run(estimator, session, targets[point]), place * len(targets) + point
        try:
            other.restart(CHECK_LANES)
            theirs = other.filled(
                max(int(_CONFIRMING_SECONDS / other.sample_seconds), other.first_samples)
            ).sample.summary
        except JaxsensError:
            return False
        index = estimator.places[part.name, part.time, ()]
        noise = np.hypot(summary.stderr[row], theirs.stderr[index])
        is_close = abs(summary.estimate[row] - theirs.estimate[index]) < 4 * noise
        if not is_close or theirs.stderr[index] > abs(theirs.estimate[index]) / 10 or any(about_the_tilt(other)):
            return False
    return True


def _worst_of_inputs(estimator: Reweighting, simulated: np.ndarray, worst: Callable[..., np.ndarray]) -> np.ndarray:
    """A figure for every row, from one for each simulated row."""
    table = simulated.reshape(len(estimator.spans), -1)
    names = [part.name for part in estimator.parts]
    derived = [
        worst(table[np.isin(names[: len(table)], estimator.bound_study.inputs(name))], 0)
        for name in names[len(table) :]
    ]
    return np.concatenate([simulated, *derived])
