"""A traced function as a flat list of operations, to inspect or to run in parts."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

JIT = frozenset({"jit"})
# Calls that matter only to a transformation. Once none is left to apply, their bodies can stand in their place.
CALLS = JIT | {
    "closed_call",
    "eval_jaxpr",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
    "remat2",
    "checkpoint",
}


class Op(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    scope: str  # the named scopes around it

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def has_effects(self) -> bool:
        """JAX counts the use of a named axis as an effect too, but it changes nothing."""
        return any(type(effect).__name__ != "NamedAxisEffect" for effect in self.equation.effects)

    def bodies(self) -> list["Program"]:
        """The computations inside a loop, a branch or a call."""
        return [Program(jaxpr) for jaxpr in _jaxprs(self.equation)]

    def apply(self, values: Sequence[Any]) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return list(result) if primitive.multiple_results else [result]


def _jaxprs(equation: Any) -> list[Any]:
    found = [item for value in equation.params.values() for item in (value if type(value) is tuple else [value])]
    return [item for item in found if hasattr(item, "eqns")]


class Program:
    """The calls named by `inline` are inlined, unused operations are left out, and variables are numbered."""

    def __init__(self, jaxpr: Any, out_tree: Any = None, inline: frozenset[str] = JIT) -> None:
        self.out_tree, self._inlined = out_tree, inline
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.ops: list[Op] = []
        self.inputs = [self._variable(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.outputs = self._inline(jaxpr, self.inputs, "", self.ops)
        needed = self.sources(self.outputs)
        self.ops = [op for op in self.ops if op.has_effects or needed.intersection(op.outputs)]

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(jaxpr, jax.tree.structure(shapes))

    def sources(self, variables: Iterable[int]) -> set[int]:
        """The given variables and all that they are computed from."""
        found = set(variables)
        for op in reversed(self.ops):
            if op.has_effects or found.intersection(op.outputs):
                found.update(op.inputs)
        return found

    def run(self, arguments: Any, apply: Callable[[Op, Sequence[Any]], list[Any]] = Op.apply) -> Any:
        return self._finish(self.ops, self.constants, arguments, apply)

    def output_shapes(self) -> Any:
        avals = [self.avals[i] for i in self.outputs]
        return self.out_tree.unflatten([jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals])

    def hoist(self) -> Callable[..., Any]:
        """Compute now whatever does not depend on the arguments, and return the rest as a function.

        XLA leaves such work inside a loop: a Cholesky factor or a gamma table would be rebuilt at every step.
        """
        known, later, waiting = dict(self.constants), [], self.ops[::-1]
        while waiting:
            op = waiting.pop()
            fixed = [i in known for i in op.inputs]
            if op.name == "custom_vmap_call" and any(fixed) and not all(fixed):
                waiting += self._for_many_calls(op, fixed)[::-1]
                known |= self.constants
                continue
            if hoisted := all(fixed) and not op.has_effects:
                known.update(zip(op.outputs, op.apply([known[i] for i in op.inputs]), strict=True))
            if not hoisted or op.name == "broadcast_in_dim":  # a broadcast is cheaper to redo than to read
                later.append(op)
        return lambda *arguments: self._finish(later, known, arguments, Op.apply)

    def _for_many_calls(self, op: Op, fixed: Sequence[bool]) -> list[Op]:
        """A function's own rule for `vmap` is how to call it many times with some operands fixed, as a loop does too."""

        def once_of_many(*operands: jax.Array) -> list[jax.Array]:
            given = [x if flag else x[None] for x, flag in zip(operands, fixed, strict=True)]
            return [x[0] for x in jax.vmap(op.apply, ([None if flag else 0 for flag in fixed],))(given)]

        shapes = [jax.ShapeDtypeStruct(self.avals[i].shape, self.avals[i].dtype) for i in op.inputs]
        found: list[Op] = []
        results = self._inline(jax.make_jaxpr(once_of_many)(*shapes), op.inputs, op.scope, found)
        renamed = dict(zip(results, op.outputs, strict=True))
        return [own._replace(outputs=tuple(renamed.get(i, i) for i in own.outputs)) for own in found]

    def _finish(self, ops: list[Op], known: dict[int, Any], arguments: Any, apply: Callable[..., list[Any]]) -> Any:
        values = known | dict(zip(self.inputs, jax.tree.leaves(arguments), strict=True))
        for op in ops:
            values.update(zip(op.outputs, apply(op, [values[i] for i in op.inputs]), strict=True))
        return self.out_tree.unflatten([values[i] for i in self.outputs])

    def _variable(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        self.constants[number := self._variable(aval)] = value
        return number

    def _inline(self, closed: Any, inputs: Sequence[int], scope: str, ops: list[Op]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self._constant(var.aval, value)

        def number(atom: Any) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(number, equation.invars))
            inner_scope = f"{scope}/{equation.source_info.name_stack}"
            if equation.primitive.name in self._inlined:
                name = equation.params.get("name")
                results = self._inline(_jaxprs(equation)[0], operands, f"{inner_scope}/<{name}>", ops)
            else:
                results = [self._variable(var.aval) for var in equation.outvars]
                ops.append(Op(equation, operands, tuple(results), inner_scope))
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(number, jaxpr.outvars))
