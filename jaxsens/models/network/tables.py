"""Like stations as the rows of a table, so that neither an event nor compiling has to visit each of them.

An event touches at most two stations: the one where it happens, and the one that a customer moves to. A step opens
those two rows, and the next step draws their clocks and closes them again. A closed row holds each clock as an offset
from the least of its kind, so that only those least clocks have to run down. Each station keeps its own random number
streams, and so the paths are those of the same stations outside a table.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import Check, OneOf, is_known
from jaxsens.distributions.base import Distribution
from jaxsens.distributions.decisions import WhenInRow
from jaxsens.distributions.support import parts
from jaxsens.models.contract import Law
from jaxsens.models.lines import least
from jaxsens.models.network.nodes import OUTSIDE, ROUTE_DRAWS, Node
from jaxsens.models.network.state import BUSY, IDLE, Needs, StationState, each
from jaxsens.models.network.station import Numbers, Station, Stations, fixed_chances, is_random

_WIDEST_FIELD = 4  # numbers in a distribution's field that may differ from row to row


class TableState(NamedTuple):
    """The closed rows of a table. One more row than there are stations stands for no station."""

    rows: StationState  # with a first axis for the row
    soonest: Mapping[str, jax.Array]  # by kind of clock and row, the time to the first
    since: jax.Array | None  # by row, the time since it was closed; None where a row counts no time up
    oldest: Mapping[str, jax.Array]  # by row, `StationState.oldest` when it was closed
    opened: tuple[Whole, Whole]
    started: Whole | None  # how many rows have had their first clocks drawn; None where no row begins with any


def likeness(station: Station) -> Hashable | None:
    """What stations' distributions must have in common to share a table, or None if these cannot be in one."""
    if not all(part.is_built_in for law in station.laws.values() for part in parts(law)):
        return None
    leaves, structure = jax.tree.flatten(station.laws)
    fixed = [
        leaf
        for leaf in leaves
        if np.size(leaf) > _WIDEST_FIELD or not np.issubdtype(jnp.result_type(leaf), np.floating)
    ]
    if not is_known(fixed):
        return None
    return structure, tuple(map(np.shape, leaves)), tuple(np.asarray(leaf).tobytes() for leaf in fixed)


def _column(values: Sequence[Any]) -> Any:
    """The values by row, with the last repeated for the row that is no station."""
    values = [*values, values[-1]]
    return np.stack(values) if is_known(values) else jnp.stack(values)


def _read(column: Any, row: Whole) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(column, row, keepdims=False, allow_negative_indices=False)


def _write(column: jax.Array, row: Whole, value: Any) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(
        column, jnp.asarray(value, column.dtype), row, 0, allow_negative_indices=False
    )


def _of_row(row: Whole, *values: Any) -> Any:
    """The value at this row. One that is the same in all rows is left as it is."""
    first = values[0]
    if all(value is first for value in values) or (is_known(values) and all(np.array_equal(first, x) for x in values)):
        return first
    return _read(_column(values), row)


@dataclass(frozen=True)
class Table:
    """Like stations, whose indices in the network follow one another."""

    title: str
    stations: Stations
    indices: Mapping[str, np.int32]  # of all the stations
    needs: Needs
    oldest_kinds: tuple[str, ...]  # of `StationState.oldest` that are read

    @property
    def size(self) -> int:
        return len(self.stations)

    @functools.cached_property
    def example(self) -> Station:
        return next(iter(self.stations.values()))

    @property
    def first_index(self) -> np.int32:
        return self.indices[next(iter(self.stations))]

    @property
    def no_row(self) -> np.int32:
        return np.int32(self.size)

    @property
    def keys(self) -> tuple[str, str]:
        """The names of the two open rows: where the event happened, and where its customer went."""
        return self.title, f"{self.title}, moved to"

    def row_of(self, index: Whole) -> jax.Array:
        row = index - self.first_index
        return jnp.where((row >= 0) & (row < self.size), row, self.no_row)

    def listed_at(self, row: Whole, listed: Mapping[str, np.int32]) -> Whole:
        """The place of this row's station in the order that the stations were given."""
        places = [listed[name] for name in self.stations]
        return places[0] + row if places[-1] - places[0] == self.size - 1 else _read(_column(places), row)

    def nodes(self, opened: Sequence[Whole]) -> dict[str, Node]:
        return {
            key: _OpenRow(key, self.example, self.indices, self, row, key == self.title)
            for key, row in zip(self.keys, opened, strict=False)
        }

    def routes_at_random(self, kind: str) -> bool:
        return any(is_random(station.routings[kind]) for station in self.stations.values())

    def start(self, states: Sequence[StationState]) -> tuple[TableState, dict[str, StationState]]:
        """The first state of the table, from those of its stations, and that of its two open rows."""
        routes = [ROUTE_DRAWS[kind] for kind in self.example.routings if self.routes_at_random(kind)]
        uses = dict.fromkeys([*self.example.laws, *routes], np.int32(0))
        blank = StationState.start(self.needs, 0, 0)._replace(uses=uses)
        blank = blank if blank.arrival is None else blank._replace(arrival_due=False)
        rows = each(lambda *values: np.stack(values), *(state._replace(uses=uses) for state in states), blank)
        soonest = {"service": np.full(self.size + 1, np.inf)}
        soonest |= {} if blank.undrawn is None else {"patience": np.where(rows.waiting > 0, 0.0, np.inf)}
        soonest |= {} if blank.arrival is None else {"arrival": np.zeros(self.size + 1)}
        since = np.zeros(self.size + 1) if blank.counts_time_up else None
        oldest = {kind: np.full(self.size + 1, -1.0) for kind in self.oldest_kinds}
        started = np.int32(0) if self._starts_with_clocks else None
        state = TableState(self._stored(rows), soonest, since, oldest, (self.no_row,) * 2, started)  # type: ignore[arg-type]
        return state, dict.fromkeys(self.keys, blank)

    @functools.cached_property
    def _starts_with_clocks(self) -> bool:
        return any(station.initial or station.interarrival is not None for station in self.stations.values())

    @property
    def _has_one_service_clock(self) -> bool:
        return self.needs.servers == (1,) and not self.needs.blocks

    @property
    def _number_tells_all(self) -> bool:
        """Whether the one server is busy just when somebody is present."""
        return self._has_one_service_clock and not self._starts_with_clocks

    def _stored(self, state: StationState) -> StationState:
        """Without what `stored_row` can work out. A clock that is alone of its kind has an offset of zero."""
        state = state._replace(arrival=None, left=() if self._has_one_service_clock else state.left)
        return state._replace(waiting=None, status=()) if self._number_tells_all else state  # type: ignore[arg-type]

    def stored_row(self, state: TableState, row: Whole) -> StationState:
        """A row as it was closed, which is enough for its counts."""
        stored: StationState = each(lambda column: _read(column, row), state.rows)
        if self._number_tells_all:
            is_busy = stored.number > 0
            stored = stored._replace(waiting=stored.number - is_busy, status=(jnp.where(is_busy, BUSY, IDLE),))
        arrival = 0.0 if "arrival" in state.soonest else None
        return stored._replace(arrival=arrival, left=(0.0,) if self._has_one_service_clock else stored.left)

    def open(self, state: TableState, row: Whole) -> StationState:
        opened = self.stored_row(state, row).run_down({kind: -_read(x, row) for kind, x in state.soonest.items()})
        if opened.arrival is not None:  # or the clock of no station would fall for ever
            opened = opened._replace(arrival=jnp.where(row == self.no_row, 0.0, opened.arrival))
        return opened if state.since is None else opened.older(_read(state.since, row))

    def close(self, state: TableState, states: Mapping[str, StationState]) -> TableState:
        for key, row in zip(self.keys, state.opened, strict=True):
            soonest = {kind: least(clocks) for kind, clocks in states[key].clocks().items()}
            oldest = {kind: states[key].oldest(kind) for kind in state.oldest}
            new = self._stored(states[key].run_down(soonest)), soonest, None if state.since is None else 0.0, oldest
            columns = each(lambda column, value, row=row: _write(column, row, value), state[:4], new)
            state = TableState._make([*columns, *state[4:]])
        return state

    def first_clock(self, state: TableState, kind: str) -> tuple[jax.Array, jax.Array]:
        """The row with the least clock of this kind, and that clock."""
        row = jax.lax.argmin(state.soonest[kind][:-1], 0, jnp.int32)
        return row, _read(state.soonest[kind], row)

    def elapse(self, state: TableState, time: jax.Array) -> TableState:
        since = None if state.since is None else jnp.where(state.rows.number > 0, state.since + time, 0.0)
        return state._replace(soonest={kind: clocks - time for kind, clocks in state.soonest.items()}, since=since)

    def oldest(self, state: TableState, kind: str) -> jax.Array:
        """`StationState.oldest` of each closed row, and -1 for those that are open."""
        rows, oldest = np.arange(self.size + 1, dtype=np.int32), state.oldest[kind]
        is_closed = (rows != state.opened[0]) & (rows != state.opened[1])
        return jnp.where(is_closed & (state.rows.number > 0) & (oldest >= 0), oldest + state.since, -1.0)  # type: ignore[operator]

    def is_full(self, state: TableState, index: Whole) -> jax.Array:
        row = self.row_of(index)
        return (row != self.no_row) & (_read(state.rows.number, row) >= self.capacity(row))

    def capacity(self, row: Whole) -> Whole:
        return _of_row(row, *(station.whole_capacity for station in self.stations.values()))  # type: ignore[no-any-return]

    def by_row(self, row: Whole, trees: Sequence[PyTree]) -> PyTree:
        return each(functools.partial(_of_row, row), *trees)


@dataclass(frozen=True)
class _OpenRow(Node):
    """The station at an open row of a table. `station` is only an example of its kind."""

    table: Table
    row: Whole
    has_the_event: bool

    @property
    def index(self) -> Whole:
        return jnp.where(self.row == self.table.no_row, OUTSIDE - 1, self.table.first_index + self.row)

    @property
    def kinds(self) -> Sequence[str]:
        return [kind for kind in self.station.laws if self.has_the_event or kind not in ("interarrival", "batch")]

    @property
    def laws(self) -> Mapping[str, Distribution]:
        by_station = [station.laws for station in self.table.stations.values()]
        return {kind: self.table.by_row(self.row, [laws[kind] for laws in by_station]) for kind in self.kinds}

    @property
    def capacity(self) -> Whole | None:
        return None if self.station.capacity is None else self.table.capacity(self.row)

    def when(self, kind: str, needed: Flag, law: Distribution, state: StationState) -> Law:
        streams = tuple(f"{name}.{kind}" for name in self.table.stations)
        return WhenInRow(needed, law, streams, self.row, state.uses[kind])  # type: ignore[return-value]

    def naming(self, check: Check) -> Check:
        which = OneOf.among(self.table.stations)
        message = check.message.replace(repr(self.name), which, 1)
        return check._replace(message=message, values={**check.values, which: self.row})

    def routes_at_random(self, kind: str) -> bool:
        return self.has_the_event and self.table.routes_at_random(kind)

    def targets(self, kind: str) -> Sequence[str]:
        return list({to: None for station in self.table.stations.values() for to in station.routings[kind]})

    def _padded(self, by_station: Sequence[Sequence[Any]], filler: object) -> list[list[Any]]:
        width = max(map(len, by_station))
        return [[*values, *[filler] * (width - len(values))] for values in by_station]

    def target(self, kind: str, route: jax.Array | None) -> Whole:
        routings = [station.routings[kind] for station in self.table.stations.values()]
        padded = self._padded([[self.indices[to] for to in routing] for routing in routings], OUTSIDE)
        targets = _column([np.array([*row, OUTSIDE], np.int32) for row in padded])
        return _read(targets.ravel(), self.row * targets.shape[1] + (0 if route is None else route.astype(jnp.int32)))

    def sound_chances(self, kind: str, numbers: Numbers, needed: jax.Array) -> Sequence[Real]:
        chances = [list(fixed_chances(station.routings[kind]).values()) for station in self.table.stations.values()]
        return self.table.by_row(self.row, self._padded(chances, np.float64(0)))  # type: ignore[no-any-return]
