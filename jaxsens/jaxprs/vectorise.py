"""`vmap` over a named axis, with that axis last in every array.

JAX's own puts it first in whatever a loop carries. Neighbouring lanes are then not neighbours in memory, and XLA's
code for them is several times slower.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxsens.jaxprs.callbacks import call_host
from jaxsens.jaxprs.fusion import worth_storing
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.variance import Variance
from jaxsens.unstable import Traced, scan_parts

Arrays = Sequence[jax.Array]


def vectorise(jaxpr: Traced, arguments: Arrays, axis: str, width: int, barriers: bool) -> Arrays:
    """Run a jaxpr that has this named axis. Its arguments and results are the same all along it."""
    return _Vectoriser(axis, width, barriers).run(jaxpr, arguments)


class _Vectoriser:
    """An interpreter that adds the named axis last. A value varies along it if it has one dimension more."""

    def __init__(self, axis: str, width: int, barriers: bool) -> None:
        self.axis, self.width, self.barriers, self.variance = axis, width, barriers, Variance()

    def run(self, jaxpr: Traced, operands: Arrays) -> list[jax.Array]:
        program = self.variance.program(jaxpr)
        stored = worth_storing(program) if self.barriers else set()

        def apply(op: Op, values: Arrays) -> list[jax.Array]:
            outputs = zip(op.outputs, self._apply(op, program, values), strict=True)
            return [jax.lax.optimization_barrier(x) if i in stored and jnp.ndim(x) else x for i, x in outputs]

        return program.evaluate(operands, apply)

    def _apply(self, op: Op, program: Program, values: Arrays) -> list[jax.Array]:
        given = [jnp.ndim(x) > len(program.avals[i].shape) for i, x in zip(op.inputs, values, strict=True)]
        results_vary, params = self.variance.of_results(op, given), op.equation.params
        if op.name == "pure_callback" and jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            axes = [[-1 if flag else None for flag in flags] for flags in (given, results_vary)]
            return jax.vmap(functools.partial(_call_back, op), (axes[0],), axes[1], self.axis, self.width)(list(values))
        if not any(given) and not op.equation.effects:
            return op.apply(values)

        def spread(results: Arrays) -> list[jax.Array]:
            """What a loop carries or stacks must vary from its first turn, if it ever does."""
            shapes = [
                (*program.avals[i].shape, *[self.width] * flag)
                for i, flag in zip(op.outputs, results_vary, strict=True)
            ]
            return [
                jnp.broadcast_to(jnp.expand_dims(x, -1), shape) if jnp.ndim(x) < len(shape) else x
                for x, shape in zip(results, shapes, strict=False)
            ]

        whole = (*program.avals[op.outputs[0]].shape, self.width) if op.outputs else ()
        if op.name == "broadcast_in_dim":
            return [jax.lax.broadcast_in_dim(values[0], whole, (*params["broadcast_dimensions"], len(whole) - 1))]
        if op.is_elementwise:  # JAX's own rule would turn the operands round, wherever one is broadcast
            last = [x if flag else jax.lax.expand_dims(x, [-1]) for x, flag in zip(values, given, strict=True)]
            return op.apply([jnp.broadcast_to(x, whole) for x in last])
        if op.name == "scan":
            fixed, count = scan_parts(op.equation.params)

            def turn(carried: Arrays, rows: Arrays) -> tuple[list[jax.Array], Arrays]:
                results = self.run(params["jaxpr"], [*values[:fixed], *carried, *rows])
                return spread(results[:count]), results[count:]

            start, scanned = spread(values[fixed : fixed + count]), list(values[fixed + count :])
            carried, stacked = jax.lax.scan(turn, start, scanned, params["length"], params["reverse"], params["unroll"])
            return spread([*carried, *stacked])
        if op.name == "while" and not (self.variance.of_test(op, given) or params["cond_jaxpr"].out_avals[0].shape):
            tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            return jax.lax.while_loop(
                lambda carried: self.run(params["cond_jaxpr"], [*values[:tested], *carried])[0],
                lambda carried: spread(self.run(params["body_jaxpr"], [*values[tested:fixed], *carried])),
                spread(values[fixed:]),
            )
        axes = [[-1 if flag else None for flag in flags] for flags in (given, results_vary)]
        return jax.vmap(op.apply, (axes[0],), axes[1], self.axis, self.width)(list(values))


def _call_back(op: Op, operands: Arrays) -> list[jax.Array]:
    params = op.equation.params
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in params["result_avals"]]
    return call_host(
        jax.enable_x64()(params["callback"]), shapes, list(map(jnp.asarray, operands)), params["vmap_method"]
    )
