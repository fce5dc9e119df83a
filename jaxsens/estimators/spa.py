"""Smoothed perturbation analysis: dE[Y]/dθ = E[dY/dθ] + Σ E[rate of a critical event × (Y⁺ - Y⁻)].

A critical event is a discrete draw that changes, or a path that lies on a boundary. Phantoms give Y⁺ - Y⁻. Where every
boundary is a `Threshold`, its law gives the rate. Otherwise they are all found in the trace; see
`jaxsens.discontinuities`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from jaxsens.discontinuities.boundaries import boundaries
from jaxsens.discontinuities.boundary_plan import BoundaryPlan, has_jumps, plan_for
from jaxsens.discontinuities.dependences import DrawMode, dependences
from jaxsens.discontinuities.pivots import Pivots, overshoot
from jaxsens.discontinuities.terms import LEAPS, PAIRS, SIZES, TIES, BoundaryMethod
from jaxsens.discontinuities.windows import MAX_WINDOWS, Windows
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Observer
from jaxsens.engine.simulator import GroupSums
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.kernel import Smoothing
from jaxsens.estimators.method import Cell, Diagnostic, Fault, Rerun
from jaxsens.estimators.pairing import WithPhantoms
from jaxsens.estimators.sample import Sample
from jaxsens.stats.windows import FEW_POINTS, Bandwidths

_CHANCE_TIES = 1e-3  # the share of lanes on which two unrelated boundaries may come within rounding of each other
_ATOM = (
    "a boundary has an atom (paths lie exactly on it, or at the end of a law), so the two sides differ and there is no "
    "derivative: move the parameter off it. If instead a draw is multiplied by zero, give spa a bandwidth"
)
_COINCIDE = "two boundaries coincide at these parameters and move apart with them: move one of them a little"
_LEAPS = "the path jumps at a comparison, and only a kink has a second derivative by phantoms"


@dataclass(frozen=True)
class SPA(WithPhantoms, Smoothing):
    r"""Smoothed perturbation analysis: the pathwise derivative, plus the effect of the jumps (Vázquez-Abad, 2000).

    Where the model tests g > 0, a small change in θ carries some paths across the boundary g = 0. With Y⁺ and Y⁻ the
    outputs of two *phantom* paths that continue from its two sides, and δ for Dirac's delta,

    $$\frac{d}{dθ} E[Y] = E\left[\frac{∂Y}{∂θ} + \sum_{\text{tests}} δ(g) \, \frac{∂g}{∂θ} \, (Y^+ - Y^-)\right]$$

    Both derivatives are pathwise. The tests are found in the model's code, and discrete draws get the terms of `WD`. It
    also gives second derivatives through a `maximum`, `minimum` or `abs`.

    Args:
        slots: How much work goes to phantom paths: their steps, on average, for each step of the main path. From 1 to
            32.
        bandwidth: Estimate δ(g) from the paths with |g| under this, at every test that is not a `Threshold`. By default
            δ is integrated exactly where that is possible, and otherwise the bandwidth narrows as the run grows.
        assume_valid: Run even where the model seems to have a jump that this method misses. If it does have one, the
            answer is biased.

    Examples:
        A bonus of 10 is paid with probability 1 - `limit`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> bonus = lambda limit, key: jnp.where(jax.random.uniform(key) > limit, 10.0, 0.0)
        >>> round(js.estimate(bonus, 0.3, method=js.SPA(), samples=100_000)["value"].grad.estimate)
        -10
    """

    slots: int = 2
    bandwidth: float | None = None

    name: ClassVar[str] = "spa"
    draw_mode: ClassVar[DrawMode] = "critical"
    max_order: ClassVar[float] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("bandwidth")

    @property
    def window_width(self) -> float | None:
        return self.bandwidth

    # Where it is valid.

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        if order == 1 and not self.needs_boundaries(bound_study, cell):
            return None
        step_boundaries = boundaries(bound_study)
        if cell.leaf in step_boundaries.dependence(cell.measure).breaks:
            return "the path jumps as the parameter moves, at a place where the rate of those jumps cannot be found"
        plan = self.boundary_plan(bound_study, frozenset([cell.leaf]), order)
        if len(plan.windows) > MAX_WINDOWS:
            return f"the step has over {MAX_WINDOWS} comparisons that would each need a window"
        if order == 1:
            return None
        splits = [
            dependence
            for name, dependence in dependences(bound_study, self.draw_mode).splits.items()
            if name not in step_boundaries.decisions
        ]
        if any(cell.leaf in dependence.moves for dependence in splits) or has_jumps(plan.windows):
            return _LEAPS
        if step_boundaries.hides_kinks(cell.measure, cell.leaf):
            return "the parameter enters a law or a loop whose second derivative is not known"
        return None

    def needs_boundaries(self, bound_study: BoundStudy, cell: Cell) -> bool:
        """Whether it jumps at more than thresholds, discrete draws and the comparisons in the measure."""
        return super().bias(bound_study, cell, 1) is not None

    def boundary_plan(self, bound_study: BoundStudy, leaves: frozenset[int], order: int) -> BoundaryPlan:
        return plan_for(boundaries(bound_study), leaves, order, self.bandwidth is not None)

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        yield from super().faults(estimator, group_sums, bandwidths)
        if TIES in group_sums.sums:
            _, apart, near = group_sums.sums[TIES].sum(0).T
            yield Fault(group_sums.often(TIES), _ATOM)
            yield Fault((apart > 3) & (apart > near / 4), _COINCIDE)
        if LEAPS in group_sums.sums and self._has_jumps(estimator):
            leaps, sizes = (group_sums.sums[name].sum(0)[0] for name in (LEAPS, SIZES))
            yield Fault((leaps > min(1e3 * overshoot(2, leaps.dtype), 0.01) * sizes).any(), _LEAPS)

    def _has_jumps(self, estimator: Estimator) -> bool:
        with jax.enable_x64():
            plan = self.boundary_plan(estimator.bound_study, estimator.leaves, estimator.order)
            return has_jumps(plan.jumps)

    # Its estimator step.

    def boundary_method(self, estimator: Estimator) -> BoundaryMethod | None:
        bound_study, leaves, order = estimator.bound_study, estimator.leaves, estimator.order
        with jax.enable_x64():
            cells = (Cell(name, leaf) for name in bound_study.measures for leaf in leaves)
            if order == 1 and not any(self.needs_boundaries(bound_study, cell) for cell in cells):
                return None
            plan = self.boundary_plan(bound_study, leaves, order)
        return (Windows if plan.windows else Pivots)(leaves, order) if plan.jumps else None

    def draws(self, estimator: Estimator) -> tuple[str, ...]:
        """The draws whose splits start phantoms. If there are other boundaries, a `Threshold` counts as one of them."""
        if self.boundary_method(estimator) is None:
            return super().draws(estimator)
        with jax.enable_x64():
            splits, decisions = estimator.dependences.splits, boundaries(estimator.bound_study).decisions
        return tuple(
            name for name, dependence in splits.items() if dependence.any & estimator.leaves and name not in decisions
        )

    def observer(self, estimator: Estimator) -> Observer:
        if (boundary_method := self.boundary_method(estimator)) is None:
            return super().observer(estimator)
        with jax.enable_x64():
            count = len(self.boundary_plan(estimator.bound_study, estimator.leaves, estimator.order).windows)
        return _WithWindows(count) if boundary_method.by_windows else Observer()

    def cost(self, estimator: Estimator) -> float:
        """Finding the boundaries takes about one more pass."""
        return super().cost(estimator) * (1 if self.boundary_method(estimator) is None else 2)

    # What to say of it.

    def systematic_error(self, sample: Sample) -> np.ndarray:
        """A kink's term is a difference over a tiny overshoot, and may have no sampling error to hide that in."""
        is_second = np.array([len(term) > 1 for _, term in sample.estimator.rows])
        return 1e-5 * is_second * abs(sample.sampling_errors.estimate)

    def label(self, estimator: Estimator) -> str:
        return f"{self.name}+kernel" if estimator.has_boundary_windows else self.name

    def notes(self, estimator: Estimator) -> Sequence[str]:
        text = (
            "finds the jumps from the paths in a window round each boundary, whose small bias shrinks as the run grows"
        )
        return [f"{self.label(estimator)} {text}."] if estimator.has_boundary_windows else []

    def diagnostics(self, sample: Sample, rerun: Rerun) -> Iterator[Diagnostic]:
        if PAIRS in sample.group_sums.sums:
            pairs, lost = sample.group_sums.sums[PAIRS].sum(0)[0]
            rows = np.array([len(term) == sample.estimator.order for _, term in sample.estimator.rows])
            if pairs < FEW_POINTS:
                yield Diagnostic(
                    f"too few paths came near a boundary ({pairs:.0f}) to trust it; take more samples.", rows
                )
            if lost:
                yield Diagnostic(
                    f"{lost:,.0f} of {pairs:,.0f} pairs of phantoms met a NaN beside a boundary, and were left out, "
                    "which may bias this by about that share of its jumps. Check it with method fd.",
                    rows,
                )
        if TIES in sample.group_sums.sums:
            _, apart, near = sample.group_sums.sums[TIES].sum(0).T
            yield Diagnostic(
                "on some paths two boundaries coincide, and their jumps cannot be told apart. Check it with method fd.",
                np.tile(apart > 3 + _CHANCE_TIES * near, len(sample.estimator.parts)),
            )


@dataclass(frozen=True)
class _WithWindows(Observer):
    """An observer that asks for a kernel window on each boundary in the model's step, after the measures' windows."""

    count: int  # on the step's boundaries

    def windows(self, bound_study: BoundStudy) -> list[int]:
        return [*super().windows(bound_study), self.count]
