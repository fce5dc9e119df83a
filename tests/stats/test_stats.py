"""The mergeable statistics, on properties that must hold for any data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsens.stats import histogram
from jaxsens.stats.calculus import all_terms, ratio_derivatives
from jaxsens.stats.groups import jackknife

QUICK = settings(max_examples=25, deadline=None, derandomize=True)
SEEDS = st.integers(0, 2**32)


@QUICK
@given(seed=SEEDS)
def test_the_jackknife_agrees_with_theorem_four(seed):
    generator = np.random.default_rng(seed)
    length = generator.geometric(0.5, 4000)
    total, score = length * generator.gamma(4, size=4000), generator.normal(size=4000)
    cycles = np.array([total, score * total, score * length, length]).T

    def statistic(totals):
        first, second, third = totals["main"][:, :3].T / totals["main"][:, 3]
        return np.array([first, second - first * third])

    errors = jackknife(statistic, {"main": cycles}, np.ones(4000, bool)).errors
    ratios = cycles[:, :3].sum(0) / length.sum()
    b = np.cov((cycles[:, :3] - np.outer(length, ratios)).T) / length.mean() ** 2
    slopes = np.array([[1, 0, 0], [-ratios[2], 1, -ratios[0]]])
    expected = slopes @ b @ slopes.T / 4000
    assert errors @ errors.T == pytest.approx(expected, abs=0.02 * np.sqrt(expected[0, 0] * expected[1, 1]))


@QUICK
@given(seed=SEEDS, confidence=st.floats(0.5, 0.9999), shape=st.floats(0.01, 10))
def test_an_interval_holds_its_estimate_and_leans_with_the_skew(seed, confidence, shape):
    data = np.random.default_rng(seed).gamma(shape, size=200)
    sums = {"main": np.array([data, np.ones(200)]).T}
    summary = jackknife(lambda t: t["main"][None, :, 0] / t["main"][:, 1], sums, np.ones(200, bool))
    (low,), (high,) = summary.interval(confidence)
    assert summary.estimate[0] == pytest.approx(data.mean()) and low < data.mean() < high
    assert (high + low - 2 * data.mean()) * summary.skewness[0] >= 0


@pytest.mark.slow
def test_ratio_derivatives_match_automatic_differentiation():
    def amount(x):
        return jnp.exp(x[0] * x[1]) + x[0] ** 3

    def norm(x):
        return 2 + jnp.sin(x[0] + 2 * x[1])

    def derivatives(function):
        found = [function]
        for _ in range(3):
            found.append(jax.jacfwd(found[-1]))
        tensors = [np.asarray(jax.jit(own)(jnp.array([0.3, -0.7]))) for own in found]
        return [tensors[len(term)][term] for term in terms]

    terms = all_terms(2, 3)
    expected = derivatives(lambda x: amount(x) / norm(x))
    assert ratio_derivatives(derivatives(amount), derivatives(norm), terms) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@QUICK
@given(seed=SEEDS, scale=st.floats(1e-20, 1e20), level=st.floats(0.05, 0.95))
def test_merged_histograms_locate_a_quantile_at_any_scale(seed, scale, level):
    data = scale * np.random.default_rng(seed).normal(size=(2, 2000))
    with jax.enable_x64():
        halves = [
            histogram.add(histogram.empty(True), histogram.locate(own), jnp.asarray(own), jnp.ones(2000))
            for own in data
        ]
    found = histogram.quantiles(histogram.merge(*jax.tree.map(np.asarray, halves)), level)
    assert (data <= found).mean() == pytest.approx(level, abs=0.004)
