"""Finite differences on common random numbers. The central difference is D(h) = (Y(θ + h) - Y(θ - h)) / 2h.

Its bias is about c h², so Richardson's extrapolation D(h) + (D(h) - D(2h)) / 3 has none of that order. The size of that
correction stands for the bias that is left, and is added to the standard error. `runs/fd_steps.py` chooses h.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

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
from jaxsens.engine.uniforms import Stream
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.lr import FixedDraws
from jaxsens.estimators.method import Cell, Diagnostic, EngineMethod, Fault, Rerun
from jaxsens.estimators.sample import FEW_SAMPLES, Sample
from jaxsens.stats.groups import Summary, Totals
from jaxsens.stats.histogram import Histograms
from jaxsens.stats.windows import Bandwidths
from jaxsens.tuning import FALSE_ALARM, WIDEST_STEP

# Where no pilot has chosen the step. A smooth path allows a small one; where paths jump, that raises the variance.
_SMOOTH_STEP, _JUMPY_STEP = 1e-3, 1e-2
_POINTS = "points"
# Weights on Y(θ + k h) - Y(θ), for k = 1, -1, 2 and -2, which are then divided by h.
_OFFSETS = (1, -1, 2, -2)
_CENTRAL = np.array([1 / 2, -1 / 2])
_EXTRAPOLATED = np.array([2 / 3, -2 / 3, -1 / 12, 1 / 12])
_CORRECTION = _EXTRAPOLATED - np.r_[_CENTRAL, 0, 0]
_JUMP_OVER_CORRECTION = 7  # a jump J within the step adds 7 J / 12 h to the estimate, and J / 12 h to the correction
_KINK = np.array([2, 2, -1 / 2, -1 / 2])  # the slope just above less that just below, each to second order


class Stencil(NamedTuple):
    """A finite difference: each parameter's absolute step, and the weights of the points on each side."""

    steps: Array
    weights: np.ndarray


@dataclass(frozen=True)
class FD(EngineMethod):
    r"""Central finite differences, on common random numbers.

    $$\frac{d}{dθ} E[Y] ≈ E\left[\frac{Y(θ + h, U) - Y(θ - h, U)}{2h}\right]$$

    They assume nothing about the model, but have a bias of order h², and need further paths for each parameter.

    Args:
        step: h, relative to each parameter, or absolute where that is zero. By default the run chooses it, cancels the
            leading bias with a second step, and widens the interval by the bias that is left.
        assume_valid: Has no effect, since nothing is assumed.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> round(js.estimate(study, {"lam": 0.5}, method=js.FD(), samples=1_000_000)["wait"].grad["lam"].estimate)
        4
    """

    step: float | None = None
    _stretch: float | None = field(default=None, repr=False, kw_only=True)  # if given, a factor on a fixed step

    name: ClassVar[str] = "fd"
    unbiased: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_positive("step")

    @property
    def chooses_steps(self) -> bool:
        return self.step is None and self._stretch is None

    def with_fixed_step(self, factor: float = 1.0) -> "FD":
        """Plain central differences, at this multiple of the given step or of a default one."""
        return replace(self, _stretch=factor * (self._stretch or 1.0))

    @property
    def key(self) -> str:
        return "fd, extrapolated" if self.chooses_steps else self.name

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> None:
        return None

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        reason = "the quantile lies in an atom (many paths give exactly that value)"
        for (name, *_), windows in zip(estimator.parts, bandwidths, strict=False):
            yield from (Fault(window.atom, reason, measures=(name,)) for window in windows)

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        return _Coupled()

    def differentiation(self, estimator: Estimator) -> Forward:
        return _Differences(offsets=_OFFSETS if self.chooses_steps else _OFFSETS[:2])

    def arguments(self, estimator: Estimator, vector: Array) -> Stencil:
        xp, sizes = namespace(vector), estimator.sizes(vector)
        weights = _EXTRAPOLATED if self.chooses_steps else _CENTRAL
        if estimator.steps:  # as a search or a training loop moves a parameter towards zero, its step must shrink
            steps, keep_sign = map(np.array, zip(*estimator.steps, strict=True))
            return Stencil(xp.where(keep_sign, xp.minimum(steps, WIDEST_STEP * sizes), steps), weights)
        relative = {leaf: self.step or _default_step(estimator.bound_study, leaf) for leaf in estimator.leaves}
        shares = xp.asarray([relative[estimator.bound_study.layout.owners[i]] for i in estimator.wrt])
        return Stencil((self._stretch or 1.0) * shares * sizes, weights)

    def systematic_error(self, sample: Sample) -> np.ndarray | float:
        """The size of the correction, or more where there are signs of a jump or a kink of the mean within the step."""
        if not self.chooses_steps:
            return 0.0
        change = correction(sample)
        as_a_jump = _JUMP_OVER_CORRECTION * change.surely_above(0.1) * _mean_may_jump(sample.estimator)
        largest = np.maximum.reduce([abs(change.estimate), as_a_jump, _kink_beyond_noise(sample)])
        return np.hypot(largest, _unmet_jump(sample))

    def notes(self, estimator: Estimator) -> Sequence[str]:
        text = "fd takes finite differences at steps chosen from the run. Its intervals include the bias that is left."
        return [text] if self.chooses_steps else []

    def diagnostics(self, sample: Sample, rerun: Rerun) -> Iterator[Diagnostic]:
        if self.chooses_steps:
            yield Diagnostic(NO_DERIVATIVE, has_kink(sample))
        else:
            yield Diagnostic(
                "the measure curves enough to bias this difference beyond its interval; use a smaller step.",
                _bends_too_much(sample) | self._changes_with_step(sample, rerun),
            )

    def _changes_with_step(self, sample: Sample, rerun: Rerun) -> np.ndarray:
        """Whether a smaller run at twice the step disagrees. At an inflection, nothing else shows the bias."""
        wider = rerun(self.with_fixed_step(2), sample.size // 4) if sample.size >= 4 * FEW_SAMPLES else None
        if wider is None:
            return np.zeros(len(sample.estimator.rows), bool)
        ours, theirs = sample.summary, wider.summary
        error = 4 * np.hypot(ours.stderr, theirs.stderr) + 3e-5 * abs(ours.estimate)
        return abs(theirs.estimate - ours.estimate) > error


NO_DERIVATIVE = (
    "the differences on the two sides disagree, or those at a wide and a narrow step, so the derivative may not exist: "
    "the measure has a kink or a jump at these parameters, or very near them. Move them a little to one side. If that "
    "does not help, the mean is a staircase, and has no useful derivative."
)


def correction(sample: Sample) -> Summary:
    """By row, what the extrapolation adds to the central difference: minus the bias of that."""
    return _other_difference(sample, _CORRECTION)


def kink(sample: Sample) -> Summary:
    """By row, the slope just above the parameter less that just below. On a smooth measure it is of order h³."""
    return _other_difference(sample, _KINK)


def has_kink(sample: Sample) -> np.ndarray:
    """By row, whether the one-sided slopes differ by more than chance explains, and by enough to matter."""
    summary = sample.sampling_errors.with_bias(abs(correction(sample).estimate))
    matters = summary.stderr + 1e-6 * abs(summary.estimate) + rounding(sample)
    return kink(sample).surely_above(FALSE_ALARM / len(matters)) > matters


def rounding(sample: Sample) -> np.ndarray:
    """By row, what the rounding of the measure's value may leave in a difference."""
    values = abs(sample.summary.estimate).reshape(len(sample.estimator.parts), -1)[:, :1]
    return np.ravel(sample.estimator.model_spec.resolution.rounding * values / np.r_[1.0, sample.arguments.steps])


def mean_is_smooth(estimator: Estimator) -> bool:
    """Whether the parameters reach every jump and kink through densities alone."""
    cells = (Cell(name, leaf) for name in estimator.measures for leaf in estimator.leaves)
    with jax.enable_x64():
        return not any(FixedDraws().bias(estimator.bound_study, cell, 2) for cell in cells)


def _mean_may_jump(estimator: Estimator) -> bool:
    """Whether the parameters reach a jump in the paths other than through a density, as they do a timer's."""
    bound_study, cells = (
        estimator.bound_study,
        [Cell(name, leaf) for name in estimator.measures for leaf in estimator.leaves],
    )
    with jax.enable_x64():
        return any(FixedDraws().bias(bound_study, cell, 1) and IPA().bias(bound_study, cell, 1) for cell in cells)


def _kink_beyond_noise(sample: Sample) -> np.ndarray:
    """By row, the gap between the one-sided slopes, less twice its error in quadrature.

    A kink within the step biases the estimate by about that gap, and leaves hardly a trace in the correction.
    """
    if mean_is_smooth(sample.estimator):
        return np.zeros(len(sample.estimator.rows))
    gap = kink(sample)
    return np.sqrt(np.maximum(gap.estimate**2 - (2 * gap.stderr) ** 2, 0))


def _unmet_jump(sample: Sample) -> np.ndarray:
    """By row, what one more path across a jump would add, where paths may jump. It is of the size of their spread.

    That is small beside the standard error, unless the step is so narrow that hardly any path has crossed one.
    """
    estimator, bound_study = sample.estimator, sample.estimator.bound_study
    with jax.enable_x64():
        steep = dependences(bound_study, "pathwise").steep
        may_jump = {
            (name, leaf): leaf in steep or IPA().bias(bound_study, Cell(name, leaf), 1) is not None
            for name in estimator.measures
            for leaf in estimator.leaves
        }
    owners, inputs = bound_study.layout.owners, bound_study.inputs
    rows = [bool(term) and any(may_jump[one, owners[term[0]]] for one in inputs(name)) for name, term in estimator.rows]
    errors = sample.sampling_errors.stderr.reshape(len(estimator.parts), -1)[:, :1]  # of the values
    return np.ravel(errors / np.sqrt(sample.size) / (2 * np.r_[1.0, sample.arguments.steps])) * rows


def _other_difference(sample: Sample, weights: np.ndarray) -> Summary:
    """The rows are affine in the differences of the means, so this is the change that these weights would make."""
    changed = replace(sample, arguments=sample.arguments._replace(weights=_EXTRAPOLATED + weights)).statistic
    return sample.errors_of(lambda totals: changed(totals) - sample.statistic(totals))


def _default_step(bound_study: BoundStudy, leaf: int) -> float:
    with jax.enable_x64():
        jumps = any(
            IPA().inability(bound_study.measures[name], 1) or IPA().bias(bound_study, Cell(name, leaf), 1)
            for name in bound_study.measures
        )
        # A mixture's phase, a reordered event or a change of regeneration jumps too, unseen by that test.
        plain = all(stream == Stream(()) for stream in bound_study.model_spec.streams.values())
        return (
            _SMOOTH_STEP
            if not jumps and plain and leaf not in dependences(bound_study, "fixed").masses.any
            else _JUMPY_STEP
        )


@dataclass(frozen=True)
class _Coupled(EstimatorStep):
    """The estimator step of finite differences. Each law couples its draws at all the points as closely as it can."""

    def step(self, process: Process, path: Path, memory: None, place: StepContext) -> StepResult:
        def draw(law: Distribution, unit: Unit) -> PyTree:
            return law.draw(unit) if place.copies is None else law.draw_among(unit, place.copies)

        move = process.move(process.draw(path, place.noise, draw), place.index, place.recording)
        return StepResult(move, memory, {MAIN: columns(move.observations)})


@dataclass(frozen=True)
class _Differences(Forward):
    """Differentiation by finite differences.

    The terms of the sums are the run at θ, and then for each offset k the runs with each parameter moved by k steps.
    """

    offsets: tuple[int, ...] = ()

    def passes(self, count: int) -> int:
        return 1 + len(self.offsets) * count

    def has_reverse_pass(self, count: int) -> bool:
        return False

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        def at(point: jax.Array) -> tuple[Sums, LaneReport, Histograms]:
            sums, report = walk(point, copies=_POINTS)
            return sums, report._replace(histograms=[]), report.histograms

        shifts = jnp.diag(inputs.arguments.steps)
        points = values + jnp.concatenate([jnp.zeros((1, len(values))), *(k * shifts for k in self.offsets)])
        sums, each, histograms = jax.vmap(at, out_axes=(0, 0, None), axis_name=_POINTS)(points)
        faults = jax.lax.reduce(each.faults, np.int32(0), jax.lax.bitwise_or, (0,))
        drawn = {name: words[0] for name, words in each.drawn.items()}
        return sums, LaneReport(each.steps[0], each.samples.min(), each.effort.max(), faults, histograms, drawn)

    def ratios(self, amounts: Array, norms: Array, count: int, stencil: Stencil) -> Array:
        values = amounts / norms
        changes = (values[1:] - values[0]).reshape(len(self.offsets), count, *values.shape[1:])
        weighted = sum(stencil.weights[k] * changes[k] for k in range(len(self.offsets)))
        return namespace(values).concatenate([values[:1], weighted / stencil.steps.reshape(-1, *[1] * values[0].ndim)])


def _bends_too_much(sample: Sample) -> np.ndarray:
    """Flag the rows whose curvature biases the central difference noticeably.

    A measure that curves like a queue's 1 / (1 - load) has the bias b² / 4s, for a slope s that changes by b.
    """
    estimator, steps = sample.estimator, np.r_[1.0, sample.arguments.steps][:, None]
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
