"""Checks shared by the models whose draws are lengths of time."""

from collections.abc import Mapping

import numpy as np

from jaxsens.checks import Check, is_known
from jaxsens.distributions.base import Distribution
from jaxsens.errors import InputError
from jaxsens.models.contract import Draws


def known_mean(law: Distribution) -> float | None:
    mean = law.expected()
    return float(mean) if mean is not None and is_known(mean) and np.ndim(mean) == 0 else None


def sign_checks(laws: Mapping[str, Distribution], draws: Draws) -> list[Check]:
    """Watch for a negative draw, wherever the law does not rule one out."""
    checks = []
    for name, law in laws.items():
        if np.ndim(draws[name]):
            raise InputError(f"{name} must draw one number, not an array of shape {np.shape(draws[name])}.")
        low = law.bounds()[0]
        if not (is_known(low) and low >= 0):
            message = f"{name}: drew a negative number; use a law on the positive numbers, such as a truncated normal"
            checks.append(Check(draws[name] >= 0, message, {name: draws[name]}))
    return checks
