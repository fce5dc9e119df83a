"""Following the function's key through `split` and `fold_in`, to name each key by how it was made.

The keys form a tree. The i-th key of a split is the child i of its parent, and so is `fold_in(parent, i)`: in JAX the
two are equal. A key's path is the list of those indices, from an origin. An origin is the function's own key, or an
array of keys that a loop carries, or that a loop, a branch or a `where` gives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsens.arrays import is_key
from jaxsens.functions.constants import REARRANGING, Affine, Constants, element_sources
from jaxsens.functions.nodes import Block, Branch, Draw, Loop, Node, Primitive, Require, Row, Variables

Index = Affine | None  # None where it depends on the draws or the parameters
_IN_THE_LOOP = "Scan over the keys, carry one key and split it in each turn, or use fold_in with the loop's counter."


class Case(NamedTuple):
    """One case of a `cond` under `vmap`. All its cases are computed, and each element keeps the result of one."""

    which: int  # the variable that chooses
    keys: int  # the variable that is passed to the cases
    number: float


class Keys(NamedTuple):
    """An array of keys. The first index of their path is the place of an element of the origin."""

    origin: int  # a variable
    path: tuple[Index, ...]
    cases: frozenset[Case] = frozenset()  # that the keys were passed to

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Keys":
        """The keys with their elements rearranged. An index that all of them share stays as it is."""
        path = (
            index._replace(values=np.asarray(change(index.values)))
            if index is not None and index.values.ndim
            else index
            for index in self.path
        )
        return self._replace(path=tuple(path))

    def child(self, index: Index) -> "Keys":
        return self._replace(path=(*self.path, index))


class KeyTree:
    """The `Keys` in each variable that is made from the function's key.

    `block` is the function with a check added wherever an index into some keys may run past their end.
    """

    def __init__(self, block: Block, key: int, variables: Variables) -> None:
        self.variables, self.keys = variables, dict[int, Keys]()
        self._constants = Constants(variables, block.walk())
        self._add_origin(key)
        self.block = self._followed(block)

    def _add_origin(self, variable: int) -> None:
        self.keys[variable] = Keys(variable, (Affine(_places(self.variables.shape(variable))),))

    def _followed(self, block: Block) -> Block:
        nodes = list[Node]()
        for node in block.nodes:
            if isinstance(node, Loop | Branch):
                node = self._through_blocks(node)
            elif not isinstance(node, Draw) and not self.keys.keys().isdisjoint(node.inputs):
                self.keys.update(zip(node.outputs, self._made_by(node, nodes), strict=True))
            nodes.append(node)
        return Block(tuple(nodes), block.results)

    def _through_blocks(self, node: Loop | Branch) -> Node:
        for first, carried in zip(node.inputs, node.carried, strict=True) if isinstance(node, Loop) else ():
            if first in self.keys:
                self._add_origin(carried)
        node = node.with_blocks(list(map(self._followed, node.blocks)))
        for place, output in enumerate(node.outputs):
            if node.blocks[0].results[place] in self.keys:
                if isinstance(node, Loop) and place >= len(node.carried):
                    raise node.refusal("this scan stacks keys. Make them with jax.random.split(key, n) instead.")
                self._add_origin(output)
        return node

    def _made_by(self, node: Node, checks: list[Node]) -> list[Keys]:
        shape = self.variables.shape(node.outputs[0])
        if node.name == "select_n" and all(i in self.keys for i in node.inputs[1:]):
            return [self._selected(node)]
        if node.inputs[0] in self.keys:
            parent, parent_shape = self.keys[node.inputs[0]], self.variables.shape(node.inputs[0])
            if node.name == "random_split":
                count = shape[len(parent_shape) :]
                parent = parent.mapped(lambda x: np.broadcast_to(x.reshape(x.shape + (1,) * len(count)), shape))
                return [parent.child(Affine(np.broadcast_to(_places(count), shape)))]
            if node.name == "random_fold_in":
                child = parent.child(self._constants.of(node.inputs[1]))
                return [child.mapped(lambda x: np.broadcast_to(x, shape))]
            if isinstance(node, Row):
                return [self._row(node, parent, node.axis, node.inputs[1], checks)]
            if node.name == "dynamic_slice":
                return [self._slice(node, parent, checks)]
            if isinstance(node, Primitive) and node.name in REARRANGING:
                return self._rearranged(node)
        raise node.refusal(_why_not(node, self.variables))

    def _selected(self, node: Node) -> Keys:
        """Under `vmap`, JAX passes each operand to a case of a `cond` through a choice between it and itself."""
        flag, operand, *others = node.inputs
        if set(others) != {operand}:
            self._add_origin(node.outputs[0])
            return self.keys[node.outputs[0]]
        while (test := self._constants.makers.get(flag)) is not None and test.name == "broadcast_in_dim":
            flag = test.inputs[0]
        number = self._constants.number(test.inputs[1]) if test is not None and test.name == "eq" else None
        keys = self.keys[operand]
        if test is None or number is None or "vmap" not in node.source.scope:
            return keys
        return keys._replace(cases=keys.cases | {Case(test.inputs[0], operand, number)})

    def _row(self, node: Node, keys: Keys, axis: int, position: int, checks: list[Node]) -> Keys:
        at, length = self._constants.of(position), self.variables.shape(node.inputs[0])[axis]
        if at is None or at.values.ndim:
            raise node.refusal(f"this index into some keys is not a loop's counter, so it may repeat. {_IN_THE_LOOP}")
        if at.range[0] < 0 or at.range[1] >= length:
            inside = self.variables.traced(lambda i: (i >= 0) & (i < length), [position], node, checks)
            message = f"at {node.place}: the index runs past the {length:,} keys, so JAX would use one of them twice"
            checks.append(Require(node.source, (inside,), (), message))
        path = tuple(None if index is None else index.row(axis, at) for index in keys.path)
        return keys._replace(path=path)

    def _slice(self, node: Node, keys: Keys, checks: list[Node]) -> Keys:
        whole, shape = (self.variables.shape(i) for i in (node.inputs[0], node.outputs[0]))
        for axis in reversed(range(len(shape))):
            start = node.inputs[1 + axis]
            if shape[axis] == 1 < whole[axis]:
                keys = self._row(node, keys, axis, start, checks)
                keys = keys.mapped(lambda x, axis=axis: np.expand_dims(x, axis))  # type: ignore[misc]
            elif shape[axis] < whole[axis]:
                raise node.refusal(f"this takes a moving window of keys, which may overlap itself. {_IN_THE_LOOP}")
        return keys

    def _rearranged(self, node: Primitive) -> list[Keys]:
        operands, indices = node.inputs, list[np.ndarray]()
        if node.name == "gather":
            if (known := self._constants.of(node.inputs[1])) is None or known.terms:
                raise node.refusal(f"these indices into some keys are not constants, and may repeat. {_IN_THE_LOOP}")
            shape, dtype = self.variables.types[node.inputs[1]]
            operands, indices = node.inputs[:1], [np.broadcast_to(known.values, shape).astype(dtype)]
        joined = self._joined(node, operands)
        sources = element_sources(node, self.variables, indices)
        if any((places < 0).any() for places in sources):
            raise node.refusal("an index is past the end of the keys.")
        return [joined.mapped(lambda x, places=places: x[places]) for places in sources]  # type: ignore[misc]

    def _joined(self, node: Node, operands: tuple[int, ...]) -> Keys:
        """All the keys of these variables, in one flat array."""
        parts = [self.keys[i] for i in operands if i in self.keys]
        kinds = {(keys.origin, tuple(index and index.terms for index in keys.path)) for keys in parts}
        if len(parts) < len(operands) or len(kinds) > 1:
            raise node.refusal("this joins keys that were made in different ways. Make them all with one split.")
        if len(parts) == 1:
            return parts[0].mapped(np.ravel)
        path = list[Index]()
        for level, first in enumerate(parts[0].path):
            pairs = [(keys.path[level], self.variables.shape(i)) for keys, i in zip(parts, operands, strict=True)]
            values = [np.broadcast_to(index.values, shape).ravel() for index, shape in pairs if index is not None]
            path.append(first and Affine(np.concatenate(values), first.terms))
        return Keys(parts[0].origin, tuple(path))


def _places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _why_not(node: Node, variables: Variables) -> str:
    if node.source.bodies():
        return "a function with a derivative rule of its own takes a key. Draw outside it, and pass it the numbers."
    if not all(is_key(variables.types[i]) for i in node.outputs):
        return (
            "this reads the raw bits of a key. Pass the key itself to jax.random's samplers, and make others from it "
            "with split and fold_in."
        )
    return f"keys cannot be followed through {node.name}. {_IN_THE_LOOP}"
