"""Intervals that allow for the error of fitted parameters.

With g a value's gradient and Σ the parameters' covariance, they add the variance gᵀΣg (Cheng and Holland, 1997). A
value is seldom linear over so wide a range, so the interval's ends come from runs at θ ± z Σg / √(gᵀΣg).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxsens.analyses.input_covariance import InputCovariance
from jaxsens.analyses.rows import collect
from jaxsens.diagnostics.warnings import listed
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError, MethodError, UnstableError
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import Plan
from jaxsens.planning.planner import Planner
from jaxsens.planning.points import Points, difference
from jaxsens.planning.request import Request
from jaxsens.progress import Status
from jaxsens.records import SIMULATION, Row
from jaxsens.runs.session import PATIENCE, Session
from jaxsens.runs.stopping import Goal
from jaxsens.stats.groups import Summary

_SHARE, _LEAST_SECONDS = 0.25, 0.1  # of the main run's counted work, for the gradient and for each end
_PARALLEL = 0.98  # a cosine; values whose directions are so close share their runs
_MOST_DIRECTIONS = 12
_NOTE = "The values' intervals include the error of the fitted parameters. Those of the derivatives do not."
_UNSTABLE = (
    "within the error of the fitted parameters the system may be unstable, so the interval has no end on one side. "
    "Only more data can narrow it."
)
_LINEAR = "the interval takes the value to be linear in the fitted parameters, since {}."
_NOISY = "the gradient is too noisy to tell the error from the fitted parameters well. Take more samples."


def with_input_error(
    fields: dict[str, Any],
    goals: Sequence[Goal],
    bound_study: BoundStudy,
    vector: np.ndarray,
    inputs: InputCovariance,
    session: Session,
    plan: Plan | None,
) -> dict[str, Any]:
    """The fields of a result, as `collect` gave them for these goals, with the inputs' error in its values."""
    spent = max(goal.run.samples * goal.run.sample_seconds for goal in goals)
    options = replace(session.options, samples=max(goal.run.samples for goal in goals), rel_error=None, audit=False)
    widening = _Widening(
        bound_study, vector, inputs, session.spawn(options, PATIENCE), max(_SHARE * spent, _LEAST_SECONDS)
    )
    try:
        if not session.interrupted:
            return widening.applied(fields, plan)
    except KeyboardInterrupt:
        session.interrupted = True
    left_out = "The intervals leave out the error of the fitted parameters, since the run was interrupted."
    return fields | {"warnings": (*fields["warnings"], left_out)}


@dataclass
class _Widening:
    """Each further run takes about `seconds` of counted work, and no more samples than the session's options give."""

    bound_study: BoundStudy
    vector: np.ndarray
    inputs: InputCovariance
    session: Session
    seconds: float
    warnings: list[str] = field(default_factory=list)

    def applied(self, fields: dict[str, Any], plan: Plan | None) -> dict[str, Any]:
        rows, names = list(fields["rows"]), [self.bound_study.layout.elements[i] for i in self.inputs.elements]
        places = [place for place, row in enumerate(rows) if row.wrt is None]
        values, root = [rows[place] for place in places], self.inputs.root
        gradients, noise = self._gradients(rows, values, names, plan)
        errors = gradients @ root  # each value's, split over independent sources
        variances = np.square(errors).sum(1) + [row.stderr**2 for row in values]
        self._warn(values, noise**2 @ np.square(root).sum(1) > variances / 4, _NOISY)
        for place, row, of_inputs, variance, changes in zip(
            places, values, gradients * (errors @ root.T), variances, self._changes(values, errors), strict=True
        ):
            shares = dict(
                zip([*names, SIMULATION], (np.r_[of_inputs, row.stderr**2] / (variance or 1)).tolist(), strict=True)
            )
            rows[place] = self._widened(row, math.sqrt(variance), changes, shares)
        more_errors = np.zeros((len(rows), errors.shape[1]))
        more_errors[places] = errors
        return fields | {
            "rows": tuple(rows),
            "errors": np.hstack([fields["errors"], more_errors]),
            "warnings": tuple(dict.fromkeys([*fields["warnings"], *self.warnings])),
            "notes": (*fields["notes"], _NOTE),
        }

    def _warn(self, values: Sequence[Row], flags: np.ndarray, text: str) -> None:
        self.warnings += listed([row.label for row in values], flags, text)

    def _widened(self, row: Row, stderr: float, changes: np.ndarray, shares: Mapping[str, float]) -> Row:
        """On each side, the two errors add in quadrature."""
        least, most = self.bound_study.study.measures[row.measure].bounds
        low = row.estimate - math.hypot(row.estimate - row.low, min(changes.min(), 0))
        high = row.estimate + math.hypot(row.high - row.estimate, max(changes.max(), 0))
        return replace(
            row, stderr=stderr, low=max(low, least), high=min(high, most), extra={**row.extra, "shares": shares}
        )

    def _gradients(
        self, rows: Sequence[Row], values: Sequence[Row], names: Sequence[str], plan: Plan | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """By value and uncertain element, the derivative and its standard error. Those not in `rows` get a run."""
        known = {(row.measure, row.time, row.wrt): row for row in rows}
        pairs = zip(self.inputs.elements, names, strict=True)
        if lacking := sorted(i for i, name in pairs if (values[0].measure, values[0].time, name) not in known):
            session = self.session.spawn(self.session.options)
            try:
                goals, _ = run_with_fallback(
                    Planner(self.bound_study, self.vector, lacking, 1, session, plan), Request(), seconds=self.seconds
                )
            except MethodError as error:
                raise MethodError(f"uncertainty needs each value's gradient, but {error}") from None
            if session.interrupted:
                raise KeyboardInterrupt
            known = {
                (row.measure, row.time, row.wrt): row for row in collect(goals, self.bound_study, session)["rows"]
            } | known
        table = [[known[value.measure, value.time, name] for name in names] for value in values]
        return np.array([[row.estimate for row in line] for line in table]), np.array(
            [[row.stderr for row in line] for line in table]
        )

    def _changes(self, values: Sequence[Row], errors: np.ndarray) -> np.ndarray:
        """By value, its changes at the two ends of the parameters' interval along its own direction."""
        z, sizes = float(ndtri((1 + self.session.options.confidence) / 2)), np.linalg.norm(errors, axis=1)
        changes, is_waiting = z * sizes[:, None] * np.array([-1.0, 1.0]), sizes > 0
        directions, ends = errors / np.where(is_waiting, sizes, 1)[:, None], _Ends(self, values)
        for _ in range(_MOST_DIRECTIONS):
            if not is_waiting.any():
                break
            direction = directions[is_waiting.argmax()]
            cosines = directions @ direction
            is_served, is_waiting = is_waiting & (abs(cosines) >= _PARALLEL), is_waiting & (abs(cosines) < _PARALLEL)
            for column, side in enumerate((-z, z)):
                linear = side * errors @ direction
                try:
                    change = ends.change(side * self.inputs.root @ direction, linear)
                except UnstableError:
                    change = np.copysign(np.inf, linear)
                    self._warn(values, is_served, _UNSTABLE)
                except JaxsensError as error:
                    change = linear
                    self._warn(values, is_served, _LINEAR.format(f"at one of its ends {str(error).rstrip('.')}"))
                changes[is_served, column] = change[is_served] / abs(cosines[is_served])
        self._warn(
            values, is_waiting, _LINEAR.format(f"only {_MOST_DIRECTIONS} directions are run; take fewer measures")
        )
        return changes


class _Ends:
    """Runs at other parameters, beside one at the fitted ones on the same random numbers."""

    def __init__(self, widening: _Widening, values: Sequence[Row]) -> None:
        self._widening, self._points = widening, Points(widening.bound_study, widening.session)
        self._rows = [self._points.estimator.places[row.measure, row.time, ()] for row in values]
        self._centre: tuple[int, Summary] | None = None

    def change(self, shift: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Each value's change under this shift of the uncertain elements: the linear one, unless a run refutes it."""
        widening, points = self._widening, self._points
        widening.session.report(lambda: Status("running at the ends of the fitted parameters' interval"))
        share, vector = self._in_range(shift)
        if self._centre is None:
            run = points.open(widening.vector)
            size = min(
                max(int(widening.seconds / run.sample_seconds), run.first_samples),
                widening.session.options.samples or 0,
            )
            self._centre = size, points.grow(run, size)
        change = difference(points.grow(points.open(vector), self._centre[0]), self._centre[1])
        estimate, stderr = change.estimate[self._rows], change.stderr[self._rows]
        return np.where(abs(estimate - share * linear) > stderr, estimate, share * linear)

    def _in_range(self, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """The most of the shift that leaves the parameters valid, as where a rate stays positive; and those."""
        widening, fault = self._widening, None
        for share in np.linspace(1, 0.05, 20).tolist():
            vector = widening.vector.copy()
            vector[list(widening.inputs.elements)] += share * shift
            try:
                widening.bound_study.check(vector)
                return share, vector
            except InputError as error:
                fault = fault or error
        assert fault is not None
        raise fault
