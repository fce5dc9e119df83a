"""Which moves to make together, taking their effects to add up: a small integer program."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxsens.optimization.space import Space

Move = tuple[int, int]  # a variable, and its change
_NODES, _ROUNDS = 200, 100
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
        options={"node_limit": _NODES, "presolve": False},  # after its presolve, HiGHS may print to stdout
    )
    return [] if solution.x is None else [move for move, taken in zip(moves, solution.x, strict=False) if taken > 0.5]


def nearest_feasible(
    values: np.ndarray, space: Space, misses_at: Callable[[tuple[int, ...]], np.ndarray]
) -> np.ndarray:
    """Whole numbers near these values, at which no miss is positive if moves that add up can arrange it."""

    def misses(point: np.ndarray) -> np.ndarray:
        return misses_at(tuple(map(int, point)))

    point, stride = space.nearest_whole(values), 1
    for _ in range(_ROUNDS):
        if not (violation := np.maximum(here := misses(point), 0).sum()) or not np.isfinite(violation):
            break
        effects = {}
        for variable, change in np.ndindex(len(point), 2):
            end = space.nearest_whole(point + (np.arange(len(point)) == variable) * stride * (2 * change - 1))
            effect = np.r_[np.square(end - values).sum() - np.square(point - values).sum(), misses(end) - here]
            if end[variable] != point[variable] and np.isfinite(effect).all():
                effects[variable, int(end[variable] - point[variable])] = effect
        sizes = np.abs([effect[1:] for effect in effects.values()] or [here]).max(0)
        moves = dict(best_moves(effects, np.r_[0, here], np.where(sizes > 0, sizes, 1.0), len(point)))
        moved = point + [moves.get(variable, 0) for variable in range(len(point))]
        if np.maximum(misses(moved), 0).sum() < violation:
            point, stride = moved, 2 * stride
        elif not (stride := stride // 2):
            break
    return point
