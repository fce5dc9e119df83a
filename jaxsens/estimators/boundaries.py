"""The boundaries in a step: the comparisons, roundings and choices that a parameter moves and a measure feels.

They are read from a trace of the step in which each continuous draw has a shift added, as an input.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.blueprint import Subject
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.engine.walker import columns
from jaxsens.estimators.findings import choices_in
from jaxsens.jaxprs.branches import expose, is_branch
from jaxsens.jaxprs.dependence import RANDOM, Dependence, propagate, settled, union
from jaxsens.jaxprs.marks import ANSWERED, CONTINUOUS, LAW, UNUSED, continuous
from jaxsens.jaxprs.operations import KINKS, Kind, is_real, kind_of
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.jaxprs.roots import Solver
from jaxsens.jaxprs.slopes import moved_by
from jaxsens.mistakes import naming_mistakes
from jaxsens.stats.windows import Window

_NOISE = RANDOM - 1  # the source that stands for the shifts


class Point(NamedTuple):
    """What the traced step is a function of."""

    leaves: Sequence[Array]
    path: Path
    index: jax.Array  # type: ignore[assignment]
    recording: Flag
    units: Mapping[str, Unit]
    shifts: Mapping[str, PyTree]  # by continuous draw


class Pivot(NamedTuple):
    """A scalar draw, and the branches whose boundaries can be found along it."""

    name: str
    solver: Solver
    jumps: list[Op]  # those that the parameters move
    fences: list[Op]  # others that change the formula of their gaps
    bystanders: list[Op]  # others that make a measure jump
    factors: list[int]  # variables that multiply it; where one is zero, a jump would need a window


class Plan(NamedTuple):
    """How an estimator treats its boundaries: along `pivots` if they serve for all, and otherwise by `windows`."""

    jumps: list[Op]
    pivots: list[Pivot]
    windows: list[Op]
    bystanders: list[Op]
    looks_ahead: bool = False  # whether some of the pivots' jumps are made in the following step


def boundaries(subject: Subject, units: object = jnp.float32) -> "Boundaries":
    """In the present precision, for uniforms of this type."""
    return _cached(replace(subject, pathwise=True), jnp.result_type(float), jnp.dtype(units))  # type: ignore[call-overload]


@functools.lru_cache(maxsize=64)
def _cached(subject: Subject, precision: object, units: jnp.dtype) -> "Boundaries":
    with naming_mistakes():
        return Boundaries(subject, units)


class Boundaries:
    def __init__(self, subject: Subject, units: jnp.dtype) -> None:
        self.subject, self.scalars = subject, list[str]()  # the draws that have a density and a CDF
        self.decisions = set[str]()  # those that make a comparison of their own
        leaves, streams = subject.abstract_leaves(), subject.blueprint.streams
        starting = Program.trace(lambda leaves: self._process(leaves).start(), leaves)
        given = {name: Unit(*[jax.ShapeDtypeStruct(own.shape, units)] * 2) for name, own in streams.items()}  # type: ignore[arg-type]
        index, recording = (jax.ShapeDtypeStruct((), kind) for kind in (jnp.int32, jnp.bool_))
        point = Point(leaves, starting.output_shapes(), index, recording, given, {})  # type: ignore[arg-type]
        point = point._replace(shifts=jax.eval_shape(self._continuous_draws, point))
        self.program = program = Program.trace(self._step, point)
        expose(program)
        share_repeats(program, by_scope=True)
        self.inputs: Point = jax.tree.structure(point).unflatten(program.inputs)
        self.following, self.columns, self._observed = program.out_tree.unflatten(program.outputs)
        self._carried = dict(zip(jax.tree.leaves(self.inputs.path), jax.tree.leaves(self.following), strict=True))
        self._noisy = self._downstream(jax.tree.leaves(self.inputs.shifts))
        self._starting, self._plans = starting, dict[object, Plan]()
        self._answer()

    # The trace.

    def _process(self, leaves: Sequence[Array]) -> Process:
        return Process(self.subject, leaves, None, _Quantities())  # type: ignore[arg-type]

    def _continuous_draws(self, point: Point) -> dict[str, PyTree]:
        drawing, found = Drawing(self._process(point.leaves), point.path), {}
        for name in self.subject.blueprint.streams:
            law = drawing.law(name)
            drawing.values[name] = law.conclude(value := law.source.draw(point.units[name]))
            self.decisions |= {name} if law.source is not law else set()
            if law.source.has_density and all(
                jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(value)
            ):
                found[name] = jax.tree.map(lambda x: jnp.asarray(x, float), value)
                known = type(law.source).survival is not Distribution.survival
                self.scalars += [name] * (known and isinstance(value, jax.Array) and not value.ndim)
        return found

    def _step(self, point: Point) -> tuple[Path, list[jax.Array], dict[str, PyTree]]:
        process = self._process(point.leaves)
        drawing, some_shift = Drawing(process, point.path), sum(x.sum() for x in jax.tree.leaves(point.shifts))
        for name in self.subject.blueprint.streams:
            law, unit = drawing.law(name), point.units[name]
            spare = jax.tree.map(lambda x: x.ravel()[0], unit)
            has_splits = law.source is law and choices_in(law, "critical", law.draw(unit), spare)
            with jax.named_scope(LAW), continuous() if has_splits else contextlib.nullcontext():
                value = law.source.draw(unit)
            if name in point.shifts:
                value = jax.tree.map(jnp.add, value, point.shifts[name])
            elif not law.source.is_built_in:  # it may hold continuous noise, which no shift reaches
                value = jax.tree.map(lambda x: x + jnp.asarray(jax.lax.stop_gradient(some_shift), x.dtype), value)
            drawing.values[name] = law.conclude(value)
        move = process.move(drawing, point.index, point.recording)
        observed = {
            name: (own.norm, own.amounts) for name, own in zip(self.subject.measures, move.observations, strict=True)
        }
        return jax.tree.map(jnp.asarray, (move.path, columns(move.observations), observed))

    # What depends on what.

    def _downstream(self, variables: Iterable[int]) -> set[int]:
        """What moves with these, in this step or a later one."""
        found = set(variables)
        while True:
            found = moved_by(self.program, found)
            if found == (found := found | {own for own, after in self._carried.items() if after in found}):
                return found

    def _upstream(self, variables: Iterable[int]) -> set[int]:
        """What these are computed from, in this step or an earlier one."""
        found = set(variables)
        while True:
            found = self.program.sources(found)
            if found == (found := found | {after for own, after in self._carried.items() if own in found}):
                return found

    def _dependences(self) -> dict[int, Dependence]:
        by_parameter = [Dependence(frozenset([leaf])) for leaf in range(len(self.inputs.leaves))]
        noise = [Dependence(), Dependence()]
        noise += [Dependence(jumps=frozenset([RANDOM]))] * len(jax.tree.leaves(self.inputs.units))
        noise += [Dependence(frozenset([_NOISE]))] * len(jax.tree.leaves(self.inputs.shifts))
        return settled(self.program, by_parameter, propagate(self._starting, by_parameter), noise)

    def _into(self, op: Op) -> Dependence:
        return union(self._known.get(i, Dependence()) for i in op.inputs)

    def _answer(self) -> None:
        """Mark each jump that has a term. One does not where its gap is random, but has no density that is known."""
        program = self.program
        plain, jumping = list(program.ops), {op.outputs for op in program.ops if self._is_jump(op)}
        for _ in range(2):
            program.ops = [op._replace(scope=f"{op.scope}/{ANSWERED}") if op.outputs in jumping else op for op in plain]
            self._known = self._dependences()
            jumping = {op.outputs for op in plain if op.outputs in jumping and _has_a_term(op, self._into(op))}
        vars(program).pop("makers", None)

    def _is_jump(self, op: Op) -> bool:
        if not is_branch(op, self.program) or CONTINUOUS in op.scope:
            return False
        if op.name in ("sort", "top_k"):  # the key is continuous, but not what goes with it
            return bool(self._used_by(op.outputs[1:]))
        only_extremes = all(kind_of(own, self.program) is Kind.MIN_OR_MAX for own in self._used_by(op.outputs))
        is_read = not set(op.outputs).isdisjoint(self.program.outputs)
        jumps = kind_of(op, self.program) is Kind.JUMPING or op.name == "convert_element_type"
        return jumps and (is_read or not only_extremes)

    def _used_by(self, variables: Sequence[int]) -> list[Op]:
        return [op for op in self.program.ops if any(i in variables for i in op.inputs)]

    def dependence(self, measure: str) -> Dependence:
        """Its jumps are those that have no term."""
        return union(self._known.get(i, Dependence()) for i in jax.tree.leaves(self._observed[measure]))

    def _felt(self, measures: Iterable[str]) -> list[Op]:
        behind = self._upstream(jax.tree.leaves([self._observed[name] for name in measures]))
        return [op for op in self.program.ops if behind.intersection(op.outputs)]

    def unanswered(self, measure: str, leaf: int) -> list[Op]:
        """The operations at which the leaf makes the measure jump, with no term for it."""
        moved = [op for op in self._felt([measure]) if leaf in self._into(op).moves - self._into(op).breaks]
        return [op for op in moved if any(leaf in self._known[i].breaks for i in op.outputs)]

    def jumps_among(self, branches: Sequence[Op]) -> bool:
        """Whether any is more than a kink, as far as the trace shows."""
        return any(ANSWERED in op.scope for op in branches)

    def hides_kinks(self, measure: str, leaf: int) -> bool:
        """Whether the leaf passes through something whose second derivative neither JAX nor a boundary gives."""
        for op in self._felt([measure]):
            if leaf in self._into(op).moves and not is_branch(op, self.program):
                inside = (
                    op.name in KINKS | {"while", "scan", "cond", "reduce"}
                    and kind_of(op, self.program) is not Kind.SMOOTH_WHOLE
                )
                plain = op.is_elementwise and is_real(self.program, op.outputs[0])
                if inside or (LAW in op.scope and not plain and op.name not in _SHAPING):
                    return True
        return False

    # The plan.

    def plan(self, leaves: frozenset[int], order: int, by_windows: bool = False) -> Plan:
        if (key := (leaves, order, by_windows)) not in self._plans:
            self._plans[key] = self._plan(leaves, order, by_windows)
        return self._plans[key]

    def _plan(self, leaves: frozenset[int], order: int, by_windows: bool) -> Plan:
        branches = [op for op in self._felt(self.subject.measures) if is_branch(op, self.program)]
        branches = [op for op in branches if not self._is_with_infinity(op)]
        felt = [op for op in branches if order > 1 or ANSWERED in op.scope]  # a kink is a jump of the first derivative
        jumps = [op for op in felt if leaves & self._into(op).moves]
        random = [op for op in jumps if self._noisy.intersection(op.inputs)]
        bystanders = [op for op in _without(felt, jumps) if self._noisy.intersection(op.inputs)]
        if not by_windows and (pivots := self._pivots(random, bystanders, order)) is not None:
            return Plan(jumps, pivots, [], [], bool(_without(random, [op for own in pivots for op in own.jumps])))
        # On one side of a kink a gap may stay at zero. The kink then shows the boundary in its stead.
        gaps = self._upstream(i for op in random for i in op.inputs)
        kinks = [op for op in _without(branches, felt) if gaps.intersection(op.outputs)]
        kinks = [op for op in kinks if leaves & self._into(op).moves and self._noisy.intersection(op.inputs)]
        return Plan(jumps, [], random + kinks, bystanders)

    def _is_with_infinity(self, op: Op) -> bool:
        fixed = [self.program.constants.get(i) for i in op.inputs]
        return op.name != "clamp" and any(x is not None and not jnp.ndim(x) and abs(x) == float("inf") for x in fixed)

    def _pivots(self, jumps: Sequence[Op], bystanders: Sequence[Op], order: int) -> list[Pivot] | None:
        """Each jump belongs to a draw that moves it: of its own step or, if it reads none, of the one before.

        All follow one ranking of the draws, so that two tests of a boundary have the same.
        """
        program, shifts = self.program, self.inputs.shifts
        drawn = set(jax.tree.leaves((self.inputs.units, shifts)))
        early = [op for op in [*jumps, *bystanders] if drawn.isdisjoint(program.sources(op.inputs))]
        if any(own is op for own in early for op in jumps):
            if order > 1:  # a second derivative needs its kink within the pair's first step
                return None
            ahead = self._a_step_later(early)
            jumps, bystanders = ([ahead.get(op.outputs, op) for op in own] for own in (jumps, bystanders))
        names = [name for name in self.subject.blueprint.streams if name in shifts]
        moved = {name: moved_by(program, jax.tree.leaves(shifts[name])) for name in names}
        for first in reversed(names):
            ranked = [first, *reversed(names)]
            owners = [next((name for name in ranked if moved[name].intersection(op.inputs)), "") for op in jumps]
            owned = {name: [op for op, own in zip(jumps, owners, strict=True) if own == name] for name in owners}
            if set(owned).issubset(self.scalars):
                pivots = [self._pivot(name, own, _without(jumps, own), bystanders) for name, own in owned.items()]
                if None not in pivots:
                    return [pivot for pivot in pivots if pivot is not None]
        return None if jumps else []

    def _a_step_later(self, branches: Sequence[Op]) -> dict[tuple[int, ...], Op]:
        needed = self.program.sources(i for op in branches for i in op.outputs)
        ops = [op for op in self.program.ops if needed.intersection(op.outputs)]
        return dict(zip([op.outputs for op in ops], self.program.repeat(ops, self._carried), strict=True))

    def _pivot(self, name: str, jumps: list[Op], foreign: Sequence[Op], bystanders: Sequence[Op]) -> Pivot | None:
        program, x = self.program, self.inputs.shifts[name]
        others = {*self._noisy.intersection(self._carried), *jax.tree.leaves(self.inputs.shifts)} - {x}
        solver = Solver(program, x, moved_by(program, others))
        behind, sticky = solver.behind(jumps), self._sticky()
        if behind is None or len(_without(behind, foreign)) < len(behind):
            return None
        if any(solver.leaks(op, sticky.__contains__) for op in jumps):
            return None
        near = [op for op in bystanders if solver.moved.intersection(op.inputs) and solver.can_solve(op)]
        read = program.sources(i for op in jumps for i in op.inputs)
        factors = [
            i
            for i in solver.factors() & read - set(program.constants)
            if any(solver.leaks(op, i.__eq__) for op in jumps)
        ]
        return Pivot(name, solver, jumps, _without(behind, jumps), near, factors)

    def _sticky(self) -> Set[int]:
        """The numbers that may be exactly zero by chance: what comes of a flag, a count or a kink."""
        program = self.program
        changing = {i for i, own in self._known.items() if RANDOM in own.any} | {self.inputs.index}
        found = {
            i
            for op in program.ops
            if LAW not in op.scope and UNUSED not in op.scope and changing.intersection(op.inputs)
            if op.name in KINKS - {"abs"} or not all(is_real(program, i) for i in op.inputs)
            for i in op.outputs
        }
        zeros = {i for i, x in program.constants.items() if isinstance(x, np.ndarray | jax.Array) and not np.all(x)}
        return self._downstream(found | (changing - self._noisy - self._in_laws())) | moved_by(
            program, [i for i in zeros if program.avals[i].shape]
        )

    def _in_laws(self) -> set[int]:
        """The uniforms, and what the continuous draws are made from before their shifts."""
        made = {i for op in self.program.ops if LAW in op.scope for i in op.outputs}
        return {*made, *jax.tree.leaves(self.inputs.units)}


_SHAPING = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "dot_general", "cholesky", "copy"}
)


def _has_a_term(op: Op, gap: Dependence) -> bool:
    if op.name in ("eq", "ne"):  # it changes only at an atom, which the run watches for
        return True
    return _NOISE not in gap.breaks and (_NOISE in gap.moves or RANDOM not in gap.any)


def _without(ops: Sequence[Op], others: Sequence[Op]) -> list[Op]:
    left_out = {op.outputs for op in others}
    return [op for op in ops if op.outputs not in left_out]


@dataclass(frozen=True)
class _Quantities(Observer):
    """A quantile answers for its own comparisons, so each of its amounts stands for the quantity alone."""

    def observe(
        self, subject: Subject, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        measure = subject.study.measures[name]
        if measure.quantile is None:
            return Amounts(measure.observe(quantity(read), None))
        return Amounts([jax.lax.select(False, quantity(read), jnp.zeros(()))] * subject.blueprint.widths[name])
