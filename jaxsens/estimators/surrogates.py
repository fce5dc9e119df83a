"""Running a method that is given by its `draw` and its `surrogate`, as `ipa`, `lr` and a user's own are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Flag, choose
from jaxsens.checks import Check
from jaxsens.engine.estimator_step import (
    EDGE,
    MAIN,
    SHORT,
    SUPPORT,
    EstimatorStep,
    StepContext,
    StepResult,
    Sums,
    empty_mass,
    moving_support,
)
from jaxsens.engine.observing import Observation
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.engine.schemes import Batches, ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.estimators.contract import Method
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Diagnostic, EngineMethod, Fault, Rerun
from jaxsens.estimators.sample import FEW_SAMPLES, Sample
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
class BySurrogates(EngineMethod):
    """The base of the methods whose estimator step only calls their `draw` and their `surrogate`."""

    def has_weights(self, estimator: Estimator) -> bool:
        """Whether any draw has a log weight."""
        return bool(estimator.held_draws)

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        held, is_weighted = estimator.held_draws, self.has_weights(estimator)
        may_be_zero = bool(estimator.dependences.masses.any & estimator.leaves)
        return Surrogates(
            method=self,
            identity=(type(self).draw, type(self).surrogate),
            held=held,
            is_weighted=is_weighted,
            trailing=is_weighted and isinstance(scheme, Batches),
            steady=is_weighted and scheme != ReplicationScheme(),
            order=estimator.order,
            watch_masses=may_be_zero and (bool(held) or not self.assume_valid),
        )

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        if SUPPORT in group_sums.sums and not self.assume_valid:
            yield Fault(
                group_sums.sums[SUPPORT].sum(0)[:, 0] > 0, _MOVES_AN_END, lambda other: other.draw_mode == "fixed"
            )

    def unseen(self, sample: Sample) -> np.ndarray:
        """The rows in a parameter whose score does not average zero: a rare outcome that it governs never happened."""
        estimator = sample.estimator
        if _SCORE not in sample.group_sums.sums or sample.size < FEW_SAMPLES:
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
        return choose(passed, (jnp.zeros_like(memory[0]), *memory[:-1]), memory) if memory else memory


@dataclass(frozen=True, kw_only=True)
class Surrogates(LikelihoodWeights):
    """The estimator step that makes each draw by a method's `draw`, and adds up its `surrogate` of each column.

    The surrogate is given the path's weight less one, and not its logarithm, which gives every order (Corollary 1 of
    Reiman and Weiss). It is applied to the norm as well, so the ratio of the two centres the output.
    """

    method: Method = field(compare=False)
    identity: object  # equal where two methods' functions trace alike, so that they can share compiled code
    held: frozenset[str]  # the draws that the method holds fixed
    is_weighted: bool  # whether any draw has a log weight
    steady: bool
    order: int
    watch_masses: bool  # an event whose rate is zero never happens, so no path shows what raising that rate would do

    def start(self, process: Process, path: Path, arguments: PyTree) -> Blocks:
        return self._blocks(jnp.zeros(())) if self.is_weighted else ()

    def step(self, process: Process, path: Path, memory: Blocks, place: StepContext) -> StepResult:
        drawing, log_weight, checks = self._draw(process, path, place)
        move, sums = process.move(drawing, place.index, place.recording), Sums()
        scores = {MAIN: jnp.zeros(())}
        if self.is_weighted:
            is_over = process.finals == "closing"  # so that the step's draws, and their many slopes, are not needed
            latest = (
                jnp.zeros(()) if is_over else jnp.where(process.going(path, place.index), variation(log_weight), 0.0)
            )
            memory = (memory[0] + latest, *memory[1:])
            scores = {name: self._weight_less_one(span) for name, span in self._spans(memory).items()}
            sums |= {_SCORE: [jnp.where(place.recording, latest, 0.0)]} if self.steady else {}
        observed = list(zip(process.bound_study.measures, move.observations, strict=True))
        for key, score in scores.items():
            sums[key] = [
                column
                for name, seen in observed
                if seen.norm is not None
                for column in self._columns(name, seen, score)
            ]
        if process.finals != "closing":
            sums |= self._watched(drawing, place)
        return StepResult(move, memory, sums, checks)

    def _draw(self, process: Process, path: Path, place: StepContext) -> tuple[Drawing, jax.Array, list[Check]]:
        """The step's draws, the sum of their log weights, and any conditions for that."""
        drawing, log_weights = Drawing(process, path), list[jax.Array]()
        drawing.units = process.units(place.noise, path)
        for name in process.model_spec.streams:
            value = drawing.draw(name)
            drawing.values[name], log_weight = self.method.draw(name, drawing.laws[name], value)
            log_weights += [drawing.if_needed(name, jnp.sum(log_weight))] if self.is_weighted else []
        return drawing, sum(log_weights, jnp.zeros(())), []

    def _weight_less_one(self, log_weight: jax.Array) -> jax.Array:
        change = variation(log_weight)
        return sum((change**k / math.factorial(k) for k in range(2, self.order + 1)), change)

    def _columns(self, measure: str, observation: Observation, score: jax.Array) -> list[jax.Array]:
        return [self.method.surrogate(column, score) for column in (observation.norm, *observation.amounts)]  # type: ignore[arg-type]

    def _watched(self, drawing: Drawing, place: StepContext) -> Sums:
        sums = moving_support(drawing, self.held, place.running)
        if self.watch_masses:
            names = [name for name, law in drawing.laws.items() if name in self.held or law.splits_see_empty_mass]
            sums[EDGE] = [empty_mass(drawing, names, place.running)]
        return sums

    def last_sums(self, memory: Blocks) -> Sums:
        return {_SCORE: [memory[0]]} if self.is_weighted and not self.steady else {}
