"""The hybrid of L'Ecuyer (1990): some draws are held fixed and scored, and the rest move with the parameters.

With p the density of the held draws alone, dE[Y]/dθ = E[dY/dθ + Y dlog p/dθ]. Both derivatives follow the moving draws.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.discontinuities.dependences import DrawMode, Mixed, dependences
from jaxsens.distributions.base import Distribution
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.errors import unknown_name
from jaxsens.estimators.contract import Method
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.ipa import IPA, pathwise_bias
from jaxsens.estimators.lr import LR, bias_of_scores
from jaxsens.estimators.method import Cell
from jaxsens.estimators.surrogates import BySurrogates, Surrogates


@dataclass(frozen=True)
class Hybrid(BySurrogates):
    """`LR` for the draws that are named, and `IPA` for the rest. If none is named, it scores the discrete ones."""

    scored: tuple[str, ...] | None = None

    name: ClassVar[str] = "lr+ipa"
    draw_mode: ClassVar[DrawMode] = "pathwise"

    @property
    def key(self) -> str:
        return self.name if self.scored is None else f"lr[{', '.join(self.scored)}]+ipa"

    def draw_mode_in(self, bound_study: BoundStudy) -> DrawMode:
        if self.scored is None:
            return mode_holding(bound_study, _discrete_draws(bound_study))
        for name in set(self.scored) - set(draws := dependences(bound_study, "fixed").draws):
            raise unknown_name("draw", name, draws)
        return mode_holding(bound_study, frozenset(self.scored))

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return bias_in(self.draw_mode_in(bound_study), bound_study, cell)

    def is_mixed_in(self, bound_study: BoundStudy, leaf: int) -> bool:
        """Whether it has a chance to differ from both pure methods in this parameter."""
        held = _discrete_draws(bound_study)
        moving, fixed = (dependences(bound_study, mode).draws for mode in ("pathwise", "fixed"))
        has_scores = any(leaf in moving[name].law.moves for name in held)
        return has_scores and any(leaf in draw.law.moves for name, draw in fixed.items() if name not in held)

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        step = super().estimator_step(estimator, scheme)
        assert isinstance(step, Surrogates)
        return replace(step, method=_ByDraw(step.held))

    def notes(self, estimator: Estimator) -> list[str]:
        return [
            f"{self.name} takes the score of {', '.join(sorted(estimator.held_draws))}, and is pathwise in the rest."
        ]


class _ByDraw(Method):
    def __init__(self, scored: frozenset[str]) -> None:
        self._scored = scored

    def draw(self, name: str, law: Distribution, value: PyTree) -> tuple[PyTree, Real]:
        return (LR() if name in self._scored else IPA()).draw(name, law, value)

    def surrogate(self, output: jax.Array, score: jax.Array) -> jax.Array:
        return LR().surrogate(output, score)


def _discrete_draws(bound_study: BoundStudy) -> frozenset[str]:
    """The draws with no density, whose chances move with a parameter and whose outcomes do not."""
    moving, fixed = (dependences(bound_study, mode).draws for mode in ("pathwise", "fixed"))
    return frozenset(
        name
        for name, draw in moving.items()
        if name in fixed and not draw.has_density and draw.law.moves and not draw.outcomes.moves
    )


def mode_holding(bound_study: BoundStudy, held: frozenset[str]) -> DrawMode:
    """The mode in which just these draws are held. A model keeps its pathwise form where that has the same ones."""
    draws = dependences(bound_study, "fixed").draws
    if not held or held == set(draws):
        return "fixed" if held else "pathwise"
    are_discrete = not any(draws[name].has_density for name in held)
    return Mixed(held, are_discrete and held <= set(dependences(bound_study, "pathwise").draws))


def bias_in(draw_mode: DrawMode, bound_study: BoundStudy, cell: Cell) -> str | None:
    """Why a first derivative would be wrong, where the held draws are scored and the others move."""
    if draw_mode == "fixed":
        return LR().bias_at_fixed_draws(bound_study, cell, 1)
    dependence = dependences(bound_study, draw_mode)
    return bias_of_scores(dependence, cell.leaf, 1, dependence.laws) or pathwise_bias(dependence, bound_study, cell)
