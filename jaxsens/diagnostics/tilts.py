"""What to tell the reader of an importance sampling run: how it was tilted, and where that cannot be trusted."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsens.estimators.method import Diagnostic
from jaxsens.runs.run import Run

_DISTRUST = (
    "importance sampling cannot be trusted here, since {}. The estimate may be far too small, whatever its interval."
)
_STALE = 1e4  # a factor on the event's probability; a tilt for one so much rarer or commoner has lost its efficiency


def about_the_tilt(run: Run) -> Iterator[Diagnostic]:
    """A warning for each measure whose pilots found a reason for doubt."""
    estimator, tilt = run.estimator, run.replication.tilt
    for name, event in tilt.of(list(estimator.measures)).events.items() if tilt else ():
        cause = event.doubt
        if not cause and event.missed > math.sqrt(event.variance / run.samples) / 2:
            cause = (
                f"the event has other routes than those that the tilts follow, worth {event.missed:.2%} of it or more"
            )
        if cause:
            yield Diagnostic(_DISTRUST.format(cause), _rows_of(run, name))


def about_a_stale_tilt(run: Run) -> Iterator[Diagnostic]:
    """A warning where a plan's tilt is used so far from its parameters that the event is quite another size."""
    estimator, tilt = run.estimator, run.replication.tilt
    for name, event in tilt.of(list(estimator.measures)).events.items() if tilt else ():
        measure = estimator.measures[name]
        if event.mean and event.low == event.high and measure.is_one_mean and not (measure.times or measure.is_total):
            size = abs(run.sample.summary.estimate[estimator.places[name, None, ()]] - event.low)
            if not event.mean / _STALE < size < event.mean * _STALE:
                cause = (
                    f"the tilt was found where the event's size was {event.mean:.2g}; plan again at these parameters"
                )
                yield Diagnostic(_DISTRUST.format(cause), _rows_of(run, name))


def _rows_of(run: Run, name: str) -> np.ndarray:
    return np.array([measure == name for measure, _ in run.estimator.rows])
