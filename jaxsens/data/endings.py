"""Where a table ends: at a second table or a closing remark. What is left out is named in a warning."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.cells import Table, flags
from jaxsens.data.layout import MISSING_WORDS, MONTH_NAME, key, listed

# Stricter than in the header, so that a caption or a copyright line with a year in it counts as words.
_VALUE = rf"^[-+−$€£¥₹(.,\s]*[0-9０-９]|^\s*([A-Za-z]+,? )?{MONTH_NAME}[-/. ]*\d"
_CAPTION = r"\d+ +[A-Za-z]+ [A-Za-z]{4}"  # such as "10 Industry Portfolios"

_Rows = Mapping[int, Sequence[str]]  # by line


def first_table(table: Table, misfits: _Rows) -> tuple[Table, list[int]]:
    """Cut off any second table or closing remark. `misfits` are the rows with the wrong number of cells.

    Return the table that is left, and the line numbers of the misfits inside it.
    """
    valued, worded = _sort_rows(table)
    ragged = {line: row for line, row in misfits.items() if any(map(_starts_value, row))}
    worded |= {line: row for line, row in misfits.items() if line not in ragged}
    if not worded or not valued.any():
        return table, sorted(misfits)
    data = np.union1d(table.lines[valued], np.array(list(ragged), int))
    last, word = max(data[-1], *worded), table.line_word
    end, repeats, said = last + 1, [], []
    for above, group in groupby(sorted(worded), lambda line: int(np.searchsorted(data, line))):
        block = list(group)
        if not above:
            continue
        apart = block[0] > data[above - 1] + 1
        same = [line for line in block if _keys(worded[line]) == _keys(table.names)]
        if above == len(data):
            if apart or (len(table.names) > 1 and all(len(_filled(worded[line])) == 1 for line in block)):
                end, remark = block[0], _filled(worded[block[0]]) or [""]
                said.append(
                    f"The text below the table, on {_span(word, end, last)} ({remark[0][:40]!r}), was left out."
                )
        elif same == block and not apart:
            repeats += block
        elif apart or len(block) > 1:
            below = ragged.get(data[above]) or _row(table, int(np.searchsorted(table.lines, data[above])))
            if same or any(_names_columns(worded[line], below) for line in block):
                end = block[0]
                said.append(
                    f"Only the first table was read: another follows, so {_span(word, end, last)} were left out. "
                    "To use those rows, join them to the first table or save them as a file of their own."
                )
                break
    if repeats:
        said.append(f"The column names recur on {listed(repeats, word)}; the rows below were read as the same table.")
    keep = (table.lines < end) & ~np.isin(table.lines, repeats)
    cells = tuple(column.filter(pa.array(keep)) for column in table.cells)
    warnings = (*table.warnings, *(f"{table.where}: {text[0].lower()}{text[1:]}" for text in said))
    inside = sorted(line for line in misfits if line < end and line not in repeats)
    return replace(table, cells=cells, lines=table.lines[keep], warnings=warnings), inside


def _sort_rows(table: Table) -> tuple[np.ndarray, dict[int, Sequence[str]]]:
    """Which rows hold data, and the rows that have only words, some of them where values belong."""
    numeric = [flags(pc.match_substring_regex(column[:20], _VALUE)).any() for column in table.cells]
    rest = np.arange(len(table.lines))
    for index in np.argsort(np.logical_not(numeric), kind="stable"):  # most rows are settled by one column
        rest = rest[~flags(pc.match_substring_regex(table.cells[index].take(rest), _VALUE))]
    filled = np.array([_has_word(column.take(rest)) for column in table.cells], bool).reshape(len(numeric), len(rest))
    # Words in the columns of text alone are a row of data with its values missing, unless they are one remark.
    is_words = filled[numeric].any(axis=0) | (filled[0] & (filled.sum(axis=0) == 1))
    valued = np.ones(len(table.lines), bool)
    valued[rest[is_words | ~filled.any(axis=0)]] = False
    rows = zip(*(column.take(rest[is_words]).to_pylist() for column in table.cells), strict=True)
    return valued, dict(zip(table.lines[rest[is_words]].tolist(), rows, strict=True))


def _has_word(cells: pa.ChunkedArray) -> np.ndarray:
    return ~flags(pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(cells)), pa.array(MISSING_WORDS)))


def _starts_value(cell: str) -> bool:
    return bool(re.match(_VALUE, cell)) and not re.match(_CAPTION, cell.strip())


def _row(table: Table, position: int) -> list[str]:
    return [column[position].as_py() for column in table.cells]


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _keys(row: Sequence[str]) -> list[str]:
    return [key(cell) for cell in _filled(row)]


def _names_columns(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether it has a name for each cell of the row below, but perhaps the first."""
    return len(_filled(row)) >= max(len(_filled(below)) - 1, 2 if row[0].strip() else 1)


def _span(word: str, first: int, last: int) -> str:
    return f"{word} {first}" if first == last else f"{word}s {first} to {last}"
