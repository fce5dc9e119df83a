"""The arrival rate period by period: by hour of the day where the log tells the time, otherwise along its length."""

from typing import NamedTuple

import numpy as np

from jaxsens.logs.format import SECONDS
from jaxsens.logs.reading import Log
from jaxsens.logs.samples import runs, spans

MAX_PERIODS = 24
_PER_PERIOD = 50  # arrivals, so that a period's rate is more than noise


class Profile(NamedTuple):
    rates: np.ndarray
    every: float
    first_hour: int | None  # None where the periods are not hours of the day
    volumes: np.ndarray  # the arrivals of each day or group that went into the average


def arrival_profile(log: Log) -> Profile:
    edges = runs(log)
    sizes, lengths = np.diff(edges), spans(log, edges)
    hour = 3600 / SECONDS.get(log.unit, np.nan)
    if log.wall is not None and np.median(lengths) >= (24 if log.group is None else 4) * hour:
        return _by_hour(log, log.wall, hour)
    window = lengths.sum() / ((sizes - 1) / (sizes + 1)).sum()
    periods = min(MAX_PERIODS, max(1, len(log.arrival) // _PER_PERIOD))
    if log.wall is not None:
        periods = min(periods, max(1, round(window / hour)))
    margins = np.repeat(np.maximum(window - lengths, 0) / 2, sizes)
    positions = log.arrival - np.repeat(log.arrival[edges[:-1]], sizes) + margins
    counts = np.histogram(positions / np.repeat(np.maximum(lengths, window), sizes), periods, (0, 1))[0]
    return Profile(counts * periods / (window * len(sizes)), window / periods, None, sizes)


def _by_hour(log: Log, wall: np.ndarray, hour: float) -> Profile:
    """Days with no arrival are taken as closed, and the first and last day count only as far as they were logged."""
    counts = np.bincount(np.floor(wall * 24 + 1e-8).astype(np.int64) % 24, minlength=24)
    if log.group is None:
        volumes = np.unique(np.floor(wall), return_counts=True)[1]
        before = np.clip(wall.min() % 1 * 24 - np.arange(24), 0, 1)
        after = np.clip(np.arange(1, 25) - wall.max() % 1 * 24, 0, 1)
        watched = np.maximum(len(volumes) - before - after, 1.0)
    else:
        edges = runs(log)
        days = np.floor(spans(log, edges) / (24 * hour)) + 1
        volumes, watched = np.diff(edges) / days, np.full(24, days.sum())
    first, last = np.flatnonzero(counts)[[0, -1]]
    return Profile((counts / (watched * hour))[first : last + 1], hour, int(first), volumes)
