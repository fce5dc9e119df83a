"""What can be told from a network's stations and routes without simulating."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxsens.checks import is_known, require
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.network.station import (
    ARGUMENTS,
    ROUNDING,
    Routing,
    Station,
    Stations,
    fixed_chances,
    is_random,
    reads_state,
    route_checks,
)

MAX_STATIONS = 500


def validate(stations: Stations) -> None:
    if not isinstance(stations, Mapping) or not 1 <= len(stations) <= MAX_STATIONS:
        raise InputError(f"a network needs a dict of 1 to {MAX_STATIONS} named stations.")
    for name, station in stations.items():
        if not (isinstance(name, str) and isinstance(station, Station)):
            raise InputError(f"station {name!r} must be a Station with a name.")
        for kind, routing in station.routings.items():
            where = f"station {name!r}: {ARGUMENTS[kind]}"
            for target, chance in routing.items():
                if target not in stations:
                    raise InputError(f"{where}: {unknown_name('station', target, stations)}")
                if not callable(chance) and np.ndim(chance):
                    raise InputError(f"{where} to {target!r} must be one probability.")
            require(route_checks(name, kind, fixed_chances(routing)))
    if not entries(stations) and not any(station.initial for station in stations.values()):
        raise InputError("the network has no customers: give a station arrivals, or customers at the start.")


def entries(stations: Stations) -> list[str]:
    return [name for name, station in stations.items() if station.interarrival is not None]


def blockers(stations: Stations, name: str) -> list[str]:
    """The stations that can hold up this one. A customer who is routed straight back keeps their place."""
    return [to for to in stations[name].routing if to != name and stations[to].capacity is not None]


def reach(stations: Stations) -> np.ndarray:
    """Whether a customer can get from one station to another, in one move or more."""
    index, links = {name: i for i, name in enumerate(stations)}, np.zeros((len(stations),) * 2, bool)
    for name, station in stations.items():
        links[index[name], [index[target] for target in station.targets]] = True
    return closure(links)


def closure(links: np.ndarray) -> np.ndarray:
    paths = links.copy()
    for middle in range(len(paths)):
        paths[paths[:, middle]] |= paths[middle]
    return paths


def which(stations: Stations, test: Callable[[Station], object]) -> np.ndarray:
    return np.array([bool(test(station)) for station in stations.values()])


def may_leave_from(stations: Stations, station: Station) -> bool:
    """Whether a customer can leave the network at this station, after a service or by giving up."""

    def leaks(routing: Routing) -> bool:
        routed = sum(fixed_chances(routing).values())
        return reads_state(routing) or not is_known(routed) or bool(routed < 1 - ROUNDING)

    may_be_turned_away = any(stations[target].capacity is not None for target in station.after_abandoning)
    return (
        leaks(station.routing)
        or may_be_turned_away
        or (station.patience is not None and leaks(station.after_abandoning))
    )


def with_a_way_out(stations: Stations) -> list[str]:
    """The stations from which a customer can come to leave the network."""
    paths = reach(stations) | np.eye(len(stations), dtype=bool)
    exits = which(stations, lambda station: may_leave_from(stations, station))
    return [name for name, leaves in zip(stations, paths[:, exits].any(1), strict=True) if leaves]


def is_tandem(stations: Stations) -> bool:
    """One line of single servers, in which nobody can overtake."""
    sources = [target for station in stations.values() for target in station.routing] + entries(stations)
    plain = all(
        isinstance(station.servers, int)
        and station.servers == 1
        and not (station.pools or station.after_abandoning or is_random(station.routing))
        for station in stations.values()
    )
    return plain and len(entries(stations)) == 1 and len(sources) == len(set(sources))


def events_commute(stations: Stations, steady: bool) -> bool:
    """Whether, pools apart, two events that swap places lead to the same state, as the pathwise derivative needs."""
    if any(
        station.patience is not None or station.routes_by_state or isinstance(station.servers, Mapping)
        for station in stations.values()
    ):
        return False
    if steady and not keeps_one_pace(stations, reach(stations)):  # the parts' derivatives would drift apart
        return False
    finite = [station for station in stations.values() if station.capacity is not None]
    return not finite or (is_tandem(stations) and all(station.interarrival is None for station in finite))


def keeps_one_pace(stations: Stations, paths: np.ndarray) -> bool:
    """Whether a single stream of arrivals, or a single closed loop, drives every station that has customers."""
    paths = paths | np.eye(len(stations), dtype=bool)
    stocked, fed = which(stations, lambda s: s.initial), which(stations, lambda s: s.interarrival is not None)
    if fed.any():
        return bool(fed.sum() == 1 and paths[fed][:, stocked].all())
    return bool(paths[stocked].all(0).any())
