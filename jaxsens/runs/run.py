"""One estimator's samples: drawn round by round into a tally, and summarised with errors."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsens.engine.gates import Batches, Cycles
from jaxsens.engine.simulator import Tally
from jaxsens.engine.uniforms import QMC_DIMENSIONS, SHIFTS
from jaxsens.errors import InputError, SimulationError
from jaxsens.estimators.controls import regress
from jaxsens.estimators.estimator import Estimator
from jaxsens.runs.focusing import first_focus, refocus
from jaxsens.runs.launcher import FOREVER, PAGE, Launcher, NeedsRoom, Regime, Task
from jaxsens.runs.regimes import find_regime, first_regime, widen
from jaxsens.runs.session import Session
from jaxsens.stats.groups import GROUPS, Summary, fold, jackknife

_STEADY_LANES = 2048
_TASK_SECONDS = (0.02, 0.5)
_ROUND_SECONDS = 1000  # so that a round, and a checkpoint, hold a bounded list of tasks
_FIRST_SECONDS = 0.5
_MISCOUNTED = 20  # times slower than its count
_FEWEST_LANES = 16  # in a round; a task has at least half as many


@dataclass
class State:
    """All that a run needs to go on after a restart."""

    room: int = 1
    stretch: int = 1  # of the window of scores
    next_lane: int = 0
    pending: list[Task] = field(default_factory=list)
    tally: Tally | None = None
    focus: Any = None
    probed: Any = None  # the pilots' histograms


class Run:
    def __init__(self, estimator: Estimator, session: Session, *vectors: np.ndarray) -> None:
        self.launcher, self.session, self.state = Launcher(estimator, session, vectors), session, State()
        self.seconds = 0.0  # spent on samples that count
        self._regime: Regime | None = None
        self._summary: tuple[Any, Summary] | None = None

    @property
    def estimator(self) -> Estimator:
        return self.launcher.estimator

    @property
    def regime(self) -> Regime:
        if self._regime is None:
            self._regime = self.with_room(self._find_regime)
        return widen(self._regime, self.state.stretch) if self.state.stretch > 1 else self._regime

    @property
    def tally(self) -> Tally:
        assert self.state.tally is not None
        return self.state.tally

    @property
    def samples(self) -> int:
        return 0 if self.state.tally is None else int(self.tally.samples) // len(self.launcher.vectors)

    @property
    def sample_seconds(self) -> float:
        """The counted cost of a sample; see `Estimator.seconds_per_step`."""
        steps = self.regime.sample_steps
        if self.samples >= 32 and not isinstance(self.regime.gate, Cycles):
            steps = max(self.tally.effort / self.tally.samples, 1)
        return (steps + 2) * self.estimator.seconds_per_step(self.regime.gate) * len(self.launcher.vectors)

    @property
    def first_samples(self) -> int:
        """A round that keeps two cores busy."""
        if isinstance(self.regime.gate, Cycles) and self.sample_seconds < 1e-5:
            return 8 * _STEADY_LANES
        return int(
            np.clip(2 ** math.floor(math.log2(_FIRST_SECONDS / self.sample_seconds)), _FEWEST_LANES, _STEADY_LANES)
        )

    def compile(self, wait: bool) -> None:
        """Start on the kernel that will be needed first, or wait for the run's own."""
        with self.session.workers.compiling():
            early = None if wait or self._regime else first_regime(self.estimator)
        self.launcher.compile(early or self.regime, wait)

    def restart(self, **state: Any) -> None:
        self.state, self.seconds = replace(State(self.state.room, self.state.stretch), **state), 0.0

    def with_room(self, action: Callable[[], Any]) -> Any:
        """Do it, growing the model's buffers until they suffice. Their size changes no path, so no sample is lost."""
        while True:
            if self.estimator.subject.room != self.state.room:
                subject = replace(self.estimator.subject, room=self.state.room)
                self.launcher.estimator, self._regime = replace(self.estimator, subject=subject), None
            try:
                return action()
            except NeedsRoom:
                self.state.room *= 2

    def plan(self, samples: int) -> None:
        """Queue the tasks that bring the run up to about so many samples."""
        state, sampling = self.state, self.session.options.sampling
        samples = min(samples, self.samples + max(int(_ROUND_SECONDS / self.sample_seconds), _FEWEST_LANES))
        if sampling == "qmc":  # a lattice is even only at powers of two
            samples = max(SHIFTS, 2 ** math.ceil(math.log2(samples)))
        elif sampling == "antithetic":
            samples = max(self.samples + 2, samples + (samples - self.samples) % 2, 4)
        if state.focus is None:
            state.focus, state.probed = self.with_room(lambda: first_focus(self.launcher, self.regime, self._tasks))
        state.focus = refocus(self.launcher, state, max(samples, self.session.options.samples or 0))
        state.pending = list(self._tasks(state.next_lane, samples - self.samples))
        state.next_lane = state.pending[-1].first + state.pending[-1].lanes

    def work(self, should_stop: Callable[[], bool]) -> None:
        """Run the queued tasks, asking after each whether to stop."""

        def drain() -> None:
            regime, started = self.regime, self.session.seconds
            for tally in self.launcher.tallies(regime, list(self.state.pending), self.state.focus):
                self.estimator.inspect(tally, self.launcher.veto)
                merged = tally if self.state.tally is None else self.tally.merge(tally)
                self.state = replace(self.state, tally=merged, pending=self.state.pending[1:])  # whole, under Ctrl-C
                self.seconds, started = self.seconds + self.session.seconds - started, self.session.seconds
                if should_stop():
                    break

        self.with_room(drain)

    def summary(self) -> Summary:
        if self._summary is None or self._summary[0] is not self.tally:
            statistic = self.estimator.summariser(self.tally, self.extra, self.state.focus, self.errors_of)
            summary = self.estimator.adjust(self.errors_of(statistic), self.errors_of)
            if "controls" in self.tally.sums:
                summary = regress(summary, self.errors_of(lambda totals: totals["controls"][:, 0].T / totals["lanes"]))
            self._summary = self.tally, summary
        return self._summary[1]

    @property
    def extra(self) -> Any:
        return self.estimator.extra(self.launcher.vectors[0])

    def errors_of(self, statistic: Callable[[Any], Any]) -> Summary:
        sums = {**self.tally.sums, "lanes": self.tally.lanes}
        sums = {name: fold(groups, self.session.options.sampling, SHIFTS) for name, groups in sums.items()}
        return jackknife(statistic, sums, sums["lanes"])

    def _find_regime(self) -> Regime:
        with self.session.workers.compiling():
            blueprint = self.estimator.blueprint
        if self.session.options.sampling == "qmc":
            steps = self.estimator.subject.study.horizon.fixed_steps(blueprint.minor_steps) or math.inf
            if steps * sum(math.prod(stream.shape) for stream in blueprint.streams.values()) > QMC_DIMENSIONS:
                raise InputError(
                    f"qmc sampling needs a fixed number of steps and at most {QMC_DIMENSIONS} uniforms a path."
                )
        return find_regime(self.launcher)._replace(room=self.state.room)

    def _tasks(self, first: int, samples: int) -> Iterator[Task]:
        """Which lanes run, and for how long, decides the answer. How they are cut into tasks and tiles does not."""
        regime, lanes, steps, cycles = self.regime, max(samples, 1), FOREVER, FOREVER
        if isinstance(regime.gate, Cycles):
            # Lanes are long beside the longest cycle, since a tile waits for the last of its lanes to finish.
            mean = regime.sample_steps
            longest = min(max(4096, 400 * mean**2), 2**17, max(2 / (GROUPS * self.sample_seconds), 100) * mean)
            lanes = min(lanes, _STEADY_LANES * math.ceil(lanes * mean / longest / _STEADY_LANES))
            first = -(-first // GROUPS) * GROUPS
            lanes += lanes % 2 * (self.session.options.sampling == "antithetic")
            cycles = max(samples // lanes, 1)
            if cycles > 32 and len(self.launcher.vectors) == 1:  # stopping at a step keeps the lanes level
                steps = math.ceil(cycles * mean)
        width = self.launcher.width(regime) if self.session.workers.uses_xla else _FEWEST_LANES // 2
        tile_seconds = width * self.sample_seconds * (1 if cycles == FOREVER else cycles)
        if (
            self.seconds > max(_FIRST_SECONDS, _MISCOUNTED * (counted := self.samples * self.sample_seconds))
            and counted
        ):
            tile_seconds *= self.seconds / counted  # or the clock could not stop the run between tasks
        wanted = np.clip(lanes / width * tile_seconds / 32, *_TASK_SECONDS)
        size = width * max(1, min(int(wanted / tile_seconds), math.ceil(lanes / width / 2), 2**30 // width))
        end = first + lanes
        while first < end:
            stop = min(end, (first // width * width) + size, (first // PAGE + 1) * PAGE)
            yield Task(first, stop - first, steps, cycles)
            first = stop

    @property
    def notes(self) -> Sequence[str]:
        regime = self.regime
        if isinstance(regime.gate, Cycles):
            return [
                f"A sample is a regeneration cycle. Mean steps in one: {self.tally.steps / self.tally.samples:.3g}."
            ]
        if not isinstance(regime.gate, Batches):
            return []
        note = (
            f"The system seldom regenerates, so a sample is a batch of {regime.length:,} steps after {regime.warmup:,}"
        )
        window = (
            f"; scores trail by {3 * regime.window:,} to {4 * regime.window:,} steps"
            if "short" in self.tally.sums
            else ""
        )
        return [f"{note} of warm-up{window}."]


def compiled_together(runs: Sequence[Run]) -> Sequence[Run]:
    """Each kernel is traced while those before it become machine code."""
    for wait in (False, True):
        for run in runs:
            run.compile(wait)
    return runs


def require_finite(summary: Summary, labels: Sequence[str]) -> None:
    bad = ~np.isfinite(summary.estimate) | ~np.isfinite(summary.stderr)
    if bad.any():
        raise SimulationError(
            f"{labels[int(bad.argmax())]} has no estimate: fewer than two samples observed it. "
            "Take more samples or a longer horizon."
        )
