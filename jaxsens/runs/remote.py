"""Running on an executor's workers, which get traced programs and none of the user's Python.

A program is LLVM's intermediate language, or for XLA an exported JAX function. It may hold large constants, so it goes
to a worker once, and after that by its name.
"""

import collections
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree, PyTreeDef

from jaxsens import compiler, unstable
from jaxsens.compiler.translation import Translation
from jaxsens.engine import backends
from jaxsens.engine.backends import KEPT, Job
from jaxsens.engine.hardware import Hardware, find_devices
from jaxsens.engine.lanes import trace, vectorised

Code = Translation | bytes


class Executor(Protocol):
    """A Dask client, or anything else that runs a function elsewhere and gives a future."""

    submit: Callable[..., Future[Any]]


class RemoteProgram(NamedTuple):
    """A job, traced and ready to be sent."""

    name: str
    code: Code
    results: PyTreeDef
    memory: int  # the bytes that a worker needs to run it, where XLA tells
    note: str | None = None  # why XLA stood in for LLVM


# On a worker.

_received: collections.OrderedDict[str, tuple[Callable[..., Sequence[object]], int]] = collections.OrderedDict()
_receiving = threading.Lock()


def _describe(device: str | None) -> tuple[Hardware, int]:
    return Hardware.of(find_devices(device)[0]), compiler.lanes()


def _load(name: str, code: Code, device: str | None) -> int:
    """Compile it, and give the bytes that it needs."""
    with _receiving:
        if name not in _received:
            _received[name] = _exported(code, device) if isinstance(code, bytes) else (compiler.Executable(code), 0)
        if len(_received) > KEPT:
            _received.popitem(last=False)
        return _received[name][1]


def _exported(code: bytes, device: str | None) -> tuple[Callable[..., Sequence[object]], int]:
    function, where = jax.export.deserialize(bytearray(code)), find_devices(device)[0]
    with jax.enable_x64():
        blank = jax.device_put([np.zeros(aval.shape, aval.dtype) for aval in function.in_avals], where)
        executable = jax.jit(function.call).lower(*blank).compile()
    return jax.enable_x64()(executable), unstable.memory_needed(executable)


def _execute(name: str, code: Code | None, arguments: list[np.ndarray], device: str | None) -> list[np.ndarray] | None:
    """None where this worker has not been sent the program."""
    if code is not None:
        _load(name, code, device)
    function, _ = _received.get(name, (None, 0))
    return None if function is None else list(map(np.asarray, function(*arguments)))


# On the client.

_programs: collections.OrderedDict[object, RemoteProgram | None] = collections.OrderedDict()


class Remote:
    """The workers of one executor. They are taken to be like the first that answers."""

    def __init__(self, executor: Executor, device: str | None) -> None:
        self.executor, self._device = executor, device
        self._options = {"pure": False} if hasattr(executor, "scheduler_info") else {}  # Dask need not hash it all
        hardware, self.lanes = self._submit(_describe, device).result()
        self.hardware = Hardware(*hardware)

    def _submit(self, function: Callable[..., object], *arguments: object) -> Future[Any]:
        return self.executor.submit(function, *arguments, **self._options)

    def program(self, job: Job, arguments: PyTree) -> RemoteProgram | None:
        """None for a job that calls back into the user's Python, and so cannot be sent."""
        key = (*job.key(arguments), job.width, job.compiler, self.hardware, self.lanes)
        if key not in _programs:
            with jax.enable_x64():
                _programs[key] = self._traced(job, arguments)
            if len(_programs) > KEPT:
                _programs.popitem(last=False)
        return _programs[key]

    def _traced(self, job: Job, arguments: PyTree) -> RemoteProgram | None:
        note = None
        if job.compiler != "xla" and self.hardware.is_cpu:
            lanes = backends.llvm_lanes(job.function, self.lanes)
            jaxpr, results = trace(job.function, arguments, lanes)
            try:
                return self._loaded(compiler.translate(jaxpr, lanes, flag_registers=self.lanes > 8), results)
            except compiler.Unsupported as error:
                job, note = job.instead_by_xla(str(error))
        try:
            program = backends.within_memory(
                lambda width: self._for_xla(job, arguments, width), job.width, self.hardware, lambda sent: sent.memory
            )
        except NotImplementedError:  # JAX cannot export a callback
            return None
        return program._replace(note=note)

    def _for_xla(self, job: Job, arguments: PyTree, width: int) -> RemoteProgram:
        leaves, structures = jax.tree.leaves(arguments), list[Any]()

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            tile = vectorised(job.function, width, self.hardware.platform)
            results, structure = jax.tree.flatten(tile(jax.tree.unflatten(jax.tree.structure(arguments), leaves)))
            structures.append(structure)
            return results

        exported = jax.export.export(jax.jit(flat), platforms=[self.hardware.compiles_for])(*map(np.asarray, leaves))
        return self._loaded(bytes(exported.serialize()), structures[0])

    def _loaded(self, code: Code, results: PyTreeDef) -> RemoteProgram:
        name = uuid.uuid4().hex
        return RemoteProgram(name, code, results, self._submit(_load, name, code, self._device).result())

    def send(self, program: RemoteProgram, arguments: PyTree) -> "Sent":
        def submit(code: Code | None) -> Future[list[np.ndarray] | None]:
            return self._submit(_execute, program.name, code, jax.tree.leaves(arguments), self._device)

        return Sent(program, submit)


class Sent:
    """A task's future. Where a worker turns out to lack the program, the task is sent again with it."""

    def __init__(
        self, program: RemoteProgram, submit: Callable[[Code | None], Future[list[np.ndarray] | None]]
    ) -> None:
        self._program, self._submit, self._future = program, submit, submit(None)

    def result(self) -> PyTree:
        while (leaves := self._future.result()) is None:
            self._future = self._submit(self._program.code)
        return self._program.results.unflatten(leaves).checked()

    def cancel(self) -> None:
        self._future.cancel()
