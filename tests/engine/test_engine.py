"""What the engine promises whatever the model: shared random numbers, no recompiling, honest stopping."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BUSY, FIRST_TEN, LIGHT, MM1, OneDraw, assert_measure, mm1_queue, one_draw

import jaxsens as js
from jaxsens.engine import backends

QUICK = settings(max_examples=15, deadline=None, derandomize=True)


def numbers(result):
    return np.array([(row.estimate, row.stderr) for row in result.rows])


def test_new_values_and_seeds_do_not_recompile():
    js.estimate(MM1, LIGHT, method="ipa", samples=5000)
    before = set(backends._building)
    again = js.estimate(MM1, {"lam": 0.3, "mu": 2}, method="ipa", rel_error=0.05, seed=7)
    assert set(backends._building) == before and again.compile_seconds < again.seconds + 0.1


def test_global_configuration_is_untouched():
    before = dict(jax.config.values)
    js.estimate(FIRST_TEN, BUSY, method="ipa", samples=100)
    assert dict(jax.config.values) == before and jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.slow
@QUICK
@given(seed=st.integers(0, 2**64 - 1), scale=st.floats(1e-3, 1e3))
def test_other_parameters_share_the_random_numbers(seed, scale):
    plain = js.estimate(FIRST_TEN, BUSY, method="ipa", samples=100, seed=seed)
    faster = js.estimate(FIRST_TEN, {k: scale * x for k, x in BUSY.items()}, method="ipa", samples=100, seed=seed)
    assert faster["sojourn"].value.estimate * scale == pytest.approx(plain["sojourn"].value.estimate, rel=1e-9)


@QUICK
@given(samples=st.integers(2, 3000))
def test_a_replication_depends_only_on_the_seed_and_its_index(samples):
    paths = js.simulate(FIRST_TEN, BUSY, samples=3000, seed=5)["sojourn"][:samples].mean(1)
    found = js.estimate(FIRST_TEN, BUSY, method="ipa", samples=samples, seed=5)
    assert found.samples == samples
    assert found["sojourn"].value.estimate == pytest.approx(paths.mean(), rel=1e-6)
    if samples <= 1024:
        assert found["sojourn"].value.stderr == pytest.approx(paths.std(ddof=1) / np.sqrt(samples), rel=1e-5)


def test_each_draw_has_its_own_stream():
    class TwoDraws(OneDraw):
        def draws(self, state):
            return {"other": self.law, "x": self.law}

    alone, beside = (
        js.simulate(js.Study(lambda p, model=model: model(js.Uniform(0, 1)), js.Steps(9), {"x": js.Mean("x")}), {})
        for model in (OneDraw, TwoDraws)
    )
    assert (alone["x"] == beside["x"]).all() and (beside["x"] != beside["other"]).all()


def test_replaying_uniforms_gives_lindleys_recursion():
    uniforms = dict(zip(["interarrival", "service"], np.random.default_rng(0).random((2, 3, 10)), strict=True))
    gaps, services = -np.log1p(-uniforms["interarrival"]) / 0.9, -np.log1p(-uniforms["service"])
    sojourns = [np.zeros(3)]
    for gap, service in zip(gaps.T, services.T, strict=True):
        sojourns.append(np.maximum(sojourns[-1] - gap, 0) + service)
    assert js.simulate(FIRST_TEN, BUSY, uniforms=uniforms)["sojourn"] == pytest.approx(np.array(sojourns[1:]).T)
    with pytest.raises(js.InputError, match="ran out"):
        js.simulate(FIRST_TEN, BUSY, uniforms={name: own[:, :9] for name, own in uniforms.items()})
    with pytest.raises(js.InputError, match="no array for the draw 'service'"):
        js.simulate(FIRST_TEN, BUSY, uniforms={"interarrival": uniforms["interarrival"]})


def test_float64_draws_refine_the_same_paths():
    mixed, wide = (js.estimate(FIRST_TEN, BUSY, method="ipa", samples=999, precision=p) for p in ("mixed", "float64"))
    assert numbers(wide) == pytest.approx(numbers(mixed), rel=1e-5) and (numbers(wide) != numbers(mixed)).any()


def test_a_run_stops_at_the_precision_asked():
    result = js.estimate(MM1, LIGHT, method="ipa", rel_error=0.01)
    worst = max((row.high - row.low) / 2 / abs(row.estimate) for row in result.rows)
    assert 0.005 < worst <= 0.01


def test_a_derivative_of_zero_ends_with_a_warning():
    study = one_draw(lambda p: js.Normal(1, p["sd"]))
    (warning,) = js.estimate(study, {"sd": 1.0}, rel_error=0.01).warnings
    assert warning.startswith("d x / d sd: did not reach") and "from zero" in warning


def test_ctrl_c_returns_the_estimate_so_far():
    def interrupt(text):
        assert "samples" in text
        raise KeyboardInterrupt

    result = js.estimate(MM1, LIGHT, method="ipa", samples=10**12, progress=interrupt)
    assert result.interrupted and "interrupted" in result.warnings[-1]
    assert_measure(result["sojourn"], 2, 0.1, lam=4)


def test_infinite_variance_draws_a_warning():
    result = js.estimate(one_draw(lambda p: js.Pareto(1.1, p["scale"])), {"scale": 1.0}, samples=1_000_000)
    assert any("variance may be infinite" in text for text in result.warnings)


def test_a_biased_difference_draws_a_warning():
    result = js.estimate(MM1, {"lam": 0.8, "mu": 1.0}, method=js.FD(step=0.1), wrt="lam", samples=500_000)
    assert any("smaller step" in text for text in result.warnings)
    inflection = one_draw(lambda p: js.Normal(p["m"], 1), low=js.Probability("x", at_most=200))
    assert "smaller step" in js.estimate(inflection, {"m": 200.0}, method=js.FD(0.01), samples=20_000).warnings[0]


@pytest.mark.parametrize(("sampling", "gain"), [("antithetic", 1.1), ("qmc", 5), ("controlled", 2)])
def test_variance_reduction(sampling, gain):
    plain, reduced = (
        js.estimate(FIRST_TEN, BUSY, method="ipa", samples=2**18, sampling=own) for own in ("independent", sampling)
    )
    assert_measure(reduced["sojourn"], 2.311208, lam=1.592328, mu=-3.744303)
    assert (plain["sojourn"].value.stderr / reduced["sojourn"].value.stderr) ** 2 > gain


def test_control_variates_in_steady_state_and_qmc_refused_there():
    assert_measure(js.estimate(MM1, LIGHT, samples=10**6, sampling="controlled")["sojourn"], 2, lam=4, mu=-4)
    with pytest.raises(js.InputError, match="fixed number of steps"):
        js.estimate(js.Study(mm1_queue, js.SteadyState(), MM1.measures), LIGHT, sampling="qmc")
