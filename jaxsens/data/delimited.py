"""A table from delimited text."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxsens.data.cells import Table, flags
from jaxsens.data.endings import first_table
from jaxsens.data.headerless import find_layout
from jaxsens.data.layout import HEAD, find_separator, is_value, key, split
from jaxsens.data.memory import check_memory, is_out_of_memory
from jaxsens.errors import InputError

_SENTENCE = re.compile(r'^[^"]* (the|an?|of|by|is|are|and) [a-zA-Z]')


def from_text(text: str, where: str, hints: Collection[str], has_header: bool | None) -> Table:
    head = [match[0] for match in islice(re.finditer(r".*\n|.+", text), HEAD)]
    lines = ["" if line.startswith(("```", "sep=", '"sep=')) else line.rstrip("\n") for line in head]
    separator = find_separator(lines)
    if separator == " ":
        lines = [line.rstrip(" ") for line in lines]
    rows = [[line] if separator == " " and _SENTENCE.search(line) else split(line, separator) for line in lines]
    layout = find_layout(rows, hints, where, sum(map(len, head)) < len(text), has_header)
    width = _usual_width(rows[layout.first :])
    header, header_line = ([""] * width, "") if layout.header is None else (rows[layout.header], lines[layout.header])
    first_row = next((line for line in lines[layout.first :] if line.strip()), "")
    if first_row and width == len(header) + 1 and _has_row_names(header_line, first_row, separator, hints):
        header.insert(0, "")
    width = max([width, 1, *(i + 1 for i, name in enumerate(header) if name.strip())])
    names, headings = layout.labels(rows, width, where)
    # Arrow ends the process on some failed allocations, and short cells take far more room than their text.
    check_memory(where, 3 * len(text) + text.count("\n") * (8 * width + 40))
    data = pa.py_buffer(text.encode())[len("".join(head[: layout.first]).encode()) :]
    if separator == " " or any(f'{separator} "' in line for line in lines):  # Arrow keeps spaces after a separator
        spaces = f"(?m) +$|(^|{re.escape(separator)}) +"
        data = pa.py_buffer(re.sub(spaces.encode(), rb"\1", data.to_pybytes()))
    cells, numbers, misfits = _parse(data, separator, width, layout.first, '"' in text, where)
    table = Table(
        where, names, cells, numbers, "line", separator, layout.notes, layout.warnings, headings, layout.header is None
    )
    table, ragged = first_table(table, {line: split(content, separator) for line, content in misfits.items()})
    if ragged:
        raise _ragged(where, ragged[0], len(split(misfits[ragged[0]], separator)), width, separator)
    for index in range(len(header), width):
        if len(stray := np.flatnonzero(flags(pc.is_valid(table.at(index).text())))):
            raise _ragged(where, table.lines[stray[0]], width, len(header), separator)
    return table


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells a row. Only the first run of data counts, since another table may follow."""
    filled = [row for row in rows if any(map(str.strip, row))]
    run = list(takewhile(lambda row: any(map(is_value, row)), filled)) or filled
    return Counter(map(len, run)).most_common(1)[0][0] if run else 0


def _has_row_names(header: str, first_row: str, separator: str, hints: Collection[str]) -> bool:
    """Whether the header lacks a cell for the first column, as in R's write.table and tables aligned with spaces."""
    if key(split(header, separator)[0]) in map(key, hints) or not split(first_row, separator)[-1].strip():
        return False
    return (
        header.startswith(" ") if not first_row.startswith('"') else re.match(r'"[\d-]+"\W[^"]', first_row) is not None
    )


def _ragged(where: str, line: int, found: int, wanted: int, separator: str) -> InputError:
    return InputError(
        f"{where}, line {line} has {found} cell{'s' * (found != 1)} separated by {separator!r}, where {wanted} are "
        "expected. Complete or remove the line, and put quotes around any cell that holds the separator."
    )


def _parse(
    data: pa.Buffer, separator: str, width: int, above: int, quoted: bool, where: str
) -> tuple[tuple[pa.ChunkedArray, ...], np.ndarray, dict[int, str]]:
    """The columns, the line on which each row starts, and the lines of another width by their numbers."""
    odd: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        odd.append(row)
        return "skip"

    columns = [str(index) for index in range(width)]
    try:
        cells = csv.read_csv(
            data if data.size else pa.py_buffer(b"\n"),
            csv.ReadOptions(column_names=columns, use_threads=False, block_size=2**24),
            csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string())),
        ).columns
    except pa.ArrowInvalid as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{where} cannot be read as a table; look for an unclosed quote ({error}).") from None
    spans = np.ones(len(cells[0]) + len(odd), np.int64)
    kept = np.ones(len(spans), bool)
    kept[[row.number - 1 for row in odd]] = False
    inner = sum(np.asarray(pc.count_substring(column, "\n")) for column in cells) if quoted else 0
    spans[kept] += inner
    lines = above + 1 + np.cumsum(spans) - spans
    misfits = {int(lines[row.number - 1]): row.text for row in odd if row.text.strip(' \t\xa0,;|"`')}
    lines = lines[kept]
    for row in np.flatnonzero(inner):  # a stray quote swallows the rows after it
        for column in cells:
            if any(len(split(line, separator)) >= width > 1 for line in column[int(row)].as_py().split("\n")[1:]):
                raise InputError(f"{where}, line {lines[row]} opens a quote that takes in later rows; close it.")
    return tuple(cells), lines, misfits
