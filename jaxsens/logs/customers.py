"""Waits and their derivatives from a log with a row for each customer."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxsens.errors import InputError
from jaxsens.logs import assumptions
from jaxsens.logs.assumptions import Findings
from jaxsens.logs.clocks import Clock, is_constant, renewal_clock, window_clock
from jaxsens.logs.jackknife import Intervals, ratio, ratio_slope
from jaxsens.logs.pathwise import wait_slopes
from jaxsens.logs.profile import Profile, arrival_profile
from jaxsens.logs.reading import Log
from jaxsens.logs.samples import Samples, cut, effective_count, gaps, spans
from jaxsens.results import Row, TraceResult

MAX_MISFITS = 0.01  # the share of waits that may differ from those of the stated servers


def analyse(
    log: Log,
    families: tuple[str, str],
    known: Mapping[str, float | None],
    servers: int | None,
    within: float | None,
    intervals: Intervals,
) -> tuple[TraceResult, bool]:
    """Estimate the measures and their derivatives. Return the result, and whether the arrivals passed as steady.

    `families` names the distributions of the times between arrivals and of the service times.
    """
    began = time.perf_counter()
    (arrival_dist, service_dist), samples, findings = families, cut(log), Findings()
    assumptions.check_arrivals(log, samples, arrival_dist, findings)
    steady = not findings.warnings
    assumptions.check_service(log, service_dist, findings)
    assumptions.check_samples(log, samples, findings)

    clocks = {
        "arrival_rate": _arrival_clock(log, samples, arrival_dist, known["arrival_rate"], findings),
        "service_rate": _service_clock(log, samples, service_dist, known["service_rate"], findings),
    }
    slopes = {} if servers is None else _speed_slopes(log, samples, servers, findings)
    rows = _measure_rows(log, samples, clocks, slopes, within, intervals, findings)
    parameters = {}
    for name, clock in clocks.items():
        rows.append(_possible(intervals.row(name, None, "mean", clock.rate, f"per {log.unit}")))
        assumptions.check_known_rate(rows[-1], known[name], findings)
        parameters[name] = known[name] or rows[-1].estimate
    result = TraceResult(
        rows=findings.marked(rows),
        samples=samples.count,
        steps=len(samples.owners),
        seconds=time.perf_counter() - began,
        warnings=(*log.warnings, *findings.warnings),
        confidence=intervals.confidence,
        parameters=parameters | ({"speed": 1.0} if slopes else {}),
        notes=(*log.notes, _how(log, samples)),
        diagnostics=_diagnostics(log, samples, arrival_profile(log), arrival_dist, service_dist, findings),
    )
    return result, steady


def _arrival_clock(log: Log, samples: Samples, family: str, known: float | None, findings: Findings) -> Clock:
    if samples.kind == "groups" and np.ptp(samples.sizes):  # groups of one size end by count, not by the clock
        if family != "exponential":
            raise InputError(f"groups that last a fixed time need Poisson arrivals; for {family} gaps, name no group.")
        return window_clock(samples.sizes, spans(log, samples.edges), known)
    between, follows = gaps(log)
    inside = (follows >= samples.edges[0]) & (follows < samples.edges[-1])
    owners = samples.owners[follows[inside] - samples.edges[0]]
    return _clock("arrival_rate", between[inside], owners, samples, family, known, findings)


def _service_clock(log: Log, samples: Samples, family: str, known: float | None, findings: Findings) -> Clock:
    served = log.served[samples.used]
    return _clock(
        "service_rate", log.service[samples.used][served], samples.owners[served], samples, family, known, findings
    )


def _clock(
    name: str,
    times: np.ndarray,
    owners: np.ndarray,
    samples: Samples,
    family: str,
    known: float | None,
    findings: Findings,
) -> Clock:
    """The estimated rate of `times`, and their score. The score is empty if no derivative can be estimated."""
    if np.count_nonzero(np.bincount(owners, times)) < 2:
        raise InputError(f"the log has too few distinct times to estimate its {name}; use a longer log.")
    if is_constant(times):
        findings.warnings.append(f"There are no derivatives by {name}: its times never vary, so they have no density.")
    elif samples.kind != "batches":
        with np.errstate(all="ignore"):
            clock = renewal_clock(times, owners, samples.count, family, known)
        if all(np.isfinite(factor).all() for factor, _ in clock.score):
            return clock
        findings.warnings.append(
            f"There are no derivatives by {name}: too few of its times differ to fit a {family} law."
        )
    return Clock(renewal_clock(times, owners, samples.count, "exponential", None).rate, ())


def _speed_slopes(log: Log, samples: Samples, servers: int, findings: Findings) -> dict[str, np.ndarray]:
    if not log.served.all():
        reason = "customers leave unserved, which makes the waits jump. A fitted model (--write-config) has one"
    else:
        slopes, misfit = wait_slopes(log, servers)
        if (share := misfit[samples.used].mean()) <= MAX_MISFITS:
            return {"wait": slopes, "sojourn": slopes - log.service}
        reason = (
            f"{share:.0%} of the waits are not those of {servers} server{'s' * (servers > 1)} taking customers in "
            "order of arrival. Check the number of servers; breaks, shifts and priorities also cause this"
        )
    findings.warnings.append(f"There is no derivative by speed: {reason}.")
    return {}


def _measure_rows(
    log: Log,
    samples: Samples,
    clocks: dict[str, Clock],
    slopes: dict[str, np.ndarray],
    within: float | None,
    intervals: Intervals,
    findings: Findings,
) -> list[Row]:
    measures = {"wait": (log.wait, log.unit), "sojourn": (log.wait + log.service, log.unit)}
    if within is not None:
        measures["service_level"] = (log.served_within(within), "share")
    measures |= {name: (mask, "share") for name, mask in log.fates.items()}
    rows = []
    for name, (values, unit) in measures.items():
        totals = samples.totals(values)
        rows.append(_possible(intervals.row(name, None, "mean", ratio(totals, samples.sizes), unit)))
        for wrt, clock in clocks.items():
            if clock.score:
                slope = ratio_slope(totals, samples.sizes, clock.score)
                rows.append(intervals.row(name, wrt, "lr", slope, f"{unit} per (1/{log.unit})"))
        if name in slopes:
            rows.append(intervals.row(name, "speed", "ipa", ratio(samples.totals(slopes[name]), samples.sizes), unit))
        assumptions.check_events(name, totals, samples.sizes, samples.kind, findings)
    return rows


def _possible(row: Row) -> Row:
    """The row with its estimate and interval clipped: a time or a rate is not negative, and a share is at most 1."""
    most = 1.0 if row.extra["unit"] == "share" else np.inf
    estimate, low, high = np.clip([row.estimate, row.low, row.high], 0.0, most).tolist()
    return replace(row, estimate=estimate, low=low, high=high)


def _how(log: Log, samples: Samples) -> str:
    rest = len(log.arrival) - len(samples.owners)
    edges = f"; the other {rest:,}, at the log's two ends, are in no whole cycle" if rest else ""
    return f"The estimates use {len(samples.owners):,} customers in {samples.count:,} {samples.kind}{edges}."


def _diagnostics(
    log: Log, samples: Samples, profile: Profile, arrival_dist: str, service_dist: str, findings: Findings
) -> dict[str, object]:
    edges = 2 ** np.arange(int(np.log2(samples.sizes.max())) + 2)
    return {
        "unit": log.unit,
        "arrivals": {"rates": profile.rates.tolist(), "every": float(profile.every), "first_hour": profile.first_hour},
        "interarrival": assumptions.quantile_table(gaps(log)[0], arrival_dist),
        "service": assumptions.quantile_table(log.service[log.served], service_dist),
        "cycles": {
            "kind": samples.kind,
            "effective": effective_count(samples.sizes),
            "edges": edges.tolist(),
            "counts": np.histogram(samples.sizes, edges)[0].tolist(),
        },
        "tests": findings.evidence(),
        "faults": log.faults,
    }
