"""Reading a long table, which has a row for each asset and date, into a `History`."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.assets import best_field, counts_rows, left_out
from jaxsens.data.cells import Column
from jaxsens.data.fields import RETURN_FIELDS, Label, field_of, word
from jaxsens.data.history import History
from jaxsens.data.layout import TICKER_WORDS, key, listed
from jaxsens.data.numbers import share_of_numbers
from jaxsens.data.periods import Dates
from jaxsens.data.quotes import check_quotes, read_quotes
from jaxsens.errors import InputError, unknown_name

_TICKERS = (*TICKER_WORDS, "tic")
_SURE_NAMES = ("permno", *_TICKERS, "gvkey", "isin", "cusip")  # a PERMNO outlasts a change of ticker
_LIKELY_NAMES = ("name", "stock", "asset", "security", "company", "fund", "code", "id", "seriesid", "index", "variable")


class Symbols(NamedTuple):
    column: Column
    names: list[str]  # in order of appearance
    which: np.ndarray  # each row's index in `names`


def find_symbols(columns: Sequence[Column], dates: Dates | None) -> Symbols | None:
    """The column that names each row's asset, or None in a wide table. `columns` are all but the dates."""
    named = {word(column.name): column for column in columns}
    for column in (named[name] for name in _SURE_NAMES if name in named):
        if column.matches(r"^\d*\.\d*[1-9]\d*$").any():
            continue  # prices, since TIC is a ticker too
        symbols = _symbols(column)
        if len(symbols.names) > 1 or any(field_of(other.name) for other in columns):
            return symbols
    if dates is None or len(np.unique(dates.order)) > 0.75 * len(dates.order):
        return None
    likely = [named[name] for name in _LIKELY_NAMES if name in named]
    when = np.unique(dates.order, return_inverse=True)[1]
    for column in likely + [column for column in columns if column.is_text and share_of_numbers(column) < 0.5]:
        symbols = _symbols(column)
        count = len(symbols.names)
        if 1 < count <= len(when) / 2 and len(np.unique(when * count + symbols.which)) > 0.8 * len(when):
            return symbols
    return None


def _symbols(column: Column) -> Symbols:
    cells = pc.fill_null(pc.cast(column.cells, pa.string()), "")  # as written, since NA is a ticker
    spellings = pc.unique(cells)
    plain = [unicodedata.normalize("NFKC", name) for name in spellings.to_pylist()]
    places = {name: place for place, name in enumerate(dict.fromkeys(plain))}
    return Symbols(column, list(places), np.array([places[name] for name in plain])[pc.index_in(cells, spellings)])


def from_long(
    columns: Sequence[Column],
    symbols: Symbols,
    dates: Dates | None,
    kind: str,
    named: Sequence[str] | None,
    decimal: str | None,
    said: list[str],
) -> History:
    """Pivot a long table to one column for each asset. `named` holds tickers, the column to read, or both."""
    table = symbols.column.table
    if dates is None and len(symbols.names) > 1:
        raise InputError(
            f"{table.where} has several assets in column {symbols.column.name!r}, but no dates to match their rows "
            "by; name the date column with the date option."
        )
    if "" in symbols.names:
        raise symbols.column.error(
            int((symbols.which == symbols.names.index("")).argmax()), "names no asset; fill it in"
        )
    order = np.arange(len(table.lines)) if dates is None else dates.order
    names = _latest_tickers(columns, symbols, order)
    others = [column for column in columns if column.index != symbols.column.index]
    chosen, fields = _resolve(named or (), names, symbols, others)
    column = fields[0] if fields else _value_column(others, kind)
    if len(fields) > 1:
        raise InputError(f"{table.where} has a row for each asset and date, so assets can name only one column.")
    unused = [other.name for other in others if other.index != column.index and share_of_numbers(other)]
    said.append(
        f"Read {column.name!r} for each asset in column {symbols.column.name!r}: "
        f"{listed(names[i] for i in chosen)}.{left_out(unused)}"
    )
    if kind == "prices" and field_of(column.name) != "adjusted close":
        for other in [other for other in others if field_of(other.name) == "return"][:1]:
            said.append(f'{column.name!r} may miss splits and dividends; kind="returns" reads {other.name!r} instead.')

    place = np.full(len(names), -1)
    place[chosen] = np.arange(len(chosen))
    asset = place[symbols.which]
    quotes = np.where(asset >= 0, read_quotes([column], kind, decimal, said)[:, 0], np.nan)
    check_quotes([column], quotes[:, None], kind)
    used = np.flatnonzero(asset >= 0)
    _, firsts, period = np.unique(order[used], return_index=True, return_inverse=True)
    rows = np.full((len(firsts), len(chosen)), -1)
    cells, earliest = np.unique(period * len(chosen) + asset[used], return_index=True)
    rows.flat[cells] = used[earliest]
    _check_repeats(column, quotes, used, rows[period, asset[used]], said)
    values = np.where(rows >= 0, quotes[rows], np.nan)
    when = None if dates is None else dates.local[used[firsts]]
    return History([names[i] for i in chosen], [column] * len(chosen), values, rows, when)


def _latest_tickers(columns: Sequence[Column], symbols: Symbols, order: np.ndarray) -> list[str]:
    """The assets' names. A PERMNO (CRSP's id of a security) takes its last ticker, unless another has the same."""
    tickers = [_symbols(column) for column in columns if word(column.name) in _TICKERS]
    if not tickers or word(symbols.column.name) != "permno":
        return symbols.names
    names, rows = np.array(symbols.names, object), np.argsort(order, kind="stable")
    written = np.array(tickers[0].names, object)[tickers[0].which]
    rows = rows[written[rows] != ""]
    names[symbols.which[rows]] = written[rows]
    _, which, counts = np.unique(names, return_inverse=True, return_counts=True)
    return np.where(counts[which] == 1, names, symbols.names).tolist()


def _resolve(
    named: Sequence[str], names: list[str], symbols: Symbols, columns: Sequence[Column]
) -> tuple[list[int], list[Column]]:
    """Split `named` into indices of assets and columns. Case tells the ticker LOW from the column low."""
    exact = {name: i for known in (symbols.names, names) for i, name in enumerate(known)}
    alike = {key(name): i for name, i in exact.items()}
    chosen, fields = [], []
    for name in named:
        matching_columns = [column for column in columns if key(column.name) == key(name)]
        if name in exact or (key(name) in alike and not any(column.name == name for column in matching_columns)):
            chosen.append(exact.get(name, alike[key(name)]))
        elif matching_columns:
            fields.append(matching_columns[0])
        else:
            raise InputError(f"{symbols.column.table.where}: {unknown_name('asset', name, names)}")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{symbols.column.table.where}: name each asset only once.")
    return chosen or list(range(len(names))), fields


def _value_column(columns: Sequence[Column], kind: str) -> Column:
    if best := best_field([Label(column, "", field_of(column.name), column.name) for column in columns], kind):
        return best.column
    numeric = [
        column
        for column in columns
        if share_of_numbers(column) > 0.5 and word(column.name) not in _SURE_NAMES and not counts_rows(column)
    ]
    where = columns[0].table.where if columns else "the table"
    for column in numeric:
        if field_of(column.name) in RETURN_FIELDS:
            raise InputError(
                f'{where} has no prices, but returns in {column.name!r}; set kind to "returns" or "percent".'
            )
    candidates = [column for column in numeric if field_of(column.name) not in ("volume", "other")]
    if len(candidates) != 1:
        raise InputError(
            f"{where} has a row for each asset and date, but no column is named as the close or the return; "
            f"name one in the assets option (those with numbers: {listed(repr(c.name) for c in numeric) or 'none'})."
        )
    return candidates[0]


def _check_repeats(column: Column, quotes: np.ndarray, rows: np.ndarray, firsts: np.ndarray, said: list[str]) -> None:
    """Refuse two different quotes for one asset and date, and warn of equal ones.

    `firsts` holds, for each of `rows`, the first row with its asset and date.
    """
    differs = ~np.isclose(quotes[rows], quotes[firsts], rtol=0, atol=0, equal_nan=True)
    if differs.any():
        other = column.table.places(firsts[differs][:1])
        raise column.error(rows[differs][0], f"differs from {other}, for the same asset and date; keep one of them")
    if (rows != firsts).any():
        said.append(f"Left out as repeats of an earlier row: {column.table.places(rows[rows != firsts])}.")
