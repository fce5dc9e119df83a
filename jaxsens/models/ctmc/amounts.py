"""The state of a large chain, with its plain counts as one array and their changes as a table."""

import functools
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real
from jaxsens.models.ctmc.dependency_graph import KeptRates

_MOST_SHOWN = 64
State = Mapping[str, Real]


class _Places(dict[str, int | None]):
    """Each variable's place in the array, or None for one that is kept apart. JAX needs to hash it."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Amounts(Mapping[str, Real]):
    """A state that reads as a dict does.

    A variable that a parameter could enter is kept apart. In the array it would seem to move all the others. So is
    one that no rate reads, such as a tally, which would otherwise keep the state from ever recurring.
    """

    array: jax.Array
    apart: State
    places: _Places = field(metadata={"static": True})
    rates: KeptRates | None = None  # where the chain has a dependency graph

    @classmethod
    def of(cls, state: State, in_array: Container[str]) -> "Amounts":
        counts = {name: value for name, value in state.items() if name in in_array}
        places = _Places(dict.fromkeys(sorted(state)) | {name: place for place, name in enumerate(counts)})
        apart = {name: jnp.asarray(value, float) for name, value in state.items() if name not in counts}
        return cls(jnp.asarray(np.array(list(counts.values()), float), float), apart, places)

    @functools.cached_property
    def as_dict(self) -> dict[str, Real]:
        """What the user's functions get: a plain dict in the order of its keys, as any that has passed through JAX."""
        return {
            name: self.apart[name] if place is None else jax.lax.index_in_dim(self.array, place, keepdims=False)
            for name, place in self.places.items()
        }

    def __getitem__(self, name: str) -> Real:
        return self.apart[name] if name in self.apart else self.as_dict[name]

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def after(self, changes: Sequence[Mapping[str, float]], winner: jax.Array) -> "Amounts":
        """With `changes[winner]` added, which touches only the counts that it names. A winner of -1 adds nothing."""
        width = max(map(len, changes))
        places, amounts = np.zeros((1 + len(changes), width), np.int32), np.zeros((1 + len(changes), width))
        for row, change in enumerate(changes, 1):
            places[row, : len(change)] = np.array([self.places[name] for name in change])
            amounts[row, : len(change)] = list(change.values())
        where, how_much = (
            jax.lax.dynamic_index_in_dim(table, winner + 1, keepdims=False, allow_negative_indices=False)
            for table in (places, amounts)
        )
        return replace(self, array=self.array.at[where].add(how_much, mode="clip", wrap_negative_indices=False))


def as_dict(state: State) -> State:
    return state.as_dict if isinstance(state, Amounts) else state


def updated(state: State, values: State) -> State:
    """The state with these variables set, which are not in an array."""
    return replace(state, apart={**state.apart, **values}) if isinstance(state, Amounts) else {**state, **values}


def shown(state: State) -> State:
    """The variables to quote in a message, which would be too many in a large chain."""
    return {} if isinstance(state, Amounts) and len(state) > _MOST_SHOWN else as_dict(state)
