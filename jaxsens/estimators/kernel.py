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
    r"""The kernel estimator, for the derivative of a probability or a quantile (Hong and Liu).

    It averages the pathwise derivative L′ of an output L over the paths on which L is within h of the level y:

    $$\frac{d}{dθ} P(L ≤ y) ≈ -\frac{1}{2h} E\left[L′ \, 1(|L - y| ≤ h)\right]$$

    L must be continuous in θ, and have a density at y. The error shrinks as the cube root of the number of samples.

    Args:
        bandwidth: h, in the units of the output. By default it narrows as the run grows.
        assume_valid: Run even where the model seems to have a jump that this method misses. If it does have one, the
            answer is biased.

    Examples:
        Raising a normal mean lowers P(X ≤ 0) at the rate of the density there, 0.3989:

        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda mean, key: mean + jax.random.normal(key)
        >>> below = js.Study.of(normal, {"p": js.Probability("value", at_most=0)})
        >>> round(js.estimate(below, 0.0, method=js.Kernel(), samples=1_000_000)["p"].grad.estimate, 1)
        -0.4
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
