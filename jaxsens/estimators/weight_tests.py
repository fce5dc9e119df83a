"""Whether the likelihood ratios of `what_if` can be trusted: by themselves, or at least times the output."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsens.engine.estimator_step import MAIN
from jaxsens.estimators.sample import Sample
from jaxsens.stats.groups import Summary, Totals
from jaxsens.tuning import MAX_SKEWNESS

if TYPE_CHECKING:
    from jaxsens.estimators.reweighting import Reweighting

FEW_EFFECTIVE, MAX_MOMENT_ERROR = 100, 0.2


class WeightTests(NamedTuple):
    """Each array has an entry for every simulated part at every target."""

    effective: np.ndarray  # samples
    are_uneven: np.ndarray
    # Of those, the rows in which weight × output is even. The runs then make a rare event common, and the weights
    # are uneven only where the output is zero. Such a row is not divided by the sum of the weights.
    is_a_good_tilt: np.ndarray


def weight_tests(estimator: "Reweighting", sample: Sample) -> WeightTests:
    """The weights' second moment, which the interval rests on, must itself be well estimated.

    Where every path has the same norm, they must also average one.
    """

    def by_source(totals: Totals, name: str) -> np.ndarray:
        sums = estimator.norms(totals[name]) if name == MAIN else totals[name]
        pooled = sums.sum(1, keepdims=True) if estimator.mixture else sums
        return pooled.transpose(1, 3, 2, 0).reshape(-1, len(sums))

    def moment(name: str) -> Summary:
        return sample.errors_of(lambda totals: by_source(totals, name) / by_source(totals, "plain"))

    parts, targets = estimator.parts[: len(estimator.spans)], len(estimator.targets)
    is_always_observed = np.asarray(estimator.observed_shares(sample.group_sums)) > 1 - 1e-9
    has_one_norm = np.repeat(
        np.array(estimator.same_norms) | is_always_observed & [one.measure.is_final for one in parts], targets
    )
    mean, square, rows = moment(MAIN), moment("squares"), len(parts) * targets
    with np.errstate(all="ignore"):
        shares = np.clip(np.nan_to_num(mean.estimate**2 / square.estimate), 0, 1).reshape(-1, rows)
    unsteady = ~(square.stderr <= MAX_MOMENT_ERROR * square.estimate).reshape(-1, rows)
    astray = ~(abs(mean.estimate - 1) <= 5 * mean.stderr + 1e-6).reshape(-1, rows) & has_one_norm
    effective = shares.mean(0) * sample.group_sums.samples
    # Interpolation leans on the better of its two runs, so one poor run does no harm unless it misses mass.
    are_uneven = (unsteady | astray).all(0) | astray.any(0) | (effective < FEW_EFFECTIVE)
    is_good = are_uneven & has_one_norm & np.repeat([one.measure.is_one_mean for one in parts], targets)
    if not (estimator.mixture and is_good.any()):
        return WeightTests(effective, are_uneven, is_good & False)

    def unnormalised(totals: Totals) -> np.ndarray:
        amounts = totals[MAIN].sum(1)[..., [span.start + span.step for span in estimator.spans]]
        return (amounts / totals["plain"].sum(1)).T.reshape(rows, -1)

    outputs = sample.errors_of(unnormalised)
    with np.errstate(all="ignore"):
        hits = np.nan_to_num(outputs.estimate / outputs.stderr) ** 2
    is_good &= (hits >= FEW_EFFECTIVE) & (abs(outputs.skewness) < MAX_SKEWNESS / 2)
    return WeightTests(np.where(is_good, np.minimum(hits, sample.group_sums.samples), effective), are_uneven, is_good)
