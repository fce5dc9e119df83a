"""Removing what changes nothing: copies, repeated operations, and nodes that no result needs.

Two draws from one key, with the same law and shape, are equal. So they too become one node.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import is_key
from jaxsens.functions.constants import Constants
from jaxsens.functions.nodes import Block, Branch, Copy, Draw, Loop, Node, Primitive, Require, Row, Variables, evaluate
from jaxsens.jaxprs.program import names
from jaxsens.jaxprs.repeats import operation_key
from jaxsens.unstable import Tracer

_IDENTITIES = names("copy random_clone")
_RESHAPING = names("reshape squeeze broadcast_in_dim")
_NEUTRAL = {"add": 0, "mul": 1}


def simplified(block: Block, variables: Variables) -> Block:
    return pruned(_Simplifier(variables).block(block))


def pruned(block: Block, wanted: Sequence[bool] | None = None) -> Block:
    """The block with only the wanted results, and only the nodes and carried variables that those need."""
    results = block.results if wanted is None else _kept(block.results, wanted)
    needed, kept = set(results), list[Node]()
    for node in reversed(block.nodes):
        used = [output in needed for output in node.outputs]
        if isinstance(node, Loop) and any(used):
            node = _pruned_loop(node, used)
        elif isinstance(node, Branch) and any(used):
            node = replace(
                node, outputs=_kept(node.outputs, used), cases=tuple(pruned(one, used) for one in node.cases)
            )
        if any(used) or isinstance(node, Require):
            needed |= node.reads
            kept.append(node)
    return Block(tuple(reversed(kept)), results)


def _kept(variables: Sequence[int], flags: Sequence[bool]) -> tuple[int, ...]:
    return tuple(variable for variable, flag in zip(variables, flags, strict=False) if flag)


def _pruned_loop(loop: Loop, used: list[bool]) -> Loop:
    used = [used[0] or loop.length is None, *used[1:]]
    while True:
        body = pruned(loop.body, used)
        read = [flag or variable in body.free for flag, variable in zip(used, loop.carried, strict=False)]
        if used == (used := read + used[len(read) :]):
            kept = {name: _kept(getattr(loop, name), used) for name in ("inputs", "outputs", "carried")}
            return replace(loop, body=body, **kept)  # type: ignore[arg-type]


class _Simplifier:
    def __init__(self, variables: Variables, same: Mapping[int, int] | None = None) -> None:
        self._variables, self._constants, self._same = variables, Constants(variables), dict(same or {})
        first: dict[Hashable, int] = {}
        for variable, value in variables.constants.items():
            if isinstance(value, np.ndarray) and not value.ndim:
                self._same[variable] = first.setdefault((value.dtype, value.tobytes()), variable)

    def _renamed(self, variables: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._same.get(i, i) for i in variables)

    def block(self, block: Block) -> Block:
        nodes, first, pending = list[Node](), dict[Hashable, Node](), list(reversed(block.nodes))
        while pending:
            node = pending.pop()
            node = replace(node, inputs=self._renamed(node.inputs))
            node = self._loop(node) if isinstance(node, Loop) else node.with_blocks(list(map(self.block, node.blocks)))
            if (equal := self._equal_variable(node)) is not None:
                self._same[node.outputs[0]] = equal
            elif others := self._plainer_nodes(node):
                pending += reversed(others)
            elif (key := self._key(node)) is not None and first.setdefault(key, node) is not node:
                self._same.update(zip(node.outputs, first[key].outputs, strict=True))
            else:
                nodes.append(node)
                if not isinstance(node, Loop):
                    self._constants.add(node)
        return Block(tuple(nodes), self._renamed(block.results))

    def _loop(self, loop: Loop) -> Loop:
        """What a loop carries unchanged, as it often does a key, is read from outside instead."""
        body = self.block(loop.body)
        changes = [after != before for after, before in zip(body.results, loop.carried, strict=False)]
        changes[:1] = [True] if loop.length is None else changes[:1]
        if all(changes):
            return replace(loop, body=body)
        for first, carried, last, flag in zip(loop.inputs, loop.carried, loop.outputs, changes, strict=False):
            self._same |= {} if flag else {carried: first, last: first}
        flags = changes + [True] * (len(body.results) - len(changes))
        kept = {name: _kept(getattr(loop, name), flags) for name in ("inputs", "outputs", "carried")}
        body = Block(body.nodes, _kept(body.results, flags))
        return self._loop(replace(loop, body=body, **kept))  # type: ignore[arg-type]

    def _key(self, node: Node) -> Hashable | None:
        """A key that is equal for nodes with equal results."""
        if isinstance(node, Draw):
            return (node.family, node.inputs, self._variables.types[node.outputs[0]]) if node.has_key else None
        if (
            isinstance(node, Primitive) and node.outputs
        ):  # the marks around the making of a uniform say only which sampler wanted it
            by_scope = "<_uniform>" not in node.source.scope and not is_key(self._variables.types[node.outputs[0]])
            return operation_key(node.source._replace(inputs=node.inputs), by_scope)
        return (node.inputs, node.axis) if isinstance(node, Row) else None

    def _maker(self, variable: int, *names: str) -> Node | None:
        maker = self._constants.makers.get(variable)
        return maker if maker is not None and maker.name in names else None

    def _equal_variable(self, node: Node) -> int | None:
        """An earlier variable that the node's result is equal to."""
        if isinstance(node, Copy) or node.name in _IDENTITIES:
            return node.inputs[0]
        if not isinstance(node, Primitive) or len(node.outputs) != 1:
            return None
        types = self._variables.types
        return next((i for i in self._equal_but_for_type(node) if types[i] == types[node.outputs[0]]), None)

    def _equal_but_for_type(self, node: Primitive) -> Sequence[int]:
        if node.name == "convert_element_type" or (
            node.name == "stop_gradient" and is_key(self._variables.types[node.inputs[0]])
        ):
            return node.inputs
        if node.name in _NEUTRAL:
            pairs = (node.inputs, node.inputs[::-1])
            return [x for x, other in pairs if self._constants.number(other) == _NEUTRAL[node.name]]
        if node.name == "select_n":
            return self._always_selected(node)
        earlier, size = [], math.prod(self._variables.shape(node.outputs[0]))
        maker: Node | None = node
        while isinstance(maker, Primitive) and self._keeps_order(maker, size):
            earlier.append(maker.inputs[0])
            maker = self._constants.makers.get(maker.inputs[0])
        return earlier

    def _keeps_order(self, node: Primitive, size: int) -> bool:
        """Whether it leaves so many elements as they are, in one shape or another."""
        if node.name not in _RESHAPING | {"slice", "transpose"} or (
            node.name == "reshape" and node.params["dimensions"]
        ):
            return False
        order = node.params.get("permutation", ())
        return list(order) == sorted(order) and math.prod(self._variables.shape(node.inputs[0])) == size

    def _always_selected(self, node: Primitive) -> Sequence[int]:
        which, *cases = node.inputs
        if "<_geometric>" in node.source.scope and self._maker(which, "eq"):  # a guard against a uniform of zero
            return cases[:1]
        if is_key(self._variables.types[cases[0]]):  # it tells `keys.py` which branch the key goes to
            return []
        # Under `vmap`, a `cond` stops the gradient of its operands in the branch that is not taken.
        unstopped = {stop.inputs[0] if (stop := self._maker(case, "stop_gradient")) else case for case in cases}
        return (
            list(unstopped) if len(unstopped) == 1 and unstopped <= set(cases) and "vmap" in node.source.scope else []
        )

    def _plainer_nodes(self, node: Node) -> list[Node]:
        """Nodes to stand in its place, which later passes can read; none if it is as plain as it gets."""
        nodes, number = list[Node](), self._constants.number
        if node.name == "dynamic_slice" and None not in (starts := [number(i) for i in node.inputs[1:]]):
            whole, sizes = (np.array(self._variables.shape(i), int) for i in (node.inputs[0], node.outputs[0]))
            low = np.clip(np.array(starts, int), 0, whole - sizes)
            box = low.tolist(), (low + sizes).tolist()
            result = self._variables.traced(lambda x: jax.lax.slice(x, *box), node.inputs[:1], node, nodes)
        elif isinstance(node, Primitive) and node.name == "gather" and (parts := self._starts_of_a_slice(node)):
            result = self._variables.traced(functools.partial(_sliced, node), [node.inputs[0], *parts], node, nodes)
        elif node.name == "max" and node.source.scope.rstrip("/)").rpartition("<")[2].startswith("_uniform>"):
            if (result := self._without_clamp(node, nodes)) is None:  # type: ignore[assignment]
                return []
        else:
            return []
        return [*nodes, Copy(node.source, (result,), node.outputs)]

    def _starts_of_a_slice(self, node: Primitive) -> list[int]:
        """The single indices of a gather that takes one slice, as `x[i]` becomes under `vmap`; otherwise none."""
        joined, variables = self._maker(node.inputs[1], "concatenate"), self._variables
        makers = [self._maker(i, "broadcast_in_dim") for i in (joined.inputs if joined else node.inputs[1:])]
        starts = [maker.inputs[0] for maker in makers if maker and not variables.shape(maker.inputs[0])]
        is_a_slice = variables.shape(node.inputs[1]) == (len(starts),) and len(starts) == len(makers)
        return starts if is_a_slice and node.params["mode"] == jax.lax.GatherScatterMode.CLIP else []

    def _without_clamp(self, node: Node, into: list[Node]) -> int | None:
        """JAX ends a uniform with max(low, low + u × width). That is low + u × max(width, 0), which is affine in u."""
        low, unclamped = node.inputs
        shifted = self._maker(unclamped, "add")
        scaled = self._maker(shifted.inputs[0] if shifted and shifted.inputs[1] == low else unclamped, "mul")
        if scaled is None or (self._constants.number(scaled.inputs[1]) or 0) > 0:
            return unclamped
        with_plain_scope = replace(node, source=node.source._replace(scope=node.source.scope.replace("<_uniform>", "")))
        return self._variables.traced(
            lambda u, width, low: u * jnp.maximum(width, 0) + low, [*scaled.inputs, low], with_plain_scope, into
        )


def _sliced(gather: Primitive, x: jax.Array, *starts: jax.Array) -> jax.Array:
    numbers, zero = gather.params["dimension_numbers"], np.zeros((), starts[0].dtype)
    by_axis = dict(zip(numbers.start_index_map, starts, strict=True))
    corner = [by_axis.get(axis, zero) for axis in range(x.ndim)]
    part = jax.lax.dynamic_slice(x, corner, gather.params["slice_sizes"], allow_negative_indices=False)
    return part.squeeze(numbers.collapsed_slice_dims)


def with_data_drawn(block: Block, variables: Variables) -> Block:
    """Make constants of the numbers that come from constant keys, since only XLA can run JAX's own generator."""
    nodes, types = [node for node in block.walk() if not node.blocks], variables.types
    fixed = {i for i, value in variables.constants.items() if not isinstance(value, Tracer)}
    drawn = list[int]()
    for node in nodes:
        if isinstance(node, Primitive) and fixed.issuperset(node.inputs):
            fixed.update(node.outputs)
            drawn += [i for i in node.outputs if any(is_key(types[j]) for j in node.inputs) and not is_key(types[i])]
    with jax.ensure_compile_time_eval():
        values = evaluate(nodes, dict(variables.constants), drawn)
    constants = {i: variables.constant(value, types[i].dtype) for i, value in zip(drawn, values, strict=True)}
    return pruned(_Simplifier(variables, constants).block(block))
