"""Conditions on parameters and states. They raise at once on known numbers, and are watched on traced ones."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxsens.arrays import Flag, Real, Whole
from jaxsens.errors import InputError
from jaxsens.unstable import Tracer

_NUMBER = (int, float, np.integer, np.floating)


class OneOf(str):
    """A key of a check's values that also stands in its message, where it is replaced by the name at that index.

    One check can then cover many things, and still say which failed.
    """

    names: Sequence[str]

    @classmethod
    def among(cls, names: Iterable[str]) -> "OneOf":
        key = cls("<which>")
        key.names = list(names)
        return key


class Check(NamedTuple):
    """A condition that must hold on every path. Return it in `Step.checks`, or from a distribution's `checks`.

    Args:
        holds: Whether the condition is met. An array must be true throughout.
        message: What to say when it is not, with no full stop.
        values: Named numbers to show after the message.
        kind: What a failure does. "error" stops the run, "pathwise" rules out pathwise derivatives, and "room" makes
            the engine double `Setting.room` and start again.

    Examples:
        >>> import jaxsens as js
        >>> class Tank(js.Model):
        ...     def init(self):
        ...         return 3.0
        ...
        ...     def draws(self, state):
        ...         return {}
        ...
        ...     def step(self, state, draws):
        ...         return js.Step(state - 1, {"level": state}, checks=[js.Check(state > 0, "the tank ran dry")])
        >>> try:
        ...     js.estimate(js.Study(lambda p: Tank(), js.Steps(5), {"level": js.Mean("level")}), {})
        ... except js.SimulationError as error:
        ...     print(error)
        the tank ran dry.
    """

    holds: Flag
    message: str
    values: Mapping[str, Real | Whole] = {}
    kind: Literal["error", "pathwise", "room"] = "error"

    def describe(self) -> str:
        message, numbers = self.message, {name: x for name, x in self.values.items() if not isinstance(name, OneOf)}
        for name in self.values:
            if isinstance(name, OneOf):
                message = message.replace(name, repr(name.names[int(self.values[name])]), 1)
        shown = ", ".join(f"{name} = {_show(value)}" for name, value in numbers.items())
        return f"{message} ({shown})" if shown else message


def is_known(*trees: object) -> bool:
    """Whether these are plain numbers, rather than values being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def require(checks: Iterable[Check]) -> None:
    """Raise for the first check that is known to fail."""
    for check in checks:
        if is_known(check.holds) and not np.all(check.holds):
            raise InputError(check.describe() + ".")


def whole_number(what: str, value: object, low: int, high: int) -> int:
    """`value` as an int, if it is a whole number within the limits."""
    if not is_known(value):
        raise InputError(f"{what} must be a fixed whole number; it cannot be a parameter.")
    if isinstance(value, _NUMBER) and not isinstance(value, bool) and low <= value <= high and value == int(value):
        return int(value)
    raise InputError(f"{what} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def _show(value: object) -> str:
    array = np.asarray(value, dtype=float)
    if array.size > 12:
        return f"{array.size} numbers from {array.min():.6g} to {array.max():.6g}"
    return f"{array:.6g}" if array.ndim == 0 else "[" + ", ".join(f"{x:.6g}" for x in array.ravel()) + "]"
