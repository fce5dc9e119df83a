"""Weak derivatives and SPA: a weight times the difference between two continuations of the path.

A pair of phantoms starts wherever a draw has a `Split`, runs on the path's own uniforms, and retires when the two
meet. When every slot is taken, one of two pairs survives at random and inherits the weight of both.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.checks import Check
from jaxsens.distributions.base import Split, Unit
from jaxsens.engine.path import Drawing, Move, Path, Process, choose
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.walker import Place, Stride, Walker, columns
from jaxsens.estimators.likelihood import empty_mass, held_fixed
from jaxsens.jaxprs.marks import variation

_SPARE, _THINNING = "~spare", "~thinning"


class Pair(NamedTuple):
    plus: Path
    minus: Path
    weight: Any  # zero, with the pair's weight for each parameter as its derivative
    mass: Any  # zero in a free slot


class Start(NamedTuple):
    """The draw that sets a new pair apart, where `taken`."""

    taken: Any
    draw: str
    split: Split


@dataclass(frozen=True)
class Phantoms(Walker):
    critical: bool  # SPA, which keeps the pathwise term, rather than weak derivatives
    terms: tuple[tuple[str, int], ...]  # the splits that depend on the parameters: (draw, position)
    slots: int
    moving: tuple[int, ...]  # the leaves of the parameters that are differentiated

    closes: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.slots - self.slots % len(self.terms) if len(self.terms) < self.slots else self.slots

    def streams(self) -> Mapping[str, Stream]:
        return {_SPARE: Stream(()), _THINNING: Stream((len(self.terms),))}

    def start(self, process: Process, path: Path, extra: Any) -> Any:
        return [Pair(stop_gradient(path), stop_gradient(path), jnp.zeros(()), jnp.zeros(()))] * self.size

    def busy(self, memory: Any) -> Any:
        return sum(pair.mass for pair in memory) > 0

    def step(self, process: Process, path: Path, memory: Any, place: Place) -> Stride:
        drawing = process.draw(path, place.noise, None if self.critical else held_fixed)
        move = process.move(drawing, place.index, place.recording)
        pairs, starts = self._spawn(process, drawing, list(memory), place)
        frozen, sums, checks = process.at(stop_gradient(process.leaves)), columns(move.observations), []
        for slot, pair in enumerate(pairs):
            plus, minus = _move_pair(frozen, pair, starts[slot], place)
            alive = pair.mass > 0
            sums = [
                total + pair.weight * stop_gradient(jnp.where(alive, 1.0 * up - down, 0.0))
                for total, up, down in zip(sums, columns(plus.observations), columns(minus.observations), strict=True)
            ]
            for side in (plus, minus):
                idle = ~(alive & side.going)
                checks += [_on_phantom(check, idle) for check in side.checks if check.kind != "pathwise"]
            pairs[slot] = _retire(frozen, pair, stop_gradient(plus.path), stop_gradient(minus.path))
        blind = [name for name, law in drawing.laws.items() if self._is_blind(name, law.splits_see_empty_mass)]
        return Stride(move, pairs, {"main": sums, "edge": [empty_mass(drawing, blind, place.running)]}, checks)

    def _is_blind(self, name: str, splits_see: bool) -> bool:
        """Whether a rate or probability of zero in this draw would go unseen."""
        return splits_see != (name in dict(self.terms)) if self.critical else not splits_see

    def _spawn(self, process: Process, drawing: Drawing, pairs: list[Pair], place: Place) -> Any:
        path = stop_gradient(drawing.path)
        going = place.recording if path.going is None else path.going
        luck = process.source.units(place.noise, {})[_THINNING].below
        starts: list[list[Start]] = [[] for _ in pairs]
        for index, (name, split) in enumerate(self._splits(process, drawing, place)):
            mass = stop_gradient(jnp.asarray(split.mass, float))
            mass = jnp.where(drawing.if_needed(name, going & split.possible & jnp.isfinite(mass), False), mass, 0.0)
            weight = jnp.where(mass > 0, variation(jnp.asarray(split.coefficient, float)), 0.0)
            own = range(index % len(pairs), len(pairs), len(self.terms))
            lightest = functools.reduce(jnp.minimum, [pairs[slot].mass for slot in own])
            unplaced = mass > 0
            for slot in own:
                old = pairs[slot]
                here = unplaced & (old.mass == lightest)
                unplaced &= ~here
                total = old.mass + jnp.where(here, mass, 0.0)
                taken = here & (luck[index] * total < mass)
                survivor = jnp.where(taken, mass, old.mass)
                scale = total / jnp.where(survivor > 0, survivor, 1.0)
                plus, minus = choose(taken, (path, path), old[:2])
                pairs[slot] = Pair(plus, minus, jnp.where(taken, weight, old.weight) * scale, total)
                starts[slot] = [start._replace(taken=start.taken & ~taken) for start in starts[slot]]
                starts[slot].append(Start(taken, name, stop_gradient(split._replace(coefficient=None))))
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

    def _of(self, law: Any, value: Any, spare: Unit) -> Sequence[Split]:
        return law.critical_splits(value, spare) if self.critical else law.splits(value, spare)


def _nudged(x: jax.Array, leaf: int) -> jax.Array:
    """Each element moves by its own amount, so that no difference of parameters stays at zero."""
    return x + 1e-4 * (1 + abs(x)) * np.random.default_rng(leaf).uniform(0.5, 1, x.shape)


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
    ended = False
    if plus.going is not None:
        plus, minus = choose(pair.plus.going, plus, pair.plus), choose(pair.minus.going, minus, pair.minus)
        ended = ~plus.going & ~minus.going
    rest = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), plus[1:], minus[1:]))
    done = ended | functools.reduce(operator.and_, rest, process.same(plus.state, minus.state))
    return Pair(plus, minus, jnp.where(done, 0.0, pair.weight), jnp.where(done, 0.0, pair.mass))


def _on_phantom(check: Check, idle: Any) -> Check:
    """A phantom's failure rules out the method, not the model."""
    kind = "pathwise" if check.kind == "error" else check.kind
    return Check(check.holds | idle, f"on a phantom path, {check.message}", check.values, kind)
