"""The chance that a quantity lies on one side of a level."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.checks import is_known
from jaxsens.errors import InputError
from jaxsens.measures.measure import Measure

Level = float | Callable[[PyTree], Real]


@dataclass(frozen=True)
class Probability(Measure):
    """The chance that an output is at most, or at least, a level.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.
        at_most: The level, as a number or a function of the parameters.
        at_least: The same for the other side. Give exactly one of the two.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> study = js.Study.of(normal, {"chance": js.Probability("value", at_most=2.0)})
        >>> round(js.estimate(study, {"mean": 0.0, "sd": 2.0}, samples=1_000_000)["chance"].value.estimate, 2)
        0.84
    """

    _: KW_ONLY
    at_most: Level | None = None
    at_least: Level | None = None

    bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Probability needs exactly one of at_most and at_least.")
        level = self._level
        if not callable(level) and not is_known(level):  # `expectation` finds traced values in functions
            object.__setattr__(self, "at_least" if self.at_most is None else "at_most", lambda params: level)
        elif not (callable(level) or (jnp.isscalar(level) and level == level)):
            raise InputError(f"a probability's level must be a number or a function of the parameters, not {level!r}.")

    @property
    def _level(self) -> Level:
        return next(level for level in (self.at_most, self.at_least) if level is not None)

    def quantity(self, outputs: Mapping[str, jax.Array], params: PyTree) -> jax.Array:
        level = self._level(params) if callable(self._level) else self._level
        value = self.whole_quantity(outputs, params)
        if jnp.ndim(level):
            value, level = map(self.own_element, jnp.broadcast_arrays(value, level))
        else:
            value = self.own_element(value)
        inside = value >= level if self.at_most is None else value <= level
        return jnp.where(jnp.isnan(value) | jnp.isnan(level), jnp.nan, inside.astype(float))

    def tail_share(self, estimate: float) -> float:
        return estimate
