"""Optimise, then judge the solution on fresh samples."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import optax
from jaxtyping import PyTree

from jaxsens.analyses.rows import collect
from jaxsens.checks import whole_number
from jaxsens.errors import InfeasibleError, InputError
from jaxsens.optimization.budget import LEAST, Budget
from jaxsens.optimization.checking import Checker
from jaxsens.optimization.descent import Descent
from jaxsens.optimization.gradients import SPSA
from jaxsens.optimization.integers import solving
from jaxsens.optimization.optimizers import transformation_for
from jaxsens.optimization.problem import Problem
from jaxsens.optimization.resuming import Checkpointing
from jaxsens.optimization.starts import MAX_STARTS, RUNS_TO_COMPARE
from jaxsens.optimization.verdict import judge
from jaxsens.planning.plan import Plan, checked_plan, plain_or_tilted, sampling_with
from jaxsens.planning.request import Methods, Request
from jaxsens.progress import Progress
from jaxsens.results import Optimum
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import MAX_SAMPLES, Options, Session
from jaxsens.study import Function, Study

MAX_ITERATIONS = 1_000_000
_PATIENCE = 140.0  # seconds, should the search have counted its work far too low


def optimize(
    study: Study | Function,
    params: PyTree,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    variables: Mapping[str, Mapping[str, object]] | Sequence[str] | str | None = None,
    subject_to: Iterable[Mapping[str, object]] = (),
    optimizer: optax.GradientTransformation | str | None = None,
    method: Methods = "auto",
    iterations: int | None = None,
    batch: int | None = None,
    budget: int | None = None,
    measures: str | Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    executor: Executor | None = None,
    plan: Plan | None = None,
    audit: bool = True,
    starts: int | None = None,
    sampling: str = "independent",
) -> Optimum:
    """Search for the parameters that make one measure least or greatest, under bounds on others.

    The search is local. It raises `InfeasibleError` where it finds no point that meets the bounds.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The values to start from, which need not be feasible.
        minimize: The name of the measure to make least.
        maximize: The name of the measure to make greatest. Give exactly one of the two.
        variables: The parameters to move, such as `{"mu": {"low": 0.6, "high": 5}, "w": {"simplex": True}}`, or
            names alone for no bounds. By default all move freely, as the weights of a policy do. One with
            `"integer": True` takes only whole numbers. A simplex may have a `low` and a `high` too.
        subject_to: Bounds such as `{"measure": "late", "at_most": 0.05}`, or with `at_least` or `equals`. One on an
            array, or on a measure with times, holds for each element. One on a `Derived` of the parameters alone is
            met exactly.
        optimizer: An optax optimiser or its name; by default Adam with little momentum.
        method: The estimator of the gradients, as for `estimate`; or "spsa" for simultaneous perturbation.
        iterations: The length of the search, in moves if all its variables are integers; by default it goes on until
            the point settles.
        batch: The samples in each iteration; by default they grow as the point settles.
        budget: The most samples that the search may use, its pilots included. The final check comes on top.
        measures: What to report beside the objective and the constraints; all by default.
        samples: The size of the final check.
        rel_error: Its precision, instead.
        max_seconds: End the search after this long, compilation apart.
        confidence: The level of the intervals.
        seed: Fixes the random numbers, and so the answer.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1".
        checkpoint: A file that the search saves itself to after each stage, and resumes from.
        progress: As for `estimate`.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        executor: A Dask client, or another object with `submit`, to run the paths on.
        plan: The result of `plan` for this study, to save choosing methods and running pilots again.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.
        starts: How many points to search from, the given one included; by default five, where that is cheap.
        sampling: "independent", or "importance" for an objective or a bound on a rare event. The tilt is found again
            at each stage of the search, and so takes no `budget`.

    Returns:
        A `Result` with the `solution` by name, all the `params` there, a `verdict` on feasibility, the `constraints`
        and the `history`. Its rows are the measures at the solution, from samples that the search never saw.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(0.5), js.Exponential(p["mu"]))
        >>> cost = js.Mean(lambda outputs, p: outputs["sojourn"] + 4 * p["mu"])
        >>> study = js.Study(queue, js.SteadyState(), {"cost": cost})
        >>> best = js.optimize(study, {"mu": 2.0}, minimize="cost", variables={"mu": {"low": 0.6}}, iterations=400)
        >>> round(best.solution["mu"], 1)
        1.0
    """
    sampling = plain_or_tilted(sampling_with(plan, sampling))
    options = Options(samples, rel_error, max_seconds, confidence, seed, sampling, precision, audit)
    if options.is_tilted and budget is not None:
        raise InputError("importance sampling needs more pilots than a budget can allow for; give max_seconds instead.")
    session = Session(replace(options, samples=None, rel_error=None), device, executor, progress, compiler)
    with session.workers.compiling():
        problem = Problem.of(study, params, minimize, maximize, variables, subject_to, measures, options.is_tilted)
        plan = checked_plan(plan, problem.bound_study)
    (_, continuous, integer, _), vector, reported = problem.variables, problem.vector, problem.reported
    iterations = None if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    batch = None if batch is None else whole_number("batch", batch, 2, 2**30)
    starts = None if starts is None else whole_number("starts", starts, 1, MAX_STARTS)
    transformation, request = transformation_for(optimizer), None if method == SPSA else Request.of(method)
    is_free = iterations is None and budget is None and samples is None and rel_error is None
    session.patience = math.inf if not is_free else _PATIENCE if continuous else solving.PATIENCE
    most = math.inf if budget is None else whole_number("budget", budget, LEAST, MAX_SAMPLES)
    is_constrained, others = len(problem.simulated) > 1 and continuous is not None, (starts or 1) - 1
    limit = Budget(most, session.meter, is_constrained, RUNS_TO_COMPARE * others * (integer is None))
    session.options = replace(session.options, pilot_samples=limit.pilot_samples)
    checker = Checker.of(problem, continuous or problem.variables.relaxed, session, limit)
    descent = Descent(checker, transformation, request, batch, plan)

    asked = {
        "method": repr(request) if request is not None else SPSA,
        "batch": batch,
        "seed": options.seed,
        "precision": precision,
    }
    asked |= {key: value for key, value in (("budget", budget), ("starts", starts)) if value is not None}
    asked |= {"sampling": sampling} if options.is_tilted else {}
    own_methods = "" if request is None or checkpoint is None else request.or_planned(plan).digest(problem.bound_study)
    saving = None if checkpoint is None else Checkpointing(checkpoint, problem, session, asked, own_methods).open

    with session:
        if integer is None:
            # An optimiser of the user's own may be meant to hold the point near its start.
            is_usual = iterations is None and isinstance(optimizer, str | None)
            solution = descent.solve(vector, iterations, starts or (None if is_usual else 1), saving)
        else:
            vector = integer.into(vector, integer.nearest_whole(vector[integer.indices]))
            relaxed = Checker.of(problem, problem.variables.relaxed, session, limit)
            relaxation = Descent(relaxed, transformation_for(None), None, None, None)
            solver = solving.IntegerSolver(problem, session, limit, relaxation, descent if continuous else None)
            saved = saving and saving(vector, {"integer variables": repr(integer)})
            solution = solver.solve(vector, iterations, starts, saved)
        used = session.meter.samples
        if solution.unmet.any() or (samples is None and rel_error is None):
            options = replace(options, samples=solution.check_samples, rel_error=None)
        fresh = checker.measure(reported, solution.vector, options)
    collected = collect(fresh, reported, fresh[0].run.session) | session.facts(reported, solution.vector)
    collected["warnings"] += (*solution.warnings, *checker.history_warnings(collected["rows"]))
    collected["notes"] += (*solution.notes, *reported.study.notes_without_uncertainty)
    result = judge(problem, solution, collected, vector, used)
    if result.solution is None:
        raise InfeasibleError(result.verdict, result)
    return result
