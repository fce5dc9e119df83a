"""Networks against Ciw. Both get the same draws, so they must agree on every customer, with no sampling error."""

import math

import jax
import numpy as np
import pytest
from support import SIGMAS

import jaxsens as js
from jaxsens import Station

twins = pytest.importorskip("ciw_twins", reason="needs Ciw")
replay = pytest.importorskip("ciw_replay")


def last_first_then_shared():
    stack = Station(js.Gamma(2.0, 0.8), interarrival=js.Uniform(0.1, 1.9), pool="p", routing={"cpu": 0.9})
    cpu = Station(js.LogNormal(0.0, 0.7), pool="q", routing={"stack": 0.1})
    pools = {"p": {"servers": 2, "discipline": "lifo"}, "q": {"servers": 2, "discipline": "sharing"}}
    return js.Network({"stack": stack, "cpu": cpu}, pools=pools)


def call_backs():
    line = Station(
        js.Weibull(1.5, 1.2),
        2,
        interarrival=js.Exponential(1.0),
        batch=js.Empirical([1, 2]),
        patience=js.Uniform(0.2, 2.0),
        after_abandoning={"later": 0.7},
    )
    return js.Network({"line": line, "later": Station(js.Gamma(2.0, 2.0), math.inf, routing={"line": 1})})


NETWORKS = {name: twin.model(twin.params) for name, twin in twins.TWINS.items()}
NETWORKS |= {model.__name__: model() for model in (last_first_then_shared, call_backs)}


def assert_agree(ours, value, stderr, tolerance, label):
    joint = np.hypot(ours.stderr, stderr)
    assert joint <= tolerance, f"{label}: too noisy to compare"
    assert abs(ours.estimate - value) <= SIGMAS * joint, f"{label}: {ours} misses {value} ± {stderr}"


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_every_customer_fares_as_in_ciw(name):
    with jax.enable_x64():
        both = replay.Replay(NETWORKS[name])
        both.assert_same_customers(both.simulation())


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    twin = twins.TWINS["rework"]
    study = js.Study(twin.model, js.Time(8.0), {name: js.Mean(name) for name in ("a.waiting", "sojourn")})
    options = {"wrt": "back", "samples": 100_000, "max_seconds": 20}
    auto = js.estimate(study, twin.params, **options)
    fd = js.estimate(study, twin.params, method=js.FD(0.2), seed=1, **options)
    for measure in study.measures:
        other = fd[measure].grad["back"]
        assert_agree(auto[measure].grad["back"], other.estimate, other.stderr, 0.06 * abs(other.estimate), measure)
