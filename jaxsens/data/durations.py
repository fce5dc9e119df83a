"""Durations written with colons or with units: 0:02:00, 2:00, 1-02:03:04, 1 day 02:03:04, 2m 30s and PT2M30S."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.cells import Column, flags
from jaxsens.data.dates import DAY
from jaxsens.data.numbers import plain_ascii

_AMOUNT = r"\d{1,12}(?:[.,]\d+)?"
_SIXTIETHS = r"[0-5]?\d(?:[.,]\d+)?"
_DAYS = r"(?P<d>\d{1,6})(?:-|\.| ?d(?:ays?)?,? ?)"
_THREE_FIELDS = rf"^(?:{_DAYS})?(?P<h>\d{{1,9}}):(?P<m>[0-5]?\d):(?P<s>{_SIXTIETHS})$"
_DAYS_AND_TWO_FIELDS = rf"^{_DAYS}(?P<h>\d\d?):(?P<m>[0-5]\d)$"
_TWO_FIELDS = r"^(?P<m>\d{0,9}):(?P<s>[0-5]\d(?:[.,]\d+)?)$"
_WITH_UNITS = (
    rf"^(?:(?P<d>{_AMOUNT}) ?d(?:ays?)?,? ?)?(?:(?P<h>{_AMOUNT}) ?h(?:(?:ou)?rs?)?,? ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?m(?:in(?:ute)?s?)?,? ?)?(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?$"
)
_ISO_8601 = rf"^p(?:(?P<d>{_AMOUNT})d)?(?:t(?:(?P<h>{_AMOUNT})h)?(?:(?P<m>{_AMOUNT})m)?(?:(?P<s>{_AMOUNT})s)?)?$"
_ZERO = r"^(?P<s>0+)$"  # needs no unit
_FIELD_SECONDS = {"d": DAY, "h": 3600, "m": 60, "s": 1}


class Durations(NamedTuple):
    seconds: np.ndarray  # NaN for an empty cell
    two_fields: np.ndarray  # a mask of the cells such as 2:00, which were read as minutes and seconds


def to_durations(column: Column, missing: Collection[str] = ()) -> Durations:
    """A column's durations in seconds. Plain numbers other than zero are refused, since they have no unit."""
    two_fields = np.zeros(len(column.cells), bool)
    if pa.types.is_duration(column.cells.type):
        return Durations(column.cells.to_pandas().dt.total_seconds().to_numpy(float, copy=True), two_fields)
    text = pc.ascii_lower(plain_ascii(column.text(missing)))
    sign = np.where(flags(pc.starts_with(text, "-")), -1.0, 1.0)
    text = pc.replace_substring_regex(text, "^-", "")
    seconds, rest = np.full(len(text), np.nan), np.flatnonzero(flags(pc.is_valid(text)))
    for pattern in (_THREE_FIELDS, _TWO_FIELDS, _DAYS_AND_TWO_FIELDS, _ZERO, _WITH_UNITS, _ISO_8601):
        parts = pc.extract_regex(text.take(rest), pattern)
        fits = flags(pc.is_valid(parts))
        seconds[rest[fits]] = _total(parts.drop_null())
        two_fields[rest[fits]] = pattern == _TWO_FIELDS
        if not len(rest := rest[~fits]):
            return Durations(sign * seconds, two_fields)
    raise column.error(rest[0], "is not a duration such as 0:02:00 or 1-02:03:04; correct it, or name it as missing")


def _total(parts: pa.ChunkedArray) -> np.ndarray:
    total = np.zeros(len(parts))
    for field in parts.type:
        digits = pc.replace_substring(pc.utf8_lpad(pc.struct_field(parts, field.name), 1, "0"), ",", ".")
        total += _FIELD_SECONDS[field.name] * np.asarray(pc.cast(digits, pa.float64()))
    return total
