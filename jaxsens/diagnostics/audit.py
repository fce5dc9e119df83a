"""The audit: a second opinion, from finite differences, on each derivative that rests on a window or on a user's code.

This file says what is audited and when, and what follows. `directions.py` takes the differences, and `verdicts.py`
judges them. `hidden_jumps.py` looks for jumps whose effect on the mean is too small for those to show.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsens.diagnostics.directions import Direction, Prober
from jaxsens.diagnostics.hidden_jumps import hidden_jumps
from jaxsens.diagnostics.verdicts import Judge, Verdict
from jaxsens.discontinuities.dependences import dependences
from jaxsens.estimators.method import EngineMethod, Fault, MethodRejected
from jaxsens.estimators.sample import FEW_SAMPLES
from jaxsens.records import row_label
from jaxsens.runs.forecast import expected_samples
from jaxsens.runs.stopping import Findings, Goal
from jaxsens.tuning import (
    AUDIT_AIM,
    AUDIT_SECONDS,
    AUDIT_SHARE,
    AUDIT_STEP,
    DEFAULT_REL_ERROR,
    EARLY_AUDIT,
    LONG_RUN,
    MAX_SKEWNESS,
    MOST_DIFFERENCES,
)

_NAMED = 4
_GROWTH = 4  # of a run since its audit, beyond which it gets another
_HIDDEN = "the path crosses a jump that the trace does not show, as in a guarded division or a very steep function"
NOISY = "its variance is far above that of finite differences, and may be infinite"


class Auditor:
    """Audits runs as they grow: once early, and again at the end if they have grown much.

    Args:
        may_drop: Whether a method that fails is rejected. Otherwise its rows get a warning.
        outclassed: If given, a method is also rejected where its variance for the same work is so many times that of
            the differences.
    """

    def __init__(self, may_drop: bool, outclassed: float | None = None) -> None:
        self._may_drop, self._outclassed = may_drop, outclassed
        self._samples_when_audited: dict[int, int] = {}  # by the goal's identity

    def __call__(self, goal: Goal, is_done: bool) -> None:
        run = goal.run
        if not (run.samples and run.session.options.audit and run.estimator.wrt and run.estimator.method.unbiased):
            return
        spent, growth = run.samples * run.sample_seconds, 1.0
        if goal.audit is not None:
            has_grown = run.samples > _GROWTH * self._samples_when_audited.get(id(goal), math.inf)
            is_due = is_done and has_grown and not run.session.out_of_time
        elif not (is_due := is_done) and spent >= EARLY_AUDIT:
            growth = expected_samples(run, goal.concerned) / run.samples
            is_due = bool(self._outclassed) or growth * spent >= LONG_RUN  # only `auto` has another method to turn to
        if is_due:
            self._samples_when_audited[id(goal)], cells = run.samples, _cells(goal)
            audit = _Audit(goal, cells, is_last=growth <= _GROWTH) if cells.any() else None
            goal.audit = audit.findings(self._may_drop, self._outclassed) if audit else Findings(())


def _cells(goal: Goal) -> np.ndarray:
    """By simulated part and element, whether that derivative is to be audited."""
    run, estimator = goal.run, goal.run.estimator
    parts, owners = estimator.parts[: len(estimator.spans)], estimator.bound_study.layout.owners
    windowed = dict(zip(estimator.measures, estimator.narrows, strict=True))
    has_window = np.array([[windowed[part.name]] for part in parts])
    is_read = np.array([owners[i] in estimator.dependences.in_users_code for i in estimator.wrt])
    is_read |= not estimator.method.is_built_in
    is_simulated = np.array([[part.name not in estimator.bound_study.formulas] for part in parts])
    cells = goal.concerned.reshape(len(estimator.parts), -1)[: len(parts), 1 : 1 + len(estimator.wrt)]
    cells = cells & (has_window | is_read) & is_simulated
    if cells.any():  # differences cannot see an outcome that the run never met, which has a warning of its own
        cells &= ~run.sample.never_varied.reshape(len(estimator.parts), -1)[: len(parts), :1]
        cells &= np.array([[part.name in estimator.path_by_path or not run.missed_outcomes] for part in parts])
    return cells


class _Audit:
    """One audit of a run. Only one that `is_last` is repeated with more samples if it proves too coarse."""

    def __init__(self, goal: Goal, cells: np.ndarray, is_last: bool) -> None:
        self.is_last = is_last
        self.run, self.estimator, self.prober = goal.run, goal.run.estimator, Prober(goal.run)
        self.name, self.rows = self.estimator.method.label(self.estimator), goal.concerned
        self.step = step = min(AUDIT_STEP, self.run.trusted_step)
        self.directions = list(self.prober.directions(cells, step))
        self.judge = Judge(self.prober, self.directions, step)
        self.spent = self.run.samples * self.run.sample_seconds

    def findings(self, may_drop: bool, outclassed: float | None) -> Findings:
        samples, more = (self._affordable(seconds) for seconds in AUDIT_SECONDS)
        if min(samples, self.run.samples) < FEW_SAMPLES:
            return Findings((f"{self.name} was not audited: the run has too few samples.",))
        verdicts = self.judge.verdicts(samples)
        coarseness, has_failed = max(map(self._coarseness, verdicts)), any(one.failed.any() for one in verdicts)
        if self.is_last and coarseness > 1 and more >= 2 * samples and not has_failed:
            verdicts = self.judge.verdicts(int(np.clip(samples * coarseness**2, 2 * samples, more)))
        method = self.estimator.method
        is_users_choice = method.assume_valid or method.window_width
        for verdict in verdicts if may_drop and not is_users_choice else ():
            if verdict.failed.any():
                reason = f"it failed the audit: {self._gap(verdict, verdict.failed)}"
                raise self._rejection(verdict, verdict.failed, reason, for_bias=True)
        jumps = [] if method.assume_valid else list(self._hidden_jumps(verdicts))
        if jumps and may_drop:
            raise self._rejection(*jumps[0], f"it failed the audit: {_HIDDEN}", for_bias=True)
        for verdict in verdicts:
            if outclassed and (noisy := self._noisier(verdict, outclassed)).any():
                raise self._rejection(verdict, noisy, NOISY, for_bias=False)
        if jumps:
            return Findings((), (f"{self.name} failed the audit, and may be biased: {_HIDDEN}.",))
        return Findings(tuple(self._notes(verdicts)), tuple(self._warnings(verdicts)))

    def _hidden_jumps(self, verdicts: Sequence[Verdict]) -> Iterator[tuple[Verdict, np.ndarray]]:
        """Each verdict whose direction crosses a hidden jump, with the entries that feel it."""
        estimator, steep = self.estimator, self.estimator.dependences.steep
        if estimator.estimator_step(self.run.replication.scheme).moves_draws or any(
            verdict.failed.any() for verdict in verdicts
        ):
            return
        suspects = [verdict for verdict in verdicts if steep & self._leaves(verdict.direction)]
        shifts = [self.prober.shift(verdict.direction, self.step) for verdict in suspects]
        names = np.repeat([part.name for part in estimator.parts[: len(estimator.spans)]], len(self.prober.lower))
        for verdict, measures in zip(suspects, hidden_jumps(self.run, shifts), strict=False):
            if (entries := verdict.checked & np.isin(names, measures)).any():
                yield verdict, entries

    def _leaves(self, direction: Direction) -> set[int]:
        return {
            self.estimator.bound_study.layout.owners[self.estimator.wrt[i]] for i in np.flatnonzero(direction.weights)
        }

    def _affordable(self, seconds: float) -> int:
        """The samples at each point, for the audit's share of the run's work or for so many seconds if that is more."""
        points, most = 1 + 2 * len(self.directions), self.run.session.options.pilot_samples
        samples = max(AUDIT_SHARE * self.spent, seconds) / self.prober.sample_seconds / points
        return int(min(max(samples, 32), max(self.run.samples, 4096), most / points))

    def _coarseness(self, verdict: Verdict) -> float:
        """The visible bias over what is wanted: a small part of the slope, or a few of its standard errors."""
        if verdict.probe is None:
            return 0.0
        own = self.prober.slopes(verdict.direction)
        wanted = np.maximum(AUDIT_AIM * abs(own.estimate), 4 * own.stderr) + 1e-300
        excess = np.minimum(self.judge.visible_bias(verdict.probe), 1e3 * wanted) / wanted
        return float(excess[verdict.checked].max(initial=0))

    def _noisier(self, verdict: Verdict, factor: float) -> np.ndarray:
        """The entries that lack the precision wanted, and that differences give at 1 / `factor` of the cost.

        A tenth of that factor will do where only the method has a heavy tail, since its interval is then in doubt too.
        """
        probe, count = verdict.probe, len(self.estimator.wrt)
        if probe is None or self.estimator.order > 1 or count > MOST_DIFFERENCES:
            return verdict.checked & False
        own, differences = self.prober.slopes(verdict.direction), probe.differences
        their_work = probe.samples * self.prober.value_seconds * (1 + 4 * count)
        their_cost = (differences.cautious_variance + probe.unmet_jump**2) * their_work
        is_wanted = 2 * own.stderr > (self.run.session.options.rel_error or DEFAULT_REL_ERROR) * abs(own.estimate)
        is_straight = probe.bends < abs(differences.estimate) / 2 + differences.stderr  # or their step was too wide
        growth = max(expected_samples(self.run, self.rows) / self.run.samples, 1)  # which thins a light tail's skewness
        is_heavy = (abs(own.skewness) > MAX_SKEWNESS * math.sqrt(growth)) & (abs(differences.skewness) < MAX_SKEWNESS)
        is_costly = own.cautious_variance * self.spent > np.where(is_heavy, factor / 10, factor) * their_cost
        return np.logical_and.reduce([verdict.checked, is_wanted, is_straight, is_costly])

    def _rejection(self, verdict: Verdict, entries: np.ndarray, reason: str, for_bias: bool) -> MethodRejected:
        """It also rules out the methods that would take the same derivative of the same code."""
        estimator, leaves = self.estimator, self._leaves(verdict.direction)
        names = tuple(dict.fromkeys(estimator.parts[i // len(self.prober.lower)].name for i in np.flatnonzero(entries)))
        is_in_the_code = for_bias or estimator.path_by_path.issuperset(names)
        at_fixed_draws = dependences(estimator.bound_study, "fixed").plain
        is_direct = any(at_fixed_draws[name].moves & leaves for name in names)

        def is_alike(other: EngineMethod) -> bool:
            return is_in_the_code and (is_direct or other.pathwise == estimator.method.pathwise)

        return estimator.rejection(Fault(True, reason, is_alike, names), leaves)

    # What to tell the reader.

    def _named(self, direction: Direction, entry: int) -> tuple[str, float]:
        """The derivative that an entry stands for, and the factor that brings it to that derivative's units."""
        (place, term), moved = divmod(entry, len(self.prober.lower)), np.flatnonzero(direction.weights)
        part, layout = self.estimator.parts[place], self.estimator.bound_study.layout
        if len(moved) > 1:
            return f"the slope of {part.label} along a random direction", 1.0
        wrt = layout.name_of(sorted((*self.prober.lower[term], self.estimator.wrt[moved[0]])))
        return row_label(part.name, wrt, part.time), 1 / direction.weights[moved[0]]

    def _gap(self, verdict: Verdict, entries: np.ndarray) -> str:
        assert verdict.probe is not None
        label, unit = self._named(verdict.direction, entry := int(entries.argmax()))
        ours, theirs = (
            f"{unit * summary.estimate[entry]:.4g} ± {unit * summary.stderr[entry]:.2g}"
            for summary in (self.prober.slopes(verdict.direction), verdict.probe.differences)
        )
        return f"for {label} it gives {ours}, and finite differences give {theirs}"

    def _warnings(self, verdicts: Sequence[Verdict]) -> Iterator[str]:
        for verdict in verdicts:
            if verdict.failed.any():
                yield f"{self.name} failed the audit, and is biased: {self._gap(verdict, verdict.failed)}."
            if verdict.doubted.any():
                yield (
                    f"the audit could not confirm {self.name}: {self._gap(verdict, verdict.doubted)}. The measure may "
                    "have a kink or a jump very near these parameters. Check it with method fd."
                )

    def _notes(self, verdicts: Sequence[Verdict]) -> Iterator[str]:
        passed = list[tuple[float, str]]()
        for direction, probe, checked, failed, doubted in verdicts:
            if probe is None:
                label = self._named(direction, int(checked.argmax()))[0]
                yield f"{self.name} was not audited for {label}: the model does not run on both sides of this point."
                continue
            slopes, visible = abs(self.prober.slopes(direction).estimate), self.judge.visible_bias(probe)
            for entry in np.flatnonzero(checked & ~failed & ~doubted).tolist():
                (label, unit), share = self._named(direction, entry), visible[entry] / max(slopes[entry], 1e-100)
                percent = f" ({100 * share:.2g}%)" if share < 0.995 else ""
                passed.append((share, f"{unit * visible[entry]:.2g} in {label}{percent}"))
        if texts := [text for _, text in sorted(passed, reverse=True)]:
            if len(texts) > _NAMED:
                texts = [f"{texts[len(texts) // 2]}, the median of {len(texts)} checks", f"and at worst {texts[0]}"]
            samples = max(verdict.probe.samples for verdict in verdicts if verdict.probe)
            yield (
                f"{self.name} passed an audit by finite differences on {samples:,} other samples. It would have "
                f"caught a bias above about {'; '.join(texts)}."
            )
