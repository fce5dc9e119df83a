"""From a jaxpr to LLVM's intermediate language, operation by operation."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.compiler import assembly, machine, rules  # noqa: F401 - importing the rules enters them
from jaxsens.compiler.arrays import CHEAP, SMALL, Array, Formula, Registers, Shape, Stored, in_registers
from jaxsens.compiler.graph import Code
from jaxsens.compiler.limits import MAX_ELEMENTS, Unsupported
from jaxsens.compiler.memory import Memory, next_serial
from jaxsens.compiler.site import RULES, Site
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.variance import Variance
from jaxsens.unstable import ShapedArray, Traced

_DEEPEST = 24  # formulas within formulas, each of which is a few frames of Python's stack
_TYPES = frozenset(map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))


class Translation(NamedTuple):
    """A jaxpr as the LLVM text of one function, with the layout of the memory that it needs.

    The function takes the addresses of its scratch memory, its arguments, its results and its tables, in order.
    """

    text: str
    calls: list[str]
    scratch: int  # bytes
    arguments: list[tuple[Shape, np.dtype]]
    results: list[tuple[Shape, np.dtype]]
    tables: list[np.ndarray]


def translate(jaxpr: Traced, lanes: int, flag_registers: bool | None = None) -> Translation:
    """Translate a jaxpr. Raises `Unsupported` for an operation, a type or a size that is beyond the compiler."""
    translator = _Translator(Code(lanes, machine.has_flag_registers() if flag_registers is None else flag_registers))
    code, program = translator.code, translator.variance.program(jaxpr)
    arguments, results = (
        [_type(program.avals[i]) for i in variables] for variables in (program.inputs, program.outputs)
    )
    ends = [Stored(Memory.at_slot(code, 1 + i, dtype), shape) for i, (shape, dtype) in enumerate(arguments + results)]
    translator.slots = 1 + len(ends)
    with jax.enable_x64():  # for the rules that are written in JAX
        outputs = translator.run(program, ends[: len(arguments)])
    for end, result in zip(ends[len(arguments) :], outputs, strict=True):
        if result.varying:
            raise ValueError("a result differs between lanes; gather or sum it over them.")
        result.write_to(end.memory)
        code.results.append(end.memory.stores)
    return Translation(*assembly.write(code, "body"), code.scratch, arguments, results, code.tables)


def _type(aval: ShapedArray) -> tuple[Shape, np.dtype]:
    if not isinstance(aval, ShapedArray):
        raise Unsupported(f"it lacks values of type {aval}")
    if aval.dtype == jax.dtypes.float0:  # the derivative of an integer, which nothing reads
        return aval.shape, np.dtype(bool)
    if aval.dtype not in _TYPES:
        raise Unsupported(f"it lacks numbers of type {aval.dtype}")
    if math.prod(aval.shape) > MAX_ELEMENTS:
        raise Unsupported(f"an array has over {MAX_ELEMENTS:,} elements")
    return aval.shape, aval.dtype


class _Translator:
    """An interpreter of programs that adds each operation to `code`, by its rule in `RULES`."""

    def __init__(self, code: Code) -> None:
        self.code, self.variance, self.slots = code, Variance(final=True), 0
        self._tables: dict[int, tuple[object, Stored]] = {}

    def run(self, program: Program, operands: Sequence[Array], since: int | None = None) -> list[Array]:
        """The program's results. It may overwrite the memory that was set aside `since` that serial number."""
        code, scope, since = self.code, self.code.scope, next_serial() if since is None else since
        uses = Counter([*(variable for op in program.ops for variable in op.inputs), *program.outputs])
        live = {i: self._constant(constant, program.avals[i]) for i, constant in program.constants.items() if i in uses}
        live |= {
            i: self._kept(operand, uses[i]) for i, operand in zip(program.inputs, operands, strict=True) if i in uses
        }

        def is_spare(array: Stored) -> bool:
            memory = array.memory
            ours = memory.serial > since and memory.scope is scope is code.scope and not memory.shared
            return ours and not any(memory in other.reads for other in live.values())

        for op in program.ops:
            given = [live[i] for i in op.inputs]
            for variable in op.inputs:
                uses[variable] -= 1
                if not uses[variable]:
                    del live[variable]
            _require_rule(op)
            # An operation whose operands do not change in a loop goes before that loop.
            with code.inside(code.home(*(operand.scope for operand in given))):
                site = Site(self, op, [_type(program.avals[i]) for i in op.outputs], is_spare)
                outputs = self._apply(site, given)
                live |= {
                    i: self._kept(output, uses[i]) for i, output in zip(op.outputs, outputs, strict=True) if uses[i]
                }
        return [live[variable] for variable in program.outputs]

    def _apply(self, site: Site, operands: Sequence[Array]) -> Sequence[Array]:
        if not any(math.prod(shape) for shape, _ in site.results):
            return [Registers(self.code.root, shape, dtype, ()) for shape, dtype in site.results]
        outputs = RULES[site.op.name](site, *operands)
        return [outputs] if isinstance(outputs, Array) else outputs

    def _kept(self, array: Array, uses: int) -> Array:
        """The array in the form to keep for its `uses`. A formula is stored if it is deep, or costly to read twice."""
        if array.size <= SMALL:
            return in_registers(array)
        if isinstance(array, Formula) and ((uses > 1 and array.cost > CHEAP) or array.depth > _DEEPEST):
            with self.code.inside(self.code.home(array.scope)):
                return array.copy()
        return array

    def _constant(self, value: object, aval: ShapedArray) -> Array:
        (shape, dtype), code = _type(aval), self.code
        numbers = (
            np.zeros(shape, bool) if aval.dtype == jax.dtypes.float0 else np.asarray(value).astype(dtype, order="C")
        )
        if numbers.size <= SMALL:
            return Registers(code.root, shape, dtype, [code.constant(number, dtype) for number in numbers.flat])
        if id(value) not in self._tables:
            with code.inside(code.root):
                memory = Memory.at_slot(code, self.slots + len(code.tables), dtype)
                self._tables[id(value)] = value, Stored(memory, shape, known=numbers)
            code.tables.append(numbers)
        return self._tables[id(value)][1]


def _require_rule(op: Op) -> None:
    if op.name not in RULES:
        raise Unsupported(f"it lacks the operation {op.name}")
