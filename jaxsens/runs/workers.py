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
from typing import Any, Protocol, TypeVar

import jax
from jaxtyping import PyTree

from jaxsens.engine import backends
from jaxsens.engine.backends import COMPILERS, Compiled, Job
from jaxsens.errors import InputError, unknown_name
from jaxsens.progress import COMPILING, Display, Status

_Found = TypeVar("_Found")
_Done = tuple[PyTree, str | None]  # a task's result, and why XLA ran it, if LLVM could not


class Executor(Protocol):
    """A Dask client, or anything else that runs a function elsewhere and gives a future."""

    submit: Callable[..., Future[_Done]]


_own_device = threading.local()


def find_devices(name: str | None) -> list[jax.Device]:
    """The local devices for "cpu", "gpu" or "tpu", or one of them for "gpu:1". None means JAX's default kind."""
    if name in (None, "auto"):
        return jax.local_devices()
    platform, _, number = str(name).partition(":")
    if platform not in ("cpu", "gpu", "cuda", "tpu"):
        raise unknown_name("device", platform, ["auto", "cpu", "gpu", "tpu"])
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError as error:
        remedy = "Install jaxsens[cuda13] or jaxsens[cuda12] for an NVIDIA GPU, or choose the device cpu."
        raise InputError(f"device {name!r}: JAX finds no {platform} here. {remedy}") from error
    if number and not (number.isdecimal() and int(number) < len(devices)):
        raise InputError(f"device {name!r}: the {platform} devices here are numbered 0 to {len(devices) - 1}.")
    return [devices[int(number)]] if number else devices


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def execute(job: Job, arguments: PyTree, device_name: str | None) -> _Done:
    """Run one task here. This is what an executor is sent."""
    device = getattr(_own_device, "device", None) or find_devices(device_name)[0]
    compiled = backends.finish(job, arguments, device)
    return compiled.call(arguments), compiled.note


def _call(compiled: Mapping[jax.Device, Compiled], arguments: PyTree) -> _Done:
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
        self.device_name, self.executor, self.compiler, self._display = device, executor, compiler, display
        self.devices = find_devices(device)
        if compiler == "llvm" and self.devices[0].platform != "cpu":
            raise InputError("compiler llvm is for the CPU: choose the device cpu, or compiler auto or xla.")
        self.compile_seconds = 0.0
        self.notes: dict[str, None] = {}
        self._sent: set[Job] = set()
        self._compiling = False

    def tile_width(self, function: object, under_xla: int) -> int:
        uses_xla = self.compiler == "xla" or self.devices[0].platform != "cpu" or self.notes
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
        if self.executor is not None:
            return f"{type(self.executor).__name__} ({self._size()} at a time)"
        kind = self.devices[0].device_kind
        if len(self.devices) > 1:
            return f"{len(self.devices)} × {kind}"
        return f"cpu ({cores()} cores)" if self.devices[0].platform == "cpu" else kind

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
        waiting: collections.deque[Future[_Done]] = collections.deque()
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

    def _send(self, job: Job, arguments: PyTree) -> Future[_Done]:
        assert self.executor is not None
        options = {"pure": False} if hasattr(self.executor, "scheduler_info") else {}  # Dask need not hash it all
        future = self.executor.submit(execute, job, arguments, self.device_name, **options)
        if job not in self._sent:  # its first task waits for the compiler
            with self.compiling():
                future.result()
            self._sent.add(job)
        return future

    def _await(self, future: Future[Compiled]) -> Compiled:
        while not future.done():
            self._display.show(lambda: Status(COMPILING))
            wait([future], 0.25)
        return future.result()

    def _result(self, future: Future[_Done]) -> PyTree:
        result, note = future.result()
        if note is not None:
            self.notes[note] = None
        return result

    def _size(self) -> int:
        if self.executor is None:
            return self._local.size
        return max(sum(self.executor.nthreads().values()), 1) if hasattr(self.executor, "nthreads") else cores()
