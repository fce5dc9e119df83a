"""How far each value moves while the fitted parameters stay within their error.

The parameters are θ + R u, where R Rᵀ is their covariance and u is no longer than z. A value's ends are first sought
along its own gradient. Runs in other directions then show what no gradient does, as at an optimum or near a kink.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsens.analyses.input_covariance import InputCovariance
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError, UnstableError
from jaxsens.planning.points import Points, difference
from jaxsens.progress import Status
from jaxsens.records import Row
from jaxsens.runs.session import Session
from jaxsens.stats.groups import Summary

_PARALLEL = 0.98  # a cosine; directions so close share their runs
_MOST_GRADIENTS, _MOST_AXES, _DIAGONALS = 12, 8, 2  # directions
_INSIDE = (0.75, 0.5, 0.25)  # of the way to an end that falls far short of the gradient's promise
_UNSTABLE = (
    "within the error of the fitted parameters the system is unstable, or too near it to simulate, so the interval has "
    "no end on one side. More data would narrow it."
)
_LINEAR = "the interval takes the value to be linear in the fitted parameters, since {}."


class Ranges(NamedTuple):
    """Each array has the values on its first axis."""

    falls: np.ndarray
    rises: np.ndarray
    along_gradients: np.ndarray  # the span between the two that the value's own direction gave
    by_axis: np.ndarray  # by element, the largest change where that alone is at an end; zero if it was not run
    warnings: list[tuple[np.ndarray, str]]  # each with the values that it concerns


class RangeFinder:
    """Runs at other parameters, beside one at the fitted ones on the same random numbers.

    `slopes` are the values' derivatives in u.
    """

    def __init__(
        self,
        bound_study: BoundStudy,
        vector: np.ndarray,
        inputs: InputCovariance,
        values: Sequence[Row],
        slopes: np.ndarray,
        session: Session,
    ) -> None:
        self._bound_study, self._vector, self._inputs, self._slopes = bound_study, vector, inputs, slopes
        self._session, self._points = session, Points(bound_study, session)
        self._rows = [self._points.estimator.places[row.measure, row.time, ()] for row in values]
        self._z, self._reach = float(ndtri((1 + session.options.confidence) / 2)), np.linalg.norm(slopes, axis=1)
        self._warnings: list[tuple[np.ndarray, str]] = []
        self._found: list[tuple[np.ndarray, Summary]] = []  # the changes in each direction that has been run

    def ranges(self, seconds: float) -> Ranges:
        """From runs that together take about so many seconds of counted work."""
        gradients, axes = list(self._gradient_directions()), self._axes()
        diagonals = np.random.default_rng(0).choice([-1.0, 1.0], (_DIAGONALS, self._slopes.shape[1]))
        diagonals[1] = diagonals[0] * np.resize([1, -1], len(diagonals[0]))
        self._start(seconds / (1 + 2 * (len(gradients) + len(axes) + _DIAGONALS)))
        falls, rises, by_axis = -self._z * self._reach, self._z * self._reach, np.zeros_like(self._slopes)
        for direction, is_served in gradients:
            along = self._slopes @ direction
            ends = [self._end(side * direction, is_served) for side in (-1, 1)]
            with np.errstate(all="ignore"):
                changes = np.array([0 * along, *(x for end in ends for x in end)]) * self._reach / abs(along)
            falls, rises = np.where(is_served, changes.min(0), falls), np.where(is_served, changes.max(0), rises)
        along_gradients = rises - falls
        for element, direction in [*axes.items(), *((None, one / np.linalg.norm(one)) for one in diagonals)]:
            for change in self._at_both_ends(direction):
                surely = np.sign(change.estimate) * np.maximum(abs(change.estimate) - 3 * change.stderr, 0)
                falls = np.where(surely < falls, change.estimate, falls)
                rises = np.where(surely > rises, change.estimate, rises)
                if element is not None:
                    by_axis[:, element] = np.maximum(by_axis[:, element], abs(surely))
        self._warnings.append((np.isinf(rises - falls), _UNSTABLE))
        return Ranges(falls, rises, along_gradients, by_axis, self._warnings)

    def _gradient_directions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each direction, with the values whose gradients point along it."""
        is_waiting = self._reach > 0
        units = self._slopes / np.where(is_waiting, self._reach, 1)[:, None]
        for _ in range(_MOST_GRADIENTS):
            if is_waiting.any():
                direction = units[is_waiting.argmax()]
                is_served = is_waiting & (abs(units @ direction) >= _PARALLEL)
                is_waiting = is_waiting & ~is_served
                yield direction, is_served
        self._warnings.append((is_waiting, _LINEAR.format(f"only {_MOST_GRADIENTS} gradients are followed")))

    def _axes(self) -> dict[int, np.ndarray]:
        """For the elements with the largest relative errors, the direction that moves each furthest."""
        errors = np.linalg.norm(self._inputs.root, axis=1)
        largest = np.argsort(abs(self._vector[list(self._inputs.elements)]) / errors, kind="stable")[:_MOST_AXES]
        return {place: self._inputs.root[place] / errors[place] for place in largest.tolist()}

    def _start(self, seconds: float) -> None:
        run = self._points.open(self._vector)
        affordable = max(int(seconds / run.sample_seconds), run.first_samples // 4)
        self._size = min(affordable, self._session.options.samples or affordable)
        self._centre = self._points.grow(run, self._size)

    def _end(self, direction: np.ndarray, is_served: np.ndarray) -> list[np.ndarray]:
        """The changes at an end, and on the way to it if need be. Each is linear unless its run refutes that."""

        def change(share: float) -> tuple[np.ndarray, np.ndarray]:
            linear = share * self._z * self._slopes @ direction
            try:
                found = self._change(share * direction)
            except JaxsensError as error:
                self._warnings.append((is_served, _LINEAR.format(f"at one of its ends {str(error).rstrip('.')}")))
                return linear, linear
            return np.where(abs(found.estimate - linear) > found.stderr, found.estimate, linear), linear

        end, linear = change(1.0)
        has_turned = is_served & (np.where(np.isfinite(end), end * linear, np.inf) < linear**2 / 3)
        return [end, *(change(share)[0] for share in _INSIDE if has_turned.any())]

    def _at_both_ends(self, direction: np.ndarray) -> Iterator[Summary]:
        for side in (-1, 1):
            try:
                yield self._change(side * direction)
            except JaxsensError:
                continue  # a value's own direction is the one that must run

    def _change(self, direction: np.ndarray) -> Summary:
        """Each value's change at u = z × direction. Where that is unstable, it is infinite on the gradient's side."""
        for earlier, change in self._found:
            if np.allclose(earlier, direction, atol=1e-9):
                return change
        self._session.report(lambda: Status("running at the ends of the fitted parameters' interval"))
        try:
            run = self._points.open(self._in_range(self._z * self._inputs.root @ direction))
            change = difference(self._points.grow(run, self._size), self._centre)
            change = change._replace(estimate=change.estimate[self._rows], errors=change.errors[self._rows])
        except UnstableError:
            along = self._slopes @ direction
            change = Summary(np.where(along == 0, 0, np.copysign(math.inf, along)), np.zeros((len(along), 1)), 1)
        self._found.append((direction, change))
        return change

    def _in_range(self, shift: np.ndarray) -> np.ndarray:
        """The shifted parameters. If the model refuses them, an element that has passed 0 or 1 stops just short."""
        elements, vector = list(self._inputs.elements), self._vector.copy()
        fitted, fault = self._vector[elements], None
        to_zero, to_one = (
            np.where(
                (fitted - end) * (fitted + shift - end) < 0, 0.99 * (end - fitted) / np.where(shift == 0, 1, shift), 1
            )
            for end in (0, 1)
        )
        shortest = np.minimum(to_zero, to_one)
        # The elements of a probability vector must all stop together.
        owners = np.array(self._bound_study.layout.owners)[elements]
        by_leaf = np.array([shortest[owners == owner].min() for owner in owners])
        for shares in (1, to_zero, shortest, by_leaf):
            vector[elements] = fitted + shares * shift
            try:
                self._bound_study.check(vector)
                return vector
            except InputError as error:
                fault = fault or error
        assert fault is not None
        raise fault
