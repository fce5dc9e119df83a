"""How long a finite chain spends in each state in the long run. Each result has the shape (terms, states)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxsens.errors import InputError, UnstableError
from jaxsens.exact import elimination
from jaxsens.exact.terms import Terms

# A linear solve is fast, but loses about as many digits as the expected number of jumps has.
FEW_JUMPS, MAX_JUMPS = 1e6, 1e9


def until_stopped(terms: Terms, matrices: list[sparse.csr_array], stops: np.ndarray) -> np.ndarray:
    """The expected time in each state before the stop, and for a stopping state the chance of ending there."""
    if not all(stops[members].all() for members in closed_classes(matrices[0])):
        raise UnstableError("the chain may never meet the stopping condition; give Until a time limit.")

    def by_elimination() -> np.ndarray:
        """A chain that starts again one unit of time after each stop has a steady state in these proportions."""
        ends = np.flatnonzero(stops)
        restarts = sparse.csr_array((np.ones(len(ends)), (0 * ends, ends)), matrices[0].shape)
        weights = elimination.weights(
            terms, [matrices[0] + restarts, *matrices[1:]], elimination.in_a_band(matrices), 0
        )
        return terms.quotient(weights, weights[:, stops].sum(1, keepdims=True))

    return _solve(terms, [matrices[0] - sparse.diags_array(1.0 * stops), *matrices[1:]], 0, by_elimination)


def stationary(terms: Terms, matrices: list[sparse.csr_array], recurrent: np.ndarray) -> np.ndarray:
    """The stationary distribution and its derivatives, not necessarily normalised."""

    def by_elimination() -> np.ndarray:
        order = elimination.in_a_band(matrices)
        weights = elimination.weights(terms, matrices, order, order[np.isin(order, recurrent)][-1])
        return terms.quotient(weights, weights.sum(1, keepdims=True))

    size = matrices[0].shape[0]
    slow = 1e-10 * (-matrices[0].diagonal().min() or 1.0)
    rough = splu((slow * sparse.eye_array(size) - matrices[0]).tocsc()).solve(1.0 * (np.arange(size) == recurrent[0]))
    anchor = recurrent[rough[recurrent].argmax()]
    is_anchor = 1.0 * (np.arange(size) == anchor)
    others = [sparse.diags_array(1 - is_anchor) @ matrix for matrix in matrices]  # the anchor's balance is redundant
    return _solve(terms, [others[0] - sparse.diags_array(is_anchor), *others[1:]], anchor, by_elimination)


def closed_classes(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of states that communicate and are never left."""
    count, labels = connected_components(matrix, connection="strong")
    target, source = matrix.nonzero()
    left = set(labels[source[labels[source] != labels[target]]])
    members = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    return [members[label] for label in range(count) if label not in left]


def _solve(
    terms: Terms, matrices: list[sparse.csr_array], start: int, by_elimination: Callable[[], np.ndarray]
) -> np.ndarray:
    """The solution x, with its derivatives, of matrix @ x = -1 at `start` and 0 elsewhere.

    For a stiff chain, where a linear solve would lose digits, the answer comes from `by_elimination()`.
    """
    exits = -matrices[0].diagonal()
    try:
        factors = splu((-matrices[0]).tocsc())
        jumps = abs(factors.solve(exits, trans="T")).max()
    except RuntimeError:  # singular, to rounding
        jumps = math.inf
    if not jumps < FEW_JUMPS:
        try:
            with np.errstate(all="ignore"):
                times = by_elimination().astype(float)
            if not np.isfinite(times).all():
                raise InputError("the time that the chain takes to stop is too long for a float: over 1.8e308.")
            return times
        except elimination.OutOfReach as reason:
            if not jumps < MAX_JUMPS:
                raise InputError(
                    f"the chain takes over {MAX_JUMPS:g} jumps to stop or to mix, so rounding would spoil a linear "
                    f"solve, and {reason}. Truncate lower, narrow wrt, or use a time horizon."
                ) from None
    solution = [factors.solve(1.0 * (np.arange(len(exits)) == start))]
    for index in range(1, len(matrices)):
        solution.append(factors.solve(sum(matrices[a] @ solution[b] for a, b in terms.pairs(index) if a)))
    return np.array(solution)
