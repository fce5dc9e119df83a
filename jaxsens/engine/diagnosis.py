"""Finding the operation at which a path, or its derivative, stopped being a finite number."""

import functools
import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.engine.step import LaneStep
from jaxsens.engine.uniforms import Noise
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import CALLS, Op, Program
from jaxsens.jaxprs.singular import guard
from jaxsens.unstable import trace_plainly


def place_of_nan(simulator: Simulator, inputs: Inputs, run: Callable[..., PyTree]) -> str | None:
    """The user's line behind the first NaN of the lane `inputs.first`. `run` compiles a function and calls it.

    The lane is replayed as far as the step that goes wrong, and that step is then run one operation at a time.
    """
    index, now = run(functools.partial(_last_sound_step, simulator), inputs, 1)
    with jax.enable_x64():
        program = Program(*trace_plainly(functools.partial(_step, simulator), inputs, index, now), inline=CALLS)
        origins: dict[int, Op] = {}  # of each variable that is not finite

        def apply(op: Op, operands: Sequence[PyTree]) -> list[jax.Array]:
            results = op.apply(operands)
            used = [op.inputs[1 + int(i)] for i in np.unique(operands[0])] if op.name == "select_n" else op.inputs
            inherited = next((origins[i] for i in used if i in origins and place_of(origins[i])), op)
            origins.update({i: inherited for i, x in zip(op.outputs, results, strict=True) if _is_bad(x, True)})
            return results

        results = program.evaluate(jax.tree.leaves((inputs, index, now)), apply)
    measured = len(jax.tree.leaves(program.output_shapes()[0]))
    bad = [i for place, (i, x) in enumerate(zip(program.outputs, results, strict=True)) if _is_bad(x, place < measured)]
    return next(filter(None, (place_of(origins[i]) for i in bad if i in origins)), None)


def _is_bad(x: jax.Array, if_infinite: bool) -> jax.Array | bool:
    """A state may well hold infinity."""
    return (
        jnp.issubdtype(jnp.result_type(x), jnp.floating) and (~jnp.isfinite(x) if if_infinite else jnp.isnan(x)).any()
    )


def _step(simulator: Simulator, inputs: Inputs, index: jax.Array, now: PyTree) -> PyTree:
    """The sums and the next lane, each with its derivative in one direction. With no lane, it makes the first."""
    number, values = jnp.asarray(inputs.first), jnp.asarray(inputs.vector)[np.array(simulator.wrt, int)]
    lane, tangents = now or (None, None)
    real, rest = eqx.partition(lane, eqx.is_inexact_array)

    def advance(values: jax.Array, real: PyTree) -> PyTree:
        lane_step = LaneStep(simulator.spec, inputs, simulator.wrt, values, at_once=True)
        if now is None:
            return [], lane_step.start(jnp.asarray(True), number)
        noise = Noise(lane_step.source.select(lane_step.source.presample(number, index, 1), index & 1), number)
        advanced = lane_step.advance(eqx.combine(real, rest), index, noise)
        return advanced.totals.sums[MAIN], advanced.lane

    program = Program.trace(advance, values, real)
    guard(program, set(range(len(program.avals))))

    def reals(*given: PyTree) -> PyTree:
        return eqx.partition(jax.tree.map(jnp.asarray, program.run(given)), eqx.is_inexact_array)

    primals, slopes, others = jax.jvp(reals, (values, real), (jnp.ones_like(values), tangents), has_aux=True)
    return (primals[0], slopes[0]), (eqx.combine(primals, others)[1], slopes[1])


def _last_sound_step(simulator: Simulator, inputs: Inputs) -> PyTree:
    limit = simulator.spec.bound_study.fixed_steps or inputs.settings.limit

    def go(turn: PyTree) -> PyTree:
        index, now, _ = turn
        sums, following = _step(simulator, inputs, index, now)
        flags = [_is_bad(x, True) for x in jax.tree.leaves(sums)]
        bad = functools.reduce(operator.or_, [*flags, *(_is_bad(x, False) for x in jax.tree.leaves(following))])
        return index + ~bad, jax.tree.map(functools.partial(jnp.where, bad), now, following), bad

    start = jnp.int32(0), _step(simulator, inputs, jnp.int32(0), None)[1], jnp.asarray(False)
    return jax.lax.while_loop(lambda turn: (turn[0] < limit) & ~turn[2], go, start)[:2]
