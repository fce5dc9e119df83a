"""Writing files: the content fits the name's ending, and a crash leaves the old content or the new, never a part."""

import contextlib
import os
import time
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxsens.errors import InputError

RESULT_ENDINGS = (".json", ".csv", ".tsv", ".xlsx")

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.3)  # seconds; a virus scanner or an indexer soon lets go
# Endings that promise a format. Any other, such as .txt, .out or the ".5" of "lam=0.5", may hold anything.
_FORMATS = """
    json jsonl ndjson csv tsv toml yaml yml xml sbml html htm xhtml tex rtf ipynb
    xlsx xls xlsm xlsb xltx ods numbers doc docx odt ppt pptx odp pdf ps eps png svg jpg jpeg gif bmp tif tiff webp
    parquet pq feather arrow orc avro h5 hdf hdf5 nc npy npz pkl pickle joblib msgpack mat rds rda rdata dta sav
    sas7bdat db sqlite sqlite3 duckdb zip gz tgz bz2 xz zst lz4 7z rar tar
"""


class FileInUse(InputError):
    """The folder can be written, but the file cannot be replaced. On Windows, that is so while anyone has it open."""


def promises_another_format(path: str | os.PathLike[str], supported: Sequence[str]) -> bool:
    ending = Path(path).suffix.lower()
    return ending not in supported and ending[1:] in _FORMATS.split()


def warn_of_ending(path: str | os.PathLike[str], ending: str) -> None:
    """For a file that jaxsens reads back, whose format therefore cannot follow its name."""
    if promises_another_format(path, [ending]):
        warnings.warn(f"{os.fspath(path)} will hold {ending[1:].upper()}, whatever its name says.", stacklevel=3)


def checked_ending(path: str | os.PathLike[str], supported: Sequence[str], otherwise: str) -> str | None:
    """The one of the `supported` endings that the name has, or None if it promises no format and gets `otherwise`."""
    ending = Path(path).suffix.lower()
    if promises_another_format(path, supported):
        raise InputError(
            f"cannot write {os.fspath(path)}: the format {ending} is not supported here. End the name in "
            f"{', '.join(supported)}, or in .txt for {otherwise}."
        )
    return ending if ending in supported else None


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
