"""A stationary law by the elimination of Grassmann, Taksar and Heyman (1985), with its derivatives.

Removing a state shares the jumps into it among the states that it leads to. A state's total rate is summed from its
jumps, so no probability comes from a subtraction, and each keeps its digits however small it is or slowly the chain
mixes. The states are put in a band, and only those within its width of the next to go are held, in a dense front.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxsens.exact.terms import Terms

MAX_WORK, MAX_KEPT = 2e9, 3e7  # multiplications, and numbers
_NO_EXPONENT = -(2**30)


class OutOfReach(Exception):
    """Elimination would take too much time or memory, or a probability is too small for any float."""


def in_a_band(matrices: list[sparse.csr_array]) -> np.ndarray:
    """An order of the states that gives the generator a narrow band (reverse Cuthill-McKee)."""
    links = sum(map(abs, matrices[1:]), abs(matrices[0]))
    return np.asarray(reverse_cuthill_mckee(sparse.csr_matrix(links + links.T), symmetric_mode=True))


def weights(terms: Terms, matrices: list[sparse.csr_array], order: np.ndarray, anchor: int) -> np.ndarray:
    """The unnormalised stationary distribution and its derivatives, shaped (terms, states), in long doubles.

    The states are eliminated in the given order, except `anchor`, which stays. Every state must lead to it.
    """
    order = np.r_[order[order != anchor], anchor]
    place, count = order.argsort(), len(order) - 1
    entries = [matrix.tocoo() for matrix in matrices]
    parts = [
        (np.full(entry.nnz, term), place[entry.col], place[entry.row], entry.data) for term, entry in enumerate(entries)
    ]
    term, source, target, rate = map(np.concatenate, zip(*parts, strict=True))
    banded = (source < count) & (target < count)
    width = 1 + int(abs(source - target)[banded].max(initial=0))
    kept = len(matrices) * count * (width + 1)
    for size, limit, what in ((3 * kept * (width + 1), MAX_WORK, "multiplications"), (kept, MAX_KEPT, "numbers")):
        if size > limit:
            raise OutOfReach(
                f"{len(order):,} states in a band of {width:,} are too many to eliminate one by one ({size:.3g} "
                f"{what}; the limit is {limit:g})"
            )
    slots = np.r_[np.arange(count) % width, width]
    # A jump joins the front when the first of its two states is about to go.
    step = np.where(source == target, count, np.minimum(source, target))
    by_step = step.argsort()
    joining = np.split(by_step, np.searchsorted(step[by_step], np.arange(1, count + 1)))[:count]
    front = np.zeros((len(matrices), width + 1, width + 1), np.longdouble)
    inflows = np.zeros((count, len(matrices), width + 1), np.longdouble)
    try:
        with np.errstate(all="raise"):
            for state, jumps in enumerate(joining):
                front[term[jumps], slots[source[jumps]], slots[target[jumps]]] += rate[jumps]
                inflows[state] = _remove(terms, front, slots[state])
    except FloatingPointError:
        raise OutOfReach("the chance of some passage is too small for a float") from None
    return _substitute(terms, inflows, slots)[:, place]


def _remove(terms: Terms, front: np.ndarray, slot: int) -> np.ndarray:
    """Eliminate the state in `slot`. Return the time spent in it per unit of time in each remaining state."""
    front[:, slot, slot] = 0
    inflow = terms.quotient(front[:, :, slot], front[:, slot].sum(1, keepdims=True))
    front += terms.product(inflow[:, :, None], front[:, None, slot])
    front[:, slot] = front[:, :, slot] = 0
    return inflow


def _substitute(terms: Terms, inflows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Back-substitution: each state's weight, from the last state to the first.

    Each weight has its own binary exponent, so that very unlikely states do not underflow and zero those beyond them.
    """
    mantissas, exponents = np.zeros((inflows.shape[1], len(slots)), np.longdouble), np.full(len(slots), _NO_EXPONENT)
    mantissas[0, -1], exponents[-1] = 1, 0
    holders = np.full(inflows.shape[2], len(slots) - 1)  # the state in each slot
    with np.errstate(under="ignore"):
        for state in reversed(range(len(inflows))):
            feeding = np.flatnonzero(inflows[state].any(0))
            top = exponents[holders[feeding]].max(initial=_NO_EXPONENT)
            shares = terms.product(mantissas[:, holders[feeding]], inflows[state][:, feeding])
            total = np.ldexp(shares, exponents[holders[feeding]] - top).sum(1)
            if total.any():
                shift = int(np.frexp(abs(total).max())[1])
                mantissas[:, state], exponents[state] = np.ldexp(total, -shift), top + shift
            holders[slots[state]] = state
        return np.asarray(np.ldexp(mantissas, exponents - exponents.max()))
