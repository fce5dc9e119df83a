"""Making a `Plan`: the pilots, a short run that checks the chosen methods, and the text that explains them."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsens.diagnostics.warnings import about_bias
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.errors import MethodError
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.method import Assignment
from jaxsens.planning import policy
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import MethodPlan, Plan, digest_of
from jaxsens.planning.planner import Planner
from jaxsens.planning.reasons import why
from jaxsens.planning.request import Request
from jaxsens.planning.validity import without_pilots
from jaxsens.records import row_label
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal
from jaxsens.tuning import CHECK_SECONDS

_CHECKED = (
    "the model's own checks; NaN; estimates that never vary; outcomes that are never drawn; paths that lie on a kink; "
    "and the conditions that each method needs"
)


def make_plan(planner: Planner, request: Request) -> Plan:
    goals, assignment = run_with_fallback(planner, request, seconds=CHECK_SECONDS)
    bound_study, layout = planner.bound_study, planner.bound_study.layout
    warnings = tuple(
        dict.fromkeys([*bound_study.study.warnings, *(text for goal in goals for text in about_bias(goal))])
    )
    lines = [*_explained(planner, request, assignment, goals), *(f"note: {text}" for text in bound_study.study.notes)]
    lines += [f"warning: {text}" for text in warnings]
    runs = [MethodPlan.of(goal.run, goal.audit) for goal in goals]
    if all(set(run.measures) != set(bound_study.names) for run in runs):
        runs.append(
            MethodPlan.of(planner.run(values_only(bound_study)))
        )  # for a caller who wants all the values at once
    return Plan(
        digest_of(bound_study),
        bound_study.names,
        dict(zip(layout.names, layout.shapes, strict=True)),
        planner.vector,
        request,
        assignment,
        tuple(runs),
        tuple(planner.rejections),
        warnings,
        "\n".join(lines),
    )


def plan_for_batches(bound_study: BoundStudy, vector: np.ndarray, request: Request, session: Session) -> Plan:
    """The plan for `expectation`. It leaves out parameters with no valid method, which may never be differentiated."""
    rejections, layout = policy.against_a_tilt(bound_study) if session.options.is_tilted else [], bound_study.layout
    while True:
        wrt = list[int]()
        for leaf in sorted(set(range(len(layout.shapes))) - layout.integers):
            with contextlib.suppress(MethodError):
                elements = range(layout.starts[leaf], layout.starts[leaf + 1])
                without_pilots(request, bound_study, elements, 1, rejections)
                wrt += elements
        planner, known = Planner(bound_study, vector, wrt, 1, session, in_batches=True), len(rejections)
        planner.rejections = rejections
        try:
            return make_plan(planner, request)
        except MethodError:
            if len(rejections) == known:
                raise


def _explained(planner: Planner, request: Request, assignment: Assignment, goals: Sequence[Goal]) -> Iterator[str]:
    layout = planner.bound_study.layout
    values = layout.named(planner.vector).items()
    shown = [
        f"{name} = {value:g}" if np.ndim(value) == 0 else f"{name} of shape {np.shape(value)}" for name, value in values
    ]
    yield f"A plan at {', '.join(shown)}."
    labels = {goal.run.estimator.method: goal.run.estimator.method.label(goal.run.estimator) for goal in goals}
    asked = request.by_leaf(layout)
    for cell, method in assignment.items():
        reason = "it was asked for" if asked[cell.leaf] else why(planner, cell, method)
        yield f"  {row_label(cell.measure, layout.names[cell.leaf])}: {labels[method]}, because {reason}."
    for goal in goals:
        run, name = goal.run, labels[goal.run.estimator.method] if assignment else "values"
        steps = run.sample.group_sums.steps / run.samples
        is_finite = run.replication.scheme == ReplicationScheme()
        yield f"The run for {name}: " + " ".join(
            [*[f"A sample is one path, of {steps:,.4g} measured steps."] * is_finite, *run.notes]
        )
    yield f"Checked on {min(goal.run.samples for goal in goals):,} samples: {_CHECKED}."
    audits = [note for goal in goals if goal.audit for note in goal.audit.notes]
    if not planner.session.options.audit:
        yield "The audit was turned off."
    elif assignment:
        yield from audits or ["No derivative needed an audit by finite differences."]
