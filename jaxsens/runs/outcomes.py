"""Outcomes that a law declares and a run never drew. Nothing in the sample shows what they would have done."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxsens.engine.estimator_step import EstimatorStep, StepContext, StepResult
from jaxsens.engine.observer import Observer
from jaxsens.engine.path import Path, Process
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.engine.warmup import PILOT_LANES
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Plain
from jaxsens.estimators.sample import Sample
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PILOT

_NEGLIGIBLE = 1e-15  # a sample's chance; a normal's far tail is no outcome to warn of
_PILOT_SECONDS = 0.05


@dataclass(frozen=True)
class _Chances(EstimatorStep):
    """Adds up the chance of each kind of outcome, whether or not it is drawn."""

    def step(self, process: Process, path: Path, memory: None, place: StepContext) -> StepResult:
        result = super().step(process, path, memory, place)
        drawing, going = result.move.drawing, process.going(path, place.index) & place.recording
        chances = {
            name: drawing.by_row(name, drawing.if_needed(name, drawing.laws[name].branch_chances()))
            for name in process.model_spec.branches
        }
        return result._replace(sums={f"~{name}": [jnp.where(going, chance, 0.0)] for name, chance in chances.items()})


def chances(launcher: Launcher, replication: Replication) -> dict[str, np.ndarray]:
    """By draw, element and kind, how often a sample should take it. A short pilot tells, however rare that is."""
    plain, wide = Estimator(Plain(), launcher.estimator.bound_study), launcher.session.options.precision == "float64"
    simulator = Simulator(SimulatorSpec(plain.bound_study, _Chances(), Observer(), replication.scheme, wide), groups=1)
    lanes = int(np.clip(_PILOT_SECONDS / replication.sample_seconds(plain), 8, 8 * PILOT_LANES))
    lanes = min(lanes, launcher.session.options.pilot_samples)
    inputs = launcher.inputs(replication, Task(PILOT, lanes, cycles=4), plain.blank_bandwidths())
    group_sums = launcher.trial(simulator, inputs, PILOT_LANES)
    return {
        name: np.asarray(group_sums.sums[f"~{name}"])[0, 0, ..., 0] / max(int(group_sums.samples), 1)
        for name in plain.model_spec.branches
    }


def missed(sample: Sample, chances: Mapping[str, np.ndarray]) -> list[tuple[str, float]]:
    never_drawn = []
    for name, undrawn in sample.undrawn.items():
        for *element, kind in np.argwhere(undrawn & (chances[name] > _NEGLIGIBLE)):
            rows = sample.estimator.model_spec.streams[name].rows
            draw = f"draw {rows[element[0]] if rows else name!r}" + "".join(f"[{i}]" for i in element[bool(rows) :])
            never_drawn.append(
                (f"{sample.estimator.model_spec.branches[name][kind]} in {draw}", float(chances[name][*element, kind]))
            )
    return never_drawn
