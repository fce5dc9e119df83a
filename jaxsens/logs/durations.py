"""Logs that say how long a customer waited or was served, in place of when."""

import contextlib
import re

import numpy as np
import pyarrow.compute as pc

from jaxsens.data.dates import DAY
from jaxsens.data.durations import to_durations
from jaxsens.data.layout import key
from jaxsens.data.numbers import to_numbers
from jaxsens.data.tables import Column, Table, flags
from jaxsens.data.times import to_times
from jaxsens.errors import InputError
from jaxsens.logs.format import SECONDS, Format
from jaxsens.logs.moments import Moments, holds_numbers, read_moments

_TIMES: tuple[str, ...] = ("arrival", "start", "end")
# How a column's name ends if it states a unit. Asterisk writes billsec, and Slurm ElapsedRaw.
_NAMED_UNITS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|billsec|elapsed raw|elapsedraw|planned raw|plannedraw",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}


def read_with_durations(table: Table, form: Format, said: list[str], notes: list[str]) -> Moments:
    """The arrival, start, end and time of giving up, from the times and durations that the log has."""
    roles = _time_roles(table, form)
    columns = {role: table.column(getattr(form, role)) for role in roles}
    spans = {role: table.column(name) for role, name in (("wait", form.wait), ("service", form.service)) if name}
    if len({column.index for column in (columns | spans).values()}) < 3:
        *others, last = columns | spans
        raise InputError(f"the {', '.join(others)} and {last} must be three different columns.")
    anchor = columns[roles[0]]
    if form.gave_up and key(form.gave_up) != key(form.wait or ""):
        gave_up = table.column(form.gave_up)
        (spans if form.wait and _holds_durations(gave_up, anchor, form) else columns)["gave_up"] = gave_up
    moments = read_moments(list(columns.values()), form, said, notes)
    times = dict(zip(columns, moments.times, strict=True))
    # Clock times are on an axis of seconds. Plain numbers are in their own unit, which may be unknown.
    axis = SECONDS[moments.unit] / moments.scale if moments.unit in SECONDS else None
    if axis is None and len({_stated_unit(column) for column in (columns | spans).values()} - {None}) > 1:
        raise InputError(
            f"{table.where}: the columns' names suggest different units. State that of the times (--unit)."
        )
    lasted = {role: _read(column, form, axis, moments.plain, said, notes) for role, column in spans.items()}

    arrival, start, end = _fill_in(times, lasted)
    notes.append(_how(columns, spans))
    unserved = _unserved(table, form, lasted, end == start, said)
    left = times.get("gave_up", arrival + lasted.get("gave_up", np.nan))
    if "gave_up" in spans:
        notes.append(f"Column {spans['gave_up'].name!r} was read as the time from arrival to giving up.")
    if (waited := unserved & ~np.isnan(start) & np.isnan(left)).any():
        left = np.where(waited, start, left)
        notes.append(f"{waited.sum():,} of the customers have a wait but no service, and were taken to have given up.")
    start, end = np.where(unserved, np.nan, start), np.where(unserved, np.nan, end)
    wall = None if moments.wall is None else moments.wall + (arrival - moments.times[0]) * (axis or 0) / DAY
    return moments._replace(times=[arrival, start, end, left], wall=wall)


def _time_roles(table: Table, form: Format) -> list[str]:
    """Which of the arrival, start and end are read. Each duration ties two together, and one of those is enough."""
    if form.wait and form.service:
        tied, durations = _TIMES, "wait and service"
    else:
        tied, durations = (_TIMES[:2], "wait") if form.wait else (_TIMES[1:], "service")
    named = [role for role in tied if role in form.named]
    if len(named) > 1:
        raise InputError(
            f"{' and '.join(named)} cannot {'both' if len(named) == 2 else 'all'} be named beside {durations}, since "
            f"one follows from another. Name one of them, or leave out {durations}."
        )
    chosen = (named or [role for role in tied if table.has(getattr(form, role))] or tied)[0]
    return [role for role in _TIMES if role == chosen or role not in tied]


def _fill_in(times: dict[str, np.ndarray], lasted: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if "start" in times:
        start = times["start"]
    elif "arrival" in times and "wait" in lasted:
        start = times["arrival"] + lasted["wait"]
    else:  # a wait with no service ends with the call
        start = times["end"] - (np.nan_to_num(lasted["service"]) if "wait" in lasted else lasted["service"])
    arrival = times["arrival"] if "arrival" in times else start - lasted["wait"]
    if "end" in times:
        end = times["end"]
    else:  # a service with no start gets an end all the same, so that its row is reported for what it lacks
        end = np.where(np.isnan(start) & (lasted["service"] > 0), arrival, start) + lasted["service"]
    # A sum that is off in its last bit must not put the start before the arrival or after the end.
    for bound in (arrival, end):
        start = np.where(abs(start - bound) <= 4 * np.spacing(np.fmax(abs(arrival), abs(end))), bound, start)
    return arrival, start, end


def _unserved(
    table: Table, form: Format, lasted: dict[str, np.ndarray], instant: np.ndarray, said: list[str]
) -> np.ndarray:
    """A mask of the rows whose wait led to no service. `instant` marks those whose service lasts no time."""
    empty = np.isnan(lasted["service"]) if form.wait and form.service else np.zeros(len(instant), bool)
    if any(map(_is_zero, form.missing)):
        return np.asarray(empty | instant)
    if len(rows := np.flatnonzero(instant & ~empty)):
        said.append(
            f"The service lasts no time in {len(rows):,} of the rows ({table.places(rows)}). They were counted as "
            "served; if those customers gave up, pass --missing 0."
        )
    return np.asarray(empty)


def _how(columns: dict[str, Column], spans: dict[str, Column]) -> str:
    used = [f"{role} {column.name!r}" for role, column in (columns | spans).items() if role != "gave_up"]
    return f"The times were worked out from the {used[0]}, the {used[1]} and the {used[2]}."


def _holds_durations(column: Column, anchor: Column, form: Format) -> bool:
    """Whether the column for giving up says how long, not when: as times, most would precede the row's other time."""
    if column.index == anchor.index or not len(column.text(form.missing).drop_null()):
        return False
    numbers = holds_numbers(column, form.missing)
    if numbers != holds_numbers(anchor, form.missing):
        return True
    if numbers:
        left, came = to_numbers([column, anchor], form.decimal, form.missing)
    else:
        try:
            to_durations(column, form.missing)
        except InputError:
            return False
        times = to_times(anchor, form.date_order, form.missing)
        came = (times.seconds + (0.0 if times.offset is None else times.offset)) % DAY
        try:
            left = to_times(column, form.date_order, form.missing).seconds
        except InputError:
            return True
    return bool((left < came).sum() > (left >= came).sum())


def _is_zero(word: str) -> bool:
    return re.fullmatch(r"0[0:.,]*", word.strip()) is not None


def _read(
    column: Column, form: Format, axis: float | None, plain_times: bool, said: list[str], notes: list[str]
) -> np.ndarray:
    """A column's durations on the time axis, one step of which is `axis` seconds."""
    missing = [word for word in form.missing if not _is_zero(word)]  # a wait of zero did happen
    if not len(column.text(missing).drop_null()):
        raise InputError(f"{column.table.where}: the column {column.name!r} is empty.")
    spelled = column.is_text and flags(pc.match_substring(column.text(missing), ":")).any()
    if holds_numbers(column, missing) and not spelled:
        values = to_numbers([column], form.decimal, missing)[0]
        for word in missing:
            with contextlib.suppress(ValueError):
                values[values == float(word)] = np.nan
        if not np.nan_to_num(values).any():
            return values
        if (unit := _unit_of_numbers(column, form, plain_times, said, notes)) is None:
            return values
        seconds = values * SECONDS[unit]
    else:
        seconds = _spelled_seconds(column, form, missing, notes)
    if axis is None:
        raise InputError(
            f"{column.table.where}: the times are plain numbers, so the durations in {column.name!r} cannot be added "
            "to them. State the unit of the times (--unit)."
        )
    return np.asarray(seconds / axis)


def _unit_of_numbers(column: Column, form: Format, plain_times: bool, said: list[str], notes: list[str]) -> str | None:
    """What a column of plain numbers counts. None if it is the unit of the times, which are plain numbers too."""
    if form.duration_unit:
        return form.duration_unit
    read, remedy = f"The numbers in {column.name!r} were read in", "If that is wrong, pass --duration-unit."
    if (stated := _stated_unit(column)) and (form.unit or not plain_times):
        notes.append(f"{read} {stated}, as the column's heading suggests. {remedy}")
        return stated
    if plain_times:
        notes.append(f"{read} the unit of the times. {remedy}")
        return None
    if form.unit is None:
        raise InputError(
            f"{column.table.where}: the durations in {column.name!r} are plain numbers. Say what they count, such as "
            "seconds with --duration-unit s."
        )
    # Most systems log seconds, and a unit may have been given only for the results.
    (notes if form.unit == "s" else said).append(f"{read} {form.unit}, the unit of the results. {remedy}")
    return form.unit


def _headings(column: Column) -> list[str]:
    """The column's name, and any labels below it, such as a row of units."""
    labels = [row[column.index] for row in column.table.headings if column.index < len(row)]
    return labels[labels.index(column.name) :] if column.name in labels else [column.name]


def _stated_unit(column: Column) -> str | None:
    for heading in _headings(column):
        words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))).lower()
        for unit, ending in _NAMED_UNITS.items():
            if re.search(rf"(^| )({ending})$", words):
                return unit
    return None


def _spelled_seconds(column: Column, form: Format, missing: list[str], notes: list[str]) -> np.ndarray:
    seconds, two_fields = to_durations(column, missing)
    if not (unclear := two_fields & (seconds != 0)).any():
        return seconds
    if form.duration_unit not in (None, "s", "min"):
        problem = "is minutes and seconds (--duration-unit s) or hours and minutes (--duration-unit min)"
        raise column.error(int(unclear.argmax()), f"{problem}, not {form.duration_unit}")
    headed = any(re.search(r"\bhh?:mm\b(?!:)", heading, re.IGNORECASE) for heading in _headings(column))
    in_hours = form.duration_unit == "min" or (form.duration_unit is None and headed)
    if form.duration_unit is None:
        readings = ("hours and minutes", "minutes and seconds")
        taken, other = readings if in_hours else readings[::-1]
        notes.append(
            f"In {column.name!r}, durations such as {column.cells[int(unclear.argmax())]} were read as {taken}. For "
            f"{other}, pass --duration-unit {'s' if in_hours else 'min'}."
        )
    return np.where(two_fields & in_hours, 60 * seconds, seconds)
