"""The term that a boundary g = 0 adds to the pathwise derivative: E[δ(g) g' (Y⁺ - Y⁻)].

Y⁺ and Y⁻ are a pair of phantoms, whose first step is the path's own, moved to each side of the boundary. All the
comparisons that test that boundary then flip together, however they are spelled. `pivots.py` and `windows.py` are the
two ways to stand for δ.

Where Y is continuous, a kink adds E[δ(g) g' g'ᵀ K] to the second derivative, with K the change of Y's slope in g. The
near phantom is then carried over the boundary along its own tangent, so the two differ by K times the overshoot.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.discontinuities.boundaries import Boundaries, Point, boundaries
from jaxsens.discontinuities.boundary_plan import BoundaryPlan, plan_for
from jaxsens.discontinuities.pair_starts import PairBudget
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import Sums
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.jaxprs.branches import Sides, sides
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.singular import guard

# The names of sums: `Ties`; the pairs started and given up; by column, how far apart pairs were, and the path's size.
TIES, PAIRS, LEAPS, SIZES = "ties", "pairs", "leaps", "sizes"


class BoundaryShift(NamedTuple):
    """How far a pair's first step is moved, along a direction: to `reach` + `margin`, and to `reach` - `margin`."""

    reach: jax.Array
    margin: jax.Array
    place: jax.Array  # the boundary's, among those of the step
    mass: jax.Array  # of the path's own cell
    tail: jax.Array  # the lesser of the chances of the two sides

    @classmethod
    def blank(cls, *shape: int) -> "BoundaryShift":
        return cls(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape, jnp.int32), jnp.zeros(shape), jnp.zeros(shape))


class Direction(NamedTuple):
    """The direction in which a step is moved towards a boundary: a tangent for the state and for each draw."""

    path: PyTree  # None in place of what is not moved
    draws: dict[str, PyTree]


class Ties(NamedTuple):
    """Diagnostics for ties, where a path lies on a boundary or two boundaries coincide.

    Each field has the value zero; only its derivative in the parameters is used.
    """

    atoms: jax.Array  # of the gaps that are zero on this path
    apart: jax.Array  # of the boundaries that coincide with one that is near, less that one's
    own: jax.Array  # of that one

    def counted(self) -> list[jax.Array]:
        """Three 0/1 indicators, from one lane's derivatives of the fields: a gap at zero moves, coinciding boundaries
        move apart, and any nearby boundary moves.
        """
        least = jnp.finfo(self.own.dtype).eps ** 0.55
        flags = (
            abs(self.atoms) > least,
            abs(self.apart) > abs(self.own) / 5 + least,
            abs(self.own) + abs(self.apart) > least,
        )
        return [flag.astype(float) for flag in flags]


class BoundaryTerms(NamedTuple):
    """What one step contributes to the boundary terms.

    The first five fields and `undefined` describe the nominal path's step. `share` and `slopes` apply to the first step
    of a pair of phantoms.
    """

    # By boundary. A pair's weight is their variation, or half its square for a second derivative.
    coefficients: jax.Array
    sizes: jax.Array
    boundary_shifts: BoundaryShift
    ties: Ties
    marks: Sequence[tuple[jax.Array, jax.Array]]
    share: jax.Array  # a factor on the weight
    slopes: tuple[PyTree, Sequence[jax.Array]] | None  # of the second's next path and its columns, along the direction
    undefined: Whole = 0  # boundaries near the path's own step that get no pair, since their slope is NaN or infinite


class PairStep(NamedTuple):
    """The inputs of a step that is evaluated twice: for a pair of phantoms or, when none is running, for two copies of
    the nominal path.
    """

    drawing: Drawing  # the first's
    points: tuple[Point, Point]
    direction: Direction
    shift: BoundaryShift
    luck: Unit


@dataclass(frozen=True)
class BoundaryMethod:
    """A way to estimate the δ(g) in a boundary term: `Pivots` or `Windows`.

    It serves derivatives of this `order` in these `leaves` of the parameters.
    """

    leaves: frozenset[int]
    order: int

    by_windows: ClassVar[bool]

    @property
    def extends(self) -> bool:
        """Whether the near phantom is carried over the boundary along its tangent."""
        return self.by_windows or self.order > 1

    @property
    def rounding(self) -> float:
        """The relative difference at which two phantoms have rejoined. It exceeds their own distance at the start."""
        return 1e-10 if self.order == 1 else 0.0

    def first_pair_budget(self, bound_study: BoundStudy) -> PairBudget:
        """The initial guesses for the budget of pairs.

        A decision's size is at most about 1, and in a model with state a pair may last half the path.
        """
        length = min((bound_study.fixed_steps or math.inf) / 2, 10) if bound_study.model_spec.state_size else 1
        return PairBudget.blank(0.5, max(length, 1))

    def more_sums(
        self, shift: BoundaryShift, own: Sequence[jax.Array], differences: Sequence[jax.Array], counts: Sequence[Whole]
    ) -> Sums:
        """The extra sums that this method's diagnostics need.

        `counts` holds the number of pairs that are due to start, and the number given up.
        """
        return {}

    def first_direction(self, path: Path) -> PyTree:
        return None

    def direction_of(
        self, plan: BoundaryPlan, name: str, law: Distribution, unit: Unit, shift: BoundaryShift
    ) -> PyTree:
        """How a continuous draw moves."""
        raise NotImplementedError

    def boundary_terms(self, boundaries: Boundaries, plan: BoundaryPlan, scene: PairStep) -> BoundaryTerms:
        raise NotImplementedError


class Approach:
    """The move that takes the first step of a pair of phantoms to the two sides of its boundary.

    In any other step `shift` is blank, and nothing moves.
    """

    def __init__(
        self,
        boundary_method: BoundaryMethod,
        process: Process,
        units: Mapping[str, Unit],
        slopes: PyTree,
        shift: BoundaryShift,
    ) -> None:
        self.boundary_method, self.shift, self.direction = (
            boundary_method,
            shift,
            Direction(slopes, dict[str, PyTree]()),
        )
        self.boundaries = boundaries(process.bound_study, jnp.result_type(jnp.float32, *jax.tree.leaves(units)))
        self.plan = plan_for(self.boundaries, boundary_method.leaves, boundary_method.order, boundary_method.by_windows)
        self.distances = shift.reach + shift.margin, shift.reach - shift.margin
        self.shifts = dict[str, PyTree](), dict[str, PyTree]()

    def paths(self, paths: Sequence[Path]) -> list[Path]:
        return [
            moved(path, self.direction.path, distance) for path, distance in zip(paths, self.distances, strict=True)
        ]

    def moves(self, name: str) -> bool:
        return name in self.boundaries.inputs.shifts

    def draws(self, name: str, drawings: Sequence[Drawing]) -> tuple[PyTree, PyTree]:
        laws, units, values = (
            [drawing.law(name) for drawing in drawings],
            [drawing.units[name] for drawing in drawings],
            [],
        )
        slope = self.direction.draws[name] = self.boundary_method.direction_of(
            self.plan, name, laws[1].source, units[1], self.shift
        )
        for law, unit, distance, shifts in zip(laws, units, self.distances, self.shifts, strict=True):
            value = law.source.draw(unit)
            shifts[name] = moved(jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), value), slope, distance)
            values.append(law.conclude(jax.tree.map(jnp.add, value, shifts[name])))
        return values[0], values[1]

    def boundary_terms(
        self, drawings: Sequence[Drawing], index: jax.Array, recording: Flag, luck: Unit
    ) -> BoundaryTerms:
        first, second = (
            Point(
                drawing.process.leaves,
                drawing.path,
                index,
                jnp.asarray(recording),
                {name: drawing.units[name] for name in drawing.laws},
                shifts,
                drawing.process.periods,
            )
            for drawing, shifts in zip(drawings, self.shifts, strict=True)
        )
        scene = PairStep(drawings[0], (first, second), self.direction, self.shift, luck)
        return self.boundary_method.boundary_terms(self.boundaries, self.plan, scene)


def moved(tree: PyTree, direction: PyTree, distance: jax.Array) -> PyTree:
    def move(slope: jax.Array | None, x: PyTree) -> PyTree:
        return x if slope is None else x + (distance * slope).astype(x.dtype)

    return jax.tree.map(move, direction, tree, is_leaf=lambda node: node is None)


def all_sides(ops: Sequence[Op], values: Mapping[int, Real]) -> list[Sides]:
    return [sides(op, [values[i] for i in op.inputs])._replace(period=None) for op in ops]


def joined(arrays: Sequence[Real]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in arrays)])


def slope_where(flags: Flag, gaps: jax.Array) -> jax.Array:
    """A zero whose derivative is a weighted sum of those of the flagged gaps.

    The weights differ, so that two forms of one comparison, such as a < b and b > a, do not cancel.
    """
    return variation(jnp.where(flags, gaps * jnp.sqrt(2.0 + jnp.arange(gaps.size)).reshape(gaps.shape), 0.0).sum())


def along(boundaries: Boundaries, ops: Sequence[Op], point: Point, direction: Direction) -> tuple[PyTree, PyTree]:
    """These branches' gaps and the step's results, and their slopes along the direction.

    A result whose slope is undefined is held still, which only turns the direction.
    """
    results = boundaries.following, boundaries.columns

    def evaluate(distance: jax.Array) -> PyTree:
        there = point._replace(
            path=moved(point.path, direction.path, distance), shifts=moved(point.shifts, direction.draws, distance)
        )
        values = boundaries.program.values_of([*(i for op in ops for i in op.inputs), *jax.tree.leaves(results)], there)
        reals = jax.tree.map(
            lambda i: values[i] if jnp.issubdtype(boundaries.program.avals[i].dtype, jnp.floating) else None, results
        )
        return [branch.gap for branch in all_sides(ops, values)], jax.tree.map(jnp.asarray, reals)

    point, direction = stop_gradient((point, direction))
    program = Program.trace(evaluate, jnp.zeros(()))
    guard(program, set(range(len(program.avals))))
    values, (of_gaps, of_results) = jax.jvp(program.run, (jnp.zeros(()),), (jnp.ones(()),))
    return values, (of_gaps, jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), of_results))
