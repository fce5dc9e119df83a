"""A table from an xlsx workbook."""

import datetime
import io
import warnings
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from jaxsens.data.cells import Table
from jaxsens.data.endings import first_table
from jaxsens.data.headerless import find_layout
from jaxsens.data.layout import HEAD, holds_data, key, listed
from jaxsens.data.memory import check_size, is_out_of_memory
from jaxsens.errors import InputError, unknown_name


def cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


def from_workbook(
    raw: bytes, where: str, hints: Collection[str], sheet: str | None, header: bool | None, limit: int
) -> Table:
    """Read one sheet as a table. `limit` is the most bytes for its grid of cells, empty ones included."""
    sheets = _read_sheets(raw, where, sheet, limit)
    if sheet is not None and key(sheet) not in map(key, sheets):
        raise InputError(f"{where}: {unknown_name('sheet', sheet, sheets)}")
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    # Ignore sheets of remarks if another sheet holds data.
    filled = {title: rows for title, rows in filled.items() if holds_data(rows[:HEAD])} or filled
    if len(filled) > 1:
        raise InputError(f"{where} has data on {listed(map(repr, filled), 'sheet')}; choose one with the sheet option.")
    rows = next(iter(filled.values()), [])
    layout = find_layout(rows[:HEAD], hints, where, len(rows) > HEAD, header)
    width, body = max(map(len, rows)), rows[layout.first :]
    names, headings = layout.labels(rows, width, where)
    check_size(f"{where}, at {len(rows):,} rows by {width:,} columns,", 8 * width * len(rows), limit)
    cells = [pa.chunked_array([[row[i] if i < len(row) else "" for row in body]], pa.string()) for i in range(width)]
    lines = np.arange(len(body)) + layout.first + 1
    table = Table(
        where, names, tuple(cells), lines, "row", None, layout.notes, layout.warnings, headings, layout.header is None
    )
    return first_table(table, {})[0]


def _read_sheets(raw: bytes, where: str, sheet: str | None, limit: int) -> dict[str, list[list[str]]]:
    import openpyxl

    sheets: dict[str, list[list[str]]] = {}
    size = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which hold no data
            for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # some writers state too small a range
                sheets[page.title] = []
                for row in page.values if sheet is None or key(page.title) == key(sheet) else ():
                    size += 8 * len(row) + 56
                    if len(sheets[page.title]) % 1000 == 0:
                        check_size(f"{where}, once unpacked,", size, limit)
                    sheets[page.title].append(list(map(cell_text, row)))
    except Exception as error:  # openpyxl raises whatever its zip and XML readers do
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(f"{where} is not a whole xlsx workbook ({error}); save it as xlsx or CSV.") from None
    return sheets
