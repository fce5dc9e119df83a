"""The config of a queue with servers by the hour or the shift, and an [optimize] table that minimises agent-hours.

One path simulates one day of each kind (such as a weekday, then a Saturday).
"""

import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsens.fitting.shifts import Shifts, stretches
from jaxsens.fitting.text import TARGET, Parts, array, comment, number, short_wait
from jaxsens.logs.reading import Log
from jaxsens.logs.roster import FEWEST_ARRIVALS, Roster

MAX_SERVERS = 10_000
_UNROSTERED = f"An hour of under {FEWEST_ARRIVALS} arrivals has no count of its own, and keeps that of the hour before."


class _Agents(NamedTuple):
    """The parameter `agents`. Each list and array has an entry for each of its elements."""

    labels: list[str]
    kinds: np.ndarray  # of day
    hours: np.ndarray  # that one agent works
    least: int
    parameter: list[str]  # lines of TOML
    servers: list[str]  # the same, of [model.servers]


def _by_hour(roster: Roster, counts: np.ndarray) -> _Agents:
    lines, kinds = [], roster.slots // 24
    for kind in np.unique(kinds):
        slots = roster.slots[kinds == kind]
        span = f"{roster.days.label(slots[0])} to {slots[-1] % 24 + 1:02}:00"
        lines.append(f"  {', '.join(map(str, counts[kinds == kind]))},  # {span}")
    about = "# The servers effectively at work in each hour: those on a break or in other work do not count."
    servers = [f"every = {_time(roster.hour)}", "counts = " + array(f'"agents[{i}]"' for i in _staffed_by(roster))]
    return _Agents(roster.labels, kinds, np.ones(len(kinds), int), 1, [about, "agents = [", *lines, "]"], servers)


def _by_shift(roster: Roster, counts: np.ndarray, shifts: Shifts) -> _Agents:
    at_work, hour = shifts.covers[_staffed_by(roster)], roster.hour
    worked = [(i, *stretch) for i, flags in enumerate(at_work.T) for stretch in stretches(flags)]
    about = "# The servers effectively at work on each shift, which [labels] names. Those on a break do not count."
    servers = [
        f"repeat = {_time(len(at_work) * hour)}",
        "shifts = " + array(_times([start * hour, end * hour]) for _, start, end in worked),
        "counts = " + array(f'"agents[{i}]"' for i, _, _ in worked),
    ]
    parameter = [about, "agents = " + array(map(str, counts))]
    return _Agents(shifts.labels(roster), shifts.starts // 24, shifts.hours, 0, parameter, servers)


def _staffed_by(roster: Roster) -> np.ndarray:
    """For each hour of a path, the place of the rostered slot whose staff it has."""
    return (np.searchsorted(roster.slots, np.arange(len(roster.days.arrivals)), "right") - 1) % len(roster.slots)


def _agent_hours(agents: _Agents, days_a_week: np.ndarray) -> str:
    """The TOML of the measure `staff`."""
    costs = agents.hours * (days_a_week[agents.kinds] if len(days_a_week) > 1 else 1)
    groups = [np.flatnonzero(costs == cost) for cost in dict.fromkeys(costs.tolist())]
    sums = ["sum(agents)"] if len(groups) == 1 else [f"({' + '.join(f'agents[{i}]' for i in x)})" for x in groups]
    terms = [total if costs[x[0]] == 1 else f"{costs[x[0]]} * {total}" for x, total in zip(groups, sums, strict=True)]
    return (
        f'# Agent-hours a {"week" if len(days_a_week) > 1 else "day"}.\nstaff = {{ derived = "{" + ".join(terms)}" }}'
    )


def with_roster(
    log: Log, roster: Roster, counts: np.ndarray, within: float | None, shifts: Shifts | None = None
) -> Parts:
    """`counts` are by rostered hour, or by shift where there are `shifts`."""
    days, hour, slots = roster.days, roster.hour, roster.slots
    kinds, service = len(days.names), log.service[log.served].mean()
    agents = _by_hour(roster, counts) if shifts is None else _by_shift(roster, counts, shifts)
    length = 24 * hour * kinds
    warmup = length * np.ceil(5 * (log.wait + log.service).mean() / length) if _never_empties(log, roster) else 0.0
    hourly, level = _times(warmup + (slots + 1) * hour), f"served * (wait <= {number(short_wait(log, within))})"
    means = {name: name for name in ["wait", *log.fates]} | {"service_level": level}
    if kinds == 1:
        measures = [f'{name} = {{ mean = "{of}" }}' for name, of in means.items()]
    else:
        measures = _weighted(means, days.seen, _times(warmup + 24 * hour * np.arange(1, kinds + 1)))
    load = days.arrivals.max() * days.factors.max(initial=1) * service / hour
    high = min(int(max(2 * load + 10, 2 * counts.max())), MAX_SERVERS)
    tables = [
        "\n[horizon]",
        f"time = {_time(length)}" + f"  # a day of each kind: {', '.join(days.names)}" * (kinds > 1),
        *([f"warmup = {_time(warmup)}"] if warmup else []),
        "\n[measures]",
        *measures,
        f'hourly_level = {{ mean = "{level}", times = {hourly} }}',
        _agent_hours(agents, np.bincount(days.kinds[days.kinds >= 0])),
        "\n[run]",
        f"measure = {json.dumps([*means, 'staff'])}",
        'wrt = "demand"',
        "\n# The fewest agent-hours that meet this service level in every hour. Replace it with your own.",
        "[optimize]",
        'minimize = "staff"',
        f"variables.agents = {{ low = {agents.least}, high = {high}, integer = true }}",
        f'subject_to = [{{ measure = "hourly_level", at_least = {TARGET} }}]',
        "\n[labels]",
        f"agents = {array(map(json.dumps, agents.labels))}",
        f"hourly_level = {array(map(json.dumps, roster.labels))}",
    ]
    model = []
    if len(days.factors):
        model.append("# Busy and quiet days: each path multiplies its arrival rates by one of these.")
        model.append(
            f'busyness = {{ dist = "empirical", values = {array(f"{factor:.4g}" for factor in days.factors)} }}'
        )
    model += [f"\n{comment(_UNROSTERED)}", "[model.servers]", *agents.servers]
    about = "Poisson arrivals for each hour from midnight, averaged over the log's days" + " of each kind" * (kinds > 1)
    return Parts(agents.parameter, tables, model, days.arrivals / hour, hour, f"{about}.")


def _never_empties(log: Log, roster: Roster) -> bool:
    """Whether the model needs a warm-up: over 0.5% of customers' time is spent past the midnight after they arrive."""
    stays = (log.wait + log.service) / roster.hour
    return bool(np.maximum(roster.days.hours % 24 + stays - 24, 0).sum() > 0.005 * stays.sum())


def _weighted(means: dict[str, str], seen: np.ndarray, times: str) -> list[str]:
    """TOML lines for means over all customers, with each kind of day as common as it was in the log."""

    def total(name: str) -> str:
        return " + ".join(f"{days} * {name}[{kind}]" for kind, days in enumerate(seen))

    return [
        "# Means over all customers. Each kind of day counts as often as the log holds it.",
        *(f'{name} = {{ derived = "({total(f"daily_{name}")}) / ({total("daily_arrivals")})" }}' for name in means),
        f'daily_arrivals = {{ total = "served + abandoned + blocked", times = {times} }}',
        *(f'daily_{name} = {{ total = "{of}", times = {times} }}' for name, of in means.items()),
    ]


def _time(time: float) -> str:
    """A time as text, with more digits than a rate, so that periods end where the horizon does."""
    return number(time, 12)


def _times(times: Iterable[float]) -> str:
    return f"[{', '.join(map(_time, times))}]"
