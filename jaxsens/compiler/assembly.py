"""A graph as the text of LLVM's intermediate language.

Pointers are written with their types, which every supported version of LLVM reads.
"""

import functools
import struct
from collections.abc import Iterator

import numpy as np

from jaxsens.compiler.graph import Code
from jaxsens.compiler.values import ADDRESS, BOOL, Scope, Value

_ATTRIBUTES = 'noinline nounwind alignstack(64) "stackrealign"'  # so that a spilled vector lies in one cache line
# By operation: for floats, for signed integers, and for unsigned ones or flags.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: ("", name, name) for name in ("and", "or", "xor")},
}


@functools.cache
def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i8*" if dtype == ADDRESS else "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(number: np.generic) -> str:
    if number.dtype.kind == "f":
        return "0x" + struct.pack(">d", number).hex()
    return str(int(number.item()))  # type: ignore[arg-type]


def _needed(code: Code) -> set[Value | Scope]:
    """The values and loops that the results depend on. Anything in a loop depends on that loop's test."""
    needed: set[Value | Scope] = {code.root}
    waiting = list(code.results)
    while waiting:
        if (value := waiting.pop()) in needed:
            continue
        needed.add(value)
        waiting += value.operands
        scope: Scope | None = value.scope
        while scope is not None and scope not in needed:
            needed.add(scope)
            waiting += scope.control
            scope = scope.parent
    return needed


def write(code: Code, name: str) -> tuple[str, list[str]]:
    """The LLVM text of a function that takes a table of addresses, and the library functions that it calls."""
    writer = _Writer(code)
    body = "\n".join(writer.lines(code.root))
    declarations = "\n".join(writer.declared.values())
    text = f"define void @{name}(i8** %slots) {_ATTRIBUTES} {{\n{body}\nret void\n}}\n{declarations}\n"
    return text, [name for name in writer.declared if not name.startswith("llvm.")]


class _Writer:
    """A printer of LLVM instructions. An operation `op` that is not in `_INSTRUCTIONS` has a method `_op`."""

    def __init__(self, code: Code) -> None:
        self.lanes, self.needed = code.lanes, _needed(code)
        self.names: dict[Value | Scope, str] = {}
        self.declared: dict[str, str] = {}

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return f"<{self.lanes} x {_scalar(dtype)}>" if varying else _scalar(dtype)

    def name(self, item: Value | Scope) -> str:
        if item not in self.names:
            self.names[item] = self._inline(item) or f"%v{len(self.names)}"
        return self.names[item]

    def _inline(self, value: Value | Scope) -> str | None:
        """The text for a value that needs no instruction."""
        if isinstance(value, Scope):
            return None
        if value.known is not None:
            return _literal(value.known)
        if value.op == "spread" and value.operands[0].known is not None:
            return "<" + ", ".join([self.typed(value.operands[0])] * self.lanes) + ">"
        if value.op == "lane":
            return "<" + ", ".join(f"i32 {lane}" for lane in range(self.lanes)) + ">"
        return self.name(value.operands[0]) if value.op == "same" else None

    def typed(self, value: Value) -> str:
        return f"{self.type(value.dtype, value.varying)} {self.name(value)}"

    def lines(self, scope: Scope) -> Iterator[str]:
        items = [item for item in scope.items if item in self.needed]
        for item in sorted(items, key=lambda node: getattr(node, "op", None) != "carried"):  # LLVM wants those first
            if isinstance(item, Scope):
                loop = self.name(item)
                yield f"br label {loop}.before\n{loop[1:]}.before:\nbr label {loop}\n{loop[1:]}:"
                yield from self.lines(item)
                yield f"br label {loop}.again\n{loop[1:]}.again:\nbr label {loop}\n{loop[1:]}.after:"
            elif item.op not in ("same", "lane") and (name := self.name(item))[0] == "%":
                yield self.instruction(item, name, self.type(item.dtype, item.varying))

    def instruction(self, value: Value, name: str, kind: str) -> str:
        op, operands = value.op, value.operands
        if op in _INSTRUCTIONS:
            a, b = operands
            return f"{name} = {_INSTRUCTIONS[op]['fi'.find(a.dtype.kind)]} {self.typed(a)}, {self.name(b)}"
        return getattr(self, f"_{op}")(value, name, kind, *operands)

    def _called(self, result: str, function: str, arguments: list[str], types: list[str]) -> str:
        self.declared[function] = f"declare {result} @{function}({', '.join(types)})"
        return f"call {result} @{function}({', '.join(arguments)})"

    def _suffix(self, dtype: np.dtype, varying: bool) -> str:
        """How the name of an intrinsic spells a type."""
        return f"v{self.lanes}" * varying + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _carried(self, value: Value, name: str, kind: str, start: Value, following: Value) -> str:
        loop = self.name(value.scope)
        return f"{name} = phi {kind} [{self.name(start)}, {loop}.before], [{self.name(following)}, {loop}.again]"

    def _test(self, value: Value, name: str, kind: str, flag: Value) -> str:
        loop = self.name(value.scope)
        return f"br {self.typed(flag)}, label {loop}.body, label {loop}.after\n{loop[1:]}.body:"

    def _neg(self, value: Value, name: str, kind: str, x: Value) -> str:
        return f"{name} = fneg {self.typed(x)}"

    def _select(self, value: Value, name: str, kind: str, *operands: Value) -> str:
        return f"{name} = select {', '.join(map(self.typed, operands))}"

    def _bits(self, value: Value, name: str, kind: str, x: Value) -> str:
        return f"{name} = bitcast {self.typed(x)} to {kind}"

    def _convert(self, value: Value, name: str, kind: str, x: Value) -> str:
        return f"{name} = {value.detail} {self.typed(x)} to {kind}"

    def _call(self, value: Value, name: str, kind: str, *operands: Value) -> str:
        arguments, types = list(map(self.typed, operands)), [kind] * len(operands)
        if value.detail == "ctlz":  # it is told that zero is a valid operand
            arguments, types = [*arguments, "i1 0"], [*types, "i1"]
        function = f"llvm.{value.detail}.{self._suffix(value.dtype, value.varying)}"
        return f"{name} = {self._called(kind, function, arguments, types)}"

    def _opaque(self, value: Value, name: str, kind: str, x: Value) -> str:
        """LLVM's fence for arithmetic, which takes only floats."""
        dtype = np.dtype(f"f{value.dtype.itemsize}")
        real, function = self.type(dtype, True), f"llvm.arithmetic.fence.{self._suffix(dtype, True)}"
        fenced = self._called(real, function, [f"{real} {name}.0"], [real])
        lines = f".0 = bitcast {self.typed(x)} to {real}", f".1 = {fenced}", f" = bitcast {real} {name}.1 to {kind}"
        return "\n".join(name + line for line in lines)

    def _library(self, value: Value, name: str, kind: str, *operands: Value) -> str:
        """A function of doubles, called for one lane after another."""

        def call(arguments: list[str], types: list[str]) -> str:
            return self._called("double", str(value.detail), arguments, types)

        types = [_scalar(operand.dtype) for operand in operands]
        if not value.varying:
            return f"{name} = {call(list(map(self.typed, operands)), types)}"
        lines, whole = [], "undef"
        for lane in range(self.lanes):
            lane_name = f"{name}.{lane}"
            lines += [f"{lane_name}.{i} = extractelement {self.typed(x)}, i32 {lane}" for i, x in enumerate(operands)]
            lines.append(
                f"{lane_name} = {call([f'{scalar} {lane_name}.{i}' for i, scalar in enumerate(types)], types)}"
            )
            before, whole = whole, name if lane == self.lanes - 1 else f"{lane_name}.all"
            lines.append(f"{whole} = insertelement {kind} {before}, double {lane_name}, i32 {lane}")
        return "\n".join(lines)

    def _spread(self, value: Value, name: str, kind: str, x: Value) -> str:
        return (
            f"{name}.0 = insertelement {kind} undef, {self.typed(x)}, i32 0\n"
            f"{name} = shufflevector {kind} {name}.0, {kind} undef, <{self.lanes} x i32> zeroinitializer"
        )

    def _extract(self, value: Value, name: str, kind: str, x: Value) -> str:
        return f"{name} = extractelement {self.typed(x)}, i32 {value.detail}"

    def _any(self, value: Value, name: str, kind: str, flag: Value) -> str:
        return f"{name}.0 = bitcast {self.typed(flag)} to i{self.lanes}\n{name} = icmp ne i{self.lanes} {name}.0, 0"

    def _slot(self, value: Value, name: str, kind: str) -> str:
        return f"{name}.0 = getelementptr i8*, i8** %slots, i64 {value.detail}\n{name} = load i8*, i8** {name}.0"

    def _offset(self, value: Value, name: str, kind: str, base: Value) -> str:
        return f"{name} = getelementptr i8, {self.typed(base)}, i64 {value.detail}"

    def _pointer(self, name: str, element: Value, base: Value, index: Value) -> tuple[str, str]:
        """The lines that locate an element, and its pointer. A varying index counts single numbers, not vectors."""
        stride = self.type(element.dtype, element.varying and not index.varying)
        lines = (
            f"{name}.0 = bitcast {self.typed(base)} to {stride}*\n"
            f"{name}.1 = getelementptr {stride}, {stride}* {name}.0, {self.typed(index)}\n"
        )
        return lines, f"<{self.lanes} x {stride}*>" if index.varying else f"{stride}*"

    def _masked(self, value: Value, action: str, result: str, arguments: list[str], types: list[str]) -> str:
        vector, element = (self._suffix(value.dtype, varying) for varying in (True, False))
        function = f"llvm.masked.{action}.{vector}.v{self.lanes}p0{element}"
        mask, everywhere = self.type(BOOL, True), ", ".join(["i1 1"] * self.lanes)
        arguments, types = [*arguments, f"i32 {value.dtype.itemsize}", f"{mask} <{everywhere}>"], [*types, "i32", mask]
        if result != "void":
            arguments, types = [*arguments, f"{result} undef"], [*types, result]
        return self._called(result, function, arguments, types)

    def _load(self, value: Value, name: str, kind: str, base: Value, index: Value, stores: Value) -> str:
        lines, pointer = self._pointer(name, value, base, index)
        if index.varying:
            return f"{lines}{name} = {self._masked(value, 'gather', kind, [f'{pointer} {name}.1'], [pointer])}"
        return f"{lines}{name} = load {kind}, {pointer} {name}.1, align {self._alignment(value)}"

    def _store(self, value: Value, name: str, kind: str, base: Value, index: Value, x: Value) -> str:
        lines, pointer = self._pointer(name, x, base, index)
        if index.varying:
            return lines + self._masked(x, "scatter", "void", [self.typed(x), f"{pointer} {name}.1"], [kind, pointer])
        return f"{lines}store {self.typed(x)}, {pointer} {name}.1, align {self._alignment(x)}"

    def _alignment(self, value: Value) -> int:
        return value.dtype.itemsize * (self.lanes if value.varying else 1)
