import jax
import numpy as np
import pytest
from scipy import stats

import jaxsens as js
from jaxsens.jaxprs.dependence import Dependence, propagate
from jaxsens.jaxprs.program import Program

dist = pytest.importorskip("numpyro.distributions")
Affine, Exp = dist.transforms.AffineTransform, dist.transforms.ExpTransform


def through(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


@pytest.mark.parametrize(
    ("make", "peer", "support_moves"),
    [
        (lambda a: dist.Gumbel(a, 2.0), lambda a: stats.gumbel_r(a, 2), False),
        (lambda a: dist.LogNormal(0.0, a), stats.lognorm, False),
        (lambda a: dist.Pareto(2.0, a), lambda a: stats.pareto(a, 0, 2), False),
        (lambda a: through(dist.Normal(), Affine(a, -a)), lambda a: stats.norm(a, a), False),
        (lambda a: through(dist.Normal(), Affine(0.0, a), Exp()), stats.lognorm, False),
        (lambda a: dist.Uniform(0.0, a), lambda a: stats.uniform(0, a), True),
        (lambda a: dist.Pareto(a, 2.0), lambda a: stats.pareto(2, 0, a), True),
        (lambda a: through(dist.Exponential(), Affine(a, 1.0)), stats.expon, True),
        (lambda a: through(dist.Uniform(0.0, a), Affine(0.0, -1.0)), lambda a: stats.uniform(-a, a), True),
        (lambda a: through(dist.Normal(), Exp(), Affine(a, 1.0)), lambda a: stats.lognorm(1, a), True),
        (lambda a: through(dist.Uniform(0.0, a), Exp()), lambda a: stats.loguniform(1, np.exp(a)), True),
    ],
)
def test_law(make, peer, support_moves):
    u = np.array([1e-6, 0.3, 0.9, 1 - 1e-6])
    x = peer(1.5).ppf(u)

    @jax.jit
    def everything(a):
        law = js.FromNumPyro(make(a))
        draws = jax.jvp(lambda a: js.FromNumPyro(make(a)).sample(u), (a,), (1.0,))
        return draws, law.log_prob(x), law.survival(x), law.bounds()

    with jax.enable_x64():
        (drawn, tangents), log_prob, survival, bounds = jax.device_get(everything(1.5))
        edges = propagate(
            Program.trace(lambda a: js.FromNumPyro(make(a)).bounds(), 1.5), [Dependence(moves=frozenset([0]))]
        )
    np.testing.assert_allclose(drawn, x, rtol=1e-6)
    np.testing.assert_allclose(tangents, (peer(1.5001).ppf(u) - peer(1.4999).ppf(u)) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(log_prob, peer(1.5).logpdf(x), atol=1e-8)
    np.testing.assert_allclose(survival, 1 - u, rtol=1e-6)
    np.testing.assert_allclose(bounds, peer(1.5).support())
    assert any(edge.any for edge in edges) == support_moves


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dist.Poisson(1.0), "^NumPyro's Poisson is discrete"),
        (lambda: dist.Dirichlet(np.ones(2)), "multivariate"),
        (lambda: dist.Normal(0.0, -1.0, validate_args=False), "scale must satisfy"),
        (lambda: dist.VonMises(0.0, 1.0), "no usable icdf"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(js.InputError, match=words):
        js.FromNumPyro(make()).sample(0.5)
