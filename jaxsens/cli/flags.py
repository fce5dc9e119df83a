"""The flags of the verbs that run a config. Each is None unless given, so that `[run]` can supply it."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

from jaxsens.cli.common import picture_file, writable
from jaxsens.errors import InputError

Numbers: TypeAlias = "float | list[Numbers]"

MAX_RANGE = 10_000


class Samplings(StrEnum):
    independent = "independent"
    antithetic = "antithetic"
    qmc = "qmc"
    controlled = "controlled"
    importance = "importance"


class Precisions(StrEnum):
    mixed = "mixed"
    float64 = "float64"


class Compilers(StrEnum):
    auto = "auto"
    llvm = "llvm"
    xla = "xla"


class Weightings(StrEnum):
    mixture = "mixture"
    interpolate = "interpolate"


Many = list[str] | None
Config = Annotated[str, Argument(metavar="CONFIG", help="A TOML file, or a name from `jaxsens examples`.")]
ConfigOrSBML = Annotated[
    str, Argument(metavar="CONFIG", help="A TOML file, a name from `jaxsens examples`, or an SBML file with --time.")
]
Time = Annotated[
    float | None,
    Option("--time", metavar="T", help="For an SBML file: measure each species then, and rank parameters."),
]
Scale = Annotated[
    float | None,
    Option("--scale", metavar="N", help="For an SBML file: the molecules in one of its units of substance."),
]
MaxSteps = Annotated[
    str | None, Option("--max-steps", metavar="N", help="A path that needs more steps is an error. 1e8 is allowed.")
]
Set = Annotated[
    Many,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter: lam=0.8, w[2]=0.1 or w=[0.5,0.5]. Repeatable."),
]
Measure = Annotated[Many, Option("--measure", metavar="NAME", help="Report only this measure. Repeatable.")]
Wrt = Annotated[Many, Option("--wrt", metavar="NAME", help="Differentiate only in this parameter. Repeatable.")]
Method = Annotated[
    str | None,
    Option("--method", metavar="NAME", help="auto (default), ipa, lr, kernel, wd, spa or fd; or lam=lr,mu=ipa."),
]
Methods = Annotated[Many, Option("--method", metavar="NAME", help="Run only this method. Repeatable.")]
Order = Annotated[int | None, Option("--order", help="0 for values only, 1 (default), or up to 8 for higher ones.")]
Samples = Annotated[str | None, Option("--samples", metavar="N", help="Replications, or cycles in steady state.")]
Budget = Annotated[str | None, Option("--budget", metavar="N", help="The most samples that the search may use.")]
Starts = Annotated[int | None, Option("--starts", metavar="N", help="How many points to search from.")]
Candidates = Annotated[
    Many,
    Option("--candidates", metavar="NAME=VALUES", help="Designs: n=2,3,4 or n=FIRST:LAST:COUNT. Repeat for a grid."),
]
Minimize = Annotated[str | None, Option("--minimize", metavar="MEASURE", help="The measure to make least.")]
Maximize = Annotated[str | None, Option("--maximize", metavar="MEASURE", help="The measure to make greatest.")]
Within = Annotated[
    float | None, Option("--within", metavar="D", help="A difference too small to care about. Default: 1% of the best.")
]
RelError = Annotated[
    float | None, Option("--rel-error", metavar="E", help="Run until each half-width is at most E times its estimate.")
]
MaxSeconds = Annotated[float | None, Option("--max-seconds", help="Stop after this long, with the answer so far.")]
Seed = Annotated[int | None, Option("--seed", help="Default: 0.")]
Bandwidth = Annotated[float | None, Option("--bandwidth", help="Half the window of --method kernel or spa.")]
Step = Annotated[float | None, Option("--step", help="The step of --method fd, relative to each parameter.")]
AssumeValid = Annotated[
    bool | None, Option("--assume-valid/--check-valid", help="Run the named --method even where it looks biased.")
]
Audit = Annotated[
    bool | None, Option("--audit/--no-audit", help="Check derivatives against finite differences. Default: audit.")
]
Sampling = Annotated[
    Samplings | None,
    Option("--sampling", help="How paths are drawn; importance is for rare events. Default: independent."),
]
Precision = Annotated[Precisions | None, Option("--precision", help="Default: mixed, which draws in float32.")]
Device = Annotated[str | None, Option("--device", metavar="NAME", help="cpu, gpu or tpu. Default: JAX's own choice.")]
Compiler = Annotated[
    Compilers | None, Option("--compiler", help="Default: auto, which is llvm on a CPU and xla where that cannot run.")
]
Checkpoint = Annotated[
    Path | None,
    Option("--checkpoint", metavar="FILE", callback=writable, help="Save progress here, and resume from it."),
]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]
At = Annotated[
    Many,
    Option("--at", metavar="NAME=VALUES", help="Predict at lam=1.1,1.3 or lam=FIRST:LAST:COUNT. Repeat for a grid."),
]
SweepAt = Annotated[Many, Option("--at", metavar="NAME=VALUES", help="Sweep: lam=0.5,0.9 or lam=FIRST:LAST:COUNT.")]
Horizons = Annotated[Many, Option("--horizon", metavar="LENGTHS", help="Sweep the horizon's length: 10,100,1000.")]
Histograms = Annotated[
    Path | None,
    Option("--histograms", metavar="FILE", callback=picture_file, help="Draw each estimator's samples in this file."),
]
Simulate = Annotated[Many, Option("--simulate", metavar="NAME=VALUES", help="Simulate here; written as for --at.")]
Weights = Annotated[Weightings | None, Option("--weights", help="How several runs are combined. Default: mixture.")]
CommonNumbers = Annotated[
    bool | None, Option("--common-random-numbers/--independent-runs", help="Whether the runs share random numbers.")
]


def count(text: str, flag: str = "--samples") -> int:
    """A whole number, which may be written 1e6 or 1_000_000."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise InputError(f"{flag} must be a whole number, such as 20000 or 1e6, not {text!r}.")


def assignments(texts: Sequence[str]) -> Iterator[tuple[str, Numbers]]:
    """The name and the number or array of each --set."""
    for text in texts:
        name, value = _split("--set", text)
        values = _values("--set", text, value)
        yield name, values[0] if len(values) == 1 else values


def grid(flag: str, texts: Sequence[str]) -> dict[str, list[Numbers]]:
    """The values for each name, from flags such as `lam=1.1,1.3` and `lam=1:2:11`."""
    points: dict[str, list[Any]] = {}
    for text in texts:
        name, value = _split(flag, text)
        points.setdefault(name, []).extend(_range(flag, text, value) if ":" in value else _values(flag, text, value))
    return points


def lengths(texts: Sequence[str]) -> list[Numbers]:
    """The numbers of --horizon, each given as a list or as a range."""
    return [x for text in texts for x in (_range if ":" in text else _values)("--horizon", text, text)]


def methods_by_parameter(text: str) -> dict[str, str]:
    """From `lam=lr,mu=ipa`."""
    pairs = [[word.strip() for word in part.split("=")] for part in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs) or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(f"--method {text}: name each parameter once, with its method, as in lam=lr,mu=ipa.")
    return dict(map(tuple, pairs))  # type: ignore[arg-type]


def _split(flag: str, text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise InputError(f"{flag} {text}: write NAME=VALUE, such as lam=0.8.")
    return name, value


def _values(flag: str, text: str, value: str) -> list[Numbers]:
    def spelled(word: re.Match[str]) -> str:
        if not math.isfinite(number := float(word.group())):
            raise ValueError
        return repr(number)

    try:
        return json.loads("[" + re.sub(r"[^\s,\[\]]+", spelled, value) + "]")
    except (ValueError, RecursionError):
        raise InputError(f"{flag} {text}: expected finite numbers, such as 0.8 or [0.2, 0.8].") from None


def _range(flag: str, text: str, value: str) -> list[float]:
    try:
        first, last, points = value.split(":")
        start, end, size = float(first), float(last), int(points)
        if 2 <= size <= MAX_RANGE and math.isfinite(end - start):
            return [float(f"{start + (end - start) * i / (size - 1):.15g}") for i in range(size)]
    except ValueError:
        pass
    raise InputError(f"{flag} {text}: write a range as FIRST:LAST:COUNT, with a count from 2 to {MAX_RANGE:,}.")
