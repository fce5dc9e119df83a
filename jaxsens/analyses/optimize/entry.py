"""Optimise, then judge the solution on fresh samples."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import optax
from jaxtyping import PyTree

from jaxsens.analyses.optimize.budget import LEAST, Budget
from jaxsens.analyses.optimize.checking import Checker
from jaxsens.analyses.optimize.lagrangian import Lagrangian
from jaxsens.analyses.optimize.optimizers import Optimizer, transformation_for
from jaxsens.analyses.optimize.problem import Space, at_each_time, domains, targets
from jaxsens.analyses.optimize.search import Search
from jaxsens.analyses.optimize.state import SearchState
from jaxsens.analyses.optimize.verdict import judge, search_cautions
from jaxsens.checks import whole_number
from jaxsens.engine.subject import Subject
from jaxsens.errors import InfeasibleError
from jaxsens.estimators.catalogue import as_method
from jaxsens.estimators.choice import Assignment, Veto
from jaxsens.estimators.method import Cell, Method, Rival
from jaxsens.progress import Progress
from jaxsens.results import Optimum
from jaxsens.runs.cautions import about_method
from jaxsens.runs.checkpoints import Checkpoint
from jaxsens.runs.pursuit import pursue
from jaxsens.runs.rows import collect
from jaxsens.runs.selection import Selection
from jaxsens.runs.session import MAX_SAMPLES, Options, Session, bind
from jaxsens.runs.stopping import Goal
from jaxsens.study import Study

MAX_ITERATIONS = 1_000_000
_PILOT_SAMPLES, _PILOT_SECONDS = 2048, 2.0
_PATIENCE = 140.0  # seconds, should the search have counted its work far too low


def optimize(
    study: Study,
    params: PyTree,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    variables: Mapping[str, Mapping[str, object]] | Sequence[str] | str | None = None,
    subject_to: Iterable[Mapping[str, object]] = (),
    optimizer: optax.GradientTransformation | str | None = None,
    method: str | Method = "auto",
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
) -> Optimum:
    """Search for the parameters that make one measure least or greatest, under bounds on others.

    The search is local. It raises `InfeasibleError` where it finds no point that meets the bounds.

    Args:
        study: The model, its horizon and its measures.
        params: The values to start from, which need not be feasible.
        minimize: The name of the measure to make least.
        maximize: The name of the measure to make greatest. Give exactly one of the two.
        variables: The parameters to move, such as `{"mu": {"low": 0.6, "high": 5}, "w": {"simplex": True}}`, or
            names alone for no bounds. By default all move freely, as the weights of a policy do.
        subject_to: Bounds such as `{"measure": "late", "at_most": 0.05}`. One on a measure with times holds at each.
        optimizer: An optax optimiser or its name; by default Adam with little momentum.
        method: The estimator of the gradients, as for `estimate`.
        iterations: The length of the search; by default it goes on until the point settles.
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
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    session = Session(replace(options, samples=None, rel_error=None), device, None, progress, compiler)
    session.patience = (
        _PATIENCE if iterations is None and budget is None and samples is None and rel_error is None else math.inf
    )
    reported, vector = bind(study, params, measures, check=False)
    bounds = domains(reported.layout, variables)
    goals, space = targets(study, minimize, maximize, subject_to), Space.of(reported.layout, bounds)
    subject = replace(reported, names=tuple(dict.fromkeys(target.measure for target in goals)))
    reported = replace(reported, names=tuple(dict.fromkeys([*subject.names, *reported.names])))
    asked_for, goals = [target[:3] for target in goals], at_each_time(subject, goals)
    iterations = None if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    batch = None if batch is None else whole_number("batch", batch, 2, 2**30)
    transformation, chosen, saved = transformation_for(optimizer), as_method(method), None
    limit = Budget(
        math.inf if budget is None else whole_number("budget", budget, LEAST, MAX_SAMPLES),
        session.meter,
        len(goals) > 1,
    )
    session.options = replace(session.options, pilot_samples=limit.pilot_samples)
    checker = Checker(subject, vector, space, goals, session, limit)
    with session:
        point, warnings = checker.usable_start()
        start = checker.at(space.values(point))
        lagrangian = Lagrangian(space, goals, Optimizer.of(transformation, space.scale(point)))
        pilots, assignment = _pilots(subject, start, space, chosen, session)
        warnings += [f"At the start, {text}" for goal in pilots for text in about_method(goal)]
        search = Search(lagrangian, [goal.run for goal in pilots], assignment, vector, session, batch, limit)
        state = search.start(point)
        if checkpoint is not None:
            asked: dict[str, object] = {"analysis": "optimize", "targets": asked_for, "variables": repr(space)}
            asked |= {} if budget is None else {"budget": budget}
            asked |= {"method": repr(chosen), "optimizer": lagrangian.optimizer.behaviour(), "batch": batch}
            saved = Checkpoint(
                checkpoint, subject, start, asked | {"seed": options.seed, "precision": precision}, session
            )
            state = state if (stored := saved.load()) is None else state.restored(stored)
            session.meter.samples = max(session.meter.samples, state.samples)

        def after_stage(state: SearchState) -> SearchState:
            if len(state.points) == 1 and (better := checker.way_off_plateau(state)) is not None:
                fresh = search.start(better)
                state = replace(state, carry=fresh.carry, scale=fresh.scale, best=better)
            if saved is not None:
                saved.save(replace(state, samples=session.meter.samples).stored())
            return state

        state = search.run(state, iterations, after_stage)
        values, unmet = checker.polish(state)
        solution = checker.at(values)
        warnings += [f"At the solution, {text}" for text in checker.gradient_warnings(search, assignment, solution)]
        used = session.meter.samples
        fresh = checker.measure(
            reported, solution, replace(options, samples=None, rel_error=None) if unmet.any() else options
        )
    found = collect(fresh, reported, fresh[0].run.session) | session.facts(reported, solution)
    found["warnings"] += (*warnings, *checker.history_warnings(found["rows"]), *search_cautions(state, goals, session))
    names = " and ".join(estimator.method.name for estimator in search.estimators)
    found["notes"] += (f"Gradients by {names}, for {state.iterations:,} iterations and about {used:,} samples.",)
    result = judge(found, goals, bounds, reported, solution, space, state, unmet, used)
    if result.solution is None:
        raise InfeasibleError(result.verdict, result)
    return result


def _pilots(
    subject: Subject, vector: np.ndarray, space: Space, method: Method | None, session: Session
) -> tuple[list[Goal], Assignment]:
    """Short runs of the methods that the search will use, which have passed the checks that need a run."""
    pilot = session.spawn(
        replace(session.options, samples=min(_PILOT_SAMPLES, session.options.pilot_samples)), _PILOT_SECONDS
    )
    return pursue(_ForSearch(subject, vector, space.elements, 1, pilot, traced=True), method)


class _ForSearch(Selection):
    def assign(self, method: Method | None, vetoes: Sequence[Veto], among: Sequence[str] = ()) -> dict[Cell, Method]:
        assignment = super().assign(method, vetoes, among)
        wider = [own for own in assignment.values() if own.smooths]  # these give the pathwise derivative as well
        return {cell: (wider[0] if wider and own.unbeaten else own).for_search() for cell, own in assignment.items()}

    def _contest(self, cells: list[Cell], methods: list[Method]) -> dict[Cell, Method]:
        """Windows widen on a plateau, and so show a way off it. No variance measured at one point tells of that."""
        return dict.fromkeys(cells, methods[0]) if methods[0].smooths else super()._contest(cells, methods)

    def _handicap(self, rival: Rival) -> float:
        return rival.estimator.method.search_handicap(rival.memory)
