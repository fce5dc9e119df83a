"""A network as a generalised semi-Markov process: one clock for each pending event, and one event for each step."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.distributions.bounded import Uniform
from jaxsens.distributions.clocks import Schedule
from jaxsens.errors import InputError
from jaxsens.horizons import SteadyState, Steps
from jaxsens.models.contract import Draws, Law, Laws, Model, Setting, Step
from jaxsens.models.lines import some
from jaxsens.models.network import layout, outputs, stability, watch
from jaxsens.models.network.assignment import Assignment, order_draws
from jaxsens.models.network.events import RACE, Happening, next_event, race
from jaxsens.models.network.flow import Flow, flow_of, numbers_after, numbers_without_mover
from jaxsens.models.network.nodes import ROUTE_DRAWS
from jaxsens.models.network.pools import Given, Pool, pools_of
from jaxsens.models.network.spec import NetworkSpec, State
from jaxsens.models.network.station import Station, route_law
from jaxsens.models.staff import Staff


class Network(Model):
    """A queueing network: stations joined by routes, simulated event by event. It takes any horizon but `Steps`.

    Its outputs, where NAME is a station's name, are:

    - Averaged over time: `number`, `NAME.number`, `NAME.waiting`, `NAME.utilisation` and `NAME.blocked`.
    - Rates: `throughput` and `NAME.throughput`.
    - Averaged over customers: `sojourn`, `loss`, `served`, `NAME.wait`, `NAME.sojourn`, `NAME.loss`, `NAME.abandoned`
      and `NAME.served`.

    A sojourn and a throughput count those who leave after a service, and a wait those who start one. Whoever arrives
    within a horizon of time is followed past its end. A server that is held up by a full station counts in `blocked`,
    and not in `utilisation`. An interrupted customer counts in `waiting`, but their `wait` ended when they first
    started. With pools or a roster, `utilisation` is the station's share of the servers at work or on duty, and its
    mean is their busy time over their time at work or on duty. It is zero where any of them are unlimited.

    Args:
        stations: A dict of 1 to 500 names, each with its `Station`. With no outside arrivals, the network is closed.
        pools: Servers that stations share, by name. Each is a dict of `servers`, as for a `Station`; `discipline`,
            which is "fifo", "lifo", "random" or "sharing"; `preempt`, to choose among the lines again at every event;
            and `random`, to draw a line with the priorities as log-odds. With `preempt`, a fall in the roster
            interrupts services too. Of equal priorities, the station listed last is interrupted first, and within a
            station the service that began last.

    Examples:
        >>> import jaxsens as js
        >>> def line(p):
        ...     first = js.Station(js.Exponential(2.0), interarrival=js.Exponential(p["lam"]), routing={"second": 1})
        ...     return js.Network({"first": first, "second": js.Station(js.Exponential(2.0))})
        >>> study = js.Study(line, js.SteadyState(), {"number": js.Mean("number")})
        >>> round(js.estimate(study, {"lam": 1.0}, order=0)["number"].value.estimate)
        2
    """

    stations: Mapping[str, Station]
    _setting: Setting | None = eqx.field(static=True, default=None, repr=False, kw_only=True)
    pools: Given = eqx.field(default_factory=dict, kw_only=True)

    may_run_past_its_end: ClassVar[bool] = True  # steps past the horizon are harmless, so the state is not held still

    def __check_init__(self) -> None:
        if self._setting is None:  # `prepare` copies one that has been checked
            layout.validate(self.stations)
            pools_of(self.stations, self.pools)

    @property
    def _spec(self) -> NetworkSpec:
        return NetworkSpec(self.stations, pools_of(self.stations, self.pools), self._setting)

    def server_counts(self) -> Sequence[Real]:
        staffs = [pool.staff for pool in self._spec.pools]
        staffs += [Staff.of(station.servers) for station in self.stations.values()]
        return [staff.counts for staff in staffs if not staff.is_unlimited]

    def place_counts(self) -> Sequence[Real]:
        return [station.capacity for station in self.stations.values() if station.capacity is not None]

    def prepare(self, setting: Setting) -> "Network":
        if isinstance(setting.horizon, Steps):
            raise InputError(
                "a network runs in continuous time: give it a time, a stopping condition or a steady state."
            )
        if isinstance(setting.horizon, SteadyState):
            stability.require_steady_state(self.stations, self._spec.pools)
        return dataclasses.replace(self, _setting=setting)

    def caveat(self, outputs: Collection[str]) -> str | None:
        for name, station in self.stations.items():
            if station.loses and f"{name}.wait" in outputs:
                return f"is only over those who start service. The output {name}.served gives their share."
            if station.loses and f"{name}.sojourn" in outputs:
                return f"is only over those who are served. The output {name}.served gives their share."
        if "sojourn" in outputs and any(station.loses for station in self.stations.values()):
            return "is only over those who finish. The output served gives their share."
        return None

    def init(self) -> State:
        return self._spec.start()

    def draws(self, state: State) -> Laws:
        spec, happenings, assignments = self._spec, list[Happening](), list[Assignment]()
        nodes = spec.nodes(state.tables)
        draws: dict[str, Law] = {RACE: race(spec, state)} if spec.races else {}
        for name, node in () if spec.races else nodes.items():
            wanted = state.stations[name].wanted(node.station.service_names)
            for kind, law in node.laws.items():
                law = law.at(state.now) if isinstance(law, Schedule) and state.now is not None else law
                draws[f"{name}.{kind}"] = node.when(kind, wanted[kind], law, state.stations[name])
        draws |= dict.fromkeys(order_draws(spec).values(), Uniform(0.0, 1.0))

        def happening(drawn: Draws) -> Happening:
            happenings[:] = happenings or [next_event(spec, state, drawn)]
            return happenings[0]

        def route(name: str, kind: str, drawn: Draws) -> Law:
            event = happening(drawn)
            node, needed = spec.nodes(event.tables)[name], some(event.rings[name][kind])
            chances = node.sound_chances(kind, numbers_without_mover(spec, event, name), needed)
            if spec.races:  # it is drawn in every step, so that two coupled paths stay in step
                return route_law(jnp.where(needed, chance, 0.0) for chance in chances)
            return node.when(ROUTE_DRAWS[kind], needed, route_law(chances), event.stations[name])

        def choice(pool: Pool, drawn: Draws) -> Law:
            event = happening(drawn)
            assignments[:] = assignments or [_assignment(spec, event, flow_of(spec, state, event, drawn))]
            return assignments[0].choice(pool)

        routes = {
            f"{name}.{ROUTE_DRAWS[kind]}": functools.partial(route, name, kind)
            for name, node in nodes.items()
            for kind in node.station.routings
            if node.routes_at_random(kind)
        }
        return draws | routes | {pool.draw: functools.partial(choice, pool) for pool in spec.pools if pool.random}

    def step(self, state: State, draws: Draws) -> Step:
        spec = self._spec
        happening = next_event(spec, state, draws)
        flow = flow_of(spec, state, happening, draws)
        assignment = _assignment(spec, happening, flow)
        stations, turns = assignment.with_shares(flow.state.rosters, draws), {}
        for name, station in stations.items():
            quitter = happening.rings.get(name, {}).get("patience")
            stations[name], starts, wait = station.turn(quitter, assignment.next_places(name, draws))
            turns[name] = outputs.Turn(starts, wait)
        after = flow.state._replace(stations=stations)
        checks = [*assignment.checks(), *watch.rules(spec, happening), *watch.drawn_values(spec, state, draws)]
        checks += watch.room(spec, flow, stations)
        if self._setting is not None and spec.steady:
            checks += watch.runaways(spec, flow, stations, self._setting.horizon.max_steps)
            checks += watch.drains(spec, flow)
        shown = outputs.levels(spec, state, happening) | outputs.by_customer(spec, flow, after, turns)
        return Step(after, shown, happening.time, checks=[*checks, *watch.deadlocks(spec, stations)])


def _assignment(spec: NetworkSpec, happening: Happening, flow: Flow) -> Assignment:
    quits = {name: passage.quits for name, passage in flow.passages.items()}
    return Assignment(spec, flow.state.stations, quits, numbers_after(spec, happening, flow), ~happening.uneventful)
