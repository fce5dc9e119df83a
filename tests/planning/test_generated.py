"""A few of the random models of studies/generated.py."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from studies.generated import CRASHED, SILENTLY_WRONG, classify
from studies.generated_models import generate

pytestmark = pytest.mark.slow

RARE_KINDS = {
    "a quantile far from its first window, by phantoms": 20106,
    "a guarded ratio exactly at its jump": 20325,
    "a jump in the mean within the step of fd": 40068,
    "a guarded ratio at its jump, with the same slope on both sides": 50227,
    "a few cycles so long that a trial of fd gives up on them": 50461,
    "a run of fd that covers a row which is ruled out": 50989,
    "a state that explodes at the step of the audit": 60643,
    "a faint kink within the step of fd": 70998,
}


@pytest.mark.parametrize("seed", [*range(4), *RARE_KINDS.values()])
def test_auto_is_right_or_says_that_it_may_not_be(seed):
    outcome = classify(seed)
    assert outcome.verdict not in (SILENTLY_WRONG, CRASHED), outcome.describe()


@pytest.mark.parametrize("seed", [30871, 40126, 60460])
def test_a_narrow_peak_or_a_skewed_probe_raises_no_false_alarm(seed):
    outcome = classify(seed)
    assert outcome.audited and not outcome.false_alarm, outcome.describe()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_seed_always_gives_the_same_model(seed):
    first, second = (generate(seed)._replace(study=None) for _ in range(2))
    np.testing.assert_equal(first._asdict(), second._asdict())
    assert first.has_derivative == np.isfinite(list(first.exact.values())).all()
