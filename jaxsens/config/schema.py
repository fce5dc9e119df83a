"""The tables of a config and their keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from jaxsens.config.formulas import FieldError, describe, numbers
from jaxsens.errors import unknown_name

VERSION = 1

# Pydantic lets these through; `Formula` and `LawFormula` check them when the model is built.
RawFormula = object
RawLaw = object
Whole = Annotated[int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)]  # 1e6
Names = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @classmethod
    def spelling(cls, key: str) -> str:
        return key

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: object) -> object:
        if not isinstance(raw, dict):
            return raw
        spelled = {cls.spelling(key): value for key, value in raw.items()}
        if len(spelled) < len(raw):
            raise ValueError("a key is given twice, in two spellings.")
        for key in spelled:
            if key not in cls.model_fields:
                raise unknown_name("key", key, cls.model_fields)
        return spelled

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if getattr(self, key) is not None and getattr(self, key) is not False]
        if len(given) != 1:
            clash = f", not {' and '.join(given)} together" if given else ""
            raise ValueError(f"give exactly one of {', '.join(keys[:-1])} or {keys[-1]}{clash}.")
        return given[0]

    def only(self, keys: set[str], beside: str) -> None:
        if extra := sorted(self.model_fields_set - keys):
            raise ValueError(f"{extra[0]} does not go with {beside}; remove it.")

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


class Horizon(Table):
    steps: Whole | None = None
    time: float | None = None
    steady_state: bool = False
    until: str | None = None
    warmup: float = 0
    max_steps: Whole | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "Horizon":
        kind = (
            self.one_of("steps", "steady_state", "until")
            if self.until
            else self.one_of("steps", "time", "steady_state", "until")
        )
        beside = {"steps": {"warmup"}, "time": {"warmup"}, "until": {"time"}}.get(kind, set())
        self.only({kind, "max_steps", "steady_state", *beside}, kind)
        return self


class Measure(Table):
    mean: str | None = None
    total: str | None = None
    final: str | None = None
    probability: str | None = None
    quantile: str | None = None
    cvar: str | None = None
    variance: str | None = None
    sd: str | None = None
    derived: str | None = None
    sum: str | None = None
    over: Names | None = None
    times: list[float] | None = None
    at_most: RawFormula = None
    at_least: RawFormula = None
    level: float | None = None
    when: Literal["steps", "final"] = "steps"

    @property
    def kind(self) -> str:
        return self.one_of(
            "mean", "total", "final", "probability", "quantile", "cvar", "variance", "sd", "sum", "derived"
        )

    @model_validator(mode="after")
    def _fits_its_kind(self) -> "Measure":
        keys = {self.kind} if self.kind in ("derived", "sum") else {self.kind, "times"}
        if self.kind == "sum":
            keys |= {"over"}
            if not self.over:
                raise ValueError('sum needs the labels to add up, such as over = ["bonds", "cash"].')
        elif self.kind in ("variance", "sd"):
            keys |= {"when"}
        elif self.kind == "probability":
            keys |= {self.one_of("at_most", "at_least"), "when"}
        elif self.kind in ("quantile", "cvar"):
            keys |= {"level", "when"}
            if self.level is None:
                raise ValueError(f"{self.kind} needs a level, such as level = 0.95.")
        self.only(keys, self.kind)
        return self


class Run(Table):
    """Defaults for the flags. Those that name a file or a host are left out: running a config must touch neither."""

    method: str | dict[str, str] | None = None
    measure: Names | None = None
    wrt: Names | None = None
    order: Whole | None = None
    samples: Whole | None = None
    rel_error: float | None = None
    max_seconds: float | None = None
    confidence: float | None = None
    seed: Whole | None = None
    sampling: Literal["independent", "antithetic", "qmc", "controlled", "importance"] | None = None
    precision: Literal["mixed", "float64"] | None = None
    device: str | None = None
    compiler: Literal["auto", "llvm", "xla"] | None = None
    format: Literal["table", "json", "csv"] | None = None
    bandwidth: float | None = None
    step: float | None = None
    assume_valid: bool | None = None
    audit: bool | None = None

    @classmethod
    def spelling(cls, key: str) -> str:
        if key in ("output", "plot", "checkpoint", "scheduler", "set"):
            raise ValueError(f"{key} cannot be set in a config; give --{key} on the command line.")
        return "measure" if key == "measures" else key.replace("-", "_")

    @model_validator(mode="after")
    def _one_stop(self) -> "Run":
        if self.samples is not None and self.rel_error is not None:
            raise ValueError("give samples or rel_error, not both.")
        return self


def _points(raw: object) -> object:
    if isinstance(raw, dict):
        return {name: values if isinstance(values, list) else [values] for name, values in raw.items()}
    if isinstance(raw, list) and all(isinstance(point, dict) for point in raw):
        return raw
    raise ValueError(
        "expected a table of lists, such as { lam = [1.1, 1.3] }, or a list of tables, one for each point."
    )


class WhatIf(Table):
    predict: Annotated[object, BeforeValidator(_points)] = None
    simulate: Annotated[object, BeforeValidator(_points)] = None
    weights: Literal["mixture", "interpolate"] = "mixture"
    common_random_numbers: bool = False


def _limit(raw: object) -> object:
    if (array := numbers(raw)) is None or not np.isfinite(array).all():
        raise ValueError(f"expected a finite number, or a list with one for each element, not {describe(raw)}.")
    return raw


Limit = Annotated[object, BeforeValidator(_limit)]


class Variable(Table):
    low: object = None  # a number, or one for each element
    high: object = None
    simplex: bool = False
    integer: bool = False


class Constraint(Table):
    measure: str
    at_most: Limit | None = None
    at_least: Limit | None = None
    equals: Limit | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> "Constraint":
        if self.at_most is None or self.at_least is None or self.equals is not None:  # those two may go together
            self.one_of("at_most", "at_least", "equals")
        return self


class Optimize(Table):
    minimize: str | None = None
    maximize: str | None = None
    variables: dict[str, Variable] | None = None
    subject_to: list[Constraint] = Field(default_factory=list)
    optimizer: str | None = None
    iterations: Whole | None = None
    batch: Whole | None = None
    budget: Whole | None = None
    starts: Whole | None = None

    @model_validator(mode="after")
    def _one_objective(self) -> "Optimize":
        self.one_of("minimize", "maximize")
        return self


class Select(Table):
    """The flags may give any of these instead."""

    minimize: str | None = None
    maximize: str | None = None
    candidates: Annotated[object, BeforeValidator(_points)] = None
    within: Finite | None = None


class Document(Table):
    version: Whole = Field(default=VERSION, ge=1)
    warnings: list[str] = Field(default_factory=list)
    parameters: dict[str, object] = Field(default_factory=dict)
    model: dict[str, object]
    horizon: Horizon
    measures: dict[str, Measure]
    labels: dict[str, list[str]] = Field(default_factory=dict)
    uncertainty: dict[str, object] = Field(default_factory=dict)
    run: Run | None = None
    what_if: dict[str, object] | None = None  # these are checked only if present, which saves start-up time
    optimize: dict[str, object] | None = None
    select: dict[str, object] | None = None


T = TypeVar("T", bound=Table)

_WANTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


def validated(table: type[T], raw: object, field: str = "") -> T:
    """`raw` as an instance of `table`. If it does not fit, raise a `FieldError` about its first fault."""
    try:
        return table.model_validate(raw)
    except ValidationError as error:
        fault = error.errors()[0]
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
        field = (field + path).removeprefix(".")
        raise FieldError(f"{field}: {_explain(fault)}" if field else _explain(fault)) from None


def _explain(fault: Mapping[str, Any]) -> str:
    kind, given = fault["type"], fault["input"]
    if kind == "missing":
        return "this is required, and is missing."
    if kind == "value_error":
        return str(fault["ctx"]["error"])
    if kind == "literal_error":
        return f"expected {fault['ctx']['expected']}, not {describe(given)}."
    if kind not in _WANTED:
        return f"{fault['msg'].lower()}, not {describe(given)}."
    quoted = isinstance(given, str) and kind in ("int_type", "float_type")
    return f"expected {_WANTED[kind]}, not {describe(given)}." + quoted * " It takes no quotes and no expression."
