"""The function being built: operations in nested loops.

Equal operations are made once, and each in the outermost loop that has its operands, so LLVM needs no optimising pass.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from jaxsens.compiler import ranges
from jaxsens.compiler.limits import MAX_OPERATIONS, Unsupported
from jaxsens.compiler.values import BOOL, INDEX, Number, Operand, Scope, Value


class Code:
    """The graph of operations of the function being compiled. `scope` is the loop that new operations go into."""

    def __init__(self, lanes: int, flag_registers: bool) -> None:
        self.lanes, self.flag_registers = lanes, flag_registers
        self.scope = self.root = Scope(self)
        self.scratch = 0  # bytes
        self.operations = 0
        self.tables: list[np.ndarray] = []  # large constants, which are passed in like arguments
        self.results: list[Value] = []  # whatever these do not depend on is left out
        self._made: dict[Hashable, Value] = {}

    def constant(self, number: Number, dtype: np.dtype) -> Value:
        number = dtype.type(number)
        key = (dtype, number.tobytes())
        if key not in self._made:
            self._made[key] = constant = Value("constant", dtype, False, (), number, self.root)
            constant.range = (number.item(),) * 2 if dtype != BOOL and number == number else None
        return self._made[key]

    def home(self, *scopes: Scope) -> Scope:
        """The outermost place for something that needs what these scopes hold."""
        home = self.scope.floor
        for scope in scopes:
            if scope.depth > home.depth:
                home = scope
        return home

    def pure(
        self, op: str, dtype: np.dtype, operands: Sequence[Value], detail: Hashable = None, varying: bool | None = None
    ) -> Value:
        """An operation with no effect and no way to fail. Unless told otherwise, it varies if an operand does."""
        key = (op, dtype, detail, *operands)
        if (operation := self._made.get(key)) is not None and self.scope.sees(operation.scope):
            return operation
        spreads = varying is None
        varying = any(operand.varying for operand in operands) if varying is None else varying
        if spreads and varying:
            operands = [self.spread(operand) for operand in operands]
            if op not in ("shl", "shr", "div", "rem") or dtype.kind == "f":
                operands = list(map(self._at_hand, operands))
        home = self.home(*(operand.scope for operand in operands))
        self._made[key] = operation = self.add(op, dtype, varying, operands, detail, home)
        if op != "bits" or operands[0].dtype.kind != "f":
            operation.range = ranges.of_result(op, dtype, [operand.bounds for operand in operands])
        return operation

    def add(
        self,
        op: str,
        dtype: np.dtype,
        varying: bool,
        operands: Sequence[Value],
        detail: Hashable = None,
        scope: Scope | None = None,
    ) -> Value:
        """Append an operation as it is, by default to the current loop."""
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            raise Unsupported(f"the program has over {MAX_OPERATIONS:,} operations")
        value = Value(op, dtype, varying, operands, detail, scope or self.scope)
        value.scope.items.append(value)
        return value

    def spread(self, value: Value) -> Value:
        """The value in every lane."""
        return value if value.varying else self.pure("spread", value.dtype, (value,), varying=True)

    def _at_hand(self, value: Value) -> Value:
        """LLVM rebuilds a constant vector at each use, in two instructions. Any other value it just reads."""
        number = value.operands[0].known if value.op == "spread" else None
        if number is None or value.dtype.itemsize < 4 or len(set(number.tobytes())) == 1:
            return value
        if ("at hand", value) not in self._made:
            with self.inside(self.root):
                self._made["at hand", value] = fenced = self.add("opaque", value.dtype, True, (value,))
            fenced.range = value.range
        return self._made["at hand", value]

    def lane(self) -> Value:
        return self.pure("lane", INDEX, (), varying=True)

    def of_lane(self, value: Value, lane: int) -> Value:
        return self.pure("extract", value.dtype, (value,), lane, False) if value.varying else value

    def in_any_lane(self, flag: Value) -> Value:
        return self.pure("any", BOOL, (flag,), varying=False) if flag.varying else flag

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        before, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = before

    def repeat(
        self, count: Operand, body: Callable[..., Sequence[Value] | None], *start: Value, guarded: bool = False
    ) -> list[Value]:
        """`values = body(index, *values)` for each index below `count`. A value varies only if it does at the start."""
        with Loop(self, guarded) as loop:
            index, *values = (loop.carry(value) for value in (self.constant(0, INDEX), *start))
            loop.require(index < count)
            index.range = (0, count - 1) if isinstance(count, int) and count else None
            for value, following in zip((index, *values), (index + 1, *(body(index, *values) or ())), strict=True):
                loop.advance(value, following)
        return [loop.result(value) for value in values]

    def only_if(self, flag: Value, body: Callable[[], None]) -> None:
        """A branch, as a loop that runs once or not at all. The flag must be the same in every lane."""
        self.repeat(flag.where(1, 0), lambda turn: body(), guarded=True)


class Loop:
    """A loop being added to the graph, as a context manager.

    Within `with`: `carry` its variables, `require` its test, add its body, and then `advance` the variables.
    """

    def __init__(self, code: Code, guarded: bool = False) -> None:
        self.code, self.outer, self.scope = code, code.scope, Scope(code, code.scope, guarded)

    def __enter__(self) -> "Loop":
        self.code.scope = self.scope
        return self

    def __exit__(self, *error: object) -> None:
        self.code.scope = self.outer
        self.outer.items.append(self.scope)

    def carry(self, start: Value, varying: bool = False) -> Value:
        with self.code.inside(self.outer):
            if as_mask := start.dtype == BOOL and (varying or start.varying) and not self.code.flag_registers:
                start = start.mask(4)
            start = self.code.spread(start) if varying else start
        carried = self.code.add("carried", start.dtype, start.varying, [start])
        return carried.flag() if as_mask else carried

    def require(self, test: Value) -> None:
        self.scope.control.append(self.code.add("test", BOOL, False, (test,)))

    def advance(self, carried: Value, following: Value) -> None:
        if carried.op != "carried":
            carried, following = carried.operands[0], following.mask(4)
        assert carried.varying or not following.varying
        carried.operands = [carried.operands[0], self.code.spread(following) if carried.varying else following]

    def result(self, carried: Value) -> Value:
        """The value of a carried variable after the loop ends."""
        if carried.op != "carried":
            return self.result(carried.operands[0]).flag()
        start, following = carried.operands
        return start if following is carried else self.code.add("same", carried.dtype, carried.varying, (carried,))
