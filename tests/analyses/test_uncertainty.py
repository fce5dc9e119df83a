"""Intervals that allow for the error of fitted parameters."""

import json
import math
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from data.logs import mmc
from scipy import stats
from support import LIGHT, MG1, MM1, warned

import jaxsens as js
from jaxsens.fitting.uncertainty import fitted_error
from jaxsens.report.tables import to_csv
from studies.fitted_inputs import coverage

Z = stats.norm.isf(0.025)


def linear(p, key):
    return p["a"] + p["w"] @ jnp.array([2.0, -1.0]) + jax.random.normal(key)


LINEAR = {"a": 1.0, "w": np.array([1.0, 1.0])}


def test_a_linear_value_gains_the_variance_of_its_inputs():
    names = ["w[0]", "a"]
    covariance = pd.DataFrame([[0.01, 0.01], [0.01, 0.04]], names, names)
    plain, result = (js.estimate(linear, LINEAR, samples=10_000, uncertainty=given) for given in (None, covariance))
    (row, *slopes), variance = result.rows, 4 * 0.01 + 0.04 + 2 * 2 * 0.01 + plain.rows[0].stderr ** 2
    assert row.estimate == plain.rows[0].estimate and tuple(slopes) == plain.rows[1:]
    assert row.stderr == pytest.approx(variance**0.5) == result.covariance().iloc[0, 0] ** 0.5
    assert row.high - row.low == pytest.approx(2 * Z * row.stderr, rel=1e-3)
    shares = {"w[0]": 0.06 / variance, "a": 0.06 / variance, "(simulation)": 1 - 0.12 / variance}
    assert row.extra["shares"] == pytest.approx(shares)
    assert "a 50%" in str(result) and "share.w[0]" in to_csv(result)


def test_stopping_looks_at_the_simulation_alone():
    plain, result = (
        js.estimate(linear, LINEAR, order=0, rel_error=0.005, uncertainty=x) for x in (None, {"w": [0.1, 0.2]})
    )
    assert result.samples == plain.samples and not result.warnings
    assert result.rows[0].stderr == pytest.approx(math.hypot(0.2, 0.2, plain.rows[0].stderr))


def test_the_ends_follow_a_curved_value():
    value = js.estimate(MM1, LIGHT, uncertainty={"lam": 0.1}, samples=10**6)["sojourn"].value
    assert [value.low, value.high] == pytest.approx(1 / (0.5 + 0.1 * Z * np.array([1, -1])), rel=0.03)


def test_an_end_stops_where_a_parameter_leaves_its_range():
    value = js.estimate(MM1, {"lam": 0.1, "mu": 1.0}, uncertainty={"lam": 0.1}, samples=10**5)["sojourn"].value
    assert value.low == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "ends", "source"),
    [
        (lambda p: jnp.maximum(p["a"], p["b"] - 0.1), (1 - 0.01 * Z, 0.9 + 0.3 * Z), "b"),
        (lambda p: (p["b"] - 1) ** 2, (0, (0.3 * Z) ** 2), "b"),
        (lambda p: -((p["b"] - 1.3) ** 2), (-((0.3 + 0.3 * Z) ** 2), 0), "b"),
    ],
    ids=["a runner-up", "an optimum", "a peak within"],
)
def test_the_ends_do_not_rest_on_the_gradient_alone(function, ends, source):
    def noisy(p, key):
        return function(p) + 1e-3 * jax.random.normal(key)

    (row,) = js.estimate(noisy, {"a": 1.0, "b": 1.0}, order=0, samples=1000, uncertainty={"a": 0.01, "b": 0.3}).rows
    assert (row.low, row.high) == pytest.approx(ends, abs=0.005) and row.extra["shares"][source] > 0.9


@pytest.mark.slow
def test_a_parameter_at_its_edge_leaves_the_others_their_error():
    alone, both = (
        js.estimate(MG1, {"lam": 0.5, "p": 0.002}, order=0, samples=10**6, uncertainty=given).rows[0]
        for given in ({"lam": 0.05}, {"lam": 0.05, "p": 0.02})
    )
    assert both.low == pytest.approx(alone.low, rel=0.01) and both.high > alone.high


def test_an_unstable_end_leaves_the_interval_open(tmp_path):
    result = js.estimate(MM1, LIGHT, uncertainty={"lam": 0.3}, samples=20_000)
    assert result.rows[0].high == math.inf and warned(result, "the system is unstable")
    result.save(path := tmp_path / "result.json")
    assert json.loads(path.read_text())["rows"][0]["high"] is None and js.load_result(path).rows == result.rows


@pytest.mark.slow
def test_coverage_with_200_observations():
    """Of 200 intervals with a true coverage of 95%, under 177 hold with a chance of 1e-4."""
    counts = coverage(200, range(200), samples=20_000)
    assert counts["covered"] >= 177 and counts["simulation alone"] < 60


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"b": 0.1}, "unknown parameter 'b'"),
        ({"a": -0.1}, "negative"),
        ({"a": math.nan}, "finite number"),
        ({"a": "0.1"}, "finite number"),
        ({"w": [0.1, 0.1, 0.1]}, "3 standard errors, but its size is 2"),
        ({"w": 0.1, "w[0]": 0.1}, "named twice"),
        ([0.1], "standard errors such as"),
        ({"a": {"a": 1}, "w[0]": 0.1}, "not some of each"),
        ({"w": {"w": 1}}, "a row for each number"),
        ({"a": {"a": -1}}, "not a covariance.*negative"),
        ({"a": {"a": 1, "w[0]": 0}}, "no row of its own"),
        ({"a": {"a": 1, "w[0]": 0.5}, "w[0]": {"a": 0.1, "w[0]": 1}}, "not symmetric"),
        ({"a": {"a": 1, "w[0]": 2}, "w[0]": {"w[0]": 1}}, "not positive semidefinite"),
        (pd.DataFrame(np.eye(2), ["a", "w[0]"], ["a", "w[1]"]), "the same names"),
    ],
)
def test_what_is_no_covariance_is_refused(given, message):
    with pytest.raises(js.InputError, match=f"^uncertainty: .*{message}"):
        js.estimate(linear, LINEAR, uncertainty=given)


@pytest.mark.slow
def test_a_fitted_config_carries_its_covariance(tmp_path):
    js.from_trace(mmc(2500, 0), servers=1, write_config=(path := tmp_path / "fitted.toml"))
    study, params = js.load(path)
    rows = study.uncertainty(params | {"demand": 2.0})
    assert rows["demand"]["demand"] == pytest.approx(4 / 2500) and rows["speed"]["speed"] == pytest.approx(
        1 / 2500, rel=0.2
    )
    options = {"measures": "wait", "order": 0, "samples": 2000}
    fitted, plain = (js.estimate(study, params, uncertainty=given, **options).rows[0] for given in (None, {}))
    assert fitted.stderr / fitted.estimate == pytest.approx(math.hypot(2, 3) / 50, rel=0.25)
    assert plain.stderr < fitted.stderr / 10 and not plain.extra


def office(seed, days, weekend=1.0):
    """A log whose days differ by 15%, from a Monday on, with 240 customers on a usual weekday."""
    generator = np.random.default_rng(seed)
    means = 240 * np.where(np.arange(days) % 7 < 5, 1, weekend)
    counts = generator.poisson(means * (1 + 0.15 * generator.normal(size=days)))
    wall = np.concatenate([4 + day + np.sort(generator.uniform(0.4, 0.7, n)) for day, n in enumerate(counts)])
    served, service = np.ones(len(wall), bool), generator.exponential(4, len(wall))
    log = SimpleNamespace(arrival=wall, wall=wall, group=None, dated=True, served=served, service=service)
    return log, counts.sum() / means.sum() - 1


@pytest.mark.parametrize(("days", "weekend"), [(5, 1.0), (14, 0.3)])
def test_a_log_s_error_counts_its_busy_days_and_not_its_weekends(days, weekend):
    """Of 200 intervals with a coverage of 92%, under 169 hold with a chance of 1e-4."""
    errors, stderrs = np.zeros((2, 200))
    for seed in range(200):
        log, errors[seed] = office(seed, days, weekend)
        stderrs[seed] = float(re.search(r'"(\S+) ', fitted_error(log).lines[2])[1]) ** 0.5
    assert (abs(errors) < Z * stderrs).sum() >= 169 and np.median(stderrs) < 1.6 * errors.std()


def test_skewed_service_times_draw_a_warning():
    log = office(0, 5)[0]
    assert not fitted_error(log).warnings
    log.service, log.wall = np.random.default_rng(0).lognormal(0, 1.2, len(log.wall)), None
    assert warned(fitted_error(log), "A few long services")


def test_a_config_s_table_is_checked_when_it_is_read(tmp_path):
    lines = ["parameters = { lam = 0.5 }", "horizon = { steps = 5 }", 'measures = { wait = { mean = "wait" } }']
    law = '{ dist = "exponential", rate = "lam" }'
    lines += [f'model = {{ kind = "queue", interarrival = {law}, service = {law} }}']
    (path := tmp_path / "study.toml").write_text("\n".join([*lines, "uncertainty = { lamb = 0.1 }"]))
    with pytest.raises(js.InputError, match="uncertainty: unknown parameter 'lamb'"):
        js.load(path)
