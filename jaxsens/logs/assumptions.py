"""Checks of the estimator's assumptions on a log. A failed check warns, and marks the rows it makes unreliable."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsens.logs import significance
from jaxsens.logs.capacity import found_present
from jaxsens.logs.clocks import FAMILIES, fitted_quantiles
from jaxsens.logs.reading import Log
from jaxsens.logs.samples import Samples, effective_count, gaps, runs, spans
from jaxsens.logs.significance import LEVELS, Test
from jaxsens.records import Row

# Intervals were measured to cover well from these numbers of effective cycles on; see docs/explanation/calibration.md.
ENOUGH_FOR_MEANS = 200
ENOUGH_FOR_SCORES = 1000
ENOUGH_GROUPS = 30
ENOUGH_EVENTS = 30
_PLOTTED = np.linspace(0.01, 0.99, 99)


@dataclass
class Findings:
    """The outcome of the checks: warnings, the rows of the result that each makes unreliable, and the tests."""

    warnings: list[str] = field(default_factory=list)
    tests: dict[str, Test] = field(default_factory=dict)
    _doubts: list[Callable[[Row], bool]] = field(default_factory=list)

    def fails(self, name: str, test: Test) -> bool:
        self.tests[name] = test
        return test.failed

    def warn(self, message: str, undermines: Callable[[Row], bool] = lambda row: True) -> None:
        self.warnings.append(message)
        self._doubts.append(undermines)

    def marked(self, rows: list[Row]) -> tuple[Row, ...]:
        return tuple(
            replace(row, extra={**row.extra, "reliable": not any(doubt(row) for doubt in self._doubts)}) for row in rows
        )

    def evidence(self) -> dict[str, object]:
        return {name: test._asdict() for name, test in self.tests.items()}


def about(rate: str) -> Callable[[Row], bool]:
    return lambda row: rate in (row.wrt, row.measure)


def quantile_table(times: np.ndarray, family: str) -> dict[str, object]:
    observed, fitted = np.quantile(times, _PLOTTED), fitted_quantiles(times, family, _PLOTTED)
    return {"family": family, "levels": _PLOTTED.tolist(), "observed": observed.tolist(), "fitted": fitted.tolist()}


def _better_family(ordered: np.ndarray, tick: float) -> str | None:
    fits = {family: significance.fit(ordered, family, tick) for family in FAMILIES}
    passing = [family for family, test in fits.items() if not test.failed]
    return min(passing, key=lambda family: fits[family].statistic, default=None)


def _poisson_tests(log: Log) -> tuple[Test, Test, Test]:
    """Three tests for Poisson arrivals: counts in long periods, counts in short ones, and the law of the gaps.

    Given the ends of a stretch and its count, Poisson arrivals fall uniformly between those ends.
    """
    edges = runs(log)
    sizes = np.diff(edges)
    arrival = log.arrival
    if log.tick:  # spreading each arrival over its tick undoes the rounding of a Poisson process
        arrival = arrival + log.tick * np.random.default_rng(0).random(len(arrival))
        arrival = np.sort(arrival) if log.group is None else arrival[np.lexsort((arrival, log.group))]
    first, last = arrival[edges[:-1]], arrival[edges[1:] - 1]
    positions = (arrival - np.repeat(first, sizes)) / np.repeat(np.maximum(last - first, 1e-300), sizes)
    inner = np.delete(positions, np.concatenate([edges[:-1], edges[1:] - 1]))
    steps, others = np.diff(positions), np.repeat(sizes - 2, sizes)[:-1]
    inside = (steps >= 0) & (others > 0)
    inside[edges[1:-1] - 1] = False
    uniforms = np.sort(1 - (1 - steps[inside]) ** others[inside])
    shape = significance.distance(uniforms, LEVELS) if len(uniforms) else significance.UNTESTED
    return significance.evenness(inner, 24), significance.evenness(inner, 100_000), shape


def check_arrivals(log: Log, samples: Samples, family: str, findings: Findings) -> None:
    (between, follows), reasons = gaps(log), []
    if family == "exponential":
        slow, quick, shape = _poisson_tests(log)
        tests = {"arrivals over the long run": slow, "arrivals over short periods": quick}
        if samples.kind == "groups" and np.ptp(samples.sizes):
            tests["arrivals by group"] = significance.dispersion(samples.sizes)
        if failed := [name for name, test in tests.items() if findings.fails(name, test)]:
            worst = max(failed, key=lambda name: tests[name].statistic)
            where = "group to group" if worst.endswith("group") else "period to period"
            reasons.append(
                f"their counts vary from {where} {tests[worst].statistic:,.3g} times as much as Poisson counts"
            )
    else:
        shape = significance.fit(np.sort(between), family, log.tick)
        if findings.fails("arrivals over the long run", significance.drift(between)):
            reasons.append("their rate drifts")
    steady = not reasons
    allowance = log.tick / between.mean() + 2 * (len(runs(log)) - 1) / len(log.arrival)
    if findings.fails("successive gaps", test := significance.correlation(between[:-1], between[1:], allowance)):
        reasons.append(f"successive gaps are correlated ({test.statistic:.2f})")
    present = found_present(log.arrival, log.leave, log.group)[follows]
    if findings.fails("gaps and congestion", significance.correlation(present, between, allowance)):
        reasons.append("their rate goes with the number of customers present")
    independent = not reasons
    if findings.fails("law of the gaps", shape):
        reasons.append(f"the gaps between them do not fit the {family} law")
    if not reasons:
        return
    remedy = "A model fitted to the log (--write-config, --roster) has the arrival rate of each hour."
    if steady and independent and (better := _better_family(np.sort(between), log.tick)) not in (None, family):
        remedy = f"The {better} law fits; choose it with --arrival-dist."
    what = "steady Poisson" if family == "exponential" else f"a steady stream with {family} gaps"
    message = f"The arrivals are not {what}: {'; '.join(reasons)}. Do not trust the derivatives by arrival_rate."
    if steady or samples.kind == "groups":
        findings.warn(f"{message} {remedy}", about("arrival_rate"))
    else:
        findings.warn(f"{message} The {samples.kind} are not alike, so other intervals may be too narrow. {remedy}")


def check_service(log: Log, family: str, findings: Findings) -> None:
    service, reasons = log.service[log.served], []
    allowance = log.tick / service.mean()
    if findings.fails("service over the long run", significance.drift(service)):
        reasons.append("their mean drifts")
    if findings.fails("successive services", test := significance.correlation(service[:-1], service[1:], allowance)):
        reasons.append(f"successive ones are correlated ({test.statistic:.2f})")
    if findings.fails("service and wait", test := significance.correlation(log.wait[log.served], service, allowance)):
        reasons.append(f"they are correlated with the wait ({test.statistic:.2f})")
    if reasons:
        findings.warn(
            f"The service times are not independent and alike: {'; '.join(reasons)}. "
            "Do not trust the derivatives by service_rate.",
            about("service_rate"),
        )
    ordered = np.sort(service)
    if findings.fails("law of service", test := significance.fit(ordered, family, log.tick)):
        better = _better_family(ordered, log.tick)
        remedy = "No family here fits; the derivative by speed (--servers) and --write-config assume none."
        findings.warn(
            f"The service times are not {family}: their distribution is up to {test.statistic:.1%} away from it. "
            "Do not trust the derivatives by service_rate. "
            + (f"The {better} law fits; choose it with --service-dist." if better else remedy),
            lambda row: row.wrt == "service_rate",
        )
    if allowance > 0.2:
        findings.warn(
            f"Times are rounded to {log.tick:.3g} {log.unit}, which is coarse beside the mean service of "
            f"{service.mean():.3g}. That biases every derivative; export finer times if you can.",
            lambda row: row.wrt is not None,
        )


def check_count(sizes: np.ndarray, kind: str, findings: Findings) -> None:
    """Warn if there are too few cycles or replications for the intervals to hold."""
    worth, alike = effective_count(sizes), kind != "cycles"
    if worth >= (ENOUGH_GROUPS if alike else ENOUGH_FOR_SCORES):
        return
    means_too = alike or worth < ENOUGH_FOR_MEANS
    findings.warn(
        f"There are too few {kind}: {len(sizes):,}, worth {worth:,.0f} of equal size, where about "
        f"{ENOUGH_GROUPS if alike else ENOUGH_FOR_SCORES:,} are needed. "
        f"{'All the estimates' if means_too else 'The derivatives by a rate'} may be biased, and their intervals too "
        "narrow. Collect more.",
        lambda row: means_too or row.method == "lr",
    )


def check_events(name: str, totals: np.ndarray, per: np.ndarray, kind: str, findings: Findings) -> None:
    """Warn if a measure is nearly always 0, or nearly always 1, since its interval then rests on a few samples."""
    events = int(min(np.count_nonzero(totals), np.count_nonzero(totals != per)))
    if events < min(ENOUGH_EVENTS, len(totals) / 2):
        findings.warn(
            f"{name} departs from its usual value in only {events} of the {len(totals):,} {kind}, so its intervals, "
            "and those of its derivatives, are too narrow.",
            lambda row: row.measure == name,
        )


def check_independence(values: np.ndarray, kind: str, findings: Findings) -> None:
    if findings.fails(f"successive {kind}", test := significance.correlation(values[:-1], values[1:])):
        findings.warn(
            f"Successive {kind} are not independent (correlation {test.statistic:.2f}), so every interval may be too "
            "narrow. Group the log into longer stretches, such as days."
        )


def check_samples(log: Log, samples: Samples, findings: Findings) -> None:
    if samples.kind == "batches":
        waits = samples.totals(log.wait) / samples.sizes
        sticky = waits.std() > 0 and np.corrcoef(waits[:-1], waits[1:])[0, 1] > 0.6
        short = len(log.arrival) < ENOUGH_FOR_SCORES
        findings.warn(
            "The system is too seldom empty to give enough cycles, so there are no derivatives by arrival_rate or "
            f"service_rate, and the intervals come from {samples.count} batches of customers. "
            + ("These are too short or too dependent to trust. " if sticky or short else "")
            + "Name a group column, such as the day, or write a config from the log (--write-config).",
            lambda row: bool(sticky or short),
        )
        return
    check_count(samples.sizes, samples.kind, findings)
    check_independence(samples.totals(log.leave - log.arrival), samples.kind, findings)
    if samples.kind == "groups":
        firsts = log.arrival[samples.edges[:-1]]
        order = np.argsort(firsts)
        one_axis = ((firsts + spans(log, samples.edges))[order[:-1]] <= firsts[order[1:]]).all()
        cleared = np.zeros(samples.count)
        cleared[order[1:]] = np.maximum.reduceat(log.leave, samples.edges[:-1])[order[:-1]]
        if one_axis and (share := (log.arrival < cleared[samples.owners]).mean()) > 0.01:
            findings.warn(
                f"The groups are not independent: {share:.0%} of customers arrive while some of the group before are "
                "still there. That biases every derivative. Use longer groups, or none.",
                lambda row: row.wrt is not None,
            )


def check_known_rate(row: Row, known: float | None, findings: Findings) -> None:
    if known and abs(row.estimate - known) > 4.5 * row.stderr + 1e-3 * known:
        findings.warn(
            f"The {row.measure} was given as {known:g}, but the data show {row.estimate:.4g} ± {row.stderr:.2g} "
            f"{row.extra['unit']}. Do not trust the derivatives by it; check its unit, or leave it to be estimated.",
            lambda other: other.wrt == row.measure,
        )
