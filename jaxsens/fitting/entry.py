"""`from_trace`: waits and their derivatives from a log with a row for each customer, and a model of it."""

import numbers
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxsens.data.tables import Source, read_table
from jaxsens.errors import InputError, unknown_name
from jaxsens.files import warn_of_ending, write_atomically
from jaxsens.fitting.fit import fit_roster, fit_servers
from jaxsens.fitting.rostered import MAX_SERVERS
from jaxsens.fitting.shifts import checked_lengths
from jaxsens.logs.clocks import check_family
from jaxsens.logs.customers import analyse
from jaxsens.logs.events import EVENT_NAMES
from jaxsens.logs.format import NOT_YET, SECONDS, Format
from jaxsens.logs.jackknife import Intervals
from jaxsens.logs.options import check_confidence, check_number
from jaxsens.logs.reading import read_log
from jaxsens.results import TraceResult

Values = str | float | Sequence[str | float]


def from_trace(
    log: Source,
    *,
    arrival: str | None = None,
    start: str | None = None,
    end: str | None = None,
    wait: str | None = None,
    service: str | None = None,
    gave_up: str | None = None,
    date: str | None = None,
    group: str | None = None,
    where: Mapping[str, Values] | None = None,
    case: str | None = None,
    missing: Values = (),
    unit: str | None = None,
    duration_unit: str | None = None,
    clock: bool | None = None,
    within: float | None = None,
    servers: int | None = None,
    roster: bool = False,
    agent: str | None = None,
    shift_hours: int | Sequence[int] = (),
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
    header: bool | None = None,
) -> TraceResult:
    """The mean wait and sojourn in the log of a real queue, and their derivatives by the arrival and service rates.

    These need no simulation. The samples are regeneration cycles, unless there is a `group`. Read the result's
    `warnings`: each failed assumption is there. `roster` and `write_config` also fit a model, and run it to compare it
    with the log. See docs/reference/logs.md.

    Args:
        log: A DataFrame, or the path of a delimited text, xlsx, Parquet or XES file. It has a row for each customer,
            or is the output of Slurm's `sacct`, or an event log with a row for each event.
        arrival: The column for when the customer arrived; "arrival" by default. In a file with no header, columns are
            named "1", "2" and so on. In an event log, this and `start`, `end` and `gave_up` name transitions.
        start: The column for when service began; "start" by default.
        end: The column for when service ended; "end" by default.
        wait: A column of durations, such as 0:02:00, from arrival to start. It takes the place of one of those two.
        service: A column of durations from start to end. It takes the place of one of those two.
        gave_up: The column for when an unserved customer left. It may be the same as `end`.
        date: The date column, where the others hold times of day. One named "date" is used unasked.
        group: A column whose groups are independent replications, or "day" for calendar days.
        where: Keeps the rows with these values, such as `{"activity": "triage", "site": ["north", "east"]}`.
        case: In an event log, the column that ties activities together. One with no arrival of its own arrives when
            the one before it ends.
        missing: What a cell holds, besides nothing, where an event did not happen: one value or several.
        unit: "ms", "s", "min", "h" or "d". For clock times, the unit of the results ("min" by default); for plain
            numbers, what they count. The rates, `within` and `tolerance` are in it too.
        duration_unit: What plain numbers in `wait` and `service` count. For durations such as 2:00 it is the unit of
            the last field: "s" (the default) or "min".
        clock: Whether numbers such as 911 or 9.11 are hours and minutes. By default the numbers themselves decide.
        within: Adds `service_level`, the share of all customers who were served after at most this wait.
        servers: How many there were. It adds the pathwise derivative by `speed`, a factor on the service rate.
        roster: Whether to estimate the servers at work in each hour, and give them to the model.
        agent: The column for who served, which tells a `roster` more about hours in which few waited.
        shift_hours: How long a shift may last, such as 8 or `[4, 8]`. The config that is written for a `roster` then
            has a count for each whole shift, and not for each hour.
        arrival_rate: The rate, if it is known. By default it is estimated.
        service_rate: Likewise, the rate of one server.
        arrival_dist: The family of the gaps between arrivals: "exponential", "gamma", "weibull" or "normal".
        service_dist: The family of the service times, from the same four.
        jackknife: Whether to remove most of the bias of a short log.
        confidence: The level of the intervals.
        write_config: A path at which to write the config of a model fitted to the log, with `servers` or `roster`.
        overwrite: Whether `write_config` may replace a file.
        tolerance: How far a start may precede its arrival and count as no wait. By default, two ticks of the log's
            clock, if a tick is at most 5% of the mean service.
        date_order: "dmy", "mdy" or "ymd", where the dates fit more than one.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The encoding of a text file, such as "cp1251", where it is not detected.
        sheet: The sheet of a workbook, where several hold data.
        header: Whether the file has a row of column names. By default its first rows decide.

    Returns:
        A `Result` with the measures `wait`, `sojourn`, `arrival_rate` and `service_rate`, and `abandoned` or `blocked`
        if any gave up or were turned away. Each row's `extra` has its `unit` and whether it is `reliable`.
        `diagnostics` holds the tests, the `roster`, and under `model` its figures beside the log's.

    Examples:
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
    for given in (unit, duration_unit):
        if given is not None and given not in SECONDS:
            raise unknown_name("unit", given, SECONDS)
    if duration_unit is not None and not (wait or service):
        raise InputError("duration_unit is the unit of columns of durations; name one (--wait or --service).")
    if case is not None and (wait or service):
        raise InputError("to follow a case, name the columns of its starts and ends, and not durations.")
    if header not in (None, True, False):
        raise InputError(f"header is True or False, not {header!r}.")
    is_count = isinstance(servers, numbers.Integral) and not isinstance(servers, bool)
    if servers is not None and not (is_count and 1 <= servers <= MAX_SERVERS):
        raise InputError(f"servers must be a whole number from 1 to {MAX_SERVERS:,}, not {servers!r}.")
    if not isinstance(roster, bool) or clock not in (None, True, False):
        raise InputError("roster and clock are True or False. The config's path goes in write_config.")
    if agent is not None and not roster:
        raise InputError("who served is used only to estimate a roster; ask for one (--roster).")
    if (lengths := checked_lengths(shift_hours)) and not (roster and write_config is not None):
        raise InputError("shifts go into the config of a roster; ask for one (--roster and --write-config).")
    if not isinstance(where, Mapping | None) or not all(len(_words(values)) for values in (where or {}).values()):
        raise InputError(f"where must give values by column, such as {{'activity': 'triage'}}, not {where!r}.")
    if write_config is not None:
        _check_target(write_config, log, roster or servers is not None, overwrite)

    times = {"arrival": arrival, "start": start, "end": end}
    named = {role: str(name) for role, name in times.items() if name is not None}
    form = Format(
        arrival=named.get("arrival", "arrival"),
        start=named.get("start", "start"),
        end=named.get("end", "end"),
        named=frozenset(named),
        wait=wait and str(wait),
        service=service and str(service),
        gave_up=gave_up,
        date=date,
        group=group,
        agent=agent,
        case=case,
        where={str(name): _words(values) for name, values in (where or {}).items()},
        missing=[*_words(missing), NOT_YET],
        unit=unit,
        duration_unit=duration_unit,
        clock=clock,
        tolerance=tolerance,
        date_order=date_order,
        decimal=decimal,
    )
    customers = read_log(read_table(log, _likely_names(form), encoding=encoding, sheet=sheet, header=header), form)
    known, intervals = {"arrival_rate": arrival_rate, "service_rate": service_rate}, Intervals(confidence, jackknife)
    result, steady = analyse(customers, (arrival_dist, service_dist), known, servers, within, intervals)
    if roster or write_config is not None:
        if roster or not servers:
            fit = fit_roster(customers, within, lengths)
        else:
            fit = fit_servers(customers, servers, within, steady)
        if write_config is not None:
            write_atomically(write_config, fit.text)
            fit.notes.append(f"Wrote a model of the log to {os.fspath(write_config)}.")
        warnings, notes = (*result.warnings, *fit.warnings), (*result.notes, *fit.notes)
        result = replace(result, warnings=warnings, notes=notes, diagnostics={**result.diagnostics, **fit.diagnostics})
    return replace(result, seconds=time.perf_counter() - began)


def _likely_names(form: Format) -> list[str]:
    """The names by which to find the log's header, or only places if the columns were all named by their place."""
    given = [*(getattr(form, role) for role in form.named), *filter(None, (form.wait, form.service))]
    if given and all(map(str.isdecimal, given)):
        return given
    return [*given, form.arrival, form.start, form.end, *EVENT_NAMES]


def _words(values: Values) -> list[str]:
    return [str(word) for word in np.atleast_1d(np.array(values, object))]


def _check_target(path: str | os.PathLike[str], log: Source, staffed: bool, overwrite: bool) -> None:
    if not staffed:
        raise InputError(
            "a log does not say how many servers there were. To write a config, have them estimated hour by hour "
            "(--roster), or state them (--servers)."
        )
    exists = os.path.exists(path)
    if exists and isinstance(log, str | os.PathLike) and os.path.exists(log) and os.path.samefile(path, log):
        raise InputError(f"{os.fspath(path)} is the log itself; write the config to another file.")
    warn_of_ending(path, ".toml")
    if exists and not overwrite:
        raise InputError(f"{os.fspath(path)} exists; choose another name, or ask to replace it (--overwrite).")
