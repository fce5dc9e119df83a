"""How often the interval holds the true mean wait of an M/M/1 queue at load 0.7 whose two rates are fitted to data."""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Iterable

import numpy as np

import jaxsens as js

RATES, WAIT, BAND = {"lam": 0.7, "mu": 1.0}, 0.7 / 0.3, (0.92, 0.98)
STUDY = js.Study(
    lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"])), js.SteadyState(), {"wait": js.Mean("wait")}
)


def coverage(observations: int, seeds: Iterable[int], samples: int = 100_000) -> Counter[str]:
    """A fit whose own load is 1 or more is refused, and counts as a miss."""
    counts = Counter[str]()
    for seed in seeds:
        generator = np.random.default_rng([observations, seed])
        fitted = {name: 1 / generator.exponential(1 / rate, observations).mean() for name, rate in RATES.items()}
        errors = {name: rate / math.sqrt(observations) for name, rate in fitted.items()}
        try:
            (row,) = js.estimate(
                STUDY, fitted, order=0, uncertainty=errors, samples=samples, seed=seed, progress=False
            ).rows
        except js.UnstableError:
            continue
        miss = abs(row.estimate - WAIT) / (1.96 * row.stderr)
        counts["covered"] += row.low <= WAIT <= row.high
        counts["open"] += row.high == math.inf
        counts["linear"] += miss <= 1
        counts["simulation alone"] += miss <= math.sqrt(row.extra["shares"]["(simulation)"])
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    seeds, holds = range(1000, 1000 + parser.parse_args().seeds), True
    print("| Observations | Covered % | With no upper end % | By ± 1.96 standard errors % | By simulation's alone % |")
    print("|" + "---:|" * 5)
    for observations in (200, 1000):
        counts = coverage(observations, seeds)
        shares = [counts[key] / len(seeds) for key in ("covered", "open", "linear", "simulation alone")]
        print(f"| {observations:,} | " + " | ".join(f"{100 * share:.1f}" for share in shares) + " |", flush=True)
        holds &= BAND[0] <= shares[0] <= BAND[1]
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
