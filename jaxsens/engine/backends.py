"""Turning a lane's program into something to call, with LLVM or with XLA, and keeping it for the next time."""

import collections
import contextlib
import hashlib
import math
import os
import pickle
import platform
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens import compiler, unstable
from jaxsens.compiler import cache
from jaxsens.engine.hardware import Hardware
from jaxsens.engine.lanes import trace, vectorised
from jaxsens.errors import InputError

COMPILERS = ("auto", "llvm", "xla")
KEPT = 128
Submit = Callable[[Callable[[], "Compiled"]], "Future[Compiled]"]
_Executable = TypeVar("_Executable")


class Job(NamedTuple):
    """A hashable function of one pytree, and how to compile it."""

    function: Callable[[PyTree], PyTree]
    width: int  # of a tile under XLA
    compiler: str

    def key(self, arguments: PyTree) -> tuple[object, ...]:
        """Equal where the function traces to the same program."""
        leaves, tree = jax.tree.flatten(arguments)
        return self.function, tree, tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)

    def instead_by_xla(self, cause: str) -> tuple["Job", str]:
        """For a job that LLVM has turned down: the same for XLA, and a note that says so."""
        if self.compiler == "llvm":
            raise InputError(f"compiler llvm cannot run this: {cause}. Use compiler auto or xla.")
        return self._replace(compiler="xla"), f"XLA stood in for the LLVM compiler, which is faster, because {cause}."


class Compiled(NamedTuple):
    """A job as machine code."""

    call: Callable[[PyTree], PyTree]  # it gives NumPy arrays
    note: str | None = None  # why XLA stood in for LLVM


_building: collections.OrderedDict[object, "Future[Compiled]"] = collections.OrderedDict()
_tracing, _in_lapack = threading.RLock(), threading.Lock()


def at_once(task: Callable[..., _Executable], *arguments: object) -> "Future[_Executable]":
    """Like an executor's `submit`, in this thread."""
    future: Future[_Executable] = Future()
    try:
        future.set_result(task(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


def start(job: Job, arguments: object, device: jax.Device, submit: Submit = at_once) -> "Future[Compiled]":
    """Trace the job now, unless an equal one has been, and `submit` the rest, which needs little of Python's lock."""
    native = job.compiler != "xla" and device.platform == "cpu"
    key = (*job.key(arguments), None if native else (device, job.width))
    with _tracing:
        if key not in _building or _has_crashed(_building[key]):
            with jax.enable_x64():
                _building[key] = submit(_for_llvm(job, arguments) if native else _for_xla(job, arguments, device))
            if len(_building) > KEPT:
                _building.popitem(last=False)
        _building.move_to_end(key)
        return _building[key]


def finish(
    job: Job,
    arguments: object,
    device: jax.Device,
    submit: Submit = at_once,
    wait: Callable[..., Compiled] = Future.result,
) -> Compiled:
    compiled = wait(start(job, arguments, device, submit))
    if compiled.note is None:
        return compiled
    job, note = job.instead_by_xla(compiled.note)
    return finish(job, arguments, device, submit, wait)._replace(note=note)


def _has_crashed(future: "Future[Compiled]") -> bool:
    return future.done() and future.exception() is not None


def llvm_lanes(function: object, most: int | None = None) -> int:
    """The number of lanes in a tile under LLVM. `most` is what the vector registers suit; by default, this CPU's."""
    most = most or compiler.lanes()
    return min(most, 8) if getattr(function, "carries_much", False) else most


def _for_llvm(job: Job, arguments: object) -> Callable[[], Compiled]:
    lanes = llvm_lanes(job.function)
    jaxpr, results = trace(job.function, arguments, lanes)
    try:
        translation = compiler.translate(jaxpr, lanes)
    except compiler.Unsupported as error:
        return lambda cause=error: _declined(cause)  # type: ignore[misc]

    def build() -> Compiled:
        try:
            executable = compiler.Executable(translation)
        except compiler.Unsupported as error:
            return _declined(error)
        return Compiled(lambda given: results.unflatten(executable(*jax.tree.leaves(given))).checked())

    return build


def _declined(cause: Exception) -> Compiled:
    return Compiled(NotImplemented, str(cause))


def _for_xla(job: Job, arguments: object, device: jax.Device) -> Callable[[], Compiled]:
    def lower(width: int) -> jax.stages.Lowered:
        return jax.jit(vectorised(job.function, width, device.platform)).lower(jax.device_put(arguments, device))

    def compile_at(width: int) -> jax.stages.Compiled:
        lowered = first if width == job.width else lower(width)
        return _through_disk(lowered, device) if cache.is_on() else lowered.compile()

    first = lower(job.width)
    # A batched LAPACK call waits for XLA's other threads, so as many at once as there are cores would wait for ever.
    turn = _in_lapack if device.platform == "cpu" and "@lapack_" in first.as_text() else contextlib.nullcontext()

    def build() -> Compiled:
        with jax.enable_x64():
            executable = within_memory(compile_at, job.width, Hardware.of(device))

        def call(given: object) -> object:
            with turn, jax.enable_x64():
                return jax.tree.map(np.asarray, executable(given)).checked()

        return Compiled(call)

    return build


def within_memory(
    compile_at: Callable[[int], _Executable],
    width: int,
    hardware: Hardware,
    memory_needed: Callable[..., int] = unstable.memory_needed,
) -> _Executable:
    """Compile at `width`, and narrow the tile until the executable fits the accelerator's memory budget.

    The first width is estimated from the size of the state, which misses large temporary arrays within a step.
    """
    executable = compile_at(width)
    while not hardware.is_cpu and width > 1 and (excess := memory_needed(executable) / hardware.budget) > 1:
        width = max(width >> math.ceil(math.log2(excess)), 1)
        executable = compile_at(width)
    return executable


def _through_disk(lowered: jax.stages.Lowered, device: jax.Device) -> jax.stages.Compiled:
    """Compile through the package's disk cache. JAX's cache can leave half an entry, which it never replaces."""
    machine = (
        jax.__version__,
        platform.node(),
        str(device),
        unstable.runtime_version(device),
        os.environ.get("XLA_FLAGS"),
    )
    key = hashlib.sha256(repr((machine, lowered.as_text())).encode()).hexdigest()
    if (code := cache.read(key)) is not None:
        with contextlib.suppress(RuntimeError, ValueError):
            return unstable.from_bytes(code, lowered, device)
    executable = lowered.compile()
    with contextlib.suppress(RuntimeError, ValueError, TypeError, AttributeError, pickle.PicklingError):  # a callback
        cache.write(key, unstable.to_bytes(executable))
    return executable
