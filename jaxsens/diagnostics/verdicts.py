"""Deciding whether a gap between a method and finite differences is a bias of the method.

A gap in a first, small probe may come from chance or from the width of its step. So fresh and larger probes follow, at
narrower steps. The method fails only when two in a row show the same gap, or three if it had been shrinking.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxsens.diagnostics.directions import Direction, Probe, Prober
from jaxsens.diagnostics.kinks import kinked_leaves
from jaxsens.tuning import CONFIRMING_SECONDS, FALSE_ALARM, MAX_SKEWNESS

_SCREEN = 0.01  # the chance that a sound method gets a closer look
_CLOSER_LOOKS = 6
_NARROWEST = 1e-5  # a step; any smooth measure is straight across it
_CONFIRMING_SIGMAS = 8  # a closer look is sized to put the gap so many standard errors from zero


class Verdict(NamedTuple):
    """What the audit made of one direction. The masks are over the entries of its probe."""

    direction: Direction
    probe: Probe | None  # the one that decided; None if the model does not run on both sides
    checked: np.ndarray
    failed: np.ndarray
    doubted: np.ndarray


class Judge:
    """Gives verdicts along these directions, which share one allowance for false alarms."""

    def __init__(self, prober: Prober, directions: list[Direction], step: float) -> None:
        self._prober, self._directions, self._step = prober, directions, step
        self._tests = sum(int(direction.parts.sum()) for direction in directions) * len(prober.lower)

    def verdicts(self, samples: int) -> list[Verdict]:
        probes = self._prober.probes(self._directions, self._step, samples)
        return [self._verdict(*pair, samples) for pair in zip(self._directions, probes, strict=True)]

    def visible_bias(self, probe: Probe) -> np.ndarray:
        """By entry, about the least bias that the probe would have shown."""
        sigmas = -float(scipy.special.ndtri(FALSE_ALARM / self._tests / 2))
        return sigmas * np.maximum(probe.residuals.stderr, probe.unmet_jump)

    def _probe(self, direction: Direction, step: float, samples: int) -> Probe | None:
        return next(self._prober.probes([direction], step, samples))

    def _verdict(self, direction: Direction, probe: Probe | None, samples: int) -> Verdict:
        checked = np.repeat(direction.parts, len(self._prober.lower))
        nothing, sizes = checked & False, self._prober.sizes
        if probe is None:  # a bound on a parameter, or the edge of stability, is nearer than the step
            direction = direction._replace(weights=np.clip(direction.weights, -sizes, sizes))
            probe = next(filter(None, (self._probe(direction, self._step / k, samples) for k in (2, 10, 100))), None)
        if probe is None:
            return Verdict(direction, None, checked, nothing, nothing)
        spread = self._prober.spread
        for _ in range(_CLOSER_LOOKS):  # both sides of a step may lie beyond all that the parameter changes
            if not (checked & (probe.bends * probe.step > spread / 2) & (spread > 0)).any() or probe.step < _NARROWEST:
                break
            probe = self._probe(direction, probe.step / 8, samples) or probe
        suspects, is_kink = checked & self._is_suspect(probe), nothing
        needs_another = probe.residuals.surely_above(_SCREEN / self._tests) == 0  # it has shown no gap so far
        for _ in range(_CLOSER_LOOKS):
            if not suspects.any() or (closer := self._closer_look(direction, probe, suspects)) is None:
                break
            before, now = probe.residuals, closer.residuals
            change, is_clear = abs(now.estimate - before.estimate), suspects & self._is_clear(closer)
            persists = is_clear & (change <= 3 * np.hypot(before.stderr, now.stderr) + abs(now.estimate) / 4)
            # A kink or a sharp bend within the step spoils the differences, and not the method.
            is_kink = persists & closer.is_bent
            is_narrow = (2 * closer.step * abs(now.estimate) <= spread) | (closer.step < _NARROWEST)
            if (failed := persists & is_narrow & ~is_kink & ~needs_another).any():
                return Verdict(direction, closer, checked, failed, nothing)
            if not is_clear.any():  # the gap has gone, unless the closer look was too small to tell
                undecided = suspects & self._is_clear(probe) & ~probe.is_bent & (change < 2 * now.stderr)
                return Verdict(direction, probe if undecided.any() else closer, checked, nothing, undecided)
            probe, suspects, needs_another = closer, is_clear, abs(now.estimate) < 3 / 4 * abs(before.estimate)
        has_own_warning = is_kink & bool(kinked_leaves(self._prober.run.estimator))
        return Verdict(
            direction, probe, checked & ~is_kink, nothing, suspects & self._is_clear(probe) & ~has_own_warning
        )

    def _is_clear(self, probe: Probe) -> np.ndarray:
        return probe.residuals.surely_above(FALSE_ALARM / self._tests) > 0

    def _is_suspect(self, probe: Probe) -> np.ndarray:
        """On continuous paths the residual is tiny, so there even a few paths that miss by far call for a look."""
        residuals = probe.residuals
        few_miss = (abs(residuals.skewness) > 2 * MAX_SKEWNESS) & (abs(residuals.estimate) > residuals.stderr / 2)
        return np.logical_or(residuals.surely_above(_SCREEN / self._tests), few_miss & self._prober.is_path_by_path)

    def _closer_look(self, direction: Direction, probe: Probe, suspects: np.ndarray) -> Probe | None:
        """A larger probe with a narrower step.

        A mean is nearly straight over a step that moves it by a quarter of one sample's standard deviation, so the gap
        must not amount to more than that.
        """
        prober, gaps = self._prober, abs(probe.residuals.estimate[suspects])
        narrowing = 8.0 if probe.is_bent[suspects].all() else 2.0
        if self._is_clear(probe)[suspects].any():
            quarters = 4 * probe.step * gaps / np.maximum(prober.spread[suspects], 1e-100)
            narrowing = float(np.clip(quarters.max(), narrowing, 1000))
        narrowing = min(narrowing, max(2.0, 10 * probe.step / _NARROWEST))  # or the step would fit inside a guard
        wanted = probe.samples * narrowing * ((_CONFIRMING_SIGMAS * probe.residuals.stderr[suspects] / gaps) ** 2).min()
        affordable = max(prober.run.samples * prober.run.sample_seconds, CONFIRMING_SECONDS) / prober.sample_seconds
        most = min(affordable, prober.run.session.options.pilot_samples) / 3  # at each of three points
        return self._probe(direction, probe.step / narrowing, max(int(min(wanted, most)), probe.samples))
