"""Running one of the methods of a comparison, where it is valid and where it is forced to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsens.analyses.cross_checks import Entry, Standing
from jaxsens.analyses.rows import collect
from jaxsens.diagnostics.audit import Auditor
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import JaxsensError, MethodError
from jaxsens.estimators.catalogue import METHODS, Rejection
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, EngineMethod, MethodRejected
from jaxsens.planning import policy
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan
from jaxsens.planning.validity import estimators, reason_against
from jaxsens.results import Row
from jaxsens.runs.pseudo_values import pseudo_values
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import goals_for, sample_until_done

_IN_A_HISTOGRAM = 20_000  # samples


@dataclass
class Contestant:
    """One of the methods that are compared."""

    method: EngineMethod
    name: str  # which tells it from the others
    bound_study: BoundStudy
    vector: np.ndarray
    case: int
    elements: Sequence[int]
    session: Session
    plan: Plan | None
    skip_copies: bool
    rejections: list[Rejection] = field(default_factory=list)

    def _estimator(self) -> tuple[Estimator, dict[Cell, EngineMethod], dict[Cell, str | None]]:
        """The estimator, the cells that it runs in, and what speaks against it in each."""
        method, bound_study = self.method, self.bound_study
        leaves = {bound_study.layout.owners[i] for i in self.elements}
        cells = [Cell(name, leaf) for name in bound_study.names for leaf in leaves]
        judged = replace(method, assume_valid=False)
        with self.session.workers.compiling():
            reasons = {cell: reason_against(judged, bound_study, cell, 1, self.rejections) for cell in cells}
        forced = policy.needs_no_contest(method) or method.assume_valid
        running = [
            cell
            for cell, reason in reasons.items()
            if not reason
            or (
                forced
                and not any(
                    method.inability(bound_study.measures[name], 1) for name in bound_study.inputs(cell.measure)
                )
            )
        ]
        if not running:
            raise MethodError(str(reasons[cells[0]]))
        # A fault that only a run can show is watched for first; once it is known, the run goes ahead regardless.
        actual = replace(method, assume_valid=bool(self.rejections)) if policy.needs_no_contest(method) else method
        assignment = dict.fromkeys(running, actual)
        (estimator,) = estimators(assignment, bound_study, self.elements, 1)
        if self.skip_copies and (twin := policy.comes_down_to(estimator)):
            raise MethodError(f"it is the same as {twin.name} here")
        return estimator, assignment, reasons

    def compile(self, wait: bool) -> bool:
        """Whether the method is still in the running. A fault of the model is raised, so that no other repeats it."""
        try:
            start_run(self._estimator()[0], self.session, self.vector, plan=self.plan).compile(wait)
        except (MethodError, MethodRejected):
            return False
        return True

    def run(self, session: Session, histograms: bool) -> tuple[dict[str, Any], list[Entry]]:
        while True:
            estimator, assignment, reasons = self._estimator()
            try:
                run = start_run(estimator, session, self.vector, plan=self.plan)
                valid = {cell: method for cell, method in assignment.items() if not reasons[cell]}
                (goal,), (audited,), auditor = (
                    goals_for([run], assignment),
                    goals_for([run], valid),
                    Auditor(may_drop=True),
                )
                audited.audit = self.plan.audit_of(estimator, self.vector) if self.plan else None
                sample_until_done([goal], session, review=lambda _, is_done: auditor(audited, is_done))  # noqa: B023
                goal.audit = audited.audit
                break
            except MethodRejected as fault:
                if (rejection := Rejection.of(fault)) in self.rejections:
                    raise MethodError(rejection.reason) from None
                self.rejections.append(rejection)
            except JaxsensError as error:
                if not self.method.unbiased or any(reasons[cell] for cell in assignment):  # the model is not to blame
                    raise MethodError(str(error)) from error
                raise
        collected, layout = collect([goal], self.bound_study, session), self.bound_study.layout

        def is_valid(row: Row) -> bool:
            return row.wrt is None or not reasons[Cell(row.measure, layout.owners[layout.elements.index(row.wrt)])]

        collected["notes"] = (*(goal.audit.notes if goal.audit else ()), *self._own_notes(estimator))
        windowed = {label for label, power in zip(estimator.labels, estimator.convergence, strict=True) if power > 2}
        singles = dict(zip(estimator.labels, pseudo_values(run, _IN_A_HISTOGRAM), strict=True)) if histograms else {}
        return collected, [
            Entry(
                row if self.name == self.method.name else replace(row, method=self.name),
                is_valid(row),
                self._standing(row.label in windowed),
                run.samples,
                run.seconds,
                self.case,
                singles.get(row.label) if row.wrt else None,
            )
            for row in collected["rows"]
        ]

    def _own_notes(self, estimator: Estimator) -> Sequence[str]:
        """What a method does here, where its name does not tell."""
        return () if self.method.name in METHODS else self.method.notes(estimator)

    def _standing(self, has_window: bool) -> Standing:
        if self.method.chooses_steps:
            return Standing.ASSUMES_NOTHING
        is_trusted = self.method.unbiased and self.method.is_built_in and not has_window
        return Standing.UNBIASED if is_trusted else Standing.BIASED
