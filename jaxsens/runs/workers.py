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
from jaxsens.runs.remote import Done, Executor, Remote, Sent

_Found = TypeVar("_Found")

_own_device = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _call(compiled: Mapping[jax.Device, Compiled], arguments: PyTree) -> Done:
    own = compiled[_own_device.device]
    return own.call(arguments), own.note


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
        self.executor, self.compiler, self._display = executor, compiler, display
        self._remote = None if executor is None else Remote(executor, device)
        self.devices = find_devices(device if executor is None else None)  # with an executor, only to replay a fault
        self.hardware = self._remote.hardware() if self._remote else Hardware.of(self.devices[0])
        if compiler == "llvm" and not self.hardware.is_cpu:
            raise InputError("compiler llvm is for the CPU: choose the device cpu, or compiler auto or xla.")
        self.compile_seconds = 0.0
        self.notes: dict[str, None] = {}
        self._sent: set[Job] = set()
        self._compiling = False

    def tile_width(self, function: object, under_xla: int) -> int:
        uses_xla = self.compiler == "xla" or not self.hardware.is_cpu or self.notes
        return under_xla if uses_xla else backends.llvm_lanes(function)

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
            return (
                f"{type(self.executor).__name__} ({self._size()} at a time{f', {kind}' * (not self.hardware.is_cpu)})"
            )
        if len(self.devices) > 1:
            return f"{len(self.devices)} × {kind}"
        return f"cpu ({cores()} cores)" if self.hardware.is_cpu else kind

    def prepare(self, function: Callable[..., object], arguments: PyTree, width: int) -> None:
        """Start to compile it. The rest goes on beside whatever is traced next."""
        if self.executor is None:
            with self.compiling():
                for device in self.devices:
                    backends.start(Job(function, width, self.compiler), arguments, device, self._local.submit)

    def compiled(self, function: Callable[..., object], arguments: PyTree, width: int) -> dict[jax.Device, Compiled]:
        """By local device; an executor compiles for itself."""
        job, devices = Job(function, width, self.compiler), self.devices if self.executor is None else []
        with self.compiling():
            return {own: backends.finish(job, arguments, own, self._local.submit, self._await) for own in devices}

    def run(self, function: Callable[..., _Found], arguments: PyTree, width: int) -> _Found:
        return next(self.map(function, [arguments], width))

    def run_here(self, function: Callable[..., _Found], arguments: PyTree, width: int) -> _Found:
        """In this thread, whatever the executor: for a function whose tracing tells the caller something."""
        with self.compiling():
            compiled = backends.finish(Job(function, width, self.compiler), arguments, self.devices[0])
        return compiled.call(arguments)

    def map(self, function: Callable[..., _Found], tasks: Iterable[PyTree], width: int) -> Iterator[_Found]:
        """`function` is the program of one lane, and `width` the lanes in a tile under XLA."""
        job, compiled = Job(function, width, self.compiler), None
        waiting: collections.deque[Future[Done] | Sent] = collections.deque()
        ahead = 2 * self._size()
        try:
            for arguments in tasks:
                compiled = compiled or self.compiled(function, arguments, width)
                waiting.append(
                    self._local.submit(_call, compiled, arguments) if compiled else self._send(job, arguments)
                )
                if len(waiting) >= ahead:
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        finally:
            for future in waiting:
                future.cancel()

    @property
    def _local(self) -> _Threads:
        return _threads(tuple(self.devices))

    def _send(self, job: Job, arguments: PyTree) -> Sent:
        assert self._remote is not None
        sent = self._remote.send(job, arguments)
        if job not in self._sent:  # its first task waits for the compiler
            with self.compiling():
                sent.result()
            self._sent.add(job)
        return sent

    def _await(self, future: Future[Compiled]) -> Compiled:
        while not future.done():
            self._display.show(lambda: Status(COMPILING))
            wait([future], 0.25)
        return future.result()

    def _result(self, future: Future[Done] | Sent) -> PyTree:
        result, note = future.result()
        if note is not None:
            self.notes[note] = None
        return result

    def _size(self) -> int:
        if self.executor is None:
            return self._local.size
        return max(sum(self.executor.nthreads().values()), 1) if hasattr(self.executor, "nthreads") else cores()
