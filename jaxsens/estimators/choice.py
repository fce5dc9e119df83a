"""Which methods may serve each measure and parameter, and the estimators for an assignment of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxsens.engine.blueprint import Subject
from jaxsens.errors import MethodError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.findings import bit, findings
from jaxsens.estimators.methods import IPA, LR, METHODS, UNBIASED, Kernel, Method, Plain
from jaxsens.estimators.validity import objection


class Cell(NamedTuple):
    measure: str
    leaf: int


class Veto(NamedTuple):
    """A fault that a run found in a method."""

    methods: tuple[str, ...]
    measures: tuple[str, ...]
    leaves: tuple[int, ...]
    reason: str


class Vetoed(Exception):
    def __init__(self, veto: Veto) -> None:
        super().__init__(veto.reason)
        self.veto = veto


def reason_against(method: Method, subject: Subject, cell: Cell, order: int, vetoes: Iterable[Veto]) -> str | None:
    for veto in vetoes:
        if method.name in veto.methods and cell.measure in veto.measures and cell.leaf in veto.leaves:
            return veto.reason
    with jax.enable_x64():
        return objection(method, subject, cell.measure, cell.leaf, order)


def candidates(
    method: Method | None, subject: Subject, wrt: Sequence[int], order: int, vetoes: Sequence[Veto] = ()
) -> dict[Cell, list[Method]]:
    """The valid methods for each cell, the likely best first. Refuses a cell that has none."""
    leaves = dict.fromkeys(subject.layout.owners[i] for i in wrt)
    found = {}
    for cell in (Cell(measure, leaf) for measure in subject.measures for leaf in leaves):
        if method is None:
            found[cell] = _valid(subject, cell, order, vetoes)
        else:
            found[cell] = [] if reason_against(method, subject, cell, order, vetoes) else [method]
        if not found[cell]:
            raise MethodError(_refusal(method, subject, cell, order, vetoes))
    return _share_runs(found, subject, vetoes) if method is None else found


def _valid(subject: Subject, cell: Cell, order: int, vetoes: Sequence[Veto]) -> list[Method]:
    if not reason_against(IPA(), subject, cell, order, vetoes):
        return [IPA()]
    valid = [
        METHODS[name]() for name in UNBIASED[1:] if not reason_against(METHODS[name](), subject, cell, order, vetoes)
    ]
    redundant = {"spa"} if Kernel() in valid else set()  # with no threshold to cross, it is the kernel estimator
    with jax.enable_x64():
        out_of_step = any(stream.on_demand for stream in subject.blueprint.streams.values())
    if out_of_step and LR() in valid:  # two paths that have used a stream a different number of times never rejoin
        redundant = {"spa", "wd"}
    return [method for method in valid if method.name not in redundant]


def _share_runs(found: dict[Cell, list[Method]], subject: Subject, vetoes: Sequence[Veto]) -> dict[Cell, list[Method]]:
    """A parameter that enters no law has the same derivative by every method, so it joins another run."""
    others = [methods for methods in found.values() if methods != [IPA()]]
    if not others:
        return found
    drawn = findings(subject, "fixed").laws.any
    for cell, methods in found.items():
        pathwise = findings(subject, "pathwise")
        independent = cell.measure not in pathwise.random or not pathwise.plain[cell.measure].any & bit(cell.leaf)
        if methods == [IPA()] and (independent or not drawn & bit(cell.leaf)):
            usable = [[m for m in own if not reason_against(m, subject, cell, 1, vetoes)] for own in others]
            found[cell] = next((own for own in usable if own and own in others), methods)
    return found


def _refusal(method: Method | None, subject: Subject, cell: Cell, order: int, vetoes: Sequence[Veto]) -> str:
    row = f"the derivative of {cell.measure!r} in {subject.layout.names[cell.leaf]!r}"
    reasons = {name: reason_against(METHODS[name](), subject, cell, order, vetoes) for name in UNBIASED}
    works = [own.name for own in _valid(subject, cell, order, vetoes)]
    escape = "leave the parameter out (wrt)" + (", or accept the bias of method fd" if order == 1 else "")
    remedy = f"Use method {' or '.join(works)}." if works else f"No unbiased method applies: {escape}."
    if method is not None:
        reason = reason_against(method, subject, cell, order, vetoes)
        return f"method {method.name} is not valid for {row}: {reason}. {remedy}"
    shown = ["lr"] if order > 1 else ["ipa", "lr", *(["wd"] if reasons["wd"] not in (reasons["lr"], None) else [])]
    why = "; ".join(dict.fromkeys(f"{name}: {reasons[name]}" for name in shown if reasons[name]))
    declare = "Declare the jump as a Threshold, for spa. Or " if "path jumps" in str(reasons["spa"]) else "You can "
    return f"no unbiased method applies to {row} ({why}). {declare}{escape}."


def estimators(assignment: Mapping[Cell, Method], subject: Subject, wrt: Sequence[int], order: int) -> list[Estimator]:
    """One for each method, over all the measures and parameters that it has a cell in."""
    found = []
    for method in sorted(set(assignment.values()), key=lambda method: list(METHODS).index(method.name)):
        cells = [cell for cell, own in assignment.items() if own == method]
        measures = tuple(name for name in subject.measures if any(cell.measure == name for cell in cells))
        leaves = {cell.leaf for cell in cells}
        elements = [i for i in wrt if subject.layout.owners[i] in leaves]
        found.append(Estimator.of(method, replace(subject, measures=measures, room=1), elements, order))
    return found


def values_only(subject: Subject) -> Estimator:
    return Estimator.of(Plain(), subject, ())
