"""A vectorised, differentiable simulator: write a model once, and get every derivative estimator with its interval.

The names in `__init__.pyi`, and those in `jaxsens.exact`, are the public interface.
"""

import importlib
import pkgutil
import re
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `jaxsens --help` does not import JAX. The stub beside this file lists them.
_STUB = (pkgutil.get_data(__name__, "__init__.pyi") or b"").decode()
_HOMES = {name: module for module, name in re.findall(r"from jaxsens\.(\S+) import (\w+)", _STUB)}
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
