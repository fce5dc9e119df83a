"""Deterministic constraints: bounds on functions of the parameters alone, which need no simulation."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array
from jaxsens.errors import InputError, unknown_name
from jaxsens.measures.derived import formula_of
from jaxsens.measures.measure import Measure
from jaxsens.optimization.epigraph import Epigraph
from jaxsens.optimization.targets import Target, equalities, signs_and_bounds
from jaxsens.parameters import Layout
from jaxsens.records import element_names

MAX_DETERMINISTIC = 50_000
TOLERANCE = 1e-9  # of the size of a constraint's terms, for rounding


@dataclass(frozen=True, eq=False)
class Formula:
    """A derived measure that reads no simulated one."""

    name: str
    function: Callable[[Array], jax.Array]  # of the vector of parameters
    elements: Mapping[str, int]  # each one's place in the flattened array

    @classmethod
    def of(cls, measures: Mapping[str, Measure], name: str, layout: Layout) -> "Formula | None":
        if name not in measures or (function := formula_of(measures, name, layout)) is None:
            return None
        with jax.enable_x64():
            shape = jax.eval_shape(function, np.zeros(len(layout.owners)))
        _require_few(shape.size)
        return cls(name, function, {element: i for i, element in enumerate(element_names(name, shape.shape))})

    def select(self, name: str) -> list[str]:
        """The elements that the name stands for."""
        if not (chosen := [element for element in self.elements if element == name or element.startswith(f"{name}[")]):
            raise unknown_name("measure", name, self.elements)
        return chosen

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """Its elements, in a row for each vector of parameters."""
        with jax.enable_x64():
            return np.asarray(self._at_each(vectors)).reshape(len(vectors), len(self.elements))

    @functools.cached_property
    def _at_each(self) -> Callable[[np.ndarray], jax.Array]:
        return jax.jit(jax.vmap(self.function))


class Deterministic:
    """All the deterministic constraints of a problem. `variables` are the elements of the parameters that may move."""

    def __init__(self, bounds: Sequence[tuple[Formula, Sequence[Target]]], variables: np.ndarray) -> None:
        self._bounds, self.variables = bounds, variables
        self.formulas = list(dict.fromkeys(formula for formula, _ in bounds))
        self.targets = [target for _, targets in bounds for target in targets]
        self.is_equality = equalities(self.targets)
        self._signs, self._limits = signs_and_bounds(self.targets)
        _require_few(len(self.targets))

    def __len__(self) -> int:
        return len(self.targets)

    @functools.cached_property
    def epigraph(self) -> Epigraph:
        return Epigraph(self._misses, self.variables, self.is_equality)

    def _misses(self, vector: jax.Array) -> jax.Array:
        values = [
            formula.function(vector).ravel()[np.array([formula.elements[target.measure] for target in targets])]
            for formula, targets in self._bounds
        ]
        return self._signs * (jnp.concatenate([jnp.zeros(0), *values]) - self._limits)

    def misses(self, vector: np.ndarray) -> np.ndarray:
        """By constraint, sign × (measure - bound). It is zero within rounding, and infinite where it is undefined."""
        if not self.targets:
            return np.zeros(0)
        misses = self.epigraph.misses(vector, TOLERANCE, self._limits)
        return np.where(np.isfinite(misses), misses, np.inf)

    def broken(self, vector: np.ndarray) -> np.ndarray:
        misses = self.misses(vector)
        return np.asarray(np.where(self.is_equality, abs(misses), misses) > 0)

    def as_inequalities(self, vector: np.ndarray) -> np.ndarray:
        """The misses, and then those of the equalities with the other sign. None is positive at a feasible point."""
        misses = self.misses(vector)
        return np.r_[misses, -misses[self.is_equality]]

    def fingerprint(self, vector: np.ndarray) -> str:
        """What tells these constraints from others: their values near the parameters."""
        nearby = vector + (abs(vector) + 1e-3) * np.random.default_rng(0).uniform(0, 0.1, len(vector))
        return hashlib.sha256(" ".join(f"{miss:.6g}" for miss in self.misses(nearby)).encode()).hexdigest()


def _require_few(count: int) -> None:
    if count > MAX_DETERMINISTIC:
        raise InputError(f"there may be {MAX_DETERMINISTIC:,} constraints on the parameters alone, not {count:,}.")
