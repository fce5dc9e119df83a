"""Differentiating a lane's sums, forwards or in reverse."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Array, namespace
from jaxsens.engine.estimator_step import MAIN, Sums
from jaxsens.engine.scan import LaneReport
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.stats.calculus import all_terms, ratio_derivatives

_FEW_DIRECTIONS = 3  # up to here, a reverse pass within each step saves nothing
# (the values that move, and any options of `run_lane`) -> (a lane's sums, its report)
Walk = Callable[..., tuple[Sums, LaneReport]]


@dataclass(frozen=True)
class Forward:
    """All derivatives up to `order`. They come back on a new first axis of each column, in the order of `all_terms`."""

    order: int = 1
    plainly: bool = False  # with no reverse pass within a step either

    def passes(self, count: int) -> int:
        """The cost, in plain runs."""
        return (1 + count) ** self.order

    def has_reverse_pass(self, count: int) -> bool:
        return self.order == 1 and count > _FEW_DIRECTIONS and not self.plainly

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        def derivatives(order: int, values: jax.Array) -> tuple[list[Sums], LaneReport]:
            if order == 0:
                sums, report = walk(values, "along axes" if self.has_reverse_pass(len(values)) else "forwards")
                return [sums], report

            def along(direction: jax.Array) -> tuple[list[Sums], Sums, LaneReport]:
                lower, higher, report = jax.jvp(
                    lambda v: derivatives(order - 1, v), (values,), (direction,), has_aux=True
                )
                return lower, higher[-1], report

            lower, highest, report = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(values)))
            return [*lower, highest], report

        by_order, report = derivatives(self.order if len(values) else 0, values)
        terms = all_terms(len(values), self.order)

        def join(*each: jax.Array) -> jax.Array:
            if len(each) == 2:
                return jnp.concatenate([each[0][None], each[1]])
            return jnp.stack([each[len(term)][term] for term in terms])

        return jax.tree.map(join, *by_order), report

    def ratios(self, amounts: Array, norms: Array, count: int, arguments: PyTree) -> Array:
        """For each term, that derivative of amounts / norms. Both hold the terms on their first axis."""
        xp = namespace(amounts)
        if self.order > 1:
            return xp.stack(ratio_derivatives(amounts, norms, all_terms(count, self.order)))
        values = amounts[:1] / norms[:1]
        return xp.concatenate([values, (amounts[1:] - values * norms[1:]) / norms[:1]])


@dataclass(frozen=True)
class Reverse(Forward):
    """Reverse-mode differentiation of a lane's sums, for first derivatives in many parameters."""

    fixed: tuple[int, ...] = ()  # the main columns that no parameter moves, which need no backward pass

    runs: int = 4  # its cost

    def passes(self, count: int) -> int:
        return self.runs

    def __call__(self, walk: Walk, values: jax.Array, inputs: Inputs) -> tuple[Sums, LaneReport]:
        def totals(values: jax.Array) -> tuple[PyTree, tuple[Sums, LaneReport]]:
            sums, report = walk(values, "backwards")
            moving = [None if i in self.fixed else x for i, x in enumerate(sums[MAIN])]
            return {**sums, MAIN: moving}, (sums, report)

        slopes, (sums, report) = jax.jacrev(totals, has_aux=True)(values)

        def join(column: jax.Array, slope: jax.Array | None) -> jax.Array:
            return jnp.concatenate([column[None], jnp.zeros(len(values)) if slope is None else slope])

        return jax.tree.map(join, sums, slopes), report
