"""The kernel estimator of Hong and Liu: dP(L ≤ y)/dθ = -f(y) E[L' | L = y], from the paths in a window around y.

Every comparison in a measure gets such a window, so a probability is handled however it is spelled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.engine.blueprint import Subject
from jaxsens.engine.path import Expand
from jaxsens.jaxprs.comparisons import crossings
from jaxsens.jaxprs.marks import variation
from jaxsens.measures import Tail
from jaxsens.stats import histogram
from jaxsens.stats.histogram import Histogram, namespace

FEW_POINTS = 20
_REACHED = 16
TAIL_COLUMNS = 7


class Window(NamedTuple):
    """Where a watched quantity is looked at closely. Distances are from `origin`, the zero of its histogram."""

    origin: Any
    centre: Any
    width: Any  # half of it
    atom: Any  # whether the quantity has an atom at the centre


@dataclass(frozen=True)
class Columns:
    """The columns to sum for each measure. `smoothed` lists, by measure, the comparisons that get a window."""

    smoothed: tuple[tuple[int, ...], ...]

    def windows(self, subject: Subject) -> list[int]:
        """How many windows each measure has."""
        tails = [isinstance(subject.study.measures[name], Tail) for name in subject.measures]
        return [1 if tail else len(own) for tail, own in zip(tails, self.smoothed, strict=True)]

    def __call__(self, subject: Subject, focus: list[list[Window]]) -> Expand:
        def expand(name: str, quantity: Callable[[Any], jax.Array], read: Any) -> Any:
            place = subject.measures.index(name)
            if isinstance(measure := subject.study.measures[name], Tail):
                return _tail_columns(quantity(read), focus[place][0], measure.level)
            if not self.smoothed[place]:
                return (quantity(read),), ()
            value, found = crossings(quantity, read)
            chosen = [found[index] for index in self.smoothed[place]]
            for (gap, jump), window in zip(chosen, focus[place], strict=True):
                value += jnp.where(abs(gap) < window.width, stop_gradient(jump) * variation(gap) * _height(window), 0.0)
            return (value,), tuple(crossing.gap for crossing in chosen)

        return expand


def _height(window: Window) -> Any:
    return 0.5 / jnp.where(window.width > 0, window.width, 1.0)


def _tail_columns(value: jax.Array, window: Window, level: float) -> Any:
    """The CDF at the centre c; c + (L - c)⁺ / (1 - level), whose mean is the CVaR; and a local fit of L' against L."""
    gap, moved = stop_gradient(value) - window.origin, variation(value)
    weight = jnp.where(abs(gap - window.centre) < window.width, _height(window), 0.0)
    below = jnp.where(jnp.isnan(gap), jnp.nan, 1.0 * (gap <= window.centre))
    excess = jnp.where(gap > window.centre, gap - window.centre + moved, 0.0) / (1 - level)
    fit = (weight, weight * gap, weight * gap**2, weight * moved, weight * gap * moved)
    return (below - weight * moved, window.origin + window.centre + excess, *fit), (gap,)


def window_share(tail: Any, observations: Any) -> Any:
    """Half the share of the observations that a window holds: the 2 (np)^(2/3) nearest, for a tail of probability p.

    That undersmooths, so the bias stays well below the standard error, in the tails too.
    """
    return (observations * tail) ** (2 / 3) / observations


def aim(
    old: Window, seen: Histogram, level: float | None, observations: Any, bandwidth: float | None, reach: bool
) -> Window:
    """The window for a run of so many observations: at a comparison, or at the quantile of this `level`.

    With `reach`, a window with too few paths widens towards them. It then gives a direction, but not an estimate.
    """
    xp = namespace(seen.mass)
    below, at = histogram.shares(seen)
    middle = below + at / 2 if level is None else level
    half = window_share(xp.minimum(middle, 1 - middle), observations)
    low, centre, high = histogram.quantiles(seen, xp.stack([middle - half, xp.asarray(middle), middle + half]))
    if level is None:
        centre, atom = 0 * centre, (at > half / 5) & (at * seen.count >= 3)
    # The nearer side sets the width, which so stops short of an atom or of the edge of the support.
    width = xp.maximum(xp.minimum(high - centre, centre - low), 0) * (0.88 if level is None else 0.999)
    if reach and level is None:
        share = xp.minimum(_REACHED / observations, 0.25)
        sides = abs(histogram.quantiles(seen, xp.stack([middle - share, middle + share])))
        margin = xp.where(half > 0, 1.0, 1.5)  # the next run may have moved further away
        width = xp.where(half < share, margin * xp.where(middle > 0.5, sides[0], sides[1]), width)
    if level is not None:
        precision = xp.finfo(seen.mass.dtype)
        least = 2 * precision.eps * (abs(old.origin) + abs(centre)) + precision.tiny**0.5
        width, atom = xp.maximum(width, least), width <= least
    return Window(old.origin, centre, width if bandwidth is None else bandwidth + 0 * width, atom)


def recentre(window: Window) -> Window:
    """Move the origin to the centre, where the histogram is finest."""
    return window._replace(origin=window.origin + window.centre, centre=0 * window.centre)
