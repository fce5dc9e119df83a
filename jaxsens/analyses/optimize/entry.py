"""Optimise, then judge the solution on fresh samples."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

from jaxsens.analyses.estimate import collect, pursue
from jaxsens.analyses.optimize.checking import Checker, status
from jaxsens.analyses.optimize.problem import Space, Target, targets
from jaxsens.analyses.optimize.search import BUDGET, Progress, Search
from jaxsens.analyses.optimize.stage import Carry
from jaxsens.checks import whole_number
from jaxsens.engine.blueprint import Subject
from jaxsens.errors import InfeasibleError, InputError, unknown_name
from jaxsens.estimators.choice import Cell, estimators
from jaxsens.estimators.methods import IPA, Method, as_method
from jaxsens.progress import Progress as Reporting
from jaxsens.results import Optimum
from jaxsens.runs.selection import Selection
from jaxsens.runs.session import Options, Session, bind
from jaxsens.study import Study

MAX_ITERATIONS = 1_000_000
_OPTIMIZERS = ("adam", "adamw", "adabelief", "adagrad", "amsgrad", "lion", "nadam", "radam", "rmsprop", "sgd", "yogi")
_PATIENCE = 3 * BUDGET  # seconds; the search counts its work for two cores, and runs on one
_RATE = 0.05
_FULL_HISTORY = 50_000  # numbers; a longer history keeps every tenth iteration


def optimize(
    study: Study,
    params: Any,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    variables: Mapping[str, Mapping[str, Any]],
    subject_to: Iterable[Mapping[str, Any]] = (),
    optimizer: optax.GradientTransformation | str | None = None,
    method: str | Method = "auto",
    iterations: int | None = None,
    batch: int | None = None,
    measures: str | Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Reporting = None,
    compiler: str = "auto",
) -> Optimum:
    """Search from `params` for the best values of `variables`, such as `{"mu": {"low": 0.6}, "w": {"simplex": True}}`.

    `subject_to` lists bounds such as `{"measure": "late", "at_most": 0.05}`. `iterations` and `batch`, the samples in
    each, adapt unless given. `samples` or `rel_error` governs the final check, whose rows the result holds.
    Raises `InfeasibleError` where no point that meets the bounds is found.
    """
    options = Options(samples, rel_error, max_seconds, confidence, seed, precision=precision)
    session = Session(replace(options, samples=None, rel_error=None), device, None, progress, compiler)
    session.patience = _PATIENCE if iterations is None and samples is None and rel_error is None else math.inf
    reported, vector = bind(study, params, measures, check=False)
    goals, space = targets(study, minimize, maximize, subject_to), Space.of(reported.layout, variables)
    subject = replace(reported, measures=tuple(dict.fromkeys(target.measure for target in goals)))
    reported = replace(reported, measures=tuple(dict.fromkeys([*subject.measures, *reported.measures])))
    iterations = None if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    batch = None if batch is None else whole_number("batch", batch, 2, 2**30)
    transformation, saved = _optimizer(optimizer), None
    checker = Checker(subject, vector, space, goals, session)
    with session:
        point, warnings = checker.usable_start()
        start = checker.at(space.values(point))
        assignment = _assign(subject, start, space, as_method(method), session)
        # A difference must stand out from the noise of one small batch, so it takes a longer step here.
        stretch = 10.0 if getattr(as_method(method), "step", 1) is None else 1.0
        chosen = [replace(own, stretch=stretch) for own in estimators(assignment, subject, space.elements, 1)]
        search = Search(space, goals, chosen, assignment, transformation, vector, session, batch)
        state = search.start(point)
        if checkpoint is not None:
            from jaxsens.runs.checkpoints import Checkpoint

            asked: dict[str, Any] = {
                "analysis": "optimize",
                "targets": goals,
                "variables": repr(space),
                "method": repr(as_method(method)),
            }
            asked |= {
                "optimizer": _behaviour(transformation),
                "batch": batch,
                "seed": options.seed,
                "precision": precision,
            }
            saved = Checkpoint(checkpoint, subject, start, asked, session)
            state = _restore(saved.load(), state)

        def after_stage(state: Progress) -> Progress:
            if len(state.points) == 1 and (better := checker.way_off_plateau(state)) is not None:
                fresh = search.start(better)
                state = replace(state, carry=fresh.carry, scale=fresh.scale, best=better)
            if saved is not None:
                saved.save(
                    vars(state)
                    | {"carry": list(state.carry._replace(optimizer=jax.tree.leaves(state.carry.optimizer)))}
                )
            return state

        state = search.run(state, iterations, after_stage)
        values, unmet = checker.polish(state)
        solution = checker.at(values)
        fresh = checker.measure(reported, solution, session.options if unmet.any() else options)
    found = collect(fresh, reported, fresh[0].run.session)
    found["warnings"] = (
        *found["warnings"],
        *warnings,
        *checker.history_warnings(found["rows"]),
        *_cautions(state, session),
    )
    found["notes"] = (
        *found["notes"],
        f"Gradients by {' and '.join(e.method.name for e in chosen)}, for {state.iterations:,} iterations.",
    )
    result = _judge(
        found | session.facts(reported, solution), goals, variables, reported, solution, space, state, unmet
    )
    if result.solution is None:
        raise InfeasibleError(result.verdict, result)
    return result


def _optimizer(optimizer: Any) -> Any:
    if optimizer is None:  # little momentum, which would make the multipliers swing
        return optax.adam(_RATE, b1=0.5, b2=0.95)
    if isinstance(optimizer, str):
        if optimizer not in _OPTIMIZERS:
            raise unknown_name("optimizer", optimizer, _OPTIMIZERS)
        return getattr(optax, optimizer)(_RATE)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}.")
    return optimizer


def _behaviour(optimizer: Any) -> Any:
    """What tells one optimiser from another in a checkpoint: its first few updates."""
    extra = {"value": 1.0, "grad": np.ones(1), "value_fn": lambda step: 1 + step.sum() + 5 * step @ step}
    state, found = optimizer.init(np.zeros(1, np.float32)), []
    for gradient in np.array([[1.0], [-0.3], [2.0]], np.float32):
        update, state = optax.with_extra_args_support(optimizer).update(gradient, state, 0 * gradient, **extra)
        found.append(f"{float(update[0]):.3g}")
    return found


def _restore(stored: Any, fresh: Progress) -> Progress:
    if stored is None:
        return fresh
    carry = Carry(*stored.pop("carry"))
    optimizer = jax.tree.unflatten(jax.tree.structure(fresh.carry.optimizer), carry.optimizer)
    return Progress(carry._replace(optimizer=optimizer), **stored)


def _assign(
    subject: Subject, vector: np.ndarray, space: Space, method: Method | None, session: Session
) -> dict[Cell, Method]:
    """The first valid method for each cell that survives a short run. The kernel leads: it sees past a plateau."""
    pilot = session.spawn(replace(session.options, samples=64))
    assignment = dict(pursue(Selection(subject, vector, space.elements, 1, pilot, contest=False), method)[1])
    wider = [own for own in assignment.values() if own.smooths]  # these give the pathwise derivative as well
    return {cell: wider[0] if wider and own == IPA() else own for cell, own in assignment.items()}


def _cautions(state: Progress, session: Session) -> list[str]:
    found = []
    if session.interrupted:
        found.append("The search was interrupted; this is the best point so far.")
    elif state.travelling:
        found.append(
            "The search was still moving when it ended, so better points may lie beyond, or the objective is unbounded."
        )
    elif not state.settled:
        found.append("The search ran out of time or iterations before it had settled, so better points may exist.")
    if state.points and not state.gradients[0].any():
        found.append("The objective shows no slope at the solution, which may be a plateau rather than the optimum.")
    if state.rejected > 0.1:
        found.append(
            f"The model failed at {state.rejected:.0%} of the last points tried: the solution lies at its edge."
        )
    return found


def _judge(
    found: dict[str, Any],
    goals: Sequence[Target],
    variables: Any,
    subject: Subject,
    solution: np.ndarray,
    space: Space,
    state: Progress,
    unmet: np.ndarray,
) -> Optimum:
    rows, layout = {row.measure: row for row in found["rows"]}, subject.layout
    constraints = [
        target.describe() | {"status": status(target, rows[target.measure], never)}
        for target, never in zip(goals[1:], unmet, strict=True)
    ]

    def listed(wanted: str) -> str:
        return "; ".join(
            f"{row.measure} is {row.estimate:.4g} [{row.low:.4g}, {row.high:.4g}] and must be at "
            f"{'most' if target.sign > 0 else 'least'} {target.bound:g}"
            for target, own in zip(goals[1:], constraints, strict=True)
            if own["status"] == wanted and (row := rows[target.measure])
        )

    if violated := listed("violated"):
        verdict = f"No feasible point was found. At the closest, {violated}. Relax it, or widen the variables' bounds."
    elif borderline := listed("borderline"):
        verdict = f"Feasible within sampling error: {borderline}."
    else:
        verdict = (
            "Feasible: every constraint holds over its whole interval."
            if constraints
            else "There are no constraints to meet."
        )
    named = layout.named(solution)
    values = {
        name: named[name] if name in named else np.squeeze(solution[list(layout.select(name))]).tolist()
        for name in variables
    }
    points = np.concatenate([np.zeros((0, len(space.elements))), *state.points])
    measured = np.concatenate([np.zeros((0, len(goals))), *state.values])
    kept = np.arange(0, len(points), 1 if points.size <= _FULL_HISTORY else 10)
    names = [layout.elements[i] for i in space.elements]
    return Optimum(
        solution=None if violated else values,
        verdict=verdict,
        objective={"minimize" if goals[0].sign > 0 else "maximize": goals[0].measure},
        constraints=tuple(constraints),
        history={
            "iteration": kept.tolist(),
            "variables": dict(zip(names, space.values(points[kept]).T.tolist(), strict=True)),
            "measures": {target.measure: own for target, own in zip(goals, measured[kept].T.tolist(), strict=True)},
        },
        **found,
    )
