"""A made-up month at a small call centre, whose callers hang up, and the config that `trace` fits to it."""

import heapq
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsens as js

SERVERS, DAYS = 4, 28
HOURLY = [40, 70, 95, 110, 100, 85, 85, 90, 95, 90, 70, 55, 50, 45, 45, 40, 35]  # calls, from 7:00


def _log() -> pd.DataFrame:
    generator, rows = np.random.default_rng(0), []
    for day in range(DAYS):
        free = [0.0] * SERVERS
        for hour, rate in enumerate(HOURLY, 7):
            for arrival in 1440 * day + 60 * (hour + np.sort(generator.random(generator.poisson(rate)))):
                start, limit = max(free[0], arrival), arrival + 6 * generator.weibull(0.7)
                if start > limit:
                    rows.append((arrival, np.nan, np.nan, limit))
                    continue
                heapq.heapreplace(free, end := start + generator.lognormal(0.4, 1))
                rows.append((arrival, start, end, np.nan))
    minutes = pd.DataFrame(rows, columns=["arrival", "start", "end", "gave_up"])
    return minutes.apply(lambda column: pd.Timestamp("2024-02-01") + pd.to_timedelta(column, "min"))


def write_config(path: Path) -> None:
    js.from_trace(_log(), gave_up="gave_up", servers=SERVERS, write_config=path)
