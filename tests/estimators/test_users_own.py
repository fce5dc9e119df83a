"""A user's own methods and measures, which import only the public names, run through the public functions."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest
from support import (
    CHAIN,
    FIRST_TEN,
    LIGHT,
    MM1,
    TRANSIENT,
    assert_close,
    assert_measure,
    methods_of,
    one_draw,
    recursion,
    warned,
)

import jaxsens as js


class Reinforce(js.Method):
    def __init__(self, baseline=0.0):
        self.baseline = baseline

    def draw(self, name, law, value):
        value = jax.lax.stop_gradient(value)
        return value, law.log_prob(value)

    def surrogate(self, output, score):
        return output + (output - self.baseline) * score


class StraightThrough(js.Method):
    """Biased, unless the output is linear in the draws."""

    name, assume_valid = "straight", True

    def draw(self, name, law, value):
        return law.expected() + 0 * value, 0.0


class RootMeanSquare(js.Measure):
    def amounts(self, quantity):
        return [quantity**2]

    def value(self, means):
        return jnp.sqrt(means[0])


class Entropic(js.Measure):
    def __init__(self, of, aversion, **options):
        super().__init__(of, **options)
        self.aversion = aversion

    def amounts(self, quantity):
        return [jnp.exp(self.aversion * quantity)]

    def value(self, means):
        return jnp.log(means[0]) / self.aversion


@dataclass(frozen=True)
class MeanAbove(js.Measure):
    """E[X | X > level], whose amounts jump."""

    level: float = 0.0

    def amounts(self, quantity):
        return [jnp.where(quantity > self.level, quantity, 0.0), quantity > self.level]

    def value(self, means):
        return means[0] / means[1]


def heads(p, key):
    return jax.random.bernoulli(key, p["p"], (10,)).sum()


# The root mean square of an exponential is √2 / rate.
EXPONENTIAL = one_draw(lambda p: js.Exponential(p["rate"]), mean=js.Mean("x"), size=RootMeanSquare("x"))
SIZE = math.sqrt(2)


@pytest.mark.parametrize("method", [Reinforce(0.5), js.Method(), "wd"], ids=["reinforce", "the base", "wd"])
def test_a_users_measure_by_a_users_method(method):
    result = js.estimate(EXPONENTIAL, {"rate": 2.0}, method=method, samples=400_000)
    assert_measure(result["mean"], 0.5, rate=-0.25)
    assert_measure(result["size"], SIZE / 2, rate=-SIZE / 4)
    assert not result.warnings and (method == "wd" or any("passed an audit" in note for note in result.notes))


def test_the_samples_are_those_of_the_formula_and_follow_a_change_of_setting():
    method = Reinforce()
    for method.baseline in (0.0, 3.0):
        table = js.per_sample(heads, {"p": 0.3}, method=method, samples=500, audit=False)["value"]
        count = table[""].to_numpy()
        assert table["p"].to_numpy() == pytest.approx((count - method.baseline) * (count - 3) / 0.21, abs=1e-4)


def test_a_method_is_refused_where_its_draws_make_it_wrong():
    with pytest.raises(js.MethodError, match=r"reinforce is not valid .* moves the support.* Use method ipa"):
        js.estimate(one_draw(lambda p: js.Uniform(0, p["b"])), {"b": 1.0}, method=Reinforce())
    with pytest.raises(js.MethodError, match=r"method is not valid .* the path jumps"):
        js.estimate(heads, {"p": 0.3}, method=js.Method())


def test_a_mistake_in_the_formula_fails_the_audit():
    class Doubled(Reinforce):
        def draw(self, name, law, value):  # the draw moves, and is scored as well
            return value, law.log_prob(jax.lax.stop_gradient(value))

    with pytest.raises(js.MethodError, match=r"doubled .* failed the audit"):
        js.estimate(EXPONENTIAL, {"rate": 2.0}, method=Doubled(), samples=50_000)


def test_a_method_is_known_by_its_code_and_not_by_its_class(tmp_path):
    factor, options = [1.0], {"samples": 50_000, "measures": "mean"}

    class Edited(Reinforce):
        def surrogate(self, output, score):
            return output * (1 + factor[0] * score)

    plan = js.plan(EXPONENTIAL, {"rate": 2.0}, method=Edited(), measures="mean")
    js.estimate(EXPONENTIAL, {"rate": 2.0}, plan=plan, checkpoint=tmp_path / "run", **options)
    factor[0] = 2.0
    with pytest.raises(js.MethodError, match="failed the audit"):
        js.estimate(EXPONENTIAL, {"rate": 2.0}, plan=plan, **options)
    with pytest.raises(js.InputError, match="the code of its method"):
        js.estimate(EXPONENTIAL, {"rate": 2.0}, plan=plan, checkpoint=tmp_path / "run", **options)
    factor[0] = 1.0
    assert_measure(js.estimate(EXPONENTIAL, {"rate": 2.0}, method=Edited(), **options)["mean"], 0.5, 0.03, rate=-0.25)


def test_a_derivative_that_a_boolean_cannot_carry_is_refused():
    with pytest.raises(js.MethodError, match="as an integer or a boolean"):
        js.estimate(heads, {"p": 0.3}, method=StraightThrough())


def test_a_measures_value_sees_one_set_of_means():
    class Share(js.Measure):
        def amounts(self, quantity):
            return [quantity, 1.0]

        def value(self, means):
            return means[0] / jnp.sum(jnp.array(means))

    result = js.estimate(one_draw(lambda p: js.Exponential(p["rate"]), x=Share("x")), {"rate": 2.0}, samples=50_000)
    assert_measure(result["x"], 1 / 3, rate=-1 / 9)


def changed(**functions):
    return type("Odd", (js.Method,), functions)()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (changed(draw=lambda self, name, law, value: value), "must return a pair"),
        (changed(draw=lambda self, name, law, value: (jnp.ones(3), 0.0)), "in its own shape"),
        (changed(surrogate=lambda self, output, score: None), "must return one number"),
        (changed(surrogate=lambda self, output, score: output if score > 0 else 0.0), "test_users_own.py"),
        (changed(name="lr"), "a name of its own"),
        (Reinforce, r"Reinforce\(\)"),
        (type("Odd", (js.WD,), {"surrogate": lambda self, output, score: output})(), "subclass Method"),
    ],
)
def test_a_broken_contract_is_named(method, words):
    with pytest.raises(js.InputError, match=words):
        js.estimate(EXPONENTIAL, {"rate": 2.0}, method=method)


def test_a_broken_measure_is_named():
    with pytest.raises(js.InputError, match="defines 'quantile', which Measure itself uses"):
        type("Odd", (js.Measure,), {"quantile": 0.5})
    bare = type("Odd", (js.Measure,), {"amounts": lambda self, quantity: quantity})
    with pytest.raises(js.InputError, match="must return a list"):
        js.estimate(one_draw(lambda p: js.Exponential(p), x=bare("x")), 1.0)


@pytest.mark.slow
def test_a_baseline_biases_no_horizon():
    result = js.estimate(MM1, LIGHT, method=Reinforce(5.0), samples=1_000_000)
    assert_measure(result["sojourn"], 2, 0.03, lam=4, mu=-4)
    assert any("in place of any baseline" in note for note in result.notes)
    # Trials until the first success: the count is 1 / p.
    stop = js.Until(lambda outputs, p: outputs["y"] > 0)
    trials = recursion(
        lambda p: {"x": js.Bernoulli(p)}, lambda p, s, d: (s, d["x"]), 0.0, stop, n=js.Total(lambda *_: 1)
    )
    assert_close(js.estimate(trials, 0.5, method=Reinforce(5.0), samples=200_000)["n"].grad, -4)
    for study, params in ((TRANSIENT, CHAIN), (FIRST_TEN, LIGHT)):
        table = js.compare(study, params, methods=[Reinforce(1.0), "lr"], wrt="lam", samples=400_000)
        slopes = [row for row in table.rows if row.wrt]
        assert len(slopes) == 4 and all(row.stderr < 0.02 * row.estimate for row in slopes)
        assert {row.extra["verdict"] for row in slopes} == {"agrees"} and "baseline" not in " ".join(table.notes)


@pytest.mark.slow
def test_a_biased_method_runs_if_told_to_with_true_values_and_a_warning():
    cube = one_draw(lambda p: js.Bernoulli(p["p"]), value=js.Mean(lambda outputs, p: outputs["x"] ** 3))
    result = js.estimate(cube, {"p": 0.5}, method=StraightThrough(), samples=100_000)
    assert_measure(result["value"], 0.5, p=1.5)  # the true derivative is 1
    assert warned(result, "straight failed the audit")


@pytest.mark.slow
def test_a_users_method_trains_and_optimises():
    def loss(p, key):
        return (heads(p, key) - 7.0) ** 2

    slope = jax.jit(jax.grad(js.expectation(loss, method=Reinforce(18.0), samples=400_000)))
    assert slope({"p": 0.3}, jax.random.key(0))["p"] == pytest.approx(-76, abs=1.2)  # six standard errors
    variables = {"p": {"low": 0.05, "high": 0.95}}
    best = js.optimize(loss, {"p": 0.3}, minimize="value", variables=variables, method=Reinforce(2.0), iterations=300)
    assert best.solution["p"] == pytest.approx(13 / 18, abs=0.02)


@pytest.mark.slow
def test_a_subclass_of_lr_is_run_as_written_beside_other_methods():
    class Scaled(js.LR):
        name = "scaled"

        def surrogate(self, output, score):
            return output * (1 + 2 * score)

    asked = {"lam": Scaled(), "mu": "lr"}
    result = js.estimate(MM1, LIGHT, method=asked, samples=1_000_000, audit=False)
    assert methods_of(result) == {("sojourn", "lam"): "scaled", ("sojourn", "mu"): "lr"}
    assert_measure(result["sojourn"], 2, 0.03, lam=8, mu=-4)


@pytest.mark.slow
def test_a_users_measure_has_higher_derivatives_other_points_and_a_gradient_under_jit():
    second = js.estimate(EXPONENTIAL, {"rate": 2.0}, order=2, samples=2_000_000)["size"].derivative("rate", "rate")
    assert_close(second, SIZE / 4, precision=0.05)
    assert_close(js.what_if(EXPONENTIAL, {"rate": 2.0}, {"rate": 2.5}, samples=100_000)["size"].value, SIZE / 2.5)
    function = js.expectation(EXPONENTIAL, samples=200_000)
    slope = jax.jit(jax.grad(lambda p: function(p, jax.random.key(0))["size"]))({"rate": 2.0})["rate"]
    assert slope == pytest.approx(-SIZE / 4, rel=0.015)  # six standard errors


@pytest.mark.slow
def test_a_measure_with_a_setting_reads_an_array_of_a_function_and_follows_a_change():
    risk = Entropic("value", 1.0)
    study = js.Study.of(lambda s, key: s * jax.random.normal(key) * jnp.array([1.0, 2.0]), {"risk": risk})
    for risk.aversion in (1.0, 0.5):  # the risk of a normal is aversion × variance / 2
        found = js.estimate(study, 0.5, samples=400_000)["risk"]
        assert_close(found.value[1], risk.aversion / 2)
        assert_close(found.grad[0], risk.aversion / 2)


@pytest.mark.slow
def test_a_jump_in_a_users_measure_is_found_and_smoothed():
    study = one_draw(lambda p: js.Normal(p["m"], 1.0), above=MeanAbove("x"))
    with pytest.raises(js.MethodError, match="it jumps"):
        js.estimate(study, {"m": 0.0}, method="ipa")
    result = js.estimate(study, {"m": 0.0}, method="kernel", samples=4_000_000)
    assert_measure(result["above"], math.sqrt(2 / math.pi), m=1 - 2 / math.pi)
