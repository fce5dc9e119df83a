"""Values and derivatives, with intervals."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsens.checks import whole_number
from jaxsens.engine.blueprint import Subject
from jaxsens.errors import InputError
from jaxsens.estimators.choice import Cell, Veto, Vetoed, estimators, values_only
from jaxsens.estimators.methods import Method, as_method
from jaxsens.measures import Probability
from jaxsens.progress import Progress
from jaxsens.results import Result, Row, row_label
from jaxsens.runs.cautions import cautions
from jaxsens.runs.run import Run, compiled_together, require_finite
from jaxsens.runs.selection import Selection
from jaxsens.runs.session import Options, Session, bind
from jaxsens.runs.stopping import Goal, sample
from jaxsens.study import Study

MAX_ORDER = 8
MAX_TERMS = 20_000  # parameters to the power of the order, times measures


def estimate(
    study: Study,
    params: Any,
    *,
    method: str | Method = "auto",
    measures: str | Iterable[str] | None = None,
    wrt: str | Iterable[str] | None = None,
    order: int = 1,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    sampling: str = "independent",
    precision: str = "mixed",
    device: str | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    compiler: str = "auto",
) -> Result:
    """Estimate each measure, and its derivatives up to `order` in the parameters named by `wrt` (all by default).

    The run takes `samples`, or goes on until each interval's half-width is at most `rel_error` times its estimate.
    With neither it aims for 1% and stops after a few seconds. A method that would be biased raises `MethodError`.
    Ctrl-C returns the estimate so far.
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, sampling, precision)
    session = Session(options, device, executor, progress, compiler)
    subject, vector = bind(study, params, measures)
    order = whole_number("order", order, 0, MAX_ORDER)
    elements = subject.layout.select(wrt) if order else ()
    if len(elements) ** order * len(subject.measures) > MAX_TERMS or (order > 2 and len(elements) ** order > 256):
        raise InputError(f"order {order} in {len(elements)} parameters is too many derivatives; name fewer in wrt.")
    with session:
        saved = None
        if checkpoint is not None:
            from jaxsens.runs.checkpoints import Checkpoint

            asked: dict[str, object] = {"analysis": "estimate", "method": repr(as_method(method)), "order": order}
            asked |= {"measures": subject.measures, "wrt": elements, "seed": options.seed}
            asked |= {"sampling": sampling, "precision": precision}
            saved = Checkpoint(checkpoint, subject, vector, asked, session)
        goals, _ = pursue(Selection(subject, vector, elements, max(order, 1), session), as_method(method), saved)
        return Result(**collect(goals, subject, session), **session.facts(subject, vector))


def pursue(
    selection: Selection, method: Method | None, checkpoint: Any = None
) -> tuple[list[Goal], Mapping[Cell, Method]]:
    """Choose methods and sample. Where a run finds that its method is invalid, choose again without it."""
    stored = checkpoint.load() if checkpoint else None
    vetoes: list[Veto] = stored["vetoes"] if stored else []
    while True:
        try:
            assignment = selection.assign(method, vetoes)
            chosen = estimators(assignment, selection.subject, selection.wrt, selection.order)
            runs = [selection.run(estimator) for estimator in chosen or [values_only(selection.subject)]]
            if stored:
                _resume(runs, stored)
            goals = goals_for(compiled_together(runs), assignment)
            _sample_and_save(goals, selection.session, checkpoint, vetoes)
            return goals, assignment
        except Vetoed as fault:
            vetoes, stored = [*vetoes, fault.veto], None


def _resume(runs: Sequence[Run], stored: Mapping[str, Any]) -> None:
    if [run.estimator.method.name for run in runs] != stored["methods"]:
        raise InputError(f"the checkpoint was made with other methods; resume it with method {stored['methods'][0]}.")
    for run, state in zip(runs, stored["runs"], strict=True):
        run.state = state


def _sample_and_save(goals: Sequence[Goal], session: Session, checkpoint: Any, vetoes: Sequence[Veto]) -> None:
    def content() -> dict[str, Any]:
        runs = [goal.run for goal in goals]
        return {"vetoes": vetoes, "methods": [r.estimator.method.name for r in runs], "runs": [r.state for r in runs]}

    sample(goals, session, lambda: checkpoint and checkpoint.save_now_and_then(content))
    if checkpoint:
        checkpoint.save(content())


def goals_for(runs: Sequence[Run], assignment: Mapping[Cell, Method]) -> list[Goal]:
    """A derivative belongs to the run of its method, and a value to the first run that has it."""
    goals, valued = [], set[str]()
    for run in runs:
        estimator, owners = run.estimator, run.estimator.subject.layout.owners
        owned = [
            assignment.get(Cell(name, owners[term[0]])) == estimator.method if term else name not in valued
            for name, term in estimator.rows
        ]
        valued.update(estimator.subject.measures)
        labels = [row_label(name, _wrt(estimator.subject, term)) for name, term in estimator.rows]
        goals.append(Goal(run, np.array(owned), labels))
    return goals


def _wrt(subject: Subject, term: Sequence[int]) -> str | None:
    return ",".join(subject.layout.elements[i] for i in term) or None


def collect(goals: Sequence[Goal], subject: Subject, session: Session) -> dict[str, Any]:
    """The rows, warnings and counts of a result."""
    found, warnings, confidence = [], list(subject.study.warnings), session.options.confidence
    labels = {
        f"{name}[{index}]": label for name, own in subject.study.labels.items() for index, label in enumerate(own)
    }
    for goal in goals:
        run, summary = goal.run, goal.run.summary()
        require_finite(summary, goal.labels)
        numbers = np.array([summary.estimate, summary.stderr, *summary.interval(confidence)]).T
        for index in np.flatnonzero(goal.owned):
            name, term = run.estimator.rows[index]
            value, stderr, low, high = (numbers[index] + 0.0).tolist()
            if not term and isinstance(subject.study.measures[name], Probability):
                unseen = (
                    -math.log(1 - confidence) / run.samples if not stderr and run.estimator.random_values[index] else 0
                )
                low, high = max(low - unseen, 0.0), min(high + unseen, 1.0)
            wrt = _wrt(subject, term)
            extra = {"name": labels[wrt]} if wrt in labels else {}
            row = Row(name, wrt, run.estimator.method.name, value, stderr, low, high, extra)
            found.append(((subject.measures.index(name), len(term), term), row, summary.errors[index]))
        warnings += cautions(goal, session)
    found.sort(key=lambda item: item[0])
    if session.interrupted:
        warnings.append("The run was interrupted; this is the estimate so far.")
    longest = max((goal.run for goal in goals), key=lambda run: run.tally.steps)
    return {
        "rows": tuple(row for _, row, _ in found),
        "errors": np.array([errors for _, _, errors in found]),
        "samples": int(longest.tally.samples),
        "steps": int(longest.tally.steps),
        "warnings": tuple(dict.fromkeys(warnings)),
        "notes": (*longest.notes, *session.workers.notes),
    }
