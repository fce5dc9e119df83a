"""Exact values and derivatives of a finite Markov chain's measures."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens.checks import whole_number
from jaxsens.errors import InputError, UnstableError
from jaxsens.exact import solvers
from jaxsens.exact.states import CUT, Space, explore
from jaxsens.exact.terms import Terms
from jaxsens.horizons import Horizon, SteadyState, Time, Until
from jaxsens.models.contract import Setting
from jaxsens.models.ctmc import CTMC
from jaxsens.models.outputs import TIME
from jaxsens.results import Result
from jaxsens.stats.calculus import ratio_derivatives
from jaxsens.study import Study

MAX_STATES = 2_000_000
CUT_WARNING, CUT_REFUSAL = 1e-12, 1e-9


class Occupation(NamedTuple):
    """Each has the shape (terms, states)."""

    final: np.ndarray  # the law at the end
    measured: np.ndarray  # the expected time in each state
    warmup: np.ndarray | float = 0.0  # the same, before measuring starts


def chain(
    study: Study,
    params: PyTree,
    *,
    measures: str | Iterable[str] | None = None,
    wrt: str | Iterable[str] | None = None,
    order: int = 1,
    truncate: Mapping[str, float | tuple[float, float]] | None = None,
    max_states: int = 50_000,
) -> Result:
    """What `estimate` would converge to, for a study of a `CTMC` with finitely many states.

    Args:
        study: The model, its horizon and its measures.
        params: The parameter values: any pytree of numbers and arrays.
        measures: The names of the measures to report; all by default.
        wrt: The parameters to differentiate in; all by default.
        order: The highest order of derivative.
        truncate: `{"n": 200}` cuts an infinite chain off by dropping the jumps that would take `n` above 200; a pair
            gives a lowest value too. The notes give the mass at the cut, and a cut that matters is refused.
        max_states: The most states to explore before refusing.

    Returns:
        A `Result` whose standard errors are zero.

    Example:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1k(p["lam"], 1.0, capacity=1), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0})["n"].grad["lam"].estimate, 6)
        0.25
    """
    if not isinstance(study, Study):
        raise InputError(f"exact.chain needs a Study, not {type(study).__name__}.")
    chosen = {name: study.measures[name] for name in study.select(measures)}
    terms, max_states = Terms(params, wrt, order), whole_number("max_states", max_states, 1, MAX_STATES)
    for name, measure in chosen.items():
        if not measure.is_one_mean:
            raise InputError(f"measure {name!r}: exact.chain has no quantiles or CVaR; choose others with measures.")
    with jax.enable_x64():
        model = study.model(terms.params())
        if not isinstance(model, CTMC):
            raise InputError(f"exact.chain needs a CTMC, not {type(model).__name__}; see the formulas for queues.")
        model.prepare(Setting(study.horizon))
        timed = not isinstance(study.horizon, SteadyState) and TIME not in model.initial
        clocks = {name for name, measure in chosen.items() if timed and measure.is_final and measure.output == TIME}
        of_state = {name: measure for name, measure in chosen.items() if name not in clocks}
        space = explore(study, model, of_state, terms, truncate, max_states)
    occupation = _occupy(study.horizon, space, terms)
    duration = occupation.measured.sum(1)
    columns, weights = dict.fromkeys(chosen, (occupation.measured + occupation.warmup).sum(1)), []
    for (name, measure), values in zip(of_state.items(), np.moveaxis(space.values, 2, 0), strict=True):
        law = occupation.final if measure.is_final else occupation.measured
        columns[name] = terms.dot(law, values)
        weights.append(abs(law[0] * values[0]))
        if not (measure.is_final or measure.is_total):
            if duration[0] == 0:
                raise InputError(f"measure {name!r} has no time to average over: the chain starts at its stop.")
            columns[name] = np.array(ratio_derivatives(columns[name], duration, terms.all))
    notes, warnings = [f"Solved on {len(space.targets):,} states."], list(study.warnings)
    if (space.targets == CUT).any():
        mass = _mass_at_cut(study.horizon, space, terms, occupation, weights)
        report = f"the mass at the cut is {mass:.2g}"
        if not mass <= CUT_REFUSAL:
            advice = "Truncate further out; if the mass does not fall, the chain is unstable"
            raise InputError(f"truncate cuts off too much: {report}, over the limit of {CUT_REFUSAL:g}. {advice}.")
        notes.append(f"The chain was truncated; {report}.")
        if mass > CUT_WARNING:
            warnings.append(f"Truncation may show in the last digits: {report}. Truncate further out.")
    return terms.result(columns, notes=tuple(notes), warnings=tuple(warnings), labels=study.labels)


def _occupy(horizon: Horizon, space: Space, terms: Terms) -> Occupation:
    matrices, going = solvers.generators(space), ~space.stops
    if isinstance(horizon, SteadyState):
        recurrent, *others = solvers.closed_classes(matrices[0])
        if others:
            raise UnstableError(f"the chain has no single steady state: it can be trapped in {len(others) + 1} ways.")
        at_cut = (space.targets == CUT).any(1)
        if at_cut.any() and not at_cut[recurrent].any():
            raise UnstableError("the chain never returns to the cut, so the chance of escaping past it is unknown.")
        times = solvers.stationary(terms, matrices, recurrent)
        return Occupation(times, times)
    assert isinstance(horizon, Time | Until)
    if horizon.end == np.inf:
        times = solvers.until_stopped(terms, matrices, space.stops)
        return Occupation(times * space.stops, times * going)
    start = np.zeros(space.rates.shape[:2])
    start[0, 0] = 1
    start, warmup = solvers.transient(terms, matrices, start, horizon.warmup)
    final, times = solvers.transient(terms, matrices, start, horizon.end - horizon.warmup)
    return Occupation(final, times * going, warmup)


def _mass_at_cut(horizon: Horizon, space: Space, terms: Terms, times: Occupation, weights: list[np.ndarray]) -> float:
    """The expected number of dropped jumps, or in steady state the share of time at the cut.

    A measure's own share there counts too, since a rare event may lie wholly near the cut.
    """
    dropped = space.targets == CUT
    shares = [weight[dropped.any(1)].sum() / (weight.sum() or 1.0) for weight in weights]
    if isinstance(horizon, SteadyState):
        return float(max([*shares, times.measured[0, dropped.any(1)].sum() / times.measured[0].sum()]))
    jumps = terms.dot(times.measured + times.warmup, (space.rates * dropped).sum(2))
    return float(max([*shares, jumps[0] or abs(jumps).max()]))  # a rate of zero may still have a derivative
