"""Windows: where a run looks closely at a quantity, to find a density at a level or to place a quantile."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Flag, Real, namespace
from jaxsens.stats import histogram
from jaxsens.stats.histogram import Histogram

FEW_POINTS = 20
_REACHED = 16


class Window(NamedTuple):
    """A uniform kernel on `centre` ± `width`, for estimating a density.

    Distances are from `origin`, the zero of the quantity's histogram.
    """

    origin: Real
    centre: Real
    width: Real  # half of it
    atom: Flag  # whether the quantity has an atom at the centre

    @property
    def height(self) -> Array:
        return 0.5 / jnp.where(self.width > 0, self.width, 1.0)


BLANK = Window(np.float64(0), np.float64(0), np.float64(0), np.False_)
Bandwidths = list[list[Window]]  # by part of a measure; and then those on the step's boundaries, if there are any


class Location(NamedTuple):
    """A quantile as a linear function of the estimated CDF, which carries the CDF's error over to it."""

    window: Window
    offset: Real  # from the window's origin
    cdf: Real = 0.0
    slope: Real = 0.0
    log_density_slope: Real = 0.0

    def offset_at(self, cdf: Array) -> Array:
        return self.offset - self.slope * (cdf - self.cdf)


def locate(level: float, window: Window, seen: Histogram, cdf: float, stderr: float) -> Location:
    """The `Location` of the quantile at `level`.

    Its slope is a difference quotient over the confidence interval of the CDF (Woodruff, 1952), so inside an atom it is
    zero.
    """
    reach = 2 * max(stderr, 1 / float(histogram.effective_count(seen, level)))
    low, offset, high = histogram.quantiles(seen, level + reach * np.array([-1, 0, 1]))
    near, far = sorted([high - offset, offset - low])
    slope = (far if far > 5 * near else (near + far) / 2) / reach
    # Equal shares lie on each side, so the densities there are inverse to these lengths.
    below, above = np.diff(histogram.quantiles(seen, level + min(level, 1 - level) / 10 * np.array([-1, 0, 1])))
    return Location(window, offset, cdf, slope, 4 * (below - above) / (below + above) ** 2 if below * above else 0.0)


def window_share(tail: Real, observations: Real) -> Real:
    """Half the share of the observations that a window holds: the 2 (np)^(2/3) nearest, for a tail of probability p.

    That undersmooths, so the bias stays well below the standard error, in the tails too.
    """
    return (observations * tail) ** (2 / 3) / observations


def select_bandwidth(
    old: Window, seen: Histogram, level: float | None, observations: Real, bandwidth: float | None, reach: bool
) -> Window:
    """The window for a run of so many observations: at a comparison, or at the quantile of this `level`.

    With `reach`, a window with too few paths widens towards them. It then gives a direction, but not an estimate.
    """
    xp = namespace(seen.mass)
    seen = seen if seen.efficiency is None or level is not None else histogram.thinner_side_first(seen)
    below, at = histogram.shares(seen)
    middle = below + at / 2 if level is None else level
    half = window_share(xp.minimum(middle, 1 - middle), observations)
    low, centre, high = histogram.quantiles(seen, xp.stack([middle - half, xp.asarray(middle), middle + half]))
    if level is None:
        centre, atom = 0 * centre, (at > half / 5) & (at * histogram.effective_count(seen, None) >= 3)
    # The nearer side sets the width, which so stops short of an atom or of the edge of the support.
    width = xp.maximum(xp.minimum(high - centre, centre - low), 0) * (0.88 if level is None else 0.999)
    if reach and level is None:
        share = xp.minimum(_REACHED / observations, 0.25)
        sides = xp.abs(histogram.quantiles(seen, xp.stack([middle - share, middle + share])))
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
