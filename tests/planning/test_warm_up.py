"""Steady states that a warm-up or a batch can get wrong: calendars, and one slow element among many."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_measure, recursion

import jaxsens as js


def evens_out_a_calendar(result):
    return any("calendar" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "start"), [(365, 0), (1000, 0), (1440, 700)])
def test_every_phase_of_a_calendar_has_the_same_weight(period, start):
    season = period // 10

    def step(p, day, drawn):
        return (day + 1) % period, drawn["x"] * (day >= period - season)

    study = recursion(lambda p: {"x": js.Exponential(1 / p["mean"])}, step, start, js.SteadyState())
    result = js.estimate(study, {"mean": 1.0}, samples=1000)
    assert_measure(result["y"], season / period, precision=2e-3, mean=season / period)
    assert evens_out_a_calendar(result)


@pytest.mark.slow
def test_a_calendar_in_an_array_with_noise_and_with_no_whole_period():
    def step(p, state, drawn):
        following = jnp.array([(state[0] + 0.00731) % (2 * np.pi), 0.5 * state[1] + drawn["z"]])
        return following, jnp.exp(3 * jnp.cos(state[0])) + state[1]

    study = recursion(lambda p: {"z": js.Normal(p["m"], 1.0)}, step, np.zeros(2), js.SteadyState())
    result = js.estimate(study, {"m": 0.0}, order=0, samples=1000)
    assert_close(result["y"].value, np.i0(3), precision=1e-3)


@pytest.mark.slow
def test_a_calendar_in_continuous_time():
    """The paths' clocks drift apart, but only over many days."""

    def step(p, minute, drawn):
        return (minute + drawn["gap"]) % 1440, 1.0 * (minute < 144)

    study = recursion(lambda p: {"gap": js.Exponential(p["rate"])}, step, 0.0, js.SteadyState())
    assert_close(js.estimate(study, {"rate": 1.0}, order=0, samples=1000)["y"].value, 0.1, precision=2e-3)


def slow_among(size, place):
    def step(p, x, drawn):
        x = (0.5 * x + drawn["z"]).at[place].set(x[place] + 2e-3 * (drawn["e"] - x[place]))
        return x, x[place] + x[0]

    def draws(p):
        return {"z": js.Normal(jnp.zeros(size), 1.0), "e": js.Normal(p["m"], 1.0)}

    return recursion(draws, step, np.zeros(size), js.SteadyState())


@pytest.mark.slow
@pytest.mark.parametrize(("size", "place"), [(17, 16), pytest.param(70, 41, marks=pytest.mark.slow)])
def test_one_slow_element_is_waited_for(size, place):
    result = js.estimate(slow_among(size, place), {"m": 1.0}, order=0, samples=64)
    assert_close(result["y"].value, 1.0, precision=0.01)
    assert not evens_out_a_calendar(result)


@pytest.mark.slow
def test_thousands_of_elements_that_have_settled_raise_no_false_alarm():
    def step(p, x, drawn):
        return 0.5 * x + drawn["z"], x.mean()

    study = recursion(lambda p: {"z": js.Normal(p["m"] * jnp.ones(2000), 1.0)}, step, np.zeros(2000), js.SteadyState())
    result = js.estimate(study, {"m": 1.0}, order=0, samples=32)
    assert_close(result["y"].value, 2.0, precision=1e-3)
    assert result.steps / result.samples < 1000
