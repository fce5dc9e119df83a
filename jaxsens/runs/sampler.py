"""An estimator at a fixed sample size, wholly inside a JAX computation: for `expectation` and `optimize`."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.engine.design import Inputs
from jaxsens.engine.gates import Cycles, Pace
from jaxsens.engine.simulator import Kernel, Tally
from jaxsens.errors import MethodError, SimulationError, UnstableError
from jaxsens.estimators.choice import Vetoed
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.kernel import recentre
from jaxsens.estimators.tails import Location
from jaxsens.runs.focusing import aim_all
from jaxsens.runs.launcher import PAGE, PILOT, Launcher, NeedsRoom, Regime, Task
from jaxsens.runs.session import Options, Session
from jaxsens.stats import histogram


@dataclass(frozen=True)
class Sampler:
    estimator: Estimator
    kernel: Kernel
    reach: bool = False  # whether a window widens until it holds some paths, so that a plateau has a slope

    @classmethod
    def of(cls, estimator: Estimator, regime: Regime, wide: bool = False) -> "Sampler":
        estimator = replace(estimator, subject=replace(estimator.subject, room=regime.room))
        gate = estimator.cycles if isinstance(regime.gate, Cycles) else regime.gate
        # Each half of the lanes is centred by the other's mean, which leaves the likelihood ratio unbiased.
        groups = 1 if estimator.method.pathwise and not isinstance(gate, Cycles) else 2
        return cls(estimator, estimator.kernel(gate, wide, groups=groups))

    def width(self, lanes: int, device: jax.Device) -> int:
        """Of a tile under XLA, for runs of so many lanes."""
        return min(self.estimator.width(self.kernel.design.gate, device), 2 ** math.ceil(math.log2(lanes)))

    @property
    def passes(self) -> int:
        """How many runs it takes to place the windows. Each brings a quantile's ten times nearer."""
        return (
            3 if any(level is not None for level in self.estimator.levels) else int(any(self.estimator.blank_focus()))
        )

    def tally(self, vector: Any, key: Any, pace: Pace, count: Any, page: Any, focus: Any) -> Tally:
        page, first, count = (jnp.asarray(x, jnp.uint32) for x in (page, 0, count))
        return self.kernel(Inputs(vector, key, page, first, count, pace, focus, self.estimator.extra(vector)))

    def focus(self, vector: Any, key: Any, pace: Pace, count: Any) -> Any:
        """Windows from passes over paths of their own."""
        focus = jax.tree.map(lambda x: jnp.asarray(x, bool if x.dtype == bool else float), self.estimator.blank_focus())

        def look(_: Any, focus: Any) -> Any:
            return self.refocus(focus, self.tally(vector, key, pace, count, PILOT // PAGE, focus))

        return jax.lax.fori_loop(0, self.passes, look, focus) if self.passes else focus

    def refocus(self, focus: Any, tally: Tally) -> Any:
        aimed = aim_all(self.estimator, focus, tally.histograms, 1.0, self.reach)
        aimed = [
            own if level is None else [recentre(own[0])]
            for own, level in zip(aimed, self.estimator.levels, strict=True)
        ]
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), aimed, focus)

    def rows(
        self, vector: Any, key: Any, pace: Pace, count: Any, page: Any, focus: Any
    ) -> tuple[jax.Array, Tally, Any]:
        """The estimator's rows, its tally, and whether anything makes them wrong."""
        estimator, tally = self.estimator, self.tally(vector, key, pace, count, page, focus)
        halves, extra, locations = tally.sums["main"], estimator.extra(vector), {}
        fault = ~tally.sound | (tally.at_edge.any() if "edge" in tally.sums else False)
        fault |= estimator.fails_to_regenerate(tally)
        for name, level, windows, seen in zip(
            estimator.subject.measures, estimator.levels, focus, tally.histograms, strict=True
        ):
            if level is not None:
                locations[name] = Location(histogram.quantiles(seen[0], level), 0.0, 0.0)
            for window in windows if level is None and not self.reach else ():
                fault |= window.atom
        totals = halves.sum(0, keepdims=True)
        rows = estimator.statistic(
            totals if len(halves) == 1 else jnp.concatenate([totals, halves]), extra, focus, locations
        )
        whole = rows[:, 0]
        if len(halves) == 2:
            corrected = 2 * whole - rows[:, 1:] @ (tally.lanes / tally.lanes.sum())
            plain = np.array([not term or name in locations for name, term in estimator.rows])
            whole = jnp.where(plain | ~jnp.isfinite(corrected), whole, corrected)
        return whole, tally, fault | ~jnp.isfinite(whole).all()


def raise_fault(sampler: Sampler, regime: Regime, task: Task, vector: np.ndarray, key: np.ndarray) -> None:
    """Run the same lanes outside the trace, where a fault can be named."""
    seed = int(key[0]) << 32 | int(key[1])
    launcher = Launcher(sampler.estimator, Session(Options(seed=seed)), [vector])
    try:
        for tally in launcher.tallies(regime._replace(gate=sampler.kernel.design.gate), [task]):
            sampler.estimator.inspect(tally, launcher.veto)
            for own, level in zip(tally.histograms, sampler.estimator.levels, strict=True):
                if level is None and any(histogram.shares(seen)[1] > 0 for seen in own):
                    raise launcher.veto(("kernel",), "the quantity has an atom at the level; use method lr")
    except Vetoed as fault:
        raise MethodError(f"method {sampler.estimator.method.name} is not valid here: {fault}.") from None
    except NeedsRoom:
        raise SimulationError(
            "the model's buffers overflowed; pass at=params, so that a pilot can size them."
        ) from None
    except UnstableError as error:
        raise UnstableError(
            f"{error} If it is stable but seldom returns to its initial state, pass at=params."
        ) from None
    raise SimulationError("a measure has no finite estimate from these samples; take more.")
