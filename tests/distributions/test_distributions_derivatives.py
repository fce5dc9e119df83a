"""Each way of differentiating E g(X), against quadrature.

Every comparison allows 5 standard errors: a false alarm has chance 6e-7 each, and under 1e-3 in all.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from scipy import integrate, stats
from support import assert_measure, one_draw, recursion

import jaxsens as js
from jaxsens.distributions.base import Unit
from jaxsens.distributions.clocks import NOTHING, Finish, Race
from studies.compilers import MOST, distance

N = 30_000


def units(shape, seed):
    u = np.random.default_rng(seed).random((N, *shape))
    return Unit(*(np.minimum(side, 1 - 2.0**-24).astype(np.float32) for side in (u, 1 - u)))


def agree(samples, exact, largest_stderr=0.03):
    samples = np.asarray(samples, float)
    stderr = samples.std(0) / np.sqrt(len(samples))
    assert np.all(stderr < largest_stderr)
    assert np.all(abs(samples.mean(0) - exact) <= 5 * stderr + 1e-5), (samples.mean(0), exact, stderr)


def gradient(function, params):
    return np.array([(function(params + h) - function(params - h)) / 2e-4 for h in 1e-4 * np.eye(len(params))])


def estimates(make, g, params, methods, x64=True):
    """For each method, one estimate of the gradient from each draw."""

    def one(p, unit, spare):
        x = make(p).draw(unit)

        def split_terms(critical):
            def total(p):
                if (choices := make(p).choices(x, spare, critical)) is None:
                    return 0 * p[0]
                jumps = jnp.array([g(a) - g(b) for a, b in map(choices.outcomes, range(len(choices.masses)))])
                # A term with no mass is never followed.
                return choices.coefficients @ stop_gradient(jumps * (choices.masses > 0)) + 0 * p[0]

            return jax.jacfwd(total)(p)

        def pathwise():
            return jax.jacfwd(lambda p: g(make(p).draw(unit)))(p)

        ways = {
            "ipa": pathwise,
            "lr": lambda: g(x) * jax.jacfwd(lambda p: make(p).log_prob(x).sum())(p),
            "wd": lambda: split_terms(False),
            "spa": lambda: pathwise() + split_terms(True),
        }
        return [ways[method]() for method in methods.split()]

    with jax.enable_x64(x64):
        noise = units(make(params).noise_shape, 1), units((), 2)
        return jax.device_get(jax.jit(jax.vmap(one, (None, 0, 0)))(params, *noise))


def bump(x):
    return (1 / (1 + (x - 0.7) ** 2)).sum()


def mean_of(peer, g=lambda x: 1 / (1 + (x - 0.7) ** 2)):
    """E g(X), by Gauss-Hermite quadrature in the normal score."""
    z, weights = np.polynomial.hermite_e.hermegauss(201)
    kept = abs(z) < 8
    return weights[kept] @ g(peer.ppf(stats.norm.cdf(z[kept]))) / weights.sum()


def over_counts(weights):
    return weights @ (1 / (1 + (np.arange(len(weights)) - 0.7) ** 2)) / weights.sum()


def mixture(p):
    return p[:2] @ [mean_of(stats.expon(scale=1 / rate)) for rate in p[2:]] / p[:2].sum()


def schedule(p):
    edges = np.r_[0, np.cumsum(np.tile(p[:3], 40))] * 0.5
    arrivals = lambda t: np.interp(t, 0.5 * np.arange(121), edges)  # noqa: E731
    x = np.linspace(0, 50, 200_001)
    slope = -2 * (x - 0.7) / (1 + (x - 0.7) ** 2) ** 2
    return integrate.trapezoid(slope * np.exp(arrivals(1.2) - arrivals(1.2 + x)), x)


SMOOTH, COUNTS = "ipa lr wd", "lr wd spa"
LAWS = {
    "exponential": (lambda p: js.Exponential(*p), lambda p: mean_of(stats.expon(0, 1 / p[0])), [0.7], SMOOTH),
    "exponentials": (js.Exponential, lambda p: sum(mean_of(stats.expon(0, 1 / r)) for r in p), [0.7, 2], SMOOTH),
    "weibull": (lambda p: js.Weibull(*p), lambda p: mean_of(stats.weibull_min(p[0], 0, p[1])), [1.6, 2], SMOOTH),
    "gamma": (lambda p: js.Gamma(*p), lambda p: mean_of(stats.gamma(p[0], 0, p[1])), [2.5, 0.6], SMOOTH),
    "beta": (lambda p: js.Beta(*p, 0, 2), lambda p: mean_of(stats.beta(*p, 0, 2)), [0.6, 0.3], SMOOTH),
    "erlang": (lambda p: js.Erlang(3, *p), lambda p: mean_of(stats.gamma(3, 0, 1 / p[0])), [1.5], "wd"),
    "normal": (lambda p: js.Normal(*p), lambda p: mean_of(stats.norm(*p)), [1.2, 0.8], SMOOTH),
    "lognormal": (
        lambda p: js.LogNormal(*p),
        lambda p: mean_of(stats.lognorm(p[1], 0, np.e ** p[0])),
        [0.3, 0.5],
        "wd",
    ),
    "pareto": (lambda p: js.Pareto(*p, 1.0), lambda p: mean_of(stats.pareto(*p)), [2.5], SMOOTH),
    "truncated": (
        lambda p: js.TruncatedNormal(*p, low=0.0),
        lambda p: mean_of(stats.truncnorm(-p[0] / p[1], np.inf, *p)),
        [1.2, 0.8],
        "wd",
    ),
    "mixture": (lambda p: js.Hyperexponential(p[:2], p[2:]), mixture, [0.3, 0.7, 0.5, 2], SMOOTH),
    "schedule": (lambda p: js.Schedule(p, 0.5, now=1.2), schedule, [0.5, 2, 1], SMOOTH),
    "bernoulli": (js.Bernoulli, lambda p: sum(over_counts(np.array([1 - q, q])) for q in p), [0.3, 0.6], COUNTS),
    "categorical": (js.Categorical, over_counts, [0.2, 0.5, 0.3], COUNTS),
    "rows of categories": (
        lambda p: js.Categorical(p.reshape(2, 2)),
        lambda p: over_counts(p[:2]) + over_counts(p[2:]),
        [0.2, 0.8, 0.6, 0.4],
        COUNTS,
    ),
    "binomial": (
        lambda p: js.Binomial(np.array([4, 2]), p),
        lambda p: sum(over_counts(stats.binom.pmf(range(5), *pair)) for pair in zip([4, 2], p, strict=True)),
        [0.3, 0.7],
        COUNTS,
    ),
    "geometric": (lambda p: js.Geometric(*p), lambda p: over_counts(stats.geom.pmf(range(99), *p)), [0.4], COUNTS),
    "many categories": (js.Categorical, over_counts, [0.05] * 20, "lr wd"),
    "poisson": (lambda p: js.Poisson(*p), lambda p: over_counts(stats.poisson.pmf(range(60), *p)), [2.0], COUNTS),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"), [*((name, True) for name in LAWS), ("mixture", False), ("schedule", False), ("normal", False)]
)
def test_every_method_differentiates_the_mean(name, x64):
    make, exact, params, methods = LAWS[name]
    params = np.array(params, float)
    for samples in estimates(make, bump, params, methods, x64):
        agree(samples, gradient(exact, params))


@pytest.mark.slow
def test_vectors():
    def cov(p):
        return jnp.array([[p[1], p[2]], [p[2], 1.0]])

    def scale(p):
        return np.sqrt(p[1] + 2 * p[2] + 1)

    params = np.array([0.2, 0.5, 0.3, 5.0])
    for make, peer in [
        (lambda p: js.MultivariateNormal([p[0], 0], cov(p)), lambda p: stats.norm(p[0], scale(p))),
        (lambda p: js.MultivariateT([p[0], 0], cov(p), p[3]), lambda p: stats.t(p[3], p[0], scale(p))),
    ]:
        for samples in estimates(make, lambda x: bump(x.sum()), params, "ipa wd"):
            agree(samples, gradient(lambda p, peer=peer: mean_of(peer(p)), params))


@pytest.mark.slow
@pytest.mark.parametrize("censored", [False, True])
def test_threshold(censored):
    def exact(p, level):
        peer, seen = stats.weibull_min(p[0], 0, p[1]), (lambda x: min(x, level)) if censored else (lambda x: x)
        below = integrate.quad(lambda x: np.sin(x) * peer.pdf(x), 0, level)[0]
        return below + integrate.quad(lambda x: (2 + seen(x)) * peer.pdf(x), level, np.inf)[0]

    def g(x):
        return jnp.where(x.above, 2 + x.value, jnp.sin(x.value))

    params = np.array([1.6, 2.0, 1.5])
    (samples,) = estimates(lambda p: js.Threshold(js.Weibull(*p[:2]), p[2], censored), g, params, "spa")
    agree(samples, gradient(lambda p: exact(p, p[2]), params))
    for samples in estimates(lambda p: js.Threshold(js.Weibull(*p), 1.5, censored), g, params[:2], "lr wd"):
        agree(samples, gradient(lambda p: exact(p, 1.5), params[:2]))


BETA = {"a": 2.0, "b": 3.0, "low": 0.5, "high": 2.5}


def beta_tail(p):
    return stats.beta.sf(1.2, p[0], p[1], p[2], p[3] - p[2])


def assert_beta_tail(measure):
    values = np.array(list(BETA.values()))
    assert_measure(measure, beta_tail(values), **dict(zip(BETA, gradient(beta_tail, values), strict=True)))


@pytest.mark.slow
def test_a_threshold_on_a_beta_under_llvm():
    study = recursion(lambda p: {"x": js.Threshold(js.Beta(**p), 1.2)}, lambda p, state, d: (state, 1.0 * d["x"].above))
    assert_beta_tail(js.estimate(study, BETA, method="spa", samples=50_000, compiler="llvm")["y"])


@pytest.mark.slow
def test_a_beta_is_the_same_under_both_compilers():
    study = one_draw(lambda p: js.Beta(**p), x=js.Mean("x"), tail=js.Probability("x", at_least=1.2))
    llvm, xla = (js.estimate(study, BETA, method="kernel", samples=200_000, compiler=own) for own in ("llvm", "xla"))
    assert distance(llvm, xla) < MOST and not any("XLA" in note for note in llvm.notes)
    assert_measure(llvm["x"], 1.3, a=0.24, b=-0.16, low=0.6, high=0.4)
    assert_beta_tail(llvm["tail"])
    with pytest.raises(js.MethodError):  # a score cannot see the support move
        js.estimate(study, BETA, method="lr", wrt="high")


def test_threshold_on_a_count():
    make, params = lambda p: js.Threshold(js.Poisson(*p), 2.5), np.array([2.0])
    for samples in estimates(make, lambda x: 1.0 * x.above, params, "lr wd"):
        agree(samples, stats.poisson.pmf(2, 2.0))
    assert not make(params).critical_splits(None, None)


@pytest.mark.slow
def test_a_race_is_rebased_on_the_transition_that_a_policy_trades_with():
    race, half = Race((1.0, 0.5, 1.5)), Unit(jnp.float32(0.5), jnp.float32(0.5))
    choices = race.choices(Finish(jnp.asarray(1.0), 0), half, False)
    for slopes, kept, minus in [([0, 2, -2, 0], [0, 0, -2, 0], 1), ([0, 2, 1, -3], [0, 2, 1, 0], NOTHING)]:
        rebased, found = race.rebased(choices, jnp.array(slopes, float))
        assert found.tolist() == kept and [side.winner for side in rebased.outcomes(2)] == [2, minus]


def test_race_to_a_horizon():
    """The reward is 1 or 3 for the first event before time 0.8, by its kind."""

    def exact(p):
        return p @ [1, 3] / p.sum() * -np.expm1(-0.8 * p.sum())

    params, make = np.array([0.5, 1.0]), lambda p: Race((p[0], p[1])).until(0.8)
    (samples,) = estimates(make, lambda x: jnp.array([1.0, 3.0, 0.0])[x.winner], params, "lr")
    agree(samples, gradient(exact, params))

    def from_here(x):  # after a null event the race goes on
        return jnp.array([1.0, 3.0, 3.5 / 1.5 * -jnp.expm1(-1.5 * (0.8 - x.wait))])[x.winner]

    agree(estimates(make, from_here, params, "wd")[0], gradient(exact, params))


@pytest.mark.parametrize("count", [3, 18])
def test_coupled_races_keep_their_own_rates(count):
    first, second = np.resize([1.0, 0.0, 2.0], count), np.resize([0.5, 1.0, 0.0], count)
    with jax.enable_x64():
        pair = jax.jit(jax.vmap(lambda u: Race(tuple(first)).draw_pair(Race(tuple(second)), u, u)))(units((2,), 3))
    total = np.maximum(first, second).sum()
    for (wait, winner), rates in zip(jax.device_get(pair), (first, second), strict=True):
        agree(wait, 1 / total)
        agree(winner[:, None] == np.arange(count), rates / total)
        assert np.all(rates[winner[winner != NOTHING]] > 0)


def test_a_race_without_rates_never_ends():
    race = Race((0.0, 0.0))
    finish = jax.jit(race.draw)(Unit(np.full(2, 0.5), np.full(2, 0.5)))
    assert (finish.wait, finish.winner, race.log_prob(finish)) == (np.inf, NOTHING, 0)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("now", [0.0, 7.3])
def test_schedule_skips_quiet_periods_and_starts_over(now, x64):
    rates, times = np.array([0.0, 1.0, 0.0, 0.5, 0.0]), np.array([0.3, 1.1, 2.6, 4.9])
    law = js.Schedule(rates, 0.5, now)
    with jax.enable_x64(x64):
        x, survival = jax.device_get(jax.jit(lambda u: (jax.vmap(law.draw)(u), law.survival(times)))(units((), 4)))
    arrivals = np.interp(now + np.r_[0, times], 0.5 * np.arange(51), np.r_[0, np.cumsum(np.tile(rates, 10))] / 2)
    exact = np.exp(arrivals[0] - arrivals[1:])
    np.testing.assert_allclose(survival, exact, rtol=1e-5)
    agree(x[:, None] > times, exact)
    nearby = (now + x.astype(float)[:, None] + [-1e-5, 1e-5]) // 0.5 % 5
    assert np.all(rates[nearby.astype(int)].max(1) > 0)
    assert not np.all(law.pathwise_checks()[0].holds)


def test_a_censored_schedule_ignores_rates_beyond_the_horizon():
    make, params = lambda p: js.Schedule(p, 1.0).until(1.5), np.array([0.5, 1.0, 2.0])
    for samples in estimates(make, lambda x: 1.0 * (x > 1.5), params, "lr wd"):
        agree(samples, -np.exp(-1.0) * np.array([1, 0.5, 0]))
        assert not samples[:, 2].any()
