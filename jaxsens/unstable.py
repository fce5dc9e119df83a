"""Every name of JAX's that may move or change between its versions. No other module imports one.

What a traced program's operations are called, and what parameters they have, may change too. The tests run the code
that reads those on the oldest and the newest JAX.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.core import ShapedArray, Tracer
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, get_opaque_trace_state
from jax.extend.source_info_util import user_context

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Var", "get_opaque_trace_state", "user_context"]
__all__ += ["ShapedArray", "SymbolicZero", "Tracer", "custom_vmap"]

Traced = Jaxpr | ClosedJaxpr
Ref = jax.Ref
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


def bind(equation: JaxprEqn, values: Sequence[object]) -> list[jax.Array]:
    """Apply an equation's operation to other values."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def scan_parts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def runtime_version(device: jax.Device) -> str:
    return str(device.client.platform_version)


def to_bytes(executable: jax.stages.Compiled) -> bytes:
    from jax.experimental.serialize_executable import serialize

    return bytes(serialize(executable)[0])


def from_bytes(code: bytes, lowered: jax.stages.Lowered, device: jax.Device) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    return deserialize_and_load(code, lowered.in_tree, lowered.out_tree, device.client, [device])


def memory_needed(executable: jax.stages.Compiled) -> int:
    """In bytes, beside its arguments and results; zero where the backend does not tell."""
    return int(getattr(executable.memory_analysis(), "temp_size_in_bytes", 0))
