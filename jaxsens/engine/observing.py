"""What each measure sees of one step, and with what weight."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.arrays import Flag, choose
from jaxsens.checks import Check
from jaxsens.engine.observer import Amounts, Read
from jaxsens.engine.overtime import Overtime
from jaxsens.horizons import Frame, Horizon, Tick, Until
from jaxsens.jaxprs.marks import as_count, continuous
from jaxsens.models.contract import Count, Step
from jaxsens.models.outputs import TIME, Outputs, Reading

if TYPE_CHECKING:
    from jaxsens.engine.path import Process


class Observation(NamedTuple):
    """What one step adds to a measure. A mean is the sum of an amount over the sum of `norm`.

    It is empty, with no norm, while final outputs are only being kept.
    """

    amounts: Sequence[jax.Array] = ()
    norm: jax.Array | None = None
    weight: jax.Array | None = None
    gaps: Sequence[jax.Array] = ()  # distances from the levels that the measure watches


class ObservedStep(NamedTuple):
    """One step of a path as the measures see it. Observing it updates `last` and appends to `checks`."""

    step: Step
    values: Read
    tick: Tick
    frame: Frame
    cohort: Overtime | None
    last: dict[str, tuple[jax.Array, Read]]
    checks: list[Check]


def observe(process: "Process", name: str, scene: ObservedStep) -> Observation:
    measure, reading, step = process.bound_study.measures[name], process.model_spec.readings[name], scene.step
    read: Read = {key: scene.values[key] for key in reading.names}
    whole, frame = _frames(process, name, scene)
    happens, last = reading.happens(step.outputs, step.counts), scene.last
    if TIME in read and TIME not in step.outputs and measure.is_final and name not in last:
        read = {**read, TIME: jnp.asarray(frame.clock)}
    if name in last:
        earlier, early = last[name], comes_early(process.horizon, reading)
        if process.finals != "closing":
            last[name] = choose(whole.seen & happens if early else whole.ends, (True, read), earlier)
        any_seen, read = last[name] if frame.by_then is True else choose(frame.by_then, last[name], earlier)
        weight: Flag = (any_seen if early else True) & (process.finals == "closing" or frame.ends)
    elif measure.is_final:
        weight = process.finals == "closing" or frame.ends
    else:
        weight = frame.seen & happens if reading.kind == "observed" else jnp.asarray(frame.span)
        weight = weight * reading.weight(step.outputs) if reading.weighted and not measure.is_total else weight
    if callable(measure.of) and not process.model_spec.outputs_are_state:  # a comparison in it would swallow a NaN
        counts, values = (weight != 0, read) if frame is whole else (whole.seen & happens, scene.values)
        scene.checks.extend(
            Check(~(jnp.isnan(values[key]).any() & counts), f"output {key!r} is NaN on a path") for key in read
        )
    if process.finals == "kept":
        return Observation()
    if reading.kind == "rate":
        idle = {key: 0 * value if isinstance(step.outputs.get(key), Count) else value for key, value in read.items()}
        between, at_event = (measure.quantity(Outputs(outputs), process.params) for outputs in (idle, read))
        amounts, gaps = Amounts([_weighted(between, weight) + _weighted(at_event - between, frame.seen)])
    else:
        windows = process.bandwidths[list(process.bound_study.measures).index(name)]
        plain, gaps = process.observer.observe(
            process.bound_study, name, lambda read: measure.quantity(Outputs(read), process.params), read, windows
        )
        amounts = [_weighted(amount, weight) for amount in plain]
    weight = jnp.asarray(weight, float)
    return Observation(amounts, jnp.asarray(frame.share) if measure.is_total else weight, weight, gaps)


def _frames(process: "Process", name: str, scene: ObservedStep) -> tuple[Frame, Frame]:
    """The step as this measure sees it: in the whole horizon, and in the period if it has times."""
    measure, followed, cohort = (
        process.bound_study.measures[name],
        process.model_spec.readings[name].followed,
        scene.cohort,
    )
    if not followed or (measure.times and measure.is_final):
        cohort = None
    whole = scene.frame._replace(seen=cohort.belong(followed), ends=cohort.done) if cohort else scene.frame
    if not measure.times:
        return whole, whole
    period = next(
        period for period, names in zip(process.periods, process.bound_study.courses, strict=True) if name in names
    )
    frame = process.horizon.during(scene.tick, scene.frame, period)
    if cohort:
        frame = frame._replace(seen=whole.seen & period.holds(as_count(cohort.arrivals[followed[0]])))
    return whole, frame


def reach(process: "Process", scene: ObservedStep, going: Flag) -> tuple[jax.Array, jax.Array] | None:
    if not process.periods:
        return None
    first, last = process.horizon.reach(scene.tick, scene.frame)
    for name, arrival in scene.cohort.arrivals.items() if scene.cohort else ():
        first = jnp.where(scene.cohort.members[name], jnp.minimum(first, arrival), first)  # type: ignore[union-attr]
    return jax.lax.stop_gradient((jnp.where(going, first, jnp.inf), jnp.where(going, last, -jnp.inf)))  # type: ignore[no-any-return]


def comes_early(horizon: Horizon, reading: Reading) -> bool:
    """Whether the last observation may come before the last step."""
    cut_short = horizon.remaining(0.0) is not None or isinstance(horizon, Until)
    return reading.kind == "observed" and (cut_short or bool(reading.events))


def _weighted(value: jax.Array, weight: Flag) -> jax.Array:
    """value × weight, where a value that is not measured may be anything, NaN included."""
    if jnp.result_type(weight) == jnp.bool_:
        return jnp.where(weight, value, 0.0)
    # A phantom that is carried over a tie between two clocks gives back the overshoot, in a step of negative duration.
    with continuous():
        measured = weight != 0
    return jnp.where(measured, value, 0.0) * weight
