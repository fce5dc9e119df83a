"""Plain JAX functions through the analyses, against exact values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from scipy import stats
from support import assert_all_close, assert_close, assert_measure, methods_of, warned

import jaxsens as js
from studies.generated_functions import AGREES, check

slow = pytest.mark.slow
KEY = jr.key(0)


def coins(params, key):
    return (jr.bernoulli(key, params["p"], (100,)).sum() - 40.0) ** 2


def delay(params, key):
    return jr.exponential(key) / params["rate"]


def walk(params, key):
    path = lax.scan(lambda x, z: (x + params["drift"] + z,) * 2, 0.0, jr.normal(key, (101,)))[1]
    return {"end": path[-1], "early": path[:2], "squares": {"mean": (path[1:] ** 2).mean()}}


def test_a_function_whose_own_gradient_is_zero():
    assert jax.grad(coins)({"p": 0.3}, KEY)["p"] == 0
    assert_measure(js.estimate(coins, {"p": 0.3}, samples=100_000)["value"], 121, p=-1960)
    slope = jax.grad(js.expectation(coins, samples=100_000))({"p": 0.3}, KEY)["p"]
    assert slope == pytest.approx(-1960, abs=45)  # 4.5 standard errors


def test_the_results_keep_their_structure():
    result = js.estimate(walk, {"drift": 0.1}, samples=50_000)
    times = np.arange(2, 102)
    assert_measure(result["end"], 10.1, drift=101)
    assert_all_close(result["early"].value, [0.1, 0.2], 0.04)
    assert_measure(result["squares.mean"], np.mean(times + 0.01 * times**2), drift=0.2 * np.mean(times**2))
    assert not result.warnings
    shapes = jax.tree.map(jnp.shape, jax.eval_shape(js.expectation(walk), {"drift": 0.1}, KEY))
    assert shapes == {"end": (), "early": (2,), "squares": {"mean": ()}}


@slow
def test_a_scaled_draw_has_a_score_of_its_own():
    rows = {row.method: row for row in js.compare(delay, {"rate": 2.0}, samples=100_000).rows if row.wrt}
    for method in ("ipa", "lr", "wd", "fd"):
        assert_close(rows[method], -0.25)
    assert (rows["lr"].stderr / rows["ipa"].stderr) ** 2 == pytest.approx(9, rel=0.3)


@slow
def test_scales_of_either_sign_and_of_zero():
    def function(p, key):
        sign, first, second = jr.split(key, 3)
        side = jr.randint(sign, (), -1, 2)
        return (side * p["s"] * jr.normal(first) + 1) ** 2 + jr.exponential(second) * (side * p["s"]) * (side == -1)

    for method in ("lr", "wd"):
        result = js.estimate(function, {"s": 1.5}, method=method, samples=200_000)
        assert_measure(result["value"], 1 + 2 / 3 * 1.5**2 - 0.5, s=2 - 1 / 3)

    def with_a_moving_atom(p, key):
        return p["m"] + jr.bernoulli(key, 0.5) * jr.normal(jr.fold_in(key, 0))

    with pytest.raises(js.MethodError, match="zero"):
        js.estimate(with_a_moving_atom, {"m": 1.0}, method="lr", samples=1000)


@slow
@pytest.mark.parametrize("method", ["lr", "spa"])
def test_loops_in_sequence_and_in_a_branch(method):
    def function(p, key):
        first, second, third, fourth = jr.split(key, 4)

        def successes(key):
            return lax.fori_loop(0, 3, lambda i, x: x + jr.bernoulli(jr.fold_in(key, i), p["p"]), 0.0)

        def trials(key):  # up to the first success
            def again(now):
                key, own = jr.split(now[2])
                return now[0] + 1, jr.bernoulli(own, p["p"]), key

            return lax.while_loop(lambda now: ~now[1], again, (0.0, False, key))[0]

        size = jr.poisson(first, 2 * p["p"])
        total = lax.scan(lambda x, key: (x + successes(key), None), 0.0, jr.split(second))[0]
        return size * total + lax.cond(jr.bernoulli(third, p["p"]), trials, lambda key: -successes(key), fourth)

    p = 0.4
    result = js.estimate(function, {"p": p}, method=method, samples=100_000)
    assert_measure(result["value"], 12 * p**2 + 1 - 3 * p * (1 - p), p=30 * p - 3)


@slow
def test_settled_choices_come_out_as_they_do_in_jax():
    def function(zero, key):
        keys, none = jr.split(key, 9), zero * jnp.ones(3)
        path = lax.scan(lambda x, key: (x + 0 * jr.normal(key),) * 2, 1.0, keys[:1])[1]
        return {
            "NaN": jr.uniform(keys[1]) > zero / zero,
            "no divisor": jr.uniform(keys[2]) / zero > 0.5,
            "no slope": zero * jr.uniform(keys[3]) <= zero,
            "no weights": jr.choice(keys[4], 3, p=none),
            "from the right": jnp.searchsorted(none.cumsum(), jr.uniform(keys[5]) * none.sum(), side="right"),
            "all masked": jr.categorical(keys[6], none - 1e9),
            "NaN logits": jr.categorical(keys[7], jnp.array([0, zero / zero, 1])),
            "one row broadcast": (path - jnp.arange(5.0)).sum(),
        }

    result = js.estimate(function, 0.0, order=0, samples=1000)
    assert {row.measure: row.estimate for row in result.rows} == function(jnp.float32(0), KEY)


@slow
def test_a_chance_has_a_kink_only_where_noise_carries_it_past_one():
    assert_close(js.estimate(coins, {"p": 0.3}, order=2, samples=200_000)["value"].derivative("p", "p"), 19_800)
    with pytest.raises(js.MethodError, match="min, max or abs"):
        js.estimate(lambda p, key: jr.bernoulli(key, p * jr.uniform(jr.fold_in(key, 0))), 2.0, order=2, method="lr")


@slow
def test_a_boundary_in_a_long_loop():
    def function(p, key):  # the steps that are above a level
        return lax.scan(lambda n, key: (n + (jr.normal(key) > p["level"]), None), 0.0, jr.split(key, 100))[0]

    result = js.estimate(function, {"level": 1.0}, method="spa", samples=5000)
    assert_measure(result["value"], 100 * stats.norm.sf(1), level=-100 * stats.norm.pdf(1))


@slow
def test_it_computes_in_its_own_precision():
    """In float32 ten steps of 0.1 pass 1, and in float64 they do not. A kink is still seen."""

    def function(p, key):
        turns = lax.while_loop(lambda now: now[0] < 1, lambda now: (now[0] + 0.1, now[1] + 1), (0.0, 0))[1]
        return {"turns": turns, "left": jnp.maximum(p["stock"] - jr.poisson(key, 7.0), 0)}

    result = js.estimate(function, {"stock": 10.0}, samples=20_000)
    assert result["turns"].value.estimate == 10
    assert warned(result, "d left / d stock does not exist")


@slow
def test_a_policy_and_its_tail_by_one_reverse_pass():
    def function(layer, key):
        return lax.scan(lambda x, z: (x + layer(z)[0], None), 0.0, jr.normal(key, (19, 8)))[0]

    layer = eqx.nn.Linear(8, 1, key=KEY)
    tail = js.expectation(js.Study.of(function, {"tail": js.CVaR("value", 0.9)}), samples=100_000)
    slopes = eqx.filter_grad(lambda layer: tail(layer, KEY)["tail"])(layer)
    factor = np.sqrt(19) * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    # An element's standard error is about sqrt(19 / 10,000), or 0.044.
    np.testing.assert_allclose(slopes.weight, factor * layer.weight / jnp.linalg.norm(layer.weight), atol=0.2)
    np.testing.assert_allclose(slopes.bias, 19, rtol=0.05)


@slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_traced_data_and_integers(compiler):
    @jax.jit
    def slope(p, targets):
        def function(params, key):
            miss = lambda i, x: x + (jr.bernoulli(jr.fold_in(key, i), params["p"]) - targets[i]) ** 2  # noqa: E731
            return lax.fori_loop(0, params["n"], miss, 0.0)

        mean = js.expectation(function, samples=100_000, compiler=compiler)
        return jax.grad(lambda p: mean({"n": 3, "p": p}, KEY))(p)

    assert slope(0.3, jnp.array([0.0, 0.0, 2.0, 9.0])) == pytest.approx(-1, abs=0.12)  # 4.5 standard errors


@slow
def test_the_other_analyses():
    paths = js.simulate(walk, {"drift": 0.1}, samples=3)
    assert paths["early"].shape == (3, 1, 2) and np.isfinite(paths["end"]).all()
    (row,) = js.what_if(delay, {"rate": 2.0}, {"rate": [2.5]}, samples=50_000).rows
    assert_close(row, 0.4)
    plan = js.plan(delay, {"rate": 2.0})
    assert methods_of(js.estimate(delay, {"rate": 2.1}, plan=plan, samples=1000)) == {("value", "rate"): "ipa"}
    best = js.optimize(coins, {"p": 0.3}, minimize="value", variables={"p": {"low": 0.1, "high": 0.9}}, iterations=300)
    assert best.solution["p"] == pytest.approx(79 / 198, abs=0.005)


@slow
def test_faults_on_a_path_name_their_line():
    def past_the_keys(p, key):
        keys = jr.split(key, 3)
        return lax.while_loop(lambda now: ~now[1], lambda now: (now[0] + 1, jr.bernoulli(keys[now[0]], p)), (0, False))[
            0
        ]

    for function, words in ((past_the_keys, "runs past the 3 keys"), (lambda p, key: jr.poisson(key, -p), "rate")):
        with pytest.raises(js.SimulationError, match=r"test_functions.py, line \d+.*" + words):
            js.estimate(function, 0.5, order=0, samples=1000)


@slow
@pytest.mark.parametrize("seed", [2, 4, 7])
def test_a_generated_function_agrees_with_plain_monte_carlo(seed):
    outcome = check(seed, 20_000)
    assert outcome.verdict == AGREES, outcome.remark
