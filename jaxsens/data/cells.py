"""A table in memory. Each row keeps its line number in the source, for error messages."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import MISSING_WORDS, key, listed
from jaxsens.errors import InputError, unknown_name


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
    headings: tuple[tuple[str, ...], ...] = ()  # every row of labels above the data, where there are several
    numbered: bool = False  # whether the source has no names, so that they are "1", "2" and so on

    @property
    def columns(self) -> list["Column"]:
        return [self.at(index) for index in range(len(self.names))]

    def has(self, name: str) -> bool:
        return any(key(name) == key(known) for known in self.names)

    def column(self, name: str) -> "Column":
        indices = [i for i, known in enumerate(self.names) if known == name]
        indices = indices or [i for i, known in enumerate(self.names) if key(known) == key(name)]
        if not indices and self.numbered:
            raise InputError(
                f"{self.where} has no row of column names, so it has no column {name!r}. Name each column by its "
                f"place, from 1 to {len(self.names)}, as in --arrival 2; or say that it has names (--header)."
            )
        if not indices:
            raise InputError(f"{self.where}: {unknown_name('column', name, self.names)}")
        if len(indices) > 1:
            raise InputError(f"{self.where} has {len(indices)} columns named {name!r}; rename or remove all but one.")
        return self.at(indices[0])

    def at(self, index: int) -> "Column":
        return Column(self.names[index], self.cells[index], self, index)

    def keeping(self, mask: np.ndarray) -> "Table":
        """The rows in `mask`, with their line numbers."""
        cells = tuple(column.filter(pa.array(mask)) for column in self.cells)
        return replace(self, cells=cells, lines=self.lines[mask])

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, note))

    def warning(self, warning: str) -> "Table":
        return replace(self, warnings=(*self.warnings, warning))

    def places(self, rows: np.ndarray) -> str:
        """The line numbers of the rows at these positions, as text such as "lines 4, 9"."""
        return listed(np.sort(self.lines[rows])[:8].tolist(), self.line_word, total=len(rows))


@dataclass(frozen=True)
class Column:
    name: str
    cells: pa.ChunkedArray
    table: Table = field(repr=False)
    index: int = 0  # in the table

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type) or pa.types.is_large_string(self.cells.type))

    def text(self, missing: Collection[str] = ()) -> pa.ChunkedArray:
        """The cells as text; null where they are empty, say "NA" or the like, or are among `missing`."""
        cells = self.cells if self.is_text else pc.cast(self.cells, pa.string())
        words = pa.array([*MISSING_WORDS, *(word.strip().lower() for word in missing)], cells.type)
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), words), None, cells)

    def matches(self, pattern: str) -> np.ndarray:
        """A mask over the cells that are not empty: True where the regular expression matches."""
        return flags(pc.match_substring_regex(self.text().drop_null(), pattern))

    def error(self, row: int, problem: str) -> InputError:
        table, value = self.table, self.cells[int(row)].as_py()
        place = f"{table.where}, {table.line_word} {table.lines[row]}, column {self.name!r}"
        return InputError(f"{place}: {'' if value is None else str(value)[:60]!r} {problem}.")


def flags(mask: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """An Arrow mask in NumPy, with null as False."""
    return np.asarray(pc.fill_null(mask, False))
