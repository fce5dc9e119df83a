"""The exceptions that jaxsens raises. The command prints any of them as one message and exits 2."""

import difflib
from collections.abc import Iterable


class JaxsensError(Exception):
    """The base of every refusal. Catch it to handle any error that jaxsens raises on purpose."""


class InputError(JaxsensError, ValueError):
    """A parameter, option, config or data file is not acceptable."""


class MethodError(JaxsensError, ValueError):
    """The derivative method would give a wrong answer here."""


class UnstableError(JaxsensError, ValueError):
    """The system has no steady state, or does not reach it."""


class SimulationError(JaxsensError, ValueError):
    """A path went wrong: a NaN, a negative rate, a deadlock, or no end within the step limit."""


class InfeasibleError(JaxsensError):
    """`optimize` found no point that meets the constraints.

    Args:
        message: What could not be met.
        result: Kept as `.result`: the history of the search, and its closest point.
    """

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


def unknown_name(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, suggesting the nearest."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    shown = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    return InputError(f"unknown {what} {name!r}.{hint} Choose from: {shown or 'none is defined'}.")
