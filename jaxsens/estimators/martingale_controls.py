"""The likelihood ratio for a chain's final measures, with martingale controls to reduce its variance.

A martingale control M is the count of one transition in one stretch of time, less the integral of its rate. It
has mean zero at every θ, so Z = M S + dM/dθ has too, where S is the score (Henderson and Glynn, 2002, use such
martingales for values). A final output Y is nearly a sum of b M over the controls, and the estimate becomes

    (Y - Ȳ) S - Σ b Z = (Y - Ȳ - Σ b M) S - Σ b dM/dθ,

in which the score, whose variance grows with the path, meets only what is left of Y. Any b leaves it unbiased, unless
it was fitted to the same paths. So each group takes its b from the half of the groups that follow it round a circle.
No two groups then use each other, which leaves their errors uncorrelated, as the jackknife needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.engine.derivatives import Forward
from jaxsens.engine.estimator_step import MAIN, EstimatorStep, StepContext, StepResult, Sums
from jaxsens.engine.lanes import LANES
from jaxsens.engine.path import Path, Process
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.engine.simulator import side_by_side
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.lr import LR
from jaxsens.estimators.surrogates import Blocks, Surrogates
from jaxsens.horizons import Time
from jaxsens.stats.groups import Totals

_TABLE, _MOMENTS, _SQUARES, _CONTROLS = "surprises", "surprise moments", "squared outputs", "surprise controls"
_STRETCHES = 24  # before a single time
_FEWEST_FIRINGS = 30  # to fit a b from


class _Plan(NamedTuple):
    """The outputs to control, and the division of time into stretches, each with one martingale per transition."""

    columns: tuple[int, ...]  # of the final measures' amounts
    readings: tuple[int, ...]  # for each, which of the times it is read at
    edges: tuple[float, ...]  # where each stretch ends
    each: int  # stretches between one time and the next

    @classmethod
    def of(cls, estimator: Estimator) -> "_Plan":
        """Plan the controls. Stretches shorten towards each time, as outputs depend most on the recent past."""
        horizon, time_by_column = estimator.bound_study.study.horizon, dict[int, float]()
        for part, span in zip(estimator.parts, estimator.spans, strict=False):
            if isinstance(horizon, Time) and part.measure.is_final and part.measure.quantile is None and part.time != 0:
                time_by_column |= dict.fromkeys(
                    range(span.start + span.step, span.stop, span.step), part.time or horizon.end
                )
        times = sorted(set(time_by_column.values()))
        each = math.ceil(_STRETCHES / math.sqrt(len(times) or 1))
        to_go = np.linspace(1, 0, each + 1)[1:] ** 2
        edges = [
            end - (end - start) * share for start, end in zip([0.0, *times], times, strict=False) for share in to_go
        ]
        return cls(
            tuple(time_by_column), tuple(map(times.index, time_by_column.values())), tuple(map(float, edges)), each
        )

    @property
    def times(self) -> int:
        return len(self.edges) // self.each


@dataclass(frozen=True)
class ControlledLR(LR):
    """The likelihood ratio with martingale control variates for a chain's final measures.

    `auto` tries it where paths are long, and the transitions and parameters few.
    """

    @property
    def key(self) -> str:
        return "lr with controls"

    def notes(self, estimator: Estimator) -> Sequence[str]:
        return ["The likelihood ratio of final measures is controlled by the counts of the chain's transitions."]

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        plain = super().estimator_step(estimator, scheme)
        assert isinstance(plain, Surrogates)
        return _WithMartingales(plain, _Plan.of(estimator))

    def differentiation(self, estimator: Estimator) -> Forward:
        return Forward()

    def more_sums(self, estimator: Estimator) -> int:
        plan = _Plan.of(estimator)
        return (
            len(plan.edges) * estimator.model_spec.martingales * (len(plan.columns) + plan.times * len(estimator.wrt))
        )

    def cost(self, estimator: Estimator) -> float:
        return 1.5 * super().cost(estimator)

    def refined(self, estimator: Estimator, groups: Totals, whole: Totals) -> Totals:
        plan, main = _Plan.of(estimator), groups[MAIN].copy()
        outputs, lanes = whole[MAIN][:, 0, plan.columns], whole["lanes"]
        slopes = _slopes(*map(_of_followers, (lanes, outputs, whole[_SQUARES][..., 0], whole[_MOMENTS][..., 0])))
        controls = groups[_CONTROLS][..., 0][:, plan.readings]
        main[:, 1:, plan.columns] -= np.einsum("gcs,gcps->gpc", slopes, controls)
        return {name: sums for name, sums in groups.items() if name not in (_MOMENTS, _SQUARES, _CONTROLS)} | {
            MAIN: main
        }


def _of_followers(groups: np.ndarray) -> np.ndarray:
    """For each group, the total of those that follow it, to just under half way round."""
    count, totals = len(groups), np.concatenate([groups, groups]).cumsum(0)
    return totals[(count - 1) // 2 :][:count] - totals[:count]


def _slopes(paths: np.ndarray, outputs: np.ndarray, squares: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The control coefficients b, by group, column and martingale.

    The martingales are uncorrelated, so each is fitted alone. A b that does not stand out from its own error would
    add more noise than it removes, and is shrunk to zero.
    """
    paths = np.maximum(paths, 1)[:, None]
    means, totals, firings = outputs / paths, moments[:, None, -2], moments[:, None, -1]
    variances = np.maximum(squares / paths - means**2, 0)[..., None]
    products = np.where(firings >= _FEWEST_FIRINGS, moments[:, :-2] - means[..., None] * totals, 0.0)
    kept = 1 - 1.5 * variances * firings / np.where(products != 0, products, 1.0) ** 2
    return np.asarray(np.maximum(kept, 0) * products / np.maximum(firings, _FEWEST_FIRINGS))


class _Memory(NamedTuple):
    """What a path carries between steps: its score, and its martingale controls in the present and past stretches."""

    scores: Blocks
    stretch: jax.Array
    edge: jax.Array  # where it ends
    martingales: list[jax.Array]  # in it so far
    table: jax.Array  # by stretch, as it ended: its martingale controls, and then the path's whole score

    @property
    def filed(self) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            self.table, jnp.stack([*self.martingales, *self.scores]), self.stretch, 0
        )


@dataclass(frozen=True)
class _WithMartingales(EstimatorStep):
    """The likelihood ratio's estimator step, extended to accumulate the martingale controls in each stretch of time."""

    scores: Surrogates
    plan: _Plan

    def start(self, process: Process, path: Path, arguments: PyTree) -> _Memory:
        zeros, first = [jnp.zeros(())] * process.model_spec.martingales, jnp.asarray(self.plan.edges[0], float)
        table = jnp.zeros((len(self.plan.edges), len(zeros) + 1))
        return _Memory(self.scores.start(process, path, arguments), jnp.int32(0), first, zeros, table)

    def step(self, process: Process, path: Path, memory: _Memory, place: StepContext) -> StepResult:
        """A step belongs to the stretch in which it starts, so that no draw of its own has a say in that."""
        clock = jnp.asarray(path.clock)

        def move_on(now: _Memory) -> _Memory:
            passed, edges = clock >= now.edge, jnp.asarray([*self.plan.edges[:-1], np.inf])
            stretch, martingales = (
                now.stretch + passed,
                [jnp.where(passed, 0.0, martingale) for martingale in now.martingales],
            )
            return _Memory(now.scores, stretch, edges[stretch], martingales, now.filed)

        filed = jax.lax.while_loop(lambda now: jax.lax.pmax(clock >= now.edge, LANES), move_on, memory)
        result = self.scores.step(process, path, memory.scores, place)
        pairs = zip(filed.martingales, result.move.drawing.martingales(), strict=True)
        martingales = [old + jnp.where(result.move.going, new, 0.0) for old, new in pairs]
        return result._replace(memory=filed._replace(scores=result.memory, martingales=martingales))

    def last_sums(self, memory: _Memory) -> Sums:
        """The last step may span several stretches."""
        table, reached = memory.filed, np.arange(len(memory.table)) <= memory.stretch
        scores = jnp.where(reached, table[:, -1], memory.scores[0])[self.plan.each - 1 :: self.plan.each]
        return self.scores.last_sums(memory.scores) | {_TABLE: [table[:, :-1], scores]}

    def judged(self, sums: Sums) -> Sums:
        sums, plan = self.scores.judged(sums), self.plan
        table, scores = sums[_TABLE]
        martingales, outputs = table.reshape(len(table), -1), side_by_side(sums[MAIN])[0, np.array(plan.columns)]
        before = np.arange(plan.times)[:, None] >= np.arange(martingales.shape[1]) // (plan.each * table.shape[2])
        controls = (scores[1:].T[..., None] * martingales[0] + martingales[1:]) * before[:, None]
        moments = jnp.concatenate([jnp.append(outputs, 1.0)[:, None] * martingales[0], martingales[:1] ** 2])
        rest = {name: arrays for name, arrays in sums.items() if name != _TABLE}
        return rest | {_MOMENTS: [moments], _SQUARES: [outputs**2], _CONTROLS: [controls]}
