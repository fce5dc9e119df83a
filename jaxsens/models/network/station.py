"""One station's state, and the few things that can happen to it."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real, Whole
from jaxsens.models.contract import Draws
from jaxsens.models.lines import Flags, Slots, first, least, picked, put, slots, some, total
from jaxsens.models.network.layout import Station
from jaxsens.models.network.pools import Claim

IDLE, STARTING, BUSY, BLOCKED = (np.int32(status) for status in range(4))
_PLACES = 32  # in a line that holds data for each customer, before it has to grow
each = jax.tree.map


class Needs(NamedTuple):
    """What a station's state must have room for."""

    servers: int
    tracked: list[str]  # of each customer
    room: int
    blocks: bool
    pooled: bool
    interrupted: bool


class StationState(NamedTuple):
    """The state of one station: its servers, its line and its next outside arrival.

    Whatever is not in use is zero, so that two states with the same future are equal.
    """

    number: Whole
    waiting: Whole
    status: Slots  # by server
    left: Slots  # by server: service still to do, or for a blocked one the time since it finished
    target: Slots | None  # by server: the station that a blocked one waits for; None where nothing blocks
    age: Slots | None  # by server: the customer's time in the network; None unless sojourns are read
    line: Mapping[str, jax.Array]  # by place in the line: any of "age", "wait" and "patience"
    undrawn: Whole | None  # how many at the back of the line still need a patience
    arrival: Real | None  # time to the next outside arrival; None where there are none
    arrival_due: Any  # whether that has to be drawn; None with `arrival`
    coming: Whole | None  # of that arrival's batch; None where all come alone
    share: Whole | None  # of its pool's servers, apart from those that are blocked; None where all are its own
    rank: Slots | None  # by server: how many services began before this one; None where none is interrupted

    @classmethod
    def start(cls, station: Station, present: int, serving: int, needs: Needs) -> "StationState":
        waiting, zeros, counts = np.int32(present - serving), *(slots([x] * needs.servers) for x in (0.0, np.int32(0)))
        always = 0 if needs.pooled else needs.servers
        size = max(min(waiting + _PLACES * needs.room, (station.capacity or np.inf) - always + 1), waiting + 1)
        impatient, is_entry = station.patience is not None, station.interarrival is not None
        return cls(
            number=np.int32(present),
            waiting=waiting,
            status=slots([STARTING] * serving + [IDLE] * (needs.servers - serving)),
            left=zeros,
            target=counts if needs.blocks else None,
            age=zeros if "age" in needs.tracked else None,
            line={name: jnp.zeros(int(size)) for name in needs.tracked + ["patience"] * impatient},
            undrawn=np.int32(max(present - max(always, serving), 0)) if impatient else None,
            arrival=0.0 if is_entry else None,
            arrival_due=True if is_entry else None,
            coming=None if station.batch is None else np.int32(0),
            share=np.int32(serving) if needs.pooled else None,
            rank=counts if needs.interrupted else None,
        )

    def having(self, status: np.int32) -> Flags:
        return each(lambda current: current == status, self.status)

    def how_many(self, flags: Flags) -> jax.Array:
        return jnp.asarray(total(each(lambda flag: jnp.asarray(flag, jnp.int32), flags)))

    @property
    def running(self) -> Flags:
        """Which servers are serving now. If the station has more than its share, the latest are interrupted."""
        if self.rank is None:
            return self.having(BUSY)
        return each(lambda busy, rank: busy & (rank < self.share), self.having(BUSY), self.rank)

    def claim(self, joins: Whole = 0, quits: Whole = 0) -> Claim:
        assert self.share is not None
        blocked = 0 if self.target is None else self.how_many(self.having(BLOCKED))
        waited = self.line["wait"][0] if "wait" in self.line else 0.0
        return Claim(self.number - self.waiting - blocked, self.waiting + joins - quits, blocked, self.share, waited)

    @property
    def places(self) -> jax.Array:
        return jnp.arange(len(next(iter(self.line.values()))), dtype=jnp.int32)

    @property
    def unsettled(self) -> jax.Array:
        """Whether a clock has still to be drawn."""
        return some(self.having(STARTING)) | (False if self.undrawn is None else self.undrawn > 0)

    @property
    def can_start(self) -> jax.Array:
        return self._has_a_server & (self.waiting > 0)

    @property
    def _has_a_server(self) -> jax.Array:
        return some(self.having(IDLE)) & (self.share is None or self.share > self.claim().started)

    def oldest(self, kind: str) -> jax.Array:
        """The greatest "wait" or "age" here, or -1 for none. Those in service have an age but no wait."""
        oldest = jnp.where(self.places < self.waiting, self.line[kind], -1.0).max()
        if kind == "wait":
            return oldest
        return jnp.maximum(oldest, -least(each(lambda s, age: jnp.where(s == IDLE, 1.0, -age), self.status, self.age)))

    def wind(self, drawn: Draws) -> "StationState":
        """Set one clock of each kind that needs it (service, arrival, patience) to its newly drawn time."""
        server = first(self.having(STARTING))
        station_state = self._replace(
            status=put(server, BUSY, self.status), left=put(server, drawn["service"], self.left)
        )
        if self.arrival is not None:
            station_state = station_state._replace(
                arrival=jnp.where(self.arrival_due, drawn["interarrival"], self.arrival)
            )
        if self.coming is not None:
            station_state = station_state._replace(
                coming=jnp.where(self.arrival_due, drawn["batch"].astype(jnp.int32), self.coming)
            )
        if self.undrawn is not None:
            place = (self.places == self.waiting - self.undrawn) & (self.undrawn > 0)
            line = {**self.line, "patience": jnp.where(place, drawn["patience"], self.line["patience"])}
            station_state = station_state._replace(line=line, undrawn=jnp.maximum(self.undrawn - 1, 0))
        return station_state

    def clocks(self) -> dict[str, Slots]:
        """The running clocks by kind, in slots; infinite where one is not running. Ties go in this order."""
        clocks = {"service": each(lambda busy, left: jnp.where(busy, left, jnp.inf), self.running, self.left)}
        if self.undrawn is not None:
            clocks["patience"] = jnp.where(self.places < self.waiting, self.line["patience"], jnp.inf)
        return clocks if self.arrival is None else clocks | {"arrival": (self.arrival,)}

    def elapse(self, time: jax.Array, arrives: jax.Array) -> "StationState":
        left = each(lambda busy, left: jnp.where(busy, left - time, left), self.running, self.left)
        if self.target is not None:
            left = each(lambda blocked, left: jnp.where(blocked, left + time, left), self.having(BLOCKED), left)
        station_state = self._replace(left=left)
        if self.age is not None:
            station_state = station_state._replace(
                age=each(lambda s, age: jnp.where(s == IDLE, 0.0, age + time), self.status, self.age)
            )
        if self.arrival is not None:
            station_state = station_state._replace(
                arrival=jnp.where(arrives, 0.0, self.arrival - time), arrival_due=arrives
            )
        if self.coming is not None:  # the rest of a batch come one by one, with no time between
            station_state = station_state._replace(
                coming=jnp.maximum(self.coming - arrives, 0), arrival_due=arrives & (self.coming <= 1)
            )
        line = {
            name: jnp.where(self.places < self.waiting, values + (-time if name == "patience" else time), 0.0)
            for name, values in self.line.items()
        }
        return station_state._replace(line=line)

    def release(self, server: Flags, blocked: jax.Array, target: Whole) -> "StationState":
        """The customer at `server`, if there is one, moves on, or stays to wait for `target`."""
        leaving = each(lambda finishing: finishing & ~blocked, server)
        station_state = self._replace(
            number=self.number - some(leaving),
            status=put(server, jnp.where(blocked, BLOCKED, IDLE), self.status),
            left=put(server, 0.0, self.left),
            age=None if self.age is None else put(leaving, 0.0, self.age),
        )
        if self.rank is not None:
            ended = some(each(operator.and_, server, self.having(BUSY)))  # a blocked one has left the ranks already
            leavers_rank = picked(server, self.rank)
            station_state = station_state._replace(
                rank=put(server, 0, each(lambda rank: rank - (ended & (rank > leavers_rank)), self.rank))
            )
        return (
            station_state
            if self.target is None
            else station_state._replace(target=put(server, jnp.where(blocked, target, 0), self.target))
        )

    def turn(
        self, joins: jax.Array, age: Real, quitter: Flags | None
    ) -> tuple["StationState", jax.Array, Mapping[str, jax.Array]]:
        """Someone may join the line or give up, and its head may start service.

        Also gives whether someone starts, and what the line held of whoever has left it.
        """
        line, waiting, quits = dict(self.line), self.waiting + joins, False if quitter is None else some(quitter)
        if "age" in line:
            line["age"] = jnp.where(joins & (self.places == self.waiting), age, line["age"])
        idle = first(self.having(IDLE))
        starts = self._has_a_server & (waiting > 0) & jnp.logical_not(quits)
        server, heads = each(lambda is_idle: is_idle & starts, idle), {name: values[0] for name, values in line.items()}
        if line:
            gone = jnp.where(starts, 0, len(self.places))
            gone = gone if quitter is None else jnp.where(quits, picked(quitter, self.places), gone)
            line = {name: jnp.where(self.places >= gone, jnp.append(x[1:], 0.0), x) for name, x in line.items()}
        if quitter is not None:
            heads = {name: jnp.where(quits, picked(quitter, self.line[name]), x) for name, x in heads.items()}
        waiting = waiting - starts - quits
        station_state = self._replace(
            number=self.number + joins - quits,
            waiting=waiting,
            status=put(server, STARTING, self.status),
            age=None if self.age is None else put(server, heads["age"], self.age),
            line=line,
            rank=None if self.rank is None else put(server, self.claim().started, self.rank),
            undrawn=None if self.undrawn is None else jnp.minimum(self.undrawn + joins, waiting),
        )
        return station_state, starts, heads
