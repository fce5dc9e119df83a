"""Laws of random vectors."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxsens.arrays import Array, Flag, Real
from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution, Unit, least_shape, real_field
from jaxsens.distributions.gamma import MAX_SHAPE, standard_gamma
from jaxsens.errors import InputError


class MultivariateNormal(Distribution):
    """The multivariate normal distribution. A draw is a vector.

    Args:
        mean: A list of n numbers.
        cov: The n by n covariance. It may be singular, as it is when an asset has no risk, provided that it holds no
            parameter.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> returns = js.MultivariateNormal(mean=[0.0, 0.0], cov=[[1.0, 0.0], [0.0, 1.0]])
        >>> round(float(returns.log_prob(jnp.zeros(2))), 4)  # -log(2π)
        -1.8379
    """

    mean: Array = real_field()
    cov: Array = real_field()

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (np.size(self.mean),)

    def checks(self) -> Sequence[Check]:
        return [*self._finite("mean", "cov"), *_matrix_checks(self, "cov")]

    def transform(self, unit: Unit) -> Array:
        return self.mean + _root(self.cov) @ unit.normal().astype(float)

    def log_prob(self, x: Real) -> jax.Array:
        distance, log_volume, rank = _mahalanobis(self.cov, x - self.mean)
        return -0.5 * (distance + rank * np.log(2 * np.pi)) - log_volume

    def expected(self) -> Real:
        return self.mean

    def atoms(self) -> Sequence[Real]:
        return [self.mean] if _is_singular(self.cov) else []


class MultivariateT(Distribution):
    """The multivariate Student's t distribution. A draw is a vector.

    Where `df` is above 2, its covariance is `scale` × `df` / (`df` - 2).

    Args:
        mean: The centre, a list of n numbers.
        scale: A symmetric, positive semidefinite n by n matrix. It may be singular only if it holds no parameter.
        df: The degrees of freedom: one number from 0.1 to 2e5, and at least 0.4 where it is traced in float32.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> returns = js.MultivariateT(mean=[0.0, 0.0], scale=[[1.0, 0.0], [0.0, 1.0]], df=4.0)
        >>> round(float(returns.log_prob(jnp.ones(2))), 4)
        -3.0543
    """

    mean: Array = real_field()
    scale: Array = real_field()
    df: Real = real_field()

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (np.size(self.mean) + 1,)

    def checks(self) -> Sequence[Check]:
        if np.ndim(self.df):
            raise InputError("MultivariateT: df must be one number.")
        least = 2 * least_shape(self.df)
        within = (self.df >= least) & (self.df <= 2 * MAX_SHAPE)
        df = self._check("df", within, f"between {least} and {2 * MAX_SHAPE:g}")
        return [*self._finite("mean", "scale"), df, *_matrix_checks(self, "scale")]

    def transform(self, unit: Unit) -> Array:
        stretch = jnp.sqrt(self.df / 2 / standard_gamma(self.df / 2, unit.part(-1)))
        return self.mean + stretch * (_root(self.scale) @ unit.part(slice(-1)).normal().astype(float))

    def log_prob(self, x: Real) -> jax.Array:
        distance, log_volume, rank = _mahalanobis(self.scale, x - self.mean)
        constant = gammaln((self.df + rank) / 2) - gammaln(self.df / 2) - rank / 2 * jnp.log(self.df * np.pi)
        return constant - log_volume - (self.df + rank) / 2 * jnp.log1p(distance / self.df)

    def expected(self) -> Real:
        return self.mean

    def atoms(self) -> Sequence[Real]:
        return [self.mean] if _is_singular(self.scale) else []

    def finite_moments(self) -> Real:
        return self.df


def _matrix_checks(law: MultivariateNormal | MultivariateT, name: str) -> list[Check]:
    matrix, size = getattr(law, name), np.size(law.mean)
    if np.ndim(law.mean) != 1 or not size or np.shape(matrix) != (size, size):
        shapes = f"{np.shape(law.mean)} and {np.shape(matrix)}"
        raise InputError(f"{law.title} needs a mean of n numbers and an n by n {name}, not shapes {shapes}.")
    tolerance = 1e-6 * abs(matrix).max()
    if not is_known(matrix):
        definite: Flag = jnp.isfinite(_root(matrix)).all()
    else:
        definite = not np.isfinite(matrix).all() or np.linalg.eigvalsh(_standardise(matrix)[0])[0] >= -1e-9
    return [
        Check(abs(matrix - matrix.T).max() <= tolerance, f"{law.title}: {name} must be symmetric"),
        Check(definite, f"{law.title}: {name} must be positive semidefinite, and definite if it holds a parameter"),
    ]


def _standardise(matrix: Array) -> tuple[Array, np.ndarray]:
    """Correlations and scales, so that a small variance beside a large one is not taken for zero."""
    scales = np.sqrt(np.where(np.diag(matrix) == 0, 1.0, abs(np.diag(matrix))))
    return matrix / np.outer(scales, scales), scales


def _spectrum(matrix: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    correlations, scales = _standardise(matrix)
    values, vectors = np.linalg.eigh(correlations)
    return np.where(values > 1e-13 * values[-1], values, 0.0), vectors, scales[:, None]


def _is_singular(matrix: Array) -> bool:
    return is_known(matrix) and _spectrum(matrix)[0][0] == 0


def _root(matrix: Array) -> Array:
    if _is_singular(matrix):
        values, vectors, scales = _spectrum(matrix)
        return scales * vectors * np.sqrt(values)
    return np.linalg.cholesky(matrix) if is_known(matrix) else jnp.linalg.cholesky(matrix)


def _mahalanobis(matrix: Array, offset: Real) -> tuple[jax.Array, Real, int]:
    """The squared distance, half the log determinant and the rank, all within the matrix's own subspace."""
    if is_known(matrix):
        values, vectors, scales = _spectrum(matrix)
        spreads, vectors = np.sqrt(values[values > 0]), vectors[:, values > 0]
        whiten = vectors / spreads / scales
        log_volume = np.log(abs(np.diag(np.linalg.qr(scales * vectors * spreads, mode="r")))).sum()
    else:
        root = _root(matrix)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True).T
        log_volume = jnp.log(jnp.diag(root)).sum()
    return jnp.square(jnp.asarray(offset) @ whiten).sum(-1), log_volume, whiten.shape[1]
