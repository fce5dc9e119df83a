"""From a log of many activities or queues to the rows of one."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import key, listed
from jaxsens.data.tables import Column, Table, flags
from jaxsens.errors import InputError, unknown_name
from jaxsens.logs.format import Format
from jaxsens.logs.moments import codes, read_moments

_QUEUE_NAMES = "activity activityname concept:name task stage step station node queue queuename"
_MOST_QUEUES = 200


def select(table: Table, form: Format) -> Table:
    if form.case is not None:
        table = _with_arrivals(table, form.case, form)
    if form.where:
        kept = rows_asked_for(table, form)
        table = table.keeping(kept).noting(f"Kept the {kept.sum():,} of {len(kept):,} rows in which {_asked(form)}.")
    return replace(table, warnings=(*table.warnings, *_about_mixing(table, form)))


def rows_asked_for(table: Table, form: Format) -> np.ndarray:
    """A mask of the rows that meet `form.where`."""
    kept = np.ones(len(table.lines), bool)
    for name, values in form.where.items():
        kept &= _holds(table.column(name), values)
    if not kept.any():
        raise InputError(f"{table.where} has no row in which {_asked(form)}.")
    return kept


def _asked(form: Format) -> str:
    return " and ".join(f"{name} is {' or '.join(map(repr, allowed))}" for name, allowed in form.where.items())


def _holds(column: Column, values: Sequence[str]) -> np.ndarray:
    """A mask of the rows whose cell is one of `values`.

    A value is matched as it is spelled; failing that, without its case; failing that, as a number or a day.
    """
    cells = pc.fill_null(pc.cast(column.cells, pa.string()), "")
    known, wanted = pc.unique(cells).to_pylist(), []
    for value in values:
        for spelling in (str, str.casefold, _plain):
            if matches := [cell for cell in known if spelling(cell) == spelling(value.strip())]:
                break
        else:
            raise InputError(f"{column.table.where}, column {column.name!r}: {unknown_name('value', value, known)}")
        wanted += matches
    return flags(pc.is_in(cells, pa.array(wanted, pa.string())))


def _plain(text: str) -> str | float:
    with contextlib.suppress(ValueError):
        return float(text)
    return text.split(".")[0].removesuffix(" 00:00:00") if " 00:00:00" in text else text


def _about_mixing(table: Table, form: Format) -> list[str]:
    chosen = [*map(key, form.where), key(form.group or "")]
    for index, name in enumerate(table.names):
        if key(name) in _QUEUE_NAMES.split() and key(name) not in chosen:
            values = pc.unique(table.at(index).text()).drop_null()
            if 1 < len(values) <= min(_MOST_QUEUES, len(table.lines) / 5):
                return [
                    f"Column {name!r} holds {listed(map(repr, values.to_pylist()))}, and all were read as one queue. "
                    "If each has its own servers, every result is wrong: keep one with --where COLUMN=VALUE."
                ]
    return []


def _with_arrivals(table: Table, case: str, form: Format) -> Table:
    """Add an arrival column to an event log: a case arrives when the last of its earlier activities ends."""
    if table.has(form.arrival):
        raise InputError(f"{table.where} has the column {form.arrival!r}, so leave out the case, or rename that.")
    ends, cases = table.column(form.end), codes(table.column(case))
    if (cases < 0).any():
        raise table.column(case).error(int(cases.argmin()), "names no case; fill it in")
    start, end = read_moments([table.column(form.start), ends], form, [], []).times
    before = previous_ends(cases, start, end)
    check_own_dates(ends, form)
    arrivals = ends.cells.take(pa.array(before, mask=before < 0))
    note = f"Each arrival is the end of the activity before it with the same {case!r}."
    return replace(table, names=(*table.names, form.arrival), cells=(*table.cells, arrivals)).noting(note)


def previous_ends(cases: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each row, the row of its case that was the last to end by its start; -1 if there is none."""
    count = len(cases)
    # On one tick, the ends of activities that began earlier come first, and a row's own end after its start.
    order = np.lexsort((np.tile(np.arange(count), 2), np.r_[start, start], np.r_[start, end], np.r_[cases, cases]))
    is_end = (order >= count) & ~np.isnan(np.r_[start, end][order])
    latest = np.maximum.accumulate(np.where(is_end, np.arange(2 * count), -1))
    before = np.full(count, -1)
    before[order[order < count]] = np.where(latest < 0, -1, order[latest] - count)[order < count]
    return np.where((cases[before] != cases) | np.isnan(start), -1, before)


def check_own_dates(times: Column, form: Format) -> None:
    """Refuse times that take their date from another column, since they lose it when they move to another row."""
    table = times.table
    if form.date or (table.has("date") and times.is_text and pc.max(pc.utf8_length(times.cells)).as_py() < 13):
        raise InputError(f"{table.where}: to follow a case, its starts and ends must carry their own dates.")
