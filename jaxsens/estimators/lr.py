"""The likelihood ratio: dE[Y]/dθ = E[dY/dθ + Y dlog p/dθ] at fixed draws, whose density up to Y is p."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.checks import Check
from jaxsens.discontinuities.dependences import Dependences, dependences
from jaxsens.discontinuities.push_out import push_out
from jaxsens.distributions.base import Distribution
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import (
    EstimatorStep,
    StepContext,
)
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.errors import InputError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell
from jaxsens.estimators.surrogates import BySurrogates, Surrogates
from jaxsens.jaxprs.dependence import Dependence, union


@dataclass(frozen=True)
class FixedDraws(BySurrogates):
    """The base of the methods that hold the draws fixed and differentiate their laws: `LR` and `WD`."""

    centred: ClassVar[bool] = True

    def draw(self, name: str, law: Distribution, value: PyTree) -> tuple[PyTree, Real]:
        value = jax.lax.stop_gradient(value)
        return value, law.log_prob(value)

    def surrogate(self, output: jax.Array, score: jax.Array) -> jax.Array:
        return output * (1 + score)

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        study = dependences(bound_study, "fixed")
        return bias_of_scores(study, cell.leaf, order, union([study.laws, study.plain[cell.measure]]))


@dataclass(frozen=True)
class LR(FixedDraws):
    r"""The likelihood ratio, or score function, estimator (Reiman and Weiss, 1986).

    The draws X stay fixed, and the output Y is weighted by their score, the derivative of their log-density:

    $$\frac{d}{dθ} E[Y] = E\left[(Y - E[Y]) \frac{∂}{∂θ} \log p(X; θ) + \frac{∂Y}{∂θ}\right]$$

    Subtracting E[Y] lowers the variance, and the last term is zero unless the model also uses θ directly. Y may jump,
    and the draws may be discrete, but θ must not move the ends of their support. The variance grows with the length of
    the path. Derivatives of every order are available.

    Where θ only shifts or scales a draw, as in `m + z > 1`, the score is that of the shifted or scaled draw.

    Args:
        draws: The names of the draws to score; all by default. The others then move with the parameters, as in `IPA`.
            That is the hybrid of L'Ecuyer (1990), which results call "lr+ipa". It gives first derivatives.
        assume_valid: Run even where the model seems to have a jump that this method misses. If it does have one, the
            answer is biased.

    Examples:
        Ten coins give 10 p heads on average, though `jax.grad` of the count is zero:

        >>> import jax
        >>> import jaxsens as js
        >>> heads = lambda p, key: jax.random.bernoulli(key, p, (10,)).sum()
        >>> result = js.estimate(heads, 0.3, method=js.LR(), samples=100_000)
        >>> round(result["value"].grad.estimate)
        10
    """

    draws: Sequence[str] | None = field(default=None, repr=False)  # checkpoints hold the repr of one with none

    name: ClassVar[str] = "lr"
    max_order: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        if self.draws is None:
            return
        names = (self.draws,) if isinstance(self.draws, str) or not isinstance(self.draws, Iterable) else (*self.draws,)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"draws must be a list of the names of one or more draws, not {self.draws!r}.")
        object.__setattr__(self, "draws", tuple(sorted(set(names))))

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return None if self.pushes_out(bound_study, cell, order) else super().bias(bound_study, cell, order)

    def bias_at_fixed_draws(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return super().bias(bound_study, cell, order)

    def pushes_out(self, bound_study: BoundStudy, cell: Cell, order: int) -> bool:
        """Whether it is valid only once the parameter is moved into the density of a draw that it shifts or scales."""
        with jax.enable_x64():
            study = dependences(bound_study, "fixed")
            if not super().bias(bound_study, cell, order) or bias_of_scores(study, cell.leaf, order, Dependence()):
                return False
            pushed = push_out(bound_study)
            return not bias_of_scores(study, cell.leaf, order, union([pushed.densities, pushed.measures[cell.measure]]))

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        scores, bound_study = super().estimator_step(estimator, scheme), estimator.bound_study
        cells = (Cell(name, leaf) for name in bound_study.measures for leaf in estimator.leaves)
        if self.assume_valid or not any(self.pushes_out(bound_study, cell, estimator.order) for cell in cells):
            return scores
        return _PushedScores(**vars(scores))


def bias_of_scores(dependence: Dependences, leaf: int, order: int, direct: Dependence) -> str | None:
    """Why held draws would be wrong, where the laws and the measure depend on the parameters as `direct` says."""
    if leaf in dependence.bounds.any | dependence.atoms.any:
        return "the parameter moves the support of a distribution, or a threshold"
    if leaf in direct.breaks:
        return "the parameter enters through a jump in the step or the measure, not only through a density"
    if order > 1 and leaf in direct.kinks:
        return "the parameter enters directly through a min, max or abs, which has no pathwise second derivative"
    if order > 1 and leaf in dependence.kinks.kinks | dependence.kinks.breaks:
        return "a density has a kink that the parameter moves, which its second derivative misses"
    return "a distribution has no log_prob" if dependence.lacks_likelihood else None


@dataclass(frozen=True)
class _PushedScores(Surrogates):
    """The likelihood ratio's estimator step, holding fixed what the step makes of a draw by shifting and scaling it."""

    closes: ClassVar[bool] = False  # the shift may be in a final measure, which must then see it in the same step
    moves_draws: ClassVar[bool] = True

    def _draw(self, process: Process, path: Path, place: StepContext) -> tuple[Drawing, jax.Array, list[Check]]:
        drawing = process.draw(path, place.noise, held=self.held)
        log_jacobian, is_invertible = push_out(process.bound_study).move_draws(drawing, place.index, self.order)
        going = process.going(path, place.index) & (True if place.running is None else place.running)
        message = "a draw is multiplied by zero on some paths, so the parameter cannot use its score"
        check = Check(is_invertible | jnp.logical_not(going), message, kind="pathwise")
        return drawing, drawing.log_likelihood() + log_jacobian, [check]
