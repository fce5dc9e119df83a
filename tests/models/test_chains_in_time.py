"""Chains with rates that read the time, with changes that vary, and with events."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg
from support import assert_all_close, assert_measure

import jaxsens as js
from jaxsens.jaxprs.intervals import enclose

TABLE = np.array([1.0, 0.0, 3.0, 0.5], np.float32)
SHAPES = {
    "wave": lambda t: 1 + jnp.sin(3 * t) * jnp.cos(t / 2),
    "pulse": lambda t: 400 * jnp.exp(-(((t - 1.3) / 0.002) ** 2)),
    "step": lambda t: jnp.where((t > 1) & ~(t >= 2.5), 2.0, 0.0),
    "table": lambda t: jnp.asarray(TABLE)[jnp.floor(t).astype(int)],
    "saw": lambda t: t % 1.5 + abs(t - 2),
    "knots": lambda t: jnp.interp(t, np.arange(4.0, dtype=np.float32), TABLE),
    "hill": lambda t: t**2.5 / (1 + t**2.5) + jnp.sqrt(t) + jnp.log1p(t),
    "network": lambda t: jax.nn.softplus(TABLE @ jnp.tanh(t - TABLE)) + jax.nn.relu(1 - t),
    "pieces": lambda t: jax.lax.cond(t < 1, lambda: t, lambda: jnp.divide(1, t)),
}


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0, 3.9), st.floats(0, 1))
def test_bounds_hold_throughout_an_interval(name, low, share):
    high = low + share**4 * (3.99 - low)
    with jax.enable_x64():
        ((least, most),), values = jax.device_get(_bounds(name, low, high))
    assert least <= values.min() + 1e-9 and values.max() - 1e-9 <= most


@functools.partial(jax.jit, static_argnums=0)
def _bounds(name, low, high):
    return enclose(SHAPES[name], low, high), jax.vmap(SHAPES[name])(jnp.linspace(low, high, 200))


@pytest.mark.slow
def test_counts_of_arrivals_at_every_shape_of_rate():
    def model(p):
        transitions = {
            name: js.Transition(lambda x, f=f: p["k"] * f(x["time"]), {name: 1}) for name, f in SHAPES.items()
        }
        return js.CTMC(dict.fromkeys(SHAPES, 0), transitions)

    study = js.Study(model, js.Time(4.0), {name: js.Final(name, times=[2.0, 4.0]) for name in SHAPES})
    result, grid = js.estimate(study, {"k": 0.5}, method="lr", samples=40_000), (np.arange(40_000) + 0.5) / 10_000
    for name, shape in SHAPES.items():
        areas = np.asarray(jax.vmap(shape)(grid), float).reshape(2, -1).sum(1).cumsum() / 10_000
        assert_all_close(result[name].value, 0.5 * areas)
        assert_all_close(result[name].grad["k"], areas, 0.2)


def fading(p):
    make = js.Transition(lambda x: p["start"] * jnp.exp(-p["fade"] * x["time"]), {"x": js.Poisson(p["burst"])})
    return js.CTMC({"x": 0}, {"make": make, "lose": js.Transition(lambda x: p["decay"] * x["x"], {"x": -1})})


@pytest.mark.slow
@pytest.mark.parametrize(("method", "samples"), [("lr", 200_000), ("wd", 30_000), (js.FD(0.04), 200_000)], ids=str)
def test_bursts_at_a_fading_rate(method, samples):
    def mean(p):
        return p["start"] * p["burst"] * (jnp.exp(-3 * p["fade"]) - jnp.exp(-3 * p["decay"])) / (p["decay"] - p["fade"])

    params = {"start": 2.0, "fade": 0.3, "burst": 1.5, "decay": 0.8}
    result = js.estimate(js.Study(fading, js.Time(3.0), {"x": js.Final("x")}), params, method=method, samples=samples)
    assert_measure(result["x"], mean(params), 0.06, **jax.grad(mean)(params))


@pytest.mark.slow
def test_a_timed_rate_at_zero_and_at_other_parameters():
    def model(p):
        rate = js.Transition(lambda x: p["k"] * (1 + p["a"] * jnp.sin(x["time"])), {"n": 1})
        return js.CTMC({"n": 0}, {"arrive": rate})

    study, area = js.Study(model, js.Time(2.0), {"n": js.Final("n")}), 1 - math.cos(2)
    assert_measure(js.estimate(study, {"k": 3.0, "a": 0.0}, samples=200_000)["n"], 6, k=2, a=3 * area)
    assert_measure(js.estimate(study, {"k": 0.0, "a": 0.5}, samples=200_000, wrt="k")["n"], 0, 0.1, k=2 + area / 2)
    assert_all_close(
        js.estimate(study, {"k": 3.0, "a": 0.0}, order=2, samples=200_000)["n"].derivative("k", "a"), area, 0.05
    )
    (row,) = js.what_if(study, {"k": 3.0, "a": 0.3}, {"a": 0.5}, samples=100_000).rows
    assert_all_close(row, 6 + 1.5 * area)


@pytest.mark.slow
def test_a_hazard_that_grows_without_end():
    def ageing(p):
        return js.CTMC({"n": 1}, {"dies": js.Transition(lambda x: 2 * p["k"] * x["time"] * x["n"], {"n": -1})})

    study = js.Study(ageing, js.Until(lambda o, p: o["n"] == 0), {"life": js.Final("time")})
    assert_measure(
        js.estimate(study, {"k": 0.01}, samples=100_000)["life"], 5 * math.sqrt(math.pi), k=-250 * math.sqrt(math.pi)
    )


@pytest.mark.slow
def test_a_change_may_read_the_state_and_the_time():
    def model(p):
        transitions = {
            "halve": js.Transition(p["k"], {"x": lambda x: -x["x"] / 2, "stamp": lambda x: x["time"] - x["stamp"]}),
            "grow": js.Transition(1.0, {"x": lambda x: js.Exponential(1 / (p["g"] * x["x"]))}),
        }
        return js.CTMC({"x": 8.0, "stamp": 0.0}, transitions)

    study = js.Study(model, js.Time(2.0), {"x": js.Final("x"), "stamp": js.Final("stamp")})
    result, x = js.estimate(study, {"k": 1.0, "g": 0.2}, samples=300_000), 8 * math.exp(-0.6)
    assert_measure(result["x"], x, k=-x, g=2 * x)
    assert_measure(result["stamp"], 1 + math.exp(-2), k=1 - 3 * math.exp(-2))


def shuttle(p, timed=True):
    transitions = {
        "arrive": js.Transition(p["lam"], {"n": 1}),
        "depart": js.Transition(lambda x: 0.7 * (x["n"] > 0), {"n": lambda x: -jnp.minimum(x["n"], 2)}),
    }
    events = {"sent home": {"when": lambda x: x["n"] >= 6, "set": {"n": 0}}}
    events |= {"coach": {"when": lambda x: x["time"] >= 1.7, "set": {"n": lambda x: x["n"] + 3}}} if timed else {}
    return js.CTMC({"n": 0}, transitions, events)


def shuttle_generator(lam):
    n, eye = np.arange(6), np.eye(6)
    return lam * (eye[(n + 1) % 6] - eye) + 0.7 * (eye[np.maximum(n - 2, 0)] - eye)


def with_slope(function, at):
    return function(at), (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "wd"])
def test_an_event_at_a_time_sets_off_another(method):
    def means(lam):
        q, coach = shuttle_generator(lam), np.eye(6)[[3, 4, 5, 0, 0, 0]]
        laws = [linalg.expm(q), linalg.expm(1.7 * q) @ coach, linalg.expm(1.7 * q) @ coach @ linalg.expm(1.3 * q)]
        return np.array(laws)[:, 0] @ np.arange(6)

    study = js.Study(shuttle, js.Time(3.0), {"n": js.Final("n", times=[1.0, 1.7, 3.0])})
    found, (values, slopes) = (
        js.estimate(study, {"lam": 2.0}, method=method, samples=100_000)["n"],
        with_slope(means, 2.0),
    )
    assert_all_close(found.value, values)
    assert_all_close(found.grad["lam"], slopes)


def test_events_on_the_state_in_steady_state():
    def mean(lam):
        law = linalg.null_space(shuttle_generator(lam).T)[:, 0]
        return law @ np.arange(6) / law.sum()

    study = js.Study(lambda p: shuttle(p, timed=False), js.SteadyState(), {"n": js.Mean("n")})
    value, slope = with_slope(mean, 1.0)
    assert_measure(js.estimate(study, {"lam": 1.0}, samples=200_000)["n"], value, lam=slope)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "firings"),
    [
        (lambda x: jnp.sin(5 * x["time"]) > 0.999, 6),
        (lambda x: x["time"] % 0.3 >= 0.15, 23),
        (lambda x: x["time"] >= 1 + 1.5 * x["count"], 5),
        (lambda x: x["time"] == 2.3, 1),
        (lambda x: x["time"] * x["time"] - 3 * x["time"] > 1, 1),
        (lambda x: (-1.0) ** jnp.floor(x["time"]) < 0, 4),
        (lambda x: x["time"] > 0, 1),
        (lambda x: x["time"] >= 7, 1),
        (lambda x: x["time"] > 7, 0),
        (lambda x: x["time"] >= 0, 0),
    ],
)
def test_an_event_fires_each_time_that_its_condition_turns_true(condition, firings):
    def model(p):
        events = {"tick": {"when": condition, "set": {"count": lambda x: x["count"] + 1}}}
        return js.CTMC({"n": 0, "count": 0}, {"noise": js.Transition(p["k"], {"n": 1})}, events)

    study = js.Study(model, js.Time(7.0), {"count": js.Final("count"), "n": js.Final("n")})
    for rate in (0.0, 0.4):
        result = js.estimate(study, {"k": rate}, order=0, samples=20_000)
        assert (result["count"].value.estimate, result["count"].value.stderr) == pytest.approx((firings, 0))
        assert_all_close(result["n"].value, 7 * rate)


@pytest.mark.slow
def test_a_dose_has_a_derivative_in_its_size_and_none_by_lr_in_its_time():
    def model(p):
        events = {"dose": {"when": lambda x: x["time"] >= p["at"], "set": {"drug": p["size"]}}}
        return js.CTMC(
            {"drug": 0.0, "n": 0}, {"kill": js.Transition(lambda x: x["drug"] * jnp.exp(-x["time"]), {"n": 1})}, events
        )

    study, params = js.Study(model, js.Time(3.0), {"n": js.Final("n")}), {"at": 1.0, "size": 5.0}
    area = integrate.quad(lambda t: math.exp(-t), 1, 3)[0]
    assert_measure(js.estimate(study, params, wrt="size", samples=100_000)["n"], 5 * area, size=area)
    with pytest.raises(js.MethodError, match="'at'"):
        js.estimate(study, params, wrt="at", method="lr")
    found = js.estimate(study, params, wrt="at", samples=200_000)["n"]
    assert_all_close(found.grad["at"], -5 / math.e, 0.1)


@pytest.mark.slow
def test_the_time_is_no_part_of_the_state_and_yields_to_a_variable_of_its_name():
    def total(p):
        transitions = {
            "in": js.Transition(lambda x: x["time"], {"a": 1}),
            "sum": js.Transition(lambda x: 9.0 * (sum(x.values()) != x["a"]), {"a": 1}),
        }
        return js.CTMC({"a": 0}, transitions)

    def named(p):
        return js.CTMC({"time": 2.0, "a": 0}, {"in": js.Transition(lambda x: x["time"], {"a": 1})})

    for model, exact in ((total, 4.5), (named, 6.0)):
        assert_measure(js.estimate(js.Study(model, js.Time(3.0), {"a": js.Final("a")}), {}, samples=20_000)["a"], exact)


FLIP = {
    "up": {"when": lambda x: x["n"] == 1, "set": {"n": 2}},
    "down": {"when": lambda x: x["n"] == 2, "set": {"n": 1}},
}


@pytest.mark.parametrize(
    ("rate", "events", "horizon", "words"),
    [
        (lambda x: x["time"], {}, js.SteadyState(), "reads the time has no steady state"),
        (lambda x: 1 - x["time"], {}, js.Time(2.0), "transition 'go' has a negative or undefined rate"),
        (
            lambda x: 1 / abs(x["time"] - 1),
            {},
            js.Time(2.0),
            "'go' has a (negative or undefined rate|rate with no finite)",
        ),
        (lambda x: jax.lax.lgamma(x["time"] + 3), {}, js.Time(2.0), "'go' passes the time through `lgamma`"),
        (1.0, FLIP, js.Time(2.0), "keep setting each other off"),
        (1.0, {"e": {"when": True, "set": {}}}, js.Time(2.0), "event 'e' must be"),
        (1.0, {"e": {"when": lambda x: True, "set": {"m": 1}}}, js.Time(2.0), "unknown state variable 'm'"),
        (
            1.0,
            {"e": {"when": lambda x: True, "set": {"n": js.Poisson(1.0)}}},
            js.Time(2.0),
            "only a transition can be random",
        ),
    ],
)
def test_chains_that_are_refused(rate, events, horizon, words):
    study = js.Study(
        lambda p: js.CTMC({"n": 0}, {"go": js.Transition(rate, {"n": 1})}, events), horizon, {"n": js.Mean("n")}
    )
    with pytest.raises(js.JaxsensError, match=words):
        js.estimate(study, {}, samples=1000)
