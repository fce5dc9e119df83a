"""What a kernel is given: what is fixed when it is compiled, and what may change from call to call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsens.engine.blueprint import Subject
from jaxsens.engine.gates import Gate, Pace
from jaxsens.engine.path import Expand
from jaxsens.engine.uniforms import Stream
from jaxsens.engine.walker import Walker

FAULTS = {"error": 1, "room": 2, "pathwise": 4, "nan": 8, "unfinished": 16}


@dataclass(frozen=True)
class Design:
    """Everything about a tile that is fixed when it is compiled."""

    subject: Subject
    walker: Walker
    expander: Callable[[Subject, Any], Expand]
    gate: Gate
    wide: bool = False  # float64 draws
    sampling: str = "independent"
    watched: frozenset[str] = frozenset()  # messages of the "pathwise" checks that matter to this run

    @property
    def fixed_steps(self) -> int | None:
        return self.subject.study.horizon.fixed_steps(self.subject.blueprint.minor_steps)

    @property
    def streams(self) -> dict[str, Stream]:
        return {**self.subject.blueprint.streams, **self.walker.streams()}

    @property
    def closes(self) -> bool:
        """Whether every measure is observed in one closing step after the loop."""
        final = all(self.subject.study.measures[name].is_final for name in self.subject.measures)
        return final and self.walker.closes and self.fixed_steps != 1


class Inputs(NamedTuple):
    """Everything that may change without compiling again."""

    vector: Any  # the parameters
    key: Any
    page: Any
    first: Any
    count: Any
    pace: Pace
    focus: Any
    extra: Any
