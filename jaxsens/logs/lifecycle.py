"""Pairing an event log's events into activity instances: one customer's wait and service each."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Step(IntEnum):
    """What an event does to an instance. Events at the same time are taken in this order."""

    ARRIVE = 0
    WITHDRAW = 1  # ends one that is waiting, if there is one
    START = 2
    COMPLETE = 3
    ABORT = 4  # ends one that is in service, if there is one
    ABORT_CASE = 5  # ends all


@dataclass(slots=True)
class Instance:
    """The rows of an instance's events; -1 for one that it lacks."""

    arrival: int = -1
    start: int = -1
    end: int = -1
    aborted: bool = False
    guessed: bool = False  # whether its events could have been paired in another way


_Event = tuple[int, int, float]  # row, step and time


def pair_events(rows: np.ndarray, owners: np.ndarray, steps: np.ndarray, times: np.ndarray) -> list[Instance]:
    """The instances that the events at `rows` make. Only events with the same owner (case and activity) are paired."""
    rows = rows[np.lexsort((steps[rows], times[rows], owners[rows]))]
    instances = []
    for part in np.split(rows, np.flatnonzero(np.diff(owners[rows])) + 1):
        events = list(zip(part.tolist(), steps[part].tolist(), times[part].tolist(), strict=True))
        paired, unfinished = _pair(events, oldest_first=True)
        if unfinished and len(paired) > 1:
            # An event may be missing. The instance that lacks it must not take that of the next, and so on down.
            newest, _ = _pair(events, oldest_first=False)
            if [_rows(instance) for instance in newest] != [_rows(instance) for instance in paired]:
                paired = newest
                for instance in paired:
                    instance.guessed = True
        instances += paired
    return instances


def _rows(instance: Instance) -> tuple[int, int, int]:
    return instance.arrival, instance.start, instance.end


def _pair(events: Sequence[_Event], oldest_first: bool) -> tuple[list[Instance], bool]:
    """The instances of one owner's events, and whether any was left waiting or in service."""
    instances: list[Instance] = []
    waiting: deque[tuple[float, Instance]] = deque()  # each with the time since which it has been so
    running: deque[tuple[float, Instance]] = deque()

    def take(line: deque[tuple[float, Instance]], now: float) -> Instance:
        if not line:
            instances.append(Instance())
            return instances[-1]
        if oldest_first:
            instance = line.popleft()[1]
            instance.guessed |= bool(line) and line[0][0] < now
            return instance
        if line is running and len(line) > 1 and line[-1][0] == now:  # one ends just as the next starts
            line[-1], line[-2] = line[-2], line[-1]
        return line.pop()[1]

    for row, step, now in events:
        if step == Step.ARRIVE:
            instances.append(Instance(arrival=row))
            waiting.append((now, instances[-1]))
        elif step == Step.START:
            instance = take(waiting, now)
            instance.start = row
            running.append((now, instance))
        else:
            for _ in range(len(waiting) + len(running) or 1) if step == Step.ABORT_CASE else range(1):
                instance = take((waiting or running) if step == Step.WITHDRAW else (running or waiting), now)
                instance.end, instance.aborted = row, step != Step.COMPLETE
    return instances, bool(waiting or running)
