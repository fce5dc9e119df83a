"""How many servers are on duty: a number, which may be a parameter, or a roster that repeats, by period or by shift."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real, Whole
from jaxsens.checks import Check, is_known, require, whole_number
from jaxsens.distributions.base import real
from jaxsens.errors import InputError, UnstableError, unknown_name
from jaxsens.jaxprs.marks import as_count
from jaxsens.models.contract import SERVERS_IN_A_ROOM
from jaxsens.models.shifts import checked_shifts, periods_of

MAX_SERVERS = 10_000
UNLIMITED = 2**30  # stands for `inf` among whole numbers
MAX_PERIODS = 10_000
Servers = Real | Mapping[str, Real | Iterable[Real | Iterable[Real]]]
_BY_PERIOD, _BY_SHIFT = {"counts", "every"}, {"counts", "shifts", "repeat"}
_FORM = (
    "a roster needs counts, a list of whole numbers, and either every, how long each of them lasts, or shifts, "
    "the [start, end] of each, with repeat, the time after which they start again."
)


def require_roster_keys(keys: Collection[str]) -> None:
    for key in keys:
        if key not in _BY_PERIOD | _BY_SHIFT:
            raise unknown_name("key of a roster", key, sorted(_BY_PERIOD | _BY_SHIFT))
    if set(keys) not in (_BY_PERIOD, _BY_SHIFT):
        raise InputError(_FORM)


def checked(given: Servers, may_be_unlimited: bool = False) -> Servers:
    """The argument `servers`, validated and in the form that a model keeps. A fixed number is an int."""
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple) or np.ndim(given):
            raise InputError("servers must be one number, or a roster such as {counts: [3, 6, 4], every: 30}.")
        if not is_known(given):
            return given
        count = given.item() if isinstance(given, Array | np.generic) else given
        if count == np.inf and not may_be_unlimited:
            raise InputError("a queue's servers are finite. For unlimited servers, use a network of one station.")
        return np.inf if count == np.inf else whole_number("servers", count, 1, MAX_SERVERS)
    require_roster_keys(given)
    if np.ndim(counts := real(given["counts"])) != 1 or np.ndim(real(given.get("every", 1))):
        raise InputError(_FORM)
    if not 1 <= len(counts) <= MAX_PERIODS:
        raise InputError(f"a roster holds 1 to {MAX_PERIODS:,} counts, not {len(counts):,}.")
    roster: dict[str, Real] = {"counts": counts}
    if "every" in given:
        roster["every"] = real(given["every"])
    else:
        roster["shifts"], roster["repeat"] = checked_shifts(given["shifts"], given["repeat"], len(counts))
    with np.errstate(invalid="ignore"):  # an infinite count is refused
        require(Staff.of(roster).requirements())
    return roster


class Staff(NamedTuple):
    """The number of servers on duty: one count, or a count for each period of a cycle that repeats.

    Periods are numbered on from one cycle to the next.
    """

    counts: Array  # by period
    every: Real | None  # a period's mean length; None where there is one count for ever
    edges: np.ndarray | None = None  # of one cycle's periods, where shifts make their lengths differ
    by_shift: Array | None = None  # the counts as they were given, if that was by shift

    @classmethod
    def of(cls, servers: Servers) -> "Staff":
        if not isinstance(servers, Mapping):
            return cls(real(servers)[None], None)
        counts = real(servers["counts"])
        if "every" in servers:
            return cls(counts, real(servers["every"]))
        edges, covers = periods_of(np.asarray(servers["shifts"]), float(real(servers["repeat"])))
        uneven = edges if np.ptp(np.diff(edges)) else None
        return cls((counts * covers).sum(1), edges[-1] / len(covers), uneven, counts)

    def place_in_cycle(self, period: jax.Array) -> jax.Array:
        return (period - len(self.counts) * jnp.floor(period / len(self.counts))).astype(jnp.int32)

    def start_of(self, period: jax.Array) -> jax.Array:
        if self.edges is None:
            return period * jnp.asarray(self.every)
        cycles = jnp.floor(period / len(self.counts))
        return cycles * self.edges[-1] + jnp.asarray(self.edges)[self.place_in_cycle(period)]

    def period_at(self, time: jax.Array) -> jax.Array:
        if self.edges is None:
            return jnp.floor(time / jnp.asarray(self.every))
        cycles = jnp.floor(time / self.edges[-1])
        return cycles * len(self.counts) + jnp.searchsorted(self.edges[1:], time - cycles * self.edges[-1], "right")

    def length_of(self, period: Whole) -> Real:
        assert self.every is not None
        return self.every if self.edges is None else jnp.asarray(np.diff(self.edges))[period % len(self.counts)]

    @property
    def is_fixed(self) -> bool:
        return self.every is None and is_known(self.counts)

    @property
    def is_unlimited(self) -> bool:
        return self.is_fixed and bool(self.counts[0] == np.inf)

    @property
    def whole(self) -> jax.Array:
        return as_count(UNLIMITED if self.is_unlimited else self.counts).astype(jnp.int32)

    def places(self, room: Real) -> int:
        """How many servers a state must hold. Where the counts are traced, that must not depend on them."""
        return int(self.counts.max()) if is_known(self.counts) else int(SERVERS_IN_A_ROOM * room)

    def on_duty(self, period: jax.Array | None = None) -> Whole:
        if self.is_fixed:
            return np.int32(min(self.counts[0], UNLIMITED))
        return self.whole[0 if period is None else period]

    def requirements(self) -> list[Check]:
        least = int(self.every is None)
        message = f"a count of servers must be a whole number from {least} to {MAX_SERVERS:,}"
        checks = [
            Check((counts >= least) & (counts <= MAX_SERVERS) & (counts % 1 == 0), message, {"servers": counts})
            for counts in (self.by_shift, self.counts)
            if counts is not None
        ]
        if self.every is not None:
            lasts = (self.every > 0) & (self.every < np.inf)
            checks.append(Check(lasts, "a roster's periods must have a positive length", {"every": self.every}))
            checks.append(Check(self.counts.max() > 0, "the roster can never clear its work: all its counts are zero"))
        return checks

    def checks(self, places: float) -> list[Check]:
        """The checks to make during a run, where the counts are traced and so could not be checked before."""
        if is_known(self):
            return []
        fits = Check(self.counts.max() <= places, "there are more servers than the state has room for", kind="room")
        return [*self.requirements(), fits]

    def require_steady_state(self, who: str, work: float | None) -> None:
        """Refuse a roster, which has no steady state, and say so if it is also overloaded.

        `work` is what arrives in a unit of time, if that is known and all of it must be done.
        """
        if self.every is None:
            return
        lengths = None if self.edges is None else np.diff(self.edges)
        if work is not None and is_known(self.counts) and work >= (mean := np.average(self.counts, weights=lengths)):
            raise UnstableError(
                f"the roster of {who} can never clear its work: that needs over {work:.4g} servers on average, and it "
                f"has {mean:.4g}."
            )
        raise InputError(f"{who} has a roster and so no steady state; use a time horizon with a warm-up.")
