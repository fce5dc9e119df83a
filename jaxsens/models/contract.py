"""What a model is: an initial state, the laws it draws from, and a step."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from jaxsens.arrays import Flag, Real
from jaxsens.checks import Check
from jaxsens.distributions.base import Distribution
from jaxsens.distributions.decisions import When
from jaxsens.horizons import Horizon

SERVERS_IN_A_ROOM = 32  # that a state holds for each unit of `Setting.room`, where their count is a parameter


class Held(NamedTuple):
    """An output that keeps its value throughout the step. Its mean is over time, so the step needs a `duration`.

    Args:
        value: The value during the step, such as the number present.
        weight: For a share of something that changes, that amount. `Held(busy / servers, servers)` has the mean
            ∫ busy dt / ∫ servers dt. Totals and final values ignore it, as does a measure that reads outputs with
            different weights.

    Examples:
        A machine works for a mean time of 1, and is then under repair for a mean time of 1/3. This is the share of time
        that it works:

        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> class Machine(js.Model):
        ...     def init(self):
        ...         return True
        ...
        ...     def draws(self, state):
        ...         return {"spell": js.Exponential(jnp.where(state, 1.0, 3.0))}
        ...
        ...     def step(self, state, draws):
        ...         return js.Step(~state, {"up": js.Held(state)}, duration=draws["spell"])
        >>> study = js.Study(lambda p: Machine(), js.SteadyState(), {"up": js.Mean("up")})
        >>> round(js.estimate(study, {}, rel_error=0.001)["up"].value.estimate, 2)
        0.75
    """

    value: Real | Flag
    weight: Real | None = None


class Event(NamedTuple):
    """An output that is observed only in some steps, such as a departing customer's sojourn. Its mean is over those.

    Args:
        value: What is observed.
        when: Whether this step has an observation.
        ordered: A promise that the k-th observation is of the same customer however commuting events swap places.
        age: How long before the end of the step the customer arrived. With it, a horizon of time measures those who
            arrive in its period, and follows them past its end; without it, the observations made in its period.
        oldest: With `age`: that of the oldest customer who is still to be observed after this step, or -1 for none.

    Examples:
        A machine works for a mean time of 1, and is then under repair for a mean time of 1/3. This is the mean length
        of a repair:

        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> class Machine(js.Model):
        ...     def init(self):
        ...         return True
        ...
        ...     def draws(self, state):
        ...         return {"spell": js.Exponential(jnp.where(state, 1.0, 3.0))}
        ...
        ...     def step(self, state, draws):
        ...         return js.Step(~state, {"repair": js.Event(draws["spell"], when=~state)}, duration=draws["spell"])
        >>> study = js.Study(lambda p: Machine(), js.SteadyState(), {"repair": js.Mean("repair")})
        >>> round(js.estimate(study, {}, rel_error=0.001)["repair"].value.estimate, 2)
        0.33
    """

    value: Real | Flag
    when: Flag
    ordered: bool = False
    age: Real | None = None
    oldest: Real | None = None


class Count(NamedTuple):
    """An output that counts what happened at the end of the step. Its mean is a rate, so the step needs a `duration`.

    Args:
        value: How many things happened.

    Examples:
        A machine works for a mean time of 1, and is then under repair for a mean time of 1/3. These are its failures
        per unit of time:

        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> class Machine(js.Model):
        ...     def init(self):
        ...         return True
        ...
        ...     def draws(self, state):
        ...         return {"spell": js.Exponential(jnp.where(state, 1.0, 3.0))}
        ...
        ...     def step(self, state, draws):
        ...         return js.Step(~state, {"failures": js.Count(state)}, duration=draws["spell"])
        >>> study = js.Study(lambda p: Machine(), js.SteadyState(), {"failures": js.Mean("failures")})
        >>> round(js.estimate(study, {}, rel_error=0.001)["failures"].value.estimate, 2)
        0.75
    """

    value: Real | Flag


Output = Real | Flag | Held | Event | Count
Draws = Mapping[str, PyTree]  # a draw has the structure that its law gives it
Law = Distribution | When
Laws = Mapping[str, Law | Callable[[Draws], Law]]


class Step(NamedTuple):
    """What a model's `step` returns. A plain `(state, outputs)` will do where the rest is not needed.

    Args:
        state: The next state, with the structure and shapes of the last.
        outputs: By name, each a `Held`, an `Event`, a `Count`, or a plain number, whose mean is by step.
        duration: The time that the step takes, for a model in continuous time.
        counts: False for a minor step, which `Steps(n)` does not count and plain outputs skip. None if the model has no
            minor steps.
        checks: A `Check` for each condition that must hold on every path.

    Examples:
        A Poisson process of rate 2, with a step for each of its events:

        >>> import jaxsens as js
        >>> class Clock(js.Model):
        ...     def init(self):
        ...         return ()
        ...
        ...     def draws(self, state):
        ...         return {"gap": js.Exponential(2.0)}
        ...
        ...     def step(self, state, draws):
        ...         return js.Step(state, {"ticks": js.Count(1.0)}, duration=draws["gap"])
        >>> study = js.Study(lambda p: Clock(), js.Time(10.0), {"ticks": js.Total("ticks")})
        >>> round(js.estimate(study, {})["ticks"].value.estimate)
        20
    """

    state: PyTree
    outputs: Mapping[str, Output]
    duration: Real | None = None
    counts: Flag | None = None
    checks: Sequence[Check] = ()


@dataclass(frozen=True)
class Setting:
    """What a run is about to ask of a model."""

    horizon: Horizon
    outputs: frozenset[str] | None = None  # those that will be read; None for all
    pathwise: bool = False  # whether draws will be differentiated
    room: int = 1  # multiplies the size of fixed buffers; doubles each time a "room" check fails
    in_tables: bool = False  # whether the model `is_large`, and so is traced once and may keep its state in arrays
    named_draws: bool = False  # whether draws will be asked for by name, so that like parts may not share one


class Model(eqx.Module):
    """The base class of models. A model says what it draws at random, and how its state moves in one step.

    Define `init()` for the first state, `draws(state)` for a dict of named distributions, and `step(state, draws)` for
    the next state and a dict of outputs. It is an Equinox module, so annotated fields make the constructor. Any other
    object with these three methods serves as well.

    The methods describe one path, and JAX traces them. So use `jnp.where` rather than `if`, keep the state's structure
    and shapes, and take all randomness from `draws`.

    Examples:
        >>> import jaxsens as js
        >>> class Walk(js.Model):
        ...     drift: float
        ...
        ...     def init(self):
        ...         return 0.0
        ...
        ...     def draws(self, state):
        ...         return {"move": js.Normal(self.drift, 1.0)}
        ...
        ...     def step(self, state, draws):
        ...         return state + draws["move"], {"place": state + draws["move"]}
        >>> study = js.Study(lambda p: Walk(p["drift"]), js.Steps(10), {"end": js.Final("place")})
        >>> round(js.estimate(study, {"drift": 0.5})["end"].grad["drift"].estimate, 3)
        10.0
    """

    def init(self) -> PyTree:
        """The state at the start: any pytree of numbers and arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define init().")

    def draws(self, state: PyTree) -> Laws:
        """The law of each named draw in this state, in the order that they are made.

        An entry is a distribution, a `When`, or a function from the step's earlier draws to either.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draws(state).")

    def step(self, state: PyTree, draws: Draws) -> Step | tuple[PyTree, Mapping[str, Output]]:
        """The next state and the named outputs."""
        raise NotImplementedError(f"{type(self).__name__} must define step(state, draws).")

    def prepare(self, setting: Setting) -> "Model":
        """The model to run in this setting. Raise here to refuse it, as for an unstable queue in steady state."""
        return self

    def server_counts(self) -> Sequence[Real]:
        """The model's numbers of servers. A parameter that sets one gets the change from one more, not a slope."""
        return ()

    def place_counts(self) -> Sequence[Real]:
        """The model's capacities. As with servers, a parameter that sets one gets the change from one more."""
        return ()

    def caveat(self, outputs: Collection[str]) -> str | None:
        """What a user should know about a measure that reads these outputs. Results carry it as a note."""
        return None
