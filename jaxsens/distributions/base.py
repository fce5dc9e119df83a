"""What the engine asks of a distribution."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check, is_known, require
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import continuous, variation
from jaxsens.unstable import Tracer


class Unit(NamedTuple):
    """A uniform u and its complement 1 - u. Each is accurate where it is small, so both tails keep all their bits."""

    below: jax.Array
    above: jax.Array

    def part(self, index: int | slice) -> "Unit":
        return Unit(self.below[index], self.above[index])

    def exponential(self) -> jax.Array:
        return -jnp.log(self.above)

    def normal(self) -> jax.Array:
        nearer = jnp.minimum(self.below, self.above)
        if nearer.dtype == jnp.float32:
            return _normal_score(nearer, (self.below - self.above) / 2)
        return jnp.where(self.below < self.above, 1, -1) * jax.scipy.special.ndtri(nearer)


def _normal_score(tail: jax.Array, offset: jax.Array) -> jax.Array:
    """The seven-digit normal quantile of Wichura (1988), at a third of the cost of `ndtri`. `offset` is u - 1/2."""

    def polynomial(x: jax.Array, *coefficients: Real) -> Real:
        return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)

    central, r, s = tail > 0.075, 0.180625 - offset * offset, jnp.sqrt(-jnp.log(tail)) - 1.6
    inner = offset * polynomial(r, 59.109374720, 159.29113202, 50.434271938, 3.3871327179)
    outer = jnp.copysign(polynomial(s, 0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777), offset)
    below = polynomial(r, 67.187563600, 78.757757664, 17.895169469, 1), polynomial(s, 0.12021132975, 0.73700164250, 1)
    return jnp.where(central, inner, outer) / jnp.where(central, *below)


class Split(NamedTuple):
    """One term of a weak derivative: d(coefficient) × (the path after drawing `plus` − the path after `minus`)."""

    coefficient: Real
    plus: PyTree
    minus: PyTree
    mass: Real = 1.0  # the term's rough size, which sets its chance to be sampled
    possible: Flag = True  # False where `plus` or `minus` has a chance of exactly zero


class Choices(NamedTuple):
    """The terms (`Split`s) of one draw's weak derivative, stacked along a first axis."""

    coefficients: jax.Array
    masses: jax.Array
    possible: jax.Array
    outcomes: Callable[[jax.Array], tuple[PyTree, PyTree]]  # plus and minus, of the split at an index


def real(value: object) -> Array:
    """A parameter as an array of floats. Known numbers stay in NumPy, so that checking them compiles nothing."""
    try:
        return np.asarray(value, dtype=float)[()] if is_known(value) else jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a number or an array of numbers, not {value!r}.") from error


def real_field(**options: Any) -> Any:
    return eqx.field(converter=real, **options)


class Distribution(eqx.Module):
    """The base class of the distributions, which turn uniform random numbers into draws.

    Parameters that are arrays give an array of independent draws. Outside a study, use `sample(uniforms)`,
    `log_prob(x)` and `cdf(x)`.

    To write your own, list its parameters as annotated fields, and define `transform(unit)`: the inverse of the CDF,
    which gets a uniform u as `unit.below` and 1 - u as `unit.above`. The methods `lr` and `wd`, and `what_if`, also
    need `log_prob(x)`, and a `Threshold` needs `survival(x)`. The support is taken from `transform` at u = 0, 1/2 and
    1, unless you define `bounds()`. A discrete distribution sets the class variable `has_density` to False.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> class Rayleigh(js.Distribution):
        ...     scale: float
        ...
        ...     def transform(self, unit):
        ...         return self.scale * jnp.sqrt(-2 * jnp.log(unit.above))
        >>> round(float(Rayleigh(2.0).sample(0.5)), 3)  # the median
        2.355
    """

    has_density: ClassVar[bool] = True  # and so draws that move continuously with the parameters
    splits_see_empty_mass: ClassVar[bool] = False  # whether `splits` holds where one of `masses` is zero

    def __check_init__(self) -> None:
        try:
            self.noise_shape  # noqa: B018
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"the parameters of {self.title} have shapes that do not match: {error}") from error
        require(self.checks())

    @property
    def title(self) -> str:
        return type(self).__name__

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of the uniforms behind one draw."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__.startswith("jaxsens.")

    def transform(self, unit: Unit) -> PyTree:
        """The draw that a uniform u gives. `unit.below` is u, and `unit.above` is 1 - u."""
        raise NotImplementedError

    def log_prob(self, x: PyTree) -> Array:
        """The logarithm of the density at x, or for a discrete distribution of the probability."""
        raise NotImplementedError

    def cdf(self, x: Real) -> Array:
        """P(X ≤ x)."""
        return 1 - self.survival(x)

    def survival(self, x: Real) -> Array:
        """P(X > x)."""
        raise InputError(f"{self.title} has no CDF, which a threshold decision needs.")

    def log_survival(self, x: Real) -> Array:
        return log_or_minus_infinity(self.survival(x))

    def sample(self, uniforms: ArrayLike) -> PyTree:
        """Turn uniforms into draws. Where one draw takes several, as a vector does, those lie along the last axes."""
        uniforms = jnp.asarray(uniforms, dtype=float)
        shape = self.noise_shape
        leading = uniforms.shape[: uniforms.ndim - len(shape)]
        if uniforms.shape != leading + shape:
            raise InputError(f"{self.title} needs uniforms whose shape ends in {shape}, not {uniforms.shape}.")
        draws = jax.vmap(lambda u: self.draw(Unit(u, 1 - u)))(uniforms.reshape(math.prod(leading), *shape))
        return jax.tree.map(lambda x: x.reshape(leading + x.shape[1:]), draws)

    def draw(self, unit: Unit) -> PyTree:
        if not (self.has_density and self.is_built_in):  # a user's transform is searched for jumps like any other code
            return self.transform(unit)
        with continuous():
            return jnp.asarray(self.transform(unit), float)

    @property
    def source(self) -> "Distribution":
        """The law of the number behind a draw, which `conclude` turns into the draw."""
        return self

    def conclude(self, value: PyTree) -> PyTree:
        return value

    def draw_pair(self, other: Self, unit: Unit, other_unit: Unit) -> tuple[PyTree, PyTree]:
        """Draws for two coupled paths, each with its own law."""
        return self.draw(unit), other.draw(other_unit)

    def draw_among(self, unit: Unit, copies: str) -> PyTree:
        """A draw coupled with those of the other paths along this named axis, each with its own law."""
        return self.draw(unit)

    def checks(self) -> Sequence[Check]:
        return ()

    def pathwise_checks(self) -> Sequence[Check]:
        """Conditions without which a draw jumps as the parameters move."""
        return ()

    def expected(self) -> Real | None:
        """The mean, or None where it is not known."""
        return None

    def bounds(self) -> tuple[Real, Real]:
        return -np.inf, np.inf

    def atoms(self) -> Sequence[Real]:
        """Points that carry mass of their own. A likelihood ratio cannot follow them if they move."""
        return ()

    def masses(self) -> Sequence[Real]:
        """Probabilities or rates that may be zero, where the likelihood ratio is blind."""
        return ()

    def branches(self) -> Sequence[str]:
        """Names for the kinds of outcome, such as categories. A run that never draws a possible one says so."""
        return ()

    def branch(self, x: PyTree, unit: Unit) -> jax.Array:
        """The index in `branches` of each element of the draw `x`; anything out of range for none."""
        raise NotImplementedError

    def branch_chances(self) -> Array:
        """The probability of each of the `branches`, along a new last axis."""
        raise NotImplementedError

    def martingales(self, x: PyTree) -> Sequence[Real]:
        """Martingale controls: counts in the draw `x` less their compensators, of mean zero at any parameters."""
        return ()

    def kinks(self, x: PyTree) -> Sequence[Real]:
        """Expressions that have a kink in a parameter wherever the log-density at `x` has."""
        return () if self.is_built_in or type(self).log_prob is Distribution.log_prob else [self.log_prob(x)]

    def outcomes(self) -> float:
        """How many different draws there are."""
        return math.inf

    def finite_moments(self) -> Real:
        """Moments of this order and above are infinite."""
        return math.inf

    def until(self, remaining: Real) -> "Distribution":
        """This law when only `remaining` time is left to observe it."""
        return self

    def splits(self, x: PyTree, spare: Unit) -> Sequence[Split]:
        """The weak derivative at the draw `x`. The default serves any density: the score weights `x` against a
        fixed reference draw."""
        half = jnp.full(self.noise_shape, 0.5, spare.below.dtype)
        return [Split(self.log_prob(x).sum(), x, self.draw(Unit(half, half)))]

    def critical_splits(self, x: PyTree, spare: Unit) -> Sequence[Split]:
        """The jumps that the pathwise derivative misses; `spa` adds them."""
        return ()

    def choices(self, x: PyTree, spare: Unit, critical: bool) -> Choices | None:
        """The law's `splits`, or its `critical_splits`, stacked into arrays. None if it has none."""
        if not (splits := self.critical_splits(x, spare) if critical else self.splits(x, spare)):
            return None

        def outcomes(index: jax.Array) -> tuple[PyTree, PyTree]:
            pair = splits[0][1:3]
            for place, split in enumerate(splits[1:], 1):
                pair = jax.tree.map(functools.partial(jnp.where, index == place), split[1:3], pair)
            return pair

        coefficients, masses, possible = zip(
            *((split.coefficient, split.mass, split.possible) for split in splits), strict=True
        )
        return Choices(jnp.array(coefficients, float), jnp.array(masses, float), jnp.array(possible, bool), outcomes)

    def rebased(self, choices: Choices, slopes: jax.Array) -> tuple[Choices, jax.Array]:
        """The same weak derivative, regrouped so that `plus` and `minus` differ less; and its new `slopes`.

        `slopes` holds the derivatives of the coefficients. By default nothing changes.
        """
        return choices, slopes

    def _positive(self, *names: str) -> list[Check]:
        return [self._check(name, getattr(self, name) > 0, "positive and finite") for name in names]

    def _finite(self, *names: str) -> list[Check]:
        return [self._check(name, True, "finite") for name in names]

    def _check(self, name: str, holds: Flag, wanted: str) -> Check:
        value = getattr(self, name)
        return Check(holds & (abs(value) < np.inf), f"{self.title}: {name} must be {wanted}", {name: value})

    def _simplex(self, name: str, may_be_rows: bool = False) -> list[Check]:
        probs = getattr(self, name)
        if not (np.ndim(probs) == 1 or (may_be_rows and np.ndim(probs))) or not np.size(probs):
            raise InputError(f"{self.title}: {name} must be a list of at least one probability.")
        sums_to_one = abs(probs.sum(-1) - 1) <= 1e-6 + 1e-7 * probs.shape[-1]
        return [
            self._check(name, (probs >= 0) & (probs <= 1), "probabilities between 0 and 1"),
            Check(sums_to_one, f"{self.title}: {name} must sum to one", {name: probs}),
        ]

    def _holding(self, *names: str) -> Self:
        """A copy in which the named parameters have no derivative."""
        return dataclasses.replace(self, **{name: stop_gradient(getattr(self, name)) for name in names})


def with_implicit_tangent(x: jax.Array, survival: jax.Array, density: jax.Array) -> jax.Array:
    """Give a draw the tangent -(∂F/∂θ)/f. `survival` is 1 - F at the draw, which is held fixed."""
    return stop_gradient(x) + variation(survival) / stop_gradient(density)


def least_shape(shape: Real) -> float:
    """Below this shape, gamma and Weibull draws underflow to zero too often for their score to be right."""
    return 0.2 if isinstance(shape, Tracer) and shape.dtype == np.float32 else 0.05


def magnitude(x: Real) -> Real:
    """`abs`, whose result mypy would take for any object when `x` is of a union."""
    return x.__abs__()


def log_or_minus_infinity(x: Real) -> jax.Array:
    """log(x), with a zero derivative rather than NaN at zero."""
    positive = x > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), -jnp.inf)


def as_distribution(law: object, what: str) -> Distribution:
    if not isinstance(law, Distribution):
        hint = " Wrap it: js.FromNumPyro(...)." if hasattr(law, "icdf") else " For a constant use js.Deterministic."
        raise InputError(f"{what} must be a jaxsens distribution, not {type(law).__name__}.{hint}")
    return law
