"""The result of a search: its verdict on each constraint, its warnings and its history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsens.optimization.problem import Target
from jaxsens.optimization.state import SearchState
from jaxsens.parameters import Layout
from jaxsens.results import Optimum, Row
from jaxsens.runs.session import Session

_FULL_HISTORY = 50_000  # numbers; a longer history keeps every tenth iteration


@dataclass(frozen=True)
class Solution:
    """What a search ends with."""

    vector: np.ndarray  # all the parameters
    unmet: np.ndarray  # by constraint, whether no run has met it
    points: np.ndarray  # by iteration, the variables' values
    measured: np.ndarray  # and the targets'
    warnings: Sequence[str]
    notes: Sequence[str]
    remark: str = ""  # for the verdict
    check_samples: int | None = None  # where the usual final check would be less precise than the search was


def search_warnings(state: SearchState, goals: Sequence[Target], session: Session) -> list[str]:
    warnings = []
    if len(goals) == 1 and _ended_worse(goals[0].sign * np.concatenate([np.zeros((0, 1)), *state.values])[:, 0]):
        warnings.append(
            "The search ended worse than it began, so the optimiser does not suit this problem. One that reads the "
            "value is given the objective, or its negative under maximize."
        )
    if session.interrupted:
        warnings.append("The search was interrupted; this is the best point so far.")
    elif state.travelling:
        warnings.append(
            "The search was still moving when it ended, so better points may lie beyond, or the objective is unbounded."
        )
    elif not state.settled:
        warnings.append("The search ran out of time or iterations before it had settled, so better points may exist.")
    if state.points and not state.gradients[0].any():
        warnings.append("The objective shows no slope at the solution, which may be a plateau rather than the optimum.")
    if state.rejected > 0.1:
        warnings.append(
            f"The model failed at {state.rejected:.0%} of the last points tried: the solution lies at its edge."
        )
    return warnings


def _ended_worse(losses: np.ndarray) -> bool:
    losses = losses[~np.isnan(losses)]
    return len(losses) > 20 and bool(losses[-20:].mean() > losses[0] + 5 * losses[-20:].std() + 1e-6 * abs(losses[0]))


def judge(
    result_fields: dict[str, Any],
    goals: Sequence[Target],
    variables: Mapping[str, bool],
    layout: Layout,
    given: np.ndarray,
    solution: Solution,
    samples: int,
) -> Optimum:
    """Build the `Optimum`, judging each constraint by its interval in the final check.

    `found` holds that check's arguments for a `Result`. `variables` says of each variable whether it is an integer.
    """
    rows = {row.label: row for row in result_fields["rows"]}
    constraints = [
        target.describe() | {"status": _status(target, rows[target.label], never)}
        for target, never in zip(goals[1:], solution.unmet, strict=True)
    ]

    def listed(wanted: str) -> str:
        return "; ".join(
            f"{row.label} is {row.estimate:.4g} [{row.low:.4g}, {row.high:.4g}] and must be at "
            f"{'most' if target.sign > 0 else 'least'} {target.bound:g}"
            for target, constraint in zip(goals[1:], constraints, strict=True)
            if constraint["status"] == wanted and (row := rows[target.label])
        )

    if violated := listed("violated"):
        verdict = f"No feasible point was found. At the closest, {violated}. Relax it, or widen the variables' bounds."
    elif borderline := listed("borderline"):
        verdict = f"Feasible within sampling error: {borderline}."
    else:
        verdict = (
            "Feasible: every constraint holds over its whole interval."
            if constraints
            else "There are no constraints to meet."
        )

    def values(vector: np.ndarray) -> dict[str, object]:
        named, by_name = layout.named(vector), {}
        for name, is_whole in variables.items():
            value = np.asarray(named[name]) if name in named else np.squeeze(vector[list(layout.select(name))])
            by_name[name] = (value.astype(int) if is_whole else value).tolist()
        return by_name

    points, measured = solution.points, solution.measured
    kept = np.arange(0, len(points), 1 if points.size <= _FULL_HISTORY else 10)
    names = [layout.elements[i] for i in sorted(layout.select(variables))]
    return Optimum(
        solution=None if violated else values(solution.vector),
        verdict=verdict if violated else f"{verdict} {solution.remark}".strip(),
        objective={"minimize" if goals[0].sign > 0 else "maximize": goals[0].measure},
        constraints=tuple(constraints),
        history={
            "iteration": kept.tolist(),
            "samples": samples,
            "given": values(given),
            "variables": dict(zip(names, points[kept].T.tolist(), strict=True)),
            "measures": {target.label: series for target, series in zip(goals, measured[kept].T.tolist(), strict=True)},
        },
        **result_fields,
    )


def _status(target: Target, row: Row, unmet: bool) -> str:
    """Whether a constraint is "met", "borderline" or "violated", by its confidence interval.

    `unmet` says that no earlier run met this bound, so that a near miss is not put down to chance.
    """
    nearest, farthest = sorted(target.sign * (end - target.bound) for end in (row.low, row.high))
    rounding = 1e-9 * abs(target.bound)
    return "met" if farthest <= rounding else "borderline" if nearest <= rounding and not unmet else "violated"
