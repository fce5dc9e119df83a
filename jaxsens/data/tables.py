"""One reader for users' tables: delimited text, xlsx, Parquet, XES and DataFrames. Rows keep their line numbers."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import replace
from typing import IO, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from jaxsens.data.cells import Column, Table, flags
from jaxsens.data.dates import DIGITS_OF_DATE
from jaxsens.data.delimited import from_text
from jaxsens.data.layout import listed
from jaxsens.data.memory import check_size, is_out_of_memory, within_memory
from jaxsens.data.text import decode_with_name
from jaxsens.data.workbooks import cell_text, from_workbook
from jaxsens.data.xes import from_xes, is_xes
from jaxsens.errors import InputError

__all__ = ["Column", "Source", "Table", "flags", "read_table"]

MAX_BYTES = 2**32
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean)\s*:?", re.IGNORECASE)
_ZIP = b"PK\x03\x04"

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def _name_of(source: Source) -> str:
    """The name of the source in messages: its path, or "the DataFrame"."""
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give the path of a file or a pandas DataFrame, not a {type(source).__name__}.")
    return os.fspath(source)


def read_table(
    source: Source,
    hints: Collection[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    header: bool | None = True,
) -> Table:
    """Read a file or a DataFrame. A file's format is told from its content; `hints` are likely column names.

    `header` says whether a text file or a sheet has a row of names. With None, its first rows decide.
    """
    where = _name_of(source)
    with within_memory(where):
        if isinstance(source, pd.DataFrame):
            return _tidy(_from_frame(source, where))
        return _tidy(_from_file(where, hints, encoding, sheet, header))


def _from_file(
    where: str, hints: Collection[str], encoding: str | None, sheet: str | None, header: bool | None
) -> Table:
    raw = _read_bytes(where)
    if raw.startswith(_ZIP):
        return from_workbook(raw, where, hints, sheet, header, MAX_BYTES)
    if sheet is not None:
        raise InputError(f"{where} is not an xlsx workbook, so it has no sheet {sheet!r}.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{where} is an old (.xls) or password-protected workbook; save it as plain xlsx or as CSV.")
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw, where)
    text, used = decode_with_name(raw, where, encoding)
    del raw
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError(f"{where} is JSON, not a table; download it as CSV, or load it into a pandas DataFrame.")
    table = from_xes(text, where, MAX_BYTES) if is_xes(text) else from_text(text, where, hints, header)
    if encoding is None and used == "cp1252" and not "".join(table.names).isascii():
        guess = f"{where} is not UTF-8 and was read as Windows-1252; if its column names look wrong, name the encoding."
        return replace(table, warnings=(*table.warnings, guess))
    return table


def _read_bytes(where: str) -> bytes:
    try:
        with open(where, "rb") as file:
            if file.peek(2)[:2] == b"\x1f\x8b":
                raw = _drain(gzip.GzipFile(fileobj=file), f"{where}, once unpacked,")
            else:
                check_size(where, os.fstat(file.fileno()).st_size, MAX_BYTES)
                raw = _drain(file, where)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {where}: {getattr(error, 'strerror', None) or error}.") from None
    return _unzipped(raw, where) if raw.startswith(_ZIP) else raw


def _drain(stream: IO[bytes] | gzip.GzipFile, what: str) -> bytes:
    raw = io.BytesIO()
    while block := stream.read(2**24):
        check_size(what, raw.tell() + len(block), MAX_BYTES)
        raw.write(block)
    return raw.getvalue()


def _unzipped(raw: bytes, where: str) -> bytes:
    """A workbook as it is, or the one file in any other archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            parts = [part for part in archive.infolist() if not part.is_dir() and "__MACOSX" not in part.filename]
            check_size(f"{where}, once unpacked,", sum(part.file_size for part in parts), MAX_BYTES)
            if "[Content_Types].xml" in archive.namelist():
                return raw
            if len(parts) != 1:
                held = listed((part.filename for part in parts), "file")
                raise InputError(f"{where} is an archive of the {held}, not one table; unpack the one to read.")
            return archive.read(parts[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{where} is not a whole xlsx workbook or zip archive ({error}); save it again.") from None


def _from_parquet(raw: bytes, where: str) -> Table:
    try:
        shape = parquet.read_metadata(io.BytesIO(raw))
        check_size(f"{where}, once unpacked,", 8 * shape.num_rows * shape.num_columns, MAX_BYTES)
        frame = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError, ValueError) as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(f"{where} is not a whole Parquet file: {error}") from None
    return _from_frame(frame, where)


def _from_frame(frame: pd.DataFrame, where: str) -> Table:
    depth = frame.columns.nlevels
    labels = [tuple(str(part).strip() for part in (name if depth > 1 else [name])) for name in frame.columns]
    names = [
        str(name) if all(parts[1:]) and depth > 1 else " ".join(parts).strip()
        for name, parts in zip(frame.columns, labels, strict=True)
    ]
    series = [frame.iloc[:, i] for i in range(len(names))]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        # Integers without a name count the rows, unless they are dates such as 200501.
        counts = name is None and pd.api.types.is_integer_dtype(index) and not _are_dates(index)
        if name not in frame.columns and not counts:
            names.insert(0, "" if name is None else str(name))
            labels.insert(0, tuple(cell_text(title) for title in frame.columns.names))
            series.insert(0, index.to_series())
    headings = tuple(zip(*labels, strict=True)) if depth > 1 else ()
    lines = np.arange(1, len(frame) + 1)
    return Table(where, tuple(names), tuple(map(_to_arrow, series)), lines, "row", headings=headings)


def _are_dates(index: pd.Index) -> bool:
    return all(re.match(DIGITS_OF_DATE, str(label)) for label in index)


def _to_arrow(series: pd.Series) -> pa.ChunkedArray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    try:
        array = pa.array(series.astype(object) if series.dtype == "category" else series, from_pandas=True)
    except MemoryError:
        raise
    except (pa.ArrowException, OverflowError):  # a column of mixed types
        array = None
    if array is None or pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
        array = pa.array([cell_text(value) for value in series], pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _tidy(table: Table) -> Table:
    """Trim the text, and drop empty rows, nameless empty columns and a row of totals."""
    kept, cells, keep = [], [], np.zeros(len(table.lines), bool)
    for index, name in enumerate(table.names):
        column = table.at(index)
        values = pc.utf8_trim(column.cells, " \t\n\xa0\u202f\u3000\u200b\ufeff") if column.is_text else column.cells
        filled = flags(pc.not_equal(values, "") if column.is_text else pc.is_valid(values))
        keep |= filled
        if name or filled.any() or any(row[index] for row in table.headings):
            kept.append(index)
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
    names, *headings = (tuple(row[index] for index in kept) for row in (table.names, *table.headings))
    return replace(
        table, names=names, headings=tuple(headings), cells=tuple(cells), lines=table.lines[keep], warnings=notices
    )
