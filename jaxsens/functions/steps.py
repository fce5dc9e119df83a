"""A function's blocks as the step of a model.

A step runs through all the code once, with a flag for whether the path is at each block. It makes at most one turn of
each loop. A path that must make another waits at the head of the loop until the next step; one that has finished the
loop goes straight on. The state holds what the loops carry, and whatever is computed before a loop and read after it.

What follows the last draw and the last loop is left out, for the measures to compute once.
"""

import collections
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsens.arrays import Array, is_key
from jaxsens.engine.model_spec import MAX_STATE
from jaxsens.functions.nodes import (
    Block,
    Branch,
    Call,
    Draw,
    Loop,
    Node,
    Primitive,
    Require,
    Type,
    Variables,
    evaluate,
    needed_for,
    needs_steps,
    varying,
)
from jaxsens.jaxprs.branches import run_in_scope
from jaxsens.jaxprs.program import Program

DONE = "done"
Flag = int | None  # a variable, or None where the path is always there


class Entry(NamedTuple):
    """One entry of the state, as the variables that hold it at the start, before a step and after it."""

    first: int
    before: int
    after: int


class StepDraw(NamedTuple):
    """One draw of the step. `drawn` is the variable for what its law gives."""

    node: Draw
    inputs: tuple[int, ...]
    needed: Flag
    drawn: int


@dataclass(frozen=True, slots=True)
class StepProgram:
    """The step as a flat list of nodes, and then the `ending` that makes the function's results from its `outputs`."""

    nodes: Sequence[Node]
    state: Mapping[str, Entry]
    draws: Mapping[str, StepDraw]
    checks: Sequence[tuple[int, str]]
    outputs: Mapping[str, int]
    ending: Sequence[Node]
    ending_inputs: Mapping[str, int]  # by output
    pathwise: int  # an input of the nodes: whether a draw is of the standard law, and so is still to be scaled
    count: int | None  # of the steps, if every path has the same


def as_steps(block: Block, variables: Variables) -> StepProgram:
    return _Builder(block, variables).steps()


def _count(block: Block) -> int | None:
    """The steps that a block takes. One loop's last step is the next one's first."""
    total = 1
    for node in filter(needs_steps, block.nodes):
        inner = [_count(one) for one in node.blocks]
        if isinstance(node, Loop) and node.length and inner[0]:
            total += node.length * inner[0] - 1
        elif isinstance(node, Loop) or any(steps != 1 for steps in inner) or _has_loops(node):
            return None
    return total


def _has_loops(node: Node) -> bool:
    """Whether a path may wait within it."""
    return needs_steps(node) and (isinstance(node, Loop) or any(any(map(_has_loops, one.nodes)) for one in node.blocks))


class _Builder:
    def __init__(self, block: Block, variables: Variables) -> None:
        self._block, self._variables, self._varying = block, variables, varying(block)
        self._nodes, self._state, self._draws = list[Node](), dict[str, Entry](), dict[str, StepDraw]()
        self._checks, self._kinds = list[tuple[int, str]](), collections.Counter[str]()
        self._now: dict[int, int] = {}  # where the step holds a variable of the function, if elsewhere
        self._kept: dict[int, str] = {}  # the variables that keep their value, each in an entry of the state
        self._pathwise, self._size = variables.new((), bool), 0

    def steps(self) -> StepProgram:
        stepped, ending, read = self._parted()
        if any(map(_has_loops, stepped)):
            done = self._over_many_steps(stepped, read)
            inputs = {self._kept[i]: i for i in read} | {DONE: done}
            outputs = {name: self._state[name].after for name in inputs}
            ending = [_only_if(node, done) for node in ending]
        else:
            self._run(stepped, None, True, read)
            inputs = {f"value {place}": i for place, i in enumerate(read)}
            outputs = {name: self._at(i) for name, i in inputs.items()}
        parts = self._nodes, self._needed_state(outputs), self._draws, self._checks, outputs, ending, inputs
        return StepProgram(*parts, self._pathwise, _count(self._block))

    def _parted(self) -> tuple[list[Node], list[Node], list[int]]:
        """The nodes of the step, those of the ending, and the variables that pass from one to the other."""
        block = self._block
        stepping = [node for node in block.nodes if needs_steps(node)]
        kept = {*stepping, *needed_for(block.nodes, [i for node in stepping for i in node.reads])}
        made = self._varying.intersection(i for node in kept for i in node.outputs)
        ending = needed_for(block.nodes, block.results, made)
        read = made.intersection(frozenset(block.results).union(*(node.reads for node in ending)))
        return [node for node in block.nodes if node in kept], ending, sorted(read)

    def _over_many_steps(self, nodes: Sequence[Node], read: Sequence[int]) -> int:
        """Add the function's own block. Return a variable for whether the path has ended."""
        like = next(filter(_has_loops, nodes))
        is_one_loop = isinstance(like, Loop) and (like.length or sum(map(_has_loops, nodes)) == 1)
        before = nodes[: nodes.index(like)]
        starts_in_a_loop = is_one_loop and all(
            node.outputs and self._varying.isdisjoint(node.outputs) for node in before
        )
        (_, was_done), is_first = self._entry(like, False, DONE), None
        if not starts_in_a_loop:
            name, is_first = self._entry(like, True)
            self._close(name, self._variables.constant(False, bool))
        ends = self._run(nodes, is_first, True, read)
        self._keep(like, read, ends)
        self._close(DONE, self._call(like, jnp.logical_or, was_done, ends))
        return self._variables.new((), bool)

    def _needed_state(self, outputs: Mapping[str, int]) -> dict[str, Entry]:
        """The entries that the outputs, the draws or the checks read, in this step or a later one."""
        wanted = {*outputs.values(), *(holds for holds, _ in self._checks)}
        wanted |= {i for draw in self._draws.values() for i in (*draw.inputs, draw.needed) if i is not None}
        while True:
            read = wanted.union(*(node.reads for node in needed_for(self._nodes, wanted)))
            state = {name: entry for name, entry in self._state.items() if entry.before in read or name in outputs}
            if wanted == (wanted := wanted | {entry.after for entry in state.values()}):
                return state

    # Making nodes and entries of the state.

    def _at(self, variable: int) -> int:
        return self._now.get(variable, variable)

    def _call(self, like: Node, function: Callable[..., jax.Array], *inputs: Flag) -> int:
        given = tuple(self._variables.constant(True, bool) if i is None else i for i in inputs)
        self._nodes.append(Call(like.source, given, (self._variables.untyped(),), function))
        return self._nodes[-1].outputs[0]

    def _chosen(self, like: Node, flag: Flag, yes: int, no: int) -> int:
        return yes if flag is None else self._call(like, jnp.where, flag, yes, no)

    def _entry(self, like: Node, first: bool | int, name: str = "", dtype: DTypeLike | None = bool) -> tuple[str, int]:
        """A new entry of the state, with a flag or a variable for its first value. Return its name and its value."""
        first = self._variables.constant(first, bool) if isinstance(first, bool) else first
        name, before = name or f"entry {len(self._state)}", self._variables.untyped()
        self._state[name] = Entry(first, before, before)
        return name, before if dtype is None else self._call(like, functools.partial(restored, dtype), before)

    def _entry_for(self, like: Node, variable: int, first: int | None = None, is_raw: bool = False) -> tuple[str, int]:
        shape, dtype = self._variables.types[variable]
        self._size += int(np.prod(shape))
        if self._size > MAX_STATE:
            raise like.refusal(
                f"a path would have to keep over {MAX_STATE:,} numbers here. Carry what you need of it through the "
                "loop, such as a running sum, rather than stacking it."
            )
        first = self._call(like, functools.partial(_zeros, shape, dtype)) if first is None else first
        return self._entry(like, first, dtype=None if is_raw else dtype)

    def _close(self, name: str, after: int) -> None:
        self._state[name] = self._state[name]._replace(after=after)

    def _keep(self, like: Node, variables: Collection[int], here: Flag) -> None:
        """Hold these variables in the state, from the step in which the path comes here."""
        for variable in sorted(self._varying.intersection(variables).difference(self._kept)):
            name, before = self._entry_for(like, variable)
            self._now[variable], self._kept[variable] = self._chosen(like, here, self._at(variable), before), name
            self._close(name, self._now[variable])

    # The nodes of the function.

    def _run(self, nodes: Sequence[Node], here: Flag, is_every_step: bool, later: Collection[int]) -> Flag:
        """Add a block that the path enters if `here`. Return whether it comes to the end in this step.

        `is_every_step` says that a path is somewhere in the block in all its steps. `later` are read after the block.
        """
        waits, made = sum(map(_has_loops, nodes)), set[int]()
        for place, node in enumerate(nodes):
            if _has_loops(node):
                inside = node.body.free if isinstance(node, Loop) else node.reads
                self._keep(node, made & inside.union(later, *(one.reads for one in nodes[place + 1 :])), here)
            if isinstance(node, Loop) and needs_steps(node):
                here = self._loop(node, here, is_every_step and waits == 1)
            elif isinstance(node, Branch):
                here = self._branch(node, here)
            elif isinstance(node, Draw):
                self._draw(node, None if is_every_step and not waits else here)
            elif isinstance(node, Require):
                holds = self._call(node, lambda holds, here: holds | ~here, self._at(node.inputs[0]), here)
                self._checks.append((holds, node.message))
            else:
                self._compute(node, None if is_every_step and not waits else here)
            made.update(node.outputs)
        return here

    def _compute(self, node: Node, here: Flag) -> None:
        if here is not None and not self._varying.isdisjoint(node.outputs):
            node = _only_if(node, here)
        reads = sorted(node.reads)
        self._nodes.append(
            Call(node.source, tuple(map(self._at, reads)), node.outputs, functools.partial(_with_inputs, node, reads))
        )

    def _draw(self, node: Draw, here: Flag) -> None:
        self._kinds[kind := node.family.name] += 1
        inputs, drawn = tuple(map(self._at, node.inputs)), self._variables.untyped()
        self._draws[kind if self._kinds[kind] == 1 else f"{kind} {self._kinds[kind]}"] = StepDraw(
            node, inputs, here, drawn
        )
        finish = functools.partial(_finished, node, self._variables.types[node.outputs[0]])
        self._nodes.append(Call(node.source, (self._pathwise, drawn, *inputs), node.outputs, finish))

    def _branch(self, node: Branch, here: Flag) -> Flag:
        index, ends = self._at(node.inputs[0]), list[Flag]()
        for number, case in enumerate(node.cases):
            is_taken = self._call(node, functools.partial(_is_taken, number), index, here)
            ends.append(self._run(case.nodes, is_taken, False, case.results))
        for place, output in enumerate(node.outputs):
            results = [self._at(case.results[place]) for case in node.cases]
            self._now[output] = self._call(node, functools.partial(_selected, node), index, *results)
        return (
            self._call(node, lambda *flags: functools.reduce(jnp.logical_or, flags), *ends)
            if _has_loops(node)
            else here
        )

    def _loop(self, loop: Loop, enters: Flag, is_every_step: bool) -> Flag:
        """Where `enters` is None, the path starts in the loop, and so its first values are those of the state."""
        variables, count, stride = self._variables, len(loop.carried), -1 if loop.reverse else 1
        start = variables.constant((loop.length or 0) - 1 if loop.reverse else 0, np.int32)
        firsts, names = [*map(self._at, loop.inputs), start], list[str]()
        starts = firsts[0] if loop.length is None else variables.constant(True, bool)
        for carried, first in zip([*loop.carried, loop.counter], firsts, strict=True):
            name, before = self._entry_for(loop, carried, first if enters is None else None)
            self._now[carried] = before if enters is None else self._chosen(loop, enters, first, before)
            names.append(name)
        waiting, waits = self._entry(loop, starts if enters is None else False)
        turns = waits if enters is None else self._call(loop, lambda a, b, c: a | (b & c), waits, enters, starts)
        is_every_step &= loop.length is not None or enters is None
        ends = self._run(loop.body.nodes, turns, is_every_step, loop.body.results)

        position = self._now[loop.counter]
        following = [*map(self._at, loop.body.results[:count]), self._call(loop, lambda i: i + stride, position)]
        for name, carried, after in zip(names, [*loop.carried, loop.counter], following, strict=True):
            self._close(name, self._chosen(loop, ends, after, self._now[carried]))
        for output, name in zip(loop.outputs[:count], names, strict=False):
            self._now[output], self._kept[output] = self._state[name].after, name
        for output, row in zip(loop.outputs[count:], loop.body.results[count:], strict=True):
            name, stack = self._entry_for(loop, output, is_raw=True)
            self._close(name, self._call(loop, _written, stack, position, self._at(row), ends))
            restore = functools.partial(restored, variables.types[output].dtype)
            self._now[output], self._kept[output] = self._call(loop, restore, self._state[name].after), name

        length = loop.length or 0
        goes_on = following[0] if not length else self._call(loop, lambda i: (i >= 0) & (i < length), following[-1])
        self._close(waiting, self._call(loop, jnp.logical_and, ends, goes_on))
        leaves = self._call(loop, lambda ends, goes_on: ends & ~goes_on, ends, goes_on)
        if length:
            return leaves
        # A path that starts in a loop of no turns is past it in every step, and its first is its last.
        return self._call(loop, lambda leaves, enters, starts: leaves | (enters & ~starts), leaves, enters, starts)


def _with_inputs(node: Node, reads: Sequence[int], *values: jax.Array) -> list[jax.Array]:
    return evaluate([node], dict(zip(reads, values, strict=True)), node.outputs)


def _zeros(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    return jnp.zeros(shape, dtype if is_key(Type(shape, dtype)) else jax.dtypes.canonicalize_dtype(dtype))


def stored(x: jax.Array) -> jax.Array:
    """A value as the state holds it. A key there is one that the function made from a constant."""
    return jax.random.key_data(x) if is_key(x) else jnp.asarray(x)


def restored(dtype: DTypeLike, x: Array) -> jax.Array:
    """The engine holds every float of the state in its own precision."""
    if is_key(Type((), dtype)):
        return jnp.asarray(x) if is_key(x) else jax.random.wrap_key_data(jnp.asarray(x))
    return jnp.asarray(x, jax.dtypes.canonicalize_dtype(dtype))


def _is_taken(number: int, index: jax.Array, here: jax.Array) -> jax.Array:
    return here & (index == number)


def _selected(node: Node, index: jax.Array, *cases: jax.Array) -> jax.Array:
    with node.as_the_users():
        return jax.lax.select_n(index, *cases)


def _written(stack: jax.Array, position: jax.Array, row: jax.Array, here: jax.Array) -> jax.Array:
    """Only the one row is chosen between, so that the array is changed in place."""
    place = jnp.uint32(position)
    new = jnp.where(here, row.astype(stack.dtype), jax.lax.dynamic_index_in_dim(stack, place, keepdims=False))
    return jax.lax.dynamic_update_index_in_dim(stack, new, place, 0)


def _finished(node: Draw, kind: Type, is_standard: bool, drawn: jax.Array, *inputs: jax.Array) -> jax.Array:
    """The function's value of a draw, from that of its law."""
    value = node.family.finish(drawn, jax.dtypes.canonicalize_dtype(kind.dtype)).reshape(kind.shape)
    if not is_standard:
        return value
    with node.as_the_users():
        return jnp.asarray(node.scaling.apply(value, inputs[len(inputs) - node.scaling.operands :]))


def _only_if(node: Node, here: int) -> Node:
    """A while loop that makes no turn unless the path is here. On the values that it meets elsewhere it may not end."""
    if not isinstance(node, Primitive) or node.name != "while":
        return node
    tested = node.params["cond_nconsts"]
    fixed = tested + node.params["body_nconsts"]
    test, body = (Program(node.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    if test.avals[test.outputs[0]].shape:  # it is under vmap
        return node

    def guarded(here: jax.Array, *operands: jax.Array) -> list[jax.Array]:
        with node.as_the_users():
            return jax.lax.while_loop(
                lambda now: here & run_in_scope(test, [*operands[:tested], *now])[0],
                lambda now: run_in_scope(body, [*operands[tested:fixed], *now]),
                list(operands[fixed:]),
            )

    return Call(node.source, (here, *node.inputs), node.outputs, guarded)
