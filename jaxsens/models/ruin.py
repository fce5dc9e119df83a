"""An insurer's ruin probability with interest, through the dual storage process: Example 1 of Vázquez-Abad (2000)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.checks import Check, is_known, require
from jaxsens.distributions.base import Distribution, as_distribution, magnitude, real, real_field
from jaxsens.distributions.lifetimes import Exponential
from jaxsens.errors import InputError, UnstableError
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.contract import Draws, Held, Laws, Model, Setting, Step
from jaxsens.models.lines import positive_part
from jaxsens.models.times import known_mean, sign_checks


class Ruin(Model):
    """An insurer's probability of ruin, through the dual storage process. It needs `SteadyState()`.

    The store gains each claim and drains at `premium` + `interest` × its content. The long-run share of time that it
    spends above `reserve`, `Mean("ruin")`, is the probability that an insurer who starts with that reserve is ever
    ruined.

    Args:
        claim_rate: The rate of the Poisson process of claims; positive.
        claim: The distribution of a claim's size.
        premium: The income per unit of time; positive.
        interest: The continuous rate of interest on the reserve; zero or more.
        reserve: The insurer's capital at the start; zero or more.

    Examples:
        >>> import jaxsens as js
        >>> insurer = lambda p: js.Ruin(claim_rate=1.0, claim=js.Exponential(1.0), premium=2.0, reserve=p["reserve"])
        >>> study = js.Study(insurer, js.SteadyState(), {"ruin": js.Mean("ruin")})
        >>> round(js.estimate(study, {"reserve": 1.0}, order=0)["ruin"].value.estimate, 1)  # exp(-1/2) / 2
        0.3
    """

    claim_rate: Real = eqx.field(converter=real)
    claim: Distribution = eqx.field(converter=lambda law: as_distribution(law, "claim"))
    premium: Real = real_field()
    interest: Real = real_field(default=0.0)
    reserve: Real = real_field(default=0.0)

    def __check_init__(self) -> None:
        require(self._checks())

    def _checks(self) -> list[Check]:
        positive = {"claim_rate": self.claim_rate, "premium": self.premium}
        others = {"interest": self.interest, "reserve": self.reserve}
        return [Check(x > 0, f"{name} must be positive", {name: x}) for name, x in positive.items()] + [
            Check(x >= 0, f"{name} must be zero or more", {name: x}) for name, x in others.items()
        ]

    def prepare(self, setting: Setting) -> "Ruin":
        if not isinstance(setting.horizon, SteadyState):
            raise InputError("the ruin probability is a long-run mean of the storage process: use a steady state.")
        claim = known_mean(self.claim)
        if claim is not None and is_known(self) and self.interest == 0 and self.claim_rate * claim >= self.premium:
            raise UnstableError(
                "ruin is certain, and the store unstable: with no interest, premiums must exceed claims."
            )
        return self

    def init(self) -> Real:
        return 0.0  # the content just before a claim

    def draws(self, state: Real) -> Laws:
        return {"claim": self.claim, "interarrival": Exponential(self.claim_rate)}

    def step(self, state: Real, draws: Draws) -> Step:
        content, gap = state + draws["claim"], draws["interarrival"]
        at_first = positive_part(content - self.reserve) / (self.premium + self.interest * self.reserve)
        above = jnp.minimum(gap, at_first * _relative(jnp.log1p, self.interest * at_first, -1 / 2))
        drained = (self.premium + self.interest * content) * gap * _relative(jnp.expm1, -self.interest * gap, 1 / 2)
        checks = [*self._checks(), *sign_checks({"claim": self.claim}, draws)]
        return Step(positive_part(content - drained), {"ruin": Held(above / gap)}, gap, checks=checks)


def _relative(function: Callable[[jax.Array], jax.Array], x: Real, slope: float) -> Real:
    """function(x) / x, which is 1 + slope × x near zero, so that no interest is an ordinary case."""
    with continuous():
        small = magnitude(x) < 1e-5
        return jnp.where(small, 1 + slope * x, function(jnp.where(small, 1.0, x)) / jnp.where(small, 1.0, x))
