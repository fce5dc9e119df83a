"""The G/G/c queue, first come first served, one step for each arriving customer."""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real
from jaxsens.checks import Check, is_known, whole_number
from jaxsens.distributions.base import Distribution, as_distribution
from jaxsens.distributions.clocks import Schedule
from jaxsens.distributions.decisions import Threshold
from jaxsens.errors import InputError, UnstableError
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.contract import Draws, Laws, Model, Setting, Step
from jaxsens.models.lines import Slots, count_down, replace_least, sorted_zeros
from jaxsens.models.times import known_mean, sign_checks

MAX_SERVERS = 10_000


class _State(NamedTuple):
    work: Slots  # until each server is free, least first (Kiefer and Wolfowitz, 1955)
    places: Slots | None  # until each place is free, where there is a capacity
    now: Real | None  # only with a schedule of arrivals


class Queue(Model):
    """The G/G/c queue, first come first served. It starts empty, and a step is an arriving customer.

    Its outputs are `wait`, `sojourn`, `served`, `abandoned` and `blocked`, for every arrival. A customer who is
    blocked has a wait and a sojourn of zero; for one who gives up, both are their patience.

    Args:
        interarrival: The distribution of the time between arrivals, or a `Schedule`.
        service: The distribution of a service time.
        servers: How many there are, up to 10,000. It cannot be a parameter.
        capacity: The most customers present, those in service included, up to 10,000; None for no limit.
        patience: The distribution of how long a customer waits before giving up; None if nobody does.
    """

    interarrival: Distribution
    service: Distribution
    servers: int = eqx.field(static=True, default=1)
    capacity: int | None = eqx.field(static=True, default=None)
    patience: Distribution | None = None
    # In steady state a step starts with an arrival, since that is the moment at which an empty queue regenerates.
    _gap_first: bool = eqx.field(static=True, default=True, repr=False)

    def __post_init__(self) -> None:
        self.servers = whole_number("servers", self.servers, 1, MAX_SERVERS)
        if self.capacity is not None:
            self.capacity = whole_number(
                "capacity (it counts those in service)", self.capacity, self.servers, MAX_SERVERS
            )
        for name, law in self._laws().items():
            as_distribution(law, name)

    def _laws(self) -> dict[str, Distribution]:
        laws = {"interarrival": self.interarrival, "service": self.service}
        return laws if self.patience is None else laws | {"patience": self.patience}

    def prepare(self, setting: Setting) -> "Queue":
        if not isinstance(setting.horizon, SteadyState):
            return self
        if isinstance(self.interarrival, Schedule):
            raise InputError(
                "a queue with a schedule of arrivals has no steady state; use a time horizon with a warm-up."
            )
        gap, service = known_mean(self.interarrival), known_mean(self.service)
        if self.capacity is None and self.patience is None and gap is not None and service is not None:
            if service >= self.servers * gap * (1 - 1e-12):
                load = service / (self.servers * gap) if gap else np.inf
                raise UnstableError(
                    f"the queue is unstable: its load is {load:.4g}, and a steady state needs less than 1. "
                    "Lower the arrival rate, add service, or use a finite horizon."
                )
            moments = self.service.finite_moments()
            if self.servers == 1 and is_known(moments) and moments <= 2:
                raise UnstableError(
                    "the service time has infinite variance, so the steady-state mean wait is infinite."
                )
        return dataclasses.replace(self, _gap_first=False)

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
        return _State(sorted_zeros(self.servers), places, 0.0 if isinstance(self.interarrival, Schedule) else None)

    def draws(self, state: _State) -> Laws:
        laws: dict[str, Distribution | Callable[[Draws], Distribution]] = {**self._laws()}
        if isinstance(self.interarrival, Schedule):
            assert state.now is not None
            laws["interarrival"] = self.interarrival.at(state.now)
        if (patience := self.patience) is not None:
            laws["patience"] = lambda drawn: Threshold(patience, self._offer(state, drawn)[1], censored=True)
        return laws

    def _pass_time(self, state: _State, gap: Real) -> _State:
        now = None if state.now is None else state.now + gap
        work = count_down(state.work, gap)
        return _State(work, None if state.places is None else count_down(state.places, gap), now)

    def _offer(self, state: _State, draws: Draws) -> tuple[_State, Real, Flag]:
        """The state that the customer finds, the wait that they face, and whether they are turned away."""
        if self._gap_first:
            state = self._pass_time(state, draws["interarrival"])
        if state.places is None:
            return state, state.work[0], False
        blocked = state.places[0] > 0
        return state, jnp.where(blocked, 0.0, state.work[0]), blocked

    def step(self, state: _State, draws: Draws) -> Step:
        state, wait, blocked = self._offer(state, draws)
        service, abandoned, times = draws["service"], jnp.asarray(False), dict(draws)
        if self.patience is not None:
            with continuous():  # only a patience of exactly zero makes this matter
                must_wait = wait > 0
            abandoned = ~draws["patience"].above & must_wait
            wait = times["patience"] = draws["patience"].value
        if self.patience is not None or self.capacity is not None:
            service = jnp.where(abandoned | blocked, 0.0, service)
        sojourn = wait + service
        places = None if state.places is None else replace_least(state.places, state.places[0] + sojourn)
        state = _State(replace_least(state.work, state.work[0] + service), places, state.now)
        if not self._gap_first:
            state = self._pass_time(state, draws["interarrival"])
        outputs = {"wait": wait, "sojourn": sojourn, "abandoned": 1.0 * abandoned, "blocked": 1.0 * blocked}
        outputs["served"] = 1.0 * ~(abandoned | blocked)
        checks: list[Check] = sign_checks(self._laws(), times)
        return Step(state, outputs, draws["interarrival"], checks=checks)
