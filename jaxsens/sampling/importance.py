"""Importance sampling: paths are drawn from a mixture of tilts, and each observation is weighted back.

A path follows one component of the mixture, or none. With T_k its likelihood so far under component k, over that under
the model, the weight is 1 / (α_0 + Σ α_k T_k). The untilted share α_0 bounds it (Hesterberg, 1995), and gives the
length of a cycle and every measure that is not rare.

A component may begin at a random step, for an event that can happen at any time (Chan and Lai, 2007). It ends once its
event has happened, so that a cycle can end (Goyal and others, 1992).
"""

import copy
import functools
from collections import Counter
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
from jaxsens.models.outputs import TIME, Outputs, bare
from jaxsens.sampling.families import Family, Parameter, Parameters, Scores, family_of
from jaxsens.sampling.wrapping import Wrapper
from jaxsens.stats.histogram import Histograms

UNTILTED = 0.5  # the share of the paths that follow no tilt
_CHOICE = "~component"
_NAMED, _FEW = 4, 4
_STRENGTHS = {0.4: 0.15, 0.7: 0.15, 1.0: 0.55, 1.3: 0.15}  # and their shares


class Component(NamedTuple):
    """One tilt of the mixture."""

    measure: str  # whose event it leads to
    tilt: np.ndarray  # (block of time, parameter)
    at_once: bool  # whether it begins with the path, and not at a random step
    share: float = 0.0  # of the paths


class RareEvent(NamedTuple):
    """A measure's event, which is that an observation lies outside its usual range, and what the pilots saw of it."""

    low: float = -np.inf
    high: float = np.inf
    ends_the_tilt: bool = True
    probability: float = 0.0  # for one observation
    mean: float = 0.0  # of the distance by which an observation lies outside that range
    variance: float = np.inf  # of one sample's estimate of that, over its square
    efficiency: float = 0.0  # the independent hits that one observation is worth
    missed: float = 0.0  # the share of the event that the mixture all but never reaches
    doubt: str = ""  # any other reason not to trust the tilt


class TiltInputs(NamedTuple):
    """A mixture as arrays, which may change without compiling again."""

    tilts: Array  # (component, block of time, parameter)
    shares: Array
    at_once: Array
    enders: Array  # by component, the place among the watched measures of the one whose event ends it; or -1
    low: Array  # these two are by watched measure
    high: Array
    efficiencies: Array  # by measure
    typical_steps: Real  # of a path or a cycle


class Tilt(NamedTuple):
    """The mixture that the pilots found. It has no components where no measure is rare, or none could be reached."""

    components: tuple[Component, ...]
    events: Mapping[str, RareEvent]
    typical_steps: float = 1.0

    def of(self, measures: Sequence[str]) -> "Tilt":
        """The part that serves these measures."""
        kept = tuple(one for one in self.components if one.measure in measures)
        return Tilt(kept, {name: self.events[name] for name in measures if name in self.events}, self.typical_steps)

    def broadened(self) -> "Tilt":
        """With weaker and stronger copies of each component, for parameters that move. That doubles the variance."""
        if len(self.components) > _FEW:
            return self
        copies = [
            one._replace(tilt=strength * one.tilt, share=share * one.share)
            for one in self.components
            for strength, share in _STRENGTHS.items()
        ]
        return self._replace(components=tuple(copies))

    @property
    def note(self) -> str:
        if not (counts := Counter(one.measure for one in self.components)):
            return "Importance sampling found no rare event to tilt towards, so the paths are plain."
        tilts = [
            f"{count} tilt{'s' * (count > 1)} for {name}, whose event has a chance of about "
            f"{self.events[name].probability:.1g}"
            for name, count in counts.items()
        ]
        more = f"; and more for {len(tilts) - _NAMED} other measures" * (len(tilts) > _NAMED)
        return f"Importance sampling leaves half of the paths plain. The rest follow {'; '.join(tilts[:_NAMED])}{more}."

    @property
    def watched(self) -> tuple[str, ...]:
        """The measures whose events end a component."""
        return tuple(dict.fromkeys(one.measure for one in self.components if self.events[one.measure].ends_the_tilt))

    def inputs(self, measures: Sequence[str], watched: Sequence[str]) -> TiltInputs:
        names, tilts, at_once, shares = zip(*self.components, strict=True)
        events = {name: self.events.get(name, RareEvent()) for name in measures}
        return TiltInputs(
            np.array(tilts),
            np.array(shares),
            np.array(at_once),
            np.array([watched.index(name) if events[name].ends_the_tilt else -1 for name in names], np.int32),
            np.array([events[name].low for name in watched]),
            np.array([events[name].high for name in watched]),
            np.array([event.efficiency for event in events.values()]),
            np.float64(self.typical_steps),
        )


class Weighting(NamedTuple):
    """What a lane carries since its path or cycle began."""

    choice: jax.Array  # a uniform, which picks its component and the step at which that begins
    age: jax.Array  # in steps
    ratios: jax.Array  # T_k
    has_happened: jax.Array  # by watched measure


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
    watched: tuple[str, ...]

    @classmethod
    def around(cls, inner: EstimatorStep, scheme: ReplicationScheme, tilt: Tilt) -> EstimatorStep:
        return cls(inner, scheme, len(tilt.components), tilt.watched) if tilt.components else inner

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
        block = _block(progress, inputs.tilts.shape[1], inputs.typical_steps)
        # The chance that each component has begun by now, given that the lane follows it.
        begun, first = jnp.where(inputs.at_once, 1.0, progress), jnp.cumsum(inputs.shares) - inputs.shares
        has_ended = before.has_happened | self._about_to_happen(process, path, place)
        is_on = is_live & ~((inputs.enders[:, None] == np.arange(len(self.watched))) & has_ended).any(1)
        is_on &= before.ratios < _largest_ratio()  # a tilt that has gone so far may lead nowhere, and never end
        follows = is_on & (choice >= first) & (choice < first + inputs.shares * begun)

        draws, tilted = _TiltedDraws(self._tilts_at(place, block), follows), copy.copy(process)
        tilted.tilted_draw = draws
        result = self.inner.step(tilted, path, inner_memory, place)

        largest = jnp.finfo(before.ratios.dtype).max
        since_begun = jnp.maximum(before.ratios - (1 - begun), 0) * jnp.minimum(jnp.exp(draws.log_ratios), largest)
        ratios = jnp.where(is_on, jnp.minimum(1 - begun + since_begun, largest), before.ratios)
        has_happened = before.has_happened | self._happens(process, result.move, inputs)
        weighting = Weighting(choice, before.age + is_live, stop_gradient(ratios), has_happened)
        return TiltedStep(result, weighting, block, draws.scores, follows, draws.log_ratios)

    def _tilts_at(self, place: StepContext, block: jax.Array) -> Parameter:
        """Each component's parameters in this block of time."""
        tilts = jnp.asarray(place.tilt.tilts, float)
        return Parameter(*(x[:, 0] if x.shape[1] == 1 else x[:, block] for x in (tilts, jnp.exp(tilts))))

    def _progress(self, process: Process, path: Path, place: StepContext, age: jax.Array) -> jax.Array:
        """How far the path has come, from 0 to 1. One with no fixed end is half way after its typical steps."""
        if (elapsed := process.horizon.elapsed(place.index, path.clock)) is not None:
            return jnp.minimum(stop_gradient(elapsed), 1.0)
        steps = (age + 1) / place.tilt.typical_steps
        return jnp.minimum(steps, 1.0) if isinstance(self.scheme, Batches) else steps / (1 + steps)

    def _happens(self, process: Process, move: Move, inputs: TiltInputs) -> jax.Array:
        """By watched measure, whether this step observes its event."""
        seen = [observed(process, move, name) for name in self.watched]
        quantities, counts = (jnp.array([pair[side] for pair in seen], float) for side in (0, 1))
        return (counts != 0) & ((quantities < inputs.low) | (quantities > inputs.high))

    def _about_to_happen(self, process: Process, path: Path, place: StepContext) -> jax.Array:
        """By watched measure, whether the state already holds its event, as a step on median draws shows.

        Tilting a draw that comes too late to matter can give the weights an infinite variance. What is held over time
        shows only in the step after the one that brings it about.
        """
        is_held = np.array([process.model_spec.readings[name].kind == "held" for name in self.watched], bool)
        if not self.watched:
            return jnp.asarray(is_held)
        process = process.at(stop_gradient(list(process.leaves)))
        move = process.move(process.median_draws(stop_gradient(path)), place.index, place.recording)
        happens = self._happens(process, move, place.tilt)
        if not is_held.any():
            return happens
        move = process.move(process.median_draws(move.path), place.index + 1, place.recording)
        return happens | (is_held & self._happens(process, move, place.tilt))

    def histograms(self, seen: Histograms, tilt: TiltInputs) -> Histograms:
        pairs = zip(seen, tilt.efficiencies, strict=False)
        return [[one._replace(efficiency=efficiency) for one in of_measure] for of_measure, efficiency in pairs]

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


def observed(process: Process, move: Move, name: str) -> tuple[jax.Array, jax.Array]:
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
