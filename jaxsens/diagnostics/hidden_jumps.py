"""Finding a jump that is written as smooth algebra, such as x / max(x, 1e-9), however little it moves the mean.

At each step of a few paths, the step's inputs are moved along a line, and bisection closes in on where its results
change most. A change that stays as the interval shrinks a millionfold is a jump, and it is a hidden one if no
comparison in the trace comes out differently across it.

One line follows the inputs' derivatives in the parameters, a little to each side. The other runs from the step's draws
towards their antithetic values. That finds a jump which few paths come near, and it counts if the parameters move it.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import choose
from jaxsens.discontinuities.given_draws import Given, StepAtDraws
from jaxsens.discontinuities.terms import all_sides, joined, moved
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import EstimatorStep, StepContext, StepResult
from jaxsens.engine.observer import Observer
from jaxsens.engine.path import Path, Process
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.warmup import PILOT_LANES
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Plain
from jaxsens.jaxprs.branches import expose, is_branch, only_picks_extremes
from jaxsens.jaxprs.operations import KINKS, is_real
from jaxsens.jaxprs.program import Op
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Task
from jaxsens.runs.rounds import AUDIT_LANES
from jaxsens.runs.run import Run
from jaxsens.tuning import AUDIT_SECONDS, AUDIT_SHARE

_HALVINGS, _LAST_HALVINGS = 20, 7  # across the last few, a jump keeps its size, a root shrinks and a pole grows
_WIDTHS = 1000  # the widest interval over the narrowest, for a parameter that matters over a range far below its size
_LEAST_JUMP = 1e-5  # of the value, and of its mean size; float32 arithmetic has steps a hundred times smaller
_LEAST_HITS = 2  # on each side of the parameters. Hits on one side alone are of a jump beyond the paths' reach
_NEAR = 1 / 4  # of the shift; further out, a straight line may leave the values that the inputs can take
_NUDGE = 0.01  # of the shift; it takes a jump that the parameters move well out of the last interval
_REACH, _HITS, _JUMPS, _SIZES = "~reach", "hits", "jumps", "sizes"


def hidden_jumps(run: Run, shifts: Sequence[np.ndarray]) -> Iterator[tuple[str, ...]]:
    """For each shift of the parameters, the measures that cross a hidden jump within it."""
    estimator, session = run.estimator, run.session
    plain = Estimator(Plain(), estimator.bound_study)
    replication = run.replication.of(plain)
    task = Task(AUDIT_LANES, 1, cycles=4)
    lane_seconds = 2 * (_HALVINGS + 8) * replication.sample_seconds(plain) * replication.samples_in_a_lane(task)
    seconds = 2 * max(AUDIT_SECONDS[1], AUDIT_SHARE * run.samples * run.sample_seconds)
    lanes = int(min(seconds / len(shifts) / lane_seconds, 2**13, session.options.pilot_samples / 4))
    if lanes < 1:  # the paths are very long, and so the differences of each have met many jumps
        yield from [()] * len(shifts)
        return
    search = _Search(estimator.held_draws)
    spec = SimulatorSpec(
        plain.bound_study, search, Observer(), replication.scheme, session.options.precision == "float64"
    )
    launcher = Launcher(plain, session, run.launcher.vectors)
    inputs = launcher.inputs(replication.impatient(), task._replace(lanes=max(lanes, 8)))
    felt = _readings(plain.bound_study, jnp.result_type(float)).felt
    for shift in shifts:
        found = launcher.trial(Simulator(spec, groups=1), inputs._replace(arguments=shift), PILOT_LANES)
        hits, jumps, sizes = (np.reshape(found.sums[name], (-1, felt.shape[1])) for name in (_HITS, _JUMPS, _SIZES))
        # Where terms cancel, as in 1 + tanh(x), a step of rounding is large beside the value, but not beside its mean.
        hits = np.where(jumps * float(found.effort) > _LEAST_JUMP * sizes * hits, hits, 0)
        yield tuple(itertools.compress(estimator.measures, (felt @ hits.T).min(1) >= _LEAST_HITS))


class _Readings(NamedTuple):
    """What is read from the traced step."""

    step: StepAtDraws
    results: list[int]  # the real variables that a measure adds up, or that are carried and bear on one
    felt: np.ndarray  # by measure, which of those it feels
    comparisons: list[Op]  # at which the trace shows that a result may jump


@functools.lru_cache(maxsize=64)
def _readings(bound_study: BoundStudy, precision: object) -> _Readings:
    step = StepAtDraws(bound_study)
    expose(program := step.program)
    carried = dict(zip(*map(jax.tree.leaves, (step.inputs.path, step.results.path)), strict=True))
    by_measure = []
    for name in bound_study.measures:
        felt = set(jax.tree.leaves(step.results.observed[name]))
        while felt != (felt := felt | {carried[i] for i in program.sources(felt) if i in carried}):
            pass
        by_measure.append({i for i in felt if is_real(program, i)})
    results = sorted(set().union(*by_measure))
    comparisons = [
        op
        for op in program.ops
        if is_branch(op, program) and op.name not in KINKS - {"sort", "top_k"} and not only_picks_extremes(op, program)
    ]
    felt_by = np.array([[i in of_measure for i in results] for of_measure in by_measure])
    return _Readings(step, results, felt_by, comparisons)


class _Bracket(NamedTuple):
    """An interval of distances along the derivatives, with the step's results at its ends."""

    low: jax.Array
    high: jax.Array
    at_low: jax.Array
    at_high: jax.Array
    earlier: jax.Array  # the change across it, before the last few halvings


@dataclass(frozen=True)
class _Search(EstimatorStep):
    """For each result, counts and adds up the hidden jumps just below and just above the parameters.

    Its argument is the shift of the parameters, and its memory the path's derivative along that.
    """

    held: frozenset[str]  # the draws that do not move

    closes: ClassVar[bool] = False

    def streams(self) -> Mapping[str, Stream]:
        return {_REACH: Stream(())}

    def start(self, process: Process, path: Path, arguments: jax.Array) -> PyTree:
        shift = process.bound_study.layout.leaves(arguments)
        return _slopes(lambda leaves: process.at(leaves).start(), list(process.leaves), shift)[1]

    def step(self, process: Process, path: Path, memory: PyTree, place: StepContext) -> StepResult:
        readings, leaves = _readings(process.bound_study, jnp.result_type(float)), list(process.leaves)
        shift, index = process.bound_study.layout.leaves(place.arguments), place.index

        def inputs(make: Callable[[Distribution, Unit], PyTree]) -> tuple[Given, Given]:  # and their derivatives
            def draws(leaves: PyTree, path: Path) -> PyTree:
                return process.at(leaves).draw(path, place.noise, make, self.held).values

            drawn, slopes = _slopes(lambda pair: draws(*pair), (leaves, path), (shift, memory))
            return Given(leaves, path, index, drawn), Given(shift, memory, None, slopes)  # type: ignore[arg-type]

        move = process.move(process.draw(path, place.noise), index, place.recording)
        (given, along), antithetic = inputs(lambda law, unit: law.draw(unit)), inputs(_antithetic)
        (values, _), (slopes, following_slopes) = _slopes(functools.partial(_with_next_path, readings), given, along)
        reach = _WIDTHS ** -move.drawing.units[_REACH].below.astype(float)
        jumps, low, _ = _jumps_within(readings, given, along, slopes, 2 * reach)
        among_draws = _jumps_among_draws(readings, (given, along), antithetic, reach)
        is_going = process.going(path, index) & (True if place.running is None else place.running)

        def largest(elements: jax.Array) -> list[jax.Array]:  # of each result
            ends = np.cumsum([readings.step.program.avals[i].size for i in readings.results])
            sizes = jnp.where(is_going & jnp.isfinite(elements), abs(elements), 0.0)
            return [own.max(initial=0) for own in jnp.split(sizes, ends[:-1])]

        sides = [jnp.where((side > 0) & (side < _NEAR) & (jumps != 0), jumps, among_draws) for side in (-low, low)]
        near = [jump for on_a_side in sides for jump in largest(on_a_side)]
        sums = {_HITS: [jump > 0 for jump in near], _JUMPS: near, _SIZES: largest(values)}
        return StepResult(move, following_slopes, sums)


def _antithetic(law: Distribution, unit: Unit) -> PyTree:
    """A discrete draw stays as it is, since no path has the values between two of those."""
    return law.draw(Unit(unit.above, unit.below) if law.has_density else unit)


def _slopes(function: PyTree, inputs: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """A function's results and their derivatives, which are None for what is not real, and zero where undefined."""
    results, slopes = eqx.filter_jvp(function, (inputs,), (tangents,))

    def finite(result: PyTree, slope: jax.Array | None) -> jax.Array | None:
        if not eqx.is_inexact_array(result):
            return None
        return jnp.zeros_like(result) if slope is None else jnp.where(jnp.isfinite(slope), slope, 0)

    return results, jax.tree.map(finite, results, slopes)


def _results(readings: _Readings, given: Given) -> jax.Array:
    values = readings.step.program.values_of(readings.results, given)
    return joined([values[i] for i in readings.results])


def _with_next_path(readings: _Readings, given: Given) -> tuple[jax.Array, Path]:
    following = readings.step.results.path
    values = readings.step.program.values_of([*readings.results, *jax.tree.leaves(following)], given)
    return joined([values[i] for i in readings.results]), jax.tree.map(lambda i: jnp.asarray(values[i]), following)


def _jumps_among_draws(
    readings: _Readings, start: tuple[Given, Given], end: tuple[Given, Given], share: jax.Array
) -> jax.Array:
    """By element of the results, a hidden jump that the parameters move, within this share of the way between inputs.

    `start` and `end` each hold inputs and their derivatives.
    """

    def gap(first: PyTree, last: PyTree) -> jax.Array | None:
        return jnp.where(jnp.isfinite(last - first), last - first, 0) if eqx.is_inexact_array(first) else None

    def at(distance: jax.Array) -> tuple[Given, Given]:
        return moved(start, across, share / 2 + distance)  # type: ignore[no-any-return]

    across, middle = jax.tree.map(gap, start, end), jnp.zeros(())
    slopes = _slopes(functools.partial(_results, readings), at(middle)[0], across[0])[1]
    jumps, low, high = _jumps_within(readings, at(middle)[0], across[0], slopes, share / 2)
    before, after = jax.lax.map(
        lambda edge: _results(readings, moved(*at(edge), jnp.asarray(_NUDGE))), jnp.stack([low, high])
    )
    return jnp.where(abs(after - before) < abs(jumps) / 100, jumps, 0.0)


def _jumps_within(
    readings: _Readings, given: Given, along: Given, slopes: jax.Array, reach: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By element of the results, its hidden jump within this reach, or zero; and the distances that enclose it."""
    program, compared = readings.step.program, [i for op in readings.comparisons for i in op.inputs]

    def results(distance: jax.Array) -> jax.Array:  # less their trend, which could hide a jump against it
        return _results(readings, moved(given, along, distance)) - distance * slopes

    def outcomes(distance: jax.Array) -> jax.Array:
        values = program.values_of(compared, moved(given, along, distance))
        return jnp.sign(jnp.nan_to_num(joined([sides.gap for sides in all_sides(readings.comparisons, values)])))

    def halved(turn: jax.Array, bracket: _Bracket) -> _Bracket:
        low, high, at_low, at_high, earlier = bracket
        earlier = jnp.where(turn == _HALVINGS - _LAST_HALVINGS, at_high - at_low, earlier)
        at_middle = results(middle := (low + high) / 2)
        is_below = jnp.nansum(abs(at_middle - at_low)) > jnp.nansum(abs(at_high - at_middle))
        lower, upper = (
            _Bracket(low, middle, at_low, at_middle, earlier),
            _Bracket(middle, high, at_middle, at_high, earlier),
        )
        return choose(is_below, lower, upper)

    at_low, at_high = jax.lax.map(results, jnp.stack([-reach, reach]))
    whole = _Bracket(-reach, reach, at_low, at_high, jnp.zeros_like(slopes))
    low, high, at_low, at_high, earlier = jax.lax.fori_loop(0, _HALVINGS, halved, whole)
    change, (before, after) = at_high - at_low, jax.lax.map(outcomes, jnp.stack([low, high]))
    is_jump = (abs(change - earlier) < abs(change) / 4) & (abs(change) > _LEAST_JUMP * (abs(at_low) + abs(at_high)))
    return jnp.where(is_jump & (before == after).all(), change, 0.0), low, high
