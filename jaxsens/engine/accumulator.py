"""What a lane has added up so far, and the entry of one step into it."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag
from jaxsens.engine.courses import Cursor, PeriodWindows, Table, by_measure
from jaxsens.engine.estimator_step import Sums
from jaxsens.engine.lanes import LANES, of_all_lanes, on_accelerator
from jaxsens.engine.simulator_spec import Inputs, SimulatorSpec
from jaxsens.engine.step import Advance, LaneStep, Marks, Totals
from jaxsens.jaxprs import compensation
from jaxsens.jaxprs.program import Program
from jaxsens.stats import histogram
from jaxsens.stats.histogram import Histogram, Histograms


class Accumulated(NamedTuple):
    """The running totals of one lane, with its position in each course and the tile's histograms."""

    totals: Totals
    cursors: list[Cursor]  # by course
    histograms: Histograms  # of the whole tile, by measure; one with times has those of all its periods together


def empty_histograms(spec: SimulatorSpec, inputs: Inputs) -> Histograms:
    measures = spec.bound_study.measures.values()
    kinds = [
        *((measure.quantile is not None, measure.times and len(measure.times)) for measure in measures),
        (False, None),
    ]
    windows = by_measure(spec.bound_study, inputs.bandwidths)
    return [[histogram.empty(*kind) for _ in parts[0]] for kind, parts in zip(kinds, windows, strict=False)]  # type: ignore[arg-type]


def by_part(spec: SimulatorSpec, histograms: Histograms) -> Histograms:
    counts, per_part = [*(len(measure.times or ()) for measure in spec.bound_study.measures.values()), 0], Histograms()
    for count, of_measure in zip(counts, histograms, strict=False):
        per_part += [[histogram.part(each, place) for each in of_measure] for place in range(count)] or [of_measure]
    return per_part


def _is_table(node: object) -> bool:
    return isinstance(node, Table)


@dataclass(frozen=True)
class Accumulator:
    """The adder of a lane's steps into its running totals and histograms.

    Where a lane has copies at other parameters, only the first copy fills the histograms.
    """

    lane_step: LaneStep
    present: jax.Array
    timed: Sequence[Sequence[int]]  # by course, the places of its columns among all the sums

    def open(self, zeros: Totals, histograms: Histograms) -> Accumulated:
        (columns, shape), cursors = jax.tree.flatten(zeros.sums), []
        for course, places in zip(self.lane_step.courses, self.timed, strict=True):
            cursor, tables = course.start([jnp.asarray(columns[i]) for i in places])
            cursors.append(cursor)
            columns = _with(columns, places, tables)
        return Accumulated(zeros._replace(sums=jax.tree.unflatten(shape, columns)), cursors, histograms)

    def leading_zeros(self, opened: Accumulated) -> PyTree:
        """The initial leading parts of the compensated sums.

        A measure with times has none, since each block would have to pass over all its periods.
        """
        timeless = jax.tree.map(
            lambda column: None if _is_table(column) else column, opened.totals.sums, is_leaf=_is_table
        )
        return compensation.leading_zeros(timeless)

    def enter(
        self, accumulated: Accumulated, advance: Callable[[Sequence[PeriodWindows]], Advance]
    ) -> tuple[Advance, Accumulated]:
        spec, views = self.lane_step.spec, [cursor.view for cursor in accumulated.cursors]
        if views:  # what no period bears on is then worked out once
            advance = Program.trace(advance, views).hoist()
        advanced = advance(views)
        columns, shape = jax.tree.flatten(accumulated.totals.sums, _is_table)
        pairs = zip(columns, jax.tree.leaves(advanced.totals.sums), strict=True)
        columns = [total if _is_table(total) else total + increment for total, increment in pairs]
        timeless = [
            i
            for i, measure in enumerate([*spec.bound_study.measures.values(), None])
            if not (measure and measure.times)
        ]
        histograms = (
            accumulated.histograms if spec.closes else self.marked(accumulated.histograms, advanced.marks, timeless)
        )
        cursors = []
        for number, places in enumerate(self.timed):
            cursor, tables, histograms = self._follow(
                number, accumulated.cursors, [columns[i] for i in places], histograms, advance
            )
            cursors.append(cursor)
            columns = _with(columns, places, tables)
        counts = jax.tree.map(operator.add, accumulated.totals[1:], advanced.totals[1:])
        return advanced, Accumulated(Totals(jax.tree.unflatten(shape, columns), *counts), cursors, histograms)

    def _follow(
        self,
        number: int,
        cursors: Sequence[Cursor],
        tables: list[Table],
        histograms: Histograms,
        advance: Callable[[Sequence[PeriodWindows]], Advance],
    ) -> tuple[Cursor, list[Table], Histograms]:
        spec, copies, course = self.lane_step.spec, self.lane_step.copies, self.lane_step.courses[number]
        measures = [list(spec.bound_study.measures).index(name) for name in course.names]
        advanced = advance(views := [cursor.view for cursor in cursors])

        def observe(
            view: PeriodWindows, place: jax.Array, counts: jax.Array, so_far: Histograms
        ) -> tuple[list[jax.Array], PyTree]:
            seen = advance(_with(views, [number], [view]))
            columns, marks = jax.tree.leaves(seen.totals.sums), [seen.marks[i] for i in measures]
            return [columns[i] for i in self.timed[number]], self.marked(
                so_far, marks, range(len(so_far)), counts, place
            )

        assert advanced.reach is not None
        axes = (LANES,) if copies is None else (copies, LANES)
        goes_back = spec.estimator_step.side_steps > 0 or advanced.lane.path.overtime is not None
        of_course = [histograms[i] for i in measures]
        cursor, tables, of_course = course.follow(
            cursors[number], tables, of_course, advanced.reach, observe, axes, goes_back
        )
        return cursor, tables, _with(histograms, measures, of_course)

    def sums(self, accumulated: Accumulated) -> Sums:
        columns, shape = jax.tree.flatten(accumulated.totals.sums, _is_table)
        for course, cursor, places in zip(self.lane_step.courses, accumulated.cursors, self.timed, strict=True):
            columns = _with(columns, places, course.finish(cursor, [columns[i] for i in places]))
        return jax.tree.unflatten(shape, columns)  # type: ignore[no-any-return]

    def marked(
        self,
        histograms: Histograms,
        marks: Marks,
        which: Sequence[int],
        counts: Flag = True,
        place: jax.Array | None = None,
    ) -> Histograms:
        def add(seen: Histogram, gap: jax.Array, weight: jax.Array) -> Histogram:
            mark = gap, weight if counts is True else jnp.where(counts, weight, 0.0), place
            if (copies := self.lane_step.copies) is not None:
                mark = jax.tree.map(lambda x: jax.lax.all_gather(x, copies)[0], mark)
            located = histogram.locate(mark[0]), mark[0], mark[1] * self.present, mark[2]
            bins, gaps, weights, parts = jax.tree.map(of_all_lanes, located)
            return histogram.add(seen, bins, gaps, weights, parts, in_any_order=on_accelerator())

        return [
            [add(seen, *mark) for seen, mark in zip(of_measure, marks[i], strict=True)] if i in which else of_measure
            for i, of_measure in enumerate(histograms)
        ]


def _with(items: Sequence[PyTree], places: Sequence[int], new: Sequence[PyTree]) -> list[PyTree]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, item) for place, item in enumerate(items)]
