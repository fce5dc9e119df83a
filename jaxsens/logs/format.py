"""Which of a log's columns hold what, and how they are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxsens.data.dates import DAY

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}
PLAIN_UNIT = "time unit"
NOT_YET = "Unknown"  # Slurm's word for a time that has not come


@dataclass(frozen=True, kw_only=True)
class Format:
    arrival: str
    start: str
    end: str
    named: frozenset[str]  # those of "arrival", "start" and "end" that the caller gave; the others hold defaults
    wait: str | None
    service: str | None
    gave_up: str | None
    date: str | None
    group: str | None
    agent: str | None
    case: str | None
    where: Mapping[str, Sequence[str]]
    missing: Sequence[str]
    unit: str | None
    duration_unit: str | None
    clock: bool | None
    tolerance: float | None
    date_order: str | None
    decimal: str | None
    lists_pending: bool = False  # whether one with only an arrival is still waiting, and so was not turned away
