"""Which columns of a wide table are assets. Of a ticker's fields, that is its adjusted close or else its close."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxsens.data.cells import Column
from jaxsens.data.fields import RANGE_FIELDS, Label, field_of, joined_labels, stacked_labels, wanted_fields, word
from jaxsens.data.layout import key, listed
from jaxsens.data.numbers import share_of_numbers
from jaxsens.errors import InputError, unknown_name

Asset = tuple[str, Column]

_CALENDAR = {"year": r"^(1[7-9]|2[01])\d\d$", "quarter": "^[1-4]$", "month": r"^\d\d?$", "day": r"^\d\d?$"}


def choose_assets(columns: Sequence[Column], kind: str, named: Sequence[str] | None, said: list[str]) -> list[Asset]:
    """Return the name and column of each asset in a wide table, and add any warnings to `said`.

    `columns` are all but the dates, and `named` the columns, tickers or fields that the user asked for.
    """
    stacked = stacked_labels([column for column in columns if not (column.table.headings and counts_rows(column))])
    if named is not None:
        labels = stacked or joined_labels(columns)
        assets = [asset for name in named for asset in _named(name, labels, kind, bool(stacked))]
        taken = {(name, column.index) for name, column in assets}
        _say_fields([label for label in labels if (label.ticker, label.column.index) in taken], [], said)
        return assets
    if stacked:
        return _one_for_each_ticker(stacked, [], kind, said)
    columns = [column for column in columns if _may_be_asset(column, said)]
    labels = joined_labels(columns)
    sizes = Counter(label.ticker for label in labels if label.field)
    priced = {label.ticker for label in labels if label.field in wanted_fields(kind)}
    several = {ticker for ticker in priced if sizes[ticker] > 1}
    if not several:
        return _every_column(labels, kind, said)
    # Beside a bare "Close", a lone "Close time" or "Net Price" is not a field of some ticker.
    tickers = several if "" in several else priced
    fielded = [label for label in labels if label.field and label.ticker in tickers]
    rest = [label for label in labels if not (label.field and label.ticker in tickers)]
    if len(rest) > len(fielded) and max(sizes.values()) < 3:  # a wide table, in which some assets have a volume
        assets = _one_for_each_ticker(fielded, [], kind, said) + _every_column(rest, kind, said)
        return sorted(assets, key=lambda asset: asset[1].index)
    return _one_for_each_ticker(fielded, rest, kind, said)


def best_field(labels: Sequence[Label], kind: str) -> Label | None:
    """The column to read among one ticker's, such as its adjusted close. None if no column suits `kind`."""
    for field in wanted_fields(kind):
        candidates = [label for label in labels if label.field == field and share_of_numbers(label.column)]
        if len(candidates) > 1:
            names = listed(repr(label.column.name) for label in candidates)
            raise InputError(
                f"{candidates[0].column.table.where}: the columns {names} could each be the {field} of "
                f"{candidates[0].ticker or 'the asset'}; name those to use in the assets option, or rename them."
            )
        if candidates:
            return candidates[0]
    return None


def _one_for_each_ticker(labels: Sequence[Label], rest: Sequence[Label], kind: str, said: list[str]) -> list[Asset]:
    groups: dict[str, list[Label]] = {}
    for label in labels:
        groups.setdefault(label.ticker, []).append(label)
    only_field = len({label.written for label in labels}) == 1 and labels[0].field in RANGE_FIELDS
    best = {ticker: group[0] if only_field else best_field(group, kind) for ticker, group in groups.items()}
    chosen = [label for label in best.values() if label]
    if not chosen:
        raise InputError(
            f"{labels[0].column.table.where} has no close among its fields "
            f"({listed(dict.fromkeys(label.written for label in labels))}); name one in the assets option."
        )
    if lacking := [ticker or "a column without a ticker" for ticker, label in best.items() if not label]:
        said.append(f"There is no close for {listed(lacking)}: left out.")
    taken = {label.column.index for label in chosen}
    unused = [label.written for label in labels if label.column.index not in taken]
    _say_fields(chosen, unused + [label.column.name for label in rest], said)
    return [(label.ticker or label.written, label.column) for label in chosen]


def _say_fields(chosen: Sequence[Label], unused: Sequence[str], said: list[str]) -> None:
    fields = dict.fromkeys(label.written for label in chosen)
    taken = " and ".join(
        f"{field!r} for {listed(label.ticker or 'the asset' for label in chosen if label.written == field)}"
        for field in fields
    )
    if taken:
        said.append(f"Read {taken}.{left_out(unused)}")


def left_out(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return f" Left out: {listed(map(repr, distinct), most=12)}; the assets option can name any." if names else ""


def _every_column(labels: Sequence[Label], kind: str, said: list[str]) -> list[Asset]:
    ranges = [label.column for label in labels if label.field in RANGE_FIELDS and not label.ticker]
    by_ticker = Counter(label.ticker for label in labels if label.field in RANGE_FIELDS)
    only_ranges = len(ranges) == sum(label.field != "volume" for label in labels) > 1
    if (only_ranges and kind == "prices") or max(by_ticker.values(), default=0) > 2:
        raise InputError(
            f"{labels[0].column.table.where} holds the open, high or low of one asset, but no close; "
            "name the columns to use in the assets option."
        )
    assets = []
    for column, ticker, field, _ in labels:
        if field == "volume" and (kind == "prices" or not ticker):
            said.append(f"Column {column.name!r} is a volume, not an asset, and was left out.")
        else:
            assets.append((column.name, column.table.column(column.name)))
    return assets


def _may_be_asset(column: Column, said: list[str]) -> bool:
    name = word(column.name)
    if not share_of_numbers(column):
        reason = "holds no numbers"
    elif counts_rows(column):
        reason = "only counts the rows"
    elif name in _CALENDAR and column.matches(_CALENDAR[name]).all():
        reason = "is part of the date"
    elif not column.name:
        raise InputError(f"{column.table.where}: column {column.index + 1} holds numbers but has no name; name it.")
    else:
        return True
    said.append(f"Column {column.name!r} {reason} and was left out.")
    return False


def counts_rows(column: Column) -> bool:
    if column.text().null_count or not column.matches(r"^\d{1,9}$").all():
        return False
    numbers = np.sort(np.array(column.text().to_pylist(), int))
    in_turn = numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    if re.fullmatch(r"rownames|unnamed0", word(column.name)) or (in_turn and not column.name):
        return True
    return bool(in_turn and column.text().to_pylist() == list(map(str, numbers)))


def _named(name: str, labels: Sequence[Label], kind: str, stacked: bool) -> list[Asset]:
    """The assets that `name` stands for: one column, a ticker's best field, or one field of every ticker."""
    if not labels:
        return []
    table = labels[0].column.table
    exact = [label for label in labels if label.column.name == name]
    ticker_labels = [label for label in labels if label.ticker == name]
    if len(exact) == 1 and not (stacked and ticker_labels):
        return [(name, exact[0].column)]
    alike = [label for label in labels if key(label.column.name) == key(name)]
    if not ticker_labels and not any(label.written == name for label in labels) and (stacked or not alike):
        ticker_labels = [label for label in labels if key(label.ticker) == key(name)]
    if ticker_labels:
        if (best := best_field(ticker_labels, kind) or (ticker_labels[0] if len(ticker_labels) == 1 else None)) is None:
            raise InputError(f"{table.where} has no close for {name!r}; name one of its columns, or leave it out.")
        return [(best.ticker, best.column)]
    if len(alike) == 1:
        return [(alike[0].column.name, alike[0].column)]
    for column, ticker, _, written in labels:
        if ticker and word(name) in (word(ticker + written), word(written + ticker)):
            return [(name, column)]
    if field_of(name) and (every := [label for label in labels if label.ticker and key(label.written) == key(name)]):
        return [(label.ticker, label.column) for label in every]
    if not alike and (tickers := [label.ticker for label in labels if label.ticker]):
        choices = tickers + ([] if stacked else [label.column.name for label in labels])
        raise InputError(f"{table.where}: {unknown_name('asset', name, dict.fromkeys(choices))}")
    return [(name, table.column(name))]
