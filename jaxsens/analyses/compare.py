"""Every method on one study, side by side."""

import collections
import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from jaxtyping import PyTree

from jaxsens.analyses.contestant import Contestant
from jaxsens.analyses.counts import split
from jaxsens.analyses.cross_checks import Entry, judged
from jaxsens.analyses.grids import Points
from jaxsens.analyses.sweeps import Case, Horizons, cases
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError, JaxsensError, MethodError
from jaxsens.estimators.catalogue import METHODS, as_method
from jaxsens.estimators.contract import Method
from jaxsens.estimators.method import EngineMethod
from jaxsens.planning import policy
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.progress import Progress
from jaxsens.results import Comparison
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import Options, Session
from jaxsens.study import Function, Study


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
    horizons: Horizons | None = None,
    at: Points | None = None,
    histograms: bool = False,
) -> Comparison:
    """Run several derivative estimators on one study, and report each one's variance, time and bias.

    Each method runs where it is valid, and `ipa` runs everywhere, to show what `jax.grad` would give. Each is tested
    against the most precise of the other valid methods.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values: any pytree of numbers and arrays.
        methods: Names or objects; by default every method that differs from the others here.
        measures: The names of the measures to report; all by default.
        wrt: The parameters to differentiate in; all by default. Counts of servers are left out.
        samples: How many samples each method takes.
        rel_error: The relative half-width that each method goes on to.
        max_seconds: Shared among the methods and the sweep, compilation apart.
        confidence: The level of the intervals.
        seed: Fixes the random numbers, and so the answer.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1"; by default every device of JAX's kind.
        executor: A Dask client, or another object with `submit`, to run the work on.
        progress: True or False to show progress or not, or a function that is given its text. By default it shows
            once a run has taken a second or two.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: The result of `plan` for this study, to save choosing methods and running pilots again.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.
        horizons: A sweep over up to 50 horizons: lengths for the study's own, or objects such as `Steps(100)`. A plain
            function is given each length as a third argument.
        at: A sweep over up to 50 points in the parameters, such as `{"lam": [0.5, 0.7, 0.9]}`, or a list of dicts.
        histograms: Whether to keep the first 20,000 or so samples of each derivative, for `plot_histograms()`.

    Returns:
        A `Result` with a row for each method and derivative. Rows add `valid`, `variance`, `seconds`, `efficiency`
        (a cost: 1 is best), `bias_z` and `verdict`. `skipped` says why any method did not run. In a sweep,
        rows also have `horizon` or `at`, and `plot()` shows the variance, and variance × time, across it.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> table = js.compare(study, {"lam": 0.5, "mu": 1.0}, methods=["ipa", "lr"], wrt="lam", samples=50_000)
        >>> [(row.method, row.extra["verdict"]) for row in table.rows if row.wrt]
        [('ipa', 'agrees'), ('lr', 'agrees')]
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision, audit=audit)
    whole, named = Session(options, device, executor, progress, compiler), _named(methods)
    with whole.workers.compiling():
        sweep, vector = cases(study, params, measures, horizons, at)
        wrt = wrt if wrt is None or isinstance(wrt, str) else list(wrt)
        contestants = [one for case in enumerate(sweep) for one in _contestants(*case, named, wrt, whole, plan)]
    with whole:
        with contextlib.suppress(JaxsensError):  # `run` meets it again, and knows whether the model is to blame
            started = [contestant for contestant in contestants if contestant.compile(wait=False)]
            for contestant in started:  # all are compiled before any is timed
                contestant.compile(wait=True)
        outcome = _run_in_turn(contestants, sweep, whole, bool(histograms))
    bound_study, skipped = sweep[0].bound_study, _skipped(outcome.reasons, sweep)
    if not outcome.entries:
        raise MethodError("no method ran: " + "; ".join(f"{name}: {why}" for name, why in skipped.items()) + ".")
    entries = list(judged(outcome.entries))
    verdicts = [
        f"{entry.row.label}{sweep[entry.case].place} by {entry.row.method} is {entry.row.extra['verdict']}."
        for entry in entries
        if entry.row.extra["verdict"] not in ("", "agrees")
    ]
    entries.sort(key=lambda entry: _place(entry, sweep[entry.case].bound_study))
    return Comparison(
        rows=tuple(replace(entry.row, extra={**sweep[entry.case].extra, **entry.row.extra}) for entry in entries),
        samples=max(outcome.counts)[0],
        steps=max(outcome.counts)[1],
        warnings=(*bound_study.study.warnings, *outcome.warnings, *verdicts),
        skipped=skipped,
        notes=(
            *bound_study.study.notes,
            *whole.workers.notes,
            *bound_study.model_spec.notes,
            *dict.fromkeys(outcome.notes),
            *bound_study.study.notes_without_uncertainty,
        ),
        per_sample={place: entry.per_sample for place, entry in enumerate(entries) if entry.per_sample is not None},
        **whole.facts(bound_study, vector),
    )


def _named(methods: str | Method | Iterable[str | Method] | None) -> dict[str, EngineMethod] | None:
    """The methods by the names of their rows. Variants of one method are told apart by their keys."""
    if methods is None:
        return None
    given = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str | Mapping) else [methods]
    chosen = [method for method in map(as_method, given) if method is not None]  # type: ignore[arg-type]
    uses = collections.Counter(method.name for method in chosen)
    by_name = {method.name if uses[method.name] == 1 else method.key: method for method in chosen}
    if not chosen or len(by_name) < len(given) or any(uses[name] > 1 for name in METHODS):
        raise InputError(
            f"compare takes each method at most once, from {', '.join(METHODS)} or your own; auto is not one of "
            "them. To compare variants of your own, give each a `name`."
        )
    return by_name


def _contestants(
    number: int,
    case: Case,
    named: Mapping[str, EngineMethod] | None,
    wrt: str | Iterable[str] | None,
    session: Session,
    plan: Plan | None,
) -> list[Contestant]:
    bound_study, layout = case.bound_study, case.bound_study.layout
    plan, elements = checked_plan(plan, bound_study), split(bound_study, layout.select(wrt), 1)[0]
    if not elements:
        raise InputError("compare needs at least one parameter to differentiate. A count of servers has no derivative.")
    chosen = named or {one.name: one for one in policy.to_compare(bound_study, {layout.owners[i] for i in elements})}
    return [
        Contestant(
            method.bound_to(bound_study), name, bound_study, case.vector, number, elements, session, plan, named is None
        )
        for name, method in chosen.items()
    ]


@dataclass
class _Outcome:
    """What the contestants have given so far."""

    entries: list[Entry] = field(default_factory=list)
    reasons: dict[tuple[str, int], str] = field(default_factory=dict)  # why a method did not run in a case
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    counts: list[tuple[int, int]] = field(default_factory=list)  # of samples and steps


def _run_in_turn(
    contestants: Sequence[Contestant], sweep: Sequence[Case], whole: Session, histograms: bool
) -> _Outcome:
    outcome, options = _Outcome(), whole.options
    for number, contestant in enumerate(contestants):
        name, place, known = contestant.name, sweep[contestant.case].place, contestant.bound_study.study.warnings
        if whole.interrupted:
            outcome.reasons[name, contestant.case] = "interrupted"
            continue
        share = max((whole.limit - whole.seconds) / (len(contestants) - number), 1e-3)
        session = whole.spawn(options, share if options.max_seconds else whole.patience)
        try:
            collected, entries = contestant.run(session, histograms)
            outcome.entries += entries
            outcome.warnings += [f"{name}{place}: {text}" for text in collected["warnings"] if text not in known]
            outcome.notes += [
                f"At{place.removeprefix(' at')}: {text}" if place else text for text in collected["notes"]
            ]
            outcome.counts.append((collected["samples"], collected["steps"]))
        except MethodError as error:
            outcome.reasons[name, contestant.case] = str(error)
        except KeyboardInterrupt:
            if not outcome.entries:
                raise
            session.interrupted, outcome.reasons[name, contestant.case] = True, "interrupted"
        whole.interrupted = session.interrupted
    return outcome


def _skipped(reasons: Mapping[tuple[str, int], str], sweep: Sequence[Case]) -> dict[str, str]:
    """A reason that holds across the whole sweep is given once."""
    return {
        name if all(reasons.get((name, other)) == why for other in range(len(sweep))) else name + sweep[case].place: why
        for (name, case), why in reasons.items()
    }


def _place(entry: Entry, bound_study: BoundStudy) -> tuple[int, int, float, int]:
    row = entry.row
    element = -1 if row.wrt is None else bound_study.layout.elements.index(row.wrt)
    return bound_study.names.index(row.measure), element, row.time or 0, entry.case
