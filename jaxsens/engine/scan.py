"""The scan along one lane of a tile, a block of pre-sampled steps at a time."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag, choose
from jaxsens.engine.accumulator import Accumulated, Accumulator, empty_histograms
from jaxsens.engine.estimator_step import Sums
from jaxsens.engine.lanes import LANES, on_accelerator, on_xla_cpu
from jaxsens.engine.path import has_nan
from jaxsens.engine.schemes import Lane
from jaxsens.engine.simulator_spec import FAULTS, SimulatorSpec
from jaxsens.engine.step import Drawn, Evidence, LaneStep, Mode, trace_step
from jaxsens.engine.uniforms import Ahead, Noise
from jaxsens.errors import InputError
from jaxsens.horizons import MAX_STEPS
from jaxsens.jaxprs import compensation
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.reversal import PLACES, reversible_loop
from jaxsens.stats.histogram import Histograms

BLOCK = 8  # steps whose uniforms are made together
_SHORT_STEP = 100  # operations; such a step mostly waits for its own results, so its logarithms are taken beforehand
_FEW_BLOCKS = 4  # in LLVM's narrow tiles, the cache holds all that so many compute, and running them again is slower
_SHORT_SUM = 128  # steps; in float32, so few additions lose under a part in 10⁵
_TAPE = 2**18  # numbers of a lane, for reverse mode. XLA gets none: it has far more lanes, and a kernel for each write
_Carried = TypeVar("_Carried")


class LaneReport(NamedTuple):
    """What a lane reports apart from its sums."""

    steps: jax.Array  # that were measured
    samples: jax.Array
    effort: jax.Array  # all its steps
    faults: jax.Array
    histograms: Histograms  # of the whole tile
    drawn: Drawn
    evidence: Evidence = None  # of the checks, at the lane's first fault


class _Carry(NamedTuple):
    """The loop state that one lane carries from step to step."""

    lane: Lane
    accumulated: Accumulated
    faults: jax.Array
    evidence: Evidence
    drawn: Drawn
    ahead: Ahead | None
    leading: PyTree  # of the sums, as in `compensation`


def run_lane(
    lane_step: LaneStep, number: jax.Array, histograms: Histograms, mode: Mode = "none"
) -> tuple[Sums, LaneReport]:
    """The sums of the lane with this number, as named lists of columns. The tile's observations join `histograms`."""
    present = number - lane_step.inputs.first < lane_step.inputs.count  # unsigned, so lanes before the first wrap round
    spec = lane_step.spec
    scan = _scan_reversed_once if mode == "backwards" and _has_few_last_outputs(spec) else _scan
    end, sums, late, blank = scan(lane_step, number, present, histograms, mode)
    histograms = end.accumulated.histograms
    if spec.closes:
        closing, marks = lane_step.close(end.lane, blank, mode)
        sums, histograms = (
            closing | sums,
            Accumulator(lane_step, present, ()).marked(histograms, marks, range(len(marks))),
        )
    faults = end.faults | has_nan(end.lane.path.state) * FAULTS["nan"] | late * FAULTS["unfinished"]
    effort = jnp.asarray(spec.fixed_turns or end.accumulated.totals.effort)
    counts = (
        end.accumulated.totals.measured,
        spec.scheme.samples(end.lane.scheme) * spec.estimator_step.paths(end.lane.memory),
        effort,
        faults,
    )
    drawn = jax.tree.map(lambda words: words * present, end.drawn)
    report = LaneReport._make(
        [*(jnp.where(present, x, 0).astype(jnp.int32) for x in counts), histograms, drawn, end.evidence]
    )
    return jax.tree.map(lambda column: jnp.where(present, column, 0.0), sums), report


def clock_reached(lane_step: LaneStep) -> jax.Array:
    """The model's time in the first lane of the range, once its path has ended or has met the limit on steps."""
    number, empty = jnp.asarray(lane_step.inputs.first), empty_histograms(lane_step.spec, lane_step.inputs)
    present = number - lane_step.inputs.first < lane_step.inputs.count
    return jnp.asarray(_scan(lane_step, number, present, empty, "none")[0].lane.path.clock)


def _scan(
    lane_step: LaneStep, number: jax.Array, present: jax.Array, histograms: Histograms, mode: Mode
) -> tuple[_Carry, Sums, Flag, Noise]:
    """All the steps: the last carry, the sums, whether the limit cut the lane off, and a step's noise as zeros."""
    spec, source, steps = lane_step.spec, lane_step.source, block_length(lane_step.spec)
    starting = Program.trace(lane_step.start, present, number)
    lane = starting.run((present, number))
    ahead = (
        source.look_ahead(number, lane.path.uses, None) if steps == 2 and not spec.estimator_step.side_steps else None
    )
    noise = Noise(
        jax.eval_shape(lambda: source.select(source.presample(number, jnp.int32(0), steps), 0)), number, ahead
    )
    early = steps > 2 and spec.bound_study.model_spec.work <= _SHORT_STEP and not on_xla_cpu()
    start, advance, prepare, timed = trace_step(lane_step, starting, lane, noise, mode, early)
    accumulator = Accumulator(lane_step, present, timed)

    def run_block(carry: _Carry, first: jax.Array) -> _Carry:
        block = source.presample(number, first, steps)
        block = block if prepare is None else jax.vmap(prepare, axis_size=steps + steps % 2)(block)
        words = None if ahead is None else source.look_ahead(number, carry.lane.path.uses, carry.ahead)

        def step(carry: _Carry, offset: jax.Array) -> _Carry:
            noise = Noise(source.select(block, offset), number, words)
            advanced, accumulated = accumulator.enter(
                carry.accumulated, functools.partial(advance, carry.lane, first + offset, noise)
            )
            evidence = choose(carry.faults == 0, advanced.evidence, carry.evidence)
            drawn = jax.tree.map(operator.or_, carry.drawn, advanced.drawn)
            return _Carry(
                advanced.lane, accumulated, carry.faults | advanced.faults, evidence, drawn, None, carry.leading
            )

        carry = _repeat(step, carry._replace(ahead=None), steps, 1)._replace(ahead=words)
        return _with_sums(carry, *compensation.carried_over(*_sums_of(carry)))

    opened = accumulator.open(start.totals, histograms)
    leading = accumulator.leading_zeros(opened) if (spec.fixed_turns or math.inf) > _SHORT_SUM else None
    carry = _Carry(start.lane, opened, start.faults, start.evidence, start.drawn, ahead, leading)
    end, late = _run(lane_step, run_block, carry, steps, present, mode)
    end = _with_sums(end, None, compensation.whole(*_sums_of(end)))
    sums = accumulator.sums(end.accumulated) | spec.estimator_step.last_sums(end.lane.memory)
    return end, sums, late, jax.tree.map(jnp.zeros_like, noise)


def _has_few_last_outputs(spec: SimulatorSpec) -> bool:
    """Whether the measures make more columns than the final outputs that they read, as a CVaR makes seven of one."""
    model_spec = spec.bound_study.model_spec
    read = sum(model_spec.outputs[name].size for reading in model_spec.readings.values() for name in reading.names)
    return spec.closes and spec.bound_study.pathwise and read < sum(model_spec.widths.values())


def _scan_reversed_once(lane_step: LaneStep, *arguments: Any) -> tuple[_Carry, Sums, Flag, Noise]:
    """As `_scan`, with a reverse pass for each final output. A column's pass then goes back only to those."""

    model_spec = lane_step.spec.bound_study.model_spec
    in_state = [name for one in model_spec.readings.values() for name in one.names if model_spec.outputs_are_state]

    def moving(end: _Carry, sums: Sums) -> PyTree:
        path = end.lane.path
        return path.last, {name: path.state[name] for name in in_state}, end.lane.memory, sums

    def outputs(values: jax.Array) -> PyTree:
        scanned = _scan(replace(lane_step, values=values), *arguments)
        return eqx.filter(moving(*scanned[:2]), eqx.is_inexact_array), scanned

    def with_slope(slope: jax.Array | None, value: jax.Array) -> jax.Array:
        return value if slope is None else value + variation(slope @ lane_step.values).astype(value.dtype)

    slopes, (end, sums, late, blank) = jax.jacrev(outputs, has_aux=True)(jax.lax.stop_gradient(lane_step.values))
    last, read, memory, sums = jax.tree.map(with_slope, slopes, moving(end, sums), is_leaf=lambda slope: slope is None)
    path = end.lane.path._replace(last=last, state=end.lane.path.state | read if read else end.lane.path.state)
    return end._replace(lane=end.lane._replace(path=path, memory=memory)), sums, late, blank


def _sums_of(carry: _Carry) -> tuple[PyTree, Sums]:
    return carry.leading, carry.accumulated.totals.sums


def _with_sums(carry: _Carry, leading: PyTree, sums: Sums) -> _Carry:
    totals = carry.accumulated.totals._replace(sums=sums)
    return carry._replace(accumulated=carry.accumulated._replace(totals=totals), leading=leading)


def _run(
    lane_step: LaneStep,
    run_block: Callable[[_Carry, jax.Array], _Carry],
    carry: _Carry,
    steps: int,
    present: jax.Array,
    mode: Mode,
) -> tuple[_Carry, jax.Array | bool]:
    """Blocks until every lane has finished: the last carry, and whether the limit cut this lane off."""
    fixed_steps, limit = lane_step.spec.fixed_turns, lane_step.inputs.settings.limit
    blocks, axes = -(-(fixed_steps or 0) // steps), (LANES,) if lane_step.copies is None else (lane_step.copies, LANES)
    if fixed_steps is not None and (mode != "backwards" or blocks <= PLACES):
        # Under a checkpoint, reverse mode keeps only each block's starting state.
        keeps_all = blocks <= (1 if on_xla_cpu() or on_accelerator() else _FEW_BLOCKS)
        block = run_block if keeps_all else jax.checkpoint(run_block, prevent_cse=False)
        return _repeat(block, carry, blocks, steps), False

    def in_any_lane(flag: jax.Array) -> jax.Array:
        return functools.reduce(jax.lax.pmax, axes, present & flag)

    def go_on(index: jax.Array, lane: Lane, faults: jax.Array) -> jax.Array:
        if fixed_steps is not None:
            return index < fixed_steps
        within = lane_step.spec.estimator_step.indices(lane.memory, index)[1] < limit
        return in_any_lane(within & jnp.asarray(lane_step.is_active(lane, index))) & ~in_any_lane(faults != 0)

    if mode == "backwards":
        index, carry = _reversibly(go_on, run_block, carry, steps)
    else:
        index, carry = jax.lax.while_loop(
            lambda now: go_on(now[0], now[1].lane, now[1].faults),
            lambda now: (now[0] + steps, run_block(now[1], now[0])),
            (jnp.int32(0), carry),
        )
    if fixed_steps is not None:
        return carry, False
    reached = lane_step.spec.estimator_step.indices(carry.lane.memory, index)[1]
    return carry, (reached >= limit) & jnp.asarray(lane_step.is_active(carry.lane, index))


def _reversibly(
    go_on: Callable[[jax.Array, Lane, jax.Array], jax.Array],
    run_block: Callable[[_Carry, jax.Array], _Carry],
    carry: _Carry,
    steps: int,
) -> tuple[jax.Array, _Carry]:
    def apart(carry: _Carry) -> tuple[PyTree, PyTree, PyTree]:
        rest = _with_sums(carry, None, {})._replace(lane=None, ahead=None)  # type: ignore[arg-type]
        return (carry.lane, carry.ahead), _sums_of(carry), rest

    def joined(state: PyTree, sums: PyTree, rest: PyTree) -> _Carry:
        return _with_sums(rest, *sums)._replace(lane=state[0], ahead=state[1])

    blocks, *end = reversible_loop(
        lambda block, state, rest: go_on(block * steps, state[0], rest.faults),
        lambda block, *parts: apart(run_block(joined(*parts), block * steps)),
        *apart(carry),
        taped_numbers=0 if on_xla_cpu() or on_accelerator() else _TAPE,
    )
    return blocks * steps, joined(*end)


def _repeat(body: Callable[[_Carried, jax.Array], _Carried], carry: _Carried, times: int, stride: int) -> _Carried:
    """`body(carry, index)` as a scan, with an index that goes up by `stride`."""
    if times == 1:
        return body(carry, jnp.int32(0))
    start = (jnp.int32(0), carry)
    return jax.lax.scan(lambda now, _: ((now[0] + stride, body(now[1], now[0])), None), start, length=times)[0][1]


def most_steps(spec: SimulatorSpec) -> int:
    """The largest `max_steps` that `block_length` would accept, and that a 32-bit count of steps holds."""
    with jax.enable_x64():  # as the model was traced
        return min([MAX_STEPS, *(2**32 // max(math.prod(stream.shape), 1) for stream in spec.streams.values())])


def block_length(spec: SimulatorSpec) -> int:
    fixed_steps = spec.bound_study.fixed_steps
    for name, stream in spec.streams.items():
        if (fixed_steps or 2 * spec.bound_study.study.horizon.max_steps) * math.prod(stream.shape) > 2**33:
            raise InputError(f"draw {name!r} would take over 2**33 uniforms on one path; lower the steps or max_steps.")
    if spec.estimator_step.side_steps:
        return 2
    if fixed_steps is None:  # an on-demand stream can look only two steps ahead
        return 2 if any(stream.on_demand for stream in spec.streams.values()) else BLOCK
    if fixed_steps <= 2 * BLOCK:
        return fixed_steps
    return min(range(BLOCK, 2 * BLOCK, 2), key=lambda steps: -fixed_steps % steps * 100 // fixed_steps)
