"""How many samples an iteration takes, from the counted work that its stage may do."""

import math
from typing import NamedTuple

from jaxsens.engine.hardware import NARROWEST, Hardware
from jaxsens.engine.schemes import Cycles
from jaxsens.estimators.estimator import Estimator
from jaxsens.optimization.iteration import LENGTH
from jaxsens.runs.replication import Replication, Task

FIRST_SECONDS, LAST_SECONDS = 0.03, 0.8  # of counted work in a stage
_FREE_LANES = 2**14  # an accelerator's step is mostly its launches, so up to here more lanes should add little
_EVENTS_TO_SEE = 10  # beyond a probability's bound, in each iteration


class Stages(NamedTuple):
    """How a search is divided."""

    length: int = LENGTH  # iterations in each stage
    most_seconds: float = LAST_SECONDS  # of counted work in one


def _least_cycles(replication: Replication) -> float:
    """The fewest regeneration cycles in a lane. A tile waits for its longest cycle, and longer cycles vary more."""
    return min(max(replication.sample_steps / 10, 8), 24)


def _fewest_lanes(estimator: Estimator, replication: Replication, seconds: float = LAST_SECONDS) -> int:
    """The fewest lanes in a batch. Long paths get few, so that a stage takes no more than these `seconds`."""
    samples, widths = (
        (_least_cycles(replication), (256, 64)) if isinstance(replication.scheme, Cycles) else (1, (1024, 128, 32))
    )
    each = samples * replication.sample_seconds(estimator)
    return next((lanes for lanes in widths if LENGTH * lanes * each <= seconds), 16)


def least_seconds(estimator: Estimator, replication: Replication) -> float:
    """The counted work of the smallest batch."""
    samples = _least_cycles(replication) if isinstance(replication.scheme, Cycles) else 1
    return 16 * samples * replication.sample_seconds(estimator)


def batch_for(estimator: Estimator, replication: Replication, seconds: float, most: float, rarest: float) -> Task:
    """The batch for one iteration, in a stage that should give it `seconds` of counted work, and at most `most`.

    `rarest` is the thinnest tail that a constraint bounds.
    """
    each_second, lanes = (
        1 / (LENGTH * replication.sample_seconds(estimator)),
        _fewest_lanes(estimator, replication, most),
    )
    for_the_tail = min(_EVENTS_TO_SEE / rarest, 2 * most * each_second)
    samples = int(max(seconds * each_second, for_the_tail, lanes))
    if not isinstance(replication.scheme, Cycles):
        return Task(0, samples // lanes * lanes)
    return Task(0, lanes, steps=math.ceil(max(samples / lanes, _least_cycles(replication)) * replication.sample_steps))


def batch_of(estimator: Estimator, replication: Replication, samples: int) -> Task:
    """The batch for one iteration, with `samples` samples or slightly fewer."""
    if not isinstance(replication.scheme, Cycles):
        return Task(0, samples)
    lanes = min(_fewest_lanes(estimator, replication), samples)
    return Task(0, lanes, cycles=samples // lanes)


def tiled(
    estimator: Estimator, replication: Replication, task: Task, hardware: Hardware, may_grow: bool
) -> tuple[Task, int]:
    """The batch, and the lanes of a tile under XLA, which stay the same as batches grow."""
    if hardware.is_cpu:
        return task, _fewest_lanes(estimator, replication)
    if not may_grow:
        return task, max(task.lanes, NARROWEST)
    if not isinstance(replication.scheme, Cycles):
        return task._replace(lanes=max(task.lanes // _FREE_LANES, 1) * _FREE_LANES), _FREE_LANES
    steps = max(task.steps * task.lanes / _FREE_LANES, _least_cycles(replication) * replication.sample_steps)
    return task._replace(lanes=_FREE_LANES, steps=math.ceil(steps)), _FREE_LANES
