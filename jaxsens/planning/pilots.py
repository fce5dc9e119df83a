"""Pilots that decide how lanes are run: to a horizon, by regeneration cycles, or in warmed-up batches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsens.engine.observer import Observer
from jaxsens.engine.scan import most_steps
from jaxsens.engine.schemes import FOREVER, Batches, ReplicationScheme
from jaxsens.engine.simulator import GroupSums, Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.engine.warmup import PILOT_LANES, AlongOneDirection, WarmupPilot, WarmupSummary, in_phase
from jaxsens.errors import InputError, UnstableError
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Fault, Plain
from jaxsens.horizons import SteadyState
from jaxsens.planning.plan import Plan
from jaxsens.planning.tilting.mixture import with_tilt
from jaxsens.progress import Status
from jaxsens.runs.fd_steps import with_trial_steps
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.long_paths import HEADROOM
from jaxsens.runs.replication import Replication, Task, first_replication
from jaxsens.runs.rounds import PILOT
from jaxsens.runs.run import Run
from jaxsens.runs.session import PATIENCE, Session
from jaxsens.tuning import LONG_CYCLE, SHORT_CYCLE, TILE_SECONDS, TIMES_TO_SETTLE, USUAL_CYCLE

_WHOLE_PERIOD = 64  # only over 0.8 periods or more has a calendar's mean under 1/64 of the calendar's variance
_remembered: dict[object, tuple[Replication, int]] = {}
_REMEMBERED = 64


class _Settling(NamedTuple):
    """The latest of a series of ever longer warm-up pilots, with what the earlier ones showed."""

    length: int  # of the warm-up pilot
    summary: WarmupSummary
    drifting: int  # the longest pilot whose derivatives differed from those of the one before
    times: dict[int, np.ndarray]  # the features' autocorrelation times in each pilot so far, by its length


def start_run(
    estimator: Estimator,
    session: Session,
    *vectors: np.ndarray,
    plan: Plan | None = None,
    replication: Replication | None = None,
) -> Run:
    """A run with no samples yet. It follows the plan where that covers it, and otherwise has pilots of its own."""
    with session.workers.compiling():
        options = session.options  # a lattice needs a replication of its own
        is_sampled_alike = plan is not None and options.sampling != "qmc" and plan.is_tilted == options.is_tilted
        planned = plan.covering(estimator, vectors) if plan and is_sampled_alike else None
        if plan is None or planned is None:
            return Run(estimator, session, *vectors, pilot=find_replication, replication=replication)
        replication, is_its_own = planned.replication_for(estimator), estimator.method == planned.method
    tuned = planned.tuned(estimator)
    run = Run(
        tuned if plan.is_near(vectors) else replace(tuned, steps=()),
        session,
        *vectors,
        pilot=find_replication,
        replication=replication,
    )
    same_rows = (estimator.bound_study.names, estimator.wrt, estimator.order) == planned[1:4]
    if is_its_own and same_rows and all((vector == plan.vector).all() for vector in vectors):
        run.windows = planned.windows
    return run


def assumed_replication(estimator: Estimator) -> Replication:
    """The replication to use when no pilot can run.

    A steady state then regenerates at its initial state, unless it is given a warm-up.
    """
    horizon, steps = estimator.bound_study.study.horizon, estimator.bound_study.fixed_steps or USUAL_CYCLE
    if not isinstance(horizon, SteadyState):
        return Replication(ReplicationScheme(), steps, (estimator.bound_study.fixed_steps or 0) + horizon.max_steps)
    if horizon.batch is not None and horizon.warmup is None:
        raise InputError("SteadyState(batch=) needs a warm-up: give warmup=, or pass at=params or a plan.")
    return _as_given(horizon) or Replication(estimator.cycles, steps, horizon.max_steps)


def _as_given(horizon: SteadyState) -> Replication | None:
    """The batches that the user has set. A trailing window of scores, of four lags, takes half of the warm-up."""
    if horizon.warmup is None:
        return None
    return _batches(horizon, horizon.warmup, max(horizon.warmup // 8, 1), 0)


def _batches(horizon: SteadyState, warmup: int, lag: int, period: int) -> Replication:
    replication = Replication(
        Batches(period > 0), 0, 40 * warmup + 4096, period=period, lag=lag, given_length=horizon.batch
    )
    return replication.batched(warmup)


def find_replication(launcher: Launcher) -> Replication:
    """Run the pilots that choose the replication, or recall their answer.

    Pilots use a fixed seed, so that runs which differ only in their seeds can share the answer.
    """
    session = launcher.session
    options = replace(session.options, seed=0)
    settings = options.samples, options.pilot_samples, options.sampling, options.precision, session.workers.compiler
    estimator = with_trial_steps(launcher.estimator, launcher.vectors[0])
    is_soft = estimator.bound_study.study.horizon.is_limit_soft  # which the trace does not show
    key = (estimator, settings, is_soft, session.workers.hardware, *(vector.tobytes() for vector in launcher.vectors))
    before = session.meter.samples
    if (cached := _remembered.pop(key, None)) is None:
        plainly = session.spawn(replace(options, sampling="independent") if options.is_tilted else options)
        piloting = Launcher(estimator, plainly, _with_neighbour(estimator, launcher.vectors))
        replication = with_tilt(piloting, _pilot(piloting)) if options.is_tilted else _pilot(piloting)
        cached = replication, session.meter.samples - before
    _remembered[key] = replication, samples = cached
    session.meter.samples = before + samples  # so that a budget goes as far the second time
    if len(_remembered) > _REMEMBERED:
        _remembered.pop(next(iter(_remembered)), None)
    return replication


def _with_neighbour(estimator: Estimator, vectors: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """Finite differences need the state to settle, or to recur, at the parameters that they step to as well."""
    is_steady = isinstance(estimator.bound_study.study.horizon, SteadyState)
    if estimator.method.unbiased or not is_steady or not estimator.cycles.skip_first:
        return vectors
    neighbour = vectors[0].copy()
    neighbour[list(estimator.wrt)] += estimator.arguments(vectors[0]).steps
    return [*vectors, neighbour]


def _pilot(launcher: Launcher) -> Replication:
    estimator = launcher.estimator
    horizon, samples = estimator.bound_study.study.horizon, launcher.session.options.samples
    if isinstance(horizon, SteadyState):
        return _with_side_paths(launcher, _steady(launcher))
    side_steps = estimator.estimator_step(ReplicationScheme()).side_steps
    repeats = side_steps > 0 and launcher.session.options.sampling != "qmc"
    if (replication := first_replication(estimator)) is None:
        steps = estimator.bound_study.fixed_steps or 0
        replication = Replication(
            ReplicationScheme(), steps, steps + horizon.max_steps, overhead=1 + side_steps, repeats=repeats
        )
        return _narrowed(replication, estimator, samples)
    # Fewer lanes go on for longer, since the budget of a run rests on the length of its paths.
    lanes = min(_trial_lanes(replication, estimator), launcher.session.options.pilot_samples)
    while (group_sums := _trial(launcher, replication, task := Task(PILOT, lanes))).has("unfinished"):
        limit = min(8 * replication.limit, horizon.max_steps)
        if replication.limit >= horizon.max_steps:
            limit = launcher.limit_for(launcher.simulator(replication), launcher.inputs(replication, task), group_sums)
        replication, lanes = replication._replace(limit=limit, most_lanes=64), 8
    mean_steps = max(float(group_sums.effort) / lanes, 1)
    limit = max(horizon.max_steps, replication.limit)
    if horizon.is_limit_soft:  # so that the run seldom has to repeat a task
        limit = max(limit, min(int(HEADROOM * mean_steps), most_steps(launcher.simulator(replication).spec)))
    return replication._replace(limit=limit, sample_steps=mean_steps, repeats=repeats)


def _trial_lanes(replication: Replication, estimator: Estimator) -> int:
    affordable = TILE_SECONDS / (replication.limit * estimator.step_seconds)
    return int(np.clip(affordable // 8 * 8, 8, PILOT_LANES))


def _trial(launcher: Launcher, replication: Replication, task: Task, source: int = 0) -> GroupSums:
    """A pilot on the simulator that the run will use."""
    return launcher.trial(
        launcher.simulator(replication), launcher.inputs(replication, task, source=source), launcher.width(replication)
    )


def _narrowed(replication: Replication, estimator: Estimator, samples: int | None = None) -> Replication:
    """Fewer lanes to a tile where lanes are long, so that a first answer comes soon."""
    seconds = replication.sample_seconds(estimator)
    lanes = TILE_SECONDS / seconds
    if samples is not None and 1024 * seconds > 0.05:
        lanes = min(lanes, samples / 2)
    return (
        replication if lanes >= 1024 else replication._replace(most_lanes=max(2 ** int(math.log2(max(lanes, 1))), 32))
    )


def _steady(launcher: Launcher) -> Replication:
    estimator = launcher.estimator
    horizon = estimator.bound_study.study.horizon
    assert isinstance(horizon, SteadyState)
    if given := _as_given(horizon):
        return _narrowed(given, estimator)
    best = Replication(estimator.cycles, math.inf, horizon.max_steps)
    if horizon.batch is None and (best := _with_cycle_length(launcher, best)).sample_steps <= SHORT_CYCLE:
        return best
    warmup_pilots = [_warmup_pilots(launcher, source) for source in range(len(launcher.vectors))]
    latest = [next(pilots) for pilots in warmup_pilots]
    for looked in range(2):  # early, in case it recurs; and once the system has settled
        if horizon.batch is None and (regeneration_state := latest[0].summary.commonest) is not None:
            other = _with_cycle_length(launcher, best._replace(regeneration_state=regeneration_state))
            best = min(best, other, key=lambda replication: replication.sample_steps)
        # Cycles that are short beside the system's memory cost far less than its warm-up would.
        if best.sample_steps <= (max(LONG_CYCLE, latest[0].summary.memory) if looked else SHORT_CYCLE):
            return best
        latest = [[last, *pilots][-1] for last, pilots in zip(latest, warmup_pilots, strict=True)]
    length, memory = max(settling.length for settling in latest), max(settling.summary.memory for settling in latest)
    # A drift shows in a warm-up pilot for about four of its time constants; three times that leaves e⁻¹² of it.
    warmup = max(math.ceil(10 * memory), length // 2, *(3 * settling.drifting for settling in latest))
    period = max(_period(launcher, source, settling) for source, settling in enumerate(latest))
    return _narrowed(_batches(horizon, warmup, math.ceil(1.25 * memory), period), estimator)


def _period(launcher: Launcher, source: int, settled: _Settling) -> int:
    """At least the period of the model's calendar, and at most about five times that; zero where it has none.

    The mean of a calendar over a warm-up pilot depends on where it starts, unless it lasts nearly a whole period.
    """
    model_spec, length, times = launcher.estimator.model_spec, settled.length, dict(settled.times)
    one_step = Replication(Batches(), 0, 0, warmup=2 * length, length=1)
    if not len(features := in_phase(_warmup_pilot(launcher, one_step, source, length // 4), model_spec)):
        return 0

    def spans_a_period(length: int) -> bool:
        return length in times and bool((times[length][features] <= length / _WHOLE_PERIOD).all())

    while not spans_a_period(length) and length < launcher.estimator.bound_study.study.horizon.max_steps // 8:
        length *= 2
        group_sums = _warmup_pilot(launcher, Replication(Batches(), 0, 0, warmup=length, length=length), source)
        times[length] = WarmupSummary.of(group_sums, length, model_spec).times
    while spans_a_period(length // 2):
        length //= 2
    return length * 5 // 4


def _with_side_paths(launcher: Launcher, replication: Replication) -> Replication:
    """Rule a method out early where it keeps most lanes going for many cycles or memories."""
    if not (estimator_step := launcher.estimator.estimator_step(replication.scheme)).overrun:
        return replication
    memory = replication.warmup or replication.sample_steps
    short = replication._replace(limit=int(1024 + 4 * memory), warmup=0, length=min(replication.length, 64))
    group_sums = _trial(launcher, short, Task(PILOT, PILOT_LANES, steps=64))
    if group_sums.late > group_sums.lanes.sum() / 2:
        raise launcher.unfinished(replication.scheme)
    return replication._replace(
        limit=min(replication.limit, int(max(2**15, 2000 * memory**2))), overhead=1 + estimator_step.side_steps
    )


def _with_cycle_length(launcher: Launcher, replication: Replication) -> Replication:
    """The replication with its mean cycle length, from late in a trial: an unstable system regenerates only early."""
    longest = 0.0
    for source in range(len(launcher.vectors)):
        cycles = []
        for steps in (32, 128, 512, 4096):
            cycles.append((steps, _cycles(launcher, replication, steps, source)))
            if len(cycles) > 1:
                (before, early), (_, late) = cycles[-2:]
                mean = PILOT_LANES * (steps - before) / (late - early) if late > early else math.inf
                if mean <= steps / 40 or (steps >= 512 and mean > 8 * LONG_CYCLE):
                    break
        longest = max(longest, mean)
    return replication._replace(sample_steps=longest)


def _cycles(launcher: Launcher, replication: Replication, steps: int, source: int) -> int:
    """The cycles that a pilot's lanes complete in so many steps."""
    if first_replication(launcher.estimator) is not None:
        return int(_trial(launcher, replication._replace(limit=steps), Task(PILOT, PILOT_LANES), source).samples)
    return int(_warmup_pilot(launcher, replication._replace(length=steps), source).sums["visits"].sum())


def _warmup_pilot(launcher: Launcher, replication: Replication, source: int, kept: int | None = None) -> GroupSums:
    """Run one warm-up pilot: a batch in each lane, keeping the state at the step `kept`.

    Methods share its simulator where they can.
    """
    plain, wide = Estimator(Plain(), launcher.estimator.bound_study), launcher.session.options.precision == "float64"
    moving = _moving_the_state(launcher.estimator)
    held = launcher.estimator.held_draws if moving else frozenset()
    spec = SimulatorSpec(plain.bound_study, WarmupPilot(held), Observer(), Batches(), wide)
    simulator = Simulator(spec, moving, AlongOneDirection(launcher.estimator.order if moving else 0), PILOT_LANES)
    inputs = launcher.inputs(
        replication._replace(limit=FOREVER // 2), Task(PILOT, PILOT_LANES), plain.blank_bandwidths(), source
    )
    arguments = (
        np.int32(kept or replication.warmup + replication.length - 1),
        inputs.settings.has_regeneration_state,
        inputs.settings.regeneration_state,
    )
    return launcher.trial(simulator, inputs._replace(arguments=arguments), PILOT_LANES)


def _moving_the_state(estimator: Estimator) -> tuple[int, ...]:
    """The elements in which the state has a derivative. That can remember far longer than the state itself."""
    moves = estimator.dependences.state.moves if estimator.wrt and estimator.method.unbiased else frozenset()
    return tuple(i for i in estimator.wrt if estimator.bound_study.layout.owners[i] in moves)


def _warmup_pilots(launcher: Launcher, source: int) -> Iterator[_Settling]:
    """Ever longer pilots, until one is long beside its own memory and agrees with the one before."""
    estimator, session = launcher.estimator, launcher.session
    length, drifting, earlier, longest = 128, 0, None, estimator.bound_study.study.horizon.max_steps // 8
    times: dict[int, np.ndarray] = {}
    started = session.seconds  # a pilot late in a search has as long as the first
    while True:
        group_sums = _warmup_pilot(launcher, Replication(Batches(), 0, 0, warmup=length, length=length), source)
        summary = WarmupSummary.of(group_sums, length, estimator.model_spec)
        if earlier is not None and not summary.slopes_agree_with(earlier):
            drifting = length
        times[length] = summary.times
        yield _Settling(length, summary, drifting, times)
        settled = earlier is not None and length >= TIMES_TO_SETTLE * summary.memory and summary.agrees_with(earlier)
        if settled and drifting < length:
            return
        if settled and length >= longest:
            reason = f"the state settles, but its derivative had not after {2 * length:,} steps"
            raise estimator.rejection(Fault(True, reason, lambda other: other.pathwise == estimator.method.pathwise))
        if length >= longest or not math.isfinite(summary.memory):
            if source and not estimator.method.unbiased:
                reason = f"at the parameters that it steps to, the state had not settled after {2 * length:,} steps"
                raise estimator.rejection(Fault(True, reason))
            raise UnstableError(
                f"the system seems unstable: it had not settled after {2 * length:,} steps. Lower the load or use a "
                "finite horizon; if it is only very slow, raise the horizon's max_steps. A state that holds a clock "
                "or a running total never settles."
            )
        if session.out_of_time and session.seconds - started > PATIENCE:
            raise UnstableError(
                f"the system had not settled after {2 * length:,} steps, when time ran out. It may be unstable; "
                "if it is only slow, allow more with max_seconds."
            )
        session.report(lambda: Status("finding how long the system takes to settle"))
        length, earlier = 2 * length, summary
