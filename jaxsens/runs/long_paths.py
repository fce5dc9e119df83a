"""Whether a path that has used up the default number of steps is on course for its horizon, or explodes or stalls."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.scan import clock_reached, most_steps
from jaxsens.engine.simulator_spec import Inputs, SimulatorSpec
from jaxsens.engine.step import LaneStep
from jaxsens.errors import SimulationError
from jaxsens.horizons import just_after
from jaxsens.runs.workers import Workers

HEADROOM = 4  # times the steps that a path is seen to need, since other paths need more
RAISE_IT = "raise the horizon's max_steps (--max-steps on the command line)"


def longer_limit(spec: SimulatorSpec, lane: Inputs, workers: Workers) -> int:
    """A limit within which the unfinished path in lane `lane.first` should end. Raise if there is none.

    It is the same limit if the path has long since reached its time, so that something else keeps the lane going.
    """
    limit, most = int(lane.settings.limit), most_steps(spec)
    end = float(spec.bound_study.study.horizon.remaining(0.0) or math.inf)
    if spec.estimator_step.side_steps:  # its path waits for its phantoms, so a plain one shows the pace
        spec = replace(spec, estimator_step=EstimatorStep())

    def replay(inputs: Inputs) -> jax.Array:
        return clock_reached(LaneStep(spec, inputs, (), jnp.zeros(0)))

    clock_after = workers.compiled_here(replay, lane, 1)
    limits = [lane.settings._replace(limit=np.int32(limit // part)) for part in (4, 2, 1)]
    clocks = [float(clock_after(lane._replace(settings=settings))) for settings in limits]
    if just_after(clocks[1]) >= end:
        return limit
    if limit < most and (needed := _steps_to_reach(end, clocks, limit)) <= most:
        return min(HEADROOM * int(needed), most)
    where = f"a path had not reached its horizon after {limit:,} steps: it was at time {clocks[2]:.6g} of {end:g}"
    if clocks[2] - clocks[1] > 1.5 * (clocks[1] - clocks[0]):
        raise SimulationError(
            f"{where}. At that pace it needs about {limit * end / clocks[2]:.2g} steps, and a path may have {most:,}. "
            f"Take a shorter time; or if it will end sooner, {RAISE_IT}."
        )
    raise SimulationError(
        f"{where}, and had been at {clocks[1]:.6g} after half as many. Its steps gain ever less time, so the model "
        f"explodes or stalls. If that will pass, {RAISE_IT}."
    )


def _steps_to_reach(end: float, clocks: Sequence[float], steps: int) -> float:
    """Extrapolate from the times after a quarter, a half and all of the steps.

    Each doubling of the steps gains some multiple of the time that the last one gained: 2 at a steady pace, 1 under
    exponential growth, and less in an explosion, whose gains have a finite sum.
    """
    earlier, gain, clock = clocks[1] - clocks[0], clocks[2] - clocks[1], clocks[2]
    ratio = min(gain / earlier, 2.0) if earlier > 0 else 2.0
    for doublings in range(32):
        if clock >= end:
            return steps * 2.0**doublings
        gain *= ratio
        clock += gain
    return math.inf
