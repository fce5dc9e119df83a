"""Sampling until the answer is as precise as was asked, or cannot become so."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsens.engine.estimator_step import SHORT
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Assignment, Cell
from jaxsens.progress import Status
from jaxsens.runs.fd_steps import choose_steps, narrow_steps
from jaxsens.runs.run import Run
from jaxsens.runs.session import Session
from jaxsens.stats.groups import Summary
from jaxsens.tuning import (
    BUDGET,
    BUDGET_FOR_ZERO,
    DEFAULT_BUDGET,
    DEFAULT_REL_ERROR,
    LEAST_EFFORT,
    MAX_SKEWNESS,
    MAX_STRETCH,
    MOST_RESTARTS,
    ROUND_GROWTH,
)


class Findings(NamedTuple):
    """What the audit of a run has to tell its reader."""

    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()


@dataclass
class Goal:
    """A run, and which of its rows must become precise."""

    run: Run
    owned: np.ndarray
    labels: Sequence[str]
    given_up: np.ndarray = field(init=False)
    restarts: int = 0
    audit: Findings | None = None
    notes: Sequence[str] = ()  # on how its method was chosen

    def __post_init__(self) -> None:
        self.given_up = np.zeros(len(self.owned), bool)

    @functools.cached_property
    def concerned(self) -> np.ndarray:
        """A mask of the rows that this goal owns, and of the rows that those are derived from."""
        bound_study, rows = self.run.estimator.bound_study, self.run.estimator.rows
        derived = {row for row, owned in zip(rows, self.owned, strict=True) if owned and row[0] in bound_study.derived}
        behind = {(measure, term) for name, term in derived for measure in bound_study.inputs(name)}
        return self.owned | np.array([row in behind for row in rows])


Review = Callable[[Goal, bool], None]  # it is told whether the run is done


def goals_for(runs: Sequence[Run], assignment: Assignment) -> list[Goal]:
    """A derivative belongs to the run of its method, and a value to the first run that has it."""
    goals, valued = [], set[str]()
    for run in runs:
        unvalued = set(run.estimator.bound_study.names) - valued
        valued.update(unvalued)
        goals.append(Goal(run, owned_rows(run.estimator, assignment, unvalued), run.estimator.labels))
    return goals


def owned_rows(estimator: Estimator, assignment: Assignment, values: Collection[str]) -> np.ndarray:
    """A mask of the derivatives that are assigned to the estimator's method, and of the values of these measures."""
    owners, method = estimator.bound_study.layout.owners, estimator.method
    return np.array(
        [
            assignment.get(Cell(name, owners[term[0]])) == method if term else name in values
            for name, term in estimator.rows
        ]
    )


def sample_until_done(
    goals: Sequence[Goal],
    session: Session,
    save: Callable[[], None] = lambda: None,
    review: Review = lambda goal, is_done: None,
) -> None:
    """Give each run a round in turn. Time running out, or Ctrl-C, ends this early once every run has some samples.

    `review` sees each run before every round and at its end, and may raise `MethodRejected`.
    """

    def should_stop() -> bool:
        save()
        session.report(lambda: _describe(goals, session))
        return session.out_of_time

    try:
        waiting = list(goals)
        while waiting:
            for goal in list(waiting):
                run = goal.run
                if not run.samples:
                    choose_steps(run, goal.concerned)
                if run.samples and session.out_of_time:
                    wanted = 0
                elif run.state.pending:
                    run.work(should_stop)
                    continue
                else:
                    wanted = _wanted(goal, session, len(goals))
                review(goal, not wanted)
                if wanted:
                    run.queue_round(wanted)
                    run.work(should_stop)
                else:
                    waiting.remove(goal)
    except KeyboardInterrupt:
        if any(goal.run.samples < 2 for goal in goals):
            raise
        session.interrupted = True


def half_widths(summary: Summary, confidence: float) -> np.ndarray:
    low, high = summary.interval(confidence)
    return (high - low) / 2


def _wanted(goal: Goal, session: Session, runs: int) -> int:
    """The samples that the run should have after its next round, or zero where it is done."""
    run, options = goal.run, session.options
    if run.samples and _window_is_short(goal, session):
        run.restart(stretch=2 * run.state.stretch)
    if run.samples and goal.restarts < MOST_RESTARTS:
        goal.restarts += run.restart_if_misplaced()
    narrow_steps(run, goal.concerned)
    if not run.samples:
        first = run.first_samples
        return first if options.samples is None or options.samples >= 2 * first else options.samples
    if options.samples is not None:
        return min(options.samples, 8 * ROUND_GROWTH * run.samples) if run.samples < options.samples else 0
    spent = run.samples * run.sample_seconds
    growth = _growth_needed(goal, session, spent)
    if run.samples < 20_000 and spent < 0.05:  # a rare outcome must have a chance to show
        growth = max(growth, min(20_000 / run.samples, 0.06 / spent))
    if options.rel_error is None:
        budget = DEFAULT_BUDGET / runs
        growth = min(growth, budget / spent) if spent < 0.8 * budget else 0
    return math.ceil(run.samples * min(max(1.1 * growth, 1.15), ROUND_GROWTH)) if growth > 1 else 0


def _growth_needed(goal: Goal, session: Session, spent: float) -> float:
    run, options = goal.run, session.options
    summary, target = run.sample.summary, options.rel_error or DEFAULT_REL_ERROR
    size, width = abs(summary.estimate), half_widths(summary, options.confidence)
    power = run.estimator.convergence
    with np.errstate(all="ignore"):
        growth = np.nan_to_num(np.where(width == 0, 0, width / (target * size)) ** power, nan=np.inf)
        at_best = np.nan_to_num((width / (target * (size + 2 * summary.stderr))) ** power, nan=np.inf)
    near_zero = ~(size > 3 * summary.stderr)
    budget = np.where(near_zero, BUDGET_FOR_ZERO, BUDGET if options.max_seconds is None else np.inf)
    goal.given_up = (growth > 1) & (spent >= LEAST_EFFORT) & (spent * np.maximum(at_best, 1) > budget)
    growth = np.where(goal.given_up | ~goal.owned, 0, growth)
    if spent < LEAST_EFFORT:
        unseen = run.sample.never_varied | run.sample.unseen | _may_yet_be_drawn(run)
        doubt = np.where(unseen, ROUND_GROWTH, np.nan_to_num(summary.skewness / MAX_SKEWNESS) ** 2)
        growth = np.where(spent * at_best > budget, np.minimum(growth, LEAST_EFFORT / spent), growth)
        growth = np.maximum(growth, np.minimum(doubt, LEAST_EFFORT / spent))
    return float(growth[goal.concerned].max(initial=0))


def _may_yet_be_drawn(run: Run) -> bool:
    affordable = LEAST_EFFORT / run.sample_seconds
    return any(chance * affordable > 1 for _, chance in run.missed_outcomes)


def _window_is_short(goal: Goal, session: Session) -> bool:
    run = goal.run
    if SHORT not in run.sample.group_sums.sums or run.state.stretch >= MAX_STRETCH:
        return False
    summary, stderr = run.sample.summary, run.sample.summary.stderr
    if session.options.rel_error is not None:  # judge by the error that the run is heading for
        heading = session.options.rel_error * abs(summary.estimate) / 2
        stderr = np.where(abs(summary.estimate) > 3 * stderr, np.minimum(stderr, heading), stderr)
    return bool((run.sample.forgotten > stderr / 2)[goal.owned].any())


def _describe(goals: Sequence[Goal], session: Session) -> Status:
    started = [goal for goal in goals if goal.run.samples > 1]
    samples = max((goal.run.samples for goal in started), default=0)
    if session.options.samples is not None or not started:
        wanted = session.options.samples or samples
        return Status(f"{samples:,} of {wanted:,} samples", samples / max(wanted, 1))
    worst = 0.0
    for goal in started:
        summary = goal.run.sample.summary
        with np.errstate(all="ignore"):
            errors = half_widths(summary, session.options.confidence) / abs(summary.estimate)
        worst = max(worst, np.nan_to_num(errors[goal.owned & ~goal.given_up], posinf=0).max(initial=0))
    target = session.options.rel_error or DEFAULT_REL_ERROR
    done = (target / max(worst, target)) ** 2
    if session.options.rel_error is None:
        done = max(done, sum(goal.run.samples * goal.run.sample_seconds for goal in started) / DEFAULT_BUDGET)
    return Status(f"{samples:,} samples, relative error {100 * worst:.3g}%, aiming for {100 * target:g}%", done)
