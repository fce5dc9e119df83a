"""Placing the windows on comparisons and quantiles from a pilot, and narrowing them as a run grows."""

import functools
import operator
from collections.abc import Callable, Iterable

import numpy as np

from jaxsens.arrays import Array, Flag, Real, Whole, namespace, repeat_while
from jaxsens.engine.schemes import Batches
from jaxsens.engine.simulator import GroupSums
from jaxsens.estimators.estimator import Estimator
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import WINDOW_LANES
from jaxsens.stats import histogram
from jaxsens.stats.histogram import Histograms
from jaxsens.stats.windows import Bandwidths, recentre, select_bandwidth, window_share
from jaxsens.tuning import FINEST_BIN, QUANTILE_PASSES, WINDOW_POINTS, WINDOW_SECONDS

Probed = tuple[Array, Histograms]  # some samples' number, and their histograms


def first_bandwidths(
    launcher: Launcher, replication: Replication, tasks: Callable[[int, int], Iterable[Task]]
) -> tuple[Bandwidths, Probed | None]:
    estimator = launcher.estimator
    bandwidths, quantiles = estimator.blank_bandwidths(), estimator.bound_study.quantiles
    if not any(bandwidths):
        return bandwidths, None
    seconds = replication.sample_seconds(estimator)
    fewest = 32 if 32 * seconds < WINDOW_SECONDS else 8
    samples = fewest if isinstance(replication.scheme, Batches) else int(np.clip(0.01 / seconds, fewest, 2**14))
    most = launcher.session.options.pilot_samples
    samples = min(samples, most)

    def probe(bandwidths: Bandwidths = bandwidths) -> GroupSums:
        lanes = tasks(WINDOW_LANES, samples)
        return functools.reduce(
            GroupSums.merge, launcher.all_group_sums(replication, lanes, bandwidths, estimator.blank_bandwidths())
        )

    group_sums = probe()
    while (
        _thinnest(group_sums, quantiles[:-1]) < WINDOW_POINTS
        and 8 * samples * seconds < WINDOW_SECONDS
        and 8 * samples <= most
    ):
        samples *= 8
        group_sums = probe()
    bandwidths, histograms = locate_quantiles(
        estimator, bandwidths, group_sums.histograms, lambda moved: probe(moved).histograms, QUANTILE_PASSES, FINEST_BIN
    )
    return bandwidths, (group_sums.samples, histograms)


def locate_quantiles(
    estimator: Estimator,
    bandwidths: Bandwidths,
    histograms: Histograms,
    probe: Callable[[Bandwidths], Histograms],
    most_passes: int,
    finest: float | None = None,
) -> tuple[Bandwidths, Histograms]:
    """Move the origin of each quantile's histogram towards the quantile, where the bins are finer.

    Each `probe` of the same paths comes about ten times nearer. It ends once each quantile lies in an atom, or in a bin
    with under the share `finest` of the mass; by default, the share that its window will hold.
    """
    levels = estimator.bound_study.quantiles
    if not any(levels):
        return bandwidths, histograms

    def is_coarse(now: tuple[Whole, Bandwidths, Histograms]) -> Flag:
        tails = [(level, seen[0]) for level, seen in zip(levels, now[2], strict=False) if level]
        shares = [_fine_enough(seen, level, finest) for level, seen in tails]
        flags = [histogram.spread_at(seen, level) > share for (level, seen), share in zip(tails, shares, strict=True)]
        return functools.reduce(operator.or_, flags) & (now[0] < most_passes)  # type: ignore[no-any-return]

    def refine(now: tuple[Whole, Bandwidths, Histograms]) -> tuple[Whole, Bandwidths, Histograms]:
        selected = centred(estimator, select_bandwidths(estimator, now[1], now[2], 1.0))
        moved = [new if level else old for new, old, level in zip(selected, now[1], levels, strict=False)]
        return now[0] + 1, moved, probe(moved)

    start: tuple[Whole, Bandwidths, Histograms] = 0, bandwidths, histograms
    return repeat_while(is_coarse, refine, start)[1:]


def _fine_enough(seen: histogram.Histogram, level: float, finest: float | None) -> Real:
    count = histogram.effective_count(seen, level)
    if finest is None:
        return 2 * window_share(min(level, 1 - level), count + 1)
    return finest if seen.efficiency is None else finest * seen.count / count


def centred(estimator: Estimator, bandwidths: Bandwidths) -> Bandwidths:
    """With the origin of each quantile's histogram moved to its window."""
    pairs = zip(bandwidths, estimator.bound_study.quantiles, strict=False)
    return [[recentre(windows[0])] if level else windows for windows, level in pairs]


def pooled(probed: Probed, group_sums: GroupSums | None) -> Probed:
    """The sample count and histograms of the pilot and the run together."""
    return (
        probed
        if group_sums is None
        else (probed[0] + group_sums.samples, histogram.merge_all(probed[1], group_sums.histograms))
    )


def select_bandwidths(
    estimator: Estimator, bandwidths: Bandwidths, histograms: Histograms, growth: float, reach: bool = False
) -> Bandwidths:
    """Windows for `growth` times the observations in these histograms. A finite history caps their number."""
    width, aimed = estimator.method.window_width, Bandwidths()
    for level, windows, of_part in zip(estimator.bound_study.quantiles, bandwidths, histograms, strict=False):
        of_part = of_part if len(aimed) < len(estimator.spans) else list(map(histogram.unfolded, of_part))
        counts = [histogram.effective_count(seen, level) * growth for seen in of_part]
        counts = [namespace(count).clip(count, 1, estimator.history) for count in counts]
        each = zip(windows, of_part, counts, strict=True)
        aimed.append([select_bandwidth(window, seen, level, count, width, reach) for window, seen, count in each])
    return aimed


def on_another_atom(estimator: Estimator, used: Bandwidths, histograms: Histograms) -> bool:
    """Whether a quantile has turned out to lie on another atom. Sums about the old one cannot be carried over."""
    aimed = zip(
        estimator.bound_study.quantiles, used, select_bandwidths(estimator, used, histograms, 1.0), strict=False
    )
    return any(
        level and (old[0].atom or new[0].atom) and np.abs(new[0].centre - old[0].centre) > old[0].width + new[0].width
        for level, old, new in aimed
    )


def _thinnest(group_sums: GroupSums, quantiles: Iterable[float | None]) -> float:
    points = [np.inf]
    for of_part, level in zip(group_sums.histograms, quantiles, strict=False):
        for seen in of_part:
            points.append(float(histogram.effective_count(seen, level) * histogram.thinner_tail(seen, level)))
    return min(points)
