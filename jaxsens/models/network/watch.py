"""What can go wrong with a network that only a run shows, such as a line that runs away, a drain or a deadlock."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxsens.arrays import Whole
from jaxsens.checks import Check
from jaxsens.models.contract import Draws
from jaxsens.models.lines import any_of, some
from jaxsens.models.network import layout, stability
from jaxsens.models.network.events import Happening
from jaxsens.models.network.flow import Flow, numbers_without_mover
from jaxsens.models.network.spec import NetworkSpec, State, States
from jaxsens.models.network.state import BLOCKED, IDLE, each
from jaxsens.models.network.station import is_random, reads_state, route_checks
from jaxsens.models.staff import Staff
from jaxsens.models.times import sign_checks

MAX_BATCH = 10**6


def rules(spec: NetworkSpec, happening: Happening) -> Iterator[Check]:
    """Checks of the routing that reads the state, and of the capacities that are parameters."""
    for name, node in spec.nodes(happening.tables).items():
        for kind in (kind for kind, routing in node.station.routings.items() if reads_state(routing)):
            unused, numbers = ~some(happening.rings[name][kind]), numbers_without_mover(spec, happening, name)
            for check in route_checks(name, kind, node.chances(kind, numbers), " in a state that it reached"):
                yield check._replace(holds=check.holds | unused, values={**check.values, **numbers})
    for name, station in spec.stations.items():
        yield from (check._replace(message=f"station {name!r}: {check.message}") for check in station.capacity_checks())


def drawn_values(spec: NetworkSpec, state: State, draws: Draws) -> Iterator[Check]:
    for name, node in () if spec.races else spec.nodes(state.tables).items():
        wanted = state.stations[name].wanted(node.station.service_names)
        used = {f"{name}.{kind}": jnp.where(wanted[kind], draws[f"{name}.{kind}"], 0.0) for kind in node.kinds}
        yield from sign_checks({f"{name}.{kind}": law for kind, law in node.laws.items()}, used)
        if (size := used.get(f"{name}.batch")) is not None:
            whole = (size % 1 == 0) & (size <= MAX_BATCH)
            yield Check(whole, f"{name}.batch: a size must be a whole number up to {MAX_BATCH:,}", {"size": size})


def room(spec: NetworkSpec, flow: Flow, stations: States) -> Iterator[Check]:
    """Checks that each line, and each group of servers that has no limit, fits its place in the state."""
    examples = {key: next(iter(table.stations)) for table in spec.tables for key in table.keys}
    for name, station in stations.items():
        if spec.serves_all(examples.get(name, name)):
            message = f"station {name!r} outgrew the room for those in service; it may be unstable"
            pools = spec.pools_by_station.get(name, ())
            place = next((place for place, pool in enumerate(pools) if pool.serves_all), 0)
            fits = (station.waiting == 0) | some(station.of_pool(station.having(IDLE), place))
            yield flow.nodes[name].naming(Check(fits, message, {"number": station.number}, "room"))
        if station.line:
            message = f"the line at station {name!r} outgrew the room for tracking each customer; it may be unstable"
            fits = station.waiting < station.needs.places
            yield flow.nodes[name].naming(Check(fits, message, {"waiting": station.waiting}, "room"))


def runaways(spec: NetworkSpec, flow: Flow, stations: States, max_steps: int) -> Iterator[Check]:
    # A stable line that got this long would take longer than max_steps to settle.
    longest = sum(station.initial for station in spec.stations.values()) + 2 * math.isqrt(max_steps)
    undecided = set(stability.undecided(spec.stations))
    watched = [name for name in spec.singles if name in undecided]
    watched += [key for table in spec.tables if not undecided.isdisjoint(table.stations) for key in table.keys]
    for name in watched:
        message = (
            f"station {name!r} seems unstable: over {longest:,} are waiting. Lower its traffic, add service, "
            "or use a time horizon; if it is only very slow, raise the horizon's max_steps"
        )
        shares = any(pool.discipline.serves_all for pool in spec.pools_by_station.get(name, ()))
        waiting = stations[name].number if shares else stations[name].waiting
        yield flow.nodes[name].naming(Check(waiting <= longest, message))


def drains(spec: NetworkSpec, flow: Flow) -> Iterator[Check]:
    """A check that a closed network still has customers. With fixed routing, that is checked before the run."""
    if not layout.entries(spec.stations) and any(station.routes_by_state for station in spec.stations.values()):
        message = (
            "the network drains: all its customers have left and none arrive, so it has no steady state. Make its "
            "routing sum to one with no patience, add arrivals, or use a time horizon"
        )
        yield Check(flow.state.number > 0, message)


def deadlocks(spec: NetworkSpec, stations: States) -> Iterator[Check]:
    """Checks for deadlock.

    A full station is stuck if all its customers, or all the servers it could have, wait for stuck stations.
    """
    names = spec.may_deadlock
    stuck = {name: spec.is_full(stations, [], spec.indices[name], [name]) for name in names}
    for name in names:
        comes_back = list(routing := spec.stations[name].after_abandoning) == [name] and not is_random(routing)
        if spec.stations[name].patience is not None and not comes_back:  # those who wait will give up, and so make room
            stuck[name] &= stations[name].waiting == 0

    def is_hopeless(blocked: jax.Array, target: jax.Array) -> jax.Array:
        return blocked & any_of((target == spec.indices[name]) & stuck[name] for name in names)

    def hopeless(name: str, pool: int | None = None) -> Whole:
        if (station := stations[name]).target is None:
            return 0
        return station.how_many(each(is_hopeless, station.having(BLOCKED), station.target), pool)

    for _ in names:
        for name in names:
            groups = [(pool.members, pool.staff) for pool in spec.pools_by_station[name]]
            has_a_server = any_of(
                sum(hopeless(*member) for member in members.items()) < staff.whole.max()
                for members, staff in groups or [({name: 0}, Staff.of(spec.stations[name].servers))]
            )
            stuck[name] &= ~has_a_server | (hopeless(name) >= stations[name].number)
    for name in names:
        message = (
            f"deadlock: station {name!r} is full and blocked by full stations that wait on each other. Add capacity"
        )
        yield Check(~jnp.asarray(stuck[name]), message, {f"{other}.number": stations[other].number for other in names})
