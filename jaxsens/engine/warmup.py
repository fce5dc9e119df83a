"""A pilot for steady state: which state recurs most, and how long the system and its derivatives remember."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxsens.arrays import choose
from jaxsens.engine.derivatives import Forward, Walk
from jaxsens.engine.estimator_step import MAIN, EstimatorStep, StepContext, StepResult, Sums, columns
from jaxsens.engine.model_spec import ModelSpec
from jaxsens.engine.path import Path, Process
from jaxsens.engine.scan import LaneReport
from jaxsens.engine.simulator import GroupSums
from jaxsens.engine.simulator_spec import Inputs

PILOT_LANES = 128
_FALSE_ALARM = 1e-3  # the chance that a test over all the features finds a change in a system that has settled


@dataclass(frozen=True)
class WarmupPilot(EstimatorStep):
    """The warm-up pilot's estimator step. It sums the state, the measures and their squares, and keeps one state.

    Its arguments are the step whose state is kept, whether a regeneration state is given, and that state's leaves.
    Visits to it, or else to the initial state, are counted.
    """

    held: frozenset[str] = frozenset()  # the draws that do not move with the parameters

    def step(self, process: Process, path: Path, memory: None, place: StepContext) -> StepResult:
        drawing = process.draw(path, place.noise, held=self.held)
        move = process.move(drawing, place.index, place.recording)
        leaves = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(path.state)]
        live = [leaf for leaf, live in zip(leaves, process.model_spec.live, strict=True) if live]
        live = [jnp.where(place.recording & jnp.isfinite(leaf), leaf, 0.0) for leaf in live]
        features = jnp.concatenate([*live, jnp.array(columns(move.observations), float)])
        state = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), *leaves]))
        sums = {MAIN: [features], "squares": [features * features]}
        last, has_regeneration_state, regeneration_state = place.arguments
        regeneration_state = choose(has_regeneration_state, regeneration_state, jax.tree.leaves(process.start().state))
        sums["visits"] = [process.same(move.path.state, regeneration_state) & place.recording]
        return StepResult(move, memory, sums | {"state": [jnp.where(place.index == last, state, 0.0)]})


@dataclass(frozen=True)
class AlongOneDirection(Forward):
    """Derivatives up to `order` along a direction in which every value moves, each by its own amount."""

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        direction = np.random.default_rng(0).uniform(0.5, 1, len(values)) * jnp.where(values == 0, 1, abs(values))
        along = Forward(self.order, plainly=True)
        return along(lambda shift, mode: walk(values + shift[0] * direction, mode), jnp.zeros(1), inputs)


class WarmupSummary(NamedTuple):
    """The statistics of a warm-up pilot, used to judge whether it has reached steady state and where it regenerates.

    A feature is a number in the state or a column of a measure's sums.
    """

    means: np.ndarray  # (lane, feature)
    spread: np.ndarray  # each feature's standard deviation
    slopes: np.ndarray  # (lane, derivative of a feature's mean or mean square)
    times: np.ndarray  # each feature's integrated autocorrelation time, in steps; zero where it does not vary
    commonest: list[np.ndarray] | None  # the leaves of the state that most lanes ended in, or None where all differ

    @classmethod
    def of(cls, group_sums: GroupSums, length: int, model_spec: ModelSpec) -> "WarmupSummary":
        moments = [np.asarray(group_sums.sums[name])[:PILOT_LANES, ..., 0] / length for name in (MAIN, "squares")]
        (means, squares), slopes = (
            (moment[:, 0] for moment in moments),
            np.hstack([moment[:, 1:] for moment in moments]),
        )
        with np.errstate(all="ignore"):
            variance = squares.mean(0) - means.mean(0) ** 2
            times = np.where(variance > 1e-10 * squares.mean(0), length * means.var(0, ddof=1) / variance, 0.0)
        times = np.where(np.isfinite(squares).all(0), times, math.inf)
        commonest = _commonest(_states(group_sums), model_spec)
        return cls(means, np.sqrt(abs(variance)), slopes.reshape(PILOT_LANES, -1), times, commonest)

    @property
    def memory(self) -> float:
        """The longest integrated autocorrelation time of any feature, in steps, and at least one."""
        return float(self.times.max(initial=1.0))

    def agrees_with(self, earlier: "WarmupSummary") -> bool:
        return _agree(self.means, earlier.means, 1e-9 * abs(self.means).mean(0) + 0.01 * self.spread)

    def slopes_agree_with(self, earlier: "WarmupSummary") -> bool:
        """A slope that is NaN is left for the run to explain. One that has died away to nothing has settled."""
        with np.errstate(all="ignore"):
            now, before = (np.nan_to_num(summary.slopes, posinf=0, neginf=0) for summary in (self, earlier))
            return _agree(now, before, 1e-3 * abs(now).mean(0) + 1e-9 * abs(now).max(initial=0) + 1e-30)


def _agree(now: np.ndarray, before: np.ndarray, negligible: np.ndarray) -> bool:
    change = now - before
    stderr = change.std(0, ddof=1) / np.sqrt(PILOT_LANES)
    return bool((abs(change.mean(0)) <= _critical_value(change.shape[1]) * stderr + negligible).all())


def _critical_value(tests: int) -> float:
    """In standard errors, with Bonferroni's allowance for the number of tests."""
    return max(4.5, -float(scipy.special.stdtrit(PILOT_LANES - 1, _FALSE_ALARM / 2 / max(tests, 1))))


def in_phase(group_sums: GroupSums, model_spec: ModelSpec) -> np.ndarray:
    """The places of the features that follow a calendar, from a warm-up pilot of one step.

    That pilot holds each lane's state twice: at a step that all lanes share, and at a later one of the lane's own. In
    a system that forgets its start the two have one distribution. Under a calendar, the first lie closer together.
    This is a sign test of that, and so assumes nothing of the distribution.
    """
    shared = np.nan_to_num(_states(group_sums)[:, _live_elements(model_spec)], posinf=0, neginf=0)
    staggered = np.asarray(group_sums.sums[MAIN])[:PILOT_LANES, 0, : shared.shape[1], 0]
    centre = np.median(np.concatenate([shared, staggered]), 0)
    signs = np.sign(abs(staggered - centre) - abs(shared - centre))
    # Where all lanes were alike but differ from what came later, the median of them all may lie anywhere between.
    alike = np.ptp(shared, axis=0) <= 1e-3 * np.ptp(staggered, axis=0)
    signs = np.where(alike, staggered != shared, signs)
    varies = staggered.std(0) > 1e-3 * abs(staggered.mean(0) - shared.mean(0)) + 1e-9 * abs(
        staggered.mean(0)
    )  # not only dying away
    return np.flatnonzero(varies & (signs.sum(0) > _critical_value(shared.shape[1]) * np.sqrt(abs(signs).sum(0))))


def _states(group_sums: GroupSums) -> np.ndarray:
    return np.asarray(group_sums.sums["state"])[:PILOT_LANES, 0, 1:, 0]


def _live_elements(model_spec: ModelSpec) -> np.ndarray:
    return np.repeat(model_spec.live, [shape.size for shape in jax.tree.leaves(model_spec.state)]).astype(bool)


def _commonest(states: np.ndarray, model_spec: ModelSpec) -> list[np.ndarray] | None:
    shapes = jax.tree.leaves(model_spec.state)
    sizes = [shape.size for shape in shapes]
    keys = [(state + 0.0).tobytes() for state in states[:, _live_elements(model_spec)]]
    key, count = Counter(keys).most_common(1)[0]
    if count < 2:
        return None
    parts = np.split(states[keys.index(key)], np.cumsum(sizes)[:-1])
    return [part.reshape(like.shape).astype(like.dtype) for part, like in zip(parts, shapes, strict=False)]
