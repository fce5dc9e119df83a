"""The estimator's side of the scan: how draws are made, and what is carried beside the path."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag, Whole
from jaxsens.checks import Check
from jaxsens.distributions.support import fields_that_move_ends
from jaxsens.engine.observing import Observation
from jaxsens.engine.path import Drawing, Move, Path, Process
from jaxsens.engine.uniforms import Noise, Stream
from jaxsens.jaxprs.marks import any_slope
from jaxsens.stats.histogram import Histograms

Sums = dict[str, list[jax.Array]]  # named lists of columns to add up
# The names that others read: the measures; the same under a shorter memory; and what `empty_mass` and
# `moving_support` give.
MAIN, SHORT, EDGE, SUPPORT = "main", "short", "edge", "support"
_UNDERFLOW = 1e-30  # a mass that has only rounded to zero, far out in a tail, may keep a slope as small as this


class StepContext(NamedTuple):
    """Where one lane is in its run."""

    noise: Noise
    index: jax.Array  # type: ignore[assignment]
    recording: Flag
    running: Flag | None  # None where all lanes end together
    arguments: PyTree  # the method's own
    lag: Whole  # in batches, the steps in a block of a trailing window
    regenerates: Callable[[PyTree], jax.Array]  # whether a cycle starts at a state
    copies: str | None  # the named axis of copies of the lane at other parameters, if there are any
    paths: Whole = 1  # under a finite horizon, how many paths an estimator step with side steps runs in turn
    tilt: PyTree = None  # as in `SchemeSettings`


class StepResult(NamedTuple):
    """The result of one estimator step: the path's move, the estimator's updated memory and the columns to add up."""

    move: Move
    memory: PyTree
    sums: Sums
    checks: Sequence[Check] = ()  # beyond those of the move
    waits: Flag = False  # whether the move is not the path's own, which stays where it is
    marks: Sequence[tuple[jax.Array, jax.Array]] = ()  # for the estimator step's windows: a gap and its weight


def columns(observations: Sequence[Observation]) -> list[jax.Array]:
    """Each measure's norm, followed by its amounts."""
    return [
        column
        for observation in observations
        if observation.norm is not None
        for column in (observation.norm, *observation.amounts)
    ]


def empty_mass(drawing: Drawing, names: Iterable[str], going: Flag | None) -> jax.Array:
    """Zero, with the derivative of the probabilities and rates that are zero. No path shows those growing."""
    terms = [
        drawing.if_needed(name, jnp.where(mass == 0, mass, 0.0).sum())
        for name in names
        for mass in drawing.laws[name].masses()
    ]
    return jnp.where(True if going is None else going, any_slope(sum(terms, jnp.zeros(()))), 0.0)


def moving_support(drawing: Drawing, names: Container[str], going: Flag | None) -> Sums:
    """Zero, with a derivative if a distribution that does not declare its bounds has an end that moves."""
    laws = {name: law for name, law in drawing.laws.items() if name in names}
    terms = [drawing.if_needed(name, field) for name, law in laws.items() for field in fields_that_move_ends(law)]
    if not terms:
        return {}
    return {SUPPORT: [jnp.where(True if going is None else going, any_slope(sum(terms, jnp.zeros(()))), 0.0)]}


@dataclass(frozen=True)
class EstimatorStep:
    """The part of a derivative estimator that runs in each step: it makes the draws and gives the columns to add up.

    This base class follows the nominal path, so differentiating its sums gives the pathwise (IPA) derivative.
    """

    closes: ClassVar[bool] = True  # whether its memory stands still once the path has ended
    moves_draws: ClassVar[bool] = False  # whether it gives the draws derivatives of its own, and not their laws'
    overrun: ClassVar[str | None] = None  # why it may keep a lane going for ever, if it may

    @property
    def side_steps(self) -> int:
        """About how many turns it takes for itself, while the path waits, for each of the path's steps."""
        return 0

    def streams(self) -> Mapping[str, Stream]:
        """The streams of uniforms that the estimator step needs besides the model's."""
        return {}

    def start(self, process: Process, path: Path, arguments: PyTree) -> PyTree:
        return None

    def step(self, process: Process, path: Path, memory: PyTree, place: StepContext) -> StepResult:
        move = process.move(process.draw(path, place.noise), place.index, place.recording)
        return StepResult(move, memory, {MAIN: columns(move.observations)})

    def last_sums(self, memory: PyTree) -> Sums:
        """Columns that its memory gives once the lane has ended."""
        return {}

    def paths(self, memory: PyTree) -> Whole:
        """The number of paths that the lane has run."""
        return 1

    def judged(self, sums: Sums) -> Sums:
        """A lane's sums with their derivatives, as they are to be added to those of other lanes."""
        counted = {name: sums[name] for name in (EDGE, SUPPORT) if name in sums}
        return sums | jax.tree.map(lambda slopes: jnp.where(abs(slopes) < _UNDERFLOW, 0.0, 1.0), counted)

    def histograms(self, seen: Histograms, tilt: PyTree) -> Histograms:
        """A run's histograms, as they are to be reported."""
        return seen

    def after_cycle(self, memory: PyTree, regenerated: Flag) -> PyTree:
        return memory

    def after_lag(self, memory: PyTree, passed: Flag) -> PyTree:
        """The memory after a step of a batch. `passed` is set once in every `SchemeSettings.lag` steps."""
        return memory

    def indices(self, memory: PyTree, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        """At this turn of the loop, the index of the path's step, and that of the step which is being taken."""
        return turn, turn
