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
    """The chance of being at most, or at least, a level.

    Args:
        of: An output's name, or a function `(outputs, params)` that returns a number or an array.
        when: "steps" for the share of customers, periods or time; "final" for the chance at the end of the horizon.
        times: Rising times. With `when="final"` it is read at each; otherwise each ends a period of its own.
        at_most: The level, as a number or a function of the parameters.
        at_least: The same for the other side. Give exactly one of the two.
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
