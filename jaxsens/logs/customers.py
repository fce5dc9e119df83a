"""`from_trace`: waits and their derivatives from a log with a row for each customer."""

import numbers
import os
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsens.data.tables import Source, read_table
from jaxsens.errors import InputError, unknown_name
from jaxsens.files import write_atomically
from jaxsens.logs import assumptions
from jaxsens.logs.assumptions import Findings
from jaxsens.logs.clocks import Clock, check_family, is_constant, renewal_clock, window_clock
from jaxsens.logs.jackknife import Intervals, ratio, ratio_slope
from jaxsens.logs.model import config_text
from jaxsens.logs.options import check_confidence, check_number
from jaxsens.logs.pathwise import wait_slopes
from jaxsens.logs.profile import Profile, arrival_profile
from jaxsens.logs.reading import SECONDS, Format, Log, read_log
from jaxsens.logs.samples import Samples, cut, effective_count, gaps, spans
from jaxsens.results import Row, TraceResult

MAX_SERVERS = 10_000
MAX_MISFITS = 0.01  # the share of waits that may differ from those of the stated servers


def from_trace(
    log: Source,
    *,
    arrival: str = "arrival",
    start: str = "start",
    end: str = "end",
    gave_up: str | None = None,
    date: str | None = None,
    group: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    unit: str | None = None,
    within: float | None = None,
    servers: int | None = None,
    arrival_rate: float | None = None,
    service_rate: float | None = None,
    arrival_dist: str = "exponential",
    service_dist: str = "exponential",
    jackknife: bool = True,
    confidence: float = 0.95,
    write_config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    tolerance: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> TraceResult:
    """The mean wait and sojourn in the log of a real queue, and their derivatives by the arrival and service rates.

    Nothing is simulated. The samples are regeneration cycles, unless there is a `group`. Read the result's `warnings`:
    each failed assumption is there. See docs/logs.md.

    Args:
        log: A row for each customer: a DataFrame, or the path of a delimited text, xlsx or Parquet file.
        arrival: The column for when the customer arrived.
        start: The column for when service began.
        end: The column for when service ended.
        gave_up: The column for when an unserved customer left. It may be the same as `end`.
        date: The date column, where the others hold times of day. One named "date" is used unasked.
        group: A column whose groups are independent replications, or "day" for calendar days.
        missing: What a cell holds, besides nothing, where an event did not happen: one value or several.
        unit: "ms", "s", "min", "h" or "d". For clock times, the unit of the results ("min" by default); for plain
            numbers, what they count. The rates, `within` and `tolerance` are in it too.
        within: Adds `service_level`, the share of all customers who were served after at most this wait.
        servers: How many there were. It adds the pathwise derivative by `speed`, a factor on the service rate.
        arrival_rate: The rate, if it is known. By default it is estimated.
        service_rate: Likewise, the rate of one server.
        arrival_dist: The family of the gaps between arrivals: "exponential", "gamma", "weibull" or "normal".
        service_dist: The family of the service times, from the same four.
        jackknife: Whether to remove most of the bias of a short log.
        confidence: The level of the intervals.
        write_config: A path at which to write the config of a model fitted to the log. It needs `servers`.
        overwrite: Whether `write_config` may replace a file.
        tolerance: How far a start may precede its arrival and count as no wait. By default, two ticks of the log's
            clock, if a tick is at most 5% of the mean service.
        date_order: "dmy", "mdy" or "ymd", where the dates fit more than one.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The encoding of a text file, such as "cp1251", where it is not detected.
        sheet: The sheet of a workbook, where several hold data.

    Returns:
        A `Result` with the measures `wait`, `sojourn`, `arrival_rate` and `service_rate`, and `abandoned` if any gave
        up. Each row's `extra` has its `unit` and whether it is `reliable`. `diagnostics` holds the tests.

    Example:
        One server at a load of a half, where the mean wait is 1 and its derivative by the arrival rate is 4:

        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsens as js
        >>> rng = np.random.default_rng(0)
        >>> arrival, service = rng.exponential(2, 50_000).cumsum(), rng.exponential(1, 50_000)
        >>> before = service.cumsum() - service
        >>> start = np.maximum(arrival, before + np.maximum.accumulate(arrival - before))
        >>> wait = js.from_trace(pd.DataFrame({"arrival": arrival, "start": start, "end": start + service}))["wait"]
        >>> round(wait.value.estimate, 1), round(wait.grad["arrival_rate"].estimate)
        (1.0, 4)
    """
    began = time.perf_counter()
    for name, value in (("arrival_rate", arrival_rate), ("service_rate", service_rate)):
        check_number(name, value)
    for name, value in (("within", within), ("tolerance", tolerance)):
        check_number(name, value, may_be_zero=True)
    check_confidence(confidence)
    check_family(arrival_dist)
    check_family(service_dist)
    if unit is not None and unit not in SECONDS:
        raise unknown_name("unit", unit, SECONDS)
    is_count = isinstance(servers, numbers.Integral) and not isinstance(servers, bool)
    if servers is not None and not (is_count and 1 <= servers <= MAX_SERVERS):
        raise InputError(f"servers must be a whole number from 1 to {MAX_SERVERS:,}, not {servers!r}.")
    if write_config is not None:
        _check_target(write_config, log, servers, overwrite)

    form = Format(
        arrival=arrival,
        start=start,
        end=end,
        gave_up=gave_up,
        date=date,
        group=group,
        missing=[str(word) for word in np.atleast_1d(np.array(missing, object))],
        unit=unit,
        tolerance=tolerance,
        date_order=date_order,
        decimal=decimal,
    )
    customers = read_log(read_table(log, [arrival, start, end], encoding=encoding, sheet=sheet), form)
    samples, findings, intervals = cut(customers), Findings(), Intervals(confidence, jackknife)
    assumptions.check_arrivals(customers, samples, arrival_dist, findings)
    steady = not findings.warnings
    assumptions.check_service(customers, service_dist, findings)
    assumptions.check_samples(customers, samples, findings)

    known = {"arrival_rate": arrival_rate, "service_rate": service_rate}
    clocks = {
        "arrival_rate": _arrival_clock(customers, samples, arrival_dist, arrival_rate, findings),
        "service_rate": _service_clock(customers, samples, service_dist, service_rate, findings),
    }
    slopes = {} if servers is None else _speed_slopes(customers, samples, servers, findings)
    rows = _measure_rows(customers, samples, clocks, slopes, within, intervals, findings)
    parameters = {}
    for name, clock in clocks.items():
        rows.append(_possible(intervals.row(name, None, "mean", clock.rate, f"per {customers.unit}")))
        assumptions.check_known_rate(rows[-1], known[name], findings)
        parameters[name] = known[name] or rows[-1].estimate

    profile, notes = arrival_profile(customers), [*customers.notes, _how(customers, samples)]
    if write_config is not None and servers is not None:
        text, said = config_text(customers, profile, servers, within, steady)
        write_atomically(write_config, text)
        findings.warnings += said
        notes.append(f"Wrote a model of the log to {os.fspath(write_config)}.")
    return TraceResult(
        rows=findings.marked(rows),
        samples=samples.count,
        steps=len(samples.owners),
        seconds=time.perf_counter() - began,
        warnings=(*findings.warnings, *customers.warnings),
        confidence=confidence,
        parameters=parameters | ({"speed": 1.0} if slopes else {}),
        notes=tuple(notes),
        diagnostics=_diagnostics(customers, samples, profile, arrival_dist, service_dist, findings),
    )


def _check_target(path: str | os.PathLike[str], log: Source, servers: int | None, overwrite: bool) -> None:
    if servers is None:
        raise InputError("a log does not say how many servers there were; state them (--servers) to write a config.")
    if not os.path.exists(path):
        return
    if isinstance(log, str | os.PathLike) and os.path.exists(log) and os.path.samefile(path, log):
        raise InputError(f"{os.fspath(path)} is the log itself; write the config to another file.")
    if not overwrite:
        raise InputError(f"{os.fspath(path)} exists; choose another name, or ask to replace it (--overwrite).")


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
    """A clock whose score is empty gives a rate but no derivative."""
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
        reason = "customers give up, which makes the waits jump. A model written from the log (--write-config) has one"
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
        rounding = max(log.tick / 100, 1e-12 * within)
        measures["service_level"] = (log.served & (log.wait <= within + rounding), "share")
    if not log.served.all():
        measures["abandoned"] = (~log.served, "share")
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
    """A time or a rate is not negative, and a share is at most 1."""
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
