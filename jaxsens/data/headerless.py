"""Tables with no row of column names. Their columns are named by their place: "1", "2" and so on."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from jaxsens.data.layout import MISSING_WORDS, Layout, Rows, find_header, is_value, key, listed
from jaxsens.errors import InputError

_COMMENT = re.compile(r"[#;](\s|$)")
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")


def find_layout(rows: Rows, hints: Collection[str], where: str, more: bool, header: bool | None) -> Layout:
    """Locate the data, and the column names if there are any. `header` says whether there are; None to find out.

    `rows` begin the file, and `more` says that others follow. `hints` are likely names, or the places asked for.
    """
    widths = Counter(len(row) for row in rows if any(map(is_value, row)) and not _COMMENT.match(row[0]))
    by_number = bool(hints) and all(map(str.isdecimal, hints))
    if not widths or (header and not by_number):
        return find_header(rows, hints, where, more)
    width = widths.most_common(1)[0][0]
    places = [int(hint) - 1 for hint in hints if by_number and 0 < int(hint[:9]) <= width] or list(range(width))
    full = [index for index, row in enumerate(rows) if not _is_title(row, width, places)]
    if not full:
        return find_header(rows, hints, where, more)
    top, below = full[0], [rows[index] for index in full[1:4]]
    titles = [index + 1 for index in range(top) if any(map(str.strip, rows[index]))]
    notes = (f"{where}: the text above the table, on {listed(titles, 'line')}, was left out.",) if titles else ()
    warnings: tuple[str, ...] = ()
    if by_number and header is not False and set(hints) <= {cell.strip() for cell in rows[top]}:
        # The numbers that were asked for may be names, as pandas writes them for columns that have none.
        cells = (cell for row in (rows[top], *below) for cell in _filled(row, places))
        if header or "0" in hints or not all(map(_PLAIN_NUMBER.fullmatch, cells)):
            return Layout(top, top + 1, (top,), notes)
        doubt = f"{where}: line {top + 1} could be data or the names of the columns"
        if rows[top][0].strip() == "0":  # as names, these would mean other columns
            raise InputError(f"{doubt}; say which (--no-header or --header).")
        warnings = (f"{doubt}. It was read as data; if it holds names, say so (--header).",)
    elif header or (header is None and not _starts_with_data(rows, top, below, places, () if by_number else hints)):
        return find_header(rows, hints, where, more)
    note = f"{where} has no column names, so its columns are named 1 to {width}."
    return Layout(None, top, (), (note, *notes), warnings)


def _starts_with_data(rows: Rows, top: int, below: Rows, places: Sequence[int], names: Collection[str]) -> bool:
    """Whether row `top` is data. `names` are the columns that were asked for by name, if any were."""
    if {key(name) for name in names} & {key(cell) for row in rows for cell in row}:
        return False
    # "Exported by,Ann,2024-03-04" has a value, but is a title if a row of words follows it.
    if any(len(words := _filled(row, places)) > 1 and not any(map(is_value, [*words, *row])) for row in below):
        return False
    return any(map(is_value, _filled(rows[top], places) or rows[top]))


def _filled(row: Sequence[str], places: Collection[int]) -> list[str]:
    cells = (row[place].strip() for place in places if place < len(row))
    return [cell for cell in cells if cell.lower() not in (*MISSING_WORDS, "unknown")]


def _is_title(row: Sequence[str], width: int, places: Sequence[int]) -> bool:
    """Whether the row is empty, a comment, or too slight to be either names or data."""
    cells = _filled(row, range(len(row)))
    if not cells or _COMMENT.match(row[0]):
        return True
    if len(row) < width:  # names may lack a cell, and a sheet's row its empty last cells
        return len(cells) < min(3, width - 1) and not all(map(is_value, cells))
    return len(cells) == 1 < width and not any(map(is_value, _filled(row, places)))
