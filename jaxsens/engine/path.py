"""One step of one path: make the draws, move the model, and show the step to the measures."""

import functools
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag
from jaxsens.checks import Check
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.distributions.decisions import WhenInRow
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.model_spec import resolve, take_step
from jaxsens.engine.observer import Observer, Read
from jaxsens.engine.observing import Observation, ObservedStep, comes_early, observe, reach
from jaxsens.engine.overtime import Overtime
from jaxsens.engine.uniforms import Noise, Source, UnitsByRow
from jaxsens.horizons import Frame, Period, Tick, Time, Until
from jaxsens.measures.measure import Measure
from jaxsens.models.contract import Step
from jaxsens.models.outputs import TIME, Outputs, Reading, bare
from jaxsens.stats.windows import Bandwidths


class Path(NamedTuple):
    """One sample path between two steps: the model's state, the clock, and what the engine carries beside them."""

    state: PyTree
    clock: jax.Array | None  # None where the step's index is the clock
    going: jax.Array | None  # None where all paths end together, or never
    uses: Mapping[str, jax.Array]  # of each on-demand stream
    last: Mapping[str, tuple[jax.Array, Read]]  # by final measure: whether it has seen an observation, and the latest
    overtime: jax.Array | None = (
        None  # since the horizon ended, or -1 before; None where no customer is followed past it
    )


class Move(NamedTuple):
    """One transition of a sample path: the path after it, the draws behind it, and what each measure observed."""

    path: Path
    observations: list[Observation]
    checks: list[Check]
    going: Flag  # the checks count only where the path had not already ended
    measured: Flag  # whether this step counts in `steps`
    drawing: "Drawing"
    step: Step
    frame: Frame
    reach: tuple[jax.Array, jax.Array] | None = None  # the earliest and latest times that its observations concern


# Final measures are observed in the step that ends a path. Where all are final, it is faster only to keep their
# outputs in each step, and to observe those in one closing step after the loop.
Finals = Literal["at once", "kept", "closing"]
Make = Callable[[Distribution, Unit], PyTree]  # a way to turn uniforms into a draw


def has_nan(tree: PyTree) -> jax.Array:
    return functools.reduce(jnp.logical_or, [jnp.isnan(x).any() for x in jax.tree.leaves(tree)], jnp.asarray(False))


def alike(a: jax.Array, b: jax.Array, rounding: float) -> jax.Array:
    if not rounding or jnp.result_type(a) != jnp.float64:
        return jnp.all(a == b)
    return jnp.all((a == b) | (abs(a - b) < rounding * abs(a)))


def whole_courses(bound_study: BoundStudy) -> list[Period]:
    """For each course, one period that reaches to its last time."""
    ends = [bound_study.parts(names)[-1].time for names in bound_study.courses]
    return [Period(jnp.asarray(-jnp.inf, float), jnp.asarray(end, float)) for end in ends]


class Drawing:
    """The draws of one step of one path. The caller takes each name in turn: asks for its law, then sets its value."""

    def __init__(self, process: "Process", path: Path) -> None:
        self.process, self.path = process, path
        self._entries = process.model.draws(path.state)
        timed = process.model_spec.timed and path.clock is not None and path.overtime is None
        self._remaining = process.horizon.remaining(jnp.asarray(path.clock)) if timed else None
        self.laws: dict[str, Distribution] = {}
        self.needed: dict[str, jax.Array | None] = {}
        self.values: dict[str, PyTree] = {}
        self.units: Mapping[str, Unit] = {}
        self._in_rows: dict[str, WhenInRow] = {}

    def law(self, name: str) -> Distribution:
        self.needed[name], law, in_row = resolve(self._entries[name], name, self.values)
        self._in_rows |= {} if in_row is None else {name: in_row}
        if in_row is not None and isinstance(unit_of := self.units.get(name), UnitsByRow):
            self.units = {**self.units, name: unit_of(in_row.row, in_row.uses)}
        self.laws[name] = law if self._remaining is None else law.until(self._remaining)
        return self.laws[name]

    def draw(self, name: str, make: Make | None = None) -> PyTree:
        """A draw from the law of this name, by `make` if that is given."""
        law, make = self.law(name), make or (lambda law, unit: law.draw(unit))
        return (
            make(law, self.units[name])
            if self.process.tilted_draw is None
            else self.process.tilted_draw(self, name, make)
        )

    def is_used(self, name: str) -> Flag:
        """Whether the step reads the draw. A model may know of steps that ignore one although it is always made."""
        if (needed := self.needed[name]) is not None:
            return needed
        is_used = getattr(self.process.model, "is_draw_used", None)
        return True if is_used is None else is_used(name, self.path.state, self.values)

    def if_needed(self, name: str, value: Array, otherwise: float = 0.0) -> jax.Array:
        return jnp.asarray(value) if (needed := self.needed[name]) is None else jnp.where(needed, value, otherwise)

    def by_row(self, name: str, value: Array) -> Array:
        """For a draw that is made for a row of a table: the value at that row of a new first axis, and zeros beside."""
        if (in_row := self._in_rows.get(name)) is None:
            return value
        rows = np.arange(len(in_row.streams), dtype=np.int32).reshape(-1, *[1] * value.ndim)
        return jnp.where(rows == in_row.row, value, jnp.zeros_like(value))

    def martingales(self) -> list[jax.Array]:
        increments = [
            (name, increment) for name, law in self.laws.items() for increment in law.martingales(self.values[name])
        ]
        return [self.if_needed(name, jnp.asarray(increment, float)) for name, increment in increments]

    def log_likelihood(self) -> jax.Array:
        terms = [self.if_needed(name, law.log_prob(self.values[name]).sum()) for name, law in self.laws.items()]
        return sum(terms, jnp.zeros(()))


class Process:
    """The stochastic process to simulate: a bound study at given parameter values, with a source of uniforms.

    The parameter values are usually JAX tracers.
    """

    tilted_draw: Callable[[Drawing, str, Make], PyTree] | None = None  # under importance sampling, what makes a draw

    def __init__(
        self,
        bound_study: BoundStudy,
        leaves: Sequence[Array],
        source: Source,
        observer: Observer | None = None,
        bandwidths: Bandwidths | None = None,
        finals: Finals = "at once",
        periods: Sequence[Period] | None = None,
    ) -> None:
        """Measures with times are observed in one period only, which `periods` gives for each course."""
        self.periods = whole_courses(bound_study) if periods is None else periods
        self.bound_study, self.leaves, self.source, self.finals = bound_study, leaves, source, finals
        self.observer, self.bandwidths = observer or Observer(), bandwidths or [[] for _ in bound_study.measures]
        self.model_spec, self.horizon = bound_study.model_spec, bound_study.study.horizon
        self.params = bound_study.layout.rebuild(leaves)
        self.model = bound_study.model(self.params, self.model_spec.needed)

    def at(self, leaves: Sequence[Array]) -> "Process":
        return Process(self.bound_study, leaves, self.source, self.observer, self.bandwidths, self.finals, self.periods)

    def start(self) -> Path:
        model_spec = self.model_spec
        clock = self.horizon.start_clock(model_spec.minor_steps)
        last = {
            name: (jnp.asarray(False), {key: jnp.zeros_like(model_spec.outputs[key]) for key in reading.names})
            for name, reading in model_spec.readings.items()
            if self._remembers(self.bound_study.measures[name], reading)
        }
        uses = {name: jnp.int32(0) for name, stream in model_spec.streams.items() if stream.on_demand}
        going, overtime = None if clock is None else jnp.asarray(True), -jnp.ones(()) if self._followed else None
        return Path(self._typed(self.model.init()), clock, going, uses, last, overtime)

    @property
    def _followed(self) -> list[str]:
        """The events whose customers keep a path going after its horizon."""
        has_end = self.model_spec.timed and isinstance(self.horizon, Time | Until)
        return [name for reading in self.model_spec.readings.values() for name in reading.followed if has_end]

    def going(self, path: Path, index: jax.Array) -> Flag:
        """Whether the path has not yet ended. A block of steps may run past a fixed number of them."""
        if path.going is not None:
            return path.going
        steps = self.horizon.fixed_steps(self.model_spec.minor_steps)
        return True if steps is None else index < steps

    def units(self, noise: Noise, path: Path) -> Mapping[str, Unit]:
        return self.source.units(noise, path.uses)

    def draw(self, path: Path, noise: Noise, make: Make | None = None, held: Container[str] = ()) -> Drawing:
        """The step's draws, each by `make` if that is given. Those that are `held` have no derivative."""
        drawing = Drawing(self, path)
        drawing.units = self.units(noise, path)
        for name in self.model_spec.streams:
            value = drawing.draw(name, make)
            drawing.values[name] = jax.lax.stop_gradient(value) if name in held else value
        return drawing

    def typical_draws(self, path: Path) -> Drawing:
        """The step's draws at fixed uniforms near a half. They are uneven, so that no symmetry makes them special.

        Those of an array are spread over (0, 1) instead: a hundred coins that all land on their likelier side are rare.
        """
        drawing, generator = Drawing(self, path), np.random.default_rng(0)
        for name, stream in self.model_spec.streams.items():
            middles = generator.uniform(0.3, 0.7, stream.shape)
            if middles.size > 2:  # a pair may be the two uniforms of one draw
                middles = (generator.permutation(middles.size).reshape(stream.shape) + middles) / middles.size
            u = jnp.asarray(middles, jnp.float32)
            drawing.values[name] = drawing.law(name).draw(Unit(u, 1 - u))
        return drawing

    def move(self, drawing: Drawing, index: jax.Array, recording: Flag = True) -> Move:
        """Take the step. In steady state, only a step with `recording` set is measured."""
        path = drawing.path
        step = take_step(self.model, path.state, drawing.values)
        going = recording if path.going is None else path.going
        within = going if path.overtime is None else going & (path.overtime < 0)
        values: dict[str, PyTree] = {name: bare(output) for name, output in step.outputs.items()}
        if self.finals == "closing" and self.model_spec.outputs_are_state:
            values = {name: path.state[name] for name in values}
        tick = Tick(index, path.clock, within, step.duration, None if step.counts is None else jnp.asarray(step.counts))
        if isinstance(self.horizon, Until) and (stop := self.model_spec.stop):
            stops = jnp.asarray(self.horizon.condition(Outputs(values), self.params), bool)
            stops &= stop.happens(step.outputs, step.counts)
            tick = tick._replace(**{"stops_before" if stop.kind == "held" else "stops_after": stops})
        frame = self.horizon.frame(tick)
        if frame.clock is not None:
            values.setdefault(TIME, frame.clock)
        last, checks = dict(path.last), self._checks(drawing, step, frame)
        cohort = None
        if path.overtime is not None:
            events = {name: step.outputs[name] for name in self._followed}
            cohort = Overtime.after(tick, frame, going, path.overtime, events, getattr(self.horizon, "warmup", 0.0))
        scene = ObservedStep(step, values, tick, frame, cohort, last, checks)
        observations = [observe(self, name, scene) for name in self.bound_study.measures]
        uses = {name: count + jnp.asarray(drawing.needed[name]) for name, count in path.uses.items()}
        state, still_going = (
            self._typed(step.state),
            None if path.going is None else path.going & ~jnp.asarray(cohort.done if cohort else frame.ends),
        )
        measured = frame.seen if step.counts is None else frame.seen & step.counts
        following = Path(state, frame.clock, still_going, uses, last, cohort.overtime if cohort else None)
        going = self.going(path, index)
        return Move(following, observations, checks, going, measured, drawing, step, frame, reach(self, scene, going))

    def same(self, first: PyTree, second: PyTree, rounding: float = 0.0) -> jax.Array:
        """Whether two states have the same future, up to this relative difference."""
        pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), self.model_spec.live, strict=True)
        same = jnp.asarray(True)
        for a, b, live in pairs:
            same = same & alike(a, b, rounding) if live else same
        return same

    def _typed(self, state: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), state, self.model_spec.state)

    def _remembers(self, measure: Measure, reading: Reading) -> bool:
        """Whether the outputs of a measure's last observation are needed in a later step."""
        is_needed_later = self.finals != "at once" or comes_early(self.horizon, reading)
        return measure.is_final and is_needed_later and not self.model_spec.outputs_are_state

    def _checks(self, drawing: Drawing, step: Step, frame: Frame) -> list[Check]:
        label = getattr(self.model, "draw_label", str)
        checks = [
            check._replace(
                holds=drawing.if_needed(name, jnp.all(check.holds), True), message=f"{label(name)}: {check.message}"
            )
            for name, law in drawing.laws.items()
            for check in (*law.checks(), *law.pathwise_checks())
        ]
        checks += [check._replace(holds=jnp.all(check.holds)) for check in step.checks]
        if frame.clock is not None and step.duration is not None:
            checks.append(
                Check(step.duration >= 0, "a step's duration is negative or NaN", {"duration": step.duration})
            )
        if isinstance(self.horizon, Until) and frame.clock is not None:
            checks.append(Check(frame.clock < jnp.inf, "a path was absorbed without meeting the stopping condition"))
        return checks
