"""Calls from a compiled program to Python, with 64-bit numbers intact.

XLA makes such a call on a thread of its own, where `jax.enable_x64()` does not hold, and JAX would cut the numbers to
32 bits. So they cross as pairs of 32-bit words.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

_WORD = np.dtype(np.uint32)


def call_host(
    function: Callable[..., Sequence[object]],
    results: Sequence[jax.ShapeDtypeStruct],
    operands: Sequence[jax.Array],
    vmap_method: str | None,
) -> list[jax.Array]:
    """`jax.pure_callback`, for a function from NumPy arrays to a list of them."""
    given, wanted = ([np.dtype(array.dtype) for array in arrays] for arrays in (operands, results))

    def on_host(*words: jax.Array) -> list[np.ndarray]:
        arrays = [np.ascontiguousarray(array).reshape(array.shape) for array in words]
        arrays = [x.view(dtype)[..., 0] if _is_wide(dtype) else x for x, dtype in zip(arrays, given, strict=True)]
        returned = [np.asarray(x, dtype) for x, dtype in zip(function(*arrays), wanted, strict=True)]
        return [np.ascontiguousarray(x[..., None]).view(_WORD) if _is_wide(x.dtype) else x for x in returned]

    shapes = [jax.ShapeDtypeStruct((*x.shape, 2), _WORD) if _is_wide(x.dtype) else x for x in results]
    words = [jax.lax.bitcast_convert_type(x, _WORD) if _is_wide(x.dtype) else x for x in operands]
    returned = zip(jax.pure_callback(on_host, shapes, *words, vmap_method=vmap_method), wanted, strict=True)
    return [jax.lax.bitcast_convert_type(x, dtype) if _is_wide(dtype) else x for x, dtype in returned]


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.kind in "fiu" and dtype.itemsize == 8
