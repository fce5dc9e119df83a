"""Print the lower bounds in pyproject.toml as pip constraints, or check that exactly those versions are installed."""

import argparse
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
# Tools stay at their newest, and the CUDA extras add no bound of their own.
UNPINNED_EXTRAS = ("test", "lint", "docs", "notebooks", "benchmarks", "simopt", "cuda12", "cuda13")


def lower_bounds(pyproject: str) -> dict[str, str]:
    project = tomllib.loads(pyproject)["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in UNPINNED_EXTRAS]
    bounds = {}
    for requirement in (own for group in (project["dependencies"], *extras) for own in group):
        if not (found := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)(?:,[^;]+)?", requirement.replace(" ", ""))):
            sys.exit(f"cannot tell the lowest version of {requirement!r}; write it as NAME>=VERSION.")
        bounds[found[1]] = found[2]
    return bounds


def mismatches(bounds: dict[str, str]) -> list[str]:
    faults = []
    for name, lowest in bounds.items():
        try:
            installed = metadata.version(name)
        except metadata.PackageNotFoundError:
            installed = "none"
        if _unpadded(installed) != _unpadded(lowest):
            faults.append(f"{name}: the lowest declared version is {lowest}, but {installed} is installed.")
    return faults


def _unpadded(version: str) -> str:
    return re.sub(r"(\.0+)+$", "", version)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare them with what this Python has installed")
    check, bounds = parser.parse_args().check, lower_bounds(PYPROJECT.read_text(encoding="utf-8"))
    if check:
        sys.exit("\n".join(mismatches(bounds)) or None)
    print("\n".join(f"{name}=={lowest}" for name, lowest in bounds.items()))


if __name__ == "__main__":
    main()
