"""Arrays, loops and branches give XLA's numbers, whether they sit in registers or memory, by lane or shared."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled import AXIS, LANES, Both, assert_same, primitives
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxsens.compiler import Executable, Unsupported, translate
from jaxsens.compiler.site import RULES

WILD = np.array([-(2**31), -100, -1, 0, 1, 5, 100, 2**31 - 1], np.int32)


def swapping(x, y, i):
    def body(now):
        a, b, n = now
        return b.at[n % len(b)].add(1.0), a * 0.5 + jnp.roll(b, 1, 1), n + 1

    return lax.while_loop(lambda now: now[2] < 1 + abs(i % 4), body, (x, y, 0))


def old_value_is_still_read(x, y, i):
    def body(now, row):
        a, b = now
        lazy = -a
        changed = a.at[i % len(a)].set(row)
        return (changed, lazy + b), changed[0] + a[0]

    start = x + y
    return lax.scan(body, (start, start), y), start


def nested_loops(x, y, i):
    def outer(n, now):
        inner = lax.fori_loop(0, n, lambda k, a: a.at[k % len(a), 0].add(now[1][0, 0]), now[0])
        return inner, lax.fori_loop(0, 3, lambda k, b: b[::-1] + inner, now[1])

    return lax.fori_loop(0, 4, outer, (x, y))


def branches(x, y, i):
    cases = [lambda: (x, jnp.sum(y)), lambda: (y.at[0].set(1.0), 2.0), lambda: (jnp.cumsum(x * y, 0), x[0, 0])]
    return lax.switch(i, cases), lax.cond(i > 0, lambda: x.T @ y, lambda: y.T @ y)


def gradient_of_a_scan(x, y, i):
    def total(x):
        step = jax.checkpoint(lambda state, row: (jnp.tanh(x @ (state @ x) / x.size + row[0]), state.max()))
        return lax.scan(step, jnp.ones(len(x)), y)[1].sum() + x[i % len(x)].prod()

    return jax.grad(total)(x), jax.jacfwd(total)(x)


def matrices(x, y, i):
    root = jnp.linalg.cholesky(x @ x.T + jnp.eye(len(x)))
    solves = [
        lax.linalg.triangular_solve(root + root.T / 9, y if left else y.T, left_side=left, lower=low, transpose_a=turn)
        for left, low, turn in itertools.product([False, True], repeat=3)
    ]
    return (
        root,
        solves,
        jnp.linalg.cholesky(-x @ x.T),
        jax.grad(lambda x: jnp.linalg.cholesky(x @ x.T + 9 * jnp.eye(len(x))).sum())(x),
    )


def with_ties_and_nan(x):
    return jnp.where(x > 1.2, jnp.nan, jnp.round(x))


CASES = {
    "shapes": lambda x, y, i: (
        x.T,
        x[::-1, ::2],
        (x + y).reshape(-1)[1:],
        (x * y).T.reshape(x.shape),
        lax.reshape(x, (x.size,), (1, 0)),
        jnp.concatenate([x, y + 1, x[:0]]),
        jnp.stack([x, y], 1),
        jnp.unstack(x * y),
        jnp.split(x, [1], 1),
        jnp.tile(x, (2, 3)),
        jnp.broadcast_to(x[:, None], (len(x), 3, x.shape[1])),
        lax.pad(x, y[0, 0], [(1, 2, 1), (-1, 1, 0)]),
        x[:1] * y + jnp.arange(x.shape[1]),
        lax.optimization_barrier((x, lax.stop_gradient(y))),
        jnp.array(x, copy=True),
        lax.select_n(jnp.full(x.shape, i % 3), x, y, -x),
    ),
    "reductions": lambda x, y, i: (
        [f(x * y, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)],
        [f(x > y, 1) for f in (jnp.any, jnp.all, jnp.max, jnp.bitwise_xor.reduce)],
        [f(with_ties_and_nan(x), 1) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min)],
        [f(x, 0, reverse) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for reverse in (False, True)],
        lax.reduce((x, y), (0.0, -np.inf), lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])), (1,)),
        x[:0].sum(0),
        (x > 0).astype(np.int32).min() + i,
    ),
    "products": lambda x, y, i: (
        x @ y.T,
        jnp.einsum("ij,ij->i", x, y),
        jnp.einsum("ij,ij", x, y),
        jnp.einsum("ij,kj->jki", x, y),
        (x > 0).astype(np.int32) @ (y > 0).T.astype(np.int32),
    ),
    "reading": lambda x, y, i: (
        x[i],
        lax.dynamic_slice(x * y, (i, i), (2, 1)),
        [x.at[jnp.stack([i, i // 2]), 1:].get(mode=mode) for mode in ("clip", "fill", "promise_in_bounds")],
        jnp.take_along_axis(x, (3 * y).astype(np.int8), 1),
        jnp.asarray(np.arange(50.0) ** 2)[i.astype(np.uint32)],
        jnp.asarray([3.0, 1.0, 2.0])[i.astype(np.int64) * 2**20],
        jnp.searchsorted(jnp.sort(x.ravel()), y),
        (x > 0)[i],
    ),
    "writing": lambda x, y, i: (
        lax.dynamic_update_slice(x * 2, y[:1], (i, i)),
        [getattr(x.at[i], name)(y[0]) for name in ("set", "add", "subtract", "multiply", "min", "max")],
        x.at[i, i].add(1.0, mode="clip"),
        jnp.zeros(40).at[(9 * x).astype(int)].add(y),
        jax.vmap(lambda row, place: row.at[place].set(7.0))(x, (3 * y[:, 0]).astype(int)),
        (x > 0).at[i].set(True),
    ),
    "sorting": lambda x, y, i: (
        jnp.sort(with_ties_and_nan(x), 0),
        jnp.argsort(with_ties_and_nan(x), 1),
        lax.sort((jnp.round(x), jnp.round(y), x), num_keys=2),
        lax.top_k(jnp.round(2 * x) + 9, 2),
    ),
    "lanes": lambda x, y, i: (
        lax.psum(x + lax.axis_index(AXIS), AXIS),
        lax.pmax(x > y, AXIS),
        lax.pmin(i, AXIS),
        lax.pmax(x[0], AXIS),
        lax.all_gather(y, AXIS, axis=1),
        lax.while_loop(lambda n: lax.pmax(n < i % 5, AXIS), lambda n: n + 1, 0),
    ),
    "mapped loops": lambda x, y, i: (
        jax.vmap(lambda row: lax.while_loop(lambda own: abs(own).sum() < 9, lambda own: 2 * abs(own) + 1, row))(x),
        jax.vmap(lambda last: lax.fori_loop(0, last, lambda n, total: total + y, x))(np.arange(12)),
    ),
    "calls": lambda x, y, i: (
        jax.nn.relu(x),
        jax.nn.softmax(x * y),
        jnp.diag(x @ y.T),
        lax.platform_dependent(x, cuda=jnp.cos, default=jnp.sin),
        lax.scan(lambda total, row: (total + row, total), x[0], y, reverse=True),
        lax.scan(lambda total, row: (total + row, total), x[0], y[:0]),
    ),
    **{
        f.__name__: f for f in (swapping, old_value_is_still_read, nested_loops, branches, gradient_of_a_scan, matrices)
    },
}


def operands(seed, shape, by_lane):
    generator = np.random.default_rng(seed)
    found = [*generator.normal(size=(2, LANES, *shape)), generator.permutation(np.resize(WILD, LANES))]
    return [x if flag else x[0] for x, flag in zip(found, by_lane, strict=True)]


@pytest.mark.parametrize(
    ("shape", "by_lane"),
    [((2, 3), (1, 0, 1)), ((2, 2), (0, 1, 0)), ((3, 37), (1, 0, 0)), ((11, 5), (0, 1, 1)), ((10, 9), (0, 0, 0))],
)
@pytest.mark.parametrize("name", CASES)
def test_arrays(name, shape, by_lane):
    both = Both(CASES[name], operands(0, shape, by_lane), by_lane)

    @settings(max_examples=12, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32))
    def at_random(seed):
        both.assert_same(*operands(seed, shape, by_lane), ulps=2000, absolute=2000)

    at_random()


def test_every_rule_for_arrays_is_tried():
    with jax.enable_x64():
        given = operands(0, (3, 37), (0, 0, 0))
        tried = set().union(*(primitives(jax.make_jaxpr(f, axis_env=[(AXIS, LANES)])(*given)) for f in CASES.values()))
    elsewhere = {"erf_inv", "igamma_grad_a", "random_gamma_grad"}  # with the elementwise functions
    elsewhere |= {"stack", "unstack"} - tried  # JAX 0.10.0 lacks them
    assert {name for name, own in RULES.items() if not own.__module__.endswith("elementwise")} - tried == elsewhere


STEPS = [
    lambda a, b, i: a + b[::-1],
    lambda a, b, i: -a,
    lambda a, b, i: a.at[i % len(a)].set(b[0]),
    lambda a, b, i: lax.dynamic_update_slice(a, b[1:4], (i % 9,)),
    lambda a, b, i: jnp.where(a > b, a, jnp.roll(b, 2)),
    lambda a, b, i: a - b.mean(),
    lambda a, b, i: lax.fori_loop(0, 2, lambda k, x: x.at[k].add(b[k + 1]), a),
    lambda a, b, i: lax.fori_loop(0, 3, lambda k, x: (x[1], x[0] / 2 + b), (a, a))[0],
    lambda a, b, i: lax.cond(i % 2 == 0, lambda: a, lambda: b.at[0].set(a[1])),
]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(1, 4), st.integers(1, 4)), min_size=2, max_size=8),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
@pytest.mark.slow
def test_random_programs_never_overwrite_what_is_still_needed(steps, by_lane):
    def program(x, y, i):
        def body(turn, now):
            made = [x, y, *now]
            for step, first, second in steps:
                made.append(step(made[-first], made[-second], i + turn))
            return made[-1], made[-1 - steps[0][1]]

        return lax.fori_loop(0, 3, body, (x * 2, y))

    assert_same(program, *operands(1, (12,), by_lane), by_lane=by_lane, ulps=100, absolute=1000)


def test_arguments_are_left_as_they_were_and_checked():
    x = np.arange(20.0)
    with jax.enable_x64():
        compiled = Executable(
            translate(jax.make_jaxpr(lambda x: lax.fori_loop(0, 3, lambda i, x: x.at[i].add(1.0), x))(x), LANES)
        )
    assert compiled(x[::-1])[0][:4].tolist() == [20, 19, 18, 16] and compiled(x)[0][0] == 1 and x[0] == 0
    with pytest.raises(ValueError, match="compiled for"):
        compiled(x[:5])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jnp.linalg.eigh(jnp.outer(x, x))[0], "operation eigh"),
        (lambda x: abs(x * 1j), "type complex"),
        (lambda x: x.astype(jnp.bfloat16).sum(), "type bfloat16"),
        (lambda x: jax.debug.print("{}", x), "operation debug"),
        (lambda x: (x[0] * jnp.ones(2**28)).sum(), "over 134,217,728 elements"),
    ],
)
def test_what_it_lacks_is_named(function, cause):
    with pytest.raises(Unsupported, match=cause):
        translate(jax.make_jaxpr(function)(np.ones(3, np.float32)), LANES)
