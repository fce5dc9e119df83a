"""Whether a method is unbiased for a measure and a parameter, and if not, why not."""

from jaxsens.engine.blueprint import Subject
from jaxsens.estimators.findings import bit, findings
from jaxsens.estimators.methods import Method
from jaxsens.horizons import SteadyState
from jaxsens.jaxprs.dependence import Dependence
from jaxsens.measures import Quantile, Tail


def objection(method: Method, subject: Subject, measure: str, leaf: int, order: int = 1) -> str | None:
    """Why the method would be wrong here, or None. Some faults show only during a run, and are watched for there."""
    what = subject.study.measures[measure]
    if order > 1 and isinstance(what, Tail):
        return "quantiles and CVaR have first derivatives only"
    if order > 1 and method.name != "lr":
        return "it gives first derivatives only"
    if method.name == "ipa" and isinstance(what, Quantile):
        return "a quantile's derivative is an average over the paths near it"
    if method.assume_valid or method.name == "fd":
        return None
    if method.pathwise:
        return _pathwise_objection(method, subject, measure, bit(leaf))
    found, own = findings(subject, "fixed"), bit(leaf)
    if (found.bounds.any | found.atoms.any) & own:
        return "the parameter moves the support of a distribution, or a threshold"
    if (found.laws.breaks | found.plain[measure].breaks) & own:
        return "the parameter enters through a jump in the step or the measure, not only through a density"
    if order > 1 and (found.laws.kinks | found.plain[measure].kinks) & own:
        return "the parameter enters directly through a min, max or abs, which has no pathwise second derivative"
    if order > 1 and (found.kinks.kinks | found.kinks.breaks) & own:
        return "a density has a kink that the parameter moves, which its second derivative misses"
    if not subject.blueprint.has_likelihood:
        return "a distribution has no log_prob"
    return None


def _pathwise_objection(method: Method, subject: Subject, measure: str, own: int) -> str | None:
    found = findings(subject, "critical" if method.name == "spa" else "pathwise")
    smoothable = not isinstance(subject.study.measures[measure], Tail)

    def jumps(dependence: Dependence) -> bool:
        return bool((dependence.jumps if _order_is_free(subject, measure) else dependence.breaks) & own)

    if not jumps(found.plain[measure]):
        return None
    if smoothable and not jumps(found.smoothed[measure]):
        return None if method.smooths else "the measure compares a continuous quantity with a level, so it jumps"
    undeclared = " that is not a declared threshold" if method.name == "spa" else ""
    return f"the path jumps as the parameter moves: a comparison, count or discrete choice{undeclared} depends on it"


def _order_is_free(subject: Subject, measure: str) -> bool:
    """Whether the measure is blind to two commuting events swapping places."""
    reading = subject.blueprint.readings[measure]
    if reading.kind == "observed":
        return reading.ordered and isinstance(subject.study.horizon, SteadyState)
    return reading.ordered and not subject.study.measures[measure].is_final
