"""Names for the kinds of number that pass between NumPy and JAX."""

import jax
import numpy as np

Array = jax.Array | np.ndarray  # traced or known
Real = float | Array
