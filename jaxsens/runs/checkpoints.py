"""Saving a long run atomically, and refusing to resume it as anything else."""

import contextlib
import hashlib
import io
import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import MAIN
from jaxsens.engine.schemes import Batches, ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.errors import InputError
from jaxsens.estimators.catalogue import Rejection
from jaxsens.estimators.estimator import values_only
from jaxsens.files import FileInUse, write_atomically
from jaxsens.horizons import SteadyState
from jaxsens.runs.launcher import Launcher, NeedsRoom
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.rounds import PILOT
from jaxsens.runs.run import RunState
from jaxsens.runs.session import Options, Session
from jaxsens.stats.histogram import Histogram
from jaxsens.stats.windows import Window

# What older formats lack takes its default: `drawn` in the group sums of format 1, and the steps of finite differences
# in a run's state before format 3.
FORMAT_VERSION = 3
_EVERY = 1.0  # seconds
# The names in the file, which stay the same when the code's do not.
_RECORDS = {
    "State": RunState,
    "Task": Task,
    "Tally": GroupSums,
    "Histogram": Histogram,
    "Window": Window,
    "Veto": Rejection,
}
_STORED_FIELDS = {"group_sums": "tally", "bandwidths": "focus"}
_FIELDS = {stored: field for field, stored in _STORED_FIELDS.items()}
_NAMES = {cls: name for name, cls in _RECORDS.items()}


class Checkpoint:
    """A NumPy archive: JSON under "header", with each array in it replaced by the name of its own entry.

    While another program keeps the file from being replaced, saves go to a spare beside it, which `load` also reads.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        bound_study: BoundStudy,
        vector: np.ndarray,
        question: Mapping[str, object],
        session: Session,
        methods: str = "",
    ) -> None:
        """`methods` is a fingerprint of the user's own methods."""
        self.path, self._saved = Path(path), time.perf_counter()
        self._spare = Path(f"{self.path}.newer")
        self._last_warning: str | None = None  # None while saves succeed
        self._question = json.loads(json.dumps({"parameters": bound_study.layout.named(vector), **question}))
        self._study = _signature(bound_study, vector, session)
        self._study["trace"] += methods
        self._has_own_methods = bool(methods)
        self._without_tables = lambda: _signature(replace(bound_study, named_draws=True), vector, session)

    def load(self) -> Any:
        """What was saved, or None where there is no file yet."""
        if not self.path.exists():
            self._replace(self._archive(None))  # a path that cannot be written shows before the run
            return None
        path = self._newest()
        try:
            saved = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read checkpoint {path}: {error.strerror}.") from error
        try:
            with np.load(io.BytesIO(saved), allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["version"] > FORMAT_VERSION:
                    raise InputError(f"checkpoint {path} has a newer format than this jaxsens reads; upgrade.")
                self._require_same(path, header["question"], header["study"])
                return _decode(header["content"], archive)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a jaxsens checkpoint, and is left as it is; name another file.") from error

    def save(self, content: object) -> None:
        archive = self._archive(content)
        try:
            self._replace(archive)
        except FileInUse:
            self._save_aside(archive)
        self._saved = time.perf_counter()

    def save_now_and_then(self, content: Callable[[], object]) -> None:
        if time.perf_counter() - self._saved >= _EVERY:
            self.save(content())

    def _replace(self, archive: bytes) -> None:
        write_atomically(self.path, archive, wait=self._last_warning is None)  # or every save would stall the run
        self._last_warning = None
        with contextlib.suppress(OSError):  # one that stays is older, and so is not read
            self._spare.unlink()

    def _save_aside(self, archive: bytes) -> None:
        """Any save may be the last, so the warning says where the progress is."""
        try:
            write_atomically(self._spare, archive)
            outcome = f"Until it can be, progress is saved in {self._spare}, and the same call resumes from there."
        except InputError as error:
            outcome = f"Until it can be, {self._newest()} holds the last progress that was saved, since jaxsens {error}"
        warning = f"checkpoint {self.path} cannot be replaced; another program may have it open. {outcome}"
        if warning != self._last_warning:
            self._last_warning = warning
            warnings.warn(warning, stacklevel=1)

    def _newest(self) -> Path:
        with contextlib.suppress(OSError):
            if self._spare.stat().st_mtime_ns >= self.path.stat().st_mtime_ns:
                return self._spare
        return self.path

    def _archive(self, content: object) -> bytes:
        arrays: dict[str, Any] = {}
        header = {"version": FORMAT_VERSION, "question": self._question, "study": self._study}
        text = json.dumps(header | {"content": _encode(content, arrays)})
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        return buffer.getvalue()

    def _require_same(self, path: Path, question: Mapping[str, object], study: Mapping[str, Any]) -> None:
        differing = [key for key in self._question if question.get(key) != self._question[key]]
        # The trace tells studies apart exactly, but only within one release; across releases their paths do. The first
        # releases had no tables of stations, which take some steps more to start a path.
        if study["release"] == self._study["release"]:
            is_same = study["trace"] == self._study["trace"] and _same_paths(study, self._study)
        else:
            is_same = _same_paths(study, self._study) or _same_paths(study, self._without_tables())
        if not is_same:
            differing.append("model, horizon or measures" + ", or the code of its method" * self._has_own_methods)
        if differing:
            raise InputError(
                f"checkpoint {path} belongs to a different study: it differs in {differing[0]}. "
                f"It is left as it is; name another file, or delete {self.path} to start again."
            )


def _same_paths(signature: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    one, two = np.array(signature["paths"]), np.array(other["paths"])
    return one.shape == two.shape and np.allclose(two, one, rtol=1e-4, equal_nan=True)


def _signature(bound_study: BoundStudy, vector: np.ndarray, session: Session) -> dict[str, Any]:
    launcher = Launcher(values_only(bound_study), session.spawn(Options()), [vector])
    steady = isinstance(bound_study.study.horizon, SteadyState)
    replication = (
        Replication(Batches(), 1, 1, 32, length=64) if steady else Replication(ReplicationScheme(), 1, 4096, 32)
    )
    simulator, inputs = launcher.simulator(replication), launcher.inputs(replication, Task(PILOT, 32))
    try:
        paths = launcher.trial(simulator, inputs, 32).sums[MAIN].sum(0).ravel().tolist()
    except NeedsRoom:
        paths = []
    return {"paths": paths, "trace": launcher.estimator.model_spec.digest, "release": _release()}


def _release() -> str:
    """What a trace depends on besides the study: this package's own code, JAX and the kind of device."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _encode(value: object, arrays: dict[str, Any]) -> object:
    if type(value) in _NAMES:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        stored = {_STORED_FIELDS.get(key, key): _encode(item, arrays) for key, item in fields.items()}
        return {"record": _NAMES[type(value)], "fields": stored}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(item, arrays) for item in value]}
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    return value


def _decode(value: object, archive: Mapping[str, np.ndarray]) -> Any:
    match value:
        case {"record": name, "fields": fields}:
            return _RECORDS[name](**{_FIELDS.get(key, key): _decode(item, archive) for key, item in fields.items()})
        case {"mapping": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case {"tuple": items}:
            return tuple(_decode(item, archive) for item in items)
        case {"list": items}:
            return [_decode(item, archive) for item in items]
        case {"array": name}:
            return archive[name][()]
    return value
