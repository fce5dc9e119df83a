"""A method for each parameter, and a method for each draw."""

import pickle

import jax
import jax.numpy as jnp
import pytest
from support import LIGHT, MM1, assert_close, assert_measure, methods_of, one_draw, recursion

import jaxsens as js

COIN = js.LR(draws=["coin"])
# Neither pure method is valid: a moves the support of one law, and the chance of the other.
PRODUCT = recursion(
    lambda p: {"size": js.Uniform(0.0, p["a"]), "coin": js.Bernoulli(p["a"])},
    lambda p, state, d: (state, d["size"] * d["coin"]),
)


def thinned(p):
    return {"coin": js.Bernoulli(p["a"]), "size": js.Exponential(1 / p["a"]), "gap": js.Exponential(1.0)}


def test_each_parameter_gets_its_method_and_the_rest_get_auto():
    result = js.estimate(MM1, LIGHT, method={"lam": "lr"}, samples=500_000)
    assert methods_of(result) == {("sojourn", "lam"): "lr", ("sojourn", "mu"): "ipa"}
    assert_measure(result["sojourn"], 2, 0.04, lam=4, mu=-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": {"lamda": "lr"}}, js.InputError, "Did you mean 'lam'"),
        ({"method": {"lam": "rl"}}, js.InputError, "unknown method"),
        ({"method": {0: "lr"}}, js.InputError, "names of parameters"),
        ({"method": {"lam": "lr"}, "order": 2}, js.MethodError, "one method for both"),
        ({"method": js.LR(draws="services")}, js.InputError, "unknown draw 'services'"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        js.estimate(MM1, LIGHT, **options)


def test_a_method_is_for_a_whole_array_and_draws_are_names():
    with pytest.raises(js.InputError, match="name 'w', and not 'w\\[0\\]'"):
        js.estimate(one_draw(lambda p: js.Exponential(p["w"].sum())), {"w": [1.0, 2.0]}, method={"w[0]": "lr"})
    for draws in ([], 3, [1]):
        with pytest.raises(js.InputError, match="names of one or more draws"):
            js.LR(draws=draws)


@pytest.mark.parametrize("method", [COIN, "auto"], ids=["named", "auto"])
def test_the_hybrid_serves_where_neither_pure_method_does(method):
    result = js.estimate(PRODUCT, {"a": 0.6}, method=method, samples=100_000)
    assert_measure(result["y"], 0.18, a=0.6)
    assert method == "auto" or methods_of(result) == {("y", "a"): "lr+ipa"}


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (js.LR(draws=["size"]), "moves the support"),
        (js.LR(draws=["size", "coin"]), "moves the support"),
        ({"a": "ipa"}, "the path jumps"),
    ],
)
def test_a_mixture_gets_the_checks_of_the_pure_methods(method, words):
    with pytest.raises(js.MethodError, match=words):
        js.estimate(PRODUCT, {"a": 0.6}, method=method)


def test_a_jump_among_the_moving_draws_rules_the_hybrid_out():
    compared = recursion(thinned, lambda p, s, d: (s, jnp.where(d["size"] > 1, d["coin"], 0.0)))
    switched = recursion(
        lambda p: {"x": js.Exponential(p["a"]), "coin": lambda d: js.Bernoulli(jnp.where(d["x"] > 1, 0.2, p["a"]))},
        lambda p, s, d: (s, d["coin"]),
    )
    scheduled = recursion(
        lambda p: {"x": js.Exponential(p["a"]), "coin": lambda d: js.Schedule([0.5, 3.0], 1.0).at(d["x"])},
        lambda p, s, d: (s, d["coin"]),
    )
    with pytest.raises(js.MethodError, match="or a threshold"):  # the density jumps where a period ends
        js.estimate(scheduled, {"a": 0.6}, method=COIN)
    for study in (compared, switched):
        with pytest.raises(js.MethodError, match=r"lr\+ipa is not valid .* jump"):
            js.estimate(study, {"a": 0.6}, method=COIN)


@pytest.mark.slow
def test_a_score_follows_the_moving_draws_into_a_chance():
    def kept(p, key):
        first, second = jax.random.split(key)
        x = jax.random.exponential(first) / p["a"]
        return x * jax.random.bernoulli(second, jnp.exp(-x))

    value, slope = 2 / 9, -1 / 27  # of a / (1 + a)²
    table = js.compare(
        kept, {"a": 2.0}, methods=["lr", js.LR(draws="bernoulli"), js.LR(draws="exponential")], samples=10**6
    )
    rows = [row for row in table.rows if row.wrt]
    assert [row.method for row in rows] == ["lr", "lr[bernoulli]+ipa", "lr[exponential]+ipa"]
    for row in table.rows:
        assert_close(row, slope if row.wrt else value)
    assert js.plan(kept, {"a": 2.0}).methods and "lr+ipa" in {
        row.method for row in js.compare(kept, {"a": 2.0}, samples=4096).rows
    }


@pytest.mark.slow
def test_the_hybrid_in_cycles_and_in_batches():
    def wait(p, state, d):
        return jnp.maximum(state + d["coin"] * d["size"] - d["gap"], 0), state

    a = 0.6  # Pollaczek and Khinchine's wait is a³ / (1 - a²)
    result = js.estimate(recursion(thinned, wait, horizon=js.SteadyState()), {"a": a}, method=COIN, samples=10**6)
    assert_measure(result["y"], a**3 / (1 - a**2), a=(3 * a**2 - a**4) / (1 - a**2) ** 2)
    decay = recursion(thinned, lambda p, s, d: (s / 2 + d["coin"] * d["size"], s), horizon=js.SteadyState())
    result = js.estimate(decay, {"a": a}, method=COIN, samples=8192)
    assert_measure(result["y"], 2 * a**2, a=4 * a)
    assert "trail" in result.notes[0]


@pytest.mark.slow
def test_the_hybrid_watches_for_a_chance_of_zero():
    study = recursion(
        lambda p: {"size": js.Exponential(1 + p["a"]), "coin": js.Bernoulli(p["a"])},
        lambda p, s, d: (s, d["size"] * d["coin"]),
    )
    with pytest.raises(js.MethodError, match="is zero at these parameters"):
        js.estimate(study, {"a": 0.0}, method=COIN)
    assert_close(js.estimate(study, {"a": 0.0}, samples=100_000)["y"].grad["a"], 1.0)


@pytest.mark.slow
def test_mixtures_in_plans_checkpoints_and_training(tmp_path):
    asked = {"lam": "lr", "mu": "fd"}
    plan = pickle.loads(pickle.dumps(js.plan(MM1, LIGHT, method=asked)))
    assert plan.methods == methods_of(js.estimate(MM1, LIGHT, plan=plan, samples=5000))
    assert list(plan.methods.values()) == ["lr", "fd"]
    js.estimate(MM1, LIGHT, method=asked, samples=5000, checkpoint=tmp_path / "run")
    assert js.estimate(MM1, LIGHT, method=asked, samples=9000, checkpoint=tmp_path / "run").samples == 9000
    with pytest.raises(js.InputError, match="differs in method"):
        js.estimate(MM1, LIGHT, method={"lam": "fd", "mu": "lr"}, checkpoint=tmp_path / "run")
    function = js.expectation(PRODUCT, method={"a": COIN}, samples=100_000)
    slope = jax.jit(jax.grad(lambda p: function(p, jax.random.key(0))["y"]))({"a": 0.6})["a"]
    assert slope == pytest.approx(0.6, abs=0.012)  # six standard errors
