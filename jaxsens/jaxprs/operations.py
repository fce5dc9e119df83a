"""What one operation does to continuity, from its name and from the few idioms that are recognised as a whole."""

import math
from enum import Enum, auto

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.marks import CONTINUOUS
from jaxsens.jaxprs.program import Op, Program, names

ORDER_COMPARISONS = names("lt le gt ge")
_KINKS = names("""
    max min abs clamp reduce_max reduce_min reduce_window_max reduce_window_min cummax cummin sort top_k
    scatter-max scatter-min
""")
# These give NaN over a whole range of inputs, so a test for NaN after one of them is a comparison.
_PARTIAL = names("sqrt rsqrt log log2 log1p pow acos asin acosh atanh erf_inv cholesky igamma igammac")
# Any other operation that returns a real number is taken to jump, as floor, atan2, eig and a callback may.
_SMOOTH = _PARTIAL | names("""
    add add_any sub mul div neg fma fmuladd integer_pow square one_minus_square polynomial cbrt exp exp2 expm1 logistic
    sin cos tan atan sinh cosh tanh asinh erf erfc lgamma digamma polygamma zeta bessel_i0e bessel_i1e
    regularized_incomplete_beta reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp dot_general
    conv_general_dilated triangular_solve fft real imag complex conj select_n convert_element_type copy device_put
    broadcast_in_dim broadcast_to reshape squeeze transpose rev slice dynamic_slice dynamic_update_slice concatenate
    split stack unstack tile pad gather scatter scatter-add scatter-sub scatter-mul optimization_barrier name stage
    sharding_constraint reshard pvary
""")
_CALLS = names("custom_jvp_call custom_vjp_call custom_vmap_call checkpoint remat2 closed_call")
_LOOPS = names("scan while cond reduce")
# Library functions that are continuous, though they choose between formulas.
_SMOOTH_CALLS = names("ndtr ndtri _ndtri log_ndtr logaddexp softplus _softmax _logsumexp_impl sinc _power hypot")
_KINKED_CALLS = names("elu leaky_relu hard_tanh")


class Kind(Enum):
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
    if _is_min_or_max(op, program):
        return Kind.MIN_OR_MAX
    if _passes_on_nan(op, program):
        return Kind.PASSES_ON_NAN
    if _within(op, _SMOOTH_CALLS):
        return Kind.SMOOTH_WHOLE
    if CONTINUOUS in op.scope or _within(op, _KINKED_CALLS):
        return Kind.KINKED_WHOLE
    if op.name in _CALLS | _LOOPS:
        return Kind.CALL if op.name in _CALLS else Kind.LOOP
    if op.name in _KINKS:
        return Kind.KINKED
    return Kind.SMOOTH if op.name in _SMOOTH and not _is_sign(op, program) else Kind.JUMPING


def is_real(program: Program, variable: int) -> bool:
    return jnp.issubdtype(program.avals[variable].dtype, jnp.inexact)


def is_partial(op: Op, last_has_kinks: bool) -> bool:
    """Whether it may give NaN or infinity over a whole range of its operands."""
    if CONTINUOUS in op.scope:
        return False
    if op.name in ("div", "integer_pow"):  # a denominator such as max(x, 0) is zero over a whole range
        return last_has_kinks
    return op.name in _PARTIAL | _CALLS | _LOOPS


def _within(op: Op, functions: frozenset[str]) -> bool:
    """Whether the operation is part of one of these functions, or a call to it."""
    if op.name == "custom_jvp_call" and op.equation.params["call_jaxpr"].debug_info.func_name in functions:
        return True
    return "<" in op.scope and any(f"<{name}>" in op.scope for name in functions)


def tests_for_nan(op: Op) -> bool:
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def _is_sign(op: Op, program: Program) -> bool:
    """Whether this is a ratio such as `x / abs(x)` or `max(x, 0) / x`, or a division by any absolute value."""
    if op.name != "div":
        return False
    top, bottom = (program.makers.get(i) for i in op.inputs)
    if top is None or top.name not in _KINKS or op.inputs[1] not in top.inputs:
        return bottom is not None and bottom.name == "abs"
    return all(i == op.inputs[1] or repr(_origin(i, program)) == "0.0" for i in top.inputs)


def _origin(variable: int, program: Program) -> int | float:
    """The variable before it was cast to a real type or broadcast from a scalar; a float if that is a literal."""
    while (op := program.makers.get(variable)) and (
        (op.name == "convert_element_type" and is_real(program, variable))
        or (op.name == "broadcast_in_dim" and not program.avals[op.inputs[0]].shape)
    ):
        variable = op.inputs[0]
    constant = program.constants.get(variable)
    if constant is None or program.avals[variable].shape or isinstance(constant, jax.core.Tracer):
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
