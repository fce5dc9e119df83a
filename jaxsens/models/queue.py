"""The G/G/c queue, first come first served, one step for each arriving customer."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import Check, is_known, whole_number
from jaxsens.distributions.base import Distribution, as_distribution
from jaxsens.distributions.clocks import Schedule
from jaxsens.distributions.decisions import Threshold, When
from jaxsens.errors import InputError, UnstableError
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.contract import Draws, Laws, Model, Setting, Step
from jaxsens.models.lines import Slots, count_down, positive_part, replace_least, sorted_zeros
from jaxsens.models.staff import MAX_SERVERS, Servers, Staff, checked
from jaxsens.models.times import known_mean, sign_checks

MAX_INITIAL = 10**5


class _State(NamedTuple):
    """The queue's state between two customers: the servers' workload vector, and what its options need."""

    # Until each of the latest services ends, least first (Kiefer and Wolfowitz, 1955). With c servers on duty, the
    # next can start once the c-th greatest has passed. Under a roster they are times of day, which need no updating.
    work: Slots
    places: Slots | None  # until each place is free, where there is a capacity
    now: Real | None  # only with a schedule of arrivals, or a roster
    early: Whole | None  # of those present at the start, how many have yet to take their step
    pace: Real | None  # the path's busyness; zero until it is drawn


class Queue(Model):
    """The G/G/c queue, first come first served. A step is an arriving customer.

    Its outputs are `wait`, `sojourn`, `served`, `abandoned` and `blocked`, for every arrival. A customer who is
    blocked has a wait and a sojourn of zero; for one who gives up, both are their patience.

    Args:
        interarrival: The distribution of the time between arrivals, or a `Schedule`.
        service: The distribution of a service time.
        servers: How many there are, up to 10,000, or a roster that repeats: by period, as
            `{"counts": [3, 6, 4], "every": 30}`, or by shift, as `{"counts": [3, 2], "shifts": [[8, 16], [12, 20]],
            "repeat": 24}`. Counts may be parameters. When fewer are on duty, nobody starts until fewer still are busy.
        capacity: The most customers present, those in service included, up to 10,000; None for no limit.
        patience: The distribution of how long a customer waits before giving up; None if nobody does.
        initial: How many customers are present at the start. They are the first steps, and arrive at time zero.
        busyness: For busy and quiet days, the distribution of a factor on the arrival rate. Each path draws one.

    Examples:
        >>> import jaxsens as js
        >>> clerks = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0), servers=2)
        >>> study = js.Study(clerks, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> round(js.estimate(study, {"lam": 1.0})["wait"].value.estimate, 1)  # 1/3, by Erlang's C formula
        0.3
    """

    interarrival: Distribution
    service: Distribution
    servers: Servers = 1
    capacity: int | None = eqx.field(static=True, default=None)
    patience: Distribution | None = None
    # In steady state a step starts with an arrival, since that is the moment at which an empty queue regenerates.
    _gap_first: bool = eqx.field(static=True, default=True, repr=False, kw_only=True)
    _room: int = eqx.field(static=True, default=1, repr=False, kw_only=True)
    initial: int = eqx.field(static=True, default=0, kw_only=True)
    busyness: Distribution | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.servers = checked(self.servers)
        if self.capacity is not None:
            least = self.servers if isinstance(self.servers, int) else 1
            self.capacity = whole_number("capacity (it counts those in service)", self.capacity, least, MAX_SERVERS)
        self.initial = whole_number("initial", self.initial, 0, self.capacity or MAX_INITIAL)
        for name, law in self._laws().items():
            as_distribution(law, name)
        if self.busyness is not None:
            as_distribution(self.busyness, "busyness")

    def _laws(self) -> dict[str, Distribution]:
        laws = {"interarrival": self.interarrival, "service": self.service}
        return laws if self.patience is None else laws | {"patience": self.patience}

    @property
    def _staff(self) -> Staff:
        return Staff.of(self.servers)

    def server_counts(self) -> Sequence[Real]:
        return [self._staff.counts]

    def prepare(self, setting: Setting) -> "Queue":
        room = 1 if is_known(self._staff.counts) else setting.room
        if not isinstance(setting.horizon, SteadyState):
            return dataclasses.replace(self, _room=room)
        if self.busyness is not None:
            raise InputError("a queue whose busyness differs by path has no one steady state; use a time horizon.")
        if isinstance(self.interarrival, Schedule) and self._staff.every is None:
            raise InputError(
                "a queue with a schedule of arrivals has no steady state; use a time horizon with a warm-up."
            )
        gap, service, work = known_mean(self.interarrival), known_mean(self.service), None
        if self.capacity is None and self.patience is None and gap is not None and service is not None:
            work = service / gap if gap else np.inf
        self._staff.require_steady_state("the queue", work)
        if work is not None and isinstance(self.servers, int):
            if work >= self.servers * (1 - 1e-12):
                raise UnstableError(
                    f"the queue is unstable: its load is {work / self.servers:.4g}, and a steady state needs less "
                    "than 1. Lower the arrival rate, add service, or use a finite horizon."
                )
            moments = self.service.finite_moments()
            if self.servers == 1 and is_known(moments) and moments <= 2:
                raise UnstableError(
                    "the service time has infinite variance, so the steady-state mean wait is infinite."
                )
        return dataclasses.replace(self, _gap_first=False, _room=room, initial=0)

    def caveat(self, outputs: Collection[str]) -> str | None:
        fates = ["abandoned"] * (self.patience is not None) + ["blocked"] * (self.capacity is not None)
        if "served" in outputs or all(fate in outputs for fate in fates) or not {"wait", "sojourn"} & set(outputs):
            return None
        return (
            "counts those who give up or are turned away, so a short time need not mean service. For a service level, "
            "take the mean of served × (wait ≤ target)."
        )

    def init(self) -> _State:
        places = None if self.capacity is None else sorted_zeros(self.capacity)
        now = 0.0 if isinstance(self.interarrival, Schedule) or self._staff.every is not None else None
        early = np.int32(self.initial) if self.initial else None
        pace = None if self.busyness is None else 0.0
        return _State(sorted_zeros(self._staff.places(self._room)), places, now, early, pace)

    def draws(self, state: _State) -> Laws:
        def arrivals(drawn: Draws) -> Distribution | When:
            gap = self.interarrival
            if isinstance(gap, Schedule):
                assert state.now is not None
                gap = gap.at(state.now)
                gap = gap if state.pace is None else dataclasses.replace(gap, rates=gap.rates * _pace(state, drawn))
            return gap if state.early is None else When(state.early == 0, gap)

        laws: Laws = (
            {"interarrival": arrivals({})}
            if self.busyness is None
            else {"busyness": When(state.pace == 0, self.busyness), "interarrival": arrivals}
        )
        laws = {**laws, "service": self.service}
        if (patience := self.patience) is None:
            return laws
        return {**laws, "patience": lambda drawn: Threshold(patience, self._offer(state, drawn)[1], censored=True)}

    def _gap(self, state: _State, draws: Draws) -> Real:
        gap = draws["interarrival"]
        if state.pace is not None and not isinstance(self.interarrival, Schedule):
            gap = gap / _pace(state, draws)
        return gap if state.early is None else jnp.where(state.early > 0, 0.0, gap)

    def _pass_time(self, state: _State, gap: Real) -> _State:
        now, places = (None if state.now is None else state.now + gap), state.places
        work = count_down(state.work, gap) if self._staff.every is None else state.work
        return state._replace(work=work, places=None if places is None else count_down(places, gap), now=now)

    def _offer(self, state: _State, draws: Draws) -> tuple[_State, Real, Flag]:
        """The state that the customer finds, the wait that they face, and whether they are turned away."""
        if self._gap_first:
            state = self._pass_time(state, self._gap(state, draws))
        wait = _until_a_start(self._staff, state)
        if state.places is None:
            return state, wait, False
        blocked = state.places[0] > 0
        return state, jnp.where(blocked, 0.0, wait), blocked

    def step(self, state: _State, draws: Draws) -> Step:
        gap, staff = self._gap(state, draws), self._staff
        state, wait, blocked = self._offer(state, draws)
        service, abandoned, times = draws["service"], jnp.asarray(False), {**draws, "interarrival": gap}
        start = wait if staff.every is None or state.now is None else state.now + wait
        if self.patience is not None:
            with continuous():  # only a patience of exactly zero makes this matter
                must_wait = wait > 0
            abandoned = ~draws["patience"].above & must_wait
            wait = times["patience"] = draws["patience"].value
        if self.patience is not None or self.capacity is not None:
            service = jnp.where(abandoned | blocked, 0.0, service)
            start = state.work[0] if staff.is_fixed else jnp.where(abandoned | blocked, state.work[0], start)
        sojourn = wait + service
        places = None if state.places is None else replace_least(state.places, state.places[0] + sojourn)
        early = None if state.early is None else jnp.maximum(state.early - 1, 0)
        pace = None if state.pace is None else _pace(state, draws)
        state = _State(replace_least(state.work, start + service), places, state.now, early, pace)
        if not self._gap_first:
            state = self._pass_time(state, gap)
        outputs = {"wait": wait, "sojourn": sojourn, "abandoned": 1.0 * abandoned, "blocked": 1.0 * blocked}
        outputs["served"] = 1.0 * ~(abandoned | blocked)
        checks: list[Check] = [*sign_checks(self._laws(), times), *staff.checks(len(state.work))]
        checks += [] if pace is None else [Check(pace > 0, "busyness must draw a positive number", {"busyness": pace})]
        return Step(state, outputs, gap, checks=checks)


def _pace(state: _State, draws: Draws) -> Real:
    assert state.pace is not None
    if np.ndim(draws["busyness"]):
        raise InputError(f"busyness must draw one number, not an array of shape {np.shape(draws['busyness'])}.")
    with continuous():  # a busyness of zero is refused
        return jnp.where(state.pace == 0, draws["busyness"], state.pace)


def _until_a_start(staff: Staff, state: _State) -> Real:
    """The time until fewer servers are busy than are on duty."""
    if staff.is_fixed:
        return state.work[0]
    work, counts = jnp.asarray(state.work), staff.whole
    if staff.every is None:
        return work[len(work) - counts[0]]

    def start_in(period: jax.Array, work: jax.Array, staff: Staff) -> jax.Array:
        count = counts[staff.place_in_cycle(period)]
        return jnp.where(count > 0, jnp.maximum(work[len(work) - count], staff.start_of(period)), jnp.inf)

    def is_too_soon(period: jax.Array) -> jax.Array:
        return (start_in(period, ends, held) >= held.start_of(period + 1)) & (period < first + len(counts))

    assert state.now is not None
    ends, now, every = stop_gradient((work, state.now, staff.every))
    held = staff._replace(every=every)
    first = held.period_at(jnp.maximum(now, ends[len(ends) - counts.max()]))  # a lap from there holds that count
    period = jax.lax.while_loop(is_too_soon, lambda period: period + 1, first)
    return positive_part(start_in(period, work, staff) - state.now)
