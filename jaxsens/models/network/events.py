"""Which event of a network comes next, and when."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.distributions.clocks import NOTHING, Race
from jaxsens.distributions.discrete import FEW
from jaxsens.distributions.lifetimes import Exponential
from jaxsens.jaxprs.marks import reordering
from jaxsens.models.contract import Draws
from jaxsens.models.lines import Flags, any_of, first, least, some
from jaxsens.models.network import layout
from jaxsens.models.network.layout import Stations
from jaxsens.models.network.pools import Pool, Shift
from jaxsens.models.network.station import BLOCKED, StationState, each

RACE = "event"
StationStates = Mapping[str, StationState]


class State(NamedTuple):
    """A network's state: that of each station, the time, and the current shift of each pool."""

    station_states: dict[str, StationState]
    now: Real | None  # kept only with a schedule of arrivals
    shifts: list[Shift | None]  # by pool


class Happening(NamedTuple):
    """A network's next event: how long until it, and which clock runs out."""

    station_states: dict[str, StationState]  # with their new clocks set
    time: jax.Array
    rings: dict[str, dict[str, Flags]]  # by station and kind of clock, in slots; at most one flag is set
    freed: dict[str, Flags]  # by station, in slots: the blocked server that can now move on
    shift_ends: dict[int, jax.Array]  # by pool
    uneventful: jax.Array  # the step only finishes what the last began, or its race is won on a coupled path alone


@dataclass(frozen=True)
class Events:
    """The rules that find a network's next event from its state."""

    stations: Stations
    pools: Sequence[Pool]
    steady: bool
    start_in_line: Sequence[str]  # the stations where a customer can be in line beside an idle server
    races: bool  # whether one draw gives the next event, as in a chain, and no clock is kept

    def index(self, name: str) -> np.int32:
        return np.int32(list(self.stations).index(name))

    def is_full(self, station_states: StationStates, station: Whole, names: Iterable[str]) -> jax.Array:
        """Whether the station with this index is one of `names` and has no room."""
        return any_of(
            (station == self.index(n)) & (station_states[n].number >= (self.stations[n].capacity or 0)) for n in names
        )

    def next(self, state: State, draws: Draws) -> Happening:
        station_states = self._wound(state, draws)
        if self.races:
            return self._winner(state, station_states, *draws[RACE])
        clocks = {name: station_state.clocks() for name, station_state in station_states.items()}
        kinds = [
            (name, kind)
            for kind in ("service", "patience", "arrival")
            for name in station_states
            if kind in clocks[name]
        ]
        shifts = {place: shift.left for place, shift in enumerate(state.shifts) if shift is not None}
        soonest = [*shifts.values(), *(least(clocks[name][kind]) for name, kind in kinds)]
        time = least(tuple(soonest))
        with reordering() if layout.events_commute(self.stations, self.steady) else contextlib.nullcontext():
            unsettled = self._unsettled(state, station_states)
            freed = self._freed(station_states, ~unsettled)
            instant = unsettled | any_of(map(some, freed.values()))
            winner = _first_set([clock <= time for clock in soonest], ~instant & (time < jnp.inf))
            rings: dict[str, dict[str, Flags]] = {name: {} for name in station_states}
            for index, (name, kind) in enumerate(kinds, len(shifts)):
                rings[name][kind] = first(
                    each(lambda x, index=index: (winner == index) & (x <= time), clocks[name][kind])
                )
        ends = {place: winner == index for index, place in enumerate(shifts)}
        return Happening(station_states, jnp.where(instant, 0.0, time), rings, freed, ends, unsettled)

    def _wound(self, state: State, draws: Draws) -> dict[str, StationState]:
        def drawn(name: str) -> Draws:
            return {kind: 0.0 if self.races else draws[f"{name}.{kind}"] for kind in self.stations[name].laws}

        return {name: state.station_states[name].wind(drawn(name)) for name in self.stations}

    def _unsettled(self, state: State, station_states: StationStates) -> jax.Array:
        flags = [
            *(station_state.unsettled for station_state in station_states.values()),
            *(station_states[name].can_start for name in self.start_in_line),
        ]
        for pool, shift in zip(self.pools, state.shifts, strict=True):
            flags.append(
                pool.has_more_to_give(pool.on_duty(shift), [station_states[name].claim() for name in pool.members])
            )
        return any_of(flags)

    def _freed(self, station_states: StationStates, allowed: jax.Array) -> dict[str, Flags]:
        """Of the blocked servers whose station has room again, the one that has been blocked longest."""
        since = {}
        for name, station_state in station_states.items():
            if station_state.target is not None:
                blockers = layout.blockers(self.stations, name)
                full = each(
                    lambda target, blockers=blockers: self.is_full(station_states, target, blockers),
                    station_state.target,
                )
                since[name] = each(
                    lambda b, f, x: jnp.where(b & ~f, -x, jnp.inf),
                    station_state.having(BLOCKED),
                    full,
                    station_state.left,
                )
        if not since:
            return {}
        earliest = least(tuple(map(least, since.values())))
        winner = _first_set(
            [least(blocked_at) <= earliest for blocked_at in since.values()], allowed & (earliest < jnp.inf)
        )
        return {
            name: first(each(lambda x, index=index: (winner == index) & (x <= earliest), blocked_at))
            for index, (name, blocked_at) in enumerate(since.items())
        }

    # With exponential times, and nobody to follow, a clock tells nothing. Two paths that keep none can meet.

    def race(self, state: State) -> Race:
        station_states = self._wound(state, {})
        rates: list[Real] = [
            _rate(station.service) * station_states[name].how_many(station_states[name].running)
            for name, station in self.stations.items()
        ]
        rates += [_rate(self.stations[name].interarrival) for name in layout.entries(self.stations)]
        settles = self._unsettled(state, station_states)
        rates = [jnp.where(settles, 0.0, rate) for rate in rates]
        return Race(rates if len(rates) <= FEW else jnp.stack(rates))

    def _winner(
        self, state: State, station_states: dict[str, StationState], wait: jax.Array, winner: jax.Array
    ) -> Happening:
        rings = {
            name: {
                "service": first(
                    each(lambda busy, name=name: busy & (winner == self.index(name)), station_state.running)
                )
            }
            for name, station_state in station_states.items()
        }
        for index, name in enumerate(layout.entries(self.stations), len(station_states)):
            rings[name]["arrival"] = (winner == index,)
        settles = self._unsettled(state, station_states)
        return Happening(station_states, jnp.where(settles, 0.0, wait), rings, {}, {}, settles | (winner == NOTHING))


def is_memoryless(stations: Stations, pools: Sequence[Pool]) -> bool:
    exponential = all(
        isinstance(law, Exponential) and not law.noise_shape and kind in ("service", "interarrival")
        for station in stations.values()
        for kind, law in station.laws.items()
    )
    blocks = any(layout.blockers(stations, name) for name in stations)
    return exponential and not blocks and all(pool.staff.every is None for pool in pools)


def _rate(law: object) -> Real:
    assert isinstance(law, Exponential)
    return law.rate


def _first_set(flags: Sequence[Flag], allowed: jax.Array) -> jax.Array:
    """The position of the first flag that is set, or -1."""
    position = jnp.int32(-1)
    for index in reversed(range(len(flags))):
        position = jnp.where(flags[index], np.int32(index), position)
    return jnp.where(allowed, position, np.int32(-1))
