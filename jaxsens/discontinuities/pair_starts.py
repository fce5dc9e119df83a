"""At which decisions pairs of phantoms start.

A decision of size s gets a pair with chance π = min(1, r s), and that pair's weight is divided by π, so the sum keeps
its expectation (Horvitz and Thompson, 1952) however r was chosen from what has gone before. After n steps with C
decisions of total size S, where a pair lasts L steps on average, pairs take `slots` steps for each of the path's if

    r = slots × n / (L S),   or r = ∞ where even all C of them would take no more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class PairBudget(NamedTuple):
    """One lane's running counts of steps, decisions and pairs, which set the rate r at which pairs start."""

    steps: jax.Array  # n
    decisions: jax.Array  # C
    size: jax.Array  # S
    pairs: jax.Array
    pair_steps: jax.Array

    @classmethod
    def blank(cls, size: float = 0.0, length: float = 1.0) -> "PairBudget":
        """The budget at the start of a path.

        The guesses at a step's `size` and a pair's `length` keep the path from spending it all on its first decisions.
        """
        return cls(*(jnp.full((), x, float) for x in (0, 0, size, 0, length - 1)))

    def with_step(self, sizes: jax.Array, counts: jax.Array) -> "PairBudget":
        steps, decisions, size = (jnp.where(counts, increment, 0) for increment in (1, (sizes > 0).sum(), sizes.sum()))
        return self._replace(steps=self.steps + steps, decisions=self.decisions + decisions, size=self.size + size)

    def rate(self, slots: int) -> jax.Array:
        affordable = slots * self.steps * (self.pairs + 1) / (self.pair_steps + 1)
        return jnp.where(affordable >= self.decisions, jnp.inf, affordable / self.size)


def chances(sizes: jax.Array, rate: jax.Array) -> jax.Array:
    return jnp.where(sizes > 0, jnp.minimum(rate * sizes, 1), 0.0)


def decision_at(point: jax.Array, chances: jax.Array) -> jax.Array:
    """With a step's chances laid end to end, the decision that holds this point; their number if none does.

    The points u, u + 1, u + 2, ... for one uniform u then take each decision with its own chance, and at most once.
    """
    return (jnp.cumsum(chances) <= point).sum(dtype=jnp.int32)
