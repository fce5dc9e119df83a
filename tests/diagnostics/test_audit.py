"""The audit by finite differences: what it catches, what it leaves alone, and what it says."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import LIGHT, MM1, assert_close, methods_of, of_normal, recursion, warned

import jaxsens as js


def fill_rate(demand):
    """The guard against 0 / 0 hides a jump from 0 to 1 at a demand of zero."""
    demand = jnp.maximum(demand, 0)
    return jnp.minimum(demand, 1.0) / jnp.maximum(demand, 1e-9)


def fill_slope(m):
    return stats.norm.pdf(m) - integrate.quad(lambda x: stats.norm.pdf(x - m) / x**2, 1, 20)[0]


FILL, AT = of_normal(fill_rate), {"m": 0.3}


def noted(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("m", [0.3, 0.0, 1e-4])
def test_auto_replaces_a_method_that_fails_and_says_so(m):
    result = js.estimate(FILL, {"m": m}, samples=400_000)
    assert result.rows[1].method == "fd" and not result.warnings
    assert noted(result, "ipa was ruled out for d y / d m, since it failed the audit") and noted(result, "auto took fd")
    assert_close(result.rows[1], fill_slope(m), 0.05)


def test_a_named_method_that_fails_is_refused_or_warned_of():
    with pytest.raises(js.MethodError, match=r"failed the audit: .* gives -0\.12.* use method fd"):
        js.estimate(FILL, AT, method="ipa", samples=50_000)
    assert warned(js.estimate(FILL, AT, method=js.IPA(assume_valid=True), samples=50_000), "failed the audit")


def test_it_can_be_turned_off():
    result = js.estimate(FILL, AT, samples=50_000, audit=False)
    assert result.rows[1].method == "ipa" and not result.notes
    assert "turned off" in str(js.plan(FILL, AT, audit=False))
    with pytest.raises(js.InputError, match="audit must be True or False"):
        js.estimate(FILL, AT, audit="no")


def test_a_built_in_model_without_a_window_needs_none():
    assert not noted(js.estimate(MM1, LIGHT, samples=2000), "audit")


def test_the_bias_that_it_says_would_show_does_show():
    def with_a_false_promise(p, state, drawn):
        with js.continuous():
            return state, (x := p["m"] + drawn["z"]) + p["jump"] * (x > 0)

    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, with_a_false_promise)
    (note,) = js.estimate(study, {"m": 0.5, "jump": 0.0}, wrt="m", samples=50_000).notes
    visible = float(re.search(r"ipa passed an audit .* bias above about (\S+) in d y / d m", note)[1])
    assert 0 < visible < 0.1
    result = js.estimate(study, {"m": 0.5, "jump": 2 * visible / stats.norm.pdf(0.5)}, wrt="m", samples=50_000)
    assert noted(result, "failed the audit")


HIDDEN_STEPS = {
    "a guarded ratio": lambda x: jnp.maximum(x, 0) / jnp.maximum(x, 1e-9),
    "a power": lambda x: (1 + x * (x * x) ** -0.5) / 2,
    "a steep clip": lambda x: jnp.clip(1e12 * x, 0, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN_STEPS)
def test_a_hidden_jump_too_small_for_differences_is_found_beside_one_that_shows(name):
    """The comparison's noise hides the step of 0.02 from the differences, but its bias is many errors of `spa`."""
    study = of_normal(lambda x: 1.0 * (x > 1) + 0.02 * HIDDEN_STEPS[name](x))
    with pytest.raises(js.MethodError, match="a jump that the trace does not show"):
        js.estimate(study, AT, method="spa", samples=20_000)


@pytest.mark.slow
def test_a_guard_that_is_never_reached_and_a_root_are_no_hidden_jumps():
    def step(p, count, drawn):
        demand = jnp.exp(p["m"] + drawn["z"])
        share = jnp.minimum(demand, 1) / jnp.maximum(demand, 1e-9) + count / jnp.maximum(count, 1e-9) + (demand > 2)
        return count + drawn["n"], share + jnp.maximum(demand - 1, 0) ** 0.9

    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0), "n": js.Bernoulli(p["m"])}, step, horizon=js.Steps(3))
    assert noted(js.estimate(study, AT, method="spa", samples=20_000), "spa passed an audit")


@pytest.mark.slow
@pytest.mark.parametrize("moves", [True, False])
def test_a_hidden_jump_that_a_path_meets_once_counts_if_the_parameter_moves_it(moves):
    """The first draw is kept for 300 steps, so few paths are searched, and hardly any comes near the jump."""

    def step(p, state, drawn):
        first = jnp.maximum(1 - state, 0)  # one in the first step, and zero afterwards
        state += first * (2 + HIDDEN_STEPS["a guarded ratio"](drawn["z"] * p["m"] + moves * 0.1))
        return state, state + p["m"]

    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, step, horizon=js.Steps(300))
    result = js.estimate(study, AT, samples=20_000)
    assert noted(result, "failed the audit") == moves
    assert_close(result.rows[1], 1 - moves * stats.norm.pdf(1 / 3) * 0.1 / 0.3**2, 0.2)


@pytest.mark.slow
def test_the_rounding_of_a_saturated_sigmoid_is_no_hidden_jump():
    result = js.estimate(of_normal(lambda x: 1 + jnp.tanh(15 * (x - 1.5))), AT, samples=200_000)
    assert noted(result, "ipa passed an audit")


@pytest.mark.slow
def test_a_feature_far_narrower_than_the_parameter():
    exact, hide = stats.norm.pdf(1.3) - stats.norm.pdf(0.3), HIDDEN_STEPS["a guarded ratio"]
    shown = js.estimate(of_normal(lambda x: 1.0 * (abs(x - 999.5) < 0.5)), {"m": 1000.3}, method="spa", samples=50_000)
    hidden = js.estimate(of_normal(lambda x: hide(x - 999) - hide(x - 1000)), {"m": 1000.3}, samples=500_000)
    for result in (shown, hidden):
        assert_close(result.rows[1], exact)
        assert not result.warnings


@pytest.mark.slow
def test_sound_answers_are_left_alone():
    """At 1 in 1,000 for each audit, these 300 would give over two alarms once in 300."""
    wave = recursion(
        lambda p: {"z": js.Normal(0.0, 1.0)}, lambda p, s, d: (s, jnp.maximum(jnp.sin(p["m"] + d["z"]), 0))
    )
    bump = of_normal(lambda x: x)
    bump = js.Study(bump.model, bump.horizon, {"y": js.Mean(lambda out, p: 1.0 * (abs(out["y"] - 200) < 1))})
    alarms = 0
    for study, m, method in [(wave, 0.3, "ipa"), (wave, 200.0, "ipa"), (bump, 200.5, "kernel")]:
        for seed in range(100):
            result = js.estimate(study, {"m": m}, samples=20_000, seed=seed)
            alarms += result.rows[1].method != method or not noted(result, "passed an audit") or warned(result, "audit")
    assert alarms <= 2


@pytest.mark.slow
def test_a_wrong_custom_derivative_among_many_parameters():
    @jax.custom_jvp
    def square(x):
        return x * x

    square.defjvp(lambda primals, tangents: (primals[0] ** 2, primals[0] * tangents[0]))
    study = recursion(lambda p: {"z": js.Normal(np.zeros(6), 1.0)}, lambda p, s, d: (s, square(p["w"] + d["z"]).sum()))
    result = js.estimate(study, {"w": np.linspace(1, 2, 6)}, samples=20_000)
    assert noted(result, "along a random direction")
    for row, w in zip(result.rows[1:], np.linspace(1, 2, 6), strict=True):
        assert_close(row, 2 * w)


@pytest.mark.slow
def test_a_density_that_is_not_that_of_the_draws():
    class Shifted(js.Distribution):
        mean: float

        def transform(self, unit):
            return self.mean + 2 * unit.normal()

        def log_prob(self, x):
            return -((x - self.mean) ** 2) / 2

    study = recursion(lambda p: {"x": Shifted(p["m"])}, lambda p, s, d: (s, d["x"]))
    with pytest.raises(js.MethodError, match=r"lr is not valid .* failed the audit"):
        js.estimate(study, {"m": 1.0}, method="lr", samples=50_000)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [js.Quantile("y", 0.8), js.CVaR("y", 0.8)], ids=["quantile", "cvar"])
def test_a_tail_behind_a_hidden_jump(measure):
    """Beyond 1, the quantity exceeds q with chance exp(-q) (P(x ≤ 0) + e P(x > 0))."""

    def step(p, state, drawn):
        x = p["m"] + drawn["z"]
        return state, drawn["e"] + jnp.maximum(x, 0) / jnp.maximum(jnp.maximum(x, 0), 1e-9)

    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0), "e": js.Exponential(1.0)}, step, y=measure)
    exact = (np.e - 1) * stats.norm.pdf(0.3) / (1 + (np.e - 1) * stats.norm.cdf(0.3))
    assert_close(js.estimate(study, AT, samples=1_000_000).rows[1], exact, 0.05)


@pytest.mark.slow
def test_a_heavy_tail_counts_against_a_method():
    """The slope of the fourth root has no variance."""
    result = js.estimate(of_normal(lambda x: jnp.maximum(x, 0) ** 0.25), AT, samples=500_000)
    assert result.rows[1].method == "fd" and noted(result, "may be infinite")
    assert_close(result.rows[1], integrate.quad(lambda x: x**0.25 * (x - 0.3) * stats.norm.pdf(x - 0.3), 0, 20)[0])


def test_a_plan_carries_its_audit_to_other_runs():
    plan = js.plan(FILL, AT)
    assert plan.methods == {("y", "m"): "fd"} and "failed the audit" in str(plan)
    result = js.estimate(FILL, {"m": 0.31}, plan=plan, samples=400_000)
    assert_close(result.rows[1], fill_slope(0.31), 0.05)
    sound = js.plan(smooth := of_normal(jnp.tanh), AT)
    assert "ipa passed an audit" in str(sound) and noted(js.estimate(smooth, AT, plan=sound), "In the plan, ipa passed")


def test_a_plans_audit_does_not_hold_far_from_its_parameters():
    plan = js.plan(FILL, {"m": 6.0})
    assert plan.methods == {("y", "m"): "ipa"}
    assert_close(js.estimate(FILL, AT, plan=plan, samples=400_000).rows[1], fill_slope(0.3), 0.05)


@pytest.mark.slow
def test_expectation_follows_the_plan_or_warns():
    mean = js.expectation(FILL, samples=50_000, at=AT)
    keys = jax.random.split(jax.random.key(0), 32)
    slopes = jax.vmap(jax.grad(lambda m, key: mean({"m": m}, key)["y"]), (None, 0))(0.3, keys)
    stderr = np.std(slopes, ddof=1) / np.sqrt(len(keys))
    assert stderr < 0.01 and abs(np.mean(slopes) - fill_slope(0.3)) < 5 * stderr
    with pytest.warns(UserWarning, match="ipa failed the audit"):
        jax.grad(lambda m: js.expectation(FILL, samples=50_000)({"m": m}, keys[0])["y"])(0.3)


@pytest.mark.slow
def test_optimize_follows_the_true_slope():
    best = js.optimize(FILL, AT, maximize="y", variables={"m": {"low": 0.1, "high": 3}}, iterations=600)
    assert best.solution["m"] == pytest.approx(1.106, abs=0.15) and noted(best, "failed the audit")


@pytest.mark.slow
def test_compare_does_not_trust_a_precise_method_that_is_wrong():
    study = recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s, fill_rate(d["x"])))
    for audit, verdict in [(True, "biased"), (False, "at odds with fd")]:
        table = js.compare(study, AT, methods=["ipa", "lr", "fd"], samples=200_000, audit=audit)
        verdicts = {row.method: row.extra["verdict"] for row in table.rows if row.wrt}
        assert verdicts["ipa"].startswith(verdict) and verdicts["lr"] == verdicts["fd"] == "agrees"
    assert set(methods_of(js.estimate(study, AT, samples=50_000)).values()) == {"lr"}
