"""Stage after stage: each coordinate's step adapts to how it moved, and the batches grow as the point settles."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsens.analyses.optimize.problem import Space, Target
from jaxsens.analyses.optimize.stage import LENGTH, Arguments, Carry, Stage, Trail
from jaxsens.engine.gates import Cycles
from jaxsens.engine.uniforms import seed_key
from jaxsens.errors import JaxsensError
from jaxsens.estimators.choice import Cell
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.methods import Method
from jaxsens.horizons import SteadyState
from jaxsens.measures import Probability
from jaxsens.progress import Status
from jaxsens.runs.launcher import FOREVER, MAX_ROOM, Regime, Task, pace_for
from jaxsens.runs.run import Run
from jaxsens.runs.sampler import Sampler
from jaxsens.runs.session import Session

MAX_STAGES = 40
_FIRST_SECONDS, _LAST_SECONDS = 0.03, 0.8  # counted work in a stage
_CALL_SECONDS = 0.25  # counted work between looks at the clock
BUDGET = MAX_STAGES * _LAST_SECONDS
_LEAST_STAGES = 6
_LANES = 256
_CLOSE_ENOUGH = 3e-4  # of a variable's size


@dataclass
class Progress:
    """All that the search needs to go on after a restart."""

    carry: Carry
    scale: np.ndarray
    best: np.ndarray  # the average point of the latest stage
    gradients: np.ndarray  # and its average gradients
    drift: np.ndarray  # from the stage before
    iterations: int = 0
    seconds: float = _FIRST_SECONDS
    room: int = 1
    settled: bool = False
    travelling: bool = True
    rejected: float = 0.0  # the latest stage's share of iterations
    points: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)


@dataclass
class Search:
    space: Space
    targets: Sequence[Target]
    estimators: Sequence[Estimator]
    assignment: Mapping[Cell, Method]
    optimizer: Any
    vector: np.ndarray
    session: Session
    batch: int | None

    def __post_init__(self) -> None:
        self._stage = functools.cache(
            lambda own: Stage(self.space, tuple(self.targets), own, self.assignment, self.optimizer)
        )
        self._regimes: list[Regime] = []
        self._allowance, self._most = math.inf, 0  # counted seconds; iterations that were asked for

    def start(self, point: np.ndarray) -> Progress:
        gradients = np.zeros((len(self.targets), len(point)))
        return Progress(self._stage(()).start(point), self.space.scale(point), point, gradients, 0 * point)

    def run(self, progress: Progress, iterations: int | None, after_stage: Callable[[Progress], Progress]) -> Progress:
        """Run stages until the point settles, or for so many iterations. Ctrl-C keeps the last whole stage."""
        most, self._most = iterations or MAX_STAGES * LENGTH, iterations or 0
        if iterations is None and self.session.options.max_seconds is None:
            self._allowance = BUDGET
        try:
            while progress.iterations < most and not (progress.settled and iterations is None):
                if progress.iterations and self._must_stop():
                    break
                progress = after_stage(self._advance(progress, min(LENGTH, most - progress.iterations)))
        except KeyboardInterrupt:
            self.session.interrupted = True
        return progress

    def _must_stop(self) -> bool:
        return self.session.out_of_time or self._allowance <= 0

    def _describe(self, progress: Progress, trail: Trail) -> Status:
        taken, latest = progress.iterations + len(trail.values), trail.values[~trail.rejected].mean(0)
        values = [f"{target.measure} {value:.5g}" for target, value in zip(self.targets, latest, strict=True)]
        stages = max(math.log2(_LAST_SECONDS / progress.seconds), 1)  # at the least, before the batches are full
        planned = self._most or max(progress.iterations + LENGTH * stages, LENGTH * _LEAST_STAGES)
        return Status(", ".join([f"iteration {taken:,}", *values]), taken / planned)

    def _advance(self, progress: Progress, iterations: int) -> Progress:
        """One stage, in calls short enough to stop between."""
        progress = self._survey(progress)
        stage, given, width, seconds = self._prepare(progress)
        trail, done = None, 0
        while done < iterations and not (done and self._must_stop()):
            stop = min(done + max(int(_CALL_SECONDS / seconds), 1), iterations)
            carry, focuses, found = self.session.workers.run(stage, given._replace(stop=np.int32(stop)), width)
            found = Trail(*(own[done:stop] for own in found))
            trail = found if trail is None else Trail(*map(np.concatenate, zip(trail, found, strict=True)))
            if found.cramped.any() and progress.room < MAX_ROOM:
                self._regimes = []
                return self._advance(replace(progress, room=2 * progress.room), iterations)
            self._allowance -= (stop - done) * seconds
            given, done = given._replace(carry=carry, focuses=focuses, start=np.int32(stop)), stop
            if not trail.rejected.all():
                self.session.report(functools.partial(self._describe, progress, trail))
        assert trail is not None
        return self._learn(progress, given.carry, trail, LENGTH * seconds)

    def _prepare(self, progress: Progress) -> tuple[Stage, Arguments, int, float]:
        """The stage, its first arguments, its width under XLA, and the counted seconds of one iteration."""
        device, wide = self.session.workers.devices[0], self.session.options.precision == "float64"
        samplers, counts, paces, widths, seconds = [], [], [], [], 0.0
        for estimator, regime in zip(self.estimators, self._regimes, strict=True):
            regime = regime._replace(room=progress.room)
            lanes, sampler = self._lanes(estimator, regime), replace(Sampler.of(estimator, regime, wide), reach=True)
            task = self._task(estimator, regime, lanes, progress.seconds)
            samplers.append(sampler)
            counts.append(np.uint32(task.lanes))
            paces.append(pace_for(regime, task, sampler.estimator.blueprint))
            widths.append(sampler.width(lanes, device))
            # The smallest batch may cost more than was planned.
            seconds += task.lanes * regime.sample_steps * estimator.seconds_per_step(regime.gate)
        first, start = np.int32(progress.iterations), np.int32(-max(sampler.passes for sampler in samplers))
        key, focuses = seed_key(self.session.options.seed), [sampler.estimator.blank_focus() for sampler in samplers]
        given = Arguments(progress.carry, self.vector, key, first, start, start, focuses, progress.scale, counts, paces)
        return self._stage(tuple(samplers)), given, min(widths), seconds

    def _lanes(self, estimator: Estimator, regime: Regime) -> int:
        """The smallest batch. Long paths get few lanes, so that a hundred iterations do not take minutes."""
        if isinstance(regime.gate, Cycles):
            return _LANES
        seconds = regime.sample_steps * estimator.seconds_per_step(regime.gate)
        return next((lanes for lanes in (1024, 128, 32) if LENGTH * lanes * seconds <= _LAST_SECONDS), 16)

    def _task(self, estimator: Estimator, regime: Regime, lanes: int, seconds: float) -> Task:
        sample_seconds = (regime.sample_steps + 2) * estimator.seconds_per_step(regime.gate)
        affordable = 1 / (LENGTH * sample_seconds * len(self.estimators))  # samples for each second of a stage
        measures = estimator.subject.study.measures
        tails = [min(t.bound, 1 - t.bound) for t in self.targets[1:] if isinstance(measures[t.measure], Probability)]
        to_see_them = min(max((10 / tail for tail in tails if tail), default=0), 2 * _LAST_SECONDS * affordable)
        samples = self.batch or int(max(seconds * affordable, to_see_them, lanes))
        if not isinstance(regime.gate, Cycles):
            return Task(0, samples if self.batch else samples // lanes * lanes)
        lanes = min(lanes, samples)
        return Task(
            0,
            lanes,
            steps=math.ceil(max(samples / lanes, 1 if self.batch else 8) * regime.sample_steps),
            cycles=FOREVER,
        )

    def _survey(self, progress: Progress) -> Progress:
        """Run the pilots where the point now is, since a steady state changes with it. If they fail, go back."""
        steady = isinstance(self.estimators[0].subject.study.horizon, SteadyState)
        for attempt in range(12 if steady or not self._regimes else 0):
            point = progress.carry.point
            try:
                self.estimators[0].subject.check(vector := self.space.into(self.vector, self.space.values(point)))
                runs = [Run(estimator, self.session, vector) for estimator in self.estimators]
                for run in runs:
                    run.restart(room=progress.room)
                self._regimes = [_impatient(run.regime) for run in runs]
                return replace(progress, room=max(regime.room for regime in self._regimes))
            except JaxsensError:
                if not progress.points or attempt == 11:
                    raise
                back = (point + progress.points[-1][0]) / 2
                progress = replace(
                    progress, carry=progress.carry._replace(point=back, accepted=back), scale=progress.scale / 2
                )
        return progress

    def _learn(self, progress: Progress, carry: Carry, trail: Trail, seconds: float) -> Progress:
        good = ~trail.rejected
        kept = good & (np.arange(len(good)) >= len(good) // 5)
        points = trail.points[kept] if kept.any() else carry.accepted[None]
        best, net = points.mean(0), abs(points[-1] - points[0])
        # How much a unit's move in each coordinate matters, beside the size of its variable.
        matters = np.where(self.space.weights, self.space.values(best), 1 / np.maximum(abs(best), progress.scale / 10))
        # A coordinate that seldom crosses its own mean is still travelling; one that often does takes steps too long.
        crossings = _crossings(points - best)
        moving = ~self.space.at_edge(points[-1]) & (crossings <= 1) & (net > np.ptp(points, axis=0) / 2)
        fast = net > 0.25 * progress.scale * carry.stride * len(points)
        drift = (best - progress.best) * matters
        steady = drift @ progress.drift > 0.8 * np.linalg.norm(drift) * np.linalg.norm(progress.drift)
        drifting = bool(steady and abs(drift).max() > 10 * _CLOSE_ENOUGH)
        travelling = bool((moving & fast & (net * matters > 10 * _CLOSE_ENOUGH)).any())
        factors = np.where(moving, 2.5, np.where(crossings >= 20, 0.4, np.where(crossings >= 10, 0.7, 1.0)))
        if good.mean() < 0.8 or (not travelling and self._overshoots(trail.values[kept])):
            factors = np.minimum(factors, 0.4)
        elif drifting:
            factors = np.maximum(factors, 1.0)
        if self._stalls(points, trail.gradients[kept], carry):  # as L-BFGS does on noisy gradients
            travelling, carry = True, carry._replace(optimizer=self._stage(()).start(best).optimizer)
        close = bool((points.std(0) * matters <= _CLOSE_ENOUGH).all())
        iterations, still = progress.iterations + len(good), not (travelling or drifting)
        return replace(
            progress,
            carry=carry,
            scale=np.minimum(progress.scale * factors, self.space.largest_scale),
            best=self.space.project(points[-1] if travelling else best),
            gradients=trail.gradients[kept].mean(0) if kept.any() else progress.gradients,
            drift=drift,
            iterations=iterations,
            seconds=min(2 * max(progress.seconds, seconds), _LAST_SECONDS) if still else progress.seconds,
            settled=still and iterations >= _LEAST_STAGES * LENGTH and (close or progress.seconds >= _LAST_SECONDS),
            travelling=travelling or (drifting and abs(drift).max() > 30 * _CLOSE_ENOUGH),
            rejected=float(1 - good.mean()),
            points=[*progress.points, trail.points],
            values=[*progress.values, np.where(good[:, None], trail.values, np.nan)],
        )

    def _stalls(self, points: np.ndarray, gradients: np.ndarray, carry: Carry) -> bool:
        """Whether the optimiser has stopped moving, though nothing holds it and the objective still slopes."""
        if len(gradients) < 10 or carry.multipliers.any():
            return False
        slopes = self.space.directions(points[-1], gradients[:, 0])[0]
        sloping = ~self.space.at_edge(points[-1]) & (abs(np.sign(slopes).mean(0)) > 0.8)
        return bool(sloping.any() and not np.ptp(points[-len(points) // 4 :], axis=0).any())

    def _overshoots(self, values: np.ndarray) -> bool:
        """Whether a constraint swings from side to side of its bound by far more than its noise."""
        if len(values) < 10:
            return False
        misses = values[:, 1:] - [target.bound for target in self.targets[1:]]
        swing, jitter = np.quantile(abs(misses), 0.9, axis=0), np.median(abs(np.diff(misses, axis=0)), axis=0)
        return bool(((_crossings(misses) >= 2) & (swing > 4 * jitter)).any())


def _crossings(series: np.ndarray) -> np.ndarray:
    return (np.diff(np.sign(series), axis=0) != 0).sum(0)


def _impatient(regime: Regime) -> Regime:
    """A path that far outlasts the pilot's is taken as a step too far, rather than waited for."""
    usual = regime.sample_steps * (5 * regime.sample_steps if isinstance(regime.gate, Cycles) else 1)
    return regime._replace(limit=min(regime.limit, int(max(2**13, 100 * usual))))
