"""The results of single operations, and the arithmetic on them that needs no instruction.

A value is uniform, one number for all lanes, or varying, a vector register with a number for each.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsens.compiler import ranges

if TYPE_CHECKING:
    from jaxsens.compiler.graph import Code

BOOL, INDEX, ADDRESS = np.dtype(bool), np.dtype(np.int32), np.dtype("V8")
Number = bool | int | float | np.generic

_COMPARISONS = ("lt", "le", "eq", "ne")
_FOLDS: dict[str, Callable[..., Number]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", *_COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
}


class Scope:
    """The whole function, or one loop of it. A `guarded` loop is a branch, so nothing is moved out of it."""

    def __init__(self, code: "Code", parent: "Scope | None" = None, guarded: bool = False) -> None:
        self.code, self.parent = code, parent
        self.chain: tuple[Scope, ...] = (*parent.chain, self) if parent else (self,)
        self.depth = len(self.chain) - 1
        self.floor: Scope = self if guarded or parent is None else parent.floor
        self.items: list[Value | Scope] = []
        self.control: list[Value] = []  # the test that keeps the loop going

    def sees(self, other: "Scope") -> bool:
        return other.depth <= self.depth and self.chain[other.depth] is other


class Value:
    """The result of one operation. Arithmetic on it adds operations, and plain numbers take its type."""

    __slots__ = ("detail", "dtype", "op", "operands", "range", "scope", "varying")
    __array_ufunc__ = None  # so that a NumPy number on the left defers to it

    def __init__(
        self, op: str, dtype: np.dtype, varying: bool, operands: Sequence["Value"], detail: Hashable, scope: Scope
    ) -> None:
        self.op, self.dtype, self.varying = op, dtype, varying
        self.operands, self.detail, self.scope = operands, detail, scope
        self.range: ranges.Range | None = None

    @property
    def code(self) -> "Code":
        return self.scope.code

    @property
    def known(self) -> np.number | None:
        """The number, where it is a constant."""
        return self.detail if self.op == "constant" else None  # type: ignore[return-value]

    @property
    def bounds(self) -> ranges.Range | None:
        return self.range or ranges.whole(self.dtype)

    def like(self, other: "Operand") -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    def binary(self, op: str, other: "Operand") -> "Value":
        a, b = self, self.like(other)
        if a.known is not None and op in ("add", "mul", "and", "or", "xor", "eq", "ne"):
            a, b = b, a
        dtype, right = BOOL if op in _COMPARISONS else a.dtype, b.known
        if right is not None:
            if a.known is not None and op in _FOLDS:
                with np.errstate(all="ignore"):
                    return self.code.constant(_FOLDS[op](a.known, right), dtype)
            if (right == 0 and op in ("add", "sub", "or", "xor", "shl", "shr")) or (
                right == 1 and op in ("mul", "div")
            ):
                return a
            if a.dtype == BOOL and op in ("and", "or"):
                return a if right == (op == "and") else b
            if op == "div" and a.dtype.kind == "f":  # as XLA does
                with np.errstate(all="ignore"):
                    return a * (1 / right) if a.known is None else self.like(a.known / right)
        if a is b and op in ("and", "or"):
            return a
        if a.dtype == BOOL and op in _COMPARISONS:
            return {"lt": ~a & b, "le": ~a | b, "eq": ~a ^ b, "ne": a ^ b}[op]
        if dtype == BOOL and op in _COMPARISONS and (verdict := ranges.verdict(op, a.bounds, b.bounds)) is not None:
            return self.code.constant(verdict, BOOL)
        if a.dtype == BOOL and (a.varying or b.varying) and not self.code.flag_registers:
            size = min(operand.mask_size for operand in (a, b) if operand.varying)
            return a.mask(size).binary(op, b.mask(size)).flag()
        return self.code.pure(op, dtype, (a, b))

    # Most processors have no registers for flags. A varying flag is then a mask: integers with all bits set or none,
    # as wide as the numbers that it came from. Left to itself, LLVM would pack and unpack it at every use.
    @property
    def mask_size(self) -> int:
        return 8 if self.op in _COMPARISONS and self.operands[0].dtype.itemsize == 8 else 4

    def mask(self, size: int) -> "Value":
        dtype = np.dtype(f"i{size}")
        if not self.varying:
            return (
                self.code.pure("convert", dtype, (self,), "sext")
                if self.known is None
                else self.code.constant(-int(self.known), dtype)
            )
        if size != self.mask_size:
            return self.code.pure("convert", dtype, (self.mask(self.mask_size),), "sext" if size == 8 else "trunc")
        if self.detail == "mask":
            return self.operands[0]
        mask = self.code.pure("convert", dtype, (self,), "sext")
        return self.code.pure("opaque", dtype, (mask,))  # or LLVM would see through it, and go back to flags

    def flag(self) -> "Value":
        return self.code.pure("lt", BOOL, (self, self.like(0)), "mask")

    def __add__(self, other: "Operand") -> "Value":
        return self.binary("add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.binary("sub", other)

    def __rsub__(self, other: Number) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Value":
        return self.binary("mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        """Division. For integers it rounds towards zero, and the caller must rule out a zero divisor."""
        return self.binary("div", other)

    def __rtruediv__(self, other: Number) -> "Value":
        return self.like(other) / self

    def __and__(self, other: "Operand") -> "Value":
        return self.binary("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.binary("or", other)

    def __xor__(self, other: "Operand") -> "Value":
        return self.binary("xor", other)

    def __lshift__(self, bits: "Operand") -> "Value":
        return self.binary("shl", bits)

    def __rshift__(self, bits: "Operand") -> "Value":
        """A right shift, which keeps the sign of a signed integer."""
        return self.binary("shr", bits)

    def __lt__(self, other: "Operand") -> "Value":
        return self.binary("lt", other)

    def __le__(self, other: "Operand") -> "Value":
        return self.binary("le", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.like(other) < self

    def __ge__(self, other: "Operand") -> "Value":
        return self.like(other) <= self

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__

    def __invert__(self) -> "Value":
        return self ^ ~self.dtype.type(0)

    def __neg__(self) -> "Value":
        return self.code.pure("neg", self.dtype, (self,)) if self.dtype.kind == "f" else 0 - self

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the program runs; use where.")

    def equals(self, other: "Operand") -> "Value":
        return self.binary("eq", other)

    def differs(self, other: "Operand") -> "Value":
        return self.binary("ne", other)

    def where(self, yes: "Operand", no: "Operand") -> "Value":
        """`yes` where this flag is set, and otherwise `no`. Two plain numbers are taken as indices."""
        model = yes if isinstance(yes, Value) else no if isinstance(no, Value) else self.code.constant(0, INDEX)
        yes, no = model.like(yes), model.like(no)
        if self.known is not None or yes is no:
            return yes if self.known else no
        if yes.dtype == BOOL:
            return (self & yes) | (~self & no)
        if self.op == "xor" and self.operands[1].known:
            return self.operands[0].where(no, yes)
        size, flag = yes.dtype.itemsize, self
        if yes.dtype.kind == "f" and not (self.varying or yes.varying or no.varying):
            # LLVM would branch, and then move other operations past the branch, far from their operands.
            a, b = yes.bits(f"i{size}"), no.bits(f"i{size}")
            return ((a ^ b) & self.mask(size) ^ b).bits(yes.dtype)
        direct = self.varying and self.op in _COMPARISONS and not self.detail and size == self.mask_size
        if (self.varying or yes.varying or no.varying) and not self.code.flag_registers and size >= 4 and not direct:
            mask = self.mask(size)
            for kept, other, kept_mask in ((yes, no, mask), (no, yes, ~mask)):
                if other.known is not None and not any(other.known.tobytes()):
                    return (kept.bits(mask.dtype) & kept_mask).bits(kept.dtype)
            flag = self.code.spread(mask).flag()
        return self.code.pure("select", yes.dtype, (flag, yes, no))

    def bits(self, dtype: np.dtype | str) -> "Value":
        """The same bits as another type of the same size."""
        if (dtype := np.dtype(dtype)) == self.dtype:
            return self
        if self.known is not None:
            return self.code.constant(self.known.view(dtype), dtype)
        return self.operands[0].bits(dtype) if self.op == "bits" else self.code.pure("bits", dtype, (self,))

    def call(self, intrinsic: str, *more: "Operand") -> "Value":
        """An LLVM intrinsic whose operands and result have one type."""
        return self.code.pure("call", self.dtype, (self, *map(self.like, more)), intrinsic)


Operand = Value | Number
