"""Importance sampling: paths are drawn from a mixture of tilts, and each observation is weighted back.

A path follows one component of the mixture, or none. With T_k its likelihood so far under component k, over that under
the model, the weight is 1 / (α_0 + Σ α_k T_k). The untilted share α_0 bounds it (Hesterberg, 1995), and gives the
length of a cycle and every measure that is not rare.

A component may begin at a random step, for an event that can happen at any time (Chan and Lai, 2007). It ends once its
event has happened, so that a cycle can end (Goyal and others, 1992).
"""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Real, choose
from jaxsens.engine.estimator_step import EDGE, SUPPORT, EstimatorStep, StepContext, StepResult
from jaxsens.engine.path import Drawing, Make, Move, Path, Process
from jaxsens.engine.schemes import Batches, Cycles, ReplicationScheme
from jaxsens.engine.uniforms import Stream
from jaxsens.horizons import Tick
from jaxsens.measures.measure import Part
from jaxsens.models.outputs import TIME, Outputs, bare
from jaxsens.sampling.families import Family, Parameter, Parameters, Scores, family_of
from jaxsens.sampling.tilts import Tilt, TiltInputs
from jaxsens.sampling.wrapping import Wrapper
from jaxsens.stats.histogram import Histograms

_CHOICE = "~component"


class Weighting(NamedTuple):
    """What a lane carries since its path or cycle began."""

    choice: jax.Array  # a uniform, which picks its component and the step at which that begins
    age: jax.Array  # in steps
    ratios: jax.Array  # T_k
    has_happened: jax.Array  # by watched event


class TiltedStep(NamedTuple):
    """One step under the mixture, before it is weighted."""

    result: StepResult
    weighting: Weighting
    block: jax.Array
    scores: Scores  # of the tilt that the lane followed; zero where it followed none
    follows: jax.Array  # by component
    log_ratios: jax.Array  # the same, of this step's draws


@dataclass(frozen=True)
class Tilted(Wrapper):
    """An estimator step that runs another on tilted draws, and weights its sums."""

    scheme: ReplicationScheme
    components: int
    watched: tuple[str, ...]  # the measure of each watched event
    served: tuple[int | None, ...]  # by simulated part, the place of its event if it has one

    @classmethod
    def around(
        cls, inner: EstimatorStep, scheme: ReplicationScheme, tilt: Tilt, parts: Sequence[Part]
    ) -> EstimatorStep:
        places = {event.label: place for place, event in enumerate(tilt.events)}
        watched, served = (
            tuple(event.measure for event in tilt.watched),
            tuple(places.get(part.label) for part in parts),
        )
        return cls(inner, scheme, tilt.size, watched, served) if tilt.size else inner

    def streams(self) -> Mapping[str, Stream]:
        return {**self.inner.streams(), _CHOICE: Stream(())}

    def start(self, process: Process, path: Path, arguments: PyTree) -> tuple[PyTree, Weighting]:
        return self.inner.start(process, path, arguments), self._fresh()

    def _fresh(self) -> Weighting:
        return Weighting(jnp.zeros(()), jnp.zeros(()), jnp.ones(self.components), jnp.zeros(len(self.watched), bool))

    def step(self, process: Process, path: Path, memory: tuple[PyTree, Weighting], place: StepContext) -> StepResult:
        result, weighting = self.tilted_step(process, path, memory, place)[:2]
        weight = _weight(place.tilt.shares, weighting)
        flags = {name: columns for name, columns in result.sums.items() if name in (EDGE, SUPPORT)}
        sums = jax.tree.map(lambda column: column * weight, result.sums) | flags
        observations = [
            seen if seen.weight is None else seen._replace(weight=seen.weight * weight)
            for seen in result.move.observations
        ]
        move = result.move._replace(observations=observations)
        return result._replace(move=move, memory=(result.memory, weighting), sums=sums)

    def tilted_step(
        self, process: Process, path: Path, memory: tuple[PyTree, Weighting], place: StepContext
    ) -> TiltedStep:
        (inner_memory, before), inputs = memory, place.tilt
        is_live = process.going(path, place.index) & (True if place.running is None else place.running)
        is_live = jnp.asarray(is_live & (place.recording if isinstance(self.scheme, Cycles) else True))
        choice = jnp.where(before.age == 0, process.units(place.noise, path)[_CHOICE].below, before.choice)
        progress = self._progress(process, path, place, before.age)
        if process.bound_study.courses:  # a component for one of a measure's times ends there
            progress = progress / inputs.shares_of_horizon
        block = _block(jnp.minimum(progress, 1), inputs.tilts.shape[1], inputs.typical_steps)
        # The chance that each component has begun by now, given that the lane follows it.
        begun = jnp.where(inputs.at_once, 1.0, jnp.minimum(progress, 1))
        first = jnp.cumsum(inputs.shares) - inputs.shares
        is_rare = (inputs.low == inputs.high) | jnp.isinf(inputs.high - inputs.low)  # or typical draws may bring it
        has_ended = before.has_happened | (is_rare & self._about_to_happen(process, path, place))
        is_on = is_live & ~((inputs.enders[:, None] == np.arange(len(self.watched))) & has_ended).any(1)
        is_on &= progress <= 1 + 1e-6
        is_on &= before.ratios < _largest_ratio()  # a tilt that has gone so far may lead nowhere, and never end
        follows = is_on & (choice >= first) & (choice < first + inputs.shares * begun)

        draws, tilted = _TiltedDraws(self._tilts_at(place, block), follows), copy.copy(process)
        tilted.tilted_draw = draws
        result = self.inner.step(tilted, path, inner_memory, place)

        largest = jnp.finfo(before.ratios.dtype).max
        since_begun = jnp.maximum(before.ratios - (1 - begun), 0) * jnp.minimum(jnp.exp(draws.log_ratios), largest)
        ratios = jnp.where(is_on, jnp.minimum(1 - begun + since_begun, largest), before.ratios)
        has_happened = before.has_happened | self._happens(process, result.move, place)
        weighting = Weighting(choice, before.age + is_live, stop_gradient(ratios), has_happened)
        return TiltedStep(result, weighting, block, draws.scores, follows, draws.log_ratios)

    def _tilts_at(self, place: StepContext, block: jax.Array) -> Parameter:
        """Each component's parameters in this block of time, or in its own."""
        tilts = jnp.asarray(place.tilt.tilts, float)
        rows = np.arange(len(tilts)) if block.ndim and tilts.shape[1] > 1 else slice(None)
        return Parameter(*(x[rows, block if x.shape[1] > 1 else 0] for x in (tilts, jnp.exp(tilts))))

    def _progress(self, process: Process, path: Path, place: StepContext, age: jax.Array) -> jax.Array:
        """How far the path has come, from 0 to 1. One with no fixed end is half way after its typical steps."""
        if (elapsed := process.horizon.elapsed(place.index, path.clock)) is not None:
            return jnp.minimum(stop_gradient(elapsed), 1.0)
        steps = (age + 1) / place.tilt.typical_steps
        return jnp.minimum(steps, 1.0) if isinstance(self.scheme, Batches) else steps / (1 + steps)

    def _observed(self, process: Process, move: Move, place: StepContext) -> tuple[jax.Array, jax.Array]:
        """By watched event, the quantity in this step and its weight, which is zero outside the event's period."""
        seen = {name: _observed(process, move, name) for name in dict.fromkeys(self.watched)}
        quantities, weights = (jnp.array([seen[name][side] for name in self.watched], float) for side in (0, 1))
        if not process.bound_study.courses or not self.watched:
            return quantities, weights
        tick = Tick(place.index, move.drawing.path.clock, True, None, move.step.counts)  # type: ignore[arg-type]
        before, after = stop_gradient(process.horizon.moments(tick, move.frame))
        is_held = np.array([process.model_spec.readings[name].kind == "held" for name in self.watched])
        return quantities, weights * (
            (after > place.tilt.since) & (jnp.where(is_held, before, after) <= place.tilt.until)
        )

    def _happens(self, process: Process, move: Move, place: StepContext) -> jax.Array:
        """By watched event, whether this step observes it."""
        quantities, weights = self._observed(process, move, place)
        return (weights != 0) & ((quantities < place.tilt.low) | (quantities > place.tilt.high))

    def _about_to_happen(self, process: Process, path: Path, place: StepContext) -> jax.Array:
        """By watched event, whether the state already holds it, as a step on typical draws shows.

        Tilting a draw that comes too late to matter can give the weights an infinite variance. What is held over time
        shows only in the step after the one that brings it about.
        """
        is_held = np.array([process.model_spec.readings[name].kind == "held" for name in self.watched], bool)
        if not self.watched:
            return jnp.asarray(is_held)
        process = process.at(stop_gradient(list(process.leaves)))
        move = process.move(process.typical_draws(stop_gradient(path)), place.index, place.recording)
        happens = self._happens(process, move, place)
        if not is_held.any():
            return happens
        place = place._replace(index=place.index + 1)
        move = process.move(process.typical_draws(move.path), place.index, place.recording)
        return happens | (is_held & self._happens(process, move, place))

    def histograms(self, seen: Histograms, tilt: TiltInputs) -> Histograms:
        efficiencies = [jnp.zeros(()) if place is None else tilt.efficiencies[place] for place in self.served]
        return [[one._replace(efficiency=x) for one in of_part] for of_part, x in zip(seen, efficiencies, strict=True)]

    def last_sums(self, memory: tuple[PyTree, Weighting]) -> dict[str, list[jax.Array]]:
        return {}  # they would need the weight

    def after_cycle(self, memory: tuple[PyTree, Weighting], regenerated: Flag) -> tuple[PyTree, Weighting]:
        return self.inner.after_cycle(memory[0], regenerated), choose(regenerated, self._fresh(), memory[1])

    def after_lag(self, memory: tuple[PyTree, Weighting], passed: Flag) -> tuple[PyTree, Weighting]:
        return self.inner.after_lag(memory[0], passed), memory[1]


def _block(progress: jax.Array, blocks: int, steps: Real) -> jax.Array:
    """The block of time. A long path has finer ones towards its end, which matters most to a final measure."""
    near_the_end = 1 - jnp.log1p(steps * (1 - progress)) / jnp.log1p(steps)
    place = jnp.where(steps > blocks, (progress + near_the_end) / 2, progress)
    return jnp.clip(jnp.ceil(place * blocks - 1e-3).astype(jnp.int32) - 1, 0, blocks - 1)


def _weight(shares: Array, weighting: Weighting) -> jax.Array:
    return 1 / (1 - shares.sum() + (shares * weighting.ratios).sum())


def _largest_ratio() -> float:
    """About 1e246 in float64 and 1e30 in float32."""
    return float(jnp.finfo(jnp.result_type(float)).max) ** 0.8


def _observed(process: Process, move: Move, name: str) -> tuple[jax.Array, jax.Array]:
    """What the step would add to the measure, and with what weight. A final measure is read as if the path ended."""
    measure, reading, (step, frame) = process.bound_study.measures[name], process.model_spec.readings[name], move[6:8]
    values = {TIME: frame.clock} | {key: bare(output) for key, output in step.outputs.items()}
    quantity = measure.quantity(Outputs(values), process.params)
    if measure.quantile is None:
        quantity = jnp.asarray(sum(measure.observe(quantity, None)))
    weight: Flag = frame.seen & reading.happens(step.outputs, step.counts)
    if reading.followed and move.path.overtime is not None:
        weight |= move.going & (move.path.overtime >= 0) & reading.happens(step.outputs, step.counts)
    if reading.kind == "held":
        weight = move.going if measure.is_final else jnp.asarray(frame.span)
    return stop_gradient((quantity, jnp.asarray(weight, float)))  # type: ignore[no-any-return]


class _TiltedDraws:
    """Makes one step's draws under the component that the lane `follows`, and adds up every component's log ratio."""

    def __init__(self, tilts: Parameter, follows: jax.Array) -> None:
        self._tilts, self._follows, self._next = tilts, follows, 0
        self.log_ratios = jnp.zeros(len(follows))
        self.scores: list[tuple[jax.Array, jax.Array]] = []

    def __call__(self, drawing: Drawing, name: str, make: Make) -> PyTree:
        family = family_of(drawing.laws[name])
        tilts = self._take(family)
        own = [Parameter(self._own(value), self._own(factor) + ~self._follows.any()) for value, factor in tilts]
        value, unit, outcome = family.draw(drawing.units[name], own, make)
        drawing.units, is_used = {**drawing.units, name: unit}, drawing.is_used(name)
        if tilts:
            log_ratios = jax.vmap(functools.partial(family.log_ratio, outcome))(tilts)
            self.log_ratios += jnp.where(is_used, log_ratios, 0.0)
        counts = is_used & self._follows.any()
        self.scores += jax.tree.map(lambda x: jnp.where(counts, x, 0.0), list(family.scores(outcome, own)))
        return value

    def _take(self, family: Family) -> Parameters:
        """The next columns of the components' parameters, by group."""
        taken = []
        for group in family.groups:
            columns, self._next = slice(self._next, self._next + group.size), self._next + group.size
            taken.append(Parameter(*(x[:, columns] for x in self._tilts)))
        return taken

    def _own(self, by_component: jax.Array) -> jax.Array:
        return jnp.where(self._follows[:, None], by_component, 0.0).sum(0)
