"""Stretches of memory, and the rules for who may share one or write to it.

Arrays are values: an operation never seems to change its operands. To be fast, most results take no memory of their
own, and some overwrite an operand. Three rules keep that safe.

1. **Sharing shows in the object.** Arrays share memory only if their `reads` hold the same `Memory`. Two `Memory`
   objects that can be read at the same point of the program never overlap.
2. **Only the last reader writes.** An operation may overwrite memory that its own program set aside, in the same turn
   of the same loop, and that no later operation and none of its other operands read (`Site.writable`). Arguments,
   constants and cached copies are `shared`, and are never overwritten.
3. **A loop gives back the memory that it took.** It takes each large array that it carries by rule 2, or else a copy.
   Within the loop that memory goes by other names (`Memory.at`), since it may take turns with a second stretch. Those
   names end with the loop, whose result lies in the first stretch, under its old name. So rule 1 holds afterwards.
"""

import itertools

import numpy as np

from jaxsens.compiler import arithmetic
from jaxsens.compiler.graph import Code
from jaxsens.compiler.limits import MAX_SCRATCH, Unsupported
from jaxsens.compiler.values import ADDRESS, BOOL, INDEX, Scope, Value

ALIGNMENT = 64
_FLAG = np.dtype(np.uint8)  # a flag in memory

Position = int | Value
_serials = itertools.count()


def next_serial() -> int:
    """Memory is numbered in the order of its making, which tells a program its own from its caller's."""
    return next(_serials)


class Memory:
    """A stretch of memory. Where it is varying, each element is a vector. Every index into it must be in range."""

    def __init__(self, address: Value, dtype: np.dtype, varying: bool, stores: Value | None = None) -> None:
        self.code, self.address, self.dtype, self.varying = address.code, address, dtype, varying
        self.scope, self.serial, self.shared = self.code.scope, next_serial(), False
        # A load depends on this, and this on every store, so that memory that is never read is never written.
        self.stores = Value("stores", BOOL, False, [], None, self.code.root) if stores is None else stores

    @classmethod
    def at_slot(cls, code: Code, slot: int, dtype: np.dtype) -> "Memory":
        """Memory that belongs to the caller, whose address is at `slot` in the table that the function is given."""
        memory = cls(code.pure("slot", ADDRESS, (), slot), dtype, False)
        memory.shared = True
        return memory

    @classmethod
    def allocate(cls, code: Code, size: int, dtype: np.dtype, varying: bool, stores: Value | None = None) -> "Memory":
        start = code.scratch
        code.scratch += -(-size * dtype.itemsize * (code.lanes if varying else 1) // ALIGNMENT) * ALIGNMENT
        if code.scratch > MAX_SCRATCH:
            raise Unsupported(f"the program needs over {MAX_SCRATCH / 2**30:g} GiB for its arrays")
        with code.inside(code.root):
            address = code.pure("offset", ADDRESS, (code.pure("slot", ADDRESS, (), 0),), start)
        return cls(address, dtype, varying, stores)

    def at(self, address: Value) -> "Memory":
        """This memory, or the stretch that takes turns with it, at an address that a loop carries. See rule 3."""
        return Memory(address, self.dtype, self.varying, self.stores)

    def _index(self, offset: Position) -> Value:
        if isinstance(offset, int):
            return self.code.constant(offset, INDEX)
        return offset * self.code.lanes + self.code.lane() if offset.varying and self.varying else offset

    def load(self, offset: Position, since: Scope | None = None) -> Value:
        """Read an element. `since` is the scope of the last write, if the load may be moved out as far as that."""
        index, dtype = self._index(offset), _FLAG if self.dtype == BOOL else self.dtype
        scope = self.code.home(since, index.scope) if since else None
        loaded = self.code.add(
            "load", dtype, self.varying or index.varying, (self.address, index, self.stores), None, scope
        )
        return arithmetic.convert(loaded, self.dtype)

    def store(self, offset: Position, value: Value) -> None:
        assert value.dtype == self.dtype and (self.varying or not value.varying)
        value = arithmetic.convert(value, _FLAG) if self.dtype == BOOL else value
        operands = (self.address, self._index(offset), self.code.spread(value) if self.varying else value)
        self.stores.operands.append(self.code.add("store", value.dtype, self.varying, operands))  # type: ignore[attr-defined]
