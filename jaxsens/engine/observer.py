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
    """What one observation contributes to a measure's sums before weighting, and where it lies in each window."""

    amounts: Sequence[jax.Array]
    gaps: Sequence[jax.Array] = ()  # for each window, the distance from its origin


@dataclass(frozen=True)
class Observer:
    """The rule that turns a measure's quantity into amounts to add up. This base class leaves that to the measure.

    A method that looks inside the quantity has a subclass.
    """

    def windows(self, bound_study: BoundStudy) -> list[int]:
        """The number of windows of each measure, followed by that of the estimator step if it has any."""
        return [int(bound_study.measures[name].quantile is not None) for name in bound_study.measures]

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        value, measure = quantity(read), bound_study.measures[name]
        gaps = [stop_gradient(value) - window.origin for window in windows]
        return Amounts(measure.observe(value, windows[0] if windows else None), gaps)
