"""Reading a step's outputs, and the clock that each reading runs on."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsens.arrays import Flag, Real
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.contract import Count, Event, Held, Output

TIME = "time"
_LEAST_WEIGHT = 1e-20
T = TypeVar("T")


def bare(output: Output) -> Real | Flag:
    return output.value if isinstance(output, Held | Event | Count) else output


class Outputs(Mapping[str, Any]):
    """A step's outputs by name, as a measure sees them. The mapping records which names are read."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise unknown_name("output", name, self._values)
        self.read[name] = None
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Reading(NamedTuple):
    """What a function of the outputs reads, and so whether it is weighted by observations or by time."""

    names: tuple[str, ...]
    kind: Literal["observed", "held", "rate"]
    events: tuple[str, ...]  # it is observed where all of these are
    plain: bool  # it reads a plain output, which minor steps skip
    ordered: bool  # its long-run mean is blind to two commuting events swapping places
    followed: tuple[str, ...] = ()  # the events that belong to their customer's arrival
    weighted: bool = False  # whether all that it reads is held, with one and the same weight

    @classmethod
    def of(
        cls, function: Callable[[Outputs], T], outputs: Mapping[str, Output], clock: jax.Array | None
    ) -> tuple["Reading", T]:
        """The reading, and the function's value. `clock` stands for the time, where the horizon has one."""
        time = {} if clock is None else {TIME: jnp.asarray(clock, float)}
        recorder = Outputs(time | {name: bare(output) for name, output in outputs.items()})
        value = function(recorder)
        return cls._of_names(recorder, outputs), value

    @classmethod
    def _of_names(cls, recorder: Outputs, outputs: Mapping[str, Output]) -> "Reading":
        read = {name: outputs[name] for name in recorder.read if name in outputs}
        events = {name: output for name, output in read.items() if isinstance(output, Event)}
        plain = any(not isinstance(output, Held | Event | Count) for output in read.values())
        over_time = bool(recorder.read) or any(isinstance(output, Held) for output in outputs.values())
        if events or plain or not over_time:
            ordered = bool(events) and len(events) == len(read) and all(event.ordered for event in events.values())
            if any((event.age is None) != (event.oldest is None) for event in events.values()):
                raise InputError("an Event needs both age and oldest, or neither.")
            followed = tuple(name for name, event in events.items() if event.age is not None)
            return cls(tuple(recorder.read), "observed", tuple(events), plain or not events, ordered, followed)
        counts = [isinstance(output, Count) for output in read.values()]
        # What is held at the moment of a count changes when two events swap places.
        kind, ordered = "rate" if any(counts) else "held", all(counts) or not any(counts)
        weights = [output.weight if isinstance(output, Held) else None for output in read.values()]
        weighted = bool(weights) and all(weight is not None and weight is weights[0] for weight in weights)
        return cls(tuple(recorder.read), kind, (), False, ordered, weighted=weighted)  # type: ignore[arg-type]

    def weight(self, outputs: Mapping[str, Output]) -> jax.Array:
        """The weight of a `weighted` reading. It is never quite zero, so a share of nothing keeps its own value."""
        held = next(outputs[name] for name in self.names if name in outputs)
        assert isinstance(held, Held)
        return jnp.asarray(held.weight, float) + _LEAST_WEIGHT

    def happens(self, outputs: Mapping[str, Output], counts: Flag | None) -> Flag:
        """Whether there is an observation in this step."""
        happens = counts if self.plain and counts is not None else True
        for name in self.events:
            event = outputs[name]
            assert isinstance(event, Event)
            happens = happens & jnp.asarray(event.when, bool)
        return happens
