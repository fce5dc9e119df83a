"""The compiled unit of work: a range of lanes, run tile by tile into group sums of fixed size."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, namespace
from jaxsens.checks import Check
from jaxsens.engine.accumulator import by_part, empty_histograms
from jaxsens.engine.courses import Table
from jaxsens.engine.derivatives import Forward, Reverse
from jaxsens.engine.estimator_step import Sums
from jaxsens.engine.lanes import LANES, of_all_lanes, own_place, tile_width
from jaxsens.engine.scan import LaneReport, run_lane
from jaxsens.engine.simulator_spec import FAULTS, Inputs, SimulatorSpec
from jaxsens.engine.step import Drawn, Evidence, LaneStep, Mode
from jaxsens.jaxprs import compensation
from jaxsens.jaxprs.program import Program
from jaxsens.stats import histogram
from jaxsens.stats.groups import GROUPS
from jaxsens.stats.histogram import Histograms

MANY_DERIVATIVES = 32
_CARRIED_FORWARDS = 4  # about so many numbers for each derivative, where reverse mode carries one
_COUNTS = "counts"
_Turn = tuple[
    jax.Array, tuple[PyTree, Sums], Array, Histograms, Drawn
]  # the tile's index, and what the tiles have given so far
_ROUNDING_TIES = 1e-5  # for each step; a float32 draw hits a given number about once in ten million


class GroupSums(NamedTuple):
    """Mergeable totals. Lane i is added to group i mod GROUPS; `sums` are shaped (group, term, ..., column)."""

    sums: Mapping[str, Array]
    lanes: Array  # by group
    steps: Array
    samples: Array
    effort: Array  # steps taken, measured or not
    late: Array  # lanes that had not finished at the limit
    faulty_lanes: Mapping[str, Array]  # by fault: one more than a lane that has it, or zero
    histograms: Histograms
    drawn: Drawn | None = None  # None in a checkpoint of format 1

    def merge(self, other: "GroupSums") -> "GroupSums":
        groups = min(len(self.lanes), len(other.lanes))  # a checkpoint of format 1 may have more
        first, second = self.regrouped(groups), other.regrouped(groups)
        # An older checkpoint may lack some of the sums that only watch for a fault.
        sums = {name: first.sums.get(name, 0) + total for name, total in second.sums.items()}
        added = [sums, *map(operator.add, first[1:6], second[1:6])]
        histograms = histogram.merge_all(self.histograms, other.histograms)
        faulty = jax.tree.map(namespace(self.lanes).maximum, self.faulty_lanes, other.faulty_lanes)
        # An older checkpoint may lack these too, or have them by station where there is now a table.
        drawn = other.drawn and {name: words | (self.drawn or {}).get(name, 0) for name, words in other.drawn.items()}
        return GroupSums._make([*added, faulty, histograms, drawn])

    def regrouped(self, groups: int) -> "GroupSums":
        if groups == len(self.lanes):
            return self
        sums, lanes = jax.tree.map(lambda x: x.reshape(-1, groups, *x.shape[1:]).sum(0), (self.sums, self.lanes))
        return self._replace(sums=sums, lanes=lanes)

    @property
    def sound(self) -> Array:
        return functools.reduce(operator.or_, self.faulty_lanes.values()) == 0

    def often(self, name: str) -> Array:
        """By term, whether more lanes met what these sums count than the rounding of a draw would explain."""
        met = self.sums[name].sum(0)[:, 0]
        return (met > 3 + _ROUNDING_TIES * self.effort) | (met >= self.lanes.sum() / 2)

    def has(self, fault: str) -> bool:
        return bool(self.faulty_lanes[fault])


@dataclass(frozen=True)
class Simulator:
    """The function that is compiled: it runs a range of lanes and returns their group sums, differentiated in `wrt`."""

    spec: SimulatorSpec
    wrt: tuple[int, ...] = ()
    derivatives: Forward = field(default_factory=Forward)
    groups: int = GROUPS  # or one or two, where no interval is wanted

    @property
    def carries_much(self) -> bool:
        """Whether a lane's derivatives crowd the cache, so that fewer lanes run faster."""
        columns = 1 if isinstance(self.derivatives, Reverse) else _CARRIED_FORWARDS
        return len(self.wrt) * columns > MANY_DERIVATIVES * _CARRIED_FORWARDS

    def __call__(self, inputs: Inputs) -> GroupSums:
        """The program of one lane in a tile of any width. It takes its turn in each tile of the range."""
        width, place, flags = tile_width(), own_place(), np.array(list(FAULTS.values()), np.int32)
        first = inputs.first - inputs.first % width
        tiles = jnp.int32((inputs.first + inputs.count - first + (width - 1)) // width)
        empty = empty_histograms(self.spec, inputs)
        program = Program.trace(functools.partial(self._walk, inputs), first, empty)
        walk, (columns, _, _, words) = program.hoist(), program.output_shapes()
        # A lane adds up its own columns, which vectorises; they are brought into groups once, at the end.
        spare = max(self.groups // width, 1)

        def add(now: _Turn) -> _Turn:
            index, (leading, totals), faulty, seen, drawn = now
            start = first + index.astype(jnp.uint32) * width
            columns, faults, seen, words = walk(start + place, seen)
            row = start // width % spare

            def accumulate(total: jax.Array, column: jax.Array) -> jax.Array:
                if spare == 1:
                    return total + column
                return jax.lax.dynamic_update_index_in_dim(
                    total, jax.lax.dynamic_index_in_dim(total, row) + column, row, 0
                )

            faulty = jnp.where(faults & flags != 0, start + place + 1, faulty)
            return (
                index + 1,
                compensation.carried_over(leading, jax.tree.map(accumulate, totals, columns)),
                faulty,
                seen,
                jax.tree.map(operator.or_, drawn, words),
            )

        def go_on(now: _Turn) -> jax.Array:
            fatal = ~(inputs.settings.trial & np.isin(flags, [FAULTS["unfinished"], FAULTS["nan"]]))
            return (now[0] < tiles) & ~jax.lax.pmax((fatal & (now[2] > 0)).any(), LANES)

        totals = jax.tree.map(lambda x: jnp.zeros((spare, *x.shape), x.dtype), columns)
        start: _Turn = (
            jnp.int32(0),
            (compensation.leading_zeros(totals), totals),
            np.zeros(len(FAULTS), np.uint32),
            empty,
            jax.tree.map(jnp.zeros_like, words),
        )
        _, parts, faulty, seen, drawn = jax.lax.while_loop(go_on, add, start)
        totals = compensation.whole(*parts)
        sums = {name: self._grouped(side_by_side(lane_totals)) for name, lane_totals in totals.items()}
        counts = sums.pop(_COUNTS).astype(int)
        by_fault = dict(zip(FAULTS, of_all_lanes(faulty).max(0), strict=True))
        return GroupSums._make(
            [
                sums,
                counts[:, 0],
                *counts[:, 1:].sum(0),
                by_fault,
                self.spec.estimator_step.histograms(by_part(self.spec, seen), inputs.settings.tilt),
                jax.tree.map(_in_any_lane, drawn),
            ]
        )

    def _grouped(self, totals: jax.Array) -> jax.Array:
        """From each lane's (tile in the groups, term, ...) to (group, term, ...)."""
        return jax.lax.all_gather(totals, LANES, axis=1).reshape(-1, self.groups, *totals.shape[1:]).sum(0)

    def _walk(
        self, inputs: Inputs, number: jax.Array, histograms: Histograms
    ) -> tuple[Sums, jax.Array, Histograms, Drawn]:
        def walk(values: jax.Array, mode: Mode = "none", copies: str | None = None) -> tuple[Sums, LaneReport]:
            return run_lane(LaneStep(self.spec, inputs, self.wrt, values, copies=copies), number, histograms, mode)

        sums, report = self.derivatives(walk, inputs.vector[np.array(self.wrt, int)], inputs)
        present, late = number - inputs.first < inputs.count, report.faults & FAULTS["unfinished"] != 0
        counts = (present, report.steps, report.samples, report.effort, late)
        return (
            self.spec.estimator_step.judged(sums) | {_COUNTS: [count.astype(float) for count in counts]},
            report.faults,
            report.histograms,
            report.drawn,
        )

    def failed_check(self, inputs: Inputs, lane: int, kind: str, run: Callable[..., PyTree]) -> Check | None:
        """Run one lane again, to learn which check it failed and with what values. `run` compiles and calls."""
        checks = list[Check]()

        def replay(inputs: Inputs) -> Evidence:
            lane_step = LaneStep(self.spec, inputs, (), jnp.zeros(0), checks)
            return run_lane(lane_step, jnp.asarray(inputs.first), empty_histograms(self.spec, inputs))[1].evidence

        evidence = run(replay, inputs._replace(first=np.uint32(lane)), 1)
        for check, (holds, values) in zip(checks, evidence, strict=True):
            if not holds and check.kind == kind:
                return Check(False, check.message, {name: values[name] for name in check.values}, check.kind)
        return None


def side_by_side(columns: Sequence[jax.Array | Table]) -> jax.Array:
    return jnp.concatenate(
        [column.values if isinstance(column, Table) else column[..., None] for column in columns], -1
    )


def _in_any_lane(words: jax.Array) -> jax.Array:
    return jax.lax.reduce(of_all_lanes(words), np.uint32(0), jax.lax.bitwise_or, (0,))
