"""The base class of the performance measures, and the records that they share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.errors import InputError, unknown_name
from jaxsens.records import row_label
from jaxsens.stats.calculus import Term, chain_rule
from jaxsens.stats.windows import Location, Window

MAX_TIMES = 1000
Times = tuple[float, ...]


class ArrayValued(InputError):
    """Some measures have turned out to be arrays. The analyses then make a measure of each element, and start again."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        shape = next(iter(shapes.values()))
        super().__init__(f"a measure must be one number here, not an array of shape {shape}; index or sum it.")
        self.shapes = shapes


class Means(NamedTuple):
    """A run's estimates of the means that one measure is a function of, and of their derivatives."""

    terms: Sequence[Term]  # the value, (), and then each derivative
    found: Array  # (term, ..., amount): that derivative of the mean of that amount
    location: Location | None = None  # of the measure's quantile, if it has one


@dataclass(frozen=True)
class Measure:
    """A smooth function of some means. A new kind overrides `amounts`, what to average, and `value`, the function.

    `of` is an output's name, or a function `(outputs, params)` that returns a number or an array.
    """

    of: str | Callable[[Mapping[str, jax.Array], PyTree], jax.Array | float]
    _: KW_ONLY
    times: Sequence[float] | None = None
    _element: tuple[int, ...] | None = field(default=None, repr=False)  # which one it is, of a measure that is an array

    is_total: ClassVar[bool] = False  # whether the amounts are summed along a path, rather than averaged
    reads_counts: ClassVar[bool] = False  # whether it makes sense for a count of events
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of its value
    max_order: ClassVar[float] = math.inf  # of its derivatives
    reads_measures: ClassVar[bool] = False  # whether `of` is a function of other measures, and not of the outputs
    needs_density: ClassVar[bool] = False  # whether its derivative is an average over the paths near its quantile

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str) or callable(self.of)):
            raise InputError(f"{type(self).__name__} takes an output's name or a function, not {self.of!r}.")
        if self.times is not None:
            object.__setattr__(self, "times", _rising(self.times))

    @property
    def is_final(self) -> bool:
        """Whether it is observed once, at the end of a path."""
        return False

    @property
    def moments(self) -> Sequence[float | None]:
        """The time of each of its parts: None, for the one part of a measure that has no times."""
        return self.times or [None]

    @property
    def quantile(self) -> float | None:
        """The level of a quantile that the run must find for it, and keep a window on."""
        return None

    @property
    def is_one_mean(self) -> bool:
        """Whether it is just the expectation of its quantity."""
        return all(getattr(type(self), name) is getattr(Measure, name) for name in ("amounts", "value", "observe"))

    @property
    def output(self) -> str | None:
        """The output that is its quantity, if one is."""
        return (
            self.of
            if isinstance(self.of, str) and self._element is None and type(self).quantity is Measure.quantity
            else None
        )

    def quantity(self, outputs: Mapping[str, jax.Array], params: PyTree) -> jax.Array:
        return self.own_element(self.whole_quantity(outputs, params))

    def whole_quantity(self, outputs: Mapping[str, jax.Array], params: PyTree) -> jax.Array:
        return jnp.asarray(outputs[self.of] if isinstance(self.of, str) else self.of(outputs, params), float)

    def own_element(self, value: jax.Array) -> jax.Array:
        if self._element is None and value.size != 1:
            raise ArrayValued({"": value.shape})
        return value.reshape(()) if self._element is None else value[self._element]

    def amounts(self, quantity: jax.Array) -> Sequence[jax.Array]:
        """What one observation adds to each mean."""
        return (quantity,)

    def value(self, means: Sequence[Array]) -> Array:
        """The measure, from the means of its amounts."""
        return means[0]

    def observe(self, quantity: jax.Array, window: Window | None) -> Sequence[jax.Array]:
        """The amounts, for a measure that needs the window on its quantile to form them."""
        return [jnp.asarray(amount, float) for amount in self.amounts(quantity)]

    def rows(self, means: Means) -> Array:
        """The value and each derivative, along the first axis."""
        if self.is_one_mean:
            return means.found[..., 0]
        return chain_rule(self.value, means.found, means.terms)

    def rows_to_audit(self, means: Means) -> Array:
        """Like `rows`, for a stand-in that needs no new window at other parameters. The audit compares these."""
        return self.rows(means)

    def tail_share(self, estimate: float) -> float | None:
        """The share of the observations on one side of the level that it rests on, if there is such a level."""
        return self.quantile


def _rising(given: object) -> Times:
    try:
        times = np.asarray(given)
    except (TypeError, ValueError):
        times = np.asarray(None)
    if times.ndim != 1 or times.dtype.kind not in "fiu" or not 1 <= len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} fixed numbers.")
    if not (np.isfinite(times).all() and (times[1:] > times[:-1]).all()):
        raise InputError("times must be finite, and each later than the one before.")
    return tuple(map(float, times))


class Part(NamedTuple):
    """A measure at one of its times, or the whole of one that has none."""

    name: str
    measure: Measure
    time: float | None

    @property
    def label(self) -> str:
        return row_label(self.name, None, self.time)


@dataclass(frozen=True)
class OfTheLaw(Measure):
    """A measure of the quantity's distribution, such as a variance or a quantile, over the steps or at the end."""

    _: KW_ONLY
    when: Literal["steps", "final"] = "steps"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.when not in ("steps", "final"):
            raise unknown_name("value of `when`", self.when, ["steps", "final"])

    @property
    def is_final(self) -> bool:
        return self.when == "final"
