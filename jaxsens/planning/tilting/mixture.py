"""From the searches for each measure to the replication of an importance sampling run."""

from collections.abc import Iterator

import numpy as np

from jaxsens.errors import InputError
from jaxsens.estimators.estimator import Estimator
from jaxsens.planning.tilting.search import USUAL, Search
from jaxsens.planning.tilting.trials import MOST_COMPONENTS, Trials
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication
from jaxsens.sampling.tilts import UNTILTED, RareEvent, Tilt

FARTHEST_QUANTILE = 1e-10  # from 0 or 1; a CDF that is nearer to 1 loses its error to rounding
_MOST_TIMES = 16  # of one measure, that are searched for
_NO_ROOM = f"the mixture is full, with {MOST_COMPONENTS} tilts for other rows"
_NOT_SOUGHT = f"a tilt is sought for only {_MOST_TIMES} of a measure's times"
_remembered: dict[object, tuple[Tilt, float, int]] = {}
_REMEMBERED = 16


def with_tilt(launcher: Launcher, replication: Replication) -> Replication:
    """The replication with a mixture of tilts for the launcher's measures, at its parameters. Methods share one."""
    trials, session = Trials(launcher, replication), launcher.session
    state = tuple(leaf.tobytes() for leaf in replication.regeneration_state or ())
    settings = session.options.precision, session.workers.compiler, session.workers.hardware
    key = trials.estimator, launcher.vectors[0].tobytes(), trials.in_batches, trials.typical_steps, state, settings
    if key not in _remembered:
        _remembered[key] = _mixture(trials)
        if len(_remembered) > _REMEMBERED:
            del _remembered[next(iter(_remembered))]
    tilt, steps, lag = _remembered[key]
    if not trials.in_batches:
        return replication._replace(tilt=tilt, sample_steps=trials.estimator.bound_study.fixed_steps or steps)
    return (replication.widened(lag // replication.lag) if lag > replication.lag else replication)._replace(tilt=tilt)


def _mixture(trials: Trials) -> tuple[Tilt, float, int]:
    """The tilt, the mean steps of a path or a cycle under it, and the lag that batches need."""
    events, steps, candidates = list[RareEvent](), list[float](), list(_candidates(trials.estimator))
    for candidate in candidates if trials.groups else ():
        if candidate.doubt or (found := Search(trials, candidate).run()) is None:
            continue
        event, is_full = found.event, Tilt((*events, found.event)).size > MOST_COMPONENTS
        events.append(event._replace(doubt=_NO_ROOM, components=(), efficiency=0.0) if is_full else event)
        steps += [found.steps] * bool(events[-1].components)
    rare = {event.measure for event in events}
    events += [candidate for candidate in candidates if candidate.doubt and candidate.measure in rare]
    varies_in_time = any(np.ptp(one.tilt, axis=0).any() for event in events for one in event.components)
    blocks, share = slice(None if varies_in_time else 1), (1 - UNTILTED) / max(len(steps), 1)
    events = [
        event._replace(
            components=tuple(one._replace(tilt=one.tilt[blocks], share=one.share * share) for one in event.components)
        )
        for event in events
    ]
    plain_steps = trials.replication.sample_steps
    mean_steps = UNTILTED * plain_steps + (1 - UNTILTED) * float(np.mean(steps or [plain_steps]))
    return Tilt(tuple(events), trials.typical_steps), mean_steps, trials.replication.lag


def _candidates(estimator: Estimator) -> Iterator[RareEvent]:
    """An event, with no range yet, for each measure and time that may be rare."""
    horizon = estimator.bound_study.study.horizon
    for name, measure in estimator.measures.items():
        tail = 0.0 if measure.quantile is None else min(measure.quantile, 1 - measure.quantile)
        if 0 < tail < 0.999 * FARTHEST_QUANTILE:
            raise InputError(
                f"measure {name!r}: a quantile's level must be at least {FARTHEST_QUANTILE:g} from 0 and 1."
            )
        if name not in estimator.dependences.random or tail >= 1 - USUAL:
            continue
        if not (times := measure.times):
            yield RareEvent(name)
            continue
        sought = np.linspace(0, len(times) - 1, _MOST_TIMES).round()
        for place, time in enumerate(times):
            since = -np.inf if measure.is_final or not place else times[place - 1]
            if share := horizon.share_by(time):  # at the start, nothing is random
                yield RareEvent(name, time, since, share, doubt="" if place in sought else _NOT_SOUGHT)
