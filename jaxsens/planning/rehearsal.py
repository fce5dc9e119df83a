"""What a run at typical parameters can tell a traced function, which has no pilots and no warnings of its own."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsens.diagnostics.warnings import about_bias
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import MethodError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Fault, Method
from jaxsens.planning.contest import Contest
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.validity import Assignment, Rejection, candidates, estimators, values_only
from jaxsens.runs.replication import Replication
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session


@dataclass
class Rehearsal:
    """With no run behind it, it holds only the regime to assume."""

    replication: Replication  # for values, and for any method that was not run
    runs: Sequence[Run] = ()
    winners: Assignment = field(default_factory=dict)
    rejections: list[Rejection] = field(default_factory=list)
    warnings: Sequence[str] = ()

    @classmethod
    def at(cls, bound_study: BoundStudy, vector: np.ndarray, method: Method | None, session: Session) -> "Rehearsal":
        """Parameters with no valid method are left out, since the caller may never differentiate in them."""
        found = cls(Run(values_only(bound_study), session, vector).replication)
        while True:
            wrt, known = found._differentiable(bound_study, method), len(found.rejections)
            try:
                contest = Contest(bound_study, vector, wrt, 1, session, traced=True)
                goals, found.winners = run_with_fallback(contest, method, None, found.rejections)
                break
            except MethodError:
                if len(found.rejections) == known:
                    raise
        found.runs = [goal.run for goal in goals]
        found.warnings = list(dict.fromkeys(text for goal in goals for text in about_bias(goal)))
        return found

    def assign(
        self, bound_study: BoundStudy, method: Method | None, wrt: Sequence[int], order: int
    ) -> dict[Cell, Method]:
        """The winner, or else the first valid method, but none that needs watching: a trace cannot fall back."""
        while True:
            options = candidates(method, bound_study, wrt, order, self.rejections)
            assignment = {
                cell: self.winners[cell] if self.winners.get(cell) in own else own[0] for cell, own in options.items()
            }
            risky = [own for own in estimators(assignment, bound_study, wrt, order) if method is None and own.watched]
            if not risky:
                return assignment
            message, leaves = min(risky[0].watched.items())
            fault = Fault(True, f"it would be wrong if {message}", lambda other: other.pathwise)
            self.rejections.append(Rejection.of(risky[0].rejection(fault, leaves)))

    def settings(self, estimator: Estimator) -> tuple[Estimator, Replication]:
        for run in self.runs:
            if run.estimator.method == estimator.method:
                return replace(estimator, forwards=run.estimator.forwards), run.replication
        return estimator, self.replication

    def _differentiable(self, bound_study: BoundStudy, method: Method | None) -> list[int]:
        wrt, layout = list[int](), bound_study.layout
        for start, end in zip(layout.starts, layout.starts[1:], strict=False):
            with contextlib.suppress(MethodError):
                self.assign(bound_study, method, range(start, end), 1)
                wrt += range(start, end)
        return wrt
