"""The base of the estimator steps that change how another one is sampled."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
from jaxtyping import PyTree

from jaxsens.arrays import Flag, Whole
from jaxsens.engine.estimator_step import EstimatorStep, Sums
from jaxsens.engine.path import Path, Process
from jaxsens.engine.uniforms import Stream


@dataclass(frozen=True)
class Wrapper(EstimatorStep):
    """It leaves all but `step` to the `inner` estimator step."""

    inner: EstimatorStep

    @property
    def closes(self) -> bool:  # type: ignore[override]
        return self.inner.closes

    @property
    def side_steps(self) -> int:
        return self.inner.side_steps

    def streams(self) -> Mapping[str, Stream]:
        return self.inner.streams()

    def start(self, process: Process, path: Path, arguments: PyTree) -> PyTree:
        return self.inner.start(process, path, arguments)

    def last_sums(self, memory: PyTree) -> Sums:
        return self.inner.last_sums(memory)

    def paths(self, memory: PyTree) -> Whole:
        return self.inner.paths(memory)

    def judged(self, sums: Sums) -> Sums:
        return self.inner.judged(sums)

    def after_cycle(self, memory: PyTree, regenerated: Flag) -> PyTree:
        return self.inner.after_cycle(memory, regenerated)

    def after_lag(self, memory: PyTree, passed: Flag) -> PyTree:
        return self.inner.after_lag(memory, passed)

    def indices(self, memory: PyTree, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.inner.indices(memory, turn)
