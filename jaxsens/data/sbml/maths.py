"""A formula as a tree, and its value: by NumPy while all is known, so that nothing compiles, and by JAX otherwise."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxsens.arrays import Array, Flag, Real, quotient
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import UNUSED, smooth

MAX_DEPTH = 100
MAX_SIZE = 10_000

_MAX_WHOLE_POWER = 1024
_COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
_COMPUTED_AS = {"logical_xor": "not_equal"}  # xor has no bounds over time
_DEFINED_EVERYWHERE = ("add", "subtract", "multiply", "negative", "abs", "minimum", "maximum", "floor", "ceil")


class Term(NamedTuple):
    """A formula node. `kind` is "number", "name", "piecewise", "factorial", "concentration" or a NumPy function."""

    kind: str
    operands: tuple["Term", ...] = ()
    detail: float | str = 0.0  # the number or the name
    names: frozenset[str] = frozenset()  # all that it reads
    depth: int = 1
    size: int = 1


def number(value: float) -> Term:
    return Term("number", detail=float(value))


def named(name: str) -> Term:
    return Term("name", detail=name, names=frozenset([name]))


def apply(kind: str, *operands: Term) -> Term:
    depth, size = 1 + max(operand.depth for operand in operands), 1 + sum(operand.size for operand in operands)
    if depth > MAX_DEPTH or size > MAX_SIZE:
        raise too_large()
    return Term(
        kind, operands, names=frozenset().union(*(operand.names for operand in operands)), depth=depth, size=size
    )


def product(*operands: Term) -> Term:
    """The product of terms, in which a compartment's size times a concentration becomes the amount.

    Otherwise rounding would give `size * k * X` a tiny derivative in `size`.
    """
    factors = [
        factor for operand in operands for factor in (operand.operands if operand.kind == "multiply" else [operand])
    ]
    for concentration in [factor for factor in factors if factor.kind == "concentration"]:
        amount, size = concentration.operands
        if size in factors and concentration in factors:
            factors[factors.index(concentration)] = amount
            factors.remove(size)
    return apply("multiply", *factors) if len(factors) > 1 else factors[0]


def too_large() -> InputError:
    return InputError(
        f"with its functions and rules written out, a formula may nest at most {MAX_DEPTH} deep and have at most "
        f"{MAX_SIZE:,} terms."
    )


def evaluate(term: Term, values: Mapping[str, Real]) -> Array:
    with np.errstate(all="ignore"):
        return _real(_value(term, values, ()))


def holds(term: Term, values: Mapping[str, Real]) -> Array:
    with np.errstate(all="ignore"):
        return _truth(_value(term, values, ()))


def library(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def where(condition: Flag, if_true: Real, if_false: Real) -> Real:
    """Like `jnp.where`, but a condition that is already known keeps the other branch out of the JAX trace."""
    if library(condition) is np:
        return if_true if condition else if_false
    return jnp.where(condition, if_true, if_false)


def _real(value: Real) -> Array:
    return library(value).asarray(value, float)


def _truth(value: Array) -> Array:
    return value if value.dtype == bool else value != 0


def _value(term: Term, values: Mapping[str, Real], chosen: tuple[Array, ...]) -> Array:
    """Evaluate `term`. `chosen` holds the conditions under which the enclosing `piecewise` terms take this piece."""
    if term.kind in ("number", "name"):
        return _real(values[term.detail] if isinstance(term.detail, str) else term.detail)
    if term.kind == "piecewise":
        return _piecewise(term.operands, values, chosen)
    operands = [_value(operand, values, chosen) for operand in term.operands]
    xp = library(*operands)
    operands = list(map(_truth if term.kind.startswith("logical_") else _real, operands))
    if term.kind in _COMPARISONS:
        return functools.reduce(xp.logical_and, itertools.starmap(getattr(xp, term.kind), itertools.pairwise(operands)))
    if not (term.kind in _DEFINED_EVERYWHERE or term.kind.startswith("logical_")):
        operands = [_harmless(operand, chosen) for operand in operands]
    if term.kind in ("divide", "concentration"):
        return _real(quotient(*operands))
    if term.kind in ("factorial", "log10"):
        return _factorial(operands[0]) if term.kind == "factorial" else _log10(operands[0])
    if term.kind == "power" and xp is jnp and _is_small_and_whole(operands[1]):
        return operands[0] ** int(operands[1])
    function = getattr(xp, _COMPUTED_AS.get(term.kind, term.kind))
    return function(operands[0]) if len(operands) == 1 else functools.reduce(function, operands)


def _piecewise(operands: Sequence[Term], values: Mapping[str, Real], chosen: tuple[Array, ...]) -> Array:
    """Evaluate a piecewise formula. The operands are each piece's value and condition, and then the default."""
    pieces, still_open = [], np.asarray(True)
    for value, condition in zip(operands[:-1:2], operands[1::2], strict=True):
        met = _truth(_value(condition, values, chosen))
        xp = library(met, still_open)
        pieces.append((met, _value(value, values, (*chosen, xp.logical_and(still_open, met)))))
        still_open = xp.logical_and(still_open, ~met)
    selected = _real(_value(operands[-1], values, (*chosen, still_open)))
    for met, piece in reversed(pieces):
        selected = _real(where(met, _real(piece), selected))
    return selected


def _harmless(value: Array, chosen: Sequence[Array]) -> Array:
    """`value`, or 0.5 in a piece that is not taken, where an infinite slope would turn the gradient into NaN."""
    for condition in chosen if library(value) is jnp else ():
        with jax.named_scope(UNUSED):
            value = jnp.where(condition, value, 0.5)
    return value


def _is_small_and_whole(exponent: Array) -> bool:
    return library(exponent) is np and abs(float(exponent)) <= _MAX_WHOLE_POWER and float(exponent).is_integer()


def _log10(x: Array) -> Array:
    """The base-10 logarithm, exact at the powers of ten. JAX's own gives just under 3 for 1,000."""
    if library(x) is np:
        return np.log10(x)
    near = jnp.log10(x)
    with smooth():
        whole = jnp.round(near)
        return near + jax.lax.stop_gradient(jnp.where(abs(near - whole) <= 1e-15 * abs(whole), whole - near, 0.0))


def _factorial(x: Array) -> Array:
    xp = library(x)
    logarithm = scipy.special.gammaln(x + 1) if xp is np else jax.lax.lgamma(x + 1)
    return xp.where((x >= 0) & (x == xp.floor(x)), xp.round(xp.exp(logarithm)), np.nan)
