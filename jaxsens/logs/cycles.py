"""`from_cycles`: likelihood-ratio derivatives from sums that the user has made for each cycle or replication."""

import time
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxsens.errors import InputError
from jaxsens.logs import assumptions, significance
from jaxsens.logs.clocks import Clock, check_family, is_constant, poisson_clock, renewal_clock
from jaxsens.logs.jackknife import Intervals, ratio, ratio_slope
from jaxsens.logs.options import check_confidence, check_number
from jaxsens.results import TraceResult

MIN_SAMPLES = 3


def from_cycles(
    totals: Mapping[str, ArrayLike],
    per: ArrayLike | None = None,
    *,
    events: ArrayLike,
    exposure: ArrayLike | None = None,
    times: ArrayLike | None = None,
    dist: str = "exponential",
    rate: float | None = None,
    jackknife: bool = True,
    confidence: float = 0.95,
) -> TraceResult:
    """E[total] / E[per] from your own sums by cycle, and its likelihood-ratio derivative in the rate of one clock.

    Each array but `times` has an entry for each independent cycle or replication. Give `exposure` or `times`, not both.

    Args:
        totals: For each measure's name, its sum in each cycle. The name "rate" is taken.
        per: What the totals are divided by, such as each cycle's customers. Without it, a measure is the mean total.
        events: How many draws the clock made in each cycle.
        exposure: For a Poisson process or exponential times, how long the clock ran in each cycle.
        times: For any `dist`, all the clock's draws, cycle after cycle.
        dist: The family of the draws: "exponential", "gamma", "weibull" or "normal".
        rate: One over the mean draw, if it is known. By default it is estimated.
        jackknife: Whether to remove most of the bias of a small sample.
        confidence: The level of the intervals.

    Returns:
        A `Result` with each measure, its derivative by "rate", and the estimated rate as the measure "rate".

    Examples:
        Breakdowns cost 100 each, so the cost of an 8-hour shift has the derivative 800 in their hourly rate:

        >>> import numpy as np
        >>> import jaxsens as js
        >>> breakdowns = np.random.default_rng(0).poisson(0.25 * 8, 5000)
        >>> result = js.from_cycles({"cost": 100 * breakdowns}, events=breakdowns, exposure=np.full(5000, 8.0))
        >>> round(result["cost"].grad["rate"].estimate, -2)
        800.0
    """
    began = time.perf_counter()
    check_family(dist)
    check_number("rate", rate)
    check_confidence(confidence)
    if not isinstance(totals, Mapping) or not totals or not all(isinstance(n, str) and n != "rate" for n in totals):
        raise InputError("totals must be a dict of names, other than 'rate', and arrays, such as {'wait': waits}.")
    events = _array("events", events)
    count = len(events)
    if count < MIN_SAMPLES or (events != np.round(events)).any() or np.count_nonzero(events) < 2:
        raise InputError(f"events must be whole numbers for at least {MIN_SAMPLES} cycles, above 0 for two or more.")
    kind = "replications" if per is None else "cycles"
    per = np.ones(count) if per is None else _array("per", per, count)
    if np.count_nonzero(per) < 2:
        raise InputError("per must be above 0 for at least two cycles.")

    findings, intervals = assumptions.Findings(), Intervals(confidence, jackknife)
    clock = _clock(events, exposure, times, dist, rate, findings)
    rows = []
    for name, given in totals.items():
        values = _array(name, given, count, signed=True)
        rows.append(intervals.row(name, None, "mean", ratio(values, per), ""))
        rows.append(intervals.row(name, "rate", "lr", ratio_slope(values, per, clock.score), ""))
        assumptions.check_events(name, values, per, kind, findings)
    rows.append(intervals.row("rate", None, "mean", clock.rate, ""))
    assumptions.check_known_rate(rows[-1], rate, findings)
    assumptions.check_count(per, kind, findings)
    assumptions.check_independence(events, kind, findings)
    return TraceResult(
        rows=findings.marked(rows),
        samples=count,
        steps=int(events.sum()),
        seconds=time.perf_counter() - began,
        warnings=tuple(findings.warnings),
        confidence=confidence,
        parameters={"rate": rate or rows[-1].estimate},
        diagnostics={"tests": findings.evidence()},
    )


def _array(name: str, given: object, size: int | None = None, signed: bool = False) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if values.ndim != 1 or size not in (None, len(values)):
        raise InputError(
            f"{name} must be a flat array{f' of {size:,} numbers' if size else ''}, not of shape {values.shape}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not signed)))):
        raise InputError(
            f"{name}[{bad[0]}] is {values[bad[0]]}; it must be finite{'' if signed else ' and not negative'}."
        )
    return values


def _clock(
    events: np.ndarray,
    exposure: ArrayLike | None,
    times: ArrayLike | None,
    dist: str,
    rate: float | None,
    findings: assumptions.Findings,
) -> Clock:
    if (exposure is None) == (times is None) or (times is None and dist != "exponential"):
        raise InputError("give either exposure or times; a distribution other than the exponential needs times.")
    if times is None:
        exposure = _array("exposure", exposure, len(events))
        if np.count_nonzero(exposure) < 2:
            raise InputError("exposure must be above 0 for at least two cycles.")
        test = significance.poisson_variance(events, exposure)
        if findings.fails("variance of the counts", test):
            findings.warn(
                f"The events are not Poisson: their counts vary about rate × exposure {test.statistic:.3g} times as "
                "much as Poisson counts. Do not trust the derivatives.",
                lambda row: row.wrt is not None,
            )
        return poisson_clock(events, exposure, rate)
    times = _array("times", times, int(events.sum()))
    if is_constant(times):
        raise InputError("the times are all the same, so they have no density and no likelihood-ratio derivative.")
    if findings.fails("law of the times", significance.fit(np.sort(times), dist, 0.0)):
        findings.warn(f"The times are not {dist}. Do not trust the derivatives.", lambda row: row.wrt is not None)
    return renewal_clock(times, np.repeat(np.arange(len(events)), events.astype(np.int64)), len(events), dist, rate)
