"""Names for the kinds of number that pass between NumPy and JAX."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Array = jax.Array | np.ndarray  # traced or known
Real = float | Array
Whole = int | np.integer | Array
Flag = bool | np.bool_ | Array


def namespace(array: object) -> ModuleType:
    """NumPy for known numbers, so that work on the host compiles nothing."""
    return np if isinstance(array, np.ndarray | np.generic | float) else jnp


def choose(flag: Flag, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def is_key(x: object) -> bool:
    """Whether it is, or is the type of, a key of `jax.random`."""
    return jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)
