"""Weak derivatives and SPA, on the course's models and on models written here."""

import math

import jax.numpy as jnp
import pytest
from support import CHAIN, assert_close, assert_measure, methods_of, mm1_chain, one_draw

import jaxsens as js

STOCK = js.Study(
    lambda p: js.Inventory(p["s"], p["S"], js.Exponential(1), holding_cost=1, backlog_cost=10, order_cost=16),
    js.SteadyState(),
    {"cost": js.Mean("cost")},
)
TRAINS = js.Study(
    lambda p: js.Platform(js.Normal(p["headway"], 0.1 * p["headway"]), js.Exponential(0.4), js.Deterministic(3)),
    js.Steps(5),
    {"wait": js.Total("wait")},
)


@pytest.mark.slow
def test_inventory():
    result = js.estimate(STOCK, {"s": 1.0, "S": 3.0}, rel_error=0.01)
    assert_measure(result["cost"], 8.015558, 0.01, s=1.322961, S=-1.671853)
    assert set(methods_of(result).values()) == {"spa"}
    with pytest.raises(js.MethodError, match="edge of its law"):  # a base-stock policy has one-sided derivatives only
        js.estimate(STOCK, {"s": 3.0, "S": 3.0}, method="spa")
    with pytest.raises(js.MethodError, match="Use method spa"):
        js.estimate(STOCK, {"s": 1.0, "S": 3.0}, method="ipa")


@pytest.mark.slow
def test_a_draw_that_lands_on_the_threshold_by_rounding_is_no_edge():
    """Among so many float32 demands, some take the stock to exactly the reorder point."""
    result = js.estimate(STOCK, {"s": 1.0, "S": 3.0}, method="spa", samples=30_000_000)
    assert_measure(result["cost"], 8.015558, 0.001, s=1.322961, S=-1.671853)


@pytest.mark.slow
def test_compare_shows_the_bias_of_ipa_on_trains():
    table = js.compare(TRAINS, {"headway": 5.0}, methods=["ipa", "spa", "wd"], samples=100_000)
    ipa, *right = (row for row in table.rows if row.wrt)
    for row in right:
        assert_close(row, 5 * 1.2 * 1.01 * 5)  # trains × rate × E[headway²] / 2, differentiated
        assert row.extra["verdict"] == "agrees"
    assert ipa.extra["verdict"].startswith("biased")


def test_ruin():
    def insurer(p):
        return js.Ruin(p["rate"], js.Exponential(1), p["premium"], p["interest"], reserve=5)

    study = js.Study(insurer, js.SteadyState(), {"ruin": js.Mean("ruin")})
    options = {"method": "ipa", "wrt": ["rate", "premium"], "rel_error": 0.02}
    result = js.estimate(study, {"rate": 1.0, "premium": 1.2, "interest": 0.05}, **options)
    assert_measure(result["ruin"], 0.1344856, rate=0.5254116, premium=-0.3604772)
    without = js.estimate(study, {"rate": 1.0, "premium": 1.5, "interest": 0.0}, **options)
    assert_close(without["ruin"].value, math.exp(-5 / 3) / 1.5)
    with pytest.raises(js.UnstableError, match="ruin is certain"):
        js.estimate(study, {"rate": 1.0, "premium": 0.9, "interest": 0.0})


class Replacement(js.Model):
    """A part is replaced at `age` for 1, or on failure for 5."""

    age: float
    declared: bool = True

    def init(self):
        return ()

    def draws(self, state):
        return {"life": js.Threshold(js.Uniform(0, 2), self.age) if self.declared else js.Uniform(0, 2)}

    def step(self, state, draws):
        survived = draws["life"].above if self.declared else draws["life"] > self.age
        return state, {"cost": jnp.where(survived, 1.0 + self.age, 5.0)}


def test_a_users_threshold_gets_spa():
    study = js.Study(lambda p: Replacement(p["age"]), js.Steps(3), {"cost": js.Total("cost")})
    result = js.estimate(study, {"age": 0.5}, samples=50_000)
    assert_measure(result["cost"], 3 * (0.75 * 1.5 + 0.25 * 5), age=3 * (0.75 + (5 - 1.5) / 2))
    assert methods_of(result) == {("cost", "age"): "spa"}


def test_a_threshold_need_not_be_declared():
    study = js.Study(lambda p: Replacement(p["age"], declared=False), js.Steps(3), {"cost": js.Total("cost")})
    assert_close(js.estimate(study, {"age": 0.5}, samples=50_000).rows[1], 3 * (0.75 + (5 - 1.5) / 2))
    overruled = js.estimate(study, {"age": 0.5}, method=js.IPA(assume_valid=True), samples=50_000)
    assert_close(overruled["cost"].grad["age"], 3 * 0.75)  # the pathwise term alone


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "a", "b"),
    [
        (lambda p: js.Weibull(p["a"], p["b"]), -0.211392, 2.0),
        (lambda p: js.Normal(p["a"], p["b"]), 4.0, 2.0),
        (lambda p: js.Poisson(p["a"] * p["b"]), 5.0, 10.0),
        (lambda p: js.Categorical([1 - p["a"] / 8 - p["b"] / 4, p["a"] / 8, p["b"] / 4]), 1 / 8, 1.0),
    ],
    ids=["weibull", "normal", "poisson", "categorical"],
)
def test_weak_derivatives_of_a_second_moment(law, a, b):
    study = one_draw(law, square=js.Mean(lambda o, p: o["x"] ** 2))
    result = js.estimate(study, {"a": 2.0, "b": 1.0}, method="wd", samples=2_000_000)
    assert_close(result["square"].grad["a"], a)
    assert_close(result["square"].grad["b"], b)


@pytest.mark.slow
def test_phantoms_keep_the_variance_bounded():
    def variance(method, time):
        study = js.Study(mm1_chain, js.Time(time), {"n": js.Final("n")})
        slope = js.estimate(study, CHAIN, method=method, wrt="lam", samples=10_000)["n"].grad["lam"]
        assert_close(slope, 2, 0.15)
        return slope.stderr**2 * 10_000

    late = variance("wd", 300.0)
    assert late < 2 * variance("wd", 30.0)
    assert late < variance("lr", 300.0) / 20


@pytest.mark.slow
def test_one_slot_thins_without_bias():
    study = js.Study(mm1_chain, js.Time(10.0), {"n": js.Mean("n")})
    result = js.estimate(study, CHAIN, method=js.WD(slots=1), samples=100_000)["n"]
    exact = js.exact.chain(study, CHAIN, truncate={"n": 80})["n"]
    assert_measure(result, exact.value.estimate, lam=exact.grad["lam"].estimate, mu=exact.grad["mu"].estimate)
