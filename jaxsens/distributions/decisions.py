"""Draws that depend on the state: made only when needed, or compared with a level."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsens.arrays import Array, Flag, Real, Whole
from jaxsens.checks import Check
from jaxsens.distributions.base import (
    Distribution,
    Split,
    Unit,
    as_distribution,
    real_field,
)
from jaxsens.errors import InputError


class When(NamedTuple):
    """A draw that only some steps use. Put it in a model's `draws`, in place of a distribution.

    Where `needed` is false, it takes no random number and adds nothing to the score, and the step must ignore its
    value.

    Args:
        needed: Whether this step uses the draw.
        law: The distribution to draw from.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> class Claims(js.Model):
        ...     def init(self):
        ...         return ()
        ...
        ...     def draws(self, state):
        ...         size = lambda drawn: js.When(drawn["happens"] == 1, js.Exponential(0.1))
        ...         return {"happens": js.Bernoulli(0.2), "size": size}
        ...
        ...     def step(self, state, draws):
        ...         return state, {"paid": jnp.where(draws["happens"] == 1, draws["size"], 0.0)}
        >>> study = js.Study(lambda p: Claims(), js.Steps(100), {"paid": js.Mean("paid")})
        >>> round(js.estimate(study, {})["paid"].value.estimate)
        2
    """

    needed: Flag
    law: Distribution


class WhenInRow(NamedTuple):
    """A `When` that is made for one row of a table of like parts, with the next uniform of that part's own stream."""

    needed: Flag
    law: Distribution
    streams: tuple[str, ...]  # by row
    row: Whole
    uses: Whole  # of that row's stream so far, which the model counts


class Decision(NamedTuple):
    """A draw from a `Threshold`: the number, and whether it is above the level."""

    value: Real
    above: jax.Array  # value > level


class Threshold(Distribution):
    """A draw together with a decision about it: `.value`, and `.above` for whether it is strictly above `level`.

    Branch on `.above`, and `spa` takes the decision's derivative without searching your code for it. A plain comparison
    works too, and compiles a little later.

    Args:
        law: The distribution of one number. For `spa` it needs a density and a CDF.
        level: One number, which may depend on the state, the parameters and earlier draws.
        censored: Whether `.value` stops at the level. That lowers the variance of `lr` where the excess is never used.

    Examples:
        >>> import jaxsens as js
        >>> class Alarm(js.Model):
        ...     limit: float
        ...
        ...     def init(self):
        ...         return ()
        ...
        ...     def draws(self, state):
        ...         return {"heat": js.Threshold(js.Exponential(1.0), self.limit)}
        ...
        ...     def step(self, state, draws):
        ...         return state, {"rings": draws["heat"].above}
        >>> study = js.Study(Alarm, js.Steps(1), {"rings": js.Mean("rings")})
        >>> round(js.estimate(study, 1.0)["rings"].grad.estimate, 1)  # -exp(-1)
        -0.4
    """

    law: Distribution = eqx.field(converter=lambda law: as_distribution(law, "a threshold's law"))
    level: Real = real_field()
    censored: bool = eqx.field(static=True, default=False)

    has_density: ClassVar[bool] = False

    @property
    def noise_shape(self) -> tuple[int, ...]:
        if jnp.ndim(self.level):
            raise InputError("a threshold's level must be one number.")
        return self.law.noise_shape

    def checks(self) -> Sequence[Check]:
        known = self.level == self.level  # a comparison with NaN would pass for a decision
        return [*self.law.checks(), Check(known, "Threshold: level must be a number", {"level": self.level})]

    def pathwise_checks(self) -> Sequence[Check]:
        return self.law.pathwise_checks()

    def transform(self, unit: Unit) -> Decision:
        return self.conclude(self.law.draw(unit))

    @property
    def source(self) -> Distribution:
        return self.law

    def conclude(self, value: jax.Array) -> Decision:
        if jnp.ndim(value):
            raise InputError("a threshold's law must draw one number.")
        return Decision(jnp.minimum(value, self.level) if self.censored else value, value > self.level)

    def log_prob(self, x: Decision) -> Array:
        if not self.censored:
            return self.law.log_prob(x.value)
        return jnp.where(x.above, self.law.log_survival(self.level), self.law.log_prob(x.value))

    def bounds(self) -> tuple[Real, Real]:
        return self.law.bounds()

    def atoms(self) -> Sequence[Real]:
        return [self.level, *self.law.atoms()]

    def masses(self) -> Sequence[Real]:
        return [self.level - self.law.bounds()[0], *self.law.masses()]  # at the edge, one side is never drawn

    def branches(self) -> Sequence[str]:
        has_cdf = type(self.law).survival is not Distribution.survival
        return ("a value within the level", "a value above the level") if has_cdf else ()

    def branch(self, x: Decision, unit: Unit) -> jax.Array:
        return x.above.astype(jnp.int32)

    def branch_chances(self) -> jax.Array:
        return jnp.stack([self.law.cdf(self.level), self.law.survival(self.level)])

    def kinks(self, x: Decision) -> Sequence[Real]:
        return self.law.kinks(x.value)

    def splits(self, x: Decision, spare: Unit) -> Sequence[Split]:
        if self.censored:  # the score moves mass between the draw and "above the level"
            return [Split(self.log_prob(x), x, Decision(self.level, jnp.asarray(True)), 1.0 * ~x.above)]
        return [
            split._replace(plus=self._decide(split.plus), minus=self._decide(split.minus))
            for split in self.law.splits(x.value, spare)
        ]

    def critical_splits(self, x: Decision, spare: Unit) -> Sequence[Split]:
        """The jump at the level. Its rate is the total derivative of P(above), through the law and the level."""
        if not self.law.has_density:
            return ()  # the level's own noise, if it has any, gives the rate
        density = jnp.where(self.level > self.law.bounds()[0], jnp.exp(self.law.log_prob(self.level)), 0.0)
        above, below = (Decision(self.level, jnp.asarray(side)) for side in (True, False))
        return [Split(self.law.survival(self.level), above, below, density)]

    def _decide(self, value: jax.Array) -> Decision:
        return Decision(value, value > self.level)
