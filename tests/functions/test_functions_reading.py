"""What is read from a plain function's trace: its draws, its steps and its keys. Nothing here is simulated."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax import random as jr

import jaxsens as js
from jaxsens.functions.translation import translated
from jaxsens.parameters import Layout
from jaxsens.planning.binding import bind


def steps_of(function):
    return translated(function, Layout.of(0.5)[0]).steps


def kinds_of(function):
    return [draw.node.family.name for draw in steps_of(function).draws.values()]


def weights(p):
    return jnp.array([p, 1.0, 2.0])


@jax.jit
def _normal(key):
    return jr.uniform(key) ** 2


SAMPLERS = {
    "uniform": (lambda p, key: jr.uniform(key, (2, 3), minval=p, maxval=2), "uniform"),
    "normal": (lambda p, key: jr.normal(key, (3,)), "normal"),
    "exponential": (lambda p, key: jr.exponential(key), "exponential"),
    "gamma": (lambda p, key: jr.gamma(key, p, (2,)), "gamma"),
    "beta": (lambda p, key: jr.beta(key, p, 2.0), "gamma gamma"),
    "lognormal": (lambda p, key: jr.lognormal(key, p), "normal"),
    "t": (lambda p, key: jr.t(key, 4 + p), "gamma normal"),
    "bernoulli": (lambda p, key: jr.bernoulli(key, p, (4,)), "bernoulli"),
    "binomial": (lambda p, key: jr.binomial(key, 5, p, (2,)), "binomial"),
    "poisson": (lambda p, key: jr.poisson(key, weights(p)), "poisson"),
    "geometric": (lambda p, key: jr.geometric(key, p), "geometric"),
    "categorical": (lambda p, key: jr.categorical(key, jnp.outer(weights(p), weights(p)), axis=0), "categorical"),
    "choice": (lambda p, key: jr.choice(key, 3, (5,), p=weights(p)), "categorical"),
    "randint": (lambda p, key: jr.randint(key, (), 0, 7), "bits bits"),
    "permutation": (lambda p, key: jr.permutation(key, 4), "bits"),
    "multivariate normal": (lambda p, key: jr.multivariate_normal(key, weights(p), jnp.eye(3)), "normal"),
    "a uniform below a level": (lambda p, key: (1 + p) * jr.uniform(key) < p, "bernoulli"),
    "a logarithm of a uniform": (lambda p, key: -jnp.log(1 - jr.uniform(key)), "exponential"),
    "a uniform for two decisions": (lambda p, key: (jr.uniform(key) < weights(p) / 3).sum(), "uniform"),
    "the parts of a pair": (
        lambda p, key: jnp.log((u := jr.uniform(key, (2,)))[0]) * (u[1] < p),
        "bernoulli exponential",
    ),
    "a search past the total": (
        lambda p, key: jnp.searchsorted(weights(p).cumsum(), jr.uniform(key) * (weights(p).sum() + 1e-12)),
        "uniform",
    ),
    "an empty draw, and a message": (lambda p, key: jax.debug.print("{}", p) or jr.normal(key, (0,)).sum(), ""),
    "a namesake of JAX's": (lambda p, key: _normal(key), "uniform"),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_is_known_by_what_it_computes(name):
    function, kinds = SAMPLERS[name]
    assert sorted(kinds_of(function)) == kinds.split()


@pytest.mark.parametrize("name", ["binomial", "poisson", "choice", "categorical", "gamma"])
def test_it_is_known_under_vmap(name):
    function, kinds = SAMPLERS[name]
    assert kinds_of(lambda p, key: jax.vmap(function)(weights(p) / 4, jr.split(key, 3))) == [kinds]


def walk(p, noise):
    return lax.scan(lambda x, z: (p * x + z,) * 2, 0.0, noise)[1]


def indexed(p, key, n):
    noise = jr.normal(key, (n, 2))
    return lax.fori_loop(0, n, lambda i, x: p * x + noise[i, 1], 0.0)


LONG_PATHS = {
    "noise first": lambda p, key, n: walk(p, jnp.sqrt(p) * jr.normal(key, (n,)))[-1],
    "a mean after a burn-in": lambda p, key, n: jnp.square(walk(p, jr.normal(key, (n,)))[5:]).mean(),
    "a discounted sum": lambda p, key, n: p ** jnp.arange(n) @ walk(p, jr.exponential(key, (n,))),
    "noise on the outputs": lambda p, key, n: (
        walk(p, jr.normal(key, (n,))) > jr.normal(jr.fold_in(key, 0), (n,))
    ).any(),
    "indexed noise": indexed,
    "under vmap": lambda p, key, n: jax.vmap(indexed, (None, 0, None))(p, jr.split(key, 3), n),
}


@pytest.mark.parametrize("name", LONG_PATHS)
def test_the_state_does_not_grow_with_the_steps(name):
    bound_study = bind(lambda p, key: LONG_PATHS[name](p, key, 5000), 0.5)[0]
    spec = bound_study.model_spec
    assert bound_study.fixed_steps == 5000
    assert sum(x.size for x in jax.tree.leaves(spec.state)) < 12 and spec.uniforms <= 3


def total(draw, turns=5):
    return lax.fori_loop(0, turns, lambda i, x: x + draw(i), 0.0)


def with_a_carried_key(turn, key):
    """`turn(key)` gives a number and the next key."""

    def step(carry, _):
        x, key = turn(carry[1])
        return (carry[0] + x, key), None

    return lax.scan(step, (0.0, key), length=5)[0]


def split_and_draw(key):
    key, own = jr.split(key)
    return jr.normal(own), key


def until_above(p, draw):
    return lax.while_loop(lambda now: now[1] < p, lambda now: (now[0] + 1, draw(now[0])), (0, 0.0))[1]


def either(p, key):
    return lax.cond(p > 0.4, jr.normal, jr.exponential, key)


SOUND = {
    "a key that is drawn from and then split": lambda p, key: jr.normal(key) + jr.normal(jr.split(key)[0]),
    "even and odd": lambda p, key: total(
        lambda i: jr.normal(jr.fold_in(key, 2 * i)) * jr.normal(jr.fold_in(key, 2 * i + 1))
    ),
    "two counters in one number": lambda p, key: total(
        lambda i: total(lambda j: jr.normal(jr.fold_in(key, 5 * i + j)))
    ),
    "one key through nested loops": lambda p, key: with_a_carried_key(
        lambda key: with_a_carried_key(split_and_draw, key), key
    )[0],
    "a key after its loop": lambda p, key: (end := with_a_carried_key(split_and_draw, key))[0] + jr.normal(end[1]),
    "one key for each case": either,
    "the same under vmap": lambda p, key: jax.vmap(either)(weights(p), jr.split(key, 3)),
    "a table of keys": lambda p, key: total(
        lambda i: total(lambda j: jr.normal(jr.split(key, 25).reshape(5, 5)[j, i]))
    ),
    "while loops under vmap": lambda p, key: jax.vmap(SOUND["a while loop's counter"])(weights(p), jr.split(key, 3)),
    "a while loop's counter": lambda p, key: until_above(p, lambda i: jr.normal(jr.fold_in(key, i))),
}
REUSED = {
    "two laws": lambda p, key: jr.normal(key) + jr.poisson(key, p),
    "a sampler that splits its key": lambda p, key: jr.poisson(key, p) * jr.normal(jr.split(key)[1]),
    "a counter that wraps round": lambda p, key: lax.scan(
        lambda i, _: (i + 1, jr.normal(jr.fold_in(key, i))), jnp.uint8(0), length=300
    )[1].sum(),
    "two shapes": lambda p, key: jr.normal(key) + jr.normal(key, (2,)),
    "a split and a fold": lambda p, key: jr.normal(jr.split(key)[1]) + jr.normal(jr.fold_in(key, 1)),
    "in every turn": lambda p, key: total(lambda i: jr.normal(key)),
    "a key that is never renewed": lambda p, key: with_a_carried_key(lambda key: (split_and_draw(key)[0], key), key)[0],
    "ranges that overlap far on": lambda p, key: total(
        lambda i: jr.normal(jr.fold_in(key, i)) * jr.normal(jr.fold_in(key, i + 9999)), 10_000
    ),
    "counters that are added": lambda p, key: total(lambda i: total(lambda j: jr.normal(jr.fold_in(key, i + j)))),
    "before a loop and in it": lambda p, key: split_and_draw(key)[0] + with_a_carried_key(split_and_draw, key)[0],
    "cases in different turns": lambda p, key: total(
        lambda i: lax.cond(p > i, lambda: jr.normal(jr.fold_in(key, i)), lambda: jr.normal(jr.fold_in(key, i + 1)))
    ),
    "a random index": lambda p, key: total(
        lambda i: jr.normal(jr.fold_in(key, jr.poisson(jr.fold_in(jr.split(key)[0], i), p)))
    ),
    "a vmap that shares its key": lambda p, key: jax.vmap(lambda rate: jr.poisson(key, rate))(weights(p)),
    "a repeated element": lambda p, key: jax.vmap(jr.normal)(jr.split(key)[np.array([0, 1, 0])]),
}


@pytest.mark.parametrize("name", SOUND)
def test_keys_that_differ_are_accepted(name):
    assert kinds_of(SOUND[name])


@pytest.mark.parametrize("name", REUSED)
def test_a_key_that_is_used_twice_is_refused_with_its_line(name):
    with pytest.raises(js.InputError, match=r"^at .*test_functions_reading.py, line \d+.*key.*split"):
        steps_of(REUSED[name])


def test_equal_draws_from_one_key_are_one_draw():
    assert kinds_of(lambda p, key: jr.normal(key) * (p - jr.normal(key))) == ["normal"]


index = st.tuples(st.integers(-3, 7), st.integers(-2, 3), st.integers(20, 32))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(index, index, st.integers(2, 3), st.integers(2, 3))
def test_folded_keys_that_are_accepted_are_all_different(first, second, outer, inner):
    def draws(key, i, j):
        return sum(jr.normal(jr.fold_in(key, a * i + b * j + c)) for a, b, c in {first, second})

    folded = [a * i + b * j + c for a, b, c in {first, second} for i, j in np.ndindex(outer, inner)]
    try:
        steps = steps_of(lambda p, key: total(lambda i: total(lambda j: draws(key, i, j), inner), outer))
    except js.InputError:
        return
    assert len(set(folded)) == len(folded) == len(steps.draws) * steps.count


@jax.custom_jvp
def with_its_own_rule(p, key):
    return p * jr.normal(key)


with_its_own_rule.defjvp(lambda primals, tangents: (with_its_own_rule(*primals), tangents[0]))
REFUSED = {
    "reads the raw bits": lambda p, key: jr.key_data(key).sum(),
    "not keys.reshape": lambda p, key: jr.normal(jr.split(key, 6).reshape(3, 2, 2)[0, 0]),
    "Draw outside it": with_its_own_rule,
    "Randomness from NumPy": lambda p, key: p * np.random.default_rng().normal(),
    "jnp.where": lambda p, key: 1.0 if jr.normal(key) > p else 0.0,
    "not a real number": lambda p, key: key,
    "shape must be between": lambda p, key: jr.gamma(key, 0.001),
    "keep over 1,000,000": lambda p, key: jnp.median(walk(p, jr.normal(key, (1_000_001,)))),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_the_line_and_a_remedy(words):
    with pytest.raises(js.InputError, match=r"test_functions_reading.py, line \d+.*" + words):
        bind(lambda p, key: REFUSED[words](p, key), 0.5)


def test_what_is_not_a_simulator_is_refused():
    with pytest.raises(js.InputError, match=r"function f\(params, key\)"):
        js.estimate(math.sqrt, 0.5)
    with pytest.raises(js.InputError, match="has no times"):
        js.Study.of(either, {"course": js.Mean("value", times=[1, 2])})
    with pytest.raises(js.InputError, match="unknown result 'valeu'"):
        js.estimate(js.Study.of(either, {"mean": js.Mean("valeu")}), 0.5)
