"""Who moves in a network's event, before any server chooses what to do next."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.models.contract import Draws
from jaxsens.models.lines import any_of, picked, some
from jaxsens.models.network.events import Happening
from jaxsens.models.network.nodes import OUTSIDE, ROUTE_DRAWS, Node
from jaxsens.models.network.spec import NetworkSpec, State, States
from jaxsens.models.network.state import AGE, STAY, StationState, each
from jaxsens.models.network.station import Numbers


class Passage(NamedTuple):
    """What an event does at one station."""

    arrives: Flag = False  # from outside
    lost: Flag = False  # because the station is full
    moves: Flag = False  # on, after a service
    quits: Flag = False
    stay: Real = 0.0  # of the one who moves on


class Flow(NamedTuple):
    """The network once an event's customer has moved. One who gives up is still in their old line too."""

    state: State
    nodes: dict[str, Node]
    passages: dict[str, Passage]
    source: Whole  # the index of the station that a customer has left, or `OUTSIDE`
    joined: Whole  # the same, of the one that they have joined
    finishes: jax.Array  # whether a customer leaves the network after a service
    goes: jax.Array  # whether one leaves it in any way, or is turned away from it
    age: Real  # of that customer


class _Numbers(Numbers):
    """The number at each station, which is worked out only if a rule reads it."""

    def __init__(self, spec: NetworkSpec, number: Callable[[str], Whole]) -> None:
        self._names, self._number = {f"{name}.number": name for name in spec.stations}, number

    def __getitem__(self, key: str) -> Real:
        return 1.0 * self._number(self._names[key])

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def before_event(spec: NetworkSpec, happening: Happening, name: str) -> StationState:
    """A station's state until the event. For one in a table, only the counts are up to date."""
    for table, state in zip(spec.tables, happening.tables, strict=True):
        if name in table.stations:
            return table.stored_row(state, spec.indices[name] - table.first_index)
    return happening.stations[name]


def numbers_without_mover(spec: NetworkSpec, happening: Happening, source: str) -> Numbers:
    return _Numbers(spec, lambda name: before_event(spec, happening, name).number - (name == source))


def numbers_after(spec: NetworkSpec, happening: Happening, flow: Flow) -> Numbers:
    def number(name: str) -> Whole:
        if name in flow.passages:
            return flow.state.stations[name].number - flow.passages[name].quits
        index = spec.indices[name]
        return before_event(spec, happening, name).number + (flow.joined == index) - (flow.source == index)

    return _Numbers(spec, number)


def flow_of(spec: NetworkSpec, state: State, happening: Happening, draws: Draws) -> Flow:
    before, tables, speeds, time, rings, freed, period_ends, uneventful = happening
    passed = jnp.zeros(()) if spec.races else jnp.where(jnp.isfinite(time), time, 0.0)
    nodes, stations, passages = spec.nodes(tables), States(), dict[str, Passage]()
    source: Whole = OUTSIDE
    goes_to: Whole = OUTSIDE
    age: Real = 0.0

    def is_full(node: Node, kind: str, target: Whole) -> jax.Array:
        """One who is routed straight back keeps their place."""
        return spec.is_full(before, tables, target, node.targets(kind)) & (target != node.index)  # type: ignore[return-value]

    for name, own in rings.items():
        node, rang = nodes[name], own["arrival"][0] if "arrival" in own else jnp.asarray(False)
        targets = {kind: node.target(kind, draws.get(f"{name}.{ROUTE_DRAWS[kind]}")) for kind in node.station.routings}
        station = before[name].elapse(passed, rang, speeds.get(name))
        station = station.counting({ROUTE_DRAWS[kind]: some(own[kind]) for kind in targets})
        server, target = own["service"], targets["service"]
        if name in freed:
            assert station.target is not None
            server = each(operator.or_, server, freed[name])
            target = jnp.where(some(freed[name]), picked(freed[name], station.target), target)
        blocked = is_full(node, "service", target)
        moves, quits = some(server) & ~blocked, some(own["patience"]) if "patience" in own else False
        source, goes_to = jnp.where(moves | quits, node.index, source), jnp.where(moves, target, goes_to)
        if "patience" in targets:
            goes_to = jnp.where(quits & ~is_full(node, "patience", targets["patience"]), targets["patience"], goes_to)
        if AGE in station.times:
            age += picked(server, station.times[AGE])
            age += picked(own["patience"], station.line[AGE]) if "patience" in own else 0.0
        stay = picked(server, station.times[STAY]) if STAY in station.times else 0.0
        arrives = rang if (coming := before[name].coming) is None else rang & (coming > 0)
        lost = arrives & (False if (capacity := node.capacity) is None else before[name].number >= capacity)
        stations[name], passages[name] = (
            station.release(server, blocked, target),
            Passage(arrives, lost, moves, quits, stay),
        )
    tables = list(tables)
    for place, table in enumerate(spec.tables):
        first, row = tables[place].opened[0], table.row_of(goes_to)
        row = jnp.where(row == first, table.no_row, row)
        stations[table.keys[1]] = table.open(tables[place], row).elapse(passed, False)
        passages[table.keys[1]] = Passage()
        tables[place] = table.elapse(tables[place], passed)._replace(opened=(first, row))
    nodes, joined = spec.nodes(tables), goes_to
    for name, passage in passages.items():
        enters = passage.arrives & jnp.logical_not(passage.lost)
        stations[name] = stations[name].join((goes_to == nodes[name].index) | enters, age)
        joined = jnp.where(enters, nodes[name].index, joined)
    rosters = [
        clock and pool.next_period(clock, passed, period_ends[place])
        for place, (pool, clock) in enumerate(zip(spec.pools, state.rosters, strict=True))
    ]
    now = None if state.now is None else state.now + passed
    vacated = None if state.vacated is None else jnp.where(uneventful, state.vacated, source)
    finishes = any_of(passage.moves for passage in passages.values()) & (goes_to == OUTSIDE)
    goes = ((source != OUTSIDE) & (goes_to == OUTSIDE)) | any_of(passage.lost for passage in passages.values())
    number = state.number + any_of(passage.arrives for passage in passages.values()) - goes
    return Flow(
        State(stations, tables, number, now, rosters, vacated), nodes, passages, source, joined, finishes, goes, age
    )
