"""Intervals that allow for the error of fitted parameters.

With g a value's gradient and Σ the parameters' covariance, they add the variance gᵀΣg (Cheng and Holland, 1997). A
value is seldom linear over so wide a range, so the interval's ends come from further runs, in `input_range.py`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsens.analyses.input_covariance import InputCovariance
from jaxsens.analyses.input_range import RangeFinder, Ranges
from jaxsens.analyses.rows import collect
from jaxsens.diagnostics.warnings import listed
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import MethodError
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import Plan
from jaxsens.planning.planner import Planner
from jaxsens.planning.request import Request
from jaxsens.records import SIMULATION, Row
from jaxsens.runs.session import PATIENCE, Session
from jaxsens.runs.stopping import Goal

# Of the main run's counted work, or so many seconds if that is more: for the gradient, and for all the other runs.
_FOR_THE_GRADIENT, _FOR_THE_ENDS, _LEAST_SECONDS = 0.125, 0.5, 0.4
_FLAT = 0.01  # of a value's range; a gradient that explains less says nothing of where the error comes from
_NOTE = "The values' intervals include the error of the fitted parameters. Those of the derivatives do not."
_NOISY = "the gradient is too noisy to tell the error from the fitted parameters well. Take more samples."
_LEFT_OUT = "The intervals leave out the error of the fitted parameters, since the run was interrupted."


@dataclass(frozen=True)
class FittedParameters:
    """A study at parameters that have this covariance."""

    bound_study: BoundStudy
    vector: np.ndarray
    inputs: InputCovariance
    plan: Plan | None

    def widen(self, fields: dict[str, Any], goals: Sequence[Goal], session: Session) -> dict[str, Any]:
        """The fields of a result, as `collect` gave them for these goals, with the inputs' error in its values."""
        spent = max(_LEAST_SECONDS, *(goal.run.samples * goal.run.sample_seconds for goal in goals))
        options = replace(session.options, samples=max(goal.run.samples for goal in goals), rel_error=None, audit=False)
        try:
            if not session.interrupted:
                return self._widened(fields, session.spawn(options, PATIENCE), spent)
        except KeyboardInterrupt:
            session.interrupted = True
        return fields | {"warnings": (*fields["warnings"], _LEFT_OUT)}

    @property
    def _names(self) -> list[str]:
        return [self.bound_study.layout.elements[i] for i in self.inputs.elements]

    def _widened(self, fields: dict[str, Any], session: Session, seconds: float) -> dict[str, Any]:
        rows, root = list(fields["rows"]), self.inputs.root
        places = [place for place, row in enumerate(rows) if row.wrt is None]
        values = [rows[place] for place in places]
        gradients, noise = self._gradients(rows, values, session, _FOR_THE_GRADIENT * seconds)
        slopes = gradients @ root  # in independent sources of error
        ranges = RangeFinder(self.bound_study, self.vector, self.inputs, values, slopes, session).ranges(
            _FOR_THE_ENDS * seconds
        )
        parts, errors = _by_source(gradients * (slopes @ root.T), slopes, ranges)
        variances = parts.sum(1) + [row.stderr**2 for row in values]
        for place, row, of_inputs, variance, *changes in zip(
            places, values, parts, variances, *ranges[:2], strict=True
        ):
            shares = (np.r_[of_inputs, row.stderr**2] / (variance or 1)).tolist()
            rows[place] = self._row(
                row, math.sqrt(variance), changes, dict(zip([*self._names, SIMULATION], shares, strict=True))
            )
        is_noisy = noise**2 @ np.square(root).sum(1) > variances / 4
        labels, more_errors = [row.label for row in values], np.zeros((len(rows), errors.shape[1]))
        warnings = [
            text for flags, about in [(is_noisy, _NOISY), *ranges.warnings] for text in listed(labels, flags, about)
        ]
        more_errors[places] = errors
        return fields | {
            "rows": tuple(rows),
            "errors": np.hstack([fields["errors"], more_errors]),
            "warnings": tuple(dict.fromkeys([*fields["warnings"], *warnings])),
            "notes": (*fields["notes"], _NOTE),
        }

    def _row(self, row: Row, stderr: float, changes: Sequence[float], shares: Mapping[str, float]) -> Row:
        """On each side, the two errors add in quadrature."""
        (fall, rise), (least, most) = changes, self.bound_study.study.measures[row.measure].bounds
        low = max(row.estimate - math.hypot(row.estimate - row.low, fall), least)
        high = min(row.estimate + math.hypot(row.high - row.estimate, rise), most)
        return replace(row, stderr=stderr, low=low, high=high, extra={**row.extra, "shares": shares})

    def _gradients(
        self, rows: Sequence[Row], values: Sequence[Row], session: Session, seconds: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """By value and uncertain element, the derivative and its standard error. Those not in `rows` get a run."""
        pairs, given = zip(self.inputs.elements, self._names, strict=True), {row.wrt for row in rows}
        if lacking := sorted(element for element, name in pairs if name not in given):
            planner = Planner(self.bound_study, self.vector, lacking, 1, session.spawn(session.options), self.plan)
            try:
                goals, _ = run_with_fallback(planner, Request(), seconds=seconds)
            except MethodError as error:
                raise MethodError(f"uncertainty needs each value's gradient, but {error}") from None
            if planner.session.interrupted:
                raise KeyboardInterrupt
            rows = [*collect(goals, self.bound_study, planner.session)["rows"], *rows]
        known = {(row.measure, row.time, row.wrt): (row.estimate, row.stderr) for row in rows}
        table = np.array([[known[value.measure, value.time, name] for name in self._names] for value in values])
        return table[..., 0], table[..., 1]


def _by_source(parts: np.ndarray, slopes: np.ndarray, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
    """By value: each element's part of the variance, and the error split over independent sources.

    Where the gradient misses most of the range, as at an optimum, a quarter of that stands for the standard error.
    """
    spans, squares = ranges.rises - ranges.falls, np.square(np.nan_to_num(ranges.by_axis, posinf=0))
    is_flat = np.isfinite(spans) & (
        (np.linalg.norm(slopes, axis=1) < _FLAT * spans) | (3 * ranges.along_gradients < spans)
    )
    squares = np.where(squares.any(1, keepdims=True), squares, 1.0)
    stderrs = np.where(is_flat, spans / 4, 0.0)
    parts = np.where(is_flat[:, None], stderrs[:, None] ** 2 * squares / squares.sum(1, keepdims=True), parts)
    return parts, np.hstack([slopes * ~is_flat[:, None], np.diag(stderrs)[:, is_flat]])
