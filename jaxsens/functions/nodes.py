"""A traced function as a tree of blocks, in which draws, loops and branches are nodes of their own.

Variables are numbered across the whole tree, and each is set once. A block may read those of the blocks around it, so
a node can move into a loop as it is.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxsens.arrays import is_key
from jaxsens.errors import InputError
from jaxsens.functions.laws import Family
from jaxsens.functions.scaling import UNSCALED, Scaling
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Op, Program
from jaxsens.unstable import Tracer, user_context

Values = dict[int, Any]  # by variable


@dataclass(frozen=True, eq=False)
class Node:
    """What sets some variables from others. `source` is the user's operation that it comes from."""

    source: Op
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def blocks(self) -> tuple["Block", ...]:
        return ()

    def with_blocks(self, blocks: Sequence["Block"]) -> Self:
        return self

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        """Its inputs, and all that its blocks read from outside."""
        return frozenset(self.inputs).union(*(block.free for block in self.blocks))

    @property
    def place(self) -> str:
        return place_of(self.source) or "the function"

    def refusal(self, cause: str) -> InputError:
        return InputError(f"at {self.place}: {cause}")

    @contextlib.contextmanager
    def as_the_users(self) -> Iterator[None]:
        """What is traced here has the line of the user's operation, and the marks around it."""
        with user_context(self.source.site.source_info.traceback), jax.named_scope(self.source.scope):
            yield

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Primitive(Node):
    """One of JAX's operations."""

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def params(self) -> Mapping[str, Any]:
        return self.source.equation.params

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        with jax.named_scope(self.source.scope):
            return self.source.apply(operands)


@dataclass(frozen=True, eq=False)
class Call(Node):
    """A Python function of the inputs. It is called only when the model is traced, in the precision of that trace."""

    function: Callable[..., PyTree]

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        results = self.function(*operands)
        return results if isinstance(results, list) else [results]


@dataclass(frozen=True, eq=False)
class Copy(Node):
    """Gives an old variable a new definition. Simplifying removes it."""

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        return operands


@dataclass(frozen=True, eq=False)
class Row(Node):
    """Its first input at one position along an axis. The second input is that position."""

    axis: int

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        return [jax.lax.dynamic_index_in_dim(*operands, self.axis, keepdims=False, allow_negative_indices=False)]


@dataclass(frozen=True, eq=False)
class Require(Node):
    """Stops the run if its input is false."""

    message: str


@dataclass(frozen=True, eq=False)
class Draw(Node):
    """An array of independent draws. Its inputs are any key, the family's arguments, and then those of `scaling`."""

    family: Family
    has_key: bool = False
    scaling: Scaling = UNSCALED


@dataclass(frozen=True, eq=False)
class Block:
    """Nodes in the order that they run, and the variables that come out."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]

    @functools.cached_property
    def free(self) -> frozenset[int]:
        """The variables that it reads and does not set."""
        read = frozenset(self.results).union(*(node.reads for node in self.nodes))
        return read.difference(*(node.outputs for node in self.nodes))

    def walk(self) -> Iterator[Node]:
        """Every node at any depth, each before those inside it."""
        for node in self.nodes:
            yield node
            for block in node.blocks:
                yield from block.walk()

    def with_inner(self, change: Callable[["Block"], "Block"]) -> "Block":
        """This block, with the change made to each block directly inside it."""
        return replace(self, nodes=tuple(node.with_blocks(list(map(change, node.blocks))) for node in self.nodes))


@dataclass(frozen=True, eq=False)
class Loop(Node):
    """A scan, or with no `length` a while loop, which goes on as long as its first carried variable is true.

    The inputs are the first values of `carried`. The body's results are their next values and then any rows, and the
    outputs are their last values and then those rows stacked. `counter` is the position, which falls if `reverse`.
    """

    body: Block
    carried: tuple[int, ...]
    counter: int
    length: int | None
    reverse: bool = False

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (self.body,)

    def with_blocks(self, blocks: Sequence[Block]) -> Self:
        return replace(self, body=blocks[0])

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        return frozenset(self.inputs) | self.body.free.difference(self.carried, [self.counter])


@dataclass(frozen=True, eq=False)
class Branch(Node):
    """Runs the block whose index is its one input."""

    cases: tuple[Block, ...]

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.cases

    def with_blocks(self, blocks: Sequence[Block]) -> Self:
        return replace(self, cases=tuple(blocks))


def needs_steps(node: Node) -> bool:
    """Whether the model's steps must take it apart. Any other node is a function of its inputs, within one step."""
    if isinstance(node, Loop) and node.length is not None:
        return any(map(needs_steps, node.body.nodes))
    return isinstance(node, Draw | Loop | Branch | Require)


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Variables:
    """The type of each variable, and the value of each constant."""

    def __init__(self) -> None:
        self.types: list[Type] = []
        self.constants: Values = {}

    def shape(self, variable: int) -> tuple[int, ...]:
        return self.types[variable].shape

    def new(self, shape: Sequence[int], dtype: DTypeLike) -> int:
        self.types.append(Type(tuple(shape), dtype))
        return len(self.types) - 1

    def untyped(self) -> int:
        """For the result of a `Call` that no pass will look at."""
        return self.new((), bool)

    def constant(self, value: Any, dtype: DTypeLike) -> int:
        is_plain = not (isinstance(value, Tracer) or is_key(value))
        self.constants[variable := self.new(np.shape(value), dtype)] = np.array(value, dtype) if is_plain else value
        return variable

    def numbering(self, program: Program, inputs: Sequence[int]) -> dict[int, int]:
        """A variable for each of the program's, where its inputs are these."""
        given = dict(zip(program.inputs, inputs, strict=True))
        given |= {i: self.constant(value, program.avals[i].dtype) for i, value in program.constants.items()}
        made = [i for op in program.ops for i in op.outputs]
        return given | {i: self.new(program.avals[i].shape, program.avals[i].dtype) for i in made}

    def traced(self, function: Callable[..., jax.Array], inputs: Sequence[int], like: Node, into: list[Node]) -> int:
        """Add a function's operations to a list, as if they stood on the line of `like`. Return its result."""
        program = Program.trace(function, *(jax.ShapeDtypeStruct(*self.types[i]) for i in inputs))
        number = self.numbering(program, inputs)
        for op in program.ops:
            source = op._replace(scope=f"{like.source.scope}/{op.scope}", site=like.source.site)
            into.append(Primitive(source, *(tuple(number[i] for i in side) for side in (op.inputs, op.outputs))))
        return number[program.outputs[0]]


def makers_of(nodes: Iterable[Node]) -> dict[int, Node]:
    return {output: node for node in nodes for output in node.outputs}


def needed_for(nodes: Sequence[Node], wanted: Iterable[int], given: Iterable[int] = ()) -> list[Node]:
    """Those of the nodes that lead from the given variables to the wanted ones, in order."""
    known, kept = set(given), list[Node]()
    needed = set(wanted) - known
    for node in reversed(nodes):
        if not needed.isdisjoint(node.outputs):
            needed |= node.reads - known
            kept.append(node)
    return kept[::-1]


def reached_by(block: Block, variables: Iterable[int]) -> set[int]:
    """These variables, and all at any depth that depend on them."""
    reached, count = set(variables), -1
    while count < (count := len(reached)):
        for node in block.walk():
            if isinstance(node, Loop):
                pairs = [*zip(node.inputs, node.carried, strict=True), *zip(node.carried, node.outputs, strict=False)]
                pairs += [pair for ends in (node.carried, node.outputs) for pair in zip(node.body.results, ends)]  # noqa: B905
                reached.update(after for before, after in pairs if before in reached)
            elif not reached.isdisjoint([*node.inputs, *(i for inner in node.blocks for i in inner.results)]):
                reached.update(node.outputs)
    return reached


def varying(block: Block) -> set[int]:
    """The variables that are not functions of the parameters and the constants alone."""
    seeds = [i for node in block.walk() if needs_steps(node) for i in node.outputs]
    for node in block.walk():
        if isinstance(node, Loop) and needs_steps(node):
            seeds += [*node.carried, node.counter]
    return reached_by(block, seeds)


def evaluate(nodes: Sequence[Node], values: Values, wanted: Sequence[int]) -> list[Any]:
    """The wanted variables, by running only the nodes that they need. `values` gains all that those set."""
    for node in needed_for(nodes, wanted, values):
        results = _scan(node, values) if isinstance(node, Loop) else node.apply([values[i] for i in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    return [values[i] for i in wanted]


def _scan(loop: Loop, values: Values) -> list[Any]:
    """A scan that makes no draws, as one operation."""
    rows = [
        node
        for node in loop.body.nodes
        if isinstance(node, Row) and node.axis == 0 and node.inputs[1] == loop.counter and node.inputs[0] in values
        if len(values[node.inputs[0]]) == loop.length
    ]
    given = [*loop.carried, loop.counter, *(row.outputs[0] for row in rows)]

    def body(carried: list[jax.Array], sliced: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        results = evaluate(loop.body.nodes, values | dict(zip(given, carried + sliced, strict=True)), loop.body.results)
        return results[: len(carried)], results[len(carried) :]

    with loop.as_the_users():
        sliced = [jax.lax.iota(np.int32, loop.length or 0), *(values[row.inputs[0]] for row in rows)]
        last, stacked = jax.lax.scan(body, [values[i] for i in loop.inputs], sliced, reverse=loop.reverse)
    return [*last, *stacked]
