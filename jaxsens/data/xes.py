"""A table from an XES event log (IEEE 1849), with a row for each event.

An event's attributes are its columns. Those of its trace are columns too, with "case:" before their keys.
"""

import re
from collections import defaultdict
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from jaxsens.data.cells import Table
from jaxsens.data.layout import MAX_COLUMNS
from jaxsens.data.memory import check_size
from jaxsens.errors import InputError

MAX_DEPTH = 100
_SNIFFED = 2**16
_CHUNK = 2**22  # characters that are parsed at a time
_ROWS = 2**16  # in a chunk of a column
_CELL_BYTES = 16
_CASE, _TRANSITION = "case:concept:name", "lifecycle:transition"


def is_xes(text: str) -> bool:
    head = text[:_SNIFFED].lstrip()
    return head.startswith("<") and re.search(r"<(\w+:|!DOCTYPE\s+)?log[\s>/\[]", head) is not None


def from_xes(text: str, where: str, limit: int) -> Table:
    """Read the events. `limit` is the most bytes for the grid of cells, empty ones included."""
    blank = re.match(r"\s*", text)
    begin = blank.end() if blank else 0  # XML allows nothing before its declaration
    reader = _Reader(where, text.count("\n", 0, begin), limit)
    try:
        for offset in range(begin, len(text), _CHUNK):
            reader.parser.Parse(text[offset : offset + _CHUNK], offset + _CHUNK >= len(text))
            events, keys = len(reader.lines), len(reader.columns)
            check_size(f"{where}, at {events:,} events by {keys:,} attributes,", 8 * events * keys, limit)
    except expat.ExpatError as error:
        raise reader.fault(f"not well-formed XML: {expat.ErrorString(error.code)}") from None
    if not reader.lines:
        raise InputError(f"{where} is an XES log with no events.")
    cells = tuple(_spread(rows, values, len(reader.lines)) for rows, values in reader.columns.values())
    return Table(where, tuple(reader.columns), cells, np.array(reader.lines))


def _spread(rows: list[int], values: list[str], count: int) -> pa.ChunkedArray:
    """A column of `count` cells, with `values` at `rows` and the rest empty."""
    positions = np.full(count, len(values))
    positions[rows] = np.arange(len(values))
    cells = np.array([*values, ""], object)[positions]
    return pa.chunked_array([cells[row : row + _ROWS] for row in range(0, count, _ROWS)], pa.string())


class _Reader:
    def __init__(self, where: str, lines_above: int, limit: int) -> None:
        self.where, self.lines_above, self.limit = where, lines_above, limit
        self.size = self.next_check = 0  # in bytes
        self.parser = expat.ParserCreate()
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.path: list[str] = []  # the elements that are open
        self.lines: list[int] = []  # of each event
        self.columns: defaultdict[str, tuple[list[int], list[str]]] = defaultdict(lambda: ([], []))  # rows and values
        self.trace: dict[str, str] = {}
        self.first_of_trace = 0
        self.case_names: set[str] = set()
        self.default_transition = ""

    @property
    def line(self) -> int:
        return self.lines_above + self.parser.CurrentLineNumber

    def fault(self, reason: str) -> InputError:
        return InputError(f"{self.where}, line {self.line}: {reason}.")

    def _doctype(self, *_: object) -> None:
        raise self.fault("a DOCTYPE is not supported, since it can define entities and name other files; remove it")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, parents = name.rpartition(":")[2], self.path[1:]
        if not self.path and tag != "log":
            raise self.fault(f"this is not XES: it starts with <{name[:40]}>, not <log>")
        if len(self.path) >= MAX_DEPTH:
            raise self.fault(f"elements may nest at most {MAX_DEPTH} deep")
        self.path.append(tag)
        if tag == "trace" and not parents:
            self.trace, self.first_of_trace = {}, len(self.lines)
        elif tag == "event" and parents in ([], ["trace"]):
            self.lines.append(self.line)
            if self.default_transition:
                self._put(_TRANSITION, self.default_transition, len(self.lines) - 1)
        elif "key" in attributes and "value" in attributes:
            key, value = attributes["key"], attributes["value"]
            if parents in (["trace", "event"], ["event"]):
                self._put(key, value, len(self.lines) - 1)
            elif parents == ["trace"]:
                self.trace[f"case:{key}"] = value
            elif parents == ["global"] and key == _TRANSITION:  # other defaults are placeholders, such as 1970
                self.default_transition = value

    def _end(self, _: str) -> None:
        if self.path.pop() != "trace" or len(self.path) != 1:
            return
        # Each trace is a case of its own, even if it has no name or that of another.
        name = self.trace.get(_CASE, "").strip()
        if not name or name in self.case_names:
            name = f"{name} (trace {len(self.case_names) + 1})".strip()
        self.case_names.add(name)
        rows = range(self.first_of_trace, len(self.lines))
        for key, value in {**self.trace, _CASE: name}.items():
            for row in rows:
                self._put(key, value, row)

    def _put(self, key: str, value: str, row: int) -> None:
        rows, values = self.columns[key]
        if len(self.columns) > MAX_COLUMNS:
            raise self.fault(f"a log may have at most {MAX_COLUMNS:,} different attributes")
        self.size += len(value) + _CELL_BYTES
        if self.size > self.next_check:  # a trace's attributes recur in each event, so the table can outgrow the file
            check_size(f"{self.where}, as a table,", self.size, self.limit)
            self.next_check = min(self.size + _CHUNK, self.limit)
        if rows and rows[-1] == row:
            values[-1] = value
        else:
            rows.append(row)
            values.append(value)
