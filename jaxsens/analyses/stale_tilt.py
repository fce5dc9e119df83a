"""Noticing that `expectation` has been called so far from its plan that the plan's tilt no longer serves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsens.diagnostics.tilts import DISTRUST
from jaxsens.diagnostics.warnings import listed
from jaxsens.errors import JaxsensError
from jaxsens.estimators.estimator import values_only
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan
from jaxsens.runs.rounds import CHECK_LANES
from jaxsens.runs.run import Run
from jaxsens.runs.session import PATIENCE

_FACTOR, _MOST_CHECKS = 5.0, 32  # a value that has changed by this factor since the last check brings another
_SAMPLES, _NOISIER = 8192, 10.0  # of a check; and the factor on a standard error that it does not allow
_CAUSE = "a tilt found at these parameters gives another answer than the plan's, or a far better one; plan again here"


@dataclass
class TiltWatch:
    """Compares some calls' values with those from a tilt that is found afresh at their parameters."""

    plan: Plan
    _checked: list[np.ndarray] = field(default_factory=list)  # the values at each check
    _has_warned: bool = False

    def is_due(self, values: np.ndarray) -> bool:
        """Whether they have changed much since the last check."""
        if not self._checked or len(self._checked) > _MOST_CHECKS or self._has_warned:
            return False
        with np.errstate(all="ignore"):
            return bool((abs(np.log(abs(values / self._checked[-1]))) > math.log(_FACTOR)).any())

    def warnings(self, run: Run, values: np.ndarray) -> Iterator[str]:
        """For the batch of one call, which gave these values."""
        self._checked.append(values)
        if self._has_warned or self.plan.is_near(run.launcher.vectors):
            return
        estimator = values_only(run.estimator.bound_study)
        session = run.session.spawn(replace(run.session.options, sampling="importance", groups=None), PATIENCE)
        try:
            fresh = start_run(estimator, session, run.launcher.vectors[0])
            fresh.restart(CHECK_LANES)
            theirs = fresh.filled(min(_SAMPLES, 4 * fresh.first_samples)).sample.summary
        except JaxsensError:
            return
        ours = run.sample.summary
        estimate, stderr = (x[:: len(run.estimator.terms)] for x in (ours.estimate, ours.stderr))
        expected = theirs.stderr * math.sqrt(fresh.samples / run.samples)  # of a batch, under the fresh tilt
        allowed = 6 * np.hypot(np.maximum(stderr, 2 * expected), theirs.stderr) + 1e-6 * abs(estimate)
        is_stale = (abs(estimate - theirs.estimate) > allowed) | ((stderr > _NOISIER * expected) & (expected > 0))
        self._has_warned = bool(is_stale.any())
        yield from listed(estimator.labels, is_stale, DISTRUST.format(_CAUSE))
