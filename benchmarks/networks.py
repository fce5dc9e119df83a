"""How the cost of a network's event, and of compiling it, grows with the number of stations."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsens as js
from benchmarks.common import SIGMAS, ours, race, table
from benchmarks.footprint import compiling_over_import
from benchmarks.peers import line
from benchmarks.peers.outcome import Outcome
from benchmarks.ratios import Ratio

_EVENTS = 10**8  # in each run, roughly


def line_study(count: int) -> tuple[js.Study, dict[str, Any]]:
    def model(p: Any) -> js.Network:
        arrivals = [js.Exponential(p["lam"]), *[None] * (count - 1)]
        routes = [{f"s{i + 1}": 1} for i in range(count - 1)] + [{}]
        stations = [js.Station(js.Exponential(p["mu"][i]), 1, None, arrivals[i], routes[i]) for i in range(count)]
        return js.Network({f"s{i}": station for i, station in enumerate(stations)})

    study = js.Study(model, js.Time(line.HORIZON), {"number": js.Mean("number")})
    return study, {"lam": line.LAM, "mu": np.full(count, line.MU)}


def _require_agreement(one: Outcome, other: Outcome) -> None:
    """The line has no formula from an empty start, so the contestants check each other."""
    for key in one.estimates.keys() & other.estimates.keys():
        if abs(one.estimates[key] - other.estimates[key]) > SIGMAS * np.hypot(one.stderrs[key], other.stderrs[key]):
            raise SystemExit(f"two contestants gave {key} = {one.estimates[key]} and {other.estimates[key]}.")


def stations() -> Iterator[Ratio]:
    kinds, counts, contestants = ("numba", "value", "auto", "lr"), (2, 5, 12, 50, 200), {}
    for count in counts:
        samples = _EVENTS // (200 * min(count + 1, 100))
        run = functools.partial(ours, *line_study(count), samples=samples)
        runs = functools.partial(line.by_hand, count, samples // 2), run(order=0), run(), run(method="lr")
        contestants |= {f"{count} {kind}": (one, None) for kind, one in zip(kinds, runs, strict=True)}
    outcomes = race(contestants)
    times = {name: 1e9 / outcome.rate for name, outcome in outcomes.items()}
    for count in counts:
        for one, other in (("numba", "value"), ("numba", "auto"), ("auto", "lr")):
            _require_agreement(outcomes[f"{count} {one}"], outcomes[f"{count} {other}"])
    compiling = {count: compiling_over_import(__name__, f"line_study({count})") for count in counts}
    header = "Stations | Numba, value | Value | Gradient by `auto` (IPA) | By `lr` | Compiling, over `import jax`"
    rows = [[count, *(times[f"{count} {kind}"] for kind in kinds), compiling[count]] for count in counts]
    table("A line of stations: ns an event", header, rows)
    growth = times["50 auto"] / times["5 auto"]
    yield Ratio("Time for an event among 50 stations over one among 5, gradient in every rate", growth, 4, 2, False)
    for count in (5, 50):
        yield Ratio(
            f"{count} stations against a heap in Numba", times[f"{count} numba"] / times[f"{count} value"], 1, 3
        )
    yield Ratio("Compiling 50 stations, over `import jax`", compiling[50], 8, 3, False)
