"""What a network's state must hold for the outputs that are read, and which stations share a table."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.distributions.clocks import Schedule
from jaxsens.distributions.lifetimes import Exponential
from jaxsens.horizons import SteadyState
from jaxsens.models.contract import SERVERS_IN_A_ROOM, Setting
from jaxsens.models.lines import any_of
from jaxsens.models.network import layout
from jaxsens.models.network.disciplines import FIFO
from jaxsens.models.network.nodes import OUTSIDE, Node
from jaxsens.models.network.pools import Pool, RosterClock
from jaxsens.models.network.state import AGE, STAY, WAIT, Needs, StationState
from jaxsens.models.network.station import Stations
from jaxsens.models.network.tables import Table, TableState, likeness
from jaxsens.models.staff import Staff

_PLACES = 32  # in a line that holds data for each customer, before it has to grow
# The fewest like stations in a table, without such a line and with one. Opening a row copies its whole line.
FEWEST_ROWS, FEWEST_ROWS_WITH_LINES = 9, 24
NETWORK_OUTPUTS = ("number", "throughput", "loss", "sojourn", "served")
STATION_OUTPUTS = (
    "number",
    "waiting",
    "blocked",
    "utilisation",
    "throughput",
    "wait",
    "sojourn",
    "abandoned",
    "served",
)
States = dict[str, StationState]


class State(NamedTuple):
    """A network's state."""

    stations: States  # those outside the tables, and the tables' open rows
    tables: list[TableState]
    number: Whole  # in the whole network
    now: Real | None  # kept only with a schedule of arrivals
    rosters: list[RosterClock | None]  # by pool
    vacated: Whole | None  # the station that a customer has just left, which a blocked one may enter


@dataclass(frozen=True)
class NetworkSpec:
    """A network in the setting of a run."""

    stations: Stations
    pools: Sequence[Pool]
    setting: Setting | None

    @property
    def steady(self) -> bool:
        return self.setting is not None and isinstance(self.setting.horizon, SteadyState)

    @property
    def follows(self) -> bool:
        """Whether customers are followed past the horizon, which takes their time of arrival."""
        return not self.steady

    @functools.cached_property
    def _read(self) -> frozenset[str] | None:
        return None if self.setting is None else self.setting.outputs

    def reads(self, output: str) -> bool:
        return self._read is None or output in self._read

    @functools.cached_property
    def shown(self) -> list[str]:
        """The stations whose outputs a step gives: those that are read, or all if that helps to name a mistake."""
        owners = {f"{name}.{output}": name for name in self.stations for output in STATION_OUTPUTS}
        owners |= {f"{name}.loss": name for name in layout.entries(self.stations)}
        if self._read is None or not self._read <= {*owners, *NETWORK_OUTPUTS}:
            return list(self.stations)
        read = {owners.get(output) for output in self._read}
        return [name for name in self.stations if name in read]

    @functools.cached_property
    def pools_by_station(self) -> dict[str, list[Pool]]:
        """Each station's pools, in its order of preference."""
        return {
            name: sorted((pool for pool in self.pools if name in pool.members), key=lambda pool: pool.members[name])
            for name in self.stations
        }

    def _observed(self, name: str) -> list[str]:
        """What the outputs need to know of each customer at the station."""
        fates = self.follows and (self.reads(f"{name}.abandoned") or self.reads(f"{name}.served"))
        age = self.reads("sojourn") or (self.follows and self.reads("served"))
        return [AGE] * age + [WAIT] * (self.reads(f"{name}.wait") or fates) + [STAY] * self.reads(f"{name}.sojourn")

    @functools.cached_property
    def _compare_waits(self) -> set[str]:
        return {name for pool in self.pools if pool.reads_waits(self.stations) for name in pool.members}

    @functools.cached_property
    def start_in_line(self) -> set[str]:
        """The stations where a customer can be in line beside an idle server.

        Where waits are followed, those present at the start take a server in the first steps, so their zero is seen.
        """
        return {
            name
            for name, station in self.stations.items()
            if self.pools_by_station[name] or (self.follows and station.initial and WAIT in self._observed(name))
        }

    @functools.cached_property
    def races(self) -> bool:
        """Whether one draw gives the next event, as in a chain, and no clock is kept.

        That is done only where a pool chooses at random. Training such a pool needs its phantom paths to meet, which
        they can if they keep no clocks.
        """
        if (
            not any(pool.random for pool in self.pools)
            or self._compare_waits
            or any(map(self._observed, self.stations))
        ):
            return False
        exponential = all(
            isinstance(law, Exponential) and not law.noise_shape and kind in ("service", "interarrival")
            for station in self.stations.values()
            for kind, law in station.laws.items()
        )
        plain = all(pool.staff.every is None and pool.discipline is FIFO for pool in self.pools)
        overlaps = any(len(pools) > 1 for pools in self.pools_by_station.values())
        return exponential and plain and not (self.blockers or overlaps)

    @functools.cached_property
    def blockers(self) -> list[str]:
        """The stations that can hold up another."""
        return list({blocker: None for name in self.stations for blocker in layout.blockers(self.stations, name)})

    @functools.cached_property
    def events_commute(self) -> bool:
        """Whether events may swap places unseen. They may not where a named pool decides who starts, or when."""
        decides = any(
            len(pools) > 1 or not pools[0].serves_all or pools[0].staff.every is not None
            for name, pools in self.pools_by_station.items()
            if self.stations[name].pools
        )
        return not decides and layout.events_commute(self.stations, self.steady)

    def holders(self, name: str) -> list[str]:
        """The stations whose blocked customers can hold this one's servers."""
        sharers = {name: None} | {other: None for pool in self.pools_by_station[name] for other in pool.members}
        return [sharer for sharer in sharers if layout.blockers(self.stations, sharer)]

    @functools.cached_property
    def may_deadlock(self) -> list[str]:
        if not self.blockers:
            return []
        on_loop = layout.reach(self.stations).diagonal() | any(len(pool.members) > 1 for pool in self.pools)
        return [
            name
            for (name, station), loops in zip(self.stations.items(), on_loop, strict=True)
            if loops and station.capacity is not None and self.holders(name)
        ]

    def serves_all(self, name: str) -> bool:
        """Whether nobody waits at the station."""
        pools = self.pools_by_station[name]
        return any(pool.serves_all for pool in pools) if pools else Staff.of(self.stations[name].servers).is_unlimited

    def _needs(self, name: str) -> Needs:
        station, pools, room = (
            self.stations[name],
            self.pools_by_station[name],
            self.setting.room if self.setting else 1,
        )
        capacity = station.capacity if isinstance(station.capacity, int) else np.inf
        for_all = int(min(station.initial + SERVERS_IN_A_ROOM * room, capacity))
        servers = [for_all if pool.serves_all else pool.staff.places(room) for pool in pools]
        servers = servers or [for_all if self.serves_all(name) else Staff.of(station.servers).places(room)]
        waiting = self._present(name) - self._serving(name, servers[0])
        growth = 2 if self.serves_all(name) else _PLACES * room
        places = int(max(min(waiting + growth, capacity - (0 if pools else servers[0]) + 1), waiting + 1))
        tracked = dict.fromkeys([*self._observed(name), *[WAIT] * (name in self._compare_waits)])
        draws = tuple(kind for kind in station.laws if not kind.startswith("service"))
        blocks, interrupted = bool(layout.blockers(self.stations, name)), any(pool.preempt for pool in pools)
        return Needs(tuple(servers), places, tuple(tracked), draws, blocks, bool(pools), interrupted)

    @functools.cached_property
    def _first_arrival(self) -> str | None:
        """In steady state an empty network starts with an arrival, since that is when it regenerates."""
        is_empty = self.steady and not any(station.initial for station in self.stations.values())
        return layout.entries(self.stations)[0] if is_empty else None

    def _present(self, name: str) -> int:
        return 1 if name == self._first_arrival else self.stations[name].initial

    def _serving(self, name: str, servers: int) -> int:
        in_line = name in self.start_in_line and name != self._first_arrival
        return 0 if in_line else min(self._present(name), servers)

    def _table_key(self, name: str) -> Hashable | None:
        """Stations with equal keys can share a table. Those whose rules involve other stations have none."""
        station = self.stations[name]
        if self.pools_by_station[name] or station.routes_by_state or name in self.may_deadlock:
            return None
        if (laws := likeness(station)) is None:
            return None
        needs = self._needs(name)
        # A row's offsets are rounded, and so would part two clocks that are exactly tied, as constant times make them.
        has_offsets = needs.servers != (1,) or needs.blocks or station.patience is not None
        if has_offsets and not all(
            law.has_density for kind, law in station.laws.items() if kind in ("service", "patience")
        ):
            return None
        size_class = ((needs.servers[0] - 1).bit_length() + 1) // 2  # 1, up to 4, up to 16 and so on
        rest = dataclasses.replace(needs, servers=(size_class,), places=0)
        return laws, rest, station.capacity is None, bool(station.after_abandoning), self.serves_all(name)

    @functools.cached_property
    def _groups(self) -> list[list[str]]:
        if len(self.stations) < FEWEST_ROWS or self.setting is None or self.races or self.setting.named_draws:
            return []
        by_key = defaultdict[Hashable, list[str]](list)
        for name in self.stations:
            by_key[self._table_key(name)].append(name)
        by_key.pop(None, None)

        def fewest(name: str) -> int:
            has_line = self._observed(name) or self.stations[name].patience is not None
            return FEWEST_ROWS_WITH_LINES if has_line else FEWEST_ROWS

        return [names for names in by_key.values() if len(names) >= fewest(names[0])]

    @functools.cached_property
    def singles(self) -> list[str]:
        """The stations outside the tables."""
        in_tables = {name for names in self._groups for name in names}
        return [name for name in self.stations if name not in in_tables]

    @functools.cached_property
    def listed(self) -> dict[str, np.int32]:
        """Each station's place in the order given."""
        return {name: np.int32(place) for place, name in enumerate(self.stations)}

    @functools.cached_property
    def indices(self) -> dict[str, np.int32]:
        names = [*self.singles, *(name for names in self._groups for name in names)]
        return {name: np.int32(index) for index, name in enumerate(names)}

    @functools.cached_property
    def tables(self) -> list[Table]:
        tables = []
        for names in self._groups:
            by_station = [self._needs(name) for name in names]
            widest = {size: max(getattr(needs, size) for needs in by_station) for size in ("servers", "places")}
            needs, title = dataclasses.replace(by_station[0], **widest), f"{names[0]} to {names[-1]}"
            while title in self.stations:
                title += "'"
            stations = {name: self.stations[name] for name in names}
            tables.append(Table(title, stations, self.indices, needs, needs.tracked if self.follows else ()))
        return tables

    def nodes(self, tables: Sequence[TableState]) -> dict[str, Node]:
        """The stations outside the tables, and the open rows."""
        nodes = {name: Node(name, self.stations[name], self.indices) for name in self.singles}
        for table, state in zip(self.tables, tables, strict=True):
            nodes |= table.nodes(state.opened)
        return nodes

    def start(self) -> State:
        def first_state(name: str, widened: Needs | None = None) -> StationState:
            needs = self._needs(name)
            absent = 0 if widened is None else widened.servers[0] - needs.servers[0]
            return StationState.start(
                widened or needs, self._present(name), self._serving(name, needs.servers[0]), absent
            )

        stations, tables = {name: first_state(name) for name in self.singles}, []
        for table in self.tables:
            state, opened = table.start([first_state(name, table.needs) for name in table.stations])
            stations |= opened
            tables.append(state)
        scheduled = any(isinstance(station.interarrival, Schedule) for station in self.stations.values())
        rosters = [pool.first_period() for pool in self.pools]
        number = np.int32(sum(map(self._present, self.stations)))
        return State(stations, tables, number, 0.0 if scheduled else None, rosters, OUTSIDE if self.blockers else None)

    def is_full(self, stations: States, tables: Sequence[TableState], index: Whole, names: Sequence[str]) -> Flag:
        """Whether the station with this index, which is among `names` or else unlimited, has no room."""
        limited = {name for name in names if self.stations[name].capacity is not None}
        full = [
            (index == self.indices[name]) & (stations[name].number >= self.stations[name].whole_capacity)  # type: ignore[operator]
            for name in self.singles
            if name in limited
        ]
        pairs = zip(self.tables, tables, strict=False)
        full += [table.is_full(state, index) for table, state in pairs if not limited.isdisjoint(table.stations)]
        return jnp.asarray(any_of(full))
