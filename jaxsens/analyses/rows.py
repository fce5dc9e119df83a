"""From finished runs to the rows, warnings and counts of a result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsens.analyses.counts import ONE_MORE, Changes
from jaxsens.diagnostics.warnings import diagnostics
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import SimulationError
from jaxsens.records import Row
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal
from jaxsens.stats.groups import Summary


def collect(
    goals: Sequence[Goal], bound_study: BoundStudy, session: Session, changes: Changes | None = None
) -> dict[str, Any]:
    """The rows, errors, warnings, notes and counts of finished runs, as keyword arguments for a `Result`."""
    keyed_rows, warnings, confidence = [], list(bound_study.study.warnings), session.options.confidence
    labels = {
        f"{name}[{index}]": label
        for name, element_labels in bound_study.study.labels.items()
        for index, label in enumerate(element_labels)
    }

    def extras(time: float | None, wrt: str | None) -> dict[str, object]:
        return {**({} if time is None else {"time": time}), **({"name": labels[wrt]} if wrt in labels else {})}

    for goal in goals:
        run, summary = goal.run, goal.run.sample.summary
        require_finite(summary, goal.labels)
        numbers = np.array([summary.estimate, summary.stderr, *summary.interval(confidence)]).T
        method = run.estimator.method
        label = method.label(run.estimator)
        for index in np.flatnonzero(goal.owned).tolist():
            name, term = run.estimator.rows[index]
            value, stderr, low, high = (numbers[index] + 0.0).tolist()
            if not term:
                never_varied = not stderr and run.estimator.random_values[index]
                unseen = -math.log(1 - confidence) / run.samples if never_varied else 0.0
                low, high = _within(bound_study.study.measures[name].bounds, low, high, unseen)
            wrt = bound_study.layout.name_of(term)
            extra = extras(run.estimator.times[index], wrt)
            row = Row(name, wrt, label if term else method.name, value, stderr, low, high, extra)
            keyed_rows.append(((bound_study.names.index(name), len(term), term, index), row, summary.errors[index]))
        warnings += diagnostics(goal, session)
    if changes is not None:
        summary = changes.summary
        require_finite(summary, [name for name, _, _ in changes.rows])
        numbers = np.array([summary.estimate, summary.stderr, *summary.interval(confidence)]).T + 0.0
        for place, (name, time, element) in enumerate(changes.rows):
            wrt, (value, stderr, low, high) = bound_study.layout.name_of([element]), numbers[place].tolist()
            row = Row(name, wrt, ONE_MORE, value, stderr, low, high, extras(time, wrt))
            keyed_rows.append(((bound_study.names.index(name), 1, (element,), place), row, summary.errors[place]))
        warnings += changes.warnings
    keyed_rows.sort(key=lambda item: item[0])
    if session.interrupted:
        warnings.append("The run was interrupted; this is the estimate so far.")
    used = [goal.run.estimator for goal in goals]
    caveats = dict.fromkeys(
        note for estimator in used for note in (*estimator.method.notes(estimator), *estimator.model_spec.notes)
    )
    checks = dict.fromkeys(note for goal in goals for note in (*goal.notes, *(goal.audit.notes if goal.audit else ())))
    longest = max((goal.run for goal in goals), key=lambda run: run.sample.group_sums.steps)
    groups = min(len(errors) for _, _, errors in keyed_rows)  # a run with many rows has fewer
    return {
        "rows": tuple(row for _, row, _ in keyed_rows),
        "errors": np.array([errors.reshape(-1, groups).sum(0) for _, _, errors in keyed_rows]),
        "samples": int(longest.sample.group_sums.samples),
        "steps": int(longest.sample.group_sums.steps),
        "warnings": tuple(dict.fromkeys(warnings)),
        "notes": (
            *bound_study.study.notes,
            *longest.notes,
            *session.workers.notes,
            *caveats,
            *checks,
            *([changes.note] if changes else []),
        ),
    }


def _within(bounds: tuple[float, float], low: float, high: float, unseen: float) -> tuple[float, float]:
    """The interval within the measure's range. Outcomes with the chance `unseen` may lie anywhere in a finite one."""
    reach = unseen * (bounds[1] - bounds[0]) if math.isfinite(bounds[1] - bounds[0]) else 0.0
    return max(low - reach, bounds[0]), min(high + reach, bounds[1])


def require_finite(summary: Summary, labels: Sequence[str]) -> None:
    bad = ~np.isfinite(summary.estimate) | ~np.isfinite(summary.stderr)
    if bad.any():
        raise SimulationError(
            f"{labels[int(bad.argmax())]} has no estimate: fewer than two samples observed it, or its formula is "
            "undefined there. Take more samples, or a longer horizon or period."
        )
