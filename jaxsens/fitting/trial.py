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
        found = estimate(self._config.study, params, measures=self._seen, wrt=[], samples=self._paths, progress=False)
        return {row.measure: _beside(self._seen[row.measure], row) for row in found.rows}

    def rounded(self, roster: Roster) -> tuple[np.ndarray, Comparison]:
        """The whole numbers nearest to the estimates at which the model's wait is the log's, by bisection.

        A queue is very sensitive to half a server, and real staff come and go within an hour. So all counts may lean
        the same way, each by up to twice its own spread. One that was steady in the log does not move.
        """
        found: dict[tuple[int, ...], Comparison] = {}

        def excess(lean: float) -> float:
            if (counts := tuple(roster.counts(lean).tolist())) not in found:
                found[counts] = self.run({"agents": np.array(counts, float)})
            return _excess(found[counts]["wait"])

        side, near, far = np.sign(excess(0.0)), 0.0, _MOST_LEAN
        if abs(excess(0.0)) > _CLOSE_ENOUGH:
            for _ in range(10):
                middle = (near + far) / 2
                near, far = (middle, far) if side * excess(side * middle) > _CLOSE_ENOUGH / 2 else (near, middle)
        best = min(found, key=lambda counts: abs(_excess(found[counts]["wait"])))
        return np.array(best), found[best]


def _beside(seen: np.ndarray, row: Row) -> Beside:
    batches = np.array([own.mean() for own in np.array_split(seen, BATCHES)])
    noise = float(batches.std(ddof=1) / np.sqrt(BATCHES))
    return {"log": float(seen.mean()), "log_stderr": noise, "model": row.estimate, "stderr": row.stderr}


def _excess(beside: Beside) -> float:
    return (beside["model"] - beside["log"]) / (beside["log"] or beside["model"] or 1.0)


def summary(comparison: Comparison) -> list[str]:
    pairs = "; ".join(f"{name} {own['model']:.3g} against {own['log']:.3g}" for name, own in comparison.items())
    return [f"The model against the log: {pairs}. Its intervals leave out the error of the fit."] * bool(pairs)


def differences(log: Log, comparison: Comparison, rostered: bool) -> list[str]:
    """A difference counts if it is large, and more than the noise of the run or a few customers."""
    slight = {"wait": log.service[log.served].mean() / 1000}
    far = {
        name: own
        for name, own in comparison.items()
        if abs(_excess(own)) > CLOSE
        and abs(own["model"] - own["log"]) > 2 * own["stderr"] + slight.get(name, 2 / len(log.arrival))
    }
    if not far:
        return []
    figures = "; ".join(
        f"its {_WORDS[name]} is {own['model']:.3g} and the log's {own['log']:.3g}" for name, own in far.items()
    )
    if UNEXPLAINED in log.faults and not log.abandoned.any():
        cause = "Customers who were not served were left out. If they gave up, name that column (--gave-up)."
    elif all(abs(own["model"] - own["log"]) < 2.5 * own["log_stderr"] for own in far.values()):
        return [f"The model differs from the log, which is too short to tell whether that is chance: {figures}."]
    elif rostered:
        cause = "Priorities, several queues, or staff who change within the hour cause this."
    else:
        cause = "Servers on duty are not always at work, and their number may change by the hour: try --roster."
    return [f"The model does not match the log, so do not rely on it: {figures}. {cause}"]
