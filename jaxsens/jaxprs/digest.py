"""A fingerprint of traced programs: where two agree, so do their results and their derivatives."""

import hashlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real, is_key
from jaxsens.jaxprs.program import Op, Program
from jaxsens.unstable import COMPOSITE, Ref, Tracer, trace_plainly

_LIBRARIES = tuple(str(Path(file).parent) for file in (jax.__file__, Path(__file__).parent))
_RULE_DEPTH = 2  # a derivative's rule often calls its own function again


class Digest:
    """A running hash of traced programs.

    It is not `complete` once it has met something whose behaviour no trace shows, such as a callback.
    """

    def __init__(self) -> None:
        self._hash, self.complete = hashlib.sha256(), True
        self.tracers: list[jax.Array] = []  # the constants that belong to an enclosing trace

    def __str__(self) -> str:
        return self._hash.hexdigest()

    def add(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def add_program(self, program: Program, depth: int = 0) -> None:
        self.add(program.inputs, program.outputs, [(aval.shape, str(aval.dtype)) for aval in program.avals])
        for variable, value in program.constants.items():
            self.add(variable)
            self._add_numbers(value)
        for op in program.ops:
            self.add(op.name, op.inputs, op.outputs, op.scope)
            for body in op.bodies():
                self.add_program(body, depth)
            if op.name in ("custom_jvp_call", "custom_vjp_call", COMPOSITE):
                self._add_rule(op, program, depth)
            elif op.name != "custom_vmap_call":  # its rule must give what its body does
                self._add_parameters(op)

    def _add_numbers(self, value: Real) -> None:
        if isinstance(value, Tracer | Ref):
            self.complete = False
            self.tracers += [value] if isinstance(value, Tracer) else []
            return
        self._hash.update(np.asarray(jax.random.key_data(jnp.asarray(value)) if is_key(value) else value).tobytes())

    def _add_parameters(self, op: Op) -> None:
        for name, value in sorted(op.equation.params.items()):
            for item in value if type(value) is tuple else [value]:
                if isinstance(item, np.ndarray):
                    self._add_numbers(item)
                elif callable(item) and not isinstance(item, type):
                    self.complete = False
                elif not hasattr(item, "eqns"):
                    self.add(name, item)

    def _add_rule(self, op: Op, program: Program, depth: int) -> None:
        """A user's own derivative rule is traced as well, and so is whatever a composite operation stands for."""
        source = "" if op.name == COMPOSITE else op.equation.params["call_jaxpr"].debug_info.func_src_info or ""
        if depth == _RULE_DEPTH or source.partition(" at ")[2].startswith(_LIBRARIES):
            return
        shapes = [jax.ShapeDtypeStruct(program.avals[i].shape, program.avals[i].dtype) for i in op.inputs]
        closed_over = op.equation.params.get("num_consts", 0)
        real = [i for i, shape in enumerate(shapes) if i >= closed_over and jnp.issubdtype(shape.dtype, jnp.floating)]

        def derivative(*operands: jax.Array) -> object:
            def moved(*values: jax.Array) -> list[jax.Array]:
                changed = dict(enumerate(operands)) | dict(zip(real, values, strict=True))
                return op.apply(list(changed.values()))

            values = [operands[i] for i in real]
            if op.name != "custom_vjp_call":
                return jax.jvp(moved, values, values)
            results, backwards = jax.vjp(moved, *values)
            return results, backwards(results)

        try:
            self.add_program(Program(*trace_plainly(derivative, *shapes)), depth + 1)
        except Exception:  # a rule may be meant for some of its arguments only
            self.complete = False
