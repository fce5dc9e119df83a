"""Sharing a limit on samples among the search and the runs around it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxsens.errors import InputError
from jaxsens.runs.session import MAX_SAMPLES, Meter

LEAST = 500
_PILOT_SHARE, _POLISH_SHARE = 200, 40  # of the budget, for one pilot and for one check of the constraints
_RESERVE = 0.03  # for the check of the gradients at the solution
_MOST_TO_COMPARE = 0.2
_FEWEST_ITERATIONS = 10
_LEAST_BATCH, _GROWTH = 4, 4  # the batches of the last stage are so many times those of the first


@dataclass(frozen=True)
class Budget:
    """The simulation budget of a search, in samples, and its split among pilots, iterations and checks."""

    samples: float  # infinite where there is none
    meter: Meter
    constrained: bool
    comparisons: int = 0  # runs of a pilot's size, among the ends from several starts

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
        reserve = (
            _RESERVE + 6 / _POLISH_SHARE * self.constrained + min(self.comparisons / _PILOT_SHARE, _MOST_TO_COMPARE)
        )
        return self.left - self.samples * reserve if self.is_set else math.inf

    def part(self, share: float) -> "Budget":
        """A budget that ends when this share of what is left has been spent."""
        return replace(self, samples=self.meter.samples + share * self.left)

    def iterations(self, runs: int, most: int) -> int:
        """The number of iterations, which grows as the square root of the budget."""
        if (affordable := self.for_search / runs / _LEAST_BATCH) < _FEWEST_ITERATIONS:
            raise InputError(
                f"a budget of {self.samples:,.0f} samples is too small: the pilots took {self.meter.samples:,}, "
                f"and the search needs at least {_FEWEST_ITERATIONS * runs * _LEAST_BATCH} more."
            )
        return int(min(6 * math.sqrt(self.for_search / runs), affordable, most))

    def batch(self, runs: int, done: int, iterations: int, spare: int, stage: int) -> int:
        """The batch size for each run of the next stage, chosen so that batches grow geometrically.

        Samples for `spare` more iterations are set aside, to select bandwidths.
        """
        sizes = _GROWTH ** (np.arange(done, iterations) // stage * stage / iterations)
        return int(self.for_search / runs / (sizes.sum() / sizes[0] + spare))
