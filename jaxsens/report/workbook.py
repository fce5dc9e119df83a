"""A result as an xlsx workbook: a sheet of its rows, and a sheet with the report and its warnings."""

import io
import json
import math
from collections.abc import Iterator, Sequence

from jaxsens.errors import InputError
from jaxsens.records import Record
from jaxsens.report.sheet import sheet
from jaxsens.report.tables import grid
from jaxsens.terminal import printable

MAX_ROWS, MAX_COLUMNS, MAX_CHARACTERS = 1_048_576, 16_384, 32_767  # Excel's limits

_NOT_XML = {0xFFFE: "\\ufffe", 0xFFFF: "\\uffff"}


def to_xlsx(result: Record) -> bytes:
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.worksheets[0])
    for title, lines in {"rows": grid(result), "report": list(_report(result))}.items():
        _require_room(len(lines), MAX_ROWS, "rows")
        _require_room(max(map(len, lines)), MAX_COLUMNS, "columns")
        page = book.create_sheet(title)
        for row, line in enumerate(lines, 1):
            for column, value in enumerate(map(_value, line), 1):
                cell = page.cell(row, column, value)
                if isinstance(value, str):  # openpyxl takes "=..." for a formula, and "#N/A" for an error
                    cell.data_type, cell.quotePrefix = "s", True
    book.save(content)
    return content.getvalue()


def _report(result: Record) -> Iterator[Sequence[object]]:
    heading, tables, footing = sheet(result, warnings=True)
    yield from ([line] for line in (*heading, *footing))
    for table in tables:
        yield []
        yield from zip(*([column.title, *column.cells] for column in table), strict=True)


def _value(value: object) -> str | float | None:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    text = json.dumps(value) if isinstance(value, list | tuple) else printable(value).translate(_NOT_XML)
    _require_room(len(text), MAX_CHARACTERS, "characters in a cell")  # openpyxl would cut it short
    return text


def _require_room(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"the result needs {size:,} {what}, and a workbook's limit is {limit:,}; use .csv or .json.")
