"""A mixture of tilts as plain data: what the pilots of importance sampling find, and what a plan keeps."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.arrays import Array, Real
from jaxsens.records import row_label

UNTILTED = 0.5  # the share of the paths that follow no tilt
_STRENGTHS = {0.4: 0.15, 0.7: 0.15, 1.0: 0.55, 1.3: 0.15}  # of a broadened component, and their shares
_NAMED, _MOST_TO_BROADEN = 4, 6


class Component(NamedTuple):
    """One tilt of the mixture."""

    tilt: np.ndarray  # (block of time, parameter)
    at_once: bool  # whether it begins with the path, and not at a random step
    share: float = 0.0  # of the paths


class RareEvent(NamedTuple):
    """That an observation of a measure lies outside its usual range; with the tilts that lead there."""

    measure: str
    time: float | None = None  # for a measure with times, the one that ends the period of the observation
    since: float = -np.inf  # the time before that
    share_of_horizon: float = 1.0  # that has passed by then
    low: float = -np.inf
    high: float = np.inf
    ends_the_tilt: bool = True
    components: tuple[Component, ...] = ()  # none, if no tilt was found
    variance: float = np.inf  # of one sample's estimate of the event's part in the measure, over its square
    efficiency: float = 0.0  # the independent hits that one observation is worth
    missed: float = 0.0  # the share of the event that the mixture all but never reaches
    doubt: str = ""  # any other reason not to trust the tilt

    @property
    def label(self) -> str:
        return row_label(self.measure, None, self.time)


class TiltInputs(NamedTuple):
    """A mixture as arrays, which may change without compiling again. The first five are by component."""

    tilts: Array  # (component, block of time, parameter)
    shares: Array
    at_once: Array
    shares_of_horizon: Array  # over which each applies
    enders: Array  # the place among the watched events of the one that ends it; or -1
    low: Array  # these four are by watched event
    high: Array
    since: Array
    until: Array
    efficiencies: Array  # by event
    typical_steps: Real  # of a path or a cycle


class Tilt(NamedTuple):
    """The mixture for all of a study's rare events."""

    events: tuple[RareEvent, ...]
    typical_steps: float = 1.0

    @property
    def size(self) -> int:
        return sum(len(event.components) for event in self.events)

    @property
    def watched(self) -> list[RareEvent]:
        """The events that a path must look out for, since they end a component."""
        return [event for event in self.events if event.components and event.ends_the_tilt]

    def of(self, measures: Container[str]) -> "Tilt":
        """The part that serves these measures."""
        return self._replace(events=tuple(event for event in self.events if event.measure in measures))

    def broadened(self) -> "Tilt":
        """With weaker and stronger copies of each component, for parameters that move. That doubles the variance."""

        def with_copies(event: RareEvent) -> RareEvent:
            copies = [
                Component(strength * one.tilt, one.at_once, share * one.share)
                for one in event.components
                for strength, share in _STRENGTHS.items()
            ]
            return event._replace(components=tuple(copies))

        return self if self.size > _MOST_TO_BROADEN else self._replace(events=tuple(map(with_copies, self.events)))

    @property
    def note(self) -> str:
        counts = [(len(event.components), event.label) for event in self.events if event.components]
        if not counts:
            return "Importance sampling found no rare event to tilt towards, so the paths are plain."
        tilts = ", ".join(f"{count} tilt{'s' * (count > 1)} for {label}" for count, label in counts[:_NAMED])
        more = f", and more for {len(counts) - _NAMED} other rows" * (len(counts) > _NAMED)
        return f"Importance sampling leaves half of the paths plain. The rest follow {tilts}{more}."

    def inputs(self, watched: Sequence[RareEvent] | None = None) -> TiltInputs:
        watched = self.watched if watched is None else watched
        places = {event.label: place for place, event in enumerate(watched) if event.ends_the_tilt}
        owners = [event for event in self.events for _ in event.components]
        tilts, at_once, shares = zip(*(one for event in self.events for one in event.components), strict=True)
        ranges = [(one.low, one.high, one.since, np.inf if one.time is None else one.time) for one in watched]
        return TiltInputs._make(
            [
                np.array(tilts),
                np.array(shares),
                np.array(at_once),
                np.array([event.share_of_horizon for event in owners]),
                np.array([places.get(event.label, -1) for event in owners], np.int32),
                *np.array(ranges, float).reshape(-1, 4).T.copy(),
                np.array([event.efficiency for event in self.events]),
                np.float64(self.typical_steps),
            ]
        )
