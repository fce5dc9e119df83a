"""Which methods may serve each measure and parameter, and the estimators for an assignment of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxsens.engine.subject import Subject
from jaxsens.errors import MethodError
from jaxsens.estimators.blame import describe
from jaxsens.estimators.boundaries.step import boundaries
from jaxsens.estimators.catalogue import AUTO, METHODS
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.findings import View, culprits, findings
from jaxsens.estimators.method import Cell, Method, Plain, Vetoed

Assignment = Mapping[Cell, Method]


class Veto(NamedTuple):
    """A fault that a run found, in the form that a checkpoint keeps."""

    methods: tuple[str, ...]
    measures: tuple[str, ...]
    leaves: tuple[int, ...]
    reason: str

    @classmethod
    def of(cls, raised: Vetoed) -> "Veto":
        _, reason, shared_by, measures = raised.fault
        names = [method.name for method in AUTO if shared_by and shared_by(method)]
        return cls(tuple(dict.fromkeys([raised.method.name, *names])), measures, raised.leaves, reason)


def reason_against(method: Method, subject: Subject, cell: Cell, order: int, vetoes: Iterable[Veto]) -> str | None:
    """Why the method would be wrong here, or None."""
    if derivation := subject.derived.get(cell.measure):
        if cell.leaf in derivation.jumps:
            return "the derived measure compares or rounds the parameter"
        reasons = ((own, reason_against(method, subject, own, order, vetoes)) for own in _behind(subject, [cell]))
        return next((f"for {own.measure!r}, which it reads, {reason}" for own, reason in reasons if reason), None)
    for veto in vetoes:
        if method.name in veto.methods and cell.measure in veto.measures and cell.leaf in veto.leaves:
            return veto.reason
    if unable := method.inability(subject.measures[cell.measure], order):
        return unable
    with jax.enable_x64():
        return None if method.assume_valid else method.bias(subject, cell, order)


def _behind(subject: Subject, cells: Sequence[Cell]) -> list[Cell]:
    return [Cell(name, cell.leaf) for cell in cells for name in subject.inputs(cell.measure)]


def candidates(
    method: Method | None, subject: Subject, wrt: Sequence[int], order: int, vetoes: Sequence[Veto] = ()
) -> dict[Cell, list[Method]]:
    """The valid methods for each cell, the likely best first. Refuses a cell that has none."""
    leaves = dict.fromkeys(subject.layout.owners[i] for i in wrt)
    found: dict[Cell, list[Method]] = {}
    for cell in (Cell(measure, leaf) for measure in subject.names for leaf in leaves):
        # A mixed derivative needs one method for both its parameters.
        cells = [Cell(cell.measure, leaf) for leaf in leaves] if order > 1 else [cell]
        if method is None:
            found[cell] = found.get(cells[0]) or _valid(subject, cells, order, vetoes)
        else:
            found[cell] = [] if reason_against(method, subject, cell, order, vetoes) else [method]
        if not found[cell]:
            alone = [own for own in cells if method is None and not _valid(subject, [own], order, vetoes)]
            if method is None and not alone:
                raise MethodError(
                    f"no one method gives the mixed derivatives of {cell.measure!r}: take fewer parameters (wrt)."
                )
            raise MethodError(_refusal(method, subject, [*alone, cell][0], order, vetoes))
    return _share_runs(found, subject, vetoes) if method is None and order == 1 else found


def _valid(subject: Subject, cells: Sequence[Cell], order: int, vetoes: Sequence[Veto]) -> list[Method]:
    valid = list[Method]()
    for method in AUTO:
        with jax.enable_x64():
            first = _behind(subject, cells[:1])
            if order > method.max_order or all(method.gives_way(subject, cell, order, valid) for cell in first):
                continue
        if not any(reason_against(method, subject, cell, order, vetoes) for cell in cells):
            if method.unbeaten:
                return [method]
            valid.append(method)
    return valid


def _share_runs(found: dict[Cell, list[Method]], subject: Subject, vetoes: Sequence[Veto]) -> dict[Cell, list[Method]]:
    """A parameter that enters no law has the same derivative by every method, so it joins another run."""
    others = [methods for methods in found.values() if not methods[0].unbeaten]
    if not others:
        return found
    drawn, pathwise = findings(subject, "fixed").laws.any, findings(subject, "pathwise")
    for cell, methods in found.items():
        independent = all(
            name not in pathwise.random or cell.leaf not in pathwise.plain[name].any
            for name in subject.inputs(cell.measure)
        )
        if methods[0].unbeaten and (independent or cell.leaf not in drawn):
            usable = [[m for m in own if not reason_against(m, subject, cell, 1, vetoes)] for own in others]
            found[cell] = next((own for own in usable if own and own in others), methods)
    return found


def _refusal(method: Method | None, subject: Subject, cell: Cell, order: int, vetoes: Sequence[Veto]) -> str:
    row = f"the derivative of {cell.measure!r} in {subject.layout.names[cell.leaf]!r}"
    works = " or ".join(dict.fromkeys(own.name for own in _valid(subject, [cell], order, vetoes)))
    escape = "leave the parameter out (wrt)" + (", or accept the bias of method fd" if order == 1 else "")
    if method is not None:
        remedy = f"Use method {works}." if works else f"No unbiased method applies: {escape}."
        reason = reason_against(method, subject, cell, order, vetoes)
        where, advice = _cause(subject, method.view, cell, not works) if "jump" in str(reason) else ("", "")
        return f"method {method.name} is not valid for {row}: {reason}. {where}{'' if works else advice}{remedy}"
    able = [own for own in AUTO if order <= own.max_order]
    reasons = {reason_against(own, subject, cell, order, vetoes): own for own in reversed(able)}
    why = "; ".join(f"{own.name}: {reason}" for reason, own in sorted(reasons.items(), key=lambda x: AUTO.index(x[1])))
    where, advice = _cause(subject, "fixed", cell, True)
    return f"no unbiased method applies to {row} ({why}). {where}{advice}{'Or' if advice else 'You can'} {escape}."


def _cause(subject: Subject, view: View, cell: Cell, hopeless: bool) -> tuple[str, str]:
    """The first jump that the user wrote, and its remedy, each as a sentence to go before others."""
    with jax.enable_x64():
        cells = _behind(subject, [cell])
        ops = [op for own in cells for op in culprits(subject, view, *own)]
        jumps = [describe(op) for op in ops]
        if hopeless:
            step = boundaries(subject)
            unanswered = [op for own in cells for op in step.unanswered(*own)]
            jumps = [describe(op, step.obstacle(op)) for op in [*unanswered, *ops]]
    found = next(filter(None, jumps), None)
    return ("", "") if found is None else (f"{found[0]}. ", f"{found[1]} ")


def estimators(assignment: Assignment, subject: Subject, wrt: Sequence[int], order: int) -> list[Estimator]:
    """One for each method, over all the measures and parameters that it has a cell in."""
    found, places = [], {name: place for place, name in enumerate(METHODS)}
    for method in sorted(set(assignment.values()), key=lambda own: (places.get(own.name, len(places)), own.key)):
        cells = [cell for cell, own in assignment.items() if own == method]
        names = tuple(name for name in subject.names if any(cell.measure == name for cell in cells))
        leaves = {cell.leaf for cell in cells}
        elements = [i for i in wrt if subject.layout.owners[i] in leaves]
        found.append(Estimator.of(method, replace(subject, names=names, room=1), elements, order))
    return found


def values_only(subject: Subject) -> Estimator:
    return Estimator.of(Plain(), subject, ())
