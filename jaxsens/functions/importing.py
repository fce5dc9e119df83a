"""From a function's jaxpr to a tree of blocks. Each use of the function's key for random numbers becomes a `Draw`."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import is_key
from jaxsens.engine.randomness import BUILDING
from jaxsens.functions import laws
from jaxsens.functions.constants import WHILE_RUNNING
from jaxsens.functions.nodes import Block, Branch, Copy, Draw, Loop, Node, Primitive, Row, Variables
from jaxsens.functions.rejection import Sampler, rejection_samplers
from jaxsens.jaxprs.program import JIT, Op, Program, body_of, jaxprs_of, names
from jaxsens.jaxprs.sites import is_in_jax
from jaxsens.unstable import COMPOSITE, JaxprEqn, Traced, scan_parts

MAX_NESTING = 6  # of loops and branches that take a key
_INLINED = JIT | names("closed_call eval_jaxpr remat2 checkpoint")
_RECOGNISED_WHOLE = names("searchsorted _interp")  # functions of JAX's
_GENERATORS = names("random_bits random_gamma random_poisson")
_HAVE_EFFECTS = names("io_callback new_ref mutable_array get swap addupdate")


def imported(jaxpr: Traced, inputs: Sequence[int], variables: Variables) -> Block:
    """The function's last input is its key."""
    nodes = list[Node]()
    results = _Importer(variables, inputs[-1]).add(_program(jaxpr), inputs, "", nodes)
    return Block(tuple(nodes), results)


def _program(jaxpr: Traced, site: JaxprEqn | None = None) -> Program:
    def keep(call: JaxprEqn) -> bool:
        return call.params.get("name") in _RECOGNISED_WHOLE and is_in_jax(jaxprs_of(call)[0])

    return Program(jaxpr, inline=_INLINED, site=site, keep=keep)


def _body(op: Op, jaxpr: Traced) -> Program:
    return _program(jaxpr, op.site if op.site is not op.equation or is_in_jax(jaxpr) else None)


class _Importer:
    def __init__(self, variables: Variables, key: int) -> None:
        self._variables, self._depth = variables, 0
        self._keys = {key}  # all that are made from the function's; any other key is data

    def add(self, program: Program, inputs: Sequence[int], scope: str, into: list[Node]) -> tuple[int, ...]:
        """Add the program's nodes to a list, and return its results."""
        number, samplers = self._variables.numbering(program, inputs), rejection_samplers(program)
        inside = {op.outputs: sampler for sampler in samplers for op in sampler.ops}
        for op in program.ops:
            source = op._replace(scope=f"{scope}/{op.scope}")
            node = Primitive(source, *(tuple(number[i] for i in side) for side in (op.inputs, op.outputs)))
            sampler = inside.get(op.outputs)
            if sampler is None or number[sampler.key] not in self._keys:
                self._add(node, program, op, into)
            elif op is sampler.ops[-1]:
                self._add_sampler(node, sampler, number, into)
            else:
                into.append(node)  # for the sampler's arguments; nothing will read the rest
        return tuple(number[i] for i in program.outputs)

    def _add(self, node: Primitive, program: Program, op: Op, into: list[Node]) -> None:
        takes_key = not self._keys.isdisjoint(node.inputs)
        if node.name in _HAVE_EFFECTS:
            raise node.refusal(f"{node.name} has a side effect. Carry the value through the loop, and return it.")
        if node.name == "scan" and (takes_key or not any(is_key(program.avals[i]) for i in op.inputs)):
            self._add_scan(node, into)
        elif not takes_key:
            scope = (
                f"{node.source.scope}/{BUILDING}"
                if "random" in node.name or jaxprs_of(op.equation)
                else node.source.scope
            )
            into.append(replace(node, source=node.source._replace(scope=scope)))
        elif node.name in _GENERATORS:
            self._add_draw(node, _family(node), node.inputs, into)
        elif node.name == "while":
            self._add_while(node, into)
        elif node.name == "cond":
            self._add_cond(node, into)
        elif node.name == COMPOSITE and "custom" not in str(node.params).lower():
            body = _body(op, body_of(op, program).jaxpr)
            self._copy(node, self.add(body, node.inputs, node.source.scope, into), node.outputs, into)
        else:
            self._keys.update(i for i in node.outputs if is_key(self._variables.types[i]))
            into.append(node)

    def _copy(self, node: Node, values: Sequence[int], outputs: Sequence[int], into: list[Node]) -> None:
        for value, output in zip(values, outputs, strict=True):
            into.append(Copy(node.source, (value,), (output,)))
            self._keys.update([output] if value in self._keys else [])

    def _add_sampler(self, last: Node, sampler: Sampler, number: dict[int, int], into: list[Node]) -> None:
        shape = self._variables.shape(last.outputs[0])
        arguments = [
            self._variables.traced(functools.partial(argument.spread, shape), [number[argument.variable]], last, into)
            for argument in sampler.arguments
        ]
        self._add_draw(last, sampler.family, (number[sampler.key], *arguments), into)

    def _add_draw(self, node: Node, family: laws.Family, inputs: tuple[int, ...], into: list[Node]) -> None:
        if 0 in self._variables.shape(node.outputs[0]):
            self._copy(node, self._empty(node.outputs), node.outputs, into)
        else:
            into.append(Draw(node.source, inputs, node.outputs, family, has_key=True))

    def _empty(self, like: Sequence[int]) -> list[int]:
        types = [self._variables.types[i] for i in like]
        return [self._variables.constant(np.zeros(shape), dtype) for shape, dtype in types]

    def _like(self, outer: Sequence[int], without_first_axis: bool = False) -> list[int]:
        """Variables for the same values inside a loop."""
        types = [self._variables.types[i] for i in outer]
        inner = [self._variables.new(shape[without_first_axis:], dtype) for shape, dtype in types]
        self._keys.update(new for new, old in zip(inner, outer, strict=True) if old in self._keys)
        return inner

    def _add_body(self, node: Primitive, jaxpr: Traced, inputs: Sequence[int], into: list[Node]) -> tuple[int, ...]:
        takes_key = not self._keys.isdisjoint(node.inputs)
        self._depth += takes_key
        if self._depth > MAX_NESTING:
            raise node.refusal(f"loops and branches that take a key may be nested at most {MAX_NESTING} deep.")
        results = self.add(_body(node.source, jaxpr), inputs, node.source.scope, into)
        self._depth -= takes_key
        return results

    def _finish(self, node: Loop | Branch, into: list[Node]) -> None:
        for place, output in enumerate(node.outputs):
            first = node.inputs[place : place + 1] if isinstance(node, Loop) else ()
            are_keys = [i in self._keys for i in (*first, *(block.results[place] for block in node.blocks))]
            if any(are_keys) and not all(are_keys):
                raise node.refusal(
                    "a key here is sometimes made from a constant, and sometimes from the function's key. "
                    "Make it from the function's key throughout."
                )
            self._keys.update([output] if any(are_keys) else [])
        into.append(node)

    def _add_scan(self, node: Primitive, into: list[Node]) -> None:
        (fixed, count), length = scan_parts(node.params), node.params["length"]
        first, scanned = node.inputs[fixed : fixed + count], node.inputs[fixed + count :]
        if not length:
            return self._copy(node, [*first, *self._empty(node.outputs[count:])], node.outputs, into)
        carried, rows, counter = self._like(first), self._like(scanned, True), self._variables.new((), np.int32)
        nodes: list[Node] = [Row(node.source, (x, counter), (row,), 0) for x, row in zip(scanned, rows, strict=True)]
        results = self._add_body(node, node.params["jaxpr"], [*node.inputs[:fixed], *carried, *rows], nodes)
        body = Block(tuple(nodes), results)
        self._finish(
            Loop(node.source, first, node.outputs, body, tuple(carried), counter, length, node.params["reverse"]), into
        )

    def _add_while(self, node: Primitive, into: list[Node]) -> None:
        """The test is made before the loop and at the end of its body. Under `vmap` it is an array."""
        variables, tested = self._variables, node.params["cond_nconsts"]
        fixed, nodes = tested + node.params["body_nconsts"], list[Node]()

        def with_tests(values: Sequence[int], into: list[Node]) -> tuple[int, ...]:
            (each,) = self._add_body(node, node.params["cond_jaxpr"], [*node.inputs[:tested], *values], into)
            return variables.traced(jnp.any, [each], node, into), each, *values

        first = with_tests(node.inputs[fixed:], into)
        carried = self._like(first)
        following = self._add_body(node, node.params["body_jaxpr"], [*node.inputs[tested:fixed], *carried[2:]], nodes)
        if variables.shape(carried[1]):  # the elements that have finished stand still; their keys need not
            following = tuple(
                new if new in self._keys else variables.traced(_where_leading, [carried[1], new, old], node, nodes)
                for new, old in zip(following, carried[2:], strict=True)
            )
        results, outputs = with_tests(following, nodes), (*self._like(first[:2]), *node.outputs)
        body, counter = Block(tuple(nodes), results), variables.new((), np.int32)
        self._finish(Loop(node.source, first, outputs, body, tuple(carried), counter, None), into)

    def _add_cond(self, node: Primitive, into: list[Node]) -> None:
        cases = []
        for jaxpr in node.params["branches"]:
            results = self._add_body(node, jaxpr, node.inputs[1:], nodes := list[Node]())
            cases.append(Block(tuple(nodes), results))
        self._finish(Branch(node.source, node.inputs[:1], node.outputs, tuple(cases)), into)


def _where_leading(flags: jax.Array, yes: jax.Array, no: jax.Array) -> jax.Array:
    with jax.named_scope(WHILE_RUNNING):
        return jnp.where(flags.reshape(flags.shape + (1,) * (yes.ndim - flags.ndim)), yes, no)


def _family(node: Primitive) -> laws.Family:
    if node.name == "random_bits":
        return laws.bits(node.params["bit_width"])
    return laws.POISSON if node.name == "random_poisson" else laws.LOG_GAMMA if node.params["log_space"] else laws.GAMMA
