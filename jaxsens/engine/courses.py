"""Adding up measures that have times, at a cost for each step that does not grow with their number.

A step is written for one period. Each lane adds to the period that it is in, as it does for any other measure. Only
when a step reaches outside that period is it observed again, for each period that it touches, into a table of them all.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import choose
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.horizons import Period, just_after
from jaxsens.stats.windows import Bandwidths, Window


class PeriodWindows(NamedTuple):
    """What a step needs to know of a period."""

    period: Period
    windows: Mapping[str, Sequence[Window]]  # by measure


class Cursor(NamedTuple):
    """Where one lane is in a course."""

    place: jax.Array  # the period's; their number, once it is past the last
    view: PeriodWindows
    pending: list[jax.Array]  # its columns' sums there, which the tables do not hold yet


class Table(NamedTuple):
    """One column of sums for every period of a course, with the periods along the last axis."""

    values: jax.Array


def by_measure(bound_study: BoundStudy, by_part: Sequence[PyTree]) -> list[list[PyTree]]:
    """Each measure's parts together. Anything after them is left alone, as a last list."""
    rest = iter(by_part)
    grouped = [[next(rest) for _ in measure.moments] for measure in bound_study.measures.values()]
    return grouped + [[extra] for extra in rest]


def _stacked(parts: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack([*leaves, leaves[-1]]), *parts)


@dataclass(frozen=True)
class Course:
    """A group of measures that are reported at the same times, which cut the horizon into periods."""

    names: Sequence[str]
    views: PeriodWindows  # of every period along a first axis, and of one more after the last time
    final: bool

    @staticmethod
    def all_of(bound_study: BoundStudy, bandwidths: Bandwidths) -> list["Course"]:
        windows, courses = dict(zip(bound_study.measures, by_measure(bound_study, bandwidths), strict=False)), []
        for names in bound_study.courses:
            first = bound_study.measures[names[0]]
            edges = jnp.asarray(np.r_[-np.inf, first.times, np.inf], float)
            views = PeriodWindows(Period(edges[:-1], edges[1:]), {name: _stacked(windows[name]) for name in names})
            courses.append(Course(names, views, first.is_final))
        return courses

    @property
    def length(self) -> int:
        return len(self.views.period.high) - 1

    def view(self, place: jax.Array | int) -> PeriodWindows:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, place, keepdims=False), self.views)  # type: ignore[no-any-return]

    def start(self, zeros: Sequence[jax.Array]) -> tuple[Cursor, list[Table]]:
        tables = [Table(jnp.broadcast_to(zero[..., None], (*zero.shape, self.length))) for zero in zeros]
        return Cursor(jnp.int32(0), self.view(0), [] if self.final else list(zeros)), tables

    def follow(
        self,
        cursor: Cursor,
        tables: list[Table],
        histograms: PyTree,
        reach: tuple[jax.Array, jax.Array],
        observe: Callable[[PeriodWindows, jax.Array, jax.Array, PyTree], tuple[list[jax.Array], PyTree]],
        axes: Sequence[str],
        goes_back: bool,
    ) -> tuple[Cursor, list[Table], PyTree]:
        """Add one step. `observe(view, place, counts, histograms)` gives its columns, and marks the histograms.

        In each turn, the lanes that must leave the earliest period do so. They then all write to one place.
        """
        first, last = reach

        def leaves(cursor: Cursor, back: jax.Array) -> jax.Array:
            return back | (last > just_after(cursor.view.period.high))

        def in_any_lane(x: jax.Array) -> jax.Array:
            return functools.reduce(jax.lax.pmax, axes, x)

        def turn(now: PyTree) -> PyTree:
            cursor, back, tables, histograms = now
            place = -in_any_lane(-jnp.where(leaves(cursor, back), cursor.place, self.length))
            moves, following = leaves(cursor, back) & (cursor.place == place), (place + 1, self.view(place + 1))
            columns, histograms = observe(self.view(place), place, moves & ~back, histograms)
            columns = [jnp.where(back, 0.0, column) for column in columns]
            columns = columns if self.final else list(map(jnp.add, columns, cursor.pending))
            kept = moves & (place < self.length)
            tables = [
                _added(table, place, jnp.where(kept, column, 0.0))
                for table, column in zip(tables, columns, strict=True)
            ]
            if goes_back:
                earlier = (just_after(self.views.period.high) < first).sum(dtype=jnp.int32)
                following = choose(back, (earlier, self.view(earlier)), following)
            cursor = choose(moves, Cursor(*following, list(map(jnp.zeros_like, cursor.pending))), cursor)
            return cursor, back & ~moves, tables, histograms

        back = (first <= just_after(cursor.view.period.low)) if goes_back else False
        cursor, _, tables, histograms = jax.lax.while_loop(
            lambda now: in_any_lane(leaves(*now[:2])), turn, (cursor, jnp.asarray(back), tables, histograms)
        )
        if self.final:
            return cursor, tables, histograms
        columns, histograms = observe(cursor.view, cursor.place, cursor.place < self.length, histograms)
        return cursor._replace(pending=list(map(jnp.add, cursor.pending, columns))), tables, histograms

    def finish(self, cursor: Cursor, tables: list[Table]) -> list[Table]:
        if self.final:
            return tables
        there = np.arange(self.length) == cursor.place
        pairs = zip(tables, cursor.pending, strict=True)
        return [Table(table.values + jnp.where(there, pending[..., None], 0.0)) for table, pending in pairs]


def _added(table: Table, place: jax.Array, column: jax.Array) -> Table:
    old = jax.lax.dynamic_index_in_dim(table.values, place, -1, keepdims=False)
    return Table(jax.lax.dynamic_update_index_in_dim(table.values, old + column, place, -1))
