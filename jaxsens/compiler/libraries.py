"""Where to find the functions that compiled code calls."""

import ctypes
import re
import sys

from jaxsens.compiler.limits import Unsupported

# SciPy's, by their number of arguments. Each takes one more, a flag of Cython's. The rest are the C library's.
SPECIAL = {"gammaln": 1, "psi": 1, "i0e": 1, "i1e": 1, "gammainc": 2, "gammaincc": 2, "betainc": 3}


def address(name: str) -> int:
    pointer = _of_scipy(name) if name in SPECIAL else _of_c(name)
    if not pointer:
        raise Unsupported(f"the function {name} was not found on this platform")
    return pointer


def _of_c(name: str) -> int | None:
    try:
        function = getattr(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), name)
    except (OSError, AttributeError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value


def _of_scipy(name: str) -> int | None:
    """From the table by which SciPy serves Cython code, where each entry is labelled with its C signature."""
    from scipy.special import cython_special

    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = f"double ({'double, ' * SPECIAL[name]}int __pyx_skip_dispatch)".encode()
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", key) and label(capsule) == signature:
            return pointer(capsule, signature)
    return None
