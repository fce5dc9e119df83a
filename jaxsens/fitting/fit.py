"""Fitting a config to a log, trying it, and saying how it did."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.errors import SimulationError, UnstableError
from jaxsens.fitting.rostered import with_roster
from jaxsens.fitting.shifts import possible_shifts
from jaxsens.fitting.steady import about_the_average, with_servers
from jaxsens.fitting.text import body, header
from jaxsens.fitting.trial import Trial, differences, summary
from jaxsens.fitting.uncertainty import fitted_error
from jaxsens.logs.profile import arrival_profile
from jaxsens.logs.reading import Log
from jaxsens.logs.roster import Roster, estimate_roster, roster_cautions


class Fit(NamedTuple):
    text: str
    warnings: list[str]
    notes: list[str]
    diagnostics: dict[str, object]


def fit_servers(log: Log, servers: int, within: float | None, steady: bool) -> Fit:
    profile, error = arrival_profile(log), fitted_error(log)
    parts, said = with_servers(log, profile, servers, within, steady), about_the_average(log, profile)
    try:
        comparison = Trial(log, parts, within).run()
        doubts = differences(log, comparison, rostered=False)
    except (SimulationError, UnstableError) as fault:
        comparison, doubts = {}, [_failed(fault)]
    doubts += error.warnings
    text = header(log, summary(comparison) + said, doubts) + body(log, parts, error.lines)
    return Fit(text, said + doubts, [], {"model": comparison})


def fit_roster(log: Log, within: float | None, shift_hours: Sequence[int]) -> Fit:
    roster, error = estimate_roster(log), fitted_error(log)
    counts, said = roster.counts(), roster_cautions(roster)
    try:
        counts, comparison = Trial(log, with_roster(log, roster, counts, within), within).rounded(roster)
        doubts = differences(log, comparison, rostered=True)
    except (SimulationError, UnstableError) as fault:
        comparison, doubts = {}, [_failed(fault)]
    doubts += error.warnings
    facts = {
        "hours": roster.labels,
        "arrivals": roster.days.arrivals[roster.slots].tolist(),
        "on_duty": None if roster.on_duty is None else roster.on_duty.tolist(),
        "at_work": roster.at_work.tolist(),
        "counts": counts.tolist(),
        "busyness": roster.days.factors.tolist(),
    }
    notes, shifts = _about_counts(roster, counts), possible_shifts(roster, shift_hours) if shift_hours else None
    agents = counts if shifts is None else shifts.fewest(counts)
    if shifts is not None:
        notes.append(
            "The model was compared with the log at the hourly counts. The config starts from the fewest whole shifts "
            f"that cover those: {agents @ shifts.hours:,} agent-hours against {counts.sum():,}, in a day of each kind."
        )
    parts = with_roster(log, roster, agents, within, shifts)
    text = header(log, summary(comparison) + notes + said, doubts) + body(log, parts, error.lines)
    return Fit(text, said + doubts, notes, {"roster": facts, "model": comparison})


def _failed(error: Exception) -> str:
    return f"The fitted model could not be run, so it was not compared with the log: {error}"


def _about_counts(roster: Roster, counts: np.ndarray) -> list[str]:
    more = "More than that must be on duty, for breaks and other work"
    if roster.on_duty is not None and counts.sum():
        more = f"The log had {roster.on_duty.sum() / counts.sum():.3g} on duty for each"
    notes = [f"The roster counts servers who are serving or ready to. {more}."]
    if moved := int((counts != roster.counts()).sum()):
        notes.append(
            f"In {moved} of {len(counts)} hours the count is not the nearest to its estimate, so that the model has "
            "the log's mean wait. That agreement is fitted, so judge the model by its service level."
        )
    return notes
