"""Reading a log's columns of times as numbers on one time axis."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import key
from jaxsens.data.numbers import NUMBER_LIKE, to_numbers
from jaxsens.data.tables import Column, Table, flags
from jaxsens.data.times import DAY, to_times
from jaxsens.errors import InputError
from jaxsens.logs.colons import with_colons
from jaxsens.logs.format import PLAIN_UNIT, SECONDS, Format

_DAY_NAME = re.compile(r"(?!.*birth)(.*date.*|day|dayof.*|daynumber|weekday|datum|tag|jour|fecha|data|dia)")
_YEAR_1990 = 7305  # days since 1970; a smaller count is not taken for a date


class Moments(NamedTuple):
    times: list[np.ndarray]  # one for each column
    unit: str  # of the results
    scale: float  # how many of `times` make one `unit`
    wall: np.ndarray | None  # the first column in local days since a midnight, where the log tells
    dated: bool  # whether `wall` counts from 1970-01-01, and so gives real dates
    plain: bool = False  # whether the log's times are plain numbers


def read_moments(columns: Sequence[Column], form: Format, said: list[str], notes: list[str]) -> Moments:
    """Read `columns` onto one time axis. A time with no date takes its day from the first column."""
    columns = with_colons(columns, form, said)
    if holds_numbers(columns[0], form.missing):
        return _on_their_days(columns[0].table, _numbers(columns, form), form, said, notes)
    return _clock_times(columns, form, said, notes)


def holds_numbers(column: Column, missing: Sequence[str]) -> bool:
    if not column.is_text:
        return not pa.types.is_temporal(column.cells.type)
    some = column.text(missing).drop_null()[:1000]
    return bool(flags(pc.match_substring_regex(some, NUMBER_LIKE)).sum() >= len(some) / 2)


def _numbers(columns: Sequence[Column], form: Format) -> list[np.ndarray]:
    if form.clock:
        raise columns[0].error(0, "is no clock time, such as 0911 or 09.11; leave out the clock option")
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
    return times


def _date_column(table: Table, form: Format) -> Column | None:
    column = table.column(form.date or "date") if form.date or table.has("date") else None
    if column is None or column.text().null_count < len(table.lines):
        return column
    if form.date:
        raise InputError(f"{table.where}: the date column {column.name!r} is empty.")
    return None


def _days(column: Column, order: str | None) -> np.ndarray:
    """Each row's day, counted from 1970. Plain day numbers, such as 1, 2, 3, are kept as they are."""
    text = column.text()
    if flags(pc.match_substring_regex(text, r"^\d{1,4}(\.0)?$")).sum() == len(text) - text.null_count:
        return to_numbers([column])[0]
    days = to_times(column, order)
    if not days.dated:
        raise column.error(0, "is not a date")
    return np.asarray((days.seconds + (0.0 if days.offset is None else days.offset)) // DAY)


def codes(column: Column) -> np.ndarray:
    """The rank of each cell's text among the distinct ones; -1 where it is empty."""
    text = column.text()
    return np.asarray(pc.fill_null(pc.index_in(text, pc.unique(text).drop_null().sort()), -1), np.int64)


def overlap(times: np.ndarray, labels: np.ndarray, within: np.ndarray | None = None) -> bool:
    """Whether the time ranges of different labels, such as dates, often overlap.

    `within` holds each row's group, if there are any. Overlaps between groups do not count.
    """
    known = ~np.isnan(times)
    times, labels = times[known], labels[known]
    if within is not None and len(times):
        times, labels = times + 2 * np.ptp(times) * within[known], labels + (labels.max() + 2) * within[known]
    order = np.lexsort((times, labels))
    edges = np.flatnonzero(np.diff(labels[order], prepend=-2, append=-2))
    if len(edges) < 3:
        return False
    # The middle halves, so that a night shift that is booked to its first day does not count.
    starts, ends = (times[order[(edges[:-1] + share * np.diff(edges)).astype(int)]] for share in (0.25, 0.75))
    by_start = np.argsort(starts)
    return bool((starts[by_start][1:] < np.maximum.accumulate(ends[by_start])[:-1]).mean() > 0.3)


def _groups(table: Table, form: Format) -> np.ndarray | None:
    return codes(table.column(form.group)) if form.group and table.has(form.group) else None


def _on_their_days(table: Table, times: list[np.ndarray], form: Format, said: list[str], notes: list[str]) -> Moments:
    """Put times that are plain numbers on one axis. If they start again at each midnight, add each row's date."""
    column, groups, unit = _date_column(table, form), _groups(table, form), form.unit
    length = DAY / SECONDS[unit] if unit else np.nan
    if column is None:
        _check_one_day(table, times[0], form, said)
    elif not overlap(times[0], codes(column), groups) and _run_on(times[0], column, form, length):
        notes.append(f"The times do not start again with each date, so column {column.name!r} was not needed.")
        _check_one_day(table, times[0], form, said)
        column = None
    elif unit is None:
        raise InputError(
            f"{table.where}: the times are plain numbers that start again with each value of {column.name!r}. State "
            "their unit, so that they count from that date's midnight; or name the date column as the group."
        )
    else:
        days = length * _days(column, form.date_order)
        times = [times[0] + days, *(later + days + length * (later - times[0] < -length / 2) for later in times[1:])]
    wall = times[0] / length if unit and (column or groups is None) else None
    return Moments(times, unit or PLAIN_UNIT, 1.0, wall, wall is not None and _is_dated(wall), plain=True)


def _run_on(times: np.ndarray, dates: Column, form: Format, length: float) -> bool:
    """Whether later dates have later times, given that the dates' times do not overlap."""
    if np.nanmax(times, initial=0) > 2 * length or (form.group and not form.unit):
        return True
    try:
        days = _days(dates, form.date_order)
    except InputError:
        if form.date:
            raise
        return True
    known = ~np.isnan(days + times)
    by_day = np.unique(days[known], return_inverse=True)[1]
    return bool((np.diff(np.bincount(by_day, times[known]) / np.bincount(by_day)) > 0).all()) and not form.group


def _is_dated(wall: np.ndarray) -> bool:
    return bool((wall > _YEAR_1990).any())


def _check_one_day(table: Table, arrival: np.ndarray, form: Format, said: list[str]) -> None:
    """Warn if a log read without dates seems to hold several days, which would be laid over each other."""
    remedy = "all rows were read as one day. If they are several, every result is wrong: name the date column."
    groups, used = _groups(table, form), (form.arrival, form.start, form.end, form.gave_up or "", form.group or "")
    for index, name in enumerate(table.names):
        if _DAY_NAME.fullmatch(key(name)) and key(name) not in map(key, used):
            days = codes(table.at(index))
            if days.max() < len(days) / 3 and overlap(arrival, days, groups):
                said.append(f"Column {name!r} may hold the day, but it was not used, so {remedy}")
                return
    known = np.flatnonzero(~np.isnan(arrival))
    if groups is None and len(known) > 1:
        steps, (low, high) = np.diff(arrival[known]), np.quantile(arrival[known], [0.05, 0.95])
        before, after = arrival[known[:-1]], arrival[known[1:]]
        back = np.flatnonzero((steps < -(high - low) / 2) & (before < 2 * high - low) & (after > 2 * low - high))
        if len(back) and (steps < 0).mean() < 0.2:
            said.append(
                f"The times start over at {table.places(known[back + 1])}, but the log has no dates, so {remedy}"
            )


def _clock_times(columns: Sequence[Column], form: Format, said: list[str], notes: list[str]) -> Moments:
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
    if first.dated:
        notes += [f"The arrivals carry their own dates, so column {form.date!r} was not needed."] * bool(form.date)
    elif date := _date_column(table, form):
        arrival = arrival + DAY * _days(date, form.date_order)
    else:
        _check_one_day(table, arrival, form, said)
    aligned = [arrival]
    for times in read[1:]:
        seconds = times.seconds
        if not times.dated:
            seconds = seconds + (arrival - first.seconds if not first.dated else (arrival + offset) // DAY * DAY)
            # Half a day before the arrival means the next morning; a moment before it, the same night.
            seconds = seconds + DAY * (seconds - arrival < -DAY / 2) - DAY * (abs(seconds - arrival - DAY + 5) < 5)
        aligned.append(seconds)
    unit, wall = form.unit or "min", (arrival + offset) / DAY
    return Moments(aligned, unit, SECONDS[unit], wall, first.dated or _is_dated(wall))
