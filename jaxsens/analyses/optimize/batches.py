"""How many samples an iteration takes, from the counted work that its stage may do."""

import math

from jaxsens.analyses.optimize.stage import LENGTH
from jaxsens.engine.gates import Cycles
from jaxsens.engine.hardware import NARROWEST, Hardware
from jaxsens.estimators.estimator import Estimator
from jaxsens.runs.regime import Regime, Task

FIRST_SECONDS, LAST_SECONDS = 0.03, 0.8  # of counted work in a stage
_FREE_LANES = 2**14  # an accelerator's step is mostly its launches, so up to here more lanes should add little
_EVENTS_TO_SEE = 10  # beyond a probability's bound, in each iteration


def _least_cycles(regime: Regime) -> float:
    """In a lane. A tile waits for its longest cycle, and the longer they are on average, the more they vary."""
    return min(max(regime.sample_steps / 10, 8), 24)


def _fewest_lanes(estimator: Estimator, regime: Regime) -> int:
    """Long paths get few, so that a stage does not take minutes."""
    samples, widths = (_least_cycles(regime), (256, 64)) if isinstance(regime.gate, Cycles) else (1, (1024, 128, 32))
    seconds = samples * regime.sample_seconds(estimator)
    return next((lanes for lanes in widths if LENGTH * lanes * seconds <= LAST_SECONDS), 16)


def batch_for(estimator: Estimator, regime: Regime, seconds: float, sharers: int, rarest: float) -> Task:
    """`sharers` estimators share the stage's `seconds`. `rarest` is the thinnest tail that a constraint bounds."""
    each_second, lanes = 1 / (LENGTH * regime.sample_seconds(estimator) * sharers), _fewest_lanes(estimator, regime)
    for_the_tail = min(_EVENTS_TO_SEE / rarest, 2 * LAST_SECONDS * each_second)
    samples = int(max(seconds * each_second, for_the_tail, lanes))
    if not isinstance(regime.gate, Cycles):
        return Task(0, samples // lanes * lanes)
    return Task(0, lanes, steps=math.ceil(max(samples / lanes, _least_cycles(regime)) * regime.sample_steps))


def batch_of(estimator: Estimator, regime: Regime, samples: int) -> Task:
    """At most so many, and nearly all."""
    if not isinstance(regime.gate, Cycles):
        return Task(0, samples)
    lanes = min(_fewest_lanes(estimator, regime), samples)
    return Task(0, lanes, cycles=samples // lanes)


def tiled(estimator: Estimator, regime: Regime, task: Task, hardware: Hardware, may_grow: bool) -> tuple[Task, int]:
    """The batch, and the lanes of a tile under XLA, which stay the same as batches grow."""
    if hardware.is_cpu:
        return task, _fewest_lanes(estimator, regime)
    if not may_grow:
        return task, max(task.lanes, NARROWEST)
    if not isinstance(regime.gate, Cycles):
        return task._replace(lanes=max(task.lanes // _FREE_LANES, 1) * _FREE_LANES), _FREE_LANES
    steps = max(task.steps * task.lanes / _FREE_LANES, _least_cycles(regime) * regime.sample_steps)
    return task._replace(lanes=_FREE_LANES, steps=math.ceil(steps)), _FREE_LANES
