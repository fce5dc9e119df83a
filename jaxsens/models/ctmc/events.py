"""A chain's events: each sets some variables at the moment when its condition turns true."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real
from jaxsens.checks import Check, OneOf
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.ctmc.amounts import shown, updated
from jaxsens.models.ctmc.reading import State, habits, in_state

MAX_EVENTS = 50
Given = Mapping[str, Mapping[str, Any]]  # by name, `when` and `set`


def require_events(events: object, initial: State) -> None:
    if not isinstance(events, Mapping) or len(events) > MAX_EVENTS:
        raise InputError(f"a chain's events must be a dict of at most {MAX_EVENTS} names.")
    for name, event in events.items():
        whole = isinstance(event, Mapping) and set(event) == {"when", "set"}
        if not (whole and callable(event["when"]) and isinstance(event["set"], Mapping)):
            form = '{"when": a function of the state, "set": a dict of variables and their new values}'
            raise InputError(f"event {name!r} must be {form}.")
        for key in event["set"]:
            if key not in initial:
                raise InputError(f"event {name!r}: {unknown_name('state variable', key, initial)}")


class Events(NamedTuple):
    """A chain's events, each of which sets variables when its condition turns true.

    Those that turn true together fire in the order given, each on the state that the one before leaves.
    """

    given: Given
    on_time: tuple[str, ...]  # those whose condition reads the time
    timed: bool  # whether anything in them does
    rounds: int  # of firing, since one may set off another

    @classmethod
    def of(cls, given: Given, initial: State) -> "Events":
        conditions, timed, followers = (
            {name: habits(definition["when"], initial) for name, definition in given.items()},
            False,
            0,
        )
        for name, event in given.items():
            values = [habits(value, initial) for value in event["set"].values()]
            if any(usage.random for usage in values):
                raise InputError(f"event {name!r} sets a variable to a distribution; only a transition can be random.")
            timed |= any(usage.timed for usage in (conditions[name], *values))
            followers += any(conditions[name].reads & set(given[other]["set"]) for other in given if other != name)
        return cls(
            given, tuple(name for name, condition in conditions.items() if condition.timed), timed, 1 + followers
        )

    def holds(self, name: str, state: State, time: Real) -> jax.Array:
        truth = jnp.asarray(in_state(self.given[name]["when"], state, time), bool)
        if truth.ndim:
            raise InputError(f"event {name!r}: the condition must be one truth value, not shape {truth.shape}.")
        return truth

    def truths(self, state: State, time: Real) -> list[jax.Array]:
        return [self.holds(name, state, time) for name in self.given]

    def fire(
        self, before: list[jax.Array], state: State, time: Real, amount: Callable[[str, Real], Real]
    ) -> tuple[State, list[Check]]:
        """The state after firing the events whose conditions have turned true, and a check that firing ended.

        `before` holds the conditions at the start of the step. `amount` passes on what is put into a variable.
        """

        def one_round(_: object, now: tuple[State, list[jax.Array]]) -> tuple[State, list[jax.Array]]:
            (state, before), truths = now, self.truths(now[0], time)
            for event, was, is_now in zip(self.given.values(), before, truths, strict=True):
                values = {
                    name: amount(name, in_state(assigned, state, time)) for name, assigned in event["set"].items()
                }
                state = updated(state, {name: _if(is_now & ~was, x, state[name]) for name, x in values.items()})
            return state, truths

        if not self.given:
            return state, []
        if self.rounds == 1:
            return one_round(0, (state, before))[0], []
        state, before = jax.lax.fori_loop(0, self.rounds, one_round, (updated(state, {}), before))
        left, which = jnp.array(self.truths(state, time)) & ~jnp.array(before), OneOf.among(self.given)
        message = f"event {which} and others keep setting each other off"
        return state, [Check(~left.any(), message, {which: left.argmax(), **shown(state)})]


def _if(fires: Flag, new: Real, old: Real) -> jax.Array:
    if np.shape(new) not in ((), np.shape(old)):
        raise InputError(f"an event gives shape {np.shape(new)} to a variable of shape {np.shape(old)}.")
    return jnp.where(fires, jnp.asarray(new, float), old)
