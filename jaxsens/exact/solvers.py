"""How long a finite chain spends in each state, with derivatives. Each result has the shape (terms, states)."""

import math

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxsens.errors import InputError, UnstableError
from jaxsens.exact.states import Space
from jaxsens.exact.terms import Terms

MAX_WORK = 1e10  # multiplications in a uniformisation
MAX_JUMPS = 1e9  # a linear solve loses about as many digits as the expected number of jumps has


def generators(space: Space) -> list[sparse.csr_array]:
    """Each term of the transposed generator, which moves a column of probabilities."""
    size = len(space.targets)
    source, kind = np.nonzero((space.targets >= 0) & (space.targets != np.arange(size)[:, None]))
    places = np.r_[space.targets[source, kind], source], np.r_[source, source]
    matrices = [sparse.csr_array((np.r_[x, -x], places), (size, size)) for x in space.rates[:, source, kind]]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def transient(
    terms: Terms, matrices: list[sparse.csr_array], start: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """The law after `time` and its integral up to then, by uniformisation of the chain and its derivatives."""
    if time == 0:
        return start, 0 * start
    rate = 1.05 * max(-matrices[0].diagonal().min(), 1 / time)
    jumps, size = rate * time, start.shape[1]
    links = [(index, b, matrices[a].tocoo()) for index in range(len(matrices)) for a, b in terms.pairs(index)]
    parts = [(block.data / rate, block.row + index * size, block.col + b * size) for index, b, block in links]
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    step = sparse.csr_array((data, (rows, columns)), (start.size, start.size)) + sparse.eye_array(start.size)
    if (jumps + 40) * (step.nnz + 5000) > MAX_WORK:
        raise InputError(
            f"the horizon holds {jumps:.3g} jumps at the chain's fastest rate, too many for {size:,} states. "
            "Shorten it, truncate lower, narrow wrt, or use SteadyState()."
        )
    counts = np.arange(math.ceil(jumps + 10 * math.sqrt(jumps) + 40))
    chances = stats.poisson.pmf(counts, jumps)
    law, final, integral = start.ravel(), np.zeros(start.size), np.zeros(start.size)
    for chance, stay in zip(chances / chances.sum(), stats.poisson.sf(counts, jumps) / rate, strict=True):
        final += chance * law
        integral += stay * law
        law = step @ law
    return final.reshape(start.shape), integral.reshape(start.shape)


def until_stopped(terms: Terms, matrices: list[sparse.csr_array], stops: np.ndarray) -> np.ndarray:
    """The expected time in each state before the stop, and for a stopping state the chance of ending there."""
    if not all(stops[members].all() for members in closed_classes(matrices[0])):
        raise UnstableError("the chain may never meet the stopping condition; give Until a time limit.")
    return _solve(terms, [matrices[0] - sparse.diags_array(1.0 * stops), *matrices[1:]], 0)


def stationary(terms: Terms, matrices: list[sparse.csr_array], recurrent: np.ndarray) -> np.ndarray:
    """The long-run time in each state, for each unit of time in the likeliest one."""
    size = matrices[0].shape[0]
    slow = 1e-10 * (-matrices[0].diagonal().min() or 1.0)
    rough = splu((slow * sparse.eye_array(size) - matrices[0]).tocsc()).solve(1.0 * (np.arange(size) == recurrent[0]))
    anchor = recurrent[rough[recurrent].argmax()]
    is_anchor = 1.0 * (np.arange(size) == anchor)
    others = [sparse.diags_array(1 - is_anchor) @ matrix for matrix in matrices]  # the anchor's balance is redundant
    return _solve(terms, [others[0] - sparse.diags_array(is_anchor), *others[1:]], anchor)


def closed_classes(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of states that communicate and are never left."""
    count, labels = connected_components(matrix, connection="strong")
    target, source = matrix.nonzero()
    left = set(labels[source[labels[source] != labels[target]]])
    members = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
    return [members[label] for label in range(count) if label not in left]


def _solve(terms: Terms, matrices: list[sparse.csr_array], start: int) -> np.ndarray:
    """Every term of x, where matrix @ x is -1 at `start` and 0 elsewhere."""
    stiff = InputError(
        f"the chain takes over {MAX_JUMPS:g} jumps to stop or to mix, so rounding would spoil the answer. "
        "Use a time horizon."
    )
    try:
        factors = splu((-matrices[0]).tocsc())
    except RuntimeError as error:
        raise stiff from error
    exits = -matrices[0].diagonal()
    if not np.all(abs(factors.solve(exits, trans="T")) < MAX_JUMPS):
        raise stiff
    found = [factors.solve(1.0 * (np.arange(len(exits)) == start))]
    for index in range(1, len(matrices)):
        found.append(factors.solve(sum(matrices[a] @ found[b] for a, b in terms.pairs(index) if a)))
    return np.array(found)
