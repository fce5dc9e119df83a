"""Optimise, then judge the solution on fresh samples."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import replace

import numpy as np
import optax
from jaxtyping import PyTree

from jaxsens.analyses.rows import collect
from jaxsens.checks import whole_number
from jaxsens.errors import InfeasibleError
from jaxsens.optimization.budget import LEAST, Budget
from jaxsens.optimization.checking import Checker
from jaxsens.optimization.descent import Descent
from jaxsens.optimization.integers import solving
from jaxsens.optimization.integers.trials import Trials
from jaxsens.optimization.optimizers import transformation_for
from jaxsens.optimization.problem import at_each_time, domains, named_measures, spaces, targets
from jaxsens.optimization.verdict import judge
from jaxsens.planning.binding import bind
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.planning.request import Methods, Request
from jaxsens.progress import Progress
from jaxsens.results import Optimum
from jaxsens.runs.checkpoints import Checkpoint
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
            `"integer": True` takes only whole numbers.
        subject_to: Bounds such as `{"measure": "late", "at_most": 0.05}`. One on a measure with times holds at each.
        optimizer: An optax optimiser or its name; by default Adam with little momentum.
        method: The estimator of the gradients, as for `estimate`.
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
        plan: From `plan`, for this study. Its methods and pilots are used, where they cover these parameters.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.

    Returns:
        A `Result` with the `solution` by name, all the `params` there, a `verdict` on feasibility, the `constraints`
        and the `history`. Its rows are the measures at the solution, from samples that the search never saw.

    Example:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(0.5), js.Exponential(p["mu"]))
        >>> cost = js.Mean(lambda outputs, p: outputs["sojourn"] + 4 * p["mu"])
        >>> study = js.Study(queue, js.SteadyState(), {"cost": cost})
        >>> best = js.optimize(study, {"mu": 2.0}, minimize="cost", variables={"mu": {"low": 0.6}}, iterations=400)
        >>> round(best.solution["mu"], 1)
        1.0
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision, audit=audit)
    session = Session(replace(options, samples=None, rel_error=None), device, executor, progress, compiler)
    subject_to = list(subject_to) if isinstance(subject_to, Iterator | ValuesView) else subject_to
    with session.workers.compiling():
        reported, vector = bind(
            study, params, measures, check=False, also=named_measures(minimize, maximize, subject_to)
        )
    bounds, goals = domains(reported.layout, variables), targets(reported.study, minimize, maximize, subject_to)
    bound_study = replace(reported, names=tuple(dict.fromkeys(target.measure for target in goals)))
    reported = replace(reported, names=tuple(dict.fromkeys([*bound_study.names, *reported.names])))
    asked_for, goals = [target[:3] for target in goals], at_each_time(bound_study, goals)
    with session.workers.compiling():
        plan = checked_plan(plan, bound_study)
        space, whole, is_whole = spaces(bound_study, bounds)
    iterations = None if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    batch = None if batch is None else whole_number("batch", batch, 2, 2**30)
    transformation, chosen = transformation_for(optimizer), Request.of(method)
    is_free = iterations is None and budget is None and samples is None and rel_error is None
    session.patience = math.inf if not is_free else _PATIENCE if space else solving.PATIENCE
    most = math.inf if budget is None else whole_number("budget", budget, LEAST, MAX_SAMPLES)
    limit = Budget(most, session.meter, len(goals) > 1 and space is not None)
    session.options = replace(session.options, pilot_samples=limit.pilot_samples)
    searched = space or whole
    assert searched is not None
    checker = Checker(bound_study, vector, searched, goals, session, limit)
    descent = Descent(checker, transformation, chosen, batch, plan) if space else None

    def open_checkpoint(start: np.ndarray, more: Mapping[str, object]) -> Checkpoint:
        assert checkpoint is not None
        asked: dict[str, object] = {"analysis": "optimize", "targets": asked_for, "variables": repr(space)}
        asked |= {"method": repr(chosen), **more, "batch": batch, "seed": options.seed, "precision": precision}
        asked |= {} if budget is None else {"budget": budget}
        return Checkpoint(checkpoint, bound_study, start, asked, session, chosen.or_planned(plan).digest(bound_study))

    with session:
        if whole is None:
            assert descent is not None
            solution = descent.solve(vector, iterations, None if checkpoint is None else open_checkpoint)
        else:
            vector = whole.into(vector, whole.nearest_whole(vector[list(whole.elements)]))
            allowance = solving.ALLOWANCE if max_seconds is None and budget is None else math.inf
            saved = None if checkpoint is None else open_checkpoint(vector, {"integer variables": repr(whole)})
            trials = Trials(bound_study, vector, whole, goals, session, limit, allowance)
            solution = solving.solve(trials, descent, iterations, saved)
        used = session.meter.samples
        if solution.unmet.any() or (samples is None and rel_error is None):
            options = replace(options, samples=solution.check_samples, rel_error=None)
        fresh = checker.measure(reported, solution.vector, options)
    collected = collect(fresh, reported, fresh[0].run.session) | session.facts(reported, solution.vector)
    collected["warnings"] += (*solution.warnings, *checker.history_warnings(collected["rows"]))
    collected["notes"] += tuple(solution.notes)
    result = judge(collected, goals, is_whole, reported.layout, vector, solution, used)
    if result.solution is None:
        raise InfeasibleError(result.verdict, result)
    return result
