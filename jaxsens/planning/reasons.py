"""Saying why a derivative got its method."""

import math
from collections.abc import Iterator

from jaxsens.estimators.catalogue import AUTO, METHODS
from jaxsens.estimators.method import Assignment, Cell, EngineMethod
from jaxsens.planning import policy
from jaxsens.planning.planner import Planner
from jaxsens.planning.validity import reason_against
from jaxsens.records import row_label

_NAMED = 4


def why(planner: Planner, cell: Cell, chosen: EngineMethod) -> str:
    """The reason for `auto`'s choice, to follow the word "because"."""
    if policy.needs_no_contest(chosen):
        return "the path moves continuously with the parameter"
    costs, names = planner.costs.get(cell, {}), [method.name for method in AUTO]
    preferred = AUTO[: names.index(chosen.name)] if chosen.name in names else AUTO
    against = {
        reason_against(method, planner.bound_study, cell, planner.order, planner.rejections): method.name
        for method in reversed(preferred)
        if method.name in METHODS
    }
    reasons = [f"{name} is not valid ({reason})" for reason, name in reversed(against.items()) if reason]
    for rival in [method for method in costs if method != chosen and chosen in costs]:
        excess = costs[rival] - costs[chosen]
        outcome = (
            f"scored {math.exp(excess):.2g} times its variance for the same work" if abs(excess) < 100 else "differed"
        )
        reasons.append(f"in a pilot {rival.key} {'missed what drives it' if excess >= 100 else outcome}")
    return "; ".join(reasons) or "it is valid, and no other valid method is likely to do better here"


def ruled_out(planner: Planner) -> Iterator[str]:
    """A note on each method that a run has ruled out."""
    for methods, measures, leaves, reason in planner.rejections:
        cells = [Cell(measure, leaf) for measure in measures for leaf in leaves]
        if not reason.startswith(policy.NOT_TILTED):  # which the user knows without a run
            yield f"{methods[0]} was ruled out for {_listed(planner, cells)}, since {reason}."


def by_differences(planner: Planner, assignment: Assignment) -> Iterator[str]:
    """A note on the derivatives for which `auto` has taken a method with a bias of its own."""
    if cells := [cell for cell, method in assignment.items() if not method.unbiased]:
        method = assignment[cells[0]]
        cause = "it did best in a pilot" if len(planner.costs.get(cells[0], ())) > 1 else "no unbiased method serves"
        cause = "the plan has it" if planner.plan and planner.plan.assignment.get(cells[0]) == method else cause
        yield f"auto took {method.name} for {_listed(planner, cells)}, since {cause}."


def _listed(planner: Planner, cells: list[Cell]) -> str:
    labels = [row_label(measure, planner.bound_study.layout.names[leaf]) for measure, leaf in cells]
    return ", ".join(labels[:_NAMED]) + (f" and {len(labels) - _NAMED} more" if len(labels) > _NAMED else "")
