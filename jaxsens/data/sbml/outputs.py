"""A chain whose outputs are not just its state: rules add species, and the scratch variables of events are hidden."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.checks import Check
from jaxsens.errors import InputError
from jaxsens.models.contract import Draws, Held, Laws, Model, Setting, Step
from jaxsens.models.ctmc import CTMC
from jaxsens.models.outputs import bare


class Extras(NamedTuple):
    rules: Mapping[str, Callable[[Mapping[str, Real]], Real]]
    timed: frozenset[str]  # the rules that read the time
    watched: tuple[str, ...]  # the counts that an event sets from the state, and so perhaps to a fraction
    hidden: frozenset[str]


def changes_between_jumps(name: str) -> InputError:
    return InputError(f"species {name!r} cannot be measured: its rule reads the time, so it changes between jumps.")


class ChainWithRules(CTMC):
    extras: Extras = eqx.field(kw_only=True)

    def prepare(self, setting: Setting) -> Model:
        for name in sorted(self.extras.timed):
            if name in (setting.outputs or ()):
                raise changes_between_jumps(name)
        return _Prepared(super().prepare(setting), self.extras)


class _Prepared(Model):
    chain: Model
    extras: Extras

    @property
    def may_run_past_its_end(self) -> bool:
        return getattr(self.chain, "may_run_past_its_end", False)

    def init(self) -> PyTree:
        return self.chain.init()

    def draws(self, state: PyTree) -> Laws:
        return self.chain.draws(state)

    def step(self, state: PyTree, draws: Draws) -> Step:
        step, (rules, timed, watched, hidden) = Step(*self.chain.step(state, draws)), self.extras
        amounts = {name: jnp.asarray(bare(output)) for name, output in step.outputs.items() if name not in hidden}
        checks = [_is_count(name, amounts[name]) for name in watched]
        amounts |= {name: jnp.asarray(rule(amounts)) for name, rule in rules.items() if name not in timed}
        return step._replace(
            outputs={name: Held(amount) for name, amount in amounts.items()}, checks=[*checks, *step.checks]
        )


def _is_count(name: str, amount: Real) -> Check:
    message = f"an event sets species {name!r} to a fraction of a molecule; round it there with floor"
    return Check(amount == jnp.floor(amount), message, {name: amount})
