"""Variances, standard deviations, and functions of other measures."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LIGHT, assert_all_close, assert_measure, methods_of, mm1_queue, one_draw, warned

import jaxsens as js

ASSET = {"m": 0.5, "s": 2.0, "free": 0.1}


def asset(**more):
    measures = {
        "gain": js.Mean("x"),
        "spread": js.StdDev("x"),
        "variance": js.Variance("x"),
        "sharpe": js.Derived(lambda m, p: (m["gain"] - p["free"]) / m["spread"]),
    }
    return one_draw(lambda p: js.Normal(p["m"], p["s"]), **measures, **more)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipa", "lr", "wd", "fd"])
def test_a_sharpe_ratio_by_each_method(method):
    result = js.estimate(asset(), ASSET, method=method, samples=400_000)
    assert_measure(result["spread"], 2, s=1, m=0)
    assert_measure(result["variance"], 4, s=4)
    assert_measure(result["sharpe"], 0.2, 0.03, m=0.5, s=-0.1, free=-0.5)


def test_its_error_is_that_of_the_delta_method_and_its_inputs_stay_hidden():
    result = js.estimate(asset(), ASSET, measures="sharpe", order=0, samples=200_000)
    assert list(result) == ["sharpe"]
    assert result["sharpe"].value.stderr == pytest.approx(math.sqrt((1 + 0.2**2 / 2) / 200_000), rel=0.1)


@pytest.mark.slow
def test_second_derivatives_and_one_derived_from_another():
    study = asset(squared=js.Derived(lambda m, p: m["sharpe"] ** 2))
    found = js.estimate(study, ASSET, measures="squared", order=2, samples=400_000)["squared"]
    assert_all_close(found.derivative("m", "free"), -0.5)
    assert_all_close(found.derivative("s", "s"), 6 * 0.4**2 / 16, 0.05)


@pytest.mark.slow
def test_the_spread_of_sojourns_in_steady_state():
    measures = {"sd": js.StdDev("sojourn"), "ratio": js.Derived(lambda m, p: m["late"] / m["sd"])}
    study = js.Study(mm1_queue, js.SteadyState(), measures | {"late": js.Quantile("sojourn", 0.9)})
    result = js.estimate(study, LIGHT, samples=1_000_000, wrt="lam")
    assert_measure(result["sd"], 2, lam=4)
    assert_measure(result["ratio"], math.log(10), 0.15, lam=0)
    assert methods_of(result)["sd", "lam"] == "ipa" != methods_of(result)["ratio", "lam"]


def test_a_constant_has_no_spread_and_a_function_of_the_parameters_is_exact():
    measures = {"sd": js.StdDev(lambda o, p: 0.1 + 0 * p["m"]), "price": js.Derived(lambda m, p: p["m"] ** 2)}
    result = js.estimate(one_draw(lambda p: js.Normal(p["m"], 1), **measures), {"m": 3.0}, samples=10_000)
    assert [row.estimate for row in result.rows] == pytest.approx([0, 0, 9, 6])
    assert not any(row.stderr for row in result.rows)


@pytest.mark.slow
def test_a_spread_that_grows_from_zero_has_no_slope():
    study = one_draw(lambda p: js.Poisson(p["m"]), variance=js.Variance("x"), sd=js.StdDev("x"))
    assert js.estimate(study, {"m": 0.0}, measures="variance", samples=1000).rows[1].estimate == pytest.approx(1)
    with pytest.raises(js.SimulationError, match="d sd / d m has no estimate"):
        js.estimate(study, {"m": 0.0}, samples=1000)


def test_a_hidden_input_still_warns():
    rare = {"rare": js.Probability("x", at_least=9.0), "cost": js.Derived(lambda m, p: m["gain"] + 1e20 * m["rare"])}
    assert warned(
        js.estimate(asset(**rare), ASSET | {"s": 1.0}, measures="cost", order=0, samples=1000), "rare: never varied"
    )


def test_a_method_must_be_valid_for_every_input():
    study = asset(loss=js.Probability("x", at_most=0.0), odds=js.Derived(lambda m, p: m["loss"] / (1 - m["loss"])))
    with pytest.raises(js.MethodError, match="for 'loss', which it reads, the measure compares"):
        js.estimate(study, ASSET, measures="odds", method="ipa")
    with pytest.raises(js.MethodError, match="compares or rounds the parameter"):
        js.estimate(asset(fee=js.Derived(lambda m, p: m["gain"] * jnp.floor(p["s"]))), ASSET, measures="fee")


@pytest.mark.slow
def test_compare_what_if_and_expectation():
    table = js.compare(asset(), ASSET, measures="sharpe", methods=["ipa", "lr"], samples=20_000)
    assert {(row.measure, row.extra["verdict"]) for row in table.rows if row.wrt} == {("sharpe", "agrees")}
    study = asset(scaled=js.Derived(lambda m, p: m["variance"] * p["s"]))
    for weights, runs in (("mixture", None), ("interpolate", {"s": [2.0, 2.3]})):
        result = js.what_if(study, ASSET, {"s": [1.8, 2.1]}, runs, weights=weights, measures="scaled", samples=100_000)
        assert [row.estimate for row in result.rows] == pytest.approx([1.8**3, 2.1**3], rel=0.02)
    function = js.expectation(study, samples=200_000, measures="sharpe")
    value, slopes = jax.value_and_grad(lambda p: function(p, jax.random.key(0))["sharpe"])(ASSET)
    assert [value, slopes["m"], slopes["s"], slopes["free"]] == pytest.approx([0.2, 0.5, -0.1, -0.5], abs=0.01)


@pytest.mark.slow
def test_a_variance_from_few_samples_is_unbiased_in_expectation():
    function = js.expectation(asset(), samples=4, measures="variance")
    values = jax.vmap(lambda key: function(ASSET, key)["variance"])(jax.random.split(jax.random.key(0), 4000))
    assert np.nanmean(values) == pytest.approx(4, abs=0.3)  # 4.5 standard errors; the plain estimate gives 3


@pytest.mark.slow
def test_optimize_recovers_a_chains_rates_from_a_time_course():
    times = np.array([0.5, 1.0, 2.0, 4.0, 6.0])
    observed = 10 / 0.8 * (1 - np.exp(-0.8 * times))
    measures = {"n": js.Final("n", times=times), "misfit": js.Derived(lambda m, p: ((m["n"] - observed) ** 2).sum())}
    study = js.Study(lambda p: js.mm_infinity(p["lam"], p["mu"]), js.Time(6.0), measures)
    best = js.optimize(
        study, {"lam": 4.0, "mu": 0.2}, minimize="misfit", variables={"lam": {"low": 0.1}, "mu": {"low": 0.01}}
    )
    assert best.solution == pytest.approx({"lam": 10, "mu": 0.8}, rel=0.03)


@pytest.mark.slow
def test_it_takes_the_times_of_what_it_reads():
    measures = {
        "level": js.Final("n", times=[1, 2]),
        "variance": js.Variance("n", when="final", times=[1, 2]),
        "early": js.Final("n", times=[0.5, 1]),
        "fano": js.Derived(lambda m, p: m["variance"] / m["level"]),
        "growth": js.Derived(lambda m, p: m["level"][1] / m["early"][0]),
        "mixed": js.Derived(lambda m, p: m["level"] - m["early"]),
    }
    study = js.Study(lambda p: js.mm_infinity(p["lam"], 1.0), js.Time(2.0), measures)
    result = js.estimate(study, {"lam": 3.0}, measures=["fano", "growth"], samples=200_000)
    assert list(result["fano"].times) == [1, 2] and result["growth"].times is None
    assert_all_close(result["fano"].value, 1)
    assert_all_close(result["fano"].grad["lam"], 0)
    assert_measure(result["growth"], math.expm1(-2) / math.expm1(-0.5), lam=0)
    with pytest.raises(js.InputError, match="reads 'level' and 'early', whose times differ"):
        js.estimate(study, {"lam": 3.0})


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda m, p: m["gian"], "Did you mean 'gain'"),
        (lambda m, p: m["own"] + 1, "derived from itself"),
        (lambda m, p: 1.0 * (m["gain"] > 0), "smooth function"),
        (lambda m, p: m["gain"] * jnp.ones(600), "1 to 500 measures, counting each element"),
    ],
)
def test_functions_that_are_refused(function, words):
    with pytest.raises(js.InputError, match=words):
        js.estimate(asset(own=js.Derived(function)), ASSET)


def test_a_changed_function_is_never_stale():
    for factor in (2.0, 3.0):
        study = asset(scaled=js.Derived(lambda m, p, factor=factor: factor * m["gain"]))
        result = js.estimate(study, ASSET, measures=["gain", "scaled"], order=0, samples=100)
        assert result["scaled"].value.estimate == pytest.approx(factor * result["gain"].value.estimate)
