"""How to compute one row of an operation's result from rows of its operands, for the operations where that can be done.

A row is the array at one position along some axis, which need not be the first.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import lax

from jaxsens.functions.nodes import Primitive, Variables
from jaxsens.jaxprs.program import ELEMENTWISE as COMMON
from jaxsens.jaxprs.program import names

ELEMENTWISE = COMMON | names("""
    not floor ceil round sign rem clamp is_finite exp2 atan atan2 sinh cosh asinh acosh atanh digamma nextafter
    stop_gradient shift_left shift_right_logical shift_right_arithmetic
""")
REDUCTIONS = names("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or")
_CUMULATIVE = names("cumsum cumprod cummax cummin cumlogsumexp")


class RowRule(NamedTuple):
    """Row i of the result is `function` of row i + `start` of each operand."""

    axes: Sequence[int | None]  # of each operand; None for one that is taken whole
    function: Callable[..., jax.Array]
    start: int = 0


def without(axis: int | None, items: Sequence[int]) -> tuple[int, ...]:
    """A shape, or another list with an item for each axis, less that of this axis."""
    return tuple(item for place, item in enumerate(items) if place != axis)


def renumbered(axis: int | None, axes: Sequence[int]) -> tuple[int, ...]:
    """The numbers that these axes have once this one is gone."""
    return tuple(int(other - (axis is not None and other > axis)) for other in axes if other != axis)


def rebound(node: Primitive, **changes: object) -> Callable[..., jax.Array]:
    """The node's operation, with other parameters."""
    op = node.source._replace(equation=node.source.equation.replace(params={**node.params, **changes}))
    return lambda *operands: op.apply(operands)[0]


def row_rule(node: Primitive, axis: int, variables: Variables) -> RowRule | None:
    """The rule for rows along this axis of the result, or None if such a row needs more than one of an operand."""
    shapes, result, params = [variables.shape(i) for i in node.inputs], variables.shape(node.outputs[0]), node.params
    match node.name:
        case name if name in ELEMENTWISE:
            return RowRule([axis if shape else None for shape in shapes], rebound(node))
        case "broadcast_in_dim":
            along, shape = list(params["broadcast_dimensions"]), without(axis, result)
            inner = along.index(axis) if axis in along else None
            return RowRule([inner], lambda x: lax.broadcast_in_dim(x, shape, renumbered(axis, along)))
        case "transpose":
            inner = params["permutation"][axis]
            return RowRule([inner], lambda x: lax.transpose(x, renumbered(inner, params["permutation"])))
        case "reshape" | "squeeze" if not (node.name == "reshape" and params["dimensions"]):
            before = math.prod(result[:axis])
            same = (i for i, size in enumerate(shapes[0]) if (size, math.prod(shapes[0][:i])) == (result[axis], before))
            inner = next(same, None)
            return None if inner is None else RowRule([inner], lambda x: x.reshape(without(axis, result)))
        case name if name in REDUCTIONS or name in ("argmax", "argmin"):
            inner = [i for i in range(len(shapes[0])) if i not in params["axes"]][axis]
            return RowRule([inner], rebound(node, axes=renumbered(inner, params["axes"])))
        case name if name in _CUMULATIVE | {"concatenate"}:
            key = "dimension" if name == "concatenate" else "axis"
            others = renumbered(axis, [params[key]])
            return RowRule([axis] * len(shapes), rebound(node, **{key: others[0]})) if others else None
        case "stack" if axis != params["axis"]:
            (inner,), (place,) = renumbered(params["axis"], [axis]), renumbered(axis, [params["axis"]])
            return RowRule([inner] * len(shapes), rebound(node, axis=place))
        case "slice" if (strides := params["strides"] or [1] * len(result))[axis] == 1:
            rest = [without(axis, part) for part in (params["start_indices"], params["limit_indices"], strides)]
            return RowRule([axis], lambda x: lax.slice(x, *rest), params["start_indices"][axis])
        case "dot_general":
            return _of_a_product(node, axis, shapes)
        case "gather":
            return _of_a_lookup(node, axis)
    return None


def _of_a_product(node: Primitive, axis: int, shapes: Sequence[tuple[int, ...]]) -> RowRule:
    """The result's axes are the batch axes, and then the free axes of each operand."""
    contracted, batch = node.params["dimension_numbers"]
    left, right = (
        [i for i in range(len(shapes[side])) if i not in (*contracted[side], *batch[side])] for side in (0, 1)
    )
    axes = [*zip(*batch, strict=True), *((i, None) for i in left), *((None, i) for i in right)][axis]
    return RowRule(axes, product_of_rows(node, axes))


def product_of_rows(node: Primitive, axes: Sequence[int | None]) -> Callable[..., jax.Array]:
    numbers = [tuple(map(renumbered, axes, pair)) for pair in node.params["dimension_numbers"]]
    return rebound(node, dimension_numbers=tuple(numbers))


def _of_a_lookup(node: Primitive, axis: int) -> RowRule | None:
    """`table[indices]`, along an axis of the indices."""
    numbers = node.params["dimension_numbers"]
    if axis in numbers.offset_dims or numbers.operand_batching_dims:
        return None
    inner = axis - sum(other < axis for other in numbers.offset_dims)
    changed = numbers._replace(offset_dims=renumbered(axis, numbers.offset_dims))
    return RowRule([None, inner], rebound(node, dimension_numbers=changed))
