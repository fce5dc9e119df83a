"""What the reader assumed about a file, in sentences that every result repeats."""

from collections.abc import Iterable
from dataclasses import dataclass, field

_NAMED = 6


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def some(names: Iterable[str]) -> str:
    """The first few names and a count of the rest, as in "a, b and 12 more"."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:_NAMED]) + (f" and {len(distinct) - _NAMED:,} more" if len(distinct) > _NAMED else "")
