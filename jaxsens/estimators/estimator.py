"""A method applied to some measures and parameters: the kernel to run, and the numbers to make of its totals."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsens.engine.blueprint import Blueprint, Subject
from jaxsens.engine.derivatives import Forward, Reverse
from jaxsens.engine.design import Design
from jaxsens.engine.gates import Batches, Cycles, Gate
from jaxsens.engine.scan import BLOCK
from jaxsens.engine.simulator import Kernel, Tally, xla_width
from jaxsens.engine.walker import Walker
from jaxsens.errors import SimulationError
from jaxsens.estimators.controls import Controlled
from jaxsens.estimators.differences import JUMPY_STEP, SMOOTH_STEP, Central
from jaxsens.estimators.findings import RANDOM, Findings, bit, findings
from jaxsens.estimators.kernel import TAIL_COLUMNS, Columns, Window
from jaxsens.estimators.likelihood import Scores
from jaxsens.estimators.methods import IPA, UNBIASED, Method
from jaxsens.estimators.pathwise import WatchedPathwise
from jaxsens.estimators.phantoms import Phantoms
from jaxsens.estimators.tails import Location, locate, tail_terms
from jaxsens.estimators.validity import objection
from jaxsens.measures import Quantile, Tail
from jaxsens.stats.groups import GROUPS, Summary
from jaxsens.stats.histogram import namespace

_OPERATIONS_A_SECOND = 3e10  # on two cores; it only turns counted work into rough seconds, the same everywhere
_AT_AN_EDGE = (
    "a rate or probability is zero at these parameters, or a threshold lies at the edge of its law, so the paths that "
    "a small change would add are never seen"
)
_NO_RETURN = "the state returns to its start but its derivative does not, as when a parameter is exactly zero"


@dataclass(frozen=True)
class Estimator:
    method: Method
    subject: Subject
    wrt: tuple[int, ...] = ()
    order: int = 1
    stretch: float = 1.0  # of the steps of finite differences

    @classmethod
    def of(cls, method: Method, subject: Subject, wrt: Sequence[int], order: int = 1) -> "Estimator":
        return cls(method, replace(subject, pathwise=method.pathwise and bool(wrt)), tuple(wrt), order)

    @functools.cached_property
    def blueprint(self) -> Blueprint:
        with jax.enable_x64():
            return self.subject.blueprint

    @functools.cached_property
    def leaves(self) -> tuple[int, ...]:
        return tuple(sorted({self.subject.layout.owners[i] for i in self.wrt}))

    @property
    def bits(self) -> int:
        return sum(map(bit, self.leaves))

    @property
    def findings(self) -> Findings:
        view = "critical" if self.method.name == "spa" else "pathwise" if self.subject.pathwise else "fixed"
        return findings(self.subject, view)  # type: ignore[arg-type]

    @property
    def terms(self) -> list[tuple[int, ...]]:
        """The value and the derivatives, each as the elements of the parameters that it is taken in."""
        return [tuple(self.wrt[i] for i in term) for term in Forward(self.order).terms(len(self.wrt))]

    @functools.cached_property
    def rows(self) -> list[tuple[str, Any]]:
        return [(name, term) for name in self.subject.measures for term in self.terms]

    @functools.cached_property
    def random_values(self) -> np.ndarray:
        """Which rows are values that depend on the draws, and so ought to vary."""
        varies = self.blueprint.outcomes > 1
        random = {name for name in self.findings.random if not isinstance(self.subject.study.measures[name], Tail)}
        return np.array([not term and varies and name in random for name, term in self.rows])

    @functools.cached_property
    def convergence(self) -> np.ndarray:
        """For each row, the power of the precision that its samples grow with: 3 under a narrowing window, else 2."""
        measures = self.subject.study.measures
        windowed = {
            name: isinstance(measures[name], Quantile) or bool(own)
            for name, own in zip(self.subject.measures, self.columns.smoothed, strict=True)
        }
        return np.array([3 if term and windowed[name] and self.history == math.inf else 2 for name, term in self.rows])

    @property
    def levels(self) -> list[float | None]:
        """Each measure's level, where it is a quantile or CVaR."""
        measures = [self.subject.study.measures[name] for name in self.subject.measures]
        return [measure.level if isinstance(measure, Tail) else None for measure in measures]

    @functools.cached_property
    def columns(self) -> Columns:
        def smoothed(name: str) -> tuple[int, ...]:
            if not (self.method.smooths and self.findings.plain[name].jumps & self.bits):
                return ()
            gaps = enumerate(self.findings.gaps[name])
            return tuple(index for index, gap in gaps if gap.moves & self.bits and gap.any & RANDOM)

        return Columns(tuple(smoothed(name) if self.wrt else () for name in self.subject.measures))

    @functools.cached_property
    def derivatives(self) -> Forward:
        if self.method.name == "fd":
            return Central()
        fixed = self.subject.study.horizon.fixed_steps(self.blueprint.minor_steps) is not None
        if not fixed or self.order > 1 or self._splits or len(self.wrt) <= 2 + 3 * sum(self._widths):
            return Forward(self.order)
        readings = zip(self._spans, self.blueprint.readings.values(), strict=True)
        counted = [span.start for span, reading in readings if reading.kind == "observed"]
        return Reverse(fixed=tuple(counted) if self.subject.pathwise else ())

    @functools.cached_property
    def _splits(self) -> tuple[tuple[str, int], ...]:
        if self.method.name not in ("wd", "spa") or not self.wrt:
            return ()
        terms = self.findings.splits.items()
        return tuple((name, i) for name, own in terms for i, term in enumerate(own) if term.moves & self.bits)

    @property
    def has_phantoms(self) -> bool:
        return bool(self._splits)

    @property
    def _widths(self) -> list[int]:
        return [1 if level is None else TAIL_COLUMNS for level in self.levels]

    @property
    def _spans(self) -> list[slice]:
        """Where each measure lies among the columns: its norm, and then its amounts."""
        ends = list(itertools.accumulate(1 + width for width in self._widths))
        return list(map(slice, [0, *ends], ends))

    @property
    def cycles(self) -> Cycles:
        found = findings(self.subject, "fixed") if self.wrt else None
        return Cycles(skip_first=found is not None and bool((found.state.any | found.atoms.any) & self.bits))

    @property
    def watched(self) -> frozenset[str]:
        """The conditions for a pathwise derivative that only a run can check."""
        if not self.subject.pathwise or self.method.assume_valid:
            return frozenset()
        return frozenset(message for message, own in self.findings.checks.items() if own.any & self.bits)

    @property
    def watched_leaves(self) -> tuple[int, ...]:
        return tuple(leaf for leaf in self.leaves if any(own.any & bit(leaf) for own in self.findings.checks.values()))

    @property
    def breadth(self) -> int:
        """The cost of a step, in plain steps."""
        return self.derivatives.passes(len(self.wrt))

    def walker(self, gate: Gate) -> Walker:
        if self._splits:
            return Phantoms(self.method.pathwise, self._splits, getattr(self.method, "slots", 1), self.leaves)
        if self.method.name in ("lr", "wd") and self.wrt:
            return Scores(isinstance(gate, Batches), self.order, bool(self.findings.masses.any & self.bits))
        watch = self.subject.pathwise and not self.method.assume_valid and self.findings.masses.any & self.bits
        return WatchedPathwise() if watch else Walker()

    def kernel(self, gate: Gate, wide: bool, sampling: str = "independent", groups: int = GROUPS) -> Kernel:
        walker = Controlled(self.walker(gate)) if sampling == "controlled" else self.walker(gate)
        design = Design(self.subject, walker, self.columns, gate, wide, sampling, self.watched)
        return Kernel(design, self.wrt, self.derivatives, groups)

    def width(self, gate: Gate, device: Any) -> int:
        """The lanes in a tile under XLA."""
        level = self.subject.study.horizon.fixed_steps(self.blueprint.minor_steps) is not None
        return xla_width(self._numbers_per_lane(self.walker(gate)), device, level)

    def extra(self, vector: Any) -> Any:
        """The kernel's own run-time arguments: the steps of finite differences."""
        if self.method.name != "fd":
            return None
        xp, values = namespace(vector), vector[np.array(self.wrt, int)]
        steps = [getattr(self.method, "step", None) or self._default_step(i) for i in self.wrt]
        return self.stretch * xp.asarray(steps) * xp.where(values == 0, 1.0, abs(values))

    def seconds_per_step(self, gate: Gate) -> float:
        """A rough cost that is the same on every machine, so that no decision depends on a timing."""
        paths = 1 + 2 * getattr(self.walker(gate), "size", 0)
        passes = self.breadth + 4 * (paths - 1)
        windows = sum(self.columns.windows(self.subject))
        return ((self.blueprint.work + 20) * passes + 20 * self._uniforms + 200 * windows) / _OPERATIONS_A_SECOND

    def means(self, totals: Any, extra: Any, combine: Any = None) -> list[Sequence[Any]]:
        """By measure and term, the derivative of the mean of its columns. `totals` is shaped (..., term, column)."""
        totals, combine = namespace(totals).moveaxis(totals, -2, 0), combine or self.derivatives.ratios
        parts = [totals[..., span] for span in self._spans]
        return [combine(own[..., 1:], own[..., :1], len(self.wrt), extra) for own in parts]

    def statistic(self, totals: Any, extra: Any, focus: list[list[Window]], locations: Mapping[str, Location]) -> Any:
        """Every measure's terms, one after another, on the first axis."""
        rows: list[Any] = []
        for name, terms, windows in zip(self.subject.measures, self.means(totals, extra), focus, strict=True):
            if isinstance(measure := self.subject.study.measures[name], Tail):
                rows += tail_terms(measure, terms, windows[0], locations[name])
            else:
                rows += [term[..., 0] for term in terms]
        return namespace(totals).stack(rows)

    def summariser(
        self, tally: Tally, extra: Any, focus: Any, errors_of: Callable[..., Summary]
    ) -> Callable[[Any], Any]:
        """The function from a run's totals to its rows."""
        locations = {}
        for place, (name, level) in enumerate(zip(self.subject.measures, self.levels, strict=True)):
            if level is not None:
                cdf = errors_of(lambda totals, place=place: self.means(totals["main"], extra)[place][0][None, :, 0])
                locations[name] = locate(level, tally.histograms[place][0], cdf.estimate[0], cdf.stderr[0])
        return lambda totals: self.statistic(totals["main"], extra, focus, locations)

    def observed_shares(self, tally: Tally) -> np.ndarray:
        """Each measure's norm for one lane. For a final measure, that is the share of paths that have it."""
        return tally.sums["main"][:, 0, [span.start for span in self._spans]].sum(0) / tally.lanes.sum()

    def halved(self, totals: Mapping[str, Any]) -> Mapping[str, Any]:
        """The totals with the shorter window of scores."""
        return {**totals, "main": totals["short"]}

    def fails_to_regenerate(self, tally: Tally) -> Any:
        """Whether the state's derivative differs between its early and its late visits to the anchor."""
        if "anchor" not in tally.sums or self.method.name == "fd":
            return False
        early, visits, late, weighted_visits = tally.sums["anchor"].sum(0).T
        rounding = 1e-6 if early.dtype == np.float64 else 1e-2
        means = early[1:] / visits[0], late[1:] / weighted_visits[0]
        return ~namespace(early).isclose(*means, rtol=rounding, atol=1e-12).all()

    def inspect(self, tally: Tally, veto: Callable[..., Exception]) -> None:
        """Raise for a NaN, or for a fault of the method that shows in the sums."""
        if "edge" in tally.sums and (moved := np.flatnonzero(tally.at_edge)).size:
            leaves = {self.subject.layout.owners[i] for index in moved for i in self.terms[index]}
            raise veto(
                (self.method.name, *("ipa", "kernel") * self.method.pathwise), _AT_AN_EDGE, leaves=sorted(leaves)
            )
        if self.fails_to_regenerate(tally):
            raise veto(UNBIASED, _NO_RETURN)
        for name, span in zip(self.subject.measures, self._spans, strict=True):
            own = tally.sums["main"][..., span].sum(0)
            if not np.isfinite(own).all():
                what = "measure" if not np.isfinite(own[0]).all() else "the derivative of measure"
                raise SimulationError(
                    f"{what} {name!r} is NaN or infinite on a path; look for a log, root or division out of range."
                )

    # An estimator that samples at several parameter values overrides these three.
    def adjust(self, summary: Summary, errors_of: Callable[..., Summary]) -> Summary:
        return summary

    def lane_offset(self, source: int) -> int:
        return 0

    def join(self, tallies: Sequence[Tally]) -> Tally:
        return tallies[0]

    def blank_focus(self) -> list[list[Window]]:
        blank = Window(np.float64(0), np.float64(0), np.float64(0), np.False_)
        return [[blank] * count for count in self.columns.windows(self.subject)]

    @property
    def history(self) -> float:
        """How many different paths there are, where draws come from a finite history; otherwise infinity."""
        steps = self.subject.study.horizon.fixed_steps(self.blueprint.minor_steps)
        independent = not self.blueprint.state_size or steps == 1
        return self.blueprint.outcomes if independent else math.inf

    @property
    def _uniforms(self) -> int:
        return sum(math.prod(stream.shape) for stream in self.blueprint.streams.values())

    def _numbers_per_lane(self, walker: Walker) -> float:
        carried = self.blueprint.state_size + sum(self._widths)
        reverse = isinstance(self.derivatives, Reverse)
        passes = 1 if reverse else self.breadth
        phantoms = 2 * getattr(walker, "size", 0) * self.blueprint.state_size
        steps = self.subject.study.horizon.fixed_steps(self.blueprint.minor_steps) or BLOCK
        return 2 * (carried * passes + phantoms) + self._uniforms * min(steps, BLOCK) / 2 + reverse * len(self.wrt)

    def _default_step(self, element: int) -> float:
        leaf = self.subject.layout.owners[element]
        with jax.enable_x64():
            jumps = any(objection(IPA(), self.subject, name, leaf) for name in self.subject.measures)
            # A mixture's phase, a reordered event or a change of regeneration jumps too, unseen by that test.
            plain = all(stream == ((), False) for stream in self.blueprint.streams.values())
            smooth = not jumps and plain and not findings(self.subject, "fixed").masses.any & bit(leaf)
        return SMOOTH_STEP if smooth else JUMPY_STEP
