"""Derivatives of functions of expectations, from the derivatives of the expectations."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array

Term = tuple[int, ...]  # the parameters that a derivative is taken in, in order; the value is ()


def all_terms(count: int, order: int) -> list[Term]:
    return [term for k in range(order + 1) for term in itertools.combinations_with_replacement(range(count), k)]


def ratio_derivatives(amounts: Array, norms: Array, terms: Sequence[Term]) -> list[Array]:
    """Leibniz's rule for amount = ratio × norm, solved term by term."""
    place = {term: index for index, term in enumerate(terms)}
    ratios: list[Array] = []
    for index, term in enumerate(terms):
        powers, rest = Counter(term), amounts[index]
        for taken in itertools.product(*(range(power + 1) for power in powers.values())):
            lower = Counter(dict(zip(powers, taken, strict=True)))
            if lower != powers:
                ways = math.prod(math.comb(powers[key], lower[key]) for key in powers)
                of_ratio, of_norm = tuple(sorted(lower.elements())), tuple(sorted((powers - lower).elements()))
                rest = rest - ways * ratios[place[of_ratio]] * norms[place[of_norm]]
        ratios.append(rest / norms[0])
    return ratios


def chain_rule(function: Callable[[Sequence[Array]], Array], found: Array, terms: Sequence[Term]) -> Array:
    """Each derivative of function(m), where `found` holds those of m, with m's elements on the last axis.

    The Taylor polynomial Σ found[α] δ^α / α! has m's derivatives at δ = 0, so it stands in for m.
    """

    def rows(found: jax.Array) -> jax.Array:
        if len(terms[-1]) <= 1:
            value, linear = jax.linearize(lambda m: function(jnp.unstack(m, axis=-1)), found[0])
            return jnp.concatenate([value[None], jax.vmap(linear)(found[1:])])
        powers = np.array([np.bincount(term, minlength=terms[-1][-1] + 1) for term in map(list, terms[1:])])

        def near(shift: jax.Array) -> Array:
            factors = [math.prod(shift[i] ** int(k) / math.factorial(k) for i, k in enumerate(own)) for own in powers]
            return function(jnp.unstack(found[0] + jnp.tensordot(jnp.array(factors), found[1:], 1), axis=-1))

        orders = itertools.accumulate(range(len(terms[-1])), lambda lower, _: jax.jacfwd(lower), initial=near)
        tensors = [derivative(jnp.zeros(powers.shape[1])) for derivative in orders]
        return jnp.stack([jnp.asarray(tensors[len(term)])[..., *term] for term in terms])

    if isinstance(found, jax.Array):
        return rows(found)
    with jax.enable_x64():
        return np.asarray(rows(jnp.asarray(found)))
