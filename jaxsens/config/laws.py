"""Distributions in a config: `{ dist = "gamma", shape = 2, scale = "1 / mu" }`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

import jaxsens
from jaxsens.arrays import Real
from jaxsens.checks import whole_number
from jaxsens.config.evaluate import library
from jaxsens.config.formulas import Formula, describe, naming
from jaxsens.distributions.base import Distribution
from jaxsens.errors import InputError, unknown_name

# The class, its required keys and its optional keys.
LAWS = {
    "exponential": ("Exponential", "rate", ""),
    "gamma": ("Gamma", "shape scale", ""),
    "erlang": ("Erlang", "phases rate", ""),
    "weibull": ("Weibull", "shape scale", ""),
    "lognormal": ("LogNormal", "mu sigma", ""),
    "normal": ("Normal", "mean sd", ""),
    "truncated_normal": ("TruncatedNormal", "mean sd", "low high"),
    "uniform": ("Uniform", "low high", ""),
    "triangular": ("Triangular", "low mode high", ""),
    "beta": ("Beta", "a b", "low high"),
    "pareto": ("Pareto", "shape scale", ""),
    "hyperexponential": ("Hyperexponential", "probs rates", ""),
    "deterministic": ("Deterministic", "value", ""),
    "empirical": ("Empirical", "values", "scale"),
    "bernoulli": ("Bernoulli", "p", ""),
    "binomial": ("Binomial", "n p", ""),
    "geometric": ("Geometric", "p", ""),
    "categorical": ("Categorical", "probs", ""),
    "poisson": ("Poisson", "rate", ""),
    "multivariate_normal": ("MultivariateNormal", "mean cov", ""),
    "multivariate_t": ("MultivariateT", "mean scale df", ""),
}


class LawFormula:
    """A distribution whose arguments are formulas. Call it with the values of its `names` to build it.

    `others` are extra keys to allow in its table, which the caller reads.
    """

    def __init__(self, raw: Any, field: str, known: Collection[str], others: Collection[str] = ()) -> None:
        self.field = field
        with naming(field):
            self.kind = _kind(raw)
            if self.kind == "beta":  # alpha and beta stand for a and b, unless those are given too
                raw = {key[0] if key in ("alpha", "beta") and key[0] not in raw else key: raw[key] for key in raw}
            required, optional = (keys.split() for keys in LAWS[self.kind][1:])
            for key in raw:
                if key != "dist" and key not in (valid := [*required, *optional, *others]):
                    raise unknown_name(f"key of {self.kind}", key, valid)
            if missing := [key for key in required if key not in raw]:
                raise InputError(f"{self.kind} needs {' and '.join(missing)}.")
            self.counts = {key: whole_number(key, raw[key], 1, 2**31) for key in required if key == "phases"}
        self.formulas = {
            key: Formula(raw[key], f"{field}.{key}", known, scalar=(self.kind, key) == ("empirical", "scale"))
            for key in (*required, *optional)
            if key in raw and key not in self.counts
        }
        self.names = {name: None for formula in self.formulas.values() for name in formula.names}

    def __call__(self, values: Mapping[str, Real]) -> Distribution:
        arguments = {key: formula(values) for key, formula in self.formulas.items()}
        with naming(self.field), np.errstate(all="ignore"):
            if self.kind == "empirical" and "scale" in arguments:
                scale = arguments.pop("scale")
                arguments["values"] = library(scale, arguments["values"]).multiply(scale, arguments["values"])
            return getattr(jaxsens, LAWS[self.kind][0])(**arguments, **self.counts)


def _kind(raw: object) -> str:
    if not isinstance(raw, dict):
        example = '{ dist = "exponential", rate = 1 }, or { dist = "deterministic", value = 1 } for a constant'
        raise InputError(f"expected a distribution, such as {example}, not {describe(raw)}.")
    return choice(raw, "dist", LAWS, "distribution")


def choice(table: Mapping[str, object], key: str, options: Collection[str], what: str) -> str:
    """The value of the key that decides which other keys a table has."""
    if key not in table:
        raise InputError(f"the key {key!r} is missing. It names the {what}: {', '.join(options)}.")
    if not isinstance(chosen := table[key], str) or chosen not in options:
        raise unknown_name(what, chosen, options)
    return chosen
