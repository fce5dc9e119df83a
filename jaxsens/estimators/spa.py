"""Smoothed perturbation analysis: dE[Y]/dθ = E[dY/dθ] + Σ E[rate of a critical event × (Y⁺ - Y⁻)].

A critical event is a draw that lies on a threshold, or a discrete draw that changes. Phantoms give Y⁺ - Y⁻.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxsens.engine.blueprint import Subject
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.findings import View
from jaxsens.estimators.kernel import Kernel, Smoothing
from jaxsens.estimators.method import Method, Rival
from jaxsens.estimators.phantoms import WithPhantoms, split_draws


@dataclass(frozen=True)
class SPA(WithPhantoms, Smoothing):
    """The pathwise derivative, plus the effect of the jumps at thresholds and discrete draws (Vázquez-Abad, 2000).

    Args:
        slots: The steps that pairs of phantoms may take, on average, for each step of the path; from 1 to 32.
        bandwidth: As for `Kernel`, which serves the comparisons in a measure.
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    slots: int = 2
    bandwidth: float | None = None

    name: ClassVar[str] = "spa"
    view: ClassVar[View] = "critical"
    _unanswered: ClassVar[str] = "a comparison, count or discrete choice that is not a declared threshold"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("bandwidth")

    @property
    def window_width(self) -> float | None:
        return self.bandwidth

    def simpler(self, estimator: Estimator) -> Method | None:
        return None if split_draws(estimator) else super().simpler(estimator) or Kernel()

    def gives_way(self, subject: Subject, valid: Sequence[Method]) -> bool:
        return Kernel() in valid  # there is then no threshold to cross

    def is_worth_a_trial(self, rivals: Sequence[Rival]) -> bool:
        """Its pathwise term usually makes it the best, unless its pairs get out of step."""
        streams = [stream for rival in rivals for stream in rival.estimator.blueprint.streams.values()]
        return not any(stream.on_demand for stream in streams) or super().is_worth_a_trial(rivals)
