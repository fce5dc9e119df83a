"""Running a fitted config, to set its waits beside the log's."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

import numpy as np

from jaxsens.fitting.text import Parts, body, short_wait
from jaxsens.logs.faults import UNEXPLAINED
from jaxsens.logs.reading import Log
from jaxsens.logs.roster import Roster
from jaxsens.logs.samples import BATCHES
from jaxsens.records import Row

CLOSE = 0.15  # a model that differs from the log by more draws a warning
_CLOSE_ENOUGH = 0.04  # for the rounding of a roster to stay as it is
_MOST_LEAN = 2.0
_CUSTOMERS, _PATHS = 2_000_000, (32, 20_000)
_WORDS = {
    "wait": "mean wait",
    "abandoned": "share who give up",
    "blocked": "share turned away",
    "service_level": "service level",
}


class Beside(TypedDict):
    log: float
    log_stderr: float  # roughly, from ten batches
    model: float
    stderr: float  # the simulation's


Comparison = dict[str, Beside]


class Trial:
    def __init__(self, log: Log, parts: Parts, within: float | None) -> None:
        from jaxsens.config.loader import config_from

        self._config = config_from(tomllib.loads(body(log, parts)), Path())
        self._paths = int(np.clip(_CUSTOMERS / (parts.rates.sum() * parts.every), *_PATHS))
        self._seen = {"wait": log.wait, **log.fates}
        if "service_level" in self._config.study.measures:
            self._seen["service_level"] = log.served_within(short_wait(log, within))

    def run(self, changes: Mapping[str, np.ndarray] | None = None) -> Comparison:
        from jaxsens.analyses.estimate import estimate

        params = {**self._config.params, **(changes or {})}
        estimates = estimate(
            self._config.study, params, measures=self._seen, wrt=[], samples=self._paths, progress=False
        )
        return {row.measure: _beside(self._seen[row.measure], row) for row in estimates.rows}

    def rounded(self, roster: Roster) -> tuple[np.ndarray, Comparison]:
        """Whole numbers of servers at which the model's mean wait is nearest the log's, and that run's comparison.

        A queue is very sensitive to half a server, and real staff come and go within an hour. So before rounding, all
        estimates shift by one multiple of their standard deviations, from -2 to 2, found by bisection. A count that was
        steady in the log does not move.
        """
        comparisons: dict[tuple[int, ...], Comparison] = {}

        def excess(lean: float) -> float:
            if (counts := tuple(roster.counts(lean).tolist())) not in comparisons:
                comparisons[counts] = self.run({"agents": np.array(counts, float)})
            return _excess(comparisons[counts]["wait"])

        side, near, far = np.sign(excess(0.0)), 0.0, _MOST_LEAN
        if abs(excess(0.0)) > _CLOSE_ENOUGH:
            for _ in range(10):
                middle = (near + far) / 2
                near, far = (middle, far) if side * excess(side * middle) > _CLOSE_ENOUGH / 2 else (near, middle)
        best = min(comparisons, key=lambda counts: abs(_excess(comparisons[counts]["wait"])))
        return np.array(best), comparisons[best]


def _beside(seen: np.ndarray, row: Row) -> Beside:
    batches = np.array([batch.mean() for batch in np.array_split(seen, BATCHES)])
    noise = float(batches.std(ddof=1) / np.sqrt(BATCHES))
    return {"log": float(seen.mean()), "log_stderr": noise, "model": row.estimate, "stderr": row.stderr}


def _excess(beside: Beside) -> float:
    return (beside["model"] - beside["log"]) / (beside["log"] or beside["model"] or 1.0)


def summary(comparison: Comparison) -> list[str]:
    pairs = "; ".join(
        f"{name} {measure['model']:.3g} against {measure['log']:.3g}" for name, measure in comparison.items()
    )
    return [f"The model against the log: {pairs}."] * bool(pairs)


def differences(log: Log, comparison: Comparison, rostered: bool) -> list[str]:
    """A warning if the model differs from the log by over `CLOSE`, and by more than noise or a few customers."""
    slight = {"wait": log.service[log.served].mean() / 1000}
    far = {
        name: measure
        for name, measure in comparison.items()
        if abs(_excess(measure)) > CLOSE
        and abs(measure["model"] - measure["log"]) > 2 * measure["stderr"] + slight.get(name, 2 / len(log.arrival))
    }
    if not far:
        return []
    figures = "; ".join(
        f"its {_WORDS[name]} is {measure['model']:.3g} and the log's {measure['log']:.3g}"
        for name, measure in far.items()
    )
    if UNEXPLAINED in log.faults and not log.abandoned.any():
        cause = "Customers who were not served were left out. If they gave up, name that column (--gave-up)."
    elif all(abs(measure["model"] - measure["log"]) < 2.5 * measure["log_stderr"] for measure in far.values()):
        return [f"The model differs from the log, which is too short to tell whether that is chance: {figures}."]
    elif rostered:
        cause = "Priorities, several queues, or staff who change within the hour cause this."
    else:
        cause = "Servers on duty are not always at work, and their number may change by the hour: try --roster."
    return [f"The model does not match the log, so do not rely on it: {figures}. {cause}"]
