"""Showing what a run is doing: as a bar in a terminal or a notebook, and otherwise as a line now and then."""

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxsens.terminal import printable

Progress = bool | Callable[[str], None] | None
_REDRAW, _BEFORE_A_BAR, _BEFORE_A_LINE = 0.25, 1.0, 2.0  # seconds
COMPILING = "compiling"


class Status(NamedTuple):
    text: str
    done: float | None = None  # the share of the work, where it is known


class _Lines:
    def __init__(self) -> None:
        self._next, self._text = 0.0, ""

    def draw(self, seconds: float, status: Status) -> None:
        if seconds >= self._next and status.text != self._text:
            self._next, self._text = 1.2 * seconds + 2, status.text
            print(f"{seconds:.0f} s: {status.text}", file=sys.stderr, flush=True)

    def erase(self) -> None:
        pass


class _TerminalBar:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start()

    def draw(self, seconds: float, status: Status) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        row, share = Table.grid(padding=(0, 1)), "" if status.done is None else f"{status.done:.0%}"
        row.add_column(no_wrap=True, min_width=16)
        text = Text(f"{share:>4} {seconds:.0f} s: {printable(status.text)}")
        row.add_row(ProgressBar(1, status.done or 0, 16, pulse=status.done is None), text)
        self._live.update(row, refresh=True)

    def erase(self) -> None:
        self._live.stop()


class _NotebookBar:
    def __init__(self) -> None:
        self._display = sys.modules["IPython"].display
        self._handle = self._display.display(self._display.HTML(""), display_id=True)

    def draw(self, seconds: float, status: Status) -> None:
        value = "" if status.done is None else f' value="{status.done:.3f}"'
        self._handle.update(
            self._display.HTML(f"<progress{value}></progress> {seconds:.0f} s: {html.escape(status.text)}")
        )

    def erase(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _surface() -> type[_Lines | _TerminalBar | _NotebookBar]:
    if "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _NotebookBar
    return _TerminalBar if sys.stderr.isatty() else _Lines


class Display:
    """It draws from a thread of its own, since tracing keeps the caller's busy. A user's function is called there."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._status = progress, Status("running pilots")
        self._started = self._asked = time.perf_counter()
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    def show(self, describe: Callable[[], Status]) -> None:
        """`describe` is asked at most a few times a second."""
        if self._progress is False or (now := time.perf_counter()) - self._asked < _REDRAW:
            return
        self._asked, self._status = now, describe()
        if callable(self._progress) and (self._status.text != COMPILING or now - self._started > _BEFORE_A_LINE):
            self._progress(f"{now - self._started:.0f} s: {self._status.text}")

    @contextlib.contextmanager
    def meanwhile(self, status: Status) -> Iterator[None]:
        before, self._status = self._status, status
        try:
            yield
        finally:
            self._status = before

    def open(self) -> None:
        if self._progress in (None, True) and sys.stderr is not None:
            self._thread = threading.Thread(target=self._draw, daemon=True, name="jaxsens progress")
            self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join()

    def _draw(self) -> None:
        kind = _surface()
        if self._closed.wait(_REDRAW if self._progress else _BEFORE_A_LINE if kind is _Lines else _BEFORE_A_BAR):
            return
        surface = kind()
        try:
            while not self._closed.is_set():
                surface.draw(time.perf_counter() - self._started, self._status)
                self._closed.wait(_REDRAW)
        finally:
            surface.erase()
