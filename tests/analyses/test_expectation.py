"""`expectation` under JAX's transformations, in the default float32."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from support import BUSY, CHAIN, FIRST_TEN, LIGHT, MM1, TRANSIENT, assert_close, of_normal, one_draw, recursion

import jaxsens as js

KEY = jax.random.key(0)


def over_keys(function, params, count):
    """Each leaf of the result as a mean over independent keys, with its standard error."""
    draws = jax.jit(jax.vmap(function, (None, 0)))(params, jax.random.split(KEY, count))
    return jax.tree.map(lambda x: js.Estimate(float(x.mean()), float(x.std()) / math.sqrt(count), None, None), draws)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_gradients_are_unbiased_even_from_three_samples(method):
    f = js.expectation(FIRST_TEN, method=method, samples=3, measures="last_wait")
    value, grad = over_keys(jax.value_and_grad(lambda p, key: f(p, key)["last_wait"]), BUSY, 100_000)
    assert_close(value, 2.195003)
    assert_close(grad["lam"], 3.331629)
    assert_close(grad["mu"], -5.193469)


@pytest.mark.slow
def test_hessian():
    f = js.expectation(TRANSIENT, samples=40_000, measures="at_end")
    hessian = over_keys(jax.hessian(lambda p, key: f(p, key)["at_end"]), CHAIN, 50)
    exact = js.exact.chain(TRANSIENT, CHAIN, order=2, truncate={"n": 60})["at_end"]
    for first in CHAIN:
        for second in CHAIN:
            assert_close(hessian[first][second], exact.derivative(first, second).estimate, 0.05)


@pytest.mark.slow
def test_steady_state_by_jacfwd():
    jacobian = over_keys(jax.jacfwd(js.expectation(MM1, samples=20_000)), LIGHT, 60)
    assert_close(jacobian["sojourn"]["lam"], 4)


@pytest.mark.slow
def test_the_gradient_of_a_probability_is_the_kernel_estimator():
    study = one_draw(lambda p: js.Normal(0, 1), low=js.Probability(lambda o, p: p * o["x"], at_most=-2.0))
    f = js.expectation(study, samples=20_000)
    assert_close(over_keys(jax.grad(lambda p, key: f(p, key)["low"]), 2.0, 100), stats.norm.pdf(1) / 2)


@pytest.mark.slow
def test_optax_finds_the_newsvendors_order():
    profit = js.Mean(lambda o, p: 3 * jnp.minimum(p, o["x"]) - p)
    f, optimizer = js.expectation(one_draw(lambda p: js.Exponential(1), profit=profit)), optax.sgd(0.3)

    def step(carry, key):
        order, state = carry
        update, state = optimizer.update(jax.grad(lambda p: -f(p, key)["profit"])(order), state)
        return (order + update, state), order

    orders = jax.lax.scan(step, (jnp.array(0.1), optimizer.init(0.1)), jax.random.split(KEY, 300))[1]
    assert orders[100:].mean() == pytest.approx(math.log(3), abs=0.008)  # five standard errors


@pytest.mark.slow
def test_a_state_must_regenerate_with_its_derivative():
    class Smoothed(js.Model):
        b: float

        def init(self):
            return 0.0

        def draws(self, state):
            return {"e": js.Exponential(1.0)}

        def step(self, state, draws):
            return 0.9 * state + self.b * draws["e"], {"x": state}

    f = js.expectation(js.Study(Smoothed, js.SteadyState(), {"x": js.Mean("x")}))
    slope = jax.grad(lambda b: f(b, KEY)["x"])
    with pytest.raises(js.MethodError, match="its derivative does not"):
        slope(0.0)
    assert np.isnan(jax.jit(slope)(0.0))


@pytest.mark.slow
def test_a_state_that_moves_with_a_parameter_and_regenerates():
    def stock(p):
        return js.Inventory(1.0, p, js.Exponential(1), holding_cost=1, backlog_cost=10, order_cost=16)

    f = js.expectation(js.Study(stock, js.SteadyState(), {"cost": js.Mean("cost")}))
    assert_close(over_keys(jax.grad(lambda p, key: f(p, key)["cost"]), 3.0, 50), -1.671853)


@pytest.mark.slow
def test_faults_raise_or_give_nan():
    f = js.expectation(FIRST_TEN, samples=16)
    with pytest.raises(js.InputError, match="rate must be positive"):
        f({"lam": -1.0, "mu": 1.0}, KEY)
    values = jax.vmap(lambda lam: f({"lam": lam, "mu": 1.0}, KEY)["sojourn"])(jnp.array([-1.0, 1.0]))
    assert np.isnan(values).tolist() == [True, False]
    with pytest.raises(js.MethodError, match="Use method lr"):
        jax.grad(lambda p: js.expectation(TRANSIENT, method="ipa")(p, KEY)["at_end"])(CHAIN)
    with pytest.raises(js.MethodError, match="first derivatives only"):
        jax.hessian(lambda p: js.expectation(FIRST_TEN, method="ipa", samples=16)(p, KEY)["sojourn"])(BUSY)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_gives_its_own_numbers(kind):
    function = js.expectation(of_normal(lambda x: x), samples=64)
    keys = [jax.random.key(seed, impl=kind) for seed in range(4)]
    assert len({float(function({"m": 0.0}, key)["y"]) for key in [*keys, *jax.random.split(keys[0], 4)]}) == 8


@pytest.mark.slow
def test_batches_in_float32():
    def step(p, x, drawn):
        return (x := 0.98 * x + 0.02 * drawn["e"]), 1.0 * (x + drawn["n"] > 0)

    study = recursion(lambda p: {"e": js.Normal(p["m"], 1.0), "n": js.Normal(0.0, 1.0)}, step, 0.0, js.SteadyState())
    function = js.expectation(study, at={"m": 0.0}, samples=8192)
    slope = jax.jit(jax.grad(lambda p: function(p, jax.random.key(0))["y"]))({"m": 0.0})["m"]
    assert slope.dtype == np.float32 and slope == pytest.approx(0.3969, abs=0.03)  # over five standard errors


@pytest.mark.slow
def test_a_pilot_holds_the_contest_and_warns():
    """The likelihood ratio, which comes first, would miss the rare loss."""
    loss = recursion(lambda p: {"b": js.Bernoulli(p["q"])}, lambda p, s, d: (s, 1e6 * d["b"] + (d["b"] > p["n"])))
    with pytest.warns(UserWarning, match="never"):
        function = js.expectation(loss, at={"q": 1e-7, "n": 1.5})
    slope = jax.grad(lambda q: function({"q": q, "n": 1.5}, jax.random.key(0))["y"])(1e-7)
    assert slope == pytest.approx(1e6)
    with pytest.raises(js.MethodError, match="'n'"):
        jax.grad(lambda n: function({"q": 1e-7, "n": n}, jax.random.key(0))["y"])(1.5)
