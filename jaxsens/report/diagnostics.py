"""The figure for an observed queue's log: plots that check the assumptions, above the estimated derivatives."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsens.records import TraceRecord
from jaxsens.report.canvas import BLUE, GREY, grid_of, label, legend, name_places, titled_figure
from jaxsens.report.intervals import ROW_INCHES, draw_measure, plot_estimates, shown_rows, titled

_TIMES = {"interarrival": "Times between arrivals", "service": "Service times"}


def plot_trace(result: TraceRecord) -> Figure:
    facts = result.diagnostics
    if "arrivals" not in facts:  # the user's own per-cycle arrays
        return plot_estimates(result)
    measures = {measure: rows for measure, rows in shown_rows(result).items() if rows[0].wrt}
    heights = [ROW_INCHES * len(rows) + 0.1 for rows in measures.values()]
    heights += [2.4] * ("roster" in facts)
    figure = titled_figure(titled(result, "The log and its derivatives"), 10, 6 + sum(heights) + 0.8 * len(heights))
    above, below = figure.subfigures(2, height_ratios=[6, sum(heights) + 0.8 * len(heights)], squeeze=False).flat
    axes = [*grid_of(above, [1, 1], 2, 4), *grid_of(below, heights, 1, len(heights))]
    _arrivals(axes[0], facts["arrivals"], facts["unit"])
    _sizes(axes[1], facts["cycles"])
    for panel, (key, title) in zip(axes[2:], _TIMES.items(), strict=False):
        _quantiles(panel, facts[key], title, facts["unit"])
    if "roster" in facts:
        _roster(axes.pop(), facts["roster"])
    for panel, (measure, rows) in zip(axes[4:], measures.items(), strict=True):
        draw_measure(panel, result, measure, rows)
    return figure


def _roster(panel: Axes, roster: Mapping[str, Any]) -> None:
    entries = [(panel.bar(range(len(roster["counts"])), roster["counts"], color=BLUE, alpha=0.6)[0], "in the model")]
    for key, marker in (("at_work", "."), ("on_duty", "_")):
        if roster[key]:
            entries.append((panel.plot(roster[key], marker, color="black")[0], key.replace("_", " ")))
    name_places(panel, roster["hours"])
    legend(panel, entries, beside=True)
    label(panel, "Servers by the hour")


def _arrivals(panel: Axes, profile: Mapping[str, Any], unit: str) -> None:
    rates, hour = np.array(profile["rates"], float), profile["first_hour"]
    edges = np.arange(len(rates) + 1) * profile["every"] if hour is None else hour + np.arange(len(rates) + 1)
    panel.stairs(rates, edges, fill=True, color=BLUE, alpha=0.6)
    legend(panel, [(panel.axhline(rates.mean(), color=GREY, linestyle="--", linewidth=1), "a steady rate")])
    panel.set_ylim(0, 1.25 * rates.max())
    label(panel, "Arrival rate", "hour of the day" if hour is not None else f"time ({unit})", f"per {unit}")


def _sizes(panel: Axes, cycles: Mapping[str, Any]) -> None:
    edges, counts = cycles["edges"], cycles["counts"]
    names = [f"{a:,}" if b == a + 1 else f"{a:,}–{b - 1:,}" for a, b in itertools.pairwise(edges)]
    first = int(np.flatnonzero(counts)[0])
    bars = panel.bar(range(len(counts) - first), counts[first:], color=BLUE, alpha=0.6)
    panel.bar_label(bars, [f"{count:,}" for count in counts[first:]], fontsize=8)
    panel.set_xticks(range(len(bars)), names[first:], rotation=40, ha="right", rotation_mode="anchor", fontsize=8)
    panel.margins(y=0.12)
    panel.grid(False, axis="x")
    label(panel, f"Sizes of the {cycles['kind']}", "customers", cycles["kind"])


def _quantiles(panel: Axes, table: Mapping[str, Any], title: str, unit: str) -> None:
    panel.plot(table["fitted"], table["observed"], "o", color=BLUE, markersize=3)
    legend(panel, [(panel.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1), "a perfect fit")])
    label(panel, title, f"quantiles of the fitted {table['family']} ({unit})", f"observed ({unit})")
