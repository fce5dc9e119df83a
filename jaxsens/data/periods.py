"""The date of each row of a price file: which columns hold it, and the forms that only such files use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.assets import counts_rows
from jaxsens.data.cells import Column, Table, flags
from jaxsens.data.dates import DAY, DIGITS_OF_DATE, month_step, read_days, show_date
from jaxsens.data.fields import word
from jaxsens.data.layout import MONTH_NAME, key
from jaxsens.data.numbers import share_of_numbers, to_numbers
from jaxsens.data.times import to_times

_SURE_NAMES = ("date", "dates", "datetime", "timestamp", "datum", "fecha", "datadate", "dlycaldt", "mthcaldt", "caldt")
_LIKELY_NAMES = ("yyyymm", "yyyymmdd", "opentime", "unix", "time", "day", "month", "period", "year", "data")
DATE_NAMES = _SURE_NAMES + _LIKELY_NAMES
_DATED = (
    rf"\d[-/. ]\w+[-/.,] ?\d\d|\d[-/ ,]+\d{{4}}|^\d{{4}}[- ]?[-MQmq]\d|^\d*\W?{MONTH_NAME}\W?\d|^\d+\W?{MONTH_NAME}$"
)
_YEAR = r"(1[7-9]|2[01])\d\d"
_MONTH_DIGITS = r"^\d{4}(0[1-9]|1[0-2])$"


class Dates(NamedTuple):
    columns: tuple[Column, ...]  # the date first
    order: np.ndarray  # in seconds, by which rows are sorted and matched
    local: np.ndarray  # in seconds, as the file shows them


def read_dates(
    table: Table, name: str | None, order: str | None, assets: Sequence[str], said: list[str]
) -> Dates | None:
    others = [column for column in table.columns if key(column.name) not in map(key, assets)]
    if not name and (parts := _from_parts(others)):
        return parts
    column = _named(table, name) if name else _date_column(others)
    if column is None:
        return None
    seconds, offset = _seconds(column, order, said)
    if np.isnan(seconds).any():
        raise column.error(int(np.isnan(seconds).argmax()), "is no date; give the row one, or remove it")
    local = seconds + offset
    if (local % DAY).any():
        return Dates((column,), seconds, local)
    for clock in others:
        if word(clock.name) == "time" and clock.index != column.index and (time := _time_of_day(clock)) is not None:
            return Dates((column, clock), local + time, local + time)
    return Dates((column,), local, local)  # a day is the same day on every exchange


def _named(table: Table, name: str) -> Column:
    """The column called `name`. Any header row may hold the name, since downloads put "Date" in a row of its own."""
    labelled = [
        column for column in table.columns if any(key(row[column.index]) == key(name) for row in table.headings)
    ]
    return labelled[0] if len(labelled) == 1 and not table.has(name) else table.column(name)


def _date_column(columns: Sequence[Column]) -> Column | None:
    """The date column, or None. Try names such as "date", then the cells, then names that could also be tickers."""

    def called(names: Sequence[str]) -> list[Column]:
        labels = [
            {word(column.name), *(word(row[column.index]) for row in column.table.headings)} for column in columns
        ]
        return [column for name in names for column, words in zip(columns, labels, strict=True) if name in words]

    for column in called(_SURE_NAMES):
        return column
    for column in columns:
        if pa.types.is_temporal(column.cells.type) or (column.is_text and _holds_dates(column)):
            return column
    for column in called(_LIKELY_NAMES):
        if not counts_rows(column):
            return column
    for column in columns:  # 20240131 or 202401, which a price never imitates for long
        if _all_match(column, DIGITS_OF_DATE if column.name else rf"{DIGITS_OF_DATE}|^{_YEAR}$"):
            return column
    for column in columns[:1]:  # serial numbers or 240131
        if _all_match(column, r"^(\d{5,6}|\d{8})$"):
            steps = np.diff(to_numbers([column])[0])
            if (steps > 0).all() or (steps < 0).all():
                return column
    return None


def _all_match(column: Column, pattern: str) -> bool:
    return not column.cells.null_count and bool(flags(pc.match_substring_regex(column.text(), pattern)).all())


def _holds_dates(column: Column) -> bool:
    some = replace(column, cells=column.cells[:1000])
    if some.matches(_DATED).sum() <= len(some.cells) / 2:
        return False
    return share_of_numbers(some) <= 0.5 or bool(some.matches(r"^\d+\.\d\d?\.\d+$|^\d{4}\.\d\d\.$").any())


def _from_parts(columns: Sequence[Column]) -> Dates | None:
    """Dates from separate year, month and perhaps day columns. None if these are absent, or a whole date is there."""
    named = {word(column.name): column for column in columns}
    parts = [named[name] for name in ("year", "month", "day") if name in named]
    if not {"year", "month"} <= set(named) or set(_SURE_NAMES) & set(named):
        return None
    if not parts[0].matches(r"^\d{4}$").all() or not all(part.matches(r"^\d\d?$|^\pL+$").all() for part in parts[1:]):
        return None
    joined = pc.binary_join_element_wise(*(pc.cast(part.cells, pa.string()).fill_null("?") for part in parts), "-")
    seconds = to_times(replace(parts[0], cells=joined)).seconds
    return Dates(tuple(parts), seconds, seconds)


def _seconds(column: Column, order: str | None, said: list[str]) -> tuple[np.ndarray, np.ndarray | float]:
    """Each row's time and its zone's offset."""
    if not pa.types.is_temporal(column.cells.type):
        for pattern, ticks in ((r"^\d{9,10}(\.0*)?$", 1), (r"^(1\d{12}|[3-9]\d{11})$", 1000)):
            if column.matches(pattern).all():
                return to_numbers([column], ".")[0] / ticks, 0.0  # Unix time
        if column.matches(rf"^{_YEAR}(\.\d+)?$").all() and column.matches(r"\.\d*[1-9]").any():
            return _from_years(to_numbers([column], ".")[0]), 0.0
        if column.matches(_MONTH_DIGITS).all():
            order = _months_or_days(column, order, said)
    times = to_times(column, order)
    return times.seconds, 0.0 if times.offset is None else times.offset


def _from_years(years: np.ndarray) -> np.ndarray:
    """Seconds since 1970 from decimal years.

    R's 2005.083 is a twelfth into the year. Where no fraction passes .12, 2005.1 is October.
    """
    whole, part = np.divmod(np.nan_to_num(years), 1)
    hundredths = np.round(100 * part)
    numbered = np.allclose(100 * part, hundredths) and 1 <= hundredths.min() <= hundredths.max() <= 12
    months = 12 * (whole - 1970) + (hundredths - 1 if numbered else 12 * part)
    first = np.floor(months + 0.01)
    start, end = ((first + step).astype("datetime64[M]").astype("datetime64[s]").astype(float) for step in (0, 1))
    inside = np.where(months - first < 0.01, 0, months - first)
    return np.where(np.isnan(years), np.nan, start + inside * (end - start))


def _months_or_days(column: Column, order: str | None, said: list[str]) -> str | None:
    """The date order for six-digit dates such as 200501, which may be January 2005 or 1 May 2020.

    They are months if the rows are evenly spaced as months and, as days, would not all be trading days.
    """
    dates = pc.unique(column.text().drop_null()).to_pylist()
    months, days = read_days(dates, "ym"), read_days(dates, "ymd")
    if order == "ym" or np.isnan(months).any() or np.isnan(days).any() or not 0 < month_step(months) < 12:
        return order
    if (
        order is None
        and np.is_busday(days.astype("datetime64[D]")).all()
        and word(column.name) not in ("month", "yyyymm")
    ):
        return None
    month, day = f"the month {show_date(DAY * months[0])[:7]}", f"the day {show_date(DAY * days[0])}"
    if order is None:
        said.append(f"{dates[0]} was read as {month}; if it is {day}, set the date order option to ymd.")
    else:
        said.append(f"{dates[0]} was read as a day, as asked; if it is {month}, set the date order option to ym.")
    return order or "ym"


def _time_of_day(column: Column) -> np.ndarray | None:
    """Seconds since midnight, from 9:30:00 or 093000. None if the column holds something else."""
    text = column.text()
    if text.null_count:
        return None
    if column.matches(r"^(0|[0-2]?\d[0-5]\d[0-5]\d)$").all():
        text = pc.replace_substring_regex(pc.utf8_lpad(text, 6, "0"), r"^(..)(..)(..)$", r"\1:\2:\3")
    if not flags(pc.match_substring_regex(text, r"^\d\d?:\d\d")).all():
        return None
    times = to_times(replace(column, cells=text))
    return times.seconds + (0.0 if times.offset is None else times.offset)
