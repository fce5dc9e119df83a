"""How often the 95% intervals hold the exact value, over many seeds. Prints a Markdown table.

At the usual size no row may miss without a warning over 7% of the time, or be covered over 97% of the time;
the exit status is 1 otherwise. A row with no sampling error is covered every time, and is set apart.
Over 1,000 seeds a coverage has a standard error of 0.7 points.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from studies.calibration_cases import CASES, Case

BAND = (0.93, 0.97)


class Coverage(NamedTuple):
    covered: np.ndarray  # (seed, row)
    warned: np.ndarray
    exact: np.ndarray  # by row, whether every seed gave the same to six digits

    def describe(self) -> str:
        rates = self.covered.mean(0)[~self.exact]
        rest = f", and {100 * self.covered[:, self.exact].mean():.0f} where exact" if self.exact.any() else ""
        return f"{100 * rates.min():.1f}–{100 * rates.max():.1f}{rest} | {100 * self.warned.mean():.0f}"

    @property
    def silent_misses(self) -> float:
        """The worst row's share of runs that missed without a warning."""
        return float((~self.covered & ~self.warned).mean(0).max())

    @property
    def holds(self) -> bool:
        return bool((self.covered.mean(0)[~self.exact] <= BAND[1]).all()) and self.silent_misses <= 1 - BAND[0] + 1e-9


def cover(case: Case, samples: int, seeds: int) -> Coverage:
    covered, warned, estimates = [], [], []
    for seed in range(seeds):
        result = case.run(samples, seed)
        covered.append([row.low <= exact <= row.high for row, exact in zip(result.rows, case.exact(), strict=True)])
        estimates.append([row.estimate for row in result.rows])
        named = [name.split(" at ")[0] for text in result.warnings for name in text.split(": ")[0].split(", ")]
        warned.append([row.label.split(" at ")[0] in named for row in result.rows])
    return Coverage(np.array(covered), np.array(warned), np.ptp(estimates, axis=0) < 1e-6 * np.abs(estimates[0]))


def study(index: int, seeds: int) -> tuple[str, bool]:
    case = CASES[index]
    small, usual = (cover(case, samples, seeds) for samples in case.sizes)
    cells = [case.model, case.method, usual.covered.shape[1], f"{case.sizes[0]:,}", small.describe()]
    cells += [f"{100 * small.silent_misses:.1f}", f"{case.sizes[1]:,}", usual.describe()]
    return "| " + " | ".join(map(str, cells)) + " |", usual.holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the cases whose model or method holds one of these words")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    names = [f"{case.model} {case.method}" for case in CASES]
    chosen = [i for i, name in enumerate(names) if not options.only or any(word in name for word in options.only)]
    print("| Model | Method | Rows | Small | Covered % | Warned % | Silent misses % | Usual | Covered % | Warned % |")
    print("|---|---|" + "---:|" * 8)
    failed = []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for index, (line, holds) in zip(chosen, pool.map(study, chosen, [options.seeds] * len(chosen)), strict=True):
            print(line, flush=True)
            failed += [] if holds else [names[index]]
    print(f"\nOutside the band at the usual size: {'; '.join(failed) or 'none'}.")
    return 1 if failed or not chosen else 0


if __name__ == "__main__":
    sys.exit(main())
