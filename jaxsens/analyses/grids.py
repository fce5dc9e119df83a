"""Points in the parameters, as a user gives them: a grid as a dict of lists, or a list of dicts."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError

Points = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def listed_points(bound_study: BoundStudy, what: str, points: Points | None, most: int) -> list[dict[str, Any]]:
    if isinstance(points, Mapping) and points:
        axes = {name: list(_axis(bound_study, name, values)) for name, values in points.items()}
        count = math.prod(map(len, axes.values()))
        points = [
            dict(zip(axes, combination, strict=True))
            for combination in itertools.islice(itertools.product(*axes.values()), most + 1)
        ]
    else:
        count = len(points) if isinstance(points, Sequence) and all(isinstance(p, Mapping) for p in points) else 0
    if not 1 <= count <= most:
        raise InputError(f"{what} needs 1 to {most:,} points, as a dict of lists or a list of dicts; it has {count:,}.")
    return [{name: np.asarray(value).tolist() for name, value in point.items()} for point in points]  # type: ignore[union-attr]


def _axis(bound_study: BoundStudy, name: str, values: Any) -> Iterator[object]:
    """A parameter's values. One value needs no list round it."""
    size = len(bound_study.layout.select(name))
    is_one = (
        not isinstance(values, Iterable)
        or isinstance(values, str)
        or (size > 1 and np.size(np.asarray(values)) == size)
    )
    return iter([values] if is_one else values)


def vector_at(bound_study: BoundStudy, vector: np.ndarray, point: Mapping[str, Any]) -> np.ndarray:
    changed = bound_study.layout.changed(vector, point)
    try:
        bound_study.check(changed)
    except JaxsensError as error:
        raise type(error)(f"at {describe(point)}: {error}") from error
    return changed


def describe(point: Mapping[str, object]) -> str:
    return " and ".join(f"{name} = {value}" for name, value in point.items()) or "the given parameters"
