"""The states that a chain can reach, and the jumps between them."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsens.errors import InputError, unknown_name
from jaxsens.exact.tables import FIRST_COUNTS, Phase, Table, Tables, refuse_corner

MAX_NUMBERS = 50_000_000  # derivatives × (jumps + states × (transitions + measures))
CUT = -1  # in place of a state beyond the truncation
_BATCH = 64


class Jumps(NamedTuple):
    """The jumps that can happen between states. Each field's last axis runs over the jumps."""

    sources: np.ndarray
    targets: np.ndarray  # a state's number, or CUT
    transitions: np.ndarray
    chances: np.ndarray  # (terms, jumps): of this outcome, given that the transition fires


class Space(NamedTuple):
    """A chain's reachable states, with their rates and jumps. The states that the search began from come first."""

    states: np.ndarray  # (states, variables)
    rates: np.ndarray  # (terms, states, transitions); zero for those that read the time
    amounts: np.ndarray  # (terms, states, the amounts of every measure)
    stops: np.ndarray  # (states,): whether the horizon's condition holds
    jumps: Jumps

    def exposure(self) -> np.ndarray:
        """For each state, the largest chance that one of its transitions is dropped at the cut."""
        sources, _, transitions, chances = (field[..., self.jumps.targets == CUT] for field in self.jumps)
        dropped = np.zeros(self.rates.shape[1:])
        np.add.at(dropped, (sources, transitions), np.where(chances[0] > 0, chances[0], abs(chances).max(0)))
        return dropped.max(1)


class Explorer:
    def __init__(self, tables: Tables, truncate: object, max_states: int) -> None:
        self.tables, self._max_states, self._counts = tables, max_states, FIRST_COUNTS
        self._low, self._high = _limits(truncate, tables.names, tables.start)

    def explore(self, starts: np.ndarray, phase: Phase) -> Space:
        """The states reachable from `starts`, breadth first. A jump of rate 0 counts if its derivative is not 0."""
        states = [tuple(state) for state in starts.tolist()]
        numbering, done, size = {state: number for number, state in enumerate(states)}, 0, 0
        rates, amounts, stops, jumps = [], [], [], []
        while done < len(states):
            batch = np.array(states[done : done + _BATCH])
            table, fires = self._table(batch, phase)
            transitions = table.transitions[0]
            source, outcome = np.nonzero(fires[:, transitions] & table.chances.any(1))
            reached = self._checked(table.reached[source, outcome], table.settles[source, outcome], batch[source])
            targets, kept = np.full(len(source), CUT), np.flatnonzero(self._fit(reached) & ~table.unlisted[0, outcome])
            for place, state in zip(kept, map(tuple, reached[kept].tolist()), strict=True):
                targets[place] = number = numbering.setdefault(state, len(states))
                if number == len(states):
                    states.append(state)
            jumps.append((done + source, targets, transitions[outcome], table.chances[source, :, outcome].T))
            rates.append(table.rates)
            amounts.append(table.amounts)
            stops.append(table.stops)
            done, size = done + len(batch), size + table.rates.size + table.amounts.size + jumps[-1][-1].size
            self._require_room(states, size)
        return Space(
            np.array(states),
            np.concatenate(rates).swapaxes(0, 1),
            np.concatenate(amounts).swapaxes(0, 1),
            np.concatenate(stops),
            Jumps(*(np.concatenate(field_batches, axis=-1) for field_batches in zip(*jumps, strict=True))),
        )

    def cross(self, space: Space, before: float, moment: float) -> tuple[np.ndarray, np.ndarray]:
        """Each state after the events at `moment`, and whether it was left unchanged because it would pass the cut."""
        batches = [space.states[start : start + _BATCH] for start in range(0, len(space.states), _BATCH)]
        crossings = [self.tables.after_events(_padded(batch), before, moment) for batch in batches]
        reached, settles = (
            np.concatenate(field_batches)[: len(space.states)] for field_batches in zip(*crossings, strict=True)
        )
        reached = np.where(space.stops[:, None], space.states, reached)
        fits = self._fit(reached := self._checked(reached, settles | space.stops, space.states))
        return np.where(fits[:, None], reached, space.states), ~fits

    def _table(self, batch: np.ndarray, phase: Phase) -> tuple[Table, np.ndarray]:
        """The table of these states, and which transitions can fire in each."""
        tables, padded = self.tables, _padded(batch)

        def at(point: np.ndarray) -> Table:
            return Table(
                *(np.array(field)[: len(batch)] for field in tables.tabulate(point, padded, phase, self._counts))
            )

        table = at(tables.terms.point)
        table.rates[table.stops] = 0  # nothing happens after the stop
        fires = table.rates.any(1) | (table.may_fire & ~table.stops[:, None])
        self._check(table, fires, batch)
        if (needed := table.counts_needed[fires].max(initial=0)) > self._counts:
            self._counts = math.ceil(max(needed, 1.5 * self._counts))
            return self._table(batch, phase)
        for position in tables.kinked:
            refuse_corner(lambda point: np.concatenate(at(point)[:3], axis=-1), tables.terms, position)
        return table, fires

    def _check(self, table: Table, fires: np.ndarray, batch: np.ndarray) -> None:
        tables, transitions = self.tables, list(self.tables.model.transitions)
        bad_rates = ~np.isfinite(table.rates).all(1) | (table.rates[:, 0] < 0)
        bad_chances = ~np.isfinite(table.chances).all(1) | ~table.valid[:, table.transitions[0]]
        faults = [
            (bad_rates, "transition {!r} has a negative or undefined rate", transitions),
            (
                bad_chances & fires[:, table.transitions[0]],
                "transition {!r} draws a change from an invalid law",
                [transitions[index] for index in table.transitions[0]],
            ),
            (~np.isfinite(table.amounts).all(1), "measure {!r} is undefined", tables.owners),
        ]
        for bad, fault, names in faults:
            if bad.any():
                state, column = np.argwhere(bad)[0]
                raise InputError(f"{fault.format(names[column])}, or no derivative, {tables.describe(batch[state])}.")

    def _checked(self, reached: np.ndarray, settles: np.ndarray, sources: np.ndarray) -> np.ndarray:
        finite = np.isfinite(reached).all(1)
        for fine, fault in ((settles, "events keep setting each other off"), (finite, "a change is not finite")):
            if not fine.all():
                raise InputError(f"{fault}, after the chain was {self.tables.describe(sources[fine.argmin()])}.")
        return np.round(reached, 9) + 0.0  # so that 0.1 + 0.2 - 0.2 comes back to 0.1, and no zero has a sign

    def _fit(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(((states >= self._low) & (states <= self._high)).all(-1))

    def _require_room(self, states: list[tuple[float, ...]], size: int) -> None:
        if len(states) > self._max_states or size > MAX_NUMBERS:
            widest = self.tables.names[int(np.ptp(states, axis=0).argmax())]
            advice = f"If it is infinite, cut it off, as in truncate={{{widest!r}: 200}}; otherwise"
            if len(states) > self._max_states:
                raise InputError(f"the chain has over {self._max_states:,} states. {advice} raise max_states.")
            raise InputError(
                f"the chain and its derivatives come to over {MAX_NUMBERS:,} numbers. {advice} narrow wrt."
            )


def _padded(batch: np.ndarray) -> np.ndarray:
    """The batch, repeated up to a fixed size so that JAX compiles only once."""
    return np.resize(batch, (_BATCH, batch.shape[1]))


def _limits(truncate: object, names: list[str], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    limits = np.tile([-math.inf, math.inf], (len(names), 1))
    if not isinstance(truncate, Mapping | None):
        raise InputError(f"truncate must be a dict such as {{{names[0]!r}: 200}}, not {truncate!r}.")
    for name, limit in (truncate or {}).items():
        if name not in names:
            raise unknown_name("state variable", name, names)
        pair, first = limit if isinstance(limit, tuple | list) else (-math.inf, limit), start[names.index(name)]
        if not (len(pair) == 2 and all(isinstance(x, numbers.Real) for x in pair) and pair[0] <= first <= pair[1]):
            wanted = f"a highest value or a (lowest, highest) pair that includes the initial {first:g}"
            raise InputError(f"truncate[{name!r}] must be {wanted}, not {limit!r}.")
        limits[names.index(name)] = pair
    return limits[:, 0], limits[:, 1]
