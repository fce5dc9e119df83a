"""Everything that is decided before a run, as an object to read and to reuse."""

from collections.abc import Iterable

from jaxtyping import PyTree

from jaxsens.analyses import counts
from jaxsens.analyses.estimate import checked_derivatives
from jaxsens.planning.binding import bind_as_needed
from jaxsens.planning.making import make_plan
from jaxsens.planning.plan import Plan, plain_or_tilted
from jaxsens.planning.planner import Planner
from jaxsens.planning.request import Methods, Request
from jaxsens.progress import Progress
from jaxsens.runs.remote import Executor
from jaxsens.runs.session import Options, Session
from jaxsens.study import Function, Study
from jaxsens.tuning import CHECK_SAMPLES


def plan(
    study: Study | Function,
    params: PyTree,
    *,
    method: Methods = "auto",
    measures: str | Iterable[str] | None = None,
    wrt: str | Iterable[str] | None = None,
    order: int = 1,
    seed: int = 0,
    precision: str = "mixed",
    device: str | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    compiler: str = "auto",
    audit: bool = True,
    sampling: str = "independent",
) -> Plan:
    """Choose the derivative methods for a study and run its pilots once, so that later calls can skip that work.

    A pilot is a short run that compares methods, or finds how to simulate a steady state. Print the plan to see what
    was chosen and why. Pass it as `plan=` to `estimate`, `compare`, `what_if`, `expectation`, `optimize` or `simulate`,
    at these parameters or near them. It is refused for another study.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        params: The parameter values at which the pilots run.
        method: "auto", or the name or object of the method to use, as for `estimate`.
        measures: The names of the measures to plan for; all by default.
        wrt: The parameters to differentiate in; all by default.
        order: The highest order of derivative; 0 for values alone.
        seed: Fixes the pilots' random numbers.
        precision: "mixed" for float32 draws and float64 states, or "float64" for both.
        device: "cpu", "gpu", "tpu", or one of them such as "gpu:1".
        executor: A Dask client, or another object with `submit`, to run the pilots on.
        progress: As for `estimate`.
        compiler: "llvm", "xla", or "auto" for LLVM on a CPU wherever it can run the model.
        audit: Whether to check the derivatives against finite differences, as `estimate` does.
        sampling: "independent", or "importance" to find a tilt for rare events. `estimate`, `expectation` and
            `optimize` then use that tilt when they are given the plan.

    Returns:
        A plan. Printed, it gives each derivative's method and why, how a steady state is run, and what was checked. Its
        `methods` maps each (measure, parameter) to a method's name, and its `warnings` are those of a short run.

    Examples:
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(1.0))
        >>> study = js.Study(queue, js.SteadyState(), {"wait": js.Mean("wait")})
        >>> plan = js.plan(study, {"lam": 0.5})
        >>> plan.methods
        {('wait', 'lam'): 'ipa'}
        >>> round(js.estimate(study, {"lam": 0.6}, plan=plan)["wait"].value.estimate, 1)
        1.5
    """
    options = Options(CHECK_SAMPLES[1], seed=seed, sampling=plain_or_tilted(sampling), precision=precision, audit=audit)
    session = Session(options, device, executor, progress, compiler)
    with session:
        with session.workers.compiling():
            bound_study, vector = bind_as_needed(study, params, measures)
            elements, order = checked_derivatives(bound_study, wrt, order)
            elements = counts.split(bound_study, elements, order)[0]
        layout = bound_study.layout
        elements = tuple(i for i in elements if layout.owners[i] not in layout.integers)
        planner = Planner(bound_study, vector, elements, max(order, 1), session, is_for_later=True)
        return make_plan(planner, Request.of(method))
