"""The contract as users meet it: their own classes, parameters of any shape, and bad input."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from support import BUSY, FIRST_TEN, assert_close, assert_measure, methods_of, one_draw

import jaxsens as js


class Autoregression:
    """Not a js.Model: three methods are enough. The state starts as an integer."""

    def __init__(self, p):
        self.p = p

    def init(self):
        return 0

    def draws(self, state):
        return {"noise": js.Normal(self.p["m"], 1.0)}

    def step(self, state, draws):
        x = self.p["a"] * state + draws["noise"]
        return x, {"x": x}


SETTLING = js.Study(Autoregression, js.SteadyState(max_steps=2**16), {"square": js.Mean(lambda o, p: o["x"] ** 2)})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_a_steady_state_with_no_regeneration(method):
    result = js.estimate(SETTLING, {"a": 0.8, "m": 0.2}, method=method, rel_error=0.01)
    assert_measure(result["square"], 1 + 1 / 0.36, 0.006, m=10, a=10 + 1.6 / 0.36**2)
    assert "batch" in result.notes[0] and not result.warnings


def test_a_random_walk_has_no_steady_state():
    with pytest.raises(js.UnstableError, match="had not settled"):
        js.estimate(SETTLING, {"a": 1.0, "m": 0.0}, method="ipa")


class Dependent(js.Model):
    """The second draw's law depends on the first, and the third is only sometimes needed."""

    p: dict

    def init(self):
        return ()

    def draws(self, state):
        return {
            "busy": js.Bernoulli(self.p["q"]),
            "size": lambda drawn: js.Uniform(0, self.p["top"] * (1 + drawn["busy"])),
            "extra": lambda drawn: js.When(drawn["busy"] > 0, js.Exponential(self.p["rate"])),
        }

    def step(self, state, draws):
        return state, {"x": draws["size"] + draws["busy"] * draws["extra"]}


@pytest.mark.slow
def test_one_result_uses_a_method_for_each_parameter():
    study = js.Study(Dependent, js.Steps(2), {"x": js.Mean("x")})
    result = js.estimate(study, {"q": 0.3, "top": 2.0, "rate": 0.5}, samples=200_000)
    assert_measure(result["x"], 1.9, q=3, top=0.65, rate=-1.2)
    assert methods_of(result) == {("x", "q"): "lr", ("x", "top"): "ipa", ("x", "rate"): "ipa"}
    with pytest.raises(js.MethodError, match=r"moves the support.*ipa"):
        js.estimate(study, {"q": 0.3, "top": 2.0, "rate": 0.5}, method="lr", wrt="top")


class Nested(NamedTuple):
    weights: np.ndarray
    rest: dict


@pytest.mark.slow
def test_parameters_may_be_any_pytree_and_many_use_reverse_mode():
    study = js.Study(
        lambda p: js.Portfolio(p.weights * p.rest["scale"], js.Normal(np.arange(1.0, 21.0), 1.0)),
        js.Steps(40),
        {"gain": js.Mean("gain")},
    )
    params = Nested(np.ones(20), {"scale": 2})
    result = js.estimate(study, params, samples=2000)
    grad = result["gain"].grad
    assert isinstance(grad, Nested) and result.rows[3].wrt == "weights[2]"
    for index in range(20):
        assert_close(grad.weights[index], 2 * (index + 1))
    assert grad.weights.stderr == pytest.approx(2 / np.sqrt(80_000), rel=0.15)
    assert_close(grad.rest["scale"], 210)
    one = js.estimate(study, params, wrt="weights[2]", samples=2000)["gain"].grad
    assert one.weights[2].estimate == pytest.approx(grad.weights[2].estimate, rel=1e-9) and one.rest["scale"] is None


@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_a_numpyro_distribution(method):
    study = one_draw(lambda p: js.FromNumPyro(numpyro.Gumbel(p["at"], p["scale"])))
    result = js.estimate(study, {"at": 1.0, "scale": 2.0}, method=method, samples=1_000_000)
    assert_measure(result["x"], 1 + 2 * np.euler_gamma, at=1, scale=np.euler_gamma)


class Seasonal(Autoregression):
    def init(self):
        return 0.0, 0

    def step(self, state, draws):
        x = 0.5 * state[0] + draws["noise"] + 14 * (state[1] == 0)
        return (x, (state[1] + 1) % 7), {"x": x}


@pytest.mark.slow
def test_a_periodic_model_has_a_long_run_mean():
    result = js.estimate(js.Study(Seasonal, js.SteadyState(), {"x": js.Mean("x")}), {"m": 1.0}, samples=20_000)
    assert_measure(result["x"], 6, 0.001, m=2)


def test_a_steady_state_that_depends_on_chance_is_refused():
    class Gambler(Autoregression):
        def step(self, state, draws):
            x = jnp.where(abs(state) >= 2, state, state + jnp.sign(draws["noise"]))
            return x, {"x": x}

    with pytest.raises(js.UnstableError):
        js.estimate(js.Study(Gambler, js.SteadyState(max_steps=4096), {"x": js.Mean("x")}), {"m": 0.5}, order=0)


def test_a_state_that_regenerates_without_its_derivative_is_refused():
    class Scaled(Autoregression):
        def step(self, state, draws):
            x = 0.9 * state + self.p["b"] * draws["noise"]
            return x, {"x": x}

    with pytest.raises(js.MethodError, match="its derivative does not"):
        js.estimate(
            js.Study(Scaled, js.SteadyState(), {"x": js.Mean("x")}), {"m": 1.0, "b": 0.0}, wrt="b", method="ipa"
        )


def test_a_users_discrete_law_is_searched_for_jumps():
    class Geometric(js.Distribution):
        p: float

        def transform(self, unit):
            return jnp.floor(unit.exponential() / -jnp.log1p(-self.p))

        def log_prob(self, x):
            return x * jnp.log1p(-self.p) + jnp.log(self.p)

    result = js.estimate(one_draw(lambda p: Geometric(p["p"])), {"p": 0.25}, samples=200_000)
    assert_measure(result["x"], 3, p=-16)


@pytest.mark.slow
def test_an_outcome_too_rare_for_the_score():
    study = one_draw(lambda p: js.Bernoulli(p["p"]))
    blind = js.estimate(study, {"p": 1e-9}, method="lr", samples=10_000)
    assert any("score does not average zero" in text for text in blind.warnings)
    assert_close(js.estimate(study, {"p": 1e-9}, samples=10_000)["x"].grad["p"], 1)


def test_a_kink_in_a_density_rules_out_second_order():
    with pytest.raises(js.MethodError, match="density has a kink"):
        js.estimate(one_draw(lambda p: js.Triangular(0, p["mode"], 1)), {"mode": 0.4}, order=2)


def test_a_count_times_a_level_is_not_given_to_ipa():
    def line(p):
        first = js.Station(js.Exponential(p["mu"]), interarrival=js.Exponential(0.5), routing={"b": 1})
        return js.Network({"a": first, "b": js.Station(js.Exponential(1.0))})

    study = js.Study(line, js.SteadyState(), {"x": js.Mean(lambda o, p: o["b.throughput"] * o["a.number"])})
    with pytest.raises(js.MethodError, match="Use method lr"):
        js.estimate(study, {"mu": 1.0}, method="ipa")


def test_a_python_if_is_explained():
    study = one_draw(lambda p: js.Normal(p["m"], 1), x=js.Mean(lambda o, p: 1.0 if o["x"] > 0 else 0.0))
    with pytest.raises(js.InputError, match=r"jnp\.where"):
        js.estimate(study, {"m": 0.0})


@pytest.mark.slow
def test_nan_on_a_path_is_an_error():
    hidden = one_draw(lambda p: js.Normal(p["m"], 1), x=js.Probability(lambda o, p: jnp.log(o["x"]), at_most=0))
    with pytest.raises(js.SimulationError, match="'x' is NaN"):
        js.estimate(hidden, {"m": 2.0}, order=0)


def test_a_law_that_goes_bad_on_a_path_is_named():
    class Shrinking(Autoregression):
        def draws(self, state):
            return {"noise": js.Exponential(3 - state)}

    with pytest.raises(js.SimulationError, match=r"noise: Exponential: rate must be positive.*rate = -"):
        js.estimate(js.Study(Shrinking, js.Steps(30), {"x": js.Mean("x")}), {"a": 1.0}, order=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "lamda"}, "unknown parameter 'lamda'. Did you mean 'lam'"),
        ({"measures": "sojurn"}, "Did you mean 'sojourn'"),
        ({"method": "ipaa"}, "Did you mean 'ipa'"),
        ({"samples": 10, "rel_error": 0.1}, "not both"),
        ({"samples": 1}, "samples must be a whole number"),
        ({"rel_error": 0}, "rel_error must be a positive"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed must be"),
        ({"order": 9}, "order must be"),
        ({"device": "tpu"}, "finds no tpu"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(js.InputError, match=message):
        js.estimate(FIRST_TEN, BUSY, **options)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lam": -1.0, "mu": 1.0}, "rate must be positive"),
        ({"lam": np.nan, "mu": 1.0}, "'lam' must be a finite number"),
        ({"lam": "fast", "mu": 1.0}, "'lam' must be a finite number"),
        ({"lam": [1.0, 2.0], "mu": 1.0}, "must draw one number"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(js.InputError, match=message):
        js.estimate(FIRST_TEN, params)


def test_bad_studies():
    with pytest.raises(js.InputError, match="unknown output 'y'"):
        js.estimate(js.Study(Autoregression, js.Steps(2), {"y": js.Mean("y")}), {"a": 0.5, "m": 0.0})
    with pytest.raises(js.InputError, match="has no time"):
        js.estimate(js.Study(Autoregression, js.Time(2), {"x": js.Mean("x")}), {"a": 0.5, "m": 0.0})
    with pytest.raises(js.InputError, match="no end and no total"):
        js.Study(Autoregression, js.SteadyState(), {"x": js.Final("x")})
