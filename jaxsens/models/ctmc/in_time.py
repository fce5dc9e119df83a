"""A chain that reads the time, simulated exactly.

A rate that changes with time is thinned (Lewis and Shedler, 1979): candidates come at a bound on it over a window
ahead, and each fires with the chance rate / bound. The bound moves with the parameters, so a factor that is common to
both has the score of a constant rate. A step also stops at the first moment at which an event's condition changes.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.arrays import Real
from jaxsens.checks import Check
from jaxsens.distributions.clocks import NOTHING, Race
from jaxsens.distributions.discrete import FEW, Bernoulli
from jaxsens.errors import InputError
from jaxsens.jaxprs.intervals import Unbounded, enclose
from jaxsens.jaxprs.marks import smooth
from jaxsens.models.contract import Draws, Laws, Model, Step
from jaxsens.models.ctmc.reading import State, held
from jaxsens.models.outputs import TIME

if TYPE_CHECKING:
    from jaxsens.models.ctmc.chain import CTMC

_WINDOWS = 16  # in a horizon; and with no end, in the time so far
_SLACK = 1.25  # a rejection's score is infinite where the rate touches its bound
_LEAST_CANDIDATES = 0.02  # in a window, so that a rate of zero still has a chance whose slope can be seen
_HALVINGS = 64
_Now = tuple[State, jax.Array]
_Search = tuple[jax.Array, jax.Array, jax.Array]  # no condition changes up to the first time, and one may by the second


@contextlib.contextmanager
def _bounding(what: str) -> Iterator[None]:
    try:
        yield
    except Unbounded as error:
        raise InputError(
            f"{what} passes the time through {error}, for which no bound is known. Write it with arithmetic, "
            "comparisons, where, min, max, abs, floor, exp, log, sqrt, sin, cos, tanh, interp and tables."
        ) from None


class InTime(Model):
    chain: "CTMC"
    end: float = eqx.field(static=True)

    def init(self) -> _Now:
        return self.chain.init(), jnp.zeros(())

    def _window(self, time: jax.Array) -> Real:
        if self.end == math.inf:
            return jnp.maximum(time, 1) / _WINDOWS
        return self.end / _WINDOWS if self.chain.traits.timed_rates else math.inf

    def _later(self, time: jax.Array, wait: Real) -> jax.Array:
        """Nothing is read past the horizon, where it need not be defined."""
        return jnp.minimum(time + jnp.minimum(wait, self._window(time)), self.end)

    def _rate(self, name: str, state: State, time: jax.Array) -> Real:
        """A table by the hour has no entry for the very end."""
        return self.chain.rate(name, state, jnp.minimum(time, self.end * (1 - jnp.finfo(time.dtype).eps)))

    def _bound(self, name: str, state: State, time: jax.Array) -> jax.Array:
        """Given the slack, any smooth function that touches it is a bound nearby, so its corners do no harm."""
        with _bounding(f"the rate of transition {name!r}"), smooth():
            ((_, high),) = enclose(functools.partial(self._rate, name, state), time, self._later(time, math.inf))
            return _SLACK * jnp.where(high < 0, 0, high) + _LEAST_CANDIDATES / self._window(time)

    def _candidates(self, now: _Now) -> dict[str, Real]:
        """The rate of each transition's."""
        timed = self.chain.traits.timed_rates
        return {name: (self._bound if name in timed else self._rate)(name, *now) for name in self.chain.transitions}

    def draws(self, now: _Now) -> Laws:
        (state, time), candidates = now, self._candidates(now)
        names, rates = tuple(candidates), tuple(candidates.values())

        def fires(index: int, earlier: Draws) -> Bernoulli:
            wait, winner = earlier["event"]
            chance = self._rate(names[index], state, self._later(time, wait)) / candidates[names[index]]
            with smooth():  # the step's checks name the transition where this is out of range
                return Bernoulli(jnp.where((winner == index) & (chance >= 0) & (chance <= 1), chance, 0.0))

        race = Race(rates if len(rates) <= FEW else jnp.stack(rates), self._window(time), names=names)
        thinning = {_fires(name): functools.partial(fires, names.index(name)) for name in self.chain.traits.timed_rates}
        sizes = self.chain.sizes(state, lambda earlier: (self._winner(earlier), self._later(time, earlier["event"][0])))
        return {"event": race, **thinning, **sizes}

    def _winner(self, draws: Draws) -> jax.Array:
        winner, names = draws["event"][1], list(self.chain.transitions)
        for name in self.chain.traits.timed_rates:
            winner = jnp.where((winner == names.index(name)) & (draws[_fires(name)] == 0), NOTHING, winner)
        return winner

    def step(self, now: _Now, draws: Draws) -> Step:
        (state, time), chain = now, self.chain
        duration, winner = jnp.minimum(draws["event"][0], self._window(time)), self._winner(draws)
        later = self._later(time, duration)
        if chain.traits.events.on_time:
            changes, moment = self._first_change(state, time, later)
            duration, winner = jnp.where(changes, moment - time, duration), jnp.where(changes, NOTHING, winner)
            # Rounding must leave this clock neither before that moment nor behind the horizon's own.
            later = jnp.where(changes, jnp.maximum(moment, time + duration), later)
        following, checks = chain.after(state, winner, draws, time, later)
        for own in (time, later) if chain.traits.timed_rates else (time,):
            checks.append(
                chain.rate_check({**state, TIME: own}, [self._rate(name, state, own) for name in chain.transitions])
            )
        for name in chain.traits.timed_rates:
            bound, message = self._bound(name, state, time), f"transition {name!r} has a rate with no finite bound"
            checks.append(Check((bound < jnp.inf) & (self._rate(name, state, later) <= bound), message, {TIME: time}))
        return Step((following, later), held(state), duration, checks=checks)

    def _first_change(self, state: State, start: jax.Array, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether a condition may change by `stop`; and if so the first time that it may, to the last bit."""
        events = self.chain.traits.events

        def may_change(low: jax.Array, high: jax.Array) -> jax.Array:
            unsure = []
            for name in events.on_time:
                with _bounding(f"the condition of event {name!r}"):
                    unsure += [a != b for a, b in enclose(functools.partial(events.holds, name, state), low, high)]
            return functools.reduce(jnp.logical_or, unsure)

        def halve(search: _Search) -> _Search:
            low, high, left = search
            middle = (low + high) / 2
            early, between = may_change(low, middle), (low < middle) & (middle < high)
            return jnp.where(early, low, middle), jnp.where(early & between, middle, high), (left - 1) * between

        start, stop = stop_gradient((start, stop))
        changes = may_change(start, stop)
        return changes, jax.lax.while_loop(
            lambda own: own[2] > 0, halve, (start, stop, jnp.int32(_HALVINGS) * changes)
        )[1]


def _fires(name: str) -> str:
    return f"{name} fires"
