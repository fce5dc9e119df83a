"""Laws fitted to rows of returns."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from jaxsens.errors import InputError

if TYPE_CHECKING:
    from jaxsens.distributions.base import Distribution

FITS = ("resample", "normal", "t")
DF_RANGE = (2.1, 200.0)  # above 2, so that the variance is finite


def fit_law(returns: np.ndarray, fit: str) -> "Distribution":
    """The distribution fitted to `returns`. Every fit keeps the sample mean, so `fit` changes only the risk."""
    from jaxsens.distributions.discrete import Empirical
    from jaxsens.distributions.multivariate import MultivariateNormal, MultivariateT

    if fit == "resample":
        return Empirical(returns)
    rows, assets = returns.shape
    if rows <= assets + 1:
        raise InputError(
            f"{rows} rows of returns are too few to fit a {fit} law to {assets} assets: some portfolio would seem "
            f"to have no risk. Give at least {assets + 2} rows, or fewer assets."
        )
    mean = returns.mean(axis=0)
    centred = returns - mean
    if fit == "normal":
        return MultivariateNormal(mean, centred.T @ centred / (rows - 1))
    return MultivariateT(mean, *_fit_t(centred))


def _fit_t(centred: np.ndarray) -> tuple[np.ndarray, float]:
    """The scale matrix and degrees of freedom of greatest likelihood, by ECME (Liu and Rubin, 1995)."""
    # Work in the span of the data, since cash or a repeated asset makes the matrix singular.
    basis, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = basis[:, sizes > max(1e-7 * sizes[0], 1e-13)]
    rank = points.shape[1]
    if not rank:
        raise InputError("the returns never vary, so no t law fits them; resample them instead.")

    def loss(df: float, distances: np.ndarray) -> float:
        constant = gammaln((df + rank) / 2) - gammaln(df / 2) - rank / 2 * np.log(df)
        return (df + rank) / 2 * np.log1p(distances / df).mean() - constant

    weights = np.ones(len(points))
    for _ in range(500):
        scale = (points.T * weights) @ points / weights.sum()
        distances = (points * np.linalg.solve(scale, points.T).T).sum(axis=1)
        df = float(minimize_scalar(loss, bounds=DF_RANGE, args=(distances,), method="bounded").x)
        previous, weights = weights, (df + rank) / (df + distances)
        if abs(weights - previous).max() < 1e-5:
            scale = (centred.T * weights) @ centred / weights.sum()
            return (scale + scale.T) / 2, df
    raise InputError("the fit of a t law to the returns does not settle; resample them, or fit a normal.")
