"""Moving work on whole paths into the scan that runs along them, so that no array as long as the path is kept.

Noise that is drawn as one array and then scanned over becomes a draw in each turn. A sum or a maximum of what the scan
stacks, or one row of it, becomes a carried variable.
"""

import functools
import graphlib
from collections.abc import Callable, Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype as canonical

from jaxsens.functions.constants import Affine, Constants
from jaxsens.functions.nodes import (
    Block,
    Call,
    Copy,
    Draw,
    Loop,
    Node,
    Primitive,
    Row,
    Variables,
    makers_of,
    needs_steps,
    reached_by,
)
from jaxsens.functions.rows import REDUCTIONS, RowRule, product_of_rows, rebound, renumbered, row_rule, without

_COMBINED: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "reduce_sum": jnp.add,
    "dot_general": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
    "slice": lambda before, row: row,
}


def streamed(block: Block, loop: Loop, constants: Constants, varying: Collection[int]) -> Block:
    """The block, with as much as possible moved into this scan of it."""
    pinned = set[Draw]()
    while True:
        stream = _Stream(block, _with_rows(loop, constants), constants.variables, varying, pinned)
        changed = stream.rewritten(loop)
        if changed is None:
            return block
        try:
            return _in_order(changed)
        except graphlib.CycleError as error:  # the scan needs the whole of some draw before it starts
            in_the_cycle = {i for node in error.args[1] for i in node.outputs}
            if not (stuck := {draw for draw in stream.moved if draw.outputs[0] in in_the_cycle}):
                return block
            pinned |= stuck


def _in_order(block: Block) -> Block:
    """The nodes, each after those that it reads and otherwise as they were."""
    makers, places = makers_of(block.nodes), {node: place for place, node in enumerate(block.nodes)}
    sorter = graphlib.TopologicalSorter({node: {makers[i] for i in node.reads if i in makers} for node in block.nodes})
    sorter.prepare()
    nodes, ready = list[Node](), set[Node]()
    while sorter.is_active():
        ready.update(sorter.get_ready())
        nodes.append(first := min(ready, key=places.__getitem__))
        ready.remove(first)
        sorter.done(first)
    return Block(tuple(nodes), block.results)


def _with_rows(loop: Loop, constants: Constants) -> Loop:
    """The loop with each `x[i]`, for its counter i and an array x from outside, as a row that it scans over."""
    variables, rows = constants.variables, list[Node]()
    position = constants.of(loop.counter)

    def is_position(index: Affine | None) -> bool:
        return index is not None and position is not None and index.terms == position.terms and not index.values.any()

    def plainer(node: Node) -> list[Node]:
        if node.name != "dynamic_slice" or (array := node.inputs[0]) not in loop.reads:
            return [node]
        (whole, dtype), sizes = variables.types[array], variables.shape(node.outputs[0])
        for axis, start in enumerate(node.inputs[1:]):
            if (whole[axis], sizes[axis]) == (loop.length, 1) and is_position(constants.of(start)):
                row = variables.new(without(axis, whole), dtype)
                rows.append(Row(node.source, (array, loop.counter), (row,), axis))
                part = functools.partial(_part_of_a_row, without(axis, sizes), sizes)
                result = variables.traced(part, [row, *without(axis, node.inputs[1:])], node, nodes := list[Node]())
                return [*nodes, Copy(node.source, (result,), node.outputs)]
        return [node]

    def changed(block: Block) -> Block:
        return Block(tuple(new for node in block.nodes for new in plainer(node)), block.results).with_inner(changed)

    body = changed(loop.body)
    return replace(loop, body=Block((*rows, *body.nodes), body.results))


def _part_of_a_row(sizes: tuple[int, ...], shape: tuple[int, ...], row: jax.Array, *starts: jax.Array) -> jax.Array:
    part = jax.lax.dynamic_slice(row, starts, sizes, allow_negative_indices=False) if sizes != row.shape else row
    return part.reshape(shape)


class _NeedsTheWhole(Exception):
    """A row was wanted of something that is known only once the scan has ended."""


class _Stream:
    """One attempt at moving work into a scan. The `pinned` draws stay where they are."""

    def __init__(
        self, block: Block, loop: Loop, variables: Variables, varying: Collection[int], pinned: Collection[Draw]
    ) -> None:
        self._block, self._loop, self._variables, self._varying, self._pinned = block, loop, variables, varying, pinned
        self._makers, count = makers_of(block.nodes), len(loop.carried)
        self._stacked = dict(zip(loop.outputs[count:], loop.body.results[count:], strict=True))
        self._later = reached_by(block, loop.outputs)
        self._body, self._rows = list[Node](), dict[tuple[int, int, int], int]()
        self._offsets: dict[tuple[int, int], int | None] = {}
        self._carries: list[tuple[int, int, int, int]] = []  # each one's first, carried, next and last value
        self._changes: dict[Node, list[Node]] = {}
        self.moved: dict[Draw, int] = {}  # with the axis of each

    def rewritten(self, old: Loop) -> Block | None:
        """None if the scan then makes no draws, and so is best left as it is."""
        loop = self._loop
        for node in loop.body.nodes:
            if isinstance(node, Row) and node.inputs[1] == loop.counter and node.inputs[0] in self._makers:
                node = Copy(node.source, (self._row(node.inputs[0], node.axis, 0),), node.outputs)
            self._body.append(node)
        if not any(map(needs_steps, self._body)):
            return None
        self._later |= reached_by(self._block, [draw.outputs[0] for draw in self.moved])
        for node in self._block.nodes:
            if isinstance(node, Primitive) and node.name in _COMBINED and node.outputs[0] in self._later:
                self._attempt(functools.partial(self._reduce, node))
        for node in self._block.nodes:  # or the whole of it would be drawn in every step
            if isinstance(node, Draw) and loop.length in (shape := self._variables.shape(node.outputs[0])):
                self._attempt(functools.partial(self._row, node.outputs[0], shape.index(loop.length or 0), 0))
        self._changes[old] = [self._finished_loop()]
        nodes = (new for node in self._block.nodes for new in self._changes.get(node, [node]))
        return _without_unused(Block(tuple(nodes), self._block.results))

    def _attempt(self, change: Callable[[], object]) -> None:
        before = len(self._body), dict(self._rows), dict(self.moved)
        try:
            change()
        except _NeedsTheWhole:
            self._body, self._rows, self.moved = self._body[: before[0]], *before[1:]

    def _finished_loop(self) -> Loop:
        """The whole of a draw that has moved is stacked from its rows, in case something still reads it."""
        loop, stacked = self._loop, dict(self._stacked)
        for draw, axis in self.moved.items():
            row = self._rows[draw.outputs[0], axis, 0]
            whole = self._variables.new(
                (loop.length or 0, *self._variables.shape(row)), self._variables.types[row].dtype
            )
            stacked[whole], nodes = row, list[Node]()
            result = self._variables.traced(
                functools.partial(jnp.moveaxis, source=0, destination=axis), [whole], draw, nodes
            )
            self._changes[draw] = [*nodes, Copy(draw.source, (result,), draw.outputs)]
        carries = [*zip(loop.inputs, loop.carried, loop.body.results, loop.outputs, strict=False), *self._carries]
        first, carried, following, last = zip(*carries, strict=True) if carries else ((),) * 4
        body = Block(tuple(self._body), (*following, *stacked.values()))
        return replace(loop, inputs=first, outputs=(*last, *stacked), body=body, carried=carried)

    # Rows.

    def _rule(self, variable: int, axis: int) -> RowRule | None:
        maker = self._makers.get(variable)
        is_worth_it = variable in self._varying or (maker is not None and maker.name == "broadcast_in_dim")
        if is_worth_it and isinstance(maker, Primitive) and len(maker.outputs) == 1:
            return row_rule(maker, axis, self._variables)
        return None

    def _row(self, variable: int, axis: int, offset: int) -> int:
        """A variable of the body that holds this one's row at the counter less the offset."""
        if (variable, axis, offset) not in self._rows:
            self._rows[variable, axis, offset] = self._new_row(variable, axis, offset)
        return self._rows[variable, axis, offset]

    def _new_row(self, variable: int, axis: int, offset: int) -> int:
        variables, loop, maker = self._variables, self._loop, self._makers.get(variable)
        shape, dtype = variables.types[variable]
        is_aligned = shape[axis] == loop.length and offset == 0
        if variable in self._stacked and is_aligned and axis == 0:
            return self._stacked[variable]
        if isinstance(maker, Draw) and is_aligned and maker not in self._pinned and maker not in self.moved:
            axes = [axis if variables.shape(i) else None for i in maker.inputs]
            inputs, row = self._operands(maker, axes, 0), variables.new(without(axis, shape), dtype)
            self._body.append(replace(maker, inputs=inputs, outputs=(row,)))
            self.moved[maker] = axis
            return row
        if maker is not None and shape[axis] > 1 and (rule := self._rule(variable, axis)):
            operands = self._operands(maker, rule.axes, offset - rule.start)
            return variables.traced(rule.function, operands, maker, self._body)
        if variable in self._later:
            raise _NeedsTheWhole
        if shape[axis] == 1:
            return variables.traced(lambda x: x.squeeze(axis), [variable], loop, self._body)
        position = variables.traced(lambda i: i - offset if offset else i, [loop.counter], loop, self._body)
        if maker is not None and maker.name == "iota" and len(shape) == 1:
            return variables.traced(lambda i: i.astype(dtype), [position], loop, self._body)
        self._body.append(Row(loop.source, (variable, position), (variables.new(without(axis, shape), dtype),), axis))
        return self._body[-1].outputs[0]

    def _operands(self, node: Node, axes: Collection[int | None], offset: int) -> tuple[int, ...]:
        pairs = list(zip(node.inputs, axes, strict=True))
        if any(axis is None and variable in self._later for variable, axis in pairs):
            raise _NeedsTheWhole
        return tuple(variable if axis is None else self._row(variable, axis, offset) for variable, axis in pairs)

    # Reductions.

    def _offset(self, variable: int, axis: int) -> int | None:
        """The turn that makes the variable's first row, if the scan makes its rows along this axis."""
        if (variable, axis) not in self._offsets:
            maker, offset = self._makers.get(variable), None
            if (variable in self._stacked and axis == 0) or (isinstance(maker, Draw) and self.moved.get(maker) == axis):
                offset = 0
            elif maker is not None and variable in self._later and (rule := self._rule(variable, axis)):
                offset = self._common_offset(maker, rule.axes)
                offset = None if offset is None else offset + rule.start
            self._offsets[variable, axis] = offset
        return self._offsets[variable, axis]

    def _common_offset(self, node: Node, axes: Collection[int | None]) -> int | None:
        offsets = (self._offset(i, axis) for i, axis in zip(node.inputs, axes, strict=True) if axis is not None)
        return next((offset for offset in offsets if offset is not None), None)

    def _reduce(self, node: Primitive) -> None:
        """Carry the node's result through the scan, if it combines rows that the scan makes."""
        for rule, count in _ways_to_reduce(node, self._variables):
            offset = self._common_offset(node, rule.axes)
            if offset is not None and offset + rule.start + count <= (self._loop.length or 0):  # or it was broadcast
                row = self._variables.traced(rule.function, self._operands(node, rule.axes, offset), node, self._body)
                return self._carry(node, row, range(offset + rule.start, offset + rule.start + count))

    def _carry(self, node: Primitive, row: int, turns: range) -> None:
        variables, loop, (shape, dtype) = self._variables, self._loop, self._variables.types[row]
        combine = _COMBINED[node.name]
        # A sum in order loses more to rounding than JAX's own does, so it is kept in the widest float.
        kept = np.float64 if combine is jnp.add and jnp.issubdtype(dtype, jnp.floating) else dtype

        def updated(total: jax.Array, row: jax.Array, counter: jax.Array) -> jax.Array:
            with node.as_the_users():
                new = combine(total, jnp.asarray(row, total.dtype))
            is_always = len(turns) == loop.length
            return new if is_always else jnp.where((counter >= turns.start) & (counter < turns.stop), new, total)

        first, carried, following, last = (variables.new(shape, kept) for _ in range(4))
        start = Call(node.source, (), (first,), lambda: jnp.full(shape, _neutral(node.name, dtype), canonical(kept)))
        self._body.append(Call(node.source, (carried, row, loop.counter), (following,), updated))
        self._carries.append((first, carried, following, last))
        result = variables.shape(node.outputs[0])
        self._changes[node] = [
            start,
            Call(node.source, (last,), node.outputs, lambda x: x.astype(dtype).reshape(result)),
        ]


def _ways_to_reduce(node: Primitive, variables: Variables) -> list[tuple[RowRule, int]]:
    """For each axis that the node reduces: what one row adds, and how many rows there are."""
    shape, params = variables.shape(node.inputs[0]), node.params
    if node.name in REDUCTIONS:
        others = {axis: rebound(node, axes=renumbered(axis, params["axes"])) for axis in params["axes"]}
        return [(RowRule([axis], function), shape[axis]) for axis, function in others.items()]
    if node.name == "dot_general":
        pairs = zip(*params["dimension_numbers"][0], strict=True)
        return [(RowRule(axes, product_of_rows(node, axes)), shape[axes[0]]) for axes in pairs]
    single = [axis for axis, size in enumerate(variables.shape(node.outputs[0])) if size == 1 < shape[axis]]
    return [(rule, 1) for axis in single if (rule := row_rule(node, axis, variables))]


def _neutral(name: str, dtype: np.dtype) -> float | np.ndarray:
    if name in ("reduce_max", "reduce_min") and dtype != np.bool_:
        low, high = (
            (-np.inf, np.inf) if jnp.issubdtype(dtype, jnp.floating) else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
        )
        return low if name == "reduce_max" else high
    return ~np.zeros((), dtype) if name in ("reduce_and", "reduce_min") else int(name == "reduce_prod")


def _without_unused(block: Block) -> Block:
    """As `pruned`, for nodes that are not yet in order."""
    makers, needed = makers_of(block.nodes), set(block.results)
    pending = [*needed, *(i for node in block.nodes if not node.outputs for i in node.inputs)]
    while pending:
        needed.add(variable := pending.pop())
        pending += makers[variable].reads - needed if variable in makers else ()
    return Block(tuple(node for node in block.nodes if not node.outputs or needed & set(node.outputs)), block.results)
