"""Where a search has got to."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxsens.optimization.batches import FIRST_SECONDS
from jaxsens.optimization.lagrangian import Carry


@dataclass
class SearchState:
    """All that the search needs to go on after a restart. Checkpoints keep these fields by name."""

    carry: Carry
    scale: np.ndarray  # of each coordinate's steps
    best: np.ndarray  # the average point of the latest stage
    gradients: np.ndarray  # and its average gradients
    drift: np.ndarray  # from the stage before
    iterations: int = 0
    seconds: float = FIRST_SECONDS  # of counted work in the next stage
    room: int = 1
    samples: int = 0  # that had been simulated when it was stored
    settled: bool = False
    travelling: bool = True
    rejected: float = 0.0  # the latest stage's share of iterations
    points: list[np.ndarray] = field(default_factory=list)  # by stage and iteration
    values: list[np.ndarray] = field(default_factory=list)

    def stored(self) -> dict[str, object]:
        return vars(self) | {"carry": list(self.carry._replace(optimizer=jax.tree.leaves(self.carry.optimizer)))}

    def restored(self, stored: dict[str, Any]) -> "SearchState":
        """The stored state, with this one's kind of optimiser."""
        carry = Carry._make([*stored["carry"][:8], stored["carry"][-1]])  # format 1 has one more field between them
        optimizer = jax.tree.unflatten(jax.tree.structure(self.carry.optimizer), carry.optimizer)
        return replace(SearchState(**stored), carry=carry._replace(optimizer=optimizer))
