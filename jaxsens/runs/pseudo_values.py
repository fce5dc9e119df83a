"""Each sample of a finished run by itself, as Tukey's pseudo-values: n g(all samples) - (n - 1) g(all but this one).

For a plain mean these are the samples' own numbers. A run keeps only sums by group, so its lanes are run again, so few
at a time that each is a group of its own. A lane that holds several samples is stopped after each in turn.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.schemes import FOREVER, Cycles
from jaxsens.progress import Status
from jaxsens.runs.replication import Task
from jaxsens.runs.run import Run
from jaxsens.stats.windows import Bandwidths


def has_whole_lanes(run: Run) -> bool:
    """Whether a lane cannot be split, since its cycles at the points of a finite difference do not line up."""
    return isinstance(run.replication.scheme, Cycles) and not run.estimator.method.unbiased


def pseudo_values(run: Run, most: float = math.inf) -> np.ndarray:
    """An array (row, sample) of all the run's samples, or of about the first `most`."""
    sample, totals = run.sample, run.sample.groups[MAIN].sum(0, keepdims=True)
    count = int(sample.group_sums.lanes.sum()) if has_whole_lanes(run) else run.samples
    pseudo, own, done = list[np.ndarray](), list[np.ndarray](), 0
    with np.errstate(all="ignore"):
        whole = np.asarray(sample.statistic({MAIN: totals}))
        for sums in _sums_by_sample(run):
            pseudo.append(whole + (count - 1) * (whole - np.asarray(sample.statistic({MAIN: totals - sums}))))
            own.append(np.asarray(sample.statistic({MAIN: sums})))
            if (done := done + len(sums)) >= most:
                break
            run.session.report(lambda: Status(f"{done:,} of {count:,} samples one by one", done / count))
        values, alone = np.concatenate(pseudo, 1), np.concatenate(own, 1)
        is_plain = (abs(alone - values) <= 1e-7 * abs(values).max(1, keepdims=True)).all(1)
    if done == count:  # the estimate's own jackknife leaves out groups, and so differs by a term of order 1 / n
        values += (sample.summary.estimate - values.mean(1))[:, None]
    return np.where(is_plain[:, None], alone, values)  # the same numbers, without the rounding


def _sums_by_sample(run: Run) -> Iterator[np.ndarray]:
    """Arrays (sample, term, column)."""
    groups = len(run.sample.group_sums.lanes)
    for task, bandwidths in run.finished:
        end = task.first + task.lanes
        starts = [task.first, *range(task.first // groups * groups + groups, end, groups)]
        for first, stop in zip(starts, [*starts[1:], end], strict=True):
            yield from _of_lanes(run, task._replace(first=first, lanes=stop - first), bandwidths)


def _of_lanes(run: Run, task: Task, bandwidths: Bandwidths) -> Iterator[np.ndarray]:
    launcher, replication, sample = run.launcher, run.replication, run.sample
    is_one_sample = task.cycles == FOREVER or has_whole_lanes(run)
    stages = [task] if is_one_sample else [task._replace(cycles=count) for count in range(1, task.cycles + 1)]
    inputs = [launcher.inputs(replication, stage, bandwidths) for stage in stages]
    sums_before, samples_before = np.zeros(()), 0
    for found in run.session.workers.map(launcher.simulator(replication), inputs, launcher.width(replication)):
        sums = sample.refined(found)[MAIN][np.asarray(found.lanes) > 0]
        new, samples = sums - sums_before, task.lanes if is_one_sample else int(found.samples)
        if samples > samples_before:  # a lane that had already taken all its steps adds nothing
            changed = np.argsort(-abs(new).sum((1, 2)), kind="stable")[: samples - samples_before]
            yield new[np.sort(changed)]
        sums_before, samples_before = sums, samples
