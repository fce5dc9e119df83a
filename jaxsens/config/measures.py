"""The `[measures]` and `[horizon]` tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsens import horizons
from jaxsens.config import schema
from jaxsens.config.formulas import FieldError, Formula, is_met, naming
from jaxsens.errors import InputError, unknown_name
from jaxsens.measures.derived import Derived
from jaxsens.measures.means import Final, Mean, Total
from jaxsens.measures.measure import Measure
from jaxsens.measures.probability import Probability
from jaxsens.measures.spread import StdDev, Variance
from jaxsens.measures.tails import CVaR, Quantile

_MEASURES: dict[str, type[Measure]] = {
    "mean": Mean,
    "total": Total,
    "final": Final,
    "probability": Probability,
    "quantile": Quantile,
    "cvar": CVaR,
    "variance": Variance,
    "sd": StdDev,
}


@dataclass(frozen=True)
class _OfOutputs:
    """A formula as a function of the model's outputs and the parameters. Its names are checked when it is called.

    For a derived measure, the other measures take the place of the outputs.
    """

    formula: Formula
    kind: str = "an output"

    def __call__(self, outputs: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
        values = {}
        with naming(self.formula.field):
            for name in self.formula.names:
                if name in params and name in outputs:
                    raise InputError(
                        f"{name!r} is ambiguous: it is both a parameter and {self.kind}. Rename the parameter."
                    )
                if name not in params and name not in outputs:
                    raise unknown_name(f"{self.kind.split()[1]} or parameter", name, [*outputs, *params])
                values[name] = params[name] if name in params else outputs[name]
        return self.formula(values)


class _Holds(_OfOutputs):
    def __call__(self, outputs: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
        return is_met(super().__call__(outputs, params))


@dataclass(frozen=True)
class _SumOver:
    """The sum of a formula's elements at some places, such as the weights of the assets in a sector."""

    of: _OfOutputs
    places: tuple[int, ...]
    size: int

    def __call__(self, measures: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
        if np.shape(values := self.of(measures, params)) != (self.size,):
            raise FieldError(f"{self.of.formula.field}: expected a list of {self.size}, one for each label.")
        return values[np.array(self.places)].sum()


def _sum_over(field: str, text: str, chosen: Sequence[str], labels: Mapping[str, Sequence[str]]) -> _SumOver:
    formula = Formula(text, f"{field}.sum")
    if len(known := {tuple(labels[name]) for name in formula.names if name in labels}) != 1:
        raise FieldError(
            f"{field}.sum: it must read a list with one set of labels, as from [labels] or the assets' names."
        )
    (names,) = known
    with naming(f"{field}.over"):
        for label in chosen:
            if label not in names:
                raise unknown_name("label", label, names)
    places = tuple(place for place, label in enumerate(names) if label in chosen)
    return _SumOver(_OfOutputs(formula, "a measure"), places, len(names))


def names_read(tables: Mapping[str, schema.Measure]) -> set[str]:
    """The names in the measures' formulas."""
    formulas = (Formula(getattr(table, table.kind), f"measures.{name}.{table.kind}") for name, table in tables.items())
    return {name for formula in formulas for name in formula.names}


def read_measure(
    name: str, table: schema.Measure, known: Collection[str], labels: Mapping[str, Sequence[str]]
) -> Measure:
    field, options = f"measures.{name}", table.given()
    if table.sum is not None:
        return Derived(_sum_over(field, table.sum, table.over or (), labels))
    if table.derived is not None:
        return Derived(_OfOutputs(Formula(table.derived, f"{field}.derived"), "a measure"))
    formula = Formula(options.pop(table.kind), f"{field}.{table.kind}", scalar=True)
    for key in {"at_most", "at_least"} & set(options):
        level = Formula(options[key], f"{field}.{key}", known, scalar=True)
        options[key] = level if level.names else float(level({}))
    output = None if formula.bare_name in known else formula.bare_name
    with naming(field):
        return _MEASURES[table.kind](output or _OfOutputs(formula), **options)


def read_horizon(table: schema.Horizon) -> horizons.Horizon:
    limit = {} if table.max_steps is None else {"max_steps": table.max_steps}
    warmup: Any = table.warmup
    with naming("horizon"):
        if table.until is not None:
            return horizons.Until(_Holds(Formula(table.until, "horizon.until", scalar=True)), table.time, **limit)
        if table.steps is not None:
            return horizons.Steps(table.steps, warmup, **limit)
        return horizons.SteadyState(**limit) if table.time is None else horizons.Time(table.time, warmup, **limit)
