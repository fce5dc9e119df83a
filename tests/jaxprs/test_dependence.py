"""What counts as a jump. Missing one is the worst fault: a pathwise derivative would then be silently wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from support import assert_close, of_normal

import jaxsens as js
from jaxsens.jaxprs.dependence import RANDOM, Dependence, propagate, union
from jaxsens.jaxprs.marks import reordering, variation
from jaxsens.jaxprs.program import Program

X, Y = frozenset([0]), frozenset([1])
GRID = np.array([0.0, 1.0, 2.0], np.float32)


def analyse(function):
    """How the result depends on x. Its other argument is noise."""
    return union(propagate(Program.trace(function, 0.3, 0.6), [Dependence(moves=X), Dependence()]))


def with_own_rule(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    return wrapped


def with_own_reverse_rule(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, cotangent: (cotangent,))
    return wrapped


def through_a_mutable_array(x, u):
    cell = jax.new_ref(jnp.zeros(()))
    cell[...] = jnp.floor(x)
    return cell[...]


def named(name, function):
    namespace = {"function": function}
    exec(f"def {name}(x): return function(x)", namespace)
    return namespace[name]


JUMPS = {
    "comparison": lambda x, u: 1.0 * (x > u),
    "equality": lambda x, u: jnp.maximum(x, 0) == 0,
    "where": lambda x, u: jnp.where(x < u, x, 2 * u),
    "where with another constant": lambda x, u: jnp.where(x > 1, x, 0),
    "where with a truncated constant": lambda x, u: jnp.where(x > 1.5, x, jnp.asarray(1.5).astype(int)),
    "where with a count made boolean": lambda x, u: jnp.where(x > (n := u.astype(int)), x, n.astype(bool)),
    "where on a transposed pair": lambda x, u: jnp.where((a := x * GRID)[:, None] < u, a[None], u),
    "floor": lambda x, u: jnp.floor(x),
    "ceil": lambda x, u: jnp.ceil(x),
    "round": lambda x, u: jnp.round(x, 2),
    "trunc": lambda x, u: jnp.trunc(x),
    "modulo": lambda x, u: x % 1,
    "floor division": lambda x, u: x // u,
    "integer cast": lambda x, u: x.astype(int) * 1.0,
    "boolean cast": lambda x, u: jnp.maximum(x, 0).astype(bool),
    "lost precision": lambda x, u: lax.reduce_precision(x, 5, 0),
    "sign": lambda x, u: jnp.sign(x),
    "sign by division": lambda x, u: (x - u) / abs(x - u),
    "step by division": lambda x, u: jnp.maximum(x, 0) / x,
    "copysign": lambda x, u: jnp.copysign(u, x),
    "heaviside": lambda x, u: jnp.heaviside(x, 0.5),
    "angle": lambda x, u: jnp.arctan2(x, -1.0),
    "argmax": lambda x, u: jnp.argmax(x * GRID),
    "argsort": lambda x, u: jnp.asarray(GRID)[jnp.argsort(x * GRID)],
    "sorting by a key": lambda x, u: lax.sort_key_val(x * GRID, GRID)[1],
    "top_k's places": lambda x, u: lax.top_k(x * GRID, 1)[1],
    "searchsorted": lambda x, u: jnp.searchsorted(GRID, x),
    "table look-up": lambda x, u: jnp.asarray(GRID)[x.astype(int)],
    "interp with a step": lambda x, u: jnp.interp(x, GRID, GRID, left=5.0),
    "eigenvectors": lambda x, u: jnp.linalg.eigh(jnp.diag(x * GRID))[1],
    "stop_gradient": lambda x, u: lax.stop_gradient(x),
    "straight-through": lambda x, u: x + lax.stop_gradient(jnp.round(x) - x),
    "custom_jvp": lambda x, u: with_own_rule(lambda y: jnp.round(y))(x),
    "custom_vjp": lambda x, u: with_own_reverse_rule(lambda y: jnp.round(y))(x),
    "callback": lambda x, u: with_own_rule(lambda y: jax.pure_callback(np.floor, y, y))(x),
    "cond": lambda x, u: lax.cond(x > 0, lambda: u, lambda: 2 * u),
    "switch": lambda x, u: lax.switch(x.astype(int), [jnp.sin, jnp.cos], u),
    "while": lambda x, u: lax.while_loop(lambda y: y < x, lambda y: y + 1, u),
    "late in a loop": lambda x, u: lax.fori_loop(0, 3, lambda _, c: (x, c[0], jnp.floor(c[1])), (u, u, u))[2],
    "test for NaN": lambda x, u: jnp.where(jnp.isnan(jnp.sqrt(x)), 1.0, 0.0),
    "nan_to_num": lambda x, u: jnp.nan_to_num(jnp.sqrt(x) + 1),
    "NaN made by a comparison": lambda x, u: jnp.isnan(jnp.where(x > 0, jnp.nan, 1.0)),
    "test for infinity": lambda x, u: jnp.isfinite(1 / jnp.maximum(x, 0)),
    "mutable array": through_a_mutable_array,
    "a trusted name": lambda x, u: jax.jit(named("_power", jnp.floor))(x),
    "a trusted name, not compiled": lambda x, u: named("softmax", jnp.floor)(x),
    "a trusted name with a rule": lambda x, u: with_own_rule(named("softplus", jnp.floor))(x),
    "what a trusted function has traced": lambda x, u: jnp.interp(u, GRID, GRID) + jnp.searchsorted(GRID, x, "right"),
    "interp with a repeated knot": lambda x, u: jnp.interp(x, jnp.array([0.0, 1.0, 1.0]), GRID),
    "interp with moving knots": lambda x, u: jnp.interp(u, jnp.array([0.0, x, x]), GRID),
    "the sign of a logsumexp": lambda x, u: jax.nn.logsumexp(x * GRID, b=GRID - 1, return_sign=True)[1],
    "complex log": lambda x, u: jnp.log(-1 + 1j * x).imag,
    "complex root": lambda x, u: jnp.sqrt(-1 + 1j * x).imag,
    "complex power": lambda x, u: jnp.power(-1 + 1j * x, u).imag,
    "complex arctan": lambda x, u: jnp.arctan(x + 2j).real,
    "sign by a root": lambda x, u: x / jnp.sqrt(x * x),
    "sign by a root of a sum written twice": lambda x, u: (x + u) / jnp.sqrt((x + u) ** 2),
    "angle by division": lambda x, u: jnp.arctan(u / x),
}
KINKS = {
    "min": lambda x, u: jnp.minimum(x, u),
    "max": lambda x, u: jnp.max(x * GRID),
    "abs": lambda x, u: abs(x - u),
    "clip": lambda x, u: jnp.clip(u, -x, x),
    "relu": lambda x, u: jax.nn.relu(x),
    "leaky relu": lambda x, u: jax.nn.leaky_relu(x),
    "interp": lambda x, u: jnp.interp(x, jnp.linspace(0, 1, 3), u * GRID),
    "selu": lambda x, u: jax.nn.selu(x) + jax.nn.celu(x) + jax.nn.hard_tanh(x),
    "sort": lambda x, u: jnp.sort(x * GRID),
    "top_k": lambda x, u: lax.top_k(x * GRID, 2)[0],
    "cummax": lambda x, u: lax.cummax(x * GRID),
    "indexed max": lambda x, u: jnp.asarray(GRID).at[1].max(x),
    "where as min": lambda x, u: jnp.where(x < u, x, u),
    "where as max": lambda x, u: jnp.where(x <= u, u, x),
    "positive part": lambda x, u: jnp.where(x > 0, x, 0),
    "positive parts": lambda x, u: jnp.where((y := x * GRID) > 0, y, 0.0),
    "bounded ratio": lambda x, u: u / jnp.maximum(x, 1),
    "recursion": lambda x, u: lax.scan(lambda w, a: (jnp.maximum(w + x - a, 0), w), u, GRID)[1],
}
SMOOTH = {
    "arithmetic": lambda x, u: jnp.exp(x) * jnp.log1p(x**2) / jnp.sqrt(x + u) + x**u + jnp.square(x) + jnp.log2(x),
    "special functions": lambda x, u: jax.scipy.special.log_ndtr(x) + jax.scipy.special.gammaln(x) + jnp.tanh(x),
    "softplus": lambda x, u: jax.nn.softplus(x) + jax.nn.sigmoid(x) + jnp.logaddexp(x, u),
    "softmax": lambda x, u: jax.nn.softmax(x * GRID) + jax.nn.log_softmax(x * GRID) + jax.nn.logsumexp(x * GRID),
    "normal CDF": lambda x, u: jax.scipy.stats.norm.cdf(x),
    "complex exponential": lambda x, u: jnp.exp(1j * x).real,
    "arrays": lambda x, u: jnp.stack([x, u, x]).at[0].add(x)[::-1].cumsum() @ jnp.tile(jnp.array([x]), 3),
    "indexing by noise": lambda x, u: (x * GRID).at[u.astype(int)].set(x)[u.astype(int)],
    "cholesky": lambda x, u: lax.linalg.cholesky(jnp.eye(2) * x),
    "a comparison of noise": lambda x, u: jnp.where(u > 0.5, x, 2 * x) + jnp.floor(u),
    "a branch on noise": lambda x, u: lax.cond(u > 0, jnp.sin, jnp.cos, x),
    "an unused jump": lambda x, u: (jnp.floor(x), x)[1],
    "passing on a NaN": lambda x, u: jnp.where(jnp.isnan(y := jnp.sqrt(x)) | jnp.isnan(u), jnp.nan, y),
    "guarding an infinite limit": lambda x, u: jnp.where(jnp.isfinite(x), x, 0),
    "a derivative without a value": lambda x, u: variation(x),
}
WRAPPERS = {
    "plain": lambda f: f,
    "jit": lambda f: jax.jit(lambda x, u: jax.jit(f)(x, u)),
    "scan": lambda f: lambda x, u: lax.scan(lambda c, _: (c, f(c, u)), x, length=2)[1],
    "cond": lambda f: lambda x, u: lax.cond(u > 0, f, f, x, u),
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_found_wherever_they_hide(name):
    for wrapper, wrap in WRAPPERS.items():
        assert analyse(wrap(JUMPS[name])).jumps, wrapper


@pytest.mark.parametrize("name", KINKS)
def test_kinks_are_not_jumps(name):
    for wrapper, wrap in WRAPPERS.items():
        assert analyse(wrap(KINKS[name])) == Dependence(moves=X, kinks=X), wrapper


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions(name):
    assert analyse(SMOOTH[name]) == Dependence(moves=X)


@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_jvp3"), reason="older JAX has no such tracing")
def test_newer_ways_of_tracing_calls():
    options = {name: getattr(jax.config, name) for name in ("jax_custom_jvp3", "jax_remat3")}
    try:
        for name in options:
            jax.config.update(name, True)
        assert analyse(lambda x, u: jax.checkpoint(jax.nn.relu)(x)) == Dependence(moves=X, kinks=X)
        assert analyse(lambda x, u: jax.checkpoint(with_own_rule(lambda y: jnp.round(y)))(x)).jumps
        result = js.estimate(of_normal(jax.checkpoint(jax.nn.relu)), {"m": 0.0}, method="ipa", samples=50_000)
    finally:
        for name, value in options.items():
            jax.config.update(name, value)
    assert_close(result["y"].derivative("m"), 0.5)


def test_which_derivatives_vary_with_the_noise():
    def varies(function):
        noise = Dependence(jumps=frozenset([RANDOM]))
        return bool(union(propagate(Program.trace(function, 0.3, 0.6), [Dependence(moves=X), noise])).varies)

    assert not any(map(varies, [lambda x, u: 2 * (x**2 + u) / 3, lambda x, u: (x + u) * 2 + jnp.exp(u)]))
    assert all(map(varies, [jnp.multiply, jnp.maximum, jnp.divide, lambda x, u: jnp.where(u > 0, x, 0.0)]))
    assert varies(lambda x, u: (x + u) * (x + u)) and varies(lambda x, u: jax.nn.relu(x + u))


def test_marks_cover_their_own_block_only():
    step = jax.jit(lambda x: jnp.where(x > 1, x - 1, 0.0))

    def marked(mark, x):
        with mark():
            return step(x)

    assert not analyse(lambda x, u: marked(js.continuous, x)).breaks
    assert analyse(lambda x, u: marked(js.continuous, jnp.floor(x))).jumps
    assert analyse(lambda x, u: marked(js.continuous, x) + step(x)).jumps
    assert analyse(lambda x, u: marked(reordering, x)) == Dependence(moves=X, reorders=X)


def test_sources_are_kept_apart():
    program = Program.trace(lambda a, b: (a * jnp.floor(b), abs(b)), 1.0, 1.0)
    found = propagate(program, [Dependence(moves=X), Dependence(moves=Y)])
    assert found == [Dependence(moves=X, jumps=Y), Dependence(moves=Y, kinks=Y)]


# Random expressions, each with whether x appears in it and whether it lies under an operation that jumps.
_CONTINUOUS = [
    jnp.add,
    jnp.multiply,
    jnp.minimum,
    lambda a, b: abs(a) - jax.nn.relu(b),
    lambda a, b: jnp.where(a < b, a, b),
    jax.jit(lambda a, b: jnp.sin(a) + b),
    lambda a, b: lax.fori_loop(0, 2, lambda _, c: jnp.maximum(c, b), a),
]
_JUMPING = [lambda a, b: jnp.floor(a + b), lambda a, b: (a > b).astype(float), jax.jit(lambda a, b: jnp.sign(a - b))]


def _combine(operation, left, right):
    has_x = left[1] or right[1]
    jumps = left[2] or right[2] or (has_x and operation in _JUMPING)
    return lambda x, u: operation(left[0](x, u), right[0](x, u)), has_x, jumps


_EXPRESSIONS = st.recursive(
    st.sampled_from([(lambda x, u: x, True, False), (lambda x, u: u, False, False)]),
    lambda inner: st.builds(_combine, st.sampled_from(_CONTINUOUS + _JUMPING), inner, inner),
    max_leaves=8,
)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(_EXPRESSIONS, st.sampled_from(list(WRAPPERS)))
def test_random_expressions(expression, wrapper):
    function, has_x, jumps = expression
    found = analyse(WRAPPERS[wrapper](function))
    assert (bool(found.any), bool(found.jumps)) == (has_x, jumps)
