"""The `[model]` table of a portfolio, whose returns are a distribution or come from a file."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from pydantic import model_validator

import jaxsens
from jaxsens.arrays import Real
from jaxsens.config.formulas import FieldError, Formula, naming
from jaxsens.config.laws import LawFormula
from jaxsens.config.models import ModelTable, Recipe
from jaxsens.config.schema import RawFormula, Table, Whole, validated
from jaxsens.distributions.base import Distribution
from jaxsens.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxsens.data.returns import Returns

FIELD = "model.returns"


class _Shared(Table):
    periods: Whole = 1
    assets: list[str] | None = None


class _File(_Shared):
    prices: str | None = None
    returns: str | None = None
    percent: str | None = None
    fit: Literal["resample", "normal", "t"] = "resample"
    gaps: Literal["refuse", "drop"] = "refuse"
    date: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _one_file(self) -> "_File":
        self.one_of("prices", "returns", "percent")
        return self


class Portfolio(ModelTable):
    weights: RawFormula = "w"
    returns: dict[str, object]

    def read_with_data(
        self, params: dict[str, float | np.ndarray], folder: Path, in_measures: Collection[str]
    ) -> tuple[Recipe, dict[str, float | np.ndarray], dict[str, Any]]:
        """The model; the parameters, with equal weights if they had none; and the study's labels and warnings."""
        assets: Sequence[str] | None
        warnings: tuple[str, ...]
        if "dist" in self.returns:
            table, law, count = self._from_law(params)
            assets, warnings = table.assets, ()
        else:
            table, history = self._from_file(folder)
            law, assets, warnings = functools.partial(_fixed, history.law), history.assets, tuple(history.warnings)
            count = len(history.assets)
        name = Formula(self.weights, "model.weights").bare_name
        if name and name not in params and "." not in name:
            # A list of the right length that nothing reads is far more likely a slip than a wish for equal weights.
            used = {*getattr(law, "names", ()), *in_measures}
            if unused := [key for key, value in params.items() if np.shape(value) == (count,) and key not in used]:
                raise FieldError(f"model.weights: {unknown_name('parameter', name, unused)}")
            params = params | {name: np.full(count, 1 / count)}
        weights = Formula(self.weights, "model.weights", params)
        if (shape := np.shape(weights(params))) != (count,):
            given_size = f"{shape[0]}" if len(shape) == 1 else f"shape {shape}"
            raise FieldError(
                f"model.weights: expected a list of {count} weights, one for each asset, not {given_size}."
            )
        labels = {name: tuple(assets)} if name and assets else {}
        recipe = Recipe("Portfolio", "model", {"weights": weights, "returns": law, "periods": table.periods})
        return recipe, params, {"labels": labels, "warnings": warnings}

    def _from_law(
        self, params: dict[str, float | np.ndarray]
    ) -> tuple[_Shared, Callable[[Mapping[str, Real]], Distribution], int]:
        table = validated(_Shared, {k: v for k, v in self.returns.items() if k in _Shared.model_fields}, FIELD)
        formula = LawFormula(self.returns, FIELD, params, others=_Shared.model_fields)
        law = formula(params)
        shape = jax.eval_shape(law.sample, jax.ShapeDtypeStruct(law.noise_shape, np.float32)).shape
        if len(shape) != 1:
            raise FieldError(f"{FIELD}: a draw must be a list of returns, one for each asset, not of shape {shape}.")
        if table.assets is not None and len(table.assets) != shape[0]:
            raise FieldError(f"{FIELD}.assets: there are {len(table.assets)} names, but {shape[0]} assets.")
        return table, formula, shape[0]

    def _from_file(self, folder: Path) -> tuple[_Shared, "Returns"]:
        with naming(FIELD):
            if not self.returns or {"mean", "cov", "values"} & set(self.returns):
                raise InputError(
                    'give a distribution with dist = "...", or a file with prices, returns or percent = "file.csv".'
                )
            table = validated(_File, self.returns, FIELD)
            kind, options = table.one_of("prices", "returns", "percent"), table.given()
            path = folder / options.pop(kind)
            options.pop("periods", None)
            return table, jaxsens.read_returns(path, kind=kind, **options)


def _fixed(law: Distribution, params: object) -> Distribution:
    return law
