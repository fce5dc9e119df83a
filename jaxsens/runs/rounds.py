"""Which lanes a run takes, and for how long. That decides its answer, so nothing here reads a clock or a machine."""

import math

import numpy as np

from jaxsens.engine.schemes import FOREVER, Cycles
from jaxsens.engine.uniforms import SHIFTS
from jaxsens.runs.replication import Replication, Task
from jaxsens.stats.groups import GROUPS

PAGE = 2**31  # lanes
# A result's lanes start at zero. Whatever makes a choice has lanes of its own, so that no choice biases a result.
PILOT = 2**30 * PAGE
CHECK_LANES, WINDOW_LANES, CONTEST_LANES = PILOT // 2, 2 * PILOT, 3 * PILOT
STEP_LANES, AUDIT_LANES = CONTEST_LANES + PILOT // 4, CONTEST_LANES + PILOT // 2
TILT_LANES = CONTEST_LANES + 3 * PILOT // 4

FEWEST_LANES, _USUAL_LANES = 16, 2048  # in a round
_MOST_PATHS = 32  # in a lane
_FIRST_SECONDS = 0.5
_LONGEST_SECONDS = 1000  # so that a round, and a checkpoint, hold a bounded list of tasks


def first_samples(replication: Replication, sample_seconds: float) -> int:
    """The number of samples in a run's first round: enough to keep two cores busy."""
    if isinstance(replication.scheme, Cycles) and sample_seconds < 1e-5:
        return 8 * _USUAL_LANES
    return int(np.clip(2 ** math.floor(math.log2(_FIRST_SECONDS / sample_seconds)), FEWEST_LANES, _USUAL_LANES))


def samples_after(held: int, wanted: int, sample_seconds: float, sampling: str) -> int:
    """What a run that holds so many samples will hold after its next round."""
    samples = min(wanted, held + max(int(_LONGEST_SECONDS / sample_seconds), FEWEST_LANES))
    if sampling == "qmc":  # a lattice is even only at powers of two
        return max(SHIFTS, 2 ** math.ceil(math.log2(samples)))
    return max(held + 2, samples + (samples - held) % 2, 4) if sampling == "antithetic" else samples


def round_of(
    replication: Replication, first: int, samples: int, sample_seconds: float, paired: bool, sources: int
) -> Task:
    """The lanes, from about `first` on, that give so many samples: one each, or in steady state some cycles each."""
    samples = max(samples, 1)
    if not isinstance(replication.scheme, Cycles):
        # Lanes with side steps take very different times, which a run of several paths evens out.
        paths = (
            int(min(samples // _USUAL_LANES, _MOST_PATHS, 4096 / replication.sample_steps))
            if replication.repeats
            else 1
        )
        lanes = samples // max(paths, 1)
        return Task(first, lanes - lanes % 2 * paired, cycles=paths) if paths > 1 else Task(first, samples)
    mean = replication.sample_steps
    needed = samples * mean / _lane_steps(mean, sample_seconds)
    lanes = min(samples, _USUAL_LANES * math.ceil(needed / _USUAL_LANES))
    lanes += lanes % 2 * paired
    cycles = max(samples // lanes, 1)
    # Stopping at a step keeps the lanes level. Runs at several points must instead have the same number of cycles.
    steps = math.ceil(cycles * mean) if cycles > 32 and sources == 1 else FOREVER
    return Task(-(-first // GROUPS) * GROUPS, lanes, steps, cycles)


def _lane_steps(mean_cycle: float, cycle_seconds: float) -> float:
    """The most steps for a lane. A tile waits for its last cycle, whose length in a queue goes as the mean squared."""
    beside_the_last = max(4096, 400 * mean_cycle**2)
    affordable = max(2 / (GROUPS * cycle_seconds), 100) * mean_cycle
    return min(beside_the_last, affordable, 2**17)
