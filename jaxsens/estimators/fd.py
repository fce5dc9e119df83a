"""Central differences on common random numbers, the baseline: (Y(θ + h) - Y(θ - h)) / 2h."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, namespace
from jaxsens.discontinuities.dependences import dependences
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.derivatives import Forward, Walk
from jaxsens.engine.estimator_step import MAIN, EstimatorStep, StepContext, StepResult, Sums, columns
from jaxsens.engine.path import Path, Process
from jaxsens.engine.scan import LaneReport
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.method import Cell, Diagnostic, Fault, Method, Rerun
from jaxsens.estimators.sample import FEW_SAMPLES, Sample
from jaxsens.stats.groups import Summary, Totals
from jaxsens.stats.histogram import Histograms
from jaxsens.stats.windows import Bandwidths

# A smooth path allows a small step. Where paths jump, the variance grows as the step shrinks.
_SMOOTH_STEP, _JUMPY_STEP = 1e-3, 1e-2
_POINTS = "points"


@dataclass(frozen=True)
class FD(Method):
    """Central differences on common random numbers. They apply anywhere, with the bias of a finite step.

    Args:
        step: Relative to each parameter, or absolute where that is zero. By default 0.001, or 0.01 where paths jump.
        assume_valid: Has no effect, since nothing is assumed.
    """

    step: float | None = None
    _stretch: float = field(default=1.0, repr=False, kw_only=True)

    name: ClassVar[str] = "fd"
    unbiased: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_positive("step")

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> None:
        return None

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        reason = "the quantile lies in an atom (many paths give exactly that value)"
        for (name, *_), windows in zip(estimator.parts, bandwidths, strict=False):
            yield from (Fault(window.atom, reason, measures=(name,)) for window in windows)

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        return _Coupled()

    def differentiation(self, estimator: Estimator) -> Forward:
        return _Central()

    def arguments(self, estimator: Estimator, vector: Array) -> Array:
        """The absolute steps."""
        xp, values, owners = (
            namespace(vector),
            vector[np.array(estimator.wrt, int)],
            estimator.bound_study.layout.owners,
        )
        relative = {leaf: self.step or _default_step(estimator.bound_study, leaf) for leaf in estimator.leaves}
        steps = xp.asarray([relative[owners[i]] for i in estimator.wrt])
        return self._stretch * steps * xp.where(values == 0, 1.0, abs(values))

    def diagnostics(self, sample: Sample, rerun: Rerun) -> Iterator[Diagnostic]:
        yield Diagnostic(
            "the measure curves enough to bias this difference beyond its interval; use a smaller step.",
            _bends_too_much(sample) | self._changes_with_step(sample, rerun),
        )

    def _changes_with_step(self, sample: Sample, rerun: Rerun) -> np.ndarray:
        """Whether a smaller run at twice the step disagrees. At an inflection, nothing else shows the bias."""
        wider = (
            rerun(replace(self, _stretch=2 * self._stretch), sample.size // 4)
            if sample.size >= 4 * FEW_SAMPLES
            else None
        )
        if wider is None:
            return np.zeros(len(sample.estimator.rows), bool)
        ours, theirs = sample.summary, wider.summary
        error = 4 * np.hypot(ours.stderr, theirs.stderr) + 3e-5 * abs(ours.estimate)
        return abs(theirs.estimate - ours.estimate) > error


def _default_step(bound_study: BoundStudy, leaf: int) -> float:
    with jax.enable_x64():
        jumps = any(
            IPA().inability(bound_study.measures[name], 1) or IPA().bias(bound_study, Cell(name, leaf), 1)
            for name in bound_study.measures
        )
        # A mixture's phase, a reordered event or a change of regeneration jumps too, unseen by that test.
        plain = all(stream == ((), False) for stream in bound_study.model_spec.streams.values())
        return (
            _SMOOTH_STEP
            if not jumps and plain and leaf not in dependences(bound_study, "fixed").masses.any
            else _JUMPY_STEP
        )


@dataclass(frozen=True)
class _Coupled(EstimatorStep):
    """The estimator step of finite differences. Each law couples its draws at θ and θ ± h as closely as it can."""

    def step(self, process: Process, path: Path, memory: None, place: StepContext) -> StepResult:
        def draw(law: Distribution, unit: Unit) -> PyTree:
            return law.draw(unit) if place.copies is None else law.draw_among(unit, place.copies)

        move = process.move(process.draw(path, place.noise, draw), place.index, place.recording)
        return StepResult(move, memory, {MAIN: columns(move.observations)})


@dataclass(frozen=True)
class _Central(Forward):
    """Differentiation by central differences.

    The terms of the sums are the run at θ, then those with each parameter raised, then those with each lowered.
    """

    def passes(self, count: int) -> int:
        return 1 + 2 * count

    def has_reverse_pass(self, count: int) -> bool:
        return False

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        def at(point: jax.Array) -> tuple[Sums, LaneReport, Histograms]:
            sums, report = walk(point, copies=_POINTS)
            return sums, report._replace(histograms=[]), report.histograms

        shifts = jnp.diag(inputs.arguments)
        points = values + jnp.concatenate([jnp.zeros((1, len(values))), shifts, -shifts])
        sums, each, histograms = jax.vmap(at, out_axes=(0, 0, None), axis_name=_POINTS)(points)
        faults = jax.lax.reduce(each.faults, np.int32(0), jax.lax.bitwise_or, (0,))
        drawn = {name: words[0] for name, words in each.drawn.items()}
        return sums, LaneReport(each.steps[0], each.samples.min(), each.effort.max(), faults, histograms, drawn)

    def ratios(self, amounts: Array, norms: Array, count: int, steps: Array) -> Array:
        values = amounts / norms
        widths = 2 * steps.reshape(-1, *[1] * (values.ndim - 1))
        return namespace(values).concatenate([values[:1], (values[1 : 1 + count] - values[1 + count :]) / widths])


def _bends_too_much(sample: Sample) -> np.ndarray:
    """Flag the rows whose curvature biases the central difference noticeably.

    A measure that curves like a queue's 1 / (1 - load) has the bias b² / 4s, for a slope s that changes by b.
    """
    estimator, steps = sample.estimator, np.r_[1.0, sample.arguments][:, None]
    count = len(estimator.wrt)

    def differences(sign: float) -> Summary:
        def statistic(totals: Totals) -> np.ndarray:
            rows = []
            for span in estimator.spans:
                means = (totals[MAIN][..., span.start + span.step] / totals[MAIN][..., span.start]).T
                moves = means - means[0]
                rows.append(np.concatenate([moves[:1], moves[1 : 1 + count] + sign * moves[1 + count :]]) / steps)
            return np.concatenate(rows)

        return sample.errors_of(statistic)

    bends, doubled = differences(1.0), differences(-1.0)
    bend, slope = np.maximum(abs(bends.estimate) - 3 * bends.stderr, 0), abs(doubled.estimate) / 2
    bias = np.minimum(bend**2 / np.maximum(4 * slope, 1e-300), bend / 8)
    flagged = (bias > doubled.stderr / 4) & (bias > 1e-6 * slope)
    return np.pad(flagged, (0, len(estimator.rows) - len(flagged)))  # the warnings of its inputs serve a derived row
