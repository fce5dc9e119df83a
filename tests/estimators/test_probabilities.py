"""The kernel estimator, quantiles and CVaR."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import LIGHT, assert_close, assert_measure, methods_of, mm1_queue, one_draw, warned

import jaxsens as js

SOJOURN = js.Study(
    mm1_queue,
    js.SteadyState(),
    {
        "on_time": js.Probability("sojourn", at_most=4.0),
        "p90": js.Quantile("sojourn", 0.9),
        "worst": js.CVaR("sojourn", 0.9),
        "no_wait": js.Probability("wait", at_most=0.0),
        "short_wait": js.Probability("wait", at_most=0.01),
        "p25_wait": js.Quantile("wait", 0.25),
    },
)
STANDARD = {"m": 0.0, "s": 1.0}


def normal(p):
    return js.Normal(p["m"], p["s"])


PERCENTILE = one_draw(normal, q=js.Quantile("x", 0.99))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kernel", "lr"])
def test_sojourn_tail_in_steady_state(method):
    result = js.estimate(SOJOURN, LIGHT, method=method, measures=["on_time", "p90", "worst"], samples=3_000_000)
    quantile = 2 * math.log(10)
    assert_measure(result["on_time"], 1 - math.exp(-2), lam=-4 * math.exp(-2), mu=4 * math.exp(-2))
    assert_measure(result["p90"], quantile, lam=2 * quantile, mu=-2 * quantile)
    assert_measure(result["worst"], quantile + 2, lam=2 * quantile + 4, mu=-2 * quantile - 4)


@pytest.mark.slow
def test_an_atom_at_the_level():
    with pytest.raises(js.MethodError, match=r"atom at the level.*lr"):
        js.estimate(SOJOURN, LIGHT, method="kernel", measures="no_wait")
    assert_measure(js.estimate(SOJOURN, LIGHT, measures="no_wait", samples=300_000)["no_wait"], 0.5, lam=-1, mu=0.5)


def test_the_window_stops_short_of_an_atom_beside_the_level():
    result = js.estimate(SOJOURN, LIGHT, method="kernel", measures="short_wait", wrt="lam", samples=2_000_000)
    assert_close(result["short_wait"].grad["lam"], -1.005 * math.exp(-0.005), 0.03)


def test_a_quantile_inside_an_atom_is_exact():
    result = js.estimate(SOJOURN, LIGHT, method="kernel", measures="p25_wait", samples=50_000)
    assert [(row.estimate, row.stderr) for row in result.rows] == [(0, 0)] * 3


def test_far_tail_of_a_lognormal():
    study = one_draw(lambda p: js.LogNormal(p["m"], p["s"]), low=js.Probability("x", at_most=math.exp(-3)))
    result = js.estimate(study, STANDARD, method="kernel", samples=30_000_000)
    assert_measure(result["low"], stats.norm.cdf(-3), 0.03, m=-stats.norm.pdf(3), s=3 * stats.norm.pdf(3))


@pytest.mark.slow
def test_a_comparison_is_a_probability_however_it_is_spelled():
    study = one_draw(
        normal,
        tail_mean=js.Mean(lambda o, p: jnp.where(o["x"] > p["k"], o["x"], 0.0)),
        band=js.Mean(lambda o, p: (o["x"] > -0.5) & (o["x"] <= p["k"])),
        thrice=js.Mean(lambda o, p: 1.0 * (o["x"] > p["k"]) * (p["k"] < o["x"]) * ~(o["x"] <= p["k"])),
    )
    params, pdf, cdf = STANDARD | {"k": 1.0}, stats.norm.pdf, stats.norm.cdf
    result = js.estimate(study, params, wrt=["m", "k"], method="kernel", samples=4_000_000)
    assert_measure(result["tail_mean"], pdf(1), m=cdf(-1) + pdf(1), k=-pdf(1))
    assert_measure(result["band"], cdf(1) - cdf(-0.5), 0.04, m=pdf(0.5) - pdf(1), k=pdf(1))
    assert_measure(result["thrice"], cdf(-1), m=pdf(1), k=-pdf(1))
    with pytest.raises(js.MethodError, match="Use method kernel"):
        js.estimate(study, params, method="ipa", wrt="k")
    assert set(methods_of(js.estimate(study, params, wrt="k", samples=1000)).values()) == {"kernel"}


def test_a_quantile_derivative_inherits_the_quantile_error():
    """For a scale parameter L' = L exactly, so all of the error comes from the quantile."""
    result = js.estimate(PERCENTILE, STANDARD, method="kernel", wrt="s", samples=200_000)["q"]
    assert_measure(result, stats.norm.ppf(0.99), 0.005, s=stats.norm.ppf(0.99))
    assert result.grad["s"].stderr == pytest.approx(result.value.stderr, rel=0.1)
    assert result.value.stderr == pytest.approx(math.sqrt(0.0099 / 200_000) / stats.norm.pdf(2.326), rel=0.3)


@pytest.mark.parametrize(("m", "s"), [(1e6, 1.0), (0.0, 1e-18)])
def test_a_quantile_at_any_offset_and_scale(m, s):
    result = js.estimate(PERCENTILE, {"m": m, "s": s}, method="kernel", wrt="s", samples=200_000)
    assert_close(result["q"].grad["s"], stats.norm.ppf(0.99), 0.005)


def test_two_levels_in_one_window():
    study = one_draw(normal, band=js.Mean(lambda o, p: (o["x"] > p["k"]) & (o["x"] < 0.002)))
    result = js.estimate(study, STANDARD | {"k": 0.0}, wrt="k", samples=1_000_000)
    assert_close(result["band"].grad["k"], -stats.norm.pdf(0))


def test_too_few_points_and_a_wide_bandwidth_draw_warnings():
    study = one_draw(normal, far=js.Probability("x", at_least=lambda p: p["k"]))
    result = js.estimate(study, STANDARD | {"k": 7.0}, method="kernel", samples=10_000)
    assert any("too few points" in text for text in result.warnings)
    assert any("never varied" in text for text in result.warnings)
    assert result["far"].value.high == pytest.approx(3e-4, rel=0.01)
    wide = js.estimate(study, STANDARD | {"k": 2.0}, method=js.Kernel(bandwidth=1.5), samples=1_000_000)
    assert_close(wide["far"].grad["m"], (stats.norm.cdf(3.5) - stats.norm.cdf(0.5)) / 3)
    assert any("bandwidth" in text for text in wide.warnings)


@pytest.mark.parametrize("level", [40_000.5, 40_000 + 1e-6, 40_200.3])
def test_a_count_against_a_moving_level_is_not_taken_for_a_density(level):
    study = one_draw(lambda p: js.Poisson(4e4), high=js.Probability("x", at_least=lambda p: p["k"]))
    result = js.estimate(study, {"k": level}, method="kernel", samples=200_000, audit=False)
    assert warned(result, "only separate values")


@pytest.mark.parametrize(("rounded", "is_staircase"), [(jnp.floor, True), (jnp.float32, False)])
def test_a_rounded_quantity_is_a_staircase(rounded, is_staircase):
    study = one_draw(lambda p: js.Exponential(1 / 210), high=js.Mean(lambda o, p: rounded(o["x"]) > p["k"]))
    assert bool(warned(js.estimate(study, {"k": 200.5}, samples=100_000), "only separate values")) == is_staircase


def test_a_refusal_names_the_method_that_failed_the_audit():
    study = one_draw(lambda p: js.Poisson(500.0), high=js.Mean(lambda o, p: p["price"] * o["x"] > 1e5))
    with pytest.raises(js.MethodError, match=r"ipa: the measure compares.*kernel: it failed the audit"):
        js.estimate(study, {"price": 200.5}, samples=100_000)


def test_a_finite_history_keeps_a_wide_window():
    history = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    study = one_draw(lambda p: js.Empirical(history + p["m"]), low=js.Probability("x", at_most=-1.645))
    result = js.estimate(study, {"m": 0.0}, samples=2_000_000)
    assert result["low"].grad["m"].estimate == pytest.approx(-stats.norm.pdf(1.645), rel=0.06)
    assert any("2,000 past observations, about 100" in text for text in result.warnings)


def test_own_arrays():
    z = np.random.default_rng(0).standard_normal(1_000_000)
    result = js.from_pathwise(z, {"m": np.ones_like(z), "s": z}, at_least=1.0)
    assert_measure(result["probability"], stats.norm.cdf(-1), m=stats.norm.pdf(1), s=stats.norm.pdf(1))
    assert not result.warnings
    with pytest.raises(js.MethodError, match="atom"):
        js.from_pathwise(np.maximum(z, 0), z, at_most=0.0)
    with pytest.raises(js.InputError, match="finite"):
        js.from_pathwise([1.0, np.nan, 2.0, 3.0], [1.0] * 4, at_most=1.0)


def test_own_dependent_series_gets_batch_means():
    z = np.repeat(np.random.default_rng(1).standard_normal(100_000), 10)
    naive, batched = (js.from_pathwise(z, np.ones_like(z), at_most=0.5, dependent=flag) for flag in (False, True))
    assert_measure(batched["probability"], stats.norm.cdf(0.5), 0.04, theta=-stats.norm.pdf(0.5))
    share = stats.norm.cdf(0.5)
    assert batched["probability"].value.stderr == pytest.approx(math.sqrt(share * (1 - share) / 100_000), rel=0.1)
    assert "dependent=True" in naive.warnings[0] and not batched.warnings


@pytest.mark.slow
def test_cvar_of_a_count_is_right_though_the_pilot_finds_another_atom():
    """P(N ≤ 1) is 0.791, so about one pilot in three puts the quantile at 1."""
    study = one_draw(lambda p: js.Poisson(p["m"]), tail=js.CVaR("x", 0.8))
    m, empty = 0.85, np.exp(-0.85)
    for seed in range(8):
        result = js.estimate(study, {"m": m}, method="lr", samples=100_000, seed=seed)
        assert_measure(result["tail"], 2 + (m - 2 + (2 + m) * empty) / 0.2, 0.05, m=(1 - (1 + m) * empty) / 0.2)
        assert not result.warnings
    on_the_edge = one_draw(lambda p: js.Bernoulli(p["q"]), tail=js.CVaR("x", 0.8))
    assert warned(js.estimate(on_the_edge, {"q": 0.2}, samples=20_000), "edge of an atom")
