"""What an estimator's run has gathered so far, and its rows with their errors."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from jaxsens.engine.estimator_step import MAIN, SHORT
from jaxsens.engine.simulator import GroupSums
from jaxsens.engine.uniforms import SHIFTS
from jaxsens.estimators.estimator import Estimator
from jaxsens.sampling.controls import CONTROLS, regress
from jaxsens.stats.groups import Statistic, Summary, Totals, fold, jackknife
from jaxsens.stats.windows import Bandwidths

FEW_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of an estimator's run so far: its group sums, and the estimates and standard errors that they give."""

    estimator: Estimator
    group_sums: GroupSums
    size: int  # the samples at each simulated point
    bandwidths: Bandwidths
    arguments: PyTree  # the method's own
    sampling: str
    vector: np.ndarray  # the parameters

    def errors_of(self, statistic: Statistic) -> Summary:
        """Jackknife a smooth function of the totals of the group sums. The totals include the count "lanes"."""
        return jackknife(statistic, self.groups, self.groups["lanes"])

    @functools.cached_property
    def groups(self) -> Totals:
        return self.refined(self.group_sums)

    def refined(self, group_sums: GroupSums) -> Totals:
        """The sums of this run, or of a part of it, by independent group and after the method's own adjustment."""
        groups = self._folded(group_sums)
        whole = groups if group_sums is self.group_sums else self._folded(self.group_sums)
        return self.estimator.method.refined(self.estimator, groups, whole)

    def _folded(self, group_sums: GroupSums) -> Totals:
        sums = {**group_sums.sums, "lanes": group_sums.lanes}
        return {name: fold(np.asarray(groups), self.sampling, SHIFTS) for name, groups in sums.items()}

    @functools.cached_property
    def statistic(self) -> Statistic:
        return self.estimator.statistic(self)

    @functools.cached_property
    def sampling_errors(self) -> Summary:
        """The rows, with the errors that more samples would remove."""
        summary = self.estimator.adjust(self.errors_of(self.statistic), self)
        if CONTROLS not in self.group_sums.sums:
            return summary
        return regress(summary, self.errors_of(lambda totals: totals[CONTROLS][:, 0].T / totals["lanes"]))

    @functools.cached_property
    def summary(self) -> Summary:
        """The rows, with all their errors."""
        bias = self.estimator.method.systematic_error(self)
        return self.sampling_errors.with_bias(bias) if np.any(bias) else self.sampling_errors

    @functools.cached_property
    def forgotten(self) -> np.ndarray:
        """By row, the bias left by truncating weights to a trailing window, judged from the effect of halving it."""
        if SHORT not in self.group_sums.sums:
            return np.zeros_like(self.summary.estimate)
        whole = self.statistic
        change = self.errors_of(lambda totals: whole(totals) - whole({**totals, MAIN: totals[SHORT]}))
        lost = np.maximum(abs(change.estimate) - 2.5 * change.stderr, 0)
        # The loss falls geometrically with the window, unless a slow part of the system hides behind a fast one.
        return lost * np.clip(lost / np.maximum(abs(self.summary.estimate), 1e-300), 0.1, 1)

    @property
    def unseen(self) -> np.ndarray:
        return self.estimator.method.unseen(self)

    @functools.cached_property
    def never_varied(self) -> np.ndarray:
        return self.estimator.ought_to_vary(self.sampling_errors.stderr == 0, self.summary.estimate)

    @functools.cached_property
    def undrawn(self) -> dict[str, np.ndarray]:
        """For each draw that has kinds of outcome which no path took: which, by element and kind."""
        missing_by_draw = {}
        drawn, branches = self.group_sums.drawn or {}, self.estimator.model_spec.branches
        for name in (name for name in drawn if name in branches):  # an older checkpoint may name other draws
            words, kinds = drawn[name], np.arange(len(branches[name]))
            missing_by_draw[name] = np.asarray(words)[..., kinds // 32] >> kinds % 32 & 1 == 0
        return {name: missing for name, missing in missing_by_draw.items() if missing.any()}
