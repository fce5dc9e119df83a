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
    r"""The pathwise derivative, or infinitesimal perturbation analysis (Glasserman, 1991).

    The uniforms U behind the draws stay fixed, and JAX differentiates the output Y of each simulated path:

    $$\frac{d}{dθ} E[Y(θ, U)] = E\left[\frac{∂Y}{∂θ}(θ, U)\right]$$

    This holds where Y is continuous in θ, and its slope has a bound with a finite mean. It then usually has the least
    variance of any method. It is refused where a path jumps, as at a comparison or a discrete draw.

    Args:
        assume_valid: Run even where the model seems to have a jump that this method misses. If it does have one, the
            answer is biased.

    Examples:
        The mean wait of an M/M/1 queue is λ / (1 - λ), whose derivative at λ = 0.5 is 4:

        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> result = js.estimate(study, {"lam": 0.5}, method=js.IPA(), samples=1_000_000)
        >>> round(result["wait"].grad["lam"].estimate)
        4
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
