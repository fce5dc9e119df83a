"""A problem for `optimize`, with its constraints sorted into those that need a simulation and those that do not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.optimization.deterministic import Deterministic, Formula
from jaxsens.optimization.space import Variables
from jaxsens.optimization.targets import Target, bounds_in, objective_in, objective_name, simulated_targets
from jaxsens.planning.binding import Names, layout_of, with_scalar_measures
from jaxsens.study import MAX_MEASURES, Function, Study


@dataclass(frozen=True)
class Problem:
    bound_study: BoundStudy  # of the simulated targets
    reported: BoundStudy  # of all the simulated measures in the result
    vector: np.ndarray  # the parameters as given
    variables: Variables
    targets: Sequence[Target]  # the objective, and then the constraints as the user listed them
    is_simulated: np.ndarray  # by target
    deterministic: Deterministic

    @classmethod
    def of(
        cls,
        study: Study | Function,
        params: PyTree,
        minimize: str | None,
        maximize: str | None,
        variables: Any,
        subject_to: Any,
        measures: Names,
        is_tilted: bool = False,
    ) -> "Problem":
        study, layout, vector = layout_of(study, params, check=False)
        objective, bounds = objective_name(minimize, maximize), bounds_in(subject_to)
        wholes = {name: name if name in study.measures else name.partition("[")[0] for name, _, _ in bounds}
        formulas = {name: one for name in wholes.values() if (one := Formula.of(study.measures, name, layout))}
        needed = [objective, *(name for name, whole in wholes.items() if whole not in formulas)]
        others = study.measures if measures is None else [measures] if isinstance(measures, str) else measures
        covered = {name for formula in formulas.values() for name in (formula.name, *formula.elements)}
        reported = with_scalar_measures(study, layout, [*needed, *(name for name in others if name not in covered)])
        bound_study = replace(reported, names=reported.study.select(needed))

        targets, is_simulated, exact = [objective_in(bound_study, objective, maximize is None)], [True], []
        for bound in bounds:
            if formula := formulas.get(wholes[bound.measure]):
                exact.append((formula, more := bound.on(formula.select(bound.measure))))
            else:
                more = simulated_targets(bound_study, bound, is_tilted)
            targets, is_simulated = targets + more, is_simulated + [formula is None] * len(more)
        spaces = Variables.of(bound_study, variables)
        deterministic = Deterministic(exact, spaces.every.indices)
        problem = cls(bound_study, reported, vector, spaces, targets, np.array(is_simulated), deterministic)
        if spaces.integer and (equality := next((one for one in problem.simulated if one.is_equality), None)):
            raise InputError(
                f"with integer variables, the simulated measure {equality.measure!r} is unlikely to equal any number; "
                "give at_least and at_most in place of equals."
            )
        return problem

    @property
    def simulated(self) -> list[Target]:
        """The objective, and then the constraints that need a simulation."""
        return [target for target, is_simulated in zip(self.targets, self.is_simulated, strict=True) if is_simulated]

    def identity(self) -> tuple[BoundStudy, dict[str, object]]:
        """What a checkpoint must agree in: a study of the targets' measures, and their bounds."""
        names = dict.fromkeys(target.measure for target in self.targets)
        known = tuple(name for name in names if name in self.bound_study.study.measures)[:MAX_MEASURES]
        distinct = dict.fromkeys(target._replace(time=None) for target in self.targets)
        asked: dict[str, object] = {"targets": [[*one[:3], *["equals"] * one.is_equality] for one in distinct]}
        if len(known) < len(names):  # the elements of a formula are no measures of the study
            asked["constraints"] = self.deterministic.fingerprint(self.vector)
        return replace(self.bound_study, names=known), asked
