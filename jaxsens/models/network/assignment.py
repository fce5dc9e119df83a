"""What a network's pools do together after an event: give out their servers, and pick who starts."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole, choose
from jaxsens.checks import Check
from jaxsens.distributions.discrete import Categorical
from jaxsens.models.contract import Draws
from jaxsens.models.lines import any_of
from jaxsens.models.network.disciplines import Line
from jaxsens.models.network.pools import Claim, Pool, RosterClock
from jaxsens.models.network.spec import NetworkSpec, States
from jaxsens.models.network.state import WAIT
from jaxsens.models.network.station import Numbers

Rosters = Sequence[RosterClock | None]


def order_draws(spec: NetworkSpec) -> dict[str, str]:
    """By station, the name of the uniform that a random discipline reads."""
    return {name: f"{name}.order" for pool in spec.pools if pool.discipline.is_random for name in pool.members}


def speeds_of(spec: NetworkSpec, stations: States, rosters: Rosters) -> dict[str, Real]:
    """The speed of service at each station where that is not one."""
    speeds: dict[str, Real] = {}
    for pool, clock in zip(spec.pools, rosters, strict=True):
        in_service = sum(stations[name].claim(place).started for name, place in pool.members.items())
        if (speed := pool.discipline.speed(pool.on_duty(clock), in_service)) is not None:
            speeds |= dict.fromkeys(pool.members, speed)
    return speeds


def _overlaps(spec: NetworkSpec, pool: Pool) -> bool:
    return any(len(spec.pools_by_station[name]) > 1 for name in pool.members)


def _available(spec: NetworkSpec, rosters: Rosters) -> list[Whole]:
    """How many each pool may serve at once.

    Pools that overlap give out nothing until all the periods that end at this moment have, so that preferences hold.
    """
    overlaps = [_overlaps(spec, pool) for pool in spec.pools]
    ending = [clock.left <= 0 for clock, overlap in zip(rosters, overlaps, strict=True) if overlap and clock]
    counts = [pool.most_in_service(clock) for pool, clock in zip(spec.pools, rosters, strict=True)]
    return [
        jnp.where(any_of(ending), 0, count) if overlap and ending else count
        for count, overlap in zip(counts, overlaps, strict=True)
    ]


def has_more_to_give(spec: NetworkSpec, stations: States, rosters: Rosters) -> jax.Array:
    """Whether some pool has an idle server while one of its lines has work."""
    return any_of(
        pool.has_more_to_give(servers, [stations[name].claim(place) for name, place in pool.members.items()])
        for pool, servers in zip(spec.pools, _available(spec, rosters), strict=True)
    )


class Assignment:
    """The pools' choices, once the customer of an event has moved. `quits` tells who is about to leave a line."""

    def __init__(
        self, spec: NetworkSpec, stations: States, quits: Mapping[str, Flag], numbers: Numbers, after_event: Flag
    ) -> None:
        self.spec, self.stations, self.quits, self.after_event = spec, stations, quits, after_event
        self.priorities = {pool.title: pool.priorities(spec.stations, numbers) for pool in spec.pools}

    def _claims(self, pool: Pool) -> list[Claim]:
        claims = [self.stations[name].claim(place) for name, place in pool.members.items()]
        claims = [
            x._replace(waiting=x.waiting - self.quits[name]) for name, x in zip(pool.members, claims, strict=True)
        ]
        return pool.held(claims, self.after_event) if pool.random else claims

    def choice(self, pool: Pool) -> Categorical:
        return pool.choice(self._claims(pool), self.priorities[pool.title])

    def _line(self, name: str, draws: Draws) -> Line:
        station = self.stations[name]
        return Line(station.waiting, station.line.get(WAIT), draws.get(order_draws(self.spec).get(name, "")))

    def with_shares(self, rosters: Rosters, draws: Draws) -> States:
        """The stations, each with its new share of each of its pools.

        Where several pools have a server free, a line is first served by the one that it prefers, and only then
        contends for the others. Lines of equal priority might so wait for each other; then none does.
        """
        shares = self._shares(rosters, draws, holds_up=True)
        if overlapping := [pool for pool in self.spec.pools if _overlaps(self.spec, pool)]:
            somebody_starts = any_of(
                shares[name, pool.title] > claim.started
                for pool in overlapping
                for name, claim in zip(pool.members, self._claims(pool), strict=True)
            )
            shares = choose(somebody_starts, shares, self._shares(rosters, draws, holds_up=False))
        return {
            name: station._replace(shares=tuple(shares[name, pool.title] for pool in self._pools_of(name)))
            for name, station in self.stations.items()
        }

    def _shares(self, rosters: Rosters, draws: Draws, holds_up: bool) -> dict[tuple[str, str], Whole]:
        spec, claims = self.spec, {pool.title: self._claims(pool) for pool in self.spec.pools}
        available = {pool.title: count for pool, count in zip(spec.pools, _available(spec, rosters), strict=True)}
        is_free = {title: available[title] > sum(x.started + x.blocked for x in claims[title]) for title in claims}
        shares: dict[tuple[str, str], Whole] = {}
        for pool in spec.pools:
            asked = []
            for (name, place), claim in zip(pool.members.items(), claims[pool.title], strict=True):
                preferred = spec.pools_by_station[name][:place]
                takes = ~any_of(is_free[other.title] for other in preferred) if preferred else True
                precedence = pool.discipline.precedence(self._line(name, draws))
                asked.append(claim._replace(precedence=precedence, takes=takes, holds_up=holds_up))
            given = pool.shares(available[pool.title], asked, self.priorities[pool.title], draws.get(pool.draw))
            shares |= {(name, pool.title): share for name, share in zip(pool.members, given, strict=True)}
        return shares

    def _pools_of(self, name: str) -> Sequence[Pool]:
        return self.spec.pools_by_station.get(name, ())

    def next_places(self, name: str, draws: Draws) -> list[Whole]:
        """For each of the station's pools, the place in line of the customer whom it would take."""
        return [pool.discipline.next_place(self._line(name, draws)) for pool in self._pools_of(name)] or [np.int32(0)]

    def checks(self) -> list[Check]:
        checks = []
        for pool in self.spec.pools:
            name, place = next(iter(pool.members.items()))
            places = np.inf if pool.serves_all else self.stations[name].needs.servers[place]
            checks += [*pool.checks(self.priorities[pool.title]), *pool.staff.checks(places)]
        return checks
