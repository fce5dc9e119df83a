"""Operations that treat each element alone."""

import functools
import operator
from collections.abc import Callable

from jaxsens.compiler import arithmetic, functions
from jaxsens.compiler.arrays import Array, Index, scalar
from jaxsens.compiler.limits import Unsupported
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import Value
from jaxsens.jaxprs.program import names


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda x: x.call(name)


def _in_total_order(compare: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: compare(arithmetic.total_order(a), arithmetic.total_order(b))


_QUICK: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", "lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("floor", "ceil")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Value.equals,
    "ne": Value.differs,
    "eq_to": _in_total_order(Value.equals),
    "lt_to": _in_total_order(operator.lt),
    "le_to": _in_total_order(operator.le),
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "clamp": arithmetic.clamp,
    "abs": arithmetic.absolute,
    "sign": arithmetic.sign,
    "fmuladd": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a.call("fma", b, c),
    "polynomial": lambda x, *terms: functools.reduce(lambda total, term: total * x + term, terms[::-1]),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "is_finite": functions.is_finite,
    "select_n": arithmetic.choose,
    "shift_left": arithmetic.shift_left,
    "shift_right_logical": arithmetic.shift_right_logical,
    "shift_right_arithmetic": arithmetic.shift_right_arithmetic,
}
_SLOW: dict[str, Callable[..., Value]] = {
    **{name: getattr(functions, name) for name in ("log", "log1p", "exp", "expm1", "tanh", "logistic", "erf", "erfc")},
    **{name: functions.library(name) for name in names("sin cos tan asin acos atan atan2 cbrt exp2 log2")},
    **{name: functions.library(name) for name in names("sinh cosh asinh acosh atanh")},
    "div": arithmetic.divide,
    "rem": functions.remainder,
    "sqrt": _intrinsic("sqrt"),
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "pow": functions.power,
    "nextafter": arithmetic.next_after,
    "population_count": _intrinsic("ctpop"),
    "clz": _intrinsic("ctlz"),
    "lgamma": functions.log_gamma,
    "digamma": functions.library("psi"),
    "igamma": functions.library("gammainc"),
    "igammac": functions.library("gammaincc"),
    "bessel_i0e": functions.library("i0e"),
    "bessel_i1e": functions.library("i1e"),
    "regularized_incomplete_beta": functions.library("betainc"),
}


def mapped(site: Site, function: Callable[..., Value], *operands: Array, cost: int = 1) -> Array:
    """The array of `function` applied to each element. An operand may be a scalar, or have axes of one element."""
    if not site.shape:
        return scalar(function(*(operand.at(()) for operand in operands)))
    operands = tuple(operand if operand.shape == site.shape else operand.settled() for operand in operands)

    def element(index: Index) -> Value:
        return function(
            *(
                x.at(coordinate if size > 1 else 0 for coordinate, size in zip(index, x.shape, strict=False))
                for x in operands
            )
        )

    return site.formula(element, *operands, cost=cost).pointwise(operands)


@rule(" ".join([*_QUICK, *_SLOW]))
def _function(site: Site, *operands: Array) -> Array:
    name = site.op.name
    if site.params.get("out_dtype") not in (None, operands[0].dtype):
        raise Unsupported(f"it lacks {name} into another type")
    return mapped(site, _QUICK[name], *operands) if name in _QUICK else mapped(site, _SLOW[name], *operands, cost=10)


@rule("integer_pow")
def _integer_pow(site: Site, x: Array) -> Array:
    return mapped(site, lambda base: arithmetic.integer_power(base, site.params["y"]), x, cost=3)


@rule("round")
def _round(site: Site, x: Array) -> Array:
    to_even = site.params["rounding_method"].name == "TO_NEAREST_EVEN"
    return mapped(site, _intrinsic("nearbyint" if to_even else "round"), x)


@rule("convert_element_type")
def _convert(site: Site, x: Array) -> Array:
    return x if x.dtype == site.dtype else mapped(site, lambda element: arithmetic.convert(element, site.dtype), x)


@rule("bitcast_convert_type")
def _bitcast(site: Site, x: Array) -> Array:
    if x.shape != site.shape:
        raise Unsupported("it lacks bitcast_convert_type between types of different sizes")
    return mapped(site, lambda element: element.bits(site.dtype), x, cost=0)


@rule("reduce_precision")
def _reduce_precision(site: Site, x: Array) -> Array:
    """The identity, which is all that is supported: `jax.checkpoint` uses it at full precision, as a barrier."""
    if 1 + site.params["exponent_bits"] + site.params["mantissa_bits"] < 8 * x.dtype.itemsize:
        raise Unsupported("it lacks reduce_precision")
    return x


@rule("stop_gradient copy device_put optimization_barrier name stage pvary sharding_constraint")
def _identity(site: Site, *operands: Array) -> tuple[Array, ...]:
    return operands
