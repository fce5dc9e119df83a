"""What a user is told of a mistake, a jump or a NaN in their model: the line, and a remedy that fits."""

import inspect
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_measure, of_normal, recursion

import jaxsens as js


def line_of(function):
    return f"test_mistakes.py, line {inspect.getsourcelines(function)[1]}"


KEPT = []
MISTAKES = [
    (lambda x: x if x > 0 else 0.0, "Use jnp.where"),
    (lambda x: math.exp(x), "jax.numpy"),
    (lambda x: np.exp(x), "jax.numpy"),
    (lambda x: [1.0, 2.0][x.astype(int)], "Index a jnp.asarray"),
    (lambda x: (y := x * jnp.ones(3))[y > 0].sum(), "mask"),
    (lambda x: {"a": x}["b"], "no entry 'b'"),
    (lambda x: x + "1", "TypeError"),
    (lambda x: x.missing, "AttributeError"),
    (lambda x: (x * jnp.ones(2) + jnp.ones(3)).sum(), "incompatible shapes"),
    (lambda x: (KEPT.append(x), KEPT[0] + x)[1], "kept from one call"),
]


@pytest.mark.parametrize(("function", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_names_its_line(function, words):
    for analyse in (js.estimate, js.simulate, lambda study, p: js.expectation(study)(p, jax.random.key(0))):
        KEPT.clear()
        with pytest.raises(js.InputError, match=words) as raised:
            for _ in range(2):
                analyse(of_normal(function), {"m": 0.0})
        assert line_of(function) in str(raised.value)


class Incomplete(js.Model):
    def init(self):
        return 0.0


NORMAL = {"z": js.Normal(0.0, 1.0)}
MALFORMED = {
    "a misspelt parameter": js.Study(lambda p: js.mm1(p["lamda"], 1.0), js.Time(1.0), {"n": js.Mean("n")}),
    "a missing argument": js.Study(lambda p: js.Queue(js.Exponential(1.0)), js.Steps(1), {"w": js.Mean("wait")}),
    "a model function without parameters": js.Study(lambda: None, js.Steps(1), {"w": js.Mean("wait")}),
    "a missing method": js.Study(lambda p: Incomplete(), js.Steps(1), {"w": js.Mean("wait")}),
    "text in the state": recursion(lambda p: NORMAL, lambda p, s, d: (s, d["z"]), "idle"),
    "text as an output": of_normal(lambda x: "high"),
    "no output": of_normal(lambda x: None),
    "a measure of one argument": recursion(lambda p: NORMAL, lambda p, s, d: (s, d["z"]), y=js.Mean(lambda out: 1)),
    "a law with a wrong argument": recursion(lambda p: {"z": js.Normal(mu=0)}, lambda p, s, d: (s, d["z"])),
}


@pytest.mark.parametrize("name", MALFORMED)
def test_no_raw_error_comes_of_a_malformed_model(name):
    with pytest.raises(js.InputError):
        js.estimate(MALFORMED[name], {"m": 0.0})


def test_an_exception_of_the_users_own_is_left_alone():
    class Closed(ValueError):
        pass

    def model(p):
        raise Closed

    with pytest.raises(Closed):
        js.estimate(js.Study(model, js.Steps(1), {"y": js.Mean("y")}), {})


JUMPS = [
    (lambda x: jax.lax.stop_gradient(x) * x, "Remove it"),
    (lambda x: jnp.log(-1 + 1j * x).imag, "branch cut"),
    (lambda x: jnp.linalg.eigh(jnp.array([[x, 1], [1, 0]]))[1][0, 0], "operation eigh"),
    (lambda x: jnp.floor(x), "Keep it unrounded"),
    (lambda x: jnp.argmax(jnp.array([x, 0.0])), "the extreme value"),
    (lambda x: jnp.where(x > 0, 1.0, x), "No continuous draw moves"),
]


@pytest.mark.parametrize(("function", "remedy"), JUMPS, ids=[remedy for _, remedy in JUMPS])
def test_a_refusal_names_the_line_and_a_remedy_that_fits(function, remedy):
    study = recursion(lambda p: {"n": js.Poisson(2.0)}, lambda p, s, d: (s, function(p["m"] + d["n"])))
    with pytest.raises(js.MethodError, match=remedy) as raised:
        js.estimate(study, {"m": 0.5}, method="ipa")
    assert line_of(function) in str(raised.value)


def test_a_refusal_names_a_configs_field(tmp_path):
    (config := tmp_path / "own.toml").write_text(
        '[parameters]\nm = 0.0\n[model]\nkind = "recursion"\ninitial = { y = 0 }\n'
        'draws = { z = { dist = "normal", mean = 0, sd = 1 } }\nupdate = { y = "(m + z > 0) + 1" }\n'
        '[horizon]\nsteps = 1\n[measures]\ny = { mean = "y" }\n'
    )
    with pytest.raises(js.MethodError, match=r"at model\.update\.y"):
        js.estimate(*js.load(config), method="ipa")


NANS = [
    (lambda x: jnp.log(x + 3.5), "^measure 'y' is NaN"),
    (lambda x: 1 / jnp.maximum(x + 3.5, 0), "^measure 'y' is NaN or infinite"),
    (lambda x: x + jnp.sqrt(x - jax.lax.stop_gradient(x)), "^the derivative of measure 'y'"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("function", "words"), NANS, ids=["log", "division", "slope"])
def test_a_nan_names_its_line(function, words):
    with pytest.raises(js.SimulationError, match=words) as raised:
        js.estimate(of_normal(function), {"m": 0.0}, method=js.IPA(assume_valid=True), samples=100_000)
    assert line_of(function) in str(raised.value)


@pytest.mark.slow
def test_a_branch_that_is_undefined_across_a_measures_comparison_blames_the_derivative():
    study = of_normal(lambda x: x)
    measure = js.Mean(lambda out, p: jnp.where(out["y"] > 0, out["y"] * jnp.sqrt(out["y"]), 0.0))
    with pytest.raises(js.SimulationError, match=r"^the derivative of measure 'y' .*test_mistakes"):
        js.estimate(js.Study(study.model, study.horizon, {"y": measure}), {"m": 0.5})


@pytest.mark.slow
def test_a_nan_in_the_state_names_its_line():
    def step(p, x, drawn):
        return jnp.sqrt(x + p["m"] + drawn["z"]), drawn["z"]

    with pytest.raises(js.SimulationError, match=f"state became NaN.*line {inspect.getsourcelines(step)[1] + 1};"):
        js.estimate(recursion(lambda p: NORMAL, step, 9.0, js.Steps(30)), {"m": 1.0})


FLAT_THEN_STEEP = [
    lambda x: jnp.sqrt(jnp.maximum(x, 0)) ** 3,
    lambda x: jnp.maximum(x, 0) * jax.nn.relu(x) ** 0.5,
    lambda x: jnp.linalg.norm(jnp.array([0.6, 0.8]) * jnp.maximum(x, 0)) ** 1.5,
]


@pytest.mark.slow
@pytest.mark.parametrize("function", FLAT_THEN_STEEP, ids=["root", "power", "norm"])
def test_a_zero_tangent_through_an_infinite_slope_is_zero(function):
    assert_close(js.estimate(of_normal(function), {"m": 0.5}, samples=100_000)["y"].derivative("m"), 0.97)
    slope = jax.jit(jax.grad(lambda p: js.expectation(of_normal(function), samples=100_000)(p, jax.random.key(0))["y"]))
    assert slope({"m": 0.5})["m"] == pytest.approx(0.97, abs=0.015)  # six standard errors


def test_the_same_in_many_parameters_and_in_a_final_measure():
    final = js.Final(lambda out, p: FLAT_THEN_STEEP[0](out["y"]))
    study = recursion(lambda p: NORMAL, lambda p, s, d: (s, p["w"].sum() + d["z"]), horizon=js.Steps(2), y=final)
    result = js.estimate(study, {"w": np.full(10, 0.05)}, samples=100_000)
    assert_close(result["y"].derivative("w[7]"), 0.97)


@pytest.mark.slow
def test_an_equinox_module_as_the_parameters():
    class Policy(eqx.Module):
        net: eqx.nn.MLP
        dropout: eqx.nn.Dropout

    policy = Policy(eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0)), eqx.nn.Dropout(inference=True))
    study = recursion(lambda p: NORMAL, lambda p, s, d: (s, p.dropout(p.net(d["z"][None]))[0] ** 2))
    gradient = js.estimate(study, policy, wrt="net", samples=50_000)["y"].grad
    mean = float(jnp.mean(jax.vmap(policy.net)(jax.scipy.special.ndtri((np.arange(4000)[:, None] + 0.5) / 4000))))
    assert_close(gradient.net.layers[1].bias[0], 2 * mean)
    assert gradient.net.activation is policy.net.activation
    function = js.expectation(study, samples=50_000)
    traced = eqx.filter_jit(eqx.filter_grad(lambda p: function(p, jax.random.key(0))["y"]))(policy)
    assert traced.net.layers[1].bias[0] == pytest.approx(2 * mean, rel=0.05)


def test_softmax_and_interp_are_pathwise():
    knots = jnp.array([0.0, 1.0])
    study = of_normal(lambda x: jax.nn.softmax(jnp.array([x, 0.0]))[0] + jnp.interp(x, knots, knots))
    result = js.estimate(study, {"m": 0.0}, method="ipa", samples=100_000)
    assert_measure(result["y"], 0.5 + 0.315627, m=0.206621 + 0.341345)
