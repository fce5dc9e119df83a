"""The likelihood ratio: dE[Y]/dθ = E[dY/dθ + Y dlog p/dθ] at fixed draws, whose density up to Y is p."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Flag, choose
from jaxsens.checks import Check
from jaxsens.discontinuities.dependences import dependences
from jaxsens.discontinuities.push_out import push_out
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import (
    EDGE,
    MAIN,
    SHORT,
    SUPPORT,
    EstimatorStep,
    StepContext,
    StepResult,
    Sums,
    columns,
    empty_mass,
    moving_support,
)
from jaxsens.engine.path import Drawing, Path, Process, held_fixed
from jaxsens.engine.schemes import Batches, ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Diagnostic, Fault, Method, Rerun
from jaxsens.estimators.sample import Sample
from jaxsens.jaxprs.dependence import Dependence, union
from jaxsens.jaxprs.marks import variation
from jaxsens.stats.windows import Bandwidths

_BLOCKS = 4  # of scores in a trailing window; the window that checks it has half as many
_SCORE = "score"
_MOVES_AN_END = (
    "the parameter moves the support of your own distribution, as far as its transform shows at u = 0, 1/2 and 1 "
    "(if that is not so, define its bounds)"
)
Blocks = tuple[jax.Array, ...]  # of log weights, the latest first


@dataclass(frozen=True)
class FixedDraws(Method):
    """The base of the methods that hold the draws fixed and differentiate their laws: `LR` and `WD`."""

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        dependence = dependences(bound_study, "fixed")
        return _bias(bound_study, cell.leaf, order, union([dependence.laws, dependence.plain[cell.measure]]))

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        may_be_zero = bool(estimator.dependences.masses.any & estimator.leaves)
        return Scores(isinstance(scheme, Batches), estimator.order, may_be_zero, scheme != ReplicationScheme())

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        if SUPPORT in group_sums.sums and not self.assume_valid:
            yield Fault(
                group_sums.sums[SUPPORT].sum(0)[:, 0] > 0, _MOVES_AN_END, lambda other: other.draw_mode == "fixed"
            )

    def unseen(self, sample: Sample) -> np.ndarray:
        """The rows in a parameter whose score does not average zero: a rare outcome that it governs never happened."""
        estimator = sample.estimator
        if _SCORE not in sample.group_sums.sums or sample.size < 30:
            return super().unseen(sample)
        score = sample.errors_of(lambda totals: totals[_SCORE][:, 1 : 1 + len(estimator.wrt), 0].T / totals["lanes"])
        astray = set(np.array(estimator.wrt)[abs(score.estimate) > 7 * score.stderr + 1e-10])
        return np.array([not astray.isdisjoint(term) for _, term in estimator.rows])

    def diagnostics(self, sample: Sample, rerun: Rerun) -> Iterator[Diagnostic]:
        yield Diagnostic(
            "the score does not average zero, so the likelihood ratio is wrong here: an outcome that the parameter "
            "governs is too rare to have happened (use method wd, or far more samples), or your own law's log_prob "
            "is not the density of its draws.",
            self.unseen(sample),
        )


@dataclass(frozen=True)
class LR(FixedDraws):
    """The likelihood ratio (Reiman and Weiss, 1986), centred, plus any direct derivative. It gives every order.

    A parameter that reaches a jump only by shifting or scaling a draw, as in `m + z > 1`, uses that draw's score.

    Args:
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    name: ClassVar[str] = "lr"
    max_order: ClassVar[float] = math.inf

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return None if self.pushes_out(bound_study, cell, order) else super().bias(bound_study, cell, order)

    def bias_at_fixed_draws(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return super().bias(bound_study, cell, order)

    def pushes_out(self, bound_study: BoundStudy, cell: Cell, order: int) -> bool:
        """Whether it is valid only once the parameter is moved into the density of a draw that it shifts or scales."""
        with jax.enable_x64():
            if not super().bias(bound_study, cell, order) or _bias(bound_study, cell.leaf, order, Dependence()):
                return False
            pushed = push_out(bound_study)
            return not _bias(bound_study, cell.leaf, order, union([pushed.densities, pushed.measures[cell.measure]]))

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        scores, bound_study = super().estimator_step(estimator, scheme), estimator.bound_study
        cells = (Cell(name, leaf) for name in bound_study.measures for leaf in estimator.leaves)
        if self.assume_valid or not any(self.pushes_out(bound_study, cell, estimator.order) for cell in cells):
            return scores
        return _PushedScores(**vars(scores))


def _bias(bound_study: BoundStudy, leaf: int, order: int, direct: Dependence) -> str | None:
    """Why fixed draws would be wrong, where the laws and the measure depend on the parameters as `direct` says."""
    dependence = dependences(bound_study, "fixed")
    if leaf in dependence.bounds.any | dependence.atoms.any:
        return "the parameter moves the support of a distribution, or a threshold"
    if leaf in direct.breaks:
        return "the parameter enters through a jump in the step or the measure, not only through a density"
    if order > 1 and leaf in direct.kinks:
        return "the parameter enters directly through a min, max or abs, which has no pathwise second derivative"
    if order > 1 and leaf in dependence.kinks.kinks | dependence.kinks.breaks:
        return "a density has a kink that the parameter moves, which its second derivative misses"
    return None if bound_study.model_spec.has_likelihood else "a distribution has no log_prob"


@dataclass(frozen=True)
class LikelihoodWeights(EstimatorStep):
    """The base of the estimator steps that carry a log likelihood ratio along the path.

    It accumulates since the start, since the last regeneration, or over a trailing window of blocks.
    """

    trailing: bool = False

    def _blocks(self, zero: jax.Array) -> Blocks:
        return (zero,) * (_BLOCKS if self.trailing else 1)

    def _spans(self, memory: Blocks) -> dict[str, jax.Array]:
        """The log weight behind each set of sums."""
        spans = {MAIN: sum(memory[1:], memory[0])}
        return spans | {SHORT: memory[0] + memory[1]} if self.trailing else spans

    def after_cycle(self, memory: Blocks, regenerated: Flag) -> Blocks:
        return tuple(jnp.where(regenerated, 0.0, block) for block in memory)

    def after_lag(self, memory: Blocks, passed: Flag) -> Blocks:
        return choose(passed, (jnp.zeros_like(memory[0]), *memory[:-1]), memory)


@dataclass(frozen=True)
class Scores(LikelihoodWeights):
    """The estimator step of the likelihood ratio method, which multiplies each output by the path's weight.

    Differentiating the weights, not their logarithm, gives every order (Corollary 1 of Reiman and Weiss). The norm
    is weighted as well, so the ratio of the two centres the output.
    """

    order: int = 1
    watch_masses: bool = True
    steady: bool = False

    def start(self, process: Process, path: Path, arguments: PyTree) -> Blocks:
        return self._blocks(jnp.zeros(()))

    def step(self, process: Process, path: Path, memory: Blocks, place: StepContext) -> StepResult:
        drawing = process.draw(path, place.noise, held_fixed)
        log_likelihood, checks = self._weigh(drawing, place)
        move = process.move(drawing, place.index, place.recording)
        score = jnp.where(process.going(path, place.index), variation(log_likelihood), 0.0)
        memory, sums = (memory[0] + score, *memory[1:]), {}
        for name, span in self._spans(memory).items():
            weight = sum(
                (variation(span) ** k / math.factorial(k) for k in range(2, self.order + 1)), 1 + variation(span)
            )
            sums[name] = [column * weight for column in columns(move.observations)]
        if self.steady:
            sums[_SCORE] = [jnp.where(place.recording, score, 0.0)]
        if self.watch_masses and process.finals != "closing":
            sums[EDGE] = [empty_mass(drawing, drawing.laws, place.running)]
        if process.finals != "closing":
            sums |= moving_support(drawing, place.running)
        return StepResult(move, memory, sums, checks)

    def _weigh(self, drawing: Drawing, place: StepContext) -> tuple[jax.Array, list[Check]]:
        """The log-likelihood of what is held fixed, and any conditions for that."""
        return drawing.log_likelihood(), []

    def last_sums(self, memory: Blocks) -> Sums:
        return {} if self.steady else {_SCORE: [memory[0]]}


@dataclass(frozen=True)
class _PushedScores(Scores):
    """The same, holding fixed what the step makes of a draw by shifting and scaling it."""

    closes: ClassVar[bool] = False  # the shift may be in a final measure, which must then see it in the same step
    moves_draws: ClassVar[bool] = True

    def _weigh(self, drawing: Drawing, place: StepContext) -> tuple[jax.Array, list[Check]]:
        log_jacobian, is_invertible = push_out(drawing.process.bound_study).move_draws(drawing, place.index, self.order)
        going = drawing.process.going(drawing.path, place.index) & (True if place.running is None else place.running)
        message = "a draw is multiplied by zero on some paths, so the parameter cannot use its score"
        check = Check(is_invertible | jnp.logical_not(going), message, kind="pathwise")
        return drawing.log_likelihood() + log_jacobian, [check]
