"""The customers who arrive in a horizon's period. A path goes on past the horizon until all have been observed.

Cutting them off would drop the long waits, and keep the short.
"""

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag
from jaxsens.horizons import Frame, Tick


class Overtime(NamedTuple):
    """The status, at the end of one step, of the customers who arrived within the horizon and are followed past it."""

    overtime: jax.Array  # since the horizon ended, or -1 before
    members: Mapping[str, jax.Array]  # by event, whether this step's customer arrived in the period
    done: jax.Array  # whether the path ends with this step
    arrivals: Mapping[str, jax.Array]  # by event, when that customer arrived

    @classmethod
    def after(
        cls, tick: Tick, frame: Frame, going: Flag, overtime: jax.Array, events: Mapping[str, PyTree], warmup: float
    ) -> "Overtime":
        assert tick.duration is not None and tick.clock is not None and frame.clock is not None
        beyond = jnp.where(frame.seen, 0.0, jnp.maximum(tick.duration - (frame.clock - tick.clock), 0.0))
        overtime = jnp.where(overtime >= 0, overtime + tick.duration, jnp.where(frame.ends, beyond, -1.0))
        now, members = frame.clock + jnp.maximum(overtime, 0.0), {}
        for name, event in events.items():
            members[name] = (event.age >= overtime) & going & (not warmup or now - event.age > warmup)
        waiting = functools.reduce(operator.or_, [event.oldest >= overtime for event in events.values()])
        return cls(
            overtime,
            members,
            (overtime >= 0) & ~waiting & going,
            {name: now - event.age for name, event in events.items()},
        )

    def belong(self, events: Iterable[str]) -> jax.Array:
        return functools.reduce(operator.and_, [self.members[name] for name in events])
