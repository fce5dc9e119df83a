"""A simulator of every method, as an accelerator would be given it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsens as js
from jaxsens.engine.hardware import Hardware
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.engine.simulator import Simulator
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.estimators.catalogue import METHODS
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Plain
from jaxsens.estimators.reweighting import Reweighting
from jaxsens.planning.binding import bind
from jaxsens.planning.tilting.mixture import with_tilt
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.session import Options, Session
from studies.rare_cases import RARE

CONFIGS = Path(__file__).parents[1] / "configs"


class Kernel(NamedTuple):
    simulator: Simulator
    inputs: Inputs
    width: int  # the widest tile


class Case(NamedTuple):
    study: Callable[[], tuple[js.Study, Any]]
    method: str
    launches: int  # the most for a step
    trips: float
    is_tilted: bool = False

    def on(self, hardware: Hardware) -> Kernel:
        bound_study, vector = bind(*self.study())
        if self.method == "what-if":
            estimator = Reweighting(Plain(), bound_study, varied=(0,), targets=((1.5,),), sources=((1.0,), (2.0,)))
        else:
            estimator = Estimator.of(METHODS[self.method](), bound_study, range(len(vector)))
        scheme = estimator.cycles if isinstance(bound_study.study.horizon, js.SteadyState) else ReplicationScheme()
        launcher, replication = Launcher(estimator, Session(Options()), [vector]), Replication(scheme, 1, 1000)
        replication = with_tilt(launcher, replication) if self.is_tilted else replication
        inputs = launcher.inputs(replication, Task(0, 10**6))
        return Kernel(
            estimator.simulator(scheme, False, tilt=replication.tilt), inputs, estimator.width(scheme, hardware)
        )


def example(name: str, **changes: Any) -> Callable[[], tuple[js.Study, Any]]:
    def load() -> tuple[js.Study, Any]:
        study, params = js.load(CONFIGS / f"{name}.toml")
        return replace(study, **changes), params

    return load


def long_queue(phases: int, horizon: Any) -> Callable[[], tuple[js.Study, Any]]:
    """Its many parameters move the state, so `ipa` runs it in reverse."""

    def queue(p: Any) -> js.Queue:
        return js.Queue(js.Exponential(p["lam"]), js.Hyperexponential(np.full(phases, 1 / phases), p["rates"]), 2)

    study = js.Study(queue, horizon, {"wait": js.Mean("wait")})
    return lambda: (study, {"lam": 1.0, "rates": np.linspace(1, 2, phases)})


LONG = js.Steps(1000)
CASES = {
    "M/G/1": Case(example("mg1"), "ipa", 10, 0.125),
    "M/G/1, differences": Case(example("mg1"), "fd", 9, 0.125),
    "6 parameters, 20,000 steps, in reverse": Case(long_queue(5, js.Steps(20_000)), "ipa", 48, 0.5),
    "6 parameters, 1,000 steps, in reverse": Case(long_queue(5, LONG), "ipa", 38, 0),
    "21 parameters, steady state, in reverse": Case(long_queue(20, js.SteadyState()), "ipa", 80, 0.5),
    "Dimerisation": Case(example("dimerisation"), "lr", 14, 0.125),
    "Dimerisation, phantoms": Case(example("dimerisation"), "wd", 28, 0.5),
    "Call centre": Case(example("call_centre"), "lr", 14, 0.125),
    "Rework network": Case(example("rework"), "lr", 38, 0.5),
    "Service level": Case(example("service_level"), "kernel", 33, 0.125),
    "Portfolio, 1,000 periods": Case(example("portfolio", horizon=LONG), "kernel", 25, 0),
    "Inventory": Case(example("inventory"), "spa", 18, 0.5),
    "Control chart": Case(example("control_chart"), "spa", 44, 0.5),
    "Bursts, a time course": Case(example("daily_bursts"), "lr", 84, 4.5),
    "M/M/1, reweighted": Case(example("mm1_transient"), "what-if", 14, 0.125),
    "M/M/1, a long wait under a tilt": Case(lambda: RARE["A long wait, by cycles"][:2], "lr", 12, 0.125, True),
}
