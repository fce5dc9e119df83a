"""What differs between versions of JAX in how a traced program is laid out."""

from collections.abc import Callable, Sequence

import jax

from jaxsens.jaxprs.program import Op, Program, Traced

COMPOSITE = "call_hi_primitive"  # newer versions trace some functions, such as `searchsorted`, as one such operation


def trace_plainly(
    function: Callable[..., object], *arguments: object, axes: Sequence[tuple[str, int]] = ()
) -> tuple[Traced, jax.tree_util.PyTreeDef]:
    """The function's jaxpr with these named axes and no composite operation, and the structure of its results."""
    found = []

    def trace() -> None:
        traced = jax.jit(lambda *given: function(*given), keep_unused=True).trace(*arguments)
        found.append((traced.lojax.jaxpr, traced.out_tree))

    jax.make_jaxpr(trace, axis_env=axes)()
    return found[0]


def body_of(op: Op, program: Program) -> Program:
    """What a call computes. A composite operation shows that only when it is lowered."""
    if op.name != COMPOSITE:
        return op.bodies()[0]
    shapes = [jax.ShapeDtypeStruct(program.avals[i].shape, program.avals[i].dtype) for i in op.inputs]
    return Program(trace_plainly(lambda *operands: op.apply(operands), *shapes)[0], site=op.site)


def scan_parts(op: Op) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    params = op.equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)
