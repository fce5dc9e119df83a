"""Cutting a round into tasks for the workers. It changes no answer, so it may depend on the machine and the clock."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsens.engine.schemes import FOREVER
from jaxsens.runs.replication import Task
from jaxsens.runs.rounds import PAGE

_TASKS = 32  # in a round, unless that would make them too short to pay for themselves or too long to stop between
_TASK_SECONDS, _REMOTE_SECONDS = (0.02, 0.5), (0.2, 1.0)
_MISCOUNTED, _TELLING_SECONDS = 20, 0.5


def slowness(counted: float, timed: float) -> float:
    """How many times slower a run has been than its count of work, where that is so gross as to matter."""
    return timed / counted if counted and timed > max(_TELLING_SECONDS, _MISCOUNTED * counted) else 1.0


def cut(whole: Task, width: int, sample_seconds: float, remote: bool = False) -> Iterator[Task]:
    """Whole tiles of this width, at least two tasks where there are two tiles, and none across a page."""
    tiles, tile_seconds = whole.lanes / width, width * sample_seconds * (1 if whole.cycles == FOREVER else whole.cycles)
    seconds = np.clip(tiles * tile_seconds / _TASKS, *(_REMOTE_SECONDS if remote else _TASK_SECONDS))
    size = width * max(1, min(int(seconds / tile_seconds), math.ceil(tiles / 2), 2**30 // width))
    first, end = whole.first, whole.first + whole.lanes
    while first < end:
        stop = min(end, first // width * width + size, (first // PAGE + 1) * PAGE)
        yield whole._replace(first=first, lanes=stop - first)
        first = stop
