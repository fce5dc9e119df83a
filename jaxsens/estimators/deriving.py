"""Derived measures: their values and derivatives, computed from those of a bound study's simulated measures."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.measures.derived import Derivation, derived_rows
from jaxsens.stats.calculus import all_terms, over_cases


def derive(
    bound_study: BoundStudy, wrt: tuple[int, ...], order: int, rows: Mapping[str, Array], vector: Array
) -> dict[str, Array]:
    """Return the rows of the derived measures, by the chain rule. Each measure's rows are shaped (term, case, time)."""
    if not (derived := _derived(bound_study, wrt)):
        return {}
    read = {key: rows[key] for name, derivation in derived.items() for key in derivation.inputs or [name]}
    return dict(zip(derived, over_cases(lambda own: _derive(bound_study, wrt, order, own, vector), read), strict=True))


def _derived(bound_study: BoundStudy, wrt: tuple[int, ...]) -> dict[str, Derivation]:
    """A formula's simulated derivatives would be off by rounding, which shows where they are zero."""
    return bound_study.derived | (bound_study.formulas if wrt else {})


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _derive(
    bound_study: BoundStudy, wrt: tuple[int, ...], order: int, rows: Mapping[str, Array], vector: jax.Array
) -> list[jax.Array]:
    layout, terms = bound_study.layout, all_terms(len(wrt), order)

    def params(shift: jax.Array) -> PyTree:
        return layout.rebuild(
            layout.varied(layout.leaves(vector), wrt, jnp.asarray(vector)[np.array(wrt, int)] + shift)
        )

    def one_case(rows: Mapping[str, Array]) -> list[jax.Array]:
        return [
            derived_rows(bound_study.study.measures, name, {key: rows[key] for key in derivation.inputs}, params, terms)
            for name, derivation in _derived(bound_study, wrt).items()
        ]

    return jax.vmap(one_case, 1, 1)(rows)
