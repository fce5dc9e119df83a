"""Expected values of what the measures observe (their amounts): at given times, and integrated between them."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.errors import InputError, UnstableError
from jaxsens.exact import solvers
from jaxsens.exact.flows import Integrated, Uniformised, dropped_jumps, generators
from jaxsens.exact.states import CUT, Explorer, Space
from jaxsens.exact.tables import Phase, Tables
from jaxsens.exact.terms import Terms
from jaxsens.exact.timeline import Timeline, weighs_time_against_state
from jaxsens.horizons import Horizon, Time, Until, just_after
from jaxsens.measures.measure import Measure
from jaxsens.models.ctmc.reading import habits


class Sums(NamedTuple):
    """Weighted sums of the amounts over the states. The last axis has each amount, and then the constant 1."""

    found: np.ndarray  # (terms, amounts)
    size: np.ndarray  # the same sum, of absolute values and without derivatives
    at_cut: np.ndarray  # the part of `size` from states where a jump can be dropped
    ceiling: np.ndarray  # what `size` would be with all the weight on the state of the largest amount

    @classmethod
    def weigh(cls, terms: Terms, space: Space, weights: np.ndarray) -> "Sums":
        totals = np.c_[terms.dot(weights, space.amounts), weights.sum(1)]
        sizes, plain = np.c_[abs(space.amounts[0]), np.ones(len(space.states))], abs(weights[0])
        return cls(totals, plain @ sizes, (plain * space.exposure()) @ sizes, plain.sum() * sizes.max(0))

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> "Sums":
        return cls(*(np.sum(field_sums, axis=0) for field_sums in zip(*parts, strict=True)))

    def of(self, columns: Sequence[int]) -> "Sums":
        return Sums(*(field_sums[..., columns] for field_sums in self))


@dataclass
class Occupation:
    warmup: float
    end: float
    dropped: np.ndarray  # (terms,): the expected number of jumps that were dropped at the cut
    states: int = 0  # the most at any one time
    is_cut: bool = False
    at: dict[float, Sums] = field(default_factory=dict)  # weighted by the distribution at each time
    before: dict[float, Sums] = field(default_factory=dict)  # integrated since the previous time; at ∞, since 0

    def over(self, first: float, last: float) -> Sums:
        times = [last] if last in (first, math.inf) else [time for time in self.before if first < time <= last]
        return Sums.total(self.before[time] for time in times)

    def note(self, space: Space) -> None:
        self.states = max(self.states, len(space.states))
        self.is_cut |= bool((space.jumps.targets == CUT).any())


def occupy(horizon: Horizon, explorer: Explorer, measures: Iterable[Measure]) -> Occupation:
    tables = explorer.tables
    warmup, end = (horizon.warmup, horizon.end) if isinstance(horizon, Time | Until) else (0.0, math.inf)
    phases, occupation = _phases(tables, end), Occupation(warmup, end, np.zeros(len(tables.terms.all)))
    wanted = {min(time, end) for measure in measures for time in measure.times or [end]}
    space = explorer.explore(tables.start[None], phases[0])
    occupation.note(space)
    if times := sorted(wanted - {math.inf}):
        _Walk(explorer, space, phases, occupation, times[-1]).visit(sorted({warmup, *times}))
    if math.inf in wanted:
        (_until_stopped if isinstance(horizon, Until) else _steady)(tables.terms, space, occupation)
    return occupation


def _steady(terms: Terms, space: Space, found: Occupation) -> None:
    matrices, exposure = generators(terms, space), space.exposure()
    recurrent, *others = solvers.closed_classes(matrices[0])
    if others:
        raise UnstableError(f"the chain has no single steady state: it can be trapped in {len(others) + 1} ways.")
    if exposure.max() > 1e-20 and not exposure[recurrent].any():
        raise UnstableError("the chain never returns to the cut, so the chance of escaping past it is unknown.")
    found.at[math.inf] = found.before[math.inf] = Sums.weigh(
        terms, space, solvers.stationary(terms, matrices, recurrent)
    )


def _until_stopped(terms: Terms, space: Space, found: Occupation) -> None:
    times = solvers.until_stopped(terms, generators(terms, space), space.stops)
    found.at[math.inf] = Sums.weigh(terms, space, times * space.stops)
    found.before[math.inf] = Sums.weigh(terms, space, times * ~space.stops)
    found.dropped = dropped_jumps(terms, space, times)


def _phases(tables: Tables, end: float) -> list[Phase]:
    """The horizon, split at the times when an event's condition may change.

    The model may read the time only in a rate or in an event's condition; any other use is refused.
    """
    model, events, start = tables.model, tables.model.traits.events, tables.named(tables.start)
    if not model.traits.timed:
        return [(0.0, end)]
    if end == math.inf:
        raise InputError("exact.chain needs a time limit for a chain that reads the time; give Until one.")
    values = {f"transition {name!r}": transition.change for name, transition in model.transitions.items()}
    for what, given in (values | {f"event {name!r}": event["set"] for name, event in events.given.items()}).items():
        if any(habits(change, start).timed for change in given.values()):
            raise InputError(f"{what} makes a change that reads the time, which exact.chain cannot follow.")

    def holds(name: str, state: jax.Array, time: jax.Array) -> jax.Array:
        return events.holds(name, tables.named(state), time)

    for name in events.on_time:
        if weighs_time_against_state(functools.partial(holds, name), tables.start):
            raise InputError(f"event {name!r} compares the time with the state, which exact.chain cannot follow.")
    if not events.on_time:
        return [(0.0, end)]
    timeline = Timeline(
        lambda state, time: [holds(name, state, time) for name in events.on_time], "an event's condition"
    )
    return [(first, last) for first, last in timeline.pieces(tables.start, 0.0, end).tolist()]


class _Walk:
    """A forward pass through the phases that fills in an `Occupation`.

    Each phase has its own state space: the states reachable from those in which the previous phase can end.
    """

    def __init__(self, explorer: Explorer, space: Space, phases: list[Phase], found: Occupation, last: float) -> None:
        self._explorer, self._phases, self._found, self._last = explorer, list(phases), found, last
        tables = self._tables = explorer.tables
        rates = jax.vmap(lambda state, time: tables.timed_rates(tables.model, state, time), (0, None))
        self._timeline, self._now = Timeline(rates, "a rate"), 0.0
        self._enter(space, np.eye(len(tables.terms.all), 1))

    def visit(self, times: Iterable[float]) -> None:
        for time in times:
            self._found.before[time] = Sums.total(self._up_to(time))
            self._found.at[time] = Sums.weigh(self._tables.terms, self._space, self._law)

    def _up_to(self, time: float) -> Iterator[Sums]:
        while len(self._phases) > 1 and (moment := self._phases[1][0]) <= just_after(time):
            yield self._advance(min(moment, time))
            self._cross(self._phases.pop(0)[1], moment)
        yield self._advance(time)

    def _enter(self, space: Space, law: np.ndarray) -> None:
        self._space, self._law = space, np.pad(law, [(0, 0), (0, len(space.states) - law.shape[1])])
        first, last = (min(bound, self._last) for bound in self._phases[0])
        self._flow: Integrated | Uniformised
        if self._tables.timed:
            inside = np.nextafter(self._found.end, 0)  # a table by the hour has no entry for the very end
            self._flow = Integrated(self._tables, self._timeline, space, (min(first, inside), min(last, inside)))
        else:
            self._flow = Uniformised(self._tables.terms, space, last - first)

    def _advance(self, time: float) -> Sums:
        spent = 0 * self._law
        if time > self._now:
            self._law, spent, dropped = self._flow.advance(self._law, self._now, time)
            self._now, self._found.dropped = time, self._found.dropped + dropped
        return Sums.weigh(self._tables.terms, self._space, spent * ~self._space.stops)

    def _cross(self, before: float, moment: float) -> None:
        reached, cut = self._explorer.cross(self._space, before, moment)
        self._found.dropped = self._found.dropped + self._law[:, cut].sum(1)
        self._found.is_cut |= bool(cut.any())
        starts, places = np.unique(reached, axis=0, return_inverse=True)
        law = np.array([np.bincount(places.ravel(), law_term, len(starts)) for law_term in self._law])
        self._found.note(space := self._explorer.explore(starts, self._phases[0]))
        self._enter(space, law)
