"""The error of a fitted config's demand and speed, as its [uncertainty] table."""

import numpy as np

from jaxsens.fitting.text import comment, number
from jaxsens.logs.reading import Log

_FEWEST_DAYS = 5  # with fewer, their spread says too little, and customers are taken to be independent


def uncertainty_table(log: Log) -> list[str]:
    """Its lines. The errors are relative, so they scale with the two parameters."""
    services = log.service[log.served]
    variances = np.array(
        [1 / len(log.arrival), (services.var() / services.mean() ** 2 if services.any() else 0) / len(services)]
    )
    covariance, basis = np.diag(variances), "Poisson arrivals and independent service times"
    if (days := _days(log)) is not None:
        by_day = _relative_errors(log, days)
        covariance = by_day.T @ by_day * len(by_day) / (len(by_day) - 1)
        covariance += np.diag(np.maximum(variances - covariance.diagonal(), 0))
        basis = f"the spread among the log's {len(by_day):,} {'days' if log.group is None else 'groups'}"
    names, about = (
        ("demand", "speed"),
        (
            f"The covariance of the fitted demand and speed, from {basis}. Intervals include it. The shapes of the day "
            "and of the distributions are taken as known."
        ),
    )
    rows = [
        f"{name} = {{ {', '.join(_entry(x, name, other) for x, other in zip(row, names, strict=True))} }}"
        for name, row in zip(names, covariance, strict=True)
    ]
    return [f"\n{comment(about)}", "[uncertainty]", *rows]


def _entry(relative: float, name: str, other: str) -> str:
    return f'{other} = "{number(relative)} * {name} * {other}"'


def _days(log: Log) -> np.ndarray | None:
    """Each customer's day or group, counted from 0, if there are enough. Days that are logged in part get -1."""
    if log.group is not None:
        days = np.unique(log.group, return_inverse=True)[1]
    elif log.wall is not None:
        days = np.unique(np.floor(log.wall), return_inverse=True)[1]
        days = np.where(days == days.max(), -1, days - 1)
    else:
        return None
    return days if days.max() + 1 >= _FEWEST_DAYS else None


def _relative_errors(log: Log, days: np.ndarray) -> np.ndarray:
    """Each day's part in the relative errors of the demand and of the speed. The weekly pattern is no error."""
    kept = days >= 0
    arrivals, served, work = (np.bincount(days[kept], x[kept]) for x in (np.ones(len(days)), log.served, log.service))
    usual = np.full(len(arrivals), arrivals.mean())
    if log.wall is not None and log.dated:
        weekdays = np.floor(log.wall[kept][np.unique(days[kept], return_index=True)[1]]).astype(int) % 7
        repeats = np.bincount(weekdays)[weekdays]
        if repeats.min() > 1:
            means = np.bincount(weekdays, arrivals)[weekdays] / repeats
            usual = arrivals - (arrivals - means) * np.sqrt(repeats / (repeats - 1))
    of_speed = served / max(served.sum(), 1) - work / work.sum() if work.any() else 0 * work
    return np.column_stack([(arrivals - usual) / arrivals.sum(), of_speed])
