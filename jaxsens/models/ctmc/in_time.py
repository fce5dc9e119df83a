"""A chain that reads the time, simulated exactly.

A rate that changes with time is thinned (Lewis and Shedler, 1979): candidates come at a bound on it over a window
ahead, and each fires with the chance rate / bound. The bound moves with the parameters, so a factor that is common to
both has the score of a constant rate. A step also stops at the first moment at which an event's condition changes.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.arrays import Real
from jaxsens.checks import Check
from jaxsens.distributions.clocks import NOTHING, Race
from jaxsens.distributions.discrete import Bernoulli
from jaxsens.distributions.picking import FEW
from jaxsens.errors import InputError
from jaxsens.jaxprs.intervals import Unbounded, enclose
from jaxsens.jaxprs.marks import smooth
from jaxsens.models.contract import Draws, Laws, Model, Step
from jaxsens.models.ctmc.amounts import as_dict, shown
from jaxsens.models.ctmc.reading import State, held
from jaxsens.models.outputs import TIME

if TYPE_CHECKING:
    from jaxsens.models.ctmc.chain import CTMC

_WINDOWS = 16  # in a horizon; and with no end, in the time so far
_SLACK = 1.25  # a rejection's score is infinite where the rate touches its bound
_LEAST_CANDIDATES = 0.02  # in a window, so that a rate of zero still has a chance whose slope can be seen
_FLICKER = 16  # roundings of the time after one change, in which no other is looked for
_FINEST, _MOST_LOOKS = 2.0**-64, 100_000
_Truths = dict[str, jax.Array]  # by event; they are kept, since a condition near its turn may round either way
_Now = tuple[State, jax.Array, _Truths]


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
    """A chain that reads the time, as a model that runs by thinning up to the time `end`."""

    chain: "CTMC"
    end: float = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as for the chain

    def init(self) -> _Now:
        state, time = self.chain.init(), jnp.zeros(())
        return state, time, self._truths(state, time)

    def _truths(self, state: State, time: jax.Array) -> _Truths:
        events = self.chain.traits.events
        return {name: events.holds(name, state, time) for name in events.on_time}

    def _window(self, time: jax.Array) -> Real:
        if self.end == math.inf:
            return jnp.maximum(time, 1) / _WINDOWS
        return self.end / _WINDOWS if self.chain.traits.timed_rates else math.inf

    def _later(self, time: jax.Array, wait: Real) -> jax.Array:
        """The time after `wait`, capped by the window and by the horizon, past which rates need not be defined."""
        return jnp.minimum(time + jnp.minimum(wait, self._window(time)), self.end)

    def _rate(self, name: str, state: State, time: jax.Array) -> Real:
        """A transition's rate. At the horizon it is read just before, as a table by the hour has no entry there."""
        return self.chain.rate(name, state, jnp.minimum(time, self.end * (1 - jnp.finfo(time.dtype).eps)))

    def _bound(self, name: str, state: State, time: jax.Array) -> jax.Array:
        """An upper bound on a transition's rate over the window ahead.

        Given the slack, any smooth function that touches it is a bound nearby, so its corners do no harm.
        """
        with _bounding(f"the rate of transition {name!r}"), smooth():
            ((_, high),) = enclose(functools.partial(self._rate, name, state), time, self._later(time, math.inf))
            return _SLACK * jnp.where(high < 0, 0, high) + _LEAST_CANDIDATES / self._window(time)

    def _candidates(self, now: _Now) -> dict[str, Real]:
        """The rate of each transition's candidate events: its bound if it is thinned, and otherwise its rate."""
        timed = self.chain.traits.timed_rates
        return {name: (self._bound if name in timed else self._rate)(name, *now[:2]) for name in self.chain.transitions}

    def draws(self, now: _Now) -> Laws:
        as_dict(now[0])  # it is cached, so it must not first be made within the trace of a bound
        (state, time, _), candidates = now, self._candidates(now)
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
        (state, time, truths), chain, outputs = now, self.chain, held(now[0])
        duration, winner = jnp.minimum(draws["event"][0], self._window(time)), self._winner(draws)
        later, checks = self._later(time, duration), list[Check]()
        if chain.traits.events.on_time:
            moment, _, changes, looks = self._first_change(now, later)
            message = "an event's condition stays too near to turning for its moment to be found"
            checks.append(Check(looks < _MOST_LOOKS, message, {TIME: moment}))
            duration, winner = jnp.where(changes, moment - time, duration), jnp.where(changes, NOTHING, winner)
            # Rounding must leave this clock neither before that moment nor behind the horizon's own.
            later = jnp.where(changes, jnp.maximum(moment, time + duration), later)
        following, of_events = chain.after(state, winner, draws, time, later, truths)
        for instant in (time, later) if chain.traits.timed_rates else (time,):
            checks.append(
                chain.rate_check(
                    {**shown(state), TIME: instant}, [self._rate(name, state, instant) for name in chain.transitions]
                )
            )
        for name in chain.traits.timed_rates:
            bound, message = self._bound(name, state, time), f"transition {name!r} has a rate with no finite bound"
            checks.append(Check((bound < jnp.inf) & (self._rate(name, state, later) <= bound), message, {TIME: time}))
        return Step((following, later, self._truths(following, later)), outputs, duration, checks=checks + of_events)

    def _first_change(self, now: _Now, stop: jax.Array) -> "_Search":
        """Find, to the last bit, the first time up to `stop` at which an event's condition changes.

        A step may stop only at a real change: a mere doubt would depend on the step's own wait.
        """
        (state, start, before), events = now, self.chain.traits.events
        start, stop = stop_gradient((jnp.minimum(start * (1 + _FLICKER * jnp.finfo(start.dtype).eps), stop), stop))

        def may_change(low: jax.Array, high: jax.Array) -> jax.Array:
            ends = []
            for name, truth in before.items():
                with _bounding(f"the condition of event {name!r}"):
                    (bounds,) = enclose(functools.partial(events.holds, name, state), low, high)
                ends += [end != truth for end in bounds]
            return functools.reduce(jnp.logical_or, ends)

        def look(search: _Search) -> _Search:
            low, high = search.reached, jnp.minimum(search.reached + search.width, stop)
            middle = (low + high) / 2
            splits = (low < middle) & (middle < high) & (high - low > _FINEST * stop) & may_change(low, high)
            changed = jax.tree.reduce(jnp.logical_or, jax.tree.map(jnp.not_equal, self._truths(state, high), before))
            width = jnp.where(splits, middle - low, 1.25 * search.width)
            return _Search(jnp.where(splits, low, high), width, changed & ~splits, search.looks + 1)

        def goes_on(search: _Search) -> jax.Array:
            return ~search.found & (search.reached < stop) & (search.looks < _MOST_LOOKS)

        first = jnp.where(may_change(start, stop), start, stop)
        return jax.lax.while_loop(goes_on, look, _Search(first, stop - start, jnp.asarray(False), jnp.int32(0)))


class _Search(NamedTuple):
    """The state of the bisection for the first time at which an event's condition changes."""

    reached: jax.Array  # no condition changes before this time
    width: jax.Array  # of the next stretch to try
    found: jax.Array  # whether one changes at it
    looks: jax.Array


def _fires(name: str) -> str:
    return f"{name} fires"
