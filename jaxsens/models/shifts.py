"""Shifts that may overlap, as the periods in which nobody comes or goes."""

from typing import NamedTuple

import numpy as np

from jaxsens.checks import is_known
from jaxsens.distributions.base import real
from jaxsens.errors import InputError

MAX_SHIFTS = 2_000
# Of the cycle. Rounding must not make two shifts overlap at a handover, since one instant lets a service start.
_SAME_TIME = 1e-9


class Periods(NamedTuple):
    """One cycle of a roster, cut wherever a shift starts or ends."""

    edges: np.ndarray  # from zero to the cycle's length
    covers: np.ndarray  # by period and shift: 1 where the shift is at work, else 0


def checked_shifts(shifts: object, repeat: object, count: int) -> tuple[np.ndarray, float]:
    """So many pairs of start and end, and the length of their cycle. An end before its start is in the next cycle."""
    if not is_known([shifts, repeat]):
        raise InputError(
            "shifts and repeat must be plain numbers, not parameters. To choose when people start, list a shift for "
            "each possible start, and make the counts the parameter."
        )
    if np.ndim(cycle := real(repeat)) or not 0 < cycle < np.inf:
        raise InputError(f"repeat, the time after which the shifts start again, must be positive, not {repeat!r}.")
    times = np.asarray(real(shifts), float)
    if times.shape[1:] != (2,) or not np.isfinite(times).all():
        raise InputError("shifts must be a list of [start, end], such as [[8, 16], [12, 20]].")
    if len(times) > MAX_SHIFTS:
        raise InputError(f"a roster holds at most {MAX_SHIFTS:,} shifts, not {len(times):,}.")
    if len(times) != count:
        raise InputError(f"a roster needs one count for each shift, and has {count} counts for {len(times)} shifts.")
    for (start, end), length in zip(times, _lengths(times, float(cycle)), strict=True):
        if not 0 <= start <= cycle or end < 0:
            raise InputError(f"the shift [{start:g}, {end:g}] is not within the cycle from 0 to repeat, {cycle:g}.")
        if not _SAME_TIME * cycle < length <= (1 + _SAME_TIME) * cycle:
            raise InputError(f"the shift [{start:g}, {end:g}] must last some time, and no more than repeat, {cycle:g}.")
    return times, float(cycle)


def periods_of(shifts: np.ndarray, repeat: float) -> Periods:
    changes = np.unique(np.r_[0.0, shifts.ravel() % repeat, repeat])
    edges = np.r_[0.0, changes[1:-1][np.diff(changes)[:-1] > _SAME_TIME * repeat]]
    edges = np.r_[edges[repeat - edges > _SAME_TIME * repeat], repeat]
    middles = (edges[:-1] + edges[1:]) / 2
    return Periods(edges, 1.0 * ((middles[:, None] - shifts[:, 0]) % repeat < _lengths(shifts, repeat)))


def _lengths(shifts: np.ndarray, repeat: float) -> np.ndarray:
    starts, ends = shifts.T
    return np.asarray(ends - starts + repeat * (ends < starts))
