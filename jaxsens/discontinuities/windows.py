"""Boundaries that no one draw can be solved for. A window of half-width h stands for δ, as in Liu and Hong (2011).

To reach a boundary, the path is moved as it would be by a small change in all its continuous draws so far. That keeps
whatever relations hold in its state, and leaves its atoms alone.

A boundary may be tested again in later steps, and each step then gets a term. So that they add up to one jump, both
phantoms go on from the far side, and differ only in how this step's comparisons came out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Whole
from jaxsens.discontinuities.boundaries import Boundaries
from jaxsens.discontinuities.boundary_plan import BoundaryPlan, without
from jaxsens.discontinuities.terms import (
    PAIRS,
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
from jaxsens.engine.path import Path
from jaxsens.jaxprs.marks import variation

MAX_WINDOWS = 128
_MARGIN = 0.2  # of the way to the boundary; it must outweigh the gap's curvature
_FARTHEST = 0.5  # move, where 1 changes the log-odds of a uniform by about 1. A window narrows to keep within it
_NUDGE = 1 / 64


@dataclass(frozen=True)
class Windows(BoundaryMethod):
    """The boundary method that replaces δ(g) by a uniform kernel on the gap g.

    It needs no draw to be solved for, but has a bias that shrinks with the bandwidth.
    """

    by_windows: ClassVar[bool] = True

    def first_direction(self, path: Path) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else None, path)

    def direction_of(
        self, plan: BoundaryPlan, name: str, law: Distribution, unit: Unit, shift: BoundaryShift
    ) -> PyTree:
        """The direction in which a continuous draw moves.

        The low bits of its uniform choose the amount, so that two equal draws do not move together.
        """
        bits = 4096 * jnp.minimum(*unit) ** 0.25 % 1 - 0.5
        change = _NUDGE * (bits + jnp.where(bits < 0, -0.5, 0.5)) * unit.below * unit.above
        value, nudged = law.draw(unit), law.draw(Unit(unit.below + change, unit.above - change))
        low, high = law.bounds()

        def slope(x: jax.Array, other: jax.Array) -> jax.Array:
            room = jnp.minimum(x - low, high - x)
            return jnp.clip((other - x) / _NUDGE, -room, room).astype(float)

        return stop_gradient(jax.tree.map(slope, value, nudged))

    def more_sums(
        self, shift: BoundaryShift, own: Sequence[jax.Array], differences: Sequence[jax.Array], counts: Sequence[Whole]
    ) -> Sums:
        return {PAIRS: [jnp.asarray(count, float) for count in counts]}

    def boundary_terms(self, boundaries: Boundaries, plan: BoundaryPlan, scene: PairStep) -> BoundaryTerms:
        ops = [*plan.windows, *plan.bystanders, *without(plan.jumps, plan.windows)]
        sides = all_sides(ops, boundaries.program.values_of([i for op in ops for i in op.inputs], scene.points[0]))
        (near, _), (slopes, following) = along(boundaries, ops, scene.points[1], scene.direction)
        counts = [branch.gap.size for branch in sides]
        windows = scene.drawing.process.bandwidths[-1]
        widths = jnp.repeat(joined([window.width for window in windows]), np.array(counts[: len(windows)]))
        jumps = np.repeat([not without([op], plan.jumps) for op in ops], counts)
        felt = np.repeat([not without([op], [*plan.jumps, *plan.bystanders]) for op in ops], counts)
        gaps, near, slopes = joined([branch.gap for branch in sides]), joined(near), joined(slopes)

        windowed, defined = slice(len(widths)), jnp.isfinite(slopes)
        undefined, slopes = (~defined[windowed] & (abs(near[windowed]) < widths)).sum(), jnp.where(defined, slopes, 0.0)

        rounding = float(jnp.finfo(gaps.dtype).eps) ** 0.7
        noise = jnp.abs(joined(jax.tree.leaves(scene.direction))).max(initial=0)
        moving = (abs(slopes) > rounding * noise) & jnp.isfinite(near)
        tied = (
            ~moving & (abs(near) <= rounding * (joined([branch.size for branch in sides]) + noise)) & jnp.isfinite(near)
        )
        reaches = -near / jnp.where(moving, slopes, 1.0)

        halves = jnp.where(moving[windowed], jnp.minimum(widths, _FARTHEST * abs(slopes[windowed])), 0.0)
        inside, safe = abs(near[windowed]) < halves, jnp.where(halves > 0, halves, 1.0)
        beyond, side = _MARGIN * jnp.maximum(abs(near[windowed]), safe / 4), jnp.where(near[windowed] < 0, 1.0, -1.0)
        scale = side / (2 * safe) if self.order == 1 else jax.lax.rsqrt(2 * safe * beyond)
        margins = side * beyond / jnp.where(inside, slopes[windowed], 1.0)
        boundary_shifts = BoundaryShift.blank(len(widths))._replace(reach=reaches[windowed], margin=margins)
        # In a pair's first step, the boundaries between the two share the jump.
        passed = reaches[windowed] / jnp.where(scene.shift.margin == 0, 1.0, 2 * scene.shift.margin)
        copies = ((halves > 0) & (passed > 0) & (passed < 1)).sum()

        candidates = jnp.where(inside & jumps[windowed], abs(reaches[windowed]), jnp.inf)
        nearest = (jnp.arange(len(widths)) == candidates.argmin()) & (candidates < jnp.inf)
        distances = gaps / jnp.where(moving, slopes, 1.0)
        distance = jnp.where(nearest, distances[windowed], 0.0).sum()
        together = moving & felt & (abs(distances - distance) < 1e3 * rounding * abs(distance))
        ties = Ties(slope_where(tied & jumps, gaps), slope_where(together, distances - distance), variation(distance))

        marks, start = [], 0
        for count in counts[: len(windows)]:  # one element at random stands for each array
            place = start + (scene.luck.below * count).astype(jnp.int32) if count > 1 else start
            marks.append((jnp.where(moving[place], near[place], 0.0), float(count) * moving[place]))
            start += count
        share = 1 / jnp.maximum(copies, 1).astype(float)
        return BoundaryTerms(
            gaps[windowed] * scale, 1.0 * inside, boundary_shifts, ties, marks, share, following, undefined
        )
