"""One station's state, and the few things that can happen to it."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.models.lines import Flags, Slots, first, least, only_if, picked, put, slots, some, total
from jaxsens.models.network.pools import Claim

ABSENT, IDLE, STARTING, BUSY, BLOCKED = (np.int32(status) for status in range(-1, 4))
# What may be known of a customer: the time in the network, and the time at this station, in line and at a server.
AGE, WAIT, STAY = "age", "wait", "stay"
_IN_LINE = {AGE: AGE, WAIT: WAIT, STAY: WAIT}
each = jax.tree.map


@jax.tree_util.register_static
@dataclass(frozen=True)
class Needs:
    """What a station's state must have room for."""

    servers: tuple[int, ...]  # of each of its pools, or its own
    places: int  # in a line that holds data for each customer
    tracked: tuple[str, ...]  # of `AGE`, `WAIT` and `STAY`
    draws: tuple[str, ...]  # of "interarrival", "batch" and "patience"
    blocks: bool
    pooled: bool
    interrupted: bool


class StationState(NamedTuple):
    """The state of one station: its servers, its line and its next outside arrival.

    Whatever is not in use is zero, so that two states with the same future are equal.
    """

    needs: Needs
    number: Whole
    waiting: Whole
    status: Slots  # by server, one pool after another
    left: Slots  # by server: service still to do, or for a blocked one the time since it finished
    target: Slots | None  # by server: the station that a blocked one waits for; None where nothing blocks
    times: Mapping[str, Slots]  # by server: any of `AGE` and `STAY`
    line: Mapping[str, jax.Array]  # by place in the line: any of `AGE`, `WAIT` and "patience"
    undrawn: Whole | None  # how many at the back of the line still need a patience
    arrival: Real | None  # time to the next outside arrival; None where there are none
    arrival_due: Any  # whether that has to be drawn; None with `arrival`
    coming: Whole | None  # of that arrival's batch; None where all come alone
    shares: tuple[Whole, ...]  # of each of its pools' servers, apart from those that are blocked
    rank: Slots | None  # by server: how many services began before this one; None where none is interrupted
    uses: Mapping[str, Whole]  # in a table, how often it has made each of its draws

    @classmethod
    def start(cls, needs: Needs, present: int, serving: int, absent: int = 0) -> "StationState":
        """The first state. `absent` of its places for servers stay empty, so that it fits a table."""
        size = sum(needs.servers)
        zeros, counts = (slots([zero] * size) for zero in (0.0, np.int32(0)))
        is_entry, impatient = "interarrival" in needs.draws, "patience" in needs.draws
        sure_of_a_server = serving if needs.pooled else size - absent
        in_line = [*(_IN_LINE[kind] for kind in needs.tracked), *["patience"] * impatient]
        return cls(
            needs=needs,
            number=np.int32(present),
            waiting=np.int32(present - serving),
            status=slots([STARTING] * serving + [IDLE] * (size - serving - absent) + [ABSENT] * absent),
            left=zeros,
            target=counts if needs.blocks else None,
            times={kind: zeros for kind in needs.tracked if kind != WAIT},
            line={kind: np.zeros(needs.places) for kind in in_line},  # type: ignore[misc]
            undrawn=np.int32(max(present - sure_of_a_server, 0)) if impatient else None,
            arrival=0.0 if is_entry else None,
            arrival_due=True if is_entry else None,
            coming=np.int32(0) if "batch" in needs.draws else None,
            shares=tuple(np.int32(0 if pool else serving) for pool in range(len(needs.servers) * needs.pooled)),
            rank=counts if needs.interrupted else None,
            uses={},
        )

    def having(self, status: np.int32) -> Flags:
        return each(lambda current: current == status, self.status)

    @property
    def occupied(self) -> Flags:
        return each(lambda status: status > IDLE, self.status)

    def of_pool(self, flags: Flags, pool: int) -> Flags:
        """The flags of the servers from the station's pool with this place in its list."""
        if len(self.needs.servers) == 1:
            return flags
        pools = np.repeat(np.arange(len(self.needs.servers)), self.needs.servers)
        return each(operator.and_, flags, slots(list(pools == pool)))

    def how_many(self, flags: Flags, pool: int | None = None) -> jax.Array:
        flags = flags if pool is None else self.of_pool(flags, pool)
        return jnp.asarray(total(each(lambda flag: jnp.asarray(flag, jnp.int32), flags)))

    @property
    def running(self) -> Flags:
        """Which servers are serving now. If the station has more than its share, the latest are interrupted."""
        if self.rank is None:
            return self.having(BUSY)
        return each(lambda busy, rank: busy & (rank < self.shares[0]), self.having(BUSY), self.rank)

    def claim(self, pool: int) -> Claim:
        blocked = 0 if self.target is None else self.how_many(self.having(BLOCKED), pool)
        held = self.number - self.waiting if len(self.shares) == 1 else self.how_many(self.occupied, pool)
        return Claim(held - blocked, self.waiting, blocked, self.shares[pool])

    @property
    def places(self) -> jax.Array:
        return jnp.arange(self.needs.places, dtype=jnp.int32)

    @property
    def unsettled(self) -> jax.Array:
        """Whether a clock has still to be drawn."""
        return some(self.having(STARTING)) | (False if self.undrawn is None else self.undrawn > 0)

    @property
    def can_start(self) -> jax.Array:
        return some(self._free) & (self.waiting > 0)

    @property
    def _free(self) -> Flags:
        """The idle servers that the station may use."""
        if not self.shares:
            return self.having(IDLE)
        by_pool = [
            only_if(share > self.claim(pool).started, self.of_pool(self.having(IDLE), pool))
            for pool, share in enumerate(self.shares)
        ]
        return each(lambda *flags: some(flags), *by_pool)

    def oldest(self, kind: str) -> jax.Array:
        """The greatest `AGE`, `WAIT` or `STAY` here, or -1 for none."""
        oldest = jnp.where(self.places < self.waiting, self.line[_IN_LINE[kind]], -1.0).max()
        if kind == WAIT:
            return oldest
        return jnp.maximum(
            oldest, -least(each(lambda here, x: jnp.where(here, -x, 1.0), self.occupied, self.times[kind]))
        )

    def wanted(self, service_names: Sequence[str]) -> dict[str, Flag]:
        """Which of its draws the next step uses. `service_names` names the draw for each of its pools."""
        wanted: dict[str, Flag] = {"interarrival": self.arrival_due, "batch": self.arrival_due}
        wanted["patience"] = self.undrawn is not None and self.undrawn > 0
        if len(set(service_names)) == 1:
            return wanted | {service_names[0]: some(self.having(STARTING))}
        server = first(self.having(STARTING))
        return wanted | {name: some(self.of_pool(server, pool)) for pool, name in enumerate(service_names)}

    def wind(self, drawn: Mapping[str, Real], service_names: Sequence[str]) -> "StationState":
        """Set one clock of each kind that needs it (service, arrival, patience) to its newly drawn time."""
        server, left = first(self.having(STARTING)), self.left
        for pool, name in enumerate(service_names):
            left = put(self.of_pool(server, pool), drawn[name], left)
        wound = self._replace(status=put(server, BUSY, self.status), left=left)
        if "interarrival" in drawn:
            arrival = jnp.where(self.arrival_due, drawn["interarrival"], self.arrival)  # type: ignore[arg-type]
            wound = wound._replace(arrival=arrival, arrival_due=jnp.asarray(False))
        if "batch" in drawn:
            size = jnp.asarray(drawn["batch"]).astype(jnp.int32)
            wound = wound._replace(coming=jnp.where(self.arrival_due, size, self.coming))  # type: ignore[arg-type]
        if self.undrawn is not None:
            place = (self.places == self.waiting - self.undrawn) & (self.undrawn > 0)
            line = {**self.line, "patience": jnp.where(place, drawn["patience"], self.line["patience"])}
            wound = wound._replace(line=line, undrawn=jnp.maximum(self.undrawn - 1, 0))
        return wound.counting({name: flag for name, flag in self.wanted(service_names).items() if name in drawn})

    def counting(self, used: Mapping[str, Flag]) -> "StationState":
        return self._replace(uses={name: count + used.get(name, 0) for name, count in self.uses.items()})

    def clocks(self, speed: Real | None = None) -> dict[str, Slots]:
        """The running clocks by kind, in slots; infinite where one is not running. Ties go in this order."""
        running, left = self.running, self.left
        if speed is not None:
            running = only_if(speed > 0, running)
            pace = 1 / jnp.where(speed > 0, speed, 1.0)
            left = each(lambda work: work * pace, left)
        clocks = {"service": each(lambda busy, time: jnp.where(busy, time, jnp.inf), running, left)}
        if self.undrawn is not None:
            clocks["patience"] = jnp.where(self.places < self.waiting, self.line["patience"], jnp.inf)
        return clocks if self.arrival is None else clocks | {"arrival": (self.arrival,)}

    def run_down(self, amounts: Mapping[str, Real]) -> "StationState":
        """Each running clock less the amount for its kind."""
        left = each(lambda busy, left: jnp.where(busy, left - amounts["service"], left), self.running, self.left)
        line = dict(self.line)
        if self.undrawn is not None:
            line["patience"] = jnp.where(self.places < self.waiting, line["patience"] - amounts["patience"], 0.0)
        arrival = None if self.arrival is None else self.arrival - amounts["arrival"]
        return self._replace(left=left, line=line, arrival=arrival)

    @property
    def counts_time_up(self) -> bool:
        return bool(self.needs.tracked) or self.needs.blocks

    def older(self, time: Real) -> "StationState":
        """With this much added to the time that each customer has spent, and that each server has been blocked."""
        left = self.left
        if self.target is not None:
            left = each(lambda blocked, left: jnp.where(blocked, left + time, left), self.having(BLOCKED), left)
        times = {
            kind: each(lambda here, spent: jnp.where(here, spent + time, 0.0), self.occupied, by_server)
            for kind, by_server in self.times.items()
        }
        line = {
            kind: values if kind == "patience" else jnp.where(self.places < self.waiting, values + time, 0.0)
            for kind, values in self.line.items()
        }
        return self._replace(left=left, times=times, line=line)

    def elapse(self, time: jax.Array, arrives: Flag, speed: Real | None = None) -> "StationState":
        work = time if speed is None else time * speed
        later = self.run_down({"service": work, "patience": time, "arrival": time}).older(time)
        if later.arrival is None:
            return later
        due = arrives
        if self.coming is not None:  # the rest of a batch come one by one, with no time between
            due, later = arrives & (self.coming <= 1), later._replace(coming=jnp.maximum(self.coming - arrives, 0))
        return later._replace(arrival=jnp.where(arrives, 0.0, later.arrival), arrival_due=self.arrival_due | due)  # type: ignore[arg-type]

    def release(self, server: Flags, blocked: jax.Array, target: Whole) -> "StationState":
        """The customer at `server`, if there is one, moves on, or stays to wait for `target`."""
        leaving = only_if(~blocked, server)
        released = self._replace(
            number=self.number - some(leaving),
            status=put(server, jnp.where(blocked, BLOCKED, IDLE), self.status),
            left=put(server, 0.0, self.left),
            times={kind: put(leaving, 0.0, by_server) for kind, by_server in self.times.items()},
        )
        if self.rank is not None:
            ended = some(each(operator.and_, server, self.having(BUSY)))  # a blocked one has left the ranks already
            leavers_rank = picked(server, self.rank)
            ranks = each(lambda rank: rank - (ended & (rank > leavers_rank)), self.rank)
            released = released._replace(rank=put(server, 0, ranks))
        if self.target is not None:
            released = released._replace(target=put(server, jnp.where(blocked, target, 0), self.target))
        return released

    def join(self, joins: Flag, age: Real) -> "StationState":
        """Someone may join the back of the line."""
        line = dict(self.line)
        if AGE in line:
            line[AGE] = jnp.where(joins & (self.places == self.waiting), age, line[AGE])
        undrawn = None if self.undrawn is None else self.undrawn + joins
        return self._replace(number=self.number + joins, waiting=self.waiting + joins, line=line, undrawn=undrawn)

    def turn(self, quitter: Flags | None, next_places: Sequence[Whole]) -> tuple["StationState", jax.Array, Real]:
        """Someone may give up, or else start service: the one at the place that `next_places` gives for that pool.

        Also gives whether someone starts, and the wait of whoever has left the line.
        """
        quits = False if quitter is None else some(quitter)
        free = first(self._free)
        starts = some(free) & (self.waiting > 0) & jnp.logical_not(quits)
        server, place = only_if(starts, free), next_places[0]
        for pool in range(1, len(next_places)):
            place = jnp.where(some(self.of_pool(server, pool)), next_places[pool], place)
        if quitter is not None:
            place = jnp.where(quits, picked(quitter, self.places), place)
        leaver = {
            kind: values[place] if isinstance(place, np.integer) else picked(self.places == place, values)
            for kind, values in self.line.items()
        }
        gone = jnp.where(starts | quits, place, self.needs.places)
        line = {kind: jnp.where(self.places >= gone, jnp.append(x[1:], 0.0), x) for kind, x in self.line.items()}
        undrawn = self.undrawn
        if undrawn is not None:
            undrawn -= starts & (place >= self.waiting - undrawn)
        turned = self._replace(
            number=self.number - quits,
            waiting=self.waiting - starts - quits,
            status=put(server, STARTING, self.status),
            times={kind: put(server, leaver[_IN_LINE[kind]], by_server) for kind, by_server in self.times.items()},
            line=line,
            rank=None if self.rank is None else put(server, self.claim(0).started, self.rank),
            undrawn=undrawn,
        )
        return turned, starts, leaver.get(WAIT, 0.0)
