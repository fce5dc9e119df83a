"""Values at several parameters from the same lanes, so that their differences have little noise."""

import math

import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.sample import FEW_SAMPLES
from jaxsens.horizons import SteadyState
from jaxsens.planning.pilots import start_run
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session
from jaxsens.stats.groups import Summary
from jaxsens.tuning import MOST_RESTARTS


class Points:
    """Runs of one study at several parameter vectors, on common random numbers.

    A run's size is given in the samples of the first point that ran.
    """

    def __init__(self, bound_study: BoundStudy, session: Session, first_lane: int = 0) -> None:
        self.estimator, self.session, self.first_lane = values_only(bound_study), session, first_lane
        self.first: Run | None = None

    @property
    def _steady(self) -> bool:
        return isinstance(self.estimator.bound_study.study.horizon, SteadyState)

    def open(self, vector: np.ndarray) -> Run:
        """A compiled run at `vector`, with no samples yet. A steady state or a tilt needs pilots at each point."""
        self.estimator.bound_study.check(vector)
        first = self.first
        is_shared = first and not (self._steady or self.session.options.is_tilted)
        run = start_run(
            self.estimator, self.session, vector, replication=first.replication if first and is_shared else None
        )
        run.restart(self.first_lane, first.state.room if first else None)
        run.compile(wait=True)
        self.first = self.first or run
        return run

    def samples(self, run: Run, size: int) -> int:
        """The samples that `run` needs to take as many steps, and so the same draws, as `size` at the first point.

        The two differ in steady state, where the length of a cycle changes from point to point.
        """
        if not self._steady or self.first is None:
            return size
        return max(
            math.ceil(size * self.first.replication.sample_steps / run.replication.sample_steps), min(size, FEW_SAMPLES)
        )

    def grow(self, run: Run, size: int) -> Summary:
        """Extend the run to `size` and return its estimates. With cycles, it may end a little short."""
        wanted, restarts = self.samples(run, size), 0
        while run.samples < wanted * (0.9 if self._steady else 1):
            run.queue_round(wanted)
            run.work(lambda: False)
            restarts += restarts < MOST_RESTARTS and run.restart_if_misplaced()
        return run.sample.summary


def difference(first: Summary, second: Summary) -> Summary:
    """The paired difference of two estimates. A lane is in the same group in both, so the groups' errors subtract."""
    return Summary(first.estimate - second.estimate, first.errors - second.errors, min(first.freedom, second.freedom))
