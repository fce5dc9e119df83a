"""Which of a step's boundaries an estimator needs, and whether all of them can be solved for in a draw."""

import functools
from collections.abc import Sequence, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.discontinuities.boundaries import Boundaries
from jaxsens.jaxprs.branches import is_branch
from jaxsens.jaxprs.marks import ANSWERED, LAW, UNUSED
from jaxsens.jaxprs.operations import KINKS, is_real
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.roots import Solver
from jaxsens.jaxprs.slopes import moved_by


class Pivot(NamedTuple):
    """A scalar draw, and the branches whose boundaries can be found along it."""

    name: str
    solver: Solver
    jumps: list[Op]  # those that the parameters move
    fences: list[Op]  # others that change the formula of their gaps
    bystanders: list[Op]  # others that make a measure jump
    factors: list[int]  # variables that multiply it; where one is zero, a jump would need a window


class BoundaryPlan(NamedTuple):
    """How an estimator treats its boundaries: along `pivots` if they serve for all, and otherwise by `windows`."""

    jumps: list[Op]
    pivots: list[Pivot]
    windows: list[Op]
    bystanders: list[Op]
    looks_ahead: bool = False  # whether some of the pivots' jumps are made in the following step


@functools.lru_cache(maxsize=256)
def plan_for(boundaries: Boundaries, leaves: frozenset[int], order: int, by_windows: bool) -> BoundaryPlan:
    def is_moved(op: Op) -> bool:
        return bool(leaves & boundaries.into(op).moves)

    def is_noisy(op: Op) -> bool:
        return not boundaries.noisy.isdisjoint(op.inputs)

    branches = [op for op in boundaries.felt(boundaries.bound_study.measures) if is_branch(op, boundaries.program)]
    branches = [op for op in branches if not _is_with_infinity(op, boundaries.program)]
    felt = [op for op in branches if order > 1 or ANSWERED in op.scope]  # a kink is a jump of the first derivative
    jumps = list(filter(is_moved, felt))
    random, bystanders = (list(filter(is_noisy, ops)) for ops in (jumps, without(felt, jumps)))
    if not by_windows and (pivots := _pivots(boundaries, random, bystanders, order)) is not None:
        return BoundaryPlan(
            jumps, pivots, [], [], bool(without(random, [op for pivot in pivots for op in pivot.jumps]))
        )
    # On one side of a kink a gap may stay at zero. The kink then shows the boundary in its stead.
    gaps = boundaries.upstream(i for op in random for i in op.inputs)
    kinks = [op for op in without(branches, felt) if gaps.intersection(op.outputs) and is_moved(op) and is_noisy(op)]
    return BoundaryPlan(jumps, [], random + kinks, bystanders)


def has_jumps(branches: Sequence[Op]) -> bool:
    """Whether any of these branches is a jump, and not just a kink, as far as the trace shows."""
    return any(ANSWERED in op.scope for op in branches)


def without(ops: Sequence[Op], others: Sequence[Op]) -> list[Op]:
    left_out = {op.outputs for op in others}
    return [op for op in ops if op.outputs not in left_out]


def _is_with_infinity(op: Op, program: Program) -> bool:
    fixed = [program.constants.get(i) for i in op.inputs]
    return op.name != "clamp" and any(x is not None and not jnp.ndim(x) and np.isinf(x) for x in fixed)


def _pivots(boundaries: Boundaries, jumps: Sequence[Op], bystanders: Sequence[Op], order: int) -> list[Pivot] | None:
    """The pivots that cover all the jumps, or None if some jump cannot be solved for.

    Each jump is assigned to a draw that moves it: one of its own step or, if it reads none, of the step before. All
    follow one ranking of the draws, so that two tests of the same boundary get the same pivot.
    """
    program, shifts = boundaries.program, boundaries.inputs.shifts
    drawn = set(jax.tree.leaves((boundaries.inputs.units, shifts)))
    early = [op for op in [*jumps, *bystanders] if drawn.isdisjoint(program.sources(op.inputs))]
    if len(without(jumps, early)) < len(jumps):
        if order > 1:  # a second derivative needs its kink within the pair's first step
            return None
        ahead = _a_step_later(boundaries, early)
        jumps, bystanders = ([ahead.get(op.outputs, op) for op in ops] for ops in (jumps, bystanders))
    names = [name for name in reversed(list(boundaries.bound_study.model_spec.streams)) if name in shifts]
    moved = {name: moved_by(program, jax.tree.leaves(shifts[name])) for name in names}
    for first in names:
        owners = [next((name for name in [first, *names] if moved[name].intersection(op.inputs)), "") for op in jumps]
        owned = {name: [op for op, owner in zip(jumps, owners, strict=True) if owner == name] for name in owners}
        if set(owned).issubset(boundaries.scalars):
            pivots = [_pivot(boundaries, name, ops, without(jumps, ops), bystanders) for name, ops in owned.items()]
            if None not in pivots:
                return [pivot for pivot in pivots if pivot is not None]
    return None if jumps else []


def _a_step_later(boundaries: Boundaries, branches: Sequence[Op]) -> dict[tuple[int, ...], Op]:
    """Copies of these branches, and of the operations that lead to them, that read the state after the step."""
    needed = boundaries.program.sources(i for op in branches for i in op.outputs)
    ops = [op for op in boundaries.program.ops if needed.intersection(op.outputs)]
    return dict(zip([op.outputs for op in ops], boundaries.program.repeat(ops, boundaries.carried), strict=True))


def _pivot(
    boundaries: Boundaries, name: str, jumps: list[Op], foreign: Sequence[Op], bystanders: Sequence[Op]
) -> Pivot | None:
    program, x = boundaries.program, boundaries.inputs.shifts[name]
    others = {*boundaries.noisy.intersection(boundaries.carried), *jax.tree.leaves(boundaries.inputs.shifts)} - {x}
    solver = Solver(program, x, moved_by(program, others))
    behind, vanishing = solver.behind(jumps), _vanishing(boundaries)
    if behind is None or len(without(behind, foreign)) < len(behind):
        return None
    if any(solver.leaks(op, vanishing.__contains__) for op in jumps):
        return None
    near = [op for op in bystanders if solver.moved.intersection(op.inputs) and solver.can_solve(op)]
    factors = solver.factors() & program.sources(i for op in jumps for i in op.inputs) - set(program.constants)
    risky = [i for i in sorted(factors) if any(solver.leaks(op, i.__eq__) for op in jumps)]
    return Pivot(name, solver, jumps, without(behind, jumps), near, risky)


def _vanishing(boundaries: Boundaries) -> Set[int]:
    """The numbers that may well be exactly zero: what comes of a flag, a count, a kink, or a table with a zero."""
    program, changing = boundaries.program, boundaries.random | {boundaries.inputs.index}
    ops = [op for op in program.ops if LAW not in op.scope and UNUSED not in op.scope]
    chosen = {
        i
        for op in ops
        if changing.intersection(op.inputs)
        if op.name in KINKS - {"abs"} or not all(is_real(program, i) for i in op.inputs)
        for i in op.outputs
    }
    in_laws = {i for op in program.ops if LAW in op.scope for i in op.outputs}
    counts = changing - boundaries.noisy - in_laws - set(jax.tree.leaves(boundaries.inputs.units))
    tables = [i for i, x in program.constants.items() if np.ndim(x) and not np.all(np.asarray(x))]
    return boundaries.downstream(chosen | counts) | moved_by(program, tables)
