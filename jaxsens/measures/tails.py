"""Quantiles and CVaR, from sums around a running estimate c of the quantile.

With L the quantity and L' its pathwise derivative, dq = E[L' | L = q] (Hong, 2009), and CVaR is the least value of
c + E(L - c)⁺ / (1 - level), reached at c = q (Rockafellar and Uryasev, 2000).
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.arrays import Array, namespace
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import variation
from jaxsens.measures.measure import Means, Measure
from jaxsens.stats.windows import Window


class _Amounts(NamedTuple):
    """The amounts that are averaged for a quantile or a CVaR.

    Below, g is the distance of L from the window's origin, and w is the window's height inside it and zero outside.
    """

    cdf: Array  # 1{L ≤ c}, with the derivative -w L'
    cvar: Array  # c + (L - c)⁺ / (1 - level)
    w: Array  # these five give a local line through L' against g
    w_g: Array
    w_gg: Array
    w_moved: Array
    w_g_moved: Array


def _named(means: Array) -> _Amounts:
    return _Amounts(*namespace(means).moveaxis(means, -1, 0))


@dataclass(frozen=True)
class _Tail(Measure):
    """The base of `Quantile` and `CVaR`: a measure that rests on the quantile at `level`, and so needs a kernel window
    around it.
    """

    level: float

    max_order: ClassVar[float] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.level, numbers.Real) and 0 < float(self.level) < 1):
            raise InputError(f"{type(self).__name__}: level must lie strictly between 0 and 1, not {self.level!r}.")

    @property
    def quantile(self) -> float:
        return self.level

    def observe(self, quantity: jax.Array, window: Window | None) -> Sequence[jax.Array]:
        assert window is not None
        g, moved = stop_gradient(quantity) - window.origin, variation(quantity)
        w = jnp.where(abs(g - window.centre) < window.width, window.height, 0.0)
        below = jnp.where(jnp.isnan(g), jnp.nan, 1.0 * (g <= window.centre))
        excess = jnp.where(g > window.centre, g - window.centre + moved, 0.0) / (1 - self.level)
        cvar = jnp.add(window.origin + window.centre, excess)
        return [below - w * moved, cvar, w, w * g, w * g**2, w * moved, w * g * moved]

    def _quantile_rows(self, means: Means) -> Array:
        """q and its derivatives, -dF(c) / f(c), carried along the local line from the window's mean to q."""
        assert means.location is not None
        xp, at, window = namespace(means.found[0]), _named(means.found[0]), means.location.window
        offset = means.location.offset_at(at.cdf)
        density = xp.where(at.w > 0, at.w, xp.inf)
        middle = at.w_g / density
        spread = at.w_gg / density - middle**2
        spread = xp.where(spread > 1e-4 * window.width**2, spread, xp.inf)
        slopes = _named(means.found[1:])
        moved = slopes.w_moved / density
        trend = (slopes.w_g_moved / density - moved * middle) / spread
        # What scores, phantoms or differences give of dF is at the window's centre, and has a trend of its own.
        weighted, to_quantile = -slopes.cdf / density - moved, means.location.slope * (self.level - at.cdf)
        weighted_trend = -slopes.w / density - weighted * means.location.log_density_slope
        carried = trend * (offset - middle) + weighted_trend * to_quantile
        moves = xp.where(window.atom, moved, -slopes.cdf / density + carried)
        return xp.concatenate([xp.asarray(window.origin + offset)[None], moves])


@dataclass(frozen=True)
class Quantile(_Tail):
    """A quantile of an output X: the least q with P(X ≤ q) ≥ `level`. For a loss, it is the value at risk.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        level: A probability strictly between 0 and 1.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> study = js.Study.of(normal, {"var": js.Quantile("value", 0.95)})
        >>> round(js.estimate(study, {"mean": 0.0, "sd": 2.0}, samples=1_000_000)["var"].value.estimate, 1)
        3.3
    """

    needs_density: ClassVar[bool] = True

    def rows(self, means: Means) -> Array:
        return self._quantile_rows(means)

    def rows_to_audit(self, means: Means) -> Array:
        """The CDF at the window's centre, in the quantile's units."""
        assert means.location is not None
        return -means.location.slope * _named(means.found).cdf


@dataclass(frozen=True)
class CVaR(_Tail):
    r"""The conditional value at risk, or expected shortfall: the mean of an output's upper tail.

    With q the quantile of X at the level α,

    $$\text{CVaR} = q + \frac{E[\max(X - q, 0)]}{1 - α}$$

    For a lower tail, such as that of a gain, measure the negative.

    Args:
        of: The name of one of the model's outputs, or a function `(outputs, params)` that returns a number or an array.
        level: A probability strictly between 0 and 1.
        when: "steps" for the distribution over all measured customers, periods or time; "final" for that at the end of
            the horizon.
        times: Increasing times, each of which gets an estimate: at that moment with `when="final"`, and otherwise over
            the period that it ends.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> study = js.Study.of(normal, {"tail": js.CVaR("value", 0.95)})
        >>> round(js.estimate(study, {"mean": 0.0, "sd": 2.0}, samples=1_000_000)["tail"].value.estimate, 1)
        4.1
    """

    def rows(self, means: Means) -> Array:
        at, slopes = _named(means.found[0]), _named(means.found[1:])
        # The centre misses the quantile slightly; the second term takes back the mass between them.
        between = (at.cdf - self.level) / (1 - self.level)
        return namespace(at.cvar).concatenate([at.cvar[None], slopes.cvar + between * self._quantile_rows(means)[1:]])

    def rows_to_audit(self, means: Means) -> Array:
        """The mean whose least value over c is the CVaR, with c held at the window's centre."""
        return _named(means.found).cvar
