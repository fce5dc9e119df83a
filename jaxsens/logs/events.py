"""From an event log, with a row for each event, to a table with a row for each activity instance."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import key, listed
from jaxsens.data.tables import Column, Table, flags
from jaxsens.errors import InputError, unknown_name
from jaxsens.logs.faults import MAX_IMPOSSIBLE
from jaxsens.logs.format import Format
from jaxsens.logs.lifecycle import Step, pair_events
from jaxsens.logs.moments import read_moments
from jaxsens.logs.selection import check_own_dates, previous_ends, rows_asked_for

# The names of the XES standard come first, then those of common exports.
_CASE = ("case:concept:name", "case concept:name", "case id", "case")
_ACTIVITY = ("concept:name", "event concept:name", "activity", "activity name", "activity id")
_INSTANCE = ("concept:instance", "activity instance", "activity instance id")
_TRANSITION = ("lifecycle:transition", "event lifecycle:transition", "lifecycle", "lifecycle id", "transition")
_TIME = ("time:timestamp", "event time:timestamp", "timestamp", "complete timestamp", "time")
EVENT_NAMES = (_CASE[0], _TRANSITION[0], *_TIME[:3])

_STEPS = {
    Step.ARRIVE: ("schedule", "scheduled"),
    Step.START: ("start", "started"),
    Step.COMPLETE: ("complete", "completed"),
    Step.WITHDRAW: ("withdraw", "withdrawn", "autoskip", "manualskip"),
    Step.ABORT: ("ate_abort", "abort_activity", "abort", "aborted"),
    Step.ABORT_CASE: ("pi_abort", "abort_case"),
}
_UNUSED = -1
_NEEDS_STARTS = "A wait and a service time can be told apart only with an event for the start of each service"


def pivot_events(table: Table, form: Format) -> tuple[Table, Format]:
    """A row for each activity instance of an event log, and the format of that table. Other logs stay as they are."""
    stamps, transitions = _find(table, _TIME), _find(table, _TRANSITION)
    if stamps is None or form.wait or form.service or (table.has(form.start) and table.has(form.end)):
        return table, form
    if transitions is None:
        if key(stamps.name) == _TIME[0] and not form.named:
            raise InputError(
                f"{table.where} is an event log with no {_TRANSITION[0]!r}, so each event only marks an end. "
                f"{_NEEDS_STARTS}. If other columns hold those times, name them (--start, --end)."
            )
        return table, form
    if any(table.has(getattr(form, role)) for role in form.named):
        return table, form  # the times are columns, and one is misspelt

    case, activity = _case_column(table, form), _find(table, _ACTIVITY)
    check_own_dates(stamps, form)
    times, steps = read_moments([stamps], form, [], []).times[0], _steps(transitions, form)
    if not (steps == Step.START).any():
        raise _no_starts(f"{table.where} has", transitions.cells)
    table = _account_for_unused(table, transitions, steps, times)
    if not len(used := np.flatnonzero((steps != _UNUSED) & ~np.isnan(times))):
        raise InputError(f"{table.where}: the column {stamps.name!r} holds no times.")
    labels = [_labels(column) for column in (case, activity, _find(table, _INSTANCE)) if column is not None]
    owners = np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
    paired = [(i.arrival, i.start, i.end, i.aborted, i.guessed) for i in pair_events(used, owners, steps, times)]
    events = np.array(paired, np.int64)
    first = np.where(events[:, :3] < 0, len(times), events[:, :3]).min(axis=1)
    arrival, start, end, aborted, guessed = events[np.argsort(first, kind="stable")].T
    first, started = np.sort(first), start >= 0

    padded = np.r_[times, np.nan]  # so that a missing event, -1, has no time
    before = previous_ends(labels[0][first], np.where(started, padded[start], padded[end]), padded[end])
    follows = (arrival < 0) & started & (before >= 0)
    gave_up = (aborted == 1) & ~started
    rows = {
        "arrival": np.where(follows, end[before], arrival),
        "start": start,
        "end": np.where(gave_up, -1, end),
        "gave_up": np.where(gave_up, end, -1),
    }
    attributes = [column for column in table.columns if column.index not in (stamps.index, transitions.index)]
    names = {role: f"{stamps.name} ({role})" for role in rows}
    table = replace(
        table,
        names=(*(column.name for column in attributes), *names.values()),
        cells=(
            *(pc.coalesce(*(_take(column, at) for at in (start, end, arrival))) for column in attributes),
            *(_take(stamps, at) for at in rows.values()),
        ),
        lines=table.lines[first],
        headings=(),
    ).noting(f"The {len(used):,} events were paired into {len(first):,} activity instances, each counted as a row.")
    form = replace(form, arrival=names["arrival"], start=names["start"], end=names["end"], gave_up=names["gave_up"])
    form = replace(form, case=None, lists_pending=True)

    asked = rows_asked_for(table, form)
    table, idle = _choose_activity(table, form, None if activity is None else activity.name, asked, started)
    chosen = asked & ~idle
    if (lacking := (rows["arrival"] < 0)[chosen & started].mean()) > MAX_IMPOSSIBLE:
        raise InputError(
            f"{table.where}: {lacking:.0%} of the starts follow neither a 'schedule' event nor another activity of "
            "their case, so their waits are unknown. If another transition marks the arrival, name it (--arrival)."
        )
    table = _describe(table, chosen & follows, chosen & started & (aborted == 1), chosen & (guessed == 1))
    return table.keeping(~idle), form


def _find(table: Table, names: tuple[str, ...]) -> Column | None:
    return next((table.column(name) for name in names if table.has(name)), None)


def _case_column(table: Table, form: Format) -> Column:
    column = table.column(form.case) if form.case else _find(table, _CASE)
    if column is None:
        raise InputError(f"{table.where} has a row for each event; name the column that ties them together (--case).")
    if (unnamed := flags(pc.equal(_spelled(column.cells), ""))).any():
        raise column.error(int(unnamed.argmax()), "names no case; fill it in")
    return column


def _spelled(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells as text. Words such as "NA" are kept, since a case may be called that."""
    return pc.fill_null(pc.cast(cells, pa.string()), "")


def _labels(column: Column) -> np.ndarray:
    text = _spelled(column.cells)
    return np.asarray(pc.index_in(text, pc.unique(text)), np.int64)


def _take(column: Column, rows: np.ndarray) -> pa.ChunkedArray:
    """The cells at `rows`; null where they are empty, or the row is -1."""
    cells = column.cells.take(pa.array(rows, mask=rows < 0))
    return pc.if_else(pc.equal(cells, ""), None, cells) if column.is_text else cells


def _steps(transitions: Column, form: Format) -> np.ndarray:
    """Each event's `Step`. The options that name columns of times in other logs name transitions here."""
    present = pc.unique(_spelled(transitions.cells)).to_pylist()
    meanings = {key(word): step for step, words in _STEPS.items() for word in words}
    roles = {"arrival": Step.ARRIVE, "start": Step.START, "end": Step.COMPLETE}
    named = {step: getattr(form, role) for role, step in roles.items() if role in form.named}
    meanings = {word: step for word, step in meanings.items() if step not in named}
    named |= {Step.WITHDRAW: form.gave_up} if form.gave_up else {}
    for step, word in named.items():
        if key(word) not in map(key, present):
            raise InputError(f"{transitions.table.where}: {unknown_name('transition', word, present)}")
        meanings[key(word)] = step
    if len({key(word) for word in named.values()}) < len(named):
        raise InputError("the arrival, start, end and giving up must be different transitions.")
    return np.array([meanings.get(key(word), _UNUSED) for word in present], np.int64)[_labels(transitions)]


def _distinct(cells: pa.ChunkedArray, most: int = 8) -> str:
    return listed(map(repr, pc.unique(_spelled(cells)).to_pylist()), most=most)


def _no_starts(subject: str, transitions: pa.ChunkedArray) -> InputError:
    return InputError(
        f"{subject} no 'start' events, only {_distinct(transitions)}. {_NEEDS_STARTS}. If another transition marks "
        "that, name it (--start)."
    )


def _account_for_unused(table: Table, transitions: Column, steps: np.ndarray, times: np.ndarray) -> Table:
    if (unused := steps == _UNUSED).any():
        table = table.noting(
            f"Left out {unused.sum():,} of the events, for transitions that neither begin nor end a wait or a service: "
            f"{_distinct(transitions.cells.filter(pa.array(unused)))}. A service includes any time for which it was "
            "suspended. To use such a transition, name it with --arrival, --start, --end or --gave-up."
        )
    if len(untimed := np.flatnonzero(~unused & np.isnan(times))):
        table = table.warning(
            f"Left out: {len(untimed):,} of the events, which have no time ({table.places(untimed)})."
        )
    return table


def _choose_activity(
    table: Table, form: Format, name: str | None, asked: np.ndarray, started: np.ndarray
) -> tuple[Table, np.ndarray]:
    """Refuse to mix activities unasked. Return the table, and a mask of the rows whose activities never start."""
    if not (asked & started).any():
        raise InputError(f"{table.where} has no 'start' events among the rows that were asked for. {_NEEDS_STARTS}.")
    if name is None:
        return table, np.zeros(len(asked), bool)
    column = table.column(name)
    labels = _labels(column)
    served = np.unique(labels[asked & started])
    if len(served) > 1 and key(name) not in map(key, [*form.where, form.group or ""]):
        cells = column.cells.filter(pa.array(asked & started))
        raise InputError(
            f"{table.where} holds several activities, each of which may be a queue of its own: {_distinct(cells, 20)}. "
            f'Choose one with --where "{name}={cells[0]}". Repeat that for activities that share their servers.'
        )
    if (idle := asked & ~np.isin(labels, served)).any():
        table = table.noting(
            f"Left out {idle.sum():,} instances of activities that have no 'start' events: "
            f"{_distinct(column.cells.filter(pa.array(idle)))}."
        )
    return table, idle


def _describe(table: Table, follows: np.ndarray, cut_short: np.ndarray, guessed: np.ndarray) -> Table:
    """Say what was assumed of the instances in each mask."""

    def instances(mask: np.ndarray) -> str:
        return f"{mask.sum():,} of the instances ({table.places(np.flatnonzero(mask))})"

    if follows.any():
        table = table.noting(
            f"With no event for their arrival, {instances(follows)} were taken to arrive when the activity before "
            "them in their case ended."
        )
    if cut_short.any():
        table = table.noting(f"Aborted after their start, {instances(cut_short)} count as served until then.")
    if guessed.any():
        table = table.warning(
            f"An activity is open twice at once in a case, so the events of {instances(guessed)} were paired by their "
            f"order, which may be wrong. A column {_INSTANCE[0]!r} would settle it."
        )
    return table
