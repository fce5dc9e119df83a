"""Every example by every method that is valid for it, through both compilers. One seed must give one answer."""

import sys
from pathlib import Path

import numpy as np

import jaxsens as js

CONFIGS = Path(__file__).parents[1] / "configs"
METHODS = ("ipa", "kernel", "lr", "wd", "spa", "fd")
# The compilers' float32 logarithms differ in the last bit. Now and then that turns a comparison, and so one path.
MOST = 0.05  # standard errors


def distance(first: js.Result, second: js.Result) -> float:
    """The most by which two results differ in a row, in its standard errors."""
    assert [(row.label, row.method) for row in first.rows] == [(row.label, row.method) for row in second.rows]
    a, b = (np.array([(row.estimate, row.stderr) for row in own.rows]) for own in (first, second))
    return float((abs(a - b) / (a[:, 1:] + 1e-5 * abs(a[:, :1]) + 1e-12)).max())


def both_ways(name: str, method: str) -> list[js.Result]:
    """`compare` runs a method on whichever rows it can."""
    study, params = js.load(CONFIGS / f"{name}.toml")
    options = {"methods": [method], "samples": 3000, "seed": 1, "progress": False}
    return [js.compare(study, params, compiler=compiler, **options) for compiler in ("llvm", "xla")]


def main() -> int:
    print(f"| Example | {' | '.join(METHODS)} |\n|---|" + "---:|" * len(METHODS))
    worst = 0.0
    for name in sys.argv[1:] or sorted(path.stem for path in CONFIGS.glob("*.toml")):
        cells = []
        for method in METHODS:
            try:
                worst = max(worst, found := distance(*both_ways(name, method)))
                cells.append(f"{found:.0e}")
            except js.MethodError:
                cells.append("not valid")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nThe most is {worst:.2g} standard errors.")
    return int(not worst <= MOST)


if __name__ == "__main__":
    sys.exit(main())
