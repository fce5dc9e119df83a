"""The statistical tests behind the checks on a log.

A test fails only for a departure that is both significant and large enough to matter, so that ten million rows do not
fail for a trifle.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsens.logs.clocks import fitted_quantiles

FALSE_ALARM = 1e-4  # of each test; a log meets at most twelve
LEVELS = (np.arange(500) + 0.5) / 500
_LEAST_DISTANCE = 0.005
_LEAST_CORRELATION = 0.01
_LEAST_COUNT = 50  # below this the normal and chi-square laws of the statistics are too rough


class Test(NamedTuple):
    statistic: float
    p_value: float
    failed: bool


UNTESTED = Test(0.0, 1.0, False)


def _verdict(statistic: float, p_value: float, matters: bool) -> Test:
    return Test(float(statistic), float(min(p_value, 1.0)), bool(p_value < FALSE_ALARM and matters))


def dispersion(counts: np.ndarray) -> Test:
    """How many times more the counts of equal periods vary than Poisson counts do."""
    if len(counts) < 2:
        return UNTESTED
    freedom, index = len(counts) - 1, counts.var(ddof=1) / counts.mean()
    above = special.chdtrc(freedom, freedom * index)
    return _verdict(index, 2 * min(above, 1 - above), abs(index - 1) > 0.1)


def evenness(positions: np.ndarray, most_bins: int) -> Test:
    """Whether points fall on [0, 1] as a steady Poisson process would put them."""
    bins = min(most_bins, len(positions) // _LEAST_COUNT)
    return dispersion(np.histogram(positions, bins, (0, 1))[0]) if bins > 1 else UNTESTED


def distance(ordered: np.ndarray, quantiles: np.ndarray, tick: float = 0.0, slack: float = 1.0) -> Test:
    """Kolmogorov's distance from a law with these quantiles at LEVELS, less what rounding to `tick` explains."""
    too_many = np.searchsorted(ordered, quantiles - tick, "left") / len(ordered) - LEVELS
    too_few = LEVELS - np.searchsorted(ordered, quantiles + tick, "right") / len(ordered)
    most = max(too_many.max(), too_few.max(), 0.0)
    return _verdict(most, special.kolmogorov(most * np.sqrt(len(ordered)) / slack), most > _LEAST_DISTANCE)


def fit(ordered: np.ndarray, family: str, tick: float) -> Test:
    # A shape fitted by moments is noisy for a long-tailed law, and that noise adds to the distance.
    slack = max(1.0, ordered.std() / ordered.mean()) if family in ("gamma", "weibull") else 1.0
    return distance(ordered, fitted_quantiles(ordered, family, LEVELS), tick, slack)


def _standardised(values: np.ndarray) -> np.ndarray:
    """The values at mean 0 and variance 1, clipped first so that no single value decides a test."""
    values = np.clip(values, *np.quantile(values[:: len(values) // 100_000 + 1], [0.05, 0.95]))
    spread = values.std()
    return (values - values.mean()) / spread if spread > 1e-6 * abs(values.mean()) else np.zeros(len(values))


def correlation(earlier: np.ndarray, later: np.ndarray, allowance: float = 0.0) -> Test:
    """Test for correlation between two arrays. `allowance` is how much rounding or short groups can cause alone."""
    if len(earlier) < _LEAST_COUNT:
        return UNTESTED
    value = _standardised(earlier) @ _standardised(later) / len(earlier)
    excess = max(abs(value) - allowance, 0.0)
    return _verdict(value, 2 * special.ndtr(-excess * np.sqrt(len(earlier))), excess > _LEAST_CORRELATION)


def drift(values: np.ndarray) -> Test:
    """Test for a drifting mean: how many times more the means of consecutive blocks vary than if independent."""
    blocks = min(20, len(values) // _LEAST_COUNT)
    if blocks < 2:
        return UNTESTED
    parts = np.array_split(_standardised(values), blocks)
    statistic = sum(len(part) * part.mean() ** 2 for part in parts)
    matters = statistic > len(values) * _LEAST_CORRELATION**2
    return _verdict(statistic / (blocks - 1), special.chdtrc(blocks - 1, statistic), matters)


def poisson_variance(events: np.ndarray, exposure: np.ndarray) -> Test:
    """Test whether `events` vary about rate × exposure as much as Poisson counts do.

    That difference has the variance of the count's mean, however the exposure was stopped.
    """
    if len(events) < _LEAST_COUNT:
        return UNTESTED
    squares = (events - exposure * (events.sum() / exposure.sum())) ** 2
    index, excess = squares.sum() / events.sum(), squares - events
    # A sample with no large square understates the spread, so never take less than that of normal errors.
    spread = np.sqrt(max(excess @ excess, 2 * events @ events))
    return _verdict(index, 2 * special.ndtr(-abs(excess.sum()) / spread), abs(index - 1) > 0.1)
