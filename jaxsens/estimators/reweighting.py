"""Values at other parameters, by weighting each path with its likelihood there (Ahmed and Alkhamis)."""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Flag
from jaxsens.discontinuities.dependences import dependences
from jaxsens.distributions.base import Distribution
from jaxsens.distributions.support import declares_bounds, parts, support
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.courses import by_measure
from jaxsens.engine.estimator_step import MAIN, EstimatorStep, StepContext, StepResult, columns
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.engine.schemes import Batches, Cycles, ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.errors import MethodError, SimulationError
from jaxsens.estimators.deriving import derive
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.sample import Sample
from jaxsens.estimators.surrogates import Blocks, LikelihoodWeights
from jaxsens.estimators.weight_tests import weight_tests
from jaxsens.horizons import Steps, Time
from jaxsens.measures.measure import Means
from jaxsens.models.outputs import Reading
from jaxsens.stats.calculus import Term
from jaxsens.stats.groups import Statistic, Summary, Totals
from jaxsens.stats.windows import Bandwidths

_SOURCE_LANES = 2**52  # independent sources take lanes this far apart


def objection_to_reweighting(bound_study: BoundStudy, leaf: int) -> str | None:
    dependence = dependences(bound_study, "fixed")
    if leaf in dependence.atoms.any:
        return "it moves a point mass or a threshold"
    if leaf in dependence.state.any | dependence.remembered.any:
        return "it enters the model's step directly, not only through the laws of its draws"
    if leaf in dependence.stop.any:
        return "it moves the moment at which a path stops"
    if leaf not in dependence.laws.any:
        return "it enters no distribution"
    with jax.enable_x64():
        return None if bound_study.model_spec.has_likelihood else "a distribution has no log_prob"


@dataclass(frozen=True)
class Weights(LikelihoodWeights):
    """The estimator step of importance sampling, which weights each output by its likelihood ratio at each target.

    Its arguments are the varied elements at the targets and at the sources. Weights are carried as logarithms.
    """

    varied: tuple[int, ...] = ()
    mixture: bool = True

    closes: ClassVar[bool] = False  # each target reads outputs of its own

    def start(self, process: Process, path: Path, arguments: Sequence[Array]) -> Blocks:
        return self._blocks(jnp.zeros(sum(map(len, arguments))))

    def step(self, process: Process, path: Path, memory: Blocks, place: StepContext) -> StepResult:
        drawing = process.draw(path, place.noise)
        move, source_likelihood = process.move(drawing, place.index, place.recording), drawing.log_likelihood()

        def elsewhere(values: jax.Array) -> tuple[jax.Array, list[jax.Array], Flag, Flag]:
            there = process.at(process.bound_study.layout.varied(process.leaves, self.varied, values))
            same = Drawing(there, path)
            same.values = drawing.values
            missed = [_misses(drawing, name, same.law(name)) for name in drawing.laws]
            other = there.move(same, place.index, place.recording)
            holds = functools.reduce(
                operator.and_, [c.holds for c in other.checks if c.kind == "error"], jnp.asarray(True)
            )
            beyond = functools.reduce(operator.or_, [_lies_outside(same, name) for name in drawing.laws])
            likelihood = jnp.where(beyond, -jnp.inf, same.log_likelihood())
            return likelihood, columns(other.observations), functools.reduce(operator.or_, missed), holds

        targets = len(place.arguments[0])
        likelihoods, observed, missed, holds = jax.vmap(elsewhere)(jnp.concatenate(place.arguments))
        going = move.going if place.running is None else place.running
        possible = sum(memory) > -jnp.inf  # a path that a target cannot take says nothing of that target's laws
        memory = (
            memory[0] + jnp.where(going & (memory[0] > -jnp.inf), likelihoods - source_likelihood, 0.0),
            *memory[1:],
        )
        starts = itertools.accumulate(
            (1 + len(observation.amounts) for observation in move.observations[:-1]), initial=0
        )
        observed, sums = [column[:targets] for column in observed], {}
        for name, span in self._spans(memory).items():
            mixed = jax.nn.logsumexp(span[targets:]) - np.log(len(place.arguments[1])) if self.mixture else 0.0
            weight = jnp.exp(span[:targets] - mixed)
            sums[name] = [jnp.where(weight > 0, column, 0.0) * weight for column in observed]
            if name == MAIN:
                norms = [observed[start] for start in starts]
                sums["plain"], sums["squares"] = norms, [norm * weight**2 for norm in norms]
        flags = [jnp.asarray(going & possible & flag)[:targets] for flag in (missed, ~holds)]
        return StepResult(move, memory, sums | {"flags": flags})


def _lies_outside(drawing: Drawing, name: str) -> Flag:
    """A user's `log_prob` may give a density beyond the ends of the support too."""
    law, value = drawing.laws[name], drawing.values[name]
    if law.is_built_in or not isinstance(value, jax.Array):
        return False
    (low, high), x = support(law), value if declares_bounds(law) else value.ravel()
    return drawing.if_needed(name, jnp.any((x < low) | (x > high)), False)


def _misses(drawing: Drawing, name: str, target: Distribution) -> Flag:
    """Whether the target's law has outcomes that the source's never gives."""
    source = drawing.laws[name]
    missed = jnp.asarray(False)
    for ours, theirs in zip(parts(source), parts(target), strict=True):
        (low, high), (target_low, target_high) = support(ours), support(theirs)
        if ours is source:
            missed |= jnp.any((target_low < low) | (target_high > high))
        elif not declares_bounds(ours):  # within another law, a draw outside its support could not be told
            missed |= jnp.any((target_low != low) | (target_high != high))
    for mass, target_mass in zip(source.masses(), target.masses(), strict=True):
        missed |= jnp.any((mass == 0) & (target_mass != 0))
    return drawing.if_needed(name, missed, False)


@dataclass(frozen=True)
class Reweighting(Estimator):
    """An importance sampling estimator of values at the parameters `targets`, from paths simulated at `sources`.

    Its rows are each part at each target.
    """

    varied: tuple[int, ...] = ()
    targets: tuple[tuple[float, ...], ...] = ()
    sources: tuple[tuple[float, ...], ...] = ()
    mixture: bool = True
    common: bool = False

    @property
    def terms(self) -> list[Term]:
        return [()] * len(self.targets)

    @property
    def cycles(self) -> Cycles:
        return Cycles()

    @property
    def cost(self) -> float:
        return 2 * (len(self.targets) + len(self.sources))

    def estimator_step(self, scheme: ReplicationScheme) -> EstimatorStep:
        return Weights(isinstance(scheme, Batches), self.varied, self.mixture and len(self.sources) > 1)

    def arguments(self, vector: Array) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.targets), np.array(self.sources)

    def lane_offset(self, source: int) -> int:
        return 0 if self.common else source * _SOURCE_LANES

    def join(self, all_group_sums: Sequence[GroupSums]) -> GroupSums:
        """Combine the sources' group sums, so that index s on the term axis of each array is source s."""
        joined = functools.reduce(GroupSums.merge, all_group_sums)
        return joined._replace(
            sums={name: np.concatenate([t.sums[name] for t in all_group_sums], axis=1) for name in joined.sums}
        )

    def inspect(self, group_sums: GroupSums, bandwidths: Bandwidths) -> None:
        missed, broken = np.moveaxis(np.sum(group_sums.sums["flags"], 0) > 0, -1, 0)
        uncovered = missed.all(0) if self.mixture else missed.any(0)
        names = [self.bound_study.layout.elements[i] for i in self.varied]
        for flags, cause in (
            (broken.any(0), "the model is not valid there: a rate, probability or other parameter is out of range"),
            (uncovered, "the support grows, so there are paths that the simulated runs never take. Simulate nearer"),
        ):
            if flags.any():
                point = ", ".join(f"{n} = {x:g}" for n, x in zip(names, self.targets[flags.argmax()], strict=True))
                raise MethodError(f"cannot reweight to {point}: {cause}.")
        if not np.isfinite(group_sums.sums[MAIN]).all():
            raise SimulationError("a reweighted measure is NaN or infinite on a path; look for a value out of range.")

    def statistic(self, sample: Sample) -> Statistic:
        if self.mixture:
            is_plain = weight_tests(self, sample).is_a_good_tilt.reshape(-1, len(self.targets)).T
            return lambda totals: self._rows(
                sample, pooled := totals[MAIN].sum(1), np.where(is_plain, totals["plain"].sum(1), self.norms(pooled))
            )
        single, between = functools.partial(self._single, sample, 0), functools.partial(self._gap, sample)
        first, gap = sample.errors_of(single), sample.errors_of(between)
        spread = np.square(gap.errors).sum(-1)
        share = -(first.errors * gap.errors).sum(-1) / np.where(spread > 0, spread, np.inf)
        # The regression of X¹ on X² - X¹, whose intercept is the paper's estimate.
        return lambda totals: single(totals) + share[:, None] * between(totals)

    def observed_shares(self, group_sums: GroupSums) -> Array:
        return group_sums.sums["plain"][:, :, 0].sum((0, 1)) / group_sums.lanes.sum()

    def adjust(self, summary: Summary, sample: Sample) -> Summary:
        """For the regression estimate, use the intercept's standard error, on one degree of freedom fewer."""
        if self.mixture or summary.freedom < 2:
            return summary
        gap, freedom = sample.errors_of(functools.partial(self._gap, sample)), summary.freedom
        leverage = (
            np.where(gap.stderr > 0, gap.estimate / np.where(gap.stderr > 0, gap.stderr, 1.0), 0.0) ** 2 / freedom
        )
        return Summary(
            summary.estimate, summary.errors * np.sqrt(freedom / (freedom - 1) * (1 + leverage))[:, None], freedom - 1
        )

    def _single(self, sample: Sample, source: int, totals: Totals) -> np.ndarray:
        """The estimate from one source. Where every path has the same norm it is the paper's plain mean of h × L."""
        main, plain = totals[MAIN][:, source], totals["plain"][:, source]
        return self._rows(sample, main, np.where(self.same_norms, plain, self.norms(main)))

    def _gap(self, sample: Sample, totals: Totals) -> np.ndarray:
        return self._single(sample, 1, totals) - self._single(sample, 0, totals)

    @functools.cached_property
    def same_norms(self) -> list[bool]:
        """By simulated part, whether every path has the same norm, whatever the parameters."""
        horizon, readings = self.bound_study.study.horizon, self.model_spec.readings
        fixed, counted = isinstance(horizon, Steps | Time), isinstance(horizon, Steps)

        def is_even(reading: Reading) -> bool:
            return fixed and not (reading.events or reading.weighted) and (reading.kind == "observed") == counted

        return [
            measure.is_total or is_even(readings[name]) for name, measure, _ in self.bound_study.parts(self.measures)
        ]

    def norms(self, totals: np.ndarray) -> np.ndarray:
        return totals[..., [span.start for span in self.spans]]

    def _rows(self, sample: Sample, totals: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """From (case, target, column) and (case, target, part) to (row, case)."""
        rows, divisors = {}, by_measure(self.bound_study, list(np.moveaxis(norms, -1, 0)))
        for (name, measure), divisor in zip(self.measures.items(), divisors, strict=True):
            means = self.columns_of(name, totals)[..., 1:] / np.stack(divisor, -1)[..., None]
            rows[name] = measure.rows(Means([()], means[None]))
        vectors = np.tile(sample.vector, (len(self.targets), 1))
        vectors[:, list(self.varied)] = self.targets
        derived = [
            derive(self.bound_study, (), 1, {name: x[:, :, i] for name, x in rows.items()}, vector)
            for i, vector in enumerate(vectors)
        ]
        rows |= {name: np.stack([at_target[name] for at_target in derived], 2) for name in self.bound_study.derived}
        return np.concatenate([measure_rows[0].T.reshape(-1, len(totals)) for measure_rows in rows.values()])
