"""Every method on one study, side by side."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxsens.analyses.estimate import collect, goals_for
from jaxsens.engine.blueprint import Subject
from jaxsens.errors import InputError, JaxsensError, MethodError
from jaxsens.estimators.choice import Cell, Veto, Vetoed, estimators, reason_against
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.methods import IPA, METHODS, Method, as_method
from jaxsens.measures import Quantile
from jaxsens.progress import Progress
from jaxsens.results import Comparison, Row
from jaxsens.runs.run import Run
from jaxsens.runs.session import Options, Session, bind
from jaxsens.runs.stopping import sample
from jaxsens.study import Study

FALSE_ALARM = 1e-3  # the chance that any unbiased row of a table is called biased


class _Entry(NamedTuple):
    row: Row
    valid: bool
    samples: int
    seconds: float


def compare(
    study: Study,
    params: Any,
    *,
    methods: Iterable[str | Method] | None = None,
    measures: str | Iterable[str] | None = None,
    wrt: str | Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    executor: Any = None,
    progress: Progress = None,
    compiler: str = "auto",
) -> Comparison:
    """Run each method where it is valid, and IPA everywhere, testing it against the most precise unbiased method.

    `samples` and `rel_error` apply to each method; `max_seconds` is shared among them.
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    whole = Session(options, device, executor, progress, compiler)
    subject, vector = bind(study, params, measures)
    elements, chosen = subject.layout.select(wrt), _methods(methods)
    if not elements:
        raise InputError("compare needs at least one parameter to differentiate.")
    entries: list[_Entry] = []
    skipped, warnings, counts = {}, list(study.warnings), [(0, 0)]
    with whole:
        contestants = [_Contestant(method, subject, vector, elements, whole, methods is None) for method in chosen]
        with contextlib.suppress(JaxsensError):  # `run` meets it again, and knows whether the model is to blame
            started = [contestant for contestant in contestants if contestant.compile(wait=False)]
            for contestant in started:  # all are compiled before any is timed
                contestant.compile(wait=True)
        for number, contestant in enumerate(contestants):
            name, left = contestant.method.name, whole.limit - whole.seconds
            session = whole.spawn(options, max(left / (len(chosen) - number), 1e-3) if max_seconds else whole.patience)
            try:
                found, own = contestant.run(session)
                entries += own
                warnings += [f"{name}: {text}" for text in found["warnings"] if text not in study.warnings]
                counts.append((found["samples"], found["steps"]))
            except MethodError as error:
                skipped[name] = str(error)
            except KeyboardInterrupt:
                if not entries:
                    raise
                session.interrupted = True
            if session.interrupted:
                whole.interrupted, ran = True, {entry.row.method for entry in entries}
                skipped |= {later.name: "interrupted" for later in chosen[number:] if later.name not in ran}
                break
    if not entries:
        raise MethodError("no method ran: " + "; ".join(f"{name}: {why}" for name, why in skipped.items()) + ".")
    rows = list(_judge(entries))
    warnings += [
        f"{row.label} by {row.method} is {row.extra['verdict']}."
        for row in rows
        if row.extra["verdict"] not in ("", "agrees")
    ]
    rows.sort(
        key=lambda row: (
            subject.measures.index(row.measure),
            -1 if row.wrt is None else subject.layout.elements.index(row.wrt),
        )
    )
    return Comparison(
        rows=tuple(rows),
        samples=max(counts)[0],
        steps=max(counts)[1],
        warnings=tuple(warnings),
        skipped=skipped,
        notes=tuple(whole.workers.notes),
        **whole.facts(subject, vector),
    )


def _methods(methods: Any) -> list[Method]:
    given = list(METHODS) if methods is None else [methods] if isinstance(methods, str | Method) else list(methods)
    chosen = {method.name: method for method in map(as_method, given) if method is not None}
    if not chosen or len(chosen) < len(given):
        raise InputError(f"compare takes each method at most once, from {', '.join(METHODS)}; auto is not one of them.")
    return list(chosen.values())


@dataclass
class _Contestant:
    method: Method
    subject: Subject
    vector: np.ndarray
    elements: Sequence[int]
    session: Session
    skip_copies: bool
    vetoes: list[Veto] = field(default_factory=list)

    def _plan(self) -> tuple[Estimator, dict[Cell, Method], dict[Cell, str | None]]:
        """The estimator, the cells that it runs in, and what speaks against it in each."""
        method, subject = self.method, self.subject
        leaves = {subject.layout.owners[i] for i in self.elements}
        cells = [Cell(name, leaf) for name in subject.measures for leaf in leaves]
        judged = replace(method, assume_valid=False)
        with self.session.workers.compiling():
            reasons = {cell: reason_against(judged, subject, cell, 1, self.vetoes) for cell in cells}
        forced = method.name == "ipa" or method.assume_valid
        running = [
            cell
            for cell, reason in reasons.items()
            if not reason or (forced and not isinstance(subject.study.measures[cell.measure], Quantile))
        ]
        if not running:
            raise MethodError(str(reasons[cells[0]]))
        # A fault that only a run can show is watched for first; once it is known, the run goes ahead regardless.
        actual = replace(method, assume_valid=bool(self.vetoes)) if method.name == "ipa" else method
        assignment = dict.fromkeys(running, actual)
        (estimator,) = estimators(assignment, subject, self.elements, 1)
        if self.skip_copies and (twin := _twin(estimator)):
            raise MethodError(f"it is the same as {twin} here")
        return estimator, assignment, reasons

    def compile(self, wait: bool) -> bool:
        """Whether the method is still in the running. A fault of the model is raised, so that no other repeats it."""
        try:
            Run(self._plan()[0], self.session, self.vector).compile(wait)
        except (MethodError, Vetoed):
            return False
        return True

    def run(self, session: Session) -> tuple[dict[str, Any], list[_Entry]]:
        while True:
            estimator, assignment, reasons = self._plan()
            try:
                sample(goals := goals_for([run := Run(estimator, session, self.vector)], assignment), session)
                break
            except Vetoed as fault:
                if fault.veto in self.vetoes:
                    raise MethodError(fault.veto.reason) from None
                self.vetoes.append(fault.veto)
            except JaxsensError as error:
                if self.method.name == "fd" or any(reasons[cell] for cell in assignment):  # the model is not to blame
                    raise MethodError(str(error)) from error
                raise
        found, layout = collect(goals, self.subject, session), self.subject.layout

        def is_valid(row: Row) -> bool:
            return row.wrt is None or not reasons[Cell(row.measure, layout.owners[layout.elements.index(row.wrt)])]

        return found, [_Entry(row, is_valid(row), run.samples, run.seconds) for row in found["rows"]]


def _twin(estimator: Estimator) -> str | None:
    """The simpler method that this one comes down to."""
    name, windows = estimator.method.name, any(estimator.columns.smoothed)
    quantiles = any(isinstance(estimator.subject.study.measures[m], Quantile) for m in estimator.subject.measures)
    if name == "wd" and not estimator.has_phantoms:
        return "lr"
    if name == "spa" and not estimator.has_phantoms:
        return "kernel" if windows or quantiles else IPA.name
    return IPA.name if name == "kernel" and not (windows or quantiles) else None


def _judge(entries: Sequence[_Entry]) -> Iterator[Row]:
    limit = -scipy.special.ndtri(FALSE_ALARM / 2 / len(entries))
    groups: dict[Any, list[_Entry]] = {}
    for entry in entries:
        groups.setdefault((entry.row.measure, entry.row.wrt), []).append(entry)
    for group in groups.values():
        best = min((_cost(entry) for entry in group if entry.valid and _cost(entry) > 0), default=None)
        for entry in group:
            z, verdict = _test(entry, group, limit)
            extra: Mapping[str, Any] = {
                "valid": entry.valid,
                "variance": entry.row.stderr**2 * entry.samples,
                "seconds": entry.seconds,
                "efficiency": (_cost(entry) / best if best else 1.0) if entry.valid and entry.row.wrt else None,
                "bias_z": z,
                "verdict": verdict,
            }
            yield replace(entry.row, extra={**entry.row.extra, **extra})


def _cost(entry: _Entry) -> float:
    return entry.row.stderr**2 * entry.seconds


def _test(entry: _Entry, group: Sequence[_Entry], limit: float) -> tuple[float | None, str]:
    """How many standard errors a derivative lies from its best independent check, and what that means."""
    others = [other for other in group if other.valid and other is not entry and entry.row.wrt is not None]
    unbiased = [other for other in others if other.row.method != "fd"]
    if not others:
        return None, "" if entry.valid else "invalid, with no valid method to test it against"
    check = min(unbiased or others, key=lambda other: other.row.stderr).row
    # Methods share their random numbers, which makes this test cautious.
    error = np.hypot(entry.row.stderr, check.stderr) + 1e-6 * abs(check.estimate)
    z = (entry.row.estimate - check.estimate) / error if error else 0.0 if entry.row.estimate == 0 else np.inf
    if abs(z) <= limit:
        return float(z), "agrees" if entry.valid else "invalid, though no bias shows at this precision"
    return (
        float(z),
        f"biased, {abs(z):.0f} standard errors from {check.method}"
        if not entry.valid
        else f"at odds with {check.method}",
    )
