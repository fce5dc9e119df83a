"""How large a run will become, judged from its first samples. Pilots are sized by that, and steps chosen for it."""

import numpy as np

from jaxsens.runs.run import Run
from jaxsens.tuning import BUDGET_FOR_ZERO, DEFAULT_BUDGET, DEFAULT_REL_ERROR


def expected_samples(run: Run, rows: np.ndarray) -> float:
    """About how many samples the stopping rule will take for these rows. It is hopeful about a row near zero."""
    options, sample = run.session.options, run.sample
    if options.samples is not None:
        return options.samples
    low, high = sample.summary.interval(options.confidence)
    target = (options.rel_error or DEFAULT_REL_ERROR) * (abs(sample.summary.estimate) + 2 * sample.summary.stderr)
    growth = ((high - low) / 2 / np.where(target > 0, target, 1.0)) ** run.estimator.convergence
    growth = np.where(sample.never_varied | sample.unseen, np.inf, growth)[rows].max(initial=1.0)
    budget = DEFAULT_BUDGET if options.rel_error is None else options.max_seconds or BUDGET_FOR_ZERO
    return float(min(run.samples * growth, budget / run.sample_seconds))
