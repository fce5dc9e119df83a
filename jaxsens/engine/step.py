"""One step of a lane: its path, its estimator step and its replication scheme together.

The step is traced once, and rewritten before it is run.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Flag, choose
from jaxsens.checks import Check
from jaxsens.engine.courses import Course, PeriodWindows, by_measure
from jaxsens.engine.estimator_step import StepContext, Sums
from jaxsens.engine.path import Drawing, Finals, Process
from jaxsens.engine.schemes import Lane
from jaxsens.engine.simulator_spec import FAULTS, Inputs, SimulatorSpec
from jaxsens.engine.uniforms import Generated, Noise
from jaxsens.errors import MethodError
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.jaxprs.singular import guard
from jaxsens.jaxprs.slopes import moved_by, plant_gradients

# How the step will be differentiated: not at all; forwards; forwards along each of the values in turn; or backwards.
Mode = Literal["none", "forwards", "along axes", "backwards"]
_FORWARDS = ("forwards", "along axes")
Marks = list[list[tuple[jax.Array, jax.Array]]]  # for the histogram of each measure's windows: a gap and its weight
Evidence = list[tuple[jax.Array, dict[str, jax.Array]]] | None  # each check's verdict and values, if asked for
Drawn = dict[str, jax.Array]  # by draw and element: a bit for each kind of outcome, 32 to a word along the last axis


class Totals(NamedTuple):
    """What the steps add up."""

    sums: Sums
    measured: jax.Array  # steps
    effort: jax.Array | None  # all steps; None where their number is fixed


class Advance(NamedTuple):
    """The result of one step of a lane: the next lane state, the increments to its totals, and any faults."""

    lane: Lane
    totals: Totals
    faults: jax.Array
    marks: Marks
    evidence: Evidence
    drawn: Drawn
    reach: tuple[jax.Array, jax.Array] | None  # as of a `Move`


@dataclass
class LaneStep:
    """The step function of one lane, with the elements `wrt` of the parameters set to `values`.

    If `seen` is given, the step's checks are put in that list.
    """

    spec: SimulatorSpec
    inputs: Inputs
    wrt: Sequence[int]
    values: jax.Array
    seen: list[Check] | None = None
    copies: str | None = None  # a named axis of `vmap` over parameters, whose members run in step
    at_once: bool = False  # whether to observe final measures within the step, whatever the design

    def __post_init__(self) -> None:
        spec, inputs = self.spec, self.inputs
        self.source = Generated(spec.streams, inputs.key, inputs.page, spec.wide, spec.sampling)
        self._leaves = spec.bound_study.layout.leaves(inputs.vector)
        self.courses = Course.all_of(spec.bound_study, inputs.bandwidths)

    def _process(self, views: Sequence[PeriodWindows] = (), closing: bool = False) -> Process:
        bound_study = self.spec.bound_study
        finals: Finals = "closing" if closing else "kept" if self.spec.closes and not self.at_once else "at once"
        leaves = bound_study.layout.varied(self._leaves, self.wrt, self.values)
        windows = {name: of_measure for view in views for name, of_measure in view.windows.items()}
        given = zip([*bound_study.measures, None], by_measure(bound_study, self.inputs.bandwidths), strict=False)
        bandwidths = [list(windows.get(name, parts[0])) for name, parts in given]  # type: ignore[arg-type]
        periods = [view.period for view in views] or None
        return Process(bound_study, leaves, self.source, self.spec.observer, bandwidths, finals, periods)

    def start(self, present: jax.Array, number: jax.Array) -> Lane:
        process = self._process()
        path, opened = self.spec.scheme.start(process, self.inputs.settings, present, number, self.source)
        return Lane(path, self.spec.estimator_step.start(process, path, self.inputs.arguments), opened)

    def is_active(self, lane: Lane, turn: jax.Array) -> jax.Array | None:
        """A lane goes on to the end of its tile, but once this is false nothing that it does may count."""
        spec, index = self.spec, self.spec.estimator_step.indices(lane.memory, turn)[0]
        running, steps = spec.scheme.running(lane, self.inputs.settings, index), spec.bound_study.fixed_steps
        return index < steps if running is None and steps is not None and spec.fixed_turns is None else running

    def advance(
        self, lane: Lane, turn: jax.Array, noise: Noise, views: Sequence[PeriodWindows] = (), closing: bool = False
    ) -> Advance:
        process, settings, estimator_step, scheme = (
            self._process(views, closing),
            self.inputs.settings,
            self.spec.estimator_step,
            self.spec.scheme,
        )
        index, active = estimator_step.indices(lane.memory, turn)[0], self.is_active(lane, turn)
        recording, regenerates = (
            scheme.recording(lane.scheme, settings, index),
            functools.partial(scheme.regenerates, process, settings),
        )
        place = StepContext(
            noise,
            index,
            recording,
            active,
            self.inputs.arguments,
            settings.lag,
            regenerates,
            self.copies,
            settings.paths,
            settings.tilt,
        )
        move, memory, sums, more_checks, waits, more_marks = estimator_step.step(process, lane.path, lane.memory, place)
        path = move.path
        # Of an ended path, only the state would go on moving. Holding it still takes a pass over all of it.
        if lane.path.going is not None and waits is False and not getattr(process.model, "may_run_past_its_end", False):
            path = path._replace(state=choose(lane.path.going, path.state, lane.path.state))
        following, scheme_sums = (
            scheme.after(process, estimator_step, Lane(path, memory, lane.scheme), settings, index),
            scheme.sums(process, lane, settings, index),
        )
        marks = [
            [stop_gradient((gap, jnp.asarray(observation.weight))) for gap in observation.gaps]
            for observation in move.observations
        ]
        marks += [stop_gradient(list(more_marks))] if more_marks else []
        counted, measured = move.going if active is None else move.going & active, move.measured
        if waits is not False:
            following = choose(waits, lane._replace(memory=None), following._replace(memory=None))._replace(
                memory=memory
            )
            scheme_sums, marks = jax.tree.map(lambda x: jnp.where(waits, 0.0, x), (scheme_sums, marks))
            counted, measured = jnp.where(waits, False, counted), jnp.where(waits, False, measured)
        sums = {name: columns for name, columns in {**sums, **scheme_sums}.items() if columns}
        checks = [check for check in move.checks if check.kind != "pathwise" or check.message in self.spec.watched]
        faults, evidence = _fault_bits(checks, counted), None
        if self.seen is not None:
            self.seen[:] = [*(check._replace(holds=check.holds | (faults == 0)) for check in checks), *more_checks]
            evidence = _floats([(check.holds, dict(check.values)) for check in self.seen])
        return Advance(
            following,
            Totals(_floats(sums), jnp.int32(measured), None if active is None else jnp.int32(active)),
            faults | _fault_bits(more_checks, True),
            marks,
            evidence,
            {
                name: _branch_bit(move.drawing, name, counted)
                for name in process.model_spec.branches
                if move.drawing.units
            },
            move.reach,
        )

    def close(self, lane: Lane, blank: Noise, mode: Mode) -> tuple[Sums, Marks]:
        """The sums and marks of the final measures. Only the part of a step that leads to them is run."""

        def closing(lane: Lane) -> tuple[Sums, Marks]:
            advanced = self.advance(lane, jnp.int32(self.spec.bound_study.fixed_steps or 0), blank, closing=True)
            return advanced.totals.sums, advanced.marks

        program = Program.trace(closing, lane)
        if mode in _FORWARDS:
            guard(program, set(range(len(program.avals))))
        return program.run(lane)


class TracedStep(NamedTuple):
    """A lane's step, traced and rewritten for differentiation, with the values that the scan starts from."""

    start: Advance  # the lane before its first step, with nothing added up yet
    advance: Callable[[Lane, jax.Array, Noise, Sequence[PeriodWindows]], Advance]
    prepare: Callable[[PyTree], PyTree] | None  # what must first be made of one step's presampled words
    timed: list[list[int]]  # by course, the places of its columns among all the sums


def trace_step(lane_step: LaneStep, starting: Program, lane: Lane, noise: Noise, mode: Mode, early: bool) -> TracedStep:
    """Trace a lane's step and rewrite it for differentiation in `mode`. `starting` is the program that made `lane`.

    With `early`, whatever follows from the presampled words alone is left to `prepare`.
    """
    views = [course.view(0) for course in lane_step.courses]
    program = Program.trace(lane_step.advance, lane, jnp.int32(0), noise, views)
    share_repeats(program)
    timed = _timed_columns(program, views)
    parameters, state, moved = _tangents(lane_step.values, starting, program)
    start = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), program.output_shapes())._replace(lane=lane)
    if len(lane_step.values):
        # JAX would find what has a tangent by differentiating the whole loop again and again. So give them all one now.
        zero = variation(jax.lax.select(False, lane_step.values[0], jnp.zeros_like(lane_step.values[0])))
        pairs = zip(jax.tree.leaves(start), program.outputs, strict=True)
        seeded = [x + zero.astype(x.dtype) if variable in moved else x for x, variable in pairs]
        start = program.out_tree.unflatten(seeded)
    if mode == "along axes" and len(parameters) == 1:
        plant_gradients(program, parameters[0], state)
    if mode in _FORWARDS:
        guard(program, moved)
    words = program.inputs[1 + len(jax.tree.leaves(lane)) :][: len(jax.tree.leaves(noise.presampled))]
    prepare = program.split_off(words) if early else None
    return TracedStep(start, program.hoist(), prepare, timed)


def _timed_columns(step: Program, views: Sequence[PeriodWindows]) -> list[list[int]]:
    leaves, shape = jax.tree.flatten(views)
    results, by_course = step.out_tree.unflatten(step.outputs), []
    for view in jax.tree.unflatten(shape, step.inputs[len(step.inputs) - len(leaves) :]):
        reached = step.reached_by(jax.tree.leaves(view))
        if not reached.isdisjoint(jax.tree.leaves(results.lane)):
            raise MethodError("this method cannot follow a comparison in a measure with times; use lr or fd.")
        by_course.append(
            [place for place, variable in enumerate(jax.tree.leaves(results.totals.sums)) if variable in reached]
        )
    return by_course


def _tangents(values: jax.Array, starting: Program, step: Program) -> tuple[list[int], set[int], set[int]]:
    """Among the step's variables: that of the values, the parts of the lane that move with them, and all that do."""
    first, parameters = (
        [i for i, variable in program.constants.items() if variable is values] for program in (starting, step)
    )
    carried, moved = list(zip(step.inputs, starting.outputs, step.outputs, strict=False)), moved_by(starting, first)
    state = {variable for variable, start, _ in carried if start in moved}
    while True:
        moved = moved_by(step, [*parameters, *state])
        if state == (state := state | {variable for variable, _, after in carried if after in moved}):
            return parameters, state, moved


def _branch_bit(drawing: Drawing, name: str, counted: Flag) -> jax.Array:
    law = drawing.laws[name]
    branch, starts = (
        stop_gradient(law.branch(drawing.values[name], drawing.units[name])),
        range(0, len(law.branches()), 32),
    )
    bits = jax.lax.shift_left(np.uint32(1), jnp.uint32(branch[..., None] - np.array(starts, np.int32)))  # or zero
    return drawing.by_row(name, jnp.where(drawing.if_needed(name, jnp.asarray(counted), False), bits, np.uint32(0)))  # type: ignore[return-value]


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


def _fault_bits(checks: Sequence[Check], counted: Flag) -> jax.Array:
    bits = jnp.int32(0)
    for kind in dict.fromkeys(check.kind for check in checks):
        holds = functools.reduce(operator.and_, [check.holds for check in checks if check.kind == kind])
        bits |= jnp.where(holds | jnp.logical_not(counted), jnp.int32(0), jnp.int32(FAULTS[kind]))
    return bits
