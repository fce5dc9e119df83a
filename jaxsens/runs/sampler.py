"""An estimator at a fixed sample size, wholly inside a JAX computation: for `expectation` and `optimize`."""

import functools
import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Whole, namespace
from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.hardware import Hardware
from jaxsens.engine.schemes import Cycles, SchemeSettings
from jaxsens.engine.simulator import GroupSums, Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.errors import MethodError, SimulationError, UnstableError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import MethodRejected
from jaxsens.runs.bandwidths import select_bandwidths
from jaxsens.runs.launcher import Launcher, NeedsForward, NeedsRoom
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.session import Options, Session
from jaxsens.runs.workers import Workers, cores
from jaxsens.stats import histogram
from jaxsens.stats.windows import Bandwidths, Location, recentre


@dataclass(frozen=True)
class Sampler:
    estimator: Estimator
    simulator: Simulator
    reach: bool = False  # whether a window widens until it holds some paths, so that a plateau has a slope

    @classmethod
    def of(cls, estimator: Estimator, replication: Replication, wide: bool = False) -> "Sampler":
        estimator = replace(estimator, bound_study=replace(estimator.bound_study, room=replication.room))
        scheme = estimator.cycles if isinstance(replication.scheme, Cycles) else replication.scheme
        # Each half of the lanes is centred by the other's mean, which leaves the likelihood ratio unbiased.
        # The same halves take the bias out of what is not linear in the means.
        groups = 1 if estimator.method.pathwise and not isinstance(scheme, Cycles) and not _curved(estimator) else 2
        return cls(estimator, estimator.simulator(scheme, wide, groups=groups))

    def width(self, lanes: int, hardware: Hardware) -> int:
        """Of a tile under XLA, for runs of so many lanes."""
        return min(self.estimator.width(self.simulator.spec.scheme, hardware), 2 ** math.ceil(math.log2(lanes)))

    @property
    def passes(self) -> int:
        """How many runs it takes to place the windows. Each brings a quantile's ten times nearer."""
        has_quantile = any(measure.quantile for measure in self.estimator.measures.values())
        return 3 if has_quantile else int(any(self.estimator.blank_bandwidths()))

    def inputs(
        self, vector: Array, key: Array, settings: SchemeSettings, count: Whole, page: Whole, bandwidths: Bandwidths
    ) -> Inputs:
        page, first, count = (namespace(vector).asarray(x, np.uint32) for x in (page, 0, count))
        return Inputs(vector, key, page, first, count, settings, bandwidths, self.estimator.arguments(vector))

    def tally_by(self, workers: Workers, inputs: Inputs, width: int) -> GroupSums:
        """What `simulator(inputs)` gives, from every core. It runs the pilots' simulator, so nothing is compiled."""
        simulator = self.estimator.simulator(self.simulator.spec.scheme, self.simulator.spec.wide)
        tile, count = workers.tile_width(simulator, width), int(inputs.count)
        size = tile * math.ceil(count / tile / cores())
        tasks = [
            inputs._replace(first=np.uint32(i), count=np.uint32(min(size, count - i))) for i in range(0, count, size)
        ]
        return functools.reduce(
            GroupSums.merge, (own.regrouped(self.simulator.groups) for own in workers.map(simulator, tasks, width))
        )

    def bandwidths(self, vector: Array, key: Array, settings: SchemeSettings, count: Whole) -> Bandwidths:
        """Windows from passes over paths of their own."""
        bandwidths = jax.tree.map(
            lambda x: jnp.asarray(x, bool if x.dtype == bool else float), self.estimator.blank_bandwidths()
        )

        def look(_: jax.Array, bandwidths: Bandwidths) -> Bandwidths:
            return self.refocus(
                bandwidths, self.simulator(self.inputs(vector, key, settings, count, PILOT // PAGE, bandwidths))
            )

        return jax.lax.fori_loop(0, self.passes, look, bandwidths) if self.passes else bandwidths

    def refocus(self, bandwidths: Bandwidths, group_sums: GroupSums) -> Bandwidths:
        aimed = select_bandwidths(self.estimator, bandwidths, group_sums.histograms, 1.0, self.reach)
        pairs = zip(aimed, self.estimator.bound_study.quantiles, strict=False)
        aimed = [[recentre(own[0])] if level else own for own, level in pairs]
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), aimed, bandwidths)

    def rows(self, inputs: Inputs, group_sums: GroupSums) -> tuple[jax.Array, jax.Array]:
        """The estimator's rows, and whether anything makes them wrong."""
        estimator, bandwidths = self.estimator, inputs.bandwidths
        # A window that reaches is wanted for its direction alone, so an atom in it is no fault.
        judged = estimator.blank_bandwidths() if self.reach else bandwidths
        fault = jnp.array(
            [~group_sums.sound, *(jnp.any(own.found) for own in estimator.faults(group_sums, judged))]
        ).any()
        locations = [
            Location(windows[0], histogram.quantiles(seen[0], level)) if level else None
            for level, windows, seen in zip(
                estimator.bound_study.quantiles[:-1], bandwidths, group_sums.histograms, strict=False
            )
        ]
        halves = group_sums.sums[MAIN]
        totals = halves.sum(0, keepdims=True)
        cases = totals if len(halves) == 1 else jnp.concatenate([totals, halves])
        rows = jnp.asarray(estimator.rows_from(cases, inputs.arguments, locations, inputs.vector))
        whole = rows[:, 0]
        if len(halves) == 2:
            corrected = 2 * whole - rows[:, 1:] @ (group_sums.lanes / group_sums.lanes.sum())
            tails, curved = _with_quantiles(estimator), _curved(estimator)
            plain = np.array([name in tails or not (term or name in curved) for name, term in estimator.rows])
            whole = jnp.where(plain | ~jnp.isfinite(corrected), whole, corrected)
        return whole, fault | ~jnp.isfinite(whole).all()


def _with_quantiles(estimator: Estimator) -> set[str]:
    bound_study = estimator.bound_study
    return {
        name
        for name, *_ in estimator.parts
        if any(bound_study.measures[own].quantile for own in bound_study.inputs(name))
    }


def _curved(estimator: Estimator) -> set[str]:
    others = {name for name, measure in estimator.measures.items() if not measure.is_one_mean}
    return others.union(estimator.bound_study.derived) - _with_quantiles(estimator)


def raise_fault(sampler: Sampler, replication: Replication, task: Task, vector: np.ndarray, key: np.ndarray) -> None:
    """Run the same lanes outside the trace, where a fault can be named."""
    seed = int(key[0]) << 32 | int(key[1])
    launcher = Launcher(sampler.estimator, Session(Options(seed=seed)), [vector])
    try:
        for group_sums in launcher.all_group_sums(
            replication._replace(scheme=sampler.simulator.spec.scheme), [task], sampler.estimator.blank_bandwidths()
        ):
            bandwidths = select_bandwidths(
                sampler.estimator, sampler.estimator.blank_bandwidths(), group_sums.histograms, 1.0
            )
            sampler.estimator.inspect(group_sums, bandwidths)
    except MethodRejected as fault:
        raise MethodError(f"method {sampler.estimator.method.name} is not valid here: {fault}.") from None
    except NeedsRoom:
        raise SimulationError(
            "the model's buffers overflowed; pass at=params, so that a pilot can size them."
        ) from None
    except NeedsForward:
        raise SimulationError(
            "a derivative is NaN in reverse mode; pass at=params, so that a pilot can try forward mode."
        ) from None
    except UnstableError as error:
        raise UnstableError(
            f"{error} If it is stable but seldom returns to its initial state, pass at=params."
        ) from None
    raise SimulationError("a measure has no finite estimate from these samples; take more.")
