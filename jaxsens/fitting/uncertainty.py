"""The error of a fitted config's demand and speed, as its [uncertainty] table."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxsens.fitting.text import comment, number
from jaxsens.logs.days import kinds_of_day
from jaxsens.logs.reading import Log

_NAMES = ("demand", "speed")
_FOR_A_SPREAD, _FOR_A_CORRELATION = 2, 10  # degrees of freedom among the days


class FittedError(NamedTuple):
    lines: list[str]  # of TOML
    warnings: list[str]  # on what they leave out


class _Days(NamedTuple):
    """By customer, their day or group; and by day, its kind and the share of it that the log covers."""

    which: np.ndarray
    kinds: np.ndarray
    covered: np.ndarray

    @property
    def freedom(self) -> int:
        return len(self.kinds) - len(set(self.kinds.tolist()))


def fitted_error(log: Log) -> FittedError:
    """The errors are relative, so they scale with the two parameters."""
    services, days, warnings = _relative(log.service[log.served]), _days(log), []
    independent = np.array([1 / len(log.arrival), services.var() / len(services)])
    covariance, basis = np.diag(independent), "Poisson arrivals and independent service times"
    if days.freedom >= _FOR_A_SPREAD:
        covariance = _with_day_effects(independent, _errors_by_day(log, days), days)
        basis = f"the spread among the log's {len(days.kinds):,} {'days' if log.group is None else 'groups'}"
    elif days.covered.sum() > 1.5:
        warnings.append("The log has too few like days to show how demand varies, so the intervals leave that out.")
    # In light traffic a wait is in proportion to demand × E[S²], of which the speed explains only a part.
    unexplained = (_relative(services**2) - 2 * services).var() / len(services)
    if unexplained > (slopes := np.array([1, -2])) @ covariance @ slopes / 2:
        warnings.append(
            f"A few long services decide the spread of the service times, whose error adds {unexplained**0.5:.0%} or "
            "more to that of a mean wait. The intervals leave it out, and so are too narrow."
        )
    about = (
        f"The covariance of the fitted demand and speed, from {basis}. Intervals include it. The shapes of the day "
        "and of the distributions are taken as known."
    )
    entries = [
        [f'{other} = "{number(x)} * {name} * {other}"' for x, other in zip(row, _NAMES, strict=True)]
        for name, row in zip(_NAMES, covariance, strict=True)
    ]
    rows = [f"{name} = {{ {', '.join(row)} }}" for name, row in zip(_NAMES, entries, strict=True)]
    return FittedError([f"\n{comment(about)}", "[uncertainty]", *rows], warnings)


def _relative(values: np.ndarray) -> np.ndarray:
    return np.asarray(values / (values.mean() or 1))


def _days(log: Log) -> _Days:
    if log.group is not None or log.wall is None:
        which = np.unique(np.zeros(len(log.arrival)) if log.group is None else log.group, return_inverse=True)[1]
        return _Days(which, np.zeros(which.max() + 1, int), np.ones(which.max() + 1))
    weekly = kinds_of_day(log)
    days, which = np.unique(weekly.hours // 24, return_inverse=True)
    times, covered = weekly.hours % 24, np.ones(len(days))
    covered[0] -= (times < times[weekly.hours.argmin()]).mean()
    covered[-1] -= (times > times[weekly.hours.argmax()]).mean()
    return _Days(which, weekly.kinds[days.astype(int) % 7], covered)


def _errors_by_day(log: Log, days: _Days) -> np.ndarray:
    """Each day's part in the relative errors of the demand and of the speed. The weekly pattern is no error."""
    arrivals, served, work = (np.bincount(days.which, x) for x in (np.ones(len(days.which)), log.served, log.service))
    usual = (
        days.covered * np.bincount(days.kinds, arrivals)[days.kinds] / np.bincount(days.kinds, days.covered)[days.kinds]
    )
    of_speed = served / served.sum() - work / work.sum() if work.any() else 0 * work
    return np.column_stack([(arrivals - usual) / arrivals.sum(), of_speed])


def _with_day_effects(independent: np.ndarray, errors: np.ndarray, days: _Days) -> np.ndarray:
    """What the days add to the variances of independent customers is raised to allow for their small number."""
    count = len(errors)
    freedom = np.array([days.freedom, count - 1])
    products = errors.T @ errors * count / np.sqrt(np.outer(freedom, freedom))
    excess = np.maximum(products.diagonal() - independent, 0) * (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2
    return np.asarray(np.diag(independent + excess) + (1 - np.eye(2)) * products * (days.freedom >= _FOR_A_CORRELATION))
