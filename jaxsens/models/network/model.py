"""A network as a generalised semi-Markov process: one clock for each pending event, and one event for each step."""

import dataclasses
import functools
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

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
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.contract import Count, Draws, Event, Held, Law, Laws, Model, Output, Setting, Step
from jaxsens.models.lines import any_of, picked, some
from jaxsens.models.network import layout, stability, watch
from jaxsens.models.network.events import RACE, Events, Happening, State, StationStates, is_memoryless
from jaxsens.models.network.layout import Numbers, Station
from jaxsens.models.network.pools import Claim, Given, Pool, Shift, pools_of
from jaxsens.models.network.station import BLOCKED, STARTING, Needs, StationState, each
from jaxsens.models.staff import Staff
from jaxsens.models.times import sign_checks

OUTSIDE = np.int32(-1)
MAX_BATCH = 10**6


class _Flow(NamedTuple):
    """Who moves in an event, before any server chooses what to do next. The flags are by station."""

    happening: Happening
    passed: jax.Array
    station_states: dict[str, StationState]  # without the customer who moves on
    shifts: list[Shift | None]
    arrives: dict[str, jax.Array]  # from outside
    lost: dict[str, jax.Array]
    moves: dict[str, jax.Array]
    joins: dict[str, jax.Array]
    quits: dict[str, jax.Array]
    leaves: jax.Array  # the network, after a service
    age: Real  # of the one who moves on

    @property
    def numbers(self) -> Numbers:
        return {
            f"{name}.number": 1.0 * (station_state.number + self.joins[name] - self.quits[name])
            for name, station_state in self.station_states.items()
        }

    def claims(self, pool: Pool) -> list[Claim]:
        claims = [self.station_states[name].claim(self.joins[name], self.quits[name]) for name in pool.members]
        return pool.held(claims, ~self.happening.uneventful) if pool.random else claims


class Network(Model):
    """Stations joined by routes, run event by event. It takes any horizon but `Steps`.

    Outputs over time: `number`, and for each station `NAME.number`, `.waiting`, `.utilisation` and `.blocked`. Rates:
    `throughput` and `NAME.throughput`. By customer: `sojourn`, `loss`, `served`, `NAME.loss`, `.wait`, `.abandoned` and
    `.served`. `sojourn` and `throughput` count those who leave after a service, `.wait` those who start one. A blocked
    server counts in `.blocked` and not in `.utilisation`. Whoever arrives within a horizon of time is followed past it.
    An interrupted customer counts in `.waiting`, but their `.wait` ended when they first started. With a pool or a
    roster, `.utilisation` is the station's share of the servers at work or on duty. Its mean is their busy time over
    their time at work or on duty.

    Args:
        stations: A dict of 1 to 100 names, each with its `Station`. With no outside arrivals, the network is closed.
        pools: Servers that stations share, by name. Each is a dict of `servers`, as for a `Queue`; `preempt`, to choose
            among the lines again at every event; and `random`, to draw a line with the priorities as log-odds. With
            `preempt`, a fall in the roster interrupts services too. Of equal priorities, the station listed last is
            interrupted first, and within a station the service that began last.
    """

    stations: Mapping[str, Station]
    _setting: Setting | None = eqx.field(static=True, default=None, repr=False, kw_only=True)
    pools: Given = eqx.field(default_factory=dict, kw_only=True)

    def __check_init__(self) -> None:
        layout.validate(self.stations)
        pools_of(self.stations, self.pools)

    @property
    def _pools(self) -> list[Pool]:
        return pools_of(self.stations, self.pools)

    def server_counts(self) -> Sequence[Real]:
        alone = [Staff.of(station.servers) for station in self.stations.values()]
        return [staff.counts for staff in (*alone, *(pool.staff for pool in self._pools))]

    def prepare(self, setting: Setting) -> "Network":
        if isinstance(setting.horizon, Steps):
            raise InputError(
                "a network runs in continuous time: give it a time, a stopping condition or a steady state."
            )
        if isinstance(setting.horizon, SteadyState):
            stability.require_steady_state(self.stations, self._pools)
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

    @property
    def _events(self) -> Events:
        """The rules for the next event. A race replaces the clocks only where a pool chooses at random.

        Training such a pool needs its phantom paths to meet, which they can if they keep no clocks.
        """
        stations, pools = self.stations, self._pools
        pooled, tied = (
            {name for pool in pools if test(pool) for name in pool.members} for test in (bool, self._may_tie)
        )
        observed = [
            name
            for name, station in stations.items()
            if self._follows and station.initial and "wait" in self._tracked(name)
        ]
        races = any(pool.random for pool in pools) and not tied and not any(map(self._tracked, stations))
        in_line = [name for name in stations if name in pooled or name in observed]
        return Events(stations, pools, self._steady, in_line, races and is_memoryless(stations, pools))

    def _may_tie(self, pool: Pool) -> bool:
        return pool.may_tie(self.stations)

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

    def init(self) -> State:
        """The first state. Those who start in line take a server in the first steps, so their zero wait is seen."""
        events, station_states, room = self._events, {}, self._setting.room if self._setting else 1
        pools = {name: pool for pool in events.pools for name in pool.members}
        is_empty = self._steady and not any(station.initial for station in self.stations.values())
        for name, station in self.stations.items():
            pool, tracked = pools.get(name), self._tracked(name)
            servers = (pool.staff if pool else Staff.of(station.servers)).places(room)
            present, serving = station.initial, 0 if name in events.start_in_line else min(station.initial, servers)
            if is_empty and name == layout.entries(self.stations)[0]:  # an arrival into an empty network regenerates
                present = serving = 1
            tracked += ["wait"] * (pool is not None and self._may_tie(pool) and "wait" not in tracked)
            blocks = bool(layout.blockers(self.stations, name))
            needs = Needs(servers, tracked, room, blocks, pool is not None, pool is not None and pool.preempt)
            station_states[name] = StationState.start(station, present, serving, needs)
        scheduled = any(isinstance(station.interarrival, Schedule) for station in self.stations.values())
        return State(station_states, 0.0 if scheduled else None, [pool.first_shift() for pool in events.pools])

    def draws(self, state: State) -> Laws:
        events, happenings, flows = self._events, list[Happening](), list[_Flow]()
        draws: dict[str, Law] = {RACE: events.race(state)} if events.races else {}
        for name, station in () if events.races else self.stations.items():
            needs = _needs(state.station_states[name])
            for kind, law in station.laws.items():
                if isinstance(law, Schedule) and state.now is not None:
                    law = law.at(state.now)
                draws[f"{name}.{kind}"] = When(needs[kind], law)

        def happening(drawn: Draws) -> Happening:
            happenings[:] = happenings or [events.next(state, drawn)]
            return happenings[0]

        def route(name: str, drawn: Draws) -> Law:
            chances, ends = self._chances(name, state.station_states), some(happening(drawn).rings[name]["service"])
            if self.stations[name].chances is None:  # `step` names the fault, which the law would not
                with continuous():
                    sound = ends & functools.reduce(
                        operator.and_, [check.holds for check in layout.route_checks(name, chances)]
                    )
                chances = {to: jnp.where(sound, chance, 0.0) for to, chance in chances.items()}
            elif events.races:
                chances = {to: jnp.where(ends, chance, 0.0) for to, chance in chances.items()}
            law = layout.route_law(chances.values())
            return law if events.races else When(ends, law)

        def choice(pool: Pool, drawn: Draws) -> Law:
            flows[:] = flows or [self._flow(events, state, happening(drawn), drawn)]
            priorities = pool.priorities(self.stations, flows[0].numbers)
            return pool.choice(flows[0].claims(pool), priorities)

        random = [name for name, station in self.stations.items() if station.routes_at_random]
        routes = {f"{name}.route": functools.partial(route, name) for name in random}
        return draws | routes | {pool.draw: functools.partial(choice, pool) for pool in events.pools if pool.random}

    def _chances(self, name: str, station_states: StationStates) -> dict[str, Real]:
        numbers = {
            f"{other}.number": station_state.number - 1.0 * (other == name)
            for other, station_state in station_states.items()
        }
        routing = self.stations[name].routing.items()
        return {to: layout.in_numbers(rule, numbers, f"station {name!r}: routing to {to!r}") for to, rule in routing}

    def _flow(self, events: Events, state: State, happening: Happening, draws: Draws) -> _Flow:
        before, time, rings, freed, shift_ends, _ = happening
        passed, no = jnp.zeros(()) if events.races else jnp.where(jnp.isfinite(time), time, 0.0), jnp.asarray(False)
        rang = {name: flags["arrival"][0] if "arrival" in flags else no for name, flags in rings.items()}
        station_states = {name: station_state.elapse(passed, rang[name]) for name, station_state in before.items()}
        goes_to: Whole = OUTSIDE
        age: Real = 0.0
        moves = {}
        for name, station_state in station_states.items():
            server, target = rings[name]["service"], self._route(events, name, draws)
            if name in freed:
                assert station_state.target is not None
                server = each(operator.or_, server, freed[name])
                target = jnp.where(some(freed[name]), picked(freed[name], station_state.target), target)
            blocked = events.is_full(before, target, layout.blockers(self.stations, name))
            moves[name] = some(server) & ~blocked
            goes_to = jnp.where(moves[name], target, goes_to)
            age = age if station_state.age is None else age + picked(server, station_state.age)
            station_states[name] = station_state.release(server, blocked, target)
        arrives, lost, joins, quits = {}, {}, {}, {}
        for name, station in self.stations.items():
            arrives[name] = rang[name] if (coming := before[name].coming) is None else rang[name] & (coming > 0)
            lost[name] = arrives[name] & (station.capacity is not None and before[name].number >= station.capacity)
            joins[name] = (goes_to == events.index(name)) | (arrives[name] & ~lost[name])
            quits[name] = some(rings[name]["patience"]) if "patience" in rings[name] else no
        shifts = [
            shift and pool.next_shift(shift, passed, shift_ends[place])
            for place, (pool, shift) in enumerate(zip(events.pools, state.shifts, strict=True))
        ]
        leaves = any_of(moves.values()) & (goes_to == OUTSIDE)
        return _Flow(happening, passed, station_states, shifts, arrives, lost, moves, joins, quits, leaves, age)

    def _route(self, events: Events, name: str, draws: Draws) -> Whole:
        targets = [events.index(target) for target in self.stations[name].routing]
        if self.stations[name].routes_at_random:
            return select(draws[f"{name}.route"], targets, OUTSIDE).astype(jnp.int32)
        return targets[0] if targets else OUTSIDE

    def step(self, state: State, draws: Draws) -> Step:
        events = self._events
        flow = self._flow(events, state, happening := events.next(state, draws), draws)
        station_states, checks = dict(flow.station_states), list[Check]()
        for pool, shift in zip(events.pools, flow.shifts, strict=True):
            priorities = pool.priorities(self.stations, flow.numbers)
            shares = pool.shares(pool.on_duty(shift), flow.claims(pool), priorities, draws.get(pool.draw))
            station_states |= {
                name: station_states[name]._replace(share=share)
                for name, share in zip(pool.members, shares, strict=True)
            }
            checks += [*pool.checks(priorities), *pool.staff.checks(len(station_states[pool.members[0]].status))]
        outputs = self._levels(events, state, happening.station_states) | self._turn(flow, station_states)
        checks += [*self._checks(events, state, happening, draws), *_within_their_lines(station_states)]
        if self._setting is not None and self._steady:
            checks += watch.runaways(self.stations, station_states, self._setting.horizon.max_steps)
            checks += watch.drains(self.stations, station_states)
        following = State(station_states, None if state.now is None else state.now + flow.passed, flow.shifts)
        return Step(following, outputs, happening.time, checks=[*checks, *watch.deadlocks(events, station_states)])

    def _turn(self, flow: _Flow, station_states: dict[str, StationState]) -> dict[str, Output]:
        """Let each line move, which changes `station_states`. It gives the outputs that tell of customers."""
        ordered, outputs, leavers_age = layout.is_tandem(self.stations), dict[str, Output](), flow.age
        for name, station in self.stations.items():
            quitter, quits, lost = flow.happening.rings[name].get("patience"), flow.quits[name], flow.lost[name]
            station_states[name], starts, left_line = station_states[name].turn(flow.joins[name], flow.age, quitter)
            wait = left_line.get("wait", 0.0)
            oldest = station_states[name].oldest("wait") if self._follows and "wait" in left_line else None
            since = None if oldest is None else jnp.where(lost, 0.0, wait)
            if quitter is not None and "age" in left_line:
                leavers_age = jnp.where(quits, left_line["age"], leavers_age)
            outputs[f"{name}.throughput"] = Count(1.0 * flow.moves[name])
            outputs[f"{name}.wait"] = Event(wait, starts, ordered, since, oldest)
            outputs[f"{name}.abandoned"] = Event(1.0 * quits, starts | quits, False, since, oldest)
            outputs[f"{name}.served"] = Event(1.0 * starts, starts | quits | lost, False, since, oldest)
            if station.interarrival is not None:
                outputs[f"{name}.loss"] = Event(1.0 * lost, flow.arrives[name])
        outputs["throughput"] = Count(1.0 * flow.leaves)
        if layout.entries(self.stations):
            outputs["loss"] = Event(1.0 * any_of(flow.lost.values()), any_of(flow.arrives.values()))
        oldest = self._oldest(station_states)
        since = None if oldest is None else jnp.asarray(leavers_age)
        outputs["sojourn"] = Event(flow.age, flow.leaves, ordered, since, oldest)
        gone = any_of([flow.leaves, *flow.lost.values(), *flow.quits.values()])
        return outputs | {"served": Event(1.0 * flow.leaves, gone, False, since, oldest)}

    def _oldest(self, station_states: StationStates) -> jax.Array | None:
        """The greatest age among those who will leave, where ages are kept for following them."""
        if not self._follows or any(station_state.age is None for station_state in station_states.values()):
            return None
        ages = [station_states[name].oldest("age") for name in layout.with_a_way_out(self.stations)]
        return functools.reduce(jnp.maximum, ages, -jnp.ones(()))

    def _levels(self, events: Events, state: State, station_states: StationStates) -> dict[str, Output]:
        busy, blocked = (
            {name: station_state.how_many(flags(station_state)) for name, station_state in station_states.items()}
            for flags in (
                lambda station_state: station_state.running,
                lambda station_state: station_state.having(BLOCKED),
            )
        )
        servers: dict[str, Whole] = {name: len(station_state.status) for name, station_state in station_states.items()}
        rostered = set[str]()
        for pool, shift in zip(events.pools, state.shifts, strict=True):  # some may be finishing after their shift
            at_work = sum(busy[name] + blocked[name] for name in pool.members)
            servers |= dict.fromkeys(pool.members, jnp.maximum(pool.on_duty(shift), at_work))
            rostered.update(() if shift is None else pool.members)
        levels: dict[str, Output] = {
            "number": Held(jnp.asarray(sum(station_state.number for station_state in station_states.values()), float))
        }
        for name, station_state in station_states.items():
            waiting = (
                station_state.waiting
                if station_state.rank is None
                else station_state.number - busy[name] - blocked[name]
            )
            counts = {"number": station_state.number, "waiting": waiting, "blocked": blocked[name]}
            levels |= {f"{name}.{key}": Held(jnp.asarray(count, float)) for key, count in counts.items()}
            share = jnp.asarray(busy[name], float) / jnp.maximum(servers[name], 1)
            levels[f"{name}.utilisation"] = Held(share, jnp.asarray(servers[name]) if name in rostered else None)
        return levels

    def _checks(self, events: Events, state: State, happening: Happening, draws: Draws) -> Iterator[Check]:
        for name, station in self.stations.items():
            if station.chances is None:
                idle, chances = ~some(happening.rings[name]["service"]), self._chances(name, state.station_states)
                numbers = {
                    f"{other}.number": station_state.number - (other == name)
                    for other, station_state in state.station_states.items()
                }
                for check in layout.route_checks(name, chances, " in a state that it reached"):
                    yield check._replace(holds=check.holds | idle, values={**check.values, **numbers})
            if not events.races:
                needs, laws = (
                    _needs(state.station_states[name]),
                    {f"{name}.{kind}": law for kind, law in station.laws.items()},
                )
                used = {
                    key: jnp.where(needs[kind], draws[key], 0.0) for kind, key in zip(station.laws, laws, strict=True)
                }
                yield from sign_checks(laws, used)
                if (size := used.get(f"{name}.batch")) is not None:
                    whole = (size % 1 == 0) & (size <= MAX_BATCH)
                    yield Check(
                        whole, f"{name}.batch: a size must be a whole number up to {MAX_BATCH:,}", {"size": size}
                    )


def _needs(station_state: StationState) -> dict[str, Flag]:
    """Which of a station's draws the next step uses."""
    arrival, patience = station_state.arrival_due, station_state.undrawn is not None and station_state.undrawn > 0
    return {
        "service": some(station_state.having(STARTING)),
        "interarrival": arrival,
        "batch": arrival,
        "patience": patience,
    }


def _within_their_lines(station_states: StationStates) -> Iterator[Check]:
    for name, station_state in station_states.items():
        if station_state.line:
            message = f"the line at station {name!r} outgrew the room for tracking each customer; it may be unstable"
            yield Check(
                station_state.waiting < len(station_state.places), message, {"waiting": station_state.waiting}, "room"
            )
