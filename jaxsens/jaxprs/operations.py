"""What one operation does to continuity, from its name and from the few idioms that are recognised as a whole."""

import math
import re
from enum import Enum, auto

import jax.numpy as jnp

from jaxsens.jaxprs.marks import CONTINUOUS, SMOOTH
from jaxsens.jaxprs.program import INTERP_BETWEEN_KNOTS, Op, Program, names
from jaxsens.jaxprs.sites import is_in_jax, jax_functions, lines_of
from jaxsens.unstable import COMPOSITE, Tracer

ORDER_COMPARISONS = names("lt le gt ge")
KINKS = names("""
    max min abs clamp reduce_max reduce_min reduce_window_max reduce_window_min cummax cummin sort top_k
    scatter-max scatter-min
""")
# These give NaN over a whole range of inputs, so a test for NaN after one of them is a comparison.
_PARTIAL = names("sqrt rsqrt log log2 log1p pow acos asin acosh atanh erf_inv cholesky igamma igammac")
# Any other operation that returns a real number is taken to jump, as floor, atan2, eig and a callback may.
LINEAR = names("""
    add add_any sub neg reduce_sum reduce_window_sum cumsum fft real imag complex conj convert_element_type copy
    device_put broadcast_in_dim broadcast_to reshape squeeze transpose rev slice concatenate split stack unstack tile
    pad optimization_barrier name stage sharding_constraint reshard pvary
""")
_SELECTING = names("select_n dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub")
_PRODUCTS = _SELECTING | names("mul dot_general conv_general_dilated")
_SMOOTH = (
    _PARTIAL
    | LINEAR
    | _PRODUCTS
    | names("""
    div fma fmuladd integer_pow square one_minus_square polynomial cbrt exp exp2 expm1 logistic sin cos tan atan sinh
    cosh tanh asinh erf erfc lgamma digamma polygamma zeta bessel_i0e bessel_i1e regularized_incomplete_beta
    reduce_prod cumprod cumlogsumexp triangular_solve scatter-mul
""")
)
_CALLS = names("custom_jvp_call custom_vjp_call custom_vmap_call checkpoint remat2 closed_call eval_jaxpr") | {
    COMPOSITE
}
_SATURATING = names("logistic tanh erf erfc atan pow rsqrt")  # or, as a negative power, part of a ratio
_STEEP = 1e4  # a factor
_LOOPS = names("scan while cond reduce")
# On complex numbers these have a branch cut, or an order that jumps.
_CUT = KINKS - {"abs"} | _PARTIAL | names("atan asinh cbrt")
# JAX's functions that are continuous, though they choose between formulas or stop a gradient.
_SMOOTH_CALLS = names("""
    ndtr ndtri _ndtri log_ndtr logaddexp logaddexp2 softplus softmax _softmax log_softmax logsumexp _logsumexp_impl sinc
    _power
""")
_KINKED_CALLS = names("elu celu selu leaky_relu hard_tanh sparse_plus hypot") | {INTERP_BETWEEN_KNOTS}


class Kind(Enum):
    """A class of operations, by what they do to the continuity of their operands."""

    SMOOTH = auto()
    KINKED = auto()
    JUMPING = auto()
    SMOOTH_WHOLE = auto()  # part of a function that is known to be smooth, whatever comparisons it makes
    KINKED_WHOLE = auto()  # the same for one that is only known to be continuous
    MIN_OR_MAX = auto()  # a `where` whose test compares its own two branches
    PASSES_ON_NAN = auto()
    CALL = auto()
    LOOP = auto()


def kind_of(op: Op, program: Program) -> Kind:
    if SMOOTH in op.scope:
        return Kind.SMOOTH_WHOLE
    if _is_min_or_max(op, program):
        return Kind.MIN_OR_MAX
    if _passes_on_nan(op, program):
        return Kind.PASSES_ON_NAN
    if CONTINUOUS in op.scope:
        return Kind.KINKED_WHOLE
    if is_complex(op, program) and op.name in _CUT:
        return Kind.JUMPING
    if op.name in KINKS:
        plain = Kind.KINKED
    elif op.name in _CALLS | _LOOPS:
        plain = Kind.CALL if op.name in _CALLS else Kind.LOOP
    else:
        plain = Kind.SMOOTH if op.name in _SMOOTH and not _is_a_step(op, program) else Kind.JUMPING
    if (plain is Kind.SMOOTH and op.name != "select_n" and is_real(program, op.outputs[0])) or is_complex(op, program):
        return plain
    within = {*re.findall("<(.*?)>", op.scope), *jax_functions(lines_of(op.site))}
    if op.name == "custom_jvp_call" and is_in_jax(body := op.equation.params["call_jaxpr"]):
        within.add(body.debug_info.func_name)
    if "logsumexp" in within and op.name == "sign":  # with weights of both signs it returns this too
        return plain
    return Kind.SMOOTH_WHOLE if within & _SMOOTH_CALLS else Kind.KINKED_WHOLE if within & _KINKED_CALLS else plain


def is_complex(op: Op, program: Program) -> bool:
    return any(jnp.issubdtype(getattr(program.avals[i], "dtype", bool), jnp.complexfloating) for i in op.inputs)


def curves(op: Op) -> bool:
    """Whether its slope in one operand changes with that operand itself."""
    return op.name not in LINEAR | _PRODUCTS


def is_product(op: Op) -> bool:
    """Whether its slope in one operand changes with the others."""
    return op.name not in LINEAR


def selects(op: Op) -> bool:
    """Whether flags or indices say which elements of its other operands it takes."""
    return op.name in _SELECTING


def steep_operands(op: Op, program: Program) -> tuple[int, ...]:
    """The operands in which it is continuous, but may be so steep somewhere that it acts as a jump."""
    if op.name in _SATURATING or (op.name == "integer_pow" and op.equation.params["y"] < 0):
        return op.inputs
    if op.name not in ("mul", "div"):
        return op.inputs if any(steep_operands(inner, body) for body in op.bodies() for inner in body.ops) else ()
    factors = [abs(x) for i in op.inputs if isinstance(x := _origin(i, program), float)]
    is_extreme = any(0 < factor <= 1 / _STEEP or factor >= _STEEP for factor in factors)
    return op.inputs if is_extreme else op.inputs[1:] if op.name == "div" else ()


def is_real(program: Program, variable: int) -> bool:
    return jnp.issubdtype(program.avals[variable].dtype, jnp.inexact)


def is_partial(op: Op, last_has_kinks: bool) -> bool:
    """Whether it may give NaN or infinity over a whole range of its operands."""
    if CONTINUOUS in op.scope:
        return False
    if op.name in ("div", "integer_pow"):  # a denominator such as max(x, 0) is zero over a whole range
        return last_has_kinks
    return op.name in _PARTIAL | _CALLS | _LOOPS


def tests_for_nan(op: Op) -> bool:
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def _is_a_step(op: Op, program: Program) -> bool:
    """Whether smooth operations make a jump here: `x / abs(x)`, `max(x, 0) / x`, `x / sqrt(x * x)` or `atan(y / x)`."""
    if op.name == "atan":
        ratio = program.makers.get(op.inputs[0])
        return ratio is not None and ratio.name == "div" and ratio.inputs[1] not in program.constants
    if op.name != "div":
        return False
    top, bottom = (program.makers.get(i) for i in op.inputs)
    if bottom is not None and bottom.name == "sqrt" and (square := program.makers.get(bottom.inputs[0])):
        return square.name in ("mul", "square", "integer_pow") and all(
            _same(i, op.inputs[0], program) for i in square.inputs
        )
    divisors = [] if top is None or top.name not in KINKS else [_same(i, op.inputs[1], program) for i in top.inputs]
    if top is None or not any(divisors):
        return bottom is not None and bottom.name == "abs"
    return all(same or repr(_origin(i, program)) == "0.0" for i, same in zip(top.inputs, divisors, strict=True))


def _same(first: int, second: int, program: Program, depth: int = 8) -> bool:
    """Whether two variables are one, or one expression written twice."""
    a, b = (_origin(variable, program) for variable in (first, second))
    if repr(a) == repr(b):
        return True
    one, other = (program.makers.get(origin) if isinstance(origin, int) else None for origin in (a, b))
    if not (depth and one and other and len(one.outputs) == 1 and len(one.inputs) == len(other.inputs)):
        return False
    alike = one.name == other.name and repr(one.equation.params) == repr(other.equation.params)
    return alike and all(_same(i, j, program, depth - 1) for i, j in zip(one.inputs, other.inputs, strict=True))


def _origin(variable: int, program: Program) -> int | float:
    """The variable before it was cast to a real type or broadcast from a scalar; a float if that is a literal."""
    while (op := program.makers.get(variable)) and (
        (op.name == "convert_element_type" and is_real(program, variable))
        or (op.name == "broadcast_in_dim" and not program.avals[op.inputs[0]].shape)
    ):
        variable = op.inputs[0]
    constant = program.constants.get(variable)
    if constant is None or program.avals[variable].shape or isinstance(constant, Tracer) or jnp.iscomplexobj(constant):
        return variable
    return float(constant)


def _passes_on_nan(op: Op, program: Program) -> bool:
    """Whether this is `where(isnan(x), nan, y)`. A NaN stops the run, so the test hides no jump."""

    def only_nan_tests(variable: int) -> bool:
        if (maker := program.makers.get(variable)) is None:
            return variable in program.constants
        joins = maker.name in ("or", "convert_element_type")
        return all(map(only_nan_tests, maker.inputs)) if joins else tests_for_nan(maker)

    if op.name != "select_n" or not is_real(program, op.outputs[0]):
        return False
    return math.isnan(_origin(op.inputs[-1], program)) and only_nan_tests(op.inputs[0])


def _is_min_or_max(op: Op, program: Program) -> bool:
    """Whether this is `where(a < b, a, b)` in one of its spellings."""
    test = program.makers.get(op.inputs[0]) if op.name == "select_n" and len(op.inputs) == 3 else None
    if test is None or test.name not in ORDER_COMPARISONS:
        return False
    compared, chosen = ({repr(_origin(i, program)) for i in pair} for pair in (test.inputs, op.inputs[1:]))
    return compared == chosen
