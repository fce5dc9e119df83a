"""A config's [uncertainty] table: standard errors or rows of a covariance, which may be formulas in the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxsens.analyses.input_covariance import read_uncertainty
from jaxsens.arrays import Real
from jaxsens.config.formulas import Formula
from jaxsens.parameters import Layout


@dataclass(frozen=True)
class Uncertainty:
    """Called with the parameters, it gives the argument `uncertainty` of `estimate`."""

    entries: Mapping[str, Formula | Mapping[str, Formula]]

    @classmethod
    def read(cls, table: Mapping[str, object], params: Mapping[str, Real]) -> "Uncertainty":
        def entry(name: str, raw: object) -> Formula | dict[str, Formula]:
            if isinstance(raw, dict):
                return {other: Formula(x, f"uncertainty.{name}.{other}", params, True) for other, x in raw.items()}
            return Formula(raw, f"uncertainty.{name}", params)

        uncertainty = cls({name: entry(name, raw) for name, raw in table.items()})
        read_uncertainty(uncertainty(params), Layout.of(params)[0])  # so that a fault is put down to the file
        return uncertainty

    def __call__(self, params: Mapping[str, Real]) -> dict[str, object]:
        return {
            name: np.asarray(entry(params))
            if isinstance(entry, Formula)
            else {other: np.asarray(formula(params)) for other, formula in entry.items()}
            for name, entry in self.entries.items()
        }
