"""Seeing a user's code as it is now, though JAX keeps its traces.

JAX keeps the trace of a jitted function, and of a named function that is the body of a loop or a branch. A constant
that such a function reads therefore stays as it was at the first trace. JAX keeps a separate trace for each set of
named axes, so an unused axis with a new name makes it run the Python code again.
"""

from collections.abc import Callable, Sequence

import jax
from jaxtyping import PyTree

from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Program, names

_KEEP_THEIR_BODIES = names("scan while cond checkpoint remat2")
_fresh_traces = 0


def trace_current(function: Callable[..., PyTree], *arguments: PyTree) -> Program:
    """`Program.trace`, with what the user's functions do today.

    Where a kept trace is out of date, JAX's caches are cleared, so that every later trace of the model agrees.
    """
    program = _trace(function, *arguments)
    if _may_be_stale(program) and _digest(program) != _digest(_trace_afresh(function, *arguments)):
        jax.clear_caches()
        program = _trace(function, *arguments)
    return program


def trace_again(program: Program, function: Callable[..., PyTree], *arguments: PyTree) -> Program:
    """A second trace of the function that gave `program`, which runs all of the user's code again."""
    return (_trace_afresh if _may_be_stale(program) else _trace)(function, *arguments)


def _trace_afresh(function: Callable[..., PyTree], *arguments: PyTree) -> Program:
    global _fresh_traces
    _fresh_traces += 1
    return _trace(function, *arguments, axes=unused_axes())


def unused_axes() -> Sequence[tuple[str, int]]:
    """To trace under, so as to reuse no trace from before the last check. None is needed until a model needed one."""
    return [(f"trace {_fresh_traces}", 1)] if _fresh_traces else []


def _trace(function: Callable[..., PyTree], *arguments: PyTree, axes: Sequence[tuple[str, int]] = ()) -> Program:
    return Program.trace(lambda *given: function(*given), *arguments, axes=axes)  # or JAX would keep this trace too


def _may_be_stale(program: Program) -> bool:
    return program.calls_users_jit or any(
        (op.name in _KEEP_THEIR_BODIES and place_of(op) is not None) or any(map(_may_be_stale, op.bodies()))
        for op in program.ops
    )


def _digest(program: Program) -> str:
    (digest := Digest()).add_program(program)
    return str(digest)
