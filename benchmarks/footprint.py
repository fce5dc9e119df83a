"""Memory and start-up, each measured in a process of its own."""

import compileall
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jaxsens as js
from benchmarks import call_log
from benchmarks.common import CONFIGS, REPEATS, table
from benchmarks.ratios import Ratio

_RUN = """
import jaxsens as js
from benchmarks.common import mm1_study
measures = {{"mean": js.Mean("sojourn"), "p90": js.Quantile("sojourn", 0.9)}}
study = js.Study(mm1_study(js.Steps(1)).model, js.Steps({steps}), measures)
js.estimate(study, {{"lam": 0.5, "mu": 1.0}}, method="kernel", samples={samples}, progress=False)
"""
_PEAK = """
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def peak_megabytes(code: str) -> float:
    return int(subprocess.run([sys.executable, "-c", code + _PEAK], capture_output=True, check=True).stdout) / 1024


def memory() -> Iterator[Ratio]:
    sizes = [(30_000, 1000), (300_000, 1000), (30_000, 10_000)]
    base, samples, horizon = peaks = [peak_megabytes(_RUN.format(samples=n, steps=k)) for n, k in sizes]
    rows = [(f"{count:,} × {steps:,}", peak) for (count, steps), peak in zip(sizes, peaks, strict=True)]
    table("Peak memory: M/M/1, mean and quantile with derivatives", "Samples × steps | MB", rows)
    yield Ratio("Peak memory at ten times the samples", samples / base, 1.2, 1, False)
    yield Ratio("Peak memory at ten times the horizon", horizon / base, 1.2, 1, False)


def _seconds(*command: str, **environment: str) -> float:
    started = time.perf_counter()
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - started


def _over_import(*words: str, **environment: str) -> tuple[float, float]:
    """A command's seconds, and their ratio to `import jax` just before and after. The median of three counts."""
    command, turns = str(Path(sys.executable).with_name("jaxsens")), []
    before = _seconds(sys.executable, "-c", "import jax")
    for _ in range(REPEATS):
        own, after = _seconds(command, *words, **environment), _seconds(sys.executable, "-c", "import jax")
        turns.append((2 * own / (before + after), own))
        before = after
    return statistics.median_low(turns)[::-1]


def compiling_over_import(module: str, study: str, options: str = "") -> float:
    """The seconds that a cold `estimate` spends tracing and compiling, over those of `import jax` just after.

    `study` is a call of a function in `module` that gives a study and its parameters.
    """
    call = f"js.estimate(*{module}.{study}, samples=16, progress=False, {options})"
    command = [sys.executable, "-c", f"import jaxsens as js, {module}; print({call}.compile_seconds)"]

    def once() -> float:
        compiling = float(subprocess.check_output(command, env=os.environ | {"JAXSENS_NO_CACHE": "1"}))
        return compiling / _seconds(sys.executable, "-c", "import jax")

    return statistics.median(once() for _ in range(REPEATS))


def start_up() -> Iterator[Ratio]:
    compileall.compile_dir(Path(js.__file__).parent, quiet=1)  # as an installation does
    cold = functools.partial(_over_import, JAXSENS_NO_CACHE="1")
    examples = {path.stem: cold("estimate", str(path)) for path in sorted(CONFIGS.glob("*.toml"))}
    with tempfile.TemporaryDirectory() as folder:
        others = {"compare mg1": cold("compare", "mg1"), "estimate, fitted to a log": cold("estimate", _fitted(folder))}
        others["estimate mg1, cached"] = _over_import("estimate", "mg1", XDG_CACHE_HOME=folder, JAXSENS_NO_CACHE="")
    rows = [(f"estimate {name}", *own) for name, own in examples.items()] + [(n, *own) for n, own in others.items()]
    table("Commands, from a cold start", "Command | Seconds | Over `import jax`", rows)
    ratios, (compare, fitted, _) = [ratio for _, ratio in examples.values()], [ratio for _, ratio in others.values()]
    yield Ratio("Cold `estimate` of the median example, over `import jax`", statistics.median(ratios), 2.7, 1.5, False)
    yield Ratio("The same for the worst", max(ratios), 6, 3, False)
    yield Ratio("Cold `compare mg1`, over `import jax`", compare, 7, 4, False)
    yield Ratio("Cold `estimate` of a config fitted to a log, over `import jax`", fitted, 8, 4, False)


_TAIL = """
import sys
import numpy as np
import jaxsens as js
from studies.rare_cases import queue
level = 2 * np.log(0.5 / (exact := float(sys.argv[1])))
study = queue(js.Probability("wait", at_least=level))
result = js.estimate(study, {"lam": 0.5, "mu": 1.0}, rel_error=0.03, sampling=sys.argv[2], progress=False)
assert not result.warnings
for row, factor in zip(result.rows, [1, 2 + level, -1 - level], strict=True):
    assert abs(row.estimate - factor * exact) < 4.5 * row.stderr
"""


def rare_event() -> Iterator[Ratio]:
    runs = [("1e-2", "independent"), ("1e-9", "importance")]
    turns = [
        [_seconds(sys.executable, "-c", _TAIL, *run, JAXSENS_NO_CACHE="1") for run in runs] for _ in range(REPEATS)
    ]
    plain, rare = map(statistics.median, zip(*turns, strict=True))
    rows = [(*run, seconds) for run, seconds in zip(runs, (plain, rare), strict=True)]
    table(
        "A long wait in M/M/1, with both derivatives to 3%, from a cold start", "Probability | Sampling | Seconds", rows
    )
    yield Ratio("Time for a probability of 10⁻⁹ and its gradient, over a plain one of 10⁻²", rare / plain, 10, 3, False)


def _fitted(folder: str) -> str:
    """The config that `BENCHMARK_FITTED` names, or one fitted to a made-up month at a small call centre."""
    if given := os.environ.get("BENCHMARK_FITTED"):
        return given
    call_log.write_config(config := Path(folder, "fitted.toml"))
    return str(config)


_TWICE = """
import sys, time
import jaxsens as js
js.estimate, js.load  # their imports are no part of either run
for _ in range(2):
    started = time.perf_counter()
    js.estimate(*js.load(sys.argv[1]), progress=False)
    print(time.perf_counter() - started)
"""


def repeated_study() -> Iterator[Ratio]:
    found = {}
    for name in ("mg1", "dimerisation", "inventory", "rework", "call_centre"):
        command = [sys.executable, "-c", _TWICE, str(CONFIGS / f"{name}.toml")]
        first, second = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
        found[name] = first, second, second / first
    rows = [(name, *own) for name, own in found.items()]
    table("A new study with the same code", "Example | Seconds at first | Seconds again | Ratio", rows)
    yield Ratio(
        "A repeated study over its first run", statistics.median(own[2] for own in found.values()), 0.3, 0.1, False
    )
