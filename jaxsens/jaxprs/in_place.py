"""Running a reverse pass so that it changes large arrays in place.

The transpose of reading one element writes it into an array of zeros, which is then added to the rest. The transpose of
writing one element overwrites it, and only then reads it from the old array. Each costs a pass over the whole array.
Here such a write waits until its result is needed, and one into zeros becomes an addition to that element alone.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.unstable import Tracer, scan_parts

_SUMS, _WRITES = names("add add_any"), names("dynamic_update_slice scatter scatter-add")
Addition = Callable[[jax.Array], jax.Array]


@dataclass
class _Pending:
    """An array that is still to be made: a base, and additions to a few of its elements."""

    base: Callable[[], jax.Array]
    additions: tuple[Addition, ...] = ()
    base_is_zero: bool = False

    @functools.cached_property
    def value(self) -> jax.Array:
        return functools.reduce(lambda array, add: add(array), self.additions, self.base())


def _value(x: Any) -> jax.Array:
    return x.value if isinstance(x, _Pending) else x  # type: ignore[no-any-return]


def run_in_place(program: Program, operands: Sequence[Any]) -> list[jax.Array]:
    """The program's results, as from `evaluate`."""
    zeros = {i for i, x in program.constants.items() if not isinstance(x, Tracer) and not np.any(x)}
    zeros |= {op.outputs[0] for op in program.ops if op.name == "broadcast_in_dim" and op.inputs[0] in zeros}

    def apply(op: Op, given: Sequence[Any]) -> list[Any]:
        if op.name in _SUMS and len({program.avals[i].shape for i in op.inputs}) == 1:
            for sparse, other in (given, given[::-1]):
                if isinstance(sparse, _Pending) and sparse.base_is_zero:
                    other = other if isinstance(other, _Pending) else _Pending(functools.partial(_value, other))
                    return [_Pending(other.base, other.additions + sparse.additions, other.base_is_zero)]
        values = list(map(_value, given))
        if op.name == "scan":
            return _scanned(op, values)
        if op.name not in _WRITES:
            return op.apply(values)
        if op.inputs[0] in zeros and op.name != "scatter":
            return [_Pending(lambda: values[0], (functools.partial(_added, op, values[1:]),), True)]
        return [_Pending(functools.cache(lambda: op.apply(values)[0]))]

    return list(map(_value, program.evaluate(operands, apply)))


def _scanned(op: Op, operands: Sequence[jax.Array]) -> list[jax.Array]:
    params, (body,) = op.equation.params, op.bodies()
    fixed, count = scan_parts(params)

    def turn(carried: Sequence[jax.Array], rows: Sequence[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        results = run_in_place(body, [*operands[:fixed], *carried, *rows])
        return results[:count], results[count:]

    start, scanned = list(operands[fixed : fixed + count]), list(operands[fixed + count :])
    carried, stacked = jax.lax.scan(turn, start, scanned, params["length"], params["reverse"])
    return [*carried, *stacked]


def _added(op: Op, operands: Sequence[jax.Array], array: jax.Array) -> jax.Array:
    """The array plus what the operation would write into zeros."""
    if op.name == "dynamic_update_slice":
        update, *starts = operands
        operands = [update + jax.lax.dynamic_slice(array, starts, update.shape, allow_negative_indices=False), *starts]
    return op.apply([array, *operands])[0]
