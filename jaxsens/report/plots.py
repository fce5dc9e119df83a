"""Plots of any result, or of sample paths. Each is a matplotlib figure that is not registered with pyplot."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsens.records import (
    ComparisonRecord,
    OptimumRecord,
    PathsRecord,
    Record,
    SelectionRecord,
    TraceRecord,
    WhatIfRecord,
    element_names,
)
from jaxsens.report.canvas import BLUE, COLOURS, label, panels
from jaxsens.report.courses import plot_compared_courses, plot_courses
from jaxsens.report.curves import plot_optimum, plot_what_if
from jaxsens.report.diagnostics import plot_trace
from jaxsens.report.intervals import plot_comparison, plot_selection
from jaxsens.report.sweeps import is_sweep, plot_sweep

MAX_PATHS = 50


def plot(result: Record) -> Figure:
    if isinstance(result, ComparisonRecord) and is_sweep(result):
        return plot_sweep(result)
    if isinstance(result, ComparisonRecord):
        timed = any(row.time is not None for row in result.rows)
        return plot_compared_courses(result) if timed else plot_comparison(result)
    if isinstance(result, WhatIfRecord):
        return plot_what_if(result)
    if isinstance(result, SelectionRecord):
        return plot_selection(result)
    if isinstance(result, OptimumRecord):
        return plot_optimum(result)
    return plot_trace(result) if isinstance(result, TraceRecord) else plot_courses(result)


def plot_paths(paths: PathsRecord) -> Figure:
    """A panel for each output of `simulate`, or for each element of one that is an array."""
    series = []
    for name, output in paths.outputs.items():
        values = np.asarray(output, float)
        columns = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        elements = element_names(name, values.shape[2:])
        series += [(element, name in paths.held, column) for element, column in zip(elements, columns, strict=True)]
    count = len(series[0][2]) if series else 0
    title = f"The first {MAX_PATHS} of {count:,} sample paths" if count > MAX_PATHS else f"{count} sample paths"
    columns_of_panels, title = 1 + (len(series) > 4), "A sample path" if count == 1 else title
    figure, axes = panels([1.6] * len(series), title, columns_of_panels, remedy="draw the arrays yourself")
    for panel, (name, held, values) in zip(axes, series, strict=True):
        for index, path in enumerate(values[:MAX_PATHS]):
            style: dict[str, Any] = (
                {"color": COLOURS[index]} if count <= len(COLOURS) else {"color": BLUE, "alpha": 0.3}
            )
            ends = np.arange(1, len(path) + 1) if paths.time is None else np.asarray(paths.time[index], float)
            if held:
                panel.plot(np.r_[0, ends], np.r_[path[:1], path], drawstyle="steps-pre", linewidth=1.1, **style)
            else:
                seen = ~np.isnan(path)  # an output may be observed in some steps only
                marker = "o" if seen.sum() <= 100 else ""
                panel.plot(ends[seen], path[seen], marker=marker, markersize=2.5, linewidth=0.9, **style)
        if paths.time is None:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if panel is not axes[0]:
            panel.sharex(axes[0])
        label(panel, name, x=("step" if paths.time is None else "time") * (panel in axes[-columns_of_panels:]))
    return figure
