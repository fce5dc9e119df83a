"""Servers that stations share, and how they choose among the lines.

A pool gives each of its stations a share of its servers. A station whose own count can change has a pool to itself.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import Check, is_known
from jaxsens.distributions.discrete import Categorical
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.lines import any_of
from jaxsens.models.network.disciplines import DISCIPLINES, FIFO, Discipline
from jaxsens.models.network.layout import blockers
from jaxsens.models.network.station import Numbers, Stations, in_numbers
from jaxsens.models.staff import UNLIMITED, Servers, Staff, checked

Given = Mapping[str, Mapping[str, Servers | bool | str]]
_KEYS = ("servers", "preempt", "random", "discipline")
_NEVER = -1e30  # log-odds


class Claim(NamedTuple):
    """What one station asks of one of its pools, after an event."""

    started: Whole  # customers whose service by this pool has begun and not ended
    waiting: Whole
    blocked: Whole  # servers, which nothing can take from it
    share: Whole  # of the others, before the event
    precedence: Real = 0.0  # among lines of equal priority
    takes: Flag = True  # False where it prefers another pool, which has a server free
    holds_up: Flag = True  # whether it then keeps its equals waiting for this pool, until it has been served there


class RosterClock(NamedTuple):
    """The current period of a roster, and the time left in it."""

    period: Whole
    left: Real


@dataclass(frozen=True)
class Pool:
    """A group of servers that the stations in `members` share, with its rule for choosing among their lines."""

    title: str
    members: Mapping[str, int]  # for each, this pool's place among the station's pools
    staff: Staff
    preempt: bool = False
    random: bool = False
    discipline: Discipline = FIFO

    @property
    def draw(self) -> str:
        return f"the choice of {self.title}"

    @property
    def serves_all(self) -> bool:
        """Whether nobody waits for it."""
        return self.discipline.serves_all or self.staff.is_unlimited

    def first_period(self) -> RosterClock | None:
        return None if self.staff.every is None else RosterClock(np.int32(0), self.staff.length_of(0))

    def next_period(self, clock: RosterClock, passed: jax.Array, ends: jax.Array) -> RosterClock:
        period = clock.period + ends
        left = jnp.where(ends, jnp.asarray(self.staff.length_of(period)), clock.left - passed)
        return RosterClock(jnp.where(period == len(self.staff.counts), 0, period), left)

    def on_duty(self, clock: RosterClock | None) -> Whole:
        return self.staff.on_duty(None if clock is None else jnp.asarray(clock.period))

    def most_in_service(self, clock: RosterClock | None) -> Whole:
        return np.int32(UNLIMITED) if self.serves_all else self.on_duty(clock)

    def reads_waits(self, stations: Stations) -> bool:
        """Whether its lines must know how long their customers have waited, because priorities may be equal."""
        fixed = {
            float(priority)
            for name in self.members
            if not callable(priority := stations[name].priority) and is_known(priority)
        }
        decides = self.discipline.reads_waits and not (self.random or self.serves_all)
        return decides and len(self.members) > max(len(fixed), 1)

    def priorities(self, stations: Stations, numbers: Numbers) -> list[Real]:
        return [in_numbers(stations[name].priority, numbers, f"station {name!r}: priority") for name in self.members]

    def checks(self, priorities: Sequence[Real]) -> Iterable[Check]:
        for name, priority in zip(self.members, priorities, strict=True):
            if not is_known(priority):
                yield Check(
                    jnp.isfinite(priority), f"station {name!r}: its priority is not finite", {"priority": priority}
                )

    def has_more_to_give(self, servers: Whole, claims: Sequence[Claim]) -> jax.Array:
        """Whether a server is idle while a line has work."""
        idle = servers > sum(claim.share + claim.blocked for claim in claims)
        return jnp.asarray(idle & any_of(claim.started + claim.waiting > claim.share for claim in claims))

    def shares(
        self, servers: Whole, claims: Sequence[Claim], priorities: Sequence[Real], chosen: jax.Array | None
    ) -> list[Whole]:
        """How many servers each station gets.

        By priority, all servers choose at once. At random, one does in each step, and no time passes between.
        """
        if self.serves_all:
            return [claim.started + claim.waiting * claim.takes for claim in claims]
        if chosen is not None:
            gives = self.has_more_to_give(servers, claims)
            return [claim.share + (gives & (chosen == index)) for index, claim in enumerate(claims)]
        if self.discipline.is_random:
            servers = jnp.minimum(servers, 1 + sum(claim.started + claim.blocked for claim in claims))
        return self._by_priority(servers, claims, priorities)

    def _by_priority(self, servers: Whole, claims: Sequence[Claim], priorities: Sequence[Real]) -> list[Whole]:
        """The shares by priority. Among equals, a service that has begun goes first, and then the precedence decides.

        A line that prefers another pool still keeps those below it waiting, until it has what it can get there.
        """
        servers, shares = servers - sum(claim.blocked for claim in claims), list[Whole]()
        for i, (claim, priority) in enumerate(zip(claims, priorities, strict=True)):
            before_started: Whole = 0
            before_waiting = claim.started
            for j in (j for j in range(len(claims)) if j != i):
                other, higher, level = claims[j], priorities[j] > priority, priorities[j] == priority
                precedes = other.precedence >= claim.precedence if j < i else other.precedence > claim.precedence
                precedes = precedes if other.takes is True else jnp.where(other.takes, precedes, other.holds_up)
                before_started += higher * other.waiting + (higher | level & (j < i)) * other.started
                before_waiting += (higher | level & precedes) * other.waiting
                before_waiting += (higher | level | (not self.preempt)) * other.started
            kept = jnp.clip(servers - before_started, 0, claim.started) if self.preempt else claim.started
            shares.append(kept + jnp.clip(servers - before_waiting, 0, claim.waiting * claim.takes))
        return shares

    def held(self, claims: Sequence[Claim], after_event: Flag) -> list[Claim]:
        """The claims, with each share cut to the servers that are not to be assigned again."""
        if self.preempt:
            return [claim._replace(share=jnp.where(after_event, 0, claim.share)) for claim in claims]
        return [claim._replace(share=claim.started) for claim in claims]

    def choice(self, held: Sequence[Claim], priorities: Sequence[Real]) -> Categorical:
        """The law of the line that a free server takes. Where no line has work, any will do.

        It is drawn in every step, so that two coupled paths stay in step.
        """
        with continuous():  # `checks` names the fault, which the law would not
            asks = [
                (claim.started + claim.waiting > claim.share) & (jnp.abs(x) < np.inf)
                for claim, x in zip(held, priorities, strict=True)
            ]
        log_odds = [jnp.where(ask, priority, _NEVER) for ask, priority in zip(asks, priorities, strict=True)]
        return Categorical(jax.nn.softmax(jnp.stack(log_odds)))


def pools_of(stations: Stations, given: Given) -> list[Pool]:
    if not isinstance(given, Mapping) or not all(isinstance(options, Mapping) for options in given.values()):
        raise InputError("pools must be a dict of names, each with a dict such as {'servers': 2, 'preempt': True}.")
    for name, station in stations.items():
        for pool in (pool for pool in station.pools if pool not in given):
            known = unknown_name("pool", pool, given) if given else f"pool {pool!r} is not in pools."
            raise InputError(f"station {name!r}: {known}")
    staffs = {name: Staff.of(station.servers) for name, station in stations.items() if not station.pools}
    private = [Pool(f"station {name!r}", {name: 0}, staff) for name, staff in staffs.items() if not staff.is_fixed]
    return [*(_named(name, options, stations) for name, options in given.items()), *private]


def _named(name: str, options: Mapping[str, Servers | bool | str], stations: Stations) -> Pool:
    members = {key: station.pools.index(name) for key, station in stations.items() if name in station.pools}
    try:
        if not members:
            raise InputError("no station names it. Give it to a station as its pool, or remove it.")
        for key, value in options.items():
            if key not in _KEYS:
                raise unknown_name("key", key, _KEYS)
            if key in ("preempt", "random") and not isinstance(value, bool):
                raise InputError(f"{key} must be true or false, not {value!r}.")
        if not isinstance(discipline := options.get("discipline", FIFO.name), str) or discipline not in DISCIPLINES:
            raise unknown_name("discipline", discipline, DISCIPLINES)
        staff = Staff.of(checked(options.get("servers", 1), may_be_unlimited=True))  # type: ignore[arg-type]
        preempt, random = bool(options.get("preempt")), bool(options.get("random"))
        pool = Pool(f"pool {name!r}", members, staff, preempt, random, DISCIPLINES[discipline])
        _require_simulable(pool, stations)
    except InputError as error:
        raise InputError(f"pool {name!r}: {error}") from None
    return pool


def _require_simulable(pool: Pool, stations: Stations) -> None:
    discipline = f"discipline {pool.discipline.name!r}"
    if pool.preempt and not pool.discipline.allows_preemption:
        raise InputError(f"preempt cannot be combined with {discipline}.")
    if pool.serves_all and (pool.random or pool.preempt):
        reason = "unlimited servers" if pool.staff.is_unlimited else discipline
        raise InputError(f"{'random' if pool.random else 'preempt'} cannot be combined with {reason}: nobody waits.")
    single_only = {"preempt": pool.preempt, "random": pool.random, discipline: pool.discipline.serves_all}
    for name in pool.members:
        station = stations[name]
        for option in (option for option, is_set in single_only.items() if is_set and len(station.pools) > 1):
            raise InputError(f"{option} cannot be combined with station {name!r}, which lists several pools.")
        if not pool.discipline.serves_all:
            continue
        if station.patience is not None:
            raise InputError(f"{discipline} cannot be combined with the patience of station {name!r}: nobody waits.")
        if callable(station.priority) or not is_known(station.priority) or station.priority != 0:
            raise InputError(f"{discipline} cannot be combined with the priority of station {name!r}: all are equal.")
        if held_up_by := blockers(stations, name):
            raise InputError(
                f"{discipline} cannot be combined with blocking: station {name!r} routes to {held_up_by[0]!r}, which "
                "has a capacity, and a customer has no server of their own to keep."
            )
