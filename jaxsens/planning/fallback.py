"""From a choice of methods to finished runs, choosing again whenever a run finds that its method is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsens.errors import InputError
from jaxsens.estimators.method import Cell, Method, MethodRejected
from jaxsens.planning.contest import Contest
from jaxsens.planning.rows import wrt_name
from jaxsens.planning.validity import Assignment, Rejection, estimators, values_only
from jaxsens.records import row_label
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.run import Run, compiled_together
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal, sample_until_done


def run_with_fallback(
    contest: Contest,
    method: Method | None,
    checkpoint: Checkpoint | None = None,
    rejections: list[Rejection] | None = None,
) -> tuple[list[Goal], Assignment]:
    """`vetoes` holds those that are known already, and gains those that are found."""
    stored = checkpoint.load() if checkpoint else None
    rejections = stored["vetoes"] if stored else [] if rejections is None else rejections
    while True:
        try:
            assignment = contest.assign(method, rejections, stored["methods"] if stored else ())
            chosen = estimators(assignment, contest.bound_study, contest.wrt, contest.order)
            runs = [contest.run(estimator) for estimator in chosen or [values_only(contest.bound_study)]]
            if stored:
                _resume(runs, stored)
            goals = goals_for(compiled_together(runs), assignment)
            _sample_and_save(goals, contest.session, checkpoint, rejections)
            return goals, assignment
        except MethodRejected as fault:
            rejections.append(Rejection.of(fault))
            stored = None


def _resume(runs: Sequence[Run], stored: Mapping[str, Any]) -> None:
    if [run.estimator.method.key for run in runs] != stored["methods"]:
        raise InputError(f"the checkpoint was made with other methods; resume it with method {stored['methods'][0]}.")
    for run, state in zip(runs, stored["runs"], strict=True):
        run.state = state


def _sample_and_save(
    goals: Sequence[Goal], session: Session, checkpoint: Checkpoint | None, rejections: Sequence[Rejection]
) -> None:
    def content() -> dict[str, object]:
        runs = [goal.run for goal in goals]
        return {
            "vetoes": rejections,
            "methods": [r.estimator.method.key for r in runs],
            "runs": [r.state for r in runs],
        }

    sample_until_done(goals, session, lambda: checkpoint.save_now_and_then(content) if checkpoint else None)
    if checkpoint:
        checkpoint.save(content())


def goals_for(runs: Sequence[Run], assignment: Assignment) -> list[Goal]:
    """A derivative belongs to the run of its method, and a value to the first run that has it."""
    goals, valued = [], set[str]()
    for run in runs:
        estimator, owners = run.estimator, run.estimator.bound_study.layout.owners
        unvalued = set(estimator.bound_study.names) - valued
        owned = [
            assignment.get(Cell(name, owners[term[0]])) == estimator.method if term else name in unvalued
            for name, term in estimator.rows
        ]
        valued.update(unvalued)
        labels = [
            row_label(name, wrt_name(estimator.bound_study, term), time)
            for (name, term), time in zip(estimator.rows, estimator.times, strict=True)
        ]
        goals.append(Goal(run, np.array(owned), labels))
    return goals
