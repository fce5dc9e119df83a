"""Each sample's value and derivatives, as a table."""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses import counts
from jaxsens.analyses.estimate import checked_derivatives
from jaxsens.analyses.rows import collect
from jaxsens.checks import whole_number
from jaxsens.errors import InputError, MethodError
from jaxsens.planning.binding import bind
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.plan import Plan, checked_plan
from jaxsens.planning.planner import Planner
from jaxsens.planning.request import Methods, Request
from jaxsens.progress import Progress
from jaxsens.records import Row, row_label
from jaxsens.runs.pseudo_values import has_whole_lanes, pseudo_values
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import Options, Session
from jaxsens.runs.stopping import Goal
from jaxsens.stats.calculus import all_terms
from jaxsens.study import Function, Study

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS, MAX_NUMBERS = 1_000_000, 20_000_000
_WHOLE_LANES = (
    "The cycles at the points of a finite difference do not line up, so a row of fd stands for a run of several "
    "cycles, and there are fewer rows than samples."
)


def per_sample(
    study: Study | Function,
    params: PyTree,
    *,
    method: Methods = "auto",
    samples: int = 10_000,
    seed: int = 0,
    measures: str | Iterable[str] | None = None,
    wrt: str | Iterable[str] | None = None,
    order: int = 1,
    precision: str = "mixed",
    device: str | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    plan: Plan | None = None,
    audit: bool = True,
) -> "pd.DataFrame":
    """The samples behind `estimate`: each one's value and derivatives, for a histogram or a test of your own.

    A column's mean and standard error are those of `estimate` with the same arguments, apart from the bias that `fd`
    adds to its interval. Where an estimate is not a plain mean, as for a ratio, a quantile or the centred `lr`, the
    rows are pseudo-values (Tukey, 1958). What `estimate` would warn of becomes a Python warning.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values: any pytree of numbers and arrays.
        method: The estimator, as for `estimate`.
        samples: How many paths to take, or in steady state how many cycles or batches. The limit is a million, and
            20 million numbers in the whole table.
        seed: Fixes the random numbers.
        measures: The names of the measures to report; all by default.
        wrt: The parameters to differentiate in; all by default. Counts of servers are left out.
        order: The highest order of derivative; 0 for values alone.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1".
        executor: A Dask client, or another object with `submit`, to run the work on.
        progress: As for `estimate`.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        plan: From `plan`, for this study.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.

    Returns:
        A DataFrame with a row for each sample, and columns `(measure, wrt)`, where `wrt` is "" for the value. A measure
        with times has columns such as "wait at time 5". Its `attrs` hold `methods` by column, `warnings` and `notes`.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> delay = lambda p, key: jax.random.exponential(key) / p["rate"]
        >>> ipa, lr = (js.per_sample(delay, {"rate": 1.0}, method=name)["value", "rate"] for name in ("ipa", "lr"))
        >>> print(len(ipa), round(ipa.mean(), 1), lr.std() > 2 * ipa.std())
        10000 -1.0 True
    """
    samples = whole_number("samples", samples, 2, MAX_ROWS)
    options, request = Options(samples, seed=seed, precision=precision, audit=audit), Request.of(method)
    with Session(options, device, executor, progress, compiler) as session:
        with session.workers.compiling():
            bound_study, vector = bind(study, params, measures)
            plan = checked_plan(plan, bound_study)
            elements, order = checked_derivatives(bound_study, wrt, order)
            elements, whole = counts.split(bound_study, elements, order)
        if whole and wrt is not None:
            raise MethodError(f"{bound_study.layout.elements[whole[0]]!r} is a count, and has no derivative on a path.")
        columns = len(bound_study.parts(bound_study.names)) * len(all_terms(len(elements), order))
        if samples * columns > MAX_NUMBERS:
            raise InputError(
                f"{samples:,} samples in {columns:,} columns would pass the limit of {MAX_NUMBERS:,} numbers. Take "
                "fewer samples, measures or parameters (wrt)."
            )
        goals, _ = run_with_fallback(Planner(bound_study, vector, elements, max(order, 1), session, plan), request)
        collected = collect(goals, bound_study, session)
        table = _table(goals, collected["rows"])
    has_fewer = any(has_whole_lanes(goal.run) and goal.run.sample.group_sums.lanes.sum() < samples for goal in goals)
    table.attrs |= {"warnings": collected["warnings"], "notes": (*collected["notes"], *[_WHOLE_LANES] * has_fewer)}
    for text in (*collected["warnings"], *[_WHOLE_LANES] * has_fewer):
        warnings.warn(text, stacklevel=2)
    return table


def _table(goals: Sequence[Goal], rows: Sequence[Row]) -> "pd.DataFrame":
    import pandas as pd

    by_label = dict[str, pd.Series]()
    for goal in goals:
        values = pseudo_values(goal.run)
        by_label |= {goal.labels[place]: pd.Series(values[place]) for place in np.flatnonzero(goal.owned).tolist()}
    by_column = {(row_label(row.measure, None, row.time), row.wrt or ""): row for row in rows}
    table = pd.DataFrame({column: by_label[row.label] for column, row in by_column.items()})
    table = table.rename_axis(index="sample", columns=["measure", "wrt"])
    table.attrs["methods"] = {column: row.method for column, row in by_column.items()}
    return table
