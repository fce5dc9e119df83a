"""Reading `uncertainty=`: the standard errors or the covariance of fitted parameters."""

import numbers
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsens.errors import InputError
from jaxsens.parameters import Layout

MAX_UNCERTAIN = 2000  # elements
_FORMS = 'standard errors such as {"lam": 0.03}, or a covariance as a DataFrame or a dict of its rows'


class InputCovariance(NamedTuple):
    """The covariance of these elements of the parameters is `root @ root.T`."""

    elements: tuple[int, ...]
    root: np.ndarray


def read_uncertainty(given: Any, layout: Layout, counts: Container[int] = ()) -> InputCovariance | None:
    """None where no parameter is uncertain. `counts` are the elements that must be whole."""
    try:
        elements, covariance = _read(given, layout, counts)
    except InputError as error:
        raise InputError(f"uncertainty: {error}") from None
    scales = np.sqrt(covariance.diagonal())
    if not (kept := scales > 0).any():
        return None
    values, vectors = np.linalg.eigh(_correlations(covariance)[np.ix_(kept, kept)])
    root = scales[kept, None] * vectors * np.sqrt(np.maximum(values, 0))
    return InputCovariance(tuple(np.array(elements)[kept].tolist()), root)


def _read(given: Any, layout: Layout, counts: Container[int]) -> tuple[list[int], np.ndarray]:
    if len(layout.names) == 1 and isinstance(given, numbers.Real | list | np.ndarray):
        given = {layout.names[0]: given}
    if hasattr(given, "to_dict"):  # of pandas
        rows, columns = list(given.index), list(getattr(given, "columns", given.index))
        if len(set(rows)) < len(rows) or len(rows) != len(columns) or set(rows) != set(columns):
            raise InputError("a covariance needs the same names on its rows and its columns, each once.")
        given = given.to_dict()
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"give {_FORMS}, by the parameters' names.")
    covered = {name: layout.select(name) for name in given}
    elements = [i for of_name in covered.values() for i in of_name]
    if len(elements) > MAX_UNCERTAIN:
        raise InputError(f"it names {len(elements):,} numbers, and the limit is {MAX_UNCERTAIN:,}.")
    for i in elements:
        if elements.count(i) > 1:
            raise InputError(f"{layout.elements[i]!r} is named twice.")
        if layout.owners[i] in layout.integers or i in counts:
            raise InputError(f"{layout.elements[i]!r} is a whole number, and so has no standard error.")
    are_rows = [isinstance(entry, Mapping) for entry in given.values()]
    if not any(are_rows):
        errors = [_standard_errors(name, given[name], len(covered[name])) for name in given]
        return elements, np.diag(np.concatenate([np.zeros(0), *errors]) ** 2)
    if not all(are_rows):
        raise InputError(f"give {_FORMS}, and not some of each.")
    if len(elements) > len(given):
        name = next(name for name in given if len(covered[name]) > 1)
        raise InputError(f"a covariance has a row for each number, such as {layout.elements[covered[name][0]]!r}.")
    return elements, _covariance(given)


def _numbers(name: str, given: object) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or not (abs(array) < 1e100).all():
        shown = given.tolist() if isinstance(given, np.ndarray) else given
        raise InputError(f"the entry for {name} must be a finite number under 1e100, not {shown!r}.")
    return array.astype(float).ravel()


def _standard_errors(name: str, given: object, count: int) -> np.ndarray:
    if len(errors := _numbers(repr(name), given)) not in (1, count):
        raise InputError(f"{name!r} has {len(errors)} standard errors, but its size is {count}.")
    if (errors < 0).any():
        raise InputError(f"the standard error of {name!r} is negative.")
    return np.resize(errors, count)


def _covariance(rows: Mapping[str, Mapping[str, object]]) -> np.ndarray:
    """An entry that is left out is that on the other side of the diagonal, or else zero."""
    places, matrix = {name: place for place, name in enumerate(rows)}, np.full((len(rows), len(rows)), np.nan)
    for name, row in rows.items():
        if name not in row:
            raise InputError(
                f"the row of {name!r} has no variance. Name a part of a nested parameter as 'outer.inner'."
            )
        for other, entry in row.items():
            if other not in places:
                raise InputError(f"the row of {name!r} names {other!r}, which has no row of its own.")
            if len(number := _numbers(f"{name!r} and {other!r}", entry)) != 1:
                raise InputError(f"the entry for {name!r} and {other!r} must be one number.")
            matrix[places[name], places[other]] = number[0]
    matrix = np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix))
    if (matrix.diagonal() < 0).any():
        raise InputError(
            f"this is not a covariance: the variance of {list(rows)[matrix.diagonal().argmin()]!r} is negative."
        )
    correlations = _correlations(matrix)
    if abs(correlations - correlations.T).max() > 1e-6:
        raise InputError("this is not a covariance: it is not symmetric.")
    if np.linalg.eigvalsh(correlations)[0] < -1e-6 or matrix[matrix.diagonal() == 0].any():
        raise InputError("this is not a covariance: it is not positive semidefinite, as when a correlation is above 1.")
    return matrix


def _correlations(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    return np.asarray(covariance / np.outer(scales, scales))
