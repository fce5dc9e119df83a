"""Phantoms: two continuations of a path, Y⁺ and Y⁻, whose difference times a weight is a term of a derivative.

At a sampled decision the path waits, while a pair runs on from there on shared uniforms until the two meet.
Their difference does not depend on the parameter. Only its weight does, so one pair serves every parameter.
"""

import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag
from jaxsens.checks import Check, whole_number
from jaxsens.distributions.base import Choices, Distribution, Unit
from jaxsens.engine.derivatives import Forward
from jaxsens.engine.gates import Batches, Gate
from jaxsens.engine.path import Drawing, Move, Path, Process, alike, choose, has_nan
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.walker import EDGE, MAIN, SHORT, Place, Stride, Sums, Walker, columns, empty_mass
from jaxsens.estimators.crossings import LEAPS, PAIRS, SIZES, TIES, Aim, Approach, Crossings, Ties, moved
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.lr import LR
from jaxsens.estimators.method import Method, Rival
from jaxsens.estimators.starts import Ledger, chances, decision_at
from jaxsens.jaxprs.marks import variation

_SPARE, _LUCK = "~spare", "~luck"
_ROUNDING = 1e-12  # two paths may reach one state by different arithmetic
_LONG_MEMORY = 100  # steps; with shorter ones the likelihood ratio beats phantoms
_LARGE_STEP = 500  # operations


@dataclass(frozen=True)
class WithPhantoms(Method):
    """Adds phantoms to a method, wherever a split depends on the parameters."""

    slots: int = 1

    def __post_init__(self) -> None:
        whole_number("slots", self.slots, 1, 32)

    def walker(self, estimator: Estimator, gate: Gate) -> Walker:
        if not self.has_phantoms(estimator):
            return super().walker(estimator, gate)
        direct = not self.pathwise and not estimator.findings.state.moves & estimator.leaves
        out_of_step = any(stream.on_demand for stream in estimator.blueprint.streams.values())
        trailing = out_of_step and isinstance(gate, Batches)
        draws, crossings = self.draws(estimator), self.crossings(estimator)
        if estimator.order > 1:  # the two then differ by a hair, and take every decision alike
            out_of_step = trailing = False
        return Phantoms(self.pathwise, draws, self.slots, estimator.leaves, direct, out_of_step, trailing, crossings)

    def draws(self, estimator: Estimator) -> tuple[str, ...]:
        """Those that have a split whose weight depends on the estimator's parameters."""
        return tuple(name for name, splits in estimator.findings.splits.items() if splits.moves & estimator.leaves)

    def crossings(self, estimator: Estimator) -> Crossings | None:
        return None

    def has_phantoms(self, estimator: Estimator) -> bool:
        return bool(self.crossings(estimator) or self.draws(estimator))

    def differentiation(self, estimator: Estimator) -> Forward:
        return Forward(estimator.order) if self.has_phantoms(estimator) else super().differentiation(estimator)

    def cost(self, estimator: Estimator) -> float:
        """The second of a pair, and the slopes that size the decisions."""
        return super().cost(estimator) + 3 * self.has_phantoms(estimator)

    def _may_beat(self, scores: Rival) -> bool:
        """Phantoms pay on long memories, if they soon rejoin. They also force outcomes that chance has not brought."""
        estimator = scores.estimator
        may_rejoin = estimator.blueprint.work < _LARGE_STEP or estimator.blueprint.is_discrete
        if may_rejoin and scores.memory > _LONG_MEMORY:
            return True
        return bool(estimator.findings.masses.any & estimator.leaves) and bool(scores.glance().unseen.any())

    def is_worth_a_trial(self, rivals: Sequence[Rival]) -> bool:
        scores = next((rival for rival in rivals if rival.estimator.method == LR()), None)
        return scores is None or self._may_beat(scores)


class _Pair(NamedTuple):
    sides: tuple[Path, Path]
    going: tuple[jax.Array, jax.Array]  # neither is, between pairs
    age: jax.Array  # its steps so far
    decision: jax.Array  # its place among those of the path's step
    weight: jax.Array  # zero, with the pair's weight for each parameter as its derivative
    aim: Aim | None  # blank unless it starts at a boundary

    @property
    def alive(self) -> jax.Array:
        return self.going[0] | self.going[1]


class _Decisions(NamedTuple):
    """Those of one step, at each of which a pair could start."""

    coefficients: jax.Array  # the variation of one is its pair's weight
    sizes: jax.Array
    aims: Aim | None

    @staticmethod
    def joined(parts: Sequence["_Decisions"]) -> "_Decisions":
        return jax.tree.map(lambda *own: jnp.concatenate(own), *parts)  # type: ignore[no-any-return]


class _Memory(NamedTuple):
    paths: jax.Array  # that the lane has finished before this one
    steps: jax.Array  # that the path has taken
    pair: _Pair
    started: jax.Array  # pairs, at the path's present step
    rate: jax.Array  # of starting them there
    ledger: Ledger
    direction: PyTree  # along which the path is moved to a boundary


@dataclass(frozen=True)
class Phantoms(Walker):
    """Each turn moves two paths: the pair while there is one, and otherwise the lane's own path twice over."""

    critical: bool  # SPA, which keeps the pathwise term, rather than weak derivatives
    draws: tuple[str, ...]
    slots: int
    moving: frozenset[int]  # the leaves of the parameters that are differentiated
    direct: bool  # whether weights depend on those directly and not through the path, so that a step shows their slopes
    out_of_step: bool  # whether the two may use a stream a different number of times, and so never meet
    trailing: bool  # whether a pair is then given up after a window of steps
    crossings: Crossings | None = None

    closes: ClassVar[bool] = False
    overrun: ClassVar[str | None] = "its phantom paths do not rejoin, as a steady state needs"

    @property
    def side_steps(self) -> int:
        return self.slots

    def streams(self) -> Mapping[str, Stream]:
        return {_SPARE: Stream(()), _LUCK: Stream(())}

    def start(self, process: Process, path: Path, arguments: PyTree) -> _Memory:
        side, no, zero = stop_gradient(path), jnp.asarray(False), jnp.int32(0)
        aim, direction = (Aim.blank(), self.crossings.first_direction(side)) if self.crossings else (None, None)
        pair = _Pair((side, side), (no, no), zero, zero, jnp.zeros(()), aim)
        ledger = self.crossings.first_ledger(process.subject) if self.crossings else Ledger.blank()
        return _Memory(zero, zero, pair, zero, jnp.zeros(()), ledger, direction)

    def indices(self, memory: _Memory, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        return memory.steps, memory.steps + memory.pair.age

    def step(self, process: Process, path: Path, memory: _Memory, place: Place) -> Stride:
        pair, frozen = memory.pair, process.at(stop_gradient(process.leaves))
        index = self.indices(memory, place.index)[1]
        paths = [choose(pair.alive, pair.sides[0], path), choose(pair.alive, pair.sides[1], stop_gradient(path))]
        units = [self._units(process, path, own, memory, place) for own in paths]
        approach = None
        if self.crossings is not None:
            aim = choose(pair.alive & (pair.age == 0), pair.aim, Aim.blank())
            approach = Approach(self.crossings, process, units[0], memory.direction, aim)
            paths = approach.paths(paths)
        first, second = drawings = Drawing(process, paths[0]), Drawing(frozen, paths[1])
        first.units, second.units = units
        decisions = self._draw(drawings, pair, approach)
        moves = process.move(first, index, pair.alive | place.recording), frozen.move(second, index)
        sides, added = [move.path for move in moves], [columns(move.observations) for move in moves]

        free, survey = ~pair.alive & jnp.asarray(place.running), None
        undecided = approach is not None and approach.plan.looks_ahead and pair.age == 0
        if approach is not None:
            survey = approach.survey(drawings, index, pair.alive | place.recording, first.units[_SPARE])
            decisions = _Decisions.joined([decisions, _Decisions(survey.coefficients, survey.sizes, survey.aims)])
            pair = pair._replace(weight=pair.weight * jnp.where(aim.margin == 0, 1.0, stop_gradient(survey.share)))
            if survey.slopes is not None:
                sides[1], added[1] = moved((sides[1], added[1]), survey.slopes, 2 * aim.margin)
        pair, lost = self._without_nan(pair, sides, added)
        memory = memory._replace(pair=self._advance(frozen, pair, sides, index, place, undecided))
        memory, starts = self._decide(memory, path, free, free & place.recording, decisions, first.units[_LUCK])
        waits, marks = starts | ~free, ()
        blind = [name for name, law in first.laws.items() if self._is_blind(name, law.splits_see_empty_mass)]
        sums = self._sums(pair, added, waits, place) | {EDGE: [empty_mass(first, blind, ~waits)]}
        if survey is not None:
            counted = ~waits & place.recording
            sums[TIES] = [jnp.where(counted, own, 0.0) for own in survey.ties]
            marks = [(gap, counted * weight) for gap, weight in survey.marks]
            if self._by_windows:
                assert survey.slopes is not None
                sums[PAIRS] = [1.0 * starts, 1.0 * lost]
                memory = memory._replace(direction=choose(waits, memory.direction, survey.slopes[0]))
        # A phantom that is carried along a tangent is slightly off the states that the model can reach.
        checks = [check for side in zip(moves, pair.going, strict=True) for check in _on_phantom(*side)]
        checks = [check for check in checks if check.kind == "room" or not (self.crossings and self.crossings.extends)]
        return self._next_path(process, Stride(moves[0], memory, sums, checks, waits, marks), place)

    def _units(self, process: Process, path: Path, side: Path, memory: _Memory, place: Place) -> Mapping[str, Unit]:
        """After the step that it starts from, a pair has uniforms of its own, so that pairs do not err together."""
        streams, (start, now) = process.blueprint.streams, self.indices(memory, place.index)
        counts, starts = (dict.fromkeys(streams, index) | dict(own.uses) for index, own in ((now, side), (start, path)))
        of_path, of_pair = jnp.uint32(2 * memory.paths), 2 * memory.ledger.pairs.astype(jnp.uint32) + 1
        salts = {name: jnp.where(counts[name] == starts[name], of_path, of_pair) for name in streams}
        noise = place.noise._replace(salts=salts | dict.fromkeys(self.streams(), of_path))
        return process.source.units(noise, counts | dict.fromkeys(self.streams(), start))

    def _next_path(self, process: Process, stride: Stride, place: Place) -> Stride:
        """Once the path has ended, start the lane's next, if it has one."""
        memory, path = stride.memory, stride.move.path
        if (going := process.going(path, memory.steps)) is True:
            return stride
        again = ~(stride.waits | going) & (memory.paths + 1 < place.paths)
        fresh = memory._replace(
            paths=memory.paths + 1, steps=0, direction=jax.tree.map(jnp.zeros_like, memory.direction)
        )
        move = stride.move._replace(path=choose(again, process.start(), path))
        checks = [*stride.checks, Check(~(again & has_nan(path.state)), "the model's state became NaN on a path")]
        return stride._replace(move=move, memory=choose(again, fresh, memory), checks=checks)

    def paths(self, memory: _Memory) -> jax.Array:
        return memory.paths + 1

    @property
    def _by_windows(self) -> bool:
        return self.crossings is not None and self.crossings.by_windows

    @property
    def _order(self) -> int:
        return 1 if self.crossings is None else self.crossings.order

    def judged(self, sums: Sums) -> Sums:
        return super().judged(sums) | ({TIES: Ties(*sums[TIES]).counted()} if TIES in sums else {})

    def _draw(self, drawings: Sequence[Drawing], pair: _Pair, approach: Approach | None) -> _Decisions:
        """Make the draws, and give the decisions among the first's.

        A pair's first step repeats the path's, up to the draw that sets the two apart.
        """
        (first, second), found = drawings, list[_Decisions]()
        for name in first.process.blueprint.streams:
            if approach is not None and approach.moves(name):
                values = approach.draws(name, drawings)
            else:
                values = first.law(name).draw_pair(second.law(name), first.units[name], second.units[name])
            values = values if self.critical else stop_gradient(values)
            if name in self.draws:
                choices, size = self._choices(first.process, first, name, values[0])
                own = pair.decision - sum(len(earlier.sizes) for earlier in found)
                apart = pair.alive & (pair.age == 0) & (own >= 0) & (own < len(size))
                values = choose(apart, stop_gradient(choices.outcomes(own)), values)
                found.append(
                    _Decisions(choices.coefficients, first.if_needed(name, size), approach and Aim.blank(len(size)))
                )
            first.values[name], second.values[name] = values[0], stop_gradient(values[1])
        return _Decisions.joined(found or [_Decisions(jnp.zeros(0), jnp.zeros(0), Aim.blank(0))])

    def _without_nan(self, pair: _Pair, sides: Sequence[Path], added: PyTree) -> tuple[_Pair, Flag]:
        """A pair that a window has moved to where the model is undefined is given up, and counted."""
        if not self._by_windows:
            return pair, False
        lost = has_nan((sides, added)) & pair.alive
        return pair._replace(going=(pair.going[0] & ~lost, pair.going[1] & ~lost)), lost

    def _choices(self, process: Process, drawing: Drawing, name: str, value: PyTree) -> tuple[Choices, jax.Array]:
        """A draw's decisions, and their sizes: the law's own, plus the weight's slope in one direction of them all."""
        law, spare = drawing.laws[name], drawing.units[_SPARE]

        def choices_of(law: Distribution, value: PyTree) -> Choices:
            found = law.choices(value, spare, self.critical)
            assert found is not None
            return found

        def coefficients_at(moving: Mapping[int, Array]) -> jax.Array:
            there = Drawing(process.at([moving.get(i, x) for i, x in enumerate(process.leaves)]), drawing.path)
            there.values = drawing.values
            return choices_of(there.law(name), value).coefficients

        moving = {leaf: jnp.asarray(process.leaves[leaf]) for leaf in sorted(self.moving)}
        root = math.sqrt(sum(x.size for x in moving.values()))
        direction = {leaf: _uneven(stop_gradient(x), leaf) / root for leaf, x in moving.items()}
        slopes = jnp.nan_to_num(
            stop_gradient(jax.jvp(coefficients_at, (moving,), (direction,))[1]), nan=1, posinf=1, neginf=-1
        )
        choices = choices_of(law, value)
        if self.direct:
            choices, slopes = law.rebased(choices, slopes)
        masses = stop_gradient(choices.masses)
        # An outcome that cannot happen now still counts if it could at nearby parameters.
        counts = jnp.where(choices.possible, (masses > 0) & ((slopes != 0) | (not self.direct)), slopes != 0)
        return choices, jnp.where(counts & jnp.isfinite(masses), masses + abs(slopes), 0.0)

    def _advance(
        self, frozen: Process, pair: _Pair, paths: Sequence[Path], index: jax.Array, place: Place, undecided: Flag
    ) -> _Pair:
        """A pair ends once the two have the same future, which needs the same place in each stream too.

        Two that are out of step in a steady state each go on to a regeneration, where their futures have one law.
        They are `undecided` while the comparison that will part them is still to come.
        """
        sides = [
            choose(going, stop_gradient(new), old)
            for going, new, old in zip(pair.going, paths, pair.sides, strict=True)
        ]
        going = [own & frozen.going(side, index + 1) for own, side in zip(pair.going, sides, strict=True)]
        if self.out_of_step:
            going = [own & ~place.regenerates(side.state) for own, side in zip(going, sides, strict=True)]
        rounding = _ROUNDING if self.crossings is None else self.crossings.rounding
        rest = jax.tree.leaves(jax.tree.map(lambda a, b: alike(a, b, rounding), sides[0][1:], sides[1][1:]))
        same = functools.reduce(operator.and_, rest, frozen.same(sides[0].state, sides[1].state, rounding))
        over = (same & ~jnp.asarray(undecided) & going[0] & going[1]) | (
            self.trailing and pair.age + 1 >= 4 * place.lag
        )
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
        coefficients, sizes, aims = decisions
        if not len(sizes):
            return memory._replace(steps=memory.steps + free), jnp.asarray(False)
        ledger, no = memory.ledger.with_step(sizes, deciding & (memory.started == 0)), jnp.asarray(False)
        rate = jnp.where(memory.started == 0, ledger.rate(self.slots), memory.rate)
        own = chances(jnp.where(deciding, sizes, 0.0), rate)
        decision = decision_at(luck.below.astype(float) + memory.started, own)
        starts, place = decision < len(own), jnp.minimum(decision, len(own) - 1)
        rarity = 1 / jnp.where(starts, own[place], 1.0)
        weight = (
            variation(coefficients[place] * rarity)
            if self._order == 1
            else variation(coefficients[place]) ** 2 * rarity / 2
        )
        side, aim = stop_gradient((path, jax.tree.map(lambda x: x[place], aims)))
        pair = choose(starts, _Pair((side, side), (~no, ~no), jnp.int32(0), decision, weight, aim), memory.pair)
        pair = pair._replace(weight=jnp.where(pair.alive, pair.weight, 0.0))
        ledger = ledger._replace(pairs=ledger.pairs + starts, pair_steps=ledger.pair_steps + ~free)
        moves_on = free & ~starts
        steps, started = memory.steps + moves_on, jnp.where(moves_on, 0, memory.started + starts)
        return _Memory(memory.paths, steps, pair, started, rate, ledger, memory.direction), starts

    def _sums(self, pair: _Pair, sides: Sequence[Sequence[jax.Array]], waits: jax.Array, place: Place) -> Sums:
        own = [jnp.where(waits, 0.0, x) for x in sides[0]]
        up, down = (
            [jnp.where(going, stop_gradient(x), 0.0) for x in side]
            for side, going in zip(sides, pair.going, strict=True)
        )
        weights = {MAIN: pair.weight}
        if self.trailing:
            weights[SHORT] = jnp.where(pair.age < 2 * place.lag, pair.weight, 0.0)
        sums = {
            name: [x + weight * (a - b) for x, a, b in zip(own, up, down, strict=True)]
            for name, weight in weights.items()
        }
        if self._order > 1 and pair.aim is not None and not self._by_windows:
            apart = [pair.aim.tail * abs(a - b) for a, b in zip(up, down, strict=True)]
            sums |= {LEAPS: apart, SIZES: [stop_gradient(abs(x)) for x in own]}
        return sums

    def _is_blind(self, name: str, splits_see: bool) -> bool:
        """Whether a rate or probability of zero in this draw would go unseen."""
        return splits_see != (name in self.draws) if self.critical else not splits_see


def _uneven(x: jax.Array, leaf: int) -> jax.Array:
    """Each element moves by its own amount, so that no difference of parameters stays at zero."""
    return (1 + abs(x)) * np.random.default_rng(leaf).uniform(0.5, 1, x.shape).astype(x.dtype)


def _on_phantom(move: Move, going: jax.Array) -> list[Check]:
    """A phantom's failure rules out the method, not the model."""
    idle = ~(going & move.going)
    return [
        Check(holds | idle, f"on a phantom path, {message}", values, "pathwise" if kind == "error" else kind)
        for holds, message, values, kind in move.checks
        if kind != "pathwise"
    ]
