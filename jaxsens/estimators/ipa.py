"""The pathwise derivative: dE[Y]/dθ = E[dY/dθ] at fixed uniforms, which holds where Y is continuous in θ."""

from dataclasses import dataclass
from typing import ClassVar

from jaxsens.discontinuities.dependences import Dependences, DrawMode, dependences
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.estimators.method import Cell
from jaxsens.estimators.surrogates import BySurrogates
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.dependence import Dependence
from jaxsens.measures.measure import Measure


@dataclass(frozen=True)
class Pathwise(BySurrogates):
    """The base of the pathwise methods, which hold the uniforms fixed so that draws move with the parameters.

    They keep the `draw` and the `surrogate` of `Method`, which change nothing.
    """

    draw_mode: ClassVar[DrawMode] = "pathwise"

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return pathwise_bias(dependences(bound_study, self.draw_mode), bound_study, cell, self.smooths)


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


def pathwise_bias(study: Dependences, bound_study: BoundStudy, cell: Cell, smooths: bool = False) -> str | None:
    """Why differentiating the path would be wrong. A method that `smooths` answers for a measure's own comparisons."""

    def jumps(dependence: Dependence) -> bool:
        return cell.leaf in (dependence.jumps if _order_is_free(bound_study, cell.measure) else dependence.breaks)

    if not jumps(study.plain[cell.measure]):
        return None
    if bound_study.measures[cell.measure].quantile is None and not jumps(study.smoothed[cell.measure]):
        return None if smooths else "the measure compares a continuous quantity with a level, so it jumps"
    return "the path jumps as the parameter moves: a comparison, count or discrete choice depends on it"


def _order_is_free(bound_study: BoundStudy, measure: str) -> bool:
    """Whether the measure is blind to two commuting events swapping places."""
    reading = bound_study.model_spec.readings[measure]
    if reading.kind == "observed":
        return reading.ordered and isinstance(bound_study.study.horizon, SteadyState)
    return reading.ordered and not bound_study.measures[measure].is_final
