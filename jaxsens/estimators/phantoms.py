"""Phantoms: two continuations of a path, Y⁺ and Y⁻, whose difference times a weight is a term of a derivative.

A pair starts wherever a draw has a `Split`, runs on the path's own uniforms, and retires when the two meet.
"""

import functools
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
from jaxsens.distributions.base import Distribution, Split, Unit
from jaxsens.engine.blueprint import Subject
from jaxsens.engine.derivatives import Forward
from jaxsens.engine.gates import Gate
from jaxsens.engine.path import Drawing, Move, Path, Process, alike, choose, held_fixed
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.walker import EDGE, MAIN, Place, Stride, Walker, columns, empty_mass
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.lr import LR
from jaxsens.estimators.method import Method
from jaxsens.estimators.slots import Claim, admit, slots_for, slots_in_use
from jaxsens.jaxprs.marks import variation

_SPARE, _THINNING = "~spare", "~thinning"


Splits = tuple[tuple[str, int], ...]  # each as its draw, and its place among that draw's splits
_ROUNDING = 1e-12  # two paths may reach one state by different arithmetic
_PHANTOM_COST = 4  # in plain steps


def splits_of(estimator: Estimator) -> Splits:
    """Those whose weight depends on the estimator's parameters."""
    found = estimator.findings.splits.items()
    return tuple((name, i) for name, own in found for i, split in enumerate(own) if split.moves & estimator.leaves)


@dataclass(frozen=True)
class WithPhantoms(Method):
    """Adds phantoms to a method, wherever a split depends on the parameters."""

    slots: int = 1

    def __post_init__(self) -> None:
        whole_number("slots", self.slots, 1, 32)

    def walker(self, estimator: Estimator, gate: Gate) -> Walker:
        if not (splits := splits_of(estimator)):
            return super().walker(estimator, gate)
        return Phantoms(self.pathwise, splits, slots_in_use(self.slots, len(splits)), estimator.leaves)

    def differentiation(self, estimator: Estimator) -> Forward:
        return Forward() if splits_of(estimator) else super().differentiation(estimator)

    def cost(self, estimator: Estimator) -> float:
        return super().cost(estimator) + _PHANTOM_COST * self.walker(estimator, Gate()).side_paths

    def gives_way(self, subject: Subject, valid: Sequence[Method]) -> bool:
        """Two paths that have used a stream a different number of times never rejoin."""
        return LR() in valid and any(stream.on_demand for stream in subject.blueprint.streams.values())


class Pair(NamedTuple):
    plus: Path
    minus: Path
    claim: Claim  # its weight is zero, with the pair's weight for each parameter as its derivative


class Start(NamedTuple):
    """The draw that sets a new pair apart, where `taken`."""

    taken: jax.Array
    draw: str
    split: Split


@dataclass(frozen=True)
class Phantoms(Walker):
    critical: bool  # SPA, which keeps the pathwise term, rather than weak derivatives
    terms: Splits
    slots: int
    moving: frozenset[int]  # the leaves of the parameters that are differentiated

    closes: ClassVar[bool] = False
    overrun: ClassVar[str | None] = "its phantom paths do not rejoin, as a steady state needs"

    @property
    def side_paths(self) -> int:
        return 2 * self.slots

    def streams(self) -> Mapping[str, Stream]:
        return {_SPARE: Stream(()), _THINNING: Stream((len(self.terms),))}

    def start(self, process: Process, path: Path, arguments: PyTree) -> list[Pair]:
        return [Pair(stop_gradient(path), stop_gradient(path), Claim(jnp.zeros(()), jnp.zeros(())))] * self.slots

    def busy(self, memory: list[Pair]) -> Flag:
        return sum(pair.claim.mass for pair in memory) > 0

    def step(self, process: Process, path: Path, memory: list[Pair], place: Place) -> Stride:
        drawing = process.draw(path, place.noise, None if self.critical else held_fixed)
        move = process.move(drawing, place.index, place.recording)
        pairs, starts = self._spawn(process, drawing, list(memory), place)
        frozen, sums, checks = process.at(stop_gradient(process.leaves)), columns(move.observations), []
        for slot, pair in enumerate(pairs):
            plus, minus = _move_pair(frozen, pair, starts[slot], place)
            alive = pair.claim.mass > 0
            sums = [
                total + pair.claim.weight * stop_gradient(jnp.where(alive, 1.0 * up - down, 0.0))
                for total, up, down in zip(sums, columns(plus.observations), columns(minus.observations), strict=True)
            ]
            for side in (plus, minus):
                idle = ~(alive & side.going)
                checks += [_on_phantom(check, idle) for check in side.checks if check.kind != "pathwise"]
            pairs[slot] = _retire(frozen, pair, stop_gradient(plus.path), stop_gradient(minus.path))
        blind = [name for name, law in drawing.laws.items() if self._is_blind(name, law.splits_see_empty_mass)]
        return Stride(move, pairs, {MAIN: sums, EDGE: [empty_mass(drawing, blind, place.running)]}, checks)

    def _is_blind(self, name: str, splits_see: bool) -> bool:
        """Whether a rate or probability of zero in this draw would go unseen."""
        return splits_see != (name in dict(self.terms)) if self.critical else not splits_see

    def _spawn(
        self, process: Process, drawing: Drawing, pairs: list[Pair], place: Place
    ) -> tuple[list[Pair], list[list[Start]]]:
        """The pairs with this step's newcomers among them, and for each slot how its pair may start."""
        path = stop_gradient(drawing.path)
        going = place.recording if path.going is None else path.going
        luck = process.source.units(place.noise, {})[_THINNING].below
        starts: list[list[Start]] = [[] for _ in pairs]
        for index, (name, split) in enumerate(self._splits(process, drawing, place)):
            mass = stop_gradient(jnp.asarray(split.mass, float))
            mass = jnp.where(drawing.if_needed(name, going & split.possible & jnp.isfinite(mass), False), mass, 0.0)
            weight = jnp.where(mass > 0, variation(jnp.asarray(split.coefficient, float)), 0.0)
            own = slots_for(index, len(self.terms), self.slots)
            outcomes = admit([pairs[slot].claim for slot in own], Claim(mass, weight), luck[index])
            for slot, (claim, taken) in zip(own, outcomes, strict=True):
                plus, minus = choose(taken, (path, path), pairs[slot][:2])
                pairs[slot] = Pair(plus, minus, claim)
                starts[slot] = [start._replace(taken=start.taken & ~taken) for start in starts[slot]]
                starts[slot].append(Start(taken, name, stop_gradient(split._replace(coefficient=0.0))))
        return pairs, starts

    def _splits(self, process: Process, drawing: Drawing, place: Place) -> list[tuple[str, Split]]:
        """The terms in this step. One that cannot happen now still counts if it could at nearby parameters."""
        spare = process.source.units(place.noise, {})[_SPARE]
        leaves = [_nudged(x, leaf) if leaf in self.moving else x for leaf, x in enumerate(process.leaves)]
        nearby = Drawing(process.at(stop_gradient(leaves)), drawing.path)
        nearby.values = drawing.values
        found = {}
        for name in dict(self.terms):
            here, there = (self._of(law, drawing.values[name], spare) for law in (drawing.laws[name], nearby.law(name)))
            found[name] = [a._replace(possible=a.possible | b.possible) for a, b in zip(here, there, strict=True)]
        return [(name, found[name][position]) for name, position in self.terms]

    def _of(self, law: Distribution, value: PyTree, spare: Unit) -> Sequence[Split]:
        return law.critical_splits(value, spare) if self.critical else law.splits(value, spare)


def _nudged(x: Array, leaf: int) -> Array:
    """Each element moves by its own amount, so that no difference of parameters stays at zero."""
    return x + 1e-4 * (1 + jnp.abs(x)) * np.random.default_rng(leaf).uniform(0.5, 1, x.shape)


def _move_pair(process: Process, pair: Pair, starts: Sequence[Start], place: Place) -> tuple[Move, Move]:
    plus, minus = Drawing(process, pair.plus), Drawing(process, pair.minus)
    units = [process.units(place.noise._replace(ahead=None), side.path) for side in (plus, minus)]
    for name in process.blueprint.streams:
        values = plus.law(name).draw_pair(minus.law(name), units[0][name], units[1][name])
        for start in starts:
            if start.draw == name:
                values = choose(start.taken, (start.split.plus, start.split.minus), values)
        plus.values[name], minus.values[name] = values
    return process.move(plus, place.index), process.move(minus, place.index)


def _retire(process: Process, pair: Pair, plus: Path, minus: Path) -> Pair:
    """Free the slot once the two paths have the same future, which needs the same place in each stream too."""
    ended: Flag = False
    if pair.plus.going is not None and pair.minus.going is not None:
        plus, minus = choose(pair.plus.going, plus, pair.plus), choose(pair.minus.going, minus, pair.minus)
        ended = ~jnp.asarray(plus.going) & ~jnp.asarray(minus.going)
    rest = jax.tree.leaves(jax.tree.map(lambda a, b: alike(a, b, _ROUNDING), plus[1:], minus[1:]))
    done = ended | functools.reduce(operator.and_, rest, process.same(plus.state, minus.state, _ROUNDING))
    return Pair(plus, minus, Claim(*(jnp.where(done, 0.0, x) for x in pair.claim)))


def _on_phantom(check: Check, idle: jax.Array) -> Check:
    """A phantom's failure rules out the method, not the model."""
    kind = "pathwise" if check.kind == "error" else check.kind
    return Check(check.holds | idle, f"on a phantom path, {check.message}", check.values, kind)
