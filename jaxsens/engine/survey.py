"""A pilot for steady state: which state recurs most, and how long the system and its derivatives remember."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import choose
from jaxsens.engine.blueprint import Blueprint
from jaxsens.engine.derivatives import Forward, Walk
from jaxsens.engine.design import Inputs
from jaxsens.engine.path import Path, Process, held_fixed
from jaxsens.engine.scan import LaneReport
from jaxsens.engine.simulator import Tally
from jaxsens.engine.walker import MAIN, Place, Stride, Sums, Walker, columns

PILOT_LANES = 128
_FEATURES = 16  # of one array in the state; further elements are added to these in turn


@dataclass(frozen=True)
class Surveyor(Walker):
    """Sums the state's numbers, the measures and their squares, and keeps the state at a step.

    Its arguments are that step, and the anchor whose visits are counted: whether there is one, and its leaves.
    """

    fixed_draws: bool = False

    def step(self, process: Process, path: Path, memory: None, place: Place) -> Stride:
        drawing = process.draw(path, place.noise, held_fixed if self.fixed_draws else None)
        move = process.move(drawing, place.index, place.recording)
        leaves = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(path.state)]
        live = [leaf for leaf, live in zip(leaves, process.blueprint.live, strict=True) if live]
        features = [x for leaf in live for x in _folded(jnp.where(place.recording & jnp.isfinite(leaf), leaf, 0.0))]
        features += [jnp.asarray(column, float) for column in columns(move.observations)]
        state = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), *leaves]))
        sums = {MAIN: features, "squares": [x * x for x in features]}
        last, anchored, anchor = place.arguments
        anchor = choose(anchored, anchor, jax.tree.leaves(process.start().state))
        sums["visits"] = [process.same(move.path.state, anchor) & place.recording]
        return Stride(move, memory, sums | {"state": [jnp.where(place.index == last, state, 0.0)]})


def _folded(x: jax.Array) -> tuple[jax.Array, ...]:
    """Apart, so that a slow element does not hide behind a noisy one."""
    return jnp.unstack(x if len(x) <= _FEATURES else jnp.pad(x, (0, -len(x) % _FEATURES)).reshape(-1, _FEATURES).sum(0))


@dataclass(frozen=True)
class AlongOneDirection(Forward):
    """Derivatives up to `order` along a direction in which every value moves, each by its own amount."""

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        direction = np.random.default_rng(0).uniform(0.5, 1, len(values)) * jnp.where(values == 0, 1, abs(values))
        along = Forward(self.order, plainly=True)
        return along(lambda shift, mode: walk(values + shift[0] * direction, mode), jnp.zeros(1), inputs)


class Survey(NamedTuple):
    means: np.ndarray  # (lane, feature)
    spread: np.ndarray  # each feature's standard deviation
    slopes: np.ndarray  # (lane, derivative of a feature's mean or mean square)
    memory: float  # the longest integrated autocorrelation time among the features, in steps
    commonest: list[np.ndarray] | None  # the leaves of the state that most lanes ended in, or None where all differ

    @classmethod
    def of(cls, tally: Tally, length: int, blueprint: Blueprint) -> "Survey":
        found = [np.asarray(tally.sums[name])[:PILOT_LANES] / length for name in (MAIN, "squares")]
        (means, squares), slopes = (own[:, 0] for own in found), np.hstack([own[:, 1:] for own in found])
        with np.errstate(all="ignore"):
            variance = squares.mean(0) - means.mean(0) ** 2
            varies = variance > 1e-10 * squares.mean(0)
            times = length * means.var(0, ddof=1)[varies] / variance[varies]
        memory = max(times.max(initial=1.0), 1.0) if np.isfinite(squares).all() else math.inf
        commonest = _commonest(np.asarray(tally.sums["state"])[:PILOT_LANES, 0, 1:, 0], blueprint)
        return cls(means, np.sqrt(abs(variance)), slopes.reshape(PILOT_LANES, -1), memory, commonest)

    def agrees_with(self, earlier: "Survey") -> bool:
        return _agree(self.means, earlier.means, 1e-9 * abs(self.means).mean(0) + 0.01 * self.spread)

    def slopes_agree_with(self, earlier: "Survey") -> bool:
        """A slope that is NaN is left for the run to explain. One that has died away to nothing has settled."""
        with np.errstate(all="ignore"):
            now, before = (np.nan_to_num(own.slopes, posinf=0, neginf=0) for own in (self, earlier))
            return _agree(now, before, 1e-3 * abs(now).mean(0) + 1e-9 * abs(now).max(initial=0) + 1e-30)


def _agree(now: np.ndarray, before: np.ndarray, negligible: np.ndarray) -> bool:
    change = now - before
    return bool((abs(change.mean(0)) <= 4.5 * change.std(0, ddof=1) / np.sqrt(PILOT_LANES) + negligible).all())


def _commonest(states: np.ndarray, blueprint: Blueprint) -> list[np.ndarray] | None:
    shapes = jax.tree.leaves(blueprint.state)
    sizes = [shape.size for shape in shapes]
    keys = [tuple(state[np.repeat(blueprint.live, sizes).astype(bool)]) for state in states]
    key, count = Counter(keys).most_common(1)[0]
    if count < 2:
        return None
    parts = np.split(states[keys.index(key)], np.cumsum(sizes)[:-1])
    return [part.reshape(like.shape).astype(like.dtype) for part, like in zip(parts, shapes, strict=False)]
