"""The jackknife in linear time.

Every estimate here is a function of sums over independent samples. `sums` gives each sum with one sample left out in
turn, and then whole, so a formula written once yields all the leave-one-out estimates and the plain one together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from jaxsens.records import Row

# A sample's score is the sum of coefficient × statistic. The coefficients come from `sums`, as they hold the rate.
Score = Sequence[tuple[np.ndarray | float, np.ndarray]]


def sums(values: np.ndarray) -> np.ndarray:
    total = values.sum(dtype=float)
    return np.append(total - values, total)


def ratio(totals: np.ndarray, per: np.ndarray) -> np.ndarray:
    return sums(totals) / sums(per)


def ratio_slope(totals: np.ndarray, per: np.ndarray, score: Score) -> np.ndarray:
    """The likelihood-ratio derivative of E[totals] / E[per]: equation 2.14 of Heidelberger and Towsley (1987)."""
    centred = totals - per * (totals.sum() / per.sum())  # the same algebra, with less cancellation
    mean = ratio(centred, per)
    return sum(factor * (sums(centred * term) - mean * sums(per * term)) for factor, term in score) / sums(per)


@dataclass(frozen=True)
class Intervals:
    """The settings that turn leave-one-out estimates into rows with confidence intervals.

    The standard error includes the error of every rate estimated on the way.
    """

    confidence: float
    jackknife: bool  # whether to remove the bias of order 1/n as well

    def row(self, measure: str, wrt: str | None, method: str, estimates: np.ndarray, unit: str) -> Row:
        count, plain = len(estimates) - 1, estimates[-1]
        pulls = plain - estimates[:-1]
        estimate = plain + (count - 1) * pulls.mean() if self.jackknife else plain
        pulls -= pulls.mean()
        spread = float(np.sqrt(pulls @ pulls))
        stderr = spread * np.sqrt(1 - 1 / count)
        pulls /= spread or 1.0
        reach = stdtrit(count - 1, (1 + self.confidence) / 2)
        below, above = (_skewed(side * reach, (pulls * pulls) @ pulls / 6) * stderr for side in (1, -1))
        low, high = estimate - max(below, reach * stderr), estimate + max(-above, reach * stderr)
        return Row(measure, wrt, method, float(estimate), float(stderr), float(low), float(high), {"unit": unit})


def _skewed(quantile: float, skew: float) -> float:
    """A quantile of the t statistic of skewed samples, by Hall's (1992) cubic transformation.

    Rare long cycles make these estimates so skewed that a symmetric interval falls short on one side.
    """
    root = np.cbrt(1 + 6 * skew * (quantile - skew))
    return float(3 * (quantile - skew) / (root * root + root + 1))
