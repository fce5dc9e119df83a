"""Elementary functions. LLVM would call the C library once for each lane, so the common ones are polynomials."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from jaxsens.compiler.arithmetic import absolute, convert, integer_remainder
from jaxsens.compiler.libraries import SPECIAL
from jaxsens.compiler.values import INDEX, Value

_DOUBLE = np.dtype(np.float64)
_LOG2_HIGH = 0.693145751953125  # with so few bits that its product with an exponent is exact
_LOG2_LOW = 1.4286068203094172321e-6


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """A polynomial in x, lowest power first. Even and odd terms are summed apart, so that they run in parallel."""

    def horner(own: Sequence[float]) -> Value:
        return functools.reduce(lambda total, c: total * (x * x) + c, own[-2::-1], x.like(own[-1]))

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def log(x: Value) -> Value:
    """With x = 2^e (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh(s) = f - s (f - 2s²/3 - 2s⁴/5 - ...)."""
    precision, bits = np.finfo(x.dtype), x.bits(f"u{x.dtype.itemsize}")
    least, one = (x.like(number).bits(bits.dtype) for number in (math.sqrt(0.5), 1))
    shifted = bits + (one - least)  # so that 1 + f lies between √½ and √2
    f = ((shifted & (2**precision.nmant - 1)) + least).bits(x.dtype) - 1
    # The exponent becomes the last bits of a large float, since few processors convert 64-bit integers in vectors.
    large = x.like(2.0**precision.nmant)
    e = ((shifted >> precision.nmant) | large.bits(bits.dtype)).bits(x.dtype) - (large + (precision.maxexp - 1))
    s = f / (f + 2)
    series = _polynomial(s * s, [2 / (2 * k + 3) for k in range(10 if x.dtype == _DOUBLE else 4)])
    inside = e * math.log(2) + (f - s * (f - s * s * series))
    return (x > 0).where((x < np.inf).where(inside, x), x.equals(0).where(x.like(-np.inf), np.nan))


def log1p(x: Value) -> Value:
    """The logarithm of the rounded sum, corrected by what the rounding lost."""
    rounded = x + 1
    usual = (rounded > 0) & (rounded < np.inf)
    return x.equals(0).where(x, log(rounded) + usual.where((x - (rounded - 1)) / rounded, 0))


def _exponential(x: Value) -> tuple[Value, Value, Value]:
    """exp(x) = (1 + g) a b, where a and b are powers of two. One alone could overflow before the result does."""
    precision = np.finfo(x.dtype)
    reach = 1.1 * precision.maxexp * math.log(2)
    x = (x > reach).where(reach, (x < -reach).where(-reach, x))
    large = 1.5 * 2.0**precision.nmant  # adding it rounds to a whole number, which is left in the last bits
    rounded = x * (1 / math.log(2)) + large
    n = rounded - large
    r = x - n * _LOG2_HIGH - n * _LOG2_LOW
    g = r * r * _polynomial(r, [1 / math.factorial(k) for k in range(2, 14 if x.dtype == _DOUBLE else 8)]) + r
    whole = rounded.bits(f"u{x.dtype.itemsize}")
    half = whole >> 1
    a, b = (((exponent + (precision.maxexp - 1)) << precision.nmant).bits(x.dtype) for exponent in (half, whole - half))
    return g, a, b


def exp(x: Value) -> Value:
    g, a, b = _exponential(x)
    return (g * a + a) * b


def expm1(x: Value) -> Value:
    g, a, b = _exponential(x)
    return x.equals(0).where(x, (x > 40).where(exp(x), g * (a * b) + (a * b - 1)))


def tanh(x: Value) -> Value:
    fall = expm1(-2 * absolute(x))
    return (fall / (fall + 2)).call("copysign", x)


def logistic(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


def erfc(x: Value) -> Value:
    """For x ≥ 0 it is exp(-x²) t P(2t - 1), with t = 3 / (3 + x), where P is smooth right out to infinity."""
    size = absolute(x)
    size = (size > 30).where(30, size)
    t, square = 3 / (size + 3), size * size
    fall = exp(-square) * (1 - size.call("fma", size, -square))  # with what the rounding of the square lost
    tail = fall * t * _polynomial(2 * t - 1, _erfc_terms(26 if x.dtype == _DOUBLE else 12))
    return (x < 0).where(2 - tail, tail)


@functools.cache
def _erfc_terms(count: int) -> list[float]:
    nodes = np.cos(np.pi * (np.arange(400) + 0.5) / 400)  # so many that their own rounding averages out
    t = (nodes + 1) / 2
    series = np.polynomial.chebyshev.chebfit(nodes, scipy.special.erfcx(3 / t - 3) / t, count - 1)
    return list(map(float, np.polynomial.chebyshev.cheb2poly(series)))


def erf(x: Value) -> Value:
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1))
        for k in range(18 if x.dtype == _DOUBLE else 10)
    ]
    return (absolute(x) < 1).where(x * _polynomial(x * x, terms), (1 - erfc(absolute(x))).call("copysign", x))


def library(name: str) -> Callable[..., Value]:
    """A function of the C library or of SciPy, in double precision."""

    def call(*operands: Value) -> Value:
        code = operands[0].code
        arguments = [convert(operand, _DOUBLE) for operand in operands] + [code.constant(0, INDEX)] * (name in SPECIAL)
        return convert(code.pure("library", _DOUBLE, arguments, f"jaxsens.{name}"), operands[0].dtype)

    return call


def remainder(a: Value, b: Value) -> Value:
    return library("fmod")(a, b) if a.dtype.kind == "f" else integer_remainder(a, b)


def log_gamma(x: Value) -> Value:
    return absolute(x).equals(np.inf).where(np.inf, library("gammaln")(x))


def is_finite(x: Value) -> Value:
    return absolute(x) < np.inf


def power(x: Value, y: Value) -> Value:
    if y.known is not None and y.known in (1, 2):
        return x if y.known == 1 else x * x
    return library("pow")(x, y)
