"""A file of prices or returns, as the law of a portfolio's returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.fits import FITS, fit_law
from jaxsens.data.layout import key, listed
from jaxsens.data.numbers import NUMBER_LIKE, to_numbers
from jaxsens.data.tables import Column, Source, Table, flags, read_table
from jaxsens.data.times import show_date, to_times
from jaxsens.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxsens.distributions.base import Distribution

_DATE_NAMES = ("date", "dates", "datetime", "timestamp", "time", "day", "month", "year", "datum", "fecha", "data")


@dataclass(frozen=True, eq=False)
class Returns:
    """`returns` holds simple returns: a row for each period, oldest first, and a column for each of `assets`."""

    assets: tuple[str, ...]
    returns: np.ndarray = field(repr=False)
    law: "Distribution" = field(repr=False)
    warnings: tuple[str, ...]


def read_returns(
    source: Source,
    *,
    kind: str = "prices",
    fit: str = "resample",
    assets: Sequence[str] | None = None,
    gaps: str = "refuse",
    date: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Returns:
    """Turn a history with a column for each asset into a law of returns for `Portfolio`.

    Rows are put in order of date; without dates they must run from oldest to newest. History starts where every asset
    has begun.

    Args:
        source: A DataFrame, or the path of a delimited text, xlsx or Parquet file.
        kind: What the columns hold: "prices", or "returns" for simple returns such as 0.02.
        fit: "resample" draws whole rows. "normal" and "t" fit a multivariate law with the rows' mean.
        assets: The columns to use, in order. By default, every column of numbers.
        gaps: "refuse" an empty cell after the history starts, or "drop" the returns that touch it.
        date: The date column, where it is not recognised from its name or its cells.
        date_order: "dmy", "mdy" or "ymd", where the dates fit more than one.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The encoding of a text file, such as "cp1251", where it is not detected.
        sheet: The sheet of a workbook, where several hold data.

    Returns:
        An object with the `law`, the names of the `assets`, the simple `returns` as an array (period, asset) with the
        oldest first, and `warnings`.

    Example:
        >>> import pandas as pd
        >>> import jaxsens as js
        >>> history = js.read_returns(pd.DataFrame({"bonds": [100, 101, 101], "shares": [50, 55, 44]}))
        >>> history.assets, history.returns.round(2).tolist()
        (('bonds', 'shares'), [[0.01, 0.1], [0.0, -0.2]])
    """
    choices = (("kind", kind, ("prices", "returns")), ("fit", fit, FITS), ("gaps", gaps, ("refuse", "drop")))
    for option, value, valid in choices:
        if value not in valid:
            raise unknown_name(f"{option} option", value, valid)
    assets = [assets] if isinstance(assets, str) else assets
    table = read_table(source, [date] if date else _DATE_NAMES, encoding=encoding, sheet=sheet)
    said = [*table.warnings, *table.notes]
    dates = table.column(date) if date else _date_column(table, assets or ())
    columns = _asset_columns(table, dates, said) if assets is None else [table.column(name) for name in assets]
    names = tuple(column.name for column in columns)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{table.where}: there must be at least one column of {kind}, and each asset only once.")
    values = np.column_stack(to_numbers(columns, decimal))
    _check_values(columns, values, kind, said)

    when = None if dates is None else _read_dates(dates, date_order)
    if when is None and kind == "prices":
        said.append(f"{table.where} has no date column, so its rows are taken to run from oldest to newest.")
    rows = np.arange(len(values)) if when is None else np.argsort(when)
    rows = _shared_history(columns, values, rows, gaps, said)
    if kind == "prices":
        returns, starts, ends = values[rows[1:]] / values[rows[:-1]] - 1, rows[:-1], rows[1:]
    else:
        returns, starts, ends = values[rows], rows, rows
    whole = ~np.isnan(returns).any(axis=1)
    if not whole.all():
        said.append(
            f"{(~whole).sum():,} rows of returns touch an empty cell and were left out ({table.places(ends[~whole])})."
        )
    returns, starts, ends = returns[whole], starts[whole], ends[whole]
    if len(returns) < 2:
        raise InputError(
            f"{table.where} gives {len(returns)} rows of returns for all its assets; at least 2 are needed."
        )
    said += _oddities(columns, returns, ends, None if when is None else when[ends] - when[starts])
    span = "" if when is None else f", from {show_date(when[starts[0]])} to {show_date(when[ends[-1]])}"
    said.append(f"The history holds {len(returns):,} rows of returns{span}; intervals treat it as the true law.")
    returns.flags.writeable = False
    return Returns(names, returns, fit_law(returns, fit), tuple(said))


def _share_of_numbers(column: Column) -> float:
    text = column.text()
    return flags(pc.match_substring_regex(text, NUMBER_LIKE)).sum() / max(len(text) - text.null_count, 1)


def _date_column(table: Table, assets: Sequence[str]) -> Column | None:
    """By its name; failing that, the first column that holds dates."""
    columns = [table.at(i) for i, name in enumerate(table.names) if key(name) not in map(key, assets)]
    for name in _DATE_NAMES:
        for column in columns:
            if key(column.name) == name:
                return column
    for column in columns:
        dated = flags(pc.match_substring_regex(column.text(), r"\d[-/. ]\w+[-/.,] ?\d\d|\d[-/ ,]+\d{4}|^\d{4}-\d\d"))
        if pa.types.is_temporal(column.cells.type) or (dated.mean() > 0.5 and not _is_priced(column)):
            return column
    for column in columns[:1]:  # serial numbers or 20240131, which a price never imitates for long
        if flags(pc.match_substring_regex(column.text(), r"^(\d{5,6}|\d{8})$")).all():
            steps = np.diff(to_numbers([column])[0])
            if (steps > 0).all() or (steps < 0).all():
                return column
    return None


def _is_priced(column: Column) -> bool:
    dotted = flags(pc.match_substring_regex(column.text(), r"^\d+\.\d\d?\.\d+$|^\d{4}\.\d\d\.$"))
    return _share_of_numbers(column) > 0.5 and not dotted.any()


def _asset_columns(table: Table, dates: Column | None, said: list[str]) -> list[Column]:
    if sum(map(table.has, ("open", "high", "low", "close", "volume"))) >= 3:
        raise InputError(
            f"{table.where} holds the open, high, low and close of one asset, not one column for each asset; "
            "name the column to use in the assets option."
        )
    columns = []
    for index, name in enumerate(table.names):
        column = table.at(index)
        if dates is not None and column.cells is dates.cells:
            continue
        if _share_of_numbers(column) == 0:
            said.append(f"Column {name!r} holds no numbers and was left out.")
        elif column.text().to_pylist() in ([str(i + first) for i in range(len(table.lines))] for first in (0, 1)):
            said.append(f"Column {name!r} only counts the rows and was left out.")
        elif not name:
            raise InputError(f"{table.where}: column {index + 1} holds numbers but has no name; name or remove it.")
        else:
            columns.append(table.column(name))
    return columns


def _read_dates(column: Column, order: str | None) -> np.ndarray:
    times = to_times(column, order)
    if np.isnan(times.seconds).any():
        raise column.error(int(np.isnan(times.seconds).argmax()), "is no date; give the row one, or remove it")
    when = times.seconds if times.offset is None else times.seconds + times.offset
    rows = np.argsort(when, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(when[rows]) == 0)):
        other = column.table.places(rows[repeats[:1]])
        raise column.error(rows[repeats[0] + 1], f"is also on {other}; keep one row a date and one column an asset")
    return when


def _check_values(columns: Sequence[Column], values: np.ndarray, kind: str, said: list[str]) -> None:
    for column, series in zip(columns, values.T, strict=True):
        known = series[~np.isnan(series)]
        if not len(known):
            raise InputError(f"{column.table.where}: column {column.name!r} is empty; leave it out of the assets.")
        if kind == "prices" and (known <= 0).any():
            problem = "is not a positive price; correct it or, if the file holds returns, read it as returns"
            raise column.error(int((series <= 0).argmax()), problem)
        if kind == "returns" and (known < -1).any():
            raise column.error(int((series < -1).argmax()), "loses more than everything; write 2% as 0.02 or as 2%")
        if kind == "returns" and np.median(abs(known)) > 0.3:
            said.append(
                f"Column {column.name!r} has a typical return of {np.median(abs(known)):.0%} a row. "
                "If it holds prices or percentages, the results are wrong: write 2% as 0.02."
            )


def _shared_history(
    columns: Sequence[Column], values: np.ndarray, rows: np.ndarray, gaps: str, said: list[str]
) -> np.ndarray:
    """The rows, in time order, from the first on which every asset has begun."""
    table = columns[0].table
    closed = np.isnan(values[rows]).all(axis=1) & (len(columns) > 1)
    if closed.any():
        said.append(f"No asset has a value on {table.places(rows[closed])}: left out, as for a holiday.")
    rows = rows[~closed]
    empty = np.isnan(values[rows])
    begins = empty.argmin(axis=0)
    if first := int(begins.max()):
        late = listed(
            f"{columns[i].name} ({begins[i]:,} row{'s' * int(begins[i] > 1)})"
            for i in np.argsort(-begins, kind="stable")
            if begins[i]
        )
        said.append(
            f"The oldest values are missing for {late}, so the oldest {first:,} of {len(rows):,} rows were left out "
            "for every asset. To keep them, name the other assets only."
        )
    if gaps == "refuse" and empty[first:].any():
        row, asset = np.argwhere(empty[first:])[0]
        raise columns[asset].error(
            rows[first + row],
            f"is a gap in the history ({empty[first:].sum():,} in all); fill it, leave the asset out, "
            'or set gaps = "drop" to leave out the periods it touches',
        )
    return rows[first:]


def _oddities(columns: Sequence[Column], returns: np.ndarray, rows: np.ndarray, spans: np.ndarray | None) -> list[str]:
    """Returns that are more likely a fault in the file than a move in the market."""
    table, said = columns[0].table, []
    moves = abs(np.log(np.maximum(1 + returns, 1e-300)))
    wild = moves > np.maximum(np.log(1.8), 15 * np.median(moves, axis=0))
    if wild.any():
        names = listed(columns[i].name for i in np.flatnonzero(wild.any(axis=0)).tolist())
        said.append(
            f"The value of {names} nearly halves or doubles, or more, on {table.places(rows[wild.any(axis=1)])}. "
            "It was kept; check for a typing slip or an unadjusted split."
        )
    if spans is not None and (long := spans > max(12 * np.median(spans), 4 * 86_400)).any():
        said.append(f"The dates jump at {table.places(rows[long])}, so that return covers far more time than the rest.")
    return said
