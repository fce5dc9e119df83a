"""Customers who are still there when the horizon ends, and those who are never served."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_measure

import jaxsens as js


def desk(p, **options):
    station = js.Station(js.Exponential(p["mu"]), interarrival=js.Exponential(p["lam"]), **options)
    return js.Network({"desk": station})


def assert_agree(first, second):
    for ours, theirs in zip(first.rows, second.rows, strict=True):
        error = math.hypot(ours.stderr, theirs.stderr)
        assert abs(ours.estimate - theirs.estimate) <= 4.5 * error < 0.2 * abs(theirs.estimate), (ours, theirs)


@pytest.mark.slow
def test_a_backlog_is_followed_to_its_end():
    """The 60 outlast the horizon, so an arrival at t waits (60 + λt) / μ - t."""
    measures = {"wait": js.Total("desk.wait"), "sojourn": js.Mean("sojourn")}
    study = js.Study(lambda p: desk(p, initial=60), js.Time(10.0), measures)
    result = js.estimate(study, {"lam": 1.0, "mu": 1.0}, samples=400_000)
    total = 59 * 60 / 2 + 60 * 10
    assert_measure(result["wait"], total, 0.05, lam=600 + 100 - 50, mu=-(total + 50))
    assert_close(result["sojourn"].value, total / 70 + 1)


@pytest.mark.slow
@pytest.mark.parametrize("warmup", [0.0, 6.0])
def test_an_overloaded_station_agrees_with_the_queue(warmup):
    def queue(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), 2, 12, js.Exponential(0.1))

    def station(p):
        return desk(p, servers=2, capacity=12, patience=js.Exponential(0.1))

    horizon, params, options = js.Time(8.0, warmup), {"lam": 3.0, "mu": 0.7}, {"wrt": "lam", "samples": 400_000}
    ours = {"served": js.Mean("desk.served"), "all": js.Mean("served"), "waited": js.Total("desk.wait")}
    theirs = {"served": js.Mean("served"), "all": js.Mean("served")}
    theirs["waited"] = js.Total(lambda out, p: out["wait"] * out["served"])
    found = js.estimate(js.Study(station, horizon, ours), params, **options)
    assert_agree(found, js.estimate(js.Study(queue, horizon, theirs), params, **options))


@pytest.mark.slow
def test_a_stopping_condition_follows_them_too():
    """It stops at the first departure, when only the three that began there have come."""
    network = js.Network({"a": js.Station(js.Exponential(1.0), initial=3)})
    study = js.Study(lambda p: network, js.Until(lambda out, p: out["number"] < 3), {"sojourn": js.Mean("sojourn")})
    assert_close(js.estimate(study, {}, samples=50_000)["sojourn"].value, 2.0)


@pytest.mark.slow
def test_what_is_measured_over_time_still_ends_at_the_horizon():
    both = {"number": js.Mean("number"), "end": js.Final("number"), "rate": js.Mean("throughput")}
    params, options = {"lam": 2.0, "mu": 1.0}, {"order": 0, "samples": 500}
    alone = js.estimate(js.Study(desk, js.Time(5.0, 1.0), both), params, **options)
    beside = js.estimate(js.Study(desk, js.Time(5.0, 1.0), both | {"s": js.Mean("sojourn")}), params, **options)
    assert [row.estimate for row in beside.rows[:3]] == pytest.approx([row.estimate for row in alone.rows])


def test_customers_who_can_never_leave_are_not_waited_for():
    loop = {"a": js.Station(js.Exponential(1.0), initial=2, routing={"a": 1})}
    network = js.Network(loop | {"b": js.Station(js.Exponential(2.0), initial=1)})
    study = js.Study(lambda p: network, js.Time(0.1), {"sojourn": js.Mean("sojourn")})
    assert_close(js.estimate(study, {}, samples=20_000)["sojourn"].value, 0.5)


class OneJob(js.Model):
    def init(self):
        return False

    def draws(self, done):
        return {"time": js.Exponential(1.0)}

    def step(self, done, draws):
        time = jnp.where(done, jnp.inf, draws["time"])
        return js.Step(True, {"time taken": js.Event(time, ~done, age=time, oldest=-1.0)}, time)


def test_a_model_of_ones_own_can_be_followed():
    study = js.Study(lambda p: OneJob(), js.Time(0.1), {"taken": js.Mean("time taken")})
    assert_close(js.estimate(study, {}, samples=20_000)["taken"].value, 1.0)


@pytest.mark.slow
def test_every_analysis_points_to_served():
    def queue(p):
        return js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0), patience=js.Exponential(1.0))

    honest = js.Mean(lambda out, p: out["served"] * (out["wait"] <= 0.2))
    study = js.Study(queue, js.Steps(20), {"quick": js.Probability("wait", at_most=0.2), "answered": honest})
    params, options = {"lam": 1.0}, {"samples": 200}
    results = [
        js.estimate(study, params, **options),
        js.compare(study, params, methods="lr", **options),
        js.what_if(study, params, {"lam": 1.1}, **options),
    ]
    for result in results:
        assert [note.split()[0] for note in result.notes if "served" in note] == ["quick"]
    paths = js.simulate(study, params, samples=50)
    assert np.array_equal(paths["served"], 1 - paths["abandoned"]) and paths["abandoned"].any()
    lossy = js.Study(lambda p: desk(p, capacity=2), js.Time(5.0), {"wait": js.Mean("desk.wait")})
    assert "desk.served" in js.estimate(lossy, {"lam": 1.0, "mu": 1.0}, order=0, **options).notes[0]
