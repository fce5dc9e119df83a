"""Importance sampling against exact answers, and its warnings where no tilt can be trusted."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, OneDraw, assert_all_close, assert_close, methods_of, warned

import jaxsens as js
from studies.rare_cases import RARE, queue, walk

QUICK = ("A long wait, by cycles", "Either of its tails")
WAIT, SUM = RARE["A long wait, by cycles"], RARE["A sum of 50 normals"]
DISTRUST = "importance sampling cannot be trusted"


def tilted(study, params, **options):
    return js.estimate(study, params, sampling="importance", **{"samples": 30_000} | options)


def assert_right(result, case, precision=0.04):
    for row, exact in zip(result.rows, case.exact(), strict=True):
        assert_close(row, exact, precision)
    assert not result.warnings


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in RARE if "Tandem" not in name],
)
def test_values_and_derivatives(name):
    assert_right(tilted(*RARE[name][:2], method="kernel" if "quantile" in name else "auto"), RARE[name])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kernel", "fd"])
def test_other_methods_run_under_the_tilt(method):
    assert_right(tilted(*WAIT[:2], method=method, samples=10**6), WAIT)


def test_methods_with_phantoms_are_refused():
    with pytest.raises(js.MethodError, match="importance sampling cannot tilt its phantom paths"):
        tilted(*WAIT[:2], method="wd")


@pytest.mark.slow
def test_a_window_far_below_the_rounding_of_one():
    result = tilted(lambda p, key: 1.0 * (jax.random.normal(key) > p["level"]), {"level": 11.0}, samples=10**6)
    assert methods_of(result) == {("value", "level"): "kernel"}
    assert_close(result["value"].grad["level"], -stats.norm.pdf(11), 0.04)


@pytest.mark.slow
def test_common_measures_beside_a_rare_one():
    measures = {"mean": js.Mean("wait"), "on_time": js.Probability("wait", at_most=40.0)}
    result = tilted(replace(WAIT.study, measures=measures), WAIT.params, order=0, samples=100_000)
    assert_close(result["mean"].value, 1.0)
    on_time = result["on_time"].value
    assert_close(replace(on_time, estimate=1 - on_time.estimate), WAIT.exact()[0])
    assert "1 tilt for on_time" in " ".join(result.notes) and "for mean" not in " ".join(result.notes)


@pytest.mark.slow
def test_a_rare_penalty_within_an_ordinary_cost():
    def cost(p, key):
        return abs(x := p + jax.random.normal(key)) + 1e9 * (x > 5.5)

    assert_close(tilted(cost, 0.0, order=0)["value"].value, (2 / np.pi) ** 0.5 + 1e9 * stats.norm.sf(5.5), 0.03)


@pytest.mark.slow
def test_each_time_of_a_measure_gets_its_tilt():
    measure = js.Quantile("x", 1 - 1e-6, when="final", times=[2, 10])
    study = js.Study(lambda p: OneDraw(js.Normal(p, 1.0)), js.Steps(10), {"q": measure})
    result = tilted(study, 0.0, order=0)
    assert_all_close(result["q"].value, stats.norm.isf(1e-6), 0.003)
    assert not result.warnings


@pytest.mark.slow
def test_a_slight_route_that_carries_a_derivative():
    def loss(p, key):
        x, y = jax.random.normal(key, (2,))
        return jnp.maximum(x + 0.001 * p - 4, 0) + jnp.maximum(y + p - 5.6, 0)

    assert_close(tilted(loss, 0.0)["value"].grad, 0.001 * stats.norm.sf(4) + stats.norm.sf(5.6), 0.03)


def test_a_row_that_never_varied_names_the_option():
    assert warned(js.estimate(*WAIT[:2], samples=1000, order=0), 'sampling="importance"')


@pytest.mark.slow
def test_an_event_that_cannot_happen():
    result = tilted(queue(js.Probability("wait", at_most=-1.0)), WAIT.params, order=0)
    assert warned(result, "No tilt was found") and "no rare event" in " ".join(result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "is_served"), [(6, True), (100, False)])
def test_many_routes_are_all_found_or_reported(count, is_served):
    result = tilted(lambda p, key: 1.0 * (p + jax.random.normal(key, (count,)) > 6).any(), 0.0, order=0)
    assert warned(result, "more routes") != is_served
    if is_served:
        assert_close(result["value"].value, count * stats.norm.sf(6), 0.03)


@pytest.mark.slow
def test_tandem_queues_are_distrusted():
    assert warned(tilted(*RARE["Tandem queues"][:2], order=0), DISTRUST)


@pytest.mark.slow
def test_heavy_tails_are_served_in_a_sum_and_distrusted_in_a_queue():
    total = tilted(walk(lambda p: js.Pareto(p, 1.0), lambda x: x > 1e6, 3), 2.0, order=0, samples=200_000)
    assert_close(total["y"].value, 3 * (1e6 - 4) ** -2, 0.05)
    line = js.Study(
        lambda p: js.Queue(js.Exponential(p), js.Pareto(3.5, 1.0)),
        js.SteadyState(max_steps=4096),
        {"y": js.Probability("wait", at_least=300.0)},
    )
    assert warned(tilted(line, 0.3, order=0), DISTRUST)


def test_a_quantile_beyond_rounding_is_refused():
    with pytest.raises(js.InputError, match="at least 1e-10 from 0 and 1"):
        tilted(queue(js.Quantile("wait", 1 - 1e-12)), WAIT.params, order=0)


@pytest.fixture(scope="module")
def plan():
    return pickle.loads(pickle.dumps(js.plan(*WAIT[:2], method="lr", sampling="importance")))


def test_the_tilt_is_part_of_the_plan(plan):
    assert "1 tilt for y" in str(plan)
    nearby = WAIT._replace(params={"lam": 0.51, "mu": 1.0})
    assert_right(js.estimate(*nearby[:2], plan=plan, samples=30_000), nearby)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_expectation_follows_the_tilt(plan, compiler):
    f = js.expectation(WAIT.study, plan=plan, samples=2048, compiler=compiler)
    both = jax.jit(jax.value_and_grad(lambda p, key: f(p, key)["y"]))
    draws = np.array(
        [jax.tree.leaves(both(WAIT.params, key)) for key in jax.random.split(jax.random.key(0), 40)], float
    )
    stderr = draws.std(0, ddof=1) / 40**0.5
    assert (abs(draws.mean(0) - WAIT.exact()) < SIGMAS * stderr).all() and (stderr < 0.02 * np.abs(WAIT.exact())).all()


@pytest.mark.slow
def test_expectation_finds_a_tilt_at_its_first_call_and_says_when_that_is_stale():
    f, key = js.expectation(WAIT.study, sampling="importance", method="lr", samples=30_000), jax.random.key(0)
    with pytest.raises(js.InputError, match="needs at=params or a plan"):
        jax.jit(f)(WAIT.params, key)
    assert jax.grad(lambda p: f(p, key)["y"])(WAIT.params)["lam"] == pytest.approx(WAIT.exact()[1], rel=0.1)
    with pytest.warns(UserWarning, match="plan again here"):
        f({"lam": 0.1, "mu": 1.0}, key)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.0, 40.0])
def test_a_chance_constraint_of_one_in_a_million(start):
    def ruin(p, key):
        return {"ruin": 1.0 * (jax.random.normal(key, (10,)).sum() > p["capital"]), "capital": p["capital"]}

    problem = {"minimize": "capital", "subject_to": [{"measure": "ruin", "at_most": 1e-6}]}
    best = js.optimize(ruin, {"capital": start}, sampling="importance", iterations=500, **problem)
    assert 0.95e-6 < stats.norm.sf(best.solution["capital"] / 10**0.5) <= 1e-6
    assert np.median(best.history["measures"]["ruin"][-50:]) == pytest.approx(1e-6, rel=0.5)


def test_bad_options():
    with pytest.raises(js.InputError, match='Use sampling="importance"'):
        js.optimize(WAIT.study, WAIT.params, minimize="y", subject_to=[{"measure": "y", "at_least": 1e-6}])
    with pytest.raises(js.InputError, match="sampling for this analysis"):
        js.expectation(WAIT.study, sampling="qmc")
    with pytest.raises(js.InputError, match="budget"):
        js.optimize(WAIT.study, WAIT.params, minimize="y", sampling="importance", budget=1000)


@pytest.mark.slow
def test_what_if_trusts_a_good_tilt_but_not_one_that_misses_a_route():
    one, both = (js.what_if(case.study, {"m": 0.8}, [case.params], samples=100_000) for case in (SUM, RARE[QUICK[1]]))
    assert_close(one.rows[0], SUM.exact()[0])
    assert not one.warnings and one.rows[0].extra["ess"] > 1000
    assert warned(both, "the weights cannot be trusted")


@pytest.mark.slow
def test_a_checkpoint_resumes_under_the_same_tilt(tmp_path):
    study = js.Study.of(lambda p, key: p * jnp.exp(jax.random.normal(key)), {"y": js.Quantile("value", 1 - 1e-6)})
    options = {"checkpoint": tmp_path / "run.npz", "order": 0}
    first, more = (tilted(study, 1.0, samples=samples, **options)["y"].value for samples in (10_000, 100_000))
    assert more.stderr < first.stderr / 2
    assert_close(more, np.exp(stats.norm.isf(1e-6)), 0.005)


@pytest.mark.slow
def test_nearly_all_of_many_likely_coins():
    def heads(p, key):
        return jax.random.bernoulli(key, p, (105,)).sum() > 100

    value, slope = js.estimate(heads, 0.7, sampling="importance", samples=100_000).rows
    assert_close(value, stats.binom.sf(100, 105, 0.7))
    assert_close(slope, 105 * stats.binom.pmf(100, 104, 0.7))


@pytest.mark.slow
def test_batches_stay_short_where_nothing_is_rare():
    class Smoothed(js.Model):
        def init(self):
            return 0.0

        def draws(self, level):
            return {"count": js.Poisson(10.0)}

        def step(self, level, draws):
            return 0.7 * level + draws["count"], {"level": level}

    study = js.Study(lambda p: Smoothed(), js.SteadyState(), {"level": js.Mean("level")})
    plain, tilted = (js.estimate(study, {}, samples=256, sampling=kind) for kind in ("independent", "importance"))
    assert tilted.steps == plain.steps
    assert_close(tilted.rows[0], 10 / 0.3)
