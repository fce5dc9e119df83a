"""Boundaries that can be solved for in a scalar draw x, so that δ integrates exactly.

The boundaries cut the range of x into cells. One at x* adds S'(x*) (Y above - Y below), with S the survival function
and S' its total derivative, through the law and through x*. Each path looks at the two ends of its own cell. An end is
thus seen with the chance that x falls in either cell beside it, and its term is divided by that chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.arrays import Whole
from jaxsens.discontinuities.boundaries import Boundaries
from jaxsens.discontinuities.boundary_plan import BoundaryPlan, Pivot
from jaxsens.discontinuities.terms import (
    LEAPS,
    SIZES,
    BoundaryMethod,
    BoundaryShift,
    BoundaryTerms,
    PairStep,
    Ties,
    all_sides,
    along,
    joined,
    slope_where,
)
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.estimator_step import Sums
from jaxsens.jaxprs.marks import variation

# The overshoot, as a power of the precision. It must outweigh rounding; a second derivative also divides by it.
_OVERSHOOT = {1: 0.75, 2: 0.55}


def overshoot(order: int, dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** _OVERSHOOT[order]


class _Roots(NamedTuple):
    """The values of a pivot draw at which the branches' gaps are zero, and the margin by which to overshoot each."""

    at: jax.Array  # NaN or infinite where there is none
    margins: jax.Array
    kinds: np.ndarray  # 0 for a jump, 1 for a fence, 2 for a bystander


class _Cell(NamedTuple):
    """The interval between boundaries that holds a pivot draw.

    `mass` is its probability; `coefficients`, `sizes` and `boundary_shifts` have one entry for each end.
    """

    coefficients: jax.Array
    sizes: jax.Array
    boundary_shifts: BoundaryShift
    ties: Ties
    mass: jax.Array


@dataclass(frozen=True)
class Pivots(BoundaryMethod):
    """The boundary method that conditions on all but one scalar draw, the pivot, and solves for the boundary in it.

    This is the conditional Monte Carlo of smoothed perturbation analysis, and needs no bandwidth.
    """

    by_windows: ClassVar[bool] = False

    def direction_of(
        self, plan: BoundaryPlan, name: str, law: Distribution, unit: Unit, shift: BoundaryShift
    ) -> jax.Array | None:
        names = [pivot.name for pivot in plan.pivots]
        return 1.0 * (shift.place == names.index(name)) if name in names else None

    def more_sums(
        self, shift: BoundaryShift, own: Sequence[jax.Array], differences: Sequence[jax.Array], counts: Sequence[Whole]
    ) -> Sums:
        if self.order == 1:
            return {}
        return {LEAPS: [shift.tail * abs(x) for x in differences], SIZES: [stop_gradient(abs(x)) for x in own]}

    def boundary_terms(self, boundaries: Boundaries, plan: BoundaryPlan, scene: PairStep) -> BoundaryTerms:
        atoms, tied = self._atoms(boundaries, plan, scene)
        cells = [self._cell(boundaries, pivot, place, scene, tied) for place, pivot in enumerate(plan.pivots)]
        boundary_shifts = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), BoundaryShift.blank(0), *(cell.boundary_shifts for cell in cells)
        )
        beyond = sum(jnp.where(scene.shift.place == place, cell.mass, 0.0) for place, cell in enumerate(cells))
        return BoundaryTerms(
            joined([cell.coefficients for cell in cells]),
            joined([cell.sizes for cell in cells]),
            boundary_shifts,
            jax.tree.map(lambda *parts: sum(parts), atoms, *(cell.ties for cell in cells)),
            (),
            1 / jnp.maximum(scene.shift.mass + beyond, jnp.finfo(jnp.result_type(float)).eps),
            along(boundaries, (), scene.points[1], scene.direction)[1][1] if self.extends else None,
        )

    def _atoms(self, boundaries: Boundaries, plan: BoundaryPlan, scene: PairStep) -> tuple[Ties, jax.Array]:
        """The slope of any gap that is zero, or that its draw has no hold on; and whether any is zero."""
        factors, solved = (
            [i for pivot in plan.pivots for i in pivot.factors],
            [op for pivot in plan.pivots for op in pivot.jumps],
        )
        ops = list({op.outputs: op for op in (*plan.jumps, *solved)}.values())
        values = boundaries.program.values_of([*factors, *(i for op in ops for i in op.inputs)], scene.points[0])
        each, rounding = all_sides(ops, values), 1e-11 if jnp.result_type(float) == jnp.float64 else 0
        gaps, sizes = joined([branch.gap for branch in each]), joined([branch.size for branch in each])
        tied, stuck = abs(gaps) <= rounding * sizes, (joined([values[i] for i in factors]) == 0).any()
        return Ties(slope_where((tied | stuck) & jnp.isfinite(gaps), gaps), jnp.zeros(()), jnp.zeros(())), tied.any()

    def _cell(self, boundaries: Boundaries, pivot: Pivot, place: int, scene: PairStep, tied: jax.Array) -> _Cell:
        """The cell that holds this pivot's draw, with the boundary term at each end.

        An end that is a fence (see `Pivot`) can hide a jump only where a gap rests at zero, as max(x, 0) does.
        """
        drawing, point = scene.drawing, scene.points[0]
        law = drawing.laws[pivot.name].source
        x = law.draw(point.units[pivot.name]) + point.shifts[pivot.name]
        roots, (low, high) = self._roots(boundaries, pivot, scene, x), law.bounds()
        count, distances = int((roots.kinds < 2).sum()), stop_gradient(roots.at - x)
        # A single boundary is an end of both cells. Otherwise, of two ends at one place, a jump goes before a fence.
        signs = [jnp.where(distances[0] > 0, 1.0, -1.0)] if count == 1 else [1.0, -1.0]
        ends, tails, ties = [], [], []
        for sign in signs:
            ahead = (distances > 0) == (sign > 0)
            order = jnp.where(
                ahead & jnp.isfinite(distances), abs(distances) + roots.margins / 2 * roots.kinds, jnp.inf
            )[:count]
            nearest = jnp.arange(count) == order.argmin()
            root, margin = (jnp.where(nearest, by_root[:count], 0.0).sum() for by_root in (roots.at, roots.margins))
            exists = (order.min() < jnp.inf) & (root > low + margin) & (root < high - margin)
            safe = jnp.where(exists, root, stop_gradient(x))
            tail, fall = jax.jvp(lambda at: jnp.asarray(law.survival(at), float), (safe,), (jnp.ones_like(safe),))
            density = stop_gradient(-fall)
            scale = 1.0 if self.order == 1 else jax.lax.rsqrt(jnp.where(density > 0, density * margin, 1.0))
            may_jump = tied | (nearest & (roots.kinds[:count] == 0)).any()
            size = drawing.if_needed(pivot.name, jnp.where(exists & may_jump, _size(law, density), 0.0))
            ends.append(
                (sign * scale * tail, size, stop_gradient(root - x), sign * margin, jnp.minimum(tail, 1 - tail))
            )
            tails.append(jnp.where(exists, stop_gradient(tail), 1.0 * (sign < 0)))
            ties.append(self._ties(roots, safe, margin, size > 0))
        for edge in (low, high):  # where a boundary meets the end of the law, its two sides differ
            at_edge = (abs(roots.at - edge) <= roots.margins) & (roots.kinds == 0) & jnp.isfinite(roots.at)
            ties.append(
                Ties(drawing.if_needed(pivot.name, slope_where(at_edge, roots.at - edge)), jnp.zeros(()), jnp.zeros(()))
            )
        mass = jnp.full((), 0.5) if count == 1 else tails[1] - tails[0]
        coefficients, sizes, reaches, margins, beyond = map(joined, zip(*ends, strict=True))
        boundary_shifts = BoundaryShift(
            reaches, margins, jnp.full(len(ends), place, jnp.int32), jnp.full(len(ends), mass), beyond
        )
        return _Cell(coefficients, sizes, boundary_shifts, jax.tree.map(lambda *parts: sum(parts), *ties), mass)

    def _ties(self, roots: _Roots, root: jax.Array, margin: jax.Array, counts: jax.Array) -> Ties:
        if (roots.kinds != 1).sum() == 1:
            return Ties(*[jnp.zeros(())] * 3)
        together = counts & (abs(roots.at - root) < margin) & (roots.kinds != 1)
        return Ties(jnp.zeros(()), slope_where(together, roots.at - root), variation(jnp.where(counts, root, 0.0)))

    def _roots(self, boundaries: Boundaries, pivot: Pivot, scene: PairStep, x: jax.Array) -> _Roots:
        point, groups = scene.points[0], (pivot.jumps, pivot.fences, pivot.bystanders)
        read = [i for ops in groups for op in ops for i in op.inputs]

        def gaps_at(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = boundaries.program.values_of(read, point._replace(shifts={**point.shifts, pivot.name: shift}))
            affine = [
                (kind, branch)
                for kind, ops in enumerate(groups)
                for op in ops
                for branch in pivot.solver.affine_sides(op, values)
            ]
            kinds.extend(kind for kind, branch in affine for _ in range(branch.gap.size))
            return joined([branch.gap for _, branch in affine]), joined([branch.size for _, branch in affine])

        kinds = list[int]()
        gaps, slopes, sizes = jax.jvp(gaps_at, (point.shifts[pivot.name],), (jnp.ones(()),), has_aux=True)
        margins = self._overshoot(boundaries, pivot, read) * stop_gradient(abs(x) + sizes / abs(slopes))
        return _Roots(x - gaps / slopes, margins, np.array(kinds))

    def _overshoot(self, boundaries: Boundaries, pivot: Pivot, read: Sequence[int]) -> float:
        """The relative margin by which to cross a boundary, set by the least precise dtype between draw and branch."""
        between = boundaries.program.sources(read) & pivot.solver.moved
        return max(overshoot(self.order, boundaries.program.avals[i].dtype) for i in between)


def _size(law: Distribution, density: jax.Array) -> jax.Array:
    """The density, free of the draw's units. Far out in a tail it is raised, so that a rare boundary is sampled too."""
    low, high = (law.draw(Unit(*jnp.array([u, 1 - u], jnp.float32))) for u in (0.2, 0.8))
    size = stop_gradient(density * (high - low)).astype(jnp.float32)
    return jnp.maximum(size, jnp.sqrt(size) / 8).astype(float)
