"""Which rates each transition can change, so that an event works out only those again (Gibson and Bruck, 2000)."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.distributions.clocks import NOTHING
from jaxsens.distributions.sum_tree import SumTree, reads_for_a_change
from jaxsens.jaxprs.marks import cached

_READS_FOR_A_RATE = 8  # about so many entries of tables and counts
_RATES_FOR_A_READ = 3  # a pass over so many rates takes as long as one read at a place of each lane's own


class KeptRates(NamedTuple):
    """The part of a chain's state that keeps its rates. They are those from before the transition that fired last."""

    tree: SumTree
    fired: jax.Array

    @classmethod
    def of(cls, rates: jax.Array) -> "KeptRates":
        return cls(cached(SumTree.of(_nan_if_negative(rates))), jnp.int32(NOTHING))


class DependencyGraph(NamedTuple):
    """For no transition and then for each, a row of the rates that may have changed after it."""

    rows: np.ndarray

    @classmethod
    def if_sparse(
        cls, reads: Sequence[Collection[str]], changes: Iterable[Collection[str]], at_any_step: Collection[str]
    ) -> "DependencyGraph | None":
        """From the variables that each rate reads, that each transition changes, and that events set.

        Paths run in lockstep, so every event costs as much as the longest row. None if all the rates would cost less.
        """
        readers = defaultdict[str, set[int]](set)
        for index, variables in enumerate(reads):
            for variable in variables:
                readers[variable].add(index)
        longest = len(reads) / _RATES_FOR_A_READ / (_READS_FOR_A_RATE + reads_for_a_change(len(reads)))
        rows = []
        for changed in ((), *changes):
            rows.append(sorted(set[int]().union(*(readers[variable] for variable in (*changed, *at_any_step)))) or [0])
            if len(rows[-1]) > longest:
                return None
        width = max(map(len, rows))
        return cls(np.array([row + row[-1:] * (width - len(row)) for row in rows], np.int32))

    def updated(self, kept: KeptRates, rates: jax.Array) -> SumTree:
        """The tree of these rates. Rerolling sees that only a few of them are read, and works out only those."""
        places = jax.lax.dynamic_index_in_dim(self.rows, kept.fired + 1, keepdims=False, allow_negative_indices=False)
        changed = jax.lax.stop_gradient(rates.at[places].get(mode="clip", wrap_negative_indices=False))
        return cached(kept.tree.with_weights(places, _nan_if_negative(changed)))


def _nan_if_negative(rates: jax.Array) -> jax.Array:
    """So that the total alone shows whether any rate is wrong."""
    return jnp.where(rates >= 0, rates, np.nan)
