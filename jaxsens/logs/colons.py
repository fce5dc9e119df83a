"""Clock times that are written as numbers: 0911, 091100, 09.11, 9h11 and 202403040911."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import bdtrc

from jaxsens.data.tables import Column, flags
from jaxsens.logs.format import Format

_SEEN = 2000  # cells of each column
_FALSE_ALARM = 0.005
_MARKED = r"(^|[T ])(\d{1,2})[.h](\d\d)(?:\.(\d\d))?$"


def with_colons(columns: Sequence[Column], form: Format, said: list[str]) -> list[Column]:
    """The columns, with clock times such as 0911 rewritten as 09:11. Other columns are returned as they are."""
    if form.clock is False or any(pa.types.is_temporal(column.cells.type) for column in columns):
        return list(columns)
    if form.clock is None and pa.types.is_floating(columns[0].cells.type):
        some = np.asarray(columns[0].cells[:_SEEN])
        if np.nansum(abs(100 * some - np.round(100 * some))) > 1e-3:  # spare a long log the casts to text
            return list(columns)
    seen = pa.concat_arrays([_cells(_first(column), form).drop_null().combine_chunks() for column in columns])
    if not len(seen):
        return list(columns)
    if _most(seen, r"^\d{1,2}(h\d\d|\.\d\d\.\d\d)$|\d[T ]\d{1,2}[.h]\d\d(\.\d\d)?$"):
        return [_with(column, _from_marks(_cells(column, form))) for column in columns]
    if not _most(seen, r"^(\d{1,14}(\.0)?|\d{1,3}[.,]\d\d?)$"):
        return list(columns)
    point = bool(flags(pc.match_substring_regex(seen, r"[.,](\d\d|[1-9])$")).any())
    digits = _digits(seen, point)
    if form.clock is None and not (_is_padded(seen) or _skips_sixty_to_a_hundred(digits, point)):
        return list(columns)
    width = len(f"{np.nanmedian(digits):.0f}")
    if 6 < width < 12 or width == 13 or np.isnan(digits).all() or (point and np.nanquantile(digits, 0.95) > 4800):
        problem = "seems to count in sixties; write it as 2024-01-31 14:05:00, or say it is a number (--no-clock)"
        raise columns[0].error(0, problem)
    seconds = width == 14 or (width <= 6 and not point and np.nanquantile(digits, 0.95) > 4800)
    spelled = [_with(column, _spelled(_cells(column, form), point, seconds, width > 6)) for column in columns]
    if form.clock is None:
        row = int(flags(pc.is_valid(spelled[0].cells)).argmax())
        said.append(
            f"The times were read as a clock's hours and minutes, so {columns[0].cells[row]} is "
            f"{spelled[0].cells[row]}. Confirm that with --clock, or read them as plain numbers with --no-clock."
        )
    return spelled


def _first(column: Column) -> Column:
    return _with(column, column.cells[:_SEEN])


def _cells(column: Column, form: Format) -> pa.ChunkedArray:
    text = pc.cast(column.text(form.missing), pa.string())
    zeros = [word.lstrip("0") or "0" for word in form.missing if word.isdigit()]  # a sheet may have dropped them
    return pc.if_else(pc.is_in(text, pa.array(zeros, pa.string())), None, text)


def _with(column: Column, cells: pa.ChunkedArray) -> Column:
    return replace(column, cells=cells)


def _most(cells: pa.Array, pattern: str) -> bool:
    """Whether over 90% of the cells match. The rest are refused by their line when the column is read."""
    return bool(flags(pc.match_substring_regex(cells, pattern)).mean() > 0.9)


def _from_marks(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(pc.replace_substring_regex(cells, _MARKED, r"\1\2:\3:\4"), ":$", "")


def _digits(cells: pa.Array | pa.ChunkedArray, point: bool) -> np.ndarray:
    """Each cell as a whole number whose last two digits would be minutes or seconds: 9.11 is 911. Otherwise NaN."""
    fits = pc.match_substring_regex(cells, r"^\d{1,3}([.,]\d\d?)?$" if point else r"^\d{1,14}(\.0)?$")
    numbers = pc.cast(pc.replace_substring(pc.if_else(fits, cells, None), ",", "."), pa.float64())
    return np.round(np.array(numbers, float) * (100 if point else 1))


def _is_padded(cells: pa.Array) -> bool:
    """Whether the cells are clock times with leading zeros, such as 0911 or 09.11, and minutes below 60."""
    padded = flags(pc.match_substring_regex(cells, r"^0\d")).any()
    return bool(padded and _most(cells, r"^[0-2]\d([.,]?[0-5]\d|[0-5]\d[0-5]\d)$"))


def _skips_sixty_to_a_hundred(digits: np.ndarray, point: bool) -> bool:
    """Whether too few numbers end in 60 to 99 to be anything but clock times. Of plain numbers, four in ten would."""
    distinct = np.unique(digits[~np.isnan(digits)])
    distinct = distinct if (distinct % 100).any() else distinct // 100  # whole minutes, written with their seconds
    ends = distinct % 100
    fitting, seen = int((ends < 60).sum()), set(ends[ends < 60].tolist())
    # Regular numbers have few endings too, so few will do only if they are a clock's quarters, or all its tens.
    varied = len(seen) >= 10 or seen >= {0, 15, 30, 45} or (not point and seen >= set(range(0, 60, 10)))
    if not varied or len(np.unique(distinct // 100)) < 2 or fitting < 0.97 * len(ends):
        return False
    return bool(bdtrc(fitting - 1, len(ends), 0.6) < _FALSE_ALARM)


def _spelled(cells: pa.ChunkedArray, point: bool, seconds: bool, dated: bool) -> pa.ChunkedArray:
    digits = _digits(cells, point)
    whole = pc.cast(pa.array(np.nan_to_num(digits).astype(np.int64), mask=np.isnan(digits)), pa.string())
    padded = pc.utf8_lpad(whole, 6 if seconds else 4, "0")
    pattern, parts = (r"(\d\d)(\d\d)(\d\d)$", r" \1:\2:\3") if seconds else (r"(\d\d)(\d\d)$", r" \1:\2")
    spelled = pc.replace_substring_regex(padded, pattern, parts)
    return pc.coalesce(pa.chunked_array([spelled if dated else pc.utf8_ltrim(spelled, " ")]), cells)
