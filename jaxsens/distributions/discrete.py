"""Laws on a finite or countable set."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import gammainc, gammaln

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Choices, Distribution, Split, Unit, log_or_minus_infinity, real_field
from jaxsens.distributions.picking import FEW, fine, pick, select
from jaxsens.errors import InputError

MAX_POISSON_RATE = 1e6
_Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]


class Discrete(Distribution):
    """The base of the laws on a finite or countable set."""

    has_density: ClassVar[bool] = False
    splits_see_empty_mass: ClassVar[bool] = True

    def critical_splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        return self.splits(x, spare)  # a discrete draw is a threshold on its uniform


class _WithManySplits(Discrete):
    """The base of the laws with a term of the weak derivative for each element of a draw, and so very many."""

    def _stacked(self, x: Real, spare: Unit) -> Choices:
        raise NotImplementedError

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        coefficients, masses, possible, outcomes = self._stacked(x, spare)
        return [Split(coefficients[i], *outcomes(jnp.int32(i)), masses[i], possible[i]) for i in range(len(masses))]

    def choices(self, x: Real, spare: Unit, critical: bool) -> Choices | None:
        """A user's subclass may have `splits` of its own."""
        return self._stacked(x, spare) if self.is_built_in else super().choices(x, spare, critical)


class Elementwise(_WithManySplits):
    """The base of the laws with one term for each element."""

    def element_splits(self, x: jax.Array, spare: Unit) -> Split:
        """Arrays with each element's term, in which `plus` and `minus` are what that element becomes."""
        raise NotImplementedError

    def _stacked(self, x: Real, spare: Unit) -> Choices:
        x = jnp.asarray(x)
        terms, places = self.element_splits(x, spare), np.arange(x.size).reshape(x.shape)

        def outcomes(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            is_chosen = places == index if x.size > 1 else np.full(x.shape, True)
            plus, minus = (jnp.where(is_chosen, side, x).astype(x.dtype) for side in (terms.plus, terms.minus))
            return plus, minus

        def flat(values: Real | Flag, dtype: type) -> jax.Array:
            return jnp.broadcast_to(jnp.asarray(values, dtype), x.shape).ravel()

        return Choices(flat(terms.coefficient, float), flat(terms.mass, float), flat(terms.possible, bool), outcomes)


class Deterministic(Discrete):
    """A constant, where a model asks for a distribution.

    Args:
        value: What every draw is.

    Examples:
        Each uniform that is given becomes a draw:

        >>> import jaxsens as js
        >>> js.Deterministic(3.0).sample([0.1, 0.9]).tolist()
        [3.0, 3.0]
    """

    value: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return self._finite("value")

    def transform(self, unit: Unit) -> jax.Array:
        return jnp.asarray(self.value, float)

    def log_prob(self, x: Real) -> jax.Array:
        return jnp.where(x == self.value, 0.0, -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.where(x < self.value, 1.0, 0.0)

    def expected(self) -> Real:
        return self.value

    def bounds(self) -> tuple[Real, Real]:
        return self.value, self.value

    def atoms(self) -> Sequence[Real]:
        return [self.value]

    def outcomes(self) -> float:
        return 1

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        return ()


class Empirical(Discrete):
    """The empirical distribution of some data: each of `values` has an equal chance.

    Args:
        values: A list of numbers, or a table from which a draw is a whole row.

    Examples:
        Each uniform that is given becomes a draw:

        >>> import jaxsens as js
        >>> js.Empirical([1.0, 5.0, 9.0]).sample([0.1, 0.5, 0.9]).tolist()
        [1.0, 5.0, 9.0]
    """

    values: Array = real_field()

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return ()

    def checks(self) -> Sequence[Check]:
        if np.ndim(self.values) == 0 or not np.size(self.values):
            raise InputError("Empirical: values must be a list of at least one number.")
        return self._finite("values")

    def transform(self, unit: Unit) -> jax.Array:
        count = len(self.values)
        return jnp.asarray(self.values)[jnp.minimum((fine(unit) * count).astype(jnp.int32), count - 1)]

    def _rank(self, x: Real, side: str) -> jax.Array:
        ordered = np.sort(self.values) if is_known(self.values) else jnp.sort(stop_gradient(self.values))
        return jnp.searchsorted(ordered, x, side=side).astype(float)

    def log_prob(self, x: Real) -> jax.Array:
        if np.ndim(self.values) > 1:  # rows are taken as distinct
            return jnp.asarray(-np.log(len(self.values)))
        return jnp.log((self._rank(x, "right") - self._rank(x, "left")) / len(self.values))

    def survival(self, x: Real) -> jax.Array:
        return 1 - self._rank(x, "right") / len(self.values)

    def expected(self) -> Real:
        return self.values.mean(axis=0)

    def bounds(self) -> tuple[Real, Real]:
        return self.values.min(), self.values.max()

    def atoms(self) -> Sequence[Real]:
        return [self.values]

    def outcomes(self) -> float:
        return len(self.values)

    def splits(self, x: Real, spare: Unit) -> Sequence[Split]:
        return ()


class Bernoulli(Elementwise):
    """The Bernoulli distribution: 1.0 with probability `p`, and otherwise 0.0.

    Args:
        p: The chance of 1.0, from 0 to 1.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Bernoulli(p=0.3).cdf(0.0)), 4)
        0.7
    """

    p: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return [self._check("p", (self.p >= 0) & (self.p <= 1), "a probability between 0 and 1")]

    def transform(self, unit: Unit) -> jax.Array:
        return (unit.above < self.p).astype(float)

    def log_prob(self, x: Real) -> jax.Array:
        return log_or_minus_infinity(jnp.where(x == 1, self.p, jnp.where(x == 0, 1 - self.p, 0.0)))

    def survival(self, x: Real) -> jax.Array:
        return jnp.where(x < 0, 1.0, jnp.where(x < 1, self.p, 0.0))

    def expected(self) -> Real:
        return self.p

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, 1.0

    def masses(self) -> Sequence[Real]:
        return [self.p, 1 - self.p]

    def branches(self) -> Sequence[str]:
        return "0", "1"

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        return x.astype(jnp.int32)

    def branch_chances(self) -> Array:
        return jnp.stack([1 - self.p, self.p], -1)

    def outcomes(self) -> float:
        return 2.0 ** min(np.size(self.p), 1000)

    def element_splits(self, x: jax.Array, spare: Unit) -> Split:
        return Split(self.p, 1.0, 0.0, possible=(self.p > 0) & (self.p < 1))


class Categorical(_WithManySplits):
    """The categorical distribution: the integer i, counted from 0, has probability `probs[i]`.

    Args:
        probs: A list of probabilities that sum to one. An array of such rows gives an independent draw from each.

    Examples:
        Each uniform that is given becomes a draw:

        >>> import jaxsens as js
        >>> js.Categorical([0.2, 0.5, 0.3]).sample([0.1, 0.5, 0.9]).tolist()
        [0, 1, 2]
    """

    probs: Array = real_field()

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return np.shape(self.probs)[:-1]

    @property
    def _count(self) -> int:
        return np.shape(self.probs)[-1]

    @property
    def _chances(self) -> Array:
        """Dividing by the sum keeps a free probability vector's score centred, as the draw is normalised too."""
        return self.probs / self.probs.sum(-1, keepdims=self.probs.ndim > 1)

    def checks(self) -> Sequence[Check]:
        return self._simplex("probs", may_be_rows=True)

    def transform(self, unit: Unit) -> jax.Array:
        if not (shape := self.noise_shape):
            return pick(self.probs, unit)
        rows = jnp.broadcast_to(self.probs, (*shape, self._count)).reshape(-1, self._count)
        return jax.vmap(pick)(rows, jax.tree.map(jnp.ravel, unit)).reshape(shape)

    def log_prob(self, x: Real) -> jax.Array:
        return _entry(log_or_minus_infinity(self._chances), jnp.asarray(x, jnp.int32), -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return (self._chances * (jnp.arange(self._count) > jnp.asarray(x)[..., None])).sum(-1)

    def expected(self) -> Real:
        return (self.probs * np.arange(self._count)).sum(-1)

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, self._count - 1.0

    def masses(self) -> Sequence[Real]:
        return [self.probs]

    def branches(self) -> Sequence[str]:
        return [f"category {i}" for i in range(self._count)]

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        return x

    def branch_chances(self) -> Array:
        return jnp.broadcast_to(self.probs, (*self.noise_shape, self._count))

    def outcomes(self) -> float:
        draws = math.prod(self.noise_shape)
        return self._count**draws if draws * math.log2(self._count) < 1000 else 2.0**1000

    def _stacked(self, x: Real, spare: Unit) -> Choices:
        """For each element and category, the term that puts the element in that category."""
        x, count = jnp.asarray(x), self._count
        if count > FEW:  # one category at random stands for all
            other = jnp.minimum((spare.below * count).astype(jnp.int32), count - 1)
            others, probs, factor = other[None], jnp.asarray(self._chances)[..., other, None], count
        else:
            others, probs, factor = jnp.arange(count, dtype=jnp.int32), jnp.asarray(self._chances), 1
        probs = jnp.broadcast_to(probs, (*x.shape, len(others)))
        masses = factor * (probs * (1 - probs) + 1e-12) * (x[..., None] != others)

        def outcomes(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            element, place = jnp.divmod(index, len(others)) if x.ndim else (0, index)
            category = others[0] if count > FEW else place
            return jnp.where(np.arange(x.size).reshape(x.shape) == element, category, x).astype(x.dtype), x

        return Choices(factor * probs.ravel(), masses.ravel(), probs.ravel() != 0, outcomes)


def _entry(rows: jax.Array, index: jax.Array, otherwise: float) -> jax.Array:
    """`rows[..., index]` with an index for each row, or `otherwise` where that is outside the range."""
    if rows.ndim == 1:
        return select(index, rows, otherwise)
    if rows.shape[-1] <= FEW:
        return select(index, jnp.unstack(rows, axis=-1), otherwise)
    rank = max(rows.ndim, index.ndim + 1)
    table, places = (jax.lax.broadcast_to_rank(x, rank) for x in (rows, index[..., None]))
    entries = jnp.take_along_axis(table, places, -1)[..., 0]
    return jnp.where((index >= 0) & (index < rows.shape[-1]), entries, otherwise)


class Poisson(Elementwise):
    """The Poisson distribution. A draw is a whole number, held as a float.

    Args:
        rate: The mean count, from 0 to 1e6.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Poisson(rate=2.0).cdf(1.0)), 4)
        0.406
    """

    rate: Real = real_field()

    def checks(self) -> Sequence[Check]:
        within = (self.rate >= 0) & (self.rate <= MAX_POISSON_RATE)
        return [self._check("rate", within, f"between 0 and {MAX_POISSON_RATE:g}")]

    def transform(self, unit: Unit) -> jax.Array:
        rate = stop_gradient(jnp.asarray(self.rate, float))
        large = rate > (500 if rate.dtype == jnp.float64 else 80)  # where exp(-rate) nears underflow
        searched = _search_poisson(jnp.where(large, 0, rate), fine(unit))
        return jax.lax.cond(
            large.any(), lambda: jnp.where(large, _expand_poisson(rate, unit), searched), lambda: searched
        )

    def log_prob(self, x: Real) -> jax.Array:
        return jnp.where(x == 0, 0.0, x * log_or_minus_infinity(self.rate)) - self.rate - gammaln(x + 1.0)

    def survival(self, x: Real) -> jax.Array:
        return jnp.where(x < 0, 1.0, gammainc(jnp.floor(jnp.maximum(x, 0.0)) + 1, self.rate))

    def expected(self) -> Real:
        return self.rate

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, np.inf

    def masses(self) -> Sequence[Real]:
        return [self.rate]

    def branches(self) -> Sequence[str]:
        return ("a count above zero",)

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        return (x == 0).astype(jnp.int32)

    def branch_chances(self) -> Array:
        return -jnp.expm1(-self.rate)[..., None]

    def element_splits(self, x: jax.Array, spare: Unit) -> Split:
        return Split(self.rate, x + 1, x, possible=self.rate > 0)


def _search_poisson(rate: jax.Array, u: jax.Array) -> jax.Array:
    """How many values of the CDF lie below u. The loop's length depends on the rate alone, so paths share its terms."""

    def climb(carry: _Search) -> _Search:
        count, mass, total, quantile = carry
        for _ in range(8):
            quantile += (total < u) & ((count < rate) | (total + mass > total))
            count, mass = count + 1, mass * rate / (count + 1)
            total += mass
        return count, mass, total, quantile

    def unfinished(carry: _Search) -> jax.Array:
        return ((carry[0] < rate) | (carry[1] > (1e-18 if u.dtype == jnp.float64 else 1e-9))).any()

    start = (jnp.zeros((), rate.dtype), jnp.exp(-rate), jnp.exp(-rate), jnp.zeros_like(u * rate))
    return jax.lax.while_loop(unfinished, climb, start)[3]


def _expand_poisson(rate: jax.Array, unit: Unit) -> jax.Array:
    """Inversion at a large rate, by the series of the quantile in the normal score."""
    z = Unit(unit.below.astype(float), unit.above.astype(float)).normal()
    w, root, whole = z * z, jnp.sqrt(rate), jnp.floor(rate)
    rest = (w * (7 + 3 * w) - 16) / 810 + z * (671 - w * (137 + 51.75 * w)) / (38880 * root)
    shift = z * root + (2 + w) / 6 - z * (2 + w) / (72 * root) + rest / rate
    return whole + jnp.floor(rate - whole + shift)  # adding the whole part last keeps the fraction's digits
