"""The exceptions that jaxsens raises. The command prints any of them as one message and exits 2."""

import difflib
from collections.abc import Iterable


class JaxsensError(Exception):
    """The base class of every error that jaxsens raises on purpose. The command prints it, and exits with status 2.

    Examples:
        >>> import jaxsens as js
        >>> try:
        ...     js.Exponential(-1.0)
        ... except js.JaxsensError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(JaxsensError, ValueError):
    """A parameter, option, config or data file is not acceptable. It is also a `ValueError`.

    Examples:
        >>> import jaxsens as js
        >>> try:
        ...     js.Steps(0)
        ... except js.InputError as error:
        ...     print(error)
        Steps: n must be a whole number from 1 to 1,073,741,824, not 0.
    """


class MethodError(JaxsensError, ValueError):
    """The derivative method would give a wrong answer here, or none applies. It is also a `ValueError`.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> try:
        ...     js.estimate(lambda p, key: jax.random.bernoulli(key, p), 0.3, method="ipa")
        ... except js.MethodError as error:
        ...     print(str(error).startswith("method ipa is not valid"))
        True
    """


class UnstableError(JaxsensError, ValueError):
    """The system has no steady state, or does not reach it. It is also a `ValueError`.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> try:
        ...     js.estimate(study, {"lam": 1.5})
        ... except js.UnstableError as error:
        ...     print(str(error).partition(",")[0])
        the queue is unstable: its load is 1.5
    """


class SimulationError(JaxsensError, ValueError):
    """A path went wrong: a NaN, a negative rate, a deadlock, a failed `Check`, or no end within the limit on steps.

    It is also a `ValueError`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsens as js
        >>> try:
        ...     js.estimate(lambda p, key: jnp.log(p + jax.random.normal(key)), 1.0)
        ... except js.SimulationError as error:
        ...     print("NaN" in str(error))
        True
    """


class InfeasibleError(JaxsensError):
    """`optimize` found no point that meets the constraints.

    Args:
        message: What could not be met.
        result: Kept as `.result`: the history of the search, and its closest point.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> study = js.Study.of(lambda p, key: p["x"] + jax.random.normal(key), {"mean": js.Mean("value")})
        >>> bounds, wanted = {"x": {"low": 0, "high": 1}}, [{"measure": "mean", "at_least": 2}]
        >>> try:
        ...     js.optimize(study, {"x": 0.5}, minimize="mean", variables=bounds, subject_to=wanted, iterations=200)
        ... except js.InfeasibleError as error:
        ...     print(error.result.solution)
        None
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
