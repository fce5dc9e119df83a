"""Reading a file of prices or returns, and fitting the distribution of a portfolio's returns to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsens.data.assets import Asset, choose_assets
from jaxsens.data.fits import FITS, fit_law
from jaxsens.data.history import History, to_returns, without_empty_assets
from jaxsens.data.long import find_symbols, from_long
from jaxsens.data.memory import within_memory
from jaxsens.data.periods import DATE_NAMES, Dates, read_dates
from jaxsens.data.quotes import check_quotes, read_quotes
from jaxsens.data.tables import Source, read_table
from jaxsens.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxsens.distributions.base import Distribution

KINDS = ("prices", "returns", "percent")


@dataclass(frozen=True, eq=False)
class Returns:
    """`returns` holds simple returns: a row for each period, oldest first, and a column for each of `assets`."""

    assets: tuple[str, ...]
    returns: np.ndarray = field(repr=False)
    law: "Distribution" = field(repr=False)
    warnings: tuple[str, ...]


def read_returns(
    source: Source | pd.Series,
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
    """Turn a history of prices or returns into a distribution of returns for `Portfolio`.

    The table may have a column for each asset, a column for each ticker and field (a download with open, high, low,
    close and volume), or a row for each symbol and date. Of a ticker's fields, the adjusted close is read, or else
    the close, and a warning says which.

    Rows are put in order of date; without dates they must run from oldest to newest. History starts where every asset
    has begun.

    Args:
        source: A DataFrame or Series, or the path of a delimited text, xlsx or Parquet file.
        kind: What the table holds: "prices", "returns" for simple returns such as 0.02, or "percent" for 2.0.
        fit: "resample" draws whole rows. "normal" and "t" fit a multivariate distribution with the rows' mean.
        assets: The columns or tickers to use, in order. By default, all. A field's name, such as "Open", reads that
            field of each ticker.
        gaps: "refuse" an empty cell after the history starts, or "drop" the returns that touch it.
        date: The date column, where it is not recognised from its name or its cells.
        date_order: "dmy", "mdy", "ymd", or "ym" for months, where the dates fit more than one.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The encoding of a text file, such as "cp1251", where it is not detected.
        sheet: The sheet of a workbook, where several hold data.

    Returns:
        An object with the `law`, the names of the `assets`, the simple `returns` as an array (period, asset) with the
        oldest first, and `warnings`.

    Examples:
        >>> import pandas as pd
        >>> import jaxsens as js
        >>> history = js.read_returns(pd.DataFrame({"bonds": [100, 101, 101], "shares": [50, 55, 44]}))
        >>> history.assets, history.returns.round(2).tolist()
        (('bonds', 'shares'), [[0.01, 0.1], [0.0, -0.2]])
    """
    choices = (("kind", kind, KINDS), ("fit", fit, FITS), ("gaps", gaps, ("refuse", "drop")))
    for option, value, valid in choices:
        if value not in valid:
            raise unknown_name(f"{option} option", value, valid)
    named = None if assets is None else [assets] if isinstance(assets, str) else list(map(str, assets))
    if named == []:
        raise InputError("assets is empty; name at least one, or leave the option out.")
    if isinstance(source, pd.Series):
        source = source.to_frame("asset" if source.name is None else source.name)
    table = read_table(source, [date] if date else DATE_NAMES, encoding=encoding, sheet=sheet)
    said = [*table.warnings, *table.notes]
    with within_memory(table.where):
        dates = read_dates(table, date, date_order, named or (), said)
        dated = {column.index for column in dates.columns} if dates else set()
        columns = [column for column in table.columns if column.index not in dated]
        if symbols := find_symbols(columns, dates):
            history = from_long(columns, symbols, dates, kind, named, decimal, said)
        else:
            asset_columns = choose_assets(columns, kind, named, said)
            if not asset_columns or len({column.index for _, column in asset_columns}) < len(asset_columns):
                raise InputError(f"{table.where} must have at least one column of {kind}, and each asset only once.")
            history = _from_wide(asset_columns, dates, kind, decimal, said)
        history = without_empty_assets(history, named is not None, said)
        returns = to_returns(history, kind, gaps, said)
    returns.flags.writeable = False
    return Returns(tuple(history.names), returns, fit_law(returns, fit), tuple(said))


def _from_wide(
    assets: Sequence[Asset], dates: Dates | None, kind: str, decimal: str | None, said: list[str]
) -> History:
    names, columns = zip(*assets, strict=True)
    values = read_quotes(columns, kind, decimal, said)
    check_quotes(columns, values, kind)
    rows = np.arange(len(values)) if dates is None else np.argsort(dates.order, kind="stable")
    if dates is not None and len(repeats := np.flatnonzero(np.diff(dates.order[rows]) == 0)):
        other = columns[0].table.places(rows[repeats[:1]])
        remedy = "keep one row a date, or say whose each row is in a column named symbol"
        raise dates.columns[0].error(rows[repeats[0] + 1], f"is also on {other}; {remedy}")
    when = None if dates is None else dates.local[rows]
    return History(names, columns, values[rows], np.broadcast_to(rows[:, None], values.shape), when)
