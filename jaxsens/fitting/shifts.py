"""The whole shifts that a fitted roster may be made of, and the fewest that cover its hourly counts."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.errors import InputError
from jaxsens.logs.roster import Roster


class Shifts(NamedTuple):
    """Every shift that may be staffed. Each array has the shifts on its last axis."""

    starts: np.ndarray  # slots, as in `Days`
    hours: np.ndarray
    covers: np.ndarray  # by rostered slot, whether the shift is at work

    def labels(self, roster: Roster) -> list[str]:
        pairs = zip(self.starts.tolist(), self.hours.tolist(), strict=True)
        return [f"{roster.days.label(start)}-{(start + hours - 1) % 24 + 1:02}:00" for start, hours in pairs]

    def fewest(self, counts: np.ndarray) -> np.ndarray:
        """By shift, the counts with the fewest hours that put at least `counts` to work in each slot."""
        from scipy.optimize import LinearConstraint, milp

        solution = milp(self.hours, integrality=1, constraints=LinearConstraint(1.0 * self.covers, lb=counts))
        return np.asarray(np.round(solution.x), int)


def checked_lengths(given: int | Sequence[int]) -> list[int]:
    lengths = np.atleast_1d(np.array(given, object)).tolist()
    is_whole = [isinstance(x, numbers.Real) and not isinstance(x, bool) and x in range(1, 25) for x in lengths]
    if not all(is_whole):
        raise InputError(f"a shift must last a whole number of hours from 1 to 24, not {given!r}.")
    return sorted(set(map(int, lengths)))


def possible_shifts(roster: Roster, lengths: Sequence[int]) -> Shifts:
    """Shifts of these lengths that start on the hour and lie within opening hours.

    One that passes midnight goes on into a day of its own kind. Where no length fits, the shortest runs past closing.
    """

    def slots_of(start: int, hours: int) -> np.ndarray:
        return start // 24 * 24 + (start + np.arange(hours)) % 24

    rostered, shifts = roster.slots.tolist(), dict[frozenset[int], tuple[int, int]]()
    for start, hours in itertools.product(rostered, lengths):
        if np.isin(slots := slots_of(start, hours), rostered).all():
            shifts.setdefault(frozenset(slots.tolist()), (start, hours))
    for start in rostered:
        if not any(start in slots for slots in shifts):
            shifts[frozenset(slots_of(start, lengths[0]).tolist())] = start, lengths[0]
    ordered = sorted(shifts.values())
    starts, hours = np.array(ordered).T
    return Shifts(starts, hours, np.array([np.isin(rostered, slots_of(*shift)) for shift in ordered]).T)


def stretches(at_work: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of flags in a cycle. One that wraps round ends after the cycle does."""
    if at_work.all():
        yield 0, len(at_work)
    for start in np.flatnonzero(at_work & ~np.roll(at_work, 1)).tolist():
        yield start, start + int(np.roll(at_work, -start).argmin())
