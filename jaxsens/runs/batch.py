"""One estimate from a fixed number of samples: a call of `expectation`'s function, or an iteration of `optimize`.

The same code runs on the host, with NumPy arrays, and inside a JAX computation. Only the `simulate` that it is given
differs: `Batch.on_workers`, or the simulator itself.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Whole, namespace
from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.schemes import Cycles
from jaxsens.engine.simulator import MANY_DERIVATIVES, GroupSums, Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.errors import MethodError, SimulationError, UnstableError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import MethodRejected
from jaxsens.runs.bandwidths import centred, locate_quantiles, select_bandwidths
from jaxsens.runs.launcher import Launcher, NeedsForward, NeedsRoom
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session
from jaxsens.stats import histogram
from jaxsens.stats.groups import GROUPS, influences, leaving_out
from jaxsens.stats.histogram import Histograms
from jaxsens.stats.windows import Bandwidths, Location
from jaxsens.tuning import BATCH_GROUPS, BATCH_PASSES, BRIEF, WORTH_SHARING

_Result = TypeVar("_Result")
Simulate = Callable[[Simulator, Inputs], GroupSums]


class Batch:
    """An estimator with the lanes of one batch.

    Args:
        width: The most lanes in a tile under XLA.
        piloted: Whether pilots have compiled the estimator's usual simulator, which then serves if its sums are few.
        reach: Whether a window widens until it holds some paths, so that a plateau has a slope.
    """

    def __init__(
        self,
        estimator: Estimator,
        replication: Replication,
        task: Task,
        session: Session,
        width: int,
        piloted: bool,
        reach: bool = False,
    ) -> None:
        self.estimator = estimator = replace(
            estimator, bound_study=replace(estimator.bound_study, room=replication.room)
        )
        if replication.tilt and not isinstance(replication.scheme, Cycles):  # a weaker tilt makes cycles very long
            replication = replication._replace(tilt=replication.tilt.broadened())
        self.replication, self.task, self.session, self.reach = replication, task, session, reach
        self._compiled: dict[type, Callable[..., Any]] = {}
        self.width = min(
            estimator.width(replication.scheme, session.workers.hardware), 2 ** math.ceil(math.log2(width))
        )
        wide = session.options.precision == "float64"
        simulator = estimator.simulator(replication.scheme, wide, tilt=replication.tilt)
        self.simulator = (
            simulator if piloted and simulator.groups == GROUPS else replace(simulator, groups=BATCH_GROUPS)
        )
        # Windows are placed from values alone. That is worth compiling apart where the derivatives are many.
        self.probe = (
            replace(self.simulator, wrt=())
            if len(estimator.wrt) > MANY_DERIVATIVES and estimator.method.unbiased
            else self.simulator
        )
        self._settings = replication.settings(task, estimator.model_spec)
        self.samples = task.lanes * replication.samples_in_a_lane(task)
        self.seconds = self.samples * replication.sample_seconds(estimator)  # counted

    def inputs(self, vector: Array, key: Array, page: Whole, bandwidths: Bandwidths) -> Inputs:
        page, first, count = (namespace(vector).asarray(x, np.uint32) for x in (page, 0, self.task.lanes))
        return Inputs(vector, key, page, first, count, self._settings, bandwidths, self.estimator.arguments(vector))

    def on_workers(self, simulator: Simulator, inputs: Inputs) -> GroupSums:
        """What `simulator(inputs)` gives, from all the cores or workers that the batch is large enough for."""
        return self.each_on_workers(simulator, [inputs])[0]

    def each_on_workers(self, simulator: Simulator, several: Sequence[Inputs]) -> list[GroupSums]:
        """The same for several inputs, which run side by side."""
        workers, count, seconds = self.session.workers, self.task.lanes, self.seconds * len(several)
        tile, shares = workers.tile_width(simulator, self.width), workers.size if seconds > WORTH_SHARING else 1
        size = tile * math.ceil(count / tile / math.ceil(shares / len(several)))
        firsts = range(0, count, size)
        tasks = [
            one._replace(first=np.uint32(i), count=np.uint32(min(size, count - i))) for one in several for i in firsts
        ]
        parts = workers.map(simulator, tasks, self.width, brief=(len(tasks) == 1 or shares == 1) and seconds < BRIEF)
        regrouped = [part.regrouped(BATCH_GROUPS) for part in parts]
        return [
            functools.reduce(GroupSums.merge, regrouped[first : first + len(firsts)])
            for first in range(0, len(tasks), len(firsts))
        ]

    def first_bandwidths(self, vector: Array, key: Array, simulate: Simulate) -> Bandwidths:
        """Windows from passes over paths of their own, so that they owe nothing to those of the estimate."""
        xp = namespace(vector)
        blank = jax.tree.map(
            lambda x: xp.asarray(x, bool if x.dtype == bool else float), self.estimator.blank_bandwidths()
        )

        def probe(bandwidths: Bandwidths) -> Histograms:
            return simulate(self.probe, self.inputs(vector, key, PILOT // PAGE, bandwidths)).histograms

        if not any(blank):
            return blank  # type: ignore[no-any-return]
        return self.next_bandwidths(*locate_quantiles(self.estimator, blank, probe(blank), probe, BATCH_PASSES - 1))

    def next_bandwidths(self, bandwidths: Bandwidths, histograms: Histograms) -> Bandwidths:
        return self._quickly(_NextBandwidths(self.estimator, self.reach), (bandwidths, histograms))

    def rows(self, inputs: Inputs, sums: GroupSums) -> tuple[Array, Flag]:
        """The estimator's rows, and whether anything makes them wrong."""
        rows, bound_study = _Rows(self.estimator, self.reach), self.estimator.bound_study
        if all(measure.is_one_mean for measure in bound_study.measures.values()) and not bound_study.derived:
            return rows((inputs, sums))  # too little work to be worth compiling
        return self._quickly(rows, (inputs, sums))

    def _quickly(self, function: Callable[[PyTree], _Result], given: PyTree) -> _Result:
        """On the host it is compiled, since its many small operations would take as long as a small batch."""
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
            return function(given)
        if type(function) not in self._compiled:
            self._compiled[type(function)] = self.session.workers.compiled_here(function, given, 1)
        return self._compiled[type(function)](given)  # type: ignore[no-any-return]

    def as_run(self, inputs: Inputs, sums: GroupSums) -> Run:
        """The batch in the form that the diagnostics read. What they run besides uses the same simulator."""
        options = replace(self.session.options, samples=None, groups=self.simulator.groups)
        session, vector = self.session.spawn(options, math.inf), np.asarray(inputs.vector)
        run = Run(self.estimator, session, vector, pilot=lambda _: self.replication, replication=self.replication)
        probed = (sums.samples, sums.histograms) if any(inputs.bandwidths) else None
        run.state = replace(run.state, group_sums=sums, bandwidths=inputs.bandwidths, probed=probed)
        return run

    def raise_fault(self, inputs: Inputs, sums: GroupSums) -> None:
        """Raise the error that names what made these sums faulty."""
        launcher = Launcher(self.estimator, self.session, [np.asarray(inputs.vector)])
        remedy = "pass at=params or a plan, so that a pilot can"
        try:
            launcher.inspect(
                launcher.checked(self.simulator, inputs, sums), inputs.bandwidths, self.replication, inputs
            )
        except MethodRejected as fault:
            raise MethodError(f"method {self.estimator.method.name} is not valid here: {fault}.") from None
        except NeedsRoom:
            raise SimulationError(f"the model's buffers overflowed; {remedy} size them.") from None
        except NeedsForward:
            raise SimulationError(f"a derivative is NaN in reverse mode; {remedy} try forward mode.") from None
        except UnstableError as error:
            raise UnstableError(
                f"{error} If it is stable but seldom returns to its initial state, {remedy} find another way to run it."
            ) from None
        raise SimulationError("a measure has no finite estimate from these samples; take more.")


@dataclass(frozen=True)
class _NextBandwidths:
    """From one batch's windows and histograms to the windows of the next, as a function that can be compiled."""

    estimator: Estimator
    reach: bool

    def __call__(self, given: tuple[Bandwidths, Histograms]) -> Bandwidths:
        selected = centred(self.estimator, select_bandwidths(self.estimator, *given, 1.0, self.reach))
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), selected, given[0])  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _Rows:
    """From a batch's sums to its rows, as a function that can be compiled.

    The jackknife over two halves of the lanes takes out the bias of order 1/n, as of a ratio. It leaves the centred
    likelihood ratio exactly unbiased. A quantile is not smooth in the sums, so its rows are left as they are.
    """

    estimator: Estimator
    reach: bool

    def __call__(self, given: tuple[Inputs, GroupSums]) -> tuple[Array, Flag]:
        inputs, sums = given
        estimator, bandwidths, xp = self.estimator, inputs.bandwidths, namespace(inputs.vector)
        # A window that reaches is wanted for its direction alone, so an atom in it is no fault.
        faults = estimator.faults(sums, estimator.blank_bandwidths() if self.reach else bandwidths)
        is_faulty = xp.array([~sums.sound, *(xp.any(fault.found) for fault in faults)]).any()
        locations = [
            Location(windows[0], histogram.quantiles(seen[0], level)) if level else None
            for level, windows, seen in zip(
                estimator.bound_study.quantiles[:-1], bandwidths, sums.histograms, strict=False
            )
        ]
        halves = sums._replace(sums={MAIN: sums.sums[MAIN]}).regrouped(2)
        cases = estimator.rows_from(leaving_out(halves.sums[MAIN]), inputs.arguments, locations, inputs.vector)
        corrected = cases[:, 0] + influences(cases, halves.lanes / halves.lanes.sum()).sum(-1)
        rows = xp.where(estimator.reads_quantile | ~xp.isfinite(corrected), cases[:, 0], corrected)
        return rows, is_faulty | ~xp.isfinite(rows).all()
