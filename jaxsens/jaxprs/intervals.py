"""Bounds on a function of one number over an interval, by interval arithmetic on its trace (Moore, 1966).

They may be loose, and get tighter as the interval narrows. A truth value's bounds are "certainly" and "possibly".
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.operations import tests_for_nan
from jaxsens.jaxprs.program import CALLS, Op, Program, jaxprs_of, names
from jaxsens.unstable import Traced

_RISING = names("""
    add add_any max min clamp exp exp2 expm1 cbrt tanh logistic erf atan sinh asinh floor ceil round sign and or
    reduce_sum reduce_max reduce_min reduce_and reduce_or cumsum broadcast_in_dim broadcast_to reshape squeeze transpose
    rev slice concatenate split stack unstack tile pad copy stop_gradient convert_element_type name stage
""")
_RISING_FROM = {"log": 0, "log2": 0, "sqrt": 0, "log1p": -1}
_FALLING = names("neg not erfc")
_TURNING_AT_ZERO = names("abs square cosh integer_pow pow rsqrt")


class Range(NamedTuple):
    """An interval: a lower and an upper bound for each element."""

    low: jax.Array
    high: jax.Array


class Unbounded(InputError):
    """The error for an argument that goes through an operation with no rule for intervals."""


def enclose(function: Callable[[jax.Array], PyTree], low: Real, high: Real) -> list[Range]:
    """The range of each of the function's results, for an argument from `low` to `high`."""
    argument = Range(jnp.asarray(low, float), jnp.asarray(high, float))
    return list(map(_range, _evaluate(jax.make_jaxpr(function)(argument.low), [argument])))


def _evaluate(jaxpr: Traced, operands: Sequence[Range | Real]) -> list[Range | Real]:
    """Run a jaxpr on intervals. Calls are kept whole, since some have tighter bounds than their parts."""
    return Program(jaxpr, inline=frozenset()).evaluate(operands, _apply)


def _range(x: Range | Real) -> Range:
    return x if isinstance(x, Range) else Range(jnp.asarray(x), jnp.asarray(x))


def _apply(op: Op, operands: Sequence[Range | Real]) -> list[Range] | list[jax.Array]:
    if not any(isinstance(x, Range) for x in operands):
        return op.apply(operands)  # type: ignore[arg-type]
    ranges = list(map(_range, operands))
    lows, highs = zip(*ranges, strict=True)
    if op.name == "convert_element_type" and op.equation.params["new_dtype"] == jnp.bool_:
        return [_negated(_equal(ranges[0], _range(jnp.zeros_like(lows[0]))))]
    params = op.equation.params
    if op.name in _RISING or "searchsorted" in f"{params.get('name')} {params.get('_prim')}".lower():
        return list(map(Range, op.apply(lows), op.apply(highs)))
    if op.name in _RISING_FROM:
        return [Range(*op.apply([jnp.maximum(lows[0], _RISING_FROM[op.name])]), *op.apply(highs))]
    if op.name in _FALLING:
        return [Range(*op.apply(highs), *op.apply(lows))]
    if op.name in ("sub", "gt", "ge", "lt", "le"):
        ends = (*op.apply([lows[0], highs[1]]), *op.apply([highs[0], lows[1]]))
        return [Range(*ends[:: -1 if op.name in ("lt", "le") else 1])]
    if tests_for_nan(op):  # a NaN is the caller's to find, where the function is really evaluated
        return op.apply([jnp.zeros_like(x) for x in lows])
    if params.get("name") == "_interp" and [isinstance(x, Range) for x in operands] == [True, False, False]:
        return [_between_knots(op, ranges[0], *lows[1:])]
    if op.name in CALLS:
        return list(map(_range, _evaluate(jaxprs_of(op.equation)[0], operands)))
    if op.name == "cond":
        cases = zip(*(_evaluate(body, operands[1:]) for body in params["branches"]), strict=True)
        return [_selected(ranges[0], *map(_range, alternatives)) for alternatives in cases]
    return [_one_result(op, operands, ranges)]


def _one_result(op: Op, operands: Sequence[Range | Real], ranges: Sequence[Range]) -> Range:
    match op.name:
        case "eq" | "ne":
            return _equal(*ranges) if op.name == "eq" else _negated(_equal(*ranges))
        case "select_n":
            return _selected(*ranges)
        case "sin" | "cos":
            return _wave(op, ranges[0])
        case "rem" if not isinstance(operands[1], Range):
            return _remainder(op, ranges[0], ranges[1].low)
        case "dot_general":
            return _dot(op, *ranges)
        case "dynamic_slice" | "gather":
            return _looked_up(op, ranges[0], ranges[1:], any(isinstance(x, Range) for x in operands[1:]))
        case name if name in ("mul", "div") or name in _TURNING_AT_ZERO:
            return _at_corners(op, operands)
    raise Unbounded(f"`{op.name}`" + (f" at {place}" if (place := place_of(op)) else ""))


def _hull(values: Sequence[jax.Array]) -> Range:
    """The least interval that holds all the values, ignoring any NaN."""
    return Range(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))


def _at_corners(op: Op, operands: Sequence[Range | Real]) -> Range:
    """The range of an operation that is monotone in each operand on each side of zero, from its extreme operands."""
    points = [list(x) if isinstance(x, Range) else [x] for x in operands]
    if op.name in _TURNING_AT_ZERO and isinstance(base := operands[0], Range):
        points[0].append(jnp.clip(jnp.zeros_like(base.low), *base))
    hull = _hull([op.apply(corner)[0] for corner in itertools.product(*points)])
    if op.name == "pow" and isinstance(power := operands[1], Range):  # the sign of (-1) ** n alternates
        size, alternates = jnp.fmax(*map(abs, hull)), (_range(operands[0]).low < 0) & (power.low != power.high)
        return Range(jnp.where(alternates, -size, hull.low), jnp.where(alternates, size, hull.high))
    divides = op.name == "div" or op.equation.params.get("y", 0) < 0
    if not (divides and isinstance(divisor := operands[-1], Range) and jnp.issubdtype(hull.low.dtype, jnp.floating)):
        return hull
    pole = (divisor.low < 0) & (divisor.high >= 0)
    return Range(jnp.where(pole, -jnp.inf, hull.low), jnp.where(pole, jnp.inf, hull.high))


def _equal(a: Range, b: Range) -> Range:
    return Range((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _negated(truth: Range) -> Range:
    return Range(~truth.high, ~truth.low)


def _selected(which: Range, *cases: Range) -> Range:
    def over_possible(ends: Sequence[jax.Array], extreme: Callable[..., jax.Array]) -> jax.Array:
        bound = jax.lax.select_n(which.low, *ends)
        for index, end in enumerate(ends[1:], 1):
            bound = jnp.where((which.low < index) & (index <= which.high), extreme(bound, end), bound)
        return bound

    lows, highs = zip(*cases, strict=True)
    return Range(over_possible(lows, jnp.fmin), over_possible(highs, jnp.fmax))


def _wave(op: Op, x: Range) -> Range:
    def passes(phase: float) -> jax.Array:
        return jnp.floor((x.high - phase) / math.tau) > jnp.floor((x.low - phase) / math.tau)

    ends, crest = _hull([op.apply([end])[0] for end in x]), math.pi / 2 * (op.name == "sin")
    return Range(jnp.where(passes(crest + math.pi), -1, ends.low), jnp.where(passes(crest), 1, ends.high))


def _remainder(op: Op, x: Range, divisor: jax.Array) -> Range:
    (low,), (high,), size = op.apply([x.low, divisor]), op.apply([x.high, divisor]), abs(divisor)
    wraps = (x.high - x.low >= size) | (high < low)
    return Range(jnp.where(wraps, -size * (x.low < 0), low), jnp.where(wraps, size * (x.high > 0), high))


def _between_knots(op: Op, x: Range, knots: jax.Array, values: jax.Array) -> Range:
    ends, inside = (
        [op.apply([end, knots, values])[0] for end in x],
        (x.low[..., None] <= knots) & (knots <= x.high[..., None]),
    )
    passed = jnp.where(inside, values, ends[0][..., None])
    return _hull([*ends, passed.min(-1), passed.max(-1)])


def _dot(op: Op, a: Range, b: Range) -> Range:
    (a_mid, a_half), (b_mid, b_half) = (
        ((factor.high + factor.low) / 2, (factor.high - factor.low) / 2) for factor in (a, b)
    )
    (middle,) = op.apply([a_mid, b_mid])
    half = op.apply([abs(a_mid) + a_half, b_half])[0] + op.apply([a_half, abs(b_mid)])[0]
    return Range(middle - half, middle + half)


def _looked_up(op: Op, table: Range, indices: Sequence[Range], index_moves: bool) -> Range:
    low, high = (op.apply([end, *(index.low for index in indices)])[0] for end in table)
    if not index_moves:
        return Range(low, high)
    (first, last), reached = indices[0], jnp.asarray(True)
    if table.low.ndim == first.size == low.size == 1:
        places = jnp.arange(len(table.low))
        reached = (places >= first.ravel()[0]) & (places <= last.ravel()[0])
    least, most = (
        jnp.where(reached, table.low, table.low.max()).min(),
        jnp.where(reached, table.high, table.high.min()).max(),
    )
    fixed = jnp.array([(index.low == index.high).all() for index in indices]).all()
    return Range(jnp.where(fixed, low, jnp.fmin(low, least)), jnp.where(fixed, high, jnp.fmax(high, most)))
