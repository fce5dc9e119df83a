"""The rows of a log that cannot be used, each accounted for by its line."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from jaxsens.data.tables import Table
from jaxsens.errors import InputError

MIN_CUSTOMERS = 10
MAX_IMPOSSIBLE = 0.2  # a larger share means that the columns are not what they were taken for
MAX_LINES_KEPT = 1000
PLACEHOLDER = "a time far beyond the rest of the log, as a placeholder date is"
UNEXPLAINED = "neither service nor giving up"
_GAP = 10  # by this factor a placeholder's stay exceeds the longest real one


class Fault(TypedDict):
    count: int
    lines: list[int]
    left_out: bool


@dataclass
class Ledger:
    """A record of a log's faulty rows, and of which rows are kept. A row is left out under its first fault."""

    table: Table
    said: list[str]
    faults: dict[str, Fault] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(self.table.lines), bool)

    def record(self, fault: str, mask: np.ndarray, sentence: str, *, left_out: bool) -> None:
        """Record `fault` for kept rows in `mask`, and warn. `sentence` has a {} each for their count and lines."""
        if len(rows := np.flatnonzero(mask & self.kept)):
            lines = self.table.lines[rows[:MAX_LINES_KEPT]].tolist()
            self.faults[fault] = {"count": len(rows), "lines": lines, "left_out": left_out}
            self.said.append(sentence.format(f"{len(rows):,} row{'s' * (len(rows) != 1)}", self.table.places(rows)))
            self.kept[rows] = not left_out

    def leave_out_impossible(self, arrival: np.ndarray, start: np.ndarray, end: np.ndarray, leave: np.ndarray) -> None:
        served = ~np.isnan(start)
        impossible = {
            "no arrival time": np.isnan(arrival),
            "a start but no end": served & np.isnan(end),
            "an end but no start": ~served & ~np.isnan(end) & np.isnan(leave),
            "an end before the start": end < start,
            "a start before the arrival": start < arrival,
            "giving up before the arrival": leave < arrival,
        }
        for fault, mask in impossible.items():
            self.record(fault, mask, f"Left out as impossible: {{}} with {fault} ({{}}).", left_out=True)
        impossible[PLACEHOLDER] = _far_off(np.where(self.kept, arrival, np.nan), leave)
        remedy = "Correct such a time, or name it as missing."
        self.record(
            PLACEHOLDER, impossible[PLACEHOLDER], f"Left out: {{}} with {PLACEHOLDER} ({{}}). {remedy}", left_out=True
        )
        if (share := 1 - self.kept.mean()) > MAX_IMPOSSIBLE:
            worst = max(self.faults, key=lambda fault: self.faults[fault]["count"])
            raise InputError(
                f"{self.table.where}: {share:.0%} of the rows are impossible, most often for {worst} "
                f"({self.table.places(np.flatnonzero(impossible[worst]))}). Check which column is which, name the "
                "value that means 'did not happen' (--missing), the column for giving up (--gave-up) and any columns "
                "of durations (--wait, --service), or raise the tolerance."
            )

    def point_out_long_stays(self, stays: np.ndarray) -> None:
        """Warn of stays far longer than the rest, such as a ticket closed the next day. They are kept."""
        stays = np.where(self.kept, stays, np.nan)
        long = stays >= _past_a_gap(stays, np.nanquantile(stays, 0.95, method="lower"), 3 * _GAP)
        sentence = (
            f"In {{}} the customer stayed over {3 * _GAP} times as long as anyone else ({{}}), which makes "
            f"{stays[long].sum() / (np.nansum(stays) or 1):.0%} of all the time spent. That was kept; check the times."
        )
        self.record("a stay far longer than the rest", long, sentence, left_out=False)


def _far_off(arrival: np.ndarray, leave: np.ndarray) -> np.ndarray:
    """A mask of the rows whose times look like placeholders.

    These are arrivals about ten times the log's length away from it, and stays that last over twice that length and are
    far longer than the rest.
    """
    if np.isnan(arrival).all():
        return np.zeros(len(arrival), bool)
    some = arrival[:: len(arrival) // 100_000 + 1]
    low, high = np.nanquantile(some if not np.isnan(some).all() else arrival, [0.1, 0.9], method="nearest")
    length, stays = 1.25 * (high - low), leave - arrival
    outside = abs(arrival - (low + high) / 2) > (_GAP * length or np.inf)
    return np.asarray(outside | (stays >= _past_a_gap(stays, 2 * length, _GAP)))


def _past_a_gap(stays: np.ndarray, least: float, factor: float) -> float:
    """The shortest stay over `least` that is `factor` times the one before it; infinite if there is none."""
    below = stays[stays <= least].max(initial=0.0)
    ordered = np.r_[below, np.sort(stays[stays > least])]
    past = ordered[1:][(ordered[1:] > factor * ordered[:-1]) & (ordered[:-1] > 0)]
    return float(past.min(initial=np.inf))
