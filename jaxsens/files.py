"""Writing files so that a crash leaves the old content or the new, never a part."""

import contextlib
import os
import time
import uuid
from collections.abc import Sequence
from pathlib import Path

from jaxsens.errors import InputError

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.3)  # seconds; a virus scanner or an indexer soon lets go


class FileInUse(InputError):
    """The folder can be written, but the file cannot be replaced. On Windows, that is so while anyone has it open."""


def write_atomically(path: str | os.PathLike[str], content: str | bytes, wait: bool = True) -> None:
    """With `wait`, a file that is in use is tried again for half a second."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or pipe cannot be replaced
            Path(path).write_bytes(data)
        elif not _replaced(Path(os.path.realpath(path)), data, _PAUSES if wait else ()):
            raise FileInUse(f"cannot write {os.fspath(path)}: it is open in another program, or protected.")
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}.") from error


def _replaced(target: Path, data: bytes, pauses: Sequence[float]) -> bool:
    draft = target.parent / f".{target.name}.{uuid.uuid4().hex}.part"
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        for pause in (0, *pauses):
            time.sleep(pause)
            with contextlib.suppress(PermissionError):
                os.replace(draft, target)
                return True
        return False
    finally:
        with contextlib.suppress(OSError):  # it is gone, or is itself held open
            draft.unlink()
