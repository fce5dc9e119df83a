"""Testing the methods of a comparison against one another, and ranking them by cost."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxsens.results import Row

FALSE_ALARM = 1e-3  # the chance that any unbiased row of a table is called biased


class Standing(Enum):
    """How far a valid method can serve as a check on others."""

    ASSUMES_NOTHING = auto()  # finite differences, with their bias inside their interval
    UNBIASED = auto()  # as far as the trace shows
    BIASED = auto()  # by a window or a fixed step, which its interval leaves out; or perhaps, as a user's own


class Entry(NamedTuple):
    """One method's row, before it is tested against the others."""

    row: Row
    valid: bool
    standing: Standing
    samples: int
    seconds: float
    case: int  # in a sweep
    per_sample: np.ndarray | None


def judged(entries: Sequence[Entry]) -> Iterator[Entry]:
    """The entries, whose rows gain their variance, their cost and the outcome of the test."""
    limit = -scipy.special.ndtri(FALSE_ALARM / 2 / len(entries))
    groups: dict[object, list[Entry]] = {}
    for entry in entries:
        groups.setdefault((entry.row.label, entry.case), []).append(entry)
    for group in groups.values():
        best = min((_cost(entry) for entry in group if entry.valid and _cost(entry) > 0), default=None)
        for entry in group:
            z, verdict = _test(entry, group, limit)
            extra: Mapping[str, object] = {
                "valid": entry.valid,
                "variance": entry.row.stderr**2 * entry.samples,
                "seconds": entry.seconds,
                "efficiency": (_cost(entry) / best if best else 1.0) if entry.valid and entry.row.wrt else None,
                "bias_z": z,
                "verdict": verdict,
            }
            yield entry._replace(row=replace(entry.row, extra={**entry.row.extra, **extra}))


def _cost(entry: Entry) -> float:
    return entry.row.stderr**2 * entry.seconds


def _test(entry: Entry, group: Sequence[Entry], limit: float) -> tuple[float | None, str]:
    """How many standard errors a derivative lies from its best independent check, and what that means.

    A precise answer may be the wrong one. So a method that finite differences contradict is no check on another.
    """
    judges = [other for other in group if other.valid and other.standing is Standing.ASSUMES_NOTHING]
    against = [judge for judge in judges if abs(_distance(entry.row, judge.row)) > limit and entry.valid]
    others = [
        other
        for other in group
        if other.valid and other is not entry and all(abs(_distance(other.row, judge.row)) <= limit for judge in judges)
    ]
    if not others or entry.row.wrt is None:
        return None, "" if entry.valid else "invalid, with no valid method to test it against"
    check = min(against or others, key=lambda other: (other.standing is Standing.BIASED, other.row.stderr)).row
    if abs(z := _distance(entry.row, check)) <= limit:
        return z, "agrees" if entry.valid else "invalid, though no bias shows at this precision"
    return (
        z,
        f"at odds with {check.method}" if entry.valid else f"biased, {abs(z):.0f} standard errors from {check.method}",
    )


def _distance(row: Row, check: Row) -> float:
    """In standard errors. Methods share their random numbers, which makes this test cautious."""
    error = np.hypot(row.stderr, check.stderr) + 1e-6 * abs(check.estimate)
    return float((row.estimate - check.estimate) / error if error else 0.0 if row.estimate == 0 else np.inf)
