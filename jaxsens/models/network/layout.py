"""A network's stations and routes, and what can be told from them without simulating."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real
from jaxsens.checks import Check, is_known, require, whole_number
from jaxsens.distributions.base import Distribution, as_distribution, magnitude, real
from jaxsens.distributions.discrete import Categorical
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.marks import continuous, variation
from jaxsens.models.outputs import Outputs
from jaxsens.models.staff import Servers, checked

MAX_STATIONS = 100
ROUNDING = 1e-7
Numbers = Mapping[str, Real]  # of customers, each under "NAME.number"
Rule = Real | Callable[[Numbers], Real]


class Station(eqx.Module):
    """One queue of a `Network`, first come first served.

    Args:
        service: The distribution of a service time.
        servers: How many there are, or a roster, as for a `Queue`. With a `pool`, leave it out.
        capacity: The most customers present, those in service included; None for no limit. A full station loses outside
            arrivals, and a customer from inside keeps their last server until there is room.
        interarrival: The distribution of the time between outside arrivals, or a `Schedule`; None if there are none.
        routing: The chance of going on to each named station after service. The rest leave the network. A chance may be
            a function of a dict that holds each station's "NAME.number", without the customer who is moving.
        initial: How many customers are present at the start.
        patience: The distribution of how long a customer waits in this line before leaving the network; None if nobody
            gives up.
        batch: The distribution of how many come in each outside arrival, in whole numbers; None for one.
        pool: The name of one of the network's `pools`, whose servers it shares.
        priority: Its line's rank in the pool, highest first: a number, or a function as for `routing`.
    """

    service: Distribution
    servers: Servers = 1
    capacity: int | None = eqx.field(static=True, default=None)
    interarrival: Distribution | None = None
    routing: Mapping[str, Rule] = eqx.field(default_factory=dict)
    initial: int = eqx.field(static=True, default=0)
    patience: Distribution | None = None
    batch: Distribution | None = None
    pool: str | None = eqx.field(static=True, default=None)
    priority: Rule = 0.0

    def __post_init__(self) -> None:
        self.servers = checked(self.servers)
        if self.capacity is not None:
            least = self.servers if isinstance(self.servers, int) else 1
            self.capacity = whole_number("capacity (it counts those in service)", self.capacity, least, 10**9)
        self.initial = whole_number("initial", self.initial, 0, min(self.capacity or 10**5, 10**5))
        as_distribution(self.service, "service")
        for name, law in self.laws.items():
            as_distribution(law, name)
        if not isinstance(self.routing, Mapping):
            raise InputError("routing must be a dict of station names and probabilities.")
        self.routing = {name: chance if callable(chance) else real(chance) for name, chance in self.routing.items()}
        if self.batch is not None and self.interarrival is None:
            raise InputError("batch is the size of an outside arrival, so it needs an interarrival or arrivals.")
        self._require_fit_for_its_pool()

    def _require_fit_for_its_pool(self) -> None:
        if not isinstance(self.pool, str | None):
            raise InputError(f"pool must be the name of one of the network's pools, not {self.pool!r}.")
        if self.pool is None and not (isinstance(self.priority, int | float) and self.priority == 0):
            raise InputError("priority ranks a station within a pool, so it needs a pool.")
        if self.pool is not None and not (isinstance(self.servers, int) and self.servers == 1):
            raise InputError(f"the servers belong to pool {self.pool!r}; give their number there.")
        if not callable(self.priority):
            require([Check(np.ndim(priority := real(self.priority)) == 0, "priority must be one number")])
            require([Check(magnitude(priority) < np.inf, "priority must be finite")])

    @property
    def laws(self) -> dict[str, Distribution]:
        laws = {"service": self.service, "interarrival": self.interarrival, "patience": self.patience}
        return {name: law for name, law in {**laws, "batch": self.batch}.items() if law is not None}

    @property
    def chances(self) -> dict[str, Real] | None:
        """The routing, unless it reads the state."""
        fixed = {name: chance for name, chance in self.routing.items() if not callable(chance)}
        return fixed if len(fixed) == len(self.routing) else None

    @property
    def loses(self) -> bool:
        """Whether customers can go unserved. A full station only delays those from inside."""
        return self.patience is not None or (self.capacity is not None and self.interarrival is not None)

    @property
    def routes_at_random(self) -> bool:
        chances = list((self.chances or {}).values())
        return bool(self.routing) and not (len(chances) == 1 and is_known(chances) and chances[0] == 1)


def in_numbers(rule: Rule, numbers: Numbers, what: str) -> Real:
    if np.ndim(value := real(rule(Outputs(numbers)) if callable(rule) else rule)):
        raise InputError(f"{what} must be one number, not an array of shape {np.shape(value)}.")
    return value


def route_checks(name: str, chances: Mapping[str, Real], where: str = "") -> list[Check]:
    negative = f"station {name!r}: a routing probability is negative{where and ' or undefined'}{where}"
    return [
        *(Check(chance >= 0, negative, {target: chance}) for target, chance in chances.items()),
        Check(
            sum(chances.values()) <= 1 + ROUNDING, f"station {name!r}: routing sums to more than one{where}", chances
        ),
    ]


def route_law(chances: Iterable[Real]) -> Categorical:
    """The law of where a customer goes next: each station in `routing`, and last the outside."""
    rest = 1 - sum(chances := list(chances))
    with continuous():
        none_leave = magnitude(rest) < ROUNDING
    if is_known(rest):
        return Categorical(real([*chances, 0.0 if none_leave else rest]))
    return Categorical(real([*chances, jnp.where(none_leave, variation(rest), rest)]))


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
            if not callable(chance) and np.ndim(chance):
                raise InputError(f"station {name!r}: routing to {target!r} must be one probability.")
        require(
            route_checks(
                name, {to: probability for to, probability in station.routing.items() if not callable(probability)}
            )
        )
    if not entries(stations) and not any(station.initial for station in stations.values()):
        raise InputError("the network has no customers: give a station arrivals, or customers at the start.")


def entries(stations: Stations) -> list[str]:
    return [name for name, station in stations.items() if station.interarrival is not None]


def blockers(stations: Stations, name: str) -> list[str]:
    """The stations that can hold up this one. A customer who is routed straight back keeps their place."""
    return [to for to in stations[name].routing if to != name and stations[to].capacity is not None]


def reach(stations: Stations) -> np.ndarray:
    """Whether a customer can get from one station to another, in one move or more."""
    return closure(np.array([[target in station.routing for target in stations] for station in stations.values()]))


def closure(links: np.ndarray) -> np.ndarray:
    paths = links.copy()
    for middle in range(len(paths)):
        paths |= paths[:, middle, None] & paths[middle]
    return paths


def which(stations: Stations, test: Callable[[Station], object]) -> np.ndarray:
    return np.array([bool(test(station)) for station in stations.values()])


def with_a_way_out(stations: Stations) -> list[str]:
    """The stations from which a customer can come to leave the network."""

    def leaks(station: Station) -> bool:
        routed = sum((station.chances or {}).values())
        return station.patience is not None or not is_known(routed) or bool(routed < 1 - ROUNDING)

    paths = reach(stations) | np.eye(len(stations), dtype=bool)
    return [name for name, leaves in zip(stations, paths[:, which(stations, leaks)].any(1), strict=True) if leaves]


def is_tandem(stations: Stations) -> bool:
    """One line of single servers, in which nobody can overtake."""
    sources = [target for station in stations.values() for target in station.routing] + entries(stations)
    plain = all(
        isinstance(station.servers, int)
        and station.servers == 1
        and station.pool is None
        and not station.routes_at_random
        for station in stations.values()
    )
    return plain and len(entries(stations)) == 1 and len(sources) == len(set(sources))


def events_commute(stations: Stations, steady: bool) -> bool:
    """Whether two events that swap places lead to the same state, so that the pathwise derivative holds."""
    for node in stations.values():
        if (
            node.patience is not None
            or node.pool is not None
            or node.chances is None
            or isinstance(node.servers, Mapping)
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
