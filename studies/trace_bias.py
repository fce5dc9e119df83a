"""The experiment of Heidelberger and Towsley (1987): the bias of d E[wait] / d arrival rate from n cycles of M/M/1.

Run `python studies/trace_bias.py`. The second table shows how often the 95% intervals cover.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsens.logs.clocks import poisson_clock
from jaxsens.logs.jackknife import Intervals, ratio, ratio_slope
from jaxsens.logs.samples import effective_count

ESTIMATORS = {
    "known rate": (True, False),
    "estimated rate": (False, False),
    "known, jackknife": (True, True),
    "estimated, jackknife": (False, True),
}


def mm1_cycles(load: float, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The total wait, the customers and the length of each of `count` cycles, with a service rate of 1."""
    gaps, service = np.zeros(0), np.zeros(0)
    while True:  # a path is extended, never redrawn, or long cycles would be too rare
        more = int(1.2 * count / (1 - load)) + 100
        gaps, service = np.append(gaps, rng.exponential(1 / load, more)), np.append(service, rng.exponential(1, more))
        walk = np.append(0, np.cumsum(service - gaps))[:-1]
        waits = walk - np.minimum.accumulate(walk)
        edges = np.flatnonzero(waits == 0)[: count + 1]
        if len(edges) > count:
            return np.add.reduceat(waits, edges)[:-1], np.diff(edges) * 1.0, np.add.reduceat(gaps, edges)[:-1]


def trace_bias(
    loads: Sequence[float] = (0.5, 0.8),
    cycles: Sequence[int] = (100, 300, 1000, 3000, 10_000),
    replications: int = 2000,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each load, number of cycles and estimator: its relative bias, its spread and its coverage."""
    rng, records = np.random.default_rng(seed), []
    for load in loads:
        wait, slope = load / (1 - load), 1 / (1 - load) ** 2
        for count in cycles:
            rows: dict[str, list] = {name: [] for name in ("wait", *ESTIMATORS)}
            worth = []
            for _ in range(replications):
                totals, customers, lengths = mm1_cycles(load, count, rng)
                worth.append(effective_count(customers))
                rows["wait"].append(Intervals(0.95, True).row("wait", None, "mean", ratio(totals, customers), ""))
                for name, (known, jackknife) in ESTIMATORS.items():
                    clock = poisson_clock(customers, lengths, load if known else None)
                    estimates = ratio_slope(totals, customers, clock.score)
                    rows[name].append(Intervals(0.95, jackknife).row("wait", "rate", "lr", estimates, ""))
            for name, found in rows.items():
                exact = wait if name == "wait" else slope
                errors = np.array([row.estimate for row in found]) / exact - 1
                records.append(
                    {
                        "load": load,
                        "cycles": count,
                        "effective": float(np.median(worth)),
                        "estimator": name,
                        "bias": errors.mean(),
                        "stderr": errors.std(ddof=1) / np.sqrt(replications),
                        "spread": errors.std(ddof=1),
                        "coverage": np.mean([row.low <= exact <= row.high for row in found]),
                    }
                )
    return pd.DataFrame(records)


def markdown(table: pd.DataFrame) -> str:
    bias = ["| Load | Cycles | " + " | ".join(map(str.capitalize, ESTIMATORS)) + " |", "|---:" * 6 + "|"]
    coverage = ["| Load | Cycles | Effective cycles | Mean wait | Its derivative |", "|---:" * 5 + "|"]
    for (load, count), rows in table.groupby(["load", "cycles"]):
        by, lead = rows.set_index("estimator"), f"| {load} | {count:,} | "
        bias.append(lead + " | ".join(f"{by.bias[name]:+.1%} ± {by.stderr[name]:.1%}" for name in ESTIMATORS) + " |")
        covered = f"{by.coverage['wait']:.0%} | {by.coverage['estimated, jackknife']:.0%}"
        coverage.append(f"{lead}{by.effective['wait']:,.0f} | {covered} |")
    return "\n".join([*bias, "", *coverage])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    print(markdown(trace_bias(replications=parser.parse_args().replications)))
