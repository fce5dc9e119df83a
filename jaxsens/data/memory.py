"""Memory checks, which refuse too large a file with a clear error before the system kills the process."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxsens.errors import InputError

_COPIES = 4  # a file is held as bytes, as text, as cells and as trimmed cells
_SMALL = 2**18
_REMEDY = "keep fewer rows or columns"


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse a file that exceeds `limit` or would not fit in memory. `size` and `limit` are in bytes."""
    if size > limit:
        raise InputError(f"{what} is larger than the limit of {limit / 2**30:.3g} GiB; {_REMEDY}.")
    check_memory(what, size * _COPIES)


def check_memory(what: str, needed: int) -> None:
    # Asking the system takes time, and a small table fits anywhere.
    if needed > _SMALL and needed > (room := _room()):
        raise InputError(f"{what} is too large to read in {room / 2**30:.3g} GiB of memory; {_REMEDY}.")


def _room() -> float:
    """In bytes: the memory of the machine or its container, or what `ulimit -v` leaves."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource  # not on Windows

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            sizes.append(max(limit - pages * resource.getpagesize(), 1))
    return min(size for size in sizes if size > 0)


def is_out_of_memory(error: Exception) -> bool:
    """Whether the error is a failed allocation. Arrow reports some of those as errors of other types."""
    words = r"bad_alloc|alloc of size|[Oo]ut of memory|Cannot allocate memory"
    return isinstance(error, MemoryError) or (not isinstance(error, InputError) and bool(re.search(words, str(error))))


@contextlib.contextmanager
def within_memory(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise InputError(f"{where} is too large for the memory that is free; {_REMEDY}.") from None
        raise
