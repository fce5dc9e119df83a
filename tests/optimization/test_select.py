"""`select` and its guarantee, over many seeds."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import mm1_queue, one_draw, warned

import jaxsens as js
from jaxsens.cli import main


def designs(law, values):
    """Each design has noise of its own, so common random numbers do not help."""
    return one_draw(lambda p: law, y=js.Mean(lambda out, p: values(out["x"])[p["design"]]))


def choose(study, count, **options):
    return js.select(study, {"design": 0}, {"design": range(count)}, **{"minimize": "y"} | options)


JUST_OUTSIDE = np.r_[[0.0501] * 4, 0, [0.0501] * 3]
RARE_LOSSES = np.array([0.0031, 0.002, 0.0031])
HARD = {
    "all others just outside": (designs(js.Normal(JUST_OUTSIDE, 1.0), lambda x: x), JUST_OUTSIDE, 0.05),
    "some inside": (designs(js.Normal(np.arange(8) * 0.017, 1.0), lambda x: x), np.arange(8) * 0.017, 0.05),
    "skewed": (designs(js.LogNormal(np.zeros(8), 1.5), lambda x: x / 10 + JUST_OUTSIDE), JUST_OUTSIDE, 0.05),
    "rare": (designs(js.Uniform(np.zeros(3), 1.0), lambda u: 1.0 * (u < RARE_LOSSES)), RARE_LOSSES, 0.001),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_the_guarantee_holds_over_many_seeds(name):
    """A procedure that only just kept its promise of 80% would fail this once in a thousand."""
    study, means, within = HARD[name]
    picks = [choose(study, len(means), within=within, confidence=0.8, seed=seed, samples=2) for seed in range(100)]
    assert sum(means[pick.solution["design"]] > within + means.min() for pick in picks) <= stats.binom.isf(
        0.001, 100, 0.2
    )
    assert all(pick.within <= within for pick in picks)


@pytest.mark.slow
def test_the_guarantee_holds_for_the_quantile_of_a_count():
    """The quantiles are 8 and 8.5, and the first is all but 9."""
    quantile = js.Quantile(lambda out, p: (out["x"] + np.array([0, 0.5]))[p["design"]], level=0.95)
    study = one_draw(lambda p: js.Poisson(np.array([4.67, 4.3])), y=quantile)
    picks = [choose(study, 2, within=0.1, confidence=0.99, seed=seed).solution["design"] for seed in range(30)]
    assert sum(picks) <= stats.binom.isf(0.001, 30, 0.01)


@pytest.mark.slow
def test_a_design_that_fails_late_has_not_put_out_the_best():
    def values(x):
        return jnp.stack([x[0], 3 + 300 * x[1], jnp.where(x[2] > 3.9, jnp.nan, x[2] - 3)])

    study = designs(js.Normal(np.zeros(3), 1.0), values)
    for seed in range(4):
        best = choose(study, 3, within=0.1, seed=seed, samples=400_000)
        assert best.solution == {"design": 0} and warned(best, "the model failed there: design = 2")


def test_clear_losers_are_dropped_early_and_equals_do_not_run_for_ever(tmp_path):
    study = designs(js.Normal(np.array([0.0, 1.0, 1.0, 0.9]), 1.0), lambda x: x)
    best = choose(study, 4, minimize=None, maximize="y", within=0.02)
    statuses, samples = ([one[key] for one in best.candidates] for key in ("status", "samples"))
    assert (
        statuses[::3] == ["worse"] * 2
        and sorted(statuses[1:3]) == ["close", "selected"]
        and samples[0] * 8 <= samples[1]
    )
    assert "within 0.02 of the best of the 4 candidates" in best.verdict and not best.warnings
    assert (
        best["y"].value.estimate == pytest.approx(1, abs=4.5 * best["y"].value.stderr) and best["y"].value.stderr < 0.01
    )
    best.save(tmp_path / "best.json")
    loaded = js.load_result(tmp_path / "best.json")
    assert loaded.to_dict() == best.to_dict() and "selected" in str(loaded) and len(loaded.plot().axes) == 1
    assert best.params == best.solution


def test_common_random_numbers_settle_a_small_difference_at_once():
    study = one_draw(lambda p: js.Normal(p["m"], 1.0))
    best = js.select(study, {"m": 0.0}, [{"m": 0.01}, {"m": 0.0}], minimize="x", within=0.001)
    assert best.solution == {"m": 0.0} and best.samples <= 4096 and "is the best of the 2" in best.verdict


@pytest.mark.slow
def test_an_unstable_design_is_left_out():
    cost = js.Mean(lambda out, p: out["sojourn"] + 4 * p["mu"])
    study = js.Study(mm1_queue, js.SteadyState(), {"cost": cost})
    best = js.select(study, {"lam": 0.5, "mu": 0.1}, {"mu": [0.4, 0.8, 1.0, 1.3]}, minimize="cost")
    assert best.solution == {"mu": 1.0} and warned(best, "Left out, since the model failed there: mu = 0.4")
    assert best.candidates[0]["status"] == "failed" and "failed" in str(best)


def test_running_out_of_time_weakens_the_guarantee():
    best = choose(
        designs(js.Normal(jnp.zeros(2), 1.0), lambda x: x), 2, within=1e-7, confidence=0.9999, max_seconds=0.05
    )
    assert (
        warned(best, "before it had shown its choice to be within 1e-07")
        and f"within {best.within:.3g}" in best.verdict
    )


@pytest.mark.slow
def test_the_command(capsys):
    assert (
        main(
            [
                "select",
                "newsvendor",
                "--candidates",
                "order=0.1,0.15,0.19,0.25,0.3",
                "--maximize",
                "profit",
                "--format",
                "json",
            ]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["kind"] == "select" and len(result["candidates"]) == 5 and result["solution"] == {"order": 0.19}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": 0}, "within must be a positive number"),
        ({"maximize": "y"}, "exactly one of minimize and maximize"),
        ({"minimize": "z"}, "unknown measure 'z'"),
        ({"count": 0}, "candidates needs 1 to 2,000 points"),
    ],
)
def test_bad_selections(options, message):
    with pytest.raises(js.InputError, match=message):
        choose(HARD["rare"][0], **{"count": 3} | options)
