"""Finding JAX's rejection samplers, which a trace shows only as loops, by comparing with a trace of each made now.

`vmap` adds broadcasts and transposes, and the types of the arguments add conversions, so those are passed over.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import is_key
from jaxsens.functions import laws
from jaxsens.functions.rows import ELEMENTWISE
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.jaxprs.sites import is_in_jax

_INCIDENTAL = names("broadcast_in_dim transpose convert_element_type")
Axes = tuple[int, ...]  # for each axis of a variable, the axis of the draw that it lies along


class Argument(NamedTuple):
    variable: int
    axes: Axes
    is_floored: bool

    def spread(self, shape: tuple[int, ...], x: jax.Array) -> jax.Array:
        """The variable, in the shape of the draw."""
        order = sorted(range(x.ndim), key=self.axes.__getitem__)
        x = jnp.floor(x) if self.is_floored else x
        return jax.lax.broadcast_in_dim(x.transpose(order), shape, sorted(self.axes))


class Sampler(NamedTuple):
    """One call of a sampler. The last of its operations gives the draw."""

    family: laws.Family
    ops: Sequence[Op]
    key: int
    arguments: list[Argument]


class _Reference(NamedTuple):
    family: laws.Family
    signature: list[str]
    readers: list[list[tuple[int, int]]]  # for the key and each argument, the places of operations and their operands


def rejection_samplers(program: Program) -> list[Sampler]:
    if not any(map(_is_a_loop_of_jax, program.ops)):
        return []
    ops = _telling(program)
    signature = list(map(_signature, ops))
    found = (
        _sampler(program, ops[start : start + len(reference.signature)], reference)
        for reference in _references(jnp.result_type(float))
        for start, first in enumerate(signature)
        if first == reference.signature[0]
        if signature[start : start + len(reference.signature)] == reference.signature
    )
    return list(filter(None, found))


def _is_a_loop_of_jax(op: Op) -> bool:
    return op.name == "while" and is_in_jax(op.equation.params["body_jaxpr"])


def _telling(program: Program) -> list[Op]:
    return [op for op in program.ops if op.name not in _INCIDENTAL]


def _signature(op: Op) -> str:
    """A loop is known by the line of JAX's source that its body comes from."""
    if _is_a_loop_of_jax(op):
        body = op.equation.params["body_jaxpr"]
        return str(getattr(body, "jaxpr", body).debug_info.func_src_info)
    return op.name


@functools.cache
def _references(precision: object) -> list[_Reference]:
    key, number = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((), jnp.result_type(float))
    programs = {
        laws.BINOMIAL: Program.trace(jax.random.binomial, key, number, number),
        laws.POISSON: Program.trace(jax.random.poisson, key, number),
    }
    return [
        _Reference(family, list(map(_signature, _telling(program))), [_readers(program, i) for i in program.inputs])
        for family, program in programs.items()
        if any(map(_is_a_loop_of_jax, program.ops))
    ]


def _readers(program: Program, variable: int) -> list[tuple[int, int]]:
    same = {variable}
    for op in program.ops:
        same.update(op.outputs if op.name in _INCIDENTAL and op.inputs[0] in same else ())
    ops = enumerate(_telling(program))
    return [(place, operand) for place, op in ops for operand, i in enumerate(op.inputs) if i in same]


def _sampler(program: Program, ops: Sequence[Op], reference: _Reference) -> Sampler | None:
    """None where the elements of the draw share their random numbers, as under a `vmap` that leaves the key alone."""
    (draw,), loop = ops[-1].outputs, next(filter(_is_a_loop_of_jax, ops))
    if any(size != math.prod(program.avals[draw].shape) for size in _random_sizes(loop)):
        return None
    axes, arguments = _axes(program, ops), list[Argument]()
    for place, readers in enumerate(reference.readers[1:]):
        read = (ops[op].inputs[operand] for op, operand in readers)
        if (variable := next((i for i in read if i in axes), None)) is None:
            return None
        arguments.append(Argument(variable, axes[variable], reference.family is laws.BINOMIAL and place == 0))
    key = next(i for i in loop.inputs if is_key(program.avals[i]))
    return Sampler(reference.family, ops, key, arguments)


def _random_sizes(loop: Op) -> Iterator[int]:
    for body in loop.bodies():
        yield from (math.prod(body.avals[op.outputs[0]].shape) for op in body.ops if op.name == "random_bits")


def _axes(program: Program, ops: Sequence[Op]) -> dict[int, Axes]:
    """The axes of each variable that reaches the draw by elementwise operations."""
    axes = {ops[-1].outputs[0]: tuple(range(len(program.avals[ops[-1].outputs[0]].shape)))}
    places = {op.outputs: place for place, op in enumerate(program.ops)}
    for op in reversed(program.ops[places[ops[0].outputs] : places[ops[-1].outputs] + 1]):
        if (after := axes.get(op.outputs[0])) is None:
            continue
        if op.name == "broadcast_in_dim":
            axes[op.inputs[0]] = tuple(after[axis] for axis in op.equation.params["broadcast_dimensions"])
        elif op.name == "transpose":
            axes[op.inputs[0]] = tuple(after[op.equation.params["permutation"].index(i)] for i in range(len(after)))
        elif op.name in ELEMENTWISE:
            axes |= {i: after if program.avals[i].shape else () for i in op.inputs}
    return axes
