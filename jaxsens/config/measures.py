"""The `[measures]` and `[horizon]` tables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsens import horizons
from jaxsens.config import schema
from jaxsens.config.formulas import Formula, is_met, naming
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


def read_measure(name: str, table: schema.Measure, known: Collection[str]) -> Measure:
    field, options = f"measures.{name}", table.given()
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
