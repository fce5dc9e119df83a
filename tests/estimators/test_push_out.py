"""The score of a draw that a parameter shifts or scales, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import assert_close, recursion

import jaxsens as js


def differentiated(function, name):
    return lambda params: jax.grad(function)(params)[name]


def assert_every_row(result, exact, params, precision):
    for row in result.rows[1:]:
        assert row.method == "lr"
        assert_close(row, float(functools.reduce(differentiated, row.wrt.split(","), exact)(params)), precision)


def digital(steps):
    def step(p, price, drawn):
        price *= jnp.exp(p["vol"] * drawn["z"] / steps**0.5 - p["vol"] ** 2 / 2 / steps)
        return price, 1.0 * (price > 105)

    return recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, step, lambda p: p["spot"], js.Steps(steps), y=js.Final("y"))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 4])
def test_the_greeks_of_a_digital_option(steps):
    params = {"spot": 85.0, "vol": 0.2}
    result = js.estimate(digital(steps), params, order=2, samples=3_000_000)
    assert_every_row(result, lambda p: norm.cdf(jnp.log(p["spot"] / 105) / p["vol"] - p["vol"] / 2), params, 0.08)
    assert not result.warnings


def test_a_shift_to_the_third_order_in_a_measure():
    study = recursion(
        lambda p: {"z": js.Normal(0.0, 1.0)},
        lambda p, s, d: (s, d["z"]),
        y=js.Final(lambda out, p: 1.0 * (out["y"] + p["m"] ** 2 > 2)),
    )
    result = js.estimate(study, {"m": 0.7}, order=3, samples=1_000_000)
    assert_every_row(result, lambda p: norm.sf(2 - p["m"] ** 2), {"m": 0.7}, 0.03)


CASES = {
    "a scaled exponential": (
        lambda p: {"e": js.Exponential(p["a"])},
        lambda p, d: 1.0 * (d["e"] / p["a"] > 1),
        lambda p: jnp.exp(-(p["a"] ** 2)),
    ),
    "two draws in one sum": (
        lambda p: {"x": js.Normal(0.0, 1.0), "z": js.Normal(0.0, 1.0)},
        lambda p, d: 1.0 * (p["a"] * d["x"] + p["a"] ** 2 * d["z"] + p["a"] > 2),
        lambda p: norm.sf((2 - p["a"]) / jnp.hypot(p["a"], p["a"] ** 2)),
    ),
    "a later law that reads the draw": (
        lambda p: {"x": js.Normal(0.0, 1.0), "z": js.Normal(0.0, 1.0), "w": lambda d: js.Normal(p["a"] + d["x"], 1.0)},
        lambda p, d: d["w"] + (d["z"] + p["a"] > 0),
        lambda p: p["a"] + norm.cdf(p["a"]),
    ),
    "a vector": (
        lambda p: {"z": js.Normal(np.zeros(3), 1.0)},
        lambda p, d: 1.0 * (d["z"] + p["a"] > 0).all(),
        lambda p: norm.cdf(p["a"]) ** 3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_named_lr_takes_the_score(name):
    draws, output, exact = CASES[name]
    study = recursion(draws, lambda p, s, d: (s, output(p, d)))
    assert_every_row(js.estimate(study, {"a": 0.8}, method="lr", samples=400_000), exact, {"a": 0.8}, 0.02)


REFUSED = {
    "the shift moves the end of a support": (js.Exponential(1.0), lambda a, x: x + a > 1),
    "the scale does": (js.Uniform(0.0, 1.0), lambda a, x: x * a > 0.5),
    "the draw is used again": (js.Normal(0.0, 1.0), lambda a, x: (x + a > 1) & (x < 2)),
    "the parameter is": (js.Normal(0.0, 1.0), lambda a, x: jnp.tanh(x + a) > a / 2),
    "one scalar shifts a vector": (js.Normal(0.0, 1.0), lambda a, x: (x + a * jnp.arange(2) > 1).all()),
    "the scale is zero": (js.Normal(0.0, 1.0), lambda a, x: x * (a - 0.8) + a > 0.5),
}


@pytest.mark.parametrize("name", REFUSED)
def test_where_it_has_no_score(name):
    law, event = REFUSED[name]
    study = recursion(lambda p: {"x": law}, lambda p, s, d: (s, 1.0 * event(p["a"], d["x"])))
    with pytest.raises(js.MethodError, match="multiplied by zero" if "zero" in name else "enters through a jump"):
        js.estimate(study, {"a": 0.8}, method="lr", samples=1000)
