"""A station as one step sees it: its place in the network, its distributions and its routes."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.checks import Check
from jaxsens.distributions.base import Distribution
from jaxsens.distributions.decisions import When
from jaxsens.distributions.picking import select
from jaxsens.jaxprs.marks import continuous
from jaxsens.models.contract import Law
from jaxsens.models.network.state import StationState
from jaxsens.models.network.station import (
    ARGUMENTS,
    Numbers,
    Station,
    in_numbers,
    is_random,
    reads_state,
    route_checks,
)

OUTSIDE = np.int32(-1)
ROUTE_DRAWS = {"service": "route", "patience": "route_after_abandoning"}  # by the kind of clock


@dataclass(frozen=True)
class Node:
    """A station that takes part in every step. Its draws are named "NAME.service" and so on."""

    name: str
    station: Station
    indices: Mapping[str, np.int32]  # of all the stations

    @property
    def index(self) -> Whole:
        return self.indices[self.name]

    @property
    def kinds(self) -> Sequence[str]:
        """The names of its `laws`."""
        return list(self.station.laws)

    @property
    def laws(self) -> Mapping[str, Distribution]:
        return self.station.laws

    @property
    def capacity(self) -> Whole | None:
        return self.station.whole_capacity

    def when(self, kind: str, needed: Flag, law: Distribution, state: StationState) -> Law:
        return When(needed, law)

    def naming(self, check: Check) -> Check:
        """The check, whose message quotes `name`, as one that names the station."""
        return check

    def routes_at_random(self, kind: str) -> bool:
        return is_random(self.station.routings[kind])

    def targets(self, kind: str) -> Sequence[str]:
        """The other stations that this kind of clock may send a customer to."""
        return [target for target in self.station.routings[kind] if target != self.name]

    def target(self, kind: str, route: jax.Array | None) -> Whole:
        """The station that a customer goes to, given the draw of a route if there is one."""
        targets = [self.indices[target] for target in self.station.routings[kind]]
        if route is not None:
            return select(route, targets, OUTSIDE).astype(jnp.int32)
        return targets[0] if targets else OUTSIDE

    def chances(self, kind: str, numbers: Numbers) -> dict[str, Real]:
        what = f"station {self.name!r}: {ARGUMENTS[kind]} to"
        return {to: in_numbers(rule, numbers, f"{what} {to!r}") for to, rule in self.station.routings[kind].items()}

    def sound_chances(self, kind: str, numbers: Numbers, needed: jax.Array) -> Sequence[Real]:
        """The chances, or zeros where a rule gives none that are valid. A check of the step names that fault."""
        chances = self.chances(kind, numbers)
        if not reads_state(self.station.routings[kind]):
            return list(chances.values())
        with continuous():
            checks = route_checks(self.name, kind, chances)
            sound = functools.reduce(operator.and_, [check.holds for check in checks], needed)
        return [jnp.where(sound, chance, 0.0) for chance in chances.values()]
