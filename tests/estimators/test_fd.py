"""Finite differences with a step chosen from the run: where `auto` takes them, and where it must not."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import BUSY, FIRST_TEN, MM1, assert_close, one_draw, recursion, warned

import jaxsens as js

DIGITAL = one_draw(lambda p: js.Normal(p["m"], p["sd"]), y=js.Probability("x", at_least=lambda p: p["level"]))


def digital(m, level, sd=1.0, **options):
    params = {"m": m, "sd": sd, "level": level}
    return js.estimate(DIGITAL, params, wrt="m", method="fd", **options)


@pytest.mark.parametrize(("m", "level", "sd"), [(200, 200, 1), (200, 201, 1), (0, 1, 1), (1e-5, 1, 1), (1e-5, 0, 1e-5)])
def test_the_step_fits_the_scale_of_the_model(m, level, sd):
    result = digital(m, level, sd, samples=300_000)
    assert not result.warnings
    assert_close(result.rows[1], stats.norm.pdf(level, m, sd), 0.04)


@pytest.mark.slow
def test_the_interval_holds_the_bias():
    """Of 300 intervals at 95%, fewer than 271 or over 298 hold the truth about once in 5,000."""
    rows = [digital(3.0, 3.0, samples=100_000, seed=seed).rows[1] for seed in range(300)]
    assert 271 <= sum(row.low <= stats.norm.pdf(0) <= row.high for row in rows) <= 298
    assert np.mean([row.stderr for row in rows]) < 0.008


def test_the_step_stays_inside_the_range_of_each_parameter():
    study = recursion(
        lambda p: {"b": js.Bernoulli(p["q"]), "x": js.Exponential(p["rate"])},
        lambda p, s, d: (s, d["b"] * (d["x"] > 1)),
    )
    result = js.estimate(study, {"q": 0.99, "rate": 1.0}, method="fd", samples=1_000_000)
    assert_close(result.rows[1], np.exp(-1), 0.05)
    assert_close(result.rows[2], -0.99 * np.exp(-1), 0.01)
    with pytest.raises(js.MethodError, match="fd is not valid"):
        js.estimate(study, {"q": 1.0, "rate": 1.0}, method="fd", samples=1000)


@pytest.mark.slow
def test_near_the_edge_of_stability():
    assert_close(
        js.estimate(MM1, {"lam": 0.85, "mu": 1.0}, wrt="lam", method="fd", samples=4_000_000).rows[1], 1 / 0.15**2
    )


def past(level, x):
    """Whether x is above the level, by a loop in which no boundary is sought."""
    return jax.lax.while_loop(lambda y: (y < x) & (y < level + 0.5), lambda y: y + 1, level) - level


def in_a_loop(function, law):
    return recursion(lambda p: {"x": law}, lambda p, state, d: (state, function(p["a"], d["x"])))


def test_auto_takes_it_where_nothing_else_applies():
    study = in_a_loop(past, js.Normal(0.0, 1.0))
    result = js.estimate(study, {"a": 0.7}, samples=300_000)
    assert result.rows[1].method == "fd" and any("no unbiased method" in note for note in result.notes)
    assert_close(result.rows[1], -stats.norm.pdf(0.7), 0.03)
    with pytest.raises(js.MethodError, match="at=params"):
        jax.grad(lambda a: js.expectation(study)({"a": a}, jax.random.key(0))["y"])(0.7)


NO_DERIVATIVE = {
    "a kink in the mean": (past, js.Uniform(0.0, 1.0)),
    "a slight kink in the paths": (lambda a, x: past(a, x) + 0.01 * jnp.maximum(a, 1), js.Normal(0.0, 1.0)),
    "a rare atom": (lambda a, x: past(a, jnp.where(x > 2.8, 1.0, x)), js.Normal(0.0, 1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NO_DERIVATIVE)
def test_where_there_is_no_derivative(name):
    study = in_a_loop(*NO_DERIVATIVE[name])
    with pytest.raises(js.MethodError, match="may not exist"):
        js.estimate(study, {"a": 1.0}, samples=100_000)
    assert warned(js.estimate(study, {"a": 1.0}, method="fd", samples=100_000), "may not exist")


def test_a_staircase_whose_steps_feed_back_is_refused():
    """Whole demands meet a reorder point, and the order then moves the stock that is compared."""

    class Shop(js.Model):
        full: float

        def init(self):
            return self.full

        def draws(self, stock):
            return {"demand": js.Poisson(10.0)}

        def step(self, stock, draws):
            orders = stock < 20.5
            return jnp.where(orders, self.full, stock) - draws["demand"], {"cost": stock + 32.0 * orders}

    with pytest.raises(js.MethodError, match="moves in steps"):
        js.estimate(js.Study(Shop, js.Steps(50), {"cost": js.Mean("cost")}), 40.2, samples=1000)


def test_a_staircase_that_no_comparison_shows_is_found_by_a_narrower_step():
    def met(a, n):
        excess = jnp.maximum(n - a, 0)
        return excess / jnp.maximum(excess, 1e-9)

    study = recursion(lambda p: {"n": js.Poisson(2000.0)}, lambda p, state, d: (state, met(p["a"], d["n"])))
    with pytest.raises(js.MethodError, match="staircase"):
        js.estimate(study, {"a": 2000.5}, samples=100_000)
    assert warned(js.estimate(study, {"a": 2000.5}, method="fd", samples=100_000), "staircase")


def test_a_fine_staircase_is_not_taken_for_a_slope():
    with pytest.raises(js.MethodError, match="moves in steps"):
        js.estimate(in_a_loop(lambda a, n: 1.0 * (n > a), js.Poisson(2000.0)), {"a": 2000.5})


@pytest.mark.slow
def test_the_time_of_a_dose():
    def chain(p):
        dose = {"when": lambda state: state["time"] >= p["at"], "set": {"n": lambda state: state["n"] + 10}}
        return js.CTMC({"n": 0}, {"decay": js.Transition(lambda state: state["n"], {"n": -1})}, {"dose": dose})

    result = js.estimate(js.Study(chain, js.Time(2.0), {"n": js.Final("n")}), {"at": 1.0}, samples=100_000)
    assert_close(result.rows[1], 10 / np.e)


@pytest.mark.slow
def test_a_timer_in_steady_state():
    """A shuttle takes everyone at fixed gaps. The derivative of its clock grows for ever."""

    class Shuttle(js.Model):
        gap: float

        def init(self):
            return jnp.array([1.0, self.gap]), 0.0

        def draws(self, state):
            return {"next": js.Exponential(2.0)}

        def step(self, state, drawn):
            (clocks, waiting), first = state, jnp.argmin(state[0])
            after = (clocks - clocks[first]).at[first].set(jnp.where(first == 0, drawn["next"], self.gap))
            return js.Step((after, jnp.where(first == 0, waiting + 1, 0.0)), {"y": js.Held(waiting)}, clocks[first])

    study = js.Study(lambda p: Shuttle(**p), js.SteadyState(), {"y": js.Mean("y")})
    assert_close(js.estimate(study, {"gap": 2.0}, rel_error=0.03).rows[1], 1.0)


@pytest.mark.slow
def test_a_checkpoint_keeps_its_steps(tmp_path):
    first, whole = (digital(200, 200, samples=n, checkpoint=tmp_path / "run.npz") for n in (50_000, 50_000))
    assert whole.rows == first.rows
    assert_close(digital(200, 200, samples=400_000, checkpoint=tmp_path / "run.npz").rows[1], stats.norm.pdf(0))


@pytest.mark.slow
def test_a_checkpoint_from_before_steps_were_chosen_goes_on_at_its_own(tmp_path):
    saved = shutil.copy(Path(__file__).parents[1] / "data" / "formats" / "differences-2.npz", tmp_path)
    resumed = js.estimate(FIRST_TEN, BUSY, method="fd", samples=300, checkpoint=saved)
    fresh = js.estimate(FIRST_TEN, BUSY, method=js.FD(0.001), samples=300)
    assert [row.estimate for row in resumed.rows] == pytest.approx([row.estimate for row in fresh.rows], rel=1e-5)
