"""One reader for users' tables: delimited text, xlsx, Parquet and DataFrames. Each row keeps its line number."""

import datetime
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxsens.data.layout import HEAD, MISSING_WORDS, find_header, find_separator, holds_data, key, listed, split
from jaxsens.data.text import decode_with_name
from jaxsens.errors import InputError, unknown_name

MAX_BYTES = 2**32
MAX_COLUMNS = 10_000
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?", re.IGNORECASE)

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Table:
    """Columns as the source holds them: text from a text file or a workbook, typed otherwise."""

    where: str
    names: tuple[str, ...]
    cells: tuple[pa.ChunkedArray, ...]
    lines: np.ndarray
    line_word: str = "line"
    separator: str | None = None
    notes: tuple[str, ...] = ()  # how the file was read
    warnings: tuple[str, ...] = ()  # what was left out

    def has(self, name: str) -> bool:
        return any(key(name) == key(known) for known in self.names)

    def column(self, name: str) -> "Column":
        found = [i for i, known in enumerate(self.names) if known == name]
        found = found or [i for i, known in enumerate(self.names) if key(known) == key(name)]
        if not found:
            raise InputError(f"{self.where}: {unknown_name('column', name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{self.where} has {len(found)} columns named {name!r}; rename or remove all but one.")
        return self.at(found[0])

    def at(self, index: int) -> "Column":
        return Column(self.names[index], self.cells[index], self)

    def places(self, rows: np.ndarray) -> str:
        """Such as "lines 4, 9", from the rows' positions."""
        return listed(np.sort(self.lines[rows])[:8].tolist(), self.line_word, total=len(rows))


@dataclass(frozen=True)
class Column:
    name: str
    cells: pa.ChunkedArray
    table: Table = field(repr=False)

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type) or pa.types.is_large_string(self.cells.type))

    def text(self, missing: Collection[str] = ()) -> pa.ChunkedArray:
        """The cells as text; null where they are empty, say "NA" or the like, or are among `missing`."""
        cells = self.cells if self.is_text else pc.cast(self.cells, pa.string())
        words = pa.array([*MISSING_WORDS, *(word.strip().lower() for word in missing)], cells.type)
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), words), None, cells)

    def error(self, row: int, problem: str) -> InputError:
        table, value = self.table, self.cells[int(row)].as_py()
        place = f"{table.where}, {table.line_word} {table.lines[row]}, column {self.name!r}"
        return InputError(f"{place}: {'' if value is None else str(value)[:60]!r} {problem}.")


def flags(mask: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """An Arrow mask in NumPy, with null as False."""
    return np.asarray(pc.fill_null(mask, False))


def read_table(
    source: Source, hints: Collection[str] = (), *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """`hints` are names that the header is likely to hold. The kind of file is told from its content."""
    if isinstance(source, pd.DataFrame):
        return _tidy(_from_frame(source, "the DataFrame"))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give the path of a file or a pandas DataFrame, not a {type(source).__name__}.")
    where = os.fspath(source)
    raw = _read_bytes(where)
    if raw.startswith(b"PK\x03\x04"):
        return _tidy(_from_workbook(raw, where, hints, sheet))
    if sheet is not None:
        raise InputError(f"{where} is not an xlsx workbook, so it has no sheet {sheet!r}.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{where} is an old (.xls) or password-protected workbook; save it as plain xlsx or as CSV.")
    if raw.startswith(b"PAR1"):
        try:
            frame = pd.read_parquet(io.BytesIO(raw))
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"{where} is not a whole Parquet file: {error}") from None
        return _tidy(_from_frame(frame, where))
    text, used = decode_with_name(raw, where, encoding)
    del raw
    table = _tidy(_from_text(text, where, hints))
    if encoding is None and used == "cp1252" and not "".join(table.names).isascii():
        guess = f"{where} is not UTF-8 and was read as Windows-1252; if its column names look wrong, name the encoding."
        return replace(table, warnings=(*table.warnings, guess))
    return table


def _read_bytes(where: str) -> bytes:
    raw = io.BytesIO()
    try:
        with open(where, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while raw.tell() <= MAX_BYTES and (block := stream.read(2**24)):
                raw.write(block)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {where}: {getattr(error, 'strerror', None) or error}.") from None
    if raw.tell() > MAX_BYTES:
        raise InputError(f"{where} is larger than the limit of {MAX_BYTES >> 30} GiB; keep fewer rows or columns.")
    return raw.getvalue()


def _from_frame(frame: pd.DataFrame, where: str) -> Table:
    named = [(str(name).strip(), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name not in frame.columns and (name is not None or not pd.api.types.is_integer_dtype(index)):
            named.insert(level, ("" if name is None else str(name), index.to_series()))
    cells = []
    for _, series in named:
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        try:
            array = pa.array(series.astype(object) if series.dtype == "category" else series, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a column of mixed types
            array = None
        if array is None or pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
            array = pa.array([_cell_text(value) for value in series], pa.string())
        cells.append(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))
    return Table(where, tuple(name for name, _ in named), tuple(cells), np.arange(1, len(frame) + 1), "row")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


def _from_workbook(raw: bytes, where: str, hints: Collection[str], sheet: str | None) -> Table:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which hold no data
            for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # some writers state too small a range
                wanted = sheet is None or key(page.title) == key(sheet)
                sheets[page.title] = [list(map(_cell_text, row)) for row in page.values] if wanted else []
    except Exception as error:  # openpyxl raises whatever its zip and XML readers do
        raise InputError(f"{where} is not a whole xlsx workbook ({error}); save it as xlsx or CSV.") from None
    if sheet is not None and key(sheet) not in map(key, sheets):
        raise InputError(f"{where}: {unknown_name('sheet', sheet, sheets)}")
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    # A sheet of remarks is no rival to a sheet of data.
    filled = {title: rows for title, rows in filled.items() if holds_data(rows[:HEAD])} or filled
    if len(filled) > 1:
        raise InputError(f"{where} has data on {listed(map(repr, filled), 'sheet')}; choose one with the sheet option.")
    rows = next(iter(filled.values()), [])
    layout = find_header(rows[:HEAD], hints, where)
    width, body = max(map(len, rows)), rows[layout.first :]
    cells = [pa.chunked_array([[row[i] if i < len(row) else "" for row in body]], pa.string()) for i in range(width)]
    lines = np.arange(len(body)) + layout.first + 1
    return Table(where, _names(rows[layout.header], width, where), tuple(cells), lines, "row", notes=layout.notes)


def _names(header: Sequence[str], width: int, where: str) -> tuple[str, ...]:
    if width > MAX_COLUMNS:
        raise InputError(f"{where} has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
    return tuple(name.strip() for name in [*header, *[""] * width][:width])


def _from_text(text: str, where: str, hints: Collection[str]) -> Table:
    head = [match[0] for _, match in zip(range(HEAD), re.finditer(r".*\n|.+", text), strict=False)]
    lines = ["" if line.startswith(("```", "sep=", '"sep=')) else line.rstrip("\n") for line in head]
    separator, width = find_separator(lines)
    rows = [split(line, separator) for line in lines]
    layout = find_header(rows, hints, where)
    header, start = rows[layout.header], len("".join(head[: layout.first]).encode())
    width = max([width, *(i + 1 for i, name in enumerate(header) if name.strip())])
    names = _names(header, width, where)
    data = pa.py_buffer(text.encode())[start:]
    if separator == " " or any(f'{separator} "' in line for line in lines):  # Arrow keeps spaces after a separator
        data = pa.py_buffer(re.sub(f"(?m)(^|{re.escape(separator)}) +".encode(), rb"\1", data.to_pybytes()))
    cells, numbers = _parse(data, separator, width, layout.first, '"' in text, where)
    table = Table(where, names, cells, numbers, separator=separator, notes=layout.notes)
    for index in range(len(header), width):
        if len(stray := np.flatnonzero(flags(pc.is_valid(table.at(index).text())))):
            raise _ragged(where, numbers[stray[0]], width, len(header), separator)
    return table


def _ragged(where: str, line: int, found: int, wanted: int, separator: str) -> InputError:
    return InputError(
        f"{where}, line {line} has {found} cell{'s' * (found != 1)} separated by {separator!r}, where {wanted} are "
        "expected. Complete or remove the line, and put quotes around any cell that holds the separator."
    )


def _parse(
    data: pa.Buffer, separator: str, width: int, above: int, quoted: bool, where: str
) -> tuple[tuple[pa.ChunkedArray, ...], np.ndarray]:
    """The columns, and the line on which each row starts."""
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
        raise InputError(f"{where} cannot be read as a table; look for an unclosed quote ({error}).") from None
    spans = np.ones(len(cells[0]) + len(odd), np.int64)
    kept = np.ones(len(spans), bool)
    kept[[row.number - 1 for row in odd]] = False
    inner = sum(np.asarray(pc.count_substring(column, "\n")) for column in cells) if quoted else 0
    spans[kept] += inner
    lines = above + 1 + np.cumsum(spans) - spans
    for row in odd:
        if row.text.strip(' \t\xa0,;|"`'):
            raise _ragged(where, lines[row.number - 1], row.actual_columns, width, separator)
    lines = lines[kept]
    for row in np.flatnonzero(inner):  # a stray quote swallows the rows after it
        for column in cells:
            if any(len(split(line, separator)) >= width > 1 for line in column[int(row)].as_py().split("\n")[1:]):
                raise InputError(f"{where}, line {lines[row]} opens a quote that takes in later rows; close it.")
    return tuple(cells), lines


def _tidy(table: Table) -> Table:
    """Trim the text, and drop empty rows, nameless empty columns and a row of totals."""
    names, cells, keep = [], [], np.zeros(len(table.lines), bool)
    for index, name in enumerate(table.names):
        column = table.at(index)
        values = pc.utf8_trim(column.cells, " \t\n\xa0\u202f\u3000\u200b\ufeff") if column.is_text else column.cells
        filled = flags(pc.not_equal(values, "") if column.is_text else pc.is_valid(values))
        keep |= filled
        if name or filled.any():
            names.append(name)
            cells.append(values)
    notices = table.warnings
    if keep.any():
        last, first = len(keep) - 1 - int(keep[::-1].argmax()), int(keep.argmax())
        for column in cells:
            label = str(column[last].as_py())
            if last > first and _TOTAL.fullmatch(label) and not pc.any(pc.equal(column[:last], label)).as_py():
                keep[last] = False
                notices += (
                    f"{table.where}: {table.line_word} {table.lines[last]} ({label!r}) was left out as a summary.",
                )
                break
    if not keep.any():
        raise InputError(f"{table.where} has no rows of data.")
    if not keep.all():
        cells = [column.filter(pa.array(keep)) for column in cells]
    return replace(table, names=tuple(names), cells=tuple(cells), lines=table.lines[keep], warnings=notices)
