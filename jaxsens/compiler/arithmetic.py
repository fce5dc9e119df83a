"""Operations on single values, with XLA's results where LLVM leaves them undefined."""

import functools
from collections.abc import Callable

import numpy as np

from jaxsens.compiler.values import BOOL, Operand, Value


def _as(x: Value, kind: str) -> Value:
    return x.bits(f"{kind}{x.dtype.itemsize}")


def is_nan(x: Value) -> Value:
    return x.differs(x)


def convert(x: Value, dtype: np.dtype | str | type) -> Value:
    """A float becomes an integer by rounding towards zero. It stops at the integer's limits, and NaN gives zero."""
    old, new = x.dtype, np.dtype(dtype)
    if new == old:
        return x
    if new == BOOL:
        return x.differs(0)
    if old.kind == "f" and new.kind != "f":
        limits = np.iinfo(new.name)
        above, below = x >= float(limits.max + 1), x <= float(limits.min)
        return above.where(limits.max, below.where(limits.min, truncate((above | below | is_nan(x)).where(0, x), new)))
    if x.known is not None:
        with np.errstate(all="ignore"):
            return x.code.constant(x.known.astype(new), new)
    if old == BOOL:
        return x.where(x.code.constant(1, new), 0)
    if new.kind == "f":
        wider = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        return x.code.pure("convert", new, (x,), {"f": wider, "i": "sitofp", "u": "uitofp"}[old.kind])
    if new.itemsize == old.itemsize:
        return x.bits(new)
    return x.code.pure(
        "convert", new, (x,), "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
    )


def truncate(x: Value, dtype: np.dtype) -> Value:
    """Round a float towards zero. It must be known to lie within the integer type's range."""
    if x.known is not None:
        return x.code.constant(int(x.known), dtype)
    return x.code.pure("convert", dtype, (x,), "fptosi" if dtype.kind == "i" else "fptoui")


def _extreme(a: Value, other: Operand, largest: bool) -> Value:
    """The maximum or minimum of two values. A NaN operand gives NaN, and -0 is below +0."""
    b = a.like(other)
    if a.dtype == BOOL:
        return a | b if largest else a & b
    if b.known is not None:
        a, b = b, a
    first = (a > b if largest else a < b).where(a, b)  # b where they tie, or either is NaN
    if a.dtype.kind != "f":
        return first
    if a.known is not None and a.known == a.known:
        return (b <= a if largest else b >= a).where(a, b) if a.known == 0 and np.signbit(a.known) != largest else first  # type: ignore[call-overload]
    one, two = _as(first, "u"), _as((b > a if largest else b < a).where(b, a), "u")
    either = (one | two).bits(a.dtype)
    return either - (one ^ two).bits(a.dtype) if largest else either


maximum: Callable[[Value, Operand], Value] = functools.partial(_extreme, largest=True)
minimum: Callable[[Value, Operand], Value] = functools.partial(_extreme, largest=False)


def clamp(low: Operand, x: Value, high: Operand) -> Value:
    return minimum(maximum(x, low), high)


def absolute(x: Value) -> Value:
    return x.call("fabs") if x.dtype.kind == "f" else (x < 0).where(-x, x)


def sign(x: Value) -> Value:
    return (x > 0).where(1, x if x.dtype.kind == "u" else (x < 0).where(-1, x))


def _safe_divisor(a: Value, b: Value) -> Value:
    """The divisor `b`, or 1 where the processor would trap on the integer division a / b."""
    overflows = b.equals(-1) & a.equals(np.iinfo(a.dtype).min) if a.dtype.kind == "i" else False
    return (b.equals(0) | overflows).where(1, b)


def divide(a: Value, b: Value) -> Value:
    return a / b if a.dtype.kind == "f" else b.equals(0).where(~a.dtype.type(0), a / _safe_divisor(a, b))


def integer_remainder(a: Value, b: Value) -> Value:
    return b.equals(0).where(a, a.binary("rem", _safe_divisor(a, b)))


def _shift(x: Value, bits: Value, shift: Callable[[Value, Value], Value]) -> Value:
    width, count = 8 * x.dtype.itemsize, _as(bits, "u")
    if count.known is not None and count.known < width:
        return shift(_as(x, "u"), count).bits(x.dtype)
    return (count < width).where(shift(_as(x, "u"), minimum(count, width - 1)), 0).bits(x.dtype)


def shift_left(x: Value, bits: Value) -> Value:
    return _shift(x, bits, Value.__lshift__)


def shift_right_logical(x: Value, bits: Value) -> Value:
    return _shift(x, bits, Value.__rshift__)


def shift_right_arithmetic(x: Value, bits: Value) -> Value:
    return (_as(x, "i") >> _as(minimum(_as(bits, "u"), 8 * x.dtype.itemsize - 1), "i")).bits(x.dtype)


def integer_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return divide(x.like(1), integer_power(x, -exponent))
    if exponent == 0:
        return x.like(1)
    half = integer_power(x * x, exponent // 2)
    return x * half if exponent % 2 else half


def total_order(x: Value) -> Value:
    """An integer that orders floats as their bits do, with NaNs at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = _as(x, "i")
    return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)


def next_after(x: Value, towards: Value) -> Value:
    bits = _as(x, "i")
    moved = (x < towards).equals(x > 0).where(bits + 1, bits - 1).bits(x.dtype)
    least = bits.like(1).bits(x.dtype).call("copysign", towards)
    neighbour = x.equals(towards).where(towards, x.equals(0).where(least, moved))
    return (is_nan(x) | is_nan(towards)).where(np.nan, neighbour)


def choose(which: Value, *cases: Value) -> Value:
    """`cases[which]`; outside the range, the nearer end."""
    if which.dtype == BOOL:
        return which.where(cases[-1], cases[0])
    chosen = cases[0]
    for position, case in enumerate(cases[1:], 1):
        chosen = (which >= position).where(case, chosen)
    return chosen
