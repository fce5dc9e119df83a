"""How each result of a traced computation depends on each parameter: smoothly, with kinks, or with jumps."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.marks import CONTINUOUS, REORDERING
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


class Dependence(NamedTuple):
    """Four sets of sources, each held as the bits of an integer."""

    moves: int = 0  # automatic differentiation sees these
    kinks: int = 0  # the first derivative jumps
    reorders: int = 0  # the value jumps, but only because commuting events swap places
    jumps: int = 0

    @property
    def any(self) -> int:
        return self.moves | self.reorders | self.jumps

    @property
    def breaks(self) -> int:
        return self.reorders | self.jumps


def union(items: Iterable[Dependence]) -> Dependence:
    moves = kinks = reorders = jumps = 0
    for item in items:
        moves, kinks = moves | item.moves, kinks | item.kinks
        reorders, jumps = reorders | item.reorders, jumps | item.jumps
    return Dependence(moves, kinks, reorders, jumps)


def propagate(program: Program, inputs: Sequence[Dependence], *, nested: bool = False) -> list[Dependence]:
    """The dependence of the program's outputs, given that of its inputs. It errs towards finding a jump."""
    known = dict(zip(program.inputs, inputs, strict=True))
    makers = {output: op for op in program.ops for output in op.outputs}
    undefined = set(program.inputs if nested else ())  # what may turn NaN or infinite as a source moves
    for op in program.ops:
        operands = [known.get(i, Dependence()) for i in op.inputs]
        if _is_min_or_max(op, makers, program):
            both = union(operands[1:])
            results = [both._replace(kinks=both.kinks | both.moves)]
        elif _passes_on_nan(op, makers, program):
            results = [union(operands[1:])]
        elif _tests_for_nan(op) and op.inputs[0] not in undefined:
            results = [operands[0]._replace(moves=0, kinks=0)]
        else:
            results = _results(op, operands, makers, program)
        known.update(zip(op.outputs, results, strict=True))
        if undefined.intersection(op.inputs) or _is_partial(op, operands):
            undefined.update(op.outputs)
        if op.has_effects:  # a write to a mutable array reaches every later read
            whole = union(operands)
            written = [i for i in op.inputs if isinstance(program.avals[i], jax.ref.AbstractRef)]
            known.update(dict.fromkeys(written, whole._replace(jumps=whole.any)))
    return [known.get(i, Dependence()) for i in program.outputs]


def _results(op: Op, operands: list[Dependence], makers: dict[int, Op], program: Program) -> list[Dependence]:
    whole = union(operands)
    kinked = whole._replace(kinks=whole.kinks | whole.moves)
    if not whole.any or _within(op, _SMOOTH_CALLS):
        return _without_cuts(whole, op.outputs, program)
    if CONTINUOUS in op.scope or _within(op, _KINKED_CALLS):
        return _without_cuts(kinked, op.outputs, program)
    if op.name in _CALLS:  # a custom rule may pass on a derivative that the value does not show
        shown = _without_cuts(Dependence(moves=whole.moves * ("custom" in op.name)), op.outputs, program)
        return list(map(union, zip(propagate(op.bodies()[0], operands, nested=True), shown, strict=True)))
    if op.name in _LOOPS:
        return _without_cuts(_through_loop(op, whole), op.outputs, program)
    if REORDERING in op.scope:
        cut = Dependence(reorders=whole.reorders | whole.moves, jumps=whole.jumps)
    else:
        cut = Dependence(reorders=whole.reorders, jumps=whole.jumps | whole.moves)
    if op.name not in _SMOOTH | _KINKS or _is_sign(op, makers, program):
        return [cut] * len(op.outputs)
    if op.name == "sort":  # the key is continuous; what is sorted by it is not
        return [kinked if _is_real(program, op.outputs[0]) else cut] + [cut] * (len(op.outputs) - 1)
    smooth = kinked if op.name in _KINKS else whole
    return [smooth if _is_real(program, output) else cut for output in op.outputs]


def _within(op: Op, functions: frozenset[str]) -> bool:
    """Whether the operation is part of one of these functions, or a call to it."""
    if op.name == "custom_jvp_call" and op.equation.params["call_jaxpr"].debug_info.func_name in functions:
        return True
    return "<" in op.scope and any(f"<{name}>" in op.scope for name in functions)


def _is_real(program: Program, variable: int) -> bool:
    return jnp.issubdtype(program.avals[variable].dtype, jnp.inexact)


def _without_cuts(dependence: Dependence, variables: Sequence[int], program: Program) -> list[Dependence]:
    """The dependence for each variable, where no new jump arises: only real numbers can move."""
    return [dependence if _is_real(program, i) else dependence._replace(moves=0, kinks=0) for i in variables]


def _through_loop(op: Op, whole: Dependence) -> Dependence:
    """Loops and branches: whatever goes in, or comes out of one turn, may reach any variable of the next."""
    bodies, before = op.bodies(), None
    while whole != before:
        before = whole
        for body in bodies:
            whole = union([whole, *propagate(body, _without_cuts(whole, body.inputs, body), nested=True)])
    return whole


def _is_partial(op: Op, operands: list[Dependence]) -> bool:
    if CONTINUOUS in op.scope or not union(operands).moves:
        return False
    if op.name in ("div", "integer_pow"):  # a denominator such as max(x, 0) is zero over a whole range
        return bool(operands[-1].kinks)
    return op.name in _PARTIAL | _CALLS | _LOOPS


def _tests_for_nan(op: Op) -> bool:
    return op.name == "is_finite" or (op.name in ("ne", "eq") and op.inputs[0] == op.inputs[1])


def _is_sign(op: Op, makers: dict[int, Op], program: Program) -> bool:
    """Whether this is a ratio such as `x / abs(x)` or `max(x, 0) / x`, or a division by any absolute value."""
    if op.name != "div":
        return False
    top, bottom = (makers.get(i) for i in op.inputs)
    if top is None or top.name not in _KINKS or op.inputs[1] not in top.inputs:
        return bottom is not None and bottom.name == "abs"
    return all(i == op.inputs[1] or repr(_origin(i, makers, program)) == "0.0" for i in top.inputs)


def _origin(variable: int, makers: dict[int, Op], program: Program) -> int | float:
    """The variable before it was cast to a real type or broadcast from a scalar; a float if that is a literal."""
    while (op := makers.get(variable)) and (
        (op.name == "convert_element_type" and _is_real(program, variable))
        or (op.name == "broadcast_in_dim" and not program.avals[op.inputs[0]].shape)
    ):
        variable = op.inputs[0]
    constant = program.constants.get(variable)
    if constant is None or program.avals[variable].shape or isinstance(constant, jax.core.Tracer):
        return variable
    return float(constant)


def _passes_on_nan(op: Op, makers: dict[int, Op], program: Program) -> bool:
    """Whether this is `where(isnan(x), nan, y)`. A NaN stops the run, so the test hides no jump."""

    def only_nan_tests(variable: int) -> bool:
        if (maker := makers.get(variable)) is None:
            return variable in program.constants
        joins = maker.name in ("or", "convert_element_type")
        return all(map(only_nan_tests, maker.inputs)) if joins else _tests_for_nan(maker)

    if op.name != "select_n" or not _is_real(program, op.outputs[0]):
        return False
    return math.isnan(_origin(op.inputs[-1], makers, program)) and only_nan_tests(op.inputs[0])


def _is_min_or_max(op: Op, makers: dict[int, Op], program: Program) -> bool:
    """Whether this is `where(a < b, a, b)` in one of its spellings."""
    test = makers.get(op.inputs[0]) if op.name == "select_n" and len(op.inputs) == 3 else None
    if test is None or test.name not in ORDER_COMPARISONS:
        return False
    compared, chosen = ({repr(_origin(i, makers, program)) for i in pair} for pair in (test.inputs, op.inputs[1:]))
    return compared == chosen
