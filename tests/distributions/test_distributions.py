"""Inversion, densities and pathwise derivatives against SciPy. Nothing here is random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsens as js
from jaxsens.config.laws import LawFormula
from jaxsens.distributions.base import Unit
from jaxsens.distributions.picking import pick

INF = np.inf
TAIL = np.float32([2.0**-32, 1e-7, 1e-4, 0.013, 0.21, 0.47])  # down to the generator's smallest
BELOW, ABOVE = np.r_[TAIL, 1 - TAIL[::-1].astype(float)], np.r_[1 - TAIL.astype(float), TAIL[::-1]]
CENTRE = slice(3, -3)


def narrow(below=BELOW, above=ABOVE):
    """Uniforms as the engine makes them by default."""
    return Unit(*(np.minimum(side, 1 - 2.0**-24).astype(np.float32) for side in (below, above)))


def quantiles(peer):
    return np.where(BELOW < ABOVE, peer.ppf(BELOW), peer.isf(ABOVE))


def slopes(function, params, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    shifts = np.diag(step * np.abs(params))
    return np.stack([(function(params + h) - function(params - h)) / (2 * h.sum()) for h in shifts], axis=-1)


def truncated(mean, sd, low=-INF, high=INF):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


CONTINUOUS = {
    "exponential": (js.Exponential, lambda r: stats.expon(scale=1 / r), [0.7]),
    "weibull": (js.Weibull, lambda k, s: stats.weibull_min(k, scale=s), [1.6, 2.0]),
    "pareto": (js.Pareto, lambda k, s: stats.pareto(k, scale=s), [2.5, 1.5]),
    "gamma": (js.Gamma, lambda k, s: stats.gamma(k, scale=s), [2.5, 0.25]),
    "erlang": (lambda r: js.Erlang(3, r), lambda r: stats.gamma(3, scale=1 / r), [1.5]),
    "normal": (js.Normal, stats.norm, [1.0, 2.0]),
    "lognormal": (js.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), [0.3, 0.8]),
    "uniform": (js.Uniform, lambda a, b: stats.uniform(a, b - a), [-1.0, 3.0]),
    "triangular": (js.Triangular, lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a), [1.0, 2.0, 5.0]),
    "beta": (js.Beta, lambda a, b, low, high: stats.beta(a, b, low, high - low), [2.0, 5.0, 1.0, 4.0]),
    "truncated": (js.TruncatedNormal, truncated, [1.0, 2.0, 0.5, 4.0]),
    "truncated far below": (js.TruncatedNormal, truncated, [1.0, 0.5, 4.0]),
    "truncated above": (
        lambda m, s, b: js.TruncatedNormal(m, s, high=b),
        lambda m, s, b: truncated(m, s, high=b),
        [1.0, 2.0, 0.5],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"),
    [(name, True) for name in CONTINUOUS]
    + [(name, False) for name in ("weibull", "triangular", "truncated far below")],
)
def test_continuous_law(name, x64):
    make, peer, params = CONTINUOUS[name]
    params = np.array(params)
    x = quantiles(peer(*params))

    def draws(p):
        return jax.vmap(make(*p).draw)(narrow())

    def log_prob(p):
        return make(*p).log_prob(x[CENTRE])

    @jax.jit
    def everything(p):  # reverse mode, which is the one that an infinity in an unused branch spoils
        law = make(*p)
        return draws(p), jax.jacrev(draws)(p), log_prob(p), jax.jacrev(log_prob)(p), law.survival(x), law.cdf(x)

    with jax.enable_x64(x64):
        drawn, tangents, density, score, survival, cdf = jax.device_get(everything(params))
    assert drawn.dtype == (np.float64 if x64 else np.float32)
    # An exponential takes its logarithm near one in the lower tail, so it is right in probability, not in value.
    np.testing.assert_allclose(peer(*params).cdf(drawn.astype(float)), BELOW, atol=1e-6 if x64 else 1e-5)
    np.testing.assert_allclose(drawn[3:], x[3:], rtol=2e-5)
    assert np.isfinite(tangents).all()
    exact = slopes(lambda p: quantiles(peer(*p)), params)
    np.testing.assert_allclose(tangents[3:-2], exact[3:-2], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(density, peer(*params).logpdf(x[CENTRE]), atol=1e-10 if x64 else 1e-4)
    np.testing.assert_allclose(score, slopes(lambda p: peer(*p).logpdf(x[CENTRE]), params), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(survival, ABOVE, **({"rtol": 1e-4} if x64 else {"atol": 1e-5}))
    np.testing.assert_allclose(cdf, BELOW, atol=1e-10 if x64 else 1e-5)
    assert make(*params).expected() == pytest.approx(peer(*params).mean())
    assert make(*params).bounds() == pytest.approx(peer(*params).support())


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["mixed", "float32"])
@pytest.mark.parametrize("table", [True, False], ids=["table", "solver"])
def test_gamma_at_every_shape(table, x64):
    def log_draws(shape):
        if table:
            return jnp.log(jax.vmap(js.Gamma(shape, 1.0).draw)(narrow()))
        return jnp.log(js.Gamma(jnp.full(len(BELOW), shape), 1.0).draw(narrow()))

    def exact(shape):
        return np.log(quantiles(stats.gamma(shape[0])))

    run = jax.jit(lambda shape: jax.jvp(log_draws, (shape,), (jnp.ones_like(shape),)))
    for shape in [*([0.05, 0.1] if x64 else []), 0.2, 0.5, 1.0, 7.0, 49.0, 51.0, 999.0, 1001.0, 1e5]:
        with jax.enable_x64(x64):
            y, tangent = jax.device_get(run(jnp.asarray(shape)))
        kept, spread = x64 | (exact([shape]) > -80), np.sqrt(special.polygamma(1, shape))
        assert np.max(abs(y - exact([shape]))[kept]) < (5e-5 if x64 else 5e-4) * spread, shape
        np.testing.assert_allclose(tangent[kept], slopes(exact, np.array([shape]))[kept, 0], rtol=3e-4, err_msg=shape)


@pytest.mark.parametrize(("table", "x64"), [(True, True), (False, False)], ids=["table", "solver in float32"])
@pytest.mark.slow
def test_beta_at_every_shape(table, x64):
    """Each law's mass is towards zero, where the draws keep their digits; the second of a pair is its mirror image."""
    pairs = [(0.5, 0.6), (1, 1), (3, 7), (0.2, 1e5), (40, 900), (1e5, 1e5), *([(0.05, 0.3), (0.05, 50)] if x64 else [])]
    unit = narrow()
    both = Unit(np.c_[unit.below, unit.above], np.c_[unit.above, unit.below])

    def log_draws(shapes):
        def draw(shapes, unit):
            return jnp.log(abs(js.Beta(shapes, shapes[::-1], [0, -1], [1, 0]).draw(unit)))

        return jax.vmap(draw, (None if table else 0, 0))(shapes if table else jnp.tile(shapes, (len(BELOW), 1)), both)

    def exact(shapes):
        return np.log(np.where(BELOW < ABOVE, special.betaincinv(*shapes, BELOW), special.betainccinv(*shapes, ABOVE)))

    run = jax.jit(jax.jacfwd(lambda shapes: (log_draws(shapes),) * 2, has_aux=True))
    for shapes in np.array(pairs, float):
        with jax.enable_x64(x64):
            tangents, found = jax.device_get(run(shapes))
        kept, spread = x64 | (exact(shapes) > -80), np.sqrt(special.polygamma(1, shapes[0]))
        assert np.all(found < 0)  # no draw rounds to the far end
        kept &= exact(shapes) < -1e-6  # and those that would are held back
        for side in (0, 1):
            assert np.max(abs(found[:, side] - exact(shapes))[kept]) < (1e-5 if x64 else 2e-4) * spread, shapes
            np.testing.assert_allclose(tangents[kept, side], slopes(exact, shapes)[kept], 2e-3, 1e-6 / shapes.sum())


@pytest.mark.slow
def test_the_beta_cdf_has_slopes_in_everything():
    def tails(p):
        law = js.Beta(*p[:4])
        return jnp.stack([law.cdf(p[4]), law.survival(p[4])])

    def exact(p):
        peer = stats.beta(p[0], p[1], p[2], p[3] - p[2])
        return np.array([peer.cdf(p[4]), peer.sf(p[4])])

    run = jax.jit(jax.jacrev(lambda p: (tails(p),) * 2, has_aux=True))
    with jax.enable_x64():
        for shapes in [(1, 1), (2, 5), (0.4, 0.5), (300, 2), (4e4, 9e4)]:  # whole shapes cut the fraction short
            for x in stats.beta(*shapes, 1, 2).ppf([0.02, 0.5, 0.97]):
                gradient, found = run(p := np.array([*shapes, 1, 3, x], float))
                np.testing.assert_allclose(found, exact(p), rtol=1e-9)
                np.testing.assert_allclose(gradient, slopes(exact, p, 1e-7), rtol=1e-4)
        for x in (-INF, 0.0, 1.0, 3.0, 4.0, INF):
            gradient, found = run(np.array([0.5, 0.5, 1, 3, x]))
            assert found.tolist() == [x >= 3, x <= 1] and not gradient.any()


def test_the_least_beta_shape_depends_on_the_precision():
    passes = jax.jit(lambda b: jnp.array([check.holds for check in js.Beta(2.0, b).checks()]).all())
    assert passes(0.47) and not passes(0.45)
    with jax.enable_x64():
        assert passes(0.25) and not passes(0.24)


def test_beta_in_a_config_has_two_spellings():
    for keys in ({"a": 2, "b": 5}, {"alpha": 2, "beta": 5}):
        law = LawFormula({"dist": "beta", **keys, "high": "top"}, "service", ["top"])({"top": 3.0})
        assert (law.a, law.b, *law.bounds()) == (2, 5, 0, 3)
    with pytest.raises(js.InputError, match="alpha"):
        LawFormula({"dist": "beta", "a": 1, "alpha": 2, "b": 5}, "service", [])


@pytest.mark.parametrize("x64", [True, False], ids=["mixed", "float32"])
def test_poisson_at_every_rate(x64):
    middle = (np.arange(2000) + 0.5) / 2000
    unit = narrow(np.r_[BELOW, middle], np.r_[ABOVE, 1 - middle])
    below = np.where(unit.below < unit.above, unit.below.astype(float), 1 - unit.above.astype(float))
    run = jax.jit(lambda rate: jax.vmap(js.Poisson(rate).draw)(unit))
    for rate in [0.0, 1e-6, 0.3, 3.0, 79.0, 81.0, 499.0, 501.5, 1e4, 999_999.25]:
        with jax.enable_x64(x64):
            count = np.asarray(run(jnp.asarray(rate)), float)
        slack = 1e-5 * np.minimum(below, 1 - below) + (1e-13 if x64 else 2e-6)
        assert np.all(stats.poisson.cdf(count - 1, rate) <= below + slack), rate
        assert np.all(stats.poisson.cdf(count, rate) >= below - slack), rate


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (js.Poisson(3.0), stats.poisson(3.0)),
        (js.Bernoulli(0.3), stats.bernoulli(0.3)),
        (js.Binomial(20, 0.3), stats.binom(20, 0.3)),
        (js.Binomial(7, 0.9), stats.binom(7, 0.9)),
        (js.Geometric(0.3), stats.geom(0.3)),
        (js.Categorical([0.0, 0.25, 0.0, 0.75, 0.0]), stats.rv_discrete(values=([1, 3], [0.25, 0.75]))),
        (js.Categorical([0.0, 0.1] * 10), stats.rv_discrete(values=(range(1, 20, 2), [0.1] * 10))),
        (js.Empirical([1.0, 2.0, 2.0, 5.0]), stats.rv_discrete(values=([1, 2, 5], [0.25, 0.5, 0.25]))),
        (js.Deterministic(2.0), stats.rv_discrete(values=([2], [1.0]))),
    ],
    ids=lambda law: getattr(law, "title", ""),
)
def test_discrete_law(law, peer):
    x = np.arange(-1.0, 25)
    with jax.enable_x64():
        run = jax.jit(lambda: (jax.vmap(law.draw)(narrow()), law.log_prob(x), law.survival(x)))
        drawn, log_prob, survival = jax.device_get(run())
    np.testing.assert_array_equal(drawn, peer.ppf(BELOW))
    np.testing.assert_allclose(np.exp(log_prob), peer.pmf(x), rtol=1e-10)
    np.testing.assert_allclose(survival, peer.sf(x), rtol=1e-9, atol=1e-15)
    assert law.expected() == pytest.approx(peer.mean())


@pytest.mark.parametrize("x64", [True, False], ids=["mixed", "float32"])
def test_binomial_at_every_size(x64):
    below = np.linspace(0.0005, 0.9995, 1000)
    with jax.enable_x64(x64):
        run = jax.jit(lambda n, p: jax.vmap(js.Binomial(n, p).draw)(narrow(below, 1 - below)))
        for n, p in [
            (0, 0.5),
            (5, 0.0),
            (5, 1.0),
            (119, 0.5),
            (130, 0.5),
            (790, 0.5),
            (900, 0.55),
            (1e5, 0.005),
            (1e6, 0.9),
        ]:
            count, slack = np.asarray(run(float(n), p)), 1e-6 if x64 else 1e-4
            assert np.all(stats.binom.cdf(count - 1, n, p) <= below + slack), (n, p)
            assert np.all(stats.binom.cdf(count, n, p) >= below - slack), (n, p)


@pytest.mark.parametrize("count", [3, 20])
def test_each_row_of_a_categorical_is_a_law_of_its_own(count):
    rows = np.random.default_rng(0).dirichlet(np.ones(count), (2, 3))
    uniforms = np.random.default_rng(1).random((2, 3))
    drawn = js.Categorical(rows).sample(uniforms)
    np.testing.assert_array_equal(drawn, (rows.cumsum(-1) < uniforms[..., None]).sum(-1))
    chances = np.take_along_axis(rows, np.asarray(drawn)[..., None], -1)[..., 0]
    np.testing.assert_allclose(np.exp(js.Categorical(rows).log_prob(drawn)), chances, rtol=1e-5)


def test_a_weight_of_zero_is_never_picked_even_at_an_edge():
    weights = np.float32(np.random.default_rng(0).random(400) * (np.arange(400) % 2))
    edges = np.cumsum(weights, dtype=float) / weights.sum(dtype=float)
    u = np.clip(edges[:, None] + np.arange(-20, 21) * 2e-8, 1e-9, 1 - 1e-9).ravel()
    assert np.all(weights[jax.jit(jax.vmap(pick, (None, 0)))(weights, narrow(u, 1 - u))] > 0)


@pytest.mark.parametrize("mode", [0.0, 1.0])
def test_triangular_with_its_mode_at_an_end(mode):
    law = js.Triangular(0.0, mode, 1.0)
    drawn, peak = jax.jit(lambda: (jax.vmap(law.draw)(narrow()), law.log_prob(mode)))()
    np.testing.assert_allclose(drawn, quantiles(stats.triang(mode)), atol=1e-6)
    assert peak == pytest.approx(np.log(2))


def test_multivariate_densities():
    mean, cov, x = np.array([1.0, -1.0]), np.array([[2.0, 0.6], [0.6, 0.5]]), np.array([0.3, 0.4])

    def both(cov):
        return js.MultivariateNormal(mean, cov).log_prob(x), js.MultivariateT(mean, cov, 4.0).log_prob(x)

    exact = stats.multivariate_normal(mean, cov).logpdf(x), stats.multivariate_t(mean, cov, 4).logpdf(x)
    flat = np.array([[4.0, 2.0], [2.0, 1.0]])
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(lambda: both(cov))(), exact)
        np.testing.assert_allclose(jax.jit(both)(cov), exact)
        on_line = js.MultivariateNormal(mean, flat).log_prob(mean + flat[0])
        assert float(on_line) == pytest.approx(stats.multivariate_normal(mean, flat, True).logpdf(mean + flat[0]))


@pytest.mark.parametrize("cov", [[[1e-10, 0], [0, 1e8]], [[0, 0], [0, 2]], [[4, 2], [2, 1]], [[0, 0], [0, 0]]])
def test_a_normal_vector_keeps_its_covariance_when_nearly_or_wholly_singular(cov):
    with jax.enable_x64():
        root = np.asarray(js.MultivariateNormal([0, 0], cov).sample(special.ndtr(np.eye(2))))
    np.testing.assert_allclose(root.T @ root, cov, rtol=1e-9, atol=1e-30)


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (js.Exponential, [0.0], "rate must be positive"),
        (js.Exponential, [np.nan], "rate = nan"),
        (js.Exponential, [INF], "finite"),
        (js.Exponential, ["fast"], "expected a number"),
        (js.Normal, [[0, 1], [1, 2, 3]], "shapes that do not match"),
        (js.Normal, [np.nan, 1], "mean must be finite"),
        (js.Gamma, [0.01, 1], "between 0.05 and 100000"),
        (js.Weibull, [0.01, 1], "at least 0.05"),
        (js.Erlang, [2.5, 1], "whole number"),
        (js.Uniform, [1, 1], "low must be below high"),
        (js.Triangular, [0, 2, 1], "low <= mode <= high"),
        (js.Beta, [0.01, 1], "a must be between 0.05 and 100000"),
        (js.Beta, [1, 2e5], "b must be between"),
        (js.Beta, [np.nan, 1], "a = nan"),
        (js.Beta, [2, 5, 1, 1], "low must be below high"),
        (js.Beta, [2, 5, 0, INF], "high must be finite"),
        (js.Beta, [2, [1, 0.2]], "b is so small that over 1 draw in 5,000 would round to high"),
        (js.Beta, [0.3, 2, 1e6, 1e6 + 1], "a is so small .* round to low"),
        (js.TruncatedNormal, [0, 1, 40], "within 30 sd"),
        (js.TruncatedNormal, [0, 1, np.nan], "low = nan"),
        (js.Hyperexponential, [[0.5, 0.5], [1]], "^Hyperexponential has 2 probs but 1 rates"),
        (js.Hyperexponential, [[0.5, 0.6], [1, 2]], "sum to one"),
        (js.Categorical, [[1.5, -0.5]], "between 0 and 1"),
        (js.Categorical, [1.0], "list"),
        (js.Categorical, [[[0.5, 0.5], [0.5, 0.6]]], "sum to one"),
        (js.Binomial, [2.5, 0.5], "whole number"),
        (js.Geometric, [0.0], "between 1e-07 and 1"),
        (js.Bernoulli, [np.nan], "probability"),
        (js.Poisson, [2e6], "between 0 and 1e"),
        (js.Empirical, [[]], "at least one"),
        (js.Empirical, [[1, np.nan]], "finite"),
        (js.MultivariateNormal, [[0, 0], [[1, 2], [2, 1]]], "semidefinite"),
        (js.MultivariateNormal, [[0, 0], [[-1e-12, 0], [0, 1]]], "semidefinite"),
        (js.MultivariateNormal, [[0, 0], [[1, 0.5], [0, 1]]], "symmetric"),
        (js.MultivariateNormal, [[0, 0], [[1, np.nan], [np.nan, 1]]], "finite"),
        (js.MultivariateNormal, [[0, 0], [1, 1]], "n by n"),
        (js.MultivariateT, [[0], [[1]], 0], "df must be"),
        (js.Schedule, [[0, 0], 1], "at least one"),
        (js.Schedule, [[1, -1], 1], "zero or more"),
        (js.Schedule, [1, 1], "list of rates"),
        (js.Threshold, [js.Exponential(1), np.nan], "level must be a number"),
        (js.Threshold, [js.Exponential(1), [1, 2]], "^a threshold's level"),
        (js.Threshold, [1.0, 1.0], "js.Deterministic"),
        (js.FromNumPyro, [3.0], "^FromNumPyro needs"),
    ],
)
def test_bad_parameters_are_refused(make, arguments, words):
    with pytest.raises(js.InputError, match=words):
        make(*arguments)


@pytest.mark.parametrize("make", [js.Gamma, js.Weibull])
def test_a_shape_whose_draws_underflow_fails_its_check_in_float32(make):
    passes = jax.jit(lambda shape: make(shape, 1.0).checks()[0].holds)
    assert not passes(0.1)
    with jax.enable_x64():
        assert passes(0.1)
