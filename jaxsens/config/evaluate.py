"""The value of a parsed expression: by NumPy while all is known, so that nothing compiles, and by JAX otherwise."""

import functools
import operator
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real, quotient
from jaxsens.config.syntax import Node
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import UNUSED

Value = Array | np.float64 | np.bool_  # numbers or truth values

_MAX_WHOLE_POWER = 1024
_SIGNS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": quotient,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def library(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def number(value: object) -> Array:
    """Integers and truth values as reals."""
    if isinstance(value, list | tuple):
        return stack([number(item) for item in value])
    return value.astype(float) if isinstance(value, jax.Array) else np.asarray(value, float)[()]


def stack(items: Sequence[Array]) -> Array:
    if len({np.shape(item) for item in items}) > 1:
        raise InputError("the entries of a list must all have the same shape.")
    return library(*items).stack(items) if items else np.zeros(0)


def evaluate(node: Node, values: Mapping[str, Real]) -> Array:
    with np.errstate(all="ignore"):
        return _Evaluator(values).number(node)


def _is_truth(value: Value) -> bool:
    return value.dtype == bool


def _truth(value: Any) -> Array:
    return value if _is_truth(value) else value != 0


def _broadcast(*values: Value) -> None:
    try:
        np.broadcast_shapes(*map(np.shape, values))
    except ValueError:
        shapes = " and ".join(str(np.shape(value)) for value in values)
        raise InputError(f"arrays of shapes {shapes} cannot be combined.") from None


def _apply(sign: str, left: Value, right: Value) -> Value:
    _broadcast(left, right)
    xp = library(left, right)
    return _SIGNS[sign](xp.asarray(left), right if sign == "/" else xp.asarray(right))


def _may_be_undefined(node: Node) -> bool:
    """Whether finite numbers can give NaN here. Only then is one watched for, since a comparison would swallow it."""
    return any(
        (part.kind == "call" and part.detail in ("log", "sqrt"))
        or (part.kind == "arithmetic" and "/" in part.detail)
        or (part.kind == "power" and not (part.operands[1].kind == "number" and part.operands[1].detail % 1 == 0))
        or (part.kind == "index" and any(index.kind != "number" for index in part.operands[1:]))
        for part in node.walk()
    )


def _undefined_with(result: Value, node: Node, value: Value) -> Value:
    """`result`, but NaN where `value`, which came from `node`, is NaN."""
    if _is_truth(value) or not _may_be_undefined(node):
        return result
    undefined = library(value).isnan(value)
    if library(value) is np and not undefined.any():
        return result
    return library(undefined, result).where(undefined, np.nan, number(result))


class _Evaluator:
    """An evaluator of expression nodes. `used` holds the conditions under which this branch of a `where` is taken."""

    def __init__(self, values: Mapping[str, Real], used: tuple[Value, ...] = ()) -> None:
        self.values, self.used = values, used

    def value(self, node: Node) -> Value:
        """Truth values stay boolean until arithmetic needs them, which keeps the traced program plain."""
        if node.kind == "number":
            return np.float64(node.detail)
        if node.kind == "name":
            value: Any = self.values[node.detail]
            return value if getattr(value, "dtype", None) == np.bool_ else number(value)
        return getattr(self, f"_{node.kind}")(node.detail, node.operands)

    def number(self, node: Node) -> Array:
        return number(self.value(node))

    def only_if(self, condition: Value) -> "_Evaluator":
        return _Evaluator(self.values, (*self.used, condition))

    def whole_array(self, node: Node) -> Array:
        """Evaluate an operand that is indexed or reduced. Elementwise conditions do not line up, so are dropped."""
        return _Evaluator(self.values, tuple(used for used in self.used if not np.ndim(used))).number(node)

    def harmless(self, value: Array) -> Array:
        """The value, or 1 in an unused branch, where an infinite slope would otherwise turn the gradient into NaN."""
        if library(value) is jnp:
            _broadcast(value, *self.used)
            for used in self.used:
                with jax.named_scope(UNUSED):
                    value = jnp.where(used, value, 1.0)
        return value

    def _negate(self, _: None, operands: Sequence[Node]) -> Value:
        return -self.number(operands[0])

    def _arithmetic(self, signs: Sequence[str], operands: Sequence[Node]) -> Value:
        result: Value = self.number(operands[0])
        for sign, operand in zip(signs, operands[1:], strict=True):
            value = self.number(operand)
            result = _apply(sign, result, self.harmless(value) if sign == "/" else value)
        return result

    def _power(self, _: None, operands: Sequence[Node]) -> Value:
        base, exponent = map(self.number, operands)
        _broadcast(base, exponent)
        xp, is_fixed = library(base, exponent), library(exponent) is np and not np.ndim(exponent)
        if xp is jnp and is_fixed and np.abs(exponent) <= _MAX_WHOLE_POWER and exponent % 1 == 0:
            return (self.harmless(base) if exponent < 0 else base) ** int(exponent)
        return xp.power(self.harmless(base), self.harmless(exponent))

    def _compare(self, signs: Sequence[str], operands: Sequence[Node]) -> Value:
        values = [self.value(operand) for operand in operands]
        _broadcast(*values)
        links = [_apply(sign, number(a), number(b)) for sign, a, b in zip(signs, values, values[1:], strict=False)]
        result = functools.reduce(library(*links).logical_and, links)
        for operand, value in zip(operands, values, strict=True):
            result = _undefined_with(result, operand, value)
        return result

    def _logic(self, signs: Sequence[str], operands: Sequence[Node]) -> Value:
        """As in Python, an operand counts only where those before it leave the answer open."""
        is_and = signs[0] == "and"
        still_open, undefined = np.True_, np.False_
        for operand in operands:
            value = self.only_if(still_open).value(operand)
            _broadcast(still_open, value)
            xp = library(still_open, value)
            if not _is_truth(value) and _may_be_undefined(operand):
                undefined = xp.logical_or(undefined, xp.logical_and(still_open, xp.isnan(value)))
            still_open = xp.logical_and(still_open, _truth(value) if is_and else ~_truth(value))
        result = still_open if is_and else ~still_open
        if library(undefined) is np and not undefined.any():
            return result
        return library(undefined, result).where(undefined, np.nan, number(result))

    def _index(self, _: None, operands: Sequence[Node]) -> Value:
        array = self.whole_array(operands[0])
        for index in map(self.whole_array, operands[1:]):
            if not np.ndim(array) or np.ndim(index):
                raise InputError("only an array can be indexed, and only by one number for each of its dimensions.")
            if library(index) is jnp:
                whole = index.astype(jnp.int32)
                inside = (whole == index) & (whole >= 0) & (whole < len(array))
                array = jnp.where(inside, jnp.asarray(array)[jnp.where(inside, whole, 0)], jnp.nan)
            elif 0 <= index < len(array) and index % 1 == 0:
                array = array[int(index)]
            else:
                raise InputError(
                    f"index {index:g} is outside its array; use a whole number from 0 to {len(array) - 1}."
                )
        return array

    def _call(self, function: str, operands: Sequence[Node]) -> Value:
        if function == "where":
            return self._where(*operands)
        if function in ("min", "max", "sum") and len(operands) == 1:
            array = self.whole_array(operands[0])
            if function != "sum" and not np.ndim(array):
                raise InputError(f"{function} takes several numbers or one array, not one number.")
            return getattr(library(array), function)(array)
        values = [self.number(operand) for operand in operands]
        xp = library(*values)
        if function in ("min", "max"):
            _broadcast(*values)
            return functools.reduce(xp.minimum if function == "min" else xp.maximum, values)
        return getattr(xp, function)(self.harmless(values[0]) if function in ("exp", "log", "sqrt") else values[0])

    def _where(self, condition: Node, if_true: Node, if_false: Node) -> Value:
        value = self.value(condition)
        holds = _truth(value)
        yes, no = self.only_if(holds).number(if_true), self.only_if(~holds).number(if_false)
        _broadcast(holds, yes, no)
        return _undefined_with(library(holds, yes, no).where(holds, yes, no), condition, value)
