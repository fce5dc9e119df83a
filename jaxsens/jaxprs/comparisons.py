"""Find the comparisons inside a function, and what its result would be if each came out the other way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.jaxprs.marks import CONTINUOUS, continuous
from jaxsens.jaxprs.operations import ORDER_COMPARISONS
from jaxsens.jaxprs.program import Op, Program

MAX_COMPARISONS = 32


class Crossing(NamedTuple):
    """One comparison in a function: how far it is from flipping, and how the results jump when it does."""

    gap: jax.Array  # left side minus right side
    jumps: list[jax.Array]  # the rise in each result as the gap passes upwards through zero


def crossings(
    function: Callable[[PyTree], Sequence[jax.Array]], random: PyTree
) -> tuple[list[jax.Array], list[Crossing]]:
    """The values of `function(random)`, and a crossing for each comparison of two real scalars in it.

    In the returned values those comparisons are marked continuous: the caller answers for their jumps.
    """
    program = Program.trace(function, random)
    comparisons = [op for op in program.ops if _compares_reals(op, program)]
    order = {op.outputs: index for index, op in enumerate(comparisons[:MAX_COMPARISONS])}
    varies = [[not program.sources([i]).isdisjoint(program.inputs) for i in op.inputs] for op in comparisons]
    gaps: list[jax.Array] = []
    sides: list[Sequence[jax.Array]] = []

    def record(op: Op, operands: Sequence[jax.Array]) -> list[jax.Array]:
        if op.outputs not in order:
            return op.apply_in_scope(operands)
        gaps.append(jnp.subtract(*operands))
        sides.append(operands)
        with continuous():
            return op.apply(operands)

    value = program.run(random, record)

    def forced(index: int, above: bool) -> list[jax.Array]:
        def force(op: Op, operands: Sequence[jax.Array]) -> list[jax.Array]:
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

        return [jnp.asarray(x, float) for x in program.run(random, force)]

    def copies(index: int) -> jax.Array | int:
        return 1 + sum(1 * (abs(gap) == abs(gaps[index])) for other, gap in enumerate(gaps) if other != index)

    with continuous():
        jumps = [
            [(up - down) / copies(index) for up, down in zip(forced(index, True), forced(index, False), strict=True)]
            for index in range(len(gaps))
        ]
    return list(value), [Crossing(gap, jump) for gap, jump in zip(gaps, jumps, strict=True)]


def _compares_reals(op: Op, program: Program) -> bool:
    if op.name not in ORDER_COMPARISONS or CONTINUOUS in op.scope:
        return False
    return jnp.issubdtype(program.avals[op.inputs[0]].dtype, jnp.floating) and not program.avals[op.outputs[0]].shape
