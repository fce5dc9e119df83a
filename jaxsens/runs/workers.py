"""Where simulators run: on every core, on every local device, or through an executor."""

import atexit
import collections
import contextlib
import functools
import itertools
import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from jaxsens.engine import backends
from jaxsens.engine.backends import COMPILERS, Compiled, Job
from jaxsens.engine.hardware import Hardware, find_devices
from jaxsens.errors import InputError, unknown_name
from jaxsens.progress import COMPILING, Display, Status
from jaxsens.runs.remote import Executor, Remote, RemoteProgram, Sent

_Found = TypeVar("_Found")

Loaded = RemoteProgram | dict[jax.Device, Compiled]
_LATEST = 8  # programs that are found again without hashing them
_KEPT_HERE = "The model calls back into Python, so it ran in this process and not on the executor."
_own_device = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _call(compiled: Mapping[jax.Device, Compiled], arguments: PyTree) -> PyTree:
    return compiled[_own_device.device].call(arguments)


@functools.cache
def _first_process() -> int:
    return os.getpid()


def _require_own_threads() -> None:
    if _first_process() != os.getpid():
        raise InputError(
            "this process was forked from one that had run a simulation, and a fork copies none of the threads that "
            'JAX and jaxsens need. Start processes with multiprocessing.get_context("spawn"), or pass an executor.'
        )


class _Threads:
    """One thread for each core or device."""

    def __init__(self, devices: tuple[jax.Device, ...]) -> None:
        self.size = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
        self._tasks: queue.Queue[Any] = queue.Queue()
        atexit.register(self._tasks.join)  # a thread that is inside a compiler when Python ends aborts the process
        for device in itertools.islice(itertools.cycle(devices), self.size):
            threading.Thread(target=self._serve, args=(device,), daemon=True, name="jaxsens").start()

    def submit(self, function: Callable[..., _Found], *arguments: object) -> Future[_Found]:
        future: Future[_Found] = Future()
        self._tasks.put((future, function, arguments))
        return future

    def _serve(self, device: jax.Device) -> None:
        _own_device.device = device
        while True:
            future, function, arguments = self._tasks.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except Exception as error:
                    future.set_exception(error)
            self._tasks.task_done()


_threads = functools.cache(_Threads)


class Workers:
    """Runs tasks side by side and yields their results in order, so that the answer does not depend on where."""

    def __init__(self, device: str | None, executor: Executor | None, compiler: str, display: Display) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError("executor must be a Dask client, or another object with a submit method.")
        if compiler not in COMPILERS:
            raise unknown_name("compiler", compiler, COMPILERS)
        _require_own_threads()
        self.executor, self.compiler, self._display = executor, compiler, display
        self._remote = None if executor is None else Remote(executor, device)
        self.devices = find_devices(device if executor is None else None)  # with an executor, only to replay a fault
        self.hardware = self._remote.hardware if self._remote else Hardware.of(self.devices[0])
        if compiler == "llvm" and not self.hardware.is_cpu:
            raise InputError("compiler llvm is for the CPU: choose the device cpu, or compiler auto or xla.")
        self.compile_seconds = 0.0
        self.notes: dict[str, None] = {}
        self._latest: dict[tuple[int, int], tuple[object, Loaded]] = {}  # by the function's identity, and the width
        self._compiling = False

    def tile_width(self, function: object, under_xla: int) -> int:
        uses_xla = self.compiler == "xla" or not self.hardware.is_cpu or self.notes
        return under_xla if uses_xla else backends.llvm_lanes(function, self._remote.lanes if self._remote else None)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time in this block as compilation."""
        outermost, started, self._compiling = not self._compiling, time.perf_counter(), True
        try:
            with self._display.meanwhile(Status(COMPILING)):
                yield
        finally:
            if outermost:
                self.compile_seconds, self._compiling = self.compile_seconds + time.perf_counter() - started, False

    def describe(self) -> str:
        kind = self.hardware.kind
        if self.executor is not None:
            return f"{type(self.executor).__name__} ({self.size} at a time{f', {kind}' * (not self.hardware.is_cpu)})"
        if len(self.devices) > 1:
            return f"{len(self.devices)} × {kind}"
        return f"cpu ({cores()} cores)" if self.hardware.is_cpu else kind

    def prepare(self, function: Callable[..., object], arguments: PyTree, width: int) -> None:
        """Start to compile it. The rest goes on beside whatever is traced next."""
        if self.executor is None:
            with self.compiling():
                for device in self.devices:
                    backends.start(Job(function, width, self.compiler), arguments, device, self._local.submit)

    def compiled(self, function: Callable[..., object], arguments: PyTree, width: int) -> Loaded:
        """The program for an executor's workers, or else its machine code for each local device."""
        if (latest := self._latest.get(key := (id(function), width))) is None:
            with self.compiling():
                loaded = self._compile(Job(function, width, self.compiler), arguments)
            self._latest = {**dict(list(self._latest.items())[1 - _LATEST :]), key: (function, loaded)}
            return loaded
        return latest[1]

    def _compile(self, job: Job, arguments: PyTree) -> Loaded:
        if self._remote is not None and (program := self._remote.program(job, arguments)) is not None:
            self.notes |= dict.fromkeys(filter(None, [program.note]))
            return program
        compiled = {
            device: backends.finish(job, arguments, device, self._local.submit, self._await) for device in self.devices
        }
        self.notes |= dict.fromkeys(
            filter(None, [compiled[self.devices[0]].note, _KEPT_HERE if self._remote else None])
        )
        return compiled

    def run(self, function: Callable[..., _Found], arguments: PyTree, width: int) -> _Found:
        return next(self.map(function, [arguments], width))

    def compiled_here(self, function: Callable[..., _Found], arguments: PyTree, width: int) -> Callable[..., _Found]:
        """Compile the function for the calling thread to run, even if there is an executor."""
        compiler = "auto" if self.compiler == "llvm" else self.compiler  # the choice of LLVM is for the paths
        with self.compiling():
            compiled = backends.finish(Job(function, width, compiler), arguments, self.devices[0])
        self.notes |= dict.fromkeys(filter(None, [compiled.note]))
        return compiled.call

    def run_here(self, function: Callable[..., _Found], arguments: PyTree, width: int) -> _Found:
        """Compile and run the function in this thread, for a caller that needs the side effects of its tracing."""
        return self.compiled_here(function, arguments, width)(arguments)

    def llvm_can_run(self, function: Callable[..., object], arguments: PyTree) -> bool:
        if self.compiler == "xla" or not self.hardware.is_cpu:
            return False
        job = Job(function, 1, self.compiler)
        if (cause := backends.start(job, arguments, self.devices[0]).result().note) is not None:
            job.instead_by_xla(cause)  # which raises, if LLVM was asked for
        return cause is None

    def map(
        self, function: Callable[..., _Found], tasks: Iterable[PyTree], width: int, brief: bool = False
    ) -> Iterator[_Found]:
        """`function` is the program of one lane, and `width` the lanes in a tile under XLA.

        With `brief`, the tasks are few and too short to need interrupting, so this thread runs them itself.
        """
        waiting: collections.deque[Future[_Found] | Sent] = collections.deque()
        ahead = 2 * self.size
        try:
            for arguments in tasks:
                loaded = self.compiled(function, arguments, width)
                if isinstance(loaded, RemoteProgram):
                    assert self._remote is not None
                    waiting.append(self._remote.send(loaded, arguments))
                elif brief:
                    waiting.append(backends.at_once(loaded[self.devices[0]].call, arguments))
                else:
                    waiting.append(self._local.submit(_call, loaded, arguments))
                if len(waiting) >= ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    @property
    def _local(self) -> _Threads:
        _require_own_threads()
        return _threads(tuple(self.devices))

    def _await(self, future: Future[Compiled]) -> Compiled:
        while not future.done():
            self._display.show(lambda: Status(COMPILING))
            wait([future], 0.25)
        return future.result()

    @functools.cached_property
    def size(self) -> int:
        """How many tasks run at once."""
        if self.executor is None:
            return self._local.size
        return max(sum(self.executor.nthreads().values()), 1) if hasattr(self.executor, "nthreads") else cores()
