"""A batch as an operation of the caller's JAX program.

On a CPU it calls back to the host, which runs it as `estimate` would: by LLVM's code on all cores, in float64.
On an accelerator, or where LLVM cannot run the model, the simulator becomes part of the caller's program.
"""

import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses.stale_tilt import TiltWatch
from jaxsens.arrays import Array
from jaxsens.checks import is_known
from jaxsens.diagnostics.audit import Auditor
from jaxsens.diagnostics.warnings import FEW_SAMPLES, about_bias, listed
from jaxsens.engine.lanes import vectorised
from jaxsens.engine.schemes import Batches, Cycles
from jaxsens.engine.simulator import GroupSums, Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.errors import InputError, JaxsensError
from jaxsens.estimators.estimator import Estimator
from jaxsens.jaxprs.callbacks import call_host
from jaxsens.planning.closures import closed_over
from jaxsens.planning.plan import Plan
from jaxsens.runs.batch import Batch
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.session import Session
from jaxsens.runs.stopping import Goal
from jaxsens.tuning import (
    BATCH_GROUPS,
    CHECK_SPACING,
    CYCLES_IN_A_LANE,
    CYCLES_ON_AN_ACCELERATOR,
    FEW_FOR_RATIOS,
    FEW_FOR_WINDOWS,
    FEWEST_CYCLE_LANES,
    MANY_BATCHES,
    TINY_BATCH,
)
from jaxsens.unstable import custom_vmap


class Warner:
    """Raises each Python warning once, although the figures in its text may change from call to call."""

    def __init__(self) -> None:
        self._raised = set[str]()

    def __call__(self, texts: Iterable[str]) -> None:
        for text in texts:
            if (wording := re.sub(r"(?<![\w\[])-?\d[\d,.e+-]*", "", text)) not in self._raised:
                self._raised.add(wording)
                warnings.warn(text, stacklevel=2)


class TracedBatch:
    """Called with a key and the parameters' leaves, it gives the estimator's rows. The caller uses the `owned`."""

    def __init__(
        self,
        estimator: Estimator,
        owned: np.ndarray,
        replication: Replication,
        samples: int,
        session: Session,
        plan: Plan | None,
        warn: Warner,
    ) -> None:
        self._platform, workers = session.workers.devices[0].platform, session.workers
        task = _task(replication, samples, workers.hardware.is_cpu)
        self.batch = batch = Batch(estimator, replication, task, session, task.lanes, piloted=plan is not None)
        vector, key = np.zeros(len(estimator.bound_study.layout.owners)), np.zeros(2, np.uint32)
        example = batch.inputs(vector, key, 0, estimator.blank_bandwidths())
        self._on_host = not closed_over(estimator.bound_study) and workers.llvm_can_run(batch.simulator, example)
        if not self._on_host:
            _require_precision(batch)
        self._warn, self._calls, self._owned, self._plan = warn, itertools.count(1), owned, plan
        self._watch = TiltWatch(plan) if plan and plan.is_tilted else None
        self._in_graph = jax.jit(self._simulated_in_graph)
        warn(_about_small_batches(batch))

    def __call__(self, key: Array, leaves: Sequence[Array]) -> Array:
        is_eager = is_known((key, leaves))
        if self._on_host and is_eager:
            return jnp.asarray(self._simulated_on_host(key, leaves, must_raise=True), float)
        if self._on_host:
            return self._called_back(jnp.asarray(key), *leaves)
        if is_eager:
            self.batch.estimator.bound_study.check(self._vector(leaves))
        rows_in_graph, is_faulty = self._in_graph(key, leaves)
        if is_eager and is_known(is_faulty) and is_faulty:
            return jnp.asarray(self._simulated_on_host(key, leaves, must_raise=True), float)
        return rows_in_graph  # type: ignore[no-any-return]

    def _called_back(self, *operands: Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct((len(self.batch.estimator.rows),), jnp.result_type(float))

        def on_host(*operands: jax.Array) -> jax.Array:
            return call_host(self._for_each, [shape], operands, "expand_dims")[0]

        def once(key: jax.Array, *leaves: jax.Array) -> jax.Array:
            runs = itertools.groupby(leaves, lambda leaf: leaf.dtype)  # joined, since each operand takes time to pass
            return on_host(key, *(jnp.concatenate([leaf.ravel() for leaf in run]) for _, run in runs))

        def in_graph(key: jax.Array, *leaves: jax.Array) -> jax.Array:
            return self._in_graph(key, leaves)[0]  # type: ignore[no-any-return]

        def mapped(size: int, are_mapped: Sequence[bool], *operands: jax.Array) -> tuple[jax.Array, bool]:
            is_tiny = self.batch.seconds < TINY_BATCH and not isinstance(self.batch.replication.scheme, Batches)
            function = in_graph if is_tiny and size >= MANY_BATCHES else on_host
            return jax.vmap(function, [0 if flag else None for flag in are_mapped])(*operands), True

        (function := custom_vmap(once)).def_vmap(mapped)
        return function(*operands)  # type: ignore[no-any-return]

    def _for_each(self, *operands: np.ndarray) -> list[np.ndarray]:
        """Every `vmap` round the call has put an axis before each operand's own."""
        mapped = np.broadcast_shapes(*(x.shape[: operands[0].ndim - 1] for x in operands))
        key, *leaves = (np.broadcast_to(x, mapped + x.shape[len(mapped) :]) if mapped else x for x in operands)
        rows = np.empty((*mapped, len(self.batch.estimator.rows)))
        for index in np.ndindex(mapped):
            rows[index] = self._simulated_on_host(key[index], [leaf[index] for leaf in leaves], must_raise=False)
        return [rows]

    def _vector(self, leaves: Sequence[Array]) -> np.ndarray:
        return self.batch.estimator.bound_study.layout.vector([np.asarray(leaf) for leaf in leaves])

    def _simulated_on_host(self, key: Array, leaves: Sequence[Array], must_raise: bool) -> np.ndarray:
        batch, key, vector = self.batch, np.asarray(key), self._vector(leaves)
        if isinstance(batch.replication.scheme, Batches):  # which, unlike cycles, end even where a queue is overloaded
            try:
                batch.estimator.bound_study.check(vector)
            except JaxsensError:
                if must_raise:
                    raise
                return np.full(len(batch.estimator.rows), np.nan)
        with np.errstate(all="ignore"):
            inputs = batch.inputs(vector, key, 0, batch.first_bandwidths(vector, key, batch.on_workers))
            rows, is_faulty = batch.rows(inputs, sums := batch.on_workers(batch.simulator, inputs))
        if is_faulty and must_raise:
            batch.raise_fault(inputs, sums)
        if is_faulty:
            return np.full(len(rows), np.nan)
        call = next(self._calls)
        is_checked, values = (
            call == CHECK_SPACING ** round(math.log(call, CHECK_SPACING)),
            rows[:: len(batch.estimator.terms)],
        )
        if self._watch and batch.samples >= FEW_SAMPLES and (is_checked or self._watch.is_due(np.asarray(values))):
            self._warn(self._watch.warnings(batch.as_run(inputs, sums), np.asarray(values)))
        if is_checked and batch.samples >= FEW_SAMPLES:
            run = batch.as_run(inputs, sums)
            goal = Goal(run, self._owned, run.estimator.labels)
            goal.audit = self._plan.audit_of(run.estimator, vector) if self._plan else None
            Auditor(may_drop=False)(goal, True)
            self._warn(about_bias(goal))
        return np.asarray(rows)

    def _simulated_in_graph(self, key: jax.Array, leaves: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        batch, floats = self.batch, [jnp.asarray(leaf, float) for leaf in leaves]

        def simulate(simulator: Simulator, inputs: Inputs) -> GroupSums:
            return replace(simulator, groups=BATCH_GROUPS)(inputs)

        def lane(given: PyTree) -> PyTree:
            vector, key = given
            bandwidths = batch.first_bandwidths(vector, key, simulate)
            inputs = batch.inputs(vector, key, 0, bandwidths)
            return batch.rows(inputs, simulate(batch.simulator, inputs))

        vector = jnp.concatenate([jnp.zeros(0), *(leaf.ravel() for leaf in floats)])
        finished = vectorised(lane, batch.width, self._platform)((vector, key))
        rows, is_faulty = finished.results
        for leaf, rounded in zip(leaves, floats, strict=True):  # float32 cannot hold every integer
            is_faulty |= jnp.issubdtype(leaf.dtype, jnp.integer) and (rounded.astype(leaf.dtype) != leaf).any()
        is_faulty |= finished.endless is not None and finished.endless != 0
        return jnp.where(is_faulty, jnp.nan, rows), is_faulty


def _task(replication: Replication, samples: int, is_cpu: bool) -> Task:
    """Each lane runs a fixed number of cycles, so that the batch has the samples that were asked for."""
    if not isinstance(replication.scheme, Cycles):
        return Task(0, samples)
    most_cycles = CYCLES_IN_A_LANE if is_cpu else CYCLES_ON_AN_ACCELERATOR
    lanes = min(samples, max(FEWEST_CYCLE_LANES, 2 ** (samples // most_cycles).bit_length()))
    return Task(0, lanes, cycles=-(-samples // lanes))


def _require_precision(batch: Batch) -> None:
    """In the caller's float32, a weighted CDF cannot be told from 1 in a far tail."""
    tails = [min(level, 1 - level) for level in batch.estimator.bound_study.quantiles if level]
    if batch.replication.tilt and min(tails, default=1) < 1e3 * jnp.finfo(jnp.result_type(float)).eps:
        raise InputError("under XLA, a quantile or CVaR so far in the tail needs float64: set jax_enable_x64.")


def _about_small_batches(batch: Batch) -> Iterator[str]:
    """The biases that no average over calls removes."""
    estimator, samples = batch.estimator, batch.samples
    advice = "An average over many calls keeps that bias; take more samples in each."
    if samples < FEW_FOR_WINDOWS:
        windowed = estimator.reads_quantile | (estimator.convergence > 2)
        yield from listed(
            estimator.labels,
            windowed,
            f"biased in a batch of {samples:,} samples, which also has to place a quantile or a window. {advice}",
        )
    if samples < FEW_FOR_RATIOS:
        curved = {name for name, measure in estimator.measures.items() if not measure.is_one_mean}
        curved.update(estimator.bound_study.derived)
        is_ratio = isinstance(batch.replication.scheme, Cycles) or batch.replication.tilt is not None
        rows = np.array([is_ratio or name in curved for name, _ in estimator.rows]) & ~estimator.reads_quantile
        yield from listed(
            estimator.labels,
            rows,
            f"slightly biased in a batch of {samples} samples, since it is not linear in their means. {advice}",
        )
