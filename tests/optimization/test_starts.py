"""Several starts, a start on a tie, and gradients by simultaneous perturbation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import of_normal, one_draw, recursion, warned

import jaxsens as js

# Its local minima are near 1.96 and, lower, near -2.02.
WELLS = one_draw(lambda p: js.Normal(p["m"], 0.1), y=js.Mean(lambda out, p: (out["x"] ** 2 - 4) ** 2 + out["x"]))


def wells(**options):
    return js.optimize(WELLS, {"m": 3.0}, minimize="y", variables={"m": {"low": -4, "high": 4}}, **options)


def test_other_starts_find_the_lower_of_two_minima_and_say_so():
    best = wells()
    assert best.solution["m"] == pytest.approx(-2.02, abs=0.02) and warned(best, "The starts disagree: ")
    alone = wells(starts=1)
    assert alone.solution["m"] == pytest.approx(1.96, abs=0.02) and not alone.warnings


def test_other_starts_need_no_bounds():
    assert js.optimize(WELLS, {"m": 3.0}, minimize="y").solution["m"] == pytest.approx(-2.02, abs=0.02)


@pytest.mark.parametrize("pole", [0.0, 0.5])
def test_another_start_does_not_fall_into_a_pole(pole):
    """Nobody would think of a bound here, and below the pole the cost falls without end."""
    cost = js.Mean(lambda out, p: out["x"] / (p["mu"] - pole) + p["mu"])
    best = js.optimize(one_draw(lambda p: js.Exponential(1.0), y=cost), {"mu": 2.0}, minimize="y")
    assert best.solution["mu"] == pytest.approx(pole + 1, abs=0.01)


def test_starts_that_agree_bring_no_warning():
    best = js.optimize(of_normal(lambda x: (x - 1) ** 2), {"m": 3.0}, minimize="y", starts=8)
    assert (
        not best.warnings and "Of 8 starts, none ended at another local optimum that is better or worse." in best.notes
    )


def test_a_budget_covers_all_the_starts():
    for starts in (None, 3):
        best = wells(budget=20_000, starts=starts)
        assert best.solution["m"] < 0 and best.history["samples"] <= 20_000


@pytest.mark.slow
def test_a_checkpoint_remembers_the_other_starts(tmp_path):
    wells(starts=4, iterations=600, checkpoint=tmp_path / "saved")
    resumed = wells(starts=4, iterations=800, checkpoint=tmp_path / "saved")
    assert warned(resumed, "of 4 ended elsewhere") and resumed.solution == wells(starts=4, iterations=800).solution


def test_integers_have_several_starts_too():
    cost = js.Mean(lambda out, p: jnp.minimum((out["x"] - 90) ** 2 + 5, (out["x"] - 21) ** 2 / 4))
    study, variables = (
        one_draw(lambda p: js.Normal(p["n"], 1.0), y=cost),
        {"n": {"integer": True, "low": 0, "high": 100}},
    )
    best = js.optimize(study, {"n": 90}, minimize="y", variables=variables)
    assert best.solution == {"n": 21} and warned(best, "The starts disagree")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "spa"])
def test_a_start_on_a_tie(method):
    """Two depots at the middle of a line have no gradient. The best places are its quartiles."""

    def nearest(p, state, drawn):
        distances = abs(p["at"] - drawn["x"])
        return state, distances[distances.argmin()]

    study, variables = recursion(lambda p: {"x": js.Uniform(0.0, 1.0)}, nearest), {"at": {"low": 0, "high": 1}}
    best = js.optimize(study, {"at": np.full(2, 0.5)}, minimize="y", variables=variables, method=method, starts=1)
    assert sorted(best.solution["at"]) == pytest.approx([0.25, 0.75], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [{"low": 0}, {"simplex": True}, {"simplex": True, "high": 0.9}])
def test_simultaneous_perturbation_finds_a_lopsided_minimum(domain):
    """Smoothing moves the minimum of such a function, unless the perturbations narrow."""
    centre = np.array([0.6, 0.3, 0.1])
    loss = js.Mean(lambda out, p: (p["x"] - centre * jnp.log(p["x"] + 1e-9) + 0.01 * out["x"] * p["x"]).sum())
    study = one_draw(lambda p: js.Normal(np.zeros(3), 1.0), y=loss)
    best = js.optimize(study, {"x": np.full(3, 1 / 3)}, minimize="y", variables={"x": domain}, method="spsa", starts=1)
    assert best.solution["x"] == pytest.approx(centre, rel=0.02) and "Gradients by spsa" in " ".join(best.notes)


@pytest.mark.slow
def test_a_staircase_is_searched_by_perturbation():
    """The derivative is zero wherever there is one, and any x from 10 up to 11 is best."""
    study = one_draw(lambda p: js.Poisson(10.0), cost=js.Mean(lambda out, p: (out["x"] - jnp.floor(p["x"])) ** 2))
    best = js.optimize(study, {"x": 25.5}, minimize="cost", starts=1)
    assert 10 <= best.solution["x"] < 11 and "shows no slope in cost, although" in " ".join(best.notes)


def criss_cross(policy):
    def share(x):
        chosen = jax.nn.sigmoid(policy(jnp.log1p(jnp.array([x["a"], x["b"], x["c"]]))))
        return (x["a"] > 0) * jnp.where(x["b"] > 0, chosen, 1.0)

    transitions = {f"to {line}": js.Transition(0.9, {line: 1}) for line in "ab"}
    transitions["from a"] = js.Transition(lambda x: 2 * share(x), {"a": -1, "c": 1})
    transitions["from b"] = js.Transition(lambda x: 2 * (x["b"] > 0) * (1 - share(x)), {"b": -1})
    transitions["from c"] = js.Transition(lambda x: 1.0 * (x["c"] > 0), {"c": -1})
    return js.CTMC(dict.fromkeys("abc", 0), transitions)


@pytest.mark.slow
def test_a_policy_for_the_criss_cross_network():
    """Value iteration gives 15.076, and the untrained policy about 18."""
    study = js.Study(criss_cross, js.SteadyState(), {"number": js.Mean(lambda x, p: x["a"] + x["b"] + x["c"])})
    policy = eqx.nn.MLP(3, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    best = js.optimize(study, policy, minimize="number", iterations=1000, rel_error=0.005)
    assert best["number"].value.estimate < 1.025 * 15.076 and "Gradients by spsa" in " ".join(best.notes)


def test_bad_starts():
    with pytest.raises(js.InputError, match="starts must be"):
        wells(starts=0)
