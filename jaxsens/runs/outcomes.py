"""Outcomes that a law declares and a run never drew. Nothing in the sample shows what they would have done."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxsens.engine.design import Design
from jaxsens.engine.observer import Observer
from jaxsens.engine.path import Path, Process
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.survey import PILOT_LANES
from jaxsens.engine.walker import Place, Stride, Walker
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Plain
from jaxsens.estimators.sample import Sample
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.regime import Regime, Task
from jaxsens.runs.rounds import PILOT

_NEGLIGIBLE = 1e-15  # a sample's chance; a normal's far tail is no outcome to warn of
_PILOT_SECONDS = 0.05


@dataclass(frozen=True)
class _Chances(Walker):
    """Adds up the chance of each kind of outcome, whether or not it is drawn."""

    def step(self, process: Process, path: Path, memory: None, place: Place) -> Stride:
        stride = super().step(process, path, memory, place)
        drawing, going = stride.move.drawing, process.going(path, place.index) & place.recording
        chances = {
            name: drawing.if_needed(name, drawing.laws[name].branch_chances()) for name in process.blueprint.branches
        }
        return stride._replace(sums={f"~{name}": [jnp.where(going, own, 0.0)] for name, own in chances.items()})


def chances(launcher: Launcher, regime: Regime) -> dict[str, np.ndarray]:
    """By draw, element and kind, how often a sample should take it. A short pilot tells, however rare that is."""
    plain, wide = Estimator(Plain(), launcher.estimator.subject), launcher.session.options.precision == "float64"
    simulator = Simulator(Design(plain.subject, _Chances(), Observer(), regime.gate, wide), groups=1)
    lanes = int(np.clip(_PILOT_SECONDS / regime.sample_seconds(plain), 8, 8 * PILOT_LANES))
    lanes = min(lanes, launcher.session.options.pilot_samples)
    inputs = launcher.inputs(regime, Task(PILOT, lanes, cycles=4), plain.blank_focus())
    tally = launcher.trial(simulator, inputs, PILOT_LANES)
    return {
        name: np.asarray(tally.sums[f"~{name}"])[0, 0, ..., 0] / max(int(tally.samples), 1)
        for name in plain.blueprint.branches
    }


def missed(sample: Sample, chances: Mapping[str, np.ndarray]) -> list[tuple[str, float]]:
    found = []
    for name, undrawn in sample.undrawn.items():
        for *element, kind in np.argwhere(undrawn & (chances[name] > _NEGLIGIBLE)):
            draw = f"draw {name!r}" + "".join(f"[{i}]" for i in element)
            found.append(
                (f"{sample.estimator.blueprint.branches[name][kind]} in {draw}", float(chances[name][*element, kind]))
            )
    return found
