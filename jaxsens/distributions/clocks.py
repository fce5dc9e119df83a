"""Times to the next event of Poisson processes. Their likelihood stops at the horizon."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Choices, Distribution, Unit, log_or_minus_infinity, magnitude, real_field
from jaxsens.distributions.picking import block_sums, fine, pick, pick_within, select
from jaxsens.distributions.sum_tree import SumTree
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import continuous, reordering, variation

NOTHING = -1


Rates = Sequence[Real] | jax.Array  # a few are kept apart, which vectorises best, and many as one array


class Finish(NamedTuple):
    """A draw from a `Race`: the time to the first event, and the index of the process that has it."""

    wait: jax.Array  # infinite where every rate is zero
    winner: jax.Array  # NOTHING where no event happens at the end of the wait


class Ring(NamedTuple):
    """A draw from `UnitClocks`: the time to the first event, the index of its process, and the clocks."""

    wait: jax.Array
    winner: jax.Array
    left: list[jax.Array]  # on each clock, when the wait began


class _Processes(Distribution):
    """Independent Poisson processes, of which a draw tells the first to have an event."""

    rates: Rates
    names: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    has_density: ClassVar[bool] = False
    splits_see_empty_mass: ClassVar[bool] = True

    def masses(self) -> Sequence[Real]:
        return [self.rates] if isinstance(self.rates, jax.Array) else self.rates

    def branches(self) -> Sequence[str]:
        return [f"transition {name!r}" for name in self.names]

    def branch(self, x: "Finish | Ring", unit: Unit) -> jax.Array:
        return x.winner

    def branch_chances(self) -> jax.Array:
        rates = jnp.asarray(self.rates)
        return rates / jnp.where(rates.sum() > 0, rates.sum(), 1.0)


class Race(_Processes):
    """The law of the first event among Poisson processes, from one uniform for its time and one for its kind."""

    remaining: Real = np.inf

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (2,)

    def until(self, remaining: Real) -> "Race":
        endless = is_known(self.remaining) and self.remaining == np.inf
        return dataclasses.replace(self, remaining=remaining if endless else jnp.minimum(remaining, self.remaining))

    def at_rates(self, rates: Rates) -> "Race":
        return Race(rates, self.remaining, names=self.names)

    def _finish(self, wait: jax.Array, winner: jax.Array) -> Finish:
        return Finish(wait, jnp.where((wait <= self.remaining) & (wait < jnp.inf), winner, NOTHING))

    def transform(self, unit: Unit) -> Finish:
        wait = unit.part(0).exponential().astype(float) / magnitude(total(self.rates))
        return self._finish(wait, pick(self.rates, unit.part(1)))

    def draw_pair(self, other: "Race", unit: Unit, other_unit: Unit) -> tuple[Finish, Finish]:
        first, second = _thinned([self, other], jax.tree.map(jnp.maximum, self.rates, other.rates), unit)
        return first, second

    def draw_among(self, unit: Unit, copies: str) -> Finish:
        return _thinned([self], jax.lax.pmax(jax.tree.map(jnp.asarray, self.rates), copies), unit)[0]

    def _watched(self, x: Finish) -> jax.Array:
        watched = jnp.minimum(x.wait, self.remaining)
        return jnp.where(watched < jnp.inf, watched, 0.0)

    def log_prob(self, x: Finish) -> jax.Array:
        whole = self.rates.sum() if isinstance(self.rates, jax.Array) else sum(self.rates)  # its gradient is simpler
        return log_or_minus_infinity(select(x.winner, self.rates, 1.0)) - whole * self._watched(x)

    def martingales(self, x: Finish) -> Sequence[Real]:
        if isinstance(self.rates, jax.Array):
            return ()  # too many to be of use
        return [(x.winner == index) - rate * self._watched(x) for index, rate in enumerate(self.rates)]

    def choices(self, x: Finish, spare: Unit, critical: bool) -> Choices | None:
        """The weak derivative: one more event of each kind, at a uniform time in the wait, against none.

        A last choice stands for no event. Its coefficient makes them sum to zero.
        """
        if critical:
            return None
        watched, rates = stop_gradient(self._watched(x)), jnp.asarray(self.rates, float)

        def outcomes(index: jax.Array) -> tuple[Finish, Finish]:
            time = watched * spare.below
            return Finish(time, jnp.where(index < len(rates), index, NOTHING)), Finish(time, jnp.int32(NOTHING))

        coefficients, masses = jnp.append(rates, -rates.sum()) * watched, jnp.append(rates * watched, 0.0)
        return Choices(coefficients, masses, jnp.append(rates != 0, True), outcomes)

    def rebased(self, choices: Choices, slopes: jax.Array) -> tuple[Choices, jax.Array]:
        """Since the coefficients sum to zero, any outcome can be the `minus` of all. Take the one that moves most.

        Where a policy shares a rate between two transitions, each pair then compares one with the other.
        """
        events, none, masses = slopes[:-1], slopes[-1], stop_gradient(choices.masses[:-1])
        none = jnp.where(abs(none) > 1e3 * jnp.finfo(slopes.dtype).eps * abs(events).sum(), none, 0.0)
        moves = jnp.where(masses > 0, abs(events), 0.0)
        base = jnp.where(moves.max() > 1.001 * abs(none), moves.argmax(), NOTHING).astype(jnp.int32)
        base_mass, places = masses[base], jnp.append(jnp.arange(len(masses), dtype=jnp.int32), NOTHING)
        # A choice between two rates is the more uncertain, the greater their harmonic mean.
        between = jnp.append(masses * base_mass / jnp.where(base_mass > 0, masses + base_mass, 1.0), base_mass)

        def outcomes(index: jax.Array) -> tuple[Finish, Finish]:
            plus, minus = choices.outcomes(index)
            return plus, minus._replace(winner=base)

        rebased = choices._replace(masses=jnp.where(base == NOTHING, choices.masses, between), outcomes=outcomes)
        return rebased, jnp.where(places == base, 0.0, jnp.append(events, none))


class TreeRace(Race):
    """A `Race` that is drawn from a tree of its rates, so that `rates` need be worked out only for derivatives."""

    tree: SumTree = eqx.field(kw_only=True)

    def transform(self, unit: Unit) -> Finish:
        whole = self.tree.total + variation(jnp.asarray(self.rates).sum())
        wait = unit.part(0).exponential().astype(float) / magnitude(whole)
        return self._finish(wait, self.tree.pick(stop_gradient(fine(unit.part(1)) * whole)))


def total(rates: Rates) -> Real:
    return block_sums(rates).sum() if isinstance(rates, jax.Array) else sum(rates)


def _thinned(races: Sequence[Race], greatest: Rates, unit: Unit) -> list[Finish]:
    """Coupled draws from several races, by thinning one race at the greatest of each rate (Anderson, 2012).

    A transition then fires in two of them at the lesser of their rates, and in one alone at the excess.
    """
    wait = unit.part(0).exponential().astype(float) / magnitude(total(greatest))
    winner, within = pick_within(greatest, unit.part(1))
    rates, whole = [select(winner, race.rates) for race in races], select(winner, greatest)
    fires = [((within <= rate) | (rate == whole)) & (rate > 0) for rate in rates]
    return [race._finish(wait, jnp.where(fired, winner, NOTHING)) for race, fired in zip(races, fires, strict=True)]


class UnitClocks(_Processes):
    """The first event by the random time change: each process runs down a unit exponential at its own rate."""

    left: Sequence[Real]
    spent: Sequence[Flag]  # the clocks that are drawn afresh

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.rates),)

    def transform(self, unit: Unit) -> Ring:
        fresh = unit.exponential().astype(float)
        left = [jnp.where(*choice) for choice in zip(self.spent, fresh, self.left, strict=True)]
        with continuous():
            pairs = zip(left, self.rates, strict=True)
            times = [jnp.where(rate > 0, x / jnp.where(rate > 0, rate, 1.0), jnp.inf) for x, rate in pairs]
        wait, winner = jnp.asarray(jnp.inf), jnp.int32(NOTHING)
        with reordering():
            for index, time in enumerate(times):
                wait, winner = jnp.where(time < wait, time, wait), jnp.where(time < wait, index, winner)
        return Ring(wait, winner, left)


class Schedule(Distribution):
    """Poisson arrivals whose rate takes each of `rates` in turn, and then starts over.

    Use it as the `interarrival` of a `Queue` or a `Station`, which then has no steady state. A draw is the time from
    `now` to the next arrival.

    Args:
        rates: Arrivals per unit of time in each period. Some may be zero, but not all.
        every: How long each period lasts.
        now: The time of the draw. The built-in models set it; in your own, draw from `schedule.at(now)`.
        remaining: The time left to the horizon, at which the likelihood stops. The engine sets it.

    Examples:
        >>> import jaxsens as js
        >>> calls = js.Schedule(rates=[1.0, 3.0], every=10.0)
        >>> shop = lambda p: js.Network({"desk": js.Station(js.Deterministic(0.0), interarrival=calls)})
        >>> study = js.Study(shop, js.Time(20.0), {"rate": js.Mean("throughput", times=[10, 20])})
        >>> js.estimate(study, {}, samples=10_000)["rate"].value.estimate.round(1).tolist()
        [1.0, 3.0]
    """

    rates: Array = real_field()
    every: Real = real_field()
    now: Real = real_field(default=0.0)
    remaining: Real = eqx.field(default=np.inf, repr=False)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return ()

    def checks(self) -> Sequence[Check]:
        if np.ndim(self.rates) != 1 or not np.size(self.rates) or np.ndim(self.every):
            raise InputError("Schedule needs a list of rates, and one number for how long each lasts.")
        return [
            self._check("rates", self.rates >= 0, "zero or more"),
            Check(self.rates.sum() > 0, "Schedule: at least one of the rates must be positive"),
            *self._positive("every"),
        ]

    def at(self, now: Real) -> "Schedule":
        return dataclasses.replace(self, now=now)

    def until(self, remaining: Real) -> "Schedule":
        return dataclasses.replace(self, remaining=remaining)

    def _edges(self) -> jax.Array:
        return jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.asarray(self.rates))]) * self.every

    def _locate(self, time: Real) -> tuple[jax.Array, jax.Array]:
        """The rate at a time, and the expected number of arrivals up to it."""
        period, count = jnp.floor(time / self.every), len(self.rates)
        laps = jnp.floor(period / count)
        index, edges = (period - laps * count).astype(jnp.int32), self._edges()
        rate = jnp.asarray(self.rates)[index]
        return rate, laps * edges[-1] + edges[index] + rate * (time - period * self.every)

    def pathwise_checks(self) -> Sequence[Check]:
        return [Check(self.rates > 0, "an arrival jumps across a period whose rate is zero", kind="pathwise")]

    def transform(self, unit: Unit) -> jax.Array:
        edges, count = self._edges(), len(self.rates)
        target = self._locate(self.now)[1] + unit.exponential()
        laps = jnp.floor(target / edges[-1])
        rest = target - laps * edges[-1]
        index = jnp.searchsorted(edges[1:-1], rest, side="right", method="scan_unrolled")
        rate = jnp.asarray(self.rates)[index]
        inside = (rest - edges[index]) / jnp.where(rate > 0, rate, 1.0)
        return jnp.maximum((laps * count + index) * self.every + inside - self.now, 0.0)

    def log_prob(self, x: Real) -> jax.Array:
        rate, expected = self._locate(self.now + jnp.minimum(x, self.remaining))
        return log_or_minus_infinity(jnp.where(x <= self.remaining, rate, 1.0)) - expected + self._locate(self.now)[1]

    def survival(self, x: Real) -> jax.Array:
        return jnp.exp(self._locate(self.now)[1] - self._locate(self.now + jnp.maximum(x, 0))[1])

    def bounds(self) -> tuple[Real, Real]:
        return 0.0, np.inf

    def atoms(self) -> Sequence[Real]:
        return [self.every, self.now]  # the density jumps where a period ends

    def masses(self) -> Sequence[Real]:
        return [self.rates]
