"""What a training loop asks of `expectation`: traced data, integers, arrays, long sums and warnings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_all_close, mm1_queue, of_normal, one_draw, recursion

import jaxsens as js

KEY = jax.random.key(0)
STRIKES = np.array([0.0, 0.5, 1.0])
CALLS = of_normal(lambda x: jnp.maximum(x - STRIKES, 0))
compilers = pytest.mark.parametrize("compiler", ["llvm", pytest.param("xla", marks=pytest.mark.slow)])


@compilers
@pytest.mark.parametrize("parameters", [1, pytest.param(40, marks=pytest.mark.slow)])  # forwards, and in reverse
def test_long_sums_are_right_in_float32(compiler, parameters):
    def draws(p):
        return {"z": js.Normal(0.0, 1.0)}

    def step(p, state, drawn):
        return 0.5 * state + 100.3 * p["m"].sum() / 2, state + drawn["z"]

    study = recursion(draws, step, 100.3, js.Steps(2_000_000))
    function = js.expectation(study, samples=2, compiler=compiler)
    value, slope = jax.value_and_grad(lambda m: function({"m": m}, KEY)["y"])(jnp.full(parameters, 1 / parameters))
    assert value == pytest.approx(100.3, abs=0.003) and slope == pytest.approx(100.3, abs=0.003)  # 6 standard errors


class Shifted(js.Model):
    shift: object

    def init(self):
        return ()

    def draws(self, state):
        return {"z": js.Normal(0.0, 1.0)}

    def step(self, state, draws):
        return state, {"y": jnp.maximum(draws["z"] - self.shift, 0)}


def in_a_local_class(strike):
    class Local(Shifted):
        def step(self, state, draws):
            return state, {"y": jnp.maximum(draws["z"] - strike, 0)}

    return js.Study(lambda p: Local(0.0), js.Steps(1), {"y": js.Mean("y")})


HOLDERS = {
    "closure": lambda k: of_normal(lambda x: jnp.maximum(x - k, 0)),
    "default": lambda k: of_normal(lambda x, k=k: jnp.maximum(x - k, 0)),
    "jitted": lambda k: of_normal(jax.jit(lambda x: jnp.maximum(x - k, 0))),
    "partial": lambda k: js.Study(
        functools.partial(lambda d, p: Shifted(d["k"][0]), {"k": [k]}), js.Steps(1), {"y": js.Mean("y")}
    ),
    "module": lambda k: (lambda model: js.Study(lambda p: model, js.Steps(1), {"y": js.Mean("y")}))(Shifted(k)),
    "class": in_a_local_class,
    "measure": lambda k: one_draw(lambda p: js.Normal(0.0, 1.0), y=js.Mean(lambda o, p: jnp.maximum(o["x"] - k, 0))),
}


@pytest.mark.parametrize(
    "holder", [name if name == "closure" else pytest.param(name, marks=pytest.mark.slow) for name in HOLDERS]
)
def test_a_study_may_close_over_traced_data(holder):
    """With `jit` inside `grad`, the derivative is asked for after the trace of the data has ended."""
    price = jax.jit(lambda strike: js.expectation(HOLDERS[holder](strike), samples=200_000)({"m": 0.0}, KEY)["y"])
    values, slopes = jax.vmap(jax.value_and_grad(price))(STRIKES)
    assert values == pytest.approx(stats.norm.pdf(STRIKES) - STRIKES * stats.norm.sf(STRIKES), abs=0.006)
    assert slopes == pytest.approx(-stats.norm.sf(STRIKES), abs=0.006)  # both 4.5 standard errors or more


@pytest.mark.slow
def test_a_jump_in_traced_data_is_seen():
    def chance(level):
        above = one_draw(lambda p: js.Normal(p["m"], 1.0), y=js.Probability("x", at_least=level))
        return js.expectation(above, samples=400_000)({"m": 0.0}, KEY)["y"]

    assert jax.jit(jax.grad(chance))(0.5) == pytest.approx(-stats.norm.pdf(0.5), abs=0.015)


@compilers
def test_integers_stay_integers_where_the_model_needs_that(compiler):
    table = jnp.array([2.0, 5.0])
    study = recursion(lambda p: {"z": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s, table[p["row"] & 1] * d["z"]))
    function = js.expectation(study, compiler=compiler)
    slope = jax.jit(jax.vmap(jax.grad(lambda m, row: function({"m": m, "row": row}, KEY)["y"]), (None, 0)))
    beyond_float32 = 5 if compiler == "llvm" else np.nan
    assert slope(0.0, jnp.array([0, 1, 2**24 + 1])) == pytest.approx([2, 5, beyond_float32], nan_ok=True)


def test_a_measure_may_be_an_array():
    result = js.estimate(CALLS, {"m": 0.0}, samples=200_000)
    assert_all_close(result["y"].grad["m"], stats.norm.sf(STRIKES))
    assert [row.measure for row in result.rows if row.wrt] == ["y[0]", "y[1]", "y[2]"]
    slopes = jax.jacobian(lambda m: js.expectation(CALLS, samples=200_000)({"m": m}, KEY)["y"])(0.0)
    assert slopes == pytest.approx(stats.norm.sf(STRIKES), abs=0.006)


@pytest.mark.slow
def test_an_array_with_times_has_them_on_its_first_axis():
    walk = recursion(
        lambda p: {"z": js.Normal(p["m"], 0.01)},
        lambda p, x, d: (x + d["z"], (x + d["z"]) * STRIKES),
        0.0,
        js.Steps(4),
        y=js.Final("y", times=[2, 4]),
    )
    assert_all_close(js.estimate(walk, {"m": 1.0})["y"].value, np.outer([2, 4], STRIKES))
    assert js.expectation(walk)({"m": 1.0}, KEY)["y"] == pytest.approx(np.outer([2, 4], STRIKES), abs=0.01)


@pytest.mark.slow
def test_a_bound_on_an_array_holds_for_each_element():
    measures = {"x": js.Mean("x"), "scaled": js.Mean(lambda outputs, p: outputs["x"] * np.array([1.0, 4.0, 2.0]))}
    study, bound = one_draw(lambda p: js.Normal(p["m"], 0.1), **measures), {"measure": "scaled", "at_most": 2.0}
    best = js.optimize(study, {"m": 0.0}, maximize="x", subject_to=[bound], measures="x", iterations=600)
    assert best.solution["m"] == pytest.approx(0.5, abs=0.02)


def test_a_small_batch_says_that_it_is_biased():
    tail = one_draw(lambda p: js.Normal(p["m"], 1.0), worst=js.CVaR("x", 0.9))
    with pytest.warns(UserWarning, match="worst: biased in a batch of 256 samples"):
        js.expectation(tail, samples=256)({"m": 0.0}, KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "words"),
    [
        (of_normal(lambda x: jnp.maximum(x - 7, 0)), "never varied"),
        (recursion(lambda p: {"b": js.Bernoulli(0.5)}, lambda p, s, d: (s, jnp.maximum(p["m"] + d["b"], 0))), "kink"),
    ],
)
def test_the_warnings_of_estimate_are_raised_under_jit_and_only_once(study, words):
    assert any(words in text for text in js.estimate(study, {"m": 0.0}, samples=4096).warnings)
    function = js.expectation(study)
    slope = jax.jit(jax.grad(lambda m, key: function({"m": m}, key)["y"]))
    with pytest.warns(UserWarning, match=words) as heard:
        jax.block_until_ready([slope(0.0, key) for key in jax.random.split(KEY, 9)])
    assert len({str(warning.message) for warning in heard}) == len(heard)


@pytest.mark.slow
def test_both_compilers_give_one_answer_under_nested_maps():
    def table(compiler):
        function = js.expectation(CALLS, samples=100, compiler=compiler)
        by_key = jax.vmap(lambda m, key: function({"m": m}, key)["y"], (None, 0))
        return jax.vmap(by_key, (0, None))(jnp.array([0.0, 1.0]), jax.random.split(KEY, 4))

    assert table("llvm").shape == (2, 4, 3) and np.asarray(table("llvm")) == pytest.approx(
        np.asarray(table("xla")), abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("model_first", [True, False])
def test_a_numpy_array_may_serve_the_model_and_the_callers_float32_code(model_first):
    levels = np.array([0.1, 1.0])
    study, shifted = of_normal(lambda x: (x - levels).sum()), jax.jit(lambda x: (x - levels).sum())
    if not model_first:
        shifted(0.0)
    assert js.estimate(study, {"m": 0.0}, samples=100)["y"].grad["m"].estimate == 2
    loss = jax.jit(jax.value_and_grad(lambda m: shifted(js.expectation(study)({"m": m}, KEY)["y"])))
    assert loss(0.0) == pytest.approx((-3.3, 4), abs=0.3)


@pytest.mark.slow
def test_an_overloaded_queue_gives_nan_in_batches_too():
    function = js.expectation(js.Study(mm1_queue, js.SteadyState(warmup=50), {"wait": js.Mean("wait")}))
    waits = jax.jit(jax.vmap(lambda lam: function({"lam": lam, "mu": 1.0}, KEY)["wait"]))(jnp.array([0.5, 1.2]))
    assert waits == pytest.approx([1, np.nan], abs=0.05, nan_ok=True)


@pytest.mark.slow
@compilers
def test_a_plain_integer_keeps_all_its_digits(compiler):
    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, lambda p, s, d: (s, p["n"] % 10))
    assert js.expectation(study, compiler=compiler)({"n": 20240117}, KEY)["y"] == 7


@pytest.mark.slow
def test_a_final_cvar_in_many_parameters_takes_one_reverse_pass_to_the_same_numbers():
    def step(p, state, drawn):
        return (state + p["v"] * jnp.sin(p["w"] * (state + drawn["z"])).mean(),) * 2

    measures = {"worst": js.CVaR("y", 0.9, when="final"), "spread": js.Variance("y", when="final")}
    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, step, 0.0, js.Steps(5), **measures)
    function, weights = js.expectation(study, method="ipa"), np.linspace(0, 1, 40)
    backwards = jax.jacobian(function)({"v": 1.0, "w": weights}, KEY)
    forwards = jax.jacobian(lambda v: function({"v": v, "w": weights}, KEY))(1.0)
    for name in measures:
        assert float(backwards[name]["v"]) == pytest.approx(float(forwards[name]), 1e-6)
