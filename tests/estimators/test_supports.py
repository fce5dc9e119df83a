"""Methods that hold draws fixed, at the ends of a distribution: a support that moves, and a side that cannot happen."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_measure, one_draw, recursion

import jaxsens as js


class Ramp(js.Distribution):
    top: float

    def transform(self, unit):
        return self.top * jnp.sqrt(unit.below)

    def log_prob(self, x):
        return jnp.log(2 * x / self.top**2)


class Centred(js.Distribution):
    """Its score is exactly zero, so nothing in a run shows the bias."""

    centre: float

    def transform(self, unit):
        return self.centre + unit.below - 0.5

    def log_prob(self, x):
        return 0 * x


class Delayed(js.Exponential):
    """It inherits bounds that are not its own."""

    def transform(self, unit):
        return self.rate + unit.exponential()

    def log_prob(self, x):
        return self.rate - x


class Tent(js.Distribution):
    half: float
    noise_shape = (2,)

    def transform(self, unit):
        return self.half * (unit.below[0] - unit.below[1]) + self.half

    def log_prob(self, x):
        return jnp.log((self.half - abs(x - self.half)) / self.half**2)


class Stretched(js.Distribution):
    """A Weibull, whose ends are 0 and infinity. Its slopes there are undefined."""

    rate: float
    shape: float

    def transform(self, unit):
        return (unit.exponential() / self.rate) ** (1 / self.shape)

    def log_prob(self, x):
        return jnp.log(self.rate * self.shape) + (self.shape - 1) * jnp.log(x) - self.rate * x**self.shape


@pytest.mark.parametrize(
    ("law", "method", "slope"),
    [(Ramp, "wd", 2 / 3), (Ramp, "lr", 2 / 3), (Centred, "lr", 1), (Delayed, "lr", 1), (Tent, "lr", 1)],
)
def test_a_support_that_moves_is_found_from_the_transform(law, method, slope):
    study = one_draw(lambda p: law(p["a"]))
    with pytest.raises(js.MethodError, match="moves the support of your own distribution"):
        js.estimate(study, {"a": 1.0}, method=method, samples=1000)
    assert_close(js.estimate(study, {"a": 1.0}, samples=20_000)["x"].derivative("a"), slope)


@pytest.mark.parametrize("method", ["lr", "wd"])
def test_a_support_that_stays_needs_no_declaring(method):
    result = js.estimate(
        one_draw(lambda p: Stretched(**p)), {"rate": 1.0, "shape": 1.0}, method=method, samples=300_000
    )
    assert_measure(result["x"], 1.0, precision=0.03, rate=-1.0, shape=np.euler_gamma - 1)


def test_what_if_knows_an_undeclared_support():
    study = one_draw(lambda p: Ramp(p["top"]))
    assert_close(js.what_if(study, {"top": 1.0}, {"top": 0.8}, samples=20_000).rows[0], 0.8 * 2 / 3)
    with pytest.raises(js.MethodError, match="the support grows"):
        js.what_if(study, {"top": 1.0}, {"top": 1.2}, samples=1000)


class Population(js.Model):
    """One is born at each step, and one dies with a chance that is zero only where none is left."""

    rate: float
    counted: bool

    def init(self):
        return 0.0

    def draws(self, n):
        if self.counted:
            return {"born": js.Bernoulli(0.5), "gone": js.Poisson(self.rate * n)}
        return {"born": js.Bernoulli(0.5), "gone": js.Bernoulli(1 - jnp.exp(-self.rate * n))}

    def step(self, n, drawn):
        gone = jnp.minimum(drawn["gone"], 1)
        return n + drawn["born"] - gone, {"n": n + drawn["born"] - gone}


@pytest.mark.parametrize("counted", [False, True])
def test_no_phantom_takes_a_side_that_cannot_happen(counted):
    def mean(rate):
        chances, n = np.eye(12)[0], np.arange(12)
        for _ in range(10):
            leaving = chances * (1 - np.exp(-rate * n))
            chances = chances - leaving + np.roll(leaving, -1)
            chances = (chances + np.roll(chances, 1)) / 2
        return chances @ n

    study = js.Study(lambda p: Population(p["rate"], counted), js.Steps(10), {"n": js.Final("n")})
    result = js.estimate(study, {"rate": 0.5}, method="spa", samples=50_000)
    assert_measure(result["n"], mean(0.5), rate=(mean(0.5001) - mean(0.4999)) / 0.0002)


def test_a_chance_of_zero_that_the_state_would_raise_is_not_passed_over():
    class Wearing(js.Model):
        rate: float

        def init(self):
            return 0.0

        def draws(self, wear):
            return {"fails": js.Bernoulli(wear)}

        def step(self, wear, drawn):
            return wear + self.rate, {"y": drawn["fails"]}

    study = js.Study(lambda p: Wearing(**p), js.Steps(5), {"y": js.Total("y")})
    with pytest.raises(js.MethodError, match="zero at these parameters"):
        js.estimate(study, {"rate": 0.0}, method="spa", samples=1000)


def test_a_few_paths_at_a_chance_of_zero_are_told_of():
    def draws(p):
        return {
            "rare": js.Bernoulli(2e-6),
            "b": lambda drawn: js.Bernoulli(jnp.where(drawn["rare"], p["q"], p["q"] + 0.5)),
        }

    study = recursion(draws, lambda p, state, drawn: (state, drawn["b"]))
    result = js.estimate(study, {"q": 0.0}, method="lr", samples=4_000_000)
    assert any("exactly zero" in text for text in result.warnings)
