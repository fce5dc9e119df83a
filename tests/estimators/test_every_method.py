"""Each method against an exact value, on a model that is quick to compile. These belong to `make test`."""

import math

import pytest
from support import LIGHT, MM1, assert_measure, one_draw, recursion

import jaxsens as js


@pytest.mark.parametrize("method", ["ipa", "lr", "wd", "fd"])
def test_a_queue_in_steady_state(method):
    result = js.estimate(MM1, LIGHT, method=method, wrt="lam", samples=4_000_000)
    assert_measure(result["sojourn"], 2.0, lam=4.0)


def test_a_probability_by_the_kernel():
    study = one_draw(lambda p: js.Exponential(p["rate"]), late=js.Probability("x", at_least=1.0))
    result = js.estimate(study, {"rate": 1.0}, method="kernel", samples=1_000_000)
    assert_measure(result["late"], 1 / math.e, rate=-1 / math.e)


def test_a_boundary_in_the_step_by_spa():
    def step(p, load, drawn):
        leaves = load + drawn["parcel"] > p["limit"]
        load = (load + drawn["parcel"]) * ~leaves
        return load, load + 10.0 * leaves

    study = recursion(lambda p: {"parcel": js.Exponential(1.0)}, step, 0.0, js.SteadyState())
    assert_measure(js.estimate(study, {"limit": 2.0}, method="spa", samples=200_000)["y"], 4.0, limit=-2 / 3)
