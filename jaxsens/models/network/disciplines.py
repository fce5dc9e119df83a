"""Service disciplines: whom a pool's free server takes, and how fast those in service are served.

To add one, subclass `Discipline` and enter it in `DISCIPLINES`.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real, Whole
from jaxsens.models.lines import picked


class Line(NamedTuple):
    """What a discipline sees of one station's line."""

    waiting: Whole
    waits: jax.Array | None  # by place, the earliest arrival first; None where no other line can tie with this one
    uniform: Real | None  # drawn afresh in each step, for a discipline that `is_random`


class Discipline:
    """First in, first out, which other disciplines change in part."""

    name: ClassVar[str] = "fifo"
    is_random: ClassVar[bool] = False
    reads_waits: ClassVar[bool] = True  # in `precedence`
    serves_all: ClassVar[bool] = False  # whether everybody starts service on arrival
    allows_preemption: ClassVar[bool] = True

    def next_place(self, line: Line) -> Whole:
        """The place in the line of the customer who starts next."""
        return np.int32(0)

    def precedence(self, line: Line) -> Real:
        """Of the lines with equal priority, the one with the greatest precedence is served."""
        return 0.0 if line.waits is None else line.waits[0]

    def speed(self, servers: Whole, in_service: Whole) -> Real | None:
        """The rate at which each service in the pool is done, or None for one."""
        return None


class LastInFirstOut(Discipline):
    name = "lifo"
    allows_preemption = False

    def next_place(self, line: Line) -> Whole:
        return line.waiting - 1

    def precedence(self, line: Line) -> Real:
        if line.waits is None:
            return 0.0
        return -picked(jnp.arange(len(line.waits), dtype=jnp.int32) == line.waiting - 1, line.waits)


class RandomOrder(Discipline):
    """Each waiting customer gets a uniform, and the greatest wins.

    In a line of n, the winner's place is uniform, and its number is distributed as U^(1/n). The whole and the
    fractional part of n times one uniform give the two.
    """

    name = "random"
    is_random = True
    reads_waits = allows_preemption = False

    def next_place(self, line: Line) -> Whole:
        assert line.uniform is not None
        return jnp.minimum(jnp.asarray(line.uniform * line.waiting).astype(jnp.int32), line.waiting - 1)

    def precedence(self, line: Line) -> Real:
        assert line.uniform is not None
        waiting = jnp.maximum(line.waiting, 1)
        return jnp.log1p(-(line.uniform * waiting % 1)) / waiting


class ProcessorSharing(Discipline):
    """All are served at once and equally fast, each by at most one whole server."""

    name = "sharing"
    serves_all = True
    reads_waits = allows_preemption = False

    def speed(self, servers: Whole, in_service: Whole) -> Real:
        return jnp.asarray(servers, float) / jnp.maximum(jnp.maximum(in_service, servers), 1)


DISCIPLINES = {kind.name: kind() for kind in (Discipline, LastInFirstOut, RandomOrder, ProcessorSharing)}
FIFO = DISCIPLINES["fifo"]
