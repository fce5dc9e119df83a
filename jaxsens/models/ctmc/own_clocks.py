"""A chain by the random time change, in which time integrals move continuously with the rates."""

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check
from jaxsens.distributions.clocks import NOTHING, UnitClocks
from jaxsens.models.contract import Draws, Laws, Model, Step
from jaxsens.models.ctmc.reading import State, held
from jaxsens.models.lines import positive_part

if TYPE_CHECKING:
    from jaxsens.models.ctmc.chain import CTMC

MAX_CLOCKS = 24  # watching for one transition switching off another takes the square of their number
_Clocks = tuple[State, Sequence[Real], Sequence[Flag]]  # the counts, what is left on each clock, and which are spent


class OwnClocks(Model):
    """A chain as a model in which each transition runs down its own unit-rate clock (the random time change)."""

    chain: "CTMC"

    def init(self) -> _Clocks:
        return self.chain.init(), (0.0,) * len(self.chain.transitions), (True,) * len(self.chain.transitions)

    def draws(self, state: _Clocks) -> Laws:
        return {"clocks": UnitClocks(self.chain.rates(state[0]), *state[1:], names=tuple(self.chain.transitions))}

    def step(self, state: _Clocks, draws: Draws) -> Step:
        counts, (wait, winner, left) = state[0], draws["clocks"]
        rates = self.chain.rates(counts)
        passed = jnp.where(winner == NOTHING, 0.0, wait)
        left = [positive_part(x - rate * passed) for x, rate in zip(left, rates, strict=True)]
        state = self.chain.jump(counts, winner), tuple(left), tuple(winner == index for index in range(len(rates)))
        checks = [self.chain.rate_check(counts, rates), self._commute(counts, rates)]
        return Step(state, held(counts), wait, checks=checks)

    def _commute(self, counts: State, rates: tuple[Array, ...]) -> Check:
        """Whether no transition that can fire here would switch off another."""
        safe: list[Flag] = [jnp.asarray(True)]
        for index, rate in enumerate(rates):
            after = self.chain.rates(self.chain.jump(counts, jnp.int32(index)))
            safe += [
                (rate <= 0) | (rates[other] <= 0) | (after[other] > 0) for other in range(len(rates)) if other != index
            ]
        message = "one transition of the chain switches off another, so its path jumps"
        return Check(functools.reduce(operator.and_, safe), message, counts, "pathwise")
