"""Plots of time courses: a measure's estimates at several times, drawn as a curve with a confidence band.

A row does not say whether it was read at its time or taken over the period up to it. So each is a dot at its time, and
nothing is drawn before the first or after the last.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsens.records import ComparisonRecord, Record, Row
from jaxsens.report.canvas import (
    BLUE,
    COLOURS,
    GREY,
    MAX_PANELS,
    PALE,
    RED,
    grid_of,
    label,
    legend,
    require_room,
    titled_figure,
)
from jaxsens.report.intervals import (
    FEWER,
    ROW_INCHES,
    doubt,
    draw_measure,
    draw_methods,
    grouped,
    plot_estimates,
    shown_rows,
    titled,
)
from jaxsens.report.sheet import element_labels, named, quantity

MAX_STACKED = 6  # derivatives in a column under their measure
MAX_APART = 24  # derivatives of one measure that each get a panel
_MAX_DOTS, _MAX_BARS, _COLUMNS = 60, 12, 3
Draw = Callable[[Axes], None]
Course = Mapping[str | None, Sequence[Row]]  # one measure's rows, by `wrt`


class _Section(NamedTuple):
    """A strip of the figure. Its panels fill it row by row."""

    heights: Sequence[float]
    columns: int
    draws: Sequence[Draw]


def is_course(rows: Sequence[Row]) -> bool:
    """Whether the rows cover more than one time, and so can be drawn as a curve."""
    return len({row.time for row in rows}) > 1


def band(panel: Axes, rows: Sequence[Row], colour: str = BLUE) -> Artist:
    """Draw the estimates over time, with their confidence band. An invalid or unreliable row is a red cross."""
    table = np.array(sorted((row.time, row.estimate, row.low, row.high) for row in rows), float)
    times, estimate, low, high = np.where(np.isfinite(table), table, np.nan).T
    panel.fill_between(times, low, high, color=colour, alpha=0.22, linewidth=0)
    if len(times) <= _MAX_BARS:  # the band between them is only a guide
        panel.vlines(times, low, high, color=colour, linewidth=0.9)
    style = "o-" if len(times) <= _MAX_DOTS else "-"
    (line,) = panel.plot(times, estimate, style, color=colour, markersize=2.5, linewidth=1.2)
    if doubted := [(row.time, row.estimate) for row in rows if doubt(row)]:
        panel.plot(*np.array(doubted, float).T, "x", color=RED, markersize=6)
    return line


def with_doubts(name: str, rows: Sequence[Row]) -> str:
    doubts = dict.fromkeys(filter(None, map(doubt, rows)))
    return f"{name} (× {', '.join(doubts)})" if doubts else name


def plot_courses(result: Record) -> Figure:
    """A figure of each measure over time, above its derivatives. Measures without several times come last."""
    measures, labels = grouped(result.rows, lambda row: row.measure), element_labels(result)
    courses = [grouped(rows, lambda row: row.wrt) for rows in measures.values() if is_course(rows)]
    if not courses:
        return plot_estimates(result)
    rest = {name: rows for name, rows in shown_rows(result).items() if not is_course(rows)}
    apart = max(map(len, courses)) <= MAX_APART + 1 and sum(map(len, courses)) + len(rest) <= MAX_PANELS
    sections = list(_sections([_draws(course, labels, apart) for course in courses], 1.3 if apart else 2.4))
    if rest:
        draws = [partial(draw_measure, result=result, measure=name, rows=rows) for name, rows in rest.items()]
        sections.append(_Section([ROW_INCHES * len(rows) + 0.1 for rows in rest.values()], 1, draws))
    subject = "Values and derivatives" if any(row.wrt for row in result.rows) else "Values"
    return _stacked(sections, titled(result, f"{subject} over time"), 4 if apart else 5)


def plot_compared_courses(result: ComparisonRecord) -> Figure:
    shown = [row for rows in shown_rows(result).values() for row in rows]
    groups, labels = grouped(shown, lambda row: (row.measure, row.wrt)).values(), element_labels(result)
    curves = [partial(_by_method, rows=rows, labels=labels) for rows in groups if is_course(rows)]
    rest = [rows for rows in groups if not is_course(rows)]
    forests = [partial(draw_methods, rows=rows, labels=labels) for rows in rest]
    columns = 1 + (len(curves) > 2)
    sections = [
        _Section([2.2] * math.ceil(len(curves) / columns), columns, curves),
        _Section([ROW_INCHES * len(rows) + 0.1 for rows in rest], 1, forests),
    ]
    return _stacked([section for section in sections if section.draws], titled(result, "Estimates by method"), 6)


def _draws(course: Course, labels: Mapping[str, str], apart: bool) -> list[Draw]:
    slopes = [rows for wrt, rows in course.items() if wrt]
    together = not apart and len(slopes) > 1
    alone = [rows for wrt, rows in course.items() if not (wrt and together)]
    draws: list[Draw] = [partial(_alone, rows=rows, labels=labels) for rows in alone]
    return draws + [partial(_together, slopes=slopes, labels=labels)] * together


def _sections(measures: Sequence[Sequence[Draw]], slope_inches: float) -> Iterator[_Section]:
    """The figure's strips: a column for each measure, or a grid for each if any has too many derivatives to stack."""
    depth = max(map(len, measures))
    if depth > MAX_STACKED + 1:
        for value, *slopes in measures:
            yield _Section([2.2], 1, [value])
            if slopes:
                yield _Section([slope_inches] * math.ceil(len(slopes) / _COLUMNS), _COLUMNS, slopes)
        return
    columns = math.ceil(len(measures) / math.ceil(len(measures) / _COLUMNS))
    for start in range(0, len(measures), columns):
        beside = [*measures[start : start + columns], *[()] * columns][:columns]
        draws = [column[level] if level < len(column) else Axes.remove for level in range(depth) for column in beside]
        yield _Section([2.2] + [slope_inches] * (depth - 1), columns, draws)


def _stacked(sections: Sequence[_Section], title: str, column_inches: float) -> Figure:
    heights = [sum(section.heights) + 0.7 * len(section.heights) for section in sections]
    count = sum(draw is not Axes.remove for section in sections for draw in section.draws)
    require_room(count, sum(sum(section.heights) for section in sections), FEWER)
    figure = titled_figure(title, max(8, column_inches * max(section.columns for section in sections)), sum(heights))
    strips = figure.subfigures(len(sections), height_ratios=heights, squeeze=False).flat
    for strip, (rows, columns, draws) in zip(strips, sections, strict=True):
        for panel, draw in zip(grid_of(strip, rows, columns, len(draws)), draws, strict=True):
            draw(panel)
    return figure


def _alone(panel: Axes, rows: Sequence[Row], labels: Mapping[str, str]) -> None:
    band(panel, rows, COLOURS[2] if rows[0].wrt else BLUE)
    if rows[0].wrt:
        panel.axhline(0, color=GREY, linewidth=0.8)
    label(panel, with_doubts(quantity(rows[0], labels), rows), x="time")


def _together(panel: Axes, slopes: Sequence[Sequence[Row]], labels: Mapping[str, str]) -> None:
    """Draw a measure's derivatives in one panel. The largest get a name and a band; the rest are pale lines."""
    ranked = sorted(slopes, key=lambda rows: -np.nan_to_num([abs(row.estimate) for row in rows]).max())
    entries = [
        (band(panel, rows, colour), with_doubts(f"d / d {named(str(rows[0].wrt), labels)}", rows))
        for rows, colour in zip(ranked, COLOURS, strict=False)
    ]
    if rest := ranked[len(COLOURS) :]:
        points = [point for rows in rest for point in [*((row.time, row.estimate) for row in rows), (np.nan, np.nan)]]
        (line,) = panel.plot(*np.array(points, float).T, color=PALE, linewidth=0.6, zorder=0.9)
        entries.append((line, f"the other {len(rest):,}"))
    panel.axhline(0, color=GREY, linewidth=0.8)
    legend(panel, entries, beside=True)
    label(panel, f"Derivatives of {slopes[0][0].measure}", x="time")


def _by_method(panel: Axes, rows: Sequence[Row], labels: Mapping[str, str]) -> None:
    entries = [
        (band(panel, method_rows, COLOURS[index % len(COLOURS)]), with_doubts(method, method_rows))
        for index, (method, method_rows) in enumerate(grouped(rows, lambda row: row.method).items())
    ]
    legend(panel, entries, beside=True)
    label(panel, quantity(rows[0], labels), x="time")
