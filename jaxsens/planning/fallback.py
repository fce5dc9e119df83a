"""From a choice of methods to finished runs, choosing again whenever a run finds that its method is wrong."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxsens.diagnostics.audit import Auditor
from jaxsens.errors import InputError, MethodError
from jaxsens.estimators.catalogue import Rejection
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.method import Assignment, MethodRejected
from jaxsens.planning import policy
from jaxsens.planning.planner import Planner
from jaxsens.planning.reasons import by_differences, ruled_out
from jaxsens.planning.request import Request
from jaxsens.planning.validity import estimators
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.fd_steps import require_derivatives
from jaxsens.runs.run import Run, compiled_together
from jaxsens.runs.stopping import Goal, Review, goals_for, sample_until_done
from jaxsens.tuning import OUTCLASSED, OUTCLASSED_IN_BATCHES


def run_with_fallback(
    planner: Planner, request: Request, checkpoint: Checkpoint | None = None, seconds: float = math.inf
) -> tuple[list[Goal], Assignment]:
    """Choose methods and run them, choosing again after each rejection. Return the runs and each cell's method.

    Where `samples` are asked for, `seconds` of counted work caps them.
    """
    stored, session = checkpoint.load() if checkpoint else None, planner.session
    if stored:
        planner.rejections = stored["vetoes"]
        request = request.changed(functools.partial(policy.as_stored, keys=stored["methods"]))
    asked = request.or_planned(planner.plan).by_leaf(planner.bound_study.layout)
    free = {leaf for leaf, method in enumerate(asked) if method is None}
    while True:
        try:
            assignment = planner.assign(request, stored["methods"] if stored else ())
            chosen = estimators(assignment, planner.bound_study, planner.wrt, planner.order)
            runs = [planner.run(estimator) for estimator in chosen or [values_only(planner.bound_study)]]
            if stored:
                _resume(runs, stored)
            goals = goals_for(compiled_together(runs), assignment)
            if session.options.samples and seconds < math.inf:
                affordable = min(max(int(seconds / run.sample_seconds), run.first_samples) for run in runs)
                session.options = replace(session.options, samples=min(session.options.samples, affordable))
            _sample_and_save(goals, planner, checkpoint, _review(planner, goals, free, may_change=not stored))
            if by_auto := {cell: method for cell, method in assignment.items() if cell.leaf in free}:
                goals[0].notes = [*ruled_out(planner), *by_differences(planner, by_auto)]
            return goals, assignment
        except MethodRejected as fault:
            if (rejection := Rejection.of(fault)) in planner.rejections:  # the same choice would be made for ever
                raise MethodError(
                    f"method {fault.method.name} is not valid here: {fault}. Take fewer measures or parameters (wrt)."
                ) from None
            planner.rejections.append(rejection)
            stored = None


def _resume(runs: Sequence[Run], stored: Mapping[str, Any]) -> None:
    if [run.estimator.method.key for run in runs] != stored["methods"]:
        raise InputError(f"the checkpoint was made with other methods; resume it with method {stored['methods'][0]}.")
    for run, state in zip(runs, stored["runs"], strict=True):
        run.resume(state)


def _review(planner: Planner, goals: Sequence[Goal], free: set[int], may_change: bool) -> Review:
    """The checks that go with the runs. What a plan has audited is not audited again.

    A method is given up for its variance only where all its leaves are `free` for `auto` to choose in, and not once a
    checkpoint holds its samples.
    """
    outclassed = OUTCLASSED_IN_BATCHES if planner.in_batches else OUTCLASSED
    of_auto, of_named = Auditor(may_drop=True, outclassed=outclassed if may_change else None), Auditor(may_drop=True)
    for goal in goals:
        goal.audit = planner.plan.audit_of(goal.run.estimator, planner.vector) if planner.plan else None

    def review(goal: Goal, is_done: bool) -> None:
        if is_auto := goal.run.estimator.leaves <= free:
            require_derivatives(goal.run, planner.rejections)
        (of_auto if is_auto else of_named)(goal, is_done)

    return review


def _sample_and_save(goals: Sequence[Goal], planner: Planner, checkpoint: Checkpoint | None, review: Review) -> None:
    def content() -> dict[str, object]:
        methods, states = [goal.run.estimator.method.key for goal in goals], [goal.run.state for goal in goals]
        return {"vetoes": planner.rejections, "methods": methods, "runs": states}

    def save() -> None:
        if checkpoint:
            checkpoint.save_now_and_then(content)

    sample_until_done(goals, planner.session, save, review)
    if checkpoint:
        checkpoint.save(content())
