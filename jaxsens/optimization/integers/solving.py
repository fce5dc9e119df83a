"""The search over integer variables from start to finish, and what it says of its solution's neighbours."""

import math
from dataclasses import replace

import numpy as np

from jaxsens.optimization.checking import CHECK_SECONDS
from jaxsens.optimization.descent import Descent, Tuned
from jaxsens.optimization.integers.search import Position, WholeSearch
from jaxsens.optimization.integers.trials import Trials
from jaxsens.optimization.verdict import Solution
from jaxsens.runs.checkpoints import Checkpoint

ALLOWANCE = 45.0  # of counted work
PATIENCE = 100.0  # seconds, should that count be far too low
_NAMED = 12


def solve(trials: Trials, descent: Descent | None, iterations: int | None, saved: Checkpoint | None) -> Solution:
    """Run the integer search and return its solution.

    `descent` moves the continuous variables, if there are any. `iterations` then applies to its last search.
    """

    def tune(vector: np.ndarray) -> Tuned:
        assert descent is not None
        return descent.tune(vector, (search.at.vectors or [vector])[-1])

    trials.tune, search = tune if descent else None, WholeSearch(trials)
    if saved is not None and (stored := saved.load()) is not None:
        search.at = Position(**stored)
    save = (lambda at: saved.save(vars(at))) if saved else (lambda at: None)
    search.run(math.inf if descent or iterations is None else iterations, save)
    at, verdict = search.at, _about_neighbours(search)
    elements = sorted([*trials.space.elements, *(descent.space.elements if descent else ())])
    vector, history = trials.parameters(at.point), (np.array(at.vectors)[:, elements], np.array(at.values))
    size = trials.size(at.level) if trials.seconds(at.level) > CHECK_SECONDS else None
    moves, samples = len(at.vectors) - 1, trials.size(at.level)
    note = f"Moves of the integer search: {moves:,}. It judged the last point on {samples:,} samples."
    solution = Solution(vector, search.unmet, *history, _warnings(search), [note], verdict, size)
    if descent is None or trials.session.interrupted:
        return solution
    last = descent.solve(vector, iterations)
    warnings, notes = [*solution.warnings, *last.warnings], [note, *last.notes]
    return replace(solution, vector=last.vector, unmet=last.unmet, warnings=warnings, notes=notes, check_samples=None)


def _about_neighbours(search: WholeSearch) -> str:
    trials, moves = search.trials, search.open_moves()
    each = "one step away in " + (
        "an integer variable, with the others searched again" if trials.tune else "a variable"
    )
    if not moves:
        return f"Every neighbour, {each}, was shown to be worse or infeasible."
    names = [trials.bound_study.layout.elements[i] for i in trials.space.elements]
    named = [f"{names[variable]} = {search.at.point[variable] + change}" for variable, change in moves[:_NAMED]]
    more = f" and {len(moves) - _NAMED} more" if len(moves) > _NAMED else ""
    rivals = f"{', '.join(named)}{more} may be as good or better"
    return f"Not every neighbour, {each}, was shown to be worse or infeasible: {rivals}."


def _warnings(search: WholeSearch) -> list[str]:
    if search.trials.session.interrupted:
        return ["The search was interrupted; this is the best point so far."]
    if search.at.settled or not search.open_moves():
        return []
    return ["The search ran out of time, samples or iterations before it had settled, so better points may exist."]
