"""Values and derivatives, with intervals."""

import math
import os
from collections.abc import Iterable

from jaxtyping import PyTree

from jaxsens.analyses import counts
from jaxsens.analyses.input_covariance import read_uncertainty
from jaxsens.analyses.input_error import FittedParameters
from jaxsens.analyses.rows import collect
from jaxsens.checks import whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.planning.binding import bind
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import Plan, checked_plan, sampling_with
from jaxsens.planning.planner import Planner
from jaxsens.planning.request import Methods, Request
from jaxsens.progress import Progress
from jaxsens.results import Result
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import Options, Session
from jaxsens.study import Function, Study

MAX_ORDER = 8
MAX_TERMS = 20_000  # parameters to the power of the order, times the measures and their times
MAX_HIGH_TERMS = 256  # parameters to the power of an order above 2


def estimate(
    study: Study | Function,
    params: PyTree,
    *,
    method: Methods = "auto",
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
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    plan: Plan | None = None,
    audit: bool = True,
    uncertainty: object = None,
) -> Result:
    """Estimate the measures of a study and their derivatives in the parameters, with confidence intervals.

    By default it chooses a valid derivative estimator for each measure and parameter, aims for a relative error of 1%,
    and stops after a few seconds. Ctrl-C returns the estimate so far. A method that you name raises `MethodError` where
    it would be biased.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values: any pytree of numbers and arrays.
        method: "auto", a name such as "ipa" or "lr", or a `Method` such as `Kernel(bandwidth=0.1)` or your own. A dict
            gives one for each parameter that it names, and leaves the rest to "auto".
        measures: The names of the measures to report; all by default.
        wrt: The parameters to differentiate in, such as "lam", "w" or "w[2]"; all by default.
        order: The highest order of derivative; 0 for values alone.
        samples: How many paths to take, or in steady state how many cycles or batches.
        rel_error: Go on until each interval's half-width is at most this times its estimate.
        max_seconds: Stop after this long, compilation apart.
        confidence: The level of the intervals.
        seed: Fixes the random numbers, and so the answer.
        sampling: "independent"; or "antithetic", "qmc" or "controlled" to reduce the variance; or "importance" for rare
            events.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1"; by default every device of JAX's kind.
        executor: A Dask client, or another object with `submit`, to run the work on.
        checkpoint: A file that the run saves itself to, and resumes from.
        progress: True or False to show progress or not, or a function that is given its text. By default it shows
            once a run has taken a second or two.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: The result of `plan` for this study, to save choosing methods and running pilots again.
        audit: Whether to check the derivatives against finite differences, where they rest on a kernel or on an
            analysis of your own code. "auto" replaces a method that fails the check, and one that you name is refused.
        uncertainty: The error of fitted parameters: standard errors such as `{"lam": 0.03}`, or their covariance as a
            DataFrame or a dict of its rows. Each value's interval then includes it, and its row's `shares` split the
            variance by source. By default it is the study's own, and `{}` leaves that out.

    Returns:
        A `Result`. `result[name].value` and `result[name].grad` hold estimates with their intervals; read its
        `warnings` before relying on them.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> result = js.estimate(study, {"lam": 0.5, "mu": 1.0}, rel_error=0.005)
        >>> print(f'{result["sojourn"].value.estimate:.1f}', f'{result["sojourn"].grad["lam"].estimate:.1f}')
        2.0 4.0
    """
    sampling = sampling_with(plan, sampling)
    options = Options(samples, rel_error, max_seconds, confidence, seed, sampling, precision, audit)
    session, request = Session(options, device, executor, progress, compiler), Request.of(method)
    with session:
        with session.workers.compiling():
            bound_study, vector = bind(study, params, measures)
            plan = checked_plan(plan, bound_study)
        elements, order = checked_derivatives(bound_study, wrt, order)
        given = bound_study.study.uncertainty if uncertainty is None else uncertainty
        given = given(bound_study.layout.params(vector)) if callable(given) else given
        inputs, saved = None if given is None else read_uncertainty(given, bound_study.layout, bound_study.counts), None
        if checkpoint is not None:
            asked: dict[str, object] = {"analysis": "estimate", "method": repr(request), "order": order}
            asked |= {"measures": bound_study.names, "wrt": elements, "seed": options.seed}
            asked |= {"sampling": sampling, "precision": precision}
            own = request.or_planned(plan).digest(bound_study)
            saved = Checkpoint(checkpoint, bound_study, vector, asked, session, own)
        with session.workers.compiling():
            elements, whole = counts.split(bound_study, elements, order)
        share = session.spawn(options, session.limit / 2) if whole and math.isfinite(session.limit) else session
        planner = Planner(bound_study, vector, elements, max(order, 1), share, plan)
        goals, _ = run_with_fallback(planner, request, saved)
        session.interrupted = share.interrupted
        changes = counts.changes(bound_study, vector, whole, session) if whole else None
        fields = collect(goals, bound_study, session, changes)
        if inputs is not None:
            fields = FittedParameters(bound_study, vector, inputs, plan).widen(fields, goals, session)
        return Result(**fields, **session.facts(bound_study, vector))


def checked_derivatives(
    bound_study: BoundStudy, wrt: str | Iterable[str] | None, order: int
) -> tuple[tuple[int, ...], int]:
    """The elements of the parameters to differentiate in, and the order."""
    order = whole_number("order", order, 0, MAX_ORDER)
    elements = bound_study.layout.select(wrt) if order else ()
    _require_few_terms(len(elements), order, len(bound_study.parts(bound_study.names)))
    return elements, order


def _require_few_terms(parameters: int, order: int, parts: int) -> None:
    """`parts` counts each measure once for each of its times."""
    each, asked = parameters**order, f"order {order} in {parameters:,} parameters is too many derivatives"
    if order > 2 and each > MAX_HIGH_TERMS:
        raise InputError(
            f"{asked}: {each:,} of each measure, and above order 2 the limit is {MAX_HIGH_TERMS}. Name fewer in wrt, "
            "or lower the order."
        )
    if each * parts > MAX_TERMS:
        raise InputError(
            f"{asked}: {each * parts:,} over all measures and times, and the limit is {MAX_TERMS:,}. Name fewer in "
            f"wrt{', or take fewer measures or times' if each <= MAX_TERMS else ''}."
            if order
            else f"the measures have {parts:,} values over all their times, and the limit is {MAX_TERMS:,}; take fewer."
        )
