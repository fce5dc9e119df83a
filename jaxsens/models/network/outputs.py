"""The outputs of a network's step."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import Flag, Real, Whole, choose
from jaxsens.models.contract import Count, Event, Held, Output
from jaxsens.models.lines import any_of
from jaxsens.models.network import layout
from jaxsens.models.network.events import Happening
from jaxsens.models.network.flow import Flow, Passage, before_event
from jaxsens.models.network.spec import NetworkSpec, State
from jaxsens.models.network.state import AGE, BLOCKED, STAY, WAIT
from jaxsens.models.staff import Staff


class Turn(NamedTuple):
    """What a station's line does in a step."""

    starts: Flag = False
    wait: Real = 0.0  # of whoever starts or gives up


def levels(spec: NetworkSpec, state: State, happening: Happening) -> dict[str, Output]:
    """The outputs that hold until the event."""
    outputs: dict[str, Output] = {"number": Held(jnp.asarray(state.number, float))}
    for name in spec.shown:
        station = before_event(spec, happening, name)
        busy, blocked = station.how_many(station.running), station.how_many(station.having(BLOCKED))
        waiting = station.waiting if station.rank is None else station.number - busy - blocked
        counts = {"number": station.number, "waiting": waiting, "blocked": blocked}
        outputs |= {f"{name}.{key}": Held(jnp.asarray(count, float)) for key, count in counts.items()}
        outputs[f"{name}.utilisation"] = _utilisation(
            spec, state, happening, name, busy * happening.speeds.get(name, 1.0)
        )
    return outputs


def _utilisation(spec: NetworkSpec, state: State, happening: Happening, name: str, busy: Real) -> Held:
    """The station's share of the servers that it can use. Some of them may be finishing after their shift."""
    pools = spec.pools_by_station[name]
    staffs = [pool.staff for pool in pools] or [Staff.of(spec.stations[name].servers)]
    if any(staff.is_unlimited for staff in staffs):
        return Held(jnp.zeros(()))
    servers: Whole = 0 if pools else staffs[0].on_duty()
    for pool, clock in zip(spec.pools, state.rosters, strict=True):
        if name in pool.members:
            members = [(happening.stations[member], place) for member, place in pool.members.items()]
            at_work = sum(x.how_many(x.running, place) + x.how_many(x.having(BLOCKED), place) for x, place in members)
            servers += pool.on_duty(clock) if pool.serves_all else jnp.maximum(pool.on_duty(clock), at_work)
    is_rostered = any(staff.every is not None for staff in staffs)
    return Held(jnp.asarray(busy, float) / jnp.maximum(servers, 1), jnp.asarray(servers) if is_rostered else None)


def by_customer(spec: NetworkSpec, flow: Flow, after: State, turns: Mapping[str, Turn]) -> dict[str, Output]:
    """The outputs that tell of the event's customers."""
    ordered, outputs = layout.is_tandem(spec.stations), dict[str, Output]()
    for name in spec.shown:
        (arrives, lost, moves, quits, stay), (starts, wait), oldest = _at_station(spec, flow, after, turns, name)
        since = jnp.where(lost, 0.0, wait) if WAIT in oldest else None
        outputs[f"{name}.throughput"] = Count(1.0 * moves)
        outputs[f"{name}.wait"] = Event(wait, starts, ordered, since, oldest.get(WAIT))
        outputs[f"{name}.sojourn"] = Event(stay, moves, ordered, stay if STAY in oldest else None, oldest.get(STAY))
        outputs[f"{name}.abandoned"] = Event(1.0 * quits, starts | quits, False, since, oldest.get(WAIT))
        outputs[f"{name}.served"] = Event(1.0 * starts, starts | quits | lost, False, since, oldest.get(WAIT))
        if spec.stations[name].interarrival is not None:
            outputs[f"{name}.loss"] = Event(1.0 * lost, arrives)
    outputs["throughput"] = Count(1.0 * flow.finishes)
    if layout.entries(spec.stations):
        passages = flow.passages.values()
        outputs["loss"] = Event(1.0 * any_of(x.lost for x in passages), any_of(x.arrives for x in passages))
    greatest_age = _greatest_age(spec, flow, after)
    age = None if greatest_age is None else jnp.asarray(flow.age)
    outputs["sojourn"] = Event(flow.age, flow.finishes, ordered, age, greatest_age)
    return outputs | {"served": Event(1.0 * flow.finishes, flow.goes, False, age, greatest_age)}


def _at_station(
    spec: NetworkSpec, flow: Flow, after: State, turns: Mapping[str, Turn], name: str
) -> tuple[Passage, Turn, dict[str, jax.Array]]:
    """What happened at the station, and the longest times spent there where its customers are followed."""

    def at(key: str) -> tuple[Passage, Turn, dict[str, jax.Array]]:
        station = after.stations[key]
        kinds = [kind for kind in station.needs.tracked if spec.follows and kind != AGE]
        return flow.passages[key], turns[key], {kind: station.oldest(kind) for kind in kinds}

    for table, state in zip(spec.tables, after.tables, strict=True):
        if name in table.stations:
            row = int(spec.indices[name] - table.first_index)
            seen = Passage(), Turn(), {kind: table.oldest(state, kind)[row] for kind in state.oldest if kind != AGE}
            for key, opened in zip(table.keys, state.opened, strict=True):
                seen = choose(opened == row, at(key), seen)
            return seen
    return at(name)


def _greatest_age(spec: NetworkSpec, flow: Flow, after: State) -> jax.Array | None:
    """The greatest age among those who will leave, where ages are kept for following them."""
    if not spec.follows or any(AGE not in station.times for station in after.stations.values()):
        return None
    leave = set(layout.with_a_way_out(spec.stations))
    ages = [after.stations[name].oldest(AGE) for name in spec.singles if name in leave]
    for table, state in zip(spec.tables, after.tables, strict=True):
        counted = jnp.array([*(name in leave for name in table.stations), False])
        ages.append(jnp.where(counted, table.oldest(state, AGE), -1.0).max())
        pairs = zip(table.keys, state.opened, strict=True)
        ages += [jnp.where(counted[row], after.stations[key].oldest(AGE), -1.0) for key, row in pairs]
    return functools.reduce(jnp.maximum, ages, -jnp.ones(()))
