"""Dates, timestamps and times of day, in seconds. The reader's own time zone plays no part."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.cells import Column, flags
from jaxsens.data.dates import DAY, ORDERS, show_date, to_days
from jaxsens.data.numbers import plain_ascii
from jaxsens.data.zones import ZONE, to_offsets
from jaxsens.errors import InputError

__all__ = ["DAY", "Times", "show_date", "to_times"]

_STAMP = (
    r"^(?:(?P<date>.*?)[T ,_]+)??(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?"
    rf" ?(?P<half>(?i:[ap]\.?m\b\.?))? ?(?P<zone>{ZONE})?$"
)
_RESPELLINGS = (
    (r"^(\d\d?[-/]?[A-Za-z]{3}[-/]?\d{2,4}):", r"\1 "),  # SAS: 04Mar2024:09:11:00
    (r"^([A-Za-z ]+\d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$", r"\1 \3 \2"),  # Unix: Mar 4 09:11:00 EST 2024
)


class Times(NamedTuple):
    seconds: np.ndarray  # since 1970 where `dated`, otherwise since midnight; NaN for an empty cell
    dated: bool
    offset: np.ndarray | None = None  # local time less UTC, where the cells name a zone that is known


def to_times(column: Column, order: str | None = None, missing: Collection[str] = ()) -> Times:
    """A column's dates or times in seconds. `order`, such as "dmy", settles dates such as 01/02/2024."""
    if order not in (None, *ORDERS):
        raise InputError(f"the date order must be one of {', '.join(ORDERS)}, not {order!r}.")
    times = _read(column, order, missing)
    # A workbook or a DataFrame spells "0:00:00" its own way, so compare the times as well as the text.
    for word in missing:
        with contextlib.suppress(InputError):
            marker = _read(replace(column, cells=pa.chunked_array([[word.strip()]])), order, ())
            if marker.dated == times.dated and re.search(r"\d[-:/]\d", word):
                times.seconds[times.seconds == marker.seconds[0]] = np.nan
    return times


def _read(column: Column, order: str | None, missing: Collection[str]) -> Times:
    kind = column.cells.type
    if pa.types.is_timestamp(kind):
        return _from_timestamps(column.cells)
    if pa.types.is_duration(kind):
        return Times(column.cells.to_pandas().dt.total_seconds().to_numpy(float, copy=True), False)
    text = plain_ascii(column.text(missing))
    try:
        return _from_timestamps(pc.cast(text, pa.timestamp("ns")))  # ISO 8601 without a zone, quickly
    except pa.ArrowInvalid:
        return _from_text(column, text, order)


def _from_timestamps(cells: pa.ChunkedArray) -> Times:
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[cells.type.unit]
    whole, part = np.divmod(np.asarray(pc.fill_null(pc.cast(cells, pa.int64()), 0)), ticks)
    seconds = np.where(flags(pc.is_valid(cells)), whole + part / ticks, np.nan)
    if cells.type.tz is None:
        return Times(seconds, True)
    zoned: pd.Series = cells.to_pandas()
    return Times(seconds, True, (zoned.dt.tz_localize(None) - zoned.dt.tz_convert(None)).dt.total_seconds().to_numpy())


def _distinct(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct values, and which of them each cell is. Few dates and zones recur over many rows."""
    values = pc.unique(cells)
    return values.to_pylist(), np.asarray(pc.index_in(cells, values))


def _from_text(column: Column, text: pa.ChunkedArray, order: str | None) -> Times:
    if pc.any(pc.match_substring_regex(text.drop_null()[:1000], "[A-Za-z]{3}")).as_py():
        for pattern, plain in _RESPELLINGS:
            text = pc.replace_substring_regex(text, pattern, plain)
    parts = pc.extract_regex(text, _STAMP)
    present, timed = flags(pc.is_valid(text)), flags(pc.is_valid(parts))

    def part(name: str) -> pa.ChunkedArray:
        return pc.fill_null(pc.struct_field(parts, name), "")

    def amount(name: str) -> np.ndarray:
        return np.asarray(pc.cast(pc.replace_substring(pc.utf8_lpad(part(name), 1, "0"), ",", "."), pa.float64()))

    hours, half = amount("h"), part("half")
    morning, afternoon = (flags(pc.starts_with(half, letter, ignore_case=True)) for letter in "ap")
    if (impossible := (morning | afternoon) & (hours > 12)).any():
        raise column.error(int(impossible.argmax()), "mixes the 24-hour clock with AM or PM; keep one of them")
    hours = np.where(morning | afternoon, hours % 12 + 12 * afternoon, hours)
    seconds = np.where(present, 3600 * hours + 60 * amount("m") + amount("s"), np.nan)

    dates, which = _distinct(pc.fill_null(pc.if_else(pa.array(timed), part("date"), pc.cast(text, pa.string())), ""))
    dated = np.array([bool(date) for date in dates])[which]
    if dated.any() and dated.sum() < present.sum():
        if dated.sum() < present.sum() / 2:
            raise column.error(
                int(dated.argmax()), "is not a time of day like the rest; correct it, or name it as missing"
            )
        raise column.error(
            int((present & ~dated).argmax()), "has no date, unlike the rest; correct it, or name it as missing"
        )
    if dated.any():
        seconds += DAY * to_days(column, dates, which, order, timed=bool(timed.any()))[which]

    zones, which = _distinct(part("zone"))
    zoned = np.array([bool(zone) for zone in zones])[which]
    if not zoned.any():
        return Times(seconds, bool(dated.any()))
    if zoned.sum() < present.sum():
        raise column.error(int((present & ~zoned).argmax()), "names no time zone, but other cells do; add it")
    offset = to_offsets(column, zones, which)
    return Times(seconds if offset is None else seconds - offset, bool(dated.any()), offset)
