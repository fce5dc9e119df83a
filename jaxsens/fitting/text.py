"""The text of a fitted config: what a model with one number of servers and one with a roster share."""

import json
import os
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.errors import InputError
from jaxsens.logs.patience import Law, fit_patience
from jaxsens.logs.reading import Log

MAX_VALUES = 10_000
MAX_CUSTOMERS_A_PATH = 1_000_000
TARGET = 0.8  # the service level of the written [optimize] table


class Parts(NamedTuple):
    """The lines of TOML and the arrival rates that `body` assembles into a config."""

    parameters: Sequence[str]
    tables: Sequence[str]  # all but [parameters] and [model]
    model: Sequence[str]
    rates: np.ndarray
    every: float
    about_rates: str
    fewest_places: int = 1


def body(log: Log, parts: Parts, uncertainty: Sequence[str] = ()) -> str:
    if (customers := parts.rates.sum() * parts.every) > MAX_CUSTOMERS_A_PATH:
        raise InputError(
            f"one run of the model would hold {customers:,.0f} customers, and the limit is {MAX_CUSTOMERS_A_PATH:,}. "
            "Give the unit of the log's times, so that it can be folded into one day, or use a shorter log."
        )
    if log.capacity is not None and log.capacity < parts.fewest_places:
        raise InputError(
            f"customers were turned away once {log.capacity} were present, so there cannot have been "
            f"{parts.fewest_places} servers."
        )
    service, about_service = np.sort(log.service[log.served]), "The observed service times."
    if len(service) > MAX_VALUES:
        about_service = f"The {len(service):,} service times, as the means of {MAX_VALUES:,} equally likely slices."
        running = np.interp(
            np.linspace(0, len(service), MAX_VALUES + 1), np.arange(len(service) + 1), np.append(0, service.cumsum())
        )
        service = np.maximum(np.diff(running), 0) * MAX_VALUES / len(service)
    patience = fit_patience(log)
    lines = [
        "\n[parameters]",
        "demand = 1.0  # multiplies every arrival rate",
        "speed = 1.0  # divides every service time",
        *parts.parameters,
        *uncertainty,
        *parts.tables,
        "\n[model]",
        'kind = "queue"',
        *([f"capacity = {log.capacity}"] if log.capacity else []),
        *([f"patience = {_law(patience)}"] if patience else []),
        *parts.model,
        f"\n{comment(parts.about_rates)}",
        "[model.arrivals]",
        f"every = {number(parts.every)}",
        "rates = " + array(f'"{number(rate)} * demand"' if rate else "0" for rate in parts.rates),
        f"\n# {about_service}",
        "[model.service]",
        'dist = "empirical"',
        'scale = "1 / speed"',
        "values = " + array(map(number, service)),
    ]
    return "\n".join(lines) + "\n"


def header(log: Log, sentences: Iterable[str], warnings: Sequence[str]) -> str:
    # JSON's escapes keep a file's name on one line, so that it cannot leave its comment.
    source = f"# Fitted to {len(log.arrival):,} customers of {json.dumps(os.path.basename(log.where))}."
    lines = [source, f"# Unit of time: {log.unit}.", *map(comment, sentences), "version = 1"]
    lines += [f"warnings = {json.dumps(warnings, indent=2, ensure_ascii=False)}"] * bool(warnings)
    return "\n".join(lines) + "\n"


def short_wait(log: Log, within: float | None) -> float:
    return float(f"{log.service[log.served].mean() / 4:.2g}") if within is None else within


def comment(sentence: str) -> str:
    return "\n".join(f"# {line}" for line in textwrap.wrap(sentence, 110))


def number(value: float, digits: int = 6) -> str:
    return repr(float(f"{value:.{digits}g}"))


def array(items: Iterable[str]) -> str:
    cells = list(items)
    step = 100 // (max(map(len, cells)) + 2)
    return "[\n" + "".join(f"  {', '.join(cells[i : i + step])},\n" for i in range(0, len(cells), step)) + "]"


def _law(law: Law) -> str:
    def written(value: str | float | list[float]) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(number, value))}]"
        return f'"{value}"' if isinstance(value, str) else number(value)

    return f"{{ {', '.join(f'{name} = {written(value)}' for name, value in law.items())} }}"
