"""Raw paths."""

import math
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxsens.checks import whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Observer
from jaxsens.engine.schemes import Batches, ReplicationScheme
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.errors import InputError, unknown_name
from jaxsens.estimators.estimator import values_only
from jaxsens.estimators.recording import ELAPSED, HELD, KEPT, KINDS, OUTPUT, TAKEN, USES, Recording
from jaxsens.functions.model import with_results_as_outputs
from jaxsens.horizons import SteadyState
from jaxsens.planning.binding import layout_of
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.results import Paths
from jaxsens.runs.launcher import Launcher, NeedsRoom
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.session import Options, Session
from jaxsens.stats.groups import GROUPS
from jaxsens.study import Function, Study

MAX_NUMBERS = 2**28
_FIRST_STEPS, _GROWTH = 256, 8  # of the record of a path whose length is not known; each size is compiled apart
Arrays = Mapping[str, np.ndarray]


def simulate(
    study: Study | Function,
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
    """Simulate a few paths, and return every output at every step.

    They are the paths that `estimate` starts with for the same seed.

    Args:
        study: The model and its horizon; or a plain JAX function `f(params, key)`.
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

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(p["service"]))
        >>> study = js.Study(queue, js.Steps(3), {"wait": js.Mean("wait")})
        >>> js.simulate(study, {"service": 1.5})["wait"].tolist()
        [[0.0, 0.5, 1.0]]
    """
    study, layout, vector = layout_of(study, params)
    planned, study = BoundStudy(study, layout, ()), with_results_as_outputs(study)
    bound_study, session = (
        BoundStudy(study, layout, (), named_draws=uniforms is not None),
        Session(Options(seed=seed, precision=precision), compiler=compiler),
    )
    if plan := checked_plan(plan, planned):
        bound_study = replace(bound_study, room=max(run.replication.room for run in plan.runs))
    if steps is not None and not isinstance(study.horizon, SteadyState):
        raise InputError("steps is for a steady-state study; this one ends at its own horizon.")
    with jax.enable_x64():
        given = None if uniforms is None else _checked(uniforms, bound_study, samples)
        count = len(next(iter(given.values()))) if given else whole_number("samples", samples or 1, 1, MAX_NUMBERS)
        length = study.horizon.fixed_steps(bound_study.model_spec.minor_steps)
        if isinstance(study.horizon, SteadyState):
            most = min(array.shape[1] for array in given.values()) if given else 1000
            length = whole_number("steps", most if steps is None else steps, 1, MAX_NUMBERS)
    while True:
        try:
            launcher = Launcher(values_only(bound_study), session, [vector])
            return _as_paths(launcher, _recorded(launcher, count, given, length))
        except NeedsRoom:
            bound_study = replace(bound_study, room=2 * bound_study.room)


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


def _recorded(launcher: Launcher, count: int, given: Arrays | None, length: int | None) -> Arrays:
    """What `Recording` keeps of each path, whole. Paths that outlast their record are run again with a longer one."""
    horizon, outputs = launcher.estimator.bound_study.study.horizon, launcher.estimator.model_spec.outputs
    most = MAX_NUMBERS // (count * sum(output.size for output in outputs.values()))
    steps = length or min(_FIRST_STEPS, horizon.max_steps)
    while steps <= most:
        if (record := _first_steps(launcher, count, given, steps)) is not None:
            return record
        if steps >= horizon.max_steps:
            raise launcher.unfinished(ReplicationScheme())
        steps = max(min(_GROWTH * steps, horizon.max_steps, most), steps + 1)
    raise InputError(f"these paths would hold over {MAX_NUMBERS:,} numbers; ask for fewer, or use estimate.")


def _first_steps(launcher: Launcher, count: int, given: Arrays | None, steps: int) -> Arrays | None:
    """Arrays with a row for each path, or None if a path is longer. Each lane is a group of its own."""
    bound_study, session = launcher.estimator.bound_study, launcher.session
    is_steady, lanes = isinstance(bound_study.study.horizon, SteadyState), min(2 ** math.ceil(math.log2(count)), GROUPS)
    replication = Replication(Batches() if is_steady else ReplicationScheme(), steps, steps, length=steps * is_steady)
    spec = SimulatorSpec(
        bound_study, Recording(steps), Observer(), replication.scheme, session.options.precision == "float64"
    )
    simulator, parts = Simulator(spec, groups=lanes), []
    tasks = [launcher.inputs(replication, Task(first, min(lanes, count - first))) for first in range(0, count, lanes)]
    tasks = [task._replace(arguments=given, settings=task.settings._replace(trial=np.True_)) for task in tasks]
    for task, sums in zip(tasks, session.workers.map(simulator, tasks, lanes), strict=True):
        parts.append({name: np.asarray(columns[: task.count, 0]) for name, columns in sums.sums.items()})
        _require_enough(given or {}, parts[-1])
        # A NaN in the state is for the caller to see.
        launcher.checked(simulator, task, sums._replace(faulty_lanes={**sums.faulty_lanes, "nan": np.zeros(())}), False)
        if sums.has("unfinished") or (not bound_study.fixed_steps and sums.effort > parts[-1][TAKEN].sum()):
            return None
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _require_enough(given: Arrays, record: Arrays) -> None:
    for name, array in given.items():
        if record.get(USES + name, record[TAKEN]).sum(1).max() > array.shape[1]:
            raise InputError(f"uniforms[{name!r}] ran out: a path needs more than its {array.shape[1]:,} steps.")


def _as_paths(launcher: Launcher, record: Arrays) -> Paths:
    model_spec, kept = launcher.estimator.model_spec, record[KEPT] > 0
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max()]  # closes the gaps that minor steps leave

    def gather(array: np.ndarray, shape: tuple[int, ...] = ()) -> np.ndarray:
        blanked = np.where(kept.reshape(kept.shape + (1,) * len(shape)), array.reshape(kept.shape + shape), np.nan)
        return blanked[np.arange(len(kept))[:, None], order]

    study = launcher.estimator.bound_study.study
    kinds = {name: kind for name, kind in zip(model_spec.outputs, record[KINDS][0], strict=True) if kind}
    return Paths(
        {name: gather(record[OUTPUT + name], model_spec.outputs[name].shape) for name in kinds},
        gather(record[ELAPSED].cumsum(1)) if model_spec.timed else None,
        frozenset(name for name, kind in kinds.items() if kind == HELD),
        (*study.warnings, *study.notes, *launcher.session.workers.notes),
    )
