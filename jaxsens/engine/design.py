"""What a simulator is given: what is fixed when it is compiled, and what may change from call to call."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import PyTree

from jaxsens.arrays import Array, Whole
from jaxsens.engine.gates import Gate, Pace
from jaxsens.engine.observer import Observer
from jaxsens.engine.subject import Subject
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.walker import Walker
from jaxsens.stats.windows import Focus

FAULTS = {"error": 1, "room": 2, "pathwise": 4, "nan": 8, "unfinished": 16}


@dataclass(frozen=True)
class Design:
    """Everything that is fixed when a simulator is compiled."""

    subject: Subject
    walker: Walker
    observer: Observer
    gate: Gate
    wide: bool = False  # float64 draws
    sampling: str = "independent"
    watched: frozenset[str] = frozenset()  # messages of the "pathwise" checks that matter to this run

    @property
    def streams(self) -> dict[str, Stream]:
        """Where a path waits, lanes are at different steps, so nothing can be sampled ahead for them all."""
        streams = {**self.subject.blueprint.streams, **self.walker.streams()}
        return {
            name: Stream(shape, on_demand or self.walker.side_steps > 0) for name, (shape, on_demand) in streams.items()
        }

    @property
    def fixed_turns(self) -> int | None:
        """Of the loop, where every lane takes the same number."""
        return None if self.walker.side_steps else self.subject.fixed_steps

    @property
    def closes(self) -> bool:
        """Whether every measure is observed in one closing step after the loop."""
        final = all(measure.is_final and not measure.times for measure in self.subject.measures.values())
        return final and self.walker.closes and self.subject.fixed_steps != 1


class Inputs(NamedTuple):
    """Everything that may change without compiling again."""

    vector: Array  # the parameters
    key: Array
    page: Whole  # of the lanes from `first`, `count` of them
    first: Whole
    count: Whole  # type: ignore[assignment]
    pace: Pace
    focus: Focus
    arguments: PyTree  # the method's own
