"""Assets' values by date, and the returns over the periods that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from jaxsens.data.cells import Column, Table, flags
from jaxsens.data.dates import DAY, show_date
from jaxsens.data.layout import listed
from jaxsens.data.numbers import NUMBER_LIKE
from jaxsens.data.quotes import doubts_about_kind
from jaxsens.errors import InputError


@dataclass(frozen=True)
class History:
    names: Sequence[str]
    columns: Sequence[Column]  # where each asset's values stand
    values: np.ndarray  # (date, asset), oldest first; NaN where missing
    rows: np.ndarray  # each value's row in the table; -1 where a long table has none
    when: np.ndarray | None  # in seconds

    @property
    def table(self) -> Table:
        return self.columns[0].table

    def on(self, dates: np.ndarray | slice) -> "History":
        when = None if self.when is None else self.when[dates]
        return replace(self, values=self.values[dates], rows=self.rows[dates], when=when)

    def places(self, dates: np.ndarray) -> str:
        return self.table.places(self.rows[dates].max(axis=1))


def without_empty_assets(history: History, asked_for: bool, said: list[str]) -> History:
    empty = np.isnan(history.values).all(axis=0)
    if not empty.any():
        return history
    names = listed(repr(history.names[i]) for i in np.flatnonzero(empty).tolist())
    if asked_for or empty.all():
        raise InputError(f"{history.table.where}: the column of {names} is empty; leave it out of the assets.")
    said.append(f"There are no values for {names}: left out.")
    kept = np.flatnonzero(~empty).tolist()
    names_kept, columns = [history.names[i] for i in kept], [history.columns[i] for i in kept]
    return History(names_kept, columns, history.values[:, kept], history.rows[:, kept], history.when)


def to_returns(history: History, kind: str, gaps: str, said: list[str]) -> np.ndarray:
    """Simple returns by period and asset."""
    where = history.table.where
    if history.when is None and kind == "prices":
        said.append(f"{where} has no date column, so its rows are taken to run from oldest to newest.")
    history = _shared(_without_holidays(history, gaps, said), gaps, said)
    values, dates = history.values, np.arange(len(history.values))
    if kind == "prices":
        returns, starts, ends = values[1:] / values[:-1] - 1, dates[:-1], dates[1:]
    else:
        returns, starts, ends = values, dates, dates
    whole = ~np.isnan(returns).any(axis=1)
    if not whole.all():
        places = history.places(ends[~whole])
        said.append(f"{(~whole).sum():,} rows of returns touch an empty cell and were left out ({places}).")
    returns, starts, ends = returns[whole], starts[whole], ends[whole]
    if len(returns) < 2:
        raise InputError(f"{where} gives {len(returns)} rows of returns for all its assets; at least 2 are needed.")
    said += doubts_about_kind(history.names, returns, kind) + _oddities(history, returns, starts, ends)
    if kind == "prices" and _is_one_range(values[ends]):
        said.append(
            f"The columns {listed(history.names)} look like the open, high, low and close of one asset. "
            "If they are, the results are wrong: name the close in the assets option."
        )
    when = history.when
    span = "" if when is None else f", from {show_date(when[starts[0]])} to {show_date(when[ends[-1]])}"
    said.append(
        f"The history holds {len(returns):,} rows of returns{span}; intervals treat it as the true distribution."
    )
    return returns


def _without_holidays(history: History, gaps: str, said: list[str]) -> History:
    closed = np.isnan(history.values).all(axis=1)
    if len(history.names) == 1 and closed.any():
        # One empty cell is weak evidence: the series must be daily, and the rest of the row without numbers too.
        daily = history.when is not None and len(closed) > 1 and np.median(np.diff(history.when)) <= 3 * DAY
        closed &= daily and gaps == "refuse"
        for column in history.table.columns:
            numbers = flags(pc.match_substring_regex(column.text(), NUMBER_LIKE))
            if column.index > history.columns[0].index or not numbers.all():  # the dates may be numbers too
                closed &= ~numbers[history.rows[:, 0]]
    if closed.any():
        said.append(f"No asset has a value on {history.places(closed)}: left out, as for a holiday.")
    return history.on(~closed)


def _shared(history: History, gaps: str, said: list[str]) -> History:
    """The history from the first date on which every asset has begun. Later gaps are refused if `gaps` says so."""
    empty = np.isnan(history.values)
    begins = empty.argmin(axis=0)
    if first := int(begins.max()):
        late = listed(
            f"{history.names[i]} ({begins[i]:,} row{'s' * int(begins[i] > 1)})"
            for i in np.argsort(-begins, kind="stable")
            if begins[i]
        )
        said.append(
            f"The oldest values are missing for {late}, so the oldest {first:,} of {len(empty):,} rows were left out "
            "for every asset. To keep them, name the other assets only."
        )
    history = history.on(slice(first, None))
    if gaps == "refuse" and empty[first:].any():
        date, asset = np.argwhere(empty[first:])[0]
        problem = (
            f"is a gap in the history of {history.names[asset]} ({empty[first:].sum():,} in all); fill it, leave the "
            'asset out, or set gaps = "drop" to leave out the periods it touches'
        )
        if history.rows[date, asset] >= 0 or history.when is None:
            raise history.columns[asset].error(history.rows[date, asset], problem)
        day, other = show_date(history.when[date]), history.places(np.array([date]))
        raise InputError(f"{history.table.where}: {day}, which another asset has on {other}, {problem}.")
    return history


def _oddities(history: History, returns: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[str]:
    """Warnings for returns that are more likely a fault in the file than a move in the market."""
    said = []
    moves = abs(np.log(np.maximum(1 + returns, 1e-300)))
    wild = moves > np.maximum(np.log(1.8), 15 * np.median(moves, axis=0))
    if wild.any():
        names = listed(history.names[i] for i in np.flatnonzero(wild.any(axis=0)).tolist())
        places = history.table.places(np.unique(history.rows[ends][wild]))
        said.append(
            f"The value of {names} nearly halves or doubles, or more, on {places}. "
            "It was kept; check for a typing slip or an unadjusted split."
        )
    spans = np.zeros(1) if history.when is None else history.when[ends] - history.when[starts]
    if (long := spans > max(12 * np.median(spans), 4 * DAY)).any():
        said.append(
            f"The dates jump at {history.places(ends[long])}, so that return covers far more time than the rest."
        )
    return said


def _is_one_range(prices: np.ndarray) -> bool:
    """Whether four adjacent columns look like one asset's open, high, low and close.

    One is then always the highest, one the lowest, and the other two keep crossing.
    """
    for first in range(prices.shape[1] - 3 if prices.shape[1] < 10 and len(prices) > 5 else 0):
        four = prices[:, first : first + 4]
        top, bottom = four.max(axis=1, keepdims=True), four.min(axis=1, keepdims=True)
        inner = four[:, ~((four == top).all(axis=0) | (four == bottom).all(axis=0))]
        if inner.shape[1] == 2 and np.median(top / bottom) < 1.15 and 0.2 < (inner[:, 0] > inner[:, 1]).mean() < 0.8:
            return True
    return False
