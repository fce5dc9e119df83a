"""Phantoms: two continuations of a path, Y⁺ and Y⁻, whose difference times a weight is a term of a derivative.

At a sampled decision the path waits, while a pair runs on from there on shared uniforms until the two meet.
Their difference does not depend on the parameter. Only its weight does, so one pair serves every parameter.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Flag, choose
from jaxsens.checks import Check
from jaxsens.discontinuities.pair_starts import PairBudget, chances, decision_at
from jaxsens.discontinuities.terms import (
    TIES,
    Approach,
    BoundaryMethod,
    BoundaryShift,
    BoundaryTerms,
    Ties,
    moved,
)
from jaxsens.distributions.base import Unit
from jaxsens.engine.estimator_step import (
    EDGE,
    MAIN,
    SHORT,
    EstimatorStep,
    StepContext,
    StepResult,
    Sums,
    columns,
    empty_mass,
    moving_support,
)
from jaxsens.engine.path import Drawing, Move, Path, Process, alike, has_nan
from jaxsens.engine.uniforms import Stream
from jaxsens.estimators.splits import sized_choices
from jaxsens.jaxprs.marks import variation

_SPARE, _LUCK = "~spare", "~luck"
_ROUNDING = 1e-12  # two paths may reach one state by different arithmetic


class _Pair(NamedTuple):
    """The two phantom paths, Y⁺ and Y⁻, that branch from one decision, with the weight of their difference."""

    sides: tuple[Path, Path]
    going: tuple[jax.Array, jax.Array]  # neither is, between pairs
    age: jax.Array  # its steps so far
    decision: jax.Array  # its place among those of the path's step
    weight: jax.Array  # zero, with the pair's weight for each parameter as its derivative
    shift: BoundaryShift | None  # blank unless it starts at a boundary

    @property
    def alive(self) -> jax.Array:
        return self.going[0] | self.going[1]


class _Decisions(NamedTuple):
    """The decisions of one step: the splits of draws and the boundaries at which a pair of phantoms could start."""

    coefficients: jax.Array  # the variation of one is its pair's weight
    sizes: jax.Array
    boundary_shifts: BoundaryShift | None

    @staticmethod
    def joined(parts: Sequence["_Decisions"]) -> "_Decisions":
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)  # type: ignore[no-any-return]


class _Turn(NamedTuple):
    """The outcome of one turn, an iteration of the lane's loop in which two paths each take a step."""

    pair: _Pair  # before them
    sides: list[Path]
    added: list[list[jax.Array]]  # by side, the columns
    decisions: _Decisions
    undecided: Flag = False  # whether the comparison that will part the two is still to come
    lost: Flag = False  # whether the pair is given up

    @property
    def differences(self) -> list[jax.Array]:
        up, down = (
            [jnp.where(going, stop_gradient(x), 0.0) for x in side_columns]
            for side_columns, going in zip(self.added, self.pair.going, strict=True)
        )
        return [a - b for a, b in zip(up, down, strict=True)]


class _Memory(NamedTuple):
    """What a lane carries between turns: the nominal path's progress, the current pair and the budget for pairs."""

    paths: jax.Array  # that the lane has finished before this one
    steps: jax.Array  # that the path has taken
    pair: _Pair
    started: jax.Array  # pairs, at the path's present step
    rate: jax.Array  # of starting them there
    pair_budget: PairBudget
    direction: PyTree  # along which the path is moved to a boundary


@dataclass(frozen=True)
class Phantoms(EstimatorStep):
    """The estimator step of SPA and weak derivatives, which runs pairs of phantoms beside the nominal path.

    Each turn moves two paths: the pair while there is one, and otherwise the nominal path twice over.
    """

    critical: bool  # SPA, which keeps the pathwise term, rather than weak derivatives
    draws: tuple[str, ...]
    slots: int
    moving: frozenset[int]  # the leaves of the parameters that are differentiated
    direct: bool  # whether weights depend on those directly and not through the path, so that a step shows their slopes
    out_of_step: bool  # whether the two may use a stream a different number of times, and so never meet
    trailing: bool  # whether a pair is then given up after a window of steps
    boundary_method: BoundaryMethod | None = None

    closes: ClassVar[bool] = False
    overrun: ClassVar[str | None] = "its phantom paths do not rejoin, as a steady state needs"

    @property
    def side_steps(self) -> int:
        return self.slots

    def streams(self) -> Mapping[str, Stream]:
        return {_SPARE: Stream(()), _LUCK: Stream(())}

    def start(self, process: Process, path: Path, arguments: PyTree) -> _Memory:
        side, no, zero = stop_gradient(path), jnp.asarray(False), jnp.int32(0)
        shift, direction = (
            (BoundaryShift.blank(), self.boundary_method.first_direction(side))
            if self.boundary_method
            else (None, None)
        )
        pair = _Pair((side, side), (no, no), zero, zero, jnp.zeros(()), shift)
        pair_budget = (
            self.boundary_method.first_pair_budget(process.bound_study) if self.boundary_method else PairBudget.blank()
        )
        return _Memory(zero, zero, pair, zero, jnp.zeros(()), pair_budget, direction)

    def indices(self, memory: _Memory, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        return memory.steps, memory.steps + memory.pair.age

    def step(self, process: Process, path: Path, memory: _Memory, place: StepContext) -> StepResult:
        pair, frozen = memory.pair, process.at(stop_gradient(process.leaves))
        index, recording = self.indices(memory, place.index)[1], pair.alive | place.recording
        paths = [choose(pair.alive, pair.sides[0], path), choose(pair.alive, pair.sides[1], stop_gradient(path))]
        units, approach = [self._units(process, path, side, memory, place) for side in paths], None
        if self.boundary_method is not None:
            shift = choose(pair.alive & (pair.age == 0), pair.shift, BoundaryShift.blank())
            approach = Approach(self.boundary_method, process, units[0], memory.direction, shift)
            paths = approach.paths(paths)
        first, second = drawings = Drawing(process, paths[0]), Drawing(frozen, paths[1])
        first.units, second.units = units
        decisions, passed_over = self._draw(drawings, pair, approach)
        moves = process.move(first, index, recording), frozen.move(second, index)
        turn = _Turn(pair, [move.path for move in moves], [columns(move.observations) for move in moves], decisions)
        if approach is not None:
            boundary_terms = approach.boundary_terms(drawings, index, recording, first.units[_SPARE])
            turn = _at_boundaries(turn, approach, boundary_terms)

        free = ~pair.alive & jnp.asarray(place.running)
        memory = memory._replace(pair=self._advance(frozen, turn, index, place))
        memory, starts = self._decide(memory, path, free, free & place.recording, turn.decisions, first.units[_LUCK])
        waits = starts | ~free
        path_columns, differences = [jnp.where(waits, 0.0, x) for x in turn.added[0]], turn.differences
        blind = [name for name, law in first.laws.items() if self._is_blind(name, law.splits_see_empty_mass)]
        sums = self._sums(turn.pair, path_columns, differences, place)
        sums[EDGE] = [empty_mass(first, blind, ~waits) + jnp.where(waits, 0.0, passed_over)]
        sums |= {} if self.critical else moving_support(first, first.laws, ~waits)
        checks = [check for side in zip(moves, turn.pair.going, strict=True) for check in _on_phantom(*side)]
        result = StepResult(_reaching_as_both(*moves), memory, sums, checks, waits)
        if approach is not None:
            assert pair.shift is not None
            unmoved = jnp.where(~waits & place.recording, boundary_terms.undefined, 0)
            more = approach.boundary_method.more_sums(
                pair.shift, path_columns, differences, (starts + unmoved, turn.lost + unmoved)
            )
            result = _with_boundary_sums(
                result._replace(sums=sums | more), approach.boundary_method, boundary_terms, place
            )
        return self._next_path(process, result, place)

    def _units(
        self, process: Process, path: Path, side: Path, memory: _Memory, place: StepContext
    ) -> Mapping[str, Unit]:
        """After the step that it starts from, a pair has uniforms of its own, so that pairs do not err together."""
        streams, (start, now) = process.model_spec.streams, self.indices(memory, place.index)
        counts, starts = (
            dict.fromkeys(streams, index) | dict(counted_path.uses)
            for index, counted_path in ((now, side), (start, path))
        )
        of_path, of_pair = jnp.uint32(2 * memory.paths), 2 * memory.pair_budget.pairs.astype(jnp.uint32) + 1
        salts = {name: jnp.where(counts[name] == starts[name], of_path, of_pair) for name in streams}
        noise = place.noise._replace(salts=salts | dict.fromkeys(self.streams(), of_path))
        return process.source.units(noise, counts | dict.fromkeys(self.streams(), start))

    def _next_path(self, process: Process, result: StepResult, place: StepContext) -> StepResult:
        """Once the path has ended, start the lane's next, if it has one."""
        memory, path = result.memory, result.move.path
        if (going := process.going(path, memory.steps)) is True:
            return result
        again = ~(result.waits | going) & (memory.paths + 1 < place.paths)
        fresh = memory._replace(
            paths=memory.paths + 1, steps=0, direction=jax.tree.map(jnp.zeros_like, memory.direction)
        )
        move = result.move._replace(path=choose(again, process.start(), path))
        checks = [*result.checks, Check(~(again & has_nan(path.state)), "the model's state became NaN on a path")]
        return result._replace(move=move, memory=choose(again, fresh, memory), checks=checks)

    def paths(self, memory: _Memory) -> jax.Array:
        return memory.paths + 1

    @property
    def _order(self) -> int:
        return 1 if self.boundary_method is None else self.boundary_method.order

    def judged(self, sums: Sums) -> Sums:
        return super().judged(sums) | ({TIES: Ties(*sums[TIES]).counted()} if TIES in sums else {})

    def _draw(
        self, drawings: Sequence[Drawing], pair: _Pair, approach: Approach | None
    ) -> tuple[_Decisions, jax.Array]:
        """Make the draws, and give the decisions among the first's, and the weight of any that can get no pair.

        A pair's first step repeats the path's, up to the draw that sets the two apart.
        """
        (first, second), decisions, passed_over = drawings, list[_Decisions](), jnp.zeros(())
        for name in first.process.model_spec.streams:
            if approach is not None and approach.moves(name):
                values = approach.draws(name, drawings)
            else:
                values = first.law(name).draw_pair(second.law(name), first.units[name], second.units[name])
            values = values if self.critical else stop_gradient(values)
            if name in self.draws:
                choices, size, unsized = sized_choices(
                    first, name, values[0], first.units[_SPARE], self.critical, self.moving, self.direct
                )
                passed_over += first.if_needed(name, unsized)
                choice_index = pair.decision - sum(len(earlier.sizes) for earlier in decisions)
                apart = pair.alive & (pair.age == 0) & (choice_index >= 0) & (choice_index < len(size))
                values = choose(apart, stop_gradient(choices.outcomes(choice_index)), values)
                boundary_shifts = None if approach is None else BoundaryShift.blank(len(size))
                decisions.append(_Decisions(choices.coefficients, first.if_needed(name, size), boundary_shifts))
            first.values[name], second.values[name] = values[0], stop_gradient(values[1])
        return _Decisions.joined(
            decisions or [_Decisions(jnp.zeros(0), jnp.zeros(0), BoundaryShift.blank(0))]
        ), passed_over

    def _advance(self, frozen: Process, turn: _Turn, index: jax.Array, place: StepContext) -> _Pair:
        """Move the pair on by a step, and end it once the two have the same state and the same place in each stream.

        Two that are out of step in a steady state each go on to a regeneration, where their futures have one law.
        """
        pair = turn.pair
        sides = [
            choose(going, stop_gradient(new), old)
            for going, new, old in zip(pair.going, turn.sides, pair.sides, strict=True)
        ]
        going = [was_going & frozen.going(side, index + 1) for was_going, side in zip(pair.going, sides, strict=True)]
        if self.out_of_step:
            going = [was_going & ~place.regenerates(side.state) for was_going, side in zip(going, sides, strict=True)]
        rounding = _ROUNDING if self.boundary_method is None else self.boundary_method.rounding
        rest = jax.tree.leaves(jax.tree.map(lambda a, b: alike(a, b, rounding), sides[0][1:], sides[1][1:]))
        same = functools.reduce(operator.and_, rest, frozen.same(sides[0].state, sides[1].state, rounding))
        met = same & ~jnp.asarray(turn.undecided) & going[0] & going[1]
        over = met | (self.trailing and pair.age + 1 >= 4 * place.lag)
        pair = pair._replace(sides=(sides[0], sides[1]), going=(going[0] & ~over, going[1] & ~over))
        return pair._replace(age=jnp.where(pair.alive, pair.age + 1, 0))

    def _decide(
        self,
        memory: _Memory,
        path: Path,
        free: jax.Array,
        deciding: jax.Array,
        decisions: _Decisions,
        luck: Unit,
    ) -> tuple[_Memory, jax.Array]:
        """Start the next pair of the path's present step, or else let it take that step. Also: whether one starts."""
        coefficients, sizes, boundary_shifts = decisions
        if not len(sizes):
            return memory._replace(steps=memory.steps + free), jnp.asarray(False)
        pair_budget, no = memory.pair_budget.with_step(sizes, deciding & (memory.started == 0)), jnp.asarray(False)
        rate = jnp.where(memory.started == 0, pair_budget.rate(self.slots), memory.rate)
        start_chances = chances(jnp.where(deciding, sizes, 0.0), rate)
        decision = decision_at(luck.below.astype(float) + memory.started, start_chances)
        starts, place = decision < len(start_chances), jnp.minimum(decision, len(start_chances) - 1)
        rarity = 1 / jnp.where(starts, start_chances[place], 1.0)
        weight = (
            variation(coefficients[place] * rarity)
            if self._order == 1
            else variation(coefficients[place]) ** 2 * rarity / 2
        )
        side, shift = stop_gradient((path, jax.tree.map(lambda x: x[place], boundary_shifts)))
        pair = choose(starts, _Pair((side, side), (~no, ~no), jnp.int32(0), decision, weight, shift), memory.pair)
        pair = pair._replace(weight=jnp.where(pair.alive, pair.weight, 0.0))
        pair_budget = pair_budget._replace(pairs=pair_budget.pairs + starts, pair_steps=pair_budget.pair_steps + ~free)
        moves_on = free & ~starts
        steps, started = memory.steps + moves_on, jnp.where(moves_on, 0, memory.started + starts)
        return _Memory(memory.paths, steps, pair, started, rate, pair_budget, memory.direction), starts

    def _sums(
        self, pair: _Pair, path_columns: Sequence[jax.Array], differences: Sequence[jax.Array], place: StepContext
    ) -> Sums:
        weights = {MAIN: pair.weight}
        if self.trailing:
            weights[SHORT] = jnp.where(pair.age < 2 * place.lag, pair.weight, 0.0)
        return {
            name: [x + weight * d for x, d in zip(path_columns, differences, strict=True)]
            for name, weight in weights.items()
        }

    def _is_blind(self, name: str, splits_see: bool) -> bool:
        """Whether a rate or probability of zero in this draw would go unseen."""
        return splits_see != (name in self.draws) if self.critical else not splits_see


def _at_boundaries(turn: _Turn, approach: Approach, boundary_terms: BoundaryTerms) -> _Turn:
    """Add the boundaries to the decisions, and finish the first step of a pair that starts at one."""
    pair, sides, added, decisions, *_ = turn
    decisions = _Decisions.joined(
        [decisions, _Decisions(boundary_terms.coefficients, boundary_terms.sizes, boundary_terms.boundary_shifts)]
    )
    weight = pair.weight * jnp.where(approach.shift.margin == 0, 1.0, stop_gradient(boundary_terms.share))
    if boundary_terms.slopes is not None:
        side, moved_columns = moved((sides[1], added[1]), boundary_terms.slopes, 2 * approach.shift.margin)
        sides, added = [sides[0], side], [added[0], moved_columns]
    # A window may move a pair to where the model is undefined.
    judged = sides, () if approach.boundaries.bound_study.courses else added  # no period may bear on the pair itself
    lost = jnp.asarray(approach.boundary_method.by_windows and has_nan(judged) & pair.alive)
    pair = pair._replace(going=(pair.going[0] & ~lost, pair.going[1] & ~lost), weight=weight)
    return _Turn(pair, sides, added, decisions, approach.plan.looks_ahead and pair.age == 0, lost)


def _with_boundary_sums(
    result: StepResult, boundary_method: BoundaryMethod, boundary_terms: BoundaryTerms, place: StepContext
) -> StepResult:
    """Add what the path's own step has shown of the boundaries."""
    counted, memory = jnp.logical_not(result.waits) & place.recording, result.memory
    if memory.direction is not None and boundary_terms.slopes is not None:
        memory = memory._replace(direction=choose(result.waits, memory.direction, boundary_terms.slopes[0]))
    return result._replace(
        memory=memory,
        sums=result.sums | {TIES: [jnp.where(counted, tie_sum, 0.0) for tie_sum in boundary_terms.ties]},
        # A phantom that is carried along a tangent is slightly off the states that the model can reach.
        checks=[check for check in result.checks if check.kind == "room" or not boundary_method.extends],
        marks=[(gap, counted * weight) for gap, weight in boundary_terms.marks],
    )


def _reaching_as_both(first: Move, second: Move) -> Move:
    if first.reach is None or second.reach is None:
        return first
    earliest, latest = zip(first.reach, second.reach, strict=True)
    return first._replace(reach=(jnp.minimum(*earliest), jnp.maximum(*latest)))


def _on_phantom(move: Move, going: jax.Array) -> list[Check]:
    """The model's checks on a phantom's step, recast so that a failure rejects the method, not the model."""
    idle = ~(going & move.going)
    return [
        Check(holds | idle, f"on a phantom path, {message}", values, "pathwise" if kind == "error" else kind)
        for holds, message, values, kind in move.checks
        if kind != "pathwise"
    ]
