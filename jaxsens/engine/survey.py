"""A pilot for steady state: which state recurs most, and how long the system remembers."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.blueprint import Blueprint
from jaxsens.engine.path import Path, Process, choose
from jaxsens.engine.simulator import Tally
from jaxsens.engine.walker import MAIN, Place, Stride, Walker, columns

PILOT_LANES = 128


@dataclass(frozen=True)
class Surveyor(Walker):
    """Sums the state's leaves, the measures and their squares, and keeps the state at a step.

    Its arguments are that step, and the anchor whose visits are counted: whether there is one, and its leaves.
    """

    def step(self, process: Process, path: Path, memory: None, place: Place) -> Stride:
        move = process.move(process.draw(path, place.noise), place.index, place.recording)
        leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(path.state)]
        live = [leaf for leaf, live in zip(leaves, process.blueprint.live, strict=True) if live]
        features = [jnp.where(place.recording & jnp.isfinite(leaf), leaf, 0.0).sum() for leaf in live]
        features += [jnp.asarray(column, float) for column in columns(move.observations)]
        state = jnp.concatenate([jnp.zeros(1), *(leaf.ravel() for leaf in leaves)])
        sums = {MAIN: features, "squares": [x * x for x in features]}
        last, anchored, anchor = place.arguments
        anchor = choose(anchored, anchor, jax.tree.leaves(process.start().state))
        sums["visits"] = [process.same(move.path.state, anchor) & place.recording]
        return Stride(move, memory, sums | {"state": [jnp.where(place.index == last, state, 0.0)]})


class Survey(NamedTuple):
    means: np.ndarray  # (lane, feature)
    spread: np.ndarray  # each feature's standard deviation
    memory: float  # the longest integrated autocorrelation time among the features, in steps
    commonest: list[np.ndarray] | None  # the leaves of the state that most lanes ended in, or None where all differ

    @classmethod
    def of(cls, tally: Tally, length: int, blueprint: Blueprint) -> "Survey":
        means, squares = (np.asarray(tally.sums[name])[:PILOT_LANES, 0] / length for name in (MAIN, "squares"))
        with np.errstate(all="ignore"):
            variance = squares.mean(0) - means.mean(0) ** 2
            varies = variance > 1e-10 * squares.mean(0)
            times = length * means.var(0, ddof=1)[varies] / variance[varies]
        memory = max(times.max(initial=1.0), 1.0) if np.isfinite(squares).all() else np.inf
        return cls(
            means,
            np.sqrt(abs(variance)),
            memory,
            _commonest(np.asarray(tally.sums["state"])[:PILOT_LANES, 0, 1:, 0], blueprint),
        )

    def agrees_with(self, earlier: "Survey") -> bool:
        change = self.means - earlier.means
        allowed = (
            4.5 * change.std(0, ddof=1) / np.sqrt(PILOT_LANES) + 1e-9 * abs(self.means).mean(0) + 0.01 * self.spread
        )
        return bool((abs(change.mean(0)) <= allowed).all())


def _commonest(states: np.ndarray, blueprint: Blueprint) -> list[np.ndarray] | None:
    shapes = jax.tree.leaves(blueprint.state)
    sizes = [shape.size for shape in shapes]
    keys = [tuple(state[np.repeat(blueprint.live, sizes).astype(bool)]) for state in states]
    key, count = Counter(keys).most_common(1)[0]
    if count < 2:
        return None
    parts = np.split(states[keys.index(key)], np.cumsum(sizes)[:-1])
    return [part.reshape(like.shape).astype(like.dtype) for part, like in zip(parts, shapes, strict=False)]
