"""`optimize` against exact optima."""

import math

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from scipy import stats
from support import LIGHT, mm1_queue, of_normal, one_draw, recursion, warned

import jaxsens as js

# Buy x, at a cost, so that a unit exponential demand is met with high probability.
COVER = one_draw(
    lambda p: js.Exponential(1),
    cost=js.Mean(lambda o, p: p["unit"] * p["x"]),
    short=js.Probability(lambda o, p: o["x"] - p["x"], at_least=0.0),
    profit=js.Mean(lambda o, p: p["unit"] * (3 * jnp.minimum(p["x"], o["x"]) - p["x"])),
)
AT_MOST_5_PERCENT = {"minimize": "cost", "subject_to": [{"measure": "short", "at_most": 0.05}], "batch": 4096}


def normal_portfolio(assets):
    generator = np.random.default_rng(assets)
    sd = np.linspace(0.02, 0.4, assets)
    loading = generator.uniform(0.2, 0.7, assets)
    return 0.02 + sd * generator.uniform(0.2, 0.4, assets), np.outer(sd, sd) * (
        np.outer(loading, loading) + np.diag(1 - loading**2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("assets", [4, 100])
def test_chance_constrained_portfolio(assets):
    mean, cov = normal_portfolio(assets)
    measures = {"gain": js.Mean("gain"), "shortfall": js.Probability("gain", at_most=-0.05)}
    study = js.Study(lambda p: js.Portfolio(p["w"], js.MultivariateNormal(mean, cov)), js.Steps(1), measures)
    start = np.full(assets, 1 / assets)
    result = js.optimize(
        study,
        {"w": start},
        maximize="gain",
        variables={"w": {"simplex": True}},
        subject_to=[{"measure": "shortfall", "at_most": 0.05}],
    )

    def score(w):
        return (mean @ w + 0.05) / math.sqrt(w @ cov @ w)

    rules = [{"type": "eq", "fun": lambda w: w.sum() - 1}, {"type": "ineq", "fun": lambda w: score(w) - 1.644854}]
    best = scipy.optimize.minimize(lambda w: -mean @ w, start, bounds=[(0, 1)] * assets, constraints=rules, tol=1e-10)
    weights = np.array(result.solution["w"])
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0
    assert mean @ weights == pytest.approx(-best.fun, rel=0.01)
    assert stats.norm.cdf(-score(weights)) <= 0.052


@pytest.mark.parametrize(("start", "unit"), [(-40.0, 1e-6), (60.0, 1e6)], ids=["flat at one", "flat at zero"])
def test_a_flat_start_and_any_units(start, unit):
    result = js.optimize(COVER, {"x": start, "unit": unit}, variables={"x": {}}, iterations=1000, **AT_MOST_5_PERCENT)
    assert result.solution["x"] == pytest.approx(math.log(20), abs=0.02)
    assert result.verdict.startswith("Feasible") and len(result.history["variables"]["x"]) == 1000


@pytest.mark.parametrize(("domain", "unit"), [({"low": 0, "high": 1e9}, 1.0), ({}, 1e-6)])
def test_a_start_at_zero_says_nothing_of_the_scale(domain, unit):
    loss = js.Mean(lambda out, p: ((p["x"] - p["unit"] * out["x"]) ** 2).sum())
    study, start = one_draw(lambda p: js.Normal(np.array([1, 2.5]), 0.1), y=loss), {"x": np.zeros(2), "unit": unit}
    best = js.optimize(study, start, minimize="y", variables={"x": domain}, starts=1)
    assert best.solution["x"] == pytest.approx([unit, 2.5 * unit], rel=0.01) and not best.warnings


def test_a_start_at_the_optimum_brings_no_warning():
    for seed in range(4):
        assert not js.optimize(BOWL, {"m": 1.0}, minimize="y", starts=1, seed=seed).warnings


def test_an_infeasible_problem_has_no_solution():
    with pytest.raises(js.InfeasibleError, match=r"No feasible point.*short is 0\.13") as raised:
        js.optimize(COVER, {"x": 1.0, "unit": 1.0}, variables={"x": {"high": 2}}, iterations=300, **AT_MOST_5_PERCENT)
    assert raised.value.result.solution is None
    assert raised.value.result.constraints[0]["status"] == "violated"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "within"), [(optax.sgd(0.05), 0.02), (optax.lbfgs(), 0.08)], ids=["sgd", "lbfgs"]
)
def test_any_optax_optimiser(optimizer, within):
    """On noisy gradients L-BFGS ends about 0.02 from the optimum, and where depends on the rounding."""
    options = {"variables": {"x": {"low": 0}}, "iterations": 800, "batch": 4096}
    result = js.optimize(COVER, {"x": 0.2, "unit": 1.0}, maximize="profit", optimizer=optimizer, **options)
    assert result.solution["x"] == pytest.approx(math.log(3), abs=within)


BOWL = of_normal(lambda x: 100 * (x - 1) ** 2)  # least at m = 1, where it is 100
WITHIN_2_TO_4 = optax.stateless(lambda updates, params: jnp.clip(params + updates, 2, 4) - params)
READERS = {
    "nonnegative": (optax.chain(optax.adam(0.05), optax.keep_params_nonnegative()), 1.0),
    "a box": (optax.chain(optax.adam(0.05), WITHIN_2_TO_4), 2.0),
    "decay": (optax.chain(optax.add_decayed_weights(200.0), optax.sgd(1e-4)), 0.5),
    "polyak": (optax.polyak_sgd(f_min=100.0), 1.0),
    "schedule free": (optax.contrib.schedule_free_adamw(0.05, warmup_steps=1), 1.0),
    "noisy": (optax.noisy_sgd(0.05, key=0), 1.0),
    "adamw by name": ("adamw", 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", READERS)
def test_an_optimiser_sees_the_true_parameters_and_value(name):
    optimizer, solution = READERS[name]
    options = {"variables": {"m": {"low": -5, "high": 5}}, "iterations": 800, "batch": 4096}
    result = js.optimize(BOWL, {"m": 3.0}, minimize="y", optimizer=optimizer, **options)
    assert result.solution["m"] == pytest.approx(
        solution, abs=0.2 if name == "polyak" else 0.05
    )  # it rests on noisy values


def broken(*_):
    raise RuntimeError("out of order")


ADAM = optax.adam(0.05)
UNFIT = {
    "lookahead": (optax.lookahead(ADAM, 5, 0.5), "failed in lookahead .*Pass the optimiser that it wraps"),
    "chained": (optax.chain(optax.clip(1.0), optax.lookahead(ADAM, 5, 0.5)), "failed in lookahead"),
    "sam": (optax.contrib.sam(ADAM, optax.sgd(0.01)), "failed in sam .*Pass the optimiser that it wraps"),
    "by name": (optax.masked(ADAM, {"m": True}), "failed in masked .*one flat array"),
    "init": (optax.GradientTransformation(broken, ADAM.update), r"failed at .*test_optimize.py, line.*out of order"),
    "update": (optax.GradientTransformation(ADAM.init, broken), r"failed at .*test_optimize.py, line.*out of order"),
    "shape": (optax.adam(np.ones(3)), r"update of shape \(3,\) for variables of shape \(1,\)"),
    "state": (optax.GradientTransformation(lambda p: (), lambda g, s, p: (g, (g,))), "structure and shapes"),
    "nan": (optax.adam(math.nan), "updates are not finite"),
}


@pytest.mark.parametrize("name", UNFIT)
def test_a_failure_in_the_optimiser_is_blamed_on_it(name):
    optimizer, message = UNFIT[name]
    with pytest.raises(js.InputError, match=f"^the optimizer.*{message}"):
        js.optimize(BOWL, {"m": 3.0}, minimize="y", optimizer=optimizer)


@pytest.mark.slow
def test_an_optimiser_made_for_so_many_variables_can_be_checkpointed(tmp_path):
    study = one_draw(lambda p: js.Normal(0.0, 1.0), y=js.Mean(lambda o, p: ((p["w"] - 1 + o["x"]) ** 2).sum()))
    optimizer = optax.stateless(lambda gradient, _: -0.05 * jnp.eye(2) @ gradient)
    options = {"optimizer": optimizer, "iterations": 300, "batch": 1024, "checkpoint": tmp_path / "saved"}
    assert js.optimize(study, {"w": np.full(2, 2.0)}, minimize="y", **options).solution["w"] == pytest.approx(
        [1, 1], 0.05
    )


def test_an_optimiser_that_goes_uphill_is_warned_of():
    options = {"variables": {"m": {"low": -5, "high": 5}}, "iterations": 200, "batch": 1024}
    result = js.optimize(BOWL, {"m": 3.0}, minimize="y", optimizer=optax.polyak_sgd(f_min=1e4), **options)
    assert warned(result, "ended worse than it began")


@pytest.mark.slow
def test_the_gradient_is_checked_at_the_start_and_the_solution():
    def step(p, state, drawn):
        return state, (drawn["x"] - 1) ** 2 + 1e9 * drawn["rare"]

    study = recursion(lambda p: {"x": js.Normal(p["m"], 1.0), "rare": js.Bernoulli(1e-10 * p["m"])}, step)
    result = js.optimize(study, {"m": 2.0}, minimize="y", variables={"m": {"low": 0.5}}, method="lr", iterations=100)
    assert warned(result, "At the start, 1 in draw 'rare'") and warned(result, "At the solution, 1 in draw 'rare'")


@pytest.mark.slow
def test_an_unstable_start_in_steady_state():
    study = js.Study(mm1_queue, js.SteadyState(), {"cost": js.Mean(lambda o, p: o["sojourn"] + 4 * p["mu"])})
    variables = {"mu": {"low": 0.1, "high": 4}}
    result = js.optimize(study, LIGHT | {"mu": 0.3}, minimize="cost", variables=variables, iterations=600)
    assert result.solution["mu"] == pytest.approx(1, abs=0.01)
    assert "unstable" in result.warnings[0]


@pytest.mark.slow
def test_a_checkpoint_resumes_to_the_same_answer(tmp_path):
    def run(**options):
        return js.optimize(
            COVER, {"x": 1.0, "unit": 1.0}, variables={"x": {}}, samples=10_000, **AT_MOST_5_PERCENT, **options
        )

    run(iterations=200, checkpoint=tmp_path / "saved")
    resumed, whole = run(iterations=400, checkpoint=tmp_path / "saved"), run(iterations=400)
    assert resumed.solution == whole.solution and resumed.history["measures"] == whole.history["measures"]
    whole.save(tmp_path / "result.json")
    assert js.load_result(tmp_path / "result.json").to_dict() == whole.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": {"x": {}}}, "exactly one of minimize and maximize"),
        ({"minimize": "cst", "variables": {"x": {}}}, "Did you mean 'cost'"),
        ({"minimize": "cost", "variables": {"x": {"lo": 0}}}, "Did you mean 'low'"),
        ({"minimize": "cost", "variables": {"x": {"low": 2, "high": 1}}}, "low must be below high"),
        ({"minimize": "cost", "variables": {"x": {"simplex": True}}}, "two or more weights"),
        ({"minimize": "cost", "variables": {"x": {}}, "subject_to": [{"measure": "short", "at_most": 5}]}, "0 and 1"),
    ],
)
def test_bad_problems(options, message):
    with pytest.raises(js.InputError, match=message):
        js.optimize(COVER, {"x": 1.0, "unit": 1.0}, **options)


@pytest.mark.parametrize("budget", [2000, 300_000])
@pytest.mark.parametrize("problem", [{"maximize": "profit"}, AT_MOST_5_PERCENT | {"batch": None}])
def test_a_budget_is_kept_to_and_mostly_used(budget, problem):
    best = js.optimize(COVER, {"x": 2.0, "unit": 1.0}, variables={"x": {"low": 0}}, budget=budget, **problem)
    assert 0.7 * budget < best.history["samples"] <= budget
    optimum = math.log(3 if "maximize" in problem else 20)
    assert best.solution["x"] == pytest.approx(optimum, rel=0.4 if budget < 10_000 else 0.1)


@pytest.mark.slow
def test_a_search_settles_in_a_corner_of_a_simplex():
    returns = js.MultivariateNormal([0.01, 0.05, 0.02], 0.001 * np.eye(3))
    study = js.Study(lambda p: js.Portfolio(p["w"], returns), js.Steps(1), {"gain": js.Mean("gain")})
    best = js.optimize(study, {"w": np.full(3, 1 / 3)}, maximize="gain", variables={"w": {"simplex": True}})
    assert best.solution["w"] == [0, 1, 0] and not best.warnings and len(best.history["iteration"]) < 1500
