"""A result as plain text, as HTML and as CSV. Nothing is ever cut to fit."""

import csv
import html
import io
import json
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsens.records import OptimumRecord, Record, element_names
from jaxsens.report.sheet import Column, element_labels, sheet
from jaxsens.terminal import printable

_MAX_ALIGNED = 16  # past this width, numbers are set flush right rather than on their decimal points
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")


def to_text(result: Record, warnings: bool = True) -> str:
    heading, tables, footing = sheet(result, warnings)
    return "\n\n".join("\n".join(lines) for lines in (heading, *map(_lines, tables), footing) if lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _lines(table: list[Column]) -> list[str]:
    padded = []
    for title, cells, numeric in table:
        cells = [title, *(_on_the_point(cells) if numeric else cells)]
        width = max(map(_width, cells))
        gaps = [" " * (width - _width(cell)) for cell in cells]
        column = [gap + cell if numeric else cell + gap for gap, cell in zip(gaps, cells, strict=True)]
        padded.append([column[0], "-" * width, *column[1:]])
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]


def _on_the_point(cells: list[str]) -> list[str]:
    tails = [len(re.sub(r"^[^.e]*", "", cell)) for cell in cells]
    longest = max(tails)
    aligned = [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]
    return aligned if max(map(len, aligned)) <= _MAX_ALIGNED else cells


def to_html(result: Record) -> str:
    heading, tables, footing = sheet(result, warnings=True)
    parts = [*(f"<p>{_escaped(line)}</p>" for line in heading), *map(_html_table, tables)]
    parts.append("<p>" + "<br>".join(map(_escaped, footing)) + "</p>")
    # The classes stop Jupyter from reading "$...$" in a name as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _escaped(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _html_table(table: list[Column]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        sides = ["right" if column.numeric else "left" for column in table]
        pairs = zip(sides, map(_escaped, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"

    body = "\n".join(line("td", cells) for cells in zip(*(column.cells for column in table), strict=True))
    return (
        f"<table>\n<thead>{line('th', [column.title for column in table])}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )


def to_csv(result: Record, separator: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(map(_csv_cell, line) for line in grid(result))
    return text.getvalue()


def grid(result: Record) -> list[Sequence[object]]:
    """The result as a table: a header, then each row at full precision.

    Each parameter of a what-if point, each share of the variance, and each element of a solution, gets a column.
    """
    records, labels = [], element_labels(result)
    solution: dict[str, object] = {}
    if isinstance(result, OptimumRecord):
        for name, value in (result.solution or {}).items():
            for element, number in zip(element_names(name, np.shape(value)), np.ravel(value), strict=True):
                solution[f"solution.{element}" + (f" ({labels[element]})" if element in labels else "")] = number
        solution["verdict"] = result.verdict
    for row in result.rows:
        record = row.to_dict()
        point = record.pop("at", None) or {}
        shares = {f"share.{name}": share for name, share in record.pop("shares", {}).items()}
        records.append(record | {f"at.{name}": value for name, value in point.items()} | shares | solution)
    keys = ["measure", "wrt", "method", "estimate", "stderr", "low", "high"]
    keys = list(dict.fromkeys([*keys, *(key for record in records for key in record)]))
    return [keys, *([record.get(key) for key in keys] for record in records)]


def _csv_cell(value: object) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool | list | tuple):
        return json.dumps(value)
    if isinstance(value, int | float):
        return repr(value)
    # A spreadsheet would run such a cell as a formula; one that splits at semicolons would run what follows them.
    return ";".join("'" + part if _FORMULA.match(part) else part for part in printable(value).split(";"))
