"""Each elementwise primitive gives XLA's numbers: on every pair of edge values, and on values that Hypothesis picks."""

import itertools
import operator

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from studies.compiled import LANES, Both

FLOATS, SIGNED, UNSIGNED = ("f4", "f8"), ("i1", "i4", "i8"), ("u2", "u4", "u8")
INTEGERS = SIGNED + UNSIGNED
COMPARISONS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
WIDTH = 64
QUICK = settings(max_examples=10, deadline=None, derandomize=True, database=None)


def edges(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        numbers = [0, 1, 2, 7, -1, -7, limits.bits - 1, limits.bits, limits.bits + 1, limits.min, limits.max]
        return np.array([x for x in numbers if limits.min <= x], dtype)
    limits = np.finfo(dtype)
    sizes = [0, limits.tiny, 1e-20, 1e-5, 0.5, 1 - limits.epsneg, 1, 1.5, 2.5, 88, 89, 128, 709, 710, 2**31, 2**32]
    sizes += [2**63, 2**64, limits.max, np.inf]
    return np.array([np.nan, *sizes, *(-float(x) for x in sizes)], dtype)


def check(function, dtype, count, elements=None, points=None, **tolerance):
    """Results by lane from operands by lane, and from operands that all lanes share."""
    blank = [np.zeros((LANES, WIDTH), dtype)] * count

    def both_ways(*operands):
        return function(*operands[:count]), function(*(x[0] for x in operands[count:]))

    both = Both(both_ways, blank * 2, [True] * count + [False] * count)
    grid = np.array(list(itertools.product(edges(dtype) if points is None else points, repeat=count)), dtype)
    for part in np.array_split(grid, -(-len(grid) // WIDTH)):
        operands = [np.resize(column, (LANES, WIDTH)) for column in part.T]
        both.assert_same(*operands, *operands, **tolerance)

    @QUICK
    @given(st.lists(arrays(dtype, (LANES, WIDTH), elements=elements), min_size=count, max_size=count))
    def at_random(operands):
        both.assert_same(*operands, *operands, **tolerance)

    at_random()


def each(*functions):
    return lambda *operands: [function(*operands) for function in functions]


def between(low, high, dtype):
    return st.floats(low, high, width=8 * np.dtype(dtype).itemsize, allow_subnormal=False)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS + INTEGERS)
def test_arithmetic_and_comparisons(dtype):
    comparisons = (lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)
    normal = {"allow_subnormal": False} if dtype in FLOATS else None
    check(each(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, *comparisons), dtype, 2, normal, ulps=1)
    powers = [lambda x, n=n: lax.integer_pow(x, n) for n in (0, 1, 3, 4, *[-2] * (dtype in FLOATS))]
    check(each(lax.neg, lax.sign, lax.square, *powers, *[lax.abs] * (dtype not in UNSIGNED)), dtype, 1, normal)
    check(lax.clamp, dtype, 3, normal, points=edges(dtype)[::3])


@pytest.mark.parametrize("dtype", FLOATS)
def test_extremes_with_a_constant_and_the_sign_of_zero(dtype):
    with_constants = [lambda x, f=f, c=c: f(x, np.array(c, dtype)) for f in (lax.max, lax.min) for c in (0, 1, np.nan)]
    check(each(*with_constants), dtype, 1, {"allow_subnormal": False})
    zeros = np.resize(np.array([0.0, -0.0], dtype), (LANES, 2))
    extremes = Both(lambda x: [f(*pair) for f in (lax.max, lax.min) for pair in (x, x[::-1])], [zeros], [True])
    assert np.signbit(extremes.compiled(zeros))[:, 0].tolist() == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", (*INTEGERS, "?"))
def test_bits(dtype):
    check(each(lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lax.max, lax.min, lax.lt, lax.eq), dtype, 2)
    check(each(lax.bitwise_not, *(lax.population_count, lax.clz) * (dtype != "?")), dtype, 1)
    if dtype != "?":
        check(each(lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic), dtype, 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", (*FLOATS, *INTEGERS, "?"))
def test_conversions(dtype):
    kinds = [np.dtype(other) for other in (*FLOATS, *INTEGERS, "?")]
    casts = [lambda x, other=other: lax.convert_element_type(x, other) for other in kinds]
    same_size = [other for other in kinds[2:-1] if other.itemsize == np.dtype(dtype).itemsize and dtype != "?"]
    casts += [lambda x, other=other: lax.bitcast_convert_type(x, other) for other in same_size]
    check(each(*casts), dtype, 1, {"allow_subnormal": False} if dtype in FLOATS else None, ulps=0)


@pytest.mark.parametrize("dtype", FLOATS)
def test_rounding(dtype):
    rounds = [lambda x, method=method: lax.round(x, method) for method in lax.RoundingMethod]
    check(each(lax.floor, lax.ceil, lax.is_finite, *rounds), dtype, 1, {"allow_subnormal": False}, ulps=0)
    check(lax.nextafter, dtype, 2, {"allow_subnormal": False}, ulps=0)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1", "tanh", "logistic", "sqrt", "rsqrt"])
def test_functions_that_are_polynomials(name, dtype):
    check(getattr(lax, name), dtype, 1, {"allow_subnormal": False}, ulps=300 if name == "log1p" else 8)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("name", "ulps"), [("log", 1), ("log1p", 2), ("exp", 1.5), ("expm1", 3), ("tanh", 4)])
def test_the_polynomials_are_accurate(name, ulps, dtype):
    generator = np.random.default_rng(0)
    x = (generator.normal(size=(LANES, 4000)) * 10 ** generator.uniform(-4, 1.3, (LANES, 4000))).astype(dtype)
    x = np.exp(x) if name == "log" else np.expm1(np.maximum(x, -9)) if name == "log1p" else x
    (found,) = Both(getattr(lax, name), [x], [True]).compiled(x)
    np.testing.assert_allclose(found, getattr(np, name)(x.astype(np.longdouble)), rtol=ulps * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_from_libraries(dtype):
    names = "sin cos tan asin acos atan sinh cosh asinh acosh atanh cbrt exp2 erf erfc erf_inv bessel_i0e bessel_i1e"
    points = [np.nan, np.inf, -np.inf, 0, 1, -1, 0.5, -0.5, 1e-3, 1e-20, 0.999, 2, -7, 30]
    check(each(*(getattr(lax, name) for name in names.split())), dtype, 1, between(-20, 20, dtype), points, ulps=500)
    check(lax.lgamma, dtype, 1, between(2**-9, 1e4, dtype), points, ulps=100, absolute=100)
    points_but_zero = [x for x in points if x]  # where versions of XLA differ, as they do for an infinite gamma shape
    check(lax.digamma, dtype, 1, between(2**-9, 1e4, dtype), points_but_zero, ulps=100, absolute=100)
    check(each(lax.pow, lax.atan2, lambda x, y: x**2.0), dtype, 2, between(-9, 9, dtype), points, ulps=16)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS)
def test_incomplete_gamma_and_beta(dtype):
    functions = each(lax.igamma, lax.igammac, lax.igamma_grad_a, lax.random_gamma_grad)
    check(functions, dtype, 2, between(2**-4, 30, dtype), [np.nan, 0.2, 1, 2, 3, 17], ulps=3000, absolute=50)
    tails = each(lax.igamma, lax.igammac)
    check(
        lambda a, x: tails(lax.min(a, 9 + 0 * a), x),
        dtype,
        2,
        between(1, 2, dtype),
        [np.nan, -1, 0, 1, np.inf],
        ulps=99,
    )
    check(lambda a, b, x: lax.betainc(a, b, x / 9), dtype, 3, between(0.25, 9, dtype), [np.nan, 1, 9], ulps=3000)


def test_special_functions_take_their_limits_where_xla_is_arbitrary():
    """By its version, XLA gives NaN or the limit for the first. For the others it gives NaN just where x < 1."""
    x = np.array([0.01, 0.5, 1, 3])
    both = Both(lambda x: (lax.digamma(0 * x), lax.igamma(0 * x, x), lax.igammac(0 * x, x)), [x], [False])
    assert [set(found.ravel()) for found in both.compiled(x)] == [{-np.inf}, {1}, {0}]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS)
def test_what_is_known_beforehand_changes_no_result(dtype):
    """Constants are folded, and a comparison is settled where the ranges of its sides allow."""

    def function(i, x):
        ranged = (i & 7).astype(dtype) * 0.25 + 0.3
        sides = [ranged, ranged.astype(np.int32), -ranged, (i >> 29) * 3 - 1, lax.full((), 0.3, dtype).astype(np.int32)]
        tests = [test(side, own) for side in sides for own in (-13, 0, 1, 2, 8) for test in COMPARISONS]
        return tests, lax.log(ranged - 0.25), lax.floor(x / 49), lax.full((), 49, dtype) / 49 == 1

    given = np.arange(-32, 32, dtype=np.int32).reshape(LANES, -1) * (2**26 + 1), np.full(LANES, 49, dtype)
    Both(function, given, [True, True]).assert_same(*given)


def test_numbers_too_small_for_full_precision_count_as_zero_only_inside():
    tiny = np.full(LANES, 1e-310)
    both = Both(lambda x: (x > 0, x * 1e10, lax.log(x)), [tiny], [True])
    both.assert_same(tiny)
    assert not both.compiled(tiny)[0].any() and (tiny * 1e10 > 0).all()


@pytest.mark.skipif(not hasattr(lax, "polynomial"), reason="newer versions of JAX add these")
def test_newer_primitives():
    functions = each(lax.fma, lax.fmuladd, lambda x, a, b: lax.polynomial(x, [a, b, a]), lambda x, a, b: lax.log2(x))
    check(functions, "f8", 3, between(1, 2, "f8"), [np.nan, 0, 1, 3])
    check(each(lax.one_minus_square, jax.grad(lambda x: lax.asin(x).sum())), "f8", 1, between(-1, 1, "f8"), [0, 0.5])
