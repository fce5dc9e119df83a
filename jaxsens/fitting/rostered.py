"""The config of a queue with servers by the hour, and an [optimize] table that minimises the agent-hours.

One path simulates one day of each kind (such as a weekday, then a Saturday).
"""

import json
from collections.abc import Iterable

import numpy as np

from jaxsens.fitting.text import TARGET, Parts, array, comment, number, short_wait
from jaxsens.logs.reading import Log
from jaxsens.logs.roster import FEWEST_ARRIVALS, Roster

MAX_SERVERS = 10_000


def with_roster(log: Log, roster: Roster, counts: np.ndarray, within: float | None) -> Parts:
    days, hour, slots = roster.days, roster.hour, roster.slots
    kinds, service = len(days.names), log.service[log.served].mean()
    owned = [np.flatnonzero(slots // 24 == kind) for kind in range(kinds)]
    parameters = ["# The servers effectively at work in each hour: those on a break or in other work do not count."]
    parameters.append("agents = [")
    for positions in filter(len, owned):
        span = f"{days.label(slots[positions[0]])} to {slots[positions[-1]] % 24 + 1:02}:00"
        parameters.append(f"  {', '.join(map(str, counts[positions]))},  # {span}")
    parameters.append("]")

    length = 24 * hour * kinds
    warmup = length * np.ceil(5 * (log.wait + log.service).mean() / length) if _never_empties(log, roster) else 0.0
    hourly, level = _times(warmup + (slots + 1) * hour), f"served * (wait <= {number(short_wait(log, within))})"
    means = {name: name for name in ["wait", *log.fates]} | {"service_level": level}
    weekly = np.bincount(days.kinds[days.kinds >= 0])
    if kinds == 1:
        measures = [f'{name} = {{ mean = "{of}" }}' for name, of in means.items()]
        staff = 'staff = { derived = "sum(agents)" }  # agent-hours a day'
    else:
        measures = _weighted(means, days.seen, _times(warmup + 24 * hour * np.arange(1, kinds + 1)))
        terms = [
            f"{n} * ({' + '.join(f'agents[{i}]' for i in positions)})"
            for n, positions in zip(weekly, owned, strict=True)
            if len(positions)
        ]
        staff = f'# Agent-hours a week.\nstaff = {{ derived = "{" + ".join(terms)}" }}'
    load = days.arrivals.max() * days.factors.max(initial=1) * service / hour
    high = min(int(max(2 * load + 10, 2 * counts.max())), MAX_SERVERS)
    labels = array(map(json.dumps, roster.labels))
    tables = [
        "\n[horizon]",
        f"time = {_time(length)}" + f"  # a day of each kind: {', '.join(days.names)}" * (kinds > 1),
        *([f"warmup = {_time(warmup)}"] if warmup else []),
        "\n[measures]",
        *measures,
        f'hourly_level = {{ mean = "{level}", times = {hourly} }}',
        staff,
        "\n[run]",
        f"measure = {json.dumps([*means, 'staff'])}",
        'wrt = "demand"',
        "\n# The fewest agent-hours that meet this service level in every hour. Replace it with your own.",
        "[optimize]",
        'minimize = "staff"',
        f"variables.agents = {{ low = 1, high = {high}, integer = true }}",
        f'subject_to = [{{ measure = "hourly_level", at_least = {TARGET} }}]',
        "\n[labels]",
        f"agents = {labels}",
        f"hourly_level = {labels}",
    ]
    model = []
    if len(days.factors):
        model.append("# Busy and quiet days: each path multiplies its arrival rates by one of these.")
        model.append(
            f'busyness = {{ dist = "empirical", values = {array(f"{factor:.4g}" for factor in days.factors)} }}'
        )
    owners = (np.searchsorted(slots, np.arange(24 * kinds), "right") - 1) % len(slots)
    unrostered = (
        f"An hour of under {FEWEST_ARRIVALS} arrivals has no count of its own, and keeps that of the hour before."
    )
    model += [f"\n{comment(unrostered)}", "[model.servers]", f"every = {_time(hour)}"]
    model.append("counts = " + array(f'"agents[{owner}]"' for owner in owners))
    about = "Poisson arrivals for each hour from midnight, averaged over the log's days" + " of each kind" * (kinds > 1)
    return Parts(parameters, tables, model, days.arrivals / hour, hour, f"{about}.")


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
