"""What can go wrong with a network that only a run shows: a line that runs away, a drain, or a deadlock."""

import math
from collections.abc import Iterator

import jax

from jaxsens.arrays import Whole
from jaxsens.checks import Check
from jaxsens.models.lines import any_of
from jaxsens.models.network import layout, stability
from jaxsens.models.network.events import Events, StationStates
from jaxsens.models.network.layout import Stations
from jaxsens.models.network.station import BLOCKED, StationState, each
from jaxsens.models.staff import Staff


def runaways(stations: Stations, station_states: StationStates, max_steps: int) -> Iterator[Check]:
    # A stable line that got this long would take longer than max_steps to settle.
    longest = sum(station.initial for station in stations.values()) + 2 * math.isqrt(max_steps)
    for name in stability.undecided(stations):
        message = (
            f"station {name!r} seems unstable: over {longest:,} are waiting. Lower its traffic, add service, "
            "or use a time horizon; if it is only very slow, raise the horizon's max_steps"
        )
        yield Check(station_states[name].waiting <= longest, message)


def drains(stations: Stations, station_states: StationStates) -> Iterator[Check]:
    """A check that a closed network still has customers. With fixed routing, that is checked before the run."""
    if not layout.entries(stations) and any(station.chances is None for station in stations.values()):
        message = (
            "the network drains: all its customers have left and none arrive, so it has no steady state. Make its "
            "routing sum to one with no patience, add arrivals, or use a time horizon"
        )
        yield Check(any_of(station_state.number > 0 for station_state in station_states.values()), message)


def deadlocks(events: Events, station_states: StationStates) -> Iterator[Check]:
    """Checks for deadlock.

    A full station is stuck if all its customers, or all the servers it could have, wait for stuck stations.
    """
    stations, pools = events.stations, {name: pool for pool in events.pools for name in pool.members}
    sharers = {name: pools[name].members if name in pools else (name,) for name in stations}
    holders = {name: [sharer for sharer in sharers[name] if layout.blockers(stations, sharer)] for name in stations}
    on_loop = layout.reach(stations).diagonal() | any(len(group) > 1 for group in sharers.values())
    names = [name for name, loops in zip(stations, on_loop, strict=True) if loops and holders[name]]
    names = [name for name in names if stations[name].capacity]
    stuck = {name: events.is_full(station_states, events.index(name), [name]) for name in names}
    for name in names:
        if stations[name].patience is not None:  # whoever is waiting will give up, and so make room
            stuck[name] &= station_states[name].waiting == 0

    def is_hopeless(blocked: jax.Array, target: jax.Array) -> jax.Array:
        return blocked & any_of((target == events.index(name)) & stuck[name] for name in names)

    def hopeless(station_state: StationState) -> Whole:
        return station_state.how_many(each(is_hopeless, station_state.having(BLOCKED), station_state.target))

    for _ in names:
        for name in names:
            held = {holder: hopeless(station_states[holder]) for holder in holders[name]}
            staff = pools[name].staff if name in pools else Staff.of(stations[name].servers)
            stuck[name] &= (sum(held.values()) >= staff.whole.max()) | (
                held.get(name, 0) >= station_states[name].number
            )
    for name in names:
        message = (
            f"deadlock: station {name!r} is full and blocked by full stations that wait on each other. Add capacity"
        )
        yield Check(~stuck[name], message, {f"{other}.number": station_states[other].number for other in names})
