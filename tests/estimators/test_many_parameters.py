"""Gradients in many parameters: scores by a reverse pass, reverse mode under every horizon, and trained policies."""

from dataclasses import replace
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIGMAS, assert_close, methods_of, one_draw, recursion, warned

import jaxsens as js
from jaxsens.engine.derivatives import Forward, Reverse
from jaxsens.estimators.estimator import Estimator
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.jaxprs.reversal import reversible_loop
from jaxsens.optimization.adaptation import averaged
from jaxsens.optimization.batches import Stages
from jaxsens.optimization.state import SearchState
from jaxsens.planning.binding import bind


def two_lines(policy):
    """One server shares its time between two short lines, as the policy says."""

    def share(x):
        return (x["a"] > 0) * jnp.where(x["b"] > 0, jax.nn.sigmoid(policy(jnp.array([x["a"], x["b"]]) / 3)), 1.0)

    transitions = {
        "a comes": js.Transition(lambda x: 0.7 * (x["a"] < 5), {"a": 1}),
        "b comes": js.Transition(lambda x: 0.7 * (x["b"] < 5), {"b": 1}),
        "a goes": js.Transition(lambda x: 2 * share(x), {"a": -1}),
        "b goes": js.Transition(lambda x: 2 * (x["b"] > 0) * (1 - share(x)), {"b": -1}),
    }
    return js.CTMC({"a": 0, "b": 0}, transitions)


COST = {"cost": js.Mean(lambda x, p: 3 * x["a"] + x["b"])}
POLICY = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(1))


def assert_rows_match(result, exact, precision):
    """`precision` bounds each standard error relative to the largest derivative."""
    truth = np.array([row.estimate for row in exact.rows])
    estimates, stderrs = np.array([(row.estimate, row.stderr) for row in result.rows]).T
    assert (stderrs[1:] < precision * abs(truth[1:]).max()).all()
    assert (abs(estimates - truth) <= SIGMAS * stderrs + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [js.SteadyState(), js.Time(6.0)])
@pytest.mark.parametrize("method", ["lr", "wd"])
def test_the_gradient_in_a_policy(horizon, method):
    study = js.Study(two_lines, horizon, COST)
    result = js.estimate(study, POLICY, method=method, samples=300_000)
    assert len(result.rows) == 18
    assert_rows_match(result, js.exact.chain(study, POLICY), 0.05)


@pytest.mark.slow
def test_a_policy_is_trained_with_no_bounds_to_list():
    study = js.Study(two_lines, js.SteadyState(), COST)
    best = js.optimize(study, POLICY, minimize="cost", budget=300_000, samples=20_000)
    assert isinstance(best.params, eqx.nn.MLP) and best.history["samples"] <= 300_000

    def cost(policy):
        return js.exact.chain(study, policy, order=0)["cost"].value.estimate

    always_a = js.exact.chain(js.Study(lambda p: two_lines(lambda z: p["z"]), js.SteadyState(), COST), {"z": 30.0})
    assert cost(best.params) < 1.01 * always_a["cost"].value.estimate < 0.9 * cost(POLICY)
    assert "cost" in str(best) and best.plot().axes


@pytest.mark.slow
def test_many_weights_are_averaged_though_the_last_stage_is_short():
    study = one_draw(lambda p: js.Normal(np.ones(40), 1.0), cost=js.Mean(lambda o, p: ((o["x"] - p["w"]) ** 2).sum()))
    best = js.optimize(study, {"w": np.zeros(40)}, minimize="cost", iterations=604, batch=2, samples=1000)
    assert not warned(best, "still moving")
    # The mean of the last third's 400 draws is off by 0.05 in each weight. No single iterate comes so near.
    assert np.sqrt(np.mean((best.params["w"] - 1) ** 2)) < 0.075


@pytest.mark.slow
def test_one_of_many_weights_goes_far_or_is_warned_of():
    def search(of_first):
        cost = js.Mean(lambda o, p: of_first(p["w"][0]) + ((o["x"] - p["w"][1:]) ** 2).sum())
        study = one_draw(lambda p: js.Normal(np.zeros(19), 1.0), cost=cost)
        return js.optimize(study, {"w": np.zeros(20)}, minimize="cost", batch=64, samples=1000)

    far = search(lambda w: (w - 1000) ** 2 / 1000)
    assert far.params["w"][0] == pytest.approx(1000, rel=0.01) and abs(far.params["w"][1:]).max() < 0.1
    assert warned(search(lambda w: -w), "still moving")


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.03, None])
def test_a_faint_slope_in_one_of_many_weights_is_warned_of(slope):
    """It is a quarter of the noise in one batch's gradient."""

    def cost(o, p):
        misses = (o["x"] - p["w"]) ** 2
        return misses[1:].sum() + (misses[0] if slope is None else (o["x"][0] - slope) * p["w"][0])

    study = one_draw(lambda p: js.Normal(np.zeros(20), 1.0), cost=js.Mean(cost))
    best = js.optimize(study, {"w": np.zeros(20)}, minimize="cost", batch=64, samples=1000)
    assert warned(best, "still moving") == (slope is not None)


@pytest.mark.parametrize(("trend", "last"), [(-0.01, True), (0.0, False), (0.01, False)])
def test_weights_that_move_are_kept_only_while_the_objective_improves(trend, last):
    steps, noise = np.arange(900.0)[:, None], np.random.default_rng(0).normal(size=(900, 1))
    lagrangian = SimpleNamespace(space=SimpleNamespace(crowd=np.ones(1, bool)), targets=[SimpleNamespace(sign=1)])
    state = SearchState(None, None, steps[-1], None, None, iterations=900, travelling=True)
    lagrangian.optimizer = SimpleNamespace(in_own_units=True)  # so that no stage counts as a fall
    found = averaged(
        lagrangian, Stages(), replace(state, points=np.split(steps, 9), values=np.split(trend * steps + noise, 9))
    )
    assert (found.best, found.travelling) == (899 if last else 749.5, last)


def births(p):
    """Each of many sources adds one at its own rate, and each member leaves at rate 1."""
    sources = {f"source {i}": js.Transition(p["k"][i], {"n": 1}) for i in range(len(p["k"]))}
    return js.CTMC({"n": 0}, sources | {"leave": js.Transition(lambda x: x["n"], {"n": -1})})


BIRTHS = js.Study(births, js.Time(1.0), {"n": js.Final("n")})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd"])
def test_every_rate_of_a_large_chain(method):
    result = js.estimate(BIRTHS, {"k": np.linspace(0.05, 0.3, 40)}, method=method, samples=200_000)
    for row in result.rows[1:]:
        assert_close(row, -np.expm1(-1), 0.05)


@pytest.mark.slow
def test_one_zero_among_many_rates_is_found():
    rates = np.where(np.arange(40) == 17, 0, 0.1)
    with pytest.raises(js.MethodError, match="is zero at these parameters"):
        js.estimate(BIRTHS, {"k": rates}, method="lr", samples=1000)
    result = js.estimate(BIRTHS, {"k": rates}, samples=100_000)
    assert set(methods_of(result).values()) == {"wd"}
    assert_close(result.rows[18], -np.expm1(-1), 0.05)


def test_hundreds_of_parameters():
    study = recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, lambda p, state, d: (state, d["x"] @ d["x"] / 2))
    means = np.linspace(-1, 1, 300)
    estimates, stderrs = np.array(
        [(r.estimate, r.stderr) for r in js.estimate(study, {"m": means}, samples=20_000).rows[1:]]
    ).T
    assert np.allclose(stderrs, 20_000**-0.5, rtol=0.3) and (abs(estimates - means) < 5 * stderrs).all()


class Tank(js.Model):
    weights: jax.Array

    def init(self):
        return 0.0

    def draws(self, level):
        return {"inflow": js.Exponential(1.0)}

    def step(self, level, draws):
        outflow = 1.5 + self.weights @ jnp.tanh(level + jnp.arange(len(self.weights)) / 10)
        level = jnp.maximum(level + draws["inflow"] - outflow, 0)
        return js.Step(level, {"level": js.Held(level), "inflow": draws["inflow"]}, duration=1.0)


@pytest.mark.parametrize("compiler", ["llvm", "xla"])
@pytest.mark.parametrize(
    "horizon", [js.Time(700.0), js.SteadyState(), js.Steps(3000), js.Until(lambda o, p: o["inflow"] > 4)]
)
@pytest.mark.slow
def test_reverse_mode_gives_the_forward_numbers(horizon, compiler):
    study, params = js.Study(lambda p: Tank(p["w"]), horizon, {"level": js.Mean("level")}), {"w": np.full(24, 0.01)}
    bound_study, method = bind(study, params, None)[0], js.IPA()
    kinds = [type(Estimator.of(method, bound_study, range(count)).differentiation) for count in (24, 1)]
    assert kinds == [Reverse, Forward]
    whole, one = (
        js.estimate(study, params, wrt=wrt, method=method, samples=256, compiler=compiler) for wrt in (None, "w[5]")
    )
    assert whole.rows[6].estimate == pytest.approx(one.rows[1].estimate, rel=1e-8) and one.rows[1].estimate < 0


@pytest.mark.slow
@pytest.mark.parametrize(("turns", "taped"), [(0, 0), (1, 0), (129, 1), (9000, 0), (127, 10**4), (9000, 100)])
def test_a_loop_of_any_length_is_reversed(turns, taped):
    def total(rate, reversibly):
        def body(index, x, sums, rest):
            return x + rate * jnp.sin(x + index), sums + x**2, rest

        if reversibly:
            return reversible_loop(lambda index, *_: index < turns, body, 1.0, 0.0, (), taped)[2]
        return jax.lax.fori_loop(0, turns, lambda i, now: body(i, *now), (1.0, 0.0, ()))[1]

    with jax.enable_x64():
        assert np.isclose(jax.grad(total)(0.01, True), jax.jacfwd(total)(0.01, False), rtol=1e-9)


def test_what_a_step_computes_twice_is_computed_once():
    program = Program.trace(lambda x: (jnp.tanh(2 * x), jnp.tanh(2 * x), jnp.tanh(3 * x)), 0.3)
    before = program.run([0.3])
    share_repeats(program)
    assert [op.name for op in program.ops].count("tanh") == 2 and program.run([0.3]) == before


@pytest.mark.slow
def test_a_policy_that_falls_off_a_cliff_goes_back():
    """The cost slopes down to a cliff whose top is flat, and which the pathwise derivative cannot see."""

    def cost(out, p):
        with js.continuous():
            return 0.3 * out["x"] + jnp.where(p["w"].mean() < 8, -0.1 * p["w"].mean(), 50.0)

    study = one_draw(lambda p: js.Normal(0.0, 1.0), cost=js.Mean(cost))
    best = js.optimize(study, {"w": np.full(12, 0.1)}, minimize="cost", method="ipa", iterations=1200, batch=16)
    assert max(best.history["measures"]["cost"]) > 40 and best["cost"].value.estimate < -0.1


@pytest.mark.parametrize(
    ("count", "order", "message"),
    [
        (100_000, 1, "100,000 parameters.*: 200,000 over all measures and times, and the limit is 20,000"),
        (101, 2, "20,402 over all measures and times, and the limit is 20,000.*fewer measures"),
        (7, 3, "343 of each measure, and above order 2 the limit is 256"),
    ],
)
def test_too_many_derivatives_are_refused_with_their_number_and_the_limit(count, order, message):
    study = one_draw(lambda p: js.Normal(p["w"].sum(), 1.0), a=js.Mean("x"), b=js.Mean("x"))
    with pytest.raises(js.InputError, match=message):
        js.estimate(study, {"w": np.zeros(count)}, order=order)
