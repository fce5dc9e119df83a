"""Kinds of day, such as Monday to Friday and Saturday: each one's arrivals by the hour, and how busy its days were."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxsens.errors import InputError
from jaxsens.logs.moments import overlap
from jaxsens.logs.reading import Log

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_UNLIKE = 0.2  # the share of two kinds' arrivals that differ, hour by hour and beyond chance
_MAX_FACTORS = 400


class Days(NamedTuple):
    """A log's days, grouped into kinds with like arrivals. A slot is an hour of a kind of day: 24 × kind + hour."""

    hours: np.ndarray  # each customer's arrival, in hours since a Monday began
    kinds: np.ndarray  # each weekday's kind; -1 for one that is not in the log
    names: tuple[str, ...]  # by kind
    seen: np.ndarray  # how many days of each kind the log holds
    arrivals: np.ndarray  # by slot, on an average day
    factors: np.ndarray  # each day's arrivals over its kind's mean, less Poisson noise; empty if all is noise

    def slots(self, hours: np.ndarray) -> np.ndarray:
        """The slot of each time in `hours`; negative on a weekday that is not in the log."""
        whole = np.floor(hours).astype(np.int64)
        return np.asarray(24 * self.kinds[whole // 24 % 7] + whole % 24)

    def label(self, slot: int) -> str:
        return f"{self.names[slot // 24]} {slot % 24:02}:00".strip()


def kinds_of_day(log: Log) -> Days:
    """Group the weekdays into kinds with like hourly arrivals.

    Days with no arrival are taken as closed, and the first and last count only as far as they were logged.
    """
    if log.wall is None:
        raise InputError(
            "a roster needs the time of day. State the unit of the log's numbers (--unit), of which 0 is midnight; if "
            "they start again each day, name the date column (--date) in place of a group."
        )
    wall, apart = log.wall + 3 * log.dated, log.group is not None and overlap(log.wall, log.group)  # 1970 began on Thu
    if apart and log.group is not None:  # replications, which keep their weekdays but not their week
        wall = wall + 7 * (np.ptp(wall) // 7 + 2) * log.group
    hours = 24 * (wall - wall.min() // 7 * 7) + 1e-8
    days, which = np.unique(hours // 24, return_inverse=True)
    counts = np.bincount(24 * which + hours.astype(np.int64) % 24, minlength=24 * len(days)).reshape(-1, 24)
    starts = 24 * days[:, None] + np.arange(24)
    watched = np.clip(np.minimum(starts + 1, hours.max()) - np.maximum(starts, hours.min()), 0, 1)
    watched = np.where(apart | (watched > 0.75), 1.0, watched)

    weekdays = days.astype(np.int64) % 7
    members, kinds = _alike(counts, watched, weekdays), np.full(7, -1)
    for kind, kind_weekdays in enumerate(members):
        kinds[kind_weekdays] = kind
    rates = np.array([_average(counts, watched, kinds[weekdays] == kind)[0] for kind in range(len(members))])
    names = tuple(_name(kind_weekdays, log.dated) if len(members) > 1 else "" for kind_weekdays in members)
    factors = _factors(counts.sum(1), (rates[kinds[weekdays]] * watched).sum(1), kinds[weekdays])
    return Days(hours, kinds, names, np.bincount(kinds[weekdays]), rates.ravel(), factors)


def _average(counts: np.ndarray, watched: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean arrivals in each hour of the `chosen` days, and for how many days each hour was observed."""
    exposure = watched[chosen].sum(0)
    return counts[chosen].sum(0) / np.maximum(exposure, 0.25), exposure


def _alike(counts: np.ndarray, watched: np.ndarray, weekdays: np.ndarray) -> list[list[int]]:
    """The weekdays of each kind, the busiest first. The two most alike are joined until none are."""

    def distance(pair: tuple[list[int], list[int]]) -> float:
        (a, a_days), (b, b_days) = (_average(counts, watched, np.isin(weekdays, kind)) for kind in pair)
        both = (a_days > 0.5) & (b_days > 0.5)
        a, b, noise = a[both], b[both], (a + b)[both] / 2 * (1 / a_days[both] + 1 / b_days[both])
        return float((abs(a - b).sum() - np.sqrt(2 * noise / np.pi).sum()) / ((a + b).sum() or 1))

    kinds = [[day] for day in np.unique(weekdays).tolist()]
    while len(kinds) > 1 and distance(pair := min(itertools.combinations(kinds, 2), key=distance)) < _UNLIKE:
        kinds = [*(kind for kind in kinds if kind not in pair), sorted(pair[0] + pair[1])]
    return sorted(kinds, key=lambda kind: -counts[np.isin(weekdays, kind)].sum())


def _name(weekdays: list[int], dated: bool) -> str:
    """The name of a kind of day, such as "Sun-Thu" or "Mon+Wed". With no calendar, days are numbered from time zero."""
    names, runs = _WEEKDAYS if dated else [f"day{day + 1}" for day in range(7)], []
    for first in (day for day in weekdays if (day - 1) % 7 not in weekdays):
        last = next(day % 7 for day in itertools.count(first) if (day + 1) % 7 not in weekdays)
        runs.append(names[first] + f"-{names[last]}" * (last != first))
    return "+".join(runs)


def _factors(volumes: np.ndarray, expected: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    telling = (np.bincount(kinds)[kinds] > 1) & (expected >= expected.max() / 4)
    freedom = telling.sum() - len(np.unique(kinds[telling]))
    ratios, noise = volumes[telling] / expected[telling], 1 / expected[telling]
    if freedom < 1 or chdtrc(freedom, ((ratios - 1) ** 2 / noise).sum()) > 0.01:
        return np.zeros(0)
    spread = max(((ratios - 1) ** 2).sum() / freedom - noise.mean(), 0)
    factors = np.sort(ratios ** np.sqrt(spread / ratios.var()))  # a power, since a factor must stay positive
    if len(factors) > _MAX_FACTORS:
        factors = np.quantile(factors, (np.arange(_MAX_FACTORS) + 0.5) / _MAX_FACTORS)
    return np.asarray(factors / factors.mean())
