"""Exact values and derivatives of a finite Markov chain's measures."""

import itertools
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.checks import whole_number
from jaxsens.errors import InputError, MethodError
from jaxsens.exact.occupation import Occupation, Sums, occupy
from jaxsens.exact.states import Explorer
from jaxsens.exact.tables import Tables
from jaxsens.exact.terms import Terms
from jaxsens.horizons import SteadyState
from jaxsens.measures.derived import Derivation, derived_rows
from jaxsens.measures.measure import Means, Measure
from jaxsens.models.contract import Setting
from jaxsens.models.ctmc import CTMC
from jaxsens.models.outputs import TIME
from jaxsens.records import row_label
from jaxsens.results import Result
from jaxsens.study import Study

MAX_STATES = 2_000_000
CUT_WARNING, CUT_REFUSAL = 1e-12, 1e-9
RARE = 1e-8  # the forward equations give smaller probabilities to fewer than eight digits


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

    Examples:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1k(p["lam"], 1.0, capacity=1), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0})["n"].grad["lam"].estimate, 6)
        0.25
    """
    if not isinstance(study, Study):
        raise InputError(f"exact.chain needs a Study, not {type(study).__name__}.")
    terms, max_states = Terms(params, wrt, order), whole_number("max_states", max_states, 1, MAX_STATES)
    # A derived measure needs its inputs solved. Any other measure has one input: itself.
    asked = {name: Derivation.of(study.measures, name, terms.layout) for name in study.select(measures)}
    solved = {name: study.measures[name] for derivation in asked.values() for name in derivation.inputs}
    for name, measure in solved.items():
        if measure.quantile is not None:
            raise InputError(f"measure {name!r}: exact.chain has no quantiles or CVaR; choose others with measures.")
        if terms.wrt and terms.order > measure.max_order:
            raise MethodError(f"measure {name!r} has no derivatives of order {terms.order}.")
    for name, derivation in asked.items():
        terms.refuse(derivation.jumps, f"it enters measure {name!r} through a comparison or rounding")
    with jax.enable_x64():
        model = study.model(terms.params())
        if not isinstance(model, CTMC):
            raise InputError(f"exact.chain needs a CTMC, not {type(model).__name__}; see the formulas for queues.")
        model.prepare(Setting(study.horizon))
        of_state = {name: measure for name, measure in solved.items() if not _is_the_clock(measure, model)}
        tables = Tables(study, model, of_state, terms)
        occupation = occupy(study.horizon, Explorer(tables, truncate, max_states), solved.values())
        sums = {name: _sums(name, measure, occupation, tables) for name, measure in solved.items()}
        rows = {name: _rows(name, measure, sums[name], terms) for name, measure in solved.items()}
        columns = {name: rows[name] if name in rows else _derived(study, name, rows, terms) for name in asked}
    notes, warnings = [*study.notes, f"Solved on {occupation.states:,} states."], list(study.warnings)
    if occupation.is_cut:
        mass = _mass_at_cut(occupation, itertools.chain(*sums.values()), isinstance(study.horizon, SteadyState))
        report = f"the mass at the cut is {mass:.2g}"
        if not mass <= CUT_REFUSAL:
            advice = "Truncate further out; if the mass does not fall, the chain is unstable"
            raise InputError(f"truncate cuts off too much: {report}, over the limit of {CUT_REFUSAL:g}. {advice}.")
        notes.append(f"The chain was truncated; {report}.")
        if mass > CUT_WARNING:
            warnings.append(f"Truncation may show in the last digits: {report}. Truncate further out.")
    if tables.timed:
        notes.append("Rates read the time, so the forward equations were integrated, to about eight digits.")
        warnings += [
            f"{name} rests on a chance under {RARE:g}, which the integration may hold to few digits or none."
            for name in of_state
            if any(_is_rare(period_sums) for period_sums in sums[name])
        ]
    times = {name: derivation.times for name, derivation in asked.items()}
    return terms.result(columns, times, notes=tuple(notes), warnings=tuple(warnings), labels=study.labels)


def _is_the_clock(measure: Measure, model: CTMC) -> bool:
    return measure.is_final and measure.is_one_mean and measure.output == TIME and TIME not in model.initial


def _sums(name: str, measure: Measure, occupation: Occupation, tables: Tables) -> list[Sums]:
    """The measure's `Sums` at each of its times. The columns are its amounts, then the constant 1."""
    ends = [min(time, occupation.end) for time in measure.times or [occupation.end]]
    if name not in tables.measures:
        return [occupation.over(0.0, end).of([-1, -1])._replace(at_cut=np.zeros(2)) for end in ends]
    columns = [*(index for index, owner in enumerate(tables.owners) if owner == name), -1]
    if measure.is_final:
        return [occupation.at[end].of(columns) for end in ends]
    return [occupation.over(*period).of(columns) for period in itertools.pairwise([occupation.warmup, *ends])]


def _rows(name: str, measure: Measure, sums: list[Sums], terms: Terms) -> np.ndarray:
    """The measure's value and derivatives at each of its times, shaped (terms, times)."""
    totals = np.stack([period_sums.found for period_sums in sums], axis=1)
    means, durations = totals[..., :-1], totals[..., -1:]
    if not (measure.is_final or measure.is_total):
        if not durations[0].all():
            label = row_label(repr(name), None, measure.times[durations[0].argmin()] if measure.times else None)
            raise InputError(f"measure {label} has no time to average over: the chain has stopped before it starts.")
        means = terms.quotient(means, durations)
    return np.asarray(jax.jit(lambda mean_terms: measure.rows(Means(terms.all, mean_terms)))(means))


def _derived(study: Study, name: str, rows: Mapping[str, np.ndarray], terms: Terms) -> np.ndarray:
    @jax.jit
    def moved(distance: float) -> jax.Array:
        step = distance * terms.any_direction
        inputs = {
            key: jnp.asarray(input_rows).at[0].add(step @ input_rows[1 : 1 + len(step)])
            for key, input_rows in rows.items()
        }
        return derived_rows(study.measures, name, inputs, lambda by: terms.params(terms.point + step + by), terms.all)

    derived_terms = np.asarray(moved(0.0))
    # At a corner, the difference between the two sides does not shrink with their distance.
    near, far = (abs(np.subtract(moved(distance), moved(-distance))) for distance in (1e-11, 1e-9))
    if (near > np.maximum(far / 2, 1e-6 * abs(derived_terms) + 1e-12)).any():
        raise MethodError(f"measure {name!r} has a corner at these parameters, and so no derivative.")
    return derived_terms


def _mass_at_cut(occupation: Occupation, sums: Iterable[Sums], steady: bool) -> float:
    """How much the truncation matters: the expected number of dropped jumps, or the steady-state mass at the cut.

    If a larger share of some measure comes from states at the cut, that share is returned instead, since a rare event
    may lie wholly near the cut.
    """
    shares = [period_sums.at_cut / np.where(period_sums.size > 0, period_sums.size, 1.0) for period_sums in sums]
    if steady:
        whole = occupation.at[occupation.end]
        mass = whole.at_cut[-1] / whole.size[-1]
    else:
        mass = occupation.dropped[0] or abs(occupation.dropped).max()  # a rate of zero may still have a derivative
    return float(max([abs(mass), *(share[:-1].max() for share in shares)]))


def _is_rare(sums: Sums) -> bool:
    return bool(((sums.size > 0) & (sums.size < RARE * sums.ceiling))[0])
