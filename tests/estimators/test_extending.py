"""A new method and a new measure, written here with no change to the package, run through the public functions."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import pytest
from support import LIGHT, assert_close, assert_measure, mm1_queue, one_draw

import jaxsens as js
from jaxsens.discontinuities.dependences import dependences
from jaxsens.engine.estimator_step import MAIN, EstimatorStep, StepResult
from jaxsens.engine.path import held_fixed
from jaxsens.estimators.method import Diagnostic, Method
from jaxsens.jaxprs.marks import variation
from jaxsens.measures.measure import Measure


@dataclass(frozen=True)
class RawScores(EstimatorStep):
    def start(self, process, path, arguments):
        return jnp.zeros(())

    def step(self, process, path, score, place):
        drawing = process.draw(path, place.noise, held_fixed)
        move = process.move(drawing, place.index, place.recording)
        score += jnp.where(process.going(path, place.index), variation(drawing.log_likelihood()), 0.0)
        sums = [x for seen in move.observations for x in (seen.norm, *(own * (1 + score) for own in seen.amounts))]
        return StepResult(move, score, {MAIN: sums})


@dataclass(frozen=True)
class Reinforce(Method):
    """The likelihood ratio with no centring."""

    name: ClassVar[str] = "reinforce"

    def bias(self, bound_study, cell, order):
        if bound_study.fixed_steps is None:
            return "it needs a fixed number of steps"
        return "the support moves" if cell.leaf in dependences(bound_study, "fixed").bounds.any else None

    def estimator_step(self, estimator, scheme):
        return RawScores()

    def diagnostics(self, sample, rerun):
        yield Diagnostic("lr would be more precise.")


@dataclass(frozen=True)
class RootMeanSquare(Measure):
    def amounts(self, quantity):
        return [quantity**2]

    def value(self, means):
        return jnp.sqrt(means[0])


@dataclass(frozen=True)
class MeanIfPositive(Measure):
    """E[X | X > 0], whose amounts jump."""

    def amounts(self, quantity):
        return [jnp.where(quantity > 0, quantity, 0.0), quantity > 0]

    def value(self, means):
        return means[0] / means[1]


# The root mean square of an exponential is √2 / rate.
EXPONENTIAL = one_draw(lambda p: js.Exponential(p["rate"]), mean=js.Mean("x"), size=RootMeanSquare("x"))
SIZE = math.sqrt(2)


@pytest.mark.parametrize("method", [Reinforce(), "auto", "lr", "wd", "fd"], ids=str)
def test_the_new_measure_by_the_new_method_and_the_others(method):
    result = js.estimate(EXPONENTIAL, {"rate": 2.0}, method=method, samples=400_000)
    assert_measure(result["mean"], 0.5, rate=-0.25)
    assert_measure(result["size"], SIZE / 2, rate=-SIZE / 4)
    assert result.warnings == (("lr would be more precise.",) if method == Reinforce() else ())


def test_the_new_method_is_refused_in_its_own_words():
    with pytest.raises(js.MethodError, match=r"reinforce is not valid .* the support moves\. Use method ipa"):
        js.estimate(one_draw(lambda p: js.Uniform(0, p["b"])), {"b": 1.0}, method=Reinforce())


def test_the_new_method_is_compared_with_the_others():
    study = js.Study(mm1_queue, js.Steps(5), {"wait": js.Mean("wait")})
    table = js.compare(study, LIGHT, methods=[Reinforce(), "lr"], wrt="lam", samples=100_000)
    raw, centred = (row for row in table.rows if row.wrt)
    assert (raw.method, raw.extra["verdict"]) == ("reinforce", "agrees")
    assert raw.stderr > 1.05 * centred.stderr


@pytest.mark.slow
def test_the_new_measure_has_higher_derivatives_other_points_and_a_gradient_under_jit():
    second = js.estimate(EXPONENTIAL, {"rate": 2.0}, order=2, samples=2_000_000)["size"].derivative("rate", "rate")
    assert_close(second, SIZE / 4, precision=0.05)
    assert_close(js.what_if(EXPONENTIAL, {"rate": 2.0}, {"rate": 2.5}, samples=100_000)["size"].value, SIZE / 2.5)
    function = js.expectation(EXPONENTIAL, samples=200_000)
    slope = jax.jit(jax.grad(lambda p: function(p, jax.random.key(0))["size"]))({"rate": 2.0})["rate"]
    assert slope == pytest.approx(-SIZE / 4, rel=0.015)  # six standard errors


@pytest.mark.slow
def test_a_jump_in_the_new_measure_is_found_and_smoothed():
    study = one_draw(lambda p: js.Normal(p["m"], 1.0), above=MeanIfPositive("x"))
    with pytest.raises(js.MethodError, match="it jumps"):
        js.estimate(study, {"m": 0.0}, method="ipa")
    result = js.estimate(study, {"m": 0.0}, method="kernel", samples=4_000_000)
    assert_measure(result["above"], math.sqrt(2 / math.pi), m=1 - 2 / math.pi)
