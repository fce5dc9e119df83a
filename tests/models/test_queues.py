"""Queues against exact answers, by each method that applies."""

import numpy as np
import pytest
from support import BUSY, FIRST_TEN, LIGHT, MG1, MM1, TABLE, assert_close, assert_measure, methods_of, mm1_queue

import jaxsens as js


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipa", "lr", "wd", "fd"])
def test_table_one_of_reiman_and_weiss(method):
    result = js.estimate(MG1, TABLE, method=method, samples=2_000_000)
    assert_measure(result["sojourn"], 2.25, lam=5, p=4.25)
    assert result.samples == 2_000_000
    assert {row.method for row in result.rows} == {method}


@pytest.mark.parametrize("method", ["ipa", "lr"])
@pytest.mark.parametrize(("lam", "mu"), [(0.9, 1.0), (0.0005, 0.001), (500.0, 1000.0)])
def test_heavy_traffic_and_extreme_rates(method, lam, mu):
    result = js.estimate(MM1, {"lam": lam, "mu": mu}, method=method, rel_error=0.03)
    assert_measure(result["sojourn"], 1 / (mu - lam), lam=(mu - lam) ** -2, mu=-((mu - lam) ** -2))


def test_short_lanes_finish_their_cycles():
    """Eight cycles to a lane at load 0.8: dropping the unfinished one would lose a third of the derivative."""
    runs = [js.estimate(MM1, {"lam": 0.8, "mu": 1.0}, method="ipa", samples=16_384, seed=seed) for seed in range(40)]
    slopes = np.array([run["sojourn"].grad["lam"].estimate for run in runs])
    assert_close(js.Estimate(slopes.mean(), slopes.std(ddof=1) / np.sqrt(40), None, None), 25, 0.03)


@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_first_ten_customers(method):
    result = js.estimate(FIRST_TEN, BUSY, method=method, samples=400_000)
    assert_measure(result["sojourn"], 2.311208, lam=1.592328, mu=-3.744303)
    assert_measure(result["last_wait"], 2.195003, lam=3.331629, mu=-5.193469)
    assert result.steps == 4_000_000


@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_three_servers(method):
    def queue(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), servers=3)

    study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
    result = js.estimate(study, {"lam": 0.2, "mu": 0.1}, method=method, rel_error=0.02)
    assert_measure(result["wait"], 40 / 9, lam=91.35802, mu=-227.1605)


@pytest.mark.slow
def test_gamma_shape_has_a_pathwise_derivative():
    def queue(p):
        return js.Queue(js.Exponential(1), js.Gamma(p["shape"], p["scale"]))

    study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
    result = js.estimate(study, {"shape": 2.5, "scale": 0.25}, rel_error=0.02)
    assert_measure(result["wait"], 0.7291667, shape=0.9861111, scale=10.69444)
    assert set(methods_of(result).values()) == {"ipa"}


def test_warmup_is_left_out():
    study = js.Study(mm1_queue, js.Steps(50, warmup=203), {"mean": js.Mean("sojourn"), "total": js.Total("sojourn")})
    result = js.estimate(study, LIGHT, method="lr", samples=400_000)
    assert_measure(result["mean"], 2, lam=4, mu=-4)
    assert_measure(result["total"], 100, lam=200, mu=-200)
    assert result.steps == 400_000 * 50


@pytest.mark.slow
def test_covariance_is_that_of_theorem_four():
    """The paper's Table 1 gives correlations near 0.65 and standard deviations near 0.04 and 0.5 at 20,000 cycles."""
    covariance = js.estimate(MG1, TABLE, method="lr", samples=4_000_000).covariance().to_numpy() * 200
    runs = [js.estimate(MG1, TABLE, method="lr", samples=20_000, seed=seed) for seed in range(300)]
    spread = np.cov([[row.estimate for row in run.rows] for run in runs], rowvar=False)
    assert covariance == pytest.approx(spread, rel=0.45)  # over four standard errors of a skewed sample's covariance
    assert np.sqrt(covariance[0, 0]) == pytest.approx(0.042, rel=0.1)


def test_a_parameter_in_both_a_law_and_the_measure():
    study = js.Study(mm1_queue, js.SteadyState(), {"cost": js.Mean(lambda o, p: 0.1 * o["sojourn"] + p["mu"] ** 2)})
    assert_measure(js.estimate(study, LIGHT, method="lr", samples=10**6)["cost"], 1.2, lam=0.4, mu=1.6)


def test_an_unstable_queue_is_refused_from_its_load():
    with pytest.raises(js.UnstableError, match=r"load is 1\.2"):
        js.estimate(MM1, {"lam": 1.2, "mu": 1.0})
