"""The estimator's side of the scan: how draws are made, and what is carried beside the path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jaxsens.checks import Check
from jaxsens.engine.path import Move, Observation, Path, Process
from jaxsens.engine.uniforms import Stream


class Place(NamedTuple):
    """Where one lane is in its run."""

    noise: Any
    index: Any
    recording: Any
    running: Any  # None where all lanes end together
    extra: Any  # the walker's own run-time arguments


class Stride(NamedTuple):
    move: Move
    memory: Any
    sums: Mapping[str, Sequence[Any]]  # named lists of columns to add up; "main" holds the measures
    checks: Sequence[Check] = ()  # beyond those of the move


def columns(observations: Sequence[Observation]) -> list[Any]:
    """Each measure's norm, followed by its amounts."""
    return [column for own in observations if own.norm is not None for column in (own.norm, *own.amounts)]


@dataclass(frozen=True)
class Walker:
    """Follows the plain path. Differentiating its sums gives the pathwise derivative."""

    closes: ClassVar[bool] = True  # whether its memory stands still once the path has ended

    def streams(self) -> Mapping[str, Stream]:
        """Uniforms of the walker's own."""
        return {}

    def start(self, process: Process, path: Path, extra: Any) -> Any:
        return None

    def step(self, process: Process, path: Path, memory: Any, place: Place) -> Stride:
        move = process.move(process.draw(path, place.noise), place.index, place.recording)
        return Stride(move, memory, {"main": columns(move.observations)})

    def after_cycle(self, memory: Any, regenerated: Any) -> Any:
        return memory

    def after_window(self, memory: Any, window_ended: Any) -> Any:
        return memory

    def busy(self, memory: Any) -> Any:
        """Whether the lane must go on although its path has ended."""
        return False
