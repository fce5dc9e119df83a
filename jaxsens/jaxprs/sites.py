"""Where in the source a traced operation, or an exception, comes from."""

import functools
import itertools
import os
import sysconfig
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax

from jaxsens.unstable import JaxprEqn

_JAX, _OURS = (os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__)))
_LIBRARIES = frozenset(["equinox", "jax", "jaxlib", "jaxtyping", "numpy", "numpyro", "optax", "scipy"])


class Line(NamedTuple):
    """One frame of a traceback: a line of source, and the function that it is in."""

    file: str
    number: int
    function: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"


def is_in_jax(jaxpr: object) -> bool:
    """Whether it was traced from one of JAX's own functions. A name alone would not show that."""
    return _file_of(jaxpr).startswith(_JAX)


def is_ours(jaxpr: object) -> bool:
    return _file_of(jaxpr).startswith(_OURS)


def _file_of(jaxpr: object) -> str:
    source = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info  # type: ignore[attr-defined]
    return str(source or "").partition(" at ")[2]


def lines_of(equation: JaxprEqn) -> Iterator[Line]:
    """The calls that made an equation, the innermost first."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return (Line(frame.file_name, frame.line_num, frame.function_name) for frame in frames)


def jax_functions(lines: Iterable[Line]) -> Iterator[str]:
    """JAX's own functions, out to the one that other code called."""
    for line in lines:
        if not line.file.startswith(_JAX):
            return
        yield line.function


def users_line(lines: Iterable[Line]) -> Line | None:
    """The innermost line outside the libraries, unless this package's own code comes first."""
    line = next((line for line in lines if not _is_library(line.file)), None)
    return None if line is None or line.file.startswith(_OURS) else line


@functools.cache
def _is_library(file: str) -> bool:
    if file.startswith(_OURS):
        return False
    parts = file.split(os.sep)
    if packages := [after for before, after in itertools.pairwise(parts) if before.endswith("-packages")]:
        return packages[-1] in _LIBRARIES
    return file.startswith((_JAX, sysconfig.get_path("stdlib"), "<frozen")) or file.endswith(".pyx")
