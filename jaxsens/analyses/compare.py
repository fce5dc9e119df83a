"""Every method on one study, side by side."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import PyTree

from jaxsens.analyses.counts import split
from jaxsens.analyses.rows import collect
from jaxsens.diagnostics.audit import Auditor
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError, MethodError
from jaxsens.estimators.catalogue import METHODS, Rejection, as_method
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Method, MethodRejected
from jaxsens.planning import policy
from jaxsens.planning.binding import bind
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.planning.validity import estimators, reason_against
from jaxsens.progress import Progress
from jaxsens.results import Comparison, Row
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import Options, Session
from jaxsens.runs.stopping import goals_for, sample_until_done
from jaxsens.study import Function, Study

FALSE_ALARM = 1e-3  # the chance that any unbiased row of a table is called biased


class _Standing(Enum):
    """How far a valid method can serve as a check on others."""

    ASSUMES_NOTHING = auto()  # finite differences, with their bias inside their interval
    UNBIASED = auto()  # as far as the trace shows
    BIASED = auto()  # by a window or a fixed step, which its interval leaves out


class _Entry(NamedTuple):
    """One method's row, before it is tested against the others."""

    row: Row
    valid: bool
    standing: _Standing
    samples: int
    seconds: float


def compare(
    study: Study | Function,
    params: PyTree,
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
    executor: Executor | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    plan: Plan | None = None,
    audit: bool = True,
) -> Comparison:
    """Run each method where it is valid, and IPA everywhere, testing each against the most precise unbiased one.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values: any pytree of numbers and arrays.
        methods: Names or objects; by default every method that differs from the others here.
        measures: The names of the measures to report; all by default.
        wrt: The parameters to differentiate in; all by default. Counts of servers are left out.
        samples: How many samples each method takes.
        rel_error: The relative half-width that each method goes on to.
        max_seconds: Shared among the methods, compilation apart.
        confidence: The level of the intervals.
        seed: Fixes the random numbers, and so the answer.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1"; by default every device of JAX's kind.
        executor: A Dask client, or another object with `submit`, to run the work on.
        progress: True or False to show progress or not, or a function that is given its text. By default it shows
            once a run has taken a second or two.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: From `plan`, for this study. Its methods and pilots are used, where they cover these parameters.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.

    Returns:
        A `Result` with a row for each method and derivative. Rows add `valid`, `variance`, `seconds`, `efficiency`
        (a cost: 1 is best), `bias_z` and `verdict`. `skipped` says why any method did not run.

    Example:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> table = js.compare(study, {"lam": 0.5, "mu": 1.0}, methods=["ipa", "lr"], wrt="lam", samples=50_000)
        >>> [(row.method, row.extra["verdict"]) for row in table.rows if row.wrt]
        [('ipa', 'agrees'), ('lr', 'agrees')]
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision, audit=audit)
    whole = Session(options, device, executor, progress, compiler)
    chosen = _methods(methods)
    with whole.workers.compiling():
        bound_study, vector = bind(study, params, measures)
        plan = checked_plan(plan, bound_study)
        elements = split(bound_study, bound_study.layout.select(wrt), 1)[0]
    if not elements:
        raise InputError("compare needs at least one parameter to differentiate. A count of servers has no derivative.")
    entries: list[_Entry] = []
    skipped, warnings, notes, counts = {}, list(bound_study.study.warnings), list[str](), [(0, 0)]
    with whole:
        contestants = [
            _Contestant(method, bound_study, vector, elements, whole, plan, methods is None) for method in chosen
        ]
        with contextlib.suppress(JaxsensError):  # `run` meets it again, and knows whether the model is to blame
            started = [contestant for contestant in contestants if contestant.compile(wait=False)]
            for contestant in started:  # all are compiled before any is timed
                contestant.compile(wait=True)
        for number, contestant in enumerate(contestants):
            name, left = contestant.method.name, whole.limit - whole.seconds
            session = whole.spawn(options, max(left / (len(chosen) - number), 1e-3) if max_seconds else whole.patience)
            try:
                collected, method_entries = contestant.run(session)
                entries += method_entries
                warnings += [
                    f"{name}: {text}" for text in collected["warnings"] if text not in bound_study.study.warnings
                ]
                notes += collected["notes"]
                counts.append((collected["samples"], collected["steps"]))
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
            bound_study.names.index(row.measure),
            -1 if row.wrt is None else bound_study.layout.elements.index(row.wrt),
            row.time or 0,
        )
    )
    return Comparison(
        rows=tuple(rows),
        samples=max(counts)[0],
        steps=max(counts)[1],
        warnings=tuple(warnings),
        skipped=skipped,
        notes=(*whole.workers.notes, *bound_study.model_spec.notes, *notes),
        **whole.facts(bound_study, vector),
    )


def _methods(methods: str | Method | Iterable[str | Method] | None) -> list[Method]:
    given = list(METHODS) if methods is None else [methods] if isinstance(methods, str | Method) else list(methods)
    chosen = {method.name: method for method in map(as_method, given) if method is not None}
    if not chosen or len(chosen) < len(given):
        raise InputError(f"compare takes each method at most once, from {', '.join(METHODS)}; auto is not one of them.")
    return list(chosen.values())


@dataclass
class _Contestant:
    """One of the methods that are compared."""

    method: Method
    bound_study: BoundStudy
    vector: np.ndarray
    elements: Sequence[int]
    session: Session
    plan: Plan | None
    skip_copies: bool
    rejections: list[Rejection] = field(default_factory=list)

    def _estimator(self) -> tuple[Estimator, dict[Cell, Method], dict[Cell, str | None]]:
        """The estimator, the cells that it runs in, and what speaks against it in each."""
        method, bound_study = self.method, self.bound_study
        leaves = {bound_study.layout.owners[i] for i in self.elements}
        cells = [Cell(name, leaf) for name in bound_study.names for leaf in leaves]
        judged = replace(method, assume_valid=False)
        with self.session.workers.compiling():
            reasons = {cell: reason_against(judged, bound_study, cell, 1, self.rejections) for cell in cells}
        forced = policy.needs_no_contest(method) or method.assume_valid
        running = [
            cell
            for cell, reason in reasons.items()
            if not reason
            or (
                forced
                and not any(
                    method.inability(bound_study.measures[name], 1) for name in bound_study.inputs(cell.measure)
                )
            )
        ]
        if not running:
            raise MethodError(str(reasons[cells[0]]))
        # A fault that only a run can show is watched for first; once it is known, the run goes ahead regardless.
        actual = replace(method, assume_valid=bool(self.rejections)) if policy.needs_no_contest(method) else method
        assignment = dict.fromkeys(running, actual)
        (estimator,) = estimators(assignment, bound_study, self.elements, 1)
        if self.skip_copies and (twin := policy.comes_down_to(estimator)):
            raise MethodError(f"it is the same as {twin.name} here")
        return estimator, assignment, reasons

    def compile(self, wait: bool) -> bool:
        """Whether the method is still in the running. A fault of the model is raised, so that no other repeats it."""
        try:
            start_run(self._estimator()[0], self.session, self.vector, plan=self.plan).compile(wait)
        except (MethodError, MethodRejected):
            return False
        return True

    def run(self, session: Session) -> tuple[dict[str, Any], list[_Entry]]:
        while True:
            estimator, assignment, reasons = self._estimator()
            try:
                run = start_run(estimator, session, self.vector, plan=self.plan)
                valid = {cell: method for cell, method in assignment.items() if not reasons[cell]}
                (goal,), (audited,), auditor = (
                    goals_for([run], assignment),
                    goals_for([run], valid),
                    Auditor(may_drop=True),
                )
                audited.audit = self.plan.audit_of(estimator, self.vector) if self.plan else None
                sample_until_done([goal], session, review=lambda _, is_done: auditor(audited, is_done))  # noqa: B023
                goal.audit = audited.audit
                break
            except MethodRejected as fault:
                if (rejection := Rejection.of(fault)) in self.rejections:
                    raise MethodError(rejection.reason) from None
                self.rejections.append(rejection)
            except JaxsensError as error:
                if not self.method.unbiased or any(reasons[cell] for cell in assignment):  # the model is not to blame
                    raise MethodError(str(error)) from error
                raise
        collected, layout = collect([goal], self.bound_study, session), self.bound_study.layout

        def is_valid(row: Row) -> bool:
            return row.wrt is None or not reasons[Cell(row.measure, layout.owners[layout.elements.index(row.wrt)])]

        collected["notes"] = goal.audit.notes if goal.audit else ()
        windowed = {label for label, power in zip(estimator.labels, estimator.convergence, strict=True) if power > 2}
        return collected, [
            _Entry(row, is_valid(row), self._standing(row.label in windowed), run.samples, run.seconds)
            for row in collected["rows"]
        ]

    def _standing(self, has_window: bool) -> "_Standing":
        if self.method.chooses_steps:
            return _Standing.ASSUMES_NOTHING
        return _Standing.UNBIASED if self.method.unbiased and not has_window else _Standing.BIASED


def _judge(entries: Sequence[_Entry]) -> Iterator[Row]:
    limit = -scipy.special.ndtri(FALSE_ALARM / 2 / len(entries))
    groups: dict[object, list[_Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.row.label, []).append(entry)
    for group in groups.values():
        best = min((_cost(entry) for entry in group if entry.valid and _cost(entry) > 0), default=None)
        for entry in group:
            z, verdict = _test(entry, group, limit)
            extra: Mapping[str, object] = {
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
    """How many standard errors a derivative lies from its best independent check, and what that means.

    A precise answer may be the wrong one. So a method that finite differences contradict is no check on another.
    """
    judges = [other for other in group if other.valid and other.standing is _Standing.ASSUMES_NOTHING]
    against = [judge for judge in judges if abs(_distance(entry.row, judge.row)) > limit and entry.valid]
    others = [
        other
        for other in group
        if other.valid and other is not entry and all(abs(_distance(other.row, judge.row)) <= limit for judge in judges)
    ]
    if not others or entry.row.wrt is None:
        return None, "" if entry.valid else "invalid, with no valid method to test it against"
    check = min(against or others, key=lambda other: (other.standing is _Standing.BIASED, other.row.stderr)).row
    if abs(z := _distance(entry.row, check)) <= limit:
        return z, "agrees" if entry.valid else "invalid, though no bias shows at this precision"
    return (
        z,
        f"at odds with {check.method}" if entry.valid else f"biased, {abs(z):.0f} standard errors from {check.method}",
    )


def _distance(row: Row, check: Row) -> float:
    """In standard errors. Methods share their random numbers, which makes this test cautious."""
    error = np.hypot(row.stderr, check.stderr) + 1e-6 * abs(check.estimate)
    return float((row.estimate - check.estimate) / error if error else 0.0 if row.estimate == 0 else np.inf)
