"""One estimator's samples, drawn round by round into group sums."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from jaxsens.engine.estimator_step import SHORT
from jaxsens.engine.schemes import Batches, Cycles
from jaxsens.engine.simulator import GroupSums
from jaxsens.engine.uniforms import QMC_DIMENSIONS
from jaxsens.errors import InputError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.sample import Sample
from jaxsens.horizons import SteadyState
from jaxsens.runs import outcomes, rounds, tasks
from jaxsens.runs.bandwidths import Probed, first_bandwidths, on_another_atom, pooled, select_bandwidths
from jaxsens.runs.launcher import Launcher, NeedsForward, NeedsRoom
from jaxsens.runs.replication import Replication, Task, first_replication
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Bandwidths
from jaxsens.tuning import CONTEST_SECONDS, NEARBY, WIDEST_STEP

_Found = TypeVar("_Found")


@dataclass
class RunState:
    """All that a run needs to go on after a restart."""

    room: int = 1
    stretch: int = 1  # of the trailing window of weights
    next_lane: int = 0
    pending: list[Task] = field(default_factory=list)
    group_sums: GroupSums | None = None
    bandwidths: Bandwidths | None = None
    probed: Probed | None = None  # by the pilot that placed the windows
    steps: tuple[tuple[float, bool], ...] = ()  # as in `Estimator`
    no_derivative: np.ndarray | None = None  # by row, as the pilot that chose the steps found


class Run:
    """An estimator's samples at some parameters, which grow round by round.

    `pilot` finds how to replicate, where that is not given, and again whenever the model's buffers have to grow.
    """

    def __init__(
        self,
        estimator: Estimator,
        session: Session,
        *vectors: np.ndarray,
        pilot: Callable[[Launcher], Replication],
        replication: Replication | None = None,
    ) -> None:
        with session.workers.compiling():
            room = max(*map(estimator.bound_study.least_room, vectors), replication.room if replication else 1)
        if room > estimator.bound_study.room:
            estimator = replace(estimator, bound_study=replace(estimator.bound_study, room=room))
        if replication and replication.room < room:  # a state to regenerate at would have another shape
            replication = None if replication.regeneration_state else replication._replace(room=room)
        self.launcher, self.session = Launcher(estimator, session, vectors), session
        self.state = RunState(room, steps=estimator.steps)
        self.pilot, self._least_room = pilot, room
        self.windows: tuple[Bandwidths, Probed | None] | None = None  # as their pilot left them
        self.seconds = 0.0  # spent on samples that count
        self.finished: list[tuple[Task, Bandwidths]] = []  # the tasks in the sums, but for those of a checkpoint
        self._replication = replication
        self._sample: Sample | None = None
        self._chances: dict[str, np.ndarray] | None = None

    @property
    def estimator(self) -> Estimator:
        return self.launcher.estimator

    @property
    def replication(self) -> Replication:
        if self._replication is None:
            self._replication = self._adapting(self._find_replication)
        return self._replication.widened(self.state.stretch) if self.state.stretch > 1 else self._replication

    @property
    def samples(self) -> int:
        return 0 if self.state.group_sums is None else int(self.state.group_sums.samples) // len(self.launcher.vectors)

    @property
    def sample(self) -> Sample:
        group_sums, bandwidths = self.state.group_sums, self.state.bandwidths
        assert group_sums is not None and bandwidths is not None
        if self._sample is None or self._sample.group_sums is not group_sums:
            vector, sampling = self.launcher.vectors[0], self.session.options.sampling
            arguments = self.estimator.arguments(vector)
            self._sample = Sample(self.estimator, group_sums, self.samples, bandwidths, arguments, sampling, vector)
        return self._sample

    @property
    def sizes(self) -> np.ndarray:
        """The size of each element that it differentiates in, which relative steps are multiplied by."""
        return np.asarray(self.estimator.sizes(self.launcher.vectors[0]))

    @property
    def trusted_step(self) -> float:
        """The widest relative step for differences, since a warm-up is trusted only near where it was found."""
        return NEARBY / 2 if isinstance(self.replication.scheme, Batches) else math.inf

    @property
    def sample_seconds(self) -> float:
        """The counted cost of a sample at every point. The run's own paths soon tell it better than the pilot's."""
        replication, group_sums = self.replication, self.state.group_sums
        if (
            group_sums is not None
            and self.samples >= 32
            and (replication.overhead > 1 or not isinstance(replication.scheme, Cycles))
        ):
            replication = replication._replace(
                sample_steps=max(float(group_sums.effort / group_sums.samples), 1), overhead=1
            )
        return replication.sample_seconds(self.estimator) * len(self.launcher.vectors)

    @property
    def missed_outcomes(self) -> list[tuple[str, float]]:
        """Each kind of outcome that can happen and has not, with how often a sample should see it."""
        if self.sample.undrawn and self._chances is None:
            self._chances = self._adapting(lambda: outcomes.chances(self.launcher, self.replication))
        return outcomes.missed(self.sample, self._chances or {})

    @property
    def first_samples(self) -> int:
        return rounds.first_samples(self.replication, self.sample_seconds)

    @property
    def least_trial_seconds(self) -> float:
        """The counted work of the smallest trial whose variance means something."""
        samples = min(self.first_samples // 2, max(int(CONTEST_SECONDS / 4 / self.sample_seconds), 32))
        return samples * self.sample_seconds

    def compile(self, wait: bool) -> None:
        """Start on the simulator that will be needed first, or wait for the run's own."""
        with self.session.workers.compiling():
            is_pending = wait or self._replication or self.session.options.is_tilted  # a tilt changes the simulator
            early = None if is_pending else first_replication(self.estimator)
        self.launcher.compile(early or self.replication, wait)

    def restart(self, next_lane: int = 0, room: int | None = None, stretch: int | None = None) -> None:
        room = max(room or self.state.room, self._least_room)
        kept = {"steps": self.state.steps, "no_derivative": self.state.no_derivative}
        self.state, self.seconds = RunState(room, stretch or self.state.stretch, next_lane, **kept), 0.0  # type: ignore[arg-type]

    def resume(self, state: RunState) -> None:
        self.state, self.launcher.estimator = state, replace(self.estimator, steps=state.steps)

    def set_steps(self, steps: np.ndarray) -> None:
        """Set the absolute steps of finite differences. Samples at other steps cannot be kept."""
        sizes = abs(self.launcher.vectors[0][list(self.estimator.wrt)])
        keep_sign = steps <= WIDEST_STEP * sizes
        self.resume(replace(self.state, steps=tuple(zip(steps.tolist(), keep_sign.tolist(), strict=True))))

    def beside(
        self,
        vector: np.ndarray | None = None,
        estimator: Estimator | None = None,
        first_lane: int = 0,
        patience: int = 0,
    ) -> "Run":
        """An empty run with this one's replication and windows, at other parameters or for another estimator.

        One with a limited `patience` is for parameters at which the model may fail: it gives up on a path after that
        multiple of the usual wait, and does not seek the cause of a fault.
        """
        estimator = estimator or self.estimator
        replication = self.replication if estimator.method == self.estimator.method else self.replication.of(estimator)
        # Cycles that start from a state which moves with the parameters must find that state again.
        moved = vector is not None and replication.regeneration_state is not None and self.estimator.cycles.skip_first
        other = Run(
            estimator,
            self.session,
            *(self.launcher.vectors if vector is None else [vector]),
            pilot=self.pilot,
            replication=None if moved else replication.impatient(patience) if patience else replication,
        )
        other.launcher.terse, other.state.next_lane = patience > 0, first_lane
        other.state.room = max(other.state.room, self.state.room)
        if self.state.bandwidths is not None:  # the measures' windows come first, and then any of the method's own
            other.state.bandwidths = self.state.bandwidths[: len(other.estimator.blank_bandwidths())]
        return other

    def filled(self, samples: int) -> "Run":
        """The run itself, after a round that brings it up to about so many samples."""
        self.queue_round(samples)
        self.work(lambda: False)
        return self

    def restart_if_misplaced(self) -> bool:
        """Where a window was on the wrong atom, the samples so far become part of the pilot."""
        state = self.state
        if state.probed is None or state.bandwidths is None:
            return False
        probed = pooled(state.probed, state.group_sums)
        if misplaced := on_another_atom(self.estimator, state.bandwidths, probed[1]):
            self.state, self.seconds = replace(state, group_sums=None, probed=probed), 0.0
        return misplaced

    def queue_round(self, samples: int) -> None:
        """Queue the round that brings the run up to about so many samples."""
        state, options = self.state, self.session.options
        samples = rounds.samples_after(self.samples, samples, self.sample_seconds, options.sampling)
        if state.bandwidths is None:
            self.windows = self.windows or self._adapting(
                lambda: first_bandwidths(self.launcher, self.replication, self._tasks)
            )
            state.bandwidths, state.probed = self.windows
        if state.probed is not None:
            seen, histograms = pooled(state.probed, state.group_sums)
            growth = max(samples, options.samples or 0) / float(seen)
            state.bandwidths = select_bandwidths(self.estimator, state.bandwidths, histograms, growth)
        state.pending = list(self._tasks(state.next_lane, samples - self.samples))
        state.next_lane = state.pending[-1].first + state.pending[-1].lanes

    def work(self, should_stop: Callable[[], bool]) -> None:
        """Run the queued tasks, asking after each whether to stop."""

        def drain() -> None:
            replication, started, bandwidths = self.replication, self.session.seconds, self.state.bandwidths
            assert bandwidths is not None
            if self.state.group_sums is None:
                self.finished = []
            for group_sums in self.launcher.all_group_sums(replication, list(self.state.pending), bandwidths):
                merged = group_sums if self.state.group_sums is None else self.state.group_sums.merge(group_sums)
                self.finished.append((self.state.pending[0], bandwidths))
                self.state = replace(
                    self.state, group_sums=merged, pending=self.state.pending[1:]
                )  # whole, under Ctrl-C
                self.seconds, started = self.seconds + self.session.seconds - started, self.session.seconds
                if should_stop():
                    break

        self._adapting(drain)

    def trial(self, first_lane: int, seconds: float) -> Sample:
        """Start again, as a pilot of about so many counted seconds."""
        self.restart(next_lane=first_lane)
        samples, options = round(max(seconds, self.least_trial_seconds) / self.sample_seconds), self.session.options
        self.queue_round(min(samples, max(options.samples or samples, 1024), options.pilot_samples))
        self.work(lambda: self.session.out_of_time and self.samples > 1)
        return self.sample

    @property
    def notes(self) -> Sequence[str]:
        tilt = self.replication.tilt
        return [*self._about_a_sample(), *([tilt.of(self.estimator.measures).note] if tilt else [])]

    def _about_a_sample(self) -> Sequence[str]:
        replication, group_sums = self.replication, self.sample.group_sums
        if isinstance(replication.scheme, Cycles):
            return [
                f"A sample is a regeneration cycle. Mean steps in one: {group_sums.steps / group_sums.samples:.3g}."
            ]
        if not isinstance(replication.scheme, Batches):
            return []
        batch = f"a batch of {replication.length:,} steps after {replication.warmup:,} of warm-up"
        batch += ", and a random delay that evens out the model's calendar" if replication.period else ""
        trail = (
            f"; scores trail by {3 * replication.lag:,} to {4 * replication.lag:,} steps"
            if SHORT in group_sums.sums
            else ""
        )
        horizon = self.estimator.bound_study.study.horizon
        assert isinstance(horizon, SteadyState)
        if horizon.warmup is not None:
            return [f"A sample is {batch}{trail}. That warm-up was given, and nothing has tested that it is enough."]
        cause = "The system seldom regenerates" if horizon.batch is None else "A batch's length was given"
        return [f"{cause}, so a sample is {batch}{trail}."]

    def _adapting(self, action: Callable[[], _Found]) -> _Found:
        """Call `action`, and retry with larger buffers or in forward mode if need be.

        Neither changes a path, so no sample is lost.
        """
        while True:
            if self.estimator.bound_study.room != self.state.room:
                bound_study = replace(self.estimator.bound_study, room=self.state.room)
                self.launcher.estimator, self._replication = replace(self.estimator, bound_study=bound_study), None
            try:
                return action()
            except NeedsRoom:
                self.state.room *= 2
            except NeedsForward:
                self.launcher.estimator = replace(self.estimator, forwards=True)

    def _find_replication(self) -> Replication:
        with self.session.workers.compiling():
            uniforms = (self.estimator.bound_study.fixed_steps or math.inf) * self.estimator.model_spec.uniforms
        if self.session.options.sampling == "qmc" and uniforms > QMC_DIMENSIONS:
            raise InputError(
                f"qmc sampling needs a fixed number of steps and at most {QMC_DIMENSIONS} uniforms a path."
            )
        return self.pilot(self.launcher)._replace(room=self.state.room)

    def _tasks(self, first: int, samples: int) -> Iterator[Task]:
        counted, paired = self.sample_seconds, self.session.options.sampling == "antithetic"
        whole = rounds.round_of(self.replication, first, samples, counted, paired, len(self.launcher.vectors))
        workers, launcher = self.session.workers, self.launcher
        width = workers.tile_width(launcher.simulator(self.replication), launcher.width(self.replication, whole.lanes))
        seconds = counted * tasks.slowness(self.samples * counted, self.seconds)
        return tasks.cut(whole, width, seconds, remote=workers.executor is not None)


def compiled_together(runs: Sequence[Run]) -> Sequence[Run]:
    """Each simulator is traced while those before it become machine code."""
    for wait in (False, True):
        for run in runs:
            run.compile(wait)
    return runs
