"""How many servers are on duty: a number, which may be a parameter, or a roster of them that repeats."""

from collections.abc import Iterable, Mapping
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

MAX_SERVERS = 10_000
MAX_PERIODS = 10_000
Servers = Real | Mapping[str, Real | Iterable[Real]]


def checked(given: Servers) -> Servers:
    """The argument `servers`, validated and in the form that a model keeps. A fixed number is an int."""
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple) or np.ndim(given):
            raise InputError("servers must be one number, or a roster such as {counts: [3, 6, 4], every: 30}.")
        if not is_known(given):
            return given
        return whole_number("servers", given.item() if isinstance(given, Array | np.generic) else given, 1, MAX_SERVERS)
    for key in given:
        if key not in ("counts", "every"):
            raise unknown_name("key of a roster", key, ["counts", "every"])
    if len(given) < 2 or np.ndim(counts := real(given["counts"])) != 1 or np.ndim(every := real(given["every"])):
        raise InputError("a roster needs counts, a list of whole numbers, and every, how long each of them lasts.")
    if not 1 <= len(counts) <= MAX_PERIODS:
        raise InputError(f"a roster holds 1 to {MAX_PERIODS:,} counts, not {len(counts):,}.")
    require(Staff(counts, every).requirements())
    return {"counts": counts, "every": every}


class Staff(NamedTuple):
    """The number of servers on duty: one count, or a roster of counts that each last `every`."""

    counts: Array  # by period
    every: Real | None  # None where there is one count for ever

    @classmethod
    def of(cls, servers: Servers) -> "Staff":
        if isinstance(servers, Mapping):
            return cls(real(servers["counts"]), real(servers["every"]))
        return cls(real(servers)[None], None)

    @property
    def is_fixed(self) -> bool:
        return self.every is None and is_known(self.counts)

    @property
    def whole(self) -> jax.Array:
        return as_count(self.counts).astype(jnp.int32)

    def places(self, room: Real) -> int:
        """How many servers a state must hold. Where the counts are traced, that must not depend on them."""
        return int(self.counts.max()) if is_known(self.counts) else int(SERVERS_IN_A_ROOM * room)

    def on_duty(self, period: jax.Array | None = None) -> Whole:
        if self.is_fixed:
            return np.int32(self.counts[0])
        return self.whole[0 if period is None else period]

    def requirements(self) -> list[Check]:
        counts, shown, least = self.counts, {"servers": self.counts}, int(self.every is None)
        within = (counts >= least) & (counts <= MAX_SERVERS) & (counts % 1 == 0)
        checks = [Check(within, f"a count of servers must be a whole number from {least} to {MAX_SERVERS:,}", shown)]
        if self.every is not None:
            lasts = (self.every > 0) & (self.every < np.inf)
            checks.append(Check(lasts, "a roster's periods must have a positive length", {"every": self.every}))
            checks.append(Check(counts.max() > 0, "the roster can never clear its work: all its counts are zero"))
        return checks

    def checks(self, places: int) -> list[Check]:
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
        if work is not None and is_known(self.counts) and work >= self.counts.mean():
            raise UnstableError(
                f"the roster of {who} can never clear its work: that needs over {work:.4g} servers on average, and it "
                f"has {self.counts.mean():.4g}."
            )
        raise InputError(f"{who} has a roster and so no steady state; use a time horizon with a warm-up.")
