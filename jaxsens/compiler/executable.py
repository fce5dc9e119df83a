"""A translated jaxpr as machine code, to call on NumPy arrays."""

import numpy as np
from numpy.typing import ArrayLike

from jaxsens.compiler import machine
from jaxsens.compiler.memory import ALIGNMENT
from jaxsens.compiler.translation import Translation


class Executable:
    """A compiled program, to call on NumPy arrays. Threads may share one.

    Making one raises `Unsupported` where LLVM does not work on this platform.
    """

    def __init__(self, translation: Translation) -> None:
        self._function = machine.load(translation.text, translation.calls)
        self._layout = translation._replace(text="")
        self._spare: list[np.ndarray] = []  # scratch memory, kept since fresh pages are slow to touch

    def __call__(self, *arguments: ArrayLike) -> list[np.ndarray]:
        layout, given = self._layout, []
        for argument, (shape, dtype) in zip(arguments, layout.arguments, strict=True):
            array = np.asarray(argument, dtype, order="C")
            given.append(array if array.flags.aligned else array.copy())
            if given[-1].shape != shape:
                raise ValueError(f"an argument has shape {given[-1].shape}, but was compiled for {shape}.")
        results = [np.empty(shape, dtype) for shape, dtype in layout.results]
        try:
            scratch = self._spare.pop()
        except IndexError:
            scratch = np.empty(layout.scratch + ALIGNMENT, np.uint8)
        slots = np.array([array.ctypes.data for array in (scratch, *given, *results, *layout.tables)], np.uintp)
        slots[0] += -int(slots[0]) % ALIGNMENT
        self._function.call(slots.ctypes.data)
        if layout.scratch < 2**24:
            self._spare.append(scratch)
        return results
