"""One iteration of the search: estimate the targets and their gradients at the point, and move it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Flag
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Assignment, Cell
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.stats.calculus import Term

LENGTH = 100  # iterations in a stage, after which the search adapts


class Trail(NamedTuple):
    """The record of a stage: the points and the estimates there, with the iterations along the first axis."""

    points: Array
    values: Array  # of the targets' measures
    gradients: Array  # of the targets
    rejected: Array  # the model failed at the point


@dataclass(frozen=True)
class Update:
    """The optimiser's step, as a function to compile."""

    lagrangian: Lagrangian

    def __call__(self, given: tuple[Carry, jax.Array, jax.Array, Array, Flag]) -> Carry:
        moved = self.lagrangian.update(*given)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, given[0])  # type: ignore[no-any-return]


def places_of_targets(lagrangian: Lagrangian, estimators: Sequence[Estimator], assignment: Assignment) -> np.ndarray:
    """By target, where its value and each derivative lie among the rows of all the estimators."""
    places, start = dict[tuple[str, float | None, Term], int](), 0
    for estimator in estimators:
        owners = estimator.bound_study.layout.owners
        for (name, time, term), place in estimator.places.items():
            if not term or assignment.get(Cell(name, owners[term[0]])) == estimator.method:
                places.setdefault((name, time, term), start + place)
        start += len(estimator.rows)
    terms = [(), *((element,) for element in lagrangian.space.elements)]
    return np.array([[places[target.measure, target.time, term] for term in terms] for target in lagrangian.targets])
