"""Saving a long run atomically, and refusing to resume it as anything else."""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsens.engine.gates import Batches, Gate
from jaxsens.engine.simulator import Tally
from jaxsens.engine.subject import Subject
from jaxsens.engine.walker import MAIN
from jaxsens.errors import InputError
from jaxsens.estimators.choice import Veto, values_only
from jaxsens.files import write_atomically
from jaxsens.horizons import SteadyState
from jaxsens.runs.launcher import Launcher, NeedsRoom
from jaxsens.runs.regime import Regime, Task
from jaxsens.runs.rounds import PILOT
from jaxsens.runs.run import RunState
from jaxsens.runs.session import Options, Session
from jaxsens.stats.histogram import Histogram
from jaxsens.stats.windows import Window

FORMAT_VERSION = 2  # a tally of format 1 lacks `drawn`, which then takes its default
_EVERY = 1.0  # seconds
_RECORDS = {"State": RunState, "Task": Task, "Tally": Tally, "Histogram": Histogram, "Window": Window, "Veto": Veto}
_NAMES = {cls: name for name, cls in _RECORDS.items()}


class Checkpoint:
    """A NumPy archive: JSON under "header", with each array in it replaced by the name of its own entry."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        subject: Subject,
        vector: np.ndarray,
        question: Mapping[str, object],
        session: Session,
    ) -> None:
        self.path, self._saved = Path(path), time.perf_counter()
        self._question = json.loads(json.dumps({"parameters": subject.layout.named(vector), **question}))
        self._study = _signature(subject, vector, session)

    def load(self) -> Any:
        """What was saved, or None where there is no file yet."""
        if not self.path.exists():
            self.save(None)  # a path that cannot be written shows before the run
            return None
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["version"] > FORMAT_VERSION:
                    raise InputError(f"checkpoint {self.path} has a newer format than this jaxsens reads; upgrade.")
                self._require_same(header["question"], header["study"])
                return _decode(header["content"], archive)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is not a jaxsens checkpoint, and is left as it is; name another file."
            ) from error

    def save(self, content: object) -> None:
        arrays: dict[str, Any] = {}
        header = {"version": FORMAT_VERSION, "question": self._question, "study": self._study}
        text = json.dumps(header | {"content": _encode(content, arrays)})
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self._saved = time.perf_counter()

    def save_now_and_then(self, content: Callable[[], object]) -> None:
        if time.perf_counter() - self._saved >= _EVERY:
            self.save(content())

    def _require_same(self, question: Mapping[str, object], study: Mapping[str, Any]) -> None:
        differing = [key for key in self._question if question.get(key) != self._question[key]]
        ours, theirs = np.array(self._study["paths"]), np.array(study["paths"])
        # The trace tells studies apart exactly, but only within one release; across releases their paths do.
        same_trace = study["release"] != self._study["release"] or study["trace"] == self._study["trace"]
        if not (same_trace and ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-4, equal_nan=True)):
            differing.append("model, horizon or measures")
        if differing:
            raise InputError(
                f"checkpoint {self.path} belongs to a different study: it differs in {differing[0]}. "
                "It is left as it is; name another file, or delete it to start again."
            )


def _signature(subject: Subject, vector: np.ndarray, session: Session) -> dict[str, Any]:
    launcher = Launcher(values_only(subject), session.spawn(Options()), [vector])
    steady = isinstance(subject.study.horizon, SteadyState)
    regime = Regime(Batches(), 1, 1, 32, length=64) if steady else Regime(Gate(), 1, 4096, 32)
    simulator, inputs = launcher.simulator(regime), launcher.inputs(regime, Task(PILOT, 32))
    try:
        paths = launcher.trial(simulator, inputs, 32).sums[MAIN].sum(0).ravel().tolist()
    except NeedsRoom:
        paths = []
    return {"paths": paths, "trace": launcher.estimator.blueprint.digest, "release": _release()}


def _release() -> str:
    """What a trace depends on besides the study: this package's own code, JAX and the kind of device."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _encode(value: object, arrays: dict[str, Any]) -> object:
    if type(value) in _NAMES:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"record": _NAMES[type(value)], "fields": {key: _encode(item, arrays) for key, item in fields.items()}}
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
            return _RECORDS[name](**{key: _decode(item, archive) for key, item in fields.items()})
        case {"mapping": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case {"tuple": items}:
            return tuple(_decode(item, archive) for item in items)
        case {"list": items}:
            return [_decode(item, archive) for item in items]
        case {"array": name}:
            return archive[name][()]
    return value
