"""The prices or returns in a column, with the codes that data vendors write among them."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from jaxsens.data.cells import Column, flags
from jaxsens.data.fields import word
from jaxsens.data.layout import listed
from jaxsens.data.numbers import to_numbers

_MISSING_PERCENT = (-99.99, -999.0)  # Kenneth French's library
_CRSP_RETURNS = ("ret", "retx")
_CRSP_LETTERS = ("A", "B", "C", "D", "E")
_CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
_SPLIT_FACTORS = {"prc": "cfacpr", "dlyprc": "dlycumfacpr", "prccd": "ajexdi", "prccm": "ajexm"}  # CRSP, Compustat
_AS_PERCENT = 'kind="percent" (in a config, percent = "FILE")'


def read_quotes(columns: Sequence[Column], kind: str, decimal: str | None, said: list[str]) -> np.ndarray:
    """Prices, or returns as fractions, by row and column; NaN where missing."""
    from_crsp = all(word(column.name) in _CRSP_RETURNS for column in columns)
    values = np.column_stack(to_numbers(columns, decimal, _CRSP_LETTERS if from_crsp else ()))
    if kind == "prices":
        return np.column_stack([_adjusted(*pair, decimal, said) for pair in zip(columns, values.T, strict=True)])
    coded = np.isin(values.round(4), _MISSING_PERCENT if kind == "percent" else _CRSP_CODES if from_crsp else ())
    if coded.any():
        codes = " and ".join(f"{code:g}" for code in np.unique(values[coded]))
        places = columns[0].table.places(np.flatnonzero(coded.any(axis=1)))
        said.append(f"Read as missing, not as a loss: {codes} on {places}.")
        values[coded] = np.nan
    if kind == "percent":  # a cell that ends in % was already divided by 100
        values /= np.column_stack([np.where(flags(pc.ends_with(column.text(), "%")), 1, 100) for column in columns])
    return values


def _adjusted(column: Column, prices: np.ndarray, decimal: str | None, said: list[str]) -> np.ndarray:
    table, name = column.table, word(column.name)
    if name == "prc" and table.has("permno") and (prices <= 0).any():
        places = table.places(np.flatnonzero(prices <= 0))
        said.append(f"As CRSP means them, a negative price was read as a midpoint and zero as missing ({places}).")
        prices = np.where(prices == 0, np.nan, abs(prices))
    if name in _SPLIT_FACTORS and table.has(_SPLIT_FACTORS[name]):
        factor = table.column(_SPLIT_FACTORS[name])
        said.append(f"{column.name!r} was divided by {factor.name!r}, to adjust it for splits.")
        factors = to_numbers([factor], decimal)[0]
        prices = prices / np.where(factors > 0, factors, np.nan)
    return prices


def check_quotes(columns: Sequence[Column], values: np.ndarray, kind: str) -> None:
    """Refuse a value that cannot be of this kind."""
    impossible = values <= 0 if kind == "prices" else values < -1
    if impossible.any():
        row, index = np.argwhere(impossible)[0]
        problems = {
            "prices": f"is not a positive price; correct it or, if the file holds returns, read it as returns or, "
            f"where 2 means 2%, with {_AS_PERCENT}",
            "returns": f"loses more than everything; if 2 means 2%, read the file with {_AS_PERCENT}",
            "percent": "loses more than everything; correct or empty the cell",
        }
        raise columns[index].error(row, problems[kind])


def doubts_about_kind(names: Sequence[str], returns: np.ndarray, kind: str) -> list[str]:
    """Warnings for returns whose size suggests another kind."""
    typical = np.median(abs(returns), axis=0)
    if kind != "prices" and (large := np.flatnonzero(typical > 0.3)).size:
        other = "prices" if kind == "percent" else f"prices, or percentages that need {_AS_PERCENT}"
        assets = listed(names[i] for i in large.tolist())
        return [
            f"The typical return of {assets} is {typical[large].min():.0%} a row or more. "
            f"If the file holds {other}, the results are wrong."
        ]
    if kind == "percent" and abs(returns).max() < 0.005 and typical.max() < 0.001:
        return ['No return reaches 0.5%. If 0.02 means 2%, the results are wrong: read the file with kind="returns".']
    return []
