"""How many servers were effectively at work in each hour.

While somebody waits, every server who can take a customer is serving one. So the number in service then is the number
at work, less those who are on a break or finishing their notes.
"""

from typing import NamedTuple

import numpy as np

from jaxsens.errors import InputError
from jaxsens.logs.days import Days, kinds_of_day
from jaxsens.logs.format import SECONDS
from jaxsens.logs.reading import Log

FEWEST_ARRIVALS = 0.5  # in an hour of an average day, for it to be rostered
_PRIOR_WEIGHT = 5  # in customers who waited
_SHIFT_GAP = 2.0  # idle hours that part one agent's shifts


class Roster(NamedTuple):
    """The estimated servers at work by the hour. Each array has an entry for each of `slots` (see `Days`)."""

    days: Days
    hour: float  # the length of an hour in the log's unit
    slots: np.ndarray  # those that are rostered
    at_work: np.ndarray
    spread: np.ndarray  # the standard deviation of the number in service while others waited
    waited: np.ndarray  # how many customers had to wait
    on_duty: np.ndarray | None  # the mean number of agents on shift, where the log says who served

    @property
    def labels(self) -> list[str]:
        return [self.days.label(slot) for slot in self.slots.tolist()]

    def counts(self, lean: float = 0.0) -> np.ndarray:
        """The servers in each slot: the estimate plus `lean` standard deviations, rounded.

        The last hour before closing keeps at least one, to clear the line, and so does the hour with the most at work.
        """
        closes = np.diff(self.slots, append=self.slots[0] + len(self.days.arrivals)) > 1
        closes[self.at_work.argmax()] = True
        return np.asarray(np.maximum(np.round(self.at_work + lean * self.spread), closes), int)


def estimate_roster(log: Log) -> Roster:
    days, hour = kinds_of_day(log), 3600 / SECONDS.get(log.unit, np.nan)
    if not len(slots := np.flatnonzero(days.arrivals >= FEWEST_ARRIVALS)):
        raise InputError(
            f"no hour of the log averages {FEWEST_ARRIVALS} arrivals, so it gives no roster by the hour. Check the "
            "unit, or state one number of servers."
        )

    def by_slot(hours: np.ndarray, values: np.ndarray) -> np.ndarray:
        hour_slots = days.slots(hours)
        return np.bincount(hour_slots[hour_slots >= 0], values[hour_slots >= 0], len(days.arrivals))[slots]

    # What everybody waits, such as a telephone's ringing, shows no lack of servers.
    least = np.quantile(log.wait[log.served], 0.05)
    queued = np.maximum(log.wait - min(least, log.service[log.served].mean() / 10), 0) / hour
    begins, ends = ((days.hours + delay / hour)[log.served] for delay in (log.wait, log.wait + log.service))
    in_service, in_line = _Tally(begins, ends), _Tally(days.hours, days.hours + queued)
    edges = np.unique(np.r_[begins, ends, days.hours, days.hours + queued, np.ceil(days.hours), np.floor(begins)])
    middles, spans = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    middles, spans = (by_interval[in_line.at(middles) > 0] for by_interval in (middles, spans))

    # Before an hour's first start, servers whose shift is over may still be finishing a customer.
    starts = in_service.begins
    after, following = in_service.at(starts + 1.5 * log.tick / hour + 1e-7), np.searchsorted(starts, middles)
    starts = np.r_[starts, -np.inf]  # for no start, before or after
    finishing = (np.floor(starts[following]) == np.floor(middles)) & (starts[following - 1] < np.floor(middles))
    busy = np.minimum(in_service.at(middles), np.where(finishing, np.r_[after, 0][following], np.inf))

    time = by_slot(middles, spans)
    mean, square = (by_slot(middles, spans * busy**power) / np.maximum(time, 1e-300) for power in (1, 2))
    waited, on_duty = by_slot(days.hours, 1.0 * (queued > 0)) * (time > 0), None
    if log.agent is None:
        peaks, start_slots = np.zeros(len(days.arrivals)), days.slots(in_service.begins)
        np.maximum.at(peaks, start_slots[start_slots >= 0], after[start_slots >= 0])
        otherwise = peaks[slots]
    else:
        shifts = _shifts(log.agent[log.served], begins, ends, middles, spans)
        worked = np.unique(np.floor(days.hours)) + 0.5
        on_duty = by_slot(worked, shifts.at(worked)) / by_slot(worked, np.ones(len(worked)))
        present = spans @ shifts.at(middles)
        otherwise = on_duty * (spans @ busy / present if present else 1.0)
    at_work = (waited * mean + _PRIOR_WEIGHT * otherwise) / (waited + _PRIOR_WEIGHT)
    return Roster(days, hour, slots, at_work, np.sqrt(np.maximum(square - mean**2, 0)), waited, on_duty)


class _Tally:
    """A set of time intervals. `at` counts how many of them cover each moment."""

    def __init__(self, begins: np.ndarray, ends: np.ndarray) -> None:
        self.begins, self._ends = np.sort(begins), np.sort(ends)

    def at(self, moments: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.begins, moments, "right") - np.searchsorted(self._ends, moments, "right")


def _shifts(agents: np.ndarray, begins: np.ndarray, ends: np.ndarray, middles: np.ndarray, spans: np.ndarray) -> _Tally:
    """The agents' shifts. Each runs from the hour of its first service start through that of its last.

    An hour with no start ends a shift if customers waited meanwhile, or if the agent was idle over `_SHIFT_GAP` hours.
    `middles` and `spans` are the midpoints and lengths of the intervals in which customers waited.
    """
    if (agents < 0).mean() > 0.5:
        raise InputError("the agent column is empty for most of those who were served; name another, or none.")
    order = np.lexsort((begins, agents))
    agents, begins, ends = (column[order[agents[order] >= 0]] for column in (agents, begins, ends))
    idle, waiting = begins[1:] - ends[:-1], np.r_[0, spans.cumsum()]
    missed = waiting[np.searchsorted(middles, begins[1:])] - waiting[np.searchsorted(middles, ends[:-1])]
    away = (np.diff(np.floor(begins)) > 1) & ((missed > idle / 50) | (idle > _SHIFT_GAP))
    parts = np.flatnonzero((np.diff(agents) != 0) | away)
    return _Tally(np.floor(begins[np.r_[0, parts + 1]]), np.floor(begins[np.r_[parts, -1]]) + 1)


def roster_cautions(roster: Roster) -> list[str]:
    said, arrivals = [], roster.days.arrivals * np.repeat(roster.days.seen, 24)
    unseen = roster.waited == 0
    if roster.on_duty is None and (share := arrivals[roster.slots[unseen]].sum() / arrivals.sum()) > 0.1:
        said.append(
            f"Nobody waited in {unseen.sum()} of the roster's {len(unseen)} hours, which hold {share:.0%} of the "
            "arrivals. There it gives the most who served at once, and more may have been at work; name who served "
            "(--agent) to count them."
        )
    if (share := 1 - arrivals[roster.slots].sum() / arrivals.sum()) > 0.02:
        said.append(
            f"{share:.0%} of the arrivals are in hours that average fewer than {FEWEST_ARRIVALS}, which are not "
            "rostered. The model serves them with the staff of the hour before, at no cost."
        )
    return said
