"""The queue with limited room, callers who give up, rush hours and many servers, against exact answers."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, assert_measure, methods_of

import jaxsens as js
from jaxsens import exact

OUTPUTS = {name: js.Mean(name) for name in ("wait", "sojourn", "abandoned", "blocked")}


@pytest.mark.slow
def test_capacity_and_patience_match_erlang_a():
    def centre(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), 3, 6, js.Exponential(p["theta"]))

    params = {"lam": 3.0, "mu": 1.0, "theta": 0.5}
    result = js.estimate(js.Study(centre, js.SteadyState(), OUTPUTS), params, rel_error=0.05, max_seconds=20)
    truth = exact.derivatives(lambda p: exact.erlang_a(p["lam"], p["mu"], p["theta"], 3, capacity=6), params)
    assert "ipa" not in methods_of(result).values()
    for row in result.rows:
        assert_close(row, truth[row.measure].derivative(*filter(None, [row.wrt])).estimate, 0.04)


def rush_hour_wait(rates, every, mu, size=60):
    """The expected total wait of those who arrive at an M(t)/M/1 queue, one period for each rate."""
    law, n = np.eye(size + 1)[0], np.arange(size)
    for rate in rates:
        generator = np.zeros((size + 1, size + 1))  # the last column accumulates the waits
        generator[n[:-1], n[1:]], generator[n[1:], n[:-1]] = rate, mu
        generator[n, n] = -generator[n].sum(1)
        generator[n, size] = rate * n / mu
        law = law @ expm(generator * every)
    return law[-1]


@pytest.mark.slow
def test_a_schedule_over_a_day():
    def centre(p):
        return js.Queue(js.Schedule([1.0, p["peak"], 0.0], every=2.0), js.Exponential(p["mu"]))

    def truth(peak=3.0, mu=2.0):
        return rush_hour_wait([1.0, peak, 0.0, 1.0], 2.0, mu)

    study = js.Study(centre, js.Time(8.0), {"wait": js.Total("wait")})
    result = js.estimate(study, {"peak": 3.0, "mu": 2.0}, samples=200_000, max_seconds=20)
    slopes = {
        "peak": (truth(peak=3.001) - truth(peak=2.999)) / 0.002,
        "mu": (truth(mu=2.001) - truth(mu=1.999)) / 0.002,
    }
    assert_measure(result["wait"], truth(), **slopes)
    with pytest.raises(js.InputError, match="schedule"):
        js.estimate(js.Study(centre, js.SteadyState(), OUTPUTS), {"peak": 3.0, "mu": 2.0})


@pytest.mark.slow
def test_fifty_servers_at_heavy_load():
    def centre(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), 50)

    params, study = {"lam": 47.5, "mu": 1.0}, js.Study(centre, js.SteadyState(), {"wait": js.Mean("wait")})
    result = js.estimate(study, params, rel_error=0.06, max_seconds=30)
    truth = exact.derivatives(lambda p: exact.mmc(p["lam"], p["mu"], 50), params)["wait"]
    assert_measure(result["wait"], truth.value.estimate, 0.04, **{k: v.estimate for k, v in truth.grad.items()})
