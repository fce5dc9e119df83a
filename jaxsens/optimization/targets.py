"""The objective and the constraints, as the user gives them and as the search holds them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, unknown_name
from jaxsens.records import row_label
from jaxsens.study import Study

MAX_CONSTRAINTS = 200  # entries of `subject_to`, each of which may bound an array
RAREST = 1e-5  # of the bounds that plain sampling can meet
_RARE = 0.01  # under importance sampling, a search follows the logarithm of a mean that is beyond a smaller bound
RELATIONS = ("at_most", "at_least", "equals")


class Target(NamedTuple):
    """The objective, whose miss sign × (measure - bound) is minimised, or a constraint, whose miss must be ≤ 0.

    The miss of an equality must be zero.
    """

    measure: str
    sign: float
    bound: float = 0.0
    time: float | None = None
    is_equality: bool = False
    rare_end: float | None = None  # of the measure's range, where the bound is on a rare event

    @property
    def label(self) -> str:
        return row_label(self.measure, None, self.time)

    @property
    def relation(self) -> str:
        return "equals" if self.is_equality else "at_most" if self.sign > 0 else "at_least"

    def describe(self) -> dict[str, object]:
        time = {} if self.time is None else {"time": self.time}
        return {"measure": self.measure, **time, self.relation: self.bound}

    def tail(self, study: Study) -> float:
        """How near the bound is to an end of the measure's range, as a share of it; infinite if that is no concern."""
        low, high = study.measures[self.measure].bounds
        inside = low < self.bound < high and math.isfinite(high - low)
        return min(self.bound - low, high - self.bound) / (high - low) if inside else math.inf


def rarest_tail(targets: Sequence[Target], study: Study) -> float:
    """The smallest share of the paths that fall beyond a bound. A tilt makes that share large."""
    return min(target.tail(study) if target.rare_end is None else _RARE for target in targets)


class Bound(NamedTuple):
    """One relation in an entry of `subject_to`. Its measure may be an array, and its value then one too."""

    measure: str
    relation: str
    value: np.ndarray

    def on(self, elements: Sequence[str]) -> list[Target]:
        if self.value.size not in (1, len(elements)):
            raise InputError(
                f"the bound on {self.measure!r} has {self.value.size} numbers; give one, or one for each of its "
                f"{len(elements)} elements."
            )
        sign, values = -1.0 if self.relation == "at_least" else 1.0, np.resize(self.value, len(elements)).tolist()
        return [
            Target(name, sign, x, None, self.relation == "equals") for name, x in zip(elements, values, strict=True)
        ]


def bounds_in(subject_to: Any) -> list[Bound]:
    if isinstance(subject_to, str) or not isinstance(subject_to, Iterable):
        raise InputError('subject_to must be a list such as [{"measure": "late", "at_most": 0.05}].')
    constraints, bounds = [subject_to] if isinstance(subject_to, Mapping) else list(subject_to), []
    if len(constraints) > MAX_CONSTRAINTS:
        raise InputError(f"subject_to may hold at most {MAX_CONSTRAINTS} constraints. Each may bound a whole array.")
    for constraint in constraints:
        given = given_fields("a constraint", constraint, ["measure", *RELATIONS])
        if "measure" not in given or len(given) < 2 or ("equals" in given and len(given) > 2):
            raise InputError(f"a constraint needs a measure, and at_most or at_least, or else equals: {constraint!r}.")
        name = str(given.pop("measure"))
        bounds += [Bound(name, relation, _finite(name, value)) for relation, value in given.items()]
    return bounds


def _finite(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
        raise InputError(f"the bound on {name!r} must be a finite number, or one for each element, not {value!r}.")
    return array.astype(float)


def objective_name(minimize: str | None, maximize: str | None) -> str:
    if (minimize is None) == (maximize is None):
        raise InputError("give exactly one of minimize and maximize, as the name of a measure.")
    return str(maximize if minimize is None else minimize)


def objective_in(bound_study: BoundStudy, name: str, is_minimised: bool) -> Target:
    objective, *more = bound_study.study.select(name)
    if more:
        raise InputError(f"the objective {name!r} is an array; name one element, or reduce it to a number.")
    if len(parts := bound_study.parts([objective])) > 1:
        raise InputError(f"the objective {name!r} has {len(parts)} times; reduce them with a derived measure.")
    return Target(objective, 1.0 if is_minimised else -1.0, time=parts[0].time)


def simulated_targets(bound_study: BoundStudy, bound: Bound, is_tilted: bool) -> list[Target]:
    """A constraint for each element of the measure, and for each of its times."""
    study, targets = bound_study.study, []
    for target in bound.on(study.select(bound.measure)):
        low, high = study.measures[target.measure].bounds
        if not low <= target.bound <= high:
            raise InputError(
                f"the bound on {target.measure!r} must lie between {low:g} and {high:g}, not {target.bound:g}."
            )
        if target.tail(study) < RAREST and not is_tilted:
            raise InputError(
                f"the bound on {target.measure!r} is within {RAREST * (high - low):g} of {low:g} or {high:g}, too rare "
                'for plain sampling. Use sampling="importance".'
            )
        end = high if high - target.bound < target.bound - low else low if math.isfinite(low) else 0.0
        is_rare = is_tilted and 0 < (high - target.bound if end == high else target.bound - end) < _RARE
        targets.append(target._replace(rare_end=end) if is_rare else target)
    return [target._replace(time=part.time) for target in targets for part in bound_study.parts([target.measure])]


def on_search_scale(targets: Sequence[Target], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets' values as a search sees them, and the factors on their derivatives.

    A rare probability p above its bound b becomes b (1 + log(p / b)). That meets p smoothly at the bound, and is about
    linear in the variables far from it.
    """
    gaps, bounds = _gaps_and_bounds(targets)
    ratios = np.fmax(1 + (values - bounds) / gaps, 1)
    return np.where(ratios > 1, bounds + gaps * np.log(ratios), values), 1 / ratios


def from_search_scale(targets: Sequence[Target], scaled: np.ndarray) -> np.ndarray:
    """The inverse, for values with the targets along the last axis."""
    gaps, bounds = _gaps_and_bounds(targets)
    logarithms = (scaled - bounds) / gaps
    return np.where(logarithms > 0, bounds + gaps * np.expm1(logarithms), scaled)


def _gaps_and_bounds(targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
    """A gap is from the rare end to the bound, or NaN where there is no such end."""
    ends, bounds = np.array([target.rare_end for target in targets], float), signs_and_bounds(targets)[1]
    return bounds - ends, bounds


def signs_and_bounds(targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([target.sign for target in targets]), np.array([target.bound for target in targets])


def equalities(targets: Sequence[Target]) -> np.ndarray:
    return np.array([target.is_equality for target in targets], bool)


def given_fields(what: str, given: object, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict with keys from {', '.join(keys)}, not {given!r}.")
    for key in given:
        if key not in keys:
            raise unknown_name(f"key of {what}", key, keys)
    return {key: value for key, value in given.items() if value is not None and value is not False}
