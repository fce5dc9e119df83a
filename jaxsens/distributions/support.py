"""The support of a user's distribution that does not declare its `bounds`, worked out from its `transform`.

The likelihood ratio and weak derivatives hold draws fixed. They miss the mass that a moving end of the support adds.
"""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.arrays import Real
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.unstable import Tracer

_MOST_CORNERS = 16
_NUDGE = 1e-3  # of a field, relative to its size


def parts(law: Distribution) -> Iterator[Distribution]:
    """The distribution, and those that it is made of."""
    yield law
    for leaf in jax.tree.leaves(law, is_leaf=lambda node: node is not law and isinstance(node, Distribution)):
        if isinstance(leaf, Distribution):
            yield from parts(leaf)


def declares_bounds(law: Distribution) -> bool:
    """Whether `bounds` can be trusted. Those of a base class say nothing about a subclass's own `transform`."""
    return law.is_built_in or "bounds" in next(
        vars(cls) for cls in type(law).__mro__ if {"bounds", "transform"} & vars(cls).keys()
    )


def support(law: Distribution) -> tuple[Real, Real]:
    """The least and the greatest draw. Where they are not declared, they are given for each element, flattened."""
    if declares_bounds(law):
        return law.bounds()

    def draw(u: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(law.transform(Unit(u, 1 - u)))])

    draws = jax.vmap(draw)(jnp.asarray(_extreme_uniforms(law.noise_shape), float))
    return jnp.nanmin(draws, 0), jnp.nanmax(draws, 0)


def _extreme_uniforms(shape: tuple[int, ...]) -> np.ndarray:
    """The corners of the unit cube, or a sample of them if they are many, and its centre."""
    size = math.prod(shape)
    if 2**size <= _MOST_CORNERS:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    else:
        corners = np.r_[np.zeros((1, size)), np.ones((1, size)), np.random.default_rng(0).integers(0, 2, (6, size))]
    return np.r_[corners, np.full((1, size), 0.5)].reshape(len(corners) + 1, *shape)


def fields_that_move_ends(law: Distribution) -> list[jax.Array]:
    """For each traced field of each part with no declared bounds: a number that moves with it, if an end does too.

    Each field is nudged in turn. Differentiating instead would meet 0 × ∞ at the ends.
    """
    movers = []
    for part in (part for part in parts(law) if not declares_bounds(part)):
        fields, structure = jax.tree.flatten(part)
        traced = [i for i, x in enumerate(fields) if isinstance(x, Tracer) and jnp.issubdtype(x.dtype, jnp.floating)]
        held = [stop_gradient(x) if i in traced else x for i, x in enumerate(fields)]
        ends = jnp.stack(support(jax.tree.unflatten(structure, held))) if traced else jnp.zeros(0)
        for i in traced:
            # Each element gets its own weight, so that no difference of two stays the same.
            uneven = jnp.asarray(np.random.default_rng(i).uniform(0.5, 1, held[i].shape), held[i].dtype)
            nudged = held[i] + _NUDGE * uneven * jnp.where(held[i] == 0, 1, abs(held[i]))
            after = jnp.stack(support(jax.tree.unflatten(structure, [*held[:i], nudged, *held[i + 1 :]])))
            stays = jnp.isinf(ends) | (abs(after - ends) <= 16 * jnp.finfo(ends.dtype).eps * abs(ends))
            movers.append(jnp.where(stays.all(), 0.0, (uneven * fields[i]).sum()))
    return movers
