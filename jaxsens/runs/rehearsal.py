"""What a run at typical parameters can tell a traced function, which has no pilots and no warnings of its own."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsens.engine.subject import Subject
from jaxsens.errors import MethodError
from jaxsens.estimators.choice import Assignment, Veto, candidates, estimators, values_only
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Fault, Method
from jaxsens.runs.cautions import about_bias
from jaxsens.runs.pursuit import pursue
from jaxsens.runs.regime import Regime
from jaxsens.runs.run import Run
from jaxsens.runs.selection import Selection
from jaxsens.runs.session import Session


@dataclass
class Rehearsal:
    """With no run behind it, it holds only the regime to assume."""

    regime: Regime  # for values, and for any method that was not run
    runs: Sequence[Run] = ()
    winners: Assignment = field(default_factory=dict)
    vetoes: list[Veto] = field(default_factory=list)
    warnings: Sequence[str] = ()

    @classmethod
    def at(cls, subject: Subject, vector: np.ndarray, method: Method | None, session: Session) -> "Rehearsal":
        """Parameters with no valid method are left out, since the caller may never differentiate in them."""
        found = cls(Run(values_only(subject), session, vector).regime)
        while True:
            wrt, known = found._differentiable(subject, method), len(found.vetoes)
            try:
                selection = Selection(subject, vector, wrt, 1, session, traced=True)
                goals, found.winners = pursue(selection, method, None, found.vetoes)
                break
            except MethodError:
                if len(found.vetoes) == known:
                    raise
        found.runs = [goal.run for goal in goals]
        found.warnings = list(dict.fromkeys(text for goal in goals for text in about_bias(goal)))
        return found

    def assign(self, subject: Subject, method: Method | None, wrt: Sequence[int], order: int) -> dict[Cell, Method]:
        """The winner, or else the first valid method, but none that needs watching: a trace cannot fall back."""
        while True:
            options = candidates(method, subject, wrt, order, self.vetoes)
            assignment = {
                cell: self.winners[cell] if self.winners.get(cell) in own else own[0] for cell, own in options.items()
            }
            risky = [own for own in estimators(assignment, subject, wrt, order) if method is None and own.watched]
            if not risky:
                return assignment
            message, leaves = min(risky[0].watched.items())
            fault = Fault(True, f"it would be wrong if {message}", lambda other: other.pathwise)
            self.vetoes.append(Veto.of(risky[0].veto(fault, leaves)))

    def settings(self, estimator: Estimator) -> tuple[Estimator, Regime]:
        for run in self.runs:
            if run.estimator.method == estimator.method:
                return replace(estimator, forwards=run.estimator.forwards), run.regime
        return estimator, self.regime

    def _differentiable(self, subject: Subject, method: Method | None) -> list[int]:
        wrt, layout = list[int](), subject.layout
        for start, end in zip(layout.starts, layout.starts[1:], strict=False):
            with contextlib.suppress(MethodError):
                self.assign(subject, method, range(start, end), 1)
                wrt += range(start, end)
        return wrt
