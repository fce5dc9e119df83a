"""A portfolio of assets with random returns."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, whole_number
from jaxsens.distributions.base import Distribution, Unit, as_distribution, real
from jaxsens.errors import InputError
from jaxsens.models.contract import Draws, Laws, Model

MAX_PERIODS = 10_000


class _Repeated(Distribution):
    """Several independent draws from one law, stacked."""

    law: Distribution
    times: int = eqx.field(static=True)

    has_density: ClassVar[bool] = False  # the law itself declares whether it is continuous

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.times, *self.law.noise_shape)

    def transform(self, unit: Unit) -> jax.Array:
        return jax.vmap(self.law.draw)(unit)

    def log_prob(self, x: Real) -> Array:
        return jax.vmap(self.law.log_prob)(x)

    def checks(self) -> Sequence[Check]:
        return self.law.checks()

    def bounds(self) -> tuple[Real, Real]:
        return self.law.bounds()

    def atoms(self) -> Sequence[Real]:
        return self.law.atoms()

    def outcomes(self) -> float:
        return self.law.outcomes()  # recombining a history adds nothing to what it tells


class Portfolio(Model):
    """Assets with random returns. Each step is independent, so use `Steps(1)`.

    The output `gain` is the weighted sum of the assets' simple returns, each compounded over `periods`.

    Args:
        weights: The holding of each asset. They need not sum to one.
        returns: The distribution of one period's simple returns, a vector, such as `read_returns(...).law`.
        periods: How many independent periods are compounded, with no rebalancing; at most 10,000.

    Examples:
        >>> import jaxsens as js
        >>> returns = js.MultivariateNormal([0.02, 0.1], [[0.01, 0.0], [0.0, 0.04]])
        >>> study = js.Study(lambda p: js.Portfolio(p["w"], returns), js.Steps(1), {"gain": js.Mean("gain")})
        >>> js.estimate(study, {"w": [0.5, 0.5]}, samples=1_000_000)["gain"].grad["w"].estimate.round(2).tolist()
        [0.02, 0.1]
    """

    weights: Real = eqx.field(converter=real)
    returns: Distribution = eqx.field(converter=lambda law: as_distribution(law, "returns"))
    periods: int = eqx.field(static=True, default=1, converter=lambda n: whole_number("periods", n, 1, MAX_PERIODS))

    def init(self) -> tuple[()]:
        return ()

    def draws(self, state: tuple[()]) -> Laws:
        return {"returns": self.returns if self.periods == 1 else _Repeated(self.returns, self.periods)}

    def step(self, state: tuple[()], draws: Draws) -> tuple[tuple[()], Mapping[str, jax.Array]]:
        returns = draws["returns"] if self.periods == 1 else jnp.prod(1 + draws["returns"], axis=0) - 1
        if np.shape(self.weights) != returns.shape:
            raise InputError(
                f"the portfolio has {np.size(self.weights)} weights, but returns for {returns.size} assets."
            )
        return state, {"gain": jnp.vdot(self.weights, returns)}
