"""The pathwise derivative: dE[Y]/dθ = E[dY/dθ] at fixed uniforms, which holds where Y is continuous in θ."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import PyTree

from jaxsens.discontinuities.dependences import DrawMode, dependences
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import EDGE, EstimatorStep, StepContext, StepResult, empty_mass
from jaxsens.engine.path import Path, Process
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Method
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.dependence import Dependence
from jaxsens.measures.measure import Measure


@dataclass(frozen=True)
class Pathwise(Method):
    """The base of the pathwise methods, which hold the uniforms fixed so that draws move with the parameters."""

    draw_mode: ClassVar[DrawMode] = "pathwise"

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        study_dependences = dependences(bound_study, self.draw_mode)

        def jumps(dependence: Dependence) -> bool:
            return cell.leaf in (dependence.jumps if _order_is_free(bound_study, cell.measure) else dependence.breaks)

        if not jumps(study_dependences.plain[cell.measure]):
            return None
        if bound_study.measures[cell.measure].quantile is None and not jumps(study_dependences.smoothed[cell.measure]):
            return None if self.smooths else "the measure compares a continuous quantity with a level, so it jumps"
        return "the path jumps as the parameter moves: a comparison, count or discrete choice depends on it"

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        watch = not self.assume_valid and estimator.dependences.masses.any & estimator.leaves
        return _WatchingRates() if watch else EstimatorStep()


@dataclass(frozen=True)
class IPA(Pathwise):
    """Infinitesimal perturbation analysis: automatic differentiation of the model's own step.

    Args:
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    name: ClassVar[str] = "ipa"

    def inability(self, measure: Measure, order: int) -> str | None:
        windowed = "a quantile's derivative is an average over the paths near it" if measure.needs_density else None
        return super().inability(measure, order) or windowed


def _order_is_free(bound_study: BoundStudy, measure: str) -> bool:
    """Whether the measure is blind to two commuting events swapping places."""
    reading = bound_study.model_spec.readings[measure]
    if reading.kind == "observed":
        return reading.ordered and isinstance(bound_study.study.horizon, SteadyState)
    return reading.ordered and not bound_study.measures[measure].is_final


@dataclass(frozen=True)
class _WatchingRates(EstimatorStep):
    """The pathwise estimator step, with a check for zero rates that the parameters move.

    An event whose rate is zero never happens, so no path shows what raising that rate would do.
    """

    def step(self, process: Process, path: Path, memory: PyTree, place: StepContext) -> StepResult:
        result = super().step(process, path, memory, place)
        drawing = result.move.drawing
        names = [name for name, law in drawing.laws.items() if law.splits_see_empty_mass]
        return result._replace(sums={**result.sums, EDGE: [empty_mass(drawing, names, place.running)]})
