"""What-if curves with their bands, and the history of an optimisation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsens.records import OptimumRecord, Row, WhatIfRecord, row_label
from jaxsens.report.canvas import (
    BLUE,
    GREY,
    MAX_NAMED_LINES,
    PALE,
    RED,
    colour_among,
    evenly_spaced,
    label,
    legend,
    line_style,
    name_places,
    panels,
)
from jaxsens.report.courses import band, is_course, plot_courses
from jaxsens.report.intervals import ROW_INCHES, figures, forest, grouped, titled
from jaxsens.report.sheet import element_labels, limit_of, named, problem, time_labels
from jaxsens.report.words import percent, short


def plot_what_if(result: WhatIfRecord) -> Figure:
    groups, title = grouped(result.rows, lambda row: row.measure), titled(result, "Predictions")
    axis = _axis([row.extra["at"] for row in result.rows])
    if axis is None:
        heights = [3.0 if is_course(rows) else ROW_INCHES * len(rows) + 0.1 for rows in groups.values()]
        figure, axes = panels(heights, title, width=8, remedy="choose fewer measures or points")
    else:
        figure, axes = panels([3.0] * len(groups), title, columns=2, width=6.5 if len(groups) == 1 else 5.2)
    for panel, (measure, rows) in zip(axes, groups.items(), strict=True):
        # Whichever has more values, the time or the parameter, runs along the axis.
        if len({row.time for row in rows}) > (len({row.extra["at"][axis] for row in rows}) if axis else 1):
            _courses(panel, rows)
            label(panel, measure, x="time")
            continue
        if axis is None:
            forest(panel, rows, [short(row.extra["at"]) for row in rows], [figures(row) for row in rows])
        else:
            _curves(panel, rows, axis, result.simulated)
        name = measure if is_course(rows) else row_label(measure, None, rows[0].time)
        label(panel, name, x=named(axis, element_labels(result)) if axis else "")
    return figure


def _courses(panel: Axes, rows: Sequence[Row]) -> None:
    curves = grouped(rows, lambda row: short(row.extra["at"], 12) or "the given parameters")
    entries = [
        (band(panel, curve, colour_among(i, len(curves))), name) for i, (name, curve) in enumerate(curves.items())
    ]
    legend(panel, evenly_spaced(entries), beside=len(entries) > 4)


def _at_time(time: float | None) -> str:
    return "" if time is None else f"at time {short(time, 12)}"


def _others(point: Mapping[str, object], axis: str) -> str:
    return short({name: value for name, value in point.items() if name != axis}, 12)


def _axis(points: Sequence[Mapping[str, Any]]) -> str | None:
    """The parameter for the x-axis: the one along which the points form the fewest curves. None if they scatter."""
    names = [name for name in points[0] if all(name in p and np.ndim(p[name]) == 0 for p in points)] if points else []
    curves = {name: len({_others(point, name) for point in points}) for name in names}
    best = min(curves, key=curves.__getitem__, default=None)
    return best if best and 2 * curves[best] <= len({short(point, 12) for point in points}) else None


def _curves(panel: Axes, rows: Sequence[Row], axis: str, simulated: Sequence[Mapping[str, Any]]) -> None:
    timed, entries = is_course(rows), list[tuple[Artist, str]]()
    curves = grouped(rows, lambda row: f"{_others(row.extra['at'], axis)} {_at_time(row.time) * timed}".strip())
    for index, (name, curve) in enumerate(curves.items()):
        table = sorted((row.extra["at"][axis], row.estimate, row.low, row.high) for row in curve)
        x, estimate, low, high = np.array(table, float).T
        colour = colour_among(index, len(curves))
        panel.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0)
        (line,) = panel.plot(x, estimate, "o-" if len(x) <= 40 else "-", color=colour, markersize=3.5, linewidth=1.2)
        entries += [(line, name)] if name else []
    places = {point[axis] for point in simulated if axis in point}
    marks = [panel.axvline(place, color=GREY, linestyle="--", linewidth=0.9) for place in places]
    if entries := evenly_spaced(entries) + [(mark, "simulated") for mark in marks[:1]]:
        legend(panel, entries, beside=len(entries) > 4)


def plot_optimum(result: OptimumRecord) -> Figure:
    iterations = result.history.get("iteration", ())
    if not len(iterations):
        return plot_courses(result)
    roles = {measure: verb for verb, measure in result.objective.items()}
    names = dict.fromkeys([*roles, *(constraint["measure"] for constraint in result.constraints)])
    drawn = {name: history for name in names if (history := _by_time(result, name))}
    courses = [name for name in drawn if is_course(_values(result, name))]
    variables: dict[str, dict[str, Sequence[float]]] = {}
    for element, values in result.history.get("variables", {}).items():
        variables.setdefault(element.partition("[")[0], {})[element] = values
    outcome = " No feasible point was found." * (result.solution is None) + " Interrupted." * result.interrupted
    solved = result.solution or {}
    lists = [name for name, labels in result.labels.items() if np.shape(solved.get(name, 0)) == (len(labels),)]
    heights = [2.4] * len(lists) + [1.7] * (len(courses) + (searched := len(drawn) + len(variables)))
    figure, axes = panels(heights, problem(result) + outcome, width=10 if lists else 8)
    for panel, name in zip(axes, lists, strict=False):
        _labelled_solution(panel, result, name)
    for panel, measure in zip(axes[len(lists) :], courses, strict=False):
        _course_at_the_end(panel, result, measure)
    axes = axes[-searched:]
    for panel, (measure, history) in zip(axes, drawn.items(), strict=False):
        _measure_history(panel, result, measure, history)
        name = row_label(measure, None, next(iter(history))) if len(history) == 1 else measure
        label(panel, f"{name} (to {roles[measure]})" if measure in roles else f"{name} (constrained)")
    for panel, (name, elements) in zip(axes[len(drawn) :], variables.items(), strict=True):
        _variable_history(panel, name, elements, iterations, element_labels(result))
    for panel in axes[1:]:
        panel.sharex(axes[0])
    axes[-1].set_xlabel("iteration", fontsize=9)
    return figure


def _labelled_solution(panel: Axes, result: OptimumRecord, name: str) -> None:
    """Draw a bar chart of a variable whose elements have labels, such as a roster or a portfolio's weights."""
    assert result.solution is not None
    values = np.asarray(result.solution[name], float)
    entries = [(panel.bar(range(len(values)), values, color=BLUE, alpha=0.6)[0], "solution")]
    if len(given := np.ravel(result.history.get("given", {}).get(name, ()))) == len(values):
        entries.append((panel.plot(given, "_", color="black", markersize=9, markeredgewidth=1.5)[0], "as given"))
    if (values % 1 == 0).all():
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    name_places(panel, result.labels[name])
    legend(panel, entries, beside=True)
    label(panel, f"{name} at the solution")


def _course_at_the_end(panel: Axes, result: OptimumRecord, measure: str) -> None:
    rows, names = sorted(_values(result, measure), key=lambda row: row.time or 0), time_labels(result)
    if labelled := (measure, rows[0].time) in names:  # one step apart, as their labels are
        name_places(panel, [names[measure, row.time] for row in rows])
        rows = [replace(row, extra={**row.extra, "time": place}) for place, row in enumerate(rows)]
    legend(panel, [(band(panel, rows, "black"), _fresh(result)), *_limits(panel, result, measure)], beside=True)
    label(
        panel,
        f"{measure} at the {'closest point' if result.solution is None else 'solution'}",
        x="time" * (not labelled),
    )


def _values(result: OptimumRecord, measure: str) -> list[Row]:
    return [row for row in result.rows if row.measure == measure and row.wrt is None]


def _by_time(result: OptimumRecord, measure: str) -> dict[float | None, Sequence[float]]:
    """For each of the measure's times, its estimates over the iterations of the search."""
    history, times = result.history.get("measures", {}), [row.time for row in _values(result, measure)] or [None]
    return {time: history[key] for time in times if (key := row_label(measure, None, time)) in history}


def _fresh(result: OptimumRecord) -> str:
    return f"fresh samples, {percent(result.confidence)} interval"


def _measure_history(
    panel: Axes, result: OptimumRecord, measure: str, history: Mapping[float | None, Sequence[float]]
) -> None:
    iterations, entries = result.history["iteration"], list[tuple[Artist, str]]()
    names = time_labels(result)
    for index, (time, values) in enumerate(history.items()):
        (line,) = panel.plot(iterations, np.array(values, float), color=colour_among(index, len(history)), linewidth=1)
        name = names.get((measure, time)) or _at_time(time)
        entries.append((line, name if len(history) > 1 else "during the search"))
    entries = evenly_spaced(entries, 6)
    if len(rows := _values(result, measure)) == 1:  # several get a panel of their own
        panel.plot([iterations[-1]] * 2, [rows[0].low, rows[0].high], "_-", color="black")
        entries.append(
            (panel.plot(iterations[-1], rows[0].estimate, "o", color="black", markersize=4)[0], _fresh(result))
        )
    legend(panel, entries + _limits(panel, result, measure), beside=True)


def _limits(panel: Axes, result: OptimumRecord, measure: str) -> list[tuple[Artist, str]]:
    """Draw the measure's bounds, and shade what they rule out."""
    limits = dict.fromkeys(
        limit_of(constraint) for constraint in result.constraints if constraint["measure"] == measure
    )
    entries: list[tuple[Artist, str]] = [
        (panel.axhline(limit, color=RED, linestyle="--", linewidth=1.1), f"{words} {short(limit)}")
        for words, limit in limits
    ]
    bottom, top = panel.get_ylim()
    for words, limit in limits:
        if words != "equal to":
            panel.axhspan(limit, top if words == "at most" else bottom, color=RED, alpha=0.08, linewidth=0)
    panel.set_ylim(bottom, top)
    return entries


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
        lines = panel.plot(iterations, np.transpose(rest), color=PALE, linewidth=0.6)
        entries.append((lines[0], f"the other {len(rest):,}"))
    for index, element in enumerate(element for element in series if element in largest):
        (line,) = panel.plot(iterations, series[element], linewidth=1.3, **line_style(index))
        entries.insert(index, (line, named(element, labels)))
    label(panel, name)
    if list(series) != [name]:
        legend(panel, entries, beside=True)
