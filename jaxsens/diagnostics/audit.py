"""The audit: a second opinion, from finite differences, on each derivative that rests on a window or on a user's code.

A small probe screens the run. A gap that it finds may come from chance or from the width of its step, so fresh and
larger probes follow at narrower steps. The method fails only when two in a row show the same gap.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxsens.diagnostics.directions import Direction, Probe, Prober
from jaxsens.discontinuities.dependences import dependences
from jaxsens.engine.schemes import Batches
from jaxsens.estimators.method import Fault, Method, MethodRejected
from jaxsens.estimators.sample import FEW_SAMPLES
from jaxsens.records import row_label
from jaxsens.runs.stopping import Findings, Goal
from jaxsens.tuning import (
    AUDIT_SECONDS,
    AUDIT_SHARE,
    AUDIT_STEP,
    CONFIRMING_SECONDS,
    DEFAULT_REL_ERROR,
    EARLY_AUDIT,
    FAINT_EFFECT,
    FALSE_ALARM,
    MAX_SKEWNESS,
    MOST_DIFFERENCES,
    NEARBY,
)

_SCREEN = 0.01  # the chance that a sound method gets a closer look
_ONE_BY_ONE, _RANDOM_DIRECTIONS = 4, 2  # with more elements than the first, so many directions stand for them all
_CLOSER_LOOKS = 6
_CONFIRMING_SIGMAS = 8  # a closer look is sized to put the gap so many standard errors from zero
_NAMED = 4


class Auditor:
    """Audits runs as they grow: once early, and again at the end if they have grown much.

    Args:
        may_drop: Whether a method that fails is rejected. Otherwise its rows get a warning.
        outclassed: If given, a method is also rejected where its variance for the same work is so many times that of
            the differences.
    """

    def __init__(self, may_drop: bool, outclassed: float | None = None) -> None:
        self._may_drop, self._outclassed, self._audited = may_drop, outclassed, dict[int, int]()

    def __call__(self, goal: Goal, is_done: bool) -> None:
        run = goal.run
        if not (run.samples and run.session.options.audit and run.estimator.wrt and run.estimator.method.unbiased):
            return
        if goal.audit is None:
            is_due = is_done or run.samples * run.sample_seconds >= EARLY_AUDIT
        else:
            is_due = is_done and run.samples > 4 * self._audited.get(id(goal), math.inf) and not run.session.out_of_time
        if is_due:
            self._audited[id(goal)] = run.samples
            goal.audit = (
                _Audit(goal, self._may_drop, self._outclassed).findings() if _cells(goal).any() else Findings(())
            )


def _cells(goal: Goal) -> np.ndarray:
    """By simulated part and element, whether that derivative is to be audited."""
    run, estimator = goal.run, goal.run.estimator
    parts, owners = estimator.parts[: len(estimator.spans)], estimator.bound_study.layout.owners
    windowed = dict(zip(estimator.measures, estimator.narrows, strict=True))
    has_window = np.array([[windowed[part.name]] for part in parts])
    is_read = np.array([owners[i] in estimator.dependences.in_users_code for i in estimator.wrt])
    is_simulated = np.array([[part.name not in estimator.bound_study.formulas] for part in parts])
    cells = goal.concerned.reshape(len(estimator.parts), -1)[: len(parts), 1 : 1 + len(estimator.wrt)]
    cells = cells & (has_window | is_read) & is_simulated
    # Differences cannot see an outcome that the run itself never met, which has a warning of its own.
    if cells.any() and run.missed_outcomes and not estimator.is_path_by_path:
        return cells & False
    return cells & ~run.sample.never_varied.reshape(len(estimator.parts), -1)[: len(parts), :1]  # type: ignore[no-any-return]


def _directions(cells: np.ndarray, sizes: np.ndarray) -> Iterator[Direction]:
    """Each element alone where they are few. Elements share a direction only if the same parts are checked in them."""
    columns = {tuple(column) for column in cells.T if column.any()}
    for parts in sorted(columns):
        members = (np.array(parts) == cells.T).all(1)
        if cells.any(0).sum() <= _ONE_BY_ONE or members.sum() == 1:
            weights = np.diag(sizes)[members]
        else:
            random = np.random.default_rng(0).uniform(-1, 1, (_RANDOM_DIRECTIONS, len(sizes)))
            weights = members * sizes * (random + np.sign(random)) / 2
        yield from (Direction(row, np.array(parts)) for row in weights)


class _Verdict(NamedTuple):
    """What the audit made of one direction."""

    direction: Direction
    probe: Probe | None  # the last; None if the model does not run on both sides
    failed: np.ndarray  # by entry of the probe
    doubted: np.ndarray


class _Audit:
    """One audit of a run."""

    def __init__(self, goal: Goal, may_drop: bool, outclassed: float | None) -> None:
        self.goal, self.run, self.outclassed = goal, goal.run, outclassed
        self.estimator, self.prober, self.cells = goal.run.estimator, Prober(goal.run), _cells(goal)
        method = self.estimator.method
        self.name = method.label(self.estimator)
        self.may_drop = may_drop and not method.assume_valid and not method.window_width  # the user chose that bias
        self.step = NEARBY / 2 if isinstance(self.run.replication.scheme, Batches) else AUDIT_STEP
        values = abs(self.run.launcher.vectors[0][list(self.estimator.wrt)])
        self.sizes = np.where(values == 0, 1.0, values)
        self.directions = list(_directions(self.cells, self._widened_sizes()))
        self.tests = sum(int(self._entries(direction).sum()) for direction in self.directions)
        self.spent = self.run.samples * self.run.sample_seconds

    def findings(self) -> Findings:
        points, most = 1 + 2 * len(self.directions), self.run.session.options.pilot_samples
        affordable = max(AUDIT_SHARE * self.spent, AUDIT_SECONDS) / self.prober.sample_seconds
        samples = int(min(max(affordable / points, 32), max(self.run.samples, 4096), most / points))
        if min(samples, self.run.samples) < FEW_SAMPLES:
            return Findings((f"{self.name} was not audited: the run has too few samples.",))
        probes = self.prober.probes(self.directions, self.step, samples)
        verdicts = [self._judged(*pair, samples) for pair in zip(self.directions, probes, strict=True)]
        for verdict in verdicts:
            if self.may_drop and verdict.failed.any():
                raise self._rejection(
                    verdict, verdict.failed, f"it failed the audit: {self._gap(verdict, verdict.failed)}"
                )
        for verdict in verdicts if self.outclassed else ():
            if (noisy := self._outclassed(verdict)).any():
                reason = "its variance is far above that of finite differences, and may be infinite"
                raise self._rejection(verdict, noisy, reason, for_bias=False)
        return Findings(tuple(self._notes(verdicts, samples)), tuple(self._warnings(verdicts)))

    def _widened_sizes(self) -> np.ndarray:
        """The parameters' sizes, raised towards 1 for any that is near zero beside the range over which it matters."""
        shape, summary = (len(self.estimator.parts), -1), self.run.sample.summary
        slopes = (abs(summary.estimate) + summary.stderr).reshape(shape)[: len(self.cells), 1 : 1 + len(self.sizes)]
        spread = self.prober.spread.reshape(len(self.cells), -1)[:, :1]
        with np.errstate(all="ignore"):
            felt = np.nanmin(
                np.where(self.cells & (spread > 0), FAINT_EFFECT * spread / (slopes * self.step), np.inf), 0
            )
        return np.where(felt > self.sizes, np.maximum(np.minimum(10 * felt, 1), self.sizes), self.sizes)

    def _entries(self, direction: Direction) -> np.ndarray:
        return np.repeat(direction.parts, len(self.prober.lower))

    def _probe(self, direction: Direction, step: float, samples: int) -> Probe | None:
        return next(self.prober.probes([direction], step, samples))

    def _judged(self, direction: Direction, probe: Probe | None, samples: int) -> _Verdict:
        entries = self._entries(direction)
        nothing = entries & False
        if probe is None:  # a bound on a parameter, or the edge of stability, is nearer than the step
            direction = direction._replace(weights=np.clip(direction.weights, -self.sizes, self.sizes))
            probe = next(filter(None, (self._probe(direction, self.step / k, samples) for k in (2, 10, 100))), None)
        if probe is None:
            return _Verdict(direction, None, nothing, nothing)
        suspects = entries & self._is_suspect(probe)
        for _ in range(_CLOSER_LOOKS):
            if not suspects.any() or (closer := self._closer_look(direction, probe, suspects)) is None:
                break
            before, now = probe.residuals, closer.residuals
            slack = 3 * np.hypot(before.stderr, now.stderr)
            is_clear = suspects & self._is_clear(closer)
            persists = abs(now.estimate - before.estimate) <= slack + abs(now.estimate) / 4
            # A kink or a sharp bend within the step spoils the differences, and not the method.
            if (failed := is_clear & persists & (closer.bends < abs(now.estimate))).any():
                return _Verdict(direction, closer, failed, nothing)
            if not is_clear.any():
                undecided = suspects & self._is_clear(probe) & (abs(now.estimate - before.estimate) < 2 * now.stderr)
                return _Verdict(direction, probe if undecided.any() else closer, nothing, undecided)
            probe, suspects = closer, is_clear
        return _Verdict(direction, probe, nothing, suspects & self._is_clear(probe))

    def _is_clear(self, probe: Probe) -> np.ndarray:
        return probe.residuals.surely_above(FALSE_ALARM / self.tests) > 0

    def _is_suspect(self, probe: Probe) -> np.ndarray:
        """On continuous paths the residual is tiny, so there even a few paths that miss by far call for a look."""
        residuals = probe.residuals
        few_miss = (abs(residuals.skewness) > 2 * MAX_SKEWNESS) & (abs(residuals.estimate) > residuals.stderr / 2)
        return (residuals.surely_above(_SCREEN / self.tests) > 0) | (few_miss & self.estimator.is_path_by_path)  # type: ignore[no-any-return]

    def _closer_look(self, direction: Direction, probe: Probe, suspects: np.ndarray) -> Probe | None:
        """A probe whose step is narrower, and moves the mean by a small part of a sample's standard deviation."""
        gaps, noise = abs(probe.residuals.estimate[suspects]), probe.residuals.stderr[suspects]
        narrowing = 8 if (probe.bends[suspects] > gaps).all() else 2
        if self._is_clear(probe)[suspects].any():
            narrowing = float(
                np.clip((4 * probe.step * gaps / (self.prober.spread[suspects] + 1e-300)).max(), narrowing, 16)
            )
        growth = np.clip(narrowing * ((_CONFIRMING_SIGMAS * noise / gaps) ** 2).min(), 1, 1000)
        most = (
            min(
                max(self.spent, CONFIRMING_SECONDS) / self.prober.sample_seconds, self.run.session.options.pilot_samples
            )
            / 3
        )
        return self._probe(
            direction, probe.step / narrowing, max(int(min(growth * probe.samples, most)), probe.samples)
        )

    def _outclassed(self, verdict: _Verdict) -> np.ndarray:
        """The entries that are short of the precision wanted, and that differences give at a small part of the cost."""
        probe, run, count = verdict.probe, self.run, len(self.estimator.wrt)
        if probe is None or self.estimator.order > 1 or count > MOST_DIFFERENCES or self.outclassed is None:
            return verdict.failed
        own = self.prober.slopes(verdict.direction)
        ours, theirs = own.cautious_variance, probe.differences.cautious_variance
        costs = ours * self.spent, theirs * probe.samples * self.prober.value_seconds * (1 + 4 * count)
        is_wanted = 2 * own.stderr > (run.session.options.rel_error or DEFAULT_REL_ERROR) * abs(own.estimate)
        is_straight = probe.bends < abs(probe.differences.estimate) / 2 + probe.differences.stderr
        return self._entries(verdict.direction) & is_wanted & is_straight & (costs[0] > self.outclassed * costs[1])  # type: ignore[no-any-return]

    def _rejection(self, verdict: _Verdict, entries: np.ndarray, reason: str, for_bias: bool = True) -> MethodRejected:
        """It also rules out the methods that would take the same derivative of the same code."""
        estimator, owners = self.estimator, self.estimator.bound_study.layout.owners
        names = tuple(dict.fromkeys(estimator.parts[i // len(self.prober.lower)].name for i in np.flatnonzero(entries)))
        leaves = {owners[estimator.wrt[i]] for i in np.flatnonzero(verdict.direction.weights)}
        is_pathwise = estimator.method.pathwise
        direct = dependences(estimator.bound_study, "fixed").plain if estimator.is_path_by_path else {}
        is_direct = any(direct[name].moves & leaves for name in names if name in direct)

        def is_alike(other: Method) -> bool:
            return is_direct or (other.pathwise == is_pathwise and (for_bias or estimator.is_path_by_path))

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

    def _gap(self, verdict: _Verdict, entries: np.ndarray) -> str:
        assert verdict.probe is not None
        entry, differences = int(entries.argmax()), verdict.probe.differences
        (label, unit), own = self._named(verdict.direction, entry), self.prober.slopes(verdict.direction)
        ours, theirs = (
            f"{unit * one.estimate[entry]:.4g} ± {unit * one.stderr[entry]:.2g}" for one in (own, differences)
        )
        return f"for {label} it gives {ours}, and finite differences give {theirs}"

    def _warnings(self, verdicts: Sequence[_Verdict]) -> Iterator[str]:
        for verdict in verdicts:
            if verdict.failed.any():
                yield f"{self.name} failed the audit, and is biased: {self._gap(verdict, verdict.failed)}."
            if verdict.doubted.any():
                yield (
                    f"the audit could not confirm {self.name}: {self._gap(verdict, verdict.doubted)}. The measure may "
                    "have a kink or a jump very near these parameters. Check it with method fd."
                )

    def _notes(self, verdicts: Sequence[_Verdict], samples: int) -> Iterator[str]:
        sigmas, seen = -scipy.special.ndtri(FALSE_ALARM / self.tests / 2), list[tuple[float, str]]()
        for direction, probe, failed, doubted in verdicts:
            if probe is None:
                label = self._named(direction, int(self._entries(direction).argmax()))[0]
                yield f"{self.name} was not audited for {label}: the model does not run on both sides of this point."
                continue
            slopes = abs(self.prober.slopes(direction).estimate)
            for entry in np.flatnonzero(self._entries(direction) & ~failed & ~doubted):
                (label, unit), bias = self._named(direction, entry), sigmas * probe.residuals.stderr[entry]
                share = bias / max(slopes[entry], 1e-300)
                seen.append((share, f"{unit * bias:.2g} in {label}" + f" ({100 * share:.2g}%)" * bool(share < 0.995)))
        if seen:
            ranked = [text for _, text in sorted(seen, reverse=True)]
            listed = (
                ranked
                if len(seen) <= _NAMED
                else [f"{ranked[len(seen) // 2]}, the median of {len(seen)} checks", f"and at worst {ranked[0]}"]
            )
            yield (
                f"{self.name} passed an audit by finite differences on {samples:,} other samples, which would have "
                f"shown a bias of about {'; '.join(listed)}."
            )
