"""A cheap version of studies/networks_against_ciw.py, over a finite time, which compiles sooner."""

import numpy as np
import pytest
from support import SIGMAS

import jaxsens as js

twins = pytest.importorskip("ciw_twins", reason="needs Ciw")


def assert_agree(ours, value, stderr, tolerance, label):
    joint = np.hypot(ours.stderr, stderr)
    assert joint <= tolerance, f"{label}: too noisy to compare"
    assert abs(ours.estimate - value) <= SIGMAS * joint, f"{label}: {ours} misses {value} ± {stderr}"


@pytest.mark.parametrize("name", twins.TWINS)
@pytest.mark.slow
def test_values_agree_with_ciw(name):
    twin = twins.TWINS[name]._replace(horizon=js.Time(40.0))
    theirs = twins.ciw_values(twin, time=8000, seed=0)
    theirs.pop(twins.QUANTILE, None)  # it would take a second compilation
    result = js.estimate(twin.study(), twin.params, measures=theirs, wrt=[], samples=2000, max_seconds=20)
    for measure, (value, stderr) in theirs.items():
        assert_agree(result[measure].value, value, stderr, 0.03 * value + 0.01, measure)


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    twin = twins.TWINS["rework"]
    study = js.Study(twin.model, js.Time(8.0), {name: js.Mean(name) for name in ("a.waiting", "sojourn")})
    options = {"wrt": "back", "samples": 100_000, "max_seconds": 20}
    auto = js.estimate(study, twin.params, **options)
    fd = js.estimate(study, twin.params, method=js.FD(0.2), seed=1, **options)
    for measure in study.measures:
        other = fd[measure].grad["back"]
        assert_agree(auto[measure].grad["back"], other.estimate, other.stderr, 0.06 * abs(other.estimate), measure)
