"""One estimator's samples, drawn round by round into a tally."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from jaxsens.engine.gates import Batches, Cycles
from jaxsens.engine.simulator import Tally
from jaxsens.engine.uniforms import QMC_DIMENSIONS
from jaxsens.engine.walker import SHORT
from jaxsens.errors import InputError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.sample import Sample
from jaxsens.runs import outcomes, rounds, tasks
from jaxsens.runs.focusing import Probed, aim_all, first_focus, on_another_atom, pooled
from jaxsens.runs.launcher import Launcher, NeedsForward, NeedsRoom
from jaxsens.runs.pilots import find_regime, first_regime
from jaxsens.runs.regime import Regime, Task
from jaxsens.runs.session import Session
from jaxsens.stats.windows import Focus

_Found = TypeVar("_Found")


@dataclass
class RunState:
    """All that a run needs to go on after a restart."""

    room: int = 1
    stretch: int = 1  # of the trailing window of weights
    next_lane: int = 0
    pending: list[Task] = field(default_factory=list)
    tally: Tally | None = None
    focus: Focus | None = None
    probed: Probed | None = None  # by the pilot that placed the windows


class Run:
    def __init__(
        self, estimator: Estimator, session: Session, *vectors: np.ndarray, regime: Regime | None = None
    ) -> None:
        with session.workers.compiling():
            self._least_room = room = max(map(estimator.subject.least_room, vectors))
        if room > estimator.subject.room:
            estimator = replace(estimator, subject=replace(estimator.subject, room=room))
        self.launcher, self.session, self.state = Launcher(estimator, session, vectors), session, RunState(room)
        self.seconds = 0.0  # spent on samples that count
        self._regime = regime
        self._sample: Sample | None = None
        self._chances: dict[str, np.ndarray] | None = None

    @property
    def estimator(self) -> Estimator:
        return self.launcher.estimator

    @property
    def regime(self) -> Regime:
        if self._regime is None:
            self._regime = self._adapting(self._find_regime)
        return self._regime.widened(self.state.stretch) if self.state.stretch > 1 else self._regime

    @property
    def samples(self) -> int:
        return 0 if self.state.tally is None else int(self.state.tally.samples) // len(self.launcher.vectors)

    @property
    def sample(self) -> Sample:
        tally, focus = self.state.tally, self.state.focus
        assert tally is not None and focus is not None
        if self._sample is None or self._sample.tally is not tally:
            vector, sampling = self.launcher.vectors[0], self.session.options.sampling
            arguments = self.estimator.arguments(vector)
            self._sample = Sample(self.estimator, tally, self.samples, focus, arguments, sampling, vector)
        return self._sample

    @property
    def sample_seconds(self) -> float:
        """The counted cost of a sample at every point. The run's own paths soon tell it better than the pilot's."""
        regime, tally = self.regime, self.state.tally
        if tally is not None and self.samples >= 32 and (regime.overhead > 1 or not isinstance(regime.gate, Cycles)):
            regime = regime._replace(sample_steps=max(float(tally.effort / tally.samples), 1), overhead=1)
        return regime.sample_seconds(self.estimator) * len(self.launcher.vectors)

    @property
    def missed_outcomes(self) -> list[tuple[str, float]]:
        """Each kind of outcome that can happen and has not, with how often a sample should see it."""
        if self.sample.undrawn and self._chances is None:
            self._chances = self._adapting(lambda: outcomes.chances(self.launcher, self.regime))
        return outcomes.missed(self.sample, self._chances or {})

    @property
    def first_samples(self) -> int:
        return rounds.first_samples(self.regime, self.sample_seconds)

    def compile(self, wait: bool) -> None:
        """Start on the simulator that will be needed first, or wait for the run's own."""
        with self.session.workers.compiling():
            early = None if wait or self._regime else first_regime(self.estimator)
        self.launcher.compile(early or self.regime, wait)

    def restart(self, next_lane: int = 0, room: int | None = None, stretch: int | None = None) -> None:
        room = max(room or self.state.room, self._least_room)
        self.state, self.seconds = RunState(room, stretch or self.state.stretch, next_lane), 0.0

    def restart_if_misplaced(self) -> bool:
        """Where a window was on the wrong atom, the samples so far become part of the pilot."""
        state = self.state
        if state.probed is None or state.focus is None:
            return False
        probed = pooled(state.probed, state.tally)
        if misplaced := on_another_atom(self.estimator, state.focus, probed[1]):
            self.state, self.seconds = replace(state, tally=None, probed=probed), 0.0
        return misplaced

    def plan(self, samples: int) -> None:
        """Queue the round that brings the run up to about so many samples."""
        state, options = self.state, self.session.options
        samples = rounds.samples_after(self.samples, samples, self.sample_seconds, options.sampling)
        if state.focus is None:
            state.focus, state.probed = self._adapting(lambda: first_focus(self.launcher, self.regime, self._tasks))
        if state.probed is not None:
            seen, histograms = pooled(state.probed, state.tally)
            growth = max(samples, options.samples or 0) / float(seen)
            state.focus = aim_all(self.estimator, state.focus, histograms, growth)
        state.pending = list(self._tasks(state.next_lane, samples - self.samples))
        state.next_lane = state.pending[-1].first + state.pending[-1].lanes

    def work(self, should_stop: Callable[[], bool]) -> None:
        """Run the queued tasks, asking after each whether to stop."""

        def drain() -> None:
            regime, started, focus = self.regime, self.session.seconds, self.state.focus
            assert focus is not None
            for tally in self.launcher.tallies(regime, list(self.state.pending), focus):
                merged = tally if self.state.tally is None else self.state.tally.merge(tally)
                self.state = replace(self.state, tally=merged, pending=self.state.pending[1:])  # whole, under Ctrl-C
                self.seconds, started = self.seconds + self.session.seconds - started, self.session.seconds
                if should_stop():
                    break

        self._adapting(drain)

    @property
    def notes(self) -> Sequence[str]:
        regime, tally = self.regime, self.sample.tally
        if isinstance(regime.gate, Cycles):
            return [f"A sample is a regeneration cycle. Mean steps in one: {tally.steps / tally.samples:.3g}."]
        if not isinstance(regime.gate, Batches):
            return []
        batch = f"a batch of {regime.length:,} steps after {regime.warmup:,} of warm-up"
        batch += ", and a random delay that evens out the model's calendar" if regime.period else ""
        trail = f"; scores trail by {3 * regime.lag:,} to {4 * regime.lag:,} steps" if SHORT in tally.sums else ""
        return [f"The system seldom regenerates, so a sample is {batch}{trail}."]

    def _adapting(self, action: Callable[[], _Found]) -> _Found:
        """Do it, with larger buffers or in forward mode if need be. Neither changes a path, so no sample is lost."""
        while True:
            if self.estimator.subject.room != self.state.room:
                subject = replace(self.estimator.subject, room=self.state.room)
                self.launcher.estimator, self._regime = replace(self.estimator, subject=subject), None
            try:
                return action()
            except NeedsRoom:
                self.state.room *= 2
            except NeedsForward:
                self.launcher.estimator = replace(self.estimator, forwards=True)

    def _find_regime(self) -> Regime:
        with self.session.workers.compiling():
            uniforms = (self.estimator.subject.fixed_steps or math.inf) * self.estimator.blueprint.uniforms
        if self.session.options.sampling == "qmc" and uniforms > QMC_DIMENSIONS:
            raise InputError(
                f"qmc sampling needs a fixed number of steps and at most {QMC_DIMENSIONS} uniforms a path."
            )
        return find_regime(self.launcher)._replace(room=self.state.room)

    def _tasks(self, first: int, samples: int) -> Iterator[Task]:
        counted, paired = self.sample_seconds, self.session.options.sampling == "antithetic"
        whole = rounds.round_of(self.regime, first, samples, counted, paired, len(self.launcher.vectors))
        workers, launcher = self.session.workers, self.launcher
        width = workers.tile_width(launcher.simulator(self.regime), launcher.width(self.regime, whole.lanes))
        seconds = counted * tasks.slowness(self.samples * counted, self.seconds)
        return tasks.cut(whole, width, seconds, remote=workers.executor is not None)


def compiled_together(runs: Sequence[Run]) -> Sequence[Run]:
    """Each simulator is traced while those before it become machine code."""
    for wait in (False, True):
        for run in runs:
            run.compile(wait)
    return runs
