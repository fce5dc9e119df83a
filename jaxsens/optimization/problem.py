"""What to optimise: the objective, the constraints, and the space that the variables move in."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, namespace
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, unknown_name
from jaxsens.parameters import Layout
from jaxsens.records import row_label
from jaxsens.study import Study

_Array = TypeVar("_Array", bound=Array)
MAX_VARIABLES, MAX_INTEGERS, MAX_CONSTRAINTS = 10_000, 1000, 50
RAREST = 1e-5
_CROWD = 12
_LARGEST_WHOLE = 2**40
_LEAST_LOG_WEIGHT = -11.0  # beside the largest; a weight that falls this far can still come back


class Target(NamedTuple):
    """The objective, whose miss sign × (measure - bound) is minimised, or a constraint, whose miss must be ≤ 0."""

    measure: str
    sign: float
    bound: float = 0.0
    time: float | None = None

    @property
    def label(self) -> str:
        return row_label(self.measure, None, self.time)

    def describe(self) -> dict[str, object]:
        time = {} if self.time is None else {"time": self.time}
        return {"measure": self.measure, **time, "at_most" if self.sign > 0 else "at_least": self.bound}

    def tail(self, study: Study) -> float:
        """How near the bound is to an end of the measure's range, as a share of it; infinite if that is no concern."""
        low, high = study.measures[self.measure].bounds
        inside = low < self.bound < high and math.isfinite(high - low)
        return min(self.bound - low, high - self.bound) / (high - low) if inside else math.inf


def targets(study: Study, minimize: str | None, maximize: str | None, subject_to: Iterable[object]) -> list[Target]:
    """The objective, and then the constraints."""
    if (minimize is None) == (maximize is None):
        raise InputError("give exactly one of minimize and maximize, as the name of a measure.")
    objective, *more = study.select(str(minimize or maximize))
    if more:
        raise InputError(
            f"the objective {minimize or maximize!r} is an array; name one element, or reduce it to a number."
        )
    all_targets = [Target(objective, 1.0 if maximize is None else -1.0)]
    constraints = [subject_to] if isinstance(subject_to, Mapping) else list(subject_to)
    if len(constraints) > MAX_CONSTRAINTS:
        raise InputError(f"subject_to may hold at most {MAX_CONSTRAINTS} constraints.")
    for constraint in constraints:
        given = _fields("a constraint", constraint, ["measure", "at_most", "at_least"])
        if "measure" not in given or len(given) < 2:
            raise InputError(f"a constraint needs a measure, and at_most or at_least: {constraint!r}.")
        names = study.select(str(given.pop("measure")))
        for name, (key, bound) in itertools.product(names, given.items()):
            if not (isinstance(bound, numbers.Real) and math.isfinite(bound)):
                raise InputError(f"the bound on {name!r} must be a finite number, not {bound!r}.")
            low, high = study.measures[name].bounds
            if not low <= float(bound) <= high:
                raise InputError(f"the bound on {name!r} must lie between {low:g} and {high:g}, not {bound!r}.")
            all_targets.append(Target(name, 1.0 if key == "at_most" else -1.0, float(bound)))
            if all_targets[-1].tail(study) < RAREST:
                ends = f"{RAREST * (high - low):g} of {low:g} or {high:g}"
                raise InputError(f"the bound on {name!r} is within {ends}, too rare for plain sampling.")
    return all_targets


def at_each_time(bound_study: BoundStudy, given: Sequence[Target]) -> list[Target]:
    """The targets, with a constraint on a measure with times repeated for each time."""
    if len(parts := bound_study.parts([given[0].measure])) > 1:
        raise InputError(
            f"the objective {given[0].measure!r} has {len(parts)} times; reduce them with a derived measure."
        )
    return [target._replace(time=part.time) for target in given for part in bound_study.parts([target.measure])]


def _fields(what: str, given: object, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict with keys from {', '.join(keys)}, not {given!r}.")
    for key in given:
        if key not in keys:
            raise unknown_name(f"key of {what}", key, keys)
    return {key: value for key, value in given.items() if value is not None and value is not False}


def domains(layout: Layout, variables: Any) -> Any:
    """`variables` as a dict of domains by name. Names alone have no bounds, and None means all the parameters."""
    if variables is None or isinstance(variables, str | list | tuple):
        names = layout.names if variables is None else [variables] if isinstance(variables, str) else variables
        return {str(name): {} for name in names}
    return variables


def spaces(bound_study: BoundStudy, variables: object) -> tuple["Space | None", "Space | None", dict[str, bool]]:
    """The space of the continuous variables, that of the integer ones, and whether each name is an integer."""
    every = Space.of(bound_study.layout, variables)
    assert isinstance(variables, Mapping)
    is_whole = {name: domain.get("integer") or False for name, domain in variables.items()}
    for name, domain in variables.items():
        if not isinstance(is_whole[name], bool) or (is_whole[name] and domain.get("simplex")):
            raise InputError(f"variable {name!r}: integer must be true or false, and does not go with simplex.")
        if not is_whole[name] and not bound_study.counts.isdisjoint(bound_study.layout.select(name)):
            raise InputError(f"variable {name!r} is a count of servers; give it integer = true.")
    if not any(is_whole.values()):
        return every, None, is_whole
    parts = [{name: domain for name, domain in variables.items() if is_whole[name] == flag} for flag in (False, True)]
    whole = Space.of(bound_study.layout, parts[1])
    if len(whole.elements) > MAX_INTEGERS or (np.ceil(whole.low) > whole.high).any():
        raise InputError(
            f"there may be {MAX_INTEGERS:,} integer variables, each with a whole number within its bounds."
        )
    return Space.of(bound_study.layout, parts[0]) if parts[0] else None, whole, is_whole


@dataclass(frozen=True, eq=False)
class Space:
    """The domain of the decision variables: a product of intervals and probability simplices.

    A point holds a bounded variable as it is, and a weight on a simplex as its logarithm.
    """

    elements: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    simplices: np.ndarray  # (simplex, variable): which variables belong to it
    leaves: np.ndarray = field(repr=False)  # the array that each variable is an element of

    @classmethod
    def of(cls, layout: Layout, variables: object) -> "Space":
        if not isinstance(variables, Mapping) or not variables:
            raise InputError(
                'variables must be a dict such as {"mu": {"low": 0.6, "high": 5}, "w": {"simplex": True}}.'
            )
        elements, low, high, groups = list[int](), list[float](), list[float](), []
        for name, domain in variables.items():
            indices, given = layout.select(name), _fields(f"variable {name!r}", domain, _KEYS)
            given.pop("integer", None)
            if given.pop("simplex", False):
                if given or len(indices) < 2:
                    raise InputError(
                        f"variable {name!r}: a simplex needs two or more weights, and takes no low or high."
                    )
                groups.append(indices)
            try:
                least, most = (
                    np.asarray(given.get(key, x), float).ravel() + np.zeros(len(indices)) for key, x in _ENDS
                )
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"variable {name!r}: low and high must be one number, or one for each element."
                ) from error
            if len(least) != len(indices) or len(most) != len(indices) or not (least < most).all():
                raise InputError(f"variable {name!r}: low must be below high, with one bound or one for each element.")
            elements, low, high = [*elements, *indices], [*low, *least], [*high, *most]
        if len(set(elements)) < len(elements) or len(elements) > MAX_VARIABLES:
            raise InputError(f"name each variable once, and at most {MAX_VARIABLES:,} in all.")
        order = np.argsort(elements)
        simplices = np.array([np.isin(elements, group)[order] for group in groups], float).reshape(-1, len(order))
        return cls(
            tuple(sorted(elements)),
            np.array(low)[order],
            np.array(high)[order],
            simplices,
            np.array(layout.owners)[sorted(elements)],
        )

    @property
    def weights(self) -> np.ndarray:
        return self.simplices.sum(0) > 0

    @property
    def crowd(self) -> np.ndarray:
        """The variables with no bounds, where they are as many as the weights of a policy. They adapt as one."""
        free = np.isinf(self.low) & np.isinf(self.high) & ~self.weights
        return free & (free.sum() >= _CROWD)

    def into(self, vector: Array, values: _Array) -> _Array:
        """All the parameters, with the variables at these values."""
        if namespace(values) is not np:
            return cast(_Array, jnp.asarray(vector).at[np.array(self.elements)].set(values))
        placed = np.array(vector)
        placed[list(self.elements)] = values
        return cast(_Array, placed)

    def _spread(self, x: Array) -> Array:
        """For each weight, the sum of x over its simplex."""
        return x @ self.simplices.T @ self.simplices

    def point(self, values: np.ndarray) -> np.ndarray:
        """The nearest point to these values. A weight of zero starts small instead, so that it can grow."""
        weights = np.maximum(values, 0) * self.weights
        shares = weights / np.maximum(self._spread(weights), 1e-300)
        floor = 0.01 / np.maximum(self._spread(np.ones(len(values))), 1)
        return self.project(np.where(self.weights, np.log(np.maximum(shares, floor)), values))

    def project(self, point: _Array) -> _Array:
        xp = namespace(point)
        if not len(self.simplices):
            return xp.clip(point, self.low, self.high)
        largest = xp.where(self.simplices > 0, point, -xp.inf).max(1) @ self.simplices
        return xp.where(
            self.weights, xp.maximum(point - largest, _LEAST_LOG_WEIGHT), xp.clip(point, self.low, self.high)
        )

    def values(self, point: _Array) -> _Array:
        xp = namespace(point)
        weights = xp.where(self.weights, xp.exp(xp.where(self.weights, point, 0.0)), 0.0)
        return xp.where(self.weights, weights / xp.where(self.weights, self._spread(weights), 1.0), point)

    def nearest_whole(self, values: np.ndarray) -> np.ndarray:
        low, high = np.ceil(np.maximum(self.low, -_LARGEST_WHOLE)), np.floor(np.minimum(self.high, _LARGEST_WHOLE))
        return np.asarray(np.clip(np.round(values), low, high))

    def tidy(self, point: np.ndarray) -> np.ndarray:
        """The values, with the weights that have dwindled away set to zero."""
        return self.values(np.where(self.weights & (point < _LEAST_LOG_WEIGHT + 2), -np.inf, point))

    def directions(self, point: Array, gradients: Array) -> tuple[Array, Array]:
        """Gradients as directions for the point, and how strongly the measures feel a move in each coordinate.

        On a simplex this is mirror descent, so a small weight moves as readily as a large one.
        """
        xp, values = namespace(point), self.values(point)
        directions = gradients - self._spread(gradients * xp.where(self.weights, values, 0.0))
        return directions, xp.where(self.weights, values, xp.where(self.at_edge(point), 0.05, 1.0))

    def at_edge(self, point: _Array) -> _Array:
        return (point <= self.low) | (point >= self.high) | (self.weights & (point <= _LEAST_LOG_WEIGHT + 2))

    def scale(self, point: np.ndarray) -> np.ndarray:
        """A first guess at how far each coordinate may have to move."""
        width, nearest = self.high - self.low, np.minimum(point - self.low, self.high - point)
        size = np.maximum(abs(point), np.where(np.isfinite(nearest) & ~np.isfinite(width), nearest, 0))
        # The elements of an array with no bounds, such as a layer's weights, may each grow as large as the rest.
        typical = np.sqrt(np.bincount(self.leaves, point**2) / np.maximum(np.bincount(self.leaves), 1))[self.leaves]
        size = np.where(np.isinf(nearest), np.maximum(size, typical), size)
        size = np.where(size > 0, size, np.where(np.isfinite(width), width / 4, 1.0))
        return np.where(self.weights, 3.0, np.minimum(size, width))

    @property
    def largest_scale(self) -> np.ndarray:
        return np.where(self.weights, 6.0, self.high - self.low)

    def scattered(self, point: np.ndarray, count: int) -> list[np.ndarray]:
        """Points spread over the space, or over four decades round `point` where it is unbounded."""
        generator, points = np.random.default_rng(0), []
        for u in (generator.permuted(np.tile(np.arange(count)[:, None], len(point)), axis=0) + 0.5) / count:
            finite = np.isfinite(self.high - self.low)
            spread = np.where(finite, self.low, 0) + u * np.where(finite, self.high - self.low, 0)
            far = point + self.scale(point) * np.sinh(10 * u - 5)
            points.append(self.project(np.where(self.weights, 6 * u, np.where(finite, spread, far))))
        return points


_KEYS = ("low", "high", "simplex", "integer")
_ENDS = (("low", -np.inf), ("high", np.inf))


def named_measures(minimize: object, maximize: object, subject_to: object) -> list[str]:
    """The names in a problem that has not been checked yet."""
    bounds = subject_to if isinstance(subject_to, Sequence) else [subject_to]
    names = [minimize, maximize, *(bound.get("measure") for bound in bounds if isinstance(bound, Mapping))]
    return [name for name in names if isinstance(name, str)]
