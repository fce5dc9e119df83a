"""Each family's likelihood ratio undoes its tilt, and its score has the mean zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIGMAS

import jaxsens as js
from jaxsens.distributions.base import Unit
from jaxsens.distributions.clocks import Race
from jaxsens.sampling.families import Parameter, family_of

COUNT = 40_000
LAWS = {
    "normal": (js.Normal(np.array([1.0, 2.0]), 2.0), 3.0),
    "uniform": (js.Uniform(0.0, 2.0), 1.0),
    "exponential": (js.Exponential(2.0), 0.5),
    "hyperexponential": (js.Hyperexponential([0.8, 0.2], [2.0, 0.5]), 0.8),
    "bernoulli": (js.Bernoulli(np.array([0.1, 0.9])), 1.0),
    "binomial": (js.Binomial(10, 0.3), 3.0),
    "poisson": (js.Poisson(2.0), 2.0),
    "categorical": (js.Categorical([[0.5, 0.3, 0.2], [0.1, 0.0, 0.9]]), 2.5),
    "empirical": (js.Empirical([3.0, 1.0, 8.0]), 4.0),
    "race": (Race((1.0, 3.0)), 0.75),  # of the winner
    "race to a horizon": (Race((1.0, 3.0), 0.25), 1.75 * (1 - np.exp(-1)) - 1),
}


def draws(law, seed):
    family, generator = family_of(law), np.random.default_rng(seed)
    values = [
        np.full(1, seed % 2.0)
        if group.kind == "switch"
        else np.maximum(generator.uniform(-0.3, 0.5, group.size), group.least)
        for group in family.groups
    ]
    tilt = [Parameter(jnp.asarray(x), jnp.exp(x)) for x in values]

    def one(u):
        value, _, outcome = family.draw(Unit(u, 1 - u), tilt, lambda law, unit: law.draw(unit))
        scores = jnp.concatenate([score for score, _ in family.scores(outcome, tilt)])
        return jnp.sum(getattr(value, "winner", value)), jnp.exp(-family.log_ratio(outcome, tilt)), scores

    return map(np.asarray, jax.jit(jax.vmap(one))(generator.random((COUNT, *law.noise_shape))))


@pytest.mark.parametrize(("name", "seed"), [*((name, 0) for name in LAWS), ("race", 1), ("race to a horizon", 1)])
def test_the_weights_undo_the_tilt(name, seed):
    law, mean = LAWS[name]
    with jax.enable_x64():
        values, weights, scores = draws(law, seed)
    assert weights.std() > 0.01
    for sample, exact in ((weights, 1.0), (weights * values, mean), *((column, 0.0) for column in scores.T)):
        stderr = sample.std() / COUNT**0.5
        assert abs(sample.mean() - exact) <= SIGMAS * stderr + 1e-12 and stderr < 0.02 * max(abs(exact), 1)
