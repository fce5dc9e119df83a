"""Fitting the distribution of patience. The data are censored: a served customer's patience exceeded the wait."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, pdtrc

from jaxsens.logs.reading import Log

Law = dict[str, str | float | list[float]]
_AT_ONCE = 1e6  # the rate of giving up that stands for leaving at once, per mean service time


def fit_patience(log: Log) -> Law | None:
    """The maximum-likelihood law of patience, as a config writes it; None if nobody gave up.

    Customers who were turned away tell nothing of it.
    """
    quit, at_once = log.abandoned, log.abandoned & (log.wait == 0)
    if not quit.any():
        return None
    instant = _AT_ONCE / log.service[log.served].mean()
    if not log.wait.any():
        return {"dist": "exponential", "rate": instant}
    # More leave on their first tick than on their second and third together: they would not join a line at all.
    next_ticks = (quit & ~at_once & (log.wait <= 2.5 * log.tick)).sum()
    if at_once.sum() >= 3 and pdtrc(at_once.sum() - 1, 2 * next_ticks + 0.1) < 0.001:
        balking = at_once.sum() / (at_once | (log.wait > 0)).sum()
        rate = max((quit & ~at_once).sum(), 1e-3) / log.wait.sum()
        return {
            "dist": "hyperexponential",
            "probs": [round(balking, 6), 1 - round(balking, 6)],
            "rates": [instant, rate],
        }
    unit = log.wait.sum() / quit.sum()
    waits = np.where(quit, np.maximum(log.wait, log.tick / 3 or 1e-6 * unit), log.wait) / unit
    logs, events, longest = np.log(waits[quit]).sum(), quit.sum(), waits.max()
    shares = waits[waits > 0] / longest

    def log_scale(shape: float) -> float:
        return np.log(longest) + np.log((shares**shape).sum() / events) / shape

    def loss(shape: float) -> float:
        return -(events * (np.log(shape) - shape * log_scale(shape)) + (shape - 1) * logs)

    shape = minimize_scalar(loss, bounds=(0.2, 20), method="bounded").x
    if events < 30 or chdtrc(1, max(2 * (loss(1.0) - loss(shape)), 0)) > 0.01:
        return {"dist": "exponential", "rate": 1 / unit}
    return {"dist": "weibull", "shape": shape, "scale": unit * np.exp(log_scale(shape))}
