"""`plan`, and the verbs that follow one."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BUSY, FIRST_TEN, LIGHT, MM1, assert_measure, methods_of, mm1_queue, of_normal, one_draw, recursion

import jaxsens as js
from jaxsens.planning import pilots, planner

AUTOREGRESSION = lambda p: {"z": js.Normal(p["m"], 1.0)}, lambda p, x, d: (0.9 * x + d["z"],) * 2


@pytest.fixture
def no_pilots(monkeypatch):
    def forbid():
        monkeypatch.setattr(pilots, "find_replication", lambda launcher: pytest.fail("a pilot ran"))
        monkeypatch.setattr(planner.Planner, "_contest", lambda *arguments: pytest.fail("a contest ran"))

    return forbid


def test_a_plan_says_what_will_run_and_why():
    step = of_normal(lambda x: 1.0 * (x > 0.5))
    plan = js.plan(step, {"m": 0.0})
    assert "ipa is not valid" in str(plan) and "Checked on" in str(plan)
    assert methods_of(js.estimate(step, {"m": 0.1}, plan=plan, samples=10_000)) == plan.methods


def test_the_method_that_a_plan_was_made_for_is_followed():
    result = js.estimate(FIRST_TEN, BUSY, samples=100, plan=js.plan(FIRST_TEN, BUSY, method="lr"))
    assert set(methods_of(result).values()) == {"lr"}


def test_a_stored_plan_serves_nearby_parameters_with_no_pilot(no_pilots):
    plan = pickle.loads(pickle.dumps(js.plan(MM1, LIGHT)))
    assert "regeneration cycle" in str(plan)
    no_pilots()
    assert_measure(js.estimate(MM1, LIGHT | {"lam": 0.6}, plan=plan)["sojourn"], 2.5, lam=6.25, mu=-6.25)


@pytest.mark.slow
def test_every_verb_takes_a_plan(no_pilots):
    plan = js.plan(MM1, LIGHT)
    no_pilots()
    table = js.compare(MM1, LIGHT, methods=["ipa", "lr"], wrt="lam", samples=100_000, plan=plan)
    assert [row.extra["verdict"] for row in table.rows if row.wrt] == ["agrees"] * 2
    (row,) = js.what_if(MM1, LIGHT, {"lam": 0.4}, samples=200_000, plan=plan).rows
    assert abs(row.estimate - 1 / 0.6) < 4.5 * row.stderr < 0.05
    assert js.expectation(MM1, samples=400_000, plan=plan)(LIGHT, jax.random.key(0))["sojourn"] == pytest.approx(
        2, 0.03
    )
    assert js.simulate(MM1, LIGHT, steps=7, plan=plan)["wait"].shape == (1, 7)


@pytest.mark.slow
def test_a_search_follows_a_plan():
    cost = js.Study(mm1_queue, js.Steps(10), {"cost": js.Mean(lambda outputs, p: outputs["sojourn"] + 4 * p["mu"])})
    problem = {"minimize": "cost", "variables": {"mu": {"low": 0.2}}, "iterations": 300}
    by_scores = js.optimize(cost, LIGHT, plan=js.plan(cost, LIGHT, method="lr"), **problem)
    assert any("Gradients by lr" in note for note in by_scores.notes)
    assert by_scores.solution["mu"] == pytest.approx(js.optimize(cost, LIGHT, **problem).solution["mu"], 0.05)


@pytest.mark.parametrize(
    ("study", "params", "cause"),
    [
        (js.Study(mm1_queue, js.Steps(11), FIRST_TEN.measures), BUSY, "has changed"),
        (js.Study(lambda p: mm1_queue(p | {"mu": 2.0}), js.Steps(10), FIRST_TEN.measures), BUSY, "has changed"),
        (js.Study(mm1_queue, js.Steps(10), {"wait": js.Mean("wait")}), BUSY, "for the measures sojourn, last_wait"),
        (FIRST_TEN, BUSY | {"spare": 1.0}, "its parameters are lam, mu"),
    ],
)
def test_a_plan_for_another_study_is_refused(study, params, cause):
    plan = js.plan(FIRST_TEN, BUSY)
    with pytest.raises(js.InputError, match=cause):
        js.estimate(study, params, plan=plan)
    with pytest.raises(js.InputError, match=cause):
        js.expectation(study, plan=plan)(params, jax.random.key(0))


@pytest.mark.slow
def test_a_warm_up_is_not_trusted_far_from_where_it_was_found():
    slow = recursion(
        lambda p: {"z": js.Normal(1.0, 1.0)}, lambda p, x, d: (p["a"] * x + d["z"],) * 2, 0.0, js.SteadyState()
    )
    plan = js.plan(slow, {"a": 0.5}, order=0)
    assert_measure(js.estimate(slow, {"a": 0.999}, order=0, plan=plan)["y"], 1000)


@pytest.mark.slow
def test_a_given_warm_up_and_batch_take_the_place_of_pilots(monkeypatch):
    monkeypatch.setattr(pilots, "_warmup_pilot", lambda *arguments: pytest.fail("a pilot ran"))
    study = recursion(*AUTOREGRESSION, 0.0, js.SteadyState(warmup=300, batch=500))
    result = js.estimate(study, {"m": 1.0}, samples=1000)
    assert_measure(result["y"], 10, m=10)
    assert result.steps == 500 * result.samples and "500 steps after 300" in result.notes[0]
    slope = jax.grad(lambda m: js.expectation(study, samples=64)({"m": m}, jax.random.key(0))["y"])(1.0)
    assert slope == pytest.approx(10, 1e-4)


@pytest.mark.slow
def test_a_warm_up_serves_only_the_measures_that_its_pilot_watched():
    def step(p, state, drawn):
        state = jnp.array([0.1, 0.999]) * state + drawn["z"]
        return state, state

    measures = {
        "fast": js.Mean(lambda outputs, p: outputs["y"][0]),
        "slow": js.Mean(lambda outputs, p: outputs["y"][1]),
    }
    study = recursion(AUTOREGRESSION[0], step, np.zeros(2), js.SteadyState(), **measures)
    plan = js.plan(study, {"m": 1.0})
    quick = recursion(*AUTOREGRESSION, 0.0, js.SteadyState(), fast=js.Mean("y"))
    fast_only = dataclasses.replace(plan, runs=js.plan(quick, {"m": 1.0}).runs)
    assert_measure(js.estimate(study, {"m": 1.0}, order=0, plan=fast_only)["slow"], 1000)


@pytest.mark.slow
def test_expectation_warns_of_a_derivative_that_the_plan_did_not_watch():
    study = recursion(*AUTOREGRESSION, 0.0, js.SteadyState())
    function = js.expectation(study, samples=64, plan=js.plan(study, {"m": 1.0}, order=0))
    with pytest.warns(UserWarning, match="not tested for these derivatives"):
        jax.grad(lambda m: function({"m": m}, jax.random.key(0))["y"])(1.0)


def test_a_plan_for_an_array_serves_a_part_of_the_study():
    measures = {"x": js.Mean("x"), "both": js.Mean(lambda outputs, p: outputs["x"] * np.array([1.0, 2.0]))}
    study = one_draw(lambda p: js.Normal(p["m"], 1.0), **measures)
    plan = js.plan(study, {"m": 0.0})
    assert_measure(js.estimate(study, {"m": 1.0}, measures="x", plan=plan)["x"], 1, m=1)
    assert js.simulate(study, {"m": 1.0}, plan=plan)["x"].shape == (1, 1)


def test_a_plan_does_not_let_a_lattice_into_a_steady_state():
    with pytest.raises(js.InputError, match="qmc sampling needs a fixed number of steps"):
        js.estimate(MM1, LIGHT, sampling="qmc", plan=js.plan(MM1, LIGHT))
