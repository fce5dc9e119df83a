"""Machine code kept on disk. A cache that is full, read-only or damaged costs only time."""

import contextlib
import hashlib
import os
from pathlib import Path

from jaxsens.errors import InputError
from jaxsens.files import write_atomically

MAX_BYTES = 2**27
_HEADER = b"jaxsens machine code, version 1\n"
_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Use this folder from now on, or none."""
    global _folder
    _folder = folder


def is_on() -> bool:
    return _folder is not None


def _sealed(key: str, code: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + code).digest() + code


def read(key: str) -> bytes | None:
    """The entry, if it is there and whole. A damaged one is compiled again, and so replaced."""
    if _folder is None:
        return None
    try:
        content = (path := _folder / f"{key}.code").read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    code = content[len(_sealed(key, b"")) :]
    return code if content == _sealed(key, code) else None


def write(key: str, code: bytes) -> None:
    if _folder is not None:
        with contextlib.suppress(InputError):
            write_atomically(_folder / f"{key}.code", _sealed(key, code))
        trim(_folder)


def trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries = []
    for pattern in ("*.code", ".*.code.*.part"):
        for path in folder.glob(pattern):
            with contextlib.suppress(OSError):  # another process may be trimming too
                entries.append(((status := path.stat()).st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in entries) - MAX_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            path.unlink()
        excess -= size
