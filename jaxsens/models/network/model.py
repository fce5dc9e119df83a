"""A network as a generalised semi-Markov process: one clock for each pending event, and one event for each step."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import Check
from jaxsens.distributions.clocks import Schedule
from jaxsens.distributions.decisions import When
from jaxsens.distributions.discrete import select
from jaxsens.errors import InputError
from jaxsens.horizons import SteadyState, Steps
from jaxsens.jaxprs.marks import reordering
from jaxsens.models.contract import Count, Draws, Event, Held, Laws, Model, Output, Setting, Step
from jaxsens.models.lines import Flags, first, least, picked, some, total
from jaxsens.models.network import layout
from jaxsens.models.network.layout import Station
from jaxsens.models.network.station import BLOCKED, BUSY, STARTING, Desk, each
from jaxsens.models.times import sign_checks

OUTSIDE = np.int32(-1)
_State = tuple[dict[str, Desk], Real | None]  # the time is kept only with a schedule of arrivals


class _Happening(NamedTuple):
    """The next event."""

    desks: dict[str, Desk]  # with their new clocks set
    time: jax.Array
    rings: dict[str, dict[str, Flags]]  # by station and kind of clock, in slots; at most one flag is set
    freed: dict[str, Flags]  # by station, in slots: the blocked server that can now move on


def _any(flags: Iterable[Flag]) -> jax.Array:
    return functools.reduce(operator.or_, flags, jnp.asarray(False))


class Network(Model):
    """Stations joined by routes, run event by event. It takes any horizon but `Steps`.

    Outputs over time: `number`, and for each station `NAME.number`, `.waiting`, `.utilisation` and `.blocked`. Rates:
    `throughput` and `NAME.throughput`. By customer: `sojourn`, `loss`, `served`, `NAME.loss`, `.wait`, `.abandoned` and
    `.served`. `sojourn` and `throughput` count those who leave after a service, `.wait` those who start one. A blocked
    server counts in `.blocked` and not in `.utilisation`. Whoever arrives within a horizon of time is followed past it.

    Args:
        stations: A dict of 1 to 100 names, each with its `Station`. With no outside arrivals, the network is closed.
    """

    stations: Mapping[str, Station]
    _setting: Setting | None = eqx.field(static=True, default=None, repr=False)

    def __check_init__(self) -> None:
        layout.validate(self.stations)

    def prepare(self, setting: Setting) -> "Network":
        if isinstance(setting.horizon, Steps):
            raise InputError(
                "a network runs in continuous time: give it a time, a stopping condition or a steady state."
            )
        if isinstance(setting.horizon, SteadyState):
            layout.require_steady_state(self.stations)
        return dataclasses.replace(self, _setting=setting)

    @property
    def _steady(self) -> bool:
        return self._setting is not None and isinstance(self._setting.horizon, SteadyState)

    def _reads(self, output: str) -> bool:
        return self._setting is None or self._setting.outputs is None or output in self._setting.outputs

    @property
    def _follows(self) -> bool:
        return not self._steady

    def _tracked(self, name: str) -> list[str]:
        """What the station must know of each customer. Following them past a horizon takes their time of arrival."""
        fates = self._follows and (self._reads(f"{name}.abandoned") or self._reads(f"{name}.served"))
        age = self._reads("sojourn") or (self._follows and self._reads("served"))
        return ["age"] * age + ["wait"] * (self._reads(f"{name}.wait") or fates)

    def _starts_in_line(self, name: str) -> bool:
        return self._follows and self.stations[name].initial > 0 and "wait" in self._tracked(name)

    def caveat(self, outputs: Collection[str]) -> str | None:
        for name, station in self.stations.items():
            if station.loses and f"{name}.wait" in outputs:
                return f"is only over those who start service. The output {name}.served gives their share."
        loses = any(station.loses for station in self.stations.values())
        return (
            "is only over those who finish. The output served gives their share."
            if loses and "sojourn" in outputs
            else None
        )

    def _blockers(self, name: str) -> list[str]:
        """The stations that can hold up this one. A customer who is routed straight back keeps their place."""
        return [to for to in self.stations[name].routing if to != name and self.stations[to].capacity is not None]

    def _index(self, name: str) -> np.int32:
        return np.int32(list(self.stations).index(name))

    def init(self) -> _State:
        present = {name: station.initial for name, station in self.stations.items()}
        if self._steady and not any(present.values()):  # an arrival into an empty network is a regeneration
            present[layout.entries(self.stations)[0]] = 1
        desks, room = {}, self._setting.room if self._setting else 1
        for name, station in self.stations.items():
            blocks, in_line = bool(self._blockers(name)), self._starts_in_line(name)
            desks[name] = Desk.start(station, present[name], self._tracked(name), blocks, room, in_line)
        scheduled = any(isinstance(station.interarrival, Schedule) for station in self.stations.values())
        return desks, 0.0 if scheduled else None

    def draws(self, state: _State) -> Laws:
        desks, now = state
        draws: dict[str, When] = {}
        for name, station in self.stations.items():
            needs = self._needs(desks[name])
            for kind, law in station.laws.items():
                if isinstance(law, Schedule) and now is not None:
                    law = law.at(now)
                draws[f"{name}.{kind}"] = When(needs[kind], law)
        found: list[_Happening] = []

        def route(name: str, drawn: Draws) -> When:
            if not found:
                found.append(self._next(desks, drawn))
            return When(some(found[0].rings[name]["service"]), self.stations[name].route_law())

        random = [name for name, station in self.stations.items() if station.routes_at_random]
        return draws | {f"{name}.route": functools.partial(route, name) for name in random}

    def _needs(self, desk: Desk) -> dict[str, Flag]:
        patience = desk.undrawn is not None and desk.undrawn > 0
        return {"service": some(desk.having(STARTING)), "interarrival": desk.arrival_due, "patience": patience}

    def _drawn(self, name: str, draws: Draws) -> dict[str, jax.Array]:
        return {kind: draws[f"{name}.{kind}"] for kind in self.stations[name].laws}

    def _at_capacity(self, desks: Mapping[str, Desk], name: str) -> Flag:
        capacity = self.stations[name].capacity
        assert capacity is not None
        return desks[name].number >= capacity

    def _is_full(self, desks: Mapping[str, Desk], station: Whole, names: Iterable[str]) -> jax.Array:
        """Whether the station with this index is one of `names` and has no room."""
        return _any((station == self._index(n)) & self._at_capacity(desks, n) for n in names)

    def _next(self, desks: Mapping[str, Desk], draws: Draws) -> _Happening:
        desks = {name: desks[name].wind(self._drawn(name, draws)) for name in self.stations}
        clocks = {name: desk.clocks() for name, desk in desks.items()}
        kinds = [(name, kind) for kind in ("service", "patience", "arrival") for name in desks if kind in clocks[name]]
        soonest = [least(clocks[name][kind]) for name, kind in kinds]
        time = least(tuple(soonest))
        with reordering() if layout.events_commute(self.stations, self._steady) else contextlib.nullcontext():
            unsettled = _any(
                [
                    *(desk.unsettled for desk in desks.values()),
                    *(desks[n].can_start for n in desks if self._starts_in_line(n)),
                ]
            )
            freed = self._freed(desks, ~unsettled)
            instant = unsettled | _any(map(some, freed.values()))
            winner = _first_set([own <= time for own in soonest], ~instant & (time < jnp.inf))
            rings: dict[str, dict[str, Flags]] = {name: {} for name in desks}
            for index, (name, kind) in enumerate(kinds):
                rings[name][kind] = first(
                    each(lambda x, index=index: (winner == index) & (x <= time), clocks[name][kind])
                )
        return _Happening(desks, jnp.where(instant, 0.0, time), rings, freed)

    def _freed(self, desks: Mapping[str, Desk], allowed: jax.Array) -> dict[str, Flags]:
        """Of the blocked servers whose station has room again, the one that has been blocked longest."""
        since = {}
        for name, desk in desks.items():
            if desk.target is not None:
                full = each(lambda target, name=name: self._is_full(desks, target, self._blockers(name)), desk.target)
                since[name] = each(
                    lambda b, f, x: jnp.where(b & ~f, -x, jnp.inf), desk.having(BLOCKED), full, desk.left
                )
        if not since:
            return {}
        earliest = least(tuple(map(least, since.values())))
        winner = _first_set([least(own) <= earliest for own in since.values()], allowed & (earliest < jnp.inf))
        return {
            name: first(each(lambda x, index=index: (winner == index) & (x <= earliest), own))
            for index, (name, own) in enumerate(since.items())
        }

    def step(self, state: _State, draws: Draws) -> Step:
        before, time, rings, freed = self._next(state[0], draws)
        passed = jnp.where(jnp.isfinite(time), time, 0.0)
        arrives = {name: own["arrival"][0] if "arrival" in own else jnp.asarray(False) for name, own in rings.items()}
        desks = {name: desk.elapse(passed, arrives[name]) for name, desk in before.items()}
        goes_to: Whole = OUTSIDE
        age: Real = 0.0
        moves = {}
        for name, desk in desks.items():
            server, target = rings[name]["service"], self._route(name, draws)
            if name in freed:
                assert desk.target is not None
                server = each(operator.or_, server, freed[name])
                target = jnp.where(some(freed[name]), picked(freed[name], desk.target), target)
            blocked = self._is_full(before, target, self._blockers(name))
            moves[name] = some(server) & ~blocked
            goes_to = jnp.where(moves[name], target, goes_to)
            age = age if desk.age is None else age + picked(server, desk.age)
            desks[name] = desk.release(server, blocked, target)
        leaves = _any(moves.values()) & (goes_to == OUTSIDE)
        ordered, outputs, lost, quits = layout.is_tandem(self.stations), self._levels(before), {}, {}
        leavers_age = age
        for name, station in self.stations.items():
            lost[name] = arrives[name] & (station.capacity is not None and before[name].number >= station.capacity)
            joins, quitter = (goes_to == self._index(name)) | (arrives[name] & ~lost[name]), rings[name].get("patience")
            desks[name], starts, left_line = desks[name].turn(joins, age, quitter)
            quits[name], wait = jnp.asarray(False) if quitter is None else some(quitter), left_line.get("wait", 0.0)
            oldest = desks[name].oldest("wait") if self._follows and "wait" in left_line else None
            since = None if oldest is None else jnp.where(lost[name], 0.0, wait)
            if quitter is not None and "age" in left_line:
                leavers_age = jnp.where(quits[name], left_line["age"], leavers_age)
            outputs[f"{name}.throughput"] = Count(1.0 * moves[name])
            outputs[f"{name}.wait"] = Event(wait, starts, ordered, since, oldest)
            outputs[f"{name}.abandoned"] = Event(1.0 * quits[name], starts | quits[name], False, since, oldest)
            outputs[f"{name}.served"] = Event(1.0 * starts, starts | quits[name] | lost[name], False, since, oldest)
            if station.interarrival is not None:
                outputs[f"{name}.loss"] = Event(1.0 * lost[name], arrives[name])
        outputs["throughput"] = Count(1.0 * leaves)
        if layout.entries(self.stations):
            outputs["loss"] = Event(1.0 * _any(lost.values()), _any(arrives.values()))
        oldest = self._oldest(desks)
        since = None if oldest is None else jnp.asarray(leavers_age)
        outputs["sojourn"] = Event(age, leaves, ordered, since, oldest)
        outputs["served"] = Event(1.0 * leaves, _any([leaves, *lost.values(), *quits.values()]), False, since, oldest)
        now = None if state[1] is None else state[1] + passed
        return Step(
            (desks, now), outputs, time, checks=[*self._checks(state[0], desks, draws), *self._deadlocks(desks)]
        )

    def _oldest(self, desks: Mapping[str, Desk]) -> jax.Array | None:
        """The greatest age among those who will leave, where ages are kept for following them."""
        if not self._follows or any(desk.age is None for desk in desks.values()):
            return None
        ages = [desks[name].oldest("age") for name in layout.with_a_way_out(self.stations)]
        return functools.reduce(jnp.maximum, ages, -jnp.ones(()))

    def _route(self, name: str, draws: Draws) -> Whole:
        targets = [self._index(target) for target in self.stations[name].routing]
        if self.stations[name].routes_at_random:
            return select(draws[f"{name}.route"], targets, OUTSIDE).astype(jnp.int32)
        return targets[0] if targets else OUTSIDE

    def _levels(self, desks: Mapping[str, Desk]) -> dict[str, Output]:
        levels: dict[str, Real | Whole] = {"number": sum(desk.number for desk in desks.values())}
        for name, desk in desks.items():
            busy, blocked = (total(each(lambda own: 1.0 * own, desk.having(status))) for status in (BUSY, BLOCKED))
            own = {"number": desk.number, "waiting": desk.waiting, "blocked": blocked}
            own["utilisation"] = busy / self.stations[name].servers
            levels |= {f"{name}.{key}": value for key, value in own.items()}
        return {name: Held(jnp.asarray(value, float)) for name, value in levels.items()}

    def _checks(self, before: Mapping[str, Desk], desks: Mapping[str, Desk], draws: Draws) -> Iterator[Check]:
        for name, station in self.stations.items():
            desk, needs = desks[name], self._needs(before[name])
            used = {f"{name}.{kind}": jnp.where(needs[kind], x, 0.0) for kind, x in self._drawn(name, draws).items()}
            yield from sign_checks({f"{name}.{kind}": law for kind, law in station.laws.items()}, used)
            if desk.line:
                message = (
                    f"the line at station {name!r} outgrew the room for tracking each customer; it may be unstable"
                )
                yield Check(desk.waiting < len(desk.places), message, {"waiting": desk.waiting}, "room")
        if self._steady:
            yield from self._steady_checks(desks)

    def _steady_checks(self, desks: Mapping[str, Desk]) -> Iterator[Check]:
        assert self._setting is not None
        present = sum(station.initial for station in self.stations.values())
        # A stable line that got this long would take longer than max_steps to settle.
        longest = present + 2 * math.isqrt(self._setting.horizon.max_steps)
        for name in layout.undecided(self.stations):
            message = (
                f"station {name!r} seems unstable: over {longest:,} are waiting. Lower its traffic, add service, "
                "or use a time horizon; if it is only very slow, raise the horizon's max_steps"
            )
            yield Check(desks[name].waiting <= longest, message)

    def _deadlocks(self, desks: Mapping[str, Desk]) -> Iterator[Check]:
        """A station is stuck if all its servers wait for full stations that are stuck too."""
        on_loop = dict(zip(self.stations, layout.reach(self.stations).diagonal(), strict=True))
        names = [
            name for name in self.stations if on_loop[name] and self._blockers(name) and self.stations[name].capacity
        ]
        stuck: dict[str, Any] = {name: self._at_capacity(desks, name) for name in names}
        for name in names:
            if self.stations[name].patience is not None:  # whoever is waiting will give up, and so make room
                stuck[name] &= desks[name].waiting == 0
        for _ in names:
            for name in names:
                hopeless = each(lambda to: _any((to == self._index(n)) & stuck[n] for n in names), desks[name].target)
                stuck[name] &= ~some(each(lambda b, h: ~(b & h), desks[name].having(BLOCKED), hopeless))
        for name in names:
            message = (
                f"deadlock: station {name!r} is full and blocked by full stations that wait on each other. Add capacity"
            )
            yield Check(~stuck[name], message, {f"{other}.number": desks[other].number for other in names})


def _first_set(flags: Sequence[Flag], allowed: jax.Array) -> jax.Array:
    """The position of the first flag that is set, or -1."""
    position = jnp.int32(-1)
    for index in reversed(range(len(flags))):
        position = jnp.where(flags[index], np.int32(index), position)
    return jnp.where(allowed, position, np.int32(-1))
