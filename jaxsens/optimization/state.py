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
    widths: np.ndarray | None = None  # of simultaneous perturbations, if those give the gradients
    iterations: int = 0
    seconds: float = FIRST_SECONDS  # of counted work in the next stage
    room: int = 1
    samples: int = 0  # that had been simulated when it was stored
    settled: bool = False
    travelling: bool = True
    rejected: float = 0.0  # the latest stage's share of iterations
    points: list[np.ndarray] = field(default_factory=list)  # by stage and iteration
    values: list[np.ndarray] = field(default_factory=list)
    other_ends: list[np.ndarray] = field(default_factory=list)  # the variables' values, from each of the other starts

    def stored(self) -> dict[str, object]:
        *carried, outside = self.carry._replace(optimizer=jax.tree.leaves(self.carry.optimizer))
        return vars(self) | {"carry": carried, "outside": outside}

    def restored(self, stored: dict[str, Any]) -> "SearchState":
        """The stored state, with this one's kind of optimiser. What an older format lacks is as in this one."""
        stored = dict(stored)
        outside = stored.pop("outside", self.carry.outside)
        carry = Carry._make([*stored["carry"][:8], stored["carry"][-1], outside])  # format 1 has one more field
        optimizer = jax.tree.unflatten(jax.tree.structure(self.carry.optimizer), carry.optimizer)
        widths = self.widths if self.widths is None or stored.get("widths") is None else stored["widths"]
        return replace(SearchState(**stored), carry=carry._replace(optimizer=optimizer), widths=widths)
