"""Tasks for an executor. A job may hold large constants, so it goes to a worker once, and after that by its name."""

import collections
import functools
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol

from jaxtyping import PyTree

from jaxsens.engine import backends
from jaxsens.engine.backends import KEPT, Job
from jaxsens.engine.hardware import Hardware, find_devices

Done = tuple[PyTree, str | None]  # a task's result, and why XLA ran it, if LLVM could not

_received: collections.OrderedDict[str, Job] = collections.OrderedDict()  # on a worker
_receiving = threading.Lock()


class Executor(Protocol):
    """A Dask client, or anything else that runs a function elsewhere and gives a future."""

    submit: Callable[..., Future[Any]]


@functools.lru_cache(KEPT)
def _name(job: Job) -> str:
    return uuid.uuid4().hex


def _hardware(device: str | None) -> Hardware:
    return Hardware.of(find_devices(device)[0])


def _execute(name: str, job: Job | None, arguments: PyTree, device: str | None) -> Done | None:
    """None where this worker has not been sent the job."""
    with _receiving:
        if (job := _received.pop(name, job)) is None:
            return None
        _received[name] = job
        if len(_received) > KEPT:
            _received.popitem(last=False)
    compiled = backends.finish(job, arguments, find_devices(device)[0])
    return compiled.call(arguments), compiled.note


class Remote:
    def __init__(self, executor: Executor, device: str | None) -> None:
        self.executor, self._device = executor, device
        self._options = {"pure": False} if hasattr(executor, "scheduler_info") else {}  # Dask need not hash it all

    def hardware(self) -> Hardware:
        """That of one worker. Any other fits a tile to its own memory."""
        return Hardware(*self.submit(_hardware, self._device).result())

    def submit(self, function: Callable[..., object], *arguments: object) -> Future[Any]:
        return self.executor.submit(function, *arguments, **self._options)

    def send(self, job: Job, arguments: PyTree, whole: bool = False) -> "Sent":
        future = self.submit(_execute, _name(job), job if whole else None, arguments, self._device)
        return Sent(future, lambda: self.send(job, arguments, whole=True))


class Sent:
    """A task's future. Where a worker turns out to lack the job, the task is sent again with it."""

    def __init__(self, future: Future[Done | None], again: Callable[[], "Sent"]) -> None:
        self._future, self._again = future, again

    def result(self) -> Done:
        while (found := self._future.result()) is None:
            self._future = self._again()._future
        return found

    def cancel(self) -> None:
        self._future.cancel()
