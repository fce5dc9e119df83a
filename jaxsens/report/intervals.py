"""Estimates as dots with their intervals: by measure, and by method."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsens.records import ComparisonRecord, Record, Row, SelectionRecord, row_label
from jaxsens.report.canvas import BLUE, GREY, LITERAL, RED, label, panels, wrapped
from jaxsens.report.sheet import element_labels, named, problem, quantity, ranked
from jaxsens.report.words import percent, short, to_precision

ROW_INCHES = 0.3
_MOST_CANDIDATES = 40
FEWER = "choose fewer measures or parameters"
Key = TypeVar("Key", bound=Hashable)


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def figures(row: Row) -> str:
    estimate, low, high = to_precision([row.estimate, row.low, row.high], row.stderr)
    return f"{estimate}  [{low}, {high}]" + (f" {row.extra['unit']}" if row.extra.get("unit") else "")


def caveat(result: Record) -> str:
    """For the end of a title. A picture travels without its warnings, so it says that they exist."""
    count = len(result.warnings)
    return " (interrupted)" if result.interrupted else f" (see the {count} warning{'s' * (count > 1)})" * bool(count)


def titled(result: Record, subject: str) -> str:
    return f"{subject}, with {percent(result.confidence)} intervals{caveat(result)}"


def doubt(row: Row) -> str:
    """The warning for a row that is invalid or unreliable, or "" for any other row."""
    doubts = {"valid": "not valid here", "reliable": "not reliable"}
    return next((words for key, words in doubts.items() if row.extra.get(key) is not None and not row.extra[key]), "")


def forest(panel: Axes, rows: Sequence[Row], names: Sequence[str], remarks: Sequence[str]) -> None:
    """Draw a forest plot: each row's interval, between its name and its remark. A doubtful row is a red cross."""
    for place, row in enumerate(rows):
        wrong = doubt(row)
        if math.isfinite(row.low) and math.isfinite(row.high):
            panel.plot([row.low, row.high], [place] * 2, "|-", color=RED if wrong else BLUE, markersize=7)
        panel.plot(row.estimate, place, "x" if wrong else "o", color=RED if wrong else BLUE, markersize=5)
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.set_yticks(range(len(rows)), [wrapped(name, 3.5) for name in names], **LITERAL)
    panel.locator_params(axis="x", nbins=5)
    panel.spines["left"].set_visible(False)
    panel.tick_params(axis="y", length=0)
    for place, (row, remark) in enumerate(zip(rows, remarks, strict=True)):
        style: dict[str, Any] = {"color": RED if doubt(row) else GREY, "fontsize": 8.5} | LITERAL
        panel.text(
            1.02,
            place,
            wrapped(f"{remark.rstrip()}  {doubt(row)}", 5),
            transform=panel.get_yaxis_transform(),
            va="center",
            **style,
        )


def shown_rows(result: Record) -> dict[str, list[Row]]:
    """Each measure's derivatives, or its value where it has none."""
    groups = grouped(result.rows, lambda row: row.measure)
    return {measure: [row for row in rows if row.wrt] or rows for measure, rows in groups.items()}


def draw_measure(panel: Axes, result: Record, measure: str, rows: Sequence[Row]) -> None:
    labels = element_labels(result)
    names = [f"d / d {named(row.wrt, labels)}" if row.wrt else "value" for row in rows]
    forest(panel, rows, names, [f"{figures(row)}  {row.method}" for row in rows])
    if rows[0].wrt:
        panel.axvline(0, color=GREY, linewidth=0.8)
    values = [row for row in result.rows if row.measure == measure and row.wrt is None]
    title = row_label(measure, None, rows[0].time)
    label(panel, f"{title} = {figures(values[0])}  {doubt(values[0])}" if values else title)


def plot_estimates(result: Record) -> Figure:
    groups = shown_rows(result)
    subject = "Derivatives" if any(row.wrt for row in result.rows) else "Values"
    heights = [ROW_INCHES * len(rows) + 0.1 for rows in groups.values()]
    figure, axes = panels(heights, titled(result, subject), width=8, remedy=FEWER)
    for panel, (measure, rows) in zip(axes, groups.items(), strict=True):
        draw_measure(panel, result, measure, rows)
    return figure


def plot_selection(result: SelectionRecord) -> Figure:
    """The leading candidates, each with two standard errors on either side."""
    ran = [one for one in ranked(result) if one["estimate"] is not None]
    shown, (measure,) = ran[:_MOST_CANDIDATES], result.objective.values()
    rows = [
        Row(measure, None, "", x, error, x - 2 * error, x + 2 * error)
        for x, error in ((one["estimate"], one["stderr"]) for one in shown)
    ]
    which = f"The best {len(shown)} of {len(ran):,} candidates" if len(shown) < len(ran) else "The candidates"
    title = f"{problem(result)} {which}, ± 2 standard errors{caveat(result)}"
    figure, (panel,) = panels([ROW_INCHES * len(rows) + 0.1], title, width=8)
    forest(panel, rows, [short(one["at"]) for one in shown], [one["status"] for one in shown])
    label(panel, measure)
    return figure


def plot_comparison(result: ComparisonRecord) -> Figure:
    shown = [row for rows in shown_rows(result).values() for row in rows]
    groups, labels = grouped(shown, lambda row: (row.measure, row.wrt)), element_labels(result)
    heights = [ROW_INCHES * len(rows) + 0.1 for rows in groups.values()]
    figure, axes = panels(heights, titled(result, "Estimates by method"), 1 + (len(groups) > 4), 7.5, FEWER)
    for panel, rows in zip(axes, groups.values(), strict=True):
        draw_methods(panel, rows, labels)
    return figure


def draw_methods(panel: Axes, rows: Sequence[Row], labels: Mapping[str, str]) -> None:
    forest(panel, rows, [row.method for row in rows], [f"{figures(row)}  {_standing(row)}" for row in rows])
    if valid := [row for row in rows if not doubt(row) and math.isfinite(row.high - row.low)]:
        tightest = min(valid, key=lambda row: row.stderr)  # a band to judge the others against
        panel.axvspan(tightest.low, tightest.high, color=BLUE, alpha=0.1, linewidth=0)
    label(panel, row_label(quantity(rows[0], labels), None, rows[0].time))


def _standing(row: Row) -> str:
    efficiency = row.extra.get("efficiency")
    if doubt(row) or efficiency is None or not math.isfinite(efficiency):
        return ""
    return "most efficient" if efficiency == 1 else f"{short(float(efficiency), 2)} × the time"
