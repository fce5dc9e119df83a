"""The base class of the performance measures, and the records that they share."""

import inspect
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
_CONTRACT = {"amounts", "value", "bounds"}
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
    """The base of the measures. Each is a smooth function of some means, such as the variance, E[X²] - E[X]².

    To write your own, subclass it and override `amounts` and `value`. It then has derivatives by every method, with
    intervals. A comparison in `amounts` is treated as that of a `Probability` is. A subclass with settings takes them
    in an `__init__` that passes the arguments below on. It may set `bounds`, the least and the greatest value.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> class RootMeanSquare(js.Measure):
        ...     def amounts(self, quantity):
        ...         return [quantity**2]
        ...
        ...     def value(self, means):
        ...         return jax.numpy.sqrt(means[0])
        >>> study = js.Study.of(lambda scale, key: scale * jax.random.normal(key), {"size": RootMeanSquare("value")})
        >>> round(js.estimate(study, 2.0)["size"].grad.estimate, 1)
        1.0
    """

    of: str | Callable[[Mapping[str, jax.Array], PyTree], jax.Array | float]
    _: KW_ONLY
    when: Literal["steps", "final"] = "steps"
    times: Sequence[float] | None = None
    _element: tuple[int, ...] | None = field(default=None, repr=False)  # which one it is, of a measure that is an array

    is_total: ClassVar[bool] = False  # whether the amounts are summed along a path, rather than averaged
    reads_counts: ClassVar[bool] = False  # whether it makes sense for a count of events
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of its value
    max_order: ClassVar[float] = math.inf  # of its derivatives
    reads_measures: ClassVar[bool] = False  # whether `of` is a function of other measures, and not of the outputs
    needs_density: ClassVar[bool] = False  # whether its derivative is an average over the paths near its quantile

    def __init_subclass__(cls) -> None:
        """A setting of the user's must not replace a part of this class that is not in the contract."""
        if not cls.__module__.startswith("jaxsens.") and Measure in cls.__bases__:
            inner = {name for name in vars(Measure) if not name.startswith("_")} - _CONTRACT
            for name in inner.intersection([*vars(cls), *inspect.get_annotations(cls)]):
                raise InputError(f"{cls.__name__} defines {name!r}, which Measure itself uses; choose another name.")

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str) or callable(self.of)):
            raise InputError(f"{type(self).__name__} takes an output's name or a function, not {self.of!r}.")
        if self.when not in ("steps", "final"):
            raise unknown_name("value of `when`", self.when, ["steps", "final"])
        if self.times is not None:
            object.__setattr__(self, "times", _rising(self.times))

    @property
    def is_final(self) -> bool:
        """Whether it is observed once, at the end of a path."""
        return self.when == "final"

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
        """What one observation of the quantity adds to each mean: a list of numbers, computed in JAX."""
        return (quantity,)

    def value(self, means: Sequence[Array]) -> Array:
        """The measure, from the means of its amounts. It must be smooth, and computed in JAX."""
        return means[0]

    def observe(self, quantity: jax.Array, window: Window | None) -> Sequence[jax.Array]:
        """The amounts, for a measure that needs the window on its quantile to form them."""
        amounts = self.amounts(quantity)
        if not (isinstance(amounts, list | tuple) and amounts and all(np.shape(amount) == () for amount in amounts)):
            raise InputError(f"{type(self).__name__}.amounts must return a list of one or more numbers.")
        return [jnp.asarray(amount, float) for amount in amounts]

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
