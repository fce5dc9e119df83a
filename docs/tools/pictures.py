"""Draw the diagrams of the explanations: `python -m docs.tools.pictures`. The examples draw their own pictures."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from scipy import stats

IMAGES = Path(__file__).parents[1] / "images"
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#777777"


def _waits(arrival_rate: float, service_rate: float, customers: int, seed: int) -> np.ndarray:
    gaps, services = np.random.default_rng(seed).exponential(size=(2, customers))
    walk = np.append(0, np.cumsum(services / service_rate - gaps / arrival_rate))[:-1]
    return walk - np.minimum.accumulate(walk)


def ipa(axes: Axes) -> None:
    for rate, colour in ((1.0, BLUE), (1.1, ORANGE)):
        axes.plot(_waits(0.7, rate, 30, 0), "o-", color=colour, markersize=4, label=f"Service rate {rate}")
    axes.set(xlabel="Customer", ylabel="Wait", title="On the same uniforms, the whole path moves a little")


def lr(axes: Axes) -> None:
    x = np.linspace(0, 3, 200)
    for rate, colour in ((1.0, BLUE), (1.4, ORANGE)):
        axes.plot(x, rate * np.exp(-rate * x), color=colour, label=f"Density at rate {rate}")
    axes.plot(x, 1 - x, "--", color=GREY, label="Score at rate 1")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel="Draw", ylim=(-1, 1.5), title="A higher rate makes short draws more likely, and long ones less")


def kernel(axes: Axes) -> None:
    output = np.random.default_rng(0).gamma(3, 1, 600)
    slope, near = output * np.random.default_rng(1).uniform(0.4, 1, 600), abs(output - 4) < 0.3
    axes.axvspan(3.7, 4.3, color=ORANGE, alpha=0.15, label="Window: the level 4, ± h")
    axes.scatter(output, slope, 8, np.where(near, ORANGE, BLUE))
    axes.set(xlabel="Output L", ylabel="Its derivative L′", title="Only the paths near the level count")


def wd(axes: Axes) -> None:
    moves = [1, 1, -1, 0, 1, -1, 1, -1, -1, -1, 1, -1, 1, 1]  # the 0 is where the two differ
    for extra, colour, width, label in ((1, ORANGE, 4, "With one more arrival"), (0, BLUE, 2, "Without it")):
        number = [0]
        for move in moves:
            number.append(max(number[-1] + (move or extra), 0))
        axes.step(range(len(number)), number, where="post", color=colour, linewidth=width, label=label)
    axes.set(xlabel="Time", ylabel="Number present", yticks=range(5), title="Two phantoms differ only until they meet")


def spa(axes: Axes) -> None:
    demands, reorder_point, full = [2, 2.5, 1.5, 1.6, 2.2, 2.4, 1.2, 2.0], 4.0, 10.0
    for nudge, colour, width, label in (
        (1e-3, ORANGE, 4, "Just below: order now"),
        (-1e-3, BLUE, 2, "Just above: wait"),
    ):
        periods, stock = [0], [full]
        for period, demand in enumerate(demands, 1):
            periods, stock = [*periods, period], [*stock, stock[-1] - demand]
            if stock[-1] < reorder_point + nudge:
                periods, stock = [*periods, period], [*stock, full]
        axes.plot(periods, stock, color=colour, linewidth=width, label=label)
    axes.axhline(reorder_point, color=GREY, linestyle="--", label="Reorder point")
    axes.set(xlabel="Period", ylabel="Stock", ylim=(-1, 11), title="At a boundary, the path goes one of two ways")


def fd(axes: Axes) -> None:
    draws, steps = np.random.default_rng(0).normal(size=(14, 20_000)), np.geomspace(0.003, 2, 14)
    slopes = (abs(draws) < steps[:, None]) / (2 * steps[:, None])  # of P(mean + Z > 0), at a mean of 0
    errors = 1.96 * slopes.std(1) / np.sqrt(draws.shape[1])
    axes.errorbar(steps, slopes.mean(1), errors, fmt="o", color=BLUE, label="Central difference, with its interval")
    axes.axhline(stats.norm.pdf(0), color=ORANGE, label="Exact derivative of a probability")
    axes.set(xscale="log", xlabel="Step h", title="A narrow step is noisy, and a wide one is biased")


def cycles(axes: Axes) -> None:
    waits = _waits(0.8, 1.0, 30, 0)
    axes.plot(waits, "o-", color=BLUE, markersize=4)
    axes.vlines(np.flatnonzero(waits == 0) - 0.5, 0, waits.max(), ORANGE, linewidth=1, label="A cycle starts")
    axes.set(xlabel="Customer", ylabel="Wait", title="The queue forgets its past whenever it empties")


def importance(axes: Axes) -> None:
    x = np.linspace(-4, 9, 400)
    axes.plot(x, stats.norm.pdf(x), color=BLUE, label="The model's density, p")
    axes.plot(x, stats.norm.pdf(x, 5), color=ORANGE, label="A tilted one, q")
    axes.axvspan(5, 9, color=GREY, alpha=0.15, label="The rare event")
    axes.set(xlabel="Draw", ylim=(0, 0.62), title="The event has the chance 3 × 10⁻⁷ under p, and a half under q")


def architecture(axes: Axes) -> None:
    def box(x: float, y: float, width: float, title: str, folders: str, colour: str = BLUE) -> None:
        style = {"boxstyle": "round,pad=0.05", "facecolor": colour + "22", "edgecolor": colour}
        axes.add_patch(FancyBboxPatch((x - width / 2, y - 0.3), width, 0.6, **style))
        axes.text(x, y + 0.12, title, ha="center", va="center", weight="bold")
        axes.text(x, y - 0.15, folders, ha="center", va="center", family="monospace", size=8)

    def arrow(x: float, y: float, to_x: float, to_y: float) -> None:
        axes.annotate("", (to_x, to_y), (x, y), arrowprops={"arrowstyle": "->", "color": GREY})

    box(5, 6, 9.6, "An analysis is given a study", "cli/  config/  analyses/  optimization/  functions/")
    box(5, 5, 9.6, "Plan: find the jumps, run the pilots, choose the methods", "planning/  discontinuities/")
    parts = {
        1.7: ("Model", "models/  distributions/"),
        5: ("Estimator", "estimators/  sampling/"),
        8.3: ("Measures", "measures/"),
    }
    for x, labels in parts.items():
        box(x, 4, 3, *labels, ORANGE)
        arrow(x, 4.65, x, 4.35)
        arrow(x, 3.65, x, 3.35)
    box(5, 3, 9.6, "One JAX program: a scan of one step over uniforms, differentiated", "engine/  jaxprs/")
    box(5, 2, 9.6, "Run: LLVM or XLA, on threads, a GPU or a cluster, into sums by group", "runs/  compiler/")
    box(5, 1, 9.6, "Result: intervals, the audit and warnings", "stats/  diagnostics/  results.py  report/")
    for y in (6, 3, 2):
        arrow(5, y - 0.35, 5, y - 0.65)
    axes.set(xlim=(0, 10), ylim=(0.55, 6.45))
    axes.set_axis_off()


def save(draw: Callable[[Axes], None], height: float = 3.0) -> None:
    figure = Figure((7, height), layout="constrained")
    draw(axes := figure.subplots())
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    figure.savefig(IMAGES / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    for picture in (ipa, lr, kernel, wd, spa, fd, cycles, importance):
        save(picture)
    save(architecture, 5.2)
