"""The decision variables and their domain: intervals, simplices and whole numbers."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsens.arrays import Array, namespace
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.optimization.targets import given_fields
from jaxsens.parameters import Layout

_Array = TypeVar("_Array", bound=Array)
MAX_VARIABLES, MAX_INTEGERS = 10_000, 1000
_CROWD = 12
_LARGEST_WHOLE = 2**40
_LEAST_LOG_WEIGHT = -11.0  # beside the largest; a weight that falls this far can still come back
_NUDGE = 0.02  # of the scale
_KEYS = ("low", "high", "simplex", "integer")
_ENDS = (("low", -np.inf), ("high", np.inf))


class Variables(NamedTuple):
    """The decision variables: all together, and the continuous and the integer ones apart, where there are any."""

    every: "Space"
    continuous: "Space | None"
    integer: "Space | None"
    is_integer: dict[str, bool]  # by name

    @classmethod
    def of(cls, bound_study: BoundStudy, variables: Any) -> "Variables":
        """From the argument of `optimize`. Names alone have no bounds, and None means all the parameters."""
        layout = bound_study.layout
        if variables is None or isinstance(variables, str | list | tuple):
            names = layout.names if variables is None else [variables] if isinstance(variables, str) else variables
            variables = {str(name): {} for name in names}
        every = Space.of(layout, variables)
        is_integer = {name: domain.get("integer") or False for name, domain in variables.items()}
        for name, domain in variables.items():
            if not isinstance(is_integer[name], bool) or (is_integer[name] and domain.get("simplex")):
                raise InputError(f"variable {name!r}: integer must be true or false, and does not go with simplex.")
            if not is_integer[name] and not bound_study.counts.isdisjoint(layout.select(name)):
                raise InputError(f"variable {name!r} is a count of servers or places; give it integer = true.")
        if not any(is_integer.values()):
            return cls(every, every, None, is_integer)
        reals, wholes = ({k: v for k, v in variables.items() if is_integer[k] == flag} for flag in (False, True))
        integer = Space.of(layout, wholes)
        if len(integer.elements) > MAX_INTEGERS or (np.ceil(integer.low) > integer.high).any():
            raise InputError(
                f"there may be {MAX_INTEGERS:,} integer variables, each with a whole number within its bounds."
            )
        return cls(every, Space.of(layout, reals) if reals else None, integer, is_integer)

    @property
    def relaxed(self) -> "Space":
        """All the variables as real numbers, the integers being rounded only when the model runs."""
        every, rounded = self.every, np.isin(self.every.elements, self.integer.elements if self.integer else ())
        low, high = (
            np.where(rounded, np.ceil(every.low), every.low),
            np.where(rounded, np.floor(every.high), every.high),
        )
        return replace(every, low=low, high=high, rounded=rounded)


@dataclass(frozen=True, eq=False)
class Space:
    """The domain of the decision variables: a product of intervals and probability simplices.

    A point holds a bounded variable as it is, and a weight on a simplex as its logarithm. Where constraints tie the
    variables together, it holds them all as they are, and a `Region` projects it.
    """

    elements: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    simplices: np.ndarray  # (simplex, variable): which variables belong to it
    leaves: np.ndarray = field(repr=False)  # the array that each variable is an element of
    is_tied: bool = field(default=False, repr=False)
    rounded: np.ndarray | bool = field(default=False, repr=False)  # by variable

    @classmethod
    def of(cls, layout: Layout, variables: object) -> "Space":
        if not isinstance(variables, Mapping) or not variables:
            raise InputError(
                'variables must be a dict such as {"mu": {"low": 0.6, "high": 5}, "w": {"simplex": True}}.'
            )
        elements, low, high, groups = list[int](), list[float](), list[float](), []
        for name, domain in variables.items():
            indices, given = layout.select(name), given_fields(f"variable {name!r}", domain, _KEYS)
            given.pop("integer", None)
            is_simplex = given.pop("simplex", False)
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
            if is_simplex:
                _check_simplex(name, least, most)
                groups.append(indices)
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
    def has_bounded_simplex(self) -> bool:
        return bool((self.simplices * (np.isfinite(self.low) | np.isfinite(self.high))).any())

    def tied(self) -> "Space":
        """The same domain for a `Region`. A weight with no lower bound of its own is at least zero."""
        return replace(self, low=np.where(self.weights & np.isinf(self.low), 0.0, self.low), is_tied=True)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The variables that a point holds as logarithms."""
        return (self.simplices.sum(0) > 0) & (not self.is_tied)

    @property
    def is_unbounded(self) -> np.ndarray:
        """By variable, whether it has no bound at all."""
        return np.asarray(np.isinf(self.low) & np.isinf(self.high) & ~self.weights)

    @property
    def crowd(self) -> np.ndarray:
        """The variables with no bounds, where they are as many as the weights of a policy. They adapt as one."""
        return self.is_unbounded & (self.is_unbounded.sum() >= _CROWD)

    def into(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """All the parameters, with the variables at these values."""
        placed = np.array(vector)
        placed[self.indices] = np.where(self.rounded, np.round(values), values)
        return placed

    @functools.cached_property
    def indices(self) -> np.ndarray:
        return np.array(self.elements)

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
        if not self.weights.any():
            return xp.clip(point, self.low, self.high)
        largest = xp.where(self.simplices > 0, point, -xp.inf).max(1) @ self.simplices
        return xp.where(
            self.weights, xp.maximum(point - largest, _LEAST_LOG_WEIGHT), xp.clip(point, self.low, self.high)
        )

    def values(self, point: _Array) -> _Array:
        if not self.weights.any():
            return point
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
        directions = gradients - self._spread(gradients * values)
        return directions, xp.where(self.weights, values, xp.where(self.at_edge(point), 0.05, 1.0))

    def at_edge(self, point: _Array) -> _Array:
        return (point <= self.low) | (point >= self.high) | (self.weights & (point <= _LEAST_LOG_WEIGHT + 2))

    def scale(self, point: np.ndarray) -> np.ndarray:
        """A first guess at how far each coordinate may have to move."""
        width, nearest = self.high - self.low, np.minimum(point - self.low, self.high - point)
        size = np.maximum(abs(point), np.where(np.isfinite(nearest) & ~np.isfinite(width), nearest, 0))
        # The elements of an array with no bounds, such as a layer's weights, may each grow as large as the rest. Those
        # that a constraint ties, as a budget does, may each get an even share.
        power, counts = 1 if self.is_tied else 2, np.maximum(np.bincount(self.leaves), 1)
        typical = (np.bincount(self.leaves, abs(point) ** power) / counts)[self.leaves] ** (1 / power)
        size = np.where(np.isinf(nearest) | self.is_tied, np.maximum(size, typical), size)
        size = np.where(size > 0, size, np.where(np.isfinite(width), width / 4, 1.0))
        return np.where(self.weights, 3.0, np.minimum(size, width))

    @property
    def largest_scale(self) -> np.ndarray:
        return np.where(self.weights, 6.0, self.high - self.low)

    def nudged(self, point: np.ndarray, scale: np.ndarray, seed: int = 0) -> np.ndarray:
        """A point nearby, in a random direction that leaves any bound."""
        shift = np.random.default_rng(seed).uniform(-_NUDGE, _NUDGE, len(point)) * scale
        return self.project(point + np.where(self.project(point + shift) == point, -shift, shift))

    def scattered(self, point: np.ndarray, count: int, nearby: bool = False) -> list[np.ndarray]:
        """A Latin hypercube of points. Where the space is unbounded, they lie within four decades round `point`.

        Those that are `nearby` lie within 3.6 scales of it instead, and stop short of a bound, where models often fail.
        """
        generator, reach, points = np.random.default_rng(0), 2.0 if nearby else 5.0, []
        for u in (generator.permuted(np.tile(np.arange(count)[:, None], len(point)), axis=0) + 0.5) / count:
            finite, distance = np.isfinite(self.high - self.low), reach * (2 * u - 1)
            spread = np.where(finite, self.low, 0) + u * np.where(finite, self.high - self.low, 0)
            edge = self.project(far := point + self.scale(point) * np.sinh(distance))
            far = np.where(nearby & (far != edge), edge + (point - edge) * np.exp(-abs(distance)), far)
            points.append(self.project(np.where(self.weights, 1.2 * reach * u, np.where(finite, spread, far))))
        return points


def _check_simplex(name: str, low: np.ndarray, high: np.ndarray) -> None:
    low = np.where(np.isinf(low), 0.0, low)
    if len(low) < 2:
        raise InputError(f"variable {name!r}: a simplex needs two or more weights.")
    if (low >= high).any() or low.sum() > 1 + 1e-12 or high.sum() < 1 - 1e-12:
        raise InputError(
            f"variable {name!r}: the weights must add up to 1, but their lows add up to {low.sum():g} and their highs "
            f"to {high.sum():g}. Each low must be below its high, and is 0 unless given."
        )
