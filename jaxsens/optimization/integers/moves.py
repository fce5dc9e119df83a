"""Which moves to make together, taking their effects to add up: a small integer program."""

from collections.abc import Mapping

import numpy as np

Move = tuple[int, int]  # a variable, and its change
_NODES = 200
_PER_MOVE, _PER_MISS = 1e-4, 1e4  # costs, where the greatest effect on the objective is one


def best_moves(effects: Mapping[Move, np.ndarray], misses: np.ndarray, sizes: np.ndarray, most: int) -> list[Move]:
    """Choose at most `most` moves, and at most one for each variable.

    The first aim is to bring the constraints' misses to zero, or nearest to it, and the second to lower the objective.
    Effects and misses are by target, the objective first. `sizes` weigh one constraint's miss against another's.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # it is slow to import

    if not effects:
        return []
    moves, table = list(effects), np.array(list(effects.values())).T
    costs = table[0] / max(abs(table[0]).max(), 1e-300) + _PER_MOVE
    rows, missed, count = table[1:] / sizes[:, None], misses[1:] / sizes, len(sizes)
    variables = np.array([variable for variable, _ in moves])
    choices = np.r_[variables == np.unique(variables)[:, None], np.ones((1, len(moves)))]
    limits = [
        LinearConstraint(np.c_[choices, np.zeros((len(choices), count))], ub=np.r_[np.ones(len(choices) - 1), most]),
        *([LinearConstraint(np.c_[rows, -np.eye(count)], ub=-missed)] if count else []),
    ]
    solution = milp(
        np.r_[costs, np.full(count, _PER_MISS)],
        integrality=np.r_[np.ones(len(moves)), np.zeros(count)],
        bounds=Bounds(0, np.r_[np.ones(len(moves)), np.maximum(missed, 0)]),
        constraints=limits,
        options={"node_limit": _NODES},
    )
    return [] if solution.x is None else [move for move, taken in zip(moves, solution.x, strict=False) if taken > 0.5]
