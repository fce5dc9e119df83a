"""From a table with a row for each customer to their times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsens.data.layout import key
from jaxsens.data.tables import Table
from jaxsens.errors import InputError
from jaxsens.logs.capacity import turned_away
from jaxsens.logs.durations import read_with_durations
from jaxsens.logs.events import pivot_events
from jaxsens.logs.faults import MIN_CUSTOMERS, UNEXPLAINED, Fault, Ledger
from jaxsens.logs.format import SECONDS, Format
from jaxsens.logs.moments import Moments, codes, read_moments
from jaxsens.logs.selection import select
from jaxsens.logs.slurm import select_jobs

_TICKS = (60.0, 1.0, 0.1, 0.01, 0.001)


@dataclass(frozen=True, kw_only=True)
class Log:
    """Customers in order of group and then of arrival. Times are in `unit`, from the first arrival."""

    where: str
    arrival: np.ndarray
    wait: np.ndarray  # until service, or until giving up
    service: np.ndarray  # zero for those who were not served
    leave: np.ndarray
    served: np.ndarray
    blocked: np.ndarray  # turned away at `capacity`
    capacity: int | None
    group: np.ndarray | None  # counted from 0
    agent: np.ndarray | None  # likewise, and -1 for nobody
    wall: np.ndarray | None  # each arrival in local days since a midnight, where the log tells
    dated: bool  # whether `wall` counts from 1970-01-01, and so gives real dates
    unit: str
    tick: float  # the step of the log's clock; zero if too fine to see
    faults: dict[str, Fault]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def abandoned(self) -> np.ndarray:
        return np.asarray(~self.served & ~self.blocked)

    @property
    def fates(self) -> dict[str, np.ndarray]:
        """Masks of the unserved customers, under "abandoned" and "blocked". One that holds nobody is left out."""
        return {name: mask for name, mask in (("abandoned", self.abandoned), ("blocked", self.blocked)) if mask.any()}

    def served_within(self, wait: float) -> np.ndarray:
        return np.asarray(self.served & (self.wait <= wait + max(self.tick / 100, 1e-12 * wait)))


def read_log(table: Table, form: Format) -> Log:
    table, form = select_jobs(table, form)
    table, form = pivot_events(table, form)
    table = select(table, form)
    said, notes = list(table.warnings), list(table.notes)
    moments = (read_with_durations if form.wait or form.service else _read_times)(table, form, said, notes)
    times, unit, scale, wall, dated, _ = moments
    arrival, start, end = times[:3]
    # Minutes or days may have been worked out from a clock that counts seconds.
    served, tick = ~np.isnan(start), max(_tick(times, 1.0), _tick(times, SECONDS.get(unit, 1.0) / scale))

    # Two clocks that round separately can put a start a tick or two before its arrival.
    lasted = (end - start)[end > start]
    slack = 2 * tick if len(lasted) and tick <= 0.05 * lasted.mean() else 0.0
    slack = slack if form.tolerance is None else form.tolerance * scale
    early = (start < arrival) & (arrival - start <= slack + tick / 100)
    arrival = np.where(early, start, arrival)
    leave = np.where(served, end, times[3] if len(times) > 3 else np.nan)
    ledger = Ledger(table, said)
    ledger.leave_out_impossible(arrival, start, end, leave)

    unexplained = np.isnan(leave)
    leave = np.where(unexplained, arrival, leave)
    begin, group = np.where(served, start, leave), _groups(table, form, ledger.kept, moments)
    rows = _in_order(np.flatnonzero(ledger.kept), arrival, begin, group)
    blocked = np.zeros(len(arrival), bool)
    at_once = ~served & (leave == arrival) & ~(unexplained & form.lists_pending)
    capacity, blocked[rows] = turned_away(
        arrival[rows], leave[rows], at_once[rows], None if group is None else group[rows]
    )
    if capacity is not None:
        notes.append(f"{blocked.sum():,} customers found {capacity:,} present and left at once: they were turned away.")
    ledger.record(
        UNEXPLAINED,
        unexplained & ~blocked,
        "Left out: {} with neither service nor a time of giving up ({}). Every result, the arrival rate too, "
        "describes the other customers only."
        + " If they gave up, name the column that says when (--gave-up)."
        * (not form.gave_up),
        left_out=True,
    )
    if len(rows := rows[ledger.kept[rows]]) < MIN_CUSTOMERS:
        raise InputError(f"{table.where} has {len(rows)} usable rows; at least {MIN_CUSTOMERS} are needed.")
    ledger.record(
        "start just before the arrival",
        early,
        f"Service starts up to {slack / scale:.3g} {unit} before the arrival in {{}} ({{}}). That was put down to "
        "rounding, and the wait taken as zero.",
        left_out=False,
    )
    ledger.point_out_long_stays(leave - arrival)

    arrival, begin, leave, origin = arrival[rows], begin[rows], leave[rows], arrival[rows].min()
    if (leave > begin).sum() < MIN_CUSTOMERS or arrival.max() == origin:
        raise InputError(
            f"{table.where} needs at least {MIN_CUSTOMERS} customers with some service time, not all arriving at once."
        )
    return Log(
        where=table.where,
        arrival=(arrival - origin) / scale,
        wait=(begin - arrival) / scale,
        service=(leave - begin) / scale,
        leave=(leave - origin) / scale,
        served=served[rows],
        blocked=blocked[rows],
        capacity=capacity,
        group=None if group is None else np.unique(group[rows], return_inverse=True)[1],
        agent=None if form.agent is None else codes(table.column(form.agent))[rows],
        wall=None if wall is None else wall[rows],
        dated=dated,
        unit=unit,
        tick=tick / scale,
        faults=ledger.faults,
        warnings=tuple(said),
        notes=tuple(notes),
    )


def _read_times(table: Table, form: Format, said: list[str], notes: list[str]) -> Moments:
    names = [form.arrival, form.start, form.end, *([form.gave_up] if form.gave_up else [])]
    columns = [table.column(name) for name in names]
    if len({column.name for column in columns[:3]}) < 3:
        raise InputError("the arrival, start and end must be three different columns.")
    return read_moments(columns, form, said, notes)


def _tick(times: Sequence[np.ndarray], stretch: float) -> float:
    some = np.concatenate([values[:: len(values) // 2000 + 1] for values in times])
    some = stretch * some[~np.isnan(some)]
    fitting = (tick for tick in _TICKS if (abs(some / tick - np.round(some / tick)) < 2e-3 * min(1, 0.01 / tick)).all())
    return next(fitting, 0.0) / stretch


def _groups(table: Table, form: Format, kept: np.ndarray, moments: Moments) -> np.ndarray | None:
    if form.group is None:
        return None
    if key(form.group) == "day" and not table.has("day") and moments.wall is not None:
        return np.unique(np.floor(moments.wall), return_inverse=True)[1]
    column = table.column(form.group)
    if (unnamed := ((group := codes(column)) < 0) & kept).any():
        raise column.error(int(unnamed.argmax()), "names no group; fill it in")
    return group


def _in_order(rows: np.ndarray, arrival: np.ndarray, begin: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """`rows` sorted by group and then by arrival. Ties in arrival go by the start of service."""
    order = np.argsort(arrival[rows], kind="stable")
    if (np.diff(arrival[rows][order]) == 0).any():
        order = np.lexsort((begin[rows], arrival[rows]))
    return np.asarray(rows[order if group is None else order[np.argsort(group[rows][order], kind="stable")]])
