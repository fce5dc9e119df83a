"""The splits of one draw as decisions at which phantoms could start, each with a size that sets its chance."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.distributions.base import Choices, Distribution, Unit
from jaxsens.engine.path import Drawing
from jaxsens.jaxprs.marks import any_slope


def sized_choices(
    drawing: Drawing, name: str, value: PyTree, spare: Unit, critical: bool, leaves: frozenset[int], direct: bool
) -> tuple[Choices, jax.Array, jax.Array]:
    """Return a draw's splits, the size of each, and a term that exposes the weights of splits that get no size.

    A size sets the chance of starting a pair. It is the split's mass under the law, plus the absolute slope of its
    weight in one direction of all the `leaves`.

    With `direct`, weights depend on those directly and not through the path, so that a slope of zero can be trusted.
    Otherwise a split that gets no size may yet have a weight. The third result is zero, with those weights' slope.
    """
    process, law = drawing.process, drawing.laws[name]

    def choices_of(law: Distribution, value: PyTree) -> Choices:
        law_choices = law.choices(value, spare, critical)
        assert law_choices is not None
        return law_choices

    def coefficients_at(moving: Mapping[int, Array]) -> jax.Array:
        there = Drawing(process.at([moving.get(i, x) for i, x in enumerate(process.leaves)]), drawing.path)
        there.values = drawing.values
        return choices_of(there.law(name), value).coefficients

    moving = {leaf: jnp.asarray(process.leaves[leaf]) for leaf in sorted(leaves)}
    root = math.sqrt(sum(x.size for x in moving.values()))
    direction = {leaf: _uneven(stop_gradient(x), leaf) / root for leaf, x in moving.items()}
    slopes = jnp.nan_to_num(
        stop_gradient(jax.jvp(coefficients_at, (moving,), (direction,))[1]), nan=1, posinf=1, neginf=-1
    )
    choices = choices_of(law, value)
    if direct:
        choices, slopes = law.rebased(choices, slopes)
    masses = stop_gradient(choices.masses)
    # An outcome that cannot happen now still counts if it could at nearby parameters.
    counts = jnp.where(choices.possible, (masses > 0) & ((slopes != 0) | (not direct)), slopes != 0)
    sizes = jnp.where(counts & jnp.isfinite(masses), masses + abs(slopes), 0.0)
    passed_over = (sizes == 0) & ~(choices.possible & jnp.isfinite(masses))
    return (
        choices,
        sizes,
        jnp.zeros(()) if direct else any_slope(jnp.where(passed_over, choices.coefficients, 0.0).sum()),
    )


def _uneven(x: jax.Array, leaf: int) -> jax.Array:
    """A direction in which each element moves by a different amount, so no difference of parameters stays at zero."""
    return (1 + abs(x)) * np.random.default_rng(leaf).uniform(0.5, 1, x.shape).astype(x.dtype)
