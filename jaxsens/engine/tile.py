"""The scan along one lane of a tile, a block of pre-sampled steps at a time."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.checks import Check
from jaxsens.engine.blueprint import Subject
from jaxsens.engine.gates import Gate, Pace
from jaxsens.engine.lanes import LANES, of_all_lanes, on_xla_cpu
from jaxsens.engine.path import Expand, Finals, Path, Simulation, choose
from jaxsens.engine.uniforms import Generated, Noise, Stream
from jaxsens.engine.walker import Place, Walker
from jaxsens.errors import InputError
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.slopes import moved_by, plant_gradients
from jaxsens.measures import Tail
from jaxsens.stats import histogram

BLOCK = 8  # steps whose uniforms are made together
_SHORT_STEP = 100  # operations; such a step spends its time waiting for its own results
FAULTS = {"error": 1, "room": 2, "pathwise": 4, "nan": 8, "unfinished": 16}


@dataclass(frozen=True)
class Tiling:
    """Everything about a tile that is fixed when it is compiled."""

    subject: Subject
    walker: Walker
    expander: Callable[[Subject, Any], Expand]
    gate: Gate
    wide: bool = False  # float64 draws
    sampling: str = "independent"
    watched: frozenset[str] = frozenset()  # messages of the "pathwise" checks that matter to this run

    @property
    def fixed_steps(self) -> int | None:
        return self.subject.study.horizon.fixed_steps(self.subject.blueprint.minor_steps)


class Inputs(NamedTuple):
    """Everything that may change without compiling again."""

    vector: Any  # the parameters
    key: Any
    page: Any
    first: Any
    count: Any
    pace: Pace
    focus: Any
    extra: Any


class Lane(NamedTuple):
    path: Path
    memory: Any
    gate: Any


class Record(NamedTuple):
    """What a lane reports apart from its sums."""

    steps: Any  # that were measured
    samples: Any
    effort: Any  # all its steps
    faults: Any
    histograms: Any  # of the whole tile
    evidence: Any = None


class _Carry(NamedTuple):
    sums: Any
    measured: Any
    effort: Any
    faults: Any
    lane: Lane
    histograms: Any
    evidence: Any
    ahead: Any = None


@dataclass
class _Stepper:
    """What a lane does: start, and advance by a step."""

    tiling: Tiling
    inputs: Inputs
    source: Generated
    leaves: Callable[[], Sequence[Any]]
    seen: list[Check] | None

    def _simulation(self, finals: Finals) -> Simulation:
        expand = self.tiling.expander(self.tiling.subject, self.inputs.focus)
        return Simulation(self.tiling.subject, self.leaves(), self.source, expand, finals)

    def start(self, finals: Finals, present: Any, number: Any) -> Lane:
        simulation = self._simulation(finals)
        path, opened = self.tiling.gate.start(simulation, self.inputs.pace, present, number)
        return Lane(path, self.tiling.walker.start(simulation, path, self.inputs.extra), opened)

    def is_active(self, lane: Lane, index: Any) -> Any:
        """A lane goes on to the end of its tile, but once this is false nothing that it does may count."""
        running = self.tiling.gate.running(lane, self.inputs.pace, index)
        return None if running is None else running | self.tiling.walker.busy(lane.memory)

    def advance(self, finals: Finals, lane: Lane, index: Any, noise: Any) -> _Carry:
        """The next lane, and what the step adds. In place of histograms it gives the gaps and weights for them."""
        simulation, pace = self._simulation(finals), self.inputs.pace
        walker, gate, active = self.tiling.walker, self.tiling.gate, self.is_active(lane, index)
        running = gate.running(lane, pace, index)
        place = Place(noise, index, gate.recording(lane.gate, pace, index), running, self.inputs.extra)
        move, memory, sums, more_checks = walker.step(simulation, lane.path, lane.memory, place)
        sums = {name: own for name, own in {**sums, **gate.sums(simulation, lane, pace, index)}.items() if own}
        path = move.path
        if lane.path.going is not None:  # of an ended path, only the state would go on moving
            path = path._replace(state=choose(lane.path.going, path.state, lane.path.state))
        checks = [c for c in move.checks if c.kind != "pathwise" or c.message in self.tiling.watched]
        faults = _fault_bits(checks, move.going if active is None else move.going & active)
        evidence = None
        if self.seen is not None:
            self.seen[:] = [*(check._replace(holds=check.holds | (faults == 0)) for check in checks), *more_checks]
            evidence = _floats([(check.holds, dict(check.values)) for check in self.seen])
        lane = gate.after(simulation, walker, Lane(path, memory, lane.gate), pace, index)
        marks = [[stop_gradient((gap, own.weight)) for gap in own.gaps] for own in move.observations]
        effort, faults = (None if active is None else jnp.int32(active)), faults | _fault_bits(more_checks, True)
        return _Carry(_floats(sums), jnp.int32(move.measured), effort, faults, lane, marks, evidence)


def empty_histograms(tiling: Tiling, inputs: Inputs) -> Any:
    """One for each window of each measure."""
    measures = [tiling.subject.study.measures[name] for name in tiling.subject.measures]
    return [[histogram.empty(isinstance(m, Tail)) for _ in own] for m, own in zip(measures, inputs.focus, strict=True)]


def run_lane(
    tiling: Tiling,
    inputs: Inputs,
    number: jax.Array,
    histograms: Any,
    wrt: Sequence[int],
    values: Any,
    along_axes: bool = False,
    copies: str | None = None,
    seen: list[Check] | None = None,
) -> tuple[dict[str, list[jax.Array]], Record]:
    """The sums of the lane with this number, as named lists of columns. The tile's observations join `histograms`.

    The elements `wrt` of the parameters take these `values`. `along_axes` promises that the run is differentiated once,
    along each of them in turn.
    `copies` names an axis of `vmap` over parameters. Its members run in step, and only the first fills the histograms.
    With `seen`, the checks are appended to it, and their values at the lane's first fault are returned.
    """
    streams = {**tiling.subject.blueprint.streams, **tiling.walker.streams()}
    _check_counters(tiling, streams)
    source = Generated(streams, inputs.key, inputs.page, tiling.wide, tiling.sampling)
    layout = tiling.subject.layout
    leaves = functools.partial(layout.varied, layout.leaves(inputs.vector), wrt, values)
    stepper, steps = _Stepper(tiling, inputs, source, leaves, seen), _block_length(tiling.fixed_steps, streams)
    present = number - inputs.first < inputs.count  # unsigned, so lanes before the first wrap round
    measures = [tiling.subject.study.measures[name] for name in tiling.subject.measures]
    closes = tiling.walker.closes and tiling.fixed_steps != 1 and all(measure.is_final for measure in measures)
    finals: Finals = "kept" if closes else "at once"

    def add_marks(histograms: Any, marks: Any) -> Any:
        def add(seen: histogram.Histogram, gap: jax.Array, weight: jax.Array) -> histogram.Histogram:
            if copies is not None:
                gap, weight = (jax.lax.all_gather(own, copies)[0] for own in (gap, weight))
            return histogram.add(seen, *map(of_all_lanes, (histogram.locate(gap), gap, weight * present)))

        return [
            [add(seen, *mark) for seen, mark in zip(*own, strict=True)] for own in zip(histograms, marks, strict=True)
        ]

    starting = Program.trace(functools.partial(stepper.start, finals), present, number)
    lane = starting.run((present, number))
    ahead = source.look_ahead(number, lane.path.uses, None) if steps == 2 else None
    noise = Noise(
        jax.eval_shape(lambda: source.select(source.presample(number, jnp.int32(0), steps), 0)), number, ahead
    )
    program = Program.trace(functools.partial(stepper.advance, finals), lane, jnp.int32(0), noise)
    if along_axes:
        _reverse_within_steps(starting, program, values)
    # The logarithms and quantiles of a block's uniforms can be taken together, before its steps need them.
    early = steps > 2 and tiling.subject.blueprint.work <= _SHORT_STEP and not on_xla_cpu.get()
    words = program.inputs[1 + len(jax.tree.leaves(lane)) :][: len(jax.tree.leaves(noise.presampled))]
    prepare = program.split_off(words) if early else None
    advance = program.hoist()

    def run_block(carry: _Carry, first: Any) -> _Carry:
        block = source.presample(number, first, steps)
        block = block if prepare is None else jax.vmap(prepare, axis_size=steps + steps % 2)(block)
        next_words = None if ahead is None else source.look_ahead(number, carry.lane.path.uses, carry.ahead)

        def step(carry: _Carry, offset: Any) -> _Carry:
            found = advance(carry.lane, first + offset, Noise(source.select(block, offset), number, next_words))
            totals = jax.tree.map(operator.add, carry[:3], found[:3])
            histograms = None if closes else add_marks(carry.histograms, found.histograms)
            evidence = None if seen is None else choose(carry.faults == 0, found.evidence, carry.evidence)
            return _Carry._make([*totals, carry.faults | found.faults, found.lane, histograms, evidence, None])

        return _repeat(step, carry._replace(ahead=None), steps, 1)._replace(ahead=next_words)

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), program.output_shapes())
    start = blank._replace(lane=lane, histograms=None if closes else histograms, ahead=ahead)
    end, late = _run(stepper, run_block, start, steps, present, (LANES,) if copies is None else (LANES, copies))
    sums, histograms = end.sums, histograms if closes else end.histograms
    if closes:
        last = end.lane, jnp.int32(tiling.fixed_steps or 0), jax.tree.map(jnp.zeros_like, noise)

        def close(*last: Any) -> tuple[Any, Any]:
            closing = stepper.advance("closing", *last)
            return closing.sums, closing.histograms

        closing, marks = Program.trace(close, *last).run(last)
        sums, histograms = closing | sums, add_marks(histograms, marks)
    nan = functools.reduce(
        operator.or_, [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(end.lane.path.state)], False
    )
    faults = end.faults | nan * FAULTS["nan"] | late * FAULTS["unfinished"]
    counts = end.measured, tiling.gate.samples(end.lane.gate), tiling.fixed_steps or end.effort, faults
    record = Record._make([*(jnp.where(present, x, 0).astype(jnp.int32) for x in counts), histograms, end.evidence])
    return jax.tree.map(lambda column: jnp.where(present, column, 0.0), sums), record


def _reverse_within_steps(starting: Program, step: Program, values: jax.Array) -> None:
    """Plant the gradients of whatever depends on the parameters, and on no part of the lane that moves with them."""
    first, parameters = ([i for i, own in program.constants.items() if own is values] for program in (starting, step))
    if len(parameters) != 1:
        return
    following = step.out_tree.unflatten(step.outputs).lane
    carried, moved = (
        list(zip(step.inputs, starting.outputs, jax.tree.leaves(following), strict=False)),
        moved_by(starting, first),
    )
    state = {own for own, start, _ in carried if start in moved}
    while True:
        moved = moved_by(step, [*parameters, *state])
        if state == (state := state | {own for own, _, after in carried if after in moved}):
            return plant_gradients(step, parameters[0], state)


def _run(
    stepper: _Stepper, run_block: Any, carry: _Carry, steps: int, present: Any, axes: tuple[str, ...]
) -> tuple[_Carry, Any]:
    """Blocks until every lane has finished: the last carry, and whether the limit cut this lane off."""
    fixed_steps, limit = stepper.tiling.fixed_steps, stepper.inputs.pace.limit
    if fixed_steps is not None:
        # Reverse mode then keeps only each block's starting state.
        block = run_block if fixed_steps <= steps else jax.checkpoint(run_block, prevent_cse=False)
        return _repeat(block, carry, -(-fixed_steps // steps), steps), False

    def in_any_lane(flag: jax.Array) -> jax.Array:
        return functools.reduce(jax.lax.pmax, axes[::-1], present & flag)

    def go_on(now: tuple[Any, _Carry]) -> Any:
        index, carry = now
        return (index < limit) & in_any_lane(stepper.is_active(carry.lane, index)) & ~in_any_lane(carry.faults != 0)

    index, carry = jax.lax.while_loop(
        go_on, lambda now: (now[0] + steps, run_block(now[1], now[0])), (jnp.int32(0), carry)
    )
    return carry, stepper.is_active(carry.lane, index) & (index >= limit)


def _repeat(body: Callable[[Any, Any], Any], carry: Any, times: int, stride: int) -> Any:
    """`body(carry, index)` as a scan, with an index that goes up by `stride`."""
    if times == 1:
        return body(carry, jnp.int32(0))
    start = (jnp.int32(0), carry)
    return jax.lax.scan(lambda now, _: ((now[0] + stride, body(now[1], now[0])), None), start, length=times)[0][1]


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


def _block_length(fixed_steps: int | None, streams: Mapping[str, Stream]) -> int:
    if fixed_steps is None:
        return 2 if any(stream.on_demand for stream in streams.values()) else BLOCK
    if fixed_steps <= 2 * BLOCK:
        return fixed_steps
    return min(range(BLOCK, 2 * BLOCK, 2), key=lambda steps: -fixed_steps % steps * 100 // fixed_steps)


def _check_counters(tiling: Tiling, streams: Any) -> None:
    steps = tiling.fixed_steps or 2 * tiling.subject.study.horizon.max_steps
    for name, stream in streams.items():
        if steps * functools.reduce(operator.mul, stream.shape, 1) > 2**33:
            raise InputError(f"draw {name!r} would take over 2**33 uniforms on one path; lower the steps or max_steps.")


def _fault_bits(checks: Sequence[Check], counted: Any) -> jax.Array:
    bits = jnp.int32(0)
    for kind in dict.fromkeys(check.kind for check in checks):
        holds = functools.reduce(operator.and_, [check.holds for check in checks if check.kind == kind])
        bits |= jnp.where(holds | jnp.logical_not(counted), jnp.int32(0), jnp.int32(FAULTS[kind]))
    return bits
