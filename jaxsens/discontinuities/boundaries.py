"""The boundaries in a step: the comparisons, roundings and choices that a parameter moves and a measure feels.

They are read from a trace of the step in which each continuous draw has a shift added, as an input.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import EXACT_DIVISOR, Array, Flag
from jaxsens.discontinuities.dependences import choices_in
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.distributions.discrete import Discrete
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import columns
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.path import Drawing, Path, Process, whole_courses
from jaxsens.horizons import Period
from jaxsens.jaxprs.branches import MAX_UNROLLED, compares_two, expose, is_branch, only_picks_extremes
from jaxsens.jaxprs.dependence import RANDOM, Dependence, dependences, propagate, settled, union
from jaxsens.jaxprs.marks import ANSWERED, CONTINUOUS, COUNT, LAW, continuous, place_of
from jaxsens.jaxprs.operations import KINKS, Kind, is_real, kind_of, tests_for_nan
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.jaxprs.slopes import moved_by
from jaxsens.mistakes import naming_mistakes
from jaxsens.stats.windows import Window

_PLAIN = names("broadcast_in_dim reshape squeeze slice transpose dot_general cholesky copy")  # in a law
_LOOPS = names("while scan cond reduce")
_NOISE = RANDOM - 1  # the source that stands for the shifts
_UNIFORM = RANDOM - 2  # the same for the uniforms, as continuous numbers


class Point(NamedTuple):
    """The inputs of the traced step: the parameters, the path's state, the uniforms, and a shift of each draw."""

    leaves: Sequence[Array]
    path: Path
    index: jax.Array  # type: ignore[assignment]
    recording: Flag
    units: Mapping[str, Unit]
    shifts: Mapping[str, PyTree]  # by continuous draw
    periods: Sequence[Period]


def boundaries(bound_study: BoundStudy, units: object = jnp.float32) -> "Boundaries":
    """The `Boundaries` of a bound study, traced in the current precision for uniforms of dtype `units`, and cached."""
    return _cached(bound_study.in_form(True), jnp.result_type(float), jnp.dtype(units))  # type: ignore[call-overload]


@functools.lru_cache(maxsize=64)
def _cached(bound_study: BoundStudy, precision: object, units: jnp.dtype) -> "Boundaries":
    with naming_mistakes():
        return Boundaries(bound_study, units)


class Boundaries:
    """A trace of one step, with the analysis of which operations make a measure jump and which get a boundary term.

    `inputs`, `following` (the next state) and `columns` (the observed amounts) are pytrees shaped like those values,
    whose leaves are the numbers of the program's variables.
    """

    def __init__(self, bound_study: BoundStudy, units: jnp.dtype) -> None:
        self.bound_study, self.scalars = bound_study, list[str]()  # the draws that have a density and a CDF
        self.decisions = set[str]()  # those that make a comparison of their own
        self._discrete = set[str]()
        leaves, streams = bound_study.abstract_leaves(), bound_study.model_spec.streams
        starting = Program.trace(lambda leaves: self._process(leaves).start(), leaves)
        given = {name: Unit(*[jax.ShapeDtypeStruct(stream.shape, units)] * 2) for name, stream in streams.items()}  # type: ignore[arg-type]
        index, recording = (jax.ShapeDtypeStruct((), kind) for kind in (jnp.int32, jnp.bool_))
        point = Point(leaves, starting.output_shapes(), index, recording, given, {}, whole_courses(bound_study))  # type: ignore[arg-type]
        point = point._replace(shifts=jax.eval_shape(self._continuous_draws, point))
        self.program = program = Program.trace(self._step, point)
        expose(program)
        share_repeats(program, by_scope=True)
        self.inputs: PyTree = jax.tree.unflatten(jax.tree.structure(point), program.inputs)
        self.following, self.columns, self._observed = program.out_tree.unflatten(program.outputs)
        self.carried = dict(zip(jax.tree.leaves(self.inputs.path), jax.tree.leaves(self.following), strict=True))
        self.noisy = self.downstream(jax.tree.leaves(self.inputs.shifts))
        self._plain_divisors()
        self._starting = starting
        self._answer()

    # The trace.

    def _process(self, leaves: Sequence[Array], periods: Sequence[Period] | None = None) -> Process:
        return Process(self.bound_study, leaves, None, _Quantities(), periods=periods)  # type: ignore[arg-type]

    def _continuous_draws(self, point: Point) -> dict[str, PyTree]:
        drawing, draws = Drawing(self._process(point.leaves), point.path), {}
        for name in self.bound_study.model_spec.streams:
            law = drawing.law(name)
            drawing.values[name] = law.conclude(value := law.source.draw(point.units[name]))
            self.decisions |= {name} if law.source is not law else set()
            self._discrete |= {name} if isinstance(law.source, Discrete) else set()
            if law.source.has_density and all(
                jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(value)
            ):
                draws[name] = jax.tree.map(lambda x: jnp.asarray(x, float), value)
                known = type(law.source).survival is not Distribution.survival
                self.scalars += [name] * (known and isinstance(value, jax.Array) and not value.ndim)
        return draws

    def _step(self, point: Point) -> tuple[Path, list[jax.Array], dict[str, PyTree]]:
        process = self._process(point.leaves, point.periods)
        drawing, some_shift = Drawing(process, point.path), sum(x.sum() for x in jax.tree.leaves(point.shifts))
        for name in self.bound_study.model_spec.streams:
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
            name: (observation.norm, observation.amounts)
            for name, observation in zip(self.bound_study.measures, move.observations, strict=True)
        }
        return jax.tree.map(jnp.asarray, (move.path, columns(move.observations), observed))

    def _plain_divisors(self) -> None:
        """Undo `quotient` on continuous noise, which needs no exactness. Its divisor would pass for a random one."""
        for op in list(self.program.ops):
            if EXACT_DIVISOR in op.scope and op.name == "select_n":
                tests = self.program.sources(op.inputs[:1])
                numerators = [
                    test.inputs[0]
                    for test in self.program.ops
                    if EXACT_DIVISOR in test.scope and tests_for_nan(test) and test.outputs[0] in tests
                ]
                if numerators and numerators[-1] in self.noisy:
                    self.program.replace(op, jnp.copy, op.inputs[1:2])

    # What depends on what.

    def downstream(self, variables: Iterable[int]) -> set[int]:
        """The variables that move with these, in this step or a later one."""
        reached = set(variables)
        while True:
            reached = moved_by(self.program, reached)
            if reached == (reached := reached | {before for before, after in self.carried.items() if after in reached}):
                return reached

    def upstream(self, variables: Iterable[int]) -> set[int]:
        """The variables that these are computed from, in this step or an earlier one."""
        sources = set(variables)
        while True:
            sources = self.program.sources(sources)
            if sources == (sources := sources | {after for before, after in self.carried.items() if before in sources}):
                return sources

    @property
    def _by_parameter(self) -> list[Dependence]:
        return [Dependence(frozenset([leaf])) for leaf in range(len(self.inputs.leaves))]

    def _dependences(self) -> dict[int, Dependence]:
        noise = [Dependence(), Dependence()]
        for name, unit in sorted(self.inputs.units.items()):
            moves = frozenset([] if name in self._discrete else [_UNIFORM])
            noise += [Dependence(moves, jumps=frozenset([RANDOM]))] * len(unit)
        noise += [Dependence(frozenset([_NOISE]))] * len(jax.tree.leaves(self.inputs.shifts))
        noise += [Dependence()] * len(jax.tree.leaves(self.inputs.periods))
        return settled(self.program, self._by_parameter, propagate(self._starting, self._by_parameter), noise)

    def into(self, op: Op) -> Dependence:
        return union(self._known.get(i, Dependence()) for i in op.inputs)

    def _answer(self) -> None:
        """Mark each jump that gets a boundary term as `ANSWERED`.

        A jump gets none if its gap is random but has no known density. Nor does it if it depends on a measure's period,
        since one pair of phantoms has to serve all the periods.
        """
        program = self.program
        plain, timed = list(program.ops), program.reached_by(jax.tree.leaves(self.inputs.periods))
        jumping = {op.outputs for op in plain if self._is_jump(op) and timed.isdisjoint(op.inputs)}
        for _ in range(2):
            program.ops = [op._replace(scope=f"{op.scope}/{ANSWERED}") if op.outputs in jumping else op for op in plain]
            self._known = self._dependences()
            jumping = {op.outputs for op in plain if op.outputs in jumping and _has_a_term(op, self.into(op))}
        vars(program).pop("makers", None)

    def _is_jump(self, op: Op) -> bool:
        if not is_branch(op, self.program) or CONTINUOUS in op.scope:
            return False
        if op.name in ("sort", "top_k"):  # the key is continuous, but not what goes with it
            return bool(self._used_by(op.outputs[1:]))
        jumps = kind_of(op, self.program) is Kind.JUMPING or op.name == "convert_element_type"
        return jumps and not only_picks_extremes(op, self.program)

    def _used_by(self, variables: Sequence[int]) -> list[Op]:
        return [op for op in self.program.ops if any(i in variables for i in op.inputs)]

    @property
    def random(self) -> set[int]:
        return {i for i, dependence in self._known.items() if RANDOM in dependence.any}

    def dependence(self, measure: str) -> Dependence:
        """How a measure depends on the parameters. The jumps that remain in it are those with no boundary term."""
        return union(self._known.get(i, Dependence()) for i in jax.tree.leaves(self._observed[measure]))

    def felt(self, measures: Iterable[str]) -> list[Op]:
        """The operations that bear on these measures."""
        behind = self.upstream(jax.tree.leaves([self._observed[name] for name in measures]))
        return [op for op in self.program.ops if behind.intersection(op.outputs)]

    def unanswered(self, measure: str, leaf: int) -> list[Op]:
        """The operations at which the leaf makes the measure jump, with no term for it.

        Of those whose inputs jump already, it takes only the ones that no continuous noise reaches. A reorder point
        against whole demands is one, since its outcome feeds back into the stock.
        """
        moved = [op for op in self.felt([measure]) if leaf in self.into(op).moves]
        first = [op for op in moved if leaf not in self.into(op).breaks]
        later = [op for op in moved if leaf in self.into(op).breaks and self._is_jump(op) and ANSWERED not in op.scope]
        later = [op for op in later if not {_NOISE, _UNIFORM} & self.into(op).any]
        return [op for op in first if any(leaf in self._known[i].breaks for i in op.outputs)] + later

    def moves_in_steps(self, measure: str, leaf: int) -> bool:
        """Whether the leaf meets a comparison or a count that no continuous noise smooths: the mean is a staircase."""
        at_start = dependences(self._starting, self._by_parameter)
        rounded_at_start = leaf in self.dependence(measure).breaks and any(
            leaf in at_start[i].breaks
            for op in self._starting.ops
            if COUNT in op.scope or (is_branch(op, self._starting) and not compares_two(op))
            for i in op.outputs
        )
        return rounded_at_start or any(
            is_branch(op, self.program) or COUNT in op.scope or op.name in _LOOPS
            for op in self.unanswered(measure, leaf)
            if not {_NOISE, _UNIFORM} & self.into(op).moves
        )

    def obstacle(self, op: Op) -> str | None:
        """Why this jump has no term, as a sentence. It may come from another trace of the model."""
        program = self.program
        if op.name in ("scan", "while"):
            return f"Boundaries are not sought inside a while loop, or in a loop of over {MAX_UNROLLED} turns."
        if LAW in op.scope:
            return "Boundaries are not sought inside a distribution's transform."
        if not any(op is other for other in program.ops):
            at_the_start = {place_of(other) for other in self._starting.ops} - {
                place_of(other) for other in program.ops
            }
            return "Boundaries are not sought in init." if place_of(op) in at_the_start else None
        if not is_branch(op, program):
            return None
        if not program.reached_by(jax.tree.leaves(self.inputs.periods)).isdisjoint(op.inputs):
            return "It depends on a measure's times, and so has no boundary."
        if _NOISE not in self.into(op).any:
            return "No continuous draw moves what it reads, so the result moves in steps."
        return "What it reads has passed through another jump, or an operation with no derivative."

    def hides_kinks(self, measure: str, leaf: int) -> bool:
        """Whether the leaf passes through something whose second derivative neither JAX nor a boundary gives."""
        program = self.program
        for op in self.felt([measure]):
            if leaf in self.into(op).moves and not is_branch(op, program):
                if op.name in KINKS | _LOOPS and kind_of(op, program) is not Kind.SMOOTH_WHOLE:
                    return True
                if (
                    LAW in op.scope
                    and op.name not in _PLAIN
                    and not (op.is_elementwise and is_real(program, op.outputs[0]))
                ):
                    return True
        return False


def _has_a_term(op: Op, gap: Dependence) -> bool:
    if op.name in ("eq", "ne"):  # it changes only at an atom, which the run watches for
        return True
    return _NOISE not in gap.breaks and (_NOISE in gap.moves or RANDOM not in gap.any)


@dataclass(frozen=True)
class _Quantities(Observer):
    """The observer for the boundary trace.

    A quantile's estimator already handles its own comparisons, so here each of its amounts is a placeholder that
    depends only on the quantity.
    """

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        measure = bound_study.measures[name]
        if measure.quantile is None:
            return Amounts(measure.observe(quantity(read), None))
        return Amounts([jax.lax.select(False, quantity(read), jnp.zeros(()))] * bound_study.model_spec.widths[name])
