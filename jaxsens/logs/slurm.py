"""The output of Slurm's `sacct`, which lists each job's steps below it as if they were jobs."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsens.data.layout import key
from jaxsens.data.tables import Column, Table, flags
from jaxsens.errors import InputError
from jaxsens.logs.format import NOT_YET, Format

_ID_NAMES = ("jobid", "jobidraw")
# 12, 12_3, 12_[4-9%2] or 12+0, and then any step. A narrow column cuts a step's name short with a plus.
_ID = r"^(?P<job>\d+(?:_\d+|_\[.*|\+\d+)?)(?:\.(?P<step>\d+(?:\+\d+)?|batch|extern|interactive|[a-z]*\+))?$"
_UNFINISHED = "^(PENDING|RUNNING|SUSPENDED|PD|R|S)$"
_SEEN = 2000  # cells of a column that is not named as an id


def select_jobs(table: Table, form: Format) -> tuple[Table, Format]:
    """Leave out job steps, and read Slurm's own columns as it means them. Other logs are returned as they are."""
    table = _without_steps(table)
    has_id = any(map(table.has, _ID_NAMES))
    if not table.has("Submit") or not (has_id or table.separator == "|"):
        return table, replace(form, lists_pending=_says_not_yet(table, form.start))
    form = replace(form, lists_pending=True)
    if not has_id:
        table = _warn_of_hidden_steps(table)
    from_wait = form.wait and ("start" in form.named or (form.service and "end" in form.named))
    if not ("arrival" in form.named or table.has(form.arrival) or from_wait):
        form = replace(form, arrival=table.column("Submit").name)
        table = table.noting(f"A job arrives at its {form.arrival!r} time, unless --arrival names another column.")
    if form.wait or form.service:
        table = _without_unfinished(table)
    return _mark_never_started(table, form), form


def _says_not_yet(table: Table, name: str) -> bool:
    if not (table.has(name) and (column := table.column(name)).is_text):
        return False
    return bool(flags(pc.equal(column.cells, NOT_YET)).any())


def _without_steps(table: Table) -> Table:
    named = [column for column in table.columns if key(column.name) in _ID_NAMES]
    for column in named or filter(_could_hold_steps, table.columns):
        if (steps := _steps(column)).any():
            if steps.all():
                raise InputError(f"{table.where} holds only Slurm's job steps; list the jobs with sacct -X.")
            return table.keeping(~steps).noting(
                f"Left out {steps.sum():,} job steps, such as {column.cells[int(steps.argmax())]} "
                f"({table.places(np.flatnonzero(steps))}): they are parts of jobs, and did not queue."
            )
    return table


def _could_hold_steps(column: Column) -> bool:
    """Whether a column that is not named JobID holds Slurm's ids, as in the output of `sacct --noheader`."""
    if not column.is_text:
        return False
    seen, table = column.cells[:_SEEN], column.table
    step = r"\.(batch|extern|0)$" if table.numbered and table.separator == "|" else r"\.(batch|extern)$"
    return bool(flags(pc.match_substring_regex(seen, step)).any() and flags(pc.match_substring_regex(seen, _ID)).all())


def _steps(column: Column) -> np.ndarray:
    """A mask of the rows that are job steps. An id such as 12.1 is one only if the log shows that it is no decimal."""
    parts = pc.extract_regex(pc.cast(column.cells, pa.string()), _ID)
    job, step = (pc.fill_null(pc.struct_field(parts, name), "") for name in ("job", "step"))
    dotted = flags(pc.not_equal(step, ""))
    if flags(pc.match_substring_regex(step, "^[a-z]")).any():
        return dotted
    at_once = _same(column.table, "Submit", "Start")  # Slurm gives a step its start as its time of submission
    # pandas and spreadsheets read ids as numbers, which turns step 12.0 into a second job 12.
    if column.table.separator is None and not pa.types.is_integer(column.cells.type):
        repeats = np.ones(len(dotted), bool)
        repeats[np.unique(np.asarray(pc.index_in(job, pc.unique(job))), return_index=True)[1]] = False
        dotted = dotted | (repeats & at_once & flags(pc.is_valid(parts)))
    below_job = dotted & flags(pc.is_in(job, pc.unique(job.filter(pa.array(~dotted)))))
    if below_job.sum() <= dotted.sum() / 2:
        return np.zeros(len(dotted), bool)
    # Slurm counts each job's steps from 0.
    from_zero = flags(pc.is_in(job, pc.unique(job.filter(pc.equal(step, "0")))))
    return np.asarray(dotted & ((from_zero | at_once)[below_job].mean() > 0.9))


def _same(table: Table, first: str, second: str) -> np.ndarray:
    """A mask of the rows in which both columns hold the same time; all False if either is absent."""
    if not (table.has(first) and table.has(second)):
        return np.zeros(len(table.lines), bool)
    return flags(pc.equal(table.column(first).text([NOT_YET]), table.column(second).text([NOT_YET])))


def _in_state(table: Table, pattern: str) -> np.ndarray:
    if not table.has("State"):
        return np.zeros(len(table.lines), bool)
    return flags(pc.match_substring_regex(table.column("State").text(), pattern, ignore_case=True))


def _warn_of_hidden_steps(table: Table) -> Table:
    """Without ids, a step shows only in being submitted and started at the start of the row above."""
    if not table.has("Start"):
        return table
    start = table.column("Start").text([NOT_YET])
    likely = _same(table, "Submit", "Start") & np.r_[False, flags(pc.equal(start[1:], start[:-1]))]
    if likely.mean() < 0.1:
        return table
    return table.warning(
        f"{likely.sum():,} rows look like Slurm's job steps ({table.places(np.flatnonzero(likely))}), but there is no "
        "JobID column to tell. They were counted as jobs, which shortens the wait: run sacct with -X, or with JobID."
    )


def _without_unfinished(table: Table) -> Table:
    """Leave out pending and running jobs, whose durations say only how long they have lasted so far."""
    unfinished = _in_state(table, _UNFINISHED)
    if table.has("End"):
        unfinished = unfinished | flags(pc.is_null(table.column("End").text([NOT_YET])))
    if not unfinished.any():
        return table
    if unfinished.all():
        raise InputError(f"{table.where} has no job that has ended.")
    return table.keeping(~unfinished).warning(
        f"Left out: {unfinished.sum():,} of the jobs, which had not ended ({table.places(np.flatnonzero(unfinished))})."
    )


def _mark_never_started(table: Table, form: Format) -> Table:
    """Empty the start of jobs that were cancelled in the queue. Older versions of Slurm give their end as the start."""
    if not (table.has("Start") and table.has("End")) or form.wait:
        return table
    start, end = table.column("Start"), table.column("End")
    cancelled = _same(table, "Start", "End") & _in_state(table, "^CA")
    if cancelled.any():
        cells = list(table.cells)
        cells[start.index] = pc.if_else(pa.array(cancelled), None, start.cells)
        table = replace(table, cells=tuple(cells)).noting(
            f"{cancelled.sum():,} of the jobs were cancelled at the moment of their start "
            f"({table.places(np.flatnonzero(cancelled))}), and were taken never to have started."
        )
    unstarted = cancelled | flags(pc.and_(pc.is_null(start.text([NOT_YET])), pc.is_valid(end.text([NOT_YET]))))
    if unstarted.any() and not form.gave_up:
        table = table.noting(f"To count jobs that ended before they started as giving up, pass --gave-up {end.name}.")
    return table
