"""A pytree of parameters as one named vector."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, PyTreeDef
from numpy.typing import ArrayLike

from jaxsens.arrays import Array
from jaxsens.errors import InputError, unknown_name
from jaxsens.records import element_names
from jaxsens.unstable import Tracer

MAX_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class Layout:
    """The names and shapes of the leaves. Element i of the flat vector is called `elements[i]`."""

    tree: PyTreeDef
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    static: tuple[tuple[int, object], ...] = ()  # the tree's other leaves, such as activations, each with its place
    integers: frozenset[int] = frozenset()  # the leaves that a model gets as integers, although the vector holds floats

    @classmethod
    def of(cls, params: PyTree, keep_integers: bool = False) -> tuple["Layout", list[Array]]:
        """The layout and the leaves. A list of plain numbers counts as one array."""
        try:
            pairs, tree = jax.tree_util.tree_flatten_with_path(params, is_leaf=_is_number_list)
        except ValueError as error:
            raise InputError("the keys of a dict of parameters must be all strings or all numbers.") from error
        kept = _within_modules(params)
        static = {place: leaf for place, (_, leaf) in enumerate(pairs) if callable(leaf) or id(leaf) in kept}
        pairs = [pair for place, pair in enumerate(pairs) if place not in static]
        names = tuple(_name(path) for path, _ in pairs)
        if len(set(names)) < len(names) or any("," in name for name in names):
            raise InputError(f"parameter names must be distinct and hold no comma: {', '.join(names)}.")
        leaves = [_numbers(name, leaf) for name, (_, leaf) in zip(names, pairs, strict=True)]
        if sum(leaf.size for leaf in leaves) > MAX_ELEMENTS:
            raise InputError(f"there are over {MAX_ELEMENTS:,} parameters; keep fixed data in the model.")
        integers = frozenset(i for i, (_, leaf) in enumerate(pairs) if keep_integers and _is_integer(leaf))
        return cls(tree, names, tuple(leaf.shape for leaf in leaves), tuple(static.items()), integers), leaves

    @functools.cached_property
    def elements(self) -> list[str]:
        return [element for leaf in zip(self.names, self.shapes, strict=True) for element in element_names(*leaf)]

    @functools.cached_property
    def owners(self) -> list[int]:
        """The leaf that each element belongs to."""
        return [leaf for leaf, shape in enumerate(self.shapes) for _ in range(math.prod(shape))]

    @functools.cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    def name_of(self, term: Sequence[int]) -> str | None:
        """How a row names the derivative in these elements, as "lam,mu"; None for a value."""
        return ",".join(self.elements[i] for i in term) or None

    def select(self, wrt: str | Iterable[str] | None) -> tuple[int, ...]:
        """The elements that these names cover: "lam", a whole array or subtree "w", or one element "w[2]".

        None covers all but the integers.
        """
        if wrt is None:
            return tuple(i for i, leaf in enumerate(self.owners) if leaf not in self.integers)
        chosen: dict[int, None] = {}
        for name in [wrt] if isinstance(wrt, str) else wrt:
            prefixes = (f"{name}[", f"{name}.")
            matches = [i for i, element in enumerate(self.elements) if element == name or element.startswith(prefixes)]
            if not matches:
                raise unknown_name("parameter", name, self.names)
            chosen.update(dict.fromkeys(matches))
        return tuple(chosen)

    def vector(self, leaves: Sequence[Array]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, leaves)])

    def leaves(self, vector: Array) -> list[Array]:
        return [
            vector[start:end].reshape(shape) if shape else vector[start]
            for start, end, shape in zip(self.starts, self.starts[1:], self.shapes, strict=False)
        ]

    def params(self, vector: Array) -> PyTree:
        return self.rebuild(self.leaves(vector))

    def rebuild(self, leaves: Sequence[Any]) -> PyTree:
        """The parameters' tree, with these in place of its numbers."""
        whole = [leaf.astype(int) if i in self.integers else leaf for i, leaf in enumerate(leaves)]
        for place, leaf in self.static:
            whole.insert(place, leaf)
        return self.tree.unflatten(whole)

    def leaves_of(self, params: PyTree) -> list[Array]:
        """The inverse of `rebuild`."""
        static = dict(self.static)
        return [leaf for place, leaf in enumerate(self.tree.flatten_up_to(params)) if place not in static]

    def varied(self, leaves: Sequence[Array], wrt: Sequence[int], values: Array) -> list[Array]:
        """The leaves with the `wrt` elements replaced. Other leaves stay as they are, and so carry no derivative."""
        varied, runs = (
            list(leaves),
            [(leaf, list(elements)) for leaf, elements in itertools.groupby(wrt, self.owners.__getitem__)],
        )
        pieces = jax.lax.split(values, [len(elements) for _, elements in runs]) if runs else []
        for (leaf, elements), piece in zip(runs, pieces, strict=True):
            if elements != list(range(self.starts[leaf], self.starts[leaf + 1])):
                piece = jnp.ravel(varied[leaf]).at[np.array(elements) - self.starts[leaf]].set(piece)
            varied[leaf] = piece.reshape(self.shapes[leaf])
        return varied

    def changed(self, vector: np.ndarray, changes: Mapping[str, ArrayLike]) -> np.ndarray:
        """A copy of the vector with the named parameters set."""
        changed = vector.copy()
        for name, value in changes.items():
            indices, numbers = list(self.select(name)), _numbers(name, value)
            if numbers.size != len(indices):
                raise InputError(f"parameter {name!r} holds {len(indices)} numbers, not {numbers.size}.")
            changed[indices] = numbers.ravel()
        return changed

    def named(self, vector: np.ndarray) -> dict[str, Any]:
        return {name: leaf.tolist() for name, leaf in zip(self.names, self.leaves(vector), strict=True)}


def _within_modules(params: PyTree) -> set[int]:
    """The identities of the flags and texts that Equinox modules hold as leaves."""
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, eqx.Module))
    leaves = jax.tree.leaves([node for node in nodes if isinstance(node, eqx.Module)])
    return {id(leaf) for leaf in leaves if isinstance(leaf, bool | str) or getattr(leaf, "dtype", None) == np.bool_}


def _is_integer(leaf: Any) -> bool:
    return bool(np.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype, np.integer))


def _is_number_list(node: object) -> bool:
    return type(node) is list and bool(node) and all(type(x) in (int, float) or _is_number_list(x) for x in node)


def _name(path: Sequence[object]) -> str:
    parts = [
        f"[{key.idx}]" if hasattr(key, "idx") else f".{getattr(key, 'key', None) or getattr(key, 'name', 0)}"
        for key in path
    ]
    name = "".join(parts)
    return name[1:] if name.startswith(".") else f"params{name}"


def _numbers(name: str, leaf: object) -> Array:
    if isinstance(leaf, Tracer):
        return leaf
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise InputError(f"parameter {name!r} must be a number or a rectangular array of numbers.") from error
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"parameter {name!r} must be a finite number or an array of them, not {leaf!r}.")
    return array.astype(float)
