"""A network's stations and routes, and what can be told from them without simulating."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real
from jaxsens.checks import Check, is_known, require, whole_number
from jaxsens.distributions.base import Distribution, as_distribution, magnitude, real
from jaxsens.distributions.clocks import Schedule
from jaxsens.distributions.discrete import Categorical
from jaxsens.errors import InputError, UnstableError, unknown_name
from jaxsens.jaxprs.marks import continuous, variation
from jaxsens.models.times import known_mean

MAX_STATIONS = 100
MAX_SERVERS = 10_000
_ROUNDING = 1e-7


class Station(eqx.Module):
    """One queue of a `Network`, first come first served.

    Args:
        service: The distribution of a service time.
        servers: How many there are, up to 10,000. It cannot be a parameter.
        capacity: The most customers present, those in service included; None for no limit. A full station loses outside
            arrivals, and a customer from inside keeps their last server until there is room.
        interarrival: The distribution of the time between outside arrivals, or a `Schedule`; None if there are none.
        routing: The chance of going on to each named station after service. The rest leave the network.
        initial: How many customers are present at the start.
        patience: The distribution of how long a customer waits in this line before leaving the network; None if nobody
            gives up.
    """

    service: Distribution
    servers: int = eqx.field(static=True, default=1)
    capacity: int | None = eqx.field(static=True, default=None)
    interarrival: Distribution | None = None
    routing: Mapping[str, Real] = eqx.field(default_factory=dict)
    initial: int = eqx.field(static=True, default=0)
    patience: Distribution | None = None

    def __post_init__(self) -> None:
        self.servers = whole_number("servers", self.servers, 1, MAX_SERVERS)
        if self.capacity is not None:
            self.capacity = whole_number("capacity (it counts those in service)", self.capacity, self.servers, 10**9)
        self.initial = whole_number("initial", self.initial, 0, min(self.capacity or 10**5, 10**5))
        as_distribution(self.service, "service")
        for name, law in self.laws.items():
            as_distribution(law, name)
        if not isinstance(self.routing, Mapping):
            raise InputError("routing must be a dict of station names and probabilities.")
        self.routing = {name: real(chance) for name, chance in self.routing.items()}

    @property
    def laws(self) -> dict[str, Distribution]:
        laws = {"service": self.service, "interarrival": self.interarrival, "patience": self.patience}
        return {name: law for name, law in laws.items() if law is not None}

    @property
    def loses(self) -> bool:
        """Whether customers can go unserved. A full station only delays those from inside."""
        return self.patience is not None or (self.capacity is not None and self.interarrival is not None)

    @property
    def routes_at_random(self) -> bool:
        chances = list(self.routing.values())
        return bool(chances) and not (len(chances) == 1 and is_known(chances) and chances[0] == 1)

    def route_law(self) -> Categorical:
        """Over the stations in `routing`, and then leaving."""
        rest = 1 - sum(self.routing.values())
        with continuous():
            none_leave = magnitude(rest) < _ROUNDING
        if is_known(rest):
            return Categorical(real([*self.routing.values(), 0.0 if none_leave else rest]))
        return Categorical(real([*self.routing.values(), jnp.where(none_leave, variation(rest), rest)]))


Stations = Mapping[str, Station]


def validate(stations: Stations) -> None:
    if not isinstance(stations, Mapping) or not 1 <= len(stations) <= MAX_STATIONS:
        raise InputError(f"a network needs a dict of 1 to {MAX_STATIONS} named stations.")
    for name, station in stations.items():
        if not (isinstance(name, str) and isinstance(station, Station)):
            raise InputError(f"station {name!r} must be a Station with a name.")
        for target, chance in station.routing.items():
            if target not in stations:
                raise InputError(f"station {name!r}: routing: {unknown_name('station', target, stations)}")
            if np.ndim(chance):
                raise InputError(f"station {name!r}: routing to {target!r} must be one probability.")
            require([Check(chance >= 0, f"station {name!r}: a routing probability is negative", {target: chance})])
        routed = sum(station.routing.values())
        require([Check(routed <= 1 + _ROUNDING, f"station {name!r}: routing sums to more than one", station.routing)])
    if not entries(stations) and not any(station.initial for station in stations.values()):
        raise InputError("the network has no customers: give a station arrivals, or customers at the start.")


def entries(stations: Stations) -> list[str]:
    return [name for name, station in stations.items() if station.interarrival is not None]


def _moves(stations: Stations) -> np.ndarray:
    return np.array([[station.routing.get(name, 0.0) for name in stations] for station in stations.values()])


def reach(stations: Stations) -> np.ndarray:
    """Whether a customer can get from one station to another, in one move or more."""
    return _closure(np.array([[target in station.routing for target in stations] for station in stations.values()]))


def _closure(links: np.ndarray) -> np.ndarray:
    paths = links.copy()
    for middle in range(len(paths)):
        paths |= paths[:, middle, None] & paths[middle]
    return paths


def _where(stations: Stations, test: Callable[[Station], object]) -> np.ndarray:
    return np.array([bool(test(station)) for station in stations.values()])


def with_a_way_out(stations: Stations) -> list[str]:
    """The stations from which a customer can come to leave the network."""

    def leaks(station: Station) -> bool:
        routed = sum(station.routing.values())
        return station.patience is not None or not is_known(routed) or bool(routed < 1 - _ROUNDING)

    paths = reach(stations) | np.eye(len(stations), dtype=bool)
    return [name for name, leaves in zip(stations, paths[:, _where(stations, leaks)].any(1), strict=True) if leaves]


def is_tandem(stations: Stations) -> bool:
    """One line of single servers, in which nobody can overtake."""
    sources = [target for station in stations.values() for target in station.routing] + entries(stations)
    plain = all(station.servers == 1 and not station.routes_at_random for station in stations.values())
    return plain and len(entries(stations)) == 1 and len(sources) == len(set(sources))


def events_commute(stations: Stations, steady: bool) -> bool:
    """Whether two events that swap places lead to the same state, so that the pathwise derivative holds."""
    if any(station.patience is not None for station in stations.values()):
        return False
    if steady and not _keeps_one_pace(stations, reach(stations)):  # the parts' derivatives would drift apart
        return False
    finite = [station for station in stations.values() if station.capacity is not None]
    return not finite or (is_tandem(stations) and all(station.interarrival is None for station in finite))


def _keeps_one_pace(stations: Stations, paths: np.ndarray) -> bool:
    """Whether a single stream of arrivals, or a single closed loop, drives every station that has customers."""
    paths = paths | np.eye(len(stations), dtype=bool)
    stocked, fed = _where(stations, lambda s: s.initial), _where(stations, lambda s: s.interarrival is not None)
    if fed.any():
        return bool(fed.sum() == 1 and paths[fed][:, stocked].all())
    return bool(paths[stocked].all(0).any())


def undecided(stations: Stations) -> list[str]:
    """The unlimited lines whose load the traffic equations do not give: behind a loss, or held up by blocking."""
    behind_loss = reach(stations)[_where(stations, lambda s: s.loses)].any(0)
    return [
        name
        for (name, station), behind in zip(stations.items(), behind_loss, strict=True)
        if entries(stations) and station.capacity is None and station.patience is None
        if behind or any(stations[target].capacity for target in station.routing)
    ]


def require_steady_state(stations: Stations) -> None:
    """Refuse what can be seen to have no steady state. For the `undecided` stations, the run has the last word."""
    for name, station in stations.items():
        if isinstance(station.interarrival, Schedule):
            raise InputError(f"station {name!r} has a schedule of arrivals and so no steady state; use a time horizon.")
    if is_known([station.routing for station in stations.values()]):
        _require_one_fate(stations)
        _require_light_loads(stations)
        _require_no_hidden_cut(stations)


def _require_one_fate(stations: Stations) -> None:
    """Customers present at the start must not drain away, nor be shared out for good by chance."""
    names, moves = np.array(list(stations)), _moves(stations)
    paths = _closure(moves > 0) | np.eye(len(names), dtype=bool)
    leaks = (moves.sum(1) < 1 - _ROUNDING) | _where(stations, lambda s: s.patience is not None)
    trapped = (paths <= paths.T).all(1) & ~paths[:, leaks].any(1)
    for start in np.flatnonzero(_where(stations, lambda s: s.initial)):
        exits, traps = names[paths[start] & leaks], paths[start] & trapped
        if len(exits) and not entries(stations):
            raise InputError(
                f"the network drains: customers leave from station {str(exits[0])!r} and none arrive, so it has no "
                "steady state. Make its routing sum to one with no patience, add arrivals, or use a time horizon."
            )
        if traps.any() and (len(exits) or not paths[traps][:, traps].all()):
            raise InputError(
                f"chance decides for good where the customers of station {str(names[start])!r} end up, so there is "
                "no single steady state. Start them in a closed loop, or use a time horizon."
            )


def _require_no_hidden_cut(stations: Stations) -> None:
    """Methods are chosen from the routes that are listed, since a traced probability cannot be told from zero."""
    if _keeps_one_pace(stations, reach(stations)) and not _keeps_one_pace(stations, _closure(_moves(stations) > 0)):
        raise InputError(
            "a route of probability zero is all that joins two parts of the network; in steady state, leave it out."
        )


def _require_light_loads(stations: Stations) -> None:
    """The traffic equations with no flow out of a station that loses customers, so each load is a lower bound."""
    gaps = [np.inf if s.interarrival is None else known_mean(s.interarrival) for s in stations.values()]
    with np.errstate(divide="ignore"):
        outside = 1 / np.array([np.inf if gap is None else gap for gap in gaps], float)
    moves = np.where(_where(stations, lambda s: s.loses)[:, None], 0.0, _moves(stations))
    moves /= np.maximum(moves.sum(1, keepdims=True), 1)  # a sum rounded past one would turn the flows negative
    flows = np.linalg.solve(np.eye(len(stations)) - (1 - 1e-12) * moves.T, np.minimum(outside, 1e150))
    for (name, station), flow in zip(stations.items(), flows, strict=True):
        service = known_mean(station.service)
        if not station.loses and service is not None and (load := flow * service / station.servers) >= 1 - 1e-9:
            cause = "customers who reach it never leave" if load > 1e9 else f"its load is {load:.4g}"
            raise UnstableError(
                f"station {name!r} is unstable: {cause}, and a steady state needs a load below 1. "
                "Lower its traffic, add service, or use a time horizon."
            )
