"""A model given by formulas, as the `recursion` config is."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.checks import Check
from jaxsens.errors import unknown_name
from jaxsens.models.contract import Draws, Laws, Model, Step

State = Mapping[str, Real]


class Recursion(Model):
    """A model given by two functions of a dict of state variables.

    `laws(state)` names the draws, and `update(state, draws)` gives the new values of some of the state's names.

    The outputs are the state's names, after each step.
    """

    initial: State
    laws: Callable[[State], Laws]
    update: Callable[[State, Draws], State]

    def init(self) -> dict[str, jax.Array]:
        return {name: jnp.asarray(value, float) for name, value in self.initial.items()}

    def draws(self, state: State) -> Laws:
        return self.laws(state)

    def step(self, state: State, draws: Draws) -> Step:
        changes = {name: jnp.asarray(value, float) for name, value in self.update(state, draws).items()}
        for name in changes:
            if name not in state:
                raise unknown_name("state variable", name, state)
        checks = [Check(~jnp.isnan(x), f"the update of {name!r} gave NaN", state) for name, x in changes.items()]
        return Step({**state, **changes}, {**state, **changes}, checks=checks)
