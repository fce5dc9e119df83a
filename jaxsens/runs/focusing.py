"""Placing the kernel's windows and the quantiles' centres from pilots, and narrowing them as a run grows."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsens.engine.gates import Batches
from jaxsens.engine.simulator import Tally
from jaxsens.estimators.kernel import aim, recentre
from jaxsens.runs.launcher import PILOT, Launcher, Regime, Task
from jaxsens.stats import histogram

_PROBE_POINTS = 200  # wanted on the thinner side of a level
_PROBE_SECONDS = 0.5
_MOST_PASSES = 8


def first_focus(launcher: Launcher, regime: Regime, tasks: Callable[[int, int], Iterable[Task]]) -> tuple[Any, Any]:
    """The first windows, and (the pilot's samples, its histograms)."""
    estimator = launcher.estimator
    focus = estimator.blank_focus()
    if not any(focus):
        return focus, None
    seconds = (regime.sample_steps + 2) * estimator.seconds_per_step(regime.gate)
    fewest = 32 if 32 * seconds < _PROBE_SECONDS else 8
    samples = fewest if isinstance(regime.gate, Batches) else int(np.clip(0.01 / seconds, fewest, 2**14))

    def probe() -> Tally:
        tally = functools.reduce(Tally.merge, launcher.tallies(regime, tasks(2 * PILOT, samples), focus))
        estimator.inspect(tally, launcher.veto)
        return tally

    tally = probe()
    while _thinnest(tally, estimator.levels) < _PROBE_POINTS and 8 * samples * seconds < _PROBE_SECONDS:
        samples *= 8
        tally = probe()
    # Each pass over the same paths moves the origin ten times nearer to a quantile; an atom must be hit exactly.
    for done in range(_MOST_PASSES if any(level is not None for level in estimator.levels) else 0):
        aimed = aim_all(estimator, focus, tally.histograms, 1.0)
        tails = [(a[0], h[0]) for a, h, level in zip(aimed, tally.histograms, estimator.levels, strict=True) if level]
        if done >= 2 and all(histogram.share_within(seen, window.centre, 0) < 0.002 for window, seen in tails):
            break
        focus = [
            own if level is None else [recentre(new[0])]
            for own, new, level in zip(focus, aimed, estimator.levels, strict=True)
        ]
        tally = probe()
    return focus, (tally.samples, tally.histograms)


def refocus(launcher: Launcher, state: Any, samples: int) -> Any:
    """The windows for a run that will have so many samples."""
    if state.probed is None:
        return state.focus
    seen, histograms = pooled(state)
    focus = aim_all(launcher.estimator, state.focus, histograms, samples / seen)
    for name, level, windows in zip(launcher.estimator.subject.measures, launcher.estimator.levels, focus, strict=True):
        if not any(window.atom for window in windows):
            continue
        if level is None:
            reason = (
                "the quantity has an atom at the level (many paths give exactly that value), so it has no density there"
            )
            raise launcher.veto(("kernel", "spa"), reason, [name])
        if launcher.estimator.method.name == "fd" and launcher.estimator.wrt:
            raise launcher.veto(("fd",), "the quantile lies in an atom (many paths give exactly that value)", [name])
    return focus


def pooled(state: Any) -> tuple[int, Any]:
    """The samples and histograms of the pilot and the run together."""
    samples, histograms = state.probed
    if state.tally is None:
        return samples, histograms
    pairs = zip(histograms, state.tally.histograms, strict=True)
    return samples + state.tally.samples, [list(map(histogram.merge, *pair)) for pair in pairs]


def aim_all(estimator: Any, focus: Any, histograms: Any, growth: Any, reach: bool = False) -> Any:
    """Windows for `growth` times the observations in these histograms. A finite history caps their number."""
    bandwidth = getattr(estimator.method, "bandwidth", None)
    return [
        [
            aim(
                window,
                seen,
                level,
                histogram.namespace(seen.mass).clip(seen.count * growth, 1, estimator.history),
                bandwidth,
                reach,
            )
            for window, seen in zip(windows, own, strict=True)
        ]
        for windows, own, level in zip(focus, histograms, estimator.levels, strict=True)
    ]


def _thinnest(tally: Tally, levels: Any) -> float:
    points = [np.inf]
    for own, level in zip(tally.histograms, levels, strict=True):
        for seen in own:
            share = histogram.shares(seen)[0] if level is None else level
            points.append(seen.count * min(share, 1 - share))
    return min(points)
