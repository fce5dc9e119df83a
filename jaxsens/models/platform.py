"""Passengers waiting for trains: Example 5 of Vázquez-Abad (2000)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.distributions.base import Distribution, as_distribution
from jaxsens.distributions.decisions import Threshold, When
from jaxsens.models.contract import Draws, Laws, Model, Step
from jaxsens.models.times import sign_checks


class _State(NamedTuple):
    """The platform's passengers and its two clocks, for the next train and the next group.

    One clock is running, with `ahead` left on it. The other has just run out and is drawn afresh.
    """

    ahead: Real
    train_is_due: Any  # the running clock is the train's
    started: Any
    passengers: Real
    waited: Real  # by those on the platform, so far


class Platform(Model):
    """Groups reach an empty platform as a renewal process, and each train takes all who wait.

    A step is a train. Its outputs are the total `wait` of those who board it, and their number, `boarded`.

    Args:
        headway: The distribution of the time between trains.
        group_interarrival: The distribution of the time between groups.
        group_size: The distribution of the number in a group.

    Examples:
        >>> import jaxsens as js
        >>> stop = lambda p: js.Platform(js.Deterministic(p["headway"]), js.Exponential(1.0), js.Deterministic(2.0))
        >>> study = js.Study(stop, js.Steps(100), {"boarded": js.Mean("boarded")})
        >>> round(js.estimate(study, {"headway": 5.0}, order=0)["boarded"].value.estimate)
        10
    """

    headway: Distribution
    group_interarrival: Distribution
    group_size: Distribution

    def __check_init__(self) -> None:
        for name, law in self._laws().items():
            as_distribution(law, name)

    def _laws(self) -> dict[str, Distribution]:
        return {"headway": self.headway, "group_interarrival": self.group_interarrival, "group_size": self.group_size}

    def init(self) -> _State:
        return _State(0.0, False, False, 0.0, 0.0)

    def draws(self, state: _State) -> Laws:
        return {
            "headway": When(~state.train_is_due, Threshold(self.headway, state.ahead)),
            "group_interarrival": When(state.train_is_due, Threshold(self.group_interarrival, state.ahead)),
            "group_size": lambda drawn: When(state.started & ~self._train_comes(state, drawn), self.group_size),
        }

    def _train_comes(self, state: _State, draws: Draws) -> jax.Array:
        return jnp.where(state.train_is_due, draws["group_interarrival"].above, ~draws["headway"].above)

    def step(self, state: _State, draws: Draws) -> Step:
        """A train or a group arrives. The first is a group of nobody at time zero, which starts both clocks."""
        fresh = jnp.where(state.train_is_due, draws["group_interarrival"].value, draws["headway"].value)
        train = self._train_comes(state, draws)
        # The decision picks the branch, so that at a tie each side keeps its own slope.
        fresh_is_later = train == state.train_is_due
        elapsed = jnp.where(fresh_is_later, state.ahead, fresh)
        ahead = jnp.where(fresh_is_later, fresh - state.ahead, state.ahead - fresh)
        waited = state.waited + state.passengers * elapsed
        joining = jnp.where(state.started & ~train, draws["group_size"], 0.0)
        passengers, still_waited = jnp.where(train, 0.0, state.passengers + joining), jnp.where(train, 0.0, waited)
        used = {
            "headway": jnp.where(state.train_is_due, 0.0, fresh),
            "group_interarrival": jnp.where(state.train_is_due, fresh, 0.0),
            "group_size": joining,
        }
        following = _State(ahead, ~train, state.started | ~train, passengers, still_waited)
        outputs = {"wait": waited, "boarded": state.passengers}
        return Step(following, outputs, elapsed, counts=train, checks=sign_checks(self._laws(), used))
