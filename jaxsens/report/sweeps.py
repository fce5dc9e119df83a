"""Pictures that compare estimators: their variance across a sweep, and their histograms."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsens.errors import InputError
from jaxsens.records import ComparisonRecord, Row, row_label
from jaxsens.report.canvas import BLUE, GREY, RED, label, legend, line_style, name_places, panels
from jaxsens.report.intervals import FEWER, caveat, doubt, grouped
from jaxsens.report.sheet import element_labels, quantity
from jaxsens.report.words import short

_BINS = 60


def is_sweep(result: ComparisonRecord) -> bool:
    return len({_case(row) for row in result.rows}) > 1


def _case(row: Row) -> str:
    if "horizon" in row.extra:
        return f"horizon {short(row.extra['horizon'], 12)}"
    return short(row.extra["at"], 12) if "at" in row.extra else ""


def _title(row: Row, result: ComparisonRecord) -> str:
    return row_label(quantity(row, element_labels(result)), None, row.time)


def plot_sweep(result: ComparisonRecord) -> Figure:
    """For each derivative: each method's variance, and its variance × time, across the sweep."""
    groups = grouped((row for row in result.rows if row.wrt), lambda row: row.label)
    title = f"The variance of each method, and what it costs{caveat(result)}"
    figure, axes = panels([2.6] * 2 * len(groups), title, 2, 5.0, FEWER)
    methods, (axis, places) = list(dict.fromkeys(row.method for row in result.rows)), _axis(result.rows)
    heights: dict[str, Callable[[Row], float]] = {
        "variance of one sample": lambda row: row.extra["variance"],
        "variance × seconds": lambda row: row.stderr**2 * row.extra["seconds"],
    }
    for number, rows in enumerate(groups.values()):
        for panel, (name, height) in zip(axes[2 * number :], heights.items(), strict=False):
            _draw_lines(panel, rows, methods, places, height)
            if not axis:
                name_places(panel, list(places))
            elif min(places.values()) > 0:
                panel.set_xscale("log")
            label(panel, _title(rows[0], result), axis, name)
    return figure


def _axis(rows: Sequence[Row]) -> tuple[str, dict[str, float]]:
    """The name of the one number that varies, or "" if there is none; and each case's place on the axis."""
    points = {_case(row): row.extra.get("at") or {"horizon": row.extra.get("horizon")} for row in rows}
    names = dict.fromkeys(name for point in points.values() for name in point)
    varied = [name for name in names if len({repr(point.get(name)) for point in points.values()}) > 1]
    if len(varied) == 1 and all(isinstance(point.get(varied[0]), int | float) for point in points.values()):
        return varied[0], {case: point[varied[0]] for case, point in points.items()}
    return "", {case: place for place, case in enumerate(points)}


def _draw_lines(
    panel: Axes,
    rows: Sequence[Row],
    methods: Sequence[str],
    places: Mapping[str, float],
    height: Callable[[Row], float],
) -> None:
    entries = []
    for method, own in grouped(sorted(rows, key=lambda row: places[_case(row)]), lambda row: row.method).items():
        x, y = np.array([(places[_case(row)], height(row)) for row in own], float).T
        is_wrong, shown = np.array([bool(doubt(row)) for row in own]), np.where(y > 0, y, np.nan)
        (line,) = panel.plot(x, shown, marker="o", markersize=4, **line_style(methods.index(method)))
        panel.plot(x[is_wrong], shown[is_wrong], "x", color=RED, markersize=9)
        remarks = ["×: not valid"] * bool(is_wrong.any()) + ["not drawn where zero"] * bool((y == 0).any())
        entries.append((line, method + (f" ({'; '.join(remarks)})" if remarks else "")))
    if any(height(row) > 0 for row in rows):
        panel.set_yscale("log")
    legend(panel, entries)


def plot_histograms(result: ComparisonRecord) -> Figure:
    """A panel for each derivative and method, on an axis of its own."""
    if not result.per_sample:
        raise InputError("this result holds no samples; only a fresh one from compare(..., histograms=True) does.")
    rows = [result.rows[place] for place in result.per_sample]
    widest = max(map(len, grouped(rows, lambda row: (row.label, _case(row))).values()))
    title = f"Single samples of each estimator, with its mean{caveat(result)}"
    figure, axes = panels([1.7] * len(rows), title, widest, 3.8, FEWER)
    for panel, row, values in zip(axes, rows, result.per_sample.values(), strict=True):
        is_constant = np.ptp(values) <= 1e-9 * abs(values).max()
        edges = values[0] + np.linspace(-1, 1, _BINS + 2) * (abs(values[0]) or 1) if is_constant else _BINS
        panel.hist(values, edges, log=True, color=RED if doubt(row) else BLUE)  # type: ignore[arg-type]
        panel.set_ylim(bottom=0.5)
        panel.axvline(row.estimate, color=GREY, linewidth=1)
        panel.locator_params(axis="x", nbins=5)
        heading = ", ".join(filter(None, [f"{row.method}: {_title(row, result)}", _case(row), doubt(row)]))
        label(panel, heading, f"standard deviation {short(float(values.std(ddof=1)), 3)}", "samples")
    return figure
