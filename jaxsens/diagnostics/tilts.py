"""Where the pilots of importance sampling found that their tilt cannot be trusted."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsens.estimators.method import Diagnostic
from jaxsens.runs.run import Run

DISTRUST = "importance sampling cannot be trusted here, since {}. The estimate may be far off, whatever its interval."


def about_the_tilt(run: Run) -> Iterator[Diagnostic]:
    """A warning for each reason for doubt, with the rows that it concerns."""
    estimator, tilt, rows_by_cause = run.estimator, run.replication.tilt, dict[str, np.ndarray]()
    for event in tilt.of(estimator.measures).events if tilt else ():
        cause = event.doubt
        if not cause and event.missed > math.sqrt(event.variance / run.samples) / 2:
            cause = (
                f"the event has other routes than those that the tilts follow, worth {event.missed:.2%} of it or more"
            )
        if cause:
            rows = [(name, time) == event[:2] for (name, _), time in zip(estimator.rows, estimator.times, strict=True)]
            rows_by_cause[cause] = rows_by_cause.get(cause, False) | np.array(rows)
    return (Diagnostic(DISTRUST.format(cause), rows) for cause, rows in rows_by_cause.items())
