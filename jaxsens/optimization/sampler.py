"""The batches of one stage, which each iteration runs at its own points and on fresh lanes."""

from collections.abc import Sequence

import numpy as np

from jaxsens.engine.uniforms import seed_key
from jaxsens.estimators.estimator import Estimator
from jaxsens.optimization.batches import tiled
from jaxsens.runs.batch import Batch
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Bandwidths
from jaxsens.tuning import BATCH_PASSES


def has_windows(estimators: Sequence[Estimator]) -> bool:
    return any(any(estimator.blank_bandwidths()) for estimator in estimators)


class Sampler:
    """A batch for each estimator, to run at so many `points`. On an accelerator it `may_grow` to fill the device."""

    def __init__(
        self,
        estimators: Sequence[tuple[Estimator, Replication]],
        tasks: Sequence[Task],
        points: int,
        session: Session,
        may_grow: bool,
    ) -> None:
        self.points, self._session, self._key = points, session, seed_key(session.options.seed)
        self._batches, self._windows = list[Batch](), list[Bandwidths]()
        self.seconds, self.overflowed = 0.0, False  # the counted work of an iteration; whether buffers were too small
        for (estimator, replication), task in zip(estimators, tasks, strict=True):
            # What an accelerator adds to the batch is taken to be free.
            samples = points * task.lanes * replication.samples_in_a_lane(task)
            self.seconds += samples * replication.sample_seconds(estimator)
            task, width = tiled(estimator, replication, task, session.workers.hardware, may_grow)
            with session.workers.compiling():
                self._batches.append(Batch(estimator, replication, task, session, width, piloted=True, reach=True))
        at_a_point = sum(batch.samples for batch in self._batches)
        passes = max(BATCH_PASSES if any(one.bound_study.quantiles) else has_windows([one]) for one, _ in estimators)
        self.samples, self.samples_for_windows = points * at_a_point, passes * at_a_point

    def place_windows(self, vector: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            self._windows = [batch.first_bandwidths(vector, self._key, batch.on_workers) for batch in self._batches]
        self._session.meter.samples += self.samples_for_windows

    def rows(self, vectors: Sequence[np.ndarray], iteration: int) -> np.ndarray:
        """For each vector of parameters, the rows of all the estimators; NaN where the model failed.

        The histograms of the last vector place the next iteration's windows.
        """
        page, tables = PILOT // PAGE + 1 + iteration, []  # of lanes that no other iteration has
        for place, (batch, windows) in enumerate(zip(self._batches, self._windows, strict=True)):
            inputs = [batch.inputs(vector, self._key, page, windows) for vector in vectors]
            sums = batch.each_on_workers(batch.simulator, inputs)
            with np.errstate(all="ignore"):
                rows, is_faulty = map(np.array, zip(*map(batch.rows, inputs, sums), strict=True))
                if any(windows) and not is_faulty[-1]:
                    self._windows[place] = batch.next_bandwidths(windows, sums[-1].histograms)
            tables.append(np.where(is_faulty[:, None], np.nan, rows))
            self.overflowed |= any(one.has("room") for one in sums)
        self._session.meter.samples += self.samples // self.points * len(vectors)
        return np.concatenate(tables, 1)
