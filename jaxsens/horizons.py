"""How long a path runs, and which part of it is measured."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import whole_number
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import as_count, continuous

MAX_STEPS = 2**30
DEFAULT_MAX_STEPS = 2**22


class _DefaultLimit(int):
    """A `max_steps` that the user did not give. `dataclasses.replace` and pickling keep it apart from one given."""


_UNLESS_ON_COURSE = _DefaultLimit(DEFAULT_MAX_STEPS)


class Tick(NamedTuple):
    """One step of a path, as a horizon sees it."""

    index: jax.Array  # type: ignore[assignment]  # the same for every path of a tile; it hides tuple.index
    clock: jax.Array | None
    going: Flag  # False once the path has ended
    duration: Real | None  # None for a model without time
    counts: jax.Array | None  # None for a model without minor steps
    stops_before: Flag = False
    stops_after: Flag = False


class Frame(NamedTuple):
    """Where a step lies in the horizon."""

    clock: jax.Array | None
    seen: Flag  # whether the step's end is measured
    span: jax.Array | None  # how much of its duration is measured
    share: Array | None  # its part of the horizon; a path's shares add up to one
    ends: Flag
    by_then: Flag = True  # within a period: whether the step's own observation is made by the period's end


class Period(NamedTuple):
    """Between two of a measure's times. The first has no lower end."""

    low: jax.Array
    high: jax.Array

    def holds(self, moment: jax.Array) -> Flag:
        return (just_after(self.low) < moment) & (moment <= just_after(self.high))


def just_after(time: Real) -> Real:
    """What happens within rounding of a time counts as having happened by it. No time is negative."""
    return time * (1 + float(jnp.finfo(jnp.result_type(float)).eps) ** 0.75)


class Horizon:
    max_steps: int

    @property
    def is_limit_soft(self) -> bool:
        """Whether a path that is on course for the horizon's time may take more than `max_steps`."""
        return isinstance(self.max_steps, _DefaultLimit) and self.remaining(0.0) is not None

    def fixed_steps(self, minor_steps: bool) -> int | None:
        """The number of steps, where every path has the same."""
        return None

    def start_clock(self, minor_steps: bool) -> jax.Array | None:
        return None

    def remaining(self, clock: Real) -> Real | None:
        """The time left, or None where there is no limit."""
        return None

    def elapsed(self, index: jax.Array, clock: jax.Array | None) -> jax.Array | None:
        """The share of the whole horizon that a step has reached, or None where its end is not known."""
        return None

    def share_by(self, time: float) -> float:
        """The same for one of a measure's times; 1 where the end is not known."""
        return 1.0

    def moments(self, tick: Tick, frame: Frame) -> tuple[jax.Array, jax.Array]:
        """When a step begins and ends, in the units of a measure's times. In a count of steps, both are its number."""
        return (self.reach(tick, frame)[0],) * 2

    def frame(self, tick: Tick) -> Frame:
        raise NotImplementedError

    def objection_to(self, times: Sequence[float], final: bool) -> str | None:
        """Why a measure cannot have these times."""
        return "a steady state has no times; use a horizon of time or steps"

    def during(self, tick: Tick, frame: Frame, period: Period) -> Frame:
        """The frame as if only this period were measured, and the horizon ended with it."""
        raise NotImplementedError

    def reach(self, tick: Tick, frame: Frame) -> tuple[jax.Array, jax.Array]:
        """The step concerns only the periods from the one that holds the first, to the one that holds the second."""
        raise NotImplementedError

    def _whole(self, name: str, low: int) -> None:
        if name == "max_steps" and isinstance(self.max_steps, _DefaultLimit):
            return
        value = whole_number(f"{type(self).__name__}: {name}", getattr(self, name), low, MAX_STEPS)
        object.__setattr__(self, name, value)

    def _time(self, name: str, may_be_zero: bool = False) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and value < math.inf and (value >= 0 if may_be_zero else value > 0)):
            wanted = "zero or more" if may_be_zero else "positive"
            raise InputError(f"{type(self).__name__}: {name} must be a finite number, {wanted}, not {value!r}.")
        object.__setattr__(self, name, float(value))


def _span(tick: Tick, seen: Flag) -> jax.Array | None:
    return None if tick.duration is None else jnp.where(seen, tick.duration, 0.0)


@dataclass(frozen=True)
class Steps(Horizon):
    """A horizon of `n` measured steps, after `warmup` more that are not.

    Args:
        n: How many steps are measured: customers, periods or trains, as the model has it.
        warmup: How many come before them, so `Steps(100, warmup=20)` simulates 120.
        max_steps: For a model with minor steps, which `n` does not count: a path that needs more is an error.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Deterministic(1.0), js.Deterministic(1.5))  # waits of 0, 0.5, 1, ...
        >>> study = js.Study(queue, js.Steps(2, warmup=2), {"wait": js.Mean("wait")})
        >>> round(js.estimate(study, {})["wait"].value.estimate, 3)
        1.25
    """

    n: int
    warmup: int = 0
    _: KW_ONLY
    max_steps: int = DEFAULT_MAX_STEPS

    def __post_init__(self) -> None:
        for name, low in (("n", 1), ("warmup", 0), ("max_steps", 1)):
            self._whole(name, low)
        whole_number("Steps: n + warmup", self.n + self.warmup, 1, MAX_STEPS)

    def fixed_steps(self, minor_steps: bool) -> int | None:
        return None if minor_steps else self.warmup + self.n

    def start_clock(self, minor_steps: bool) -> jax.Array | None:
        return jnp.int32(0) if minor_steps else None

    def elapsed(self, index: jax.Array, clock: jax.Array | None) -> jax.Array | None:
        return jnp.asarray(1 + (index if clock is None else clock), float) / (self.warmup + self.n)

    def share_by(self, time: float) -> float:
        return time / (self.warmup + self.n)

    def frame(self, tick: Tick) -> Frame:
        taken, counts = (tick.index, True) if tick.counts is None else (tick.clock, tick.counts)
        assert taken is not None
        seen = (taken >= self.warmup) & (taken < self.warmup + self.n)
        clock = None if tick.counts is None else taken + (counts & tick.going)
        last = counts & (taken == self.warmup + self.n - 1)
        return Frame(clock, seen, _span(tick, seen), (seen & counts).astype(float) / self.n, last)

    def objection_to(self, times: Sequence[float], final: bool) -> str | None:
        if all(time % 1 == 0 and self.warmup < time <= self.warmup + self.n for time in times):
            return None
        wanted = f"whole numbers from {self.warmup + 1:,} to {self.warmup + self.n:,}"
        return f"times count steps here, those of the warm-up too, so they must be {wanted}"

    def during(self, tick: Tick, frame: Frame, period: Period) -> Frame:
        number = self.reach(tick, frame)[0]
        seen = frame.seen & (period.low < number) & (number <= period.high)
        counted = seen if tick.counts is None else seen & tick.counts
        share = counted / (period.high - jnp.maximum(period.low, self.warmup))
        return Frame(frame.clock, seen, _span(tick, seen), share, counted & (number == period.high))

    def reach(self, tick: Tick, frame: Frame) -> tuple[jax.Array, jax.Array]:
        number = 1 + jnp.asarray(tick.index if tick.counts is None else tick.clock, float)
        return number, number + 0.5 * (True if tick.counts is None else tick.counts)


class _Clocked(Horizon):
    """A horizon that follows the model's time."""

    warmup: float = 0.0

    @property
    def end(self) -> float:
        raise NotImplementedError

    def start_clock(self, minor_steps: bool) -> jax.Array | None:
        return jnp.zeros(())

    def remaining(self, clock: Real) -> Real | None:
        return None if self.end == math.inf else self.end - clock

    def elapsed(self, index: jax.Array, clock: jax.Array | None) -> jax.Array | None:
        return None if clock is None or self.end == math.inf else clock / self.end

    def share_by(self, time: float) -> float:
        return 1.0 if self.end == math.inf else time / self.end

    def moments(self, tick: Tick, frame: Frame) -> tuple[jax.Array, jax.Array]:
        assert tick.clock is not None and frame.clock is not None
        return tick.clock, frame.clock

    def frame(self, tick: Tick) -> Frame:
        assert tick.clock is not None
        untimed = 1.0 if tick.counts is None else tick.counts.astype(float)
        duration = jnp.where(tick.stops_before, 0.0, untimed if tick.duration is None else tick.duration)
        remaining = self.end - tick.clock
        fits = jnp.asarray(self.end == math.inf or duration <= remaining)
        with continuous():
            passed = jnp.where(tick.going, jnp.minimum(duration, remaining), 0.0)
            early = self.warmup - tick.clock  # the span keeps the sign of `passed`, which on a phantom may be negative
            span = jnp.maximum(passed, early) - jnp.maximum(early, 0) if self.warmup else passed
        seen = tick.going & fits & ~jnp.asarray(tick.stops_before)
        if self.warmup:
            seen &= tick.clock + passed > self.warmup
        ends = tick.going & (~fits | tick.stops_before | tick.stops_after)
        return Frame(tick.clock + passed, seen, span, self._share(span, ends), ends)

    def _share(self, span: jax.Array, ends: Array) -> Array:
        return ends.astype(float)

    def objection_to(self, times: Sequence[float], final: bool) -> str | None:
        if times[0] < self.warmup or times[-1] > self.end * (1 + 1e-12):
            counted = ", those of the warm-up too" * bool(self.warmup)
            return f"times are the model's own{counted}, so they must lie from {self.warmup:g} to {self.end:g}"
        if times[0] == self.warmup and not final:
            return f"each time ends a period, and none ends at the start; leave out {times[0]:g}"
        return None

    def during(self, tick: Tick, frame: Frame, period: Period) -> Frame:
        assert tick.clock is not None and frame.clock is not None
        with continuous():
            low, clock = jnp.maximum(period.low, self.warmup), jnp.minimum(frame.clock, period.high)
            span = jnp.maximum(clock, low) - jnp.clip(tick.clock, low, period.high)  # signed, as in `frame`
        # A step that a parameter moves across one of the times makes a jump that no boundary answers for.
        before, after, end = as_count(tick.clock), as_count(frame.clock), just_after(period.high)
        ends = tick.going & (before <= end) & ((end < after) | frame.ends)
        return Frame(clock, frame.seen & period.holds(after), span, ends.astype(float), ends, after <= end)

    def reach(self, tick: Tick, frame: Frame) -> tuple[jax.Array, jax.Array]:
        assert tick.clock is not None and frame.clock is not None
        return tick.clock, jnp.where(frame.ends, jnp.inf, frame.clock)


@dataclass(frozen=True)
class Time(_Clocked):
    """A horizon of `t` measured units of the model's time, after `warmup` more that are not.

    Args:
        t: How much time is measured.
        warmup: How much comes before it, so a path ends at `warmup + t`.
        max_steps: A path that needs more steps is an error. If you give none, a path that is on course to reach its
            time may go on past the default.

    Examples:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm_infinity(10.0, 1.0), js.Time(1.0), {"n": js.Final("n")})
        >>> round(js.estimate(study, {}, samples=1_000_000)["n"].value.estimate, 1)  # 10 (1 - 1/e)
        6.3
    """

    t: float
    warmup: float = 0.0
    _: KW_ONLY
    max_steps: int = _UNLESS_ON_COURSE

    def __post_init__(self) -> None:
        self._time("t")
        self._time("warmup", may_be_zero=True)
        self._whole("max_steps", 1)

    @property
    def end(self) -> float:
        return self.warmup + self.t

    def _share(self, span: jax.Array, ends: Array) -> Array:
        return span / self.t

    def during(self, tick: Tick, frame: Frame, period: Period) -> Frame:
        found = super().during(tick, frame, period)
        assert found.span is not None
        # The step that holds a time ends after it, unless it ends the path; and that one is not seen.
        return found._replace(share=found.span / (period.high - jnp.maximum(period.low, self.warmup)), by_then=False)


@dataclass(frozen=True)
class Until(_Clocked):
    """A horizon that ends when a condition first holds, or at `time` if that comes first.

    `Final("time")` is then the hitting time. A model without time takes one unit for each step.

    Args:
        condition: A function of `(outputs, params)` that gives one truth value. JAX traces it.
        time: The latest time at which a path ends; None for no limit.
        max_steps: A path that needs more steps is an error. If you give none, a path that is on course to reach `time`
            may go on past the default.

    Examples:
        >>> import jaxsens as js
        >>> full = js.Until(lambda outputs, p: outputs["n"] == 2)
        >>> study = js.Study(lambda p: js.mm1(1.0, 1.0), full, {"time to fill": js.Final("time")})
        >>> round(js.estimate(study, {})["time to fill"].value.estimate)
        3
    """

    condition: Callable[[Mapping[str, jax.Array], PyTree], Flag]
    time: float | None = None
    _: KW_ONLY
    max_steps: int = _UNLESS_ON_COURSE

    def __post_init__(self) -> None:
        if not callable(self.condition):
            raise InputError("Until needs a function of the outputs and the parameters.")
        if self.time is not None:
            self._time("time")
        self._whole("max_steps", 1)

    @property
    def end(self) -> float:
        return math.inf if self.time is None else self.time


@dataclass(frozen=True)
class SteadyState(Horizon):
    """The long run of a system. Short pilot runs find out how to simulate it, so you need give no warm-up.

    Where some state recurs often, the samples are the cycles between returns to it. Otherwise each sample is a batch of
    steps, from an independent path that has first been warmed up. There is no end, and so no `Total` or `Final`.

    Args:
        warmup: The steps to discard before each batch. Given this, the study runs in batches with no pilots, so nothing
            checks that the system has settled. Paths wait up to half as long again, so as to start in different phases.
        batch: The steps in a batch; by default three times the warm-up. Given this, the study runs in batches.
        max_steps: A system that neither returns nor settles within so many steps is refused as unstable.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> round(js.estimate(study, {"lam": 0.5}, order=0)["wait"].value.estimate, 1)
        1.0
    """

    _: KW_ONLY
    warmup: int | None = None
    batch: int | None = None
    max_steps: int = DEFAULT_MAX_STEPS // 2

    def __post_init__(self) -> None:
        self._whole("max_steps", 1)
        for name, low in (("warmup", 0), ("batch", 1)):
            if getattr(self, name) is not None:
                self._whole(name, low)
        steps = 3 * (self.warmup or 0) // 2 + (self.batch or 3 * (self.warmup or 0))
        whole_number(
            "SteadyState: the steps of a warm-up and a batch, which max_steps limits,",
            steps,
            0,
            min(2 * self.max_steps, MAX_STEPS),
        )

    def frame(self, tick: Tick) -> Frame:
        return Frame(None, tick.going, _span(tick, tick.going), None, False)
