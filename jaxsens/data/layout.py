"""Finding a table's separator and header among its first lines."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxsens.errors import InputError

LAST_HEADER_LINE = 200
HEAD = 2 * LAST_HEADER_LINE  # lines that are looked at
MAX_COLUMNS = 10_000
MISSING_WORDS = ("", "na", "n/a", "#n/a", "#n/a n/a", "nan", "nat", "null", "none", ".", "-", "--", "\\n", "<na>")
TICKER_WORDS = ("ticker", "tickers", "symbol", "symbols")
MONTH_NAME = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    r"[-+−$€£(]*\s*[.,]?\d[\d\s.,:/'%$€£)eE+\-TZ]*|.*\d:\d\d.*|.*\d.*\b\d{4}"
    rf"|(\d+[-/ ]?)?{MONTH_NAME}[-/ ]?\d+|\d{{4}}[- ]?[MQmq]\d\d?"
)
_NO_UNIT = re.compile(r"[(\[]?([-‐‑‒–—−=_ ]+|n/a|none)[)\]]?", re.IGNORECASE)
# The digits that a unit may hold: 2015=100, USD/100, EUR per 1000, x1000, USD'000, kg/m2, 1/s, ISO 8601.
_UNIT_DIGITS = re.compile(
    r"\b\d{4} ?= ?100\b|(?<=\D)(/| per ) ?10+(?!\d)|(?<!\w)[x×] ?10+\b|(?<!\d)['’]000s?\b|\b[ck]?m\^?[23]\b"
    r"|(?<!\d)1/(s|min|h|d)\b|\bISO[- ]?8601\b"
)
# Units that could be taken for names. Not every three capitals are a currency: most are tickers.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[$€£¥₹%]|USD|EUR|GBP|GBp|GBX|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|BRL|MXN|ZAR"
    r"|(?i:units?|percent|points|ms|sec|seconds|min|minutes|hours|days|(yy|mm|dd|hh|ss|[-/.: T]){4,})|[shd]"
)

Rows = Sequence[Sequence[str]]


class Layout(NamedTuple):
    header: int | None  # the index of the row of names, if there is one
    first: int  # the index of the row from which all is data
    headings: tuple[int, ...]  # the rows of labels next to the names, and that row itself
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def labels(self, rows: Rows, width: int, where: str) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
        """The names, and every row of labels if there are several, each `width` cells long."""
        if width > MAX_COLUMNS:
            raise InputError(f"{where} has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
        if self.header is None:
            return tuple(str(place + 1) for place in range(width)), ()
        padded = {i: tuple(name.strip() for name in [*rows[i], *[""] * width][:width]) for i in self.headings}
        return padded[self.header], tuple(padded.values()) if len(padded) > 1 else ()


def key(name: object) -> str:
    """A column's name without its case, spaces and joining marks."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # an enormous cell
        return [line]


def is_value(cell: str) -> bool:
    """Whether it looks like a number, a date or a time."""
    return bool(_VALUE.fullmatch(cell.strip()[:60]))


def find_separator(lines: Sequence[str]) -> str:
    """The separator that gives the most lines one width. A comma loses ties: it may be decimal."""
    filled = [line for line in lines if line.strip(' \t,;|"')]
    filled = [line for line in filled if not line.startswith("#")] or filled
    uncommented = [line for line in filled if not line.startswith(";")]  # as in the Standard Workload Format
    if len(uncommented) > 3 and not any(";" in line for line in uncommented):
        filled = uncommented
    remarks = next((index for index, line in enumerate(filled) if re.search(r"\d", line)), 0)
    filled = filled[max(remarks - 3, 0) :]  # skip a long preamble
    best = (0, ",")
    for separator in "\t;|, ":
        if separator == " " and best[0] > 1:
            break
        rows = [split(line.rstrip(" "), separator) for line in filled]
        # Skip sentences too, unless this separator finds a value in it.
        widths = Counter(len(row) for row in rows if not _is_prose(row) or sum(map(is_value, row)) > (len(row) == 1))
        for width, count in sorted(widths.items(), reverse=True):
            if width > 1 and count > best[0] and (count >= widths[1] or count > 3):
                best = (count, separator)
    return best[1]


def _is_prose(row: Sequence[str]) -> bool:
    return any(len(re.findall(r"[^\W\d]{2,} ", cell[:200])) > 3 for cell in row)


def holds_data(rows: Rows) -> bool:
    return sum(any(map(is_value, row)) for row in rows) > 2


def find_header(rows: Rows, hints: Collection[str], where: str, more: bool = False) -> Layout:
    """Locate the column names and the first row of data. `rows` begin the file; `more` says that others follow."""
    wanted = {key(hint) for hint in hints}
    filled = [[cell.strip() for cell in row if cell.strip().lower() not in MISSING_WORDS] for row in rows]
    values = [0 if _names_tickers(row) else sum(map(is_value, row)) for row in filled]
    header, data = _likeliest_header(filled, values, wanted)
    lost = more and data is None and (header is None or values[header] or sum(values[header:]) < LAST_HEADER_LINE / 2)
    if lost or (header or 0) >= LAST_HEADER_LINE:
        raise InputError(
            f"{where} has no column names above data in its first {LAST_HEADER_LINE} lines, which is as far as they "
            "are looked for; remove the lines above the names."
        )
    if header is None:
        cause = "has no row of column names above its data; add one" if any(filled) else "is empty"
        raise InputError(f"{where} {cause}.")
    if data is not None and not wanted & set(map(key, filled[header])):
        # Prose with commas can have more cells than the names, which stand right above the data and are as wide.
        last = max(index for index in range(data) if filled[index])
        apart = not all(filled[header:last]) or len(rows[header]) != len(rows[last]) or not rows[last][0].strip()
        unfit = _is_prose(filled[header]) or _span(rows[header]) > len(rows[data])
        if apart and unfit and not values[last] and _span(rows[last]) >= _span(rows[data]) - 1:
            header = last
    before = max((index for index in range(header) if filled[index] and not _is_dashes(rows[index])), default=None)
    if before is not None and not values[before] and _gives_units(rows[header], rows[before]):
        header = before
    above = [index for index in range(header) if filled[index]]
    below, dashes = _rows_below(rows, filled, header)
    skipped = sorted(index + 1 for index in above + below + dashes)
    note = (
        f"{where}: the column names are on line {header + 1}; the headings on {listed(skipped, 'line')} are not data."
    )
    return Layout(header, max([header, *below, *dashes]) + 1, (*above[-1:], header, *below), (note,) if skipped else ())


def _likeliest_header(filled: Rows, values: Sequence[int], wanted: set[str]) -> tuple[int | None, int | None]:
    """The row with the most names, and the first row of data. Ties go to `wanted` names, then to the last."""
    best, header, widest = (0, 0), None, max(map(len, filled), default=0)
    for index, row in enumerate(filled):
        hits = len(wanted & {key(cell) for cell in row})
        if values[index] == len(row) == 1 < widest:
            continue  # perhaps a title that ends in a date
        if values[index] >= min(2, len(row)) > 0 and not (hits and hits + values[index] == len(row) > best[0]):
            if header is None or len(row) <= best[0] + 1:
                return header, index  # data, not a line of details about the export
        elif row and (len(set(row)), hits) >= best and (hits or not values[index] or len(set(row)) > best[0]):
            best, header = (len(set(row)), hits), index
    return header, None


def _names_tickers(filled: Sequence[str]) -> bool:
    return bool(filled) and key(filled[0]) in TICKER_WORDS


def _rows_below(rows: Rows, filled: Rows, header: int) -> tuple[list[int], list[int]]:
    """The indices of the rows between the names and the data: up to two of labels, and any of dashes."""
    labels: list[int] = []
    dashes: list[int] = []
    for index in range(header + 1, len(rows)):
        if _is_dashes(rows[index]):
            dashes.append(index)
        elif filled[index]:
            if len(labels) == 2 or not _holds_labels(rows[index], filled[index]):
                break
            labels.append(index)
    return labels, dashes


def _is_dashes(row: Sequence[str]) -> bool:
    """Whether the row is a rule under the names, or a row of units for columns that have none."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return bool(cells) and all(map(_NO_UNIT.fullmatch, cells))


def _gives_units(row: Sequence[str], names: Sequence[str]) -> bool:
    """Whether `row` holds only units, each below a name of its own. The first column needs no name."""
    units = {index: cell.strip() for index, cell in enumerate(row) if cell.strip()}
    named = {name.strip() for index, name in enumerate(names) if index and index in units} - {""}
    is_unit = (
        _UNIT.fullmatch(cell) or _NO_UNIT.fullmatch(cell) or _UNIT_DIGITS.search(cell) for cell in units.values()
    )
    return 0 < len(named) == len(units.keys() - {0}) and _span(names) <= len(row) and all(is_unit)


def _holds_labels(row: Sequence[str], filled: Sequence[str]) -> bool:
    """Whether the row holds units or more names. Only tickers (0700.HK) and units (USD/100) may have digits."""
    if _names_tickers(filled) or not any(re.search(r"\d", _UNIT_DIGITS.sub("", cell)) for cell in filled):
        return True
    return not row[0].strip() and all(re.fullmatch(r"[\w^.=-]*\.[A-Z]+|[A-Z^][\w^.=-]*", cell) for cell in filled)


def _span(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def listed(items: Iterable[object], noun: str = "", most: int = 8, total: int | None = None) -> str:
    """A list as text for a message, such as "lines 2, 3 and 5 more"."""
    every = list(items)
    total = len(every) if total is None else total
    shown = ", ".join(map(str, every[:most])) + (f" and {total - most:,} more" if total > most else "")
    return f"{noun}{'s' * (total != 1)} {shown}" if noun else shown
