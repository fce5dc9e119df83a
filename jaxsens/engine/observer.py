"""From a measure's quantity to the amounts that a step adds up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax.lax import stop_gradient

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.stats.windows import Window

Read = Mapping[str, jax.Array]  # the outputs that a measure reads
Quantity = Callable[[Read], jax.Array]


class Amounts(NamedTuple):
    amounts: Sequence[jax.Array]
    gaps: Sequence[jax.Array] = ()  # for each window, the distance from its origin


@dataclass(frozen=True)
class Observer:
    """Leaves it to the measure. A method that looks inside the quantity has a subclass."""

    def windows(self, bound_study: BoundStudy) -> list[int]:
        """How many windows each measure has; and then the walker, if it has any."""
        return [int(bound_study.measures[name].quantile is not None) for name in bound_study.measures]

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        value, measure = quantity(read), bound_study.measures[name]
        gaps = [stop_gradient(value) - window.origin for window in windows]
        return Amounts(measure.observe(value, windows[0] if windows else None), gaps)
