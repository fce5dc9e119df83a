"""The warnings that go with a run's rows: wherever an interval may not mean what it says."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsens.diagnostics.kinks import kinked_rows
from jaxsens.diagnostics.tilts import about_the_tilt
from jaxsens.engine.estimator_step import EDGE
from jaxsens.errors import JaxsensError
from jaxsens.estimators.fd import NO_DERIVATIVE, has_kink
from jaxsens.estimators.method import Diagnostic, EngineMethod, MethodRejected, Rerun
from jaxsens.estimators.sample import FEW_SAMPLES, Sample
from jaxsens.runs.bandwidths import Probed, pooled
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal, half_widths
from jaxsens.stats import histogram
from jaxsens.stats.windows import FEW_POINTS, Window
from jaxsens.tuning import MAX_SKEWNESS, TOO_FEW, USEFUL

_NAMED = 12
_FINEST_STAIR = 1e-3  # values closer together than this share of a window's width pass for a density
SKEWED = (
    "the sample is too small for its skewness: a few paths decide the estimate, and the interval may be too "
    "narrow. Take more samples; if this persists, the variance may be infinite."
)


def listed(labels: Sequence[str], rows: np.ndarray, text: str) -> Iterator[str]:
    """One warning that names the flagged rows, if there are any."""
    named = [label for label, flag in zip(labels, rows, strict=True) if flag]
    more = f" and {len(named) - _NAMED} more" if len(named) > _NAMED else ""
    if named:
        yield f"{', '.join(named[:_NAMED])}{more}: {text}"


def duration(seconds: float) -> str:
    """A rough length of time, such as "4 minutes"."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def _about(goal: Goal, rows: np.ndarray, text: str) -> Iterator[str]:
    return listed(goal.labels, rows & goal.concerned, text)


def diagnostics(goal: Goal, session: Session) -> Iterator[str]:
    yield from _about_precision(goal, session)
    yield from about_bias(goal)


def _about_precision(goal: Goal, session: Session) -> Iterator[str]:
    run, options = goal.run, session.options
    summary = run.sample.summary

    if options.rel_error is not None:
        missed = half_widths(summary, options.confidence) > options.rel_error * abs(summary.estimate)
        missed &= goal.owned
        zero = abs(summary.estimate) <= 3 * summary.stderr
        goal_text = f"did not reach a relative error of {options.rel_error:g}"
        yield from _about(goal, missed & zero, f"{goal_text}, because it cannot be told from zero. Its interval holds.")
        slow = "that would take a long time; set max_seconds to allow it"
        yield from _about(goal, missed & ~zero & goal.given_up, f"{goal_text}: {slow}. Its interval holds.")
        yield from _about(
            goal, missed & ~zero & ~goal.given_up, f"{goal_text} before the run was stopped. Its interval holds."
        )
        flat = (summary.estimate == 0) & (summary.stderr == 0) & ~run.sample.never_varied & goal.owned
        yield from _about(goal, flat, "was zero on every path, so it has no relative error.")
    elif options.samples is not None and run.samples < options.samples:
        yield f"The run was stopped after {run.samples:,} of {options.samples:,} samples."
    elif options.samples is None and options.max_seconds is None and session.out_of_time:
        yield "The model is slower than its count of work suggests, so the clock stopped the run. Its intervals hold."
    is_default = options.samples is None and options.rel_error is None and not session.interrupted
    if is_default and run.samples < TOO_FEW and run.seconds:
        yield (
            f"The run is too small to say anything: its paths are so costly that it took only {run.samples:,} samples. "
            f"Useful values need {USEFUL:,} or more, which would take about "
            f"{duration(USEFUL * run.seconds / run.samples)}; ask for them with samples (--samples {USEFUL})."
        )
    lopsided = (abs(summary.skewness) > MAX_SKEWNESS) | (run.samples < FEW_SAMPLES) & (summary.stderr > 0)
    # A derivative rests on rarer paths than its value does, and may look tame only because it has met none.
    valued = np.array([not term for _, term in run.estimator.rows])
    if not valued.all():
        lopsided |= np.repeat(lopsided[valued], len(run.estimator.terms)) & (summary.stderr > 0)
    yield from _about(goal, lopsided, SKEWED)


def about_bias(goal: Goal) -> Iterator[str]:
    """The warnings that speak against the estimates themselves, and not only against their intervals."""
    run = goal.run
    yield from run.estimator.model_spec.warnings
    yield from _about(goal, run.sample.never_varied, _never_varied(run))
    for row, below, above in kinked_rows(run) if run.estimator.wrt else ():
        if goal.concerned[row]:
            yield (
                f"{goal.labels[row]} does not exist: paths hit a kink here, and the slope is about {below:.4g} just "
                f"below these parameters and {above:.4g} just above. Move them a little to one side."
            )
    if run.state.no_derivative is not None:
        yield from _about(goal, run.state.no_derivative & ~has_kink(run.sample), NO_DERIVATIVE)
    yield from about_method(goal)
    yield from _unobserved(run)
    if run.state.probed is not None:
        yield from _about_windows(run.sample, pooled(run.state.probed, run.state.group_sums))


def about_method(goal: Goal) -> Iterator[str]:
    """The warnings that also apply near these parameters. `optimize` reports only those, because its point moves."""
    run = goal.run
    yield from goal.audit.warnings if goal.audit else ()
    if missed := run.missed_outcomes:
        named = [f"{outcome} (about one sample in {1 / chance:.2g} has it)" for outcome, chance in missed]
        yield from listed(
            named,
            np.ones(len(named), bool),
            f"was never drawn in {run.samples:,} samples. Every row leaves out its effect, which may be large.",
        )
    for text, rows in (*_of_the_method(run.sample, functools.partial(_rerun, run)), *about_the_tilt(run)):
        yield from [text] if rows is None else _about(goal, rows, text)


def _never_varied(run: Run) -> str:
    remedy = (
        "No tilt was found that reaches one." if run.replication.tilt else 'Try estimate with sampling="importance".'
    )
    return (
        f"never varied in {run.samples:,} samples. An outcome rarer than about 1 in {run.samples // 3:,} may have been "
        f"missed, and then this row and its derivatives are wrong. {remedy}"
    )


def _of_the_method(sample: Sample, rerun: Rerun) -> Iterator[Diagnostic]:
    if EDGE in sample.group_sums.sums:  # had many paths met it, the method would have been ruled out
        yield Diagnostic(
            "a few paths met a rate or probability of exactly zero that this parameter moves. What raising it would "
            "add is left out.",
            np.tile(sample.group_sums.sums[EDGE].sum(0)[:, 0] > 0, len(sample.estimator.parts)),
        )
    yield Diagnostic(
        "the run is too short for its own correlation: doubling the window of scores still moves the estimate, so it "
        "may be biased by more than its interval shows.",
        sample.forgotten > sample.summary.stderr / 2,
    )
    yield from sample.estimator.method.diagnostics(sample, rerun)


def _rerun(run: Run, variant: EngineMethod, samples: int) -> Sample | None:
    if run.session.interrupted:
        return None
    other = Run(
        replace(run.estimator, method=variant),
        run.session,
        *run.launcher.vectors,
        pilot=run.pilot,
        replication=run.replication,
    )
    try:
        other.queue_round(samples)
        other.work(lambda: run.session.out_of_time and other.samples >= FEW_SAMPLES)
    except (JaxsensError, MethodRejected):
        return None
    return other.sample


def _unobserved(run: Run) -> Iterator[str]:
    sample, estimator = run.sample, run.estimator
    noise = 6 / math.sqrt(run.samples) if run.replication.tilt else 1e-9  # weights average one, with a variance under 1
    for part, share in zip(estimator.parts, estimator.observed_shares(sample.group_sums), strict=False):
        if part.measure.is_final and share < 1 - noise:
            yield (
                f"{part.label}: {1 - share:.3g} of the paths ended before any observation of it, and the estimate is "
                "for the rest alone. For a value that holds over time, the model should return it as Held."
            )


def _about_windows(sample: Sample, probed: Probed) -> Iterator[str]:
    estimator, (samples, pool) = sample.estimator, probed
    for part, windows, histograms in zip(
        estimator.bound_study.parts(estimator.measures), sample.bandwidths, pool, strict=False
    ):
        name, level = part.label, part.measure.quantile
        for window, seen in zip(windows, histograms, strict=True):
            count = min(float(histogram.effective_count(seen, level) * sample.size / samples), estimator.history)
            tail = float(histogram.thinner_tail(seen, level))
            inside = histogram.share_within(seen, window.centre, window.width)
            points = count * (min(inside, tail) if estimator.wrt else tail)
            if points < FEW_POINTS / (1 if estimator.wrt else 2) and not window.atom:
                more = "a longer history" if count == estimator.history else "more samples"
                yield (
                    f"{name}: too few points near the level (about {points:.0f}) to trust "
                    f"{'its derivatives' if level is None else 'the interval'}; it needs {more}."
                )
            elif estimator.method.window_width and inside > 8 * (count * tail) ** 0.8 / count:
                yield f"{name}: the bandwidth takes in {inside:.0%} of the paths, which may bias the derivatives."
            elif level is None and _has_a_hole(seen, window, min(count, sample.size) * inside):
                yield (
                    f"{name}: the quantity takes only separate values near the level, so the mean is a staircase. Its "
                    "derivatives are rough slopes across a few stairs, and their intervals do not hold."
                )
            if level and window.atom and estimator.wrt and _at_an_edge(seen, window, level):
                yield (
                    f"{name}: its level lies within sampling error of the edge of an atom, where its derivatives jump. "
                    "Take more samples, or another level."
                )
            if estimator.wrt and math.isfinite(estimator.history):
                yield f"{rests_on(name, estimator.history, tail)} Its derivatives are smoothed over their neighbours."


def _has_a_hole(seen: histogram.Histogram, window: Window, points: float) -> bool:
    """Whether either of two bands beside the level is empty, where a density would put twenty of the window's points.

    They leave out the level itself, on which a stair may lie, and are too wide to see a float's rounding.
    """
    if points < 3 * FEW_POINTS:
        return False
    radius = window.width * max(FEW_POINTS / points, _FINEST_STAIR)
    return not np.diff([histogram.share_within(seen, window.centre, k * radius) for k in (1, 2, 3)]).all()


def _at_an_edge(seen: histogram.Histogram, window: Window, level: float) -> bool:
    doubt = 2.5 * math.sqrt(level * (1 - level) / histogram.effective_count(seen, level))
    ends = histogram.quantiles(seen, level + np.array([-doubt, doubt]))
    return bool(np.any(np.abs(ends - window.centre) > window.width))


def rests_on(name: str, history: float, share: float) -> str:
    """A warning that says how few past observations lie in a tail of probability `share`."""
    beyond, doubt = min(share, 1 - share) * history, 2 * math.sqrt(max(share * (1 - share), 0) / history)
    doubt = max(doubt, 3 / history)  # what a history of no such outcome cannot rule out
    return (
        f"{name} rests on {history:,.0f} past observations, about {beyond:.0f} of them beyond the level. Such a share "
        f"is itself uncertain by about ± {doubt:.2g}; the intervals cover simulation error only."
    )
