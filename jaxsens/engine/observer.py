"""From a measure's quantity to the amounts that a step adds up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax.lax import stop_gradient

from jaxsens.engine.subject import Subject
from jaxsens.stats.windows import Window

Read = Mapping[str, jax.Array]  # the outputs that a measure reads
Quantity = Callable[[Read], jax.Array]


class Amounts(NamedTuple):
    amounts: Sequence[jax.Array]
    gaps: Sequence[jax.Array] = ()  # for each window, the distance from its origin


@dataclass(frozen=True)
class Observer:
    """Leaves it to the measure. A method that looks inside the quantity has a subclass."""

    def windows(self, subject: Subject) -> list[int]:
        """How many windows each measure has; and then the walker, if it has any."""
        return [int(subject.measures[name].quantile is not None) for name in subject.measures]

    def observe(
        self, subject: Subject, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        value, measure = quantity(read), subject.measures[name]
        gaps = [stop_gradient(value) - window.origin for window in windows]
        return Amounts(measure.observe(value, windows[0] if windows else None), gaps)
