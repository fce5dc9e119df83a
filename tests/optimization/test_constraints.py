"""Constraints on the parameters alone, which `optimize` meets exactly; and equalities."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import one_draw

import jaxsens as js
from jaxsens.optimization.problem import Problem
from jaxsens.optimization.region import Region

FORMATS = Path(__file__).parents[1] / "data" / "formats"


def bowl(centre, weights=1.0, **formulas):
    """The mean of Σ weights × (x - centre + noise)², and measures of x alone."""

    def loss(out, p):
        return (weights * (p["x"] - centre + 0.1 * out["x"]) ** 2).sum()

    measures = {name: js.Derived(lambda m, p, f=f: f(p["x"])) for name, f in formulas.items()}
    return one_draw(lambda p: js.Normal(np.zeros(len(centre)), 1.0), loss=js.Mean(loss), **measures)


def solve(study, start, *subject_to, domain=None, **options):
    options = {"variables": {"x": domain or {}}, "subject_to": subject_to, "starts": 1} | options
    return js.optimize(study, {"x": np.array(start, float)}, minimize="loss", **options)


def region_of(size, domain, **formulas):
    limits = [{"measure": name, "at_most": 1} for name in formulas]
    problem = Problem.of(
        bowl(np.zeros(size), **formulas), {"x": np.zeros(size)}, "loss", None, {"x": domain}, limits, None
    )
    return Region(problem.variables.every.tied(), problem.deterministic)


def thresholded(shrunk):
    """The projections on to a simplex and an L1 ball both shift every element by one number."""
    return shrunk(scipy.optimize.brentq(lambda shift: abs(shrunk(shift)).sum() - 1, -1e3, 1e3, xtol=1e-14))


@pytest.fixture(scope="module")
def regions():
    return region_of(8, {}, norm=lambda x: abs(x).sum()), region_of(8, {"simplex": True, "high": 0.3})


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_projections_are_the_nearest_points(regions, seed):
    point, (ball, simplex), ones = 2 * np.random.default_rng(seed).normal(size=8), regions, np.ones(8)
    on_ball = thresholded(lambda shift: np.sign(point) * np.maximum(abs(point) - shift, 0))
    assert ball.project(ones, point, ones).point == pytest.approx(on_ball, abs=1e-5)
    on_simplex = simplex.project(ones, point, ones).point
    assert on_simplex == pytest.approx(thresholded(lambda shift: np.clip(point - shift, 0, 0.3)), abs=1e-5)
    assert abs(on_simplex.sum() - 1) < 1e-12 and 0 <= on_simplex.min() <= on_simplex.max() <= 0.3


CENTRE, WEIGHTS = np.array([3.0, -2.0, 1.0, 0.2]), np.array([1.0, 10.0, 0.3, 2.0])
LIMITS = {
    "linear": (lambda x: x @ np.array([1.0, -1, 2, 1]), "at_most", 2.0),
    "equality": (lambda x: x.sum(), "equals", 5.0),
    "L1 ball": (lambda x: abs(x).sum(), "at_most", 3.0),
    "largest": (lambda x: abs(x).max(), "at_most", 1.5),
    "shortfall": (lambda x: jnp.minimum(x, 0).sum(), "at_least", -1.0),
    "ellipsoid": (lambda x: (np.arange(1, 5) * x**2).sum(), "at_most", 4.0),
    "sphere": (lambda x: jnp.linalg.norm(x), "equals", 5.0),
    "outside an L1 ball": (lambda x: abs(x).sum(), "at_least", 8.0),
}


@pytest.mark.parametrize(
    "name", [name if name in ("equality", "L1 ball") else pytest.param(name, marks=pytest.mark.slow) for name in LIMITS]
)
def test_the_optimum_under_one_constraint(name):
    """The weights differ, so a search that projected Adam's steps would come to rest elsewhere."""
    formula, relation, bound = LIMITS[name]
    best = solve(bowl(CENTRE, WEIGHTS, g=formula), [1, -1, 1, 1], {"measure": "g", relation: bound})
    sign, x = -1 if relation == "at_least" else 1, np.array(best.solution["x"])
    rule = {"type": "eq" if relation == "equals" else "ineq", "fun": lambda x: sign * (bound - float(formula(x)))}
    loss, options = (lambda x: WEIGHTS @ (x - CENTRE) ** 2), {"method": "COBYLA", "tol": 1e-5}
    assert loss(x) <= 1.003 * scipy.optimize.minimize(loss, CENTRE, constraints=rule, **options).fun + 1e-3
    assert best["g"].value.estimate == pytest.approx(bound, rel=1e-4 if relation != "equals" else 1e-9)
    assert sign * (best["g"].value.estimate - bound) < 1e-8 and best["g"].value.stderr == 0
    assert best.constraints == ({"measure": "g", relation: bound, "status": "met"},) and not best.warnings


@pytest.mark.slow
def test_thousands_of_constraints_each_with_its_own_bound():
    """An isotonic regression, under a ceiling that rises."""
    size = 1500
    centre, ceiling = np.sin(np.linspace(0, 9, size)) + np.linspace(0, 4, size), np.linspace(3, 4, size)
    study = bowl(centre, rises=jnp.diff, level=lambda x: x)
    limits = {"measure": "rises", "at_least": 0}, {"measure": "level", "at_most": ceiling}
    best = solve(study, np.ones(size), *limits, iterations=600, samples=100)
    x = np.array(best.solution["x"])
    assert np.diff(x).min() > -1e-8 and (x - ceiling).max() < 1e-8 and len(best.constraints) == 2 * size - 1
    assert abs(x - np.minimum(scipy.optimize.isotonic_regression(centre).x, ceiling)).mean() < 0.03
    assert best["rises"].value.estimate == pytest.approx(np.diff(x)) and "2,993 more constraints" in str(best)


@pytest.mark.parametrize(
    ("formula", "limit", "domain"),
    [
        (lambda x: abs(x - np.array([0.1, 0.2, 0.7, 0])).sum(), {"at_most": 0}, {"simplex": True}),
        (lambda x: 0 * x[0] + 0.1 + 0.2, {"at_most": 0.3}, {}),
        (jnp.sum, {"equals": 1}, {"low": 0, "high": 1e8}),
        (jnp.sum, {"equals": 1e-8}, {"low": 0}),
        (lambda x: x, {"at_least": 0}, {}),
    ],
    ids=["no room", "rounding", "wide bounds", "tiny", "zero"],
)
def test_rounding_makes_nothing_infeasible(formula, limit, domain):
    best = solve(
        bowl(CENTRE, g=formula), [0, 0, 0, 0], {"measure": "g"} | limit, domain=domain, iterations=100, samples=100
    )
    assert all(constraint["status"] == "met" for constraint in best.constraints)


def test_constraints_that_contradict_each_other():
    limits = {"measure": "total", "at_least": 3}, {"measure": "norm", "at_most": 1}
    with pytest.raises(js.InfeasibleError, match=r"No feasible point.*total is 2 and must be at least 3") as raised:
        solve(bowl(CENTRE, total=jnp.sum, norm=lambda x: abs(x).sum()), [0, 0, 0, 0], *limits)
    assert raised.value.result.solution is None


RANDOM = np.random.default_rng(0)
BETA = RANDOM.uniform(0.05, 0.2, 30)
MEAN, COV = (
    0.02 + 0.4 * BETA + RANDOM.normal(0, 0.015, 30),
    np.outer(BETA, BETA) + np.diag(RANDOM.uniform(0.1, 0.3, 30) ** 2),
)
EVEN, SECTORS = np.full(30, 1 / 30), np.kron(np.eye(3), np.ones(10))


def portfolio(**measures):
    measures = {"gain": js.Mean("gain")} | measures
    return js.Study(lambda p: js.Portfolio(p["w"], js.MultivariateNormal(MEAN, COV)), js.Steps(1), measures)


@pytest.mark.slow
def test_a_portfolio_with_caps_sectors_turnover_and_a_chance_constraint():
    study = portfolio(
        shortfall=js.Probability("gain", at_most=-0.11),
        sectors=js.Derived(lambda m, p: SECTORS @ p["w"]),
        turnover=js.Derived(lambda m, p: abs(p["w"] - EVEN).sum()),
    )
    limits = [
        {"measure": name, "at_most": x} for name, x in (("shortfall", 0.05), ("sectors", 0.36), ("turnover", 0.9))
    ]
    variables = {"w": {"simplex": True, "high": 0.1}}
    w = np.array(js.optimize(study, {"w": EVEN}, maximize="gain", variables=variables, subject_to=limits).solution["w"])

    def score(w):
        return (MEAN @ w + 0.11) / np.sqrt(w @ COV @ w) - stats.norm.isf(0.05)

    def weights(trades):
        return EVEN + trades[:30] - trades[30:]

    rules = [
        {"type": "eq", "fun": lambda t: weights(t).sum() - 1},
        {"type": "ineq", "fun": lambda t: [*(0.36 - SECTORS @ weights(t)), 0.9 - t.sum(), score(weights(t))]},
    ]
    ranges = [(0, 0.1 - 1 / 30)] * 30 + [(0, 1 / 30)] * 30
    exact = scipy.optimize.minimize(
        lambda t: -MEAN @ weights(t), np.zeros(60), bounds=ranges, constraints=rules, tol=1e-10
    )
    assert max((SECTORS @ w).max() - 0.36, abs(w - EVEN).sum() - 0.9, w.max() - 0.1, -w.min(), abs(w.sum() - 1)) < 1e-9
    assert exact.success and score(w) > -0.002 and MEAN @ w > -0.985 * exact.fun and (w == 0).any()


@pytest.mark.slow
def test_a_simulated_measure_may_equal_its_bound():
    """Markowitz's problem, with short sales."""
    study, rows = portfolio(risk=js.Variance("gain")), np.array([MEAN, np.ones(30)])
    asked = {"variables": {"w": {"simplex": True, "low": -1}}, "subject_to": [{"measure": "gain", "equals": 0.05}]}
    best = js.optimize(study, {"w": EVEN}, minimize="risk", **asked)
    w, least = np.array(best.solution["w"]), [0.05, 1] @ np.linalg.solve(rows @ np.linalg.solve(COV, rows.T), [0.05, 1])
    assert MEAN @ w == pytest.approx(0.05, abs=5e-4) and w @ COV @ w < 1.03 * least and w.min() < 0
    assert "must equal 0.05" in best.verdict and "equal to 0.05" in str(best)


@pytest.mark.slow
def test_a_release_s_checkpoint_with_a_deterministic_constraint_resumes(tmp_path):
    """It was saved after 200 iterations, with the weights as logarithms and a multiplier for the constraint."""
    saved, study = (
        shutil.copy(FORMATS / "constrained-2.npz", tmp_path),
        bowl(np.array([0.7, 0.3, 0.1]), g=lambda x: x[0]),
    )
    options = {"domain": {"simplex": True}, "iterations": 600, "batch": 256, "checkpoint": saved, "starts": None}
    best = solve(study, [0.2, 0.3, 0.5], {"measure": "g", "at_most": 0.5}, **options)
    assert best.solution["x"] == pytest.approx([0.5, 0.35, 0.15], abs=0.005) and best.solution["x"][0] <= 0.5 + 1e-9
    assert max(best.history["measures"]["g"][:200]) > 0.501 > max(best.history["measures"]["g"][201:])


@pytest.mark.slow
def test_a_tied_search_resumes_to_the_same_answer(tmp_path):
    def run(bound=(3, 3), **options):
        study = bowl(CENTRE, g=lambda x: abs(x).reshape(2, 2).sum(1))
        return solve(study, [1, 1, 1, 1], {"measure": "g", "at_most": list(bound)}, batch=256, **options)

    run(iterations=100, checkpoint=tmp_path / "saved")
    assert run(iterations=300, checkpoint=tmp_path / "saved").solution["x"] == pytest.approx(
        run(iterations=300).solution["x"]
    )
    with pytest.raises(js.InputError, match="differs in targets"):
        run((3, 2), iterations=300, checkpoint=tmp_path / "saved")


@pytest.mark.parametrize(
    ("limit", "domain", "message"),
    [
        ({"measure": "g", "equals": 1, "at_most": 2}, {}, "or else equals"),
        ({"measure": "g", "at_most": [1, 2]}, {}, "has 2 numbers; give one, or one for each of its 4"),
        ({"measure": "g", "at_most": "1"}, {}, "must be a finite number"),
        ({"measure": "g[7]", "at_most": 1}, {}, r"unknown measure 'g\[7\]'"),
        ({"measure": "g", "at_most": 1}, {"simplex": True, "high": 0.2}, "their highs to 0.8"),
        ({"measure": "loss", "equals": 1}, {"integer": True}, "at_least and at_most in place of equals"),
    ],
)
def test_bad_constraints(limit, domain, message):
    with pytest.raises(js.InputError, match=message):
        solve(bowl(CENTRE, g=lambda x: x), [0, 0, 0, 0], limit, domain=domain)
