"""The estimator step of the pilots that search for a tilt. Each lane runs one path or cycle, and reports on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag
from jaxsens.engine.estimator_step import EstimatorStep, StepContext, StepResult, Sums
from jaxsens.engine.path import Move, Path, Process, has_nan
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.sampling.families import Parameter
from jaxsens.sampling.importance import Tilted, Weighting
from jaxsens.sampling.tilts import TiltInputs
from jaxsens.stats.histogram import Histograms


class Candidates(NamedTuple):
    """The pilot's arguments. Lane i takes row i of these, in a cycle, as the first component of its mixture."""

    tilts: Array  # (row, block of time, parameter)
    at_once: Array


class Seen(NamedTuple):
    """What a lane has observed of each measure. A final measure has its latest observation alone."""

    weight: Array  # of the observations
    count: Array  # type: ignore[assignment]
    total: Array
    lowest: Array
    highest: Array
    hits: Array  # the weight of those outside the usual range
    excess: Array  # and the weighted distance by which they are
    has_left: Array  # whether one inside the range has followed one outside


class Record(NamedTuple):
    """All that a lane reports."""

    seen: Seen
    ratios: Array  # as in `Weighting`
    log_ratio: Array  # of the first component, over the steps that followed it; for where its ratio overflows
    scores: Array  # (block of time, parameter), of the tilt that it followed
    information: Array
    tilted_steps: Array
    is_broken: Array  # whether the model has failed a check; nothing after that is observed
    has_overflowed: Array  # the same, for the model's buffers


@dataclass(frozen=True)
class TiltPilot(Tilted):
    """It watches every measure. A tilt under trial may well break the model, so that is reported and not raised."""

    shape: tuple[int, int]  # of a tilt

    closes: ClassVar[bool] = False  # type: ignore[assignment]

    @classmethod
    def of(
        cls, scheme: ReplicationScheme, slots: int, measures: tuple[str, ...], shape: tuple[int, int]
    ) -> "TiltPilot":
        return cls(EstimatorStep(), scheme, slots, measures, (), shape)

    def histograms(self, seen: Histograms, tilt: TiltInputs) -> Histograms:
        return seen

    def start(self, process: Process, path: Path, arguments: PyTree) -> tuple[Weighting, Record]:  # type: ignore[override]
        zeros, table, no = jnp.zeros(len(self.watched)), jnp.zeros(self.shape), jnp.asarray(False)
        zero = jnp.zeros(())
        seen = Seen(zeros, zeros, zeros, zeros + jnp.inf, zeros - jnp.inf, zeros, zeros, zeros > 0)
        return self._fresh(), Record(seen, jnp.ones(self.components), zero, table, table, zero, no, no)

    def step(self, process: Process, path: Path, memory: tuple[Weighting, Record], place: StepContext) -> StepResult:  # type: ignore[override]
        (weighting, record), inputs = memory, place.tilt
        at_once = jnp.asarray(inputs.at_once).at[0].set(jnp.asarray(place.arguments.at_once)[self._row(place)])
        place = place._replace(tilt=inputs._replace(at_once=at_once))
        tilted = self.tilted_step(process, path, (None, weighting), place)
        move, weighting = tilted.result.move, tilted.weighting
        is_running = jnp.asarray(move.going & (True if place.running is None else place.running))

        def fails(kind: str) -> jax.Array:
            return is_running & ~jnp.array([True, *(check.holds for check in move.checks if check.kind == kind)]).all()

        has_overflowed = record.has_overflowed | fails("room")
        is_broken = record.is_broken | has_overflowed | fails("error") | has_nan(move.path.state)
        tables = [
            table.at[tilted.block.ravel()[0]].add(
                jnp.concatenate([jnp.zeros(0), *(pair[side] for pair in tilted.scores)])
            )
            for side, table in enumerate(map(jnp.asarray, (record.scores, record.information)))
        ]
        seen = self._with_step(record.seen, process, move, place, is_broken)
        log_ratio = record.log_ratio + jnp.where(tilted.follows[0], tilted.log_ratios[0], 0.0)
        steps = record.tilted_steps + tilted.follows.any()
        record = Record(seen, weighting.ratios, log_ratio, tables[0], tables[1], steps, is_broken, has_overflowed)
        following = move.path if move.path.going is None else move.path._replace(going=move.path.going & ~is_broken)
        return StepResult(move._replace(path=following, checks=[]), (weighting, record), {})

    def _with_step(self, before: Seen, process: Process, move: Move, place: StepContext, is_broken: Flag) -> Seen:
        quantity, weight = self._observed(process, move, place)
        counts = (weight != 0) & jnp.isfinite(quantity) & jnp.logical_not(is_broken)
        quantity, weight = jnp.where(counts, quantity, 0.0), jnp.where(counts, weight, 0.0)
        excess = jnp.maximum(jnp.maximum(place.tilt.low - quantity, quantity - place.tilt.high), 0)
        is_final = jnp.array([process.bound_study.measures[name].is_final for name in self.watched])
        is_kept = ~(is_final & (counts | is_broken))
        return Seen(
            jnp.where(is_kept, before.weight, 0) + weight,
            jnp.where(is_kept, before.count, 0) + counts,
            jnp.where(is_kept, before.total, 0) + weight * quantity,
            jnp.minimum(jnp.where(is_kept, before.lowest, jnp.inf), jnp.where(counts, quantity, jnp.inf)),
            jnp.maximum(jnp.where(is_kept, before.highest, -jnp.inf), jnp.where(counts, quantity, -jnp.inf)),
            jnp.where(is_kept, before.hits, 0) + weight * (excess > 0),
            jnp.where(is_kept, before.excess, 0) + weight * excess,
            before.has_left | (counts & (before.hits > 0) & (excess == 0)),
        )

    def _row(self, place: StepContext) -> jax.Array:
        return (place.noise.lane % len(place.arguments.at_once)).astype(jnp.int32)

    def _tilts_at(self, place: StepContext, block: jax.Array) -> Parameter:
        own = jnp.asarray(place.arguments.tilts)[self._row(place), block.ravel()[0]]
        others = super()._tilts_at(place, block)
        return Parameter(*(x.at[0].set(first) for x, first in zip(others, (own, jnp.exp(own)), strict=True)))

    def last_sums(self, memory: tuple[Weighting, Record]) -> Sums:  # type: ignore[override]
        return {str(place): [jnp.asarray(x, float)] for place, x in enumerate(jax.tree.leaves(memory[1]))}

    def after_cycle(self, memory: PyTree, regenerated: Flag) -> PyTree:
        return memory

    def after_lag(self, memory: PyTree, passed: Flag) -> PyTree:
        return memory


def record_in(sums: Mapping[str, Array]) -> Record:
    """The lanes' records, from group sums with one lane in each group."""
    leaves = [sums[str(place)][:, 0, ..., 0] for place in range(len(sums))]
    return Record(Seen(*leaves[: len(Seen._fields)]), *leaves[len(Seen._fields) :])
