"""NumPyro's distributions in jaxsens."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.distributions.picking import fine
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import continuous


class FromNumPyro(Distribution):
    """A NumPyro distribution as a jaxsens one.

    Args:
        law: A continuous, scalar NumPyro distribution that has `icdf` and `log_prob`. It may be batched.

    Examples:
        >>> import jaxsens as js
        >>> import numpyro.distributions
        >>> round(float(js.FromNumPyro(numpyro.distributions.Laplace(3.0, 1.0)).sample(0.5)), 4)
        3.0
    """

    law: Any

    @property
    def title(self) -> str:
        return f"NumPyro's {type(self.law).__name__}"

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def noise_shape(self) -> tuple[int, ...]:
        if not all(hasattr(self.law, name) for name in ("icdf", "log_prob", "support", "batch_shape")):
            raise InputError(f"FromNumPyro needs a NumPyro distribution, not {type(self.law).__name__}.")
        if self.law.support.is_discrete or self.law.event_shape:
            raise InputError(f"{self.title} is discrete or multivariate; FromNumPyro takes continuous scalar laws.")
        return tuple(self.law.batch_shape)

    def checks(self) -> Sequence[Check]:
        rules = {name: rule for name, rule in self.law.arg_constraints.items() if name in vars(self.law)}
        return [
            Check(
                rule.check(value), f"{self.title}: {name} must satisfy {type(rule).__name__.strip('_')}", {name: value}
            )
            for name, rule in rules.items()
            if "Dependent" not in type(rule).__name__ and (value := getattr(self.law, name)) is not None
        ]

    def transform(self, unit: Unit) -> jax.Array:
        u = fine(unit)
        try:
            return self.law.icdf(jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg))
        except (NotImplementedError, ImportError) as error:
            raise InputError(f"{self.title} has no usable icdf, so it cannot turn uniforms into draws.") from error

    def draw(self, unit: Unit) -> jax.Array:
        with continuous():
            return jnp.asarray(self.transform(unit), float)

    def log_prob(self, x: Real) -> jax.Array:
        low, high = self.bounds()
        return jnp.where((x >= low) & (x <= high), self.law.log_prob(jnp.asarray(x)), -jnp.inf)

    def kinks(self, x: Real) -> Sequence[Real]:
        return [self.law.log_prob(x)]

    def survival(self, x: Real) -> jax.Array:
        return 1 - self.law.cdf(jnp.clip(x, *self.bounds()))

    def expected(self) -> Real | None:
        try:
            return np.asarray(self.law.mean) if is_known(self.law.mean) else None
        except NotImplementedError:
            return None

    def bounds(self) -> tuple[Real, Real]:
        with jax.ensure_compile_time_eval():  # an edge that holds no parameter stays a plain number
            return _edges(self.law)


def _edges(law: Any) -> tuple[Real, Real]:
    """The ends of the support. A transformed law declares a wider one than it has, so its ends are mapped here."""
    if not hasattr(law, "transforms"):
        return getattr(law.support, "lower_bound", -np.inf), getattr(law.support, "upper_bound", np.inf)
    low, high = _edges(law.base_dist)
    for step in law.transforms:
        if is_known(low, high) and np.all(np.isinf(low) & np.isinf(high)) and repr(step.codomain) == "Real()":
            continue  # the whole line stays the whole line
        ends = step(jnp.asarray(low, float)), step(jnp.asarray(high, float))
        low, high = jnp.where(ends[0] < ends[1], *ends), jnp.where(ends[0] < ends[1], *ends[::-1])
    return low, high
