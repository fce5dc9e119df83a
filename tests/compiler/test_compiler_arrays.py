"""Arrays, loops and branches give XLA's numbers, whether they sit in registers or memory, by lane or shared."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxsens.compiler import Executable, Unsupported, translate
from jaxsens.compiler.site import RULES
from studies import programs
from studies.compiled import AXIS, LANES, Both, primitives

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


def inner_loop_takes_the_outer_ones_array(x, y, i):
    def outer(n, now):
        return lax.fori_loop(0, (n + i) % 3, lambda k, a: a[::-1] / 2, now[1]), n * y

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
        jnp.linalg.cholesky((x @ x.T + jnp.eye(len(x))).at[0, 0].set(jnp.inf)),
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
        lax.top_k(jnp.round(x / 2), 2),  # among zeros of both signs
        lax.top_k(jnp.copysign(with_ties_and_nan(x), y), 2),
        jnp.argpartition(with_ties_and_nan(x), 1),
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
    **{f.__name__: f for f in (swapping, old_value_is_still_read, nested_loops, inner_loop_takes_the_outer_ones_array)},
    **{f.__name__: f for f in (branches, gradient_of_a_scan, matrices)},
}


def operands(seed, shape, by_lane):
    generator = np.random.default_rng(seed)
    found = [*generator.normal(size=(2, LANES, *shape)), generator.permutation(np.resize(WILD, LANES))]
    return [x if flag else x[0] for x, flag in zip(found, by_lane, strict=True)]


@pytest.mark.slow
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
    elsewhere |= {"empty", "empty2"}  # in generated programs
    elsewhere |= {"stack", "unstack"} - tried  # JAX 0.10.0 lacks them
    assert {name for name, own in RULES.items() if not own.__module__.endswith("elementwise")} - tried == elsewhere


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 100))])
def test_generated_programs(seed):
    """`make compilers` runs 5,000."""
    assert programs.difference(seed) is None


def test_a_nan_spoils_the_same_part_of_a_cholesky_factor():
    """Or all of it, where JAX's LAPACK is one that looks for NaN."""
    matrix = np.array([[4.0, 2, 2], [2, np.nan, 1], [2, 1, 9]])
    both = Both(jnp.linalg.cholesky, [matrix], [False])
    np.testing.assert_array_equal(both.compiled(matrix)[0][0], [[2, 0, 0], [1, np.nan, 0], [1, np.nan, np.nan]])
    with jax.enable_x64():
        if not np.isnan(both.xla(matrix)[0, 0, 0]):
            both.assert_same(matrix)


def test_an_index_past_32_bits_is_outside_the_array():
    """XLA agrees, except that `take` looks only at the low 32 bits, against JAX's own documentation."""
    table, indices = np.arange(20.0) + 1, np.array([2**32, 2**32 + 1, 2**40 + 2, 2**63 - 1, -(2**32)])

    def agreed(table, indices):
        return table[indices], table.at[indices].add(1.0), lax.dynamic_slice(table, indices[1:2], (2,))

    Both(agreed, [table, indices], [False, False]).assert_same(table, indices)
    assert np.isnan(Both(jnp.take, [table, indices], [False, False]).compiled(table, indices)).all()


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
