"""The estimator step of `simulate`: it keeps what each step shows, in place of adding up measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag
from jaxsens.engine.courses import Table
from jaxsens.engine.estimator_step import EstimatorStep, StepContext, StepResult, Sums
from jaxsens.engine.path import Move, Path, Process
from jaxsens.engine.uniforms import Noise, Replayed
from jaxsens.models.contract import Event, Held
from jaxsens.models.outputs import bare

OUTPUT, USES = "output ", "uses "  # before the name of an output, and of a draw
ELAPSED, KEPT, TAKEN = "elapsed", "kept", "taken"  # of a step: its time, whether it is shown, and whether it happened
KINDS, OBSERVED, HELD = "kinds", 1, 2  # of the outputs; zero where the model has none of that name


@dataclass(frozen=True)
class Recording(EstimatorStep):
    """Writes a row for each of the first `steps` steps. Its arguments are the caller's own uniforms, or None."""

    steps: int
    closes: ClassVar[bool] = False

    def start(self, process: Process, path: Path, arguments: PyTree) -> PyTree:
        outputs = process.model_spec.outputs
        shapes = {OUTPUT + name: output.shape for name, output in outputs.items()} | dict.fromkeys(
            [ELAPSED, KEPT, TAKEN], ()
        )
        # One row more takes the steps by which a block runs over.
        tables = {name: jnp.zeros((self.steps + 1, *shape)) for name, shape in shapes.items()}
        return tables, {USES + name: jnp.zeros(()) for name in path.uses} | {KINDS: jnp.zeros(len(outputs))}

    def step(self, process: Process, path: Path, memory: PyTree, place: StepContext) -> StepResult:
        noise, (tables, latest) = place.noise, memory
        if place.arguments is not None:
            process = Process(
                process.bound_study, process.leaves, Replayed(process.model_spec.streams, place.arguments)
            )
            noise = Noise(place.index, noise.lane)
        move = process.move(process.draw(path, noise), place.index)
        going = move.going if place.running is None else place.running
        row = jnp.minimum(place.index, self.steps)
        for name, value in _shown(process, path, move, going).items():
            tables = tables | {
                name: jax.lax.dynamic_update_index_in_dim(tables[name], jnp.asarray(value, float), row, 0)
            }
        outputs = [move.step.outputs.get(name) for name in process.model_spec.outputs]
        kinds = [0 if output is None else HELD if isinstance(output, Held) else OBSERVED for output in outputs]
        uses = {USES + name: jnp.where(going, count, latest[USES + name]) for name, count in move.path.uses.items()}
        return StepResult(move, (tables, uses | {KINDS: jnp.array(kinds, float)}), {})

    def last_sums(self, memory: PyTree) -> Sums:
        columns = {name: table[:-1] for name, table in memory[0].items()} | memory[1]
        return {name: [Table(jnp.ravel(values))] for name, values in columns.items()}  # type: ignore[list-item]


def _shown(process: Process, path: Path, move: Move, going: Flag) -> Mapping[str, Flag]:
    """A step that the horizon cuts short shows only what is held over time."""
    step, elapsed, whole = move.step, move.step.duration, going
    if step.duration is not None and path.clock is not None and jnp.issubdtype(path.clock.dtype, jnp.floating):
        elapsed = jnp.asarray(move.frame.clock) - path.clock
        remaining = process.horizon.remaining(path.clock)
        whole = going if remaining is None else going & (step.duration <= remaining)
    shown: dict[str, Flag] = {ELAPSED: jnp.asarray(0.0 if elapsed is None else elapsed), TAKEN: going}
    for name, output in step.outputs.items():
        seen = going if isinstance(output, Held) else whole & (output.when if isinstance(output, Event) else True)
        shown[OUTPUT + name] = jnp.where(seen, jnp.asarray(bare(output), float), jnp.nan)
    has_held = any(isinstance(output, Held) for output in step.outputs.values())
    return shown | {KEPT: (going if has_held else whole) & (True if step.counts is None else step.counts)}
