"""Select the best of several designs, with a guarantee."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses import grids
from jaxsens.analyses.rows import collect
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import SimulationError, UnstableError
from jaxsens.estimators.estimator import values_only
from jaxsens.optimization.selection import Design, Elimination
from jaxsens.optimization.targets import Target, objective_in, objective_name
from jaxsens.planning.binding import bind_as_needed, with_scalar_measures
from jaxsens.planning.pilots import start_run
from jaxsens.planning.points import Points
from jaxsens.progress import Progress
from jaxsens.results import Selection
from jaxsens.runs.remote import Executor
from jaxsens.runs.rounds import CHECK_LANES
from jaxsens.runs.session import Options, Session, require_between
from jaxsens.runs.stopping import Goal, goals_for, sample_until_done
from jaxsens.study import Function, Study

MAX_CANDIDATES = 2000
_NAMED = 5  # designs in a warning


def select(
    study: Study | Function,
    params: PyTree,
    candidates: grids.Points,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    within: float | None = None,
    confidence: float = 0.95,
    measures: str | Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    executor: Executor | None = None,
) -> Selection:
    """Select the best of several designs. With the given confidence, the one selected is `within` so much of the best.

    Designs run on common random numbers, and each is dropped as soon as another is clearly better.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameters, of which each candidate changes some.
        candidates: The designs: a dict of lists for a grid, such as `{"servers": [2, 3, 4]}`, or a list of dicts.
        minimize: The name of the measure to make least.
        maximize: The name of the measure to make greatest. Give exactly one of the two.
        within: A difference in that measure too small to care about, in its own units; by default 1% of the best.
        confidence: The level of the guarantee, and of the intervals.
        measures: What to report beside the objective; all by default.
        samples: The size of the last run, which measures the selected design; by default that of the last stage.
        rel_error: Its precision, instead.
        max_seconds: End the selection after this long. The verdict then says how much has been shown.
        seed: Fixes the random numbers, and so the answer.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1".
        progress: As for `estimate`.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        executor: A Dask client, or another object with `submit`, to run the paths on.

    Returns:
        A `Result` with the `solution`, all the `params` there, a `verdict`, and each of the `candidates` with its
        estimate. Its rows are the measures at the solution, from samples that played no part in the selection.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(2.0), js.Exponential(1.0), servers=p["servers"])
        >>> cost = js.Mean(lambda outputs, p: 10 * outputs["wait"] + p["servers"])
        >>> study = js.Study(queue, js.SteadyState(), {"cost": cost})
        >>> js.select(study, {"servers": 3}, {"servers": [3, 4, 5, 6]}, minimize="cost", within=0.1).solution
        {'servers': 4}
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    if within is not None:
        require_between("within", within, 0, math.inf)
    session = Session(replace(options, samples=None, rel_error=None), device, executor, progress, compiler)
    session.patience, name = math.inf, objective_name(minimize, maximize)
    with session.workers.compiling():
        reported, vector = bind_as_needed(study, params, measures, check=False)
        reported = with_scalar_measures(reported.study, reported.layout, [name, *reported.names])
    objective = objective_in(reported, name, maximize is None)
    bound_study = replace(reported, names=(objective.measure,))
    points = grids.listed_points(bound_study, "candidates", candidates, MAX_CANDIDATES)
    vectors = [_vector_at(bound_study, vector, point) for point in points]

    with session:
        elimination = Elimination(
            Points(bound_study, session, CHECK_LANES), objective, vectors, within and float(within)
        )
        goal = None
        while goal is None:
            goal = _measured_leader(elimination, reported, session, options)
    best = elimination.leader
    fields = collect([goal], reported, goal.run.session) | session.facts(reported, best.vector)
    named = {design: grids.describe(point) for design, point in zip(elimination.designs, points, strict=True)}
    fields["warnings"] += tuple(_warnings(elimination, named))
    total = sum(design.run.samples for design in elimination.designs if design.run)
    fields["notes"] += (f"The selection took {total:,} samples. Its stages: {elimination.stages}.",)
    fields["notes"] += reported.study.notes_without_uncertainty
    return Selection(
        solution=next(point for design, point in zip(elimination.designs, points, strict=True) if design is best),
        verdict=_verdict(elimination, objective, confidence),
        objective={"minimize" if maximize is None else "maximize": objective.measure},
        candidates=tuple(_record(*pair, best, objective) for pair in zip(elimination.designs, points, strict=True)),
        within=elimination.shortfall,
        **fields,
    )


def _measured_leader(elimination: Elimination, reported: BoundStudy, session: Session, options: Options) -> Goal | None:
    """Select a design and run it on fresh samples. None if it fails in that run, and so is left out after all."""
    elimination.run()
    best, limit = elimination.leader, session.limit
    assert best.run is not None
    if options.samples is None and options.rel_error is None:
        options = replace(options, samples=max(best.run.samples, 2))
    last = session.spawn(options, max(limit - session.seconds, limit / 10))
    try:
        sample_until_done(goals := goals_for([start_run(values_only(reported), last, best.vector)], {}), last)
    except (SimulationError, UnstableError) as fault:
        elimination.fail(best, fault)
        return None
    return goals[0]


def _vector_at(bound_study: BoundStudy, vector: np.ndarray, point: Mapping[str, Any]) -> np.ndarray:
    """A design that is unstable is a poor one, and no mistake."""
    try:
        return grids.vector_at(bound_study, vector, point)
    except UnstableError:
        return bound_study.layout.changed(vector, point)


def _record(design: Design, point: Mapping[str, Any], best: Design, objective: Target) -> dict[str, Any]:
    status = "failed" if design.fault else "worse" if design.is_dropped else "selected" if design is best else "close"
    record = {"at": point, "status": status, "estimate": None, "stderr": None, "samples": 0}
    if design.fault or design.loss is None or design.run is None:
        return record
    estimate, stderr = objective.sign * float(design.loss.estimate[0]), float(design.loss.stderr[0])
    return record | {"estimate": estimate, "stderr": stderr, "samples": design.run.samples}


def _verdict(elimination: Elimination, objective: Target, confidence: float) -> str:
    level, count = f"With {100 * confidence:g}% confidence", sum(not design.fault for design in elimination.designs)
    among = f"{count:,} candidates{' that ran' * (count < len(elimination.designs))}"
    if count == 1:
        return "This is the only candidate that ran."
    if math.isinf(elimination.shortfall):
        return f"This is the leader of the {among}, but nothing has been shown yet."
    if len(elimination.left) == 1:
        return f"{level}, this is the best of the {among}."
    bound = max(elimination.shortfall, elimination.tolerance)
    return f"{level}, its {objective.label} is within {bound:.3g} of the best of the {among}."


def _warnings(elimination: Elimination, names: Mapping[Design, str]) -> list[str]:
    def listed(designs: Sequence[Design]) -> str:
        more = f" and {len(designs) - _NAMED:,} more" * (len(designs) > _NAMED)
        return "; ".join(names[design] for design in designs[:_NAMED]) + more

    warnings = []
    if elimination.shortfall > elimination.tolerance:
        warnings.append(
            f"The selection ended before it had shown its choice to be within {elimination.tolerance:.3g} of the best. "
            "Allow more with max_seconds, or raise within."
        )
    if failed := [design for design in elimination.designs if design.fault]:
        warnings.append(f"Left out, since the model failed there: {listed(failed)}. At the first, {failed[0].fault}")
    if constant := elimination.never_varied:
        warnings.append(
            f"The objective never varied at {listed(constant)}. The guarantee leaves out what is too rare to see."
        )
    return warnings
