"""The operations at which a computation takes one branch or another, and how far each is from taking the other."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxsens.arrays import Real
from jaxsens.jaxprs.marks import LAW, is_variation
from jaxsens.jaxprs.operations import ORDER_COMPARISONS, Kind, is_real, kind_of, tests_for_nan
from jaxsens.jaxprs.program import CALLS, Op, Program, body_of, names
from jaxsens.unstable import COMPOSITE, scan_parts

MAX_UNROLLED = 64  # turns of a scan whose comparisons are looked into
_PAIRS = ORDER_COMPARISONS | names("lt_to le_to eq ne max min")
_EXTREMES = names("argmin argmax reduce_min reduce_max")
_BRANCHING = _PAIRS | _EXTREMES | names("sign abs clamp floor ceil round rem convert_element_type sort top_k")


class Sides(NamedTuple):
    """The two sides of a comparison. The branch changes wherever an element of `left` passes that of `right`."""

    left: Real
    right: Real
    period: Real | None = None  # where there are boundaries at this spacing, of which `right` is the nearest

    @property
    def gap(self) -> jax.Array:
        return jnp.subtract(self.left, self.right)

    @property
    def size(self) -> jax.Array:
        """|left| + |right|, which sets the scale of the rounding error in the gap."""
        return stop_gradient(jnp.abs(self.left) + jnp.abs(self.right))


def is_branch(op: Op, program: Program) -> bool:
    """Whether it branches on a real number, outside the laws and the functions that are known to be smooth."""
    if op.name not in _BRANCHING or LAW in op.scope or tests_for_nan(op):
        return False
    if not jnp.issubdtype(program.avals[op.inputs[0]].dtype, jnp.floating):
        return False
    if op.name == "convert_element_type" and is_real(program, op.outputs[0]):
        return False
    return kind_of(op, program) is not Kind.SMOOTH_WHOLE


def only_picks_extremes(op: Op, program: Program) -> bool:
    """Whether its result is used only to spell a minimum or a maximum, as in `where(a < b, a, b)`."""
    users = [user for user in program.ops if not set(op.outputs).isdisjoint(user.inputs)]
    is_read = not set(op.outputs).isdisjoint(program.outputs)
    return not is_read and all(kind_of(user, program) is Kind.MIN_OR_MAX for user in users)


def compares_two(op: Op) -> bool:
    """Whether its `sides` are its first two operands as they are."""
    return op.name in _PAIRS


def sides(op: Op, operands: Sequence[Real]) -> Sides:
    x = jnp.asarray(operands[0])
    if op.name in _PAIRS:
        return Sides(x, operands[1])
    if op.name in _EXTREMES:
        return _from_the_extreme(x, op.equation.params["axes"], op.name.endswith("max"))
    if op.name in ("sort", "top_k"):
        return _between_neighbours(x, op.equation.params.get("dimension", op.equation.params.get("axis", -1)))
    if op.name == "clamp":
        x, *ends = jnp.broadcast_arrays(operands[1], operands[0], operands[2])
        return Sides(x, jnp.stack(ends))
    if op.name in ("sign", "abs") or op.equation.params.get("new_dtype") == jnp.bool_:
        return Sides(x, jnp.zeros((), x.dtype))
    if op.name == "round":
        return Sides(x, jnp.floor(x) + 0.5, 1.0)
    period = operands[1] if op.name == "rem" else 1.0
    return Sides(x, period * jnp.round(x / period), jnp.abs(period))


def _from_the_extreme(x: jax.Array, axes: Sequence[int], greatest: bool) -> Sides:
    x = jnp.moveaxis(x, tuple(axes), tuple(range(len(axes))))
    x = x.reshape(-1, *x.shape[len(axes) :])
    places = jax.lax.broadcasted_iota(jnp.int32, x.shape, 0)
    best = (jnp.argmax if greatest else jnp.argmin)(x, 0).astype(jnp.int32)
    return _by_place(x, jnp.where(places == best, x, 0).sum(0), places > best)


def _between_neighbours(x: jax.Array, axis: int) -> Sides:
    x = jnp.moveaxis(x, axis, 0)
    order = jnp.argsort(stop_gradient(x), 0)
    ordered = jnp.take_along_axis(x, order, 0)
    return _by_place(ordered[1:], ordered[:-1], order[1:] > order[:-1])


def _by_place(first: jax.Array, second: jax.Array, later: jax.Array) -> Sides:
    """The sides of a comparison of two elements. The later is on the left, so the gap changes sign as they swap."""
    return Sides(jnp.where(later, first, second), jnp.where(later, second, first))


def expose(program: Program) -> None:
    """Put the bodies of branches, short scans and calls in their place, so that each comparison is an operation."""
    while op := next((op for op in program.ops if _hides_branches(op, program)), None):
        program.replace(op, functools.partial(_inlined, op, program), op.inputs)


def _hides_branches(op: Op, program: Program) -> bool:
    if op.name not in CALLS | {"cond", "scan", COMPOSITE} or LAW in op.scope or op.has_effects or is_variation(op):
        return False
    if op.name == "scan":
        return 0 < op.equation.params["length"] <= MAX_UNROLLED
    if kind_of(op, program) is Kind.SMOOTH_WHOLE:
        return False
    if op.name == "cond":
        return True
    body = body_of(op, program)
    return any(is_branch(inner_op, body) or _hides_branches(inner_op, body) for inner_op in body.ops)


def _inlined(op: Op, program: Program, *operands: jax.Array) -> list[jax.Array]:
    if op.name == "cond":
        cases = [run_in_scope(body, operands[1:]) for body in op.bodies()]
        results = [jax.lax.select_n(operands[0], *alternatives) for alternatives in zip(*cases, strict=True)]
    else:
        results = _unrolled(op, operands) if op.name == "scan" else run_in_scope(body_of(op, program), operands)
    return [jnp.copy(x) for x in results]  # each must be a variable of its own


def run_in_scope(body: Program, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """Trace the body again, with the marks around each operation."""
    outputs = zip(body.evaluate(operands, Op.apply_in_scope), body.outputs, strict=True)
    return [jnp.asarray(x, body.avals[i].dtype) for x, i in outputs]


def _unrolled(op: Op, operands: Sequence[jax.Array]) -> list[jax.Array]:
    (body,), (fixed, count), params = op.bodies(), scan_parts(op.equation.params), op.equation.params
    carried, sliced, rows = list(operands[fixed : fixed + count]), operands[fixed + count :], {}
    for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
        outputs = run_in_scope(body, [*operands[:fixed], *carried, *(x[turn] for x in sliced)])
        carried, rows[turn] = outputs[:count], outputs[count:]
    return [*carried, *map(jnp.stack, zip(*(rows[turn] for turn in sorted(rows)), strict=True))]
