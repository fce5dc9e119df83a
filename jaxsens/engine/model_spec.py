"""What one abstract step tells about a model: its draws, the types of its state, what its measures read."""

import functools
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Real
from jaxsens.checks import is_known
from jaxsens.distributions.base import Distribution, Unit, as_distribution
from jaxsens.distributions.decisions import When, WhenInRow
from jaxsens.engine import identity, randomness
from jaxsens.engine.uniforms import Stream
from jaxsens.errors import InputError
from jaxsens.horizons import Time, Until
from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.marks import CACHED
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.resolution import Resolution, resolution_of
from jaxsens.jaxprs.staleness import trace_again, trace_current
from jaxsens.jaxprs.work import work
from jaxsens.measures.measure import ArrayValued, Measure
from jaxsens.mistakes import require_no_leak
from jaxsens.models.contract import Count, Held, Model, Setting, Step
from jaxsens.models.outputs import TIME, Reading, bare
from jaxsens.stats.windows import BLANK

if TYPE_CHECKING:
    from jaxsens.engine.bound_study import BoundStudy

MAX_STATE = 1_000_000
MAX_BRANCHES = 2048  # of one draw, over all its elements; beyond it they are not tracked


class WatchedSetting(Setting):
    """A `Setting` that records which fields the model reads, so that a trace can be reused where those agree."""

    @functools.cached_property
    def asked(self) -> dict[str, object]:
        return {}

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        if name in ("outputs", "pathwise", "room", "named_draws"):
            self.asked[name] = value
        return value


@dataclass(frozen=True)
class ModelSpec:
    """The static description of a model, from tracing one step: its draws, its state's types and what measures read."""

    streams: Mapping[str, Stream]
    state: PyTree  # shapes and types
    outputs: Mapping[str, jax.ShapeDtypeStruct]  # the same, for the outputs that are read
    readings: Mapping[str, Reading]  # by measure
    widths: Mapping[str, int]  # by measure, how many amounts it adds up
    stop: Reading | None
    needed: frozenset[str] | None
    timed: bool
    minor_steps: bool
    outputs_are_state: bool  # whether each output is the state's entry of that name, which stands still at the end
    live: tuple[bool, ...]  # which leaves of the state affect what follows
    has_likelihood: bool
    is_discrete: bool  # whether every draw picks among outcomes, so that two paths can meet exactly
    outcomes: float  # how many different ways one step can go
    branches: Mapping[str, Sequence[str]]  # by draw, the names of the kinds of outcome that are tracked
    martingales: int  # the number of martingale controls in one step, from `Distribution.martingales`
    counts_move: bool  # whether a number of servers or of places depends on the parameters
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    work: int  # a rough count of the operations in one step
    resolution: Resolution
    digest: str  # of all that was traced
    closed_over: tuple[jax.Array, ...]  # the values that it reads from a trace of the caller's
    token: str  # unique to this trace where the digest cannot vouch for it, and otherwise empty

    @property
    def state_size(self) -> int:
        return sum(leaf.size for leaf, live in zip(jax.tree.leaves(self.state), self.live, strict=True) if live)

    @property
    def uniforms(self) -> int:
        """The number of uniforms that one step takes."""
        return sum(math.prod(stream.shape) for stream in self.streams.values())


class Entry(NamedTuple):
    """One of a step's draws, once the earlier ones are known."""

    needed: jax.Array | None  # None for always
    law: Distribution
    in_row: WhenInRow | None = None


def resolve(entry: object, name: str, earlier: Mapping[str, PyTree]) -> Entry:
    if callable(entry) and not hasattr(entry, "log_prob"):
        entry = entry(earlier)
    if not isinstance(entry, When | WhenInRow):
        return Entry(None, as_distribution(entry, f"draw {name!r}"))
    in_row = entry if isinstance(entry, WhenInRow) else None
    return Entry(jnp.asarray(entry.needed, bool), as_distribution(entry.law, f"draw {name!r}"), in_row)


def take_step(model: Model, state: PyTree, draws: Mapping[str, PyTree]) -> Step:
    # A copy of the containers, so that a step which updates a dict in place cannot disturb a second path.
    step = model.step(jax.tree.map(lambda leaf: leaf, state), dict(draws))
    if not (isinstance(step, tuple) and len(step) >= 2 and isinstance(step[1], Mapping)):
        raise InputError("a model's step must return (state, outputs), where outputs is a dict.")
    step = Step(*step)
    return step if step.counts is None else step._replace(counts=jnp.asarray(step.counts, bool))


def server_counts(model: Model) -> Sequence[Real]:
    return counts() if callable(counts := getattr(model, "server_counts", None)) else ()


def whole_numbers(model: Model) -> Sequence[Real]:
    """The model's numbers of servers and of places."""
    return [*server_counts(model), *(counts() if callable(counts := getattr(model, "place_counts", None)) else ())]


def inspect(bound_study: "BoundStudy", setting: WatchedSetting) -> ModelSpec:
    leaves = bound_study.abstract_leaves()

    def build(leaves: list[jax.Array]) -> Model:
        with jax.named_scope(randomness.BUILDING):
            return bound_study.model_in(setting, bound_study.layout.rebuild(leaves))

    def start(leaves: list[jax.Array]) -> PyTree:
        return jax.tree.map(jnp.asarray, build(leaves).init())

    def step(facts: dict[str, Any]) -> Callable[..., PyTree]:
        return functools.partial(_probe, bound_study, build, facts)

    starting = trace_current(start, leaves)
    state, uniform = starting.output_shapes(), jax.ShapeDtypeStruct((), jnp.float32)
    randomness.require_no_key(state)
    if (size := sum(leaf.size for leaf in jax.tree.leaves(state))) > MAX_STATE:
        raise InputError(f"the model's state holds {size:,} numbers, and the limit is {MAX_STATE:,}.")
    while True:  # a state that starts as 0 and becomes 0.5 is a float from the start
        facts: dict[str, Any] = {}
        program = trace_current(step(facts), state, leaves, uniform)
        require_no_leak(program)
        following, effects, measured, _ = program.output_shapes()
        if (wider := _widen(state, following)) == state:
            break
        state = wider
    digest, outputs_are_state = Digest(), facts.pop("outputs_are_state")  # stored digests predate that fact
    digest.add(bound_study.layout.names, jax.tree.structure(state), facts.pop("described"), facts)
    digest.add_program(starting)
    digest.add_program(program)
    randomness.require_repeatable(
        str(digest),
        [starting, program],
        lambda: [trace_again(starting, start, leaves), trace_again(program, step({}), state, leaves, uniform)],
    )
    count, ends = len(jax.tree.leaves(state)), len(jax.tree.leaves((state, effects)))
    live = _live(program, count, ends)
    return ModelSpec(
        outputs_are_state=outputs_are_state,
        state=state,
        warnings=tuple(dict.fromkeys(randomness.shared_noise(starting, program, count))),
        needed=setting.asked.get("outputs"),  # type: ignore[arg-type]
        live=tuple(i in live for i in range(count)),
        work=work(program, program.inputs[:count] + program.inputs[-1:], program.outputs[: ends + len(measured)]),
        resolution=resolution_of(program, program.inputs[:-1]),
        digest=str(digest),
        closed_over=tuple(digest.tracers),
        token="" if digest.complete else uuid.uuid4().hex,
        **facts,
    )


def _live(step: Program, count: int, ends: int) -> set[int]:
    """Of the state's `count` leaves, those that bear on a later step's results: its outputs from there to `ends`."""
    given = [*step.inputs, *(i for op in step.ops if CACHED in op.scope for i in op.outputs)]
    uncached, live = step.part(given, step.outputs), set[int]()
    while True:
        sources = uncached.sources([*step.outputs[count:ends], *(step.outputs[i] for i in live)])
        if live == (live := {i for i in range(count) if step.inputs[i] in sources}):
            return live


def _probe(
    bound_study: "BoundStudy",
    build: Callable[..., Model],
    facts: dict[str, object],
    state: PyTree,
    leaves: list[jax.Array],
    u: jax.Array,
) -> PyTree:
    model, params, horizon = build(leaves), bound_study.layout.rebuild(leaves), bound_study.study.horizon
    entries = model.draws(state)
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) for name in entries):
        raise InputError("a model's draws(state) must return a dict of names and distributions.")
    streams, values, laws, outcomes = {}, dict[str, PyTree](), [], 1.0
    has_likelihood, discrete, behaviours, branches, martingales = True, True, [], {}, 0
    for name, entry in entries.items():
        needed, law, in_row = resolve(entry, name, values)
        streams[name] = Stream(law.noise_shape, needed is not None, () if in_row is None else in_row.streams)
        values[name] = law.draw(unit := Unit(jnp.full(law.noise_shape, u), jnp.full(law.noise_shape, 1 - u)))
        behaviours.append(identity.behaviour(law, unit, values[name]))
        laws.append((needed, values[name]))
        if (kinds := law.branches()) and len(kinds) * law.branch(values[name], unit).size <= MAX_BRANCHES:
            branches[name] = tuple(kinds)
        discrete &= law.splits_see_empty_mass and not law.has_density
        outcomes *= law.outcomes()
        martingales += len(law.martingales(values[name]))
        has_likelihood &= type(law).log_prob is not Distribution.log_prob
    step = take_step(model, state, values)
    has_clock = isinstance(horizon, Time | Until)
    if isinstance(horizon, Time) and step.duration is None:
        raise InputError("this model has no time, only steps: use a horizon of steps, or return a duration.")
    if step.duration is None and any(isinstance(output, Held | Count) for output in step.outputs.values()):
        raise InputError("a model with Held or Count outputs must return a duration in its Step.")
    readings, quantities, amounts, arrays_of = {}, [], {}, {}
    for name in bound_study.measures:
        try:
            readings[name], quantity = _reading(bound_study, name, step, params, u if has_clock else None)
        except ArrayValued as array:
            arrays_of[name] = array.shapes[""]
            continue
        quantities.append((name, identity.settings(bound_study.measures[name]), quantity))
        amounts[name] = _amounts(bound_study.measures[name], quantity)
    if arrays_of:
        raise ArrayValued(arrays_of)
    stop, stops = None, None
    if isinstance(horizon, Until):
        stop, stops = Reading.of(lambda outputs: horizon.condition(outputs, params), step.outputs, None)
    names = [name for reading in [*readings.values(), *([stop] if stop else [])] for name in reading.names]
    read = {name: step.outputs[name] for name in (names if readings else step.outputs) if name in step.outputs}
    arrays = {name: jnp.asarray(bare(output)) for name, output in read.items()}
    shapes = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in arrays.items()}
    facts.update(streams=streams, readings=readings, stop=stop, outcomes=outcomes, has_likelihood=has_likelihood)
    caveats = {
        name: model.caveat(reading.names)
        for name, reading in readings.items()
        if callable(getattr(model, "caveat", None))
    }
    facts.update(
        is_discrete=discrete, branches=branches, notes=tuple(f"{name} {text}" for name, text in caveats.items() if text)
    )
    facts.update(widths={name: len(of_measure) for name, (of_measure, _) in amounts.items()})
    facts.update(outputs={TIME: jax.ShapeDtypeStruct((), jnp.result_type(float))} | shapes)
    facts.update(counts_move=not is_known(whole_numbers(model)))
    facts.update(outputs_are_state=getattr(model, "outputs_are_state", False))
    facts.update(martingales=martingales, timed=step.duration is not None, minor_steps=step.counts is not None)
    rest = (
        identity.settings(horizon),
        stops,
        quantities,
        list(amounts.values()),
        behaviours,
        identity.conditions(step.checks),
        list(step.outputs),
    )
    measured = identity.split([stops, [quantity for _, _, quantity in quantities]])[0]
    others, facts["described"] = identity.split((*rest, dict(step.outputs)))
    return jax.tree.map(jnp.asarray, (step.state, (read, laws, step.duration, step.counts), measured, others))


def _amounts(measure: Measure, quantity: jax.Array) -> tuple[Sequence[jax.Array], Array]:
    amounts = measure.observe(quantity, None if measure.quantile is None else BLANK)
    if not eqx.is_array_like(value := measure.value(amounts)) or np.shape(value) != ():
        raise InputError(f"{type(measure).__name__}.value must return one number.")
    return amounts, value


def _reading(
    bound_study: "BoundStudy", name: str, step: Step, params: PyTree, clock: jax.Array | None
) -> tuple[Reading, jax.Array]:
    measure = bound_study.measures[name]
    try:
        reading, value = Reading.of(lambda outputs: measure.quantity(outputs, params), step.outputs, clock)
    except ArrayValued:
        raise
    except InputError as error:
        raise InputError(f"measure {name!r}: {error}") from error
    if reading.kind != "observed" and not measure.is_final and TIME in reading.names and TIME not in step.outputs:
        raise InputError(
            f"measure {name!r} integrates over time and reads 'time', which changes within a step. "
            "Read it in a final measure, or have the model work out each step's integral and return it as a Count."
        )
    if reading.kind == "rate" and not (measure.reads_counts and measure.is_one_mean):
        raise InputError(f"measure {name!r} reads a count of events, which has only a mean rate and a total.")
    return reading, value


def _widen(before: PyTree, after: PyTree) -> PyTree:
    structures: list[object] = [jax.tree.structure(before), jax.tree.structure(after)]
    if structures[0] != structures[1]:
        change = f"{structures[0]} became {structures[1]}"
        raise InputError(f"step must return a state of the same structure as init: {change}.")

    def widen(
        path: jax.tree_util.KeyPath, old: jax.ShapeDtypeStruct, new: jax.ShapeDtypeStruct
    ) -> jax.ShapeDtypeStruct:
        if old.shape != new.shape:
            where = jax.tree_util.keystr(path)
            raise InputError(f"state{where} starts with shape {old.shape}, but a step gives it shape {new.shape}.")
        dtype = jnp.promote_types(old.dtype, new.dtype)
        return jax.ShapeDtypeStruct(old.shape, jnp.result_type(float) if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree_util.tree_map_with_path(widen, before, after)
