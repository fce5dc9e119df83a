"""Which methods may serve each measure and parameter, and the estimators for an assignment of them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax

from jaxsens.discontinuities.boundaries import boundaries
from jaxsens.discontinuities.dependences import DrawMode, culprits, dependences
from jaxsens.discontinuities.locating import locate_discontinuity
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import MethodError
from jaxsens.estimators.catalogue import AUTO, METHODS, Rejection
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Assignment, Cell, EngineMethod, Fault
from jaxsens.planning import policy
from jaxsens.planning.plan import Plan
from jaxsens.planning.request import Request
from jaxsens.tuning import MOST_DIFFERENCES


def reason_against(
    method: EngineMethod, bound_study: BoundStudy, cell: Cell, order: int, rejections: Iterable[Rejection]
) -> str | None:
    """Why the method would be wrong here, or None."""
    if derivation := bound_study.derived.get(cell.measure):
        if cell.leaf in derivation.jumps:
            return "the derived measure compares or rounds the parameter"
        reasons = (
            (input_cell, reason_against(method, bound_study, input_cell, order, rejections))
            for input_cell in _behind(bound_study, [cell])
        )
        return next(
            (f"for {input_cell.measure!r}, which it reads, {reason}" for input_cell, reason in reasons if reason), None
        )
    if unable := method.inability(bound_study.measures[cell.measure], order):
        return unable
    with jax.enable_x64():
        if bias := None if method.assume_valid else method.bias(bound_study, cell, order):
            return bias
    # Last, since a rejection also names methods that never ran, and its figures would pass for theirs.
    for rejection in rejections:
        if method.name in rejection.methods and cell.measure in rejection.measures and cell.leaf in rejection.leaves:
            return rejection.reason
    return None


def _behind(bound_study: BoundStudy, cells: Sequence[Cell]) -> list[Cell]:
    return [Cell(name, cell.leaf) for cell in cells for name in bound_study.inputs(cell.measure)]


def candidates(
    request: Request, bound_study: BoundStudy, wrt: Sequence[int], order: int, rejections: Sequence[Rejection] = ()
) -> dict[Cell, list[EngineMethod]]:
    """The valid methods for each cell, the likely best first. Refuses a cell that has none."""
    leaves = dict.fromkeys(bound_study.layout.owners[i] for i in wrt)
    asked, by_cell = request.bound_to(bound_study).by_leaf(bound_study.layout), dict[Cell, list[EngineMethod]]()
    if order > 1 and len({asked[leaf] for leaf in leaves}) > 1:
        raise MethodError(
            "a mixed derivative needs one method for both its parameters: name one for all, or fewer (wrt)."
        )
    for cell in (Cell(measure, leaf) for measure in bound_study.names for leaf in leaves):
        # A mixed derivative needs one method for both its parameters.
        cells = [Cell(cell.measure, leaf) for leaf in leaves] if order > 1 else [cell]
        if (method := asked[cell.leaf]) is None:
            by_cell[cell] = by_cell.get(cells[0]) or _valid(bound_study, cells, order, rejections)
            few = sum(bound_study.layout.owners[i] == cell.leaf for i in wrt) <= MOST_DIFFERENCES
            if not by_cell[cell] and few and differences_apply(bound_study, cell, order, rejections):
                by_cell[cell] = [policy.differences()]
        else:
            by_cell[cell] = [] if reason_against(method, bound_study, cell, order, rejections) else [method]
        if not by_cell[cell]:
            alone = [
                single_cell
                for single_cell in cells
                if method is None and not _valid(bound_study, [single_cell], order, rejections)
            ]
            if method is None and not alone:
                raise MethodError(
                    f"no one method gives the mixed derivatives of {cell.measure!r}: take fewer parameters (wrt)."
                )
            raise MethodError(refusal(method, bound_study, [*alone, cell][0], order, rejections))
    free = {cell: valid for cell, valid in by_cell.items() if asked[cell.leaf] is None and order == 1}
    return by_cell | _share_runs(free, bound_study, rejections)


def _valid(
    bound_study: BoundStudy, cells: Sequence[Cell], order: int, rejections: Sequence[Rejection]
) -> list[EngineMethod]:
    def is_valid(method: EngineMethod) -> bool:
        return not any(reason_against(method, bound_study, cell, order, rejections) for cell in cells)

    valid, deferred, behind = list[EngineMethod](), list[EngineMethod](), _behind(bound_study, cells)
    with jax.enable_x64():
        for method in AUTO:
            first = _behind(bound_study, cells[:1])
            if order > method.max_order or all(
                policy.is_dominated(method, bound_study, cell, order, valid) for cell in first
            ):
                continue
            if any(policy.is_a_last_resort(method, bound_study, cell, order) for cell in behind):
                deferred.append(method)
            elif is_valid(method):
                if policy.needs_no_contest(method):
                    return [method]
                valid.append(method)
        if any(policy.leaves_room(valid, bound_study, cell, order) for cell in behind):
            valid += filter(is_valid, deferred)
    return valid


def differences_apply(bound_study: BoundStudy, cell: Cell, order: int, rejections: Sequence[Rejection]) -> bool:
    """Whether `fd` may answer where no other method does. Across a staircase it would give a false slope."""
    if reason_against(policy.differences(), bound_study, cell, order, rejections):
        return False
    with jax.enable_x64():
        return not any(boundaries(bound_study).moves_in_steps(*one) for one in _behind(bound_study, [cell]))


def _share_runs(
    valid_methods: dict[Cell, list[EngineMethod]], bound_study: BoundStudy, rejections: Sequence[Rejection]
) -> dict[Cell, list[EngineMethod]]:
    """The candidates, changed to save a run where they can be.

    A parameter that enters no distribution has the same derivative by every method, so it joins another method's run.
    """
    others = [
        methods for methods in valid_methods.values() if methods[0].unbiased and not policy.needs_no_contest(methods[0])
    ]
    if not others:
        return valid_methods
    drawn, pathwise = dependences(bound_study, "fixed").laws.any, dependences(bound_study, "pathwise")
    for cell, methods in valid_methods.items():
        independent = all(
            name not in pathwise.random or cell.leaf not in pathwise.plain[name].any
            for name in bound_study.inputs(cell.measure)
        )
        if policy.needs_no_contest(methods[0]) and (independent or cell.leaf not in drawn):
            usable = [
                [m for m in rivals if not reason_against(m, bound_study, cell, 1, rejections)] for rivals in others
            ]
            valid_methods[cell] = next((rivals for rivals in usable if rivals and rivals in others), methods)
    return valid_methods


def refusal(
    method: EngineMethod | None, bound_study: BoundStudy, cell: Cell, order: int, rejections: Sequence[Rejection]
) -> str:
    row = f"the derivative of {cell.measure!r} in {bound_study.layout.names[cell.leaf]!r}"
    works = " or ".join(dict.fromkeys(candidate.name for candidate in _valid(bound_study, [cell], order, rejections)))
    by_differences = not works and differences_apply(bound_study, cell, order, rejections)
    escape = "use method fd" if by_differences else "leave the parameter out (wrt)"
    if order == 1 and not by_differences and not reason_against(policy.differences(), bound_study, cell, 1, rejections):
        escape += ", or take the slope across its steps, by method fd with a wide step"
    if method is not None:
        remedy = f"Use method {works}." if works else f"No unbiased method applies: {escape}."
        reason = reason_against(method, bound_study, cell, order, rejections)
        where, advice = (
            _cause(bound_study, method.draw_mode_in(bound_study), cell, not works)
            if "jump" in str(reason)
            else ("", "")
        )
        return f"method {method.name} is not valid for {row}: {reason}. {where}{'' if works else advice}{remedy}"
    tried = (*(one for one in AUTO if one.name in METHODS), policy.differences())
    able = [
        one for one in tried if order <= one.max_order and reason_against(one, bound_study, cell, order, rejections)
    ]
    reasons = {
        reason_against(candidate, bound_study, cell, order, rejections): candidate for candidate in reversed(able)
    }
    why = "; ".join(
        f"{candidate.name}: {reason}" for reason, candidate in sorted(reasons.items(), key=lambda x: tried.index(x[1]))
    )
    where, advice = _cause(bound_study, "fixed", cell, True)
    return f"no unbiased method applies to {row} ({why}). {where}{advice}{'Or' if advice else 'You can'} {escape}."


def _cause(bound_study: BoundStudy, draw_mode: DrawMode, cell: Cell, hopeless: bool) -> tuple[str, str]:
    """The first jump that the user wrote, and its remedy, each as a sentence to go before others."""
    with jax.enable_x64():
        cells = _behind(bound_study, [cell])
        ops = [op for input_cell in cells for op in culprits(bound_study, draw_mode, *input_cell)]
        jumps = [locate_discontinuity(op) for op in ops]
        if hopeless:
            step = boundaries(bound_study)
            unanswered = [op for input_cell in cells for op in step.unanswered(*input_cell)]
            jumps = [locate_discontinuity(op, step.obstacle(op)) for op in [*unanswered, *ops]]
    first_jump = next(filter(None, jumps), None)
    return ("", "") if first_jump is None else (f"{first_jump[0]}. ", f"{first_jump[1]} ")


def estimators(assignment: Assignment, bound_study: BoundStudy, wrt: Sequence[int], order: int) -> list[Estimator]:
    """An estimator for each assigned method, over all the measures and parameters that it has a cell in."""
    per_method, places = [], {name: place for place, name in enumerate(METHODS)}
    for method in sorted(
        set(assignment.values()), key=lambda assigned: (places.get(assigned.name, len(places)), assigned.key)
    ):
        cells = [cell for cell, assigned in assignment.items() if assigned == method]
        names = tuple(name for name in bound_study.names if any(cell.measure == name for cell in cells))
        leaves = {cell.leaf for cell in cells}
        elements = [i for i in wrt if bound_study.layout.owners[i] in leaves]
        per_method.append(Estimator.of(method, replace(bound_study, names=names, room=1), elements, order))
    return per_method


def without_pilots(
    request: Request,
    bound_study: BoundStudy,
    wrt: Sequence[int],
    order: int,
    rejections: list[Rejection],
    plan: Plan | None = None,
) -> dict[Cell, EngineMethod]:
    """A method for each cell, for a caller that cannot fall back on another once it runs.

    So `auto` takes none whose validity has to be watched on the paths, and adds those to `rejections`.
    """
    asked = request.by_leaf(bound_study.layout)
    while True:
        options = candidates(request, bound_study, wrt, order, rejections)
        usable = {cell: list(filter(policy.suits_small_batches, valid)) for cell, valid in options.items()}
        assignment = {
            cell: plan.choose(cell, valid, asked[cell.leaf] is None and order == 1) if plan else valid[0]
            for cell, valid in usable.items()
        }
        free = {cell: method for cell, method in assignment.items() if asked[cell.leaf] is None}
        risky = [one for one in estimators(free, bound_study, wrt, order) if one.watched]
        if not risky:
            return assignment
        message, leaves = min(risky[0].watched.items())
        fault = Fault(True, f"it would be wrong if {message}", lambda other: other.pathwise)
        rejections.append(Rejection.of(risky[0].rejection(fault, leaves)))
