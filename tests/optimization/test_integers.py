"""Optimisation over integer variables, alone and beside continuous ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import one_draw, warned

import jaxsens as js
from jaxsens.optimization.integers.moves import best_moves
from studies.compilers import CONFIGS

SHOWN = "Every neighbour, one step away in a variable, was shown to be worse or infeasible."


def whole(low=None, high=None):
    return {"integer": True} | {key: own for key, own in (("low", low), ("high", high)) if own is not None}


def _newsvendor(out, p):
    """It is NaN away from whole numbers, which stops a run."""
    cost = 4 * jnp.maximum(out["x"] - p["stock"], 0) + jnp.maximum(p["stock"] - out["x"], 0)
    return jnp.where(p["stock"] % 1 == 0, cost, jnp.nan).sum()


DEMAND = np.array([3.0, 12.0, 40.0])
SHOP = one_draw(lambda p: js.Poisson(DEMAND), cost=js.Mean(_newsvendor))
BEST = stats.poisson.ppf(0.8, DEMAND).tolist()


def stock(**options):
    start, variables = {"stock": np.array([30.4, 0, 0])}, {"stock": whole()}
    return js.optimize(SHOP, start, minimize="cost", variables=variables, **options)


@pytest.mark.slow
def test_a_noisy_objective_with_no_bounds():
    best = stock()
    assert best.solution["stock"] == BEST and best.verdict.endswith(SHOWN) and not best.warnings
    assert all(isinstance(own, int) for own in best.solution["stock"])
    assert np.all(np.array(list(best.history["variables"].values())) % 1 == 0)


@pytest.mark.slow
def test_the_fewest_agents_who_meet_a_service_level():
    """The queue is unstable at the start."""

    def centre(p):
        return js.Queue(js.Exponential(10.0), js.Exponential(1.0), servers=p["agents"])

    measures = {"wait": js.Mean("wait"), "staff": js.Derived(lambda m, p: p["agents"])}
    waits = [js.exact.mmc(10.0, 1.0, agents)["wait"] for agents in (12, 13)]
    best = js.optimize(
        js.Study(centre, js.SteadyState(), measures),
        {"agents": 3},
        minimize="staff",
        variables={"agents": whole(1, 25)},
        subject_to=[{"measure": "wait", "at_most": np.mean(waits)}],
    )
    assert best.solution == {"agents": 13} and best.verdict.startswith("Feasible:") and best.verdict.endswith(SHOWN)


def roster(limit=0.1, high=30, **options):
    asked = {"variables": {"agents": whole(1, high)}, "subject_to": [{"measure": "lost", "at_most": limit}]}
    return js.optimize(*js.load(CONFIGS / "roster.toml"), minimize="staff", **asked, **options)


@pytest.mark.slow
def test_a_roster_meets_its_bound_in_each_period():
    best = roster()
    assert best.solution == {"agents": [3, 8, 5, 2]} and best.verdict.endswith(SHOWN)
    assert [own["status"] for own in best.constraints] == ["met"] * 4


def test_no_roster_within_the_bounds_is_feasible():
    with pytest.raises(js.InfeasibleError, match=r"lost at time 60 is 0\.\d+"):
        roster(high=6)


def test_a_neighbour_that_is_as_good_is_named():
    study = one_draw(lambda p: js.Normal(p["n"], 1.0), cost=js.Mean(lambda out, p: (out["x"] - 2.5) ** 2))
    best = js.optimize(study, {"n": 9}, minimize="cost", variables={"n": whole(0, 20)}, budget=200_000)
    assert best.solution["n"] in (2, 3) and f"n = {5 - best.solution['n']} may be as good" in best.verdict
    assert best.history["samples"] <= 200_000


def test_maximising_up_to_a_bound():
    study = one_draw(lambda p: js.Normal(p["n"], 1.0))
    assert js.optimize(study, {"n": -5}, maximize="x", variables={"n": whole(high=1000.5)}).solution == {"n": 1000}


def test_an_unbounded_objective_is_warned_of():
    study = one_draw(lambda p: js.Normal(p["n"], 1.0))
    best = js.optimize(study, {"n": 0}, maximize="x", variables={"n": whole()}, iterations=12)
    assert warned(best, "before it had settled") and "Not every neighbour" in best.verdict


@pytest.mark.slow
def test_a_search_resumes_from_its_checkpoint(tmp_path):
    first = stock(iterations=2, checkpoint=tmp_path / "search")
    resumed = stock(checkpoint=tmp_path / "search")
    assert first.solution["stock"] != BEST == resumed.solution["stock"]
    assert all(resumed.history["variables"][name][:3] == own for name, own in first.history["variables"].items())


@pytest.mark.slow
def test_integers_beside_continuous_variables():
    """The continuous variable's best value moves with the integer, so neither can be searched with the other held."""

    def cost(out, p):
        return 30 * (out["x"] - p["n"] / 2) ** 2 + (p["n"] - 6.2) ** 2

    study = one_draw(lambda p: js.Normal(p["m"], 0.1), cost=js.Mean(cost))
    best = js.optimize(study, {"n": 2, "m": 1.0}, minimize="cost", variables={"n": whole(0, 20), "m": {}})
    assert best.solution == {"n": 6, "m": pytest.approx(3.0, abs=0.02)} and "Every neighbour" in best.verdict


@pytest.mark.slow
def test_servers_and_their_speed_under_a_chance_constraint():
    def line(p):
        return js.Queue(js.Exponential(2.0), js.Exponential(p["mu"]), servers=p["servers"])

    def cost(m, p):
        return p["servers"] * (1 + p["mu"] ** 2)

    def least_cost(servers):
        speeds = np.linspace(2.01 / servers, 3, 100)
        delayed = [js.exact.mmc(2.0, mu, servers)["delayed"] for mu in speeds] * np.exp((2 - servers * speeds) / 2)
        return cost(None, {"servers": servers, "mu": np.interp(-0.2, -delayed, speeds)})

    measures = {"cost": js.Derived(cost), "delayed": js.Probability("wait", at_least=0.5)}
    best = js.optimize(
        js.Study(line, js.SteadyState(), measures),
        {"servers": 8, "mu": 2.0},
        minimize="cost",
        variables={"servers": whole(1, 10), "mu": {"low": 0.1, "high": 6}},
        subject_to=[{"measure": "delayed", "at_most": 0.2}],
    )
    assert cost(None, best.solution) == pytest.approx(min(map(least_cost, range(2, 7))), rel=0.005)


def allocate(worth, seats, relation, total, start, **options):
    """Maximise Σ worth × √n under a budget, and give the best by enumeration too."""
    gain = js.Mean(lambda out, p: (out["x"] * jnp.sqrt(p["n"])).sum())
    study = one_draw(lambda p: js.Normal(worth, 0.1), gain=gain, used=js.Derived(lambda m, p: p["n"] @ seats))
    asked = {"variables": {"n": whole(0)}, "subject_to": [{"measure": "used", relation: total}]}
    return js.optimize(study, {"n": np.array(start)}, maximize="gain", **asked, **options)


@pytest.mark.parametrize("relation", ["at_most", "equals"])
def test_a_budget_needs_exchanges(relation):
    worth, seats = np.array([1.0, 2.0, 4.5]), np.array([2, 3, 7])
    points = np.array(list(np.ndindex(31, 21, 9)))
    points = points[points @ seats <= 60 if relation == "at_most" else points @ seats == 60]
    best = allocate(worth, seats, relation, 60, [30, 0, 0])
    assert best.solution["n"] == points[(np.sqrt(points) @ worth).argmax()].tolist()
    assert "Every neighbour, one step or exchange away" in best.verdict


@pytest.mark.parametrize(
    ("loss", "weights", "total", "start", "best"),
    [
        (lambda n: 20 * (n.sum() - 10) ** 2 + (n[0] - 8) ** 2, [1, 1], 10, [2, 8], [8, 2]),
        (lambda n: n[1], [11, 13], 286, [0, 22], [26, 0]),
    ],
    ids=["each step alone is worse", "thirteen for eleven"],
)
def test_exchanges_that_single_steps_do_not_suggest(loss, weights, total, start, best):
    used = js.Derived(lambda m, p: p["n"] @ np.array(weights))
    study = one_draw(lambda p: js.Normal(0.0, 1.0), y=js.Mean(lambda out, p: out["x"] + loss(p["n"])), used=used)
    asked = {"variables": {"n": whole(0)}, "subject_to": [{"measure": "used", "equals": total}]}
    found = js.optimize(study, {"n": np.array(start)}, minimize="y", starts=1, **asked)
    assert found.solution["n"] == best and not found.warnings


@pytest.mark.slow
def test_an_equality_in_an_integer_and_a_continuous_variable_within_a_budget():
    loss, total = js.Mean(lambda out, p: (p["n"] - out["x"]) ** 2 + p["x"]), js.Derived(lambda m, p: p["n"] + p["x"])
    asked = {
        "variables": {"n": whole(0, 20), "x": {"low": 0, "high": 1}},
        "subject_to": {"measure": "total", "equals": 7.5},
    }
    study = one_draw(lambda p: js.Normal(3.0, 1.0), y=loss, total=total)
    best = js.optimize(study, {"n": 2, "x": 0.0}, minimize="y", budget=5000, **asked)
    assert best.solution == {"n": 7, "x": pytest.approx(0.5)} and best.history["samples"] <= 5000


def test_a_search_that_stops_short_of_an_exchange_says_so():
    best = allocate(np.array([1.0, 1.0]), np.array([1, 1]), "equals", 40, [40, 0], iterations=1)
    assert warned(best, "before it had settled") and " with n[1] = " in best.verdict


@pytest.mark.slow
def test_a_budget_over_many_variables_from_a_corner():
    worth = np.arange(1.0, 13)
    best = allocate(worth, np.ones(12), "at_most", 650, [650] + [0] * 11)
    assert best.solution["n"] == (worth**2).tolist()


def test_a_plateau_is_warned_of():
    study = one_draw(lambda p: js.Normal(0.0, 1.0), y=js.Mean(lambda out, p: out["x"] + (p["n"] > 1e6)))
    assert warned(js.optimize(study, {"n": 3}, maximize="y", variables={"n": whole()}), "The search stalled")


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"agents": {"low": 1}}, "give it integer = true"),
        ({"agents": whole(1.2, 1.8)}, "a whole number within its bounds"),
        ({"agents": {"integer": "yes"}}, "true or false"),
        ({"agents": {"integer": True, "simplex": True}}, "does not go with simplex"),
    ],
)
def test_refusals(variables, words):
    with pytest.raises(js.InputError, match=words):
        js.optimize(*js.load(CONFIGS / "roster.toml"), minimize="staff", variables=variables)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_the_moves_chosen_are_the_best_that_stay_feasible(seed):
    random, moves = np.random.default_rng(seed), [(variable, step) for variable in range(3) for step in (-1, 1)]
    effects, misses = {move: random.normal(size=3) for move in moves}, np.r_[0, -random.uniform(0, 2, 2)]
    plans = [[(i, step) for i, step in enumerate(np.subtract(own, 1)) if step] for own in np.ndindex(3, 3, 3)]
    ends = np.array([misses + sum(effects[move] for move in plan) for plan in plans])
    found = misses + sum(effects[move] for move in best_moves(effects, misses, np.ones(2), 3))
    assert (found[1:] < 1e-6).all() and found[0] == pytest.approx(ends[(ends[:, 1:] <= 0).all(1), 0].min(), abs=2e-3)
