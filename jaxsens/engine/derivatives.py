"""Differentiating a lane's sums, forwards or in reverse."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxsens.engine.design import Inputs
from jaxsens.engine.scan import Record
from jaxsens.stats.ratios import ratio_derivatives

_FEW_DIRECTIONS = 3  # up to here, a reverse pass within each step saves nothing
# (the values that move, and any options of `run_lane`) -> (a lane's sums, its record)
Walk = Callable[..., tuple[dict[str, list[jax.Array]], Record]]


@dataclass(frozen=True)
class Forward:
    """All derivatives up to `order`. They come back on a new first axis of each column, in the order of `terms`."""

    order: int = 1

    def terms(self, count: int) -> list[tuple[int, ...]]:
        """Which parameters each derivative is taken in; the value is ()."""
        orders = range(self.order + 1)
        return [term for k in orders for term in itertools.combinations_with_replacement(range(count), k)]

    def passes(self, count: int) -> int:
        """The cost, in plain runs."""
        return (1 + count) ** self.order

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> Any:
        def derivatives(order: int, values: jax.Array) -> tuple[list[Any], Record]:
            if order == 0:
                sums, record = walk(values, along_axes=self.order == 1 and len(values) > _FEW_DIRECTIONS)
                return [sums], record

            def along(direction: jax.Array) -> Any:
                lower, higher, record = jax.jvp(
                    lambda v: derivatives(order - 1, v), (values,), (direction,), has_aux=True
                )
                return lower, higher[-1], record

            lower, highest, record = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(values)))
            return [*lower, highest], record

        found, record = derivatives(self.order if len(values) else 0, values)
        terms = self.terms(len(values))

        def join(*each: jax.Array) -> jax.Array:
            if len(each) == 2:
                return jnp.concatenate([each[0][None], each[1]])
            return jnp.stack([each[len(term)][term] for term in terms])

        return jax.tree.map(join, *found), record

    def ratios(self, amounts: Any, norms: Any, count: int, extra: Any) -> Sequence[Any]:
        """For each term, that derivative of amounts / norms. Both hold the terms on their first axis."""
        return ratio_derivatives(amounts, norms, self.terms(count))


@dataclass(frozen=True)
class Reverse(Forward):
    """First derivatives in many parameters, over a fixed number of steps."""

    fixed: tuple[int, ...] = ()  # the main columns that no parameter moves, which need no backward pass

    def passes(self, count: int) -> int:
        return 4

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> Any:
        def totals(values: jax.Array) -> Any:
            sums, record = walk(values)
            return {**sums, "main": [None if i in self.fixed else x for i, x in enumerate(sums["main"])]}, (
                sums,
                record,
            )

        slopes, (sums, record) = jax.jacrev(totals, has_aux=True)(values)

        def join(column: jax.Array, slope: jax.Array | None) -> jax.Array:
            return jnp.concatenate([column[None], jnp.zeros(len(values)) if slope is None else slope])

        return jax.tree.map(join, sums, slopes), record
