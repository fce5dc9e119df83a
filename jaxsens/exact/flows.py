"""A chain's transient distribution (its law) and the derivatives of that, shaped (terms, states)."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.integrate import DOP853

from jaxsens.errors import InputError
from jaxsens.exact.states import CUT, Space
from jaxsens.exact.tables import Phase, Tables, refuse_corner
from jaxsens.exact.terms import Terms
from jaxsens.exact.timeline import Timeline

MAX_WORK = 1e10  # multiplications
_RELATIVE, _ABSOLUTE = 1e-11, 1e-17  # the errors that a step of the forward equations may make


class Passage(NamedTuple):
    law: np.ndarray  # at its end
    spent: np.ndarray  # the expected time in each state
    dropped: np.ndarray  # (terms,): the expected number of jumps that were dropped at the cut


def generators(terms: Terms, space: Space) -> list[sparse.csr_array]:
    """The transposed generator and its derivatives: one matrix for each term, to multiply a column of probabilities."""
    jumps, size = space.jumps, len(space.states)
    rates = terms.product(space.rates[:, jumps.sources, jumps.transitions], jumps.chances)
    moves = (jumps.targets != CUT) & (jumps.targets != jumps.sources)
    sources, targets = jumps.sources[moves], jumps.targets[moves]
    places = np.r_[targets, sources], np.r_[sources, sources]
    matrices = [sparse.csr_array((np.r_[x, -x], places), (size, size)) for x in rates[:, moves]]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def dropped_jumps(terms: Terms, space: Space, spent: np.ndarray) -> np.ndarray:
    sources, _, transitions, chances = (field[..., space.jumps.targets == CUT] for field in space.jumps)
    return terms.product(spent[:, sources], terms.product(space.rates[:, sources, transitions], chances)).sum(1)


def _in_blocks(terms: Terms, matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The block matrix that maps a vector's stacked terms to those of `matrix @ vector`, by the product rule."""
    height, width = matrices[0].shape
    links = [(index, b, matrices[a].tocoo()) for index in range(len(matrices)) for a, b in terms.pairs(index)]
    parts = [(block.data, block.row + index * height, block.col + b * width) for index, b, block in links]
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, (rows, columns)), (len(matrices) * height, len(matrices) * width))


def _too_long(jumps: float, most: float, states: int) -> InputError:
    return InputError(
        f"the horizon holds {jumps:.3g} jumps at the chain's fastest rate, too many for {states:,} states: the "
        f"limit of {MAX_WORK:g} multiplications allows {max(most, 0):.3g}. Shorten it, truncate lower, narrow "
        "wrt, or use SteadyState()."
    )


class Uniformised:
    """A solver for the transient distribution by uniformisation, for rates that do not depend on time."""

    def __init__(self, terms: Terms, space: Space, duration: float) -> None:
        matrices, self._terms, self._space = generators(terms, space), terms, space
        self._rate = 1.05 * max(-matrices[0].diagonal().min(), 1 / (duration or 1))
        blocks = _in_blocks(terms, matrices)
        self._step = blocks / self._rate + sparse.eye_array(blocks.shape[0])
        if self._rate * duration > (most := MAX_WORK / (self._step.nnz + 5000) - 40):
            raise _too_long(self._rate * duration, most, len(space.states))

    def advance(self, start: np.ndarray, first: float, last: float) -> Passage:
        jumps = self._rate * (last - first)
        counts = np.arange(math.ceil(jumps + 10 * math.sqrt(jumps) + 40))
        chances = stats.poisson.pmf(counts, jumps)
        law, final, integral = start.ravel(), np.zeros(start.size), np.zeros(start.size)
        for chance, stay in zip(chances / chances.sum(), stats.poisson.sf(counts, jumps) / self._rate, strict=True):
            final += chance * law
            integral += stay * law
            law = self._step @ law
        spent = integral.reshape(start.shape)
        return Passage(final.reshape(start.shape), spent, dropped_jumps(self._terms, self._space, spent))


class Integrated:
    """A Runge-Kutta solver of the forward equations, for rates that depend on time.

    It restarts at each of `Timeline.cells`, so that it steps over no jump or pulse in a rate.
    """

    def __init__(self, tables: Tables, timeline: Timeline, space: Space, phase: Phase) -> None:
        self._tables, self._terms, self._space = tables, tables.terms, space
        self._columns = [list(tables.model.transitions).index(name) for name in tables.timed]
        self._going = np.flatnonzero(~space.stops)
        # Pad to a power of 4, so that JAX compiles for only a few shapes.
        padded = np.resize(self._going if len(self._going) else 0, 4 ** math.ceil(math.log(len(space.states), 4)))
        self._states = space.states[padded]
        self._cells, self._spread = timeline.cells(self._states, *phase), self._spreading()
        self._evaluations_left = MAX_WORK / (self._spread.nnz + 10 * space.rates.size + 50_000)
        inside = self._cells @ [0.618034, 0.381966]
        fastest = [self._rates(time)[0].sum(1).max() for time in inside]
        self._jumps = float(np.diff(self._cells)[:, 0] @ fastest)
        if 4 * self._jumps > self._evaluations_left:
            raise _too_long(self._jumps, self._evaluations_left / 4, len(space.states))
        for time in inside[np.diff(self._cells)[:, 0] > 1e-6 * phase[1]]:  # a narrower one may be a corner in time
            for position in tables.kinked_in_time:
                refuse_corner(functools.partial(self._timed_rates, time), self._terms, position)

    def _spreading(self) -> sparse.csr_array:
        """The matrix from the probability flow through each (state, transition) to each state's net inflow.

        Each term has one more row, for the flow that is dropped at the truncation.
        """
        (sources, targets, transitions, chances), (_, size, width) = self._space.jumps, self._space.rates.shape
        flows, cut = sources * width + transitions, targets == CUT
        places = np.r_[np.where(cut, size, targets), sources], np.r_[flows, flows]
        matrices = [sparse.csr_array((np.r_[x, -x * ~cut], places), (size + 1, size * width)) for x in chances]
        for matrix in matrices:
            matrix.eliminate_zeros()
        return _in_blocks(self._terms, matrices)

    def _timed_rates(self, time: float, point: np.ndarray) -> np.ndarray:
        return np.asarray(self._tables.rates_at(point, self._states, np.float64(time)))[:, : len(self._going)]

    def _rates(self, time: float) -> np.ndarray:
        rates, timed = self._space.rates.copy(), self._timed_rates(time, self._terms.point)
        if (bad := ~np.isfinite(timed).all(0) | (timed[0] < 0)).any():
            state, column = np.argwhere(bad)[0]
            raise InputError(
                f"transition {self._tables.timed[column]!r} has a negative or undefined rate, or no derivative, at "
                f"time {time:g} {self._tables.describe(self._states[state])}."
            )
        rates[:, self._going[:, None], self._columns] = timed
        return rates

    def _slope(self, cell: np.ndarray, start: float, since: float, unknowns: np.ndarray) -> np.ndarray:
        """The right-hand side of the ODE. Each term's unknowns are its law, its dropped jumps and its time spent."""
        self._evaluations_left -= 1
        law = unknowns.reshape(len(self._terms.all), -1)[:, : len(self._space.states)]
        flows = self._terms.product(self._rates(min(max(start + since, cell[0]), cell[1])), law[..., None])
        return np.concatenate([(self._spread @ flows.ravel()).reshape(len(law), -1), law], axis=1).ravel()

    def advance(self, start: np.ndarray, first: float, last: float) -> Passage:
        size, unknowns = start.shape[1], np.c_[start, np.zeros(len(start)), 0 * start]
        units = [math.prod(self._terms.scales[list(term)]) for term in self._terms.all]
        absolute = np.repeat(_ABSOLUTE / np.array(units), unknowns.shape[1])
        absolute[unknowns.shape[1] :] *= 100  # a derivative of zero may be a difference of large flows
        edges = np.r_[first, np.clip(self._cells[1:, 0], first, last), last]
        for index in np.flatnonzero(np.diff(edges) > 0):
            slope = functools.partial(self._slope, self._cells[index], edges[index])
            solver = DOP853(slope, 0, unknowns.ravel(), edges[index + 1] - edges[index], rtol=_RELATIVE, atol=absolute)
            while solver.status == "running" and self._evaluations_left > 0:
                solver.step()
            if solver.status != "finished":
                raise InputError(
                    f"the rates are too fast, or change too fast, for exact.chain to get past time "
                    f"{edges[index] + solver.t:g} within its limit of {MAX_WORK:g} multiplications. Shorten the "
                    "horizon, truncate lower or narrow wrt."
                )
            unknowns = solver.y.reshape(unknowns.shape)
        return Passage(unknowns[:, :size], unknowns[:, size + 1 :], unknowns[:, size])
