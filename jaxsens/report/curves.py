"""What-if curves with their bands, and the history of an optimisation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsens.records import OptimumRecord, Row, WhatIfRecord
from jaxsens.report.canvas import BLUE, COLOURS, GREY, RED, label, legend, line_style, panels
from jaxsens.report.intervals import ROW_INCHES, figures, forest, grouped, plot_estimates, titled
from jaxsens.report.sheet import element_labels, limit_of, named, problem
from jaxsens.report.words import percent, short

MAX_NAMED_LINES = 12


def plot_what_if(result: WhatIfRecord) -> Figure:
    groups, title = grouped(result.rows, lambda row: row.measure), titled(result, "Predictions")
    axis = _axis([row.extra["at"] for row in result.rows])
    if axis is None:
        heights = [ROW_INCHES * len(rows) + 0.1 for rows in groups.values()]
        figure, axes = panels(heights, title, width=8, remedy="choose fewer measures or points")
    else:
        figure, axes = panels([3.0] * len(groups), title, columns=2, width=6.5 if len(groups) == 1 else 5.2)
    for panel, (measure, rows) in zip(axes, groups.items(), strict=True):
        if axis is None:
            forest(panel, rows, [short(row.extra["at"]) for row in rows], [figures(row) for row in rows])
        else:
            _curves(panel, rows, axis, result.simulated)
        label(panel, measure, x=named(axis, element_labels(result)) if axis else "")
    return figure


def _others(point: Mapping[str, object], axis: str) -> str:
    return short({name: value for name, value in point.items() if name != axis}, 12)


def _axis(points: Sequence[Mapping[str, Any]]) -> str | None:
    """The name along which the points form the fewest curves; None where they are scattered."""
    names = [name for name in points[0] if all(name in p and np.ndim(p[name]) == 0 for p in points)] if points else []
    curves = {name: len({_others(point, name) for point in points}) for name in names}
    best = min(curves, key=curves.__getitem__, default=None)
    return best if best and 2 * curves[best] <= len({short(point, 12) for point in points}) else None


def _curves(panel: Axes, rows: Sequence[Row], axis: str, simulated: Sequence[Mapping[str, Any]]) -> None:
    curves, entries = grouped(rows, lambda row: _others(row.extra["at"], axis)), []
    # Past a few curves, colours run in order and the legend names evenly spaced ones.
    spaced = set(np.linspace(0, len(curves) - 1, MAX_NAMED_LINES).round().astype(int))
    for index, (name, curve) in enumerate(curves.items()):
        table = sorted((row.extra["at"][axis], row.estimate, row.low, row.high) for row in curve)
        x, estimate, low, high = np.array(table, float).T
        colour = COLOURS[index] if len(curves) <= len(COLOURS) else colormaps["viridis"](0.9 * index / len(curves))
        panel.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0)
        (line,) = panel.plot(x, estimate, "o-" if len(x) <= 40 else "-", color=colour, markersize=3.5, linewidth=1.2)
        entries += [(line, name)] if name and index in spaced else []
    places = {point[axis] for point in simulated if axis in point}
    marks = [panel.axvline(place, color=GREY, linestyle="--", linewidth=0.9) for place in places]
    if entries := entries + [(mark, "simulated") for mark in marks[:1]]:
        legend(panel, entries, beside=len(entries) > 4)


def plot_optimum(result: OptimumRecord) -> Figure:
    iterations, measures = result.history.get("iteration", ()), result.history.get("measures", {})
    if not len(iterations):
        return plot_estimates(result)
    roles = {measure: verb for verb, measure in result.objective.items()}
    drawn = [name for name in dict.fromkeys([*roles, *(c["measure"] for c in result.constraints)]) if name in measures]
    variables: dict[str, dict[str, Sequence[float]]] = {}
    for element, values in result.history.get("variables", {}).items():
        variables.setdefault(element.partition("[")[0], {})[element] = values
    outcome = " No feasible point was found." * (result.solution is None) + " Interrupted." * result.interrupted
    figure, axes = panels([1.7] * (len(drawn) + len(variables)), problem(result) + outcome, width=8)
    for panel, measure in zip(axes, drawn, strict=False):
        _measure_history(panel, result, measure, iterations)
        label(panel, f"{measure} (to {roles[measure]})" if measure in roles else f"{measure} (constrained)")
    for panel, (name, elements) in zip(axes[len(drawn) :], variables.items(), strict=True):
        _variable_history(panel, name, elements, iterations, element_labels(result))
    for panel in axes[1:]:
        panel.sharex(axes[0])
    axes[-1].set_xlabel("iteration", fontsize=9)
    return figure


def _measure_history(panel: Axes, result: OptimumRecord, measure: str, iterations: Sequence[int]) -> None:
    values = np.array(result.history["measures"][measure], float)
    entries: list[tuple[Artist, str]] = [
        (panel.plot(iterations, values, color=BLUE, linewidth=1)[0], "during the search")
    ]
    for row in result.rows:
        if row.measure == measure and row.wrt is None:
            panel.plot([iterations[-1]] * 2, [row.low, row.high], "_-", color="black")
            (dot,) = panel.plot(iterations[-1], row.estimate, "o", color="black", markersize=4)
            entries.append((dot, f"fresh samples, {percent(result.confidence)} interval"))
    limits = [limit_of(constraint) for constraint in result.constraints if constraint["measure"] == measure]
    for words, limit in limits:
        entries.append((panel.axhline(limit, color=RED, linestyle="--", linewidth=1.1), f"{words} {short(limit)}"))
    bottom, top = panel.get_ylim()
    for words, limit in limits:
        panel.axhspan(limit, top if words == "at most" else bottom, color=RED, alpha=0.08, linewidth=0)
    panel.set_ylim(bottom, top)
    legend(panel, entries, beside=True)


def _variable_history(
    panel: Axes,
    name: str,
    elements: Mapping[str, Sequence[float]],
    iterations: Sequence[int],
    labels: Mapping[str, str],
) -> None:
    series = {element: np.array(values, float) for element, values in elements.items()}
    largest = sorted(series, key=lambda element: -abs(series[element][-1]))[: MAX_NAMED_LINES - 4]
    entries = []
    if rest := [values for element, values in series.items() if element not in largest]:
        lines = panel.plot(iterations, np.transpose(rest), color="#BBBBBB", linewidth=0.6)
        entries.append((lines[0], f"the other {len(rest):,}"))
    for index, element in enumerate(element for element in series if element in largest):
        (line,) = panel.plot(iterations, series[element], linewidth=1.3, **line_style(index))
        entries.insert(index, (line, named(element, labels)))
    label(panel, name)
    if list(series) != [name]:
        legend(panel, entries, beside=True)
