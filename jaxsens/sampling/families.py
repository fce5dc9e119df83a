"""Tilted distributions: for each kind of law, a family that holds it and can make its rare outcomes common.

A tilt is a vector η, and η = 0 leaves the law as it is. Counts and choices get their exponential tilt. A continuous law
is tilted through its uniforms, so it needs no density, and its draw keeps the pathwise derivative of the law itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.checks import is_known
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.distributions.clocks import Finish, Race, Schedule
from jaxsens.distributions.decisions import Threshold
from jaxsens.distributions.discrete import (
    FEW,
    MAX_POISSON_RATE,
    Bernoulli,
    Categorical,
    Deterministic,
    Empirical,
    Poisson,
    pick,
    select,
)
from jaxsens.distributions.lifetimes import Exponential, Hyperexponential, Pareto, Weibull
from jaxsens.distributions.multivariate import MultivariateNormal
from jaxsens.distributions.normal import LogNormal, Normal
from jaxsens.distributions.trials import Binomial, Geometric
from jaxsens.engine.path import Make
from jaxsens.functions.laws import Scaled
from jaxsens.jaxprs.marks import variation

MOST_ELEMENTS = 512  # a larger draw has one tilt for all its elements
# Under a tilt, a normal's variance stays above this share, so that the weights keep their first three moments.
_LEAST_VARIANCE = 0.75


class Group(NamedTuple):
    """Some parameters of a tilt that play the same part, such as a shift for each element of a draw."""

    size: int
    kind: Literal["shift", "log factor", "switch"] = "log factor"  # a switch is 0 or 1, and is tried but never fitted
    least: float = -math.inf


class Parameter(NamedTuple):
    """The values of one group."""

    value: jax.Array
    factor: jax.Array  # its exponential, which is worked out once for all the steps


class Drawn(NamedTuple):
    """A draw from a tilted law."""

    value: PyTree
    unit: Unit  # the uniforms that give it under the law itself, where it is continuous
    outcome: Any  # all that its likelihood depends on


Parameters = Sequence[Parameter]
Scores = Sequence[tuple[jax.Array, jax.Array]]  # by group: the score of each parameter, and its Fisher information


@dataclass(frozen=True)
class Family:
    """The tilts of one law. This base class has none, as befits a constant."""

    law: Any

    @property
    def groups(self) -> Sequence[Group]:
        return ()

    @property
    def reaches_any_tail(self) -> bool:
        """Whether a draw is still right beyond the tail of about 1e-16 that a uniform in float64 can express."""
        return True

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        return Drawn(make(self.law, unit), unit, None)

    def log_ratio(self, outcome: Any, tilt: Parameters) -> jax.Array:
        """The logarithm of the outcome's density under the tilt, over that under the law."""
        return jnp.zeros(())

    def scores(self, outcome: Any, tilt: Parameters) -> Scores:
        return ()

    @property
    def _size(self) -> int:
        size = math.prod(self.law.noise_shape)
        return size if size <= MOST_ELEMENTS else 1

    def _by_element(self, values: jax.Array) -> jax.Array:
        return values.reshape(self.law.noise_shape if values.size > 1 else ())

    def _summed(self, size: int, *terms: jax.Array | float) -> Any:
        """Terms for each element of the draw, as terms for each of so many parameters."""
        return tuple(jnp.broadcast_to(term, self.law.noise_shape).reshape(size, -1).sum(1) for term in terms)


class _KnownScore(Unit):
    """Uniforms that were made from a normal or an exponential score. A law that wants that score need not invert."""

    normal_score: jax.Array | None = None
    exponential_score: jax.Array | None = None

    @classmethod
    def of(cls, below: jax.Array, above: jax.Array, **scores: jax.Array) -> Unit:
        precision = jnp.finfo(below.dtype)
        unit = cls(*(jnp.clip(side, precision.tiny, 1 - precision.epsneg) for side in (below, above)))
        vars(unit).update(scores)
        return unit

    def normal(self) -> jax.Array:
        return super().normal() if self.normal_score is None else self.normal_score

    def exponential(self) -> jax.Array:
        return super().exponential() if self.exponential_score is None else self.exponential_score


def _from_exponential(score: jax.Array) -> Unit:
    return _KnownScore.of(-jnp.expm1(-score), jnp.exp(-score), exponential_score=score)


@dataclass(frozen=True)
class _ByNormalScore(Family):
    """Φ⁻¹(u) becomes normal with another mean and variance. This serves any law, and is exact for the normal."""

    @property
    def groups(self) -> Sequence[Group]:
        return Group(self._size, "shift"), Group(1, least=math.log(_LEAST_VARIANCE))

    @property
    def reaches_any_tail(self) -> bool:
        return type(_underlying(self.law)) in (Normal, LogNormal, MultivariateNormal)

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        shift, variance = tilt
        z = self._by_element(shift.value) + jnp.sqrt(variance.factor[0]) * unit.normal().astype(float)
        unit = _KnownScore.of(*(jax.lax.erfc(side * math.sqrt(0.5) * z) / 2 for side in (-1, 1)), normal_score=z)
        return Drawn(make(self.law, unit), unit, z)

    def log_ratio(self, z: jax.Array, tilt: Parameters) -> jax.Array:
        shift, variance = tilt
        gap = z - self._by_element(shift.value)
        return (z * z - gap * gap * (1 / variance.factor[0]) - variance.value[0]).sum() / 2

    def scores(self, z: jax.Array, tilt: Parameters) -> Scores:
        shift, variance = tilt
        gap, precision = z - self._by_element(shift.value), 1 / variance.factor[0]
        return (
            self._summed(self._size, gap * precision, precision),
            self._summed(1, (gap * gap * precision - 1) / 2, 0.5),
        )


@dataclass(frozen=True)
class _ByHazard(Family):
    """-log(1 - u) is multiplied by a factor. That twists the hazard rate (Juneja and Shahabuddin, 2002)."""

    @property
    def groups(self) -> Sequence[Group]:
        return (Group(self._size),)

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        hazard = unit.exponential().astype(float) * self._by_element(tilt[0].factor)
        return Drawn(make(self.law, unit := _from_exponential(hazard)), unit, hazard)

    def log_ratio(self, hazard: jax.Array, tilt: Parameters) -> jax.Array:
        value, factor = map(self._by_element, tilt[0])
        return (hazard * (1 - 1 / factor) - value).sum()

    def scores(self, hazard: jax.Array, tilt: Parameters) -> Scores:
        return (self._summed(self._size, hazard / self._by_element(tilt[0].factor) - 1, 1.0),)


@dataclass(frozen=True)
class _OfPhases(Family):
    """A hyperexponential, with a factor on the odds of each phase and one on its mean."""

    @property
    def groups(self) -> Sequence[Group]:
        return (Group(len(self.law.probs)),) * 2

    @property
    def _chances(self) -> jax.Array:
        return stop_gradient(jnp.asarray(self.law.probs / self.law.probs.sum()))

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        odds, means = tilt
        phase = pick(self._chances * odds.factor, unit.part(0))
        hazard = unit.part(1).exponential().astype(float) * select(phase, means.factor)
        middle = select(phase, jnp.cumsum(self._chances) - self._chances / 2)  # of the uniforms that pick this phase
        unit = Unit(*map(jnp.stack, zip((middle, 1 - middle), _from_exponential(hazard), strict=True)))
        return Drawn(make(self.law, unit), unit, (phase, hazard))

    def log_ratio(self, outcome: tuple[jax.Array, jax.Array], tilt: Parameters) -> jax.Array:
        (phase, hazard), (odds, means) = outcome, tilt
        by_phase = odds.value - means.value + hazard * (1 - 1 / means.factor)
        return select(phase, by_phase) - jnp.log((self._chances * odds.factor).sum())

    def scores(self, outcome: tuple[jax.Array, jax.Array], tilt: Parameters) -> Scores:
        (phase, hazard), (odds, means) = outcome, tilt
        chances, taken = _normalised(self._chances * odds.factor), 1.0 * (phase == np.arange(len(odds.value)))
        return (taken - chances, chances), (taken * (hazard / means.factor - 1), taken)


@dataclass(frozen=True)
class _OfTrials(Family):
    """Bernoulli and binomial draws, with a factor on the odds of success."""

    @property
    def groups(self) -> Sequence[Group]:
        return (Group(self._size),)

    def _tilted(self, tilt: Parameters) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The number of trials, the tilted chance of success, and what normalises it."""
        trials, chance = stop_gradient((getattr(self.law, "n", 1.0), jnp.asarray(self.law.p)))
        raised = chance * self._by_element(tilt[0].factor)
        return jnp.asarray(trials), raised / (raised + (1 - chance)), raised + (1 - chance)

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        count = make(replace(self.law, p=self._tilted(tilt)[1]), unit)
        return Drawn(count, unit, count)

    def log_ratio(self, count: jax.Array, tilt: Parameters) -> jax.Array:
        trials, _, total = self._tilted(tilt)
        return (count * self._by_element(tilt[0].value) - trials * jnp.log(total)).sum()

    def scores(self, count: jax.Array, tilt: Parameters) -> Scores:
        trials, chance, _ = self._tilted(tilt)
        return (self._summed(self._size, count - trials * chance, trials * jnp.minimum(chance, 1 - chance)),)


@dataclass(frozen=True)
class _OfPoisson(Family):
    """A factor on the mean count."""

    @property
    def groups(self) -> Sequence[Group]:
        return (Group(self._size),)

    def _factor(self, tilt: Parameters) -> jax.Array:
        return jnp.minimum(self._by_element(tilt[0].factor), MAX_POISSON_RATE / self._rate)

    @property
    def _rate(self) -> jax.Array:
        return stop_gradient(jnp.asarray(self.law.rate))

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        count = make(Poisson(self._rate * self._factor(tilt)), unit)
        return Drawn(count, unit, count)

    def log_ratio(self, count: jax.Array, tilt: Parameters) -> jax.Array:
        return (count * jnp.log(factor := self._factor(tilt)) - self._rate * (factor - 1)).sum()

    def scores(self, count: jax.Array, tilt: Parameters) -> Scores:
        return (self._summed(self._size, count - (mean := self._rate * self._factor(tilt)), mean),)


@dataclass(frozen=True)
class _OfCategories(Family):
    """A factor on the odds of each category, the same for all the rows."""

    @property
    def groups(self) -> Sequence[Group]:
        return (Group(np.shape(self.law.probs)[-1]),)

    def _raised(self, tilt: Parameters) -> jax.Array:
        return _normalised(stop_gradient(jnp.asarray(self.law.probs))) * tilt[0].factor

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        category = make(replace(self.law, probs=_normalised(self._raised(tilt))), unit)
        return Drawn(category, unit, category)

    def log_ratio(self, category: jax.Array, tilt: Parameters) -> jax.Array:
        return (select(category, tilt[0].value) - jnp.log(self._raised(tilt).sum(-1))).sum()

    def scores(self, category: jax.Array, tilt: Parameters) -> Scores:
        count = len(tilt[0].value)
        taken, chances = jnp.broadcast_arrays(category[..., None] == np.arange(count), _normalised(self._raised(tilt)))
        return (((taken - chances).reshape(-1, count).sum(0), chances.reshape(-1, count).sum(0)),)


@dataclass(frozen=True)
class _OfRates(Family):
    """A factor on the rate of each of a chain's transitions.

    With the switch on, the factors change only which transition comes next, and one more changes how soon. A failure
    can then be made likely during a short repair, without hurrying the long wait before it (Shahabuddin, 1994).
    """

    @property
    def groups(self) -> Sequence[Group]:
        return Group(len(self.law.rates)), Group(1), Group(1, "switch")

    @property
    def _rates(self) -> jax.Array:
        return stop_gradient(jnp.asarray(self.law.rates, float))

    def _tilted(self, tilt: Parameters) -> tuple[jax.Array, jax.Array]:
        """The tilted rates, and the factor that they all share."""
        factors, pace, switch = tilt
        total = (rates := self._rates * factors.factor).sum()
        common = jnp.where((switch.value[0] > 0) & (total > 0), pace.factor[0] * self._rates.sum() / total, 1.0)
        return rates * common, common

    def draw(self, unit: Unit, tilt: Parameters, make: Make) -> Drawn:
        rates, total = self._tilted(tilt)[0], jnp.asarray(self.law.rates, float).sum()
        tilted = self.law.at_rates(rates if len(rates) > FEW else tuple(rates))
        wait, winner = stop_gradient(make(tilted, unit))
        watched = jnp.minimum(wait, stop_gradient(self.law.remaining))
        # The wait moves with the parameters as it does under the law: as one over the total rate.
        moves = jnp.where(total > 0, wait, 0.0) * variation(jnp.log(jnp.where(total > 0, total, 1.0)))
        return Drawn(Finish(wait - moves, winner), unit, (winner, jnp.where(watched < jnp.inf, watched, 0.0)))

    def log_ratio(self, outcome: tuple[jax.Array, jax.Array], tilt: Parameters) -> jax.Array:
        (winner, watched), (rates, common) = outcome, self._tilted(tilt)
        of_the_winner = jnp.where(winner >= 0, select(winner, tilt[0].value) + jnp.log(common), 0.0)
        return of_the_winner - (rates.sum() - self._rates.sum()) * watched

    def scores(self, outcome: tuple[jax.Array, jax.Array], tilt: Parameters) -> Scores:
        (winner, watched), rates = outcome, self._tilted(tilt)[0]
        taken, exposure = 1.0 * (winner == np.arange(len(rates))), rates * watched
        is_on, whole = tilt[2].value > 0, exposure.sum(keepdims=True)
        expected = jnp.where(is_on, taken.sum() * _normalised(rates), exposure)
        return (taken - expected, expected), (is_on * (taken.sum() - whole), is_on * whole), (0 * whole, 0 * whole)


def _normalised(weights: jax.Array) -> jax.Array:
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1.0)


def _underlying(law: Distribution) -> Distribution:
    """The law that turns the uniforms into a number, before any scaling or comparison."""
    if type(law) is Threshold:
        return _underlying(law.law)
    return law.standard if isinstance(law, Scaled) else law


_FAMILIES: dict[type, type[Family]] = {
    Deterministic: Family,
    Bernoulli: _OfTrials,
    Binomial: _OfTrials,
    Poisson: _OfPoisson,
    Categorical: _OfCategories,
    Race: _OfRates,
    Hyperexponential: _OfPhases,
}


def family_of(law: Distribution) -> Family:
    if type(_underlying(law)) in (Exponential, Weibull, Pareto, Geometric, Schedule):
        return _ByHazard(law)
    if type(law) is Empirical and is_known(law):  # in order, so that a larger uniform gives a larger draw
        sizes = law.values.reshape(len(law.values), -1).sum(1)
        return _ByNormalScore(Empirical(law.values[np.argsort(sizes, kind="stable")]))
    known = (family for kind, family in _FAMILIES.items() if law.is_built_in and isinstance(law, kind))
    return next(known, _ByNormalScore)(law)
