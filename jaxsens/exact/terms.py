"""A value and its derivatives, held along one axis in the order of `Terms.all`."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Real
from jaxsens.checks import whole_number
from jaxsens.errors import InputError, MethodError
from jaxsens.parameters import Layout
from jaxsens.results import Result, Row

MAX_TERMS = 2000


class Terms:
    """The terms to compute: the value and the derivatives that are asked for.

    A term is a tuple of positions in `wrt`: () is the value, (0,) a first derivative and (0, 1) a mixed one.
    """

    def __init__(self, params: PyTree, wrt: str | Iterable[str] | None, order: int) -> None:
        self._started = time.perf_counter()
        self.layout, self.leaves = Layout.of(params)
        self.order = whole_number("order", order, 0, 2)
        self.wrt = self.layout.select(wrt) if order else ()
        if math.comb(len(self.wrt) + self.order, self.order) > MAX_TERMS:
            raise InputError(f"that is over {MAX_TERMS:,} derivatives of each measure; choose parameters with wrt.")
        self.names = [self.layout.elements[i] for i in self.wrt]
        self.point = self.layout.vector(self.leaves)[list(self.wrt)]
        choices = functools.partial(itertools.combinations_with_replacement, range(len(self.wrt)))
        self.all = [term for size in range(self.order + 1) for term in choices(size)]
        self._index = {term: index for index, term in enumerate(self.all)}
        self._seconds = slice(1 + len(self.wrt), None)
        self._firsts = 1 + np.array(self.all[self._seconds], int).reshape(-1, 2).T  # the two behind each second term
        self.scales = np.where(self.point == 0, 1.0, abs(self.point))
        self.any_direction = self.scales / np.sqrt(np.pi + np.arange(len(self.wrt)))  # no two elements cancel along it

    def positions(self, leaves: frozenset[int]) -> list[int]:
        """The positions in `wrt` that belong to these leaves of the parameters."""
        return [position for position, element in enumerate(self.wrt) if self.layout.owners[element] in leaves]

    def refuse(self, leaves: frozenset[int], reason: str) -> None:
        if positions := self.positions(leaves):
            name = self.names[positions[0]]
            raise MethodError(f"there is no exact derivative in {name!r}: {reason}. Leave it out with wrt.")

    def params(self, point: Array | None = None) -> PyTree:
        """The parameters as plain numbers, or with those in `wrt` set to `point`."""
        if point is None:
            return self.layout.rebuild([leaf[()] for leaf in self.leaves])
        return self.layout.rebuild(self.layout.varied(list(map(jnp.asarray, self.leaves)), self.wrt, point))

    def of(self, function: Callable[[PyTree], jax.Array], point: Array) -> jax.Array:
        """The value and derivatives at `point` of a vector function of the parameters, shaped (terms, length)."""

        def value(point: Array) -> jax.Array:
            return function(self.params(point))

        parts = [value(point)[None]]
        if self.wrt:
            parts.append(jax.jacfwd(value)(point).T)
        if self.wrt and self.order == 2:
            parts.append(jax.jacfwd(jax.jacfwd(value))(point)[:, *np.triu_indices(len(self.wrt))].T)
        return jnp.concatenate(parts)

    def pairs(self, index: int) -> Iterator[tuple[int, int]]:
        """Leibniz's rule: this term of a product is the sum, over these pairs, of the two factors' terms."""
        term = self.all[index]
        for sides in itertools.product((0, 1), repeat=len(term)):
            left, right = (tuple(i for i, side in zip(term, sides, strict=True) if side == factor) for factor in (0, 1))
            yield self._index[left], self._index[right]

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.array([sum(left[a] @ right[b] for a, b in self.pairs(index)) for index in range(len(self.all))])

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The terms of the elementwise product, by the product rule."""
        product, (i, j) = left[:1] * right, self._firsts
        product[1:] += left[1:] * right[:1]
        product[self._seconds] += left[i] * right[j] + left[j] * right[i]
        return np.asarray(product)

    def quotient(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        quotient, relative, (i, j) = top / bottom[:1], bottom / bottom[:1], self._firsts
        quotient[1:] -= quotient[:1] * relative[1:]
        quotient[self._seconds] -= quotient[i] * relative[j] + quotient[j] * relative[i]
        return np.asarray(quotient)

    def result(
        self, columns: Mapping[str, np.ndarray], times: Mapping[str, Sequence[float] | None], **fields: Any
    ) -> Result:
        """A `Result` from one (terms, times) array per measure. A measure without times counts as having one."""
        extras = {name: [{"time": time} for time in times.get(name) or ()] or [{}] for name in columns}
        rows = tuple(
            Row(name, ",".join(self.names[i] for i in term) or None, "exact", number, 0.0, number, number, extra)
            for name, column in columns.items()
            for term, numbers in zip(self.all, column.tolist(), strict=True)
            for extra, number in zip(extras[name], numbers, strict=True)
        )
        for row in rows:
            if not math.isfinite(row.estimate):
                raise InputError(f"{row.label} is not finite at these parameters.")
        return Result(
            rows=rows,
            samples=0,
            steps=0,
            seconds=time.perf_counter() - self._started,
            parameters=self.layout.named(self.layout.vector(self.leaves)),
            errors=np.zeros((len(rows), 1)),
            rebuild=self.layout.rebuild,
            **fields,
        )


def derivatives(
    formula: Callable[[PyTree], Mapping[str, Real]],
    params: PyTree,
    *,
    wrt: str | Iterable[str] | None = None,
    order: int = 1,
) -> Result:
    """The values and derivatives of a formula, by automatic differentiation in float64.

    Args:
        formula: A function from the parameters to a dict of names and numbers, which JAX can trace.
        params: The parameters, a pytree of floats and arrays.
        wrt: The name or names of the parameters to differentiate in; all by default.
        order: 1 for first derivatives, 2 to add second and mixed ones, or 0 for the values alone.

    Returns:
        A `Result` with a measure for each of the formula's names. Its rows have the method "exact" and no error.

    Examples:
        >>> import jaxsens as js
        >>> result = js.exact.derivatives(lambda p: js.exact.mm1(p["lam"], p["mu"]), {"lam": 0.5, "mu": 1.0})
        >>> round(result["wait"].grad["lam"].estimate, 6)
        4.0
    """
    terms = Terms(params, wrt, order)
    with jax.enable_x64():
        values = formula(terms.params())  # on plain numbers first, so that the formula can refuse them
        if not (isinstance(values, Mapping) and values and all(np.ndim(value) == 0 for value in values.values())):
            raise InputError("the formula must return a dict of names and numbers.")

        def vector(params: PyTree) -> jax.Array:
            outputs = formula(params)
            return jnp.array([outputs[name] for name in values], float)

        table = np.asarray(jax.jit(functools.partial(terms.of, vector))(terms.point))
    return terms.result(dict(zip(values, table.T[..., None], strict=True)), {})
