"""The recipe in docs/how-to/fitting.md, over many sets of data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsens as js


def moments(sales):
    return jnp.stack([sales, sales**2, jnp.log(sales)], -1)


def day(p, key):
    return {"moments": moments(jnp.minimum(jnp.exp(p["mu"] + p["sigma"] * jax.random.normal(key)), 12))}


@pytest.mark.slow
def test_the_standard_errors_are_the_size_of_the_errors():
    """The squared errors, in units of their covariance, add up to a χ². The false-alarm rate is one in a thousand."""
    misfit = js.Derived(lambda m, p: (m["moments"] - p["target"]) @ p["weight"] @ (m["moments"] - p["target"]))
    study, total, sets = js.Study.of(day, {"moments": js.Mean("moments"), "misfit": misfit}), 0.0, 20
    for seed in range(sets):
        seen = np.asarray(moments(np.minimum(np.random.default_rng(seed).lognormal(2.0, 0.5, 400), 12)), float)
        start = {"mu": 1.0, "sigma": 1.0, "target": seen.mean(0), "weight": np.linalg.inv(np.cov(seen.T) / len(seen))}
        options = {"variables": {"mu": {}, "sigma": {"low": 0.01}}, "iterations": 800, "batch": 4096, "samples": 1000}
        fit = js.optimize(study, start, minimize="misfit", seed=seed, **options)
        slopes = js.estimate(study, fit.params, measures="moments", wrt=list(fit.solution), samples=100_000)[
            "moments"
        ].grad
        errors = np.column_stack([slopes[name].estimate for name in fit.solution]) @ np.subtract(
            [*fit.solution.values()], [2, 0.5]
        )
        total += errors @ start["weight"] @ errors
    assert stats.chi2.ppf(0.0005, 2 * sets) < total < stats.chi2.isf(0.0005, 2 * sets)
