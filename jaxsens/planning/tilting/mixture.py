"""From the searches for each measure to the replication of an importance sampling run."""

import numpy as np

from jaxsens.errors import InputError
from jaxsens.planning.tilting.search import USUAL, Search
from jaxsens.planning.tilting.trials import MOST_COMPONENTS, Trials
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication
from jaxsens.sampling.importance import UNTILTED, Component, RareEvent, Tilt

FARTHEST_QUANTILE = 1e-10  # from 0 or 1; a CDF that is nearer to 1 loses its error to rounding
_NO_ROOM = f"the mixture is full, with {MOST_COMPONENTS} tilts for other measures"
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
    if trials.in_batches:
        return (replication.widened(lag // replication.lag) if lag > replication.lag else replication)._replace(
            tilt=tilt
        )
    return replication._replace(tilt=tilt, sample_steps=trials.estimator.bound_study.fixed_steps or steps)


def _mixture(trials: Trials) -> tuple[Tilt, float, int]:
    """The tilt, the mean steps of a path or a cycle under it, and the lag that batches need."""
    estimator, names = trials.estimator, list[str]()
    for name, measure in estimator.measures.items():
        tail = 0.0 if measure.quantile is None else min(measure.quantile, 1 - measure.quantile)
        if 0 < tail < 0.999 * FARTHEST_QUANTILE:
            raise InputError(
                f"measure {name!r}: a quantile's level must be at least {FARTHEST_QUANTILE:g} from 0 and 1."
            )
        names += [name] * (name in estimator.dependences.random and tail < 1 - USUAL and bool(trials.groups))
    events, components, steps = dict[str, RareEvent](), list[Component](), list[float]()
    plain = trials.plain() if names else None
    for name in names:
        assert plain is not None
        if (found := Search(trials, name, plain).run()) is None:
            continue
        if len(components) + len(found.components) > MOST_COMPONENTS:
            found = found._replace(event=found.event._replace(doubt=_NO_ROOM), components=[])
        events[name], components = found.event, components + found.components
        steps += [found.steps] * bool(found.components)
    blocks = slice(None if any(np.ptp(one.tilt, axis=0).any() for one in components) else 1)  # one is faster
    components = [
        one._replace(tilt=one.tilt[blocks], share=one.share * (1 - UNTILTED) / len(steps)) for one in components
    ]
    plain_steps = trials.replication.sample_steps
    mean_steps = UNTILTED * plain_steps + (1 - UNTILTED) * float(np.mean(steps or [plain_steps]))
    return Tilt(tuple(components), events, trials.typical_steps), mean_steps, trials.replication.lag
