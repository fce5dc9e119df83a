"""A plan: everything that was decided about a study before it runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.discontinuities.dependences import dependences
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.schemes import Batches, Cycles, ReplicationScheme
from jaxsens.errors import InputError, unknown_name
from jaxsens.estimators.catalogue import Rejection
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, EngineMethod
from jaxsens.planning.binding import with_scalar_measures
from jaxsens.planning.request import Request
from jaxsens.runs.bandwidths import Probed
from jaxsens.runs.replication import Replication
from jaxsens.runs.run import Run
from jaxsens.runs.stopping import Findings
from jaxsens.stats.windows import Bandwidths
from jaxsens.terminal import printable
from jaxsens.tuning import NEARBY


class MethodPlan(NamedTuple):
    """How one method is run, as its pilots found."""

    method: EngineMethod
    measures: tuple[str, ...]
    wrt: tuple[int, ...]
    order: int
    forwards: bool  # these two are as in `Estimator`
    steps: tuple[tuple[float, bool], ...]
    replication: Replication
    windows: tuple[Bandwidths, Probed | None] | None
    audit: Findings | None

    @classmethod
    def of(cls, run: Run, audit: Findings | None = None) -> "MethodPlan":
        estimator = run.estimator
        rows = estimator.bound_study.names, estimator.wrt, estimator.order
        return cls(estimator.method, *rows, estimator.forwards, estimator.steps, run.replication, run.windows, audit)

    def replication_for(self, estimator: Estimator) -> Replication:
        """The same way to replicate, for a method that may be another."""
        replication = self.replication
        if isinstance(replication.scheme, Cycles):
            replication = replication._replace(scheme=estimator.cycles)
        return replication if estimator.method == self.method else replication.of(estimator)

    def tuned(self, estimator: Estimator) -> Estimator:
        """The estimator with what the pilots found for it, if it has the same method."""
        if estimator.method != self.method:
            return estimator
        steps = dict(zip(self.wrt, self.steps, strict=False))
        has_steps = set(estimator.wrt) <= set(steps) and set(estimator.bound_study.names) <= set(self.measures)
        return replace(estimator, forwards=self.forwards, steps=tuple(steps[i] for i in estimator.wrt if has_steps))


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The methods for a study and the settings of their runs, as `plan` returns them. Print it to read them.

    It holds plain data only, so it can be pickled, and it knows its study by a hash of the traced model.
    """

    digest: str
    measures: tuple[str, ...]
    shapes: Mapping[str, tuple[int, ...]]  # of the parameters, by name
    vector: np.ndarray  # the parameters that the pilots ran at
    asked: Request  # the methods that the plan was made for
    assignment: Mapping[Cell, EngineMethod]
    runs: tuple[MethodPlan, ...]
    rejections: tuple[Rejection, ...]
    warnings: tuple[str, ...]
    text: str

    @property
    def is_tilted(self) -> bool:
        """Whether it is for importance sampling."""
        return any(run.replication.tilt is not None for run in self.runs)

    @property
    def methods(self) -> dict[tuple[str, str], str]:
        """The name of the method for each measure and parameter."""
        names = list(self.shapes)
        return {(cell.measure, names[cell.leaf]): method.name for cell, method in self.assignment.items()}

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.text.splitlines()))

    def require_fit(self, bound_study: BoundStudy) -> None:
        """Refuse a study that is not the one that was planned."""
        layout = bound_study.layout
        if list(self.shapes.items()) != list(zip(layout.names, layout.shapes, strict=True)):
            cause = f"its parameters are {', '.join(self.shapes)}, in their shapes, and these differ"
        elif not self._has_the_measures(bound_study):
            cause = f"it is for the measures {', '.join(self.measures)}"
        elif digest_of(with_scalar_measures(bound_study.study, layout, self.measures)) != self.digest:
            cause = "the model, the horizon or a measure has changed, or a constant that one of them reads"
        else:
            return
        raise InputError(f"this plan does not fit the study: {cause}. Make another with js.plan.")

    def _has_the_measures(self, bound_study: BoundStudy) -> bool:
        """Whether the study has all that were planned, though an array may still be whole, and asks for no other."""
        known = bound_study.study.measures
        in_the_study = all(name in known or name.partition("[")[0] in known for name in self.measures)
        return in_the_study and set(bound_study.names) <= set(self.measures)

    def choose(self, cell: Cell, valid: Sequence[EngineMethod], or_differences: bool) -> EngineMethod:
        """The planned method, or its plain form, if that is among these; otherwise the first.

        With `or_differences`, finite differences count as among them.
        """
        planned = self.assignment.get(cell, valid[0])
        if or_differences and not planned.unbiased:
            return planned
        return planned if planned in valid else next((one for one in valid if one.name == planned.name), valid[0])

    def is_near(self, vectors: Sequence[np.ndarray]) -> bool:
        return bool((abs(np.array(vectors) - self.vector) <= NEARBY * abs(self.vector)).all())

    def audit_of(self, estimator: Estimator, vector: np.ndarray) -> Findings | None:
        """What the plan's audit found, if that holds for these derivatives at these parameters."""
        for run in self.runs if self.is_near([vector]) else ():
            has_rows = set(estimator.bound_study.names) <= set(run.measures) and set(estimator.wrt) <= set(run.wrt)
            if run.method == estimator.method and has_rows and run.order >= estimator.order:
                if run.audit is None:  # it was turned off
                    return Findings(())
                notes = tuple(f"In the plan, {note}" for note in run.audit.notes)
                return run.audit._replace(notes=notes) if any(run.audit) else None
        return None

    def nearest(self, estimator: Estimator) -> MethodPlan | None:
        """The planned run that is most like this estimator's, among those whose state has the same form."""
        shapes = [leaf.shape for leaf in jax.tree.leaves(estimator.model_spec.state)]

        def fits(run: MethodPlan) -> bool:
            # A steady state's pilots watch only the state that their own measures read, and a tilt serves only those.
            is_for_all = run.replication.scheme == ReplicationScheme() and run.replication.tilt is None
            if not (is_for_all or set(estimator.bound_study.names) <= set(run.measures)):
                return False
            if (state := run.replication.regeneration_state) is None:
                return True
            there = replace(estimator, bound_study=replace(estimator.bound_study, room=run.replication.room))
            roomy = (
                [leaf.shape for leaf in jax.tree.leaves(there.model_spec.state)] if run.replication.room > 1 else shapes
            )
            return [leaf.shape for leaf in state] == roomy

        ranked = sorted(self.runs, key=lambda run: (run.method != estimator.method, run.replication.overhead))
        return next(filter(fits, ranked), None)

    def covering(self, estimator: Estimator, vectors: Sequence[np.ndarray]) -> MethodPlan | None:
        """The planned run whose pilots hold for this estimator at these parameters too, if there is one."""
        if (run := self.nearest(estimator)) is None or (self.is_tilted and not self.is_near(vectors)):
            return None
        owners, moves = estimator.bound_study.layout.owners, abs(np.array(vectors) - self.vector).max(0)
        if isinstance(run.replication.scheme, Batches):
            # The derivative of the state may take far longer to settle than the state itself.
            in_the_state = estimator.dependences.state.moves if estimator.wrt else frozenset()
            moving = {i for i in estimator.wrt if owners[i] in in_the_state}
            modes = [one.draw_mode_in(estimator.bound_study) for one in (run.method, estimator.method)]
            alike = (modes[0] == modes[1] or set(modes) == {"pathwise", "critical"}) and run.order >= estimator.order
            settled = not moving or (alike and moving <= set(run.wrt))
            return run if settled and self.is_near(vectors) else None
        if run.replication.regeneration_state is not None and moves.any():
            fixed = dependences(estimator.bound_study, "fixed")
            return None if (fixed.state.any | fixed.atoms.any) & {owners[i] for i in np.flatnonzero(moves)} else run
        return run


def digest_of(bound_study: BoundStudy) -> str:
    with jax.enable_x64():
        of_the_model = replace(bound_study, pathwise=False, room=1).model_spec.digest
        return " ".join([of_the_model, *(derivation.digest for derivation in bound_study.derived.values())])


def sampling_with(plan: object, sampling: str) -> str:
    """An analysis's argument `sampling`. A plan for importance sampling takes the place of the default."""
    return "importance" if sampling == "independent" and isinstance(plan, Plan) and plan.is_tilted else sampling


def plain_or_tilted(sampling: str) -> str:
    """The argument `sampling` of an analysis that has only these two kinds."""
    if sampling not in (kinds := ("independent", "importance")):
        raise unknown_name("sampling for this analysis", sampling, kinds)
    return sampling


def checked_plan(plan: object, bound_study: BoundStudy) -> Plan | None:
    """An analysis's argument `plan`, checked to fit the study."""
    if plan is None:
        return None
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from js.plan, and is not a {type(plan).__name__}.")
    plan.require_fit(bound_study)
    return plan
