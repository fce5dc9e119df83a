"""Names for the kinds of number that pass between NumPy and JAX, and small helpers for them and what holds them."""

import copy
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Array = jax.Array | np.ndarray  # traced or known
Real = float | Array
Whole = int | np.integer | Array
Flag = bool | np.bool_ | Array
EXACT_DIVISOR = "exact divisor"  # the scope of what `quotient` adds to a division
_State = TypeVar("_State")


def namespace(array: object) -> ModuleType:
    """NumPy for known numbers, so that work on the host compiles nothing."""
    return np if isinstance(array, np.ndarray | np.generic | float) else jnp


def choose(flag: Flag, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def is_key(x: object) -> bool:
    """Whether it is, or is the type of, a key of `jax.random`."""
    return jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)


def quotient(a: Real, b: Real) -> Real:
    """a / b, correctly rounded, so that 98 / 49 is 2 and 3 / 10 is 0.3.

    A compiler multiplies by the reciprocal of a divisor that it sees to be fixed, and 98 × (1 / 49) is just under 2.
    So the divisor is made to depend on `a`, in a way that changes no result. A power of two needs no such care.
    """
    if not isinstance(b, jax.Array) and (not isinstance(a, jax.Array) or np.all(abs(np.frexp(b)[0]) == 0.5)):
        return a / b
    with jax.named_scope(EXACT_DIVISOR):
        divisor = jnp.where(jnp.isnan(a), jnp.nan, b)
    return a / divisor


def repeat_while(test: Callable[[_State], Flag], body: Callable[[_State], _State], state: _State) -> _State:
    """`lax.while_loop` for traced values, and a plain loop for known ones."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(test, body, state)
    while test(state):
        state = body(state)
    return state


_Object = TypeVar("_Object")


def with_attributes(original: _Object, changes: Mapping[str, object]) -> _Object:
    """A changed copy, of a frozen object too. Unlike `dataclasses.replace`, it assumes nothing of its `__init__`."""
    changed = copy.copy(original)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed
