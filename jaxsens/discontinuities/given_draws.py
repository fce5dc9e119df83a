"""One step traced with its draws as inputs, so that it holds the model's own code and none of the laws' sampling."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.checks import is_known
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.mistakes import naming_mistakes
from jaxsens.stats.windows import Window


class Given(NamedTuple):
    """The inputs of the traced step."""

    leaves: Sequence[Array]
    path: Path
    index: jax.Array  # type: ignore[assignment]
    draws: Mapping[str, PyTree]


class Results(NamedTuple):
    """Its outputs."""

    path: Path
    observed: Mapping[str, PyTree]  # by measure, its amounts and its norm
    laws: PyTree  # their parameters, and whether each draw is needed
    ends: PyTree


class StepAtDraws:
    """The trace. In `inputs` and `results`, each leaf is the number of a variable of `program`."""

    def __init__(self, bound_study: BoundStudy) -> None:
        self._bound_study, leaves = bound_study, bound_study.abstract_leaves()
        self.ranges: dict[str, tuple[float, float] | None] = {}  # by draw, as from `fixed_range`
        with naming_mistakes():
            self.starting = Program.trace(lambda leaves: self._process(leaves).start(), leaves)
            path, index = self.starting.output_shapes(), jax.ShapeDtypeStruct((), jnp.int32)
            given = Given(leaves, path, index, jax.eval_shape(self._draws, leaves, path))  # type: ignore[arg-type]
            self.program = Program.trace(self._step, given)
        share_repeats(self.program, by_scope=True)
        self.inputs: Given = jax.tree.unflatten(jax.tree.structure(given), self.program.inputs)

    @functools.cached_property
    def results(self) -> Results:
        return self.program.out_tree.unflatten(self.program.outputs)  # type: ignore[no-any-return]

    def _process(self, leaves: Sequence[Array]) -> Process:
        return Process(self._bound_study, leaves, None, _WithoutWindows())  # type: ignore[arg-type]

    def _draws(self, leaves: Sequence[Array], path: Path) -> dict[str, PyTree]:
        drawing = Drawing(self._process(leaves), path)
        for name, stream in self._bound_study.model_spec.streams.items():
            half = jnp.full(stream.shape, 0.5, jnp.float32)
            drawing.values[name] = drawing.law(name).draw(Unit(half, half))
        self.ranges = {name: fixed_range(law) for name, law in drawing.laws.items()}
        return drawing.values

    def _step(self, given: Given) -> Results:
        drawing = Drawing(process := self._process(given.leaves), given.path)
        for name in self._bound_study.model_spec.streams:
            drawing.law(name)
            drawing.values[name] = given.draws[name]
        move = process.move(drawing, given.index)
        observed = {name: one[:2] for name, one in zip(self._bound_study.measures, move.observations, strict=True)}
        laws = [x for x in jax.tree.leaves((drawing.needed, drawing.laws)) if isinstance(x, jax.Array)]
        results = Results(move.path._replace(going=given.path.going), observed, laws, move.frame.ends)
        return jax.tree.map(jnp.asarray, results)  # type: ignore[no-any-return]


def fixed_range(law: Distribution) -> tuple[float, float] | None:
    """The ends of a built-in law of single numbers with a smooth density, if no parameter can move them."""
    has_cdf = type(law).survival is not Distribution.survival  # which leaves out the joint laws of several numbers
    if not (law.is_built_in and law.has_density and has_cdf and not law.atoms() and is_known(bounds := law.bounds())):
        return None
    low, high = (np.unique(end) for end in bounds)
    return (float(low[0]), float(high[0])) if len(low) == len(high) == 1 else None


@dataclass(frozen=True)
class _WithoutWindows(Observer):
    """The observer for this trace. A quantile answers for its own window, so its quantity stands for its amounts."""

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        if bound_study.measures[name].quantile is None:
            return super().observe(bound_study, name, quantity, read, windows)
        return Amounts([quantity(read)])
