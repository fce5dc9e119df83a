"""Recognising what the function makes of its random bits, by the operations that it applies to them.

JAX makes a uniform from bits, and a normal, an exponential or a Bernoulli draw from a uniform. Each rule here turns a
draw and its only use into a draw from another family. So a sampler that is written by hand, such as `uniform(key) < p`
or `-log(uniform(key))`, is recognised as JAX's own is. What no rule matches stays as arithmetic on the draw.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.functions import laws
from jaxsens.functions.constants import Constants
from jaxsens.functions.nodes import Block, Copy, Draw, Node, Primitive, Variables
from jaxsens.functions.scaling import OPERATIONS, SHIFTS, UNSCALED, Scaling

_NEAR = 1e-6  # JAX keeps its uniforms a rounding error inside their range
_PARTING = ("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "unstack", "split")
_MOST_PARTS = 256  # an array with more stays one draw


class Chain(NamedTuple):
    """Shifts and scalings of a variable, each of which is the only use of the one before."""

    end: int
    scaling: Scaling = UNSCALED
    operands: tuple[int, ...] = ()
    last: Node | None = None

    def maps_unit_interval_to(self, low: float, high: float) -> bool:
        """Whether it is constant, and maps 0 and 1 to these in either order."""
        if self.operands:
            return False
        return np.allclose(np.sort(self.scaling.apply(np.array([0.0, 1.0]), ())), [low, high], rtol=0, atol=_NEAR)

    @property
    def has_shift(self) -> bool:
        return any(name in SHIFTS for name, _ in self.scaling.steps)


class Rewrite(NamedTuple):
    """Nodes to put in the place of one."""

    old: Node
    new: Sequence[Node]


class Uses:
    """Which nodes of a block read each variable, with the means to make new nodes."""

    def __init__(self, block: Block, constants: Constants) -> None:
        self.block, self.constants, self.variables = block, constants, constants.variables
        self.readers = collections.defaultdict[int, list[Node | None]](list)  # None for the block's results
        for node in block.nodes:
            for variable in node.inputs if isinstance(node, Primitive) else node.reads:
                self.readers[variable].append(node)
        for variable in block.results:
            self.readers[variable].append(None)

    def only_use(self, variable: int, *names: str) -> Primitive | None:
        """The one operation that reads the variable, if it is one of these and reads it once."""
        reader, *others = self.readers[variable] or [None]
        return reader if isinstance(reader, Primitive) and reader.name in names and not others else None

    def keeps_shape(self, node: Node, variable: int) -> bool:
        return self.variables.shape(node.outputs[0]) == self.variables.shape(variable)

    def chains(self, variable: int) -> list[Chain]:
        """The chains from the variable, from the empty one to the longest."""
        chains = [Chain(variable)]
        while (node := self.only_use(variable, "neg", *OPERATIONS)) and self.keeps_shape(node, variable):
            _, scaling, operands, _ = chains[-1]
            is_first, name = node.inputs[0] == variable, node.name
            if name == "div" and not is_first:
                break
            if name == "neg" or (name == "sub" and not is_first):
                scaling, name = scaling.then("mul", -1.0), "add"
            if node.name != "neg":
                number = self.constants.number(operand := node.inputs[is_first]) or None
                scaling, operands = scaling.then(name, number), operands + ((operand,) if number is None else ())
            chains.append(Chain(variable := node.outputs[0], scaling, operands, node))
        return chains

    def draw(self, family: laws.Family, old: Node, into: list[Node], *arguments: int) -> int:
        """Add a draw with the shape and type of the result of `old`."""
        into.append(Draw(old.source, arguments, (self.variables.new(*self.variables.types[old.outputs[0]]),), family))
        return into[-1].outputs[0]

    def rewrite(self, old: Node, nodes: list[Node], function: Callable[..., jax.Array], *inputs: int) -> Rewrite:
        """Replace `old` by these nodes and then this function of these variables."""
        result = self.variables.traced(function, inputs, old, nodes)
        return Rewrite(old, [*nodes, Copy(old.source, (result,), old.outputs)])


Rule = Callable[[Uses, Draw], Iterable[Rewrite]]


def uniform_from_bits(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """The bits fill the mantissa of a float from 1 to 2, and 1 is subtracted."""
    variable, nodes = draw.outputs[0], list[Primitive]()
    for name in ("shift_right_logical", "or", "bitcast_convert_type", "sub"):
        if draw.family.name != "bits" or not (node := uses.only_use(variable, name)) or node.inputs[0] != variable:
            return
        variable = node.outputs[0]
        nodes.append(node)
    dtype = uses.variables.types[variable].dtype
    if dtype in (np.float32, np.float64) and uses.keeps_shape(nodes[-1], draw.outputs[0]):
        info = np.finfo(dtype)
        wanted = [info.bits - info.nmant, np.ones((), dtype).view(f"u{info.bits // 8}").item(), 1]
        if [uses.constants.number(node.inputs[1]) for node in nodes if len(node.inputs) == 2] == wanted:
            yield Rewrite(nodes[-1], [Draw(draw.source, (), (variable,), laws.uniform(dtype))])


# For a function of a uniform over some range: the family of its result, and the factor on that.
_INVERSE_CDFS = {
    "erf_inv": ((-1, 1), laws.NORMAL, math.sqrt(0.5)),
    "log": ((0, 1), laws.EXPONENTIAL, -1.0),
    "log1p": ((-1, 0), laws.EXPONENTIAL, -1.0),
}


def inverse_cdf(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    chain = uses.chains(draw.outputs[0])[-1]
    if draw.family.name != "uniform" or not (node := uses.only_use(chain.end, *_INVERSE_CDFS)):
        return
    interval, family, factor = _INVERSE_CDFS[node.name]
    if chain.maps_unit_interval_to(*interval):
        for after in uses.chains(node.outputs[0])[1:]:  # which often undoes the factor
            is_a_factor = not (after.operands or after.has_shift)
            if after.last and is_a_factor and np.isclose(after.scaling.apply(factor, ()), 1, 0, _NEAR):
                yield Rewrite(after.last, [Draw(draw.source, (), (after.end,), family)])
                return
        standard = uses.draw(family, node, nodes := list[Node]())
        yield uses.rewrite(node, nodes, lambda x: x * factor, standard)


def parts_of_an_array(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """Slices of an array of identical draws are draws of their own, if they do not overlap, and so is its reshaping."""
    readers = uses.readers[draw.outputs[0]]
    if draw.inputs or not all(isinstance(reader, Primitive) for reader in readers):
        return
    nodes = [reader for reader in readers if isinstance(reader, Primitive)]
    if len(nodes) == 1 and nodes[0].name != "slice":
        sizes = [math.prod(uses.variables.shape(i)) for i in (draw.outputs[0], *nodes[0].outputs)]
        are_parts = nodes[0].name in _PARTING and sizes[0] == sum(sizes[1:])
    else:
        are_parts = all(node.name == "slice" for node in nodes)
        are_parts = are_parts and not any(itertools.starmap(_overlap, itertools.combinations(nodes, 2)))
    if are_parts and sum(len(node.outputs) for node in nodes) <= _MOST_PARTS:
        for node in nodes:
            yield Rewrite(node, [replace(draw, outputs=(output,)) for output in node.outputs])


def _overlap(first: Primitive, second: Primitive) -> bool:
    starts, limits = (
        np.array([node.params[key] for node in (first, second)]) for key in ("start_indices", "limit_indices")
    )
    return bool((starts.max(0) < limits.min(0)).all())


def rewritten(block: Block, variables: Variables, rules: Sequence[Rule], tidy: Callable[[Block], Block]) -> Block:
    """Apply the rules to every draw at any depth, until none applies."""
    while True:
        constants, count = Constants(variables, block.walk()), 0

        def once(block: Block, constants: Constants = constants) -> Block:
            nonlocal count
            uses, changes = Uses(block, constants), dict[Node, Sequence[Node]]()
            for draw in (node for node in block.nodes if isinstance(node, Draw)):
                rewrites = next(filter(None, (list(rule(uses, draw)) for rule in rules)), [])
                changes |= dict(rewrites) if not any(rewrite.old in changes for rewrite in rewrites) else {}
            count += len(changes)
            nodes = itertools.chain.from_iterable(changes.get(node, [node]) for node in block.nodes)
            return Block(tuple(nodes), block.results).with_inner(functools.partial(once, constants=constants))

        changed = once(block)
        if not count:
            return block
        block = tidy(changed)
