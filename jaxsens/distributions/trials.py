"""Counts in a sequence of independent trials, each of which succeeds with probability p."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import betainc, gammaln

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Split, Unit, log_or_minus_infinity, real, real_field
from jaxsens.distributions.discrete import Elementwise
from jaxsens.distributions.picking import fine
from jaxsens.jaxprs.marks import as_count

MAX_TRIALS = 1e9
LEAST_SUCCESS = 1e-7  # of a geometric law, whose draws then fit 32 bits
_Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]


def _count(value: object) -> Array:
    return real(value) if is_known(value) else as_count(real(value))


class Binomial(Elementwise):
    """The binomial distribution: the number of successes in `n` trials, held as a float.

    Args:
        n: A whole number from 0 to 1e9. It may depend on the state, but has no derivative.
        p: The chance that one trial succeeds, from 0 to 1.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Binomial(n=3, p=0.5).cdf(1.0)), 4)
        0.5
    """

    n: Real = eqx.field(converter=_count)
    p: Real = real_field()

    def checks(self) -> Sequence[Check]:
        is_whole = (self.n >= 0) & (self.n <= MAX_TRIALS) & (self.n // 1 == self.n)
        return [
            self._check("n", is_whole, f"a whole number from 0 to {MAX_TRIALS:g}"),
            self._check("p", (self.p >= 0) & (self.p <= 1), "a probability between 0 and 1"),
        ]

    def transform(self, unit: Unit) -> jax.Array:
        """Inversion. It counts the rarer of successes and failures, so that the search is short."""
        n, p = (stop_gradient(jnp.asarray(x, float)) for x in (self.n, self.p))
        counts_failures, rarer = p > 0.5, jnp.minimum(p, 1 - p)
        unit = Unit(*(jnp.where(counts_failures, *sides) for sides in (unit[::-1], unit)))
        is_large = n * rarer > (400 if p.dtype == jnp.float64 else 60)  # where the chance of none nears underflow
        searched = _search(jnp.where(is_large, 0, n), rarer, fine(unit))
        count = jax.lax.cond(
            is_large.any(), lambda: jnp.where(is_large, _expansion(n, rarer, unit), searched), lambda: searched
        )
        return jnp.where(counts_failures, n - count, count).astype(jnp.int32).astype(float)

    def log_prob(self, x: Real) -> jax.Array:
        failures = self.n - x
        ways = gammaln(self.n + 1.0) - gammaln(x + 1.0) - gammaln(failures + 1.0)
        inside = ways + _times_log(x, self.p) + _times_log(failures, 1 - self.p)
        return jnp.where((x >= 0) & (failures >= 0), inside, -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        whole, is_inside = jnp.floor(x), (x >= 0) & (x < self.n)
        a, b = (stop_gradient(jnp.where(is_inside, shape, 1.0)) for shape in (whole + 1, self.n - whole))
        return jnp.where(is_inside, betainc(a, b, self.p), 1.0 * (x < 0))

    def expected(self) -> Real:
        return self.n * self.p

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, self.n

    def masses(self) -> Sequence[Real]:
        return [self.n * self.p, self.n * (1 - self.p)]

    def branches(self) -> Sequence[str]:
        return "a count with a success", "a count with a failure"

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        """Only the rarer of the two can be missed."""
        return jnp.where(self.p <= 0.5, jnp.where(x > 0, 0, 2), jnp.where(x < self.n, 1, 2)).astype(jnp.int32)

    def branch_chances(self) -> Array:
        chance = 1 - jnp.maximum(self.p, 1 - self.p) ** self.n
        return jnp.stack([jnp.where(self.p <= 0.5, chance, 0.0), jnp.where(self.p <= 0.5, 0.0, chance)], -1)

    def outcomes(self) -> float:
        if not is_known(self.n):
            return np.inf
        return 2.0 ** min(float(np.log2(np.broadcast_to(self.n, self.noise_shape) + 1).sum()), 1000)

    def element_splits(self, x: jax.Array, spare: Unit) -> Split:
        """One trial, taken at random, is made a success and a failure."""
        others = x - (spare.below * self.n < x)
        return Split(self.n * self.p, others + 1, others, self.n, (self.p > 0) & (self.p < 1))


def _times_log(count: Real, chance: Real) -> jax.Array:
    return jnp.where(count == 0, 0.0, count * log_or_minus_infinity(chance))


def _search(n: jax.Array, p: jax.Array, u: jax.Array) -> jax.Array:
    """How many values of the CDF lie below u."""
    odds, none = p / (1 - p), jnp.exp(n * jnp.log1p(-p))

    def is_below(count: jax.Array, mass: jax.Array, total: jax.Array) -> jax.Array:
        return (total < u) & (count < n) & (total + mass > total)  # rounding may keep the sum from reaching u

    def climb(carry: _Search) -> _Search:
        count, mass, total, quantile = carry
        for _ in range(4):
            quantile += is_below(count, mass, total)
            count, mass = count + 1, mass * odds * (n - count) / (count + 1)
            total += mass
        return count, mass, total, quantile

    start = (jnp.zeros((), p.dtype), none, none, jnp.zeros_like(u * none))
    return jax.lax.while_loop(lambda carry: is_below(*carry[:3]).any(), climb, start)[3]


def _expansion(n: jax.Array, p: jax.Array, unit: Unit) -> jax.Array:
    """Inversion at a large variance, by the Cornish-Fisher series of the quantile in the normal score."""
    z = Unit(unit.below.astype(float), unit.above.astype(float)).normal()
    w, pq, skew = z * z, p * (1 - p), 1 - 2 * p
    sd, whole = jnp.sqrt(n * pq), jnp.floor(n * p)
    rest = skew * (2 + pq) * (w * (7 + 3 * w) - 16) / (1620 * sd) - z * (2 - 14 * pq + w * (1 + 2 * pq)) / 72
    return whole + jnp.floor(n * p - whole + z * sd + (2 + 2 * p + skew * w) / 6 + rest / sd)


class Geometric(Elementwise):
    """The geometric distribution: the number of trials up to and including the first success.

    A draw is at least 1, and is held as a float.

    Args:
        p: The chance that one trial succeeds, from 1e-7 to 1.

    Examples:
        >>> import jaxsens as js
        >>> round(float(js.Geometric(p=0.5).cdf(2.0)), 4)
        0.75
    """

    p: Real = real_field()

    def checks(self) -> Sequence[Check]:
        return [self._check("p", (self.p >= LEAST_SUCCESS) & (self.p <= 1), f"between {LEAST_SUCCESS:g} and 1")]

    def transform(self, unit: Unit) -> jax.Array:
        failures = unit.exponential().astype(float) / -jnp.log1p(-stop_gradient(jnp.asarray(self.p)))
        return failures.astype(jnp.int32).astype(float) + 1

    def log_prob(self, x: Real) -> jax.Array:
        return jnp.where(x >= 1, jnp.log(self.p) + _times_log(x - 1, 1 - self.p), -jnp.inf)

    def survival(self, x: Real) -> jax.Array:
        return jnp.exp(_times_log(jnp.floor(jnp.maximum(x, 0.0)), 1 - self.p))

    def expected(self) -> Real:
        return 1 / self.p

    def bounds(self) -> tuple[Real, Real]:
        return 1.0, np.inf

    def masses(self) -> Sequence[Real]:
        return [1 - self.p]

    def branches(self) -> Sequence[str]:
        return ("a count above one",)

    def branch(self, x: jax.Array, unit: Unit) -> jax.Array:
        return (x == 1).astype(jnp.int32)

    def branch_chances(self) -> Array:
        return jnp.asarray(1 - self.p)[..., None]

    def element_splits(self, x: jax.Array, spare: Unit) -> Split:
        """The success is made a failure, after which the trials start afresh."""
        return Split(jnp.log(self.p), x, x + self.transform(spare), possible=self.p < 1)
