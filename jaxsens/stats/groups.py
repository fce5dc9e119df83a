"""Errors and intervals from independent groups of samples.

Lanes are summed into a fixed number of groups. Any smooth function of the totals then gets its error by leaving out
one group at a time, which agrees with the delta method and takes memory that does not grow with the run.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import scipy.special

from jaxsens.arrays import Array, namespace
from jaxsens.tuning import HEAVY_TAIL

_Array = TypeVar("_Array", bound=np.ndarray | jax.Array)
GROUPS = 1024
Totals = Mapping[str, np.ndarray]
Statistic = Callable[[Totals], Array]


class Summary(NamedTuple):
    """Estimates, with each one's error split over the groups: `errors @ errors.T` is their covariance."""

    estimate: np.ndarray  # (row,)
    errors: np.ndarray  # (row, group)
    freedom: int

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.square(self.errors).sum(-1))

    @property
    def skewness(self) -> np.ndarray:
        """The skewness of each estimate, not of one observation, so it falls as the root of the sample size."""
        stderr = self.stderr[:, None]
        scaled = self.errors / np.where(stderr > 0, stderr, 1.0)
        return (scaled * scaled * scaled).sum(-1)

    def no_finer_than(self, least: np.ndarray) -> "Summary":
        """A copy whose standard errors are raised to `least` wherever they are smaller."""
        even = least[:, None] * np.resize([1, -1], self.errors.shape[1]) / np.sqrt(self.errors.shape[1])
        return self._replace(errors=np.where((self.stderr < least)[:, None], even, self.errors))

    def with_bias(self, bias: np.ndarray | float) -> "Summary":
        """A copy whose standard errors are root mean square errors, for estimates that may be off by `bias`."""
        stderr = self.stderr
        total = np.hypot(stderr, bias)
        factor = np.where(stderr > 1e-6 * total, total / np.where(stderr > 0, stderr, 1.0), 0.0)
        return self._replace(errors=self.errors * factor[:, None]).no_finer_than(np.where(factor == 0, total, 0.0))

    def surely_above(self, false_alarm: float) -> np.ndarray:
        """By row, a size that the true value passes, but for this chance. It is zero where that may be zero."""
        low, high = self.interval(1 - false_alarm)
        plain = abs(self.estimate) - scipy.special.stdtrit(self.freedom, 1 - false_alarm / 2) * self.stderr
        return np.maximum(np.minimum(np.maximum(low, -high), plain), 0.0)

    @property
    def concentration(self) -> np.ndarray:
        """How far a few groups hold the variance: about 3 / groups for a light tail, and 1 where one holds it all."""
        shares = np.square(self.errors / np.where(self.stderr > 0, self.stderr, 1.0)[:, None])
        return np.square(shares).sum(-1)

    @property
    def cautious_variance(self) -> np.ndarray:
        """The squared standard error, raised where a few groups hold most of it: it may then be far larger."""
        return self.stderr**2 * HEAVY_TAIL**self.concentration

    def interval(self, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Student's t interval, corrected for skewness by the transformation of Hall (1992)."""
        t = scipy.special.stdtrit(self.freedom, (1 + confidence) / 2)
        skew = np.clip(self.skewness, -0.6 / max(t, 1), 0.6 / max(t, 1))  # further out, the transformation folds over

        def inverse(quantile: float) -> np.ndarray:
            shifted = quantile - skew / 6
            root = np.cbrt(1 + skew * shifted)
            return 3 * shifted / (root * root + root + 1)

        return self.estimate - self.stderr * inverse(t), self.estimate - self.stderr * inverse(-t)


def jackknife(statistic: Statistic, sums: Totals, sizes: np.ndarray) -> Summary:
    """The delete-a-group jackknife estimate of a statistic of the group sums, with its errors.

    `statistic` maps totals, with a leading axis of cases, to an array (row, case). `sizes` counts each group's lanes.
    The bias of order 1/n is removed, and a plain mean is left exactly as it is, however uneven the groups.
    """
    occupied = sizes > 0
    shares = sizes[occupied] / sizes.sum()
    with np.errstate(all="ignore"):
        values = np.asarray(statistic({name: leaving_out(groups[occupied]) for name, groups in sums.items()}))
        whole, pulls = values[:, 0], influences(values, shares)
        correction, errors = pulls.sum(-1), np.zeros((len(whole), len(sizes)))
        errors[:, occupied] = (pulls - shares * correction[:, None]) / np.sqrt(1 - shares)
        # A correction beyond the error means that the function is flat there, or that both are mere rounding.
        return Summary(whole + correction, errors, len(shares) - 1).no_finer_than(abs(correction))


def leaving_out(groups: _Array) -> _Array:
    """Along the first axis: the total of all the groups, and then the total without each in turn."""
    total = groups.sum(0, keepdims=True)
    return namespace(groups).concatenate([total, total - groups])


def influences(values: _Array, shares: _Array) -> _Array:
    """Each group's jackknife influence on a statistic. The influences sum to minus the statistic's bias.

    `values` is the statistic at the totals from `leaving_out`, shaped (row, case).
    """
    xp, shifts = namespace(values), values[:, :1] - values[:, 1:]
    # What is left of an exact answer is rounding, which would pass for a tiny error.
    return (1 - shares) * xp.where(abs(shifts).max(-1, keepdims=True) <= 4e-15 * xp.abs(values[:, :1]), 0.0, shifts)


def fold(groups: np.ndarray, sampling: str, shifts: int) -> np.ndarray:
    """Join the groups whose lanes are not independent of each other."""
    if sampling == "antithetic":
        return groups.reshape(-1, 2, *groups.shape[1:]).sum(1)
    return groups.reshape(-1, shifts, *groups.shape[1:]).sum(0) if sampling == "qmc" else groups
