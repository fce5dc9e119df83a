"""A line of single servers from empty: the mean number in it up to time 200. Work is in events."""

import time

import numba
import numpy as np

from .outcome import Outcome, from_sums, on_threads
from .ziggurat import exponential

LAM, MU, HORIZON = 1.0, 2.0, 200.0


def by_hand(stations: int, replications: int, seed: int = 0, threads: int = 2) -> Outcome:
    """Numba, with a binary heap of the pending events, SFC64 and a ziggurat."""
    started, means = time.perf_counter(), np.array([*[1 / MU] * stations, 1 / LAM])
    parts = on_threads(lambda words, count: _line(words, count, means, HORIZON), replications, seed, threads)
    events = sum(count for _, count in parts)
    return from_sums(["number"], sum(sums for sums, _ in parts), replications, events, started, events)


@numba.njit(inline="always")
def _sink(times: np.ndarray, owners: np.ndarray, size: int, due: float, owner: int) -> None:
    """Put an event in place of the first."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and times[child + 1] < times[child]
        if times[child] >= due:
            break
        times[place], owners[place], place = times[child], owners[child], child
    times[place], owners[place] = due, owner


@numba.njit(inline="always")
def _rise(times: np.ndarray, owners: np.ndarray, place: int, due: float, owner: int) -> None:
    """Put an event at the end."""
    while place > 0:
        parent = (place - 1) >> 1
        if times[parent] <= due:
            break
        times[place], owners[place], place = times[parent], owners[parent], parent
    times[place], owners[place] = due, owner


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _line(words: np.ndarray, replications: int, means: np.ndarray, horizon: float) -> tuple[np.ndarray, int]:
    state, sums, events, outside = (words[0], words[1], words[2], words[3]), np.zeros((2, 1)), 0, len(means) - 1
    times, owners, numbers = np.empty(len(means)), np.empty(len(means), np.int64), np.empty(len(means), np.int64)
    for _ in range(replications):
        numbers[:] = 0
        gap, state = exponential(state)
        times[0], owners[0], size, now, present, area = gap * means[outside], outside, 1, 0.0, 0, 0.0
        while times[0] < horizon:
            area += present * (times[0] - now)
            now, source = times[0], owners[0]
            events += 1
            numbers[source] -= 1
            if source == outside or numbers[source] > 0:
                gap, state = exponential(state)
                _sink(times, owners, size, now + gap * means[source], source)
            else:
                size -= 1
                _sink(times, owners, size, times[size], owners[size])
            target = 0 if source == outside else source + 1
            present += (source == outside) - (target == outside)
            if target < outside:
                numbers[target] += 1
                if numbers[target] == 1:
                    gap, state = exponential(state)
                    _rise(times, owners, size, now + gap * means[target], target)
                    size += 1
        mean = (area + present * (horizon - now)) / horizon
        sums[0, 0] += mean
        sums[1, 0] += mean**2
    return sums, events
