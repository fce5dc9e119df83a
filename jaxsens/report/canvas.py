"""What all the pictures share: a grid of panels, colours, and text that is never read as mathematics."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure, FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxsens.errors import InputError
from jaxsens.terminal import printable

MAX_PANELS = 60
MAX_INCHES = 150
MAX_NAMED_LINES = 12

# Okabe and Ito's colours, which stay apart for colour-blind readers. Red is kept for what is wrong.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#8C6D31")
BLUE, RED, GREY, PALE = COLOURS[0], "#D55E00", "#666666", "#BBBBBB"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def panels(
    heights: Sequence[float], title: str, columns: int = 1, width: float = 7.0, remedy: str = "choose fewer measures"
) -> tuple[Figure, list[Axes]]:
    """One panel for each height, in inches, filling rows of `columns`."""
    if not heights:
        raise InputError("there is nothing to draw.")
    columns = min(columns, len(heights))
    rows = [max(heights[start : start + columns]) for start in range(0, len(heights), columns)]
    require_room(len(heights), sum(rows), remedy)
    figure = titled_figure(title, width * columns, sum(rows) + 0.8 * len(rows))
    return figure, grid_of(figure, rows, columns, len(heights))


def require_room(count: int, inches: float, remedy: str) -> None:
    if count > MAX_PANELS or inches > MAX_INCHES:
        raise InputError(f"the picture would pass its limit of {MAX_PANELS} panels or {MAX_INCHES} inches; {remedy}.")


def titled_figure(title: str, width: float, height: float) -> Figure:
    title = wrapped(title, width)
    height += 0.25 * (title.count("\n") + 1) + 0.2
    figure = Picture(figsize=(width, height), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.1))
    figure.suptitle(title, fontsize=11, **LITERAL)
    return figure


def grid_of(figure: FigureBase, rows: Sequence[float], columns: int, count: int) -> list[Axes]:
    grid = figure.add_gridspec(len(rows), columns, height_ratios=rows)
    axes = [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
        panel.ticklabel_format(useOffset=False)
        panel.grid(color="#E8E8E8", linewidth=0.6)
        panel.set_axisbelow(True)
    return axes


def wrapped(text: str, inches: float) -> str:
    return "\n".join(textwrap.wrap(printable(text), int(11.5 * inches), break_on_hyphens=False))


def label(panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
    box = panel.get_subplotspec()
    inches = panel.figure.bbox.width / panel.figure.dpi / (box.get_geometry()[1] if box else 1)
    panel.set_title(wrapped(title, inches - 0.8), loc="left", fontsize=10, fontweight="bold", **LITERAL)
    panel.set_xlabel(wrapped(x, inches), fontsize=9, **LITERAL)
    panel.set_ylabel(wrapped(y, 3), fontsize=9, **LITERAL)


def name_places(panel: Axes, names: Sequence[str], most: int = 60) -> None:
    """Label the x-axis positions 0, 1, 2, ... with `names`, skipping some to show at most `most`."""
    places = range(0, len(names), math.ceil(len(names) / most))
    panel.set_xticks(places, [printable(names[place]) for place in places], rotation=90, fontsize=7, **LITERAL)
    panel.set_xlim(-0.7, len(names) - 0.3)
    panel.grid(False, axis="x")


def legend(panel: Axes, entries: Sequence[tuple[Artist, str]], beside: bool = False) -> None:
    """Add a legend. Its texts are set afterwards, since matplotlib would hide a name that starts with an underscore."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"loc": "best"}
    handles = [handle for handle, _ in entries]
    box = panel.legend(handles, ["x"] * len(entries), fontsize=8, ncols=math.ceil(len(entries) / 12), **place)
    box.get_frame().set_linewidth(0)
    for text, (_, name) in zip(box.get_texts(), entries, strict=True):
        text.set(text=printable(name), **LITERAL)


def colour_among(index: int, count: int) -> str:
    """The colour of curve `index` out of `count`: from `COLOURS` if there are enough, otherwise along a gradient."""
    return COLOURS[index] if count <= len(COLOURS) else to_hex(colormaps["viridis"](0.9 * index / count))


def evenly_spaced(entries: Sequence[tuple[Artist, str]], most: int = MAX_NAMED_LINES) -> list[tuple[Artist, str]]:
    """At most `most` of the legend entries, evenly spaced from the first to the last."""
    count = min(len(entries), most)
    return [entries[round(index * (len(entries) - 1) / max(count - 1, 1))] for index in range(count)]


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": ("-", "--", ":")[index // len(COLOURS) % 3]}
