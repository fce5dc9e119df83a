"""The horizons, or the parameter values, that `compare` runs its methods at."""

import inspect
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses.grids import Points, describe, listed_points, vector_at
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.horizons import Horizon, Steps, Time, Until
from jaxsens.planning.binding import Names, bind
from jaxsens.study import Function, PlainFunction, Study

MAX_CASES = 50
Horizons = Iterable[float | Horizon]


class Case(NamedTuple):
    """A study at one horizon and one point."""

    bound_study: BoundStudy
    vector: np.ndarray
    extra: Mapping[str, object]  # for its rows
    place: str  # for its messages, such as " at horizon 10"; empty where there is no sweep


def cases(
    study: Study | Function, params: PyTree, measures: Names, horizons: Horizons | None, at: Points | None
) -> tuple[list[Case], np.ndarray]:
    """The cases, and the vector of the parameters as they were given."""
    if horizons is not None and at is not None:
        raise InputError("sweep either horizons or parameter values (at), not both.")
    if horizons is None:
        bound_study, vector = bind(study, params, measures)
        if at is None:
            return [Case(bound_study, vector, {}, "")], vector
        points = listed_points(bound_study, "at", at, MAX_CASES)
        moved = [(vector_at(bound_study, vector, point), {"at": point}, f" at {describe(point)}") for point in points]
        return [Case(bound_study, *case) for case in moved], vector
    horizons = horizons.tolist() if isinstance(horizons, np.ndarray | jax.Array) else horizons
    given = list(horizons) if isinstance(horizons, Iterable) and not isinstance(horizons, str) else []
    lengths = list(map(_length, given))
    if not 1 <= len(given) <= MAX_CASES or len(set(lengths)) < len(given):
        raise InputError(f"horizons must be a list of 1 to {MAX_CASES} horizons, each of its own length.")
    names = measures if measures is None or isinstance(measures, str) else list(measures)
    found = [
        Case(*bind(_lasting(study, horizon), params, names), {"horizon": length}, f" at horizon {length:.12g}")
        for horizon, length in zip(given, lengths, strict=True)
    ]
    return found, found[0].vector


def _length(horizon: object) -> float:
    length = horizon.n if isinstance(horizon, Steps) else horizon.t if isinstance(horizon, Time) else horizon
    length = horizon.time if isinstance(horizon, Until) else length
    if isinstance(length, bool) or not (isinstance(length, numbers.Real) and 0 < float(length) < np.inf):
        raise InputError(
            f"a horizon in a sweep is a positive number, Steps, Time or Until with a time; not {horizon!r}."
        )
    return int(float(length)) if float(length).is_integer() else float(length)


def _lasting(study: Study | Function, horizon: float | Horizon) -> Study | Function:
    """The study with this horizon. A number is a new length for its own."""
    if not isinstance(study, Study):
        return _with_third_argument(study, horizon)
    if isinstance(study.model, PlainFunction):
        return replace(study, model=PlainFunction(_with_third_argument(study.model.function, horizon)))
    if isinstance(horizon, Horizon):
        return replace(study, horizon=horizon)
    for kind, length in ((Steps, "n"), (Time, "t"), (Until, "time")):
        if isinstance(study.horizon, kind):
            return replace(study, horizon=replace(study.horizon, **{length: _length(horizon)}))  # type: ignore[arg-type]
    raise InputError("a steady state has no length to sweep. Give the study a finite horizon, or sweep a parameter.")


def _with_third_argument(function: Function, horizon: float | Horizon) -> Function:
    if isinstance(horizon, Horizon):
        raise InputError(f"a function's horizons are numbers, which it gets as a third argument; not {horizon!r}.")
    try:
        inspect.signature(function).bind(None, None, None)
    except (TypeError, ValueError):
        raise InputError("to sweep a function's horizon, give it a third argument: f(params, key, horizon).") from None
    return lambda params, key: function(params, key, _length(horizon))  # type: ignore[call-arg]
