"""From a table with a row for each customer to their times, with every row that cannot be used accounted for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import key
from jaxsens.data.numbers import NUMBER_LIKE, to_numbers
from jaxsens.data.tables import Column, Table, flags
from jaxsens.data.times import DAY, to_times
from jaxsens.errors import InputError

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}
PLAIN_UNIT = "time unit"
MIN_CUSTOMERS = 10
MAX_IMPOSSIBLE = 0.2  # a larger share means that the columns are not what they were taken for
MAX_LINES_KEPT = 1000
_TICKS = (60.0, 1.0, 0.1, 0.01, 0.001)


@dataclass(frozen=True, kw_only=True)
class Format:
    """Which columns hold what, and how they are written."""

    arrival: str
    start: str
    end: str
    gave_up: str | None
    date: str | None
    group: str | None
    missing: Sequence[str]
    unit: str | None
    tolerance: float | None
    date_order: str | None
    decimal: str | None


class Fault(TypedDict):
    count: int
    lines: list[int]
    left_out: bool


@dataclass(frozen=True, kw_only=True)
class Log:
    """Customers in order of group and then of arrival. Times are in `unit`, from the first arrival."""

    where: str
    arrival: np.ndarray
    wait: np.ndarray  # until service, or until giving up
    service: np.ndarray  # zero for those who gave up
    leave: np.ndarray
    served: np.ndarray
    group: np.ndarray | None  # counted from 0
    wall: np.ndarray | None  # each arrival in local days since a midnight, where the log tells
    unit: str
    tick: float  # the step of the log's clock; zero if too fine to see
    faults: dict[str, Fault]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def read_log(table: Table, form: Format) -> Log:
    said, notes = list(table.warnings), list(table.notes)
    names = [form.arrival, form.start, form.end, *([form.gave_up] if form.gave_up else [])]
    columns = [table.column(name) for name in names]
    if len({column.name for column in columns[:3]}) < 3:
        raise InputError("the arrival, start and end must be three different columns.")
    if _holds_numbers(columns[0], form.missing):
        times, unit, scale = _numbers(columns, form), form.unit or PLAIN_UNIT, 1.0
        wall = times[0] * SECONDS[unit] / DAY if form.unit and not form.group else None
    else:
        times, wall = _clock_times(columns, form, said, notes)
        unit = form.unit or "min"
        scale = SECONDS[unit]
    arrival, start, end = times[:3]
    gave_up = times[3] if form.gave_up else np.full(len(arrival), np.nan)
    # Minutes or days may have been worked out from a clock that counts seconds.
    served, tick = ~np.isnan(start), max(_tick(times, 1.0), _tick(times, SECONDS.get(unit, 1.0) / scale))

    # Two clocks that round separately can put a start a tick or two before its arrival.
    lasted = (end - start)[end > start]
    slack = 2 * tick if len(lasted) and tick <= 0.05 * lasted.mean() else 0.0
    slack = slack if form.tolerance is None else form.tolerance * scale
    early = (start < arrival) & (arrival - start <= slack + tick / 100)
    arrival = np.where(early, start, arrival)
    leave = np.where(served, end, gave_up)
    kept, faults = _account(table, arrival, start, end, leave, form, said)
    if len(moved := np.flatnonzero(early & kept)):
        faults["start just before the arrival"] = _fault(table, moved, left_out=False)
        said.append(
            f"Service starts up to {slack / scale:.3g} {unit} before the arrival in {_rows(moved)} "
            f"({table.places(moved)}). That was put down to rounding, and the wait taken as zero."
        )

    rows = np.flatnonzero(kept)
    group = _groups(table, form, rows, wall)
    begin = np.where(served, start, leave)
    order = _order(arrival[rows], begin[rows], group)
    rows = rows[order]
    arrival, begin, leave, origin = arrival[rows], begin[rows], leave[rows], arrival[rows].min()
    if (leave > begin).sum() < MIN_CUSTOMERS or arrival.max() == origin:
        raise InputError(
            f"{table.where} needs at least {MIN_CUSTOMERS} customers with some service time, not all arriving at once."
        )
    return Log(
        where=table.where,
        arrival=(arrival - origin) / scale,
        wait=(begin - arrival) / scale,
        service=(leave - begin) / scale,
        leave=(leave - origin) / scale,
        served=served[rows],
        group=None if group is None else group[order],
        wall=None if wall is None else wall[rows],
        unit=unit,
        tick=tick / scale,
        faults=faults,
        warnings=tuple(said),
        notes=tuple(notes),
    )


def _holds_numbers(column: Column, missing: Sequence[str]) -> bool:
    if not column.is_text:
        return not pa.types.is_temporal(column.cells.type)
    some = column.text(missing).drop_null()[:1000]
    return bool(flags(pc.match_substring_regex(some, NUMBER_LIKE)).sum() >= len(some) / 2)


def _numbers(columns: Sequence[Column], form: Format) -> list[np.ndarray]:
    if form.date:
        raise InputError(
            f"column {columns[0].name!r} holds plain numbers, and a date goes only with times of day such as 9:30:00. "
            "If the numbers start again each day, name the date column as the group."
        )
    times = to_numbers(columns, form.decimal, form.missing)
    for word in form.missing:
        try:
            marker = float(word)
        except ValueError:
            continue
        times = [np.where(values == marker, np.nan, values) for values in times]
    known = times[0][~np.isnan(times[0])]
    if len(known) and form.unit is None:
        low, high = known.min(), known.max()
        if low > 36_526 and high < 55_000 and high - low < 2000 and np.median(abs(np.diff(known))) < 0.1:
            raise columns[0].error(
                int(np.nanargmin(times[0])), "looks like a spreadsheet's serial date; state the unit, 'd' if it is one"
            )
    if len(known) and 1.9e13 < known.min() < 2.2e13 and (known % 100 < 60).all():
        raise columns[0].error(
            int(np.nanargmin(times[0])), "looks like a date and time; write it as 2024-01-31 14:05:00"
        )
    return times


def _clock_times(
    columns: Sequence[Column], form: Format, said: list[str], notes: list[str]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Seconds on one axis, and each arrival's local time in days."""
    table = columns[0].table
    read = [to_times(column, form.date_order, form.missing) for column in columns]
    first, arrival = read[0], read[0].seconds
    for column, times in zip(columns, read, strict=True):
        present = ~np.isnan(times.seconds)
        if present.any() and ((times.offset is None) != (first.offset is None) or times.dated > first.dated):
            raise column.error(
                int(present.argmax()), f"differs from {columns[0].name!r} in having a date or a time zone"
            )
    offset = 0.0 if first.offset is None else first.offset
    date = form.date or ("date" if table.has("date") and not first.dated else None)
    if date and first.dated:
        notes.append(f"The arrivals carry their own dates, so column {date!r} was not needed.")
    elif date:
        days = to_times(table.column(date), form.date_order)
        if not days.dated:
            raise table.column(date).error(0, "is not a date")
        arrival = arrival + (days.seconds + (0.0 if days.offset is None else days.offset)) // DAY * DAY
    elif not first.dated and not form.group:
        steps = np.diff(arrival)
        if len(back := np.flatnonzero(steps < -DAY / 8)) and (steps < 0).mean() < 0.2:
            said.append(
                f"The times of day start over at {table.places(back + 1)}, but the log has no dates, so all rows were "
                "read as one day. If they are several, every result is wrong: name the date column."
            )
    aligned = [arrival]
    for times in read[1:]:
        seconds = times.seconds
        if not times.dated:
            seconds = seconds + (arrival - first.seconds if not first.dated else (arrival + offset) // DAY * DAY)
            # Half a day before the arrival means the next morning; a moment before it, the same night.
            seconds = seconds + DAY * (seconds - arrival < -DAY / 2) - DAY * (abs(seconds - arrival - DAY + 5) < 5)
        aligned.append(seconds)
    return aligned, (arrival + offset) / DAY


def _tick(times: Sequence[np.ndarray], stretch: float) -> float:
    some = np.concatenate([values[:: len(values) // 2000 + 1] for values in times])
    some = stretch * some[~np.isnan(some)]
    fitting = (tick for tick in _TICKS if (abs(some / tick - np.round(some / tick)) < 2e-3 * min(1, 0.01 / tick)).all())
    return next(fitting, 0.0) / stretch


def _rows(rows: np.ndarray) -> str:
    return f"{len(rows):,} row{'s' * (len(rows) != 1)}"


def _fault(table: Table, rows: np.ndarray, left_out: bool) -> Fault:
    return {"count": len(rows), "lines": table.lines[rows[:MAX_LINES_KEPT]].tolist(), "left_out": left_out}


def _account(
    table: Table,
    arrival: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    leave: np.ndarray,
    form: Format,
    said: list[str],
) -> tuple[np.ndarray, dict[str, Fault]]:
    """Which rows can be used. Each of the rest is counted under its first fault."""
    served, unexplained = ~np.isnan(start), np.isnan(leave)
    impossible = {
        "no arrival time": np.isnan(arrival),
        "a start but no end": served & np.isnan(end),
        "an end but no start": ~served & ~np.isnan(end) & unexplained,
        "an end before the start": end < start,
        "a start before the arrival": start < arrival,
        "giving up before the arrival": leave < arrival,
    }
    kept, faults = np.ones(len(arrival), bool), {}
    for fault, mask in impossible.items():
        if len(rows := np.flatnonzero(mask & kept)):
            faults[fault] = _fault(table, rows, left_out=True)
            said.append(f"Left out as impossible: {_rows(rows)} with {fault} ({table.places(rows)}).")
            kept[rows] = False
    if 1 - kept.mean() > MAX_IMPOSSIBLE:
        worst = max(faults, key=lambda fault: faults[fault]["count"])
        raise InputError(
            f"{table.where}: {1 - kept.mean():.0%} of the rows are impossible, most often for {worst} "
            f"({table.places(np.flatnonzero(impossible[worst]))}). Check which column is which, name the value "
            "that means 'did not happen' and the column for giving up, or raise the tolerance."
        )
    if len(rows := np.flatnonzero(unexplained & kept)):
        faults["neither service nor giving up"] = _fault(table, rows, left_out=True)
        remedy = "" if form.gave_up else " If they gave up, name the column that says when."
        said.append(
            f"Left out: {_rows(rows)} with neither service nor a time of giving up ({table.places(rows)}). "
            f"Every result, the arrival rate too, describes the other customers only.{remedy}"
        )
        kept[rows] = False
    if kept.sum() < MIN_CUSTOMERS:
        raise InputError(f"{table.where} has {kept.sum()} usable rows; at least {MIN_CUSTOMERS} are needed.")
    return kept, faults


def _groups(table: Table, form: Format, rows: np.ndarray, wall: np.ndarray | None) -> np.ndarray | None:
    if form.group is None:
        return None
    if key(form.group) == "day" and not table.has("day") and wall is not None:
        return np.unique(np.floor(wall[rows]), return_inverse=True)[1]
    column = table.column(form.group)
    labels = column.text().take(rows)
    if labels.null_count:
        raise column.error(rows[flags(pc.is_null(labels)).argmax()], "names no group; fill it in")
    return np.asarray(pc.index_in(labels, pc.unique(labels).sort()), np.int64)


def _order(arrival: np.ndarray, begin: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """Those who arrive on the same tick are taken in the order of their service."""
    order = np.argsort(arrival, kind="stable")
    if (np.diff(arrival[order]) == 0).any():
        order = np.lexsort((begin, arrival))
    return order if group is None else order[np.argsort(group[order], kind="stable")]
