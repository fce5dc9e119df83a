"""Find the comparisons inside a function, and what its result would be if each came out the other way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.dependence import ORDER_COMPARISONS
from jaxsens.jaxprs.marks import CONTINUOUS, continuous
from jaxsens.jaxprs.program import Op, Program

MAX_COMPARISONS = 32


class Crossing(NamedTuple):
    gap: jax.Array  # left side minus right side
    jump: jax.Array  # the rise in the result as the gap passes upwards through zero


def crossings(function: Callable[[Any], jax.Array], random: Any) -> tuple[jax.Array, list[Crossing]]:
    """The value of `function(random)`, and a crossing for each comparison of two real scalars in it.

    In the returned value those comparisons are marked continuous: the caller answers for their jumps.
    """
    program = Program.trace(function, random)
    found = [op for op in program.ops if _compares_reals(op, program)]
    order = {op.outputs: index for index, op in enumerate(found[:MAX_COMPARISONS])}
    varies = [[not program.sources([i]).isdisjoint(program.inputs) for i in op.inputs] for op in found]
    gaps: list[jax.Array] = []
    sides: list[Sequence[Any]] = []

    def record(op: Op, operands: Sequence[Any]) -> list[Any]:
        if op.outputs not in order:
            with jax.named_scope(op.scope):
                return op.apply(operands)
        gaps.append(jnp.subtract(*operands))
        sides.append(operands)
        with continuous():
            return op.apply(operands)

    value = program.run(random, record)

    def forced(index: int, above: bool) -> jax.Array:
        def force(op: Op, operands: Sequence[Any]) -> list[Any]:
            if op.outputs not in order:
                return op.apply(operands)
            if sum(varies[index]) == 1:  # other levels see the quantity at this one, not elsewhere in its window
                quantity, level = sides[index] if varies[index][0] else sides[index][::-1]
                pairs = zip(operands, varies[order[op.outputs]], strict=True)
                operands = [jnp.where(x == quantity, level, x).astype(x.dtype) if moves else x for x, moves in pairs]
            (result,) = op.apply(operands)
            # A comparison written twice crosses twice at once, so all copies are forced together.
            gap, positive = gaps[order[op.outputs]], above == (op.name in ("gt", "ge"))
            return [jnp.where(gap == gaps[index], positive, jnp.where(gap == -gaps[index], not positive, result))]

        return jnp.asarray(program.run(random, force), float)

    def copies(index: int) -> Any:
        return 1 + sum(1 * (abs(gap) == abs(gaps[index])) for other, gap in enumerate(gaps) if other != index)

    with continuous():
        jumps = [(forced(index, True) - forced(index, False)) / copies(index) for index in range(len(gaps))]
    return value, [Crossing(gap, jump) for gap, jump in zip(gaps, jumps, strict=True)]


def _compares_reals(op: Op, program: Program) -> bool:
    if op.name not in ORDER_COMPARISONS or CONTINUOUS in op.scope:
        return False
    return jnp.issubdtype(program.avals[op.inputs[0]].dtype, jnp.floating) and not program.avals[op.outputs[0]].shape
