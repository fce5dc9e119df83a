"""Opening the checkpoint of a search, including one from before deterministic constraints were kept apart."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsens.errors import JaxsensError
from jaxsens.optimization.budget import Budget
from jaxsens.optimization.checking import Checker
from jaxsens.optimization.descent import Saving
from jaxsens.optimization.problem import Problem
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.session import Meter, Session


@dataclass(frozen=True)
class Checkpointing:
    path: str | os.PathLike[str]
    problem: Problem
    session: Session
    options: Mapping[str, object]  # that a checkpoint must agree in
    methods: str  # a fingerprint of the user's own

    def open(self, start: np.ndarray, more: Mapping[str, object]) -> Saving:
        (bound_study, bounds), start = self.problem.identity(), self._before_projection(start)
        asked = {"analysis": "optimize", **bounds, "variables": repr(self.problem.variables.continuous)}
        checkpoint = Checkpoint(
            self.path, bound_study, start, {**asked, **more, **self.options}, self.session, self.methods
        )
        stored = checkpoint.load()
        return Saving(stored and _migrated(self.problem, stored), checkpoint.save)

    def _before_projection(self, start: np.ndarray) -> np.ndarray:
        """A checkpoint holds the start as it would be with no deterministic constraint, if the model runs there."""
        problem, space = self.problem, self.problem.variables.every
        if not problem.deterministic.targets or problem.variables.integer or space.has_bounded_simplex:
            return start
        session = self.session.spawn(self.session.options)
        session.meter = Meter()  # it is no part of the search
        checker = Checker(
            problem.bound_study,
            problem.vector,
            space,
            problem.simulated,
            session,
            Budget(math.inf, session.meter, False),
        )
        try:
            return checker.at(space.values(checker.usable_start()[0]))
        except JaxsensError:
            return start


def _migrated(problem: Problem, stored: dict[str, Any]) -> dict[str, Any]:
    """Before format 3, deterministic constraints were simulated like the rest, and so have columns and multipliers."""
    kept, values = problem.is_simulated, stored["values"]
    if kept.all() or not values or np.shape(values[0])[-1] != len(kept):
        return stored
    stored = stored | {"values": [columns[..., kept] for columns in values]}
    if "carry" not in stored:  # an integer search
        return stored
    space = problem.variables.every  # in which a weight was held as its logarithm
    point, accepted, optimizer, multipliers, sizes, units, previous, noise, *rest = stored["carry"]
    carry = [*map(space.values, (point, accepted)), optimizer, multipliers[kept[1:]], sizes[kept], units[kept[1:]]]
    best = space.values(stored["best"])
    return stored | {
        "carry": [*carry, previous[kept], noise[kept], *rest],
        "scale": np.where(space.weights, space.tied().scale(best) * stored["scale"] / 3, stored["scale"]),
        "best": best,
        "gradients": stored["gradients"][kept],
        "points": list(map(space.values, stored["points"])),
    }
