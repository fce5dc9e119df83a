"""Operations that are written in JAX with simpler ones, and then translated like any other program."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsens.compiler.arrays import Array
from jaxsens.compiler.site import Site, rule
from jaxsens.unstable import trace_plainly

_Function = TypeVar("_Function", bound=Callable[..., object])
_MOST_TERMS = 100_000  # of a series; one for a gamma shape of a takes about 8 √a


def _expansion(name: str, *params: str) -> Callable[[_Function], _Function]:
    """Register a function of the operands and of these parameters of the primitive."""

    def register(function: _Function) -> _Function:
        @rule(name)
        def expand(site: Site, *operands: Array) -> list[Array]:
            bound = functools.partial(function, **{key: site.params[key] for key in params if key in site.params})
            jaxpr, _ = trace_plainly(
                bound, *(jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands)
            )
            return site.translator.run(site.body(jaxpr), [operand.settled() for operand in operands])

        return function

    return register


def _sort_key(x: jax.Array) -> jax.Array:
    """Integers in the order of a sort, in which the zeros are equal and NaN comes last."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(abs(x), np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(x != x, np.iinfo(bits.dtype).max, jnp.where(x < 0, -bits, bits))


@_expansion("sort", "dimension", "num_keys")
def _sort(*operands: jax.Array, dimension: int, num_keys: int) -> Sequence[jax.Array]:
    """Batcher's bitonic network, in which every lane makes the same comparisons. Ties keep their order."""
    size = operands[0].shape[dimension]
    places = lax.broadcasted_iota(np.int32, operands[0].shape, dimension)

    def exchange(now: list[jax.Array], mask: jax.Array) -> tuple[list[jax.Array], None]:
        positions = jnp.arange(size, dtype=np.int32)
        partner = jnp.where(positions ^ mask < size, positions ^ mask, positions)
        other = [jnp.take(x, partner, dimension, mode="clip") for x in now]
        ahead = other[-1] < now[-1]
        for a, b in reversed(list(zip(map(_sort_key, other[:num_keys]), map(_sort_key, now), strict=False))):
            ahead = (a < b) | ((a == b) & ahead)
        swaps = ahead == (places < places ^ mask)
        return [jnp.where(swaps, a, b) for a, b in zip(other, now, strict=True)], None

    levels = range(1, (size - 1).bit_length() + 1)
    masks = [mask for level in levels for mask in (2**level - 1, *(2**k for k in reversed(range(level - 1))))]
    return lax.scan(exchange, [*operands, places], jnp.asarray(masks, np.int32))[0][:-1]


@_expansion("top_k", "k", "axis")
def _top_k(x: jax.Array, k: int, axis: int = -1) -> list[jax.Array]:
    """The k largest elements and their indices. Floats are ordered by bits: -NaN, -inf, ..., -0, +0, ..., inf, NaN."""
    axis, key = axis % x.ndim, x
    if jnp.issubdtype(x.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        key = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    ordered = _sort(~key, x, lax.broadcasted_iota(np.int32, x.shape, axis), dimension=axis, num_keys=1)
    return [lax.slice_in_dim(array, 0, k, axis=axis) for array in ordered[1:]]


@_expansion("cholesky")
def _cholesky(matrix: jax.Array) -> jax.Array:
    """The Cholesky factor, column by column.

    A pivot of zero or less makes all of it NaN. A NaN in the matrix spoils only what is computed from it.
    """
    rows = jnp.arange(matrix.shape[-1], dtype=np.int32)

    def factor(matrix: jax.Array) -> jax.Array:
        def column(root: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
            rest = matrix[:, j] - root @ root[j]
            diagonal = jnp.sqrt(rest[j])
            return root.at[:, j].set(jnp.where(rows > j, rest / diagonal, jnp.where(rows == j, diagonal, 0))), rest[j]

        root, pivots = lax.scan(column, jnp.zeros_like(matrix), rows)
        return jnp.where((pivots <= 0).any(), jnp.nan, root)

    return jnp.vectorize(factor, signature="(n,n)->(n,n)")(matrix)


@_expansion("triangular_solve", "left_side", "lower", "transpose_a", "unit_diagonal")
def _triangular_solve(
    a: jax.Array, b: jax.Array, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> jax.Array:
    if transpose_a == left_side:  # x a = b is aᵀ xᵀ = bᵀ
        a, lower = a.mT, not lower
    rows = jnp.arange(a.shape[-1], dtype=np.int32)

    def solve(a: jax.Array, b: jax.Array) -> jax.Array:
        def row(x: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
            rest = b[i] - jnp.where(rows < i if lower else rows > i, a[i], 0) @ x
            return x.at[i].set(rest if unit_diagonal else rest / a[i, i]), None

        return lax.scan(row, jnp.zeros_like(b), rows, reverse=not lower)[0]

    solution = jnp.vectorize(solve, signature="(n,n),(n,m)->(n,m)")(a, b if left_side else b.mT)
    return solution if left_side else solution.mT


@_expansion("erf_inv")
def _erf_inv(x: jax.Array) -> jax.Array:
    """The inverse of erf, from the normal quantile. Near zero, where 1 - x would lose digits, it uses the series."""
    z = x.astype(float) * (math.sqrt(math.pi) / 2)
    series = z * (1 + z**2 / 3 + 7 * z**4 / 30 + 127 * z**6 / 630)
    tail = -jnp.sign(z) * jax.scipy.special.ndtri((1 - abs(x).astype(float)) / 2) / math.sqrt(2)
    return jnp.where(abs(x) < 0.01, series, tail).astype(x.dtype)


@_expansion("random_gamma_grad")
def _gamma_draw_slope(shape: jax.Array, draw: jax.Array) -> jax.Array:
    """-(∂P/∂a) / density, for the incomplete gamma function P(a, x).

    With g = xᵃ e⁻ˣ / Γ(a), P = g S by the series S = Σ xⁿ / (a (a + 1) ... (a + n)), and 1 - P = g F by Legendre's
    continued fraction F. So the result is ∓x (∂T/∂a + T (log x - ψ(a))), with T whichever converges sooner.
    """
    a, x = jnp.broadcast_arrays(shape.astype(float), draw.astype(float))
    valid, upper = (a > 0) & (x > 0) & (a + x < np.inf), x > a + 1

    def series(a: jax.Array, n: jax.Array, term: jax.Array, total: jax.Array) -> tuple[jax.Array, ...]:
        term *= jnp.where(upper, 0, x) / (a + n)
        return term, total + term

    def fraction(a: jax.Array, n: jax.Array, d: jax.Array, term: jax.Array, total: jax.Array) -> tuple[jax.Array, ...]:
        top, bottom = n * (a - n), jnp.maximum(x, a + 1) + 2 * n + 1 - a  # summed by Steed's method
        following = 1 / (bottom + top * d)
        term *= -top * d * following
        return following, term, total + term

    def converged(
        step: Callable[..., tuple[jax.Array, ...]], start: Callable[[jax.Array], tuple[jax.Array, ...]]
    ) -> jax.Array:
        def going(now: tuple[jax.Array, ...]) -> jax.Array:
            large = [abs(sequence[-2]) > 1e-17 * abs(sequence[-1]) for sequence in now[1:]]
            return (now[0] < _MOST_TERMS) & (valid & (large[0] | large[1])).any()

        def more(now: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            return now[0] + 1, *jax.jvp(
                lambda a, *terms: step(a, now[0], *terms), (a, *now[1]), (jnp.ones_like(a), *now[2])
            )

        _, values, slopes = lax.while_loop(going, more, (jnp.ones(()), *jax.jvp(start, (a,), (jnp.ones_like(a),))))
        return x * (slopes[-1] + values[-1] * (jnp.log(x) - lax.digamma(a)))

    above = converged(fraction, lambda a: (1 / (jnp.maximum(x, a + 1) + 1 - a),) * 3)
    slope = jnp.where(upper, above, -converged(series, lambda a: (1 / a,) * 2))
    return jnp.where(valid, slope, jnp.where((x == 0) & (a > 0), 0, jnp.nan)).astype(shape.dtype)


@_expansion("igamma_grad_a")
def _incomplete_gamma_slope(shape: jax.Array, level: jax.Array) -> jax.Array:
    a, x = shape.astype(float), level.astype(float)
    density = jnp.where(x == 0, 0, jnp.exp((a - 1) * jnp.log(x) - x - lax.lgamma(a)))
    return (-_gamma_draw_slope(a, x) * density).astype(shape.dtype)
