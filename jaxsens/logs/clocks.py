"""The laws of the times between arrivals and of service, and their scores.

A clock's rate is one over its mean. Raising it shortens every time in proportion, so the shape stays as it is.
Shapes are fitted by moments, which times rounded to zero do not upset.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxsens.errors import unknown_name
from jaxsens.logs.jackknife import Score, ratio, sums

FAMILIES = ("exponential", "gamma", "weibull", "normal")
_WEIBULL_SHAPES = np.geomspace(5000, 0.05, 20_000)
_WEIBULL_SPREADS = np.expm1(special.gammaln(1 + 2 / _WEIBULL_SHAPES) - 2 * special.gammaln(1 + 1 / _WEIBULL_SHAPES))


class Clock(NamedTuple):
    rate: np.ndarray  # as estimated, leaving out each sample in turn and then none
    score: Score


def check_family(family: str) -> None:
    if family not in FAMILIES:
        raise unknown_name("distribution", family, FAMILIES)


def is_constant(times: np.ndarray) -> bool:
    """Whether the times hardly vary. Such times have no density, and so no score."""
    return bool(times.std() <= 1e-3 * times.mean())


def poisson_clock(events: np.ndarray, exposure: np.ndarray, known: float | None) -> Clock:
    rate = ratio(events, exposure)
    return Clock(rate, [(1 / (known or rate), events), (-1.0, exposure)])


def window_clock(events: np.ndarray, spans: np.ndarray, known: float | None) -> Clock:
    """The clock of Poisson arrivals in windows of one unknown length.

    `events` counts each window's arrivals, and `spans` holds the time from its first to its last.
    """
    ones = np.ones(len(events))
    mean = ratio(events, ones)
    rate = mean / ratio(spans, (events - 1) / (events + 1))
    return Clock(rate, [(1 / (known or rate), events), (-mean / (known or rate), ones)])


def renewal_clock(times: np.ndarray, owners: np.ndarray, count: int, family: str, known: float | None) -> Clock:
    """The clock of independent `times` from `family`. `owners` says in which of `count` samples each was drawn."""

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(owners, values, count).astype(float)

    events = total(None)
    if family == "exponential":
        return poisson_clock(events, total(times), known)
    unit = times.mean()
    x = times / unit
    first, second = total(x), total(x * x)
    mean = ratio(first, events)
    spread = ratio(second, events) / mean**2 - 1  # the squared coefficient of variation
    estimated = 1 / (mean * unit)
    if known:
        mean = np.full_like(mean, 1 / (known * unit))
    slowness = mean * unit
    if family == "gamma":
        return Clock(estimated, [(slowness / spread, events), (-unit / spread, first)])
    if family == "normal":
        return Clock(estimated, [(slowness, events), (unit / spread, first), (-unit / (spread * mean), second)])
    # Leaving a sample out moves the shape so little that x ** shape is linear in it.
    shape = _weibull_shape(spread)
    shift, powers = shape - shape[-1], x ** shape[-1]
    level, tilt = total(powers), total(special.xlogy(powers, x))
    typical = (
        (mean / special.gamma(1 + 1 / shape)) ** shape if known else (sums(level) + shift * sums(tilt)) / sums(events)
    )
    factor = shape * slowness
    return Clock(estimated, [(factor, events), (-factor / typical, level), (-factor * shift / typical, tilt)])


def _weibull_shape(spread: float | np.ndarray) -> Any:
    return np.interp(spread, _WEIBULL_SPREADS, _WEIBULL_SHAPES)


def fitted_quantiles(times: np.ndarray, family: str, levels: np.ndarray) -> np.ndarray:
    mean = times.mean()
    spread = max(times.var() / mean**2, 1e-7)
    if family == "normal":
        return mean * (1 + np.sqrt(spread) * special.ndtri(levels))
    if family == "gamma":
        return mean * spread * special.gammaincinv(1 / spread, levels)
    shape = _weibull_shape(spread) if family == "weibull" else 1.0
    return mean / special.gamma(1 + 1 / shape) * (-np.log1p(-levels)) ** (1 / shape)
