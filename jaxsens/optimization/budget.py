"""Sharing a limit on samples among the search and the runs around it."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsens.errors import InputError
from jaxsens.runs.session import MAX_SAMPLES, Meter

LEAST = 500
_PILOT_SHARE, _POLISH_SHARE = 200, 40  # of the budget, for one pilot and for one check of the constraints
_RESERVE = 0.03  # for the check of the gradients at the solution
_LEAST_BATCH, _GROWTH = 8, 4  # the batches of the last stage are so many times those of the first


@dataclass(frozen=True)
class Budget:
    """The simulation budget of a search, in samples, and its split among pilots, iterations and checks."""

    samples: float  # infinite where there is none
    meter: Meter
    constrained: bool

    @property
    def is_set(self) -> bool:
        return math.isfinite(self.samples)

    @property
    def left(self) -> float:
        return self.samples - self.meter.samples

    @property
    def pilot_samples(self) -> int:
        return int(np.clip(self.samples / _PILOT_SHARE, 4, MAX_SAMPLES))

    @property
    def polish_samples(self) -> int:
        return int(np.clip(self.samples / _POLISH_SHARE, 4, MAX_SAMPLES))

    @property
    def for_search(self) -> float:
        """What is left, less what the runs after the search will need."""
        return self.left - self.samples * (_RESERVE + 6 / _POLISH_SHARE * self.constrained) if self.is_set else math.inf

    def iterations(self, runs: int, stage: int, most: int) -> int:
        """The number of iterations: it grows as the square root of the budget, in whole stages where that allows."""
        if (affordable := self.for_search / runs / _LEAST_BATCH) < 10:
            raise InputError(
                f"a budget of {self.samples:,.0f} samples is too small: the pilots took {self.meter.samples:,}, "
                f"and the search needs at least {10 * runs * _LEAST_BATCH} more."
            )
        wanted = min(3 * math.sqrt(self.for_search / runs), affordable, most)
        return int(wanted if wanted < stage else wanted // stage * stage)

    def batch(self, runs: int, done: int, iterations: int, spare: int, stage: int) -> int:
        """The batch size for each run of the next stage, chosen so that batches grow geometrically.

        Samples for `spare` more iterations are set aside, to select bandwidths.
        """
        sizes = _GROWTH ** (np.arange(done, iterations) // stage * stage / iterations)
        return int(self.for_search / runs / (sizes.sum() / sizes[0] + spare))
