"""The feasible region of the bounds, simplices and deterministic constraints, and the projection on to it.

A projection is a quadratic program, which Clarabel solves (Goulart and Chen, 2024). One is enough where the
constraints are linear in their epigraph form. Otherwise it is repeated from each result, as in Newton's method.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsens.optimization.deterministic import Deterministic
from jaxsens.optimization.epigraph import Linearised
from jaxsens.optimization.space import Space

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ATTEMPTS = 40
_ON_A_BOUND, _ZERO = 1e-7, 1e-10  # of the step; an interior-point method ends about so far inside, and errs by so much
_STUCK = 1e-6  # of the miss; a shorter step towards a region that cannot be reached is not taken
_SUM_TOLERANCE, _FAR = 1e-12, 1e3
_PENALTY = 1e4  # on a miss that cannot be avoided, or on one of a target, where a move of one scale costs one
_SETUP_SECONDS, _ENTRY_SECONDS = 3e-4, 1.5e-6  # counted, for one program and for each entry of its matrix


class Projected(NamedTuple):
    point: np.ndarray
    is_feasible: bool  # if not, the point is as near to feasible as could be found


class _Program(NamedTuple):
    """The constraints `rows @ d ≤ limits` of a projection, the equalities first. A step d is in units of the scale."""

    key: tuple[object, ...]
    rows: "csr_array"
    order: np.ndarray  # which of all the possible rows these are
    norms: np.ndarray  # that they were divided by
    equalities: int
    solver: Any

    def scaled(self, limits: np.ndarray, step: float) -> tuple[np.ndarray, float]:
        """Its rows' limits in units of the step that is needed, and that unit.

        The solver's error grows with the largest limit, so one that is far beyond any step is brought nearer.
        """
        limits = limits[self.order] / self.norms
        unit = max(step, abs(limits[: self.equalities]).max(initial=0), -limits.min(initial=0)) or 1.0
        return np.minimum(limits / unit, _FAR), unit


class Region:
    """The points of a tied space that meet the deterministic constraints."""

    def __init__(self, space: Space, deterministic: Deterministic) -> None:
        self.space, self.deterministic = space, deterministic
        self._columns = np.searchsorted(deterministic.variables, space.indices)
        self._program: _Program | None = None

    @property
    def seconds(self) -> float:
        """The counted work of a projection."""
        return _SETUP_SECONDS + _ENTRY_SECONDS * (self._program.rows.nnz if self._program else 0)

    def contains(self, vector: np.ndarray, point: np.ndarray) -> bool:
        """`vector` gives the parameters that are not variables. The point must be within its bounds."""
        is_on_simplices = (abs(self.space.simplices @ point - 1) <= _SUM_TOLERANCE).all()
        return bool(is_on_simplices) and self.meets_constraints(vector, point)

    def meets_constraints(self, vector: np.ndarray, point: np.ndarray) -> bool:
        return not self.deterministic.broken(self._placed(vector, point)).any()

    def _placed(self, vector: np.ndarray, point: np.ndarray) -> np.ndarray:
        placed = vector.copy()
        placed[self.space.indices] = point
        return placed

    def project(self, vector: np.ndarray, point: np.ndarray, scale: np.ndarray) -> Projected:
        """A feasible point near this one, each coordinate counting in its `scale`. For a polytope it is the nearest."""
        here = self.space.project(point)
        for _ in range(_ATTEMPTS):
            if self.contains(vector, here):
                return Projected(here, True)
            before, here = here, self.towards(vector, point, scale, here)
            if np.array_equal(before, point := here):
                break
        return Projected(here, self.contains(vector, here))

    def towards(self, vector: np.ndarray, point: np.ndarray, scale: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The projection of `point` on to the constraints as they are linearised at `start`."""
        if (linearised := self._linearised(vector, start)) is None:
            return start
        program, limits = self._prepared(linearised, scale), self._limits(linearised, start)
        wanted = (point - start) / scale
        scaled, unit = program.scaled(limits, abs(wanted).max())
        program.solver.update(q=np.pad(-wanted / unit, (0, program.rows.shape[1] - len(wanted))), b=scaled)
        if _is_solved(solution := program.solver.solve()):
            active = program.order[np.array(solution.s) < _ON_A_BOUND]
            on_bounds = np.isin(len(limits) - 2 * len(point) + np.arange(2 * len(point)), active).reshape(2, -1)
            end = self._snapped(start + unit * scale * np.array(solution.x[: len(point)]), unit * scale, *on_bounds)
        elif abs(step := self._least_missing(program, scaled)).max() > _STUCK:
            end = self.space.project(start + unit * scale * step)
        else:
            return start
        return self._where_defined(vector, start, end)

    def _where_defined(self, vector: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The end of a step, which is halved while a constraint is undefined there, as a logarithm is at zero."""
        for _ in range(_ATTEMPTS):
            if np.isfinite(self.deterministic.misses(self._placed(vector, end))).all():
                break
            end = (start + end) / 2
        return end

    def step_towards(
        self, vector: np.ndarray, point: np.ndarray, scale: np.ndarray, gradients: np.ndarray, misses: np.ndarray
    ) -> np.ndarray:
        """The shortest step within the region that removes these misses of linear functions, or comes closest."""
        from scipy import sparse

        norms = np.linalg.norm(gradients * scale, axis=1)
        if not norms.any() or (linearised := self._linearised(vector, point)) is None:
            return np.zeros(len(point))
        slopes, misses = (gradients * scale)[norms > 0] / norms[norms > 0, None], misses[norms > 0] / norms[norms > 0]
        program, count = self._prepared(linearised, scale), len(misses)
        slopes = sparse.csr_array(np.pad(slopes, ((0, 0), (0, program.rows.shape[1] - len(point)))))
        rows = sparse.block_array([[slopes, -sparse.eye_array(count)], [program.rows, None]])
        weights = np.r_[self._weights(program.rows), np.full(count, _PENALTY)]
        limits, unit = program.scaled(self._limits(linearised, point), abs(misses).max())
        solution = _solver(weights, rows, np.r_[-misses / unit, limits], count + program.equalities).solve()
        return unit * scale * np.array(solution.x[: len(point)]) * _is_solved(solution)

    def _linearised(self, vector: np.ndarray, point: np.ndarray) -> Linearised | None:
        return self.deterministic.epigraph.linearised(self._placed(vector, point))

    def _weights(self, rows: "csr_array") -> np.ndarray:
        """The cost of each column's step: the variables count, and the epigraph's t do not."""
        return 1.0 * (np.arange(rows.shape[1]) < len(self._columns))

    def _limits(self, linearised: Linearised, point: np.ndarray) -> np.ndarray:
        """For all the possible rows: the constraints', the simplices', and the upper and lower bounds'."""
        space = self.space
        return np.concatenate([-linearised.values, 1 - space.simplices @ point, space.high - point, point - space.low])

    def _prepared(self, linearised: Linearised, scale: np.ndarray) -> _Program:
        """The matrix and its solver, which are kept while only the limits change."""
        from scipy import sparse

        key, old = (linearised.jacobian, linearised.kept.tobytes(), scale.tobytes()), self._program
        if old is not None and old.key[0] is key[0] and old.key[1:] == key[1:]:
            return old
        space, count = self.space, len(scale)
        of_variables = linearised.jacobian[:, self._columns] * scale
        of_tops = linearised.jacobian[:, len(self.deterministic.variables) :]
        steps = sparse.diags_array(scale)
        rows = sparse.block_array(
            [
                [of_variables, of_tops * _scales_of_tops(of_variables, of_tops)],
                *([block, None] for block in (sparse.csr_array(space.simplices * scale), steps, -steps)),
            ],
            format="csr",
        )
        norms, sums = abs(rows).max(1).toarray().ravel(), np.ones(len(space.simplices), bool)
        kept = np.r_[linearised.kept, sums, np.isfinite(space.high), np.isfinite(space.low)] & (norms > 0)
        is_equality = np.r_[linearised.equalities, sums, np.zeros(2 * count, bool)]
        order = np.r_[np.flatnonzero(kept & is_equality), np.flatnonzero(kept & ~is_equality)]
        rows, equalities = sparse.csr_array(rows[order] / norms[order, None]), int((kept & is_equality).sum())
        solver = _solver(self._weights(rows), rows, np.ones(len(order)), equalities)
        self._program = _Program(key, rows, order, norms[order], equalities, solver)
        return self._program

    def _snapped(self, point: np.ndarray, scale: np.ndarray, on_high: np.ndarray, on_low: np.ndarray) -> np.ndarray:
        """The solver's point, put exactly on the bounds that it has reached, on the simplices, and on zero."""
        space, is_zero = self.space, abs(point) < _ZERO * scale
        point = space.project(np.select([on_low, on_high, is_zero], [space.low, space.high, 0.0], point))
        free = space.simplices * scale * ~(on_low | on_high | is_zero)
        return space.project(point + (1 - space.simplices @ point) / np.maximum(free.sum(1), 1e-300) @ free)

    def _least_missing(self, program: _Program, limits: np.ndarray) -> np.ndarray:
        """The step that misses the deterministic constraints least, within the bounds and on the simplices."""
        from scipy import sparse

        relaxed = np.flatnonzero(program.order < len(self.deterministic))
        slacks = sparse.eye_array(len(program.order), format="csc")[:, relaxed]
        weights = np.r_[self._weights(program.rows) / _PENALTY, np.ones(len(relaxed))]
        solution = _solver(weights, sparse.hstack([program.rows, slacks]), limits, program.equalities).solve()
        return np.array(solution.x[: len(self._columns)]) * _is_solved(solution)


def _scales_of_tops(of_variables: "csr_array", of_tops: "csr_array") -> np.ndarray:
    """How far each of the epigraph's t moves with the variables, judged from the row where that is least."""
    effects, entries, scales = abs(of_variables).sum(1), of_tops.tocoo(), np.full(of_tops.shape[1], np.inf)
    ratios = effects[entries.row] / abs(entries.data)
    np.minimum.at(scales, entries.col, np.where(ratios > 0, ratios, np.inf))
    known = scales[np.isfinite(scales)]
    return np.where(np.isfinite(scales), scales, np.median(known) if len(known) else 1.0)


def _solver(weights: np.ndarray, rows: Any, limits: np.ndarray, equalities: int) -> Any:
    """For the least of Σ weights × d² / 2, with `rows @ d` at the first limits and under the rest."""
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.equilibrate_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    settings.max_threads, settings.direct_solve_method = 1, "qdldl"  # so that every run gives the same numbers
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    squares = sparse.csc_matrix(sparse.diags_array(weights))
    return clarabel.DefaultSolver(squares, 0 * weights, sparse.csc_matrix(rows), limits, cones, settings)


def _is_solved(solution: Any) -> bool:
    return str(solution.status) in ("Solved", "AlmostSolved")
