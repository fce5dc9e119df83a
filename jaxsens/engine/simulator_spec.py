"""What a simulator is given: what is fixed when it is compiled, and what may change from call to call."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import PyTree

from jaxsens.arrays import Array, Whole
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.observer import Observer
from jaxsens.engine.schemes import ReplicationScheme, SchemeSettings
from jaxsens.engine.uniforms import Stream
from jaxsens.stats.windows import Bandwidths

FAULTS = {"error": 1, "room": 2, "pathwise": 4, "nan": 8, "unfinished": 16}


@dataclass(frozen=True)
class SimulatorSpec:
    """Everything that is fixed when a simulator is compiled."""

    bound_study: BoundStudy
    estimator_step: EstimatorStep
    observer: Observer
    scheme: ReplicationScheme
    wide: bool = False  # float64 draws
    sampling: str = "independent"
    watched: frozenset[str] = frozenset()  # messages of the "pathwise" checks that matter to this run

    @property
    def streams(self) -> dict[str, Stream]:
        """All streams of uniforms: the model's and the estimator step's.

        With side steps all are on demand, because lanes are then at different steps and cannot be presampled together.
        """
        streams = {**self.bound_study.model_spec.streams, **self.estimator_step.streams()}
        return {
            name: stream._replace(on_demand=stream.on_demand or self.estimator_step.side_steps > 0)
            for name, stream in streams.items()
        }

    @property
    def fixed_turns(self) -> int | None:
        """The number of turns of the loop if every lane takes the same number, and otherwise None."""
        return None if self.estimator_step.side_steps else self.bound_study.fixed_steps

    @property
    def closes(self) -> bool:
        """Whether every measure is observed in one closing step after the loop."""
        final = all(measure.is_final and not measure.times for measure in self.bound_study.measures.values())
        return final and self.estimator_step.closes and self.bound_study.fixed_steps != 1


class Inputs(NamedTuple):
    """Everything that may change without compiling again."""

    vector: Array  # the parameters
    key: Array
    page: Whole  # of the lanes from `first`, `count` of them
    first: Whole
    count: Whole  # type: ignore[assignment]
    settings: SchemeSettings
    bandwidths: Bandwidths
    arguments: PyTree  # the method's own
