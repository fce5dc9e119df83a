"""The description of one station of a network."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real, Whole
from jaxsens.checks import Check, is_known, require, whole_number
from jaxsens.distributions.base import Distribution, as_distribution, magnitude, real
from jaxsens.distributions.discrete import Categorical
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import as_count, continuous, variation
from jaxsens.models.outputs import Outputs
from jaxsens.models.staff import Servers, checked

MAX_CAPACITY = 10**9
MAX_INITIAL = 10**5
ROUNDING = 1e-7
Numbers = Mapping[str, Real]  # of customers, each under "NAME.number"
Rule = Real | Callable[[Numbers], Real]
Routing = Mapping[str, Rule]


class Station(eqx.Module):
    """One line of customers in a `Network`, with its servers.

    Args:
        service: The distribution of a service time. With several pools it may be a dict that has one for each.
        servers: How many there are, or a roster, as for a `Queue`; or `inf`, so that nobody waits. They serve first
            come, first served. With a `pool`, leave it out.
        capacity: The most customers present, those in service included; None for no limit. It may be an integer
            parameter. A full station loses outside arrivals, and a customer from inside keeps their last server until
            there is room.
        interarrival: The distribution of the time between outside arrivals, or a `Schedule`; None if there are none.
        routing: The chance of going on to each named station after service. The rest leave the network. A chance may be
            a function of a dict that holds each station's "NAME.number", without the customer who is moving.
        initial: How many customers are present at the start.
        patience: The distribution of how long a customer waits in this line before giving up; None if nobody does.
        batch: The distribution of how many come in each outside arrival, in whole numbers; None for one.
        pool: The name of one of the network's `pools`, whose servers it shares; or a list of names, in order of
            preference. An arrival takes a server from the first pool that has one free.
        priority: Its line's rank in its pools, highest first: a number, or a function as for `routing`.
        after_abandoning: Where those who give up go, as for `routing`. The rest leave the network, and so does one
            who finds the next station full.

    Examples:
        Two telephone lines with no room to wait lose a fifth of the calls, by Erlang's B formula:

        >>> import jaxsens as js
        >>> lines = js.Station(js.Exponential(1.0), servers=2, capacity=2, interarrival=js.Exponential(1.0))
        >>> study = js.Study(lambda p: js.Network({"lines": lines}), js.SteadyState(), {"lost": js.Mean("loss")})
        >>> round(js.estimate(study, {})["lost"].value.estimate, 1)
        0.2
    """

    service: Distribution | Mapping[str, Distribution]
    servers: Servers = 1
    capacity: Real | None = None
    interarrival: Distribution | None = None
    routing: Routing = eqx.field(default_factory=dict)
    initial: int = eqx.field(static=True, default=0)
    patience: Distribution | None = None
    batch: Distribution | None = None
    pool: str | Sequence[str] | None = eqx.field(static=True, default=None)
    priority: Rule = 0.0
    after_abandoning: Routing = eqx.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.servers = checked(self.servers, may_be_unlimited=True)
        self.pool = tuple(self.pool) if isinstance(self.pool, list) else self.pool
        self._require_fit_for_its_pools()
        self.capacity = self._checked_capacity()
        most = min(self.capacity, MAX_INITIAL) if isinstance(self.capacity, int) else MAX_INITIAL
        self.initial = whole_number("initial", self.initial, 0, most)
        if self.service is None:
            as_distribution(self.service, "service")
        for name, law in self.laws.items():
            as_distribution(law, name)
        self.routing = _checked_routing(self.routing, "routing")
        self.after_abandoning = _checked_routing(self.after_abandoning, "after_abandoning")
        if self.after_abandoning and self.patience is None:
            raise InputError("after_abandoning routes those who give up, so it needs a patience.")
        if self.batch is not None and self.interarrival is None:
            raise InputError("batch is the size of an outside arrival, so it needs an interarrival or arrivals.")

    def _require_fit_for_its_pools(self) -> None:
        pool = self.pool
        is_list = isinstance(pool, tuple) and len(pool) > 0 and all(isinstance(name, str) for name in pool)
        if not (isinstance(pool, str | None) or is_list):
            raise InputError(f"pool must be the name of one of the network's pools, or a list of names, not {pool!r}.")
        if len(set(self.pools)) < len(self.pools):
            raise InputError(f"pool names the same pool twice: {', '.join(self.pools)}.")
        if isinstance(self.service, Mapping) and (not self.pools or set(self.service) != set(self.pools)):
            raise InputError(
                f"a service by pool needs one distribution for each of the station's pools, "
                f"{list(self.pools)}, and has them for {list(self.service)}."
            )
        if pool is None and not (isinstance(self.priority, int | float) and self.priority == 0):
            raise InputError("priority ranks a station within a pool, so it needs a pool.")
        if pool is not None and not (isinstance(self.servers, int) and self.servers == 1):
            raise InputError(f"the servers belong to pool {self.pools[0]!r}; give their number there.")
        if not callable(self.priority):
            require([Check(np.ndim(priority := real(self.priority)) == 0, "priority must be one number")])
            require([Check(magnitude(priority) < np.inf, "priority must be finite")])

    @property
    def _least_capacity(self) -> int:
        return self.servers if isinstance(self.servers, int) else 1

    def _checked_capacity(self) -> Real | None:
        """A fixed capacity is kept as an int."""
        capacity = self.capacity
        if isinstance(capacity, list | tuple) or np.ndim(capacity):  # type: ignore[arg-type]
            raise InputError("capacity must be one number.")
        if capacity is None or not is_known(capacity):
            return capacity
        number = capacity.item() if isinstance(capacity, Array | np.generic) else capacity
        if number == np.inf:
            return None
        return whole_number("capacity (it counts those in service)", number, self._least_capacity, MAX_CAPACITY)

    def capacity_checks(self) -> list[Check]:
        """The checks to make during a run, where the capacity is traced and so could not be checked before."""
        if self.capacity is None or is_known(self.capacity):
            return []
        capacity, least = as_count(self.capacity), max(self._least_capacity, self.initial)
        holds = (capacity >= least) & (capacity <= MAX_CAPACITY) & (capacity % 1 == 0)
        message = f"a capacity must be a whole number from {least:,} to {MAX_CAPACITY:,}"
        return [Check(holds, message, {"capacity": capacity})]

    @property
    def whole_capacity(self) -> Whole | None:
        if self.capacity is None:
            return None
        return np.int32(self.capacity) if is_known(self.capacity) else as_count(self.capacity).astype(jnp.int32)

    @property
    def pools(self) -> tuple[str, ...]:
        return () if self.pool is None else (self.pool,) if isinstance(self.pool, str) else tuple(self.pool)

    @property
    def service_names(self) -> tuple[str, ...]:
        """The name among `laws` of the service by each of its pools, or by its own servers."""
        by_pool = isinstance(self.service, Mapping)
        return tuple(f"service.{pool}" if by_pool else "service" for pool in self.pools or [""])

    @property
    def laws(self) -> dict[str, Distribution]:
        services = [self.service[pool] for pool in self.pools] if isinstance(self.service, Mapping) else [self.service]
        laws = dict[str, Distribution | None](zip(self.service_names, services, strict=False))
        laws |= {"interarrival": self.interarrival, "patience": self.patience, "batch": self.batch}
        return {name: law for name, law in laws.items() if law is not None}

    @property
    def routings(self) -> dict[str, Routing]:
        """Where customers go next, by the kind of clock that sends them."""
        return {"service": self.routing} | ({"patience": self.after_abandoning} if self.after_abandoning else {})

    @property
    def targets(self) -> list[str]:
        return list({**self.routing, **self.after_abandoning})

    @property
    def routes_by_state(self) -> bool:
        return any(map(reads_state, self.routings.values()))

    @property
    def loses(self) -> bool:
        """Whether customers can go unserved. A full station only delays those who come from a service."""
        return self.patience is not None or (self.capacity is not None and self.interarrival is not None)


Stations = Mapping[str, Station]
ARGUMENTS = {"service": "routing", "patience": "after_abandoning"}  # that give each of `Station.routings`


def _checked_routing(routing: object, argument: str) -> Routing:
    if not isinstance(routing, Mapping):
        raise InputError(f"{argument} must be a dict of station names and probabilities.")
    return {name: chance if callable(chance) else real(chance) for name, chance in routing.items()}


def reads_state(routing: Routing) -> bool:
    return any(map(callable, routing.values()))


def fixed_chances(routing: Routing) -> dict[str, Real]:
    return {name: chance for name, chance in routing.items() if not callable(chance)}


def is_random(routing: Routing) -> bool:
    chances = list(fixed_chances(routing).values())
    return bool(routing) and not (len(routing) == len(chances) == 1 and is_known(chances) and chances[0] == 1)


def in_numbers(rule: Rule, numbers: Numbers, what: str) -> Real:
    if np.ndim(value := real(rule(Outputs(numbers)) if callable(rule) else rule)):
        raise InputError(f"{what} must be one number, not an array of shape {np.shape(value)}.")
    return value


def route_checks(name: str, kind: str, chances: Mapping[str, Real], where: str = "") -> list[Check]:
    of_whom = "" if kind == "service" else " after abandoning"
    negative = f"station {name!r}: a routing probability{of_whom} is negative{where and ' or undefined'}{where}"
    too_much = f"station {name!r}: {ARGUMENTS[kind]} sums to more than one{where}"
    return [
        *(Check(chance >= 0, negative, {target: chance}) for target, chance in chances.items()),
        Check(sum(chances.values()) <= 1 + ROUNDING, too_much, chances),
    ]


def route_law(chances: Iterable[Real]) -> Categorical:
    """The law of where a customer goes next: each station in the routing, and last the outside."""
    rest = 1 - sum(chances := list(chances))
    with continuous():
        none_leave = magnitude(rest) < ROUNDING
    if is_known(rest):
        return Categorical(real([*chances, 0.0 if none_leave else rest]))
    return Categorical(real([*chances, jnp.where(none_leave, variation(rest), rest)]))
