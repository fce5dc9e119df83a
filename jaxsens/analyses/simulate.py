"""Raw paths."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsens.arrays import choose
from jaxsens.checks import Check, whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.lanes import of_all_lanes, own_place, tile_width
from jaxsens.engine.path import Path, Process
from jaxsens.engine.uniforms import Generated, Noise, Replayed, seed_key
from jaxsens.errors import InputError, SimulationError, unknown_name
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.program import Program
from jaxsens.models.contract import Event, Held
from jaxsens.models.outputs import bare
from jaxsens.planning.binding import layout_of
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.results import Paths
from jaxsens.runs.session import Options, Session
from jaxsens.stats.groups import GROUPS
from jaxsens.study import Study

MAX_NUMBERS = 2**28
_CHUNK = 256


def simulate(
    study: Study,
    params: PyTree,
    *,
    samples: int | None = None,
    seed: int = 0,
    uniforms: Mapping[str, ArrayLike] | None = None,
    steps: int | None = None,
    precision: str = "mixed",
    compiler: str = "auto",
    plan: Plan | None = None,
) -> Paths:
    """The outputs along some paths: the same paths that `estimate` starts with for this seed.

    Args:
        study: The model and its horizon.
        params: The parameter values: any pytree of numbers and arrays.
        samples: How many paths; one by default.
        seed: Fixes the random numbers.
        uniforms: Your own, to replay: for each named draw an array (replications, steps), which is put through the
            inverse CDF.
        steps: How long to run a steady state, which has no end of its own; 1,000 by default.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: From `plan`, for this study. The model's buffers start at the size that its pilots found.

    Returns:
        A mapping from each output to an array (replication, step, ...), with `time`, `held`, `notes` and `plot()`.

    Example:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(p["service"]))
        >>> study = js.Study(queue, js.Steps(3), {"wait": js.Mean("wait")})
        >>> js.simulate(study, {"service": 1.5})["wait"].tolist()
        [[0.0, 0.5, 1.0]]
    """
    layout, vector = layout_of(study, params)
    bound_study, session = (
        BoundStudy(study, layout, ()),
        Session(Options(seed=seed, precision=precision), compiler=compiler),
    )
    if plan := checked_plan(plan, bound_study):
        bound_study = replace(bound_study, room=max(run.replication.room for run in plan.runs))
    if steps is not None and not isinstance(study.horizon, SteadyState):
        raise InputError("steps is for a steady-state study; this one ends at its own horizon.")
    with jax.enable_x64():
        given = None if uniforms is None else _checked(uniforms, bound_study, samples)
        count = len(next(iter(given.values()))) if given else whole_number("samples", samples or 1, 1, MAX_NUMBERS)
        length = study.horizon.fixed_steps(bound_study.model_spec.minor_steps)
        if isinstance(study.horizon, SteadyState):
            most = min(own.shape[1] for own in given.values()) if given else 1000
            length = whole_number("steps", most if steps is None else steps, 1, MAX_NUMBERS)
        while (paths := _paths(bound_study, vector, session, count, given, length)) is None:
            bound_study = replace(bound_study, room=2 * bound_study.room)
    return paths


def _checked(uniforms: object, bound_study: BoundStudy, samples: int | None) -> dict[str, np.ndarray]:
    streams = bound_study.model_spec.streams
    if not isinstance(uniforms, Mapping):
        raise InputError(f"uniforms must be a dict with an array for each draw: {', '.join(streams)}.")
    for name in uniforms:
        if name not in streams:
            raise unknown_name("draw", name, streams)
    if missing := [name for name in streams if name not in uniforms]:
        raise InputError(f"uniforms has no array for the draw {missing[0]!r}; this model draws {', '.join(streams)}.")
    arrays = {name: np.asarray(uniforms[name], float) for name in streams}
    arrays = {name: x[None] if x.ndim == 1 + len(streams[name].shape) else x for name, x in arrays.items()}
    for name, array in arrays.items():
        if array.ndim < 2 or not array.size or not ((array > 0) & (array < 1)).all():
            raise InputError(f"uniforms[{name!r}] must be an array (replications, steps) strictly between 0 and 1.")
    if len({*map(len, arrays.values()), *([samples] if samples else [])}) > 1:
        raise InputError(
            "uniforms must hold the same number of replications for every draw, and samples must match it."
        )
    return arrays


def _paths(
    bound_study: BoundStudy,
    vector: np.ndarray,
    session: Session,
    count: int,
    given: Mapping[str, np.ndarray] | None,
    length: int | None,
) -> Paths | None:
    """The paths, or None where the model needs more room."""
    size = count * sum(shape.size for shape in bound_study.model_spec.outputs.values())
    chunk, key = length or _CHUNK, seed_key(session.options.seed)
    path, parts, checks = None, list[PyTree](), _facts(bound_study)
    run = _Chunk(bound_study, count, chunk, session.options.precision == "float64", checks)
    while path is None or (length is None and path.going.any()):
        if size * chunk * (len(parts) + 1) > MAX_NUMBERS:
            raise InputError(f"these paths would hold over {MAX_NUMBERS:,} numbers; ask for fewer, or use estimate.")
        if chunk * len(parts) >= bound_study.study.horizon.max_steps:
            raise SimulationError(f"a path had not reached its horizon after {chunk * len(parts):,} steps (max_steps).")
        arguments = vector, key, given, path, np.int32(chunk * len(parts))
        path, (part, (holds, values)) = session.workers.run(run, arguments, min(count, GROUPS))
        parts.append(part)
        _require_enough(given, bound_study, path, parts)
        failures = [(np.argwhere(~np.asarray(own)), index) for index, own in enumerate(holds)]
        if found := [(tuple(where[0]), index) for where, index in failures if len(where)]:
            place, check = min(found)[0], checks.checks[min(found)[1]]
            if check.kind == "room" and bound_study.room < 256:
                return None
            shown = {name: values[min(found)[1]][name][place] for name in check.values}
            raise SimulationError(Check(False, check.message, shown).describe() + ".")
    outputs, elapsed, kept, _ = jax.tree.map(lambda *own: np.concatenate(own).swapaxes(0, 1), *parts)
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max()]  # closes the gaps that minor steps leave

    def gather(array: np.ndarray) -> np.ndarray:
        blank = np.where(kept.reshape(kept.shape + (1,) * (array.ndim - 2)), array, np.nan)
        return blank[np.arange(count)[:, None], order]

    time = None if elapsed is None else gather(elapsed.cumsum(1))
    return Paths(
        {name: gather(outputs[name]) for name in checks.names},
        time,
        frozenset(checks.held),
        tuple(session.workers.notes),
    )


def _require_enough(
    given: Mapping[str, np.ndarray] | None, bound_study: BoundStudy, path: Path, parts: list[PyTree]
) -> None:
    taken = sum(int(part[3].any(1).sum()) for part in parts)
    for name, array in (given or {}).items():
        if (int(path.uses[name].max()) if name in path.uses else taken) > array.shape[1]:
            raise InputError(f"uniforms[{name!r}] ran out: a path needs more than its {array.shape[1]:,} steps.")


class _Facts:
    """What tracing the step shows."""

    checks: list[Check]
    names: list[str]
    held: list[str]


@functools.lru_cache(maxsize=256)
def _facts(bound_study: BoundStudy) -> _Facts:
    return _Facts()


@dataclass(frozen=True)
class _Chunk:
    """So many more steps of `count` paths, as the program of one lane. Tracing it fills in the `facts`."""

    bound_study: BoundStudy
    count: int
    steps: int
    wide: bool
    facts: _Facts

    def __call__(self, arguments: PyTree) -> PyTree:
        """The paths so far, by lane; and what these steps show, by step and lane."""
        vector, key, given, paths, first = arguments
        streams, place = self.bound_study.model_spec.streams, own_place()
        source = Replayed(streams, given) if given else Generated(streams, key, np.uint32(0), self.wide, "independent")
        process = Process(self.bound_study, self.bound_study.layout.leaves(vector), source)
        start = process.start()

        def noise(lane: jax.Array, index: jax.Array) -> Noise:
            if isinstance(source, Generated):
                return Noise(source.select(source.presample(lane, index, 1), index & 1), lane)
            return Noise(index, lane)

        def tile(lowest: jax.Array) -> PyTree:
            lane, path = jnp.minimum(lowest + place, self.count - 1), start
            if paths is not None:
                path = jax.tree.unflatten(jax.tree.structure(start), [x[lane] for x in jax.tree.leaves(paths)])
            indices = first + jnp.arange(self.steps, dtype=jnp.int32)
            path, shown = jax.lax.scan(lambda path, index: advance(path, noise(lane, index), index), path, indices)
            # Without the classes of the model's state, which a later study with the same trace does not share.
            return jax.tree.map(of_all_lanes, (path._replace(state=jax.tree.leaves(path.state)), shown))

        advance = Program.trace(functools.partial(self._advance, process), start, noise(place, first), first).hoist()
        found = jax.lax.map(tile, jnp.arange(0, self.count, tile_width(), dtype=jnp.uint32))
        ends, shown = jax.tree.map(lambda x: x.reshape(len(x) * tile_width(), *x.shape[2:])[: self.count], found)
        return ends, jax.tree.map(lambda x: x.swapaxes(0, 1), shown)

    def _advance(self, process: Process, path: Path, noise: Noise, index: jax.Array) -> PyTree:
        move, facts = process.move(process.draw(path, noise), index), self.facts
        step, going = move.step, jnp.asarray(True) if path.going is None else path.going
        facts.checks = [check for check in move.checks if check.kind != "pathwise"]
        facts.names = list(step.outputs)
        facts.held = [name for name, output in step.outputs.items() if isinstance(output, Held)]
        elapsed, whole = step.duration, going
        if step.duration is not None and path.clock is not None and jnp.issubdtype(path.clock.dtype, jnp.floating):
            elapsed = jnp.asarray(move.frame.clock) - path.clock
            remaining = process.horizon.remaining(path.clock)
            whole = going if remaining is None else going & (step.duration <= remaining)
        outputs = {}
        for name, output in step.outputs.items():
            seen = going if name in facts.held else whole & (output.when if isinstance(output, Event) else True)
            outputs[name] = jnp.where(seen, jnp.asarray(bare(output), float), jnp.nan)
        kept = (going if facts.held else whole) & (True if step.counts is None else step.counts)
        evidence = [check.holds | ~going for check in facts.checks], [dict(check.values) for check in facts.checks]
        return choose(going, move.path, path), ((outputs, elapsed, kept, going), evidence)
