"""A GPU against the CPU beside it, as a Markdown table to share. An answer on which the two differ stops it."""

import argparse
import math
import platform
from importlib.metadata import version
from typing import Any

import jaxsens as js
from benchmarks.common import SIGMAS, example, mm1_study, table

STUDIES = {
    "M/M/1, 1,000 customers": (lambda: (mm1_study(js.Steps(1000)), {"lam": 0.5, "mu": 1.0}), "ipa"),
    "M/G/1 in steady state": (lambda: example("mg1"), "ipa"),
    "Dimerisation": (lambda: example("dimerisation"), "lr"),
    "Dimerisation, phantoms": (lambda: example("dimerisation"), "wd"),
    "Rework network": (lambda: example("rework"), "lr"),
    "Call centre": (lambda: example("call_centre"), "lr"),
    "Portfolio": (lambda: example("portfolio"), "kernel"),
    "Inventory": (lambda: example("inventory"), "spa"),
}


def sustained(study: js.Study, params: Any, seconds: float, **options: Any) -> tuple[js.Result, float]:
    """A run of at least so long, and the seconds of compiling on the way. Of each two, the first runs the pilots."""
    samples, compiling = 256, 0.0
    while True:
        first, result = (js.estimate(study, params, samples=samples, progress=False, **options) for _ in range(2))
        compiling += first.compile_seconds
        if result.seconds >= seconds * (4 if result.warnings else 1):
            return result, compiling
        samples = int(samples * min(max(1.5 * seconds / result.seconds, 2), 30))


def row(name: str, device: str, seconds: float) -> list[Any]:
    load, method = STUDIES[name]
    ours, compiling = sustained(*load(), seconds, method=method, device=device, compiler="xla", seed=0)
    cpu, _ = sustained(*load(), seconds, method=method, device="cpu", seed=1)
    for one, other in zip(ours.rows, cpu.rows, strict=True):
        if abs(one.estimate - other.estimate) > SIGMAS * math.hypot(one.stderr, other.stderr) + 1e-5 * abs(
            one.estimate
        ):
            raise SystemExit(
                f"{name}: {one.label} is {one.estimate} on {ours.device}, but {other.estimate} on the CPU."
            )
    rates = [own.steps / own.seconds / 1e6 for own in (ours, cpu)]
    return [name, method, *rates, rates[0] / rates[1], compiling]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--device", default="gpu", help="such as gpu:1 or tpu; cpu sets XLA against LLVM")
    parser.add_argument("--seconds", type=float, default=5, help="the least for each run")
    options = parser.parse_args()
    try:
        names = [js.estimate(*example("newsvendor"), samples=2, device=own).device for own in (options.device, "cpu")]
    except js.InputError as error:
        parser.error(str(error))
    title = (
        f"{names[0]} against {names[1]}; {platform.machine()}, Python {platform.python_version()}, JAX {version('jax')}"
    )
    header = "Study | Method | Million steps a second | On the CPU | Ratio | Seconds of compiling"
    table(title, header, (row(name, options.device, options.seconds) for name in STUDIES))


if __name__ == "__main__":
    main()
