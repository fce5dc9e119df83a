"""The result of a search: its verdict on each constraint, its warnings and its history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsens.optimization.problem import Problem
from jaxsens.optimization.state import SearchState
from jaxsens.optimization.targets import Target
from jaxsens.results import Optimum, Row
from jaxsens.runs.session import Session

_FULL_HISTORY = 50_000  # numbers; a longer history keeps every tenth iteration
_FOLLOWED = 200  # elements; a larger formula has no history
_LISTED = 12  # constraints in a verdict
_WORDS = {"at_most": "be at most", "at_least": "be at least", "equals": "equal"}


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
    errors: np.ndarray | float = 0.0  # by constraint, the standard error of the search's last run

    @classmethod
    def without_a_search(cls, vector: np.ndarray, variables: int, targets: int) -> "Solution":
        """Where the deterministic constraints cannot be met. The others are then judged by the final check alone."""
        return cls(vector, np.zeros(targets - 1, bool), np.zeros((0, variables)), np.zeros((0, targets)), [], [])


def search_warnings(state: SearchState, session: Session) -> list[str]:
    warnings = []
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


def judge(problem: Problem, solution: Solution, fields: dict[str, Any], given: np.ndarray, samples: int) -> Optimum:
    """Build the `Optimum`. `fields` are those of the final check's `Result`, whose intervals judge the constraints."""
    fields, targets = fields | _with_formulas(problem, solution.vector, fields), problem.targets
    rows, is_simulated = {row.label: row for row in fields["rows"]}, problem.is_simulated[1:]
    statuses = np.empty(len(is_simulated), object)
    statuses[is_simulated] = [
        _status(target, rows[target.label], never, error)
        for target, never, error in zip(
            problem.simulated[1:], *np.broadcast_arrays(solution.unmet, solution.errors), strict=True
        )
    ]
    statuses[~is_simulated] = np.where(problem.deterministic.broken(solution.vector), "violated", "met").tolist()

    def listed(status: str) -> str:
        texts = [
            _against_its_bound(targets[1 + i], rows[targets[1 + i].label])
            for i in np.flatnonzero(statuses == status).tolist()
        ]
        return "; ".join(texts[:_LISTED]) + f"; and {len(texts) - _LISTED:,} more" * (len(texts) > _LISTED)

    if violated := listed("violated"):
        verdict = f"No feasible point was found. At the closest, {violated}. Relax it, or widen the variables' bounds."
    elif borderline := listed("borderline"):
        whose = "the search's " if any(one.is_equality for one in problem.simulated) else ""
        verdict = f"Feasible within {whose}sampling error: {borderline}."
    elif len(statuses):
        verdict = "Feasible: every constraint holds over its whole interval."
    else:
        verdict = "There are no constraints to meet."
    constraints = [target.describe() | {"status": status} for target, status in zip(targets[1:], statuses, strict=True)]
    return Optimum(
        solution=None if violated else _by_name(problem, solution.vector),
        verdict=verdict if violated else f"{verdict} {solution.remark}".strip(),
        objective={"minimize" if targets[0].sign > 0 else "maximize": targets[0].measure},
        constraints=tuple(constraints),
        history=_history(problem, solution) | {"samples": samples, "given": _by_name(problem, given)},
        **fields,
    )


def _against_its_bound(target: Target, row: Row) -> str:
    value = f"{row.estimate:.4g} [{row.low:.4g}, {row.high:.4g}]" if row.high > row.low else f"{row.estimate:.9g}"
    return f"{row.label} is {value} and must {_WORDS[target.relation]} {target.bound:g}"


def _by_name(problem: Problem, vector: np.ndarray) -> dict[str, object]:
    layout, by_name = problem.reported.layout, {}
    named = layout.named(vector)
    for name, is_integer in problem.variables.is_integer.items():
        value = np.asarray(named[name]) if name in named else np.squeeze(vector[list(layout.select(name))])
        by_name[name] = (value.astype(int) if is_integer else value).tolist()
    return by_name


def _with_formulas(problem: Problem, vector: np.ndarray, fields: dict[str, Any]) -> dict[str, Any]:
    """The rows and their errors, with those of the deterministic constraints' measures. The targets' come first."""
    rows, simulated = list(fields["rows"]), {row.measure for row in fields["rows"]}
    for formula in problem.deterministic.formulas:
        values = zip(formula.elements, formula.at(vector[None])[0].tolist(), strict=True)
        rows += [Row(name, None, rows[0].method, x, 0.0, x, x) for name, x in values if name not in simulated]
    places = {name: place for place, name in enumerate(dict.fromkeys(target.measure for target in problem.targets))}
    order = np.argsort([places.get(row.measure, len(places)) for row in rows], kind="stable")
    errors = np.pad(fields["errors"], ((0, len(rows) - len(fields["errors"])), (0, 0)))
    return {"rows": tuple(rows[i] for i in order), "errors": errors[order]}


def _history(problem: Problem, solution: Solution) -> dict[str, Any]:
    space, kept = problem.variables.every, slice(None, None, 1 if solution.points.size <= _FULL_HISTORY else 10)
    points, names = solution.points[kept], [problem.reported.layout.elements[i] for i in space.elements]
    measures = dict(
        zip((target.label for target in problem.simulated), solution.measured[kept].T.tolist(), strict=True)
    )
    for formula in problem.deterministic.formulas:
        if len(points) and len(formula.elements) <= _FOLLOWED:
            vectors = np.array([space.into(solution.vector, point) for point in points])
            measures |= zip(formula.elements, formula.at(vectors).T.tolist(), strict=True)
    return {
        "iteration": list(range(len(solution.points))[kept]),
        "variables": dict(zip(names, points.T.tolist(), strict=True)),
        "measures": measures,
    }


def _status(target: Target, row: Row, unmet: bool, search_error: float) -> str:
    """Whether a constraint is "met", "borderline" or "violated", by its confidence interval.

    `unmet` says that no earlier run met this bound, so that a near miss is not put down to chance. An equality
    can be met only to within `search_error`, the standard error of the last run that corrected it.
    """
    if target.is_equality:
        is_near = abs(row.estimate - target.bound) <= 5 * np.hypot(row.stderr, search_error) + 1e-6 * abs(target.bound)
        return "borderline" if is_near and not unmet else "violated"
    nearest, farthest = sorted(target.sign * (end - target.bound) for end in (row.low, row.high))
    rounding = 1e-9 * abs(target.bound)
    return "met" if farthest <= rounding else "borderline" if nearest <= rounding and not unmet else "violated"
