"""Derivatives of functions of expectations, from the derivatives of the expectations."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.stats.groups import GROUPS

_MOST_PADDED = 2**21  # numbers; more take longer to compute than to compile for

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


def chain_rule(function: Callable[[Sequence[Array]], Array], derivatives: Array, terms: Sequence[Term]) -> Array:
    """Each derivative of function(m), from those of m, which are shaped (term, case, ..., element of m)."""
    return over_cases(functools.partial(_chain_rule, function, tuple(terms)), derivatives)  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chain_rule(function: Callable[[Sequence[Array]], Array], terms: Sequence[Term], derivatives: Array) -> jax.Array:
    of_each_case = jnp.vectorize(lambda m: function(list(jnp.unstack(m))), signature="(k)->()")
    if len(terms[-1]) > 1:
        return composed(lambda m, _: of_each_case(m), derivatives, terms)
    value, linear = jax.linearize(of_each_case, derivatives[0])
    return jnp.concatenate([value[None], jax.vmap(linear)(derivatives[1:])])


def over_cases(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """Apply a jitted function to arrays whose second axis runs over cases. NumPy's arrays give NumPy's, in float64.

    Their cases are padded to those of a full jackknife, so that samples of every size share one compilation.
    """
    leaves = jax.tree.leaves(arrays)
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        return function(arrays)
    cases, numbers = leaves[0].shape[1], sum(leaf[:, 0].size for leaf in leaves)
    places = np.arange(max(cases, min(GROUPS + 1, _MOST_PADDED // numbers)))
    with jax.enable_x64():
        results = function(jax.tree.map(lambda leaf: leaf.take(places, 1, mode="clip"), arrays))
    return jax.tree.map(lambda result: np.asarray(result)[:, :cases], results)


def composed(function: Callable[[PyTree, jax.Array], Array], derivatives: PyTree, terms: Sequence[Term]) -> jax.Array:
    """Each derivative of function(m, δ) in a shift δ of the parameters, given those of m.

    The Taylor polynomial Σ derivatives[α] δ^α / α! has m's derivatives at δ = 0, so it stands in for m.
    """
    order, zero = len(terms[-1]), jnp.zeros(1 + max(terms[-1], default=-1))

    def near(shift: jax.Array) -> Array:
        counts = map(Counter, terms[1:] if order > 1 else ())
        powers = [math.prod(shift[i] ** k / math.factorial(k) for i, k in exponents.items()) for exponents in counts]
        factors = jnp.array(powers) if powers else shift
        return function(jax.tree.map(lambda x: x[0] + jnp.tensordot(factors, x[1:], 1), derivatives), shift)

    value = jnp.asarray(near(zero))
    if order == 1:
        slopes = (jax.jacrev if len(zero) > value.size else jax.jacfwd)(near)(zero)
        return jnp.concatenate([value[None], jnp.moveaxis(slopes, -1, 0)])
    orders = itertools.accumulate(range(order), lambda lower, _: jax.jacfwd(lower), initial=near)
    tensors = [value, *(jnp.asarray(derivative(zero)) for derivative in itertools.islice(orders, 1, None))]
    return jnp.stack([tensors[len(term)][..., *term] for term in terms])
