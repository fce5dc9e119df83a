"""What a report says, as tables and paragraphs, before it is laid out as text or HTML."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsens.records import (
    SIMULATION,
    ComparisonRecord,
    OptimumRecord,
    Record,
    Row,
    SelectionRecord,
    TraceRecord,
    WhatIfRecord,
    element_names,
    row_label,
)
from jaxsens.report.words import percent, short, to_precision
from jaxsens.terminal import printable

_TITLES = {"ess": "effective samples", "bias_z": "bias z", "efficiency": "cost (lower is better)"}
_TITLES |= {"best_rank": "best rank", "worst_rank": "worst rank", "shares": "shares of the variance"}
_DIGITS = {"variance": 3, "seconds": 2, "efficiency": 3, "ess": 2}
_RELATIONS = {"at_most": "at most", "at_least": "at least", "equals": "equal to"}
_MOST_LIMITS = 12  # in the heading
_MOST_SHARES = 4  # of the variance, in a row
_POINT_DIGITS = 12  # a point that the user typed is shown as typed


class Column(NamedTuple):
    title: str
    cells: list[str]
    numeric: bool = False


class Sheet(NamedTuple):
    """A report's content: lines above, tables, and lines below. Unprintable characters are already escaped."""

    heading: list[str]
    tables: list[list[Column]]
    footing: list[str]


def sheet(result: Record, warnings: bool) -> Sheet:
    heading, tables = ["Interrupted: this is the estimate so far."] * result.interrupted, [_rows(result)]
    if isinstance(result, OptimumRecord):
        heading += [problem(result), result.verdict]
        tables = [_solution(result), *tables, _constraints(result)]
        if result.solution is None:
            heading.append("There is no solution. The figures below are for the closest point that was found.")
    if isinstance(result, SelectionRecord):
        tables.append(_candidates(result))
    if isinstance(result, TraceRecord):
        tables += [_roster(result.diagnostics.get("roster")), _beside_the_log(result.diagnostics.get("model", {}))]
    footing = [*_legend(result), _what_ran(result), *(f"note: {note}" for note in result.notes)]
    footing += [f"warning: {warning}" for warning in result.warnings if warnings]
    tables = [table for table in tables if table and table[0].cells]
    return Sheet([printable(line) for line in heading if line], tables, [printable(line) for line in footing])


def element_labels(result: Record) -> dict[str, str]:
    """The user's name for each labelled element: {"w[0]": "bonds"}."""
    return {f"{name}[{i}]": label for name, labels in result.labels.items() for i, label in enumerate(labels)}


def time_labels(result: Record) -> dict[tuple[str, float | None], str]:
    """The user's name for each labelled time of a measure."""
    label_by_time: dict[tuple[str, float | None], str] = {}
    for name, labels in result.labels.items():
        times = sorted({row.time for row in result.rows if row.measure == name and row.time is not None})
        if len(times) == len(labels):
            label_by_time |= {(name, time): printable(label) for time, label in zip(times, labels, strict=True)}
    return label_by_time


def named(element: str, labels: Mapping[str, str]) -> str:
    return printable(f"{element} ({labels[element]})" if element in labels else element)


def quantity(row: Row, labels: Mapping[str, str]) -> str:
    name = row.extra.get("name") or labels.get(row.wrt or "")
    label = row_label(row.measure, row.wrt)
    return printable(f"{label} ({name})" if name else label)


def limit_of(constraint: Mapping[str, Any]) -> tuple[str, float]:
    key = next(key for key in _RELATIONS if constraint.get(key) is not None)
    return _RELATIONS[key], constraint[key]


def _rows(result: Record) -> list[Column]:
    rows, labels = result.rows, element_labels(result)
    figures = [to_precision([row.estimate, row.stderr, row.low, row.high], row.stderr) for row in rows]
    points = [row.extra.get("at") or {} for row in rows]
    columns = [Column("quantity", [quantity(row, labels) for row in rows])]
    if any(row.time is not None for row in rows):
        names = time_labels(result)
        times = ["" if row.time is None else short(row.time, _POINT_DIGITS) for row in rows]
        columns.append(
            Column("time", [names.get((r.measure, r.time), t) for r, t in zip(rows, times, strict=True)], True)
        )
    if any("horizon" in row.extra for row in rows):
        columns.append(Column("horizon", [short(row.extra.get("horizon"), _POINT_DIGITS) for row in rows], True))
    for name in dict.fromkeys(name for point in points for name in point):
        cells = [short(point[name], _POINT_DIGITS) if name in point else "" for point in points]
        columns.append(Column(f"at {named(name, labels)}", cells, True))
    columns += [
        Column("method", [printable(row.method) for row in rows]),
        Column("estimate", [four[0] for four in figures], True),
        Column("std. error", [four[1] for four in figures], True),
        Column(f"{percent(result.confidence)} interval", [f"[{four[2]}, {four[3]}]" for four in figures]),
    ]
    for key in dict.fromkeys(key for row in rows for key in row.extra if key not in ("at", "name", "time", "horizon")):
        values = [row.extra.get(key) for row in rows]
        cells = [_extra(key, value) for value in values]
        numeric = any(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
        columns += [Column(_TITLES.get(key, printable(key)), cells, numeric)] * any(cells)
    return columns


def _extra(key: str, value: Any) -> str:
    if value is None or value != value:
        return ""
    if key == "shares":
        return _shares(value)
    if key == "ess" and 100 <= value < np.inf:
        return short(round(value))
    return f"{value:z.1f}" if key == "bias_z" else short(value, _DIGITS.get(key, 6))


def _shares(shares: Mapping[str, float]) -> str:
    """The largest sources, and the simulation."""
    inputs = sorted((name for name in shares if name != SIMULATION), key=lambda name: -abs(shares[name]))
    texts = [f"{printable(name)} {shares[name]:z.0%}" for name in inputs[:_MOST_SHARES]]
    if others := inputs[_MOST_SHARES:]:
        texts.append(f"{len(others):,} more {sum(shares[name] for name in others):z.0%}")
    return ", ".join([*texts, f"simulation {shares[SIMULATION]:.0%}"]) if any(shares.values()) else ""


def problem(result: OptimumRecord) -> str:
    goal = ", ".join(f"{verb.capitalize()} {measure}" for verb, measure in result.objective.items())
    limits = list(
        dict.fromkeys(f"{c['measure']} {words} {short(x)}" for c in result.constraints for words, x in [limit_of(c)])
    )
    if len(limits) > _MOST_LIMITS:
        limits[_MOST_LIMITS // 2 :] = [f"{len(limits) - _MOST_LIMITS // 2:,} more constraints"]
    return f"{goal}, with {' and '.join(limits)}." if limits else f"{goal}."


def _solution(result: OptimumRecord) -> list[Column]:
    names, values, labels = [], [], element_labels(result)
    for name, value in (result.solution or {}).items():
        names += [named(element, labels) for element in element_names(name, np.shape(value))]
        values += [short(float(number)) for number in np.ravel(value)]
    return [Column("variable", names), Column("solution", values, True)]


def _constraints(result: OptimumRecord) -> list[Column]:
    limits = [limit_of(constraint) for constraint in result.constraints]
    names = {place: f"{place[0]} at {name}" for place, name in time_labels(result).items()}
    places = [(constraint["measure"], constraint.get("time")) for constraint in result.constraints]
    return [
        Column("constraint", [printable(names.get(place) or row_label(place[0], None, place[1])) for place in places]),
        Column("limit", [f"{words} {short(limit)}" for words, limit in limits]),
        Column("status", [printable(constraint.get("status", "")) for constraint in result.constraints]),
    ]


def ranked(result: SelectionRecord) -> list[Mapping[str, Any]]:
    """The candidates from best to worst, the selected one first and those that failed last."""
    sign = 1 if "minimize" in result.objective else -1
    return sorted(
        result.candidates,
        key=lambda one: (one["status"] != "selected", one["estimate"] is None, sign * (one["estimate"] or 0)),
    )


def _candidates(result: SelectionRecord) -> list[Column]:
    candidates = ranked(result)
    figures = [
        ["", ""] if one["estimate"] is None else to_precision([one["estimate"], one["stderr"]], one["stderr"])
        for one in candidates
    ]
    return [
        Column("candidate", [printable(short(one["at"], _POINT_DIGITS)) for one in candidates]),
        Column("estimate", [estimate for estimate, _ in figures], True),
        Column("std. error", [stderr for _, stderr in figures], True),
        Column("samples", [f"{one['samples']:,}" for one in candidates], True),
        Column("status", [printable(one["status"]) for one in candidates]),
    ]


def _roster(roster: Mapping[str, Any] | None) -> list[Column]:
    if roster is None:
        return []
    titles = {"arrivals": "arrivals", "on_duty": "on duty", "at_work": "at work"}
    return [
        Column("hour", list(map(printable, roster["hours"]))),
        *(Column(title, [f"{x:,.1f}" for x in roster[key]], True) for key, title in titles.items() if roster[key]),
        Column("servers in the model", list(map(short, roster["counts"])), True),
    ]


def _beside_the_log(model: Mapping[str, Mapping[str, float]]) -> list[Column]:
    pairs = model.values()
    return [
        Column("quantity", list(map(printable, model))),
        Column("in the log", [short(pair["log"], 3) for pair in pairs], True),
        Column("in the model", [short(pair["model"], 3) for pair in pairs], True),
        Column(
            "difference", [f"{pair['model'] / pair['log'] - 1:+z.1%}" if pair["log"] else "" for pair in pairs], True
        ),
    ]


def _legend(result: Record) -> Sequence[str]:
    if isinstance(result, ComparisonRecord):
        legend = "Variance is per sample. Cost is the time to a given precision, as a multiple of the least."
        return [legend, *(f"{method} did not run: {reason}" for method, reason in result.skipped.items())]
    if isinstance(result, WhatIfRecord) and result.simulated:
        points = (short(point, _POINT_DIGITS) or "the given parameters" for point in result.simulated)
        return [f"Simulated at {'; '.join(points)}."]
    return []


def _what_ran(result: Record) -> str:
    if isinstance(result, TraceRecord):
        return f"{result.samples:,} samples from {result.steps:,} observations, in {short(result.seconds, 2)} s."
    if not result.samples:
        return f"Exact, in {short(result.seconds, 2)} s."
    ran = f"{result.samples:,} samples, {result.steps:,} steps, in {short(result.seconds, 2)} s on {result.device}"
    compiling = f", after {short(result.compile_seconds, 2)} s of compiling" if result.compile_seconds else ""
    return ran + compiling + ("." if result.seed is None else f". Seed {result.seed}.")
