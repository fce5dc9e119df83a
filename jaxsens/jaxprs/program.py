"""A traced function as a flat list of operations, to inspect or to run in parts."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.jaxprs.sites import is_in_jax, is_ours
from jaxsens.unstable import (
    COMPOSITE,
    JaxprEqn,
    Literal,
    Traced,
    Tracer,
    Var,
    bind,
    trace_plainly,
    user_context,
)


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


JIT = names("jit")
INTERP_BETWEEN_KNOTS = "interp between rising knots"
# Calls that matter only to a transformation. Once none is left to apply, their bodies can stand in their place.
CALLS = JIT | names("closed_call eval_jaxpr custom_jvp_call custom_vjp_call custom_vmap_call remat2 checkpoint")
ELEMENTWISE = names("""
    add add_any sub neg mul div max min abs select_n lt le gt ge eq ne and or xor convert_element_type integer_pow pow
    square sqrt rsqrt cbrt exp expm1 log log1p logistic tanh sin cos tan asin acos erf erfc erf_inv lgamma
""")


class Op(NamedTuple):
    """One operation of a `Program`: a JAX equation, with its inputs and outputs as numbered variables."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    scope: str  # the named scopes around it, and as <name> the functions of JAX's that it was inlined from
    # JAX keeps the traces of its own functions, whose tracebacks are then those of some earlier call. So within one,
    # this is the equation that called it; elsewhere it is the operation's own.
    site: JaxprEqn

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def has_effects(self) -> bool:
        """JAX counts the use of a named axis as an effect too, but it changes nothing."""
        return any(type(effect).__name__ != "NamedAxisEffect" for effect in self.equation.effects)

    @property
    def is_elementwise(self) -> bool:
        """Whether it is one of the common operations that treat each element alone."""
        return self.name in ELEMENTWISE

    def bodies(self) -> list["Program"]:
        """The computations inside a loop, a branch or a call."""
        inside = self.site is not self.equation
        return [
            Program(body, site=self.site if inside or is_in_jax(body) else None) for body in jaxprs_of(self.equation)
        ]

    def apply(self, values: Sequence[Real]) -> list[jax.Array]:
        with user_context(self.site.source_info.traceback):
            return bind(self.equation, values)

    def apply_in_scope(self, values: Sequence[Real]) -> list[jax.Array]:
        """As `apply`, under the same named scopes, so that a new trace keeps the operation's marks."""
        with jax.named_scope(self.scope):
            return self.apply(values)


def jaxprs_of(equation: JaxprEqn) -> list[Traced]:
    parameters = [item for value in equation.params.values() for item in (value if type(value) is tuple else [value])]
    return [item for item in parameters if hasattr(item, "eqns")]


Apply = Callable[[Op, Sequence[Any]], list[Any]]  # the values may be an interpreter's own


class Program:
    """A jaxpr as a flat list of operations on numbered variables.

    The calls named by `inline` are inlined, unless `keep` says otherwise, and unused operations are left out.
    """

    def __init__(
        self,
        jaxpr: Traced,
        out_tree: PyTree = None,
        inline: frozenset[str] = JIT,
        site: JaxprEqn | None = None,
        keep: Callable[[JaxprEqn], bool] | None = None,
    ) -> None:
        self.jaxpr, self.out_tree, self._inlined, self._keep = jaxpr, out_tree, inline, keep
        self.calls_users_jit = False  # whether a jitted function of the user's own was inlined
        self.avals: list[Any] = []
        self.constants: dict[int, Real] = {}
        self.ops: list[Op] = []
        self.inputs = [self._variable(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.outputs = self._inline(jaxpr, self.inputs, "", site, self.ops)
        self._prune()

    def _prune(self) -> None:
        needed = self.sources(self.outputs)
        self.ops = [op for op in self.ops if op.has_effects or needed.intersection(op.outputs)]

    @classmethod
    def trace(
        cls, function: Callable[..., PyTree], *arguments: PyTree, axes: Sequence[tuple[str, int]] = ()
    ) -> "Program":
        jaxpr, shapes = jax.make_jaxpr(function, axis_env=axes or None, return_shape=True)(*arguments)
        return cls(jaxpr, jax.tree.structure(shapes))

    @functools.cached_property
    def makers(self) -> dict[int, Op]:
        """The operation behind each variable."""
        return {output: op for op in self.ops for output in op.outputs}

    def sources(self, variables: Iterable[int]) -> set[int]:
        """The given variables and all that they are computed from."""
        ancestors = set(variables)
        for op in reversed(self.ops):
            if op.has_effects or ancestors.intersection(op.outputs):
                ancestors.update(op.inputs)
        return ancestors

    def reached_by(self, variables: Iterable[int]) -> set[int]:
        """The given variables and all that is computed from them."""
        descendants = set(variables)
        for op in self.ops:
            descendants.update(() if descendants.isdisjoint(op.inputs) else op.outputs)
        return descendants

    def run(self, arguments: PyTree, apply: Apply = Op.apply) -> PyTree:
        return self.out_tree.unflatten(self.evaluate(jax.tree.leaves(arguments), apply))

    def evaluate(self, operands: Sequence[Any], apply: Apply) -> list[Any]:
        return _evaluate(self.ops, self.constants, self.inputs, self.outputs, operands, apply)

    def with_constants(self, values: Mapping[int, Real]) -> "Program":
        changed = copy.copy(self)
        changed.constants = self.constants | dict(values)
        return changed

    def part(self, inputs: Sequence[int], outputs: PyTree) -> "Program":
        """The operations that compute these variables from those."""
        part, given = copy.copy(self), set(inputs)
        part.inputs, (part.outputs, part.out_tree), part.ops = list(inputs), jax.tree.flatten(outputs), []
        needed = set(part.outputs) - given
        for op in reversed(self.ops):
            if needed.intersection(op.outputs):
                needed.update(set(op.inputs) - given)
                part.ops.append(op)
        part.ops.reverse()
        vars(part).pop("makers", None)
        return part

    def output_shapes(self) -> PyTree:
        avals = [self.avals[i] for i in self.outputs]
        return self.out_tree.unflatten([jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals])

    def replace(
        self, op: Op, function: Callable[..., PyTree], operands: Sequence[int], keep_sites: bool = False
    ) -> None:
        """Compute the operation's results by this function of these variables instead.

        The new operations take the old one's place in the source code, unless they `keep_sites` of their own.
        """
        shapes = [jax.ShapeDtypeStruct(self.avals[i].shape, self.avals[i].dtype) for i in operands]
        new_ops: list[Op] = []
        results = self._inline(
            jax.make_jaxpr(function)(*shapes), operands, op.scope, None if keep_sites else op.site, new_ops
        )
        renamed, place = (
            dict(zip(results, op.outputs, strict=True)),
            [existing is op for existing in self.ops].index(True),
        )
        self.ops[place : place + 1] = [
            new_op._replace(outputs=tuple(renamed.get(i, i) for i in new_op.outputs)) for new_op in new_ops
        ]
        self._prune()
        vars(self).pop("makers", None)

    def repeat(self, ops: Sequence[Op], inputs: Mapping[int, int]) -> list[Op]:
        """Add copies of these operations, which read other variables in place of some, and return them."""
        renamed, copies = dict(inputs), []
        for op in ops:
            renamed |= {i: self._variable(self.avals[i]) for i in op.outputs}
            inward, outward = (tuple(renamed.get(i, i) for i in variables) for variables in (op.inputs, op.outputs))
            copies.append(op._replace(inputs=inward, outputs=outward))
        self.ops += copies
        vars(self).pop("makers", None)
        return copies

    def values_of(self, variables: Iterable[int], arguments: PyTree) -> dict[int, Real]:
        """These variables and all that they are computed from."""
        needed = self.sources(variables)
        ops, wanted = [op for op in self.ops if needed.intersection(op.outputs)], sorted(needed)
        return dict(
            zip(wanted, _evaluate(ops, self.constants, self.inputs, wanted, jax.tree.leaves(arguments)), strict=True)
        )

    def hoist(self) -> Callable[..., PyTree]:
        """Compute now whatever does not depend on the arguments, and return the rest as a function.

        XLA leaves such work inside a loop: a Cholesky factor or a gamma table would be rebuilt at every step.
        """
        self._expand_calls()
        known, later = dict(self.constants), []
        for op in self.ops:
            if fixed := not op.has_effects and all(i in known for i in op.inputs):
                known.update(zip(op.outputs, op.apply([known[i] for i in op.inputs]), strict=True))
            if not fixed or op.name == "broadcast_in_dim":  # a broadcast is cheaper to redo than to read
                later.append(op)
        rest = functools.partial(_evaluate, later, known, self.inputs, self.outputs)
        return lambda *given: self.out_tree.unflatten(rest(jax.tree.leaves(given)))

    def split_off(self, early: Sequence[int]) -> Callable[..., list[jax.Array]]:
        """Take out what follows from the `early` inputs and plain numbers alone, and return it as a function of those.

        Those inputs must be neighbours. Its results become inputs in their place.
        """
        fixed = {i: x for i, x in self.constants.items() if not isinstance(x, Tracer)}
        ready, made, first = set(fixed) | set(early), set(early), []
        for op in self.ops:
            if not op.has_effects and ready.issuperset(op.inputs):
                ready.update(op.outputs)
                made.update(op.outputs if made.intersection(op.inputs) else ())
                first.append(op)
        self.ops = [op for op in self.ops if made.isdisjoint(op.outputs)]
        passed = sorted(made.intersection([*self.outputs, *(i for op in self.ops for i in op.inputs)]))
        start = self.inputs.index(early[0]) if early else 0
        self.inputs[start : start + len(early)] = passed
        return lambda *given: _evaluate(first, fixed, early, passed, jax.tree.leaves(given))

    def _expand_calls(self) -> None:
        """Replace each `custom_vmap` call that has some fixed operands by its `vmap` rule.

        That rule is how to call the function many times with those operands fixed, as a loop does.
        """
        changing = set(self.inputs)
        for op in list(self.ops):
            fixed = [i not in changing for i in op.inputs]
            changing.update(() if all(fixed) else op.outputs)
            if op.name == "custom_vmap_call" and any(fixed) and not all(fixed):
                self.replace(op, functools.partial(_once_of_many, op, fixed), op.inputs)

    def _variable(self, aval: object) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, aval: object, value: Real) -> int:
        self.constants[number := self._variable(aval)] = value
        return number

    def _inline(
        self, closed: Traced, inputs: Sequence[int], scope: str, site: JaxprEqn | None, ops: list[Op]
    ) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self._constant(var.aval, np.array(value) if _is_from_numpy(value) else value)

        def number(atom: Var | Literal) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(number, equation.invars))
            inner_scope = f"{scope}/{equation.source_info.name_stack}"
            if equation.primitive.name in self._inlined and not (self._keep and self._keep(equation)):
                body = jaxprs_of(equation)[0]
                self.calls_users_jit |= equation.primitive.name in JIT and not (is_in_jax(body) or is_ours(body))
                if is_in_jax(body):
                    inner_scope += f"/<{self._called(equation, operands, ops)}>"
                results = self._inline(
                    body, operands, inner_scope, site or (equation if is_in_jax(body) else None), ops
                )
            else:
                results = [self._variable(var.aval) for var in equation.outvars]
                ops.append(
                    Op(equation, self._widened(equation, operands), tuple(results), inner_scope, site or equation)
                )
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(number, jaxpr.outvars))

    def _widened(self, equation: JaxprEqn, operands: tuple[int, ...]) -> tuple[int, ...]:
        """The operands, with 64 bits for any NumPy array that has been left with 32; see `_is_from_numpy`."""
        if not any(_is_from_numpy(self.constants.get(i)) and self.avals[i].dtype.itemsize == 4 for i in operands):
            return operands
        if "convert" in equation.primitive.name or jaxprs_of(equation):
            return operands
        given, results = (
            [getattr(var.aval, "dtype", None) for var in side] for side in (equation.invars, equation.outvars)
        )

        def widened(i: int) -> int:
            if not _is_from_numpy(value := self.constants.get(i)) or value.itemsize != 4 or value.dtype in results:
                return i
            wide = np.dtype(f"{value.dtype.kind}8")
            return (
                self._constant(self.avals[i].update(dtype=wide), value.astype(wide)) if wide in given + results else i
            )

        return tuple(map(widened, operands))

    def _called(self, call: JaxprEqn, operands: Sequence[int], earlier: Sequence[Op]) -> str:
        """The function's name. Whether `interp` is continuous shows only here, in its arguments."""
        name = str(call.params.get("name"))
        if name != "_interp" or len(operands) != 3:
            return name
        needed, ops = {operands[1]}, list[Op]()
        for op in reversed(earlier):
            if needed.intersection(op.outputs):
                needed = needed.difference(op.outputs).union(op.inputs)
                ops.insert(0, op)
        if not all(i in self.constants and not isinstance(self.constants[i], Tracer) for i in needed):
            return name
        with jax.ensure_compile_time_eval():
            (knots,) = _evaluate(ops, self.constants, (), operands[1:2], ())
        return INTERP_BETWEEN_KNOTS if (np.diff(knots) > 0).all() else name


def _is_from_numpy(value: object) -> TypeGuard[np.ndarray]:
    """JAX converts a NumPy array once, in the precision of its first trace, and reuses that while anything holds it.

    A trace in the other precision then comes out ill-typed. So a program holds only a copy, which spares the caller's
    float32 code, and mends what that code has left behind.
    """
    return isinstance(value, np.ndarray) and value.ndim > 0


def _evaluate(
    ops: Sequence[Op],
    known: dict[int, Real],
    inputs: Sequence[int],
    outputs: Sequence[int],
    operands: Sequence[Any],
    apply: Apply = Op.apply,
) -> list[Any]:
    values = known | dict(zip(inputs, operands, strict=True))
    for op in ops:
        values.update(zip(op.outputs, apply(op, [values[i] for i in op.inputs]), strict=True))
    return [values[i] for i in outputs]


def _once_of_many(op: Op, fixed: Sequence[bool], *operands: jax.Array) -> list[jax.Array]:
    given = [x if flag else x[None] for x, flag in zip(operands, fixed, strict=True)]
    return [x[0] for x in jax.vmap(op.apply, ([None if flag else 0 for flag in fixed],))(given)]


def body_of(op: Op, program: Program) -> Program:
    """What a call computes. A composite operation shows that only when it is lowered."""
    if op.name != COMPOSITE:
        return op.bodies()[0]
    shapes = [jax.ShapeDtypeStruct(program.avals[i].shape, program.avals[i].dtype) for i in op.inputs]
    return Program(trace_plainly(lambda *operands: op.apply(operands), *shapes)[0], site=op.site)
