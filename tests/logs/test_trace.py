"""Estimates from logs against exact values. Each may be 4.5 standard errors off: about one false alarm in 10,000
comparisons, allowing for skew. A log that meets the assumptions draws a warning about once in 1,000.
"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.logs import mmc, serve, stamped
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma

import jaxsens as js

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "studies" / "trace_bias.py"))
N = 200_000


def assert_near(found, exact, precision):
    assert found.stderr < precision * abs(exact)
    assert abs(found.estimate - exact) < 4.5 * found.stderr
    assert found.low < found.estimate < found.high


def poisson(rng, count, rate=0.5):
    return rng.exponential(1 / rate, count).cumsum()


@pytest.mark.parametrize("known", [{}, {"arrival_rate": 1.0, "service_rate": 2.0}])
def test_mm1(known):
    result = js.from_trace(mmc(N, 1, lam=1.0, mu=2.0), servers=1, within=1.0, **known)
    late = np.exp(-1)
    exact = {"wait": (0.5, 1, -0.75), "sojourn": (1, 1, -1), "service_level": (1 - late / 2, -late, 0.75 * late)}
    for name, (value, by_arrivals, by_service) in exact.items():
        assert_near(result[name].value, value, 0.02)
        assert_near(result[name].grad["arrival_rate"], by_arrivals, 0.07)
        assert_near(result[name].grad["service_rate"], by_service, 0.07)
    assert_near(result["wait"].grad["speed"], -1.5, 0.03)
    assert_near(result["sojourn"].grad["speed"], -2, 0.03)
    assert_near(result["arrival_rate"].value, 1, 0.005)
    assert result.warnings == ()
    assert all(row.extra["reliable"] and row.extra["unit"] for row in result.rows)


@pytest.mark.parametrize("known", [{}, {"service_rate": 2.0}])
@pytest.mark.parametrize(
    ("family", "draw", "spread"),
    [
        ("gamma", lambda rng: rng.gamma(3, 1 / 3, N), 1 / 3),
        ("weibull", lambda rng: rng.weibull(2, N) / gamma(1.5), 4 / np.pi - 1),
        ("normal", lambda rng: rng.normal(1, 0.2, N).clip(0), 0.04),
    ],
)
def test_service_families_against_pollaczek_khinchine(family, draw, spread, known):
    rng = np.random.default_rng(2)
    result = js.from_trace(serve(poisson(rng, N, 1.0), draw(rng) / 2), service_dist=family, **known)
    assert_near(result["wait"].grad["arrival_rate"], (1 + spread) / 2, 0.06)
    assert_near(result["wait"].grad["service_rate"], -0.75 * (1 + spread) / 2, 0.1)
    assert result.warnings == ()


def test_erlang_arrivals():
    def wait(lam):  # of E2/M/1
        root = (1 + 4 * lam - np.sqrt(1 + 8 * lam)) / 2
        return root / (1 - root)

    rng = np.random.default_rng(3)
    result = js.from_trace(serve(rng.gamma(2, 1, N).cumsum(), rng.exponential(1, N)), arrival_dist="gamma")
    assert_near(result["wait"].grad["arrival_rate"], (wait(0.5001) - wait(0.4999)) / 0.0002, 0.06)
    assert result.warnings == ()


def test_abandonment_at_the_service_rate_is_an_infinite_server_queue():
    rng = np.random.default_rng(4)
    log = serve(poisson(rng, N, 1.0), rng.exponential(1, N), patience=rng.exponential(1, N))
    result = js.from_trace(log, gave_up="left", servers=1)
    assert_near(result["abandoned"].value, np.exp(-1), 0.01)  # 1 - (1 - exp(-lam)) / lam
    assert_near(result["abandoned"].grad["arrival_rate"], 1 - 2 * np.exp(-1), 0.06)
    assert [warning[:47] for warning in result.warnings] == ["There is no derivative by speed: customers leav"]


@pytest.mark.parametrize("fixed", ["time", "count"])
def test_groups_as_replications(fixed):
    rng, groups = np.random.default_rng(5), 8000
    sizes = rng.poisson(12, groups) if fixed == "time" else np.full(groups, 12)
    group = np.repeat(np.arange(groups), sizes)
    times = [np.sort(rng.uniform(0, 24, size)) if fixed == "time" else poisson(rng, size) for size in sizes]
    arrival, service = np.concatenate(times), rng.exponential(1, len(group))

    def log(arrival):
        return serve(arrival + 1000 * group, service).sub(1000 * group, axis=0).assign(run=group)

    # Thinning lowers the rate in a fixed time, and stretching does so for a fixed count. Both give central differences.
    def wait(factor):
        if fixed == "count":
            return log(arrival / factor).eval("start - arrival").mean()
        count = np.random.default_rng(6).poisson(12 * factor * 30_000)
        spots = np.sort(np.random.default_rng(7).uniform(0, 24 * 30_000, count))
        needs = np.random.default_rng(8).exponential(1, count)
        return serve(spots + 1000 * (spots // 24), needs).eval("start - arrival").mean()

    result = js.from_trace(log(arrival).sample(frac=1, random_state=0), group="run", servers=1)
    slope, reference = result["wait"].grad["arrival_rate"], (wait(1.2) - wait(0.8)) / 0.2
    assert slope.stderr < 0.05 * reference
    assert abs(slope.estimate - reference) < 4.5 * np.hypot(slope.stderr, 0.04)  # the reference's own error
    assert_near(result["arrival_rate"].value, 0.5, 0.005)
    assert (result.samples, result.warnings) == (np.count_nonzero(sizes), ())


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 5), st.integers(0, 1000), st.floats(0.3, 1.2))
def test_speed_derivative_equals_that_of_a_replay(servers, seed, load):
    rng = np.random.default_rng(seed)
    arrival, service = poisson(rng, 100, load * servers) + 1e4 * np.arange(3)[:, None], rng.lognormal(-0.5, 1, 300)
    waits = [serve(arrival.ravel(), service / speed, servers).eval("start - arrival").mean() for speed in (1, 1 + 1e-7)]
    log = serve(arrival.ravel(), service, servers).assign(day=np.repeat([1, 2, 3], 100))
    found = js.from_trace(log, group="day", servers=servers)["wait"].grad["speed"]
    assert found.estimate == pytest.approx((waits[1] - waits[0]) / 1e-7, rel=2e-3, abs=1e-4)


def paper_estimate(y, n, tau, rate=None):
    score = n / (rate or n.sum() / tau.sum()) - tau
    return ((y * score).sum() * n.sum() - (n * score).sum() * y.sum()) / n.sum() ** 2


@pytest.mark.parametrize("rate", [None, 0.5])
def test_the_linear_time_jackknife_is_the_jackknife(rate):
    cycles = np.array(STUDY["mm1_cycles"](0.5, 60, np.random.default_rng(0)))
    plain = paper_estimate(*cycles, rate)
    pseudo = np.array([60 * plain - 59 * paper_estimate(*np.delete(cycles, k, 1), rate) for k in range(60)])
    y, n, tau = cycles
    for jackknife, expected in ((True, pseudo.mean()), (False, plain)):
        found = js.from_cycles({"w": y}, n, events=n, exposure=tau, rate=rate, jackknife=jackknife)["w"].grad["rate"]
        assert (found.estimate, found.stderr) == pytest.approx((expected, pseudo.std(ddof=1) / np.sqrt(60)))


def test_the_standard_error_is_that_of_proposition_2_5():
    y, n, tau = STUDY["mm1_cycles"](0.5, 100_000, np.random.default_rng(1))
    x = np.array([y, n, tau * y, n * y, tau * n, n * n, n, tau])

    def slope(m):
        return ((m[3] * m[7] / m[6] - m[2]) * m[1] - (m[5] * m[7] / m[6] - m[4]) * m[0]) / m[1] ** 2

    gradient = np.array([slope(x.mean(1) + 1e-20j * step).imag / 1e-20 for step in np.eye(8)])
    result = js.from_cycles({"wait": y}, n, events=n, exposure=tau)
    assert result["wait"].grad["rate"].stderr == pytest.approx(np.sqrt(gradient @ np.cov(x) @ gradient / len(y)), 0.01)
    assert result.warnings == ()


def test_replications_with_their_own_times():
    times = np.random.default_rng(2).gamma(3, 1 / 6, (20_000, 4))
    result = js.from_cycles({"sum": times.sum(1)}, events=np.full(20_000, 4), times=times.ravel(), dist="gamma")
    assert_near(result["sum"].grad["rate"], -4 / 2**2, 0.02)
    assert result.warnings == ()
    wrong = js.from_cycles({"sum": times.sum(1)}, events=np.full(20_000, 4), exposure=times.sum(1))
    assert "not Poisson" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": [1, 2]}, "3 numbers"),
        ({"exposure": [1, np.nan, 2]}, r"exposure\[1\]"),
        ({"events": [1, 2.5, 3]}, "whole numbers"),
        ({"dist": "gamma"}, "needs times"),
        ({"rate": -1}, "above 0"),
    ],
)
def test_bad_cycles_are_refused(change, message):
    with pytest.raises(js.InputError, match=message):
        js.from_cycles({"y": [1, 2, 3]}, **{"events": [1, 2, 3], "exposure": [1, 2, 3]} | change)


@pytest.mark.slow
def test_the_papers_experiment():
    table = STUDY["trace_bias"](loads=[0.5], cycles=[30], replications=2500).set_index("estimator")
    assert table.stderr.max() < 0.05
    for rate in ("known", "estimated"):
        plain, mended = table.loc[f"{rate} rate"], table.loc[f"{rate}, jackknife"]
        assert plain.bias < -4.5 * plain.stderr
        assert abs(mended.bias) < 0.75 * abs(plain.bias)


def test_intervals_cover_once_there_are_enough_cycles():
    table = STUDY["trace_bias"](loads=[0.5], cycles=[3000], replications=400).set_index("estimator")
    assert table.coverage["estimated, jackknife"] > 0.91 - 4.5 * 0.0143
    assert table.coverage["wait"] > 0.95 - 4.5 * 0.011


def test_few_clean_logs_draw_a_warning():
    # At the stated rate, more than 2 of 40 happens once in 100,000.
    assert sum(bool(js.from_trace(stamped(mmc(7000, seed)), servers=1).warnings) for seed in range(40)) <= 2


def broken(fault, rng, count=20_000):
    arrival, service = poisson(rng, count), rng.exponential(1, count)
    if fault == "rush hours":
        arrival += 100 * np.sin(arrival / 200)
    if fault == "appointments":
        arrival = 2.0 * np.arange(count) + rng.uniform(0, 1, count)
    if fault == "lognormal service":
        service = rng.lognormal(-0.7, 1.2, count)
    if fault == "gamma service":
        service = rng.gamma(3, 1 / 3, count)
    if fault == "slowing service":
        service *= np.linspace(0.8, 1.2, count)
    log = serve(
        arrival, service, 2 if fault == "two servers" else 1, np.full(count, 0.5) if fault == "balking" else None
    )
    return {"balking": log.iloc[:, :3].dropna(), "short": log[:2000], "coarse": log.round()}.get(fault, log)


@pytest.mark.parametrize(
    ("fault", "words", "undermined", "sound"),
    [
        ("rush hours", "not steady Poisson", "d wait / d arrival_rate", None),
        ("appointments", "not steady Poisson", "d wait / d arrival_rate", None),
        ("balking", "goes with the number of customers present", "d wait / d arrival_rate", None),
        ("lognormal service", "not exponential", "d wait / d service_rate", "d wait / d speed"),
        ("gamma service", "The gamma law fits", "d wait / d service_rate", "d wait / d arrival_rate"),
        ("slowing service", "their mean drifts", "d wait / d service_rate", None),
        ("short", "too few cycles", "d wait / d arrival_rate", "wait"),
        ("coarse", "rounded to 1 time unit", "d wait / d arrival_rate", None),
        ("two servers", "not those of 1 server", None, "d wait / d arrival_rate"),
    ],
)
def test_each_failed_assumption_is_named(fault, words, undermined, sound):
    result = js.from_trace(broken(fault, np.random.default_rng(9)), servers=1)
    assert any(words in warning for warning in result.warnings)
    reliable = {row.label: row.extra["reliable"] for row in result.rows}
    assert undermined is None or not reliable[undermined]
    assert sound is None or reliable[sound]


def test_a_system_that_is_never_empty_gives_no_likelihood_ratio():
    result = js.from_trace(mmc(50_000, 1, lam=16, servers=20), servers=20)
    assert {row.wrt for row in result.rows} == {None, "speed"}
    assert "too seldom empty" in result.warnings[0]
    assert_near(result["wait"].value, 0.256078 / 4, 0.3)  # Erlang's C formula


def test_constant_service_has_a_pathwise_derivative_only():
    result = js.from_trace(serve(poisson(np.random.default_rng(1), 50_000), np.ones(50_000)), servers=1)
    assert result["wait"].grad["service_rate"] is None
    assert_near(result["wait"].grad["speed"], -1.5, 0.04)


def test_groups_that_run_into_each_other_draw_a_warning():
    log = mmc(20_000, 1)
    assert any("not independent" in text for text in js.from_trace(log.assign(g=log.arrival // 30), group="g").warnings)


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.sampled_from([0.0, 0.5, 1.0, 7.0, 1e6])] * 3), min_size=10, max_size=60),
    st.sampled_from(["exponential", "gamma", "weibull", "normal"]),
    st.sampled_from([None, "g"]),
)
@pytest.mark.filterwarnings("error")
def test_any_small_log_gives_finite_rows_or_a_refusal(steps, family, group):
    gap, wait, service = np.array(steps).T
    log = pd.DataFrame({"arrival": gap.cumsum(), "g": np.arange(len(gap)) % 3})
    log = log.assign(start=log.arrival + wait, end=log.arrival + wait + service)
    try:
        result = js.from_trace(log, service_dist=family, arrival_dist=family, group=group, servers=2, within=1)
    except js.InputError:
        return
    assert np.isfinite([[row.estimate, row.low, row.high] for row in result.rows]).all()
    assert not any(row.extra["reliable"] for row in result.rows)
