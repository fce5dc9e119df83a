"""A vectorised, differentiable simulator: write a model once, and get every derivative estimator with its interval.

The names here, and those in `jaxsens.exact`, are the public interface.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `jaxsens --help` does not import JAX.
_MODULES = {
    "analyses.from_pathwise": "from_pathwise",
    "analyses.compare": "compare",
    "analyses.estimate": "estimate",
    "analyses.expectation": "expectation",
    "analyses.optimize": "optimize",
    "analyses.simulate": "simulate",
    "fitting": "from_trace",
    "logs": "from_cycles",
    "analyses.what_if": "what_if",
    "checks": "Check",
    "config.loader": "load",
    "data.returns": "read_returns",
    "data.sbml": "read_sbml",
    "distributions.adapter": "FromNumPyro",
    "distributions.base": "Distribution",
    "distributions.beta": "Beta",
    "distributions.bounded": "Triangular Uniform",
    "distributions.clocks": "Schedule",
    "distributions.decisions": "Threshold When",
    "distributions.discrete": "Bernoulli Categorical Deterministic Empirical Poisson",
    "distributions.gamma": "Erlang Gamma",
    "distributions.lifetimes": "Exponential Hyperexponential Pareto Weibull",
    "distributions.multivariate": "MultivariateNormal MultivariateT",
    "distributions.normal": "LogNormal Normal TruncatedNormal",
    "errors": "InfeasibleError InputError JaxsensError MethodError SimulationError UnstableError",
    "estimators.fd": "FD",
    "estimators.ipa": "IPA",
    "estimators.kernel": "Kernel",
    "estimators.lr": "LR",
    "estimators.spa": "SPA",
    "estimators.wd": "WD",
    "horizons": "SteadyState Steps Time Until",
    "measures.derived": "Derived",
    "measures.means": "Final Mean Total",
    "measures.probability": "Probability",
    "measures.spread": "StdDev Variance",
    "measures.tails": "CVaR Quantile",
    "models.contract": "Count Event Held Model Step",
    "models.ctmc": "CTMC Transition mm1 mm1k mm_infinity",
    "models.inventory": "Inventory",
    "models.network": "Network Station",
    "models.platform": "Platform",
    "models.portfolio": "Portfolio",
    "models.queue": "Queue",
    "models.ruin": "Ruin",
    "results": "Estimate Result load_result",
    "study": "Study",
    "jaxprs.marks": "continuous",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted([*_HOMES, "exact"])


def __getattr__(name: str) -> Any:
    if name == "exact":
        return importlib.import_module("jaxsens.exact")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsens' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxsens.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
