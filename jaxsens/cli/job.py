"""A config and the flags together, as the arguments of an analysis."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import TYPE_CHECKING, Any

from jaxsens.cli import flags
from jaxsens.cli.cache import use_cache
from jaxsens.cli.common import check_format, emit, named_format
from jaxsens.cli.examples import locate
from jaxsens.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxsens.config.loader import Config
    from jaxsens.estimators.contract import Method
    from jaxsens.planning.request import Methods
    from jaxsens.results import Result
    from jaxsens.study import Study

CONNECT_SECONDS = 5

_SBML_ENDINGS = (".xml", ".sbml")
_FILES = ("output", "plot", "histograms", "checkpoint")
_METHOD_OPTIONS = ("bandwidth", "step", "assume_valid")
_SHARED = ("samples", "rel_error", "max_seconds", "confidence", "seed", "precision", "device", "compiler")


class Job:
    """One run of a command: its config and options.

    `flags` are those of the command line. `settings` is the config's `[run]`, overridden by the flags.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.flags = {k: v.value if isinstance(v, Enum) else v for k, v in given.items() if v is not None and v != []}
        if "samples" in self.flags:
            if "rel_error" in self.flags:
                raise InputError("give --samples or --rel-error, not both.")
            self.flags["samples"] = flags.count(self.flags["samples"])
        changes, path = list(flags.assignments(self.flags.get("changes", ()))), locate(self.flags["config"])
        _distinct({"the config": path} | {f"--{key}": self.flags.get(key) for key in _FILES})
        check_format(self.flags.get("format"), self.flags.get("output"))
        self.config = _read(path, self.flags.get("time"), self.flags.get("scale"), self.flags.get("measure", ()))
        self.study, self.params = self.config.study, _changed(self.config.params, changes)
        if "max_steps" in self.flags:
            self.study = _limited(self.study, flags.count(self.flags["max_steps"], "--max-steps"))
        overridden = {"samples", "rel_error"} if {"samples", "rel_error"} & set(self.flags) else set()
        self.settings = {key: value for key, value in self.config.run.items() if key not in overridden} | self.flags

    def arguments(self, *names: str) -> dict[str, Any]:
        """An analysis's keyword arguments: the shared settings and `names`. Those not given keep its defaults."""
        keywords = {name: self.settings[name] for name in (*_SHARED, *names) if name in self.settings}
        return keywords | {"measures": self.settings.get("measure")}

    def methods(self, names: list[str], options: Sequence[str] = _METHOD_OPTIONS) -> list["str | Method"]:
        """The named methods, as objects where they have options. A flag that none of them takes is refused."""
        from jaxsens.estimators.catalogue import METHODS

        methods: list[str | Method] = list(names)
        for index, name in enumerate(names):
            # Options that [run] gives beside a method are for that method alone.
            beside = self.config.run.get("method", name)
            source = (
                self.settings if name in (beside.values() if isinstance(beside, dict) else [beside]) else self.flags
            )
            if taken := {key: source[key] for key in options if key in source and hasattr(METHODS.get(name), key)}:
                methods[index] = METHODS[name](**taken)
        for key in options:
            if self.flags.get(key, False) is not False and not any(hasattr(method, key) for method in methods):
                owners = ", ".join(name for name, method in METHODS.items() if hasattr(method, key))
                raise InputError(f"--{key.replace('_', '-')} needs a --method that takes it: {owners}.")
        return methods

    def method(self) -> "Methods":
        given = self.settings.get("method", "auto")
        if isinstance(given, str) and "=" not in given:
            return self.methods([given])[0]
        names = flags.methods_by_parameter(given) if isinstance(given, str) else given
        return dict(zip(names, self.methods(list(names.values())), strict=True))

    @contextlib.contextmanager
    def executor(self) -> Iterator[Any]:
        if "scheduler" not in self.flags:
            yield None
            return
        address = self.flags["scheduler"]
        if not address.strip():  # Dask would start a cluster of its own, or take one from its settings
            raise InputError("--scheduler needs an address, such as tcp://HOST:8786.")
        try:
            from dask.distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'jaxsens[dask]'.") from None
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"--scheduler {address}: cannot reach a Dask scheduler there ({error}).") from None
        with client:
            yield client

    def emit(self, result: "Result") -> None:
        output = self.flags.get("output")
        format = self.flags.get("format") or named_format(output) or self.settings.get("format")
        emit(result, format, output, self.flags.get("plot"), self.flags.get("histograms"))


def _read(path: str, time: float | None, scale: float | None, measures: Sequence[str]) -> "Config":
    is_sbml = path.lower().endswith(_SBML_ENDINGS)
    if is_sbml and time is None:
        raise InputError(
            f"an SBML file needs a time: `jaxsens estimate {path} --time 50`. For anything else, name it in a config "
            'with kind = "sbml".'
        )
    if time is not None and not is_sbml:
        raise InputError("--time is for an SBML file, ending in .xml or .sbml. A config has its time in [horizon].")
    if scale is not None and not is_sbml:
        raise InputError("--scale is for an SBML file, ending in .xml or .sbml. A config has its scale in [model].")

    from jaxsens.config.loader import read_config

    use_cache()
    if time is None:
        return read_config(path)

    from jaxsens.cli.sbml import final_amounts

    return final_amounts(path, time, measures, scale)


def _limited(study: "Study", max_steps: int) -> "Study":
    try:
        return dataclasses.replace(study, horizon=dataclasses.replace(study.horizon, max_steps=max_steps))  # type: ignore[type-var]
    except InputError as error:
        raise InputError(f"--max-steps: {error}") from None


def _distinct(paths: Mapping[str, str | os.PathLike[str] | None]) -> None:
    seen: dict[str, str] = {}
    for role, path in paths.items():
        if path is not None and (other := seen.setdefault(os.path.realpath(path), role)) != role:
            raise InputError(f"{role} {path} would overwrite {other}; name another file.")


def _changed(
    params: dict[str, "float | np.ndarray"], changes: list[tuple[str, flags.Numbers]]
) -> dict[str, "float | np.ndarray"]:
    from jaxsens.parameters import Layout

    if not changes:
        return params
    layout, leaves = Layout.of(params)
    vector = layout.vector(leaves)
    try:
        for name, value in changes:
            vector = layout.changed(vector, {name: value})
    except InputError as error:
        raise InputError(f"--set: {error}") from None
    changed = layout.params(vector)
    return {name: changed[name] for name in params}
