"""One iteration of the search: estimate the targets and their gradients at the point, and move it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import Array, Flag, Real
from jaxsens.optimization.lagrangian import Carry, Lagrangian

LENGTH = 100  # iterations in a stage, after which the search adapts


class Trail(NamedTuple):
    """The record of a stage: the points and the estimates there, with the iterations along the first axis."""

    points: Array
    values: Array  # of the targets' measures
    gradients: Array  # of the targets
    rejected: Array  # the model failed at the point
    centres: Real  # with simultaneous perturbation, now and then the objective at the point itself; otherwise NaN
    smoothing: Real  # and what the perturbation added to that


@dataclass(frozen=True)
class Update:
    """The optimiser's step, as a function to compile."""

    lagrangian: Lagrangian

    def __call__(self, given: tuple[Carry, jax.Array, jax.Array, Array, Flag]) -> Carry:
        moved = self.lagrangian.update(*given)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, given[0])  # type: ignore[no-any-return]
