"""From a TOML file to a study, its parameters, and the defaults for each command."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxsens.config import dynamics, models, schema
from jaxsens.config.formulas import check_names, describe, naming, numbers
from jaxsens.config.laws import choice
from jaxsens.config.measures import names_read, read_horizon, read_measure
from jaxsens.config.portfolio import Portfolio
from jaxsens.config.sbml import SBML
from jaxsens.config.toml import read_toml
from jaxsens.config.uncertainty import Uncertainty
from jaxsens.errors import InputError, unknown_name
from jaxsens.measures.measure import Measure
from jaxsens.study import Study

KINDS: dict[str, type[models.ModelTable]] = {
    "queue": models.Queue,
    "network": models.Network,
    "ctmc": dynamics.CTMC,
    "sbml": SBML,
    "recursion": dynamics.Recursion,
    "portfolio": Portfolio,
    "inventory": models.Inventory,
    "ruin": models.Ruin,
    "platform": models.Platform,
}


@dataclass(frozen=True)
class Config:
    """A config that has been read. The tables for the verbs hold just the keys that the file gives."""

    study: Study
    params: dict[str, float | np.ndarray]
    run: Mapping[str, Any]
    what_if: Mapping[str, Any]
    optimize: Mapping[str, Any]
    select: Mapping[str, Any] = field(default_factory=dict)


def load(path: str | os.PathLike[str]) -> tuple[Study, dict[str, float | np.ndarray]]:
    """Read a study and its parameters from a TOML config, whose format is in docs/reference/config.md.

    Args:
        path: The config. Any data file that it names is found relative to it.

    Returns:
        The `Study`, and its parameters as a dict of floats and arrays.

    Examples:
        >>> import pathlib
        >>> import jaxsens as js
        >>> _ = pathlib.Path("queue.toml").write_text('''
        ... parameters = { lam = 0.5 }
        ... horizon = { steps = 100 }
        ... measures = { wait = { mean = "wait" } }
        ... [model]
        ... kind = "queue"
        ... interarrival = { dist = "exponential", rate = "lam" }
        ... service = { dist = "exponential", rate = 1 }
        ... ''')
        >>> study, params = js.load("queue.toml")
        >>> list(study.measures), params
        (['wait'], {'lam': 0.5})
    """
    config = read_config(path)
    try:
        config.study.model(config.params)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return config.study, config.params


def read_config(path: str | os.PathLike[str]) -> Config:
    """The `Config` in a TOML file. The model is not built yet, since the caller may still change the parameters."""
    raw = read_toml(os.fspath(path))
    try:
        return config_from(raw, Path(path).parent)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def config_from(raw: dict[str, object], folder: Path) -> Config:
    """The `Config` for parsed TOML. The files that it names are found relative to `folder`."""
    # Before anything else, since a newer format may have keys that this one would call unknown.
    if isinstance(version := raw.get("version"), int | float) and version > schema.VERSION:
        raise InputError(f"version: {version} is newer than this jaxsens reads ({schema.VERSION}); upgrade jaxsens.")
    document = schema.validated(schema.Document, raw)
    check_names(document.parameters, "parameters", {})
    params = {name: _parameter(value, f"parameters.{name}") for name, value in document.parameters.items()}
    with naming("model"):
        kind = choice(document.model, "kind", KINDS, "kind of model")
    table = schema.validated(KINDS[kind], {k: v for k, v in document.model.items() if k != "kind"}, "model")
    about_data: dict[str, Any] = {}
    model: models.Builder
    if isinstance(table, Portfolio):
        model, params, about_data = table.read_with_data(params, folder, names_read(document.measures))
    elif isinstance(table, SBML):
        model, params = table.read_with_file(params, folder, document)
    else:
        model = table.read(params)
    about_data["labels"] = about_data.get("labels", {}) | document.labels
    measures = {name: read_measure(name, one, params, about_data["labels"]) for name, one in document.measures.items()}
    horizon = read_horizon(document.horizon)
    for name, labels in document.labels.items():
        with naming("labels"):
            _check_labels(name, len(labels), params, measures)
    about_data["warnings"] = (*document.warnings, *about_data.get("warnings", ()))
    if document.uncertainty:
        about_data["uncertainty"] = Uncertainty.read(document.uncertainty, params)
    with naming("measures"):
        study = Study(model, horizon, measures, **about_data)
    tables: dict[str, type[schema.Table]] = {
        "what_if": schema.WhatIf,
        "optimize": schema.Optimize,
        "select": schema.Select,
    }
    for_verbs = {
        name: {} if (given := getattr(document, name)) is None else schema.validated(table, given, name).given()
        for name, table in tables.items()
    }
    return Config(study, params, document.run.given() if document.run else {}, **for_verbs)


def _check_labels(
    name: str, count: int, params: Mapping[str, float | np.ndarray], measures: Mapping[str, Measure]
) -> None:
    sizes = {key: len(measure.times) for key, measure in measures.items() if measure.times}
    sizes |= {key: np.size(parameter) for key, parameter in params.items() if np.ndim(parameter) == 1}
    if name not in sizes:
        raise unknown_name("list parameter or measure with times", name, sizes)
    if count != sizes[name]:
        raise InputError(f"{name} needs {sizes[name]} labels, not {count}.")


def _parameter(raw: object, where: str) -> float | np.ndarray:
    with naming(where):
        array = numbers(raw)
        if array is None or not np.isfinite(array).all():
            raise InputError(f"expected a finite number or a list of them, with no quotes, not {describe(raw)}.")
    return array if array.ndim else float(array)
