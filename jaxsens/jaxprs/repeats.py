"""Computing once what a program computes twice, as when two rates of a chain both ask the same neural network."""

from collections.abc import Hashable

import numpy as np

from jaxsens.jaxprs.marks import marks_of
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.sites import is_in_jax
from jaxsens.unstable import ShapedArray


def share_repeats(program: Program, final: bool = False, by_scope: bool = False) -> None:
    """Remove repeated operations in place (common subexpression elimination).

    A `final` program will not be differentiated again, so stopping a gradient changes nothing.

    With `by_scope`, operations under different marks stay apart.
    """
    first: dict[Hashable, tuple[int, ...]] = {}
    same = {
        i: first.setdefault(constant_key(value, program.avals[i]), (i,))[0] for i, value in program.constants.items()
    }
    kept = []
    for op in program.ops:
        op = op._replace(inputs=tuple(same.get(i, i) for i in op.inputs))
        if final and op.name == "stop_gradient":
            same[op.outputs[0]] = op.inputs[0]
        elif (key := operation_key(op, by_scope)) is not None and first.setdefault(key, op.outputs) != op.outputs:
            same.update(zip(op.outputs, first[key], strict=True))
        else:
            kept.append(op)
    program.ops, program.outputs = kept, [same.get(i, i) for i in program.outputs]
    vars(program).pop("makers", None)


def constant_key(value: object, aval: ShapedArray) -> Hashable:
    """A key that is equal for equal single numbers."""
    is_number = isinstance(value, int | float | np.generic | np.ndarray) and not aval.shape
    return (aval, np.asarray(value).tobytes()) if is_number else id(value)


def operation_key(op: Op, by_scope: bool) -> Hashable | None:
    """A key that is equal for operations with equal results. None where two that look alike may differ."""
    params = op.equation.params
    if op.name == "custom_jvp_call" and is_in_jax(params["call_jaxpr"]):
        params = {"source": params["call_jaxpr"].debug_info.func_src_info, "body": str(params["call_jaxpr"])}
    try:
        hash(key := (op.equation.primitive, op.inputs, by_scope and marks_of(op), *params.items()))
    except TypeError:
        return None
    return None if op.has_effects else key
