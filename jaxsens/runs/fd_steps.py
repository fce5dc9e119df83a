"""Choosing the steps of finite differences: the widest whose bias is small beside the error that the run will reach.

A pilot starts from wide steps, where a bias is easy to measure, and scales them down by the law bias ∝ step². That law
fails across a kink or a sharp bend, so the pilot first narrows a step until it sees neither. A kink that no narrowing
removes means that there is no derivative. So does a slope that changes across a far narrower step.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.special

from jaxsens.engine.estimator_step import MAIN
from jaxsens.errors import JaxsensError, SimulationError, UnstableError
from jaxsens.estimators import fd
from jaxsens.estimators.catalogue import Rejection
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Fault, Plain
from jaxsens.estimators.sample import FEW_SAMPLES, Sample
from jaxsens.runs.forecast import expected_samples
from jaxsens.runs.rounds import PAGE, STEP_LANES
from jaxsens.runs.run import Run
from jaxsens.tuning import (
    BIAS_SHARE,
    EXPLODED,
    FAINT_EFFECT,
    FALSE_ALARM,
    KINK_SECONDS,
    STEP_PILOT_SECONDS,
    WIDEST_STEP,
)

_NARROWING = 4  # from one pilot to the next
_BETWEEN_STAIRS = 64  # the chosen step is divided by this, so as to fit between two jumps of the mean
_TRIAL = 1e-4
_MOST_PILOTS = 24
_MOST_PATIENCE = 64
_USUAL_BIAS = 0.01  # of the slope, at the widest step; it is that of 1 / θ
_SHARP = 0.03  # a correction of over this share of the slope may be too large to follow the law of the squared step


def with_trial_steps(estimator: Estimator, vector: np.ndarray) -> Estimator:
    """The estimator for pilots that come before the choice of steps. Its own are so narrow that the model runs."""
    if not estimator.method.chooses_steps:
        return estimator
    return replace(estimator, steps=tuple((_TRIAL * size, True) for size in estimator.sizes(vector).tolist()))


def choose_steps(run: Run, rows: np.ndarray) -> None:
    """Set the steps of a run that needs them and has none, and mark any of these rows that has no derivative."""
    if not run.estimator.method.chooses_steps or run.estimator.steps:
        return
    pilot = _Pilot(run, rows)
    steps, kinked = pilot.search()
    run.set_steps(steps)
    run.state.no_derivative = kinked


def require_derivatives(run: Run, known: Sequence[Rejection]) -> None:
    """Reject finite differences, and windows too, for the first row in which the pilot found no derivative.

    A run covers all its measures in all its parameters, and so may hold a row that is `known` to be rejected.
    """
    estimator, flagged = run.estimator, run.state.no_derivative
    for row in () if flagged is None else np.flatnonzero(flagged).tolist():
        name, (element,) = estimator.rows[row]
        measures, leaf = estimator.bound_study.inputs(name), estimator.bound_study.layout.owners[element]
        fault = Fault(True, fd.NO_DERIVATIVE.rstrip("."), lambda other: other.smooths, measures)
        if Rejection.of(raised := estimator.rejection(fault, [leaf])) not in known:
            raise raised


def narrow_steps(run: Run, rows: np.ndarray) -> None:
    """Start the run again with narrower steps, if its samples so far show more bias than the pilot expected."""
    if not run.estimator.steps or run.samples < FEW_SAMPLES:
        return
    sample, growth = run.sample, max(expected_samples(run, rows) / run.samples, 1)
    rows = rows if run.state.no_derivative is None else rows & ~run.state.no_derivative
    correction = fd.correction(sample)
    clear = correction.surely_above(1e-3) > 2 * _allowed_bias(sample, growth)
    factors = _by_element(sample, rows & clear, _scaling(sample, abs(correction.estimate), growth))
    steps = sample.arguments.steps
    narrower = np.maximum(steps * factors, np.minimum(steps, _narrowest(run)))
    if narrower.tolist() != steps.tolist():
        run.set_steps(narrower)
        run.restart(run.state.next_lane)


def _narrowest(run: Run) -> np.ndarray:
    return run.estimator.model_spec.resolution.narrowest_step * run.sizes


def _by_element(sample: Sample, rows: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """For each element of the parameters, the least factor among its flagged rows, and at most 1."""
    return np.minimum(np.where(rows, factors, 1.0).reshape(len(sample.estimator.parts), -1)[:, 1:].min(0), 1.0)


def _allowed_bias(sample: Sample, growth: float) -> np.ndarray:
    noise = sample.sampling_errors
    return BIAS_SHARE * noise.stderr / np.sqrt(growth) + 1e-6 * abs(noise.estimate) + fd.rounding(sample) + 1e-300


def _scaling(sample: Sample, bias: np.ndarray, growth: float) -> np.ndarray:
    """By row, the factor on the step that brings this bias down to its share of the final standard error.

    The variance goes as 1 / step^power, where the power is 0 on smooth paths and 1 on those that jump.
    """
    whole, correction = sample.sampling_errors, fd.correction(sample)
    narrow, wide = (np.square(whole.errors - k * correction.errors).sum(-1) + 1e-300 for k in (1, 4))
    power = np.clip(np.log2(narrow) - np.log2(wide), 0, 2)
    return (_allowed_bias(sample, growth) / np.maximum(bias, _allowed_bias(sample, growth))) ** (1 / (2 + power / 2))


def _has_exploded(sample: Sample) -> bool:
    """Whether a mean at one of the steps dwarfs that at the parameters, as where the state grows without bound."""
    totals = sample.groups[MAIN].sum(0)
    at_steps, here = abs(totals[1:]).max(), abs(totals[0]).max()
    return bool(at_steps > EXPLODED * here)


class _Pilot:
    """Short runs at trial steps, on lanes of their own."""

    def __init__(self, run: Run, rows: np.ndarray) -> None:
        self.run, self.narrowest, self.pilots = run, _narrowest(run), 0
        self.rows = rows & np.array([bool(term) for _, term in run.estimator.rows])
        options = run.session.options
        most = min(4 * run.first_samples, max(options.samples or np.inf, 256))
        self.samples = int(min(np.clip(STEP_PILOT_SECONDS / run.sample_seconds, 32, most), options.pilot_samples))
        self.widest = min(WIDEST_STEP, run.trusted_step)
        self._tie_steps = run.estimator.model_spec.resolution.tie_step * run.sizes
        self._patience = 1  # with the long paths of a trial, which may be at unstable parameters

    def search(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps, and by row whether there is no derivative."""
        steps, trial = self._widened(*self._widest_that_runs())
        first, jumps = steps, self._on_a_tie(trial.sample)
        seen = np.zeros(len(self.rows))  # the latest clear sign of a kink, until a narrower step has refuted it
        while True:
            sample, rows = trial.sample, self.rows & ~jumps
            kink, is_kinked = fd.kink(sample), fd.has_kink(sample) & rows
            refuted = abs(kink.estimate - seen) > np.maximum(3 * kink.stderr, abs(seen) / 2)
            seen = np.where(is_kinked, kink.estimate, np.where(refuted, 0.0, seen))
            correction = fd.correction(sample)
            is_sharp = correction.surely_above(1e-2) > _SHARP * abs(sample.summary.estimate) + fd.rounding(sample)
            factors = _by_element(sample, is_kinked | (is_sharp & rows), 1 / _NARROWING)
            factors = np.where(steps > self.narrowest, factors, 1.0)
            is_unsure = (seen != 0) & ~is_kinked
            if self.pilots >= _MOST_PILOTS or not ((factors < 1).any() or (is_unsure.any() and self._may_grow)):
                break
            self.samples *= _NARROWING if is_unsure.any() and self._may_grow else 1
            trial = self._at(steps := steps * factors)
        no_derivative, growth = jumps | (seen != 0), max(expected_samples(trial, self.rows) / trial.samples, 1)
        # Noise may hide a bias, but seldom one beyond the usual. The run will narrow the step if it does.
        usual = _USUAL_BIAS * (abs(sample.summary.estimate) + sample.summary.stderr)
        bias = np.minimum(abs(correction.estimate) + correction.stderr, correction.surely_above(0.05) + usual)
        steps = steps * _by_element(sample, rows, _scaling(sample, bias, growth))
        steps = np.maximum(steps, np.minimum(first, self.narrowest))
        no_derivative |= self._on_a_staircase(steps, self.rows & ~no_derivative)
        # Where there is no derivative to come near to, a narrow step would only add noise.
        return np.where(_by_element(sample, no_derivative, 0.0) == 0, first / _NARROWING, steps), no_derivative

    @property
    def _may_grow(self) -> bool:
        larger = _NARROWING * self.samples
        return larger * self.run.sample_seconds < KINK_SECONDS and larger <= self.run.session.options.pilot_samples

    def _at(self, steps: np.ndarray, samples: int | None = None, terse: bool = False) -> Run:
        self.pilots += 1
        trial = self.run.beside(first_lane=STEP_LANES + self.pilots * PAGE, patience=self._patience * terse)
        trial.set_steps(steps)
        trial.windows = self.run.windows
        self.run.windows = trial.filled(samples or self.samples).windows
        return trial

    def _tried(self, steps: np.ndarray, samples: int | None = None) -> Run | None:
        """A pilot, or None if the model does not run so far from its parameters."""
        vector, wrt = self.run.launcher.vectors[0], self.run.estimator.wrt
        try:
            for element, step in zip(wrt, steps, strict=True):
                for side in (-2, 2):
                    self.run.estimator.bound_study.check(vector + side * step * (np.arange(len(vector)) == element))
            trial = self._patiently(steps, samples)
        except JaxsensError:
            return None
        return None if _has_exploded(trial.sample) else trial

    def _patiently(self, steps: np.ndarray, samples: int | None) -> Run:
        """A path may outlast a trial's patience only because the model has a few long ones at any parameters.

        So after the first such path, the patience is set well above what a trial at the narrowest steps needs.
        """
        try:
            return self._at(steps, samples, terse=True)
        except (UnstableError, SimulationError):
            if self._patience > 1 or self.run.estimator.bound_study.fixed_steps:
                raise
        while self._patience < _MOST_PATIENCE:
            self._patience *= _NARROWING
            with contextlib.suppress(UnstableError, SimulationError):
                self._at(self.narrowest, terse=True)
                break
        self._patience *= _NARROWING
        return self._at(steps, samples, terse=True)

    def _widest_that_runs(self) -> tuple[np.ndarray, Run]:
        steps, least = self.widest * self.run.sizes, self.narrowest
        if (trial := self._tried(steps)) is not None:
            return steps, trial
        if self._tried(least, FEW_SAMPLES) is None:
            self.run.beside(estimator=replace(self.run.estimator, wrt=(), steps=(), method=Plain())).filled(
                self.samples
            )
            reason = "the model does not run on both sides of these parameters, however small the step"
            raise self.run.estimator.rejection(Fault(True, reason), self.run.launcher.leaves_at_zero())
        while True:
            alone = [np.where(np.arange(len(steps)) == i, steps, least) for i in range(len(steps))]
            fails = np.array([len(steps) == 1 or self._tried(one, FEW_SAMPLES) is None for one in alone])
            steps = np.maximum(np.where(fails | ~fails.any(), steps / _NARROWING, steps), least)
            if (trial := self._at(steps) if (steps == least).all() else self._tried(steps)) is not None:
                return steps, trial

    def _widened(self, steps: np.ndarray, trial: Run) -> tuple[np.ndarray, Run]:
        """Wider steps for parameters that are near zero beside the range over which they matter."""
        faint = np.full(len(steps), FAINT_EFFECT)
        while True:
            summary = trial.sample.summary
            shape = len(trial.estimator.parts), -1
            spread = summary.stderr.reshape(shape)[:, :1] * np.sqrt(trial.samples)
            effect = (abs(summary.estimate) + summary.stderr).reshape(shape)[:, 1:] * steps
            is_faint = ((effect < faint * spread) | ~self.rows.reshape(shape)[:, 1:]).all(0)
            wider = np.where(is_faint, np.maximum(np.minimum(8 * steps, self.widest), steps), steps)
            if (wider < 2 * steps).all() or (wider_trial := self._tried(wider)) is None:
                return steps, trial
            # Once a parameter's size has proved to be no guide, its step goes on to a clear effect.
            steps, trial, faint = wider, wider_trial, np.where(is_faint, 10 * FAINT_EFFECT, faint)

    def _on_a_tie(self, wide: Sample) -> np.ndarray:
        """By row, whether the mean jumps, or paths turn a corner, across a step so narrow that only an atom crosses."""
        if fd.mean_is_smooth(self.run.estimator) or (trial := self._tried(self._tie_steps)) is None:
            return np.zeros(len(self.rows), bool)
        narrow, slope = trial.sample, abs(wide.summary.estimate) + wide.summary.stderr
        jumps = narrow.sampling_errors.surely_above(FALSE_ALARM) > 1e3 * slope + fd.rounding(narrow)
        corners = fd.kink(narrow).surely_above(FALSE_ALARM / len(slope)) > wide.summary.stderr / 10 + fd.rounding(
            narrow
        )
        return np.logical_and(self.rows, jumps | corners)

    def _on_a_staircase(self, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """By row, whether a far narrower step gives another slope, as it does between the stairs of a staircase.

        Where paths jump at random places instead, a narrower step keeps the mean and raises the variance in proportion.
        A trial in which no path crosses a jump does not show that variance, so the gap must stand clear of it too.
        """
        if not rows.any() or fd.mean_is_smooth(self.run.estimator):
            return np.zeros_like(rows)
        sigmas = -scipy.special.ndtri(FALSE_ALARM / rows.sum() / 2)
        narrower = np.maximum(steps / _BETWEEN_STAIRS, self._tie_steps)
        while (wide := self._tried(steps)) is not None and (narrow := self._tried(narrower)) is not None:
            across, between = wide.sample.summary, narrow.sample.sampling_errors
            gap = abs(across.estimate - between.estimate) - fd.rounding(narrow.sample)
            differs = rows & (gap > sigmas * np.hypot(across.stderr, between.stderr))
            is_sure = differs & (gap > sigmas * np.sqrt(_BETWEEN_STAIRS) * wide.sample.sampling_errors.stderr)
            if (is_sure == differs).all() or not self._may_grow:
                return is_sure
            self.samples *= _NARROWING
        return np.zeros_like(rows)
