"""Splitting a column's name into a ticker and a field, such as the close or the volume."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxsens.data.cells import Column
from jaxsens.data.layout import TICKER_WORDS

_SPELLINGS = {
    "return": "(simple|daily|weekly|monthly|dly|mth)?ret(urns?)?|trt1m",
    "price return": "(dly|mth)?retx|pctchange|changepercent",
    "adjusted close": "adj(usted)?(clos(e|ing))?(price)?|(close|price)adj(usted)?",
    "close": "(dly)?clos(e|ing)(price|last)?|zamkniecie|schluss(kurs)?|cloture|cierre",
    "last": "(px)?last(price)?|settle|(dly|mth)?prc|prcc[dm]",
    "price": "price",
    "open": "(adj|px|dly)?open(price|prc)?|otwarcie|eroffnung|erster",
    "high": "(adj|px|dly)?high(price)?|askhi|najwyzszy|hoch",
    "low": "(adj|px|dly)?low(price)?|bidlo|najnizszy|tief",
    "volume": "(adj|px|total)?volume|[vw]olumen",
    "other": "(dly|mth)?vol|prev(ious)?close|unadjustedclose|dividends?(amount)?|(stock)?splits?(coefficient|factor)?"
    "|capitalgains|openint(erest)?|vwap|turnover|marketcap|shrout|cfacpr|change",
}
_FIELDS = re.compile("|".join(f"(?P<f{index}>{pattern})" for index, pattern in enumerate(_SPELLINGS.values())))
_JOINT = re.compile(r"""[\s._:/|,'"()\[\]-]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z0-9])(?=[A-Z][a-z])""")
_UNITS = "[%$€£]|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|INR"

PRICE_FIELDS = ("adjusted close", "close", "last", "price")  # the best first
RETURN_FIELDS = ("return", "price return")
RANGE_FIELDS = ("open", "high", "low")  # all three are also tickers


class Label(NamedTuple):
    column: Column
    ticker: str  # empty in the file of a single asset
    field: str | None
    written: str  # the field as the file spells it


def word(name: str) -> str:
    """A name's letters and digits, without the marks of `<CLOSE>`, `Close*` or `4. close (USD)`."""
    plain = re.sub(rf"^\d[a-z]?\. |\(({_UNITS})\)$", "", unicodedata.normalize("NFKD", name).strip())
    return re.sub(r"[\W_]+", "", plain.casefold())


def field_of(name: str) -> str | None:
    match = _FIELDS.fullmatch(word(name))
    return list(_SPELLINGS)[int(match.lastgroup[1:])] if match and match.lastgroup else None


def wanted_fields(kind: str) -> tuple[str, ...]:
    """The fields to look for, best first. Returns computed from a download may keep the names of its prices."""
    return PRICE_FIELDS if kind == "prices" else RETURN_FIELDS + PRICE_FIELDS


def stacked_labels(columns: Sequence[Column]) -> list[Label] | None:
    """Labels from a header with a row of fields and a row of tickers, in either order. None if it has no such pair."""
    headings = columns[0].table.headings if columns else ()
    best, labels = (0.0, 0), None
    for field_row, ticker_row in ((i, j) for i in range(len(headings)) for j in range(len(headings)) if i != j):
        titled = any(word(cell) in TICKER_WORDS for cell in headings[ticker_row])
        fields = _cells(headings[field_row], columns, merged=field_row < ticker_row)
        tickers = _cells(headings[ticker_row], columns, merged=ticker_row < field_row)
        pairs = [pair for pair in zip(tickers, fields, strict=True) if all(pair)]
        known = [field_of(field) for _, field in pairs]
        if not any(known) or len(set(pairs)) < len(pairs):
            continue
        if len({field for _, field in pairs}) == len(pairs) and not titled:
            # No field recurs, so the other row is a title or units unless it has one ticker throughout.
            written = set(_cells(headings[ticker_row], columns, merged=False))
            if len(written) > 1 or re.fullmatch(rf"[(\[].*|{_UNITS}|(?i:units?)", written.pop()):
                continue
        closes = any(field in PRICE_FIELDS + RETURN_FIELDS for field in known)
        score = (closes + sum(map(bool, known)) / len(known), len(pairs))
        if score > best and score[0] >= 1:
            headed = zip(columns, tickers, fields, strict=True)
            best, labels = score, [Label(c, ticker, field_of(field) or "other", field) for c, ticker, field in headed]
    return labels


def _cells(row: Sequence[str], columns: Sequence[Column], merged: bool) -> list[str]:
    """A header row's cells for `columns`. If `merged`, an empty one repeats the last, as merged cells do."""
    cells = [""]
    for column in columns:
        cells.append(row[column.index] or (cells[-1] if merged else ""))
    return cells[1:]


def joined_labels(columns: Sequence[Column]) -> list[Label]:
    """Labels from names such as `AAPL.Close`, `Close_AAPL` or `Close`, split to give most tickers several fields."""
    readings = [
        [_label(column, field_last, whole_first) for column in columns]
        for whole_first in (True, False)  # "Low Price" is a field, but may be the price of LOW
        for field_last in (True, False)
    ]

    def score(labels: Sequence[Label]) -> tuple[int, int]:
        priced = {label.ticker for label in labels if label.field in PRICE_FIELDS + RETURN_FIELDS}
        sizes = Counter(label.ticker for label in labels if label.field and label.ticker in priced)
        return sum(size for size in sizes.values() if size > 1), len(priced)

    labels = max(readings[:2], key=score)
    labels = max(labels, *readings[2:], key=lambda labels: score(labels)[0])
    if any(label.field in PRICE_FIELDS and not label.ticker and label.written.isupper() for label in labels):
        return labels
    # Without a CLOSE beside them, LOW, OPEN and HIGH in capitals are tickers.
    return [
        label._replace(field=None) if label.column.name in map(str.upper, RANGE_FIELDS) else label for label in labels
    ]


def _label(column: Column, field_last: bool, whole_first: bool) -> Label:
    name = column.name.strip("()[]'\" ")
    whole = Label(column, "", field_of(column.name), column.name)
    if whole.field and (whole_first or whole.field == "adjusted close"):
        return whole
    parts = [(name[: joint.start()], name[joint.end() :]) for joint in _JOINT.finditer(name[:100])]
    for ticker, written in parts if field_last else [part[::-1] for part in reversed(parts)]:  # the longest field
        if ticker and (field := field_of(written)):
            return Label(column, ticker, field, written)
    return whole
