"""Servers that stations share, and how they choose among the lines.

A pool gives each of its stations a share of its servers. A station whose own count can change has a pool to itself.
"""

import itertools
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
from jaxsens.models.network.layout import Numbers, Stations, in_numbers
from jaxsens.models.staff import Servers, Staff, checked

Given = Mapping[str, Mapping[str, Servers | bool]]
_KEYS = ("servers", "preempt", "random")
_NEVER = -1e30  # log-odds


class Claim(NamedTuple):
    """What one station asks of its pool, after an event."""

    started: Whole  # customers whose service has begun and not ended
    waiting: Whole
    blocked: Whole  # servers, which nothing can take from it
    share: Whole  # of the others, before the event
    waited: Real  # by the head of its line, where that is kept


class Shift(NamedTuple):
    """The current period of a roster, and the time left in it."""

    period: Whole
    left: Real  # of its time


@dataclass(frozen=True)
class Pool:
    """A group of servers that the stations in `members` share, with its rule for choosing among their lines."""

    title: str
    members: tuple[str, ...]
    staff: Staff
    preempt: bool = False
    random: bool = False

    @property
    def draw(self) -> str:
        return f"the choice of {self.title}"

    def first_shift(self) -> Shift | None:
        return None if self.staff.every is None else Shift(np.int32(0), self.staff.length_of(0))

    def next_shift(self, shift: Shift, passed: jax.Array, ends: jax.Array) -> Shift:
        period = shift.period + ends
        left = jnp.where(ends, jnp.asarray(self.staff.length_of(period)), shift.left - passed)
        return Shift(jnp.where(period == len(self.staff.counts), 0, period), left)

    def on_duty(self, shift: Shift | None) -> Whole:
        return self.staff.on_duty(None if shift is None else jnp.asarray(shift.period))

    def may_tie(self, stations: Stations) -> bool:
        """Whether its lines must know how long their customers have waited."""
        fixed = {
            float(priority)
            for name in self.members
            if not callable(priority := stations[name].priority) and is_known(priority)
        }
        return not self.random and len(self.members) > max(len(fixed), 1)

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
        if chosen is None:
            return self._by_priority(servers, claims, priorities)
        gives = self.has_more_to_give(servers, claims)
        return [claim.share + (gives & (chosen == index)) for index, claim in enumerate(claims)]

    def _by_priority(self, servers: Whole, claims: Sequence[Claim], priorities: Sequence[Real]) -> list[Whole]:
        """The shares by priority. Among equals, a service that has begun goes first, and then the longest wait."""
        servers, shares = servers - sum(claim.blocked for claim in claims), list[Whole]()
        for i, (claim, priority) in enumerate(zip(claims, priorities, strict=True)):
            before_started: Whole = 0
            before_waiting = claim.started
            for j in (j for j in range(len(claims)) if j != i):
                other, higher, level = claims[j], priorities[j] > priority, priorities[j] == priority
                older = other.waited >= claim.waited if j < i else other.waited > claim.waited
                before_started += higher * other.waiting + (higher | level & (j < i)) * other.started
                before_waiting += (higher | level & older) * other.waiting
                before_waiting += (higher | level | (not self.preempt)) * other.started
            kept = jnp.clip(servers - before_started, 0, claim.started) if self.preempt else claim.started
            shares.append(kept + jnp.clip(servers - before_waiting, 0, claim.waiting))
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
        return Categorical(
            jax.nn.softmax(
                jnp.stack(
                    [jnp.where(*ask_and_priority, _NEVER) for ask_and_priority in zip(asks, priorities, strict=True)]
                )
            )
        )


def pools_of(stations: Stations, given: Given) -> list[Pool]:
    if not isinstance(given, Mapping) or not all(isinstance(options, Mapping) for options in given.values()):
        raise InputError("pools must be a dict of names, each with a dict such as {'servers': 2, 'preempt': True}.")
    for name, station in stations.items():
        if station.pool is not None and station.pool not in given:
            known = unknown_name("pool", station.pool, given) if given else f"pool {station.pool!r} is not in pools."
            raise InputError(f"station {name!r}: {known}")
    staffs = {name: Staff.of(node.servers) for name, node in stations.items() if node.pool is None}
    private = (Pool(f"station {name!r}", (name,), staff) for name, staff in staffs.items() if not staff.is_fixed)
    return list(itertools.chain((_named(name, options, stations) for name, options in given.items()), private))


def _named(name: str, options: Mapping[str, Servers | bool], stations: Stations) -> Pool:
    members = tuple(key for key, station in stations.items() if station.pool == name)
    try:
        if not members:
            raise InputError("no station names it. Give it to a station as its pool, or remove it.")
        for key, value in options.items():
            if key not in _KEYS:
                raise unknown_name("key", key, _KEYS)
            if key != "servers" and not isinstance(value, bool):
                raise InputError(f"{key} must be true or false, not {value!r}.")
        staff = Staff.of(checked(options.get("servers", 1)))
    except InputError as error:
        raise InputError(f"pool {name!r}: {error}") from None
    return Pool(f"pool {name!r}", members, staff, bool(options.get("preempt")), bool(options.get("random")))
