"""What a config may hold in place of a real number: a number, an expression, or a list of either."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxsens.arrays import Array, Flag, Real
from jaxsens.config.evaluate import evaluate, stack
from jaxsens.config.syntax import Node, is_name, parse
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.marks import from_field

MAX_DIMENSIONS = 4
_Form: TypeAlias = "Node | np.ndarray | list[_Form]"


class FieldError(InputError):
    """An error that already names its field."""


@contextlib.contextmanager
def naming(field: str) -> Iterator[None]:
    """A context that puts the field's name before the message of any `InputError` that names no field yet."""
    try:
        yield
    except FieldError:
        raise
    except InputError as error:
        raise FieldError(f"{field}: {error}") from None


def check_names(names: Collection[str], field: str, taken: Mapping[str, Collection[str]]) -> None:
    """Refuse a name that an expression could not hold, or that would mean two things there."""
    for name in names:
        if not is_name(name):
            rule = "use letters, digits and underscores, no digit first, and none of `and`, `or` and `not`"
            raise FieldError(f"{field}: {name!r} cannot be used in an expression; {rule}.")
        for what, others in taken.items():
            if name in others:
                raise FieldError(f"{field}.{name}: {name!r} is ambiguous, since it is also {what}. Rename one of them.")


def numbers(raw: object) -> np.ndarray | None:
    """A number or nested list of numbers as an array; None if anything else is in it."""
    level: list[Any] = [raw]
    shape: list[int] = []
    while level and all(type(item) is list for item in level):
        if len({len(item) for item in level}) > 1:
            raise InputError("the rows of a table of numbers must all have the same length.")
        if not level[0] or len(shape) == MAX_DIMENSIONS:
            raise InputError(f"a list must not be empty, nor nest more than {MAX_DIMENSIONS} deep.")
        shape.append(len(level[0]))
        level = [entry for item in level for entry in item]
    if not set(map(type, level)) <= {int, float}:
        return None
    try:
        array = np.array(level, float).reshape(shape)
    except OverflowError:
        raise InputError("a number is too large; the limit is 1.8e308.") from None
    if np.isnan(array).any():
        raise InputError("nan is not a usable number.")
    return array


class Formula:
    """A config field's number, expression or list of them. Call it with the values of its `names` to evaluate it.

    If `known` is given, any other name is refused at once.
    """

    def __init__(self, raw: object, field: str, known: Collection[str] | None = None, scalar: bool = False) -> None:
        self.field, self.scalar = field, scalar
        self.names: dict[str, None] = {}
        with naming(field):
            self._form = self._read(raw, 0)
            for name in self.names:
                if known is not None and name not in known:
                    raise unknown_name("name", name, known)

    def _read(self, raw: object, depth: int) -> _Form:
        if isinstance(raw, str):
            node = parse(raw)
            self.names.update({part.detail: None for part in node.walk() if part.kind == "name"})
            return node
        if (array := numbers(raw)) is not None:
            return array[()]
        if not isinstance(raw, list) or depth == MAX_DIMENSIONS:
            raise InputError(f"expected a number, an expression in quotes or a list of them, not {describe(raw)}.")
        return [self._read(item, depth + 1) for item in raw]

    @property
    def bare_name(self) -> str | None:
        """The name, if the formula is a single name such as "lam"; otherwise None."""
        return self._form.detail if isinstance(self._form, Node) and self._form.kind == "name" else None

    def __call__(self, values: Mapping[str, Real]) -> Array:
        with naming(self.field):
            for name in self.names:
                if name not in values:
                    raise InputError(f"no value was given for the parameter {name!r}.")
            with from_field(self.field):
                value = _value(self._form, values)
            if self.scalar and np.ndim(value):
                raise InputError(f"expected one number, not an array of shape {np.shape(value)}; index or sum it.")
            return value


def _value(form: _Form, values: Mapping[str, Real]) -> Array:
    if isinstance(form, Node):
        return evaluate(form, values)
    return stack([_value(item, values) for item in form]) if isinstance(form, list) else form


def is_met(condition: Any) -> Flag:
    """Whether a condition holds: it is neither zero nor NaN."""
    return (condition != 0) & (condition == condition)


def describe(raw: object) -> str:
    """A TOML value as a message shows it."""
    if isinstance(raw, dict | list):
        return "a table" if isinstance(raw, dict) else "a list"
    if isinstance(raw, str):
        return repr(raw) if len(raw) <= 80 else f"a text of {len(raw):,} characters"
    return str(raw).lower()
