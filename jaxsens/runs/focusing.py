"""Placing the windows on comparisons and quantiles from a pilot, and narrowing them as a run grows."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from jaxsens.arrays import Array, namespace
from jaxsens.engine.gates import Batches
from jaxsens.engine.simulator import Tally
from jaxsens.estimators.estimator import Estimator
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.regime import Regime, Task
from jaxsens.runs.rounds import WINDOW_LANES
from jaxsens.stats import histogram
from jaxsens.stats.histogram import Histograms
from jaxsens.stats.windows import Focus, aim, recentre

_PROBE_POINTS = 200  # wanted on the thinner side of a level
_PROBE_SECONDS = 0.5
_MOST_PASSES = 8
Probed = tuple[Array, Histograms]  # some samples' number, and their histograms


def first_focus(
    launcher: Launcher, regime: Regime, tasks: Callable[[int, int], Iterable[Task]]
) -> tuple[Focus, Probed | None]:
    estimator = launcher.estimator
    focus, quantiles = estimator.blank_focus(), estimator.subject.quantiles
    if not any(focus):
        return focus, None
    seconds = regime.sample_seconds(estimator)
    fewest = 32 if 32 * seconds < _PROBE_SECONDS else 8
    samples = fewest if isinstance(regime.gate, Batches) else int(np.clip(0.01 / seconds, fewest, 2**14))
    most = launcher.session.options.pilot_samples
    samples = min(samples, most)

    def probe() -> Tally:
        lanes = tasks(WINDOW_LANES, samples)
        return functools.reduce(Tally.merge, launcher.tallies(regime, lanes, focus, estimator.blank_focus()))

    tally = probe()
    while (
        _thinnest(tally, quantiles[:-1]) < _PROBE_POINTS
        and 8 * samples * seconds < _PROBE_SECONDS
        and 8 * samples <= most
    ):
        samples *= 8
        tally = probe()
    # Each pass over the same paths moves the origin ten times nearer to a quantile; an atom must be hit exactly.
    for done in range(_MOST_PASSES if any(quantiles) else 0):
        aimed = aim_all(estimator, focus, tally.histograms, 1.0)
        tails = [(a[0], h[0]) for a, h, level in zip(aimed, tally.histograms, quantiles, strict=False) if level]
        if done >= 2 and all(histogram.share_within(seen, window.centre, 0) < 0.002 for window, seen in tails):
            break
        focus = [[recentre(new[0])] if level else own for own, new, level in zip(focus, aimed, quantiles, strict=False)]
        tally = probe()
    return focus, (tally.samples, tally.histograms)


def pooled(probed: Probed, tally: Tally | None) -> Probed:
    """The pilot and the run together."""
    return probed if tally is None else (probed[0] + tally.samples, histogram.merge_all(probed[1], tally.histograms))


def aim_all(estimator: Estimator, focus: Focus, histograms: Histograms, growth: float, reach: bool = False) -> Focus:
    """Windows for `growth` times the observations in these histograms. A finite history caps their number."""
    width, aimed = estimator.method.window_width, Focus()
    for level, windows, own in zip(estimator.subject.quantiles, focus, histograms, strict=False):
        own = own if len(aimed) < len(estimator.spans) else list(map(histogram.unfolded, own))
        counts = [namespace(seen.mass).clip(seen.count * growth, 1, estimator.history) for seen in own]
        each = zip(windows, own, counts, strict=True)
        aimed.append([aim(window, seen, level, count, width, reach) for window, seen, count in each])
    return aimed


def on_another_atom(estimator: Estimator, used: Focus, histograms: Histograms) -> bool:
    """Whether a quantile has turned out to lie on another atom. Sums about the old one cannot be carried over."""
    aimed = zip(estimator.subject.quantiles, used, aim_all(estimator, used, histograms, 1.0), strict=False)
    return any(
        level and (old[0].atom or new[0].atom) and np.abs(new[0].centre - old[0].centre) > old[0].width + new[0].width
        for level, old, new in aimed
    )


def _thinnest(tally: Tally, quantiles: Iterable[float | None]) -> float:
    points = [np.inf]
    for own, level in zip(tally.histograms, quantiles, strict=False):
        for seen in own:
            share = float(histogram.shares(seen)[0]) if level is None else level
            points.append(float(seen.count) * min(share, 1 - share))
    return min(points)
