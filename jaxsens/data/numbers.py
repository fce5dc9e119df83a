"""Numbers as people write them: decimal commas, thousands marks, currency signs and percentages."""

import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.cells import Column, flags
from jaxsens.errors import InputError

_CURRENCY = "[$€£¥₹]"
NUMBER_LIKE = rf"^[-+−]?{_CURRENCY}?\s*[-+−]?[.,]?\p{{Nd}}[\p{{Nd}}\pZ.,'’．]*([eE][-+]?\d+)?\pZ*(%|{_CURRENCY})?$"


def share_of_numbers(column: Column) -> float:
    """The share of cells that look like numbers, among the first 10,000 that are not empty."""
    some = column.text().drop_null()[:10_000]
    return flags(pc.match_substring_regex(some, NUMBER_LIKE)).sum() / max(len(some), 1)


def _pattern(decimal: str) -> str:
    groups = "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({groups}\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


def to_numbers(
    columns: Sequence[Column], decimal: str | None = None, missing: Collection[str] = ()
) -> list[np.ndarray]:
    """Floats, with NaN for an empty cell. The columns share one decimal mark, so each is evidence for the others."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    written = [column for column in columns if column.is_text]
    parsed = iter(_plain(written, decimal, missing) or _dressed(written, decimal, missing))
    arrays = [next(parsed) if column.is_text else _typed(column) for column in columns]
    for column, values in zip(columns, arrays, strict=True):
        if np.isinf(values).any():
            raise column.error(int(np.isinf(values).argmax()), "is not a finite number; correct or empty the cell")
    return arrays


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    return np.array(pc.cast(cells, pa.float64(), safe=False), float)


def _typed(column: Column) -> np.ndarray:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    if not any(is_kind(column.cells.type) for is_kind in kinds):
        raise column.error(0, "is not a number")
    return _floats(column.cells)


def _plain(columns: Sequence[Column], decimal: str | None, missing: Collection[str]) -> list[np.ndarray]:
    """The fast path: cast the text straight to floats. Return [] if the columns need fuller parsing.

    A file separated by semicolons does, unless `decimal` is ".", since a point there may mark thousands.
    """
    if decimal == "," or (decimal is None and any(column.table.separator == ";" for column in columns)):
        return []
    try:
        return [_floats(column.text(missing)) for column in columns]
    except pa.ArrowInvalid:
        return []


def plain_ascii(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Full-width digits, typographic minus signs and unusual spaces in their ordinary forms."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    plain = [
        cell and unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'") for cell in cells.to_pylist()
    ]
    return pa.chunked_array([plain], pa.string())


def _dressed(columns: Sequence[Column], decimal: str | None, missing: Collection[str]) -> list[np.ndarray]:
    texts = [plain_ascii(column.text(missing)) for column in columns]
    percent = [flags(pc.ends_with(text, "%")) for text in texts]
    texts = [pc.replace_substring_regex(text, rf"\s*{_CURRENCY}\s*|\s*%$", "") for text in texts]
    misfits = {
        mark: [flags(pc.invert(pc.match_substring_regex(text, _pattern(mark)))) for text in texts] for mark in ".,"
    }
    counts = {mark: sum(int(bad.sum()) for bad in misfits[mark]) for mark in ".,"}
    mark = decimal or min(".,", key=counts.__getitem__)
    arrays = []
    for index, (column, text) in enumerate(zip(columns, texts, strict=True)):
        if misfits[mark][index].any():
            row = int(misfits[mark][index].argmax())
            if misfits["," if mark == "." else "."][index][row]:
                raise column.error(row, "is not a number; correct or empty the cell")
            raise column.error(row, f"does not fit the decimal mark {mark!r}; write every number with the same mark")
        if decimal is None and counts["."] == counts[","] == 0:
            unclear = flags(pc.match_substring_regex(text, "[.,]" if column.table.separator == ";" else ","))
            if unclear.any():
                remedy = "set the decimal option to '.' or ','"
                raise column.error(int(unclear.argmax()), f"could hold a decimal mark or a thousands mark; {remedy}")
        bare = pc.replace_substring_regex(text, "[,' +]" if mark == "." else "[.' +]", "")
        arrays.append(_floats(pc.replace_substring(bare, ",", ".")) / np.where(percent[index], 100, 1))
    return arrays
