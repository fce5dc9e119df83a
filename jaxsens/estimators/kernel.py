"""The kernel estimator of Hong and Liu: dP(L ≤ y)/dθ = -f(y) E[L' | L = y], from the paths in a window around y.

Every comparison in a measure gets such a window, so a probability is handled however it is spelled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.simulator import GroupSums
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.ipa import Pathwise
from jaxsens.estimators.method import Fault
from jaxsens.jaxprs.comparisons import crossings
from jaxsens.jaxprs.dependence import RANDOM
from jaxsens.jaxprs.marks import variation
from jaxsens.stats.windows import Bandwidths, Window

_ATOM = "the quantity has an atom at the level (many paths give exactly that value), so it has no density there"


@dataclass(frozen=True)
class Smoothing(Pathwise):
    """The base of the pathwise methods that smooth each comparison in a measure with a kernel window."""

    smooths: ClassVar[bool] = True

    def observer(self, estimator: Estimator) -> Observer:
        dependence, leaves = estimator.dependences, estimator.leaves

        def chosen(name: str) -> tuple[int, ...]:
            gaps = enumerate(dependence.gaps[name] if dependence.plain[name].jumps & leaves else ())
            return tuple(index for index, gap in gaps if gap.moves & leaves and RANDOM in gap.any)

        comparisons = tuple(map(chosen, estimator.bound_study.measures))
        return _Windows(comparisons) if any(comparisons) else Observer()

    def faults(self, estimator: Estimator, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        for (name, measure, _), windows in zip(estimator.parts, bandwidths, strict=False):
            for window in windows if measure.quantile is None else ():
                yield Fault(window.atom, _ATOM, lambda other: other.smooths, (name,))


@dataclass(frozen=True)
class Kernel(Smoothing):
    """The pathwise derivative of probabilities and quantiles, from the paths near the level (Hong and Liu).

    Args:
        bandwidth: Half the width of the window, in the units of the quantity. By default it narrows as the run grows.
        assume_valid: Skip the search for jumps. The answer is then only as right as that assumption.
    """

    bandwidth: float | None = None

    name: ClassVar[str] = "kernel"

    def __post_init__(self) -> None:
        self._require_positive("bandwidth")

    @property
    def window_width(self) -> float | None:
        return self.bandwidth


@dataclass(frozen=True)
class _Windows(Observer):
    """An observer that smooths a measure's comparisons with a uniform kernel of half-width h.

    A comparison g > 0 across which an amount jumps by J adds J g' / (2h) to its derivative, where |g| < h.
    """

    comparisons: tuple[tuple[int, ...], ...]  # by measure, those that get a window

    def windows(self, bound_study: BoundStudy) -> list[int]:
        return [
            plain or len(chosen) for plain, chosen in zip(super().windows(bound_study), self.comparisons, strict=True)
        ]

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        measure, chosen = bound_study.measures[name], self.comparisons[list(bound_study.measures).index(name)]
        if measure.quantile is not None or not chosen:
            return super().observe(bound_study, name, quantity, read, windows)
        amounts, all_crossings = crossings(lambda read: measure.observe(quantity(read), None), read)
        for (gap, jumps), window in zip([all_crossings[index] for index in chosen], windows, strict=True):
            amounts = [amount + _inside(window, gap, jump) for amount, jump in zip(amounts, jumps, strict=True)]
        return Amounts(amounts, [all_crossings[index].gap for index in chosen])


def _inside(window: Window, gap: jax.Array, jump: jax.Array) -> jax.Array:
    """The kernel term of one comparison: zero in value, with the derivative J g' / (2h) inside the window.

    A branch that is undefined on the other side spoils the derivative alone.
    """
    return jnp.where(abs(gap) < window.width, variation(stop_gradient(jump) * gap) * window.height, 0.0)
