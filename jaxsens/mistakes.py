"""Turning what Python or JAX raises for an ordinary mistake in a model into an error that names its line."""

import contextlib
import dataclasses
import traceback
from collections.abc import Iterator

import jax

from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.sites import Line, users_line
from jaxsens.unstable import Tracer

# Exactly these. A subclass is someone's own way to refuse, and is left for them to catch.
_ORDINARY = (
    TypeError, ValueError, KeyError, IndexError, AttributeError, NameError, UnboundLocalError, ZeroDivisionError,
    OverflowError, NotImplementedError,
)  # fmt: skip
_PLAIN_NUMBER = "a traced value is treated as a plain number. Use jnp.where rather than `if`, and jax.numpy rather than"
_HINTS = {
    jax.errors.UnexpectedTracerError: (
        "a traced value was kept from one call to the next, as in a global, an attribute or a cache. "
        "Keep whatever a step must remember in the state"
    ),
    dataclasses.FrozenInstanceError: "a model cannot change its fields. Keep what a step must remember in the state",
    jax.errors.NonConcreteBooleanIndexError: "a mask cannot change an array's size in a model. Use jnp.where",
    jax.errors.TracerIntegerConversionError: (
        "a traced value indexes a list, or sets a size or a range. Index a jnp.asarray, and keep sizes fixed"
    ),
    jax.errors.TracerArrayConversionError: f"{_PLAIN_NUMBER} numpy; to index a NumPy array, make it a jnp.asarray",
    jax.errors.JAXTypeError: f"{_PLAIN_NUMBER} math or numpy",
}


@contextlib.contextmanager
def naming_mistakes(anywhere: bool = False) -> Iterator[None]:
    """For a block that runs the user's model or measures.

    On their first run, an error `anywhere` is put down to them, since it comes of using what they returned.
    """
    try:
        yield
    except Exception as error:
        hint = next((text for kind, text in _HINTS.items() if isinstance(error, kind)), None)
        if hint is None and type(error) not in _ORDINARY:
            raise
        if _line_of(error) is None and hint is None and not anywhere:
            raise
        said = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300].rstrip('.')}"
        if isinstance(error, KeyError):
            said = f"there is no entry {error}; check it against the names of the parameters, the draws and the state"
        raise InputError(f"{where_raised(error)}: {hint or said}.") from error


def where_raised(error: Exception) -> str:
    return _where(_line_of(error))


def _line_of(error: Exception) -> Line | None:
    frames = reversed(traceback.extract_tb(error.__traceback__))
    return users_line(Line(frame.filename, frame.lineno or 0, frame.name) for frame in frames)


def require_no_leak(program: Program) -> None:
    """JAX takes a value that was kept from a finished trace for a constant, and fails only much later."""
    for variable, constant in program.constants.items():
        try:
            if isinstance(constant, Tracer):
                jax.lax.reshape(constant, (1, *constant.shape))
        except jax.errors.UnexpectedTracerError as error:
            place = next(filter(None, (place_of(op) for op in program.ops if variable in op.inputs)), None)
            raise InputError(f"{_where(place)}: {_HINTS[jax.errors.UnexpectedTracerError]}.") from error


def _where(place: object) -> str:
    return "in the model or a measure" if place is None else f"at {place}"
