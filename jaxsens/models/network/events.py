"""Which event of a network comes next, and when."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import is_known
from jaxsens.distributions.clocks import NOTHING, Race
from jaxsens.distributions.lifetimes import Exponential
from jaxsens.distributions.picking import FEW
from jaxsens.jaxprs.marks import reordering
from jaxsens.models.contract import Draws
from jaxsens.models.lines import Flags, Slots, any_of, first, least, only_if
from jaxsens.models.network import layout
from jaxsens.models.network.assignment import has_more_to_give, speeds_of
from jaxsens.models.network.spec import NetworkSpec, State, States
from jaxsens.models.network.state import BLOCKED, StationState, each
from jaxsens.models.network.tables import Table, TableState

RACE = "event"
_Key = TypeVar("_Key")
_KINDS = ("service", "patience", "arrival")  # of clocks; ties go in this order, and then in that of the stations
_NO_RANK = np.int32(2**30)


class Happening(NamedTuple):
    """A network's next event: how long until it, and which clock runs out."""

    stations: States  # with their new clocks set; of a table's rows, only the one with the event is open
    tables: list[TableState]
    speeds: Mapping[str, Real]  # of service, where that is not one
    time: jax.Array
    rings: dict[str, dict[str, Flags]]  # by station and kind of clock, in slots; at most one flag is set
    freed: dict[str, Flags]  # by station, in slots: the blocked server that can now move on
    period_ends: dict[int, jax.Array]  # by pool
    uneventful: jax.Array  # the step only finishes what the last began, or its race is won on a coupled path alone


def next_event(spec: NetworkSpec, state: State, draws: Draws) -> Happening:
    wound = _wound(spec, state, draws)
    if spec.races:
        return _winner_of_race(spec, state, wound, *draws[RACE])
    tables = [table.close(before, wound) for table, before in zip(spec.tables, state.tables, strict=True)]
    stations = {name: wound[name] for name in spec.singles}
    speeds = speeds_of(spec, stations, state.rosters)
    clocks = {name: station.clocks(speeds.get(name)) for name, station in stations.items()}
    periods = {place: clock.left for place, clock in enumerate(state.rosters) if clock is not None}
    with reordering() if spec.events_commute else contextlib.nullcontext():
        soonest: dict[object, Real] = dict(periods.items())
        ranks: dict[object, Whole] = {place: np.int32(place) for place in periods}  # the least wins a tie
        rows: dict[object, jax.Array] = {}
        for number, kind in enumerate(_KINDS):
            ahead = np.int32(len(spec.pools) + number * len(spec.stations))
            for name in (name for name, own in clocks.items() if kind in own):
                soonest[name, kind], ranks[name, kind] = least(clocks[name][kind]), ahead + spec.listed[name]
            for table, closed in zip(spec.tables, tables, strict=True):
                if kind in closed.soonest:
                    rows[key := (table.title, kind)], soonest[table.title, kind] = table.first_clock(closed, kind)
                    ranks[key] = ahead + table.listed_at(rows[key], spec.listed)
        time = least(tuple(soonest.values()))
        starting = [_starting(table, closed, wound) for table, closed in zip(spec.tables, tables, strict=True)]
        unsettled = _unsettled(spec, state, stations) | any_of(is_starting for is_starting, *_ in starting)
        unblocking = _Unblocking(spec, state, stations, tables, ~unsettled)
        instant = unsettled | unblocking.happens
        wins = _first_set({key: clock <= time for key, clock in soonest.items()}, ranks, ~instant & (time < jnp.inf))
        for place, (table, (is_starting, row, started)) in enumerate(zip(spec.tables, starting, strict=True)):
            row = jnp.where(is_starting, row, unblocking.row_in(table))
            for kind in tables[place].soonest:
                row = jnp.where(wins[table.title, kind], rows[table.title, kind], row)
            stations[table.title] = table.open(tables[place], row)
            clocks[table.title] = stations[table.title].clocks()
            tables[place] = tables[place]._replace(opened=(row, table.no_row), started=started)
        rings = {name: {kind: _at(own[kind], time, wins[name, kind]) for kind in own} for name, own in clocks.items()}
        freed = unblocking.servers(stations)
    ends = {place: wins[place] for place in periods}
    return Happening(stations, tables, speeds, jnp.where(instant, 0.0, time), rings, freed, ends, unsettled)


def _at(clocks: Slots, time: Real, wins: Flag) -> Flags:
    return first(each(lambda clock: wins & (clock <= time), clocks))


def _wound(spec: NetworkSpec, state: State, draws: Draws) -> States:
    return {
        name: state.stations[name].wind(
            {kind: 0.0 if spec.races else draws[f"{name}.{kind}"] for kind in node.kinds}, node.station.service_names
        )
        for name, node in spec.nodes(state.tables).items()
    }


def _unsettled(spec: NetworkSpec, state: State, stations: States) -> jax.Array:
    flags = [
        *(station.unsettled for station in stations.values()),
        *(station.can_start for name, station in stations.items() if name in spec.start_in_line),
    ]
    return any_of(flags) | has_more_to_give(spec, stations, state.rosters)


def _starting(table: Table, state: TableState, wound: States) -> tuple[Flag, Whole, Whole | None]:
    """At the start a table's rows are opened one by one, to draw their first clocks.

    This gives whether that is still going on, the row to open, and `TableState.started` after this step.
    """
    if state.started is None:
        return False, table.no_row, None
    again = wound[table.title].unsettled | wound[table.title].can_start
    goes_on = ~again & (state.started < table.size)
    return again | goes_on, jnp.where(again, state.opened[0], state.started), state.started + goes_on


class _Unblocking:
    """Of the servers that wait for the station just vacated, the choice of the one that has been blocked longest."""

    def __init__(
        self, spec: NetworkSpec, state: State, stations: States, tables: Sequence[TableState], allowed: jax.Array
    ) -> None:
        self._vacated, self._rows, self._wins, self.happens = state.vacated, {}, {}, jnp.asarray(False)
        if state.vacated is None:
            return
        earliest = {name: least(self._times(own)) for name, own in stations.items() if own.target is not None}
        for table, closed in zip(spec.tables, tables, strict=True):
            if closed.rows.target is not None:
                by_row = jax.vmap(lambda row, since: least(self._times(row, since)))(closed.rows, closed.since)
                self._rows[table.title], earliest[table.title] = (
                    jax.lax.argmin(jnp.asarray(by_row)[:-1], 0, jnp.int32),
                    jnp.min(by_row),
                )
        ranks: dict[str, Whole] = {name: spec.listed[name] for name in earliest if name in stations}
        ranks |= {x.title: x.listed_at(self._rows[x.title], spec.listed) for x in spec.tables if x.title in earliest}
        self._earliest = least(tuple(earliest.values()))
        has_room = ~jnp.asarray(spec.is_full(stations, tables, state.vacated, spec.blockers))
        self.happens = allowed & has_room & (self._earliest < jnp.inf)
        self._wins = _first_set({name: time <= self._earliest for name, time in earliest.items()}, ranks, self.happens)

    def _times(self, station: StationState, since: Real = 0.0) -> Slots:
        """When each server was blocked, counted from now, or infinity if it does not wait for that station."""

        def time(blocked: jax.Array, target: jax.Array, blocked_for: jax.Array) -> jax.Array:
            return jnp.where(blocked & (target == self._vacated), -(blocked_for + since), jnp.inf)

        return each(time, station.having(BLOCKED), station.target, station.left)  # type: ignore[no-any-return]

    def row_in(self, table: Table) -> Whole:
        if table.title not in self._rows:
            return table.no_row
        return jnp.where(self._wins[table.title], self._rows[table.title], table.no_row)

    def servers(self, stations: States) -> dict[str, Flags]:
        return {name: _at(self._times(stations[name]), self._earliest, wins) for name, wins in self._wins.items()}


# With exponential times, and nobody to follow, a clock tells nothing. Two paths that keep none can meet.


def race(spec: NetworkSpec, state: State) -> Race:
    stations = _wound(spec, state, {})
    rates: list[Real] = [
        _rate(station.service) * stations[name].how_many(stations[name].running)
        for name, station in spec.stations.items()
    ]
    rates += [_rate(spec.stations[name].interarrival) for name in layout.entries(spec.stations)]
    settles = _unsettled(spec, state, stations)
    rates = [jnp.where(settles, 0.0, rate) for rate in rates]
    return Race(rates if len(rates) <= FEW else jnp.stack(rates))


def _winner_of_race(spec: NetworkSpec, state: State, stations: States, wait: jax.Array, winner: jax.Array) -> Happening:
    rings = {
        name: {"service": first(only_if(winner == spec.indices[name], station.running))}
        for name, station in stations.items()
    }
    for index, name in enumerate(layout.entries(spec.stations), len(stations)):
        rings[name]["arrival"] = (winner == index,)
    settles = _unsettled(spec, state, stations)
    return Happening(stations, [], {}, jnp.where(settles, 0.0, wait), rings, {}, {}, settles | (winner == NOTHING))


def _rate(law: object) -> Real:
    assert isinstance(law, Exponential)
    return law.rate


def _first_set(flags: Mapping[_Key, Flag], ranks: Mapping[_Key, Whole], allowed: jax.Array) -> dict[_Key, jax.Array]:
    """The flags with only that of the least rank left set, and that one only if `allowed`."""
    fixed = sorted((key for key in flags if is_known(ranks[key])), key=lambda key: -int(ranks[key]))
    winner = jnp.int32(_NO_RANK)
    for key in fixed:
        winner = jnp.where(flags[key], ranks[key], winner)
    for key in (key for key in flags if key not in fixed):
        winner = jnp.where(flags[key], jnp.minimum(ranks[key], winner), winner)
    winner = jnp.where(allowed, winner, _NO_RANK)
    return {key: winner == ranks[key] for key in flags}
