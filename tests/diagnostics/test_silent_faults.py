"""Models on which a tight interval would lie round a wrong number. Each must be right, refused or warned of."""

import random
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LIGHT, MM1, assert_close, assert_measure, of_normal, one_draw, recursion, warned

import jaxsens as js


def wearing(p, state, drawn):
    """At g = 0 the state forgets quickly, but its derivative takes thousands of steps."""
    load = 0.5 * state[0] + 0.5 * drawn["x"]
    return jnp.array([load, 5 + 0.999 * (state[1] - 5) + 0.001 * p["g"] * p["h"] * load]), load + state[1]


WEAR = recursion(lambda p: {"x": js.Exponential(p["r"])}, wearing, np.array([1.0, 5.0]), js.SteadyState())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipa", "lr", "fd"])
def test_a_derivative_that_remembers_longer_than_the_state(method):
    result = js.estimate(WEAR, {"g": 0.0, "h": 1.0, "r": 1.0}, wrt="g", method=method, samples=500)
    assert_close(result["y"].derivative("g"), 1.0, precision=1e-3)


@pytest.mark.slow
def test_a_second_derivative_that_remembers_longer_than_the_first():
    result = js.estimate(WEAR, {"g": 0.0, "h": 0.0, "r": 1.0}, wrt=["g", "h"], order=2, samples=500)
    assert_close(result["y"].derivative("g", "h"), 1.0, precision=1e-3)


@pytest.mark.slow
def test_a_derivative_that_never_settles():
    def step(p, state, drawn):
        return (drawn["x"], state[1] + p["g"]), sum(state)

    study = recursion(lambda p: {"x": js.Exponential(1.0)}, step, (0.0, 0.0), js.SteadyState(max_steps=2**14))
    with pytest.raises(js.MethodError, match="its derivative had not"):
        js.estimate(study, {"g": 0.0})


def with_key(p, key, drawn):
    key, own = jax.random.split(key)
    return key, drawn["x"] + jax.random.normal(own)


def noisy(noise, start=0.0):
    return recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s, d["x"] + s + noise(d)), start)


GENERATOR = np.random.default_rng(0)
SHARED_NOISE = {
    "a key in the state": recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, with_key, jax.random.PRNGKey(0)),
    "a typed key": recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, with_key, jax.random.key(0)),
    "a seed from a counter": recursion(
        lambda p: {"x": js.Normal(p["m"], 1.0)}, lambda p, n, d: (n + 1, jax.random.gamma(jax.random.key(n), 2.0)), 0
    ),
    "numpy": noisy(lambda d: np.random.normal()),
    "a generator": noisy(lambda d: GENERATOR.normal(size=3).sum()),
    "python": noisy(lambda d: random.random()),
    "within a loop": noisy(lambda d: jax.lax.fori_loop(0, 2, lambda _, x: x + GENERATOR.normal(), d["x"])),
    "at the start": noisy(lambda d: 0.0, lambda p: GENERATOR.normal()),
    "in a law": recursion(lambda p: {"x": js.Normal(p["m"], GENERATOR.uniform(1, 2))}, lambda p, s, d: (s, d["x"])),
}


@pytest.mark.parametrize("name", SHARED_NOISE)
def test_noise_from_outside_the_draws_is_refused(name):
    with pytest.raises(js.InputError, match=r"every path .*would share"):
        js.estimate(SHARED_NOISE[name], {"m": 0.0})


@pytest.mark.slow
def test_a_fixed_key_is_warned_of_and_one_made_from_a_draw_is_not():
    key = jax.random.key(0)
    for study in noisy(lambda d: jax.random.normal(key)), noisy(lambda d: 0.0, lambda p: jax.random.normal(key)):
        assert warned(js.estimate(study, {"m": 0.0}, samples=100), "test_silent_faults.py, line")
    seeded = recursion(
        lambda p: {"u": js.Uniform(0, 2**30)},
        lambda p, s, d: (s, p["m"] * jax.random.normal(jax.random.key(d["u"].astype(int))) ** 2),
    )
    result = js.estimate(seeded, {"m": 2.0}, samples=20_000)
    assert_measure(result["y"], 2.0, m=1.0)
    built = js.Study(lambda p: MM1.model(p | {"mu": 1 + jax.random.uniform(key)}), js.Steps(3), MM1.measures)
    assert not result.warnings and not js.estimate(built, LIGHT, wrt="lam", samples=5000).warnings


@pytest.mark.parametrize("method", ["ipa", "fd"])
@pytest.mark.parametrize(
    "function",
    [lambda x: x + 1e9 * jnp.maximum(x - 7, 0), lambda x: jax.nn.sigmoid((x - 7) * 1e3)],
    ids=["kink", "steep"],
)
def test_a_derivative_that_never_varied(function, method):
    result = js.estimate(of_normal(function), {"m": 0.0}, method=method, samples=5000)
    assert any("d y / d m" in text and "never varied" in text for text in result.warnings), result


def test_a_derivative_that_cannot_vary_is_not_doubted():
    study = recursion(lambda p: {"x": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s, 3 * d["x"] / 2 + p["c"] ** 2))
    result = js.estimate(study, {"m": 1.0, "c": 2.0}, samples=5000)
    assert [row.stderr for row in result.rows[1:]] == [0, 0] and not result.warnings


def with_rare(law, effect):
    return recursion(
        lambda p: {"rare": law, "x": js.Exponential(p["r"])}, lambda p, s, d: (s, d["x"] + effect(d["rare"]))
    )


def with_rare_transition(p):
    return js.CTMC({"n": 0}, {"birth": js.Transition(p["r"], {"n": 1}), "flood": js.Transition(1e-9, {"n": 1e9})})


def with_rare_route(p):
    desk = js.Station(js.Exponential(2.0), interarrival=js.Exponential(p["r"]), routing={"court": 1e-9})
    return js.Network({"desk": desk, "court": js.Station(js.Exponential(2e-9))})


RARE = {
    "1 in draw 'rare'[2]": with_rare(js.Bernoulli([0.5, 0.5, 1e-9]), lambda x: 1e9 * x[2]),
    "0 in draw 'rare'": with_rare(js.Bernoulli(1 - 1e-9), lambda x: 1e9 * (1 - x)),
    "category 40": with_rare(js.Categorical([(1 - 1e-9) / 40] * 40 + [1e-9]), lambda x: 1e9 * (x == 40)),
    "a count above zero": with_rare(js.Poisson(1e-9), lambda x: 1e9 * x),
    "phase 1": with_rare(js.Hyperexponential([1 - 1e-9, 1e-9], [1.0, 1e-9]), lambda x: x),
    "a value above the level": with_rare(js.Threshold(js.Exponential(1.0), 20.0), lambda x: 1e9 * x.above),
    "transition 'flood'": js.Study(with_rare_transition, js.Time(1.0), {"n": js.Final("n")}),
    "transition 'flood' in draw 'clocks'": js.Study(with_rare_transition, js.Time(1.0), {"n": js.Mean("n")}),
    "draw 'desk.route'": js.Study(with_rare_route, js.SteadyState(), {"n": js.Mean("number")}),
}


@pytest.mark.slow
@pytest.mark.parametrize("outcome", RARE)
def test_a_declared_outcome_that_was_never_drawn(outcome):
    result = js.estimate(RARE[outcome], {"r": 1.0}, samples=5000)
    assert any(outcome in text and "never drawn" in text for text in result.warnings), result


@pytest.mark.slow
def test_a_run_goes_on_for_an_outcome_within_reach_and_ignores_an_impossible_one():
    result = js.estimate(with_rare(js.Bernoulli(2e-6), lambda x: 5e5 * x), {"r": 1.0}, order=0)
    assert_close(result["y"].value, 2.0, precision=0.1)
    assert not js.estimate(with_rare(js.Categorical([0.5, 0, 0.5]), abs), {"r": 1.0}, samples=5000).warnings


def stock(cost, law=None):
    return recursion(lambda p: {"n": law or js.Poisson(p["mean"])}, lambda p, s, d: (s, cost(p["S"], d["n"])))


def with_servers(p):
    leave = js.Transition(lambda x: jnp.minimum(x["n"], p["S"]), {"n": -1})
    return js.CTMC({"n": 6}, {"come": js.Transition(p["mean"], {"n": 1}), "leave": leave})


def with_fixed_times(p):
    return js.Queue(js.Empirical([6.0, 12.0]), js.Deterministic(p["S"]))


KINKED = {
    "relu": stock(lambda s, n: jax.nn.relu(s - n) + 9 * jax.nn.relu(n - s)),
    "abs": stock(lambda s, n: abs(s - n)),
    "sort": stock(lambda s, n: jnp.sort(jnp.array([s, n, 1.0]))[2]),
    "in a loop": stock(lambda s, n: jax.lax.fori_loop(0, 2, lambda _, x: jnp.minimum(x, s), n)),
    "an atom that a kink made": stock(lambda s, x: jnp.maximum(jnp.minimum(x, 6), s), js.Exponential(0.2)),
    "no draw at all": stock(lambda s, n: n + jnp.maximum(s, 6)),
    "on the way to a comparison": stock(lambda s, x: 1.0 * (x > jnp.maximum(s, 6)), js.Exponential(0.2)),
    "a rate": js.Study(with_servers, js.Time(1.0), {"y": js.Final("n")}),
    "a built-in model": js.Study(with_fixed_times, js.Steps(5), {"y": js.Mean("wait")}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_that_paths_hit(name):
    at, beside = (js.estimate(KINKED[name], {"S": s, "mean": 4.0}, samples=100_000) for s in (6.0, 6.5))
    assert [text.partition(":")[0] for text in at.warnings if "kink" in text] == ["d y / d S does not exist"]
    assert not warned(beside, "kink")


def test_a_smooth_minimum_is_no_kink():
    study = stock(lambda s, n: n + jnp.maximum(s, 0) * (s - 6) ** 2 + jnp.maximum(s - 6, 0) ** 2)
    assert not js.estimate(study, {"S": 6.0, "mean": 4.0}, samples=5000).warnings


def test_a_count_in_a_chain_has_no_derivative_but_an_amount_has():
    def chain(p):
        die = js.Transition(lambda s: s["x"], {"x": -1, "cash": p["fee"]})
        return js.CTMC(
            {"x": p["start"], "cash": p["cash"]}, {"die": die, "burst": js.Transition(1.0, {"x": p["size"]})}
        )

    study = js.Study(chain, js.Time(1.0), {"cash": js.Final("cash")})
    params = {"start": 2.0, "size": 1.0, "cash": 0.5, "fee": 1.0}
    for name in ("start", "size"):
        with pytest.raises(js.MethodError, match="A count has no derivative"):
            js.estimate(study, params, wrt=name)
    deaths = 2 - np.exp(-1)
    assert_measure(js.estimate(study, params, wrt=["cash", "fee"])["cash"], 0.5 + deaths, cash=1, fee=deaths)


def test_a_chance_that_underflows_before_its_slope_is_no_edge():
    def laws(p):
        return {"likely": js.Bernoulli(p["k"] * 1e19), "never": js.Bernoulli(p["k"] * 1e-305)}

    study = recursion(laws, lambda p, state, drawn: (state, drawn["likely"] + drawn["never"]), horizon=js.Steps(1))
    assert_close(js.estimate(study, {"k": 3e-20}, method="lr", samples=20_000)["y"].grad["k"], 1e19)


@pytest.mark.slow
def test_a_derivative_that_is_zero_but_for_rounding_has_no_kink():
    """A floating lookback is linear in the spot."""

    def step(p, state, drawn):
        price = state[0] * jnp.exp(0.05 * drawn["z"])
        return (price, jnp.minimum(state[1], price)), price - jnp.minimum(state[1], price)

    study = recursion(
        lambda p: {"z": js.Normal(0.0, 1.0)}, step, lambda p: (p["spot"], p["spot"]), js.Steps(12), y=js.Final("y")
    )
    result = js.estimate(study, {"spot": 100.0}, order=2, samples=20_000)
    assert abs(result["y"].derivative("spot", "spot").estimate) < 1e-12 and not result.warnings


@pytest.mark.slow
def test_every_pair_of_phantoms_that_is_left_out_is_told_of():
    def step(p, state, drawn):
        """On one path in 700 the gap's slope is NaN: the root is taken at zero, in a loop that hides it."""
        positive = jnp.maximum(drawn["z"][1] + 3, 0)
        root = jax.lax.fori_loop(0, 100, lambda i, x: jnp.sqrt(positive + 0 * x), positive)
        return state, 1.0 * (drawn["z"][0] + root > p["level"])

    study = recursion(lambda p: {"z": js.Normal(jnp.zeros(2), 1.0)}, step)
    assert warned(js.estimate(study, {"level": 1.0}, method="spa", samples=1_000_000), "were left out")


def test_a_root_at_zero_hides_no_boundary():
    def step(p, state, drawn):
        return state, 1.0 * (drawn["z"][0] + jnp.sqrt(jnp.maximum(drawn["z"][1], 0)) ** 4 > p["level"])

    study = recursion(lambda p: {"z": js.Normal(jnp.zeros(2), 1.0)}, step)
    result, z = js.estimate(study, {"level": 0.0}, method="spa", samples=1_000_000), np.linspace(-8, 8, 16001)
    exact = -np.trapezoid(np.exp(-(z**2 + np.maximum(z, 0) ** 4) / 2), z) / (2 * np.pi)
    assert_close(result["y"].derivative("level"), exact)
    assert not result.warnings


class Rounded(js.Distribution):
    scale: float

    def transform(self, unit):
        return jnp.floor(self.scale * unit.exponential())


def in_a_long_loop(x):
    return jax.lax.fori_loop(0, 100, lambda i, total: total + (x > i / 100), 0.0)


def of_uniform(function):
    """The parameter moves the ends of the support, so the draw's score cannot serve."""
    return recursion(lambda p: {"u": js.Uniform(-2.0, 2.0)}, lambda p, state, d: (state, function(p["m"] + d["u"])))


REFUSALS = {
    "in a loop of over 64 turns": of_uniform(in_a_long_loop),
    "inside a while loop": of_uniform(lambda x: jax.lax.while_loop(lambda y: y < 3, lambda y: y + 1, x)),
    "inside a distribution's transform": one_draw(lambda p: Rounded(p["m"])),
    "in init": recursion(
        lambda p: {"z": js.Normal(0.0, 1.0)},
        lambda p, state, drawn: (state, state + drawn["z"]),
        lambda p: jnp.floor(p["m"]),
    ),
    "No continuous draw moves": recursion(
        lambda p: {"n": js.Poisson(2.0)}, lambda p, state, drawn: (state, 1.0 * (drawn["n"] > p["m"]))
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_gives_the_true_cause(cause):
    with pytest.raises(js.MethodError, match=cause) as refusal:
        js.estimate(
            REFUSALS[cause], {"m": 1.5}, method="spa" if "loop" in cause or "inside" in cause else "auto", samples=1000
        )
    assert cause.startswith("No") or not re.search("no continuous draw|no density", str(refusal.value).lower())
