"""A method applied to some measures and parameters: the simulator to run, and the rows to make of its totals."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, namespace
from jaxsens.discontinuities.dependences import Dependences, DrawMode, dependences, holds, in_form_for
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.courses import by_measure
from jaxsens.engine.derivatives import Forward, Reverse
from jaxsens.engine.estimator_step import EDGE, MAIN, EstimatorStep
from jaxsens.engine.hardware import Hardware
from jaxsens.engine.model_spec import ModelSpec
from jaxsens.engine.observer import Observer
from jaxsens.engine.scan import BLOCK
from jaxsens.engine.schemes import REGENERATION, Cycles, ReplicationScheme
from jaxsens.engine.simulator import GroupSums, Simulator
from jaxsens.engine.simulator_spec import SimulatorSpec
from jaxsens.estimators.deriving import derive
from jaxsens.estimators.method import EngineMethod, Fault, MethodRejected, Plain
from jaxsens.jaxprs.dependence import RANDOM
from jaxsens.jaxprs.reversal import PLACES
from jaxsens.measures.measure import Means, Measure, Part
from jaxsens.records import row_label
from jaxsens.sampling.controls import Controlled
from jaxsens.sampling.importance import Tilted
from jaxsens.sampling.tilts import Tilt
from jaxsens.stats.calculus import Term, all_terms
from jaxsens.stats.groups import GROUPS, Statistic, Summary
from jaxsens.stats.windows import BLANK, Bandwidths, Location, locate

if TYPE_CHECKING:
    from jaxsens.estimators.sample import Sample

_OPERATIONS_A_SECOND = 3e10  # on two cores; it only turns counted work into rough seconds, the same everywhere
_MANY, _FEWER_GROUPS = 256, 128  # with more sums, the full set of group sums would be slow to pass about
_AT_AN_EDGE = (
    "a rate or probability is zero at these parameters, or a threshold lies at the edge of its law, so the paths that "
    "a small change would add are never seen"
)
_NO_RETURN = "the state returns to its start but its derivative does not, as when a parameter is exactly zero"


class NotFinite(Exception):
    """A measure's sums, or only those of its derivatives, hold a NaN or an infinity."""

    def __init__(self, measure: str, in_value: bool) -> None:
        super().__init__(f"{'' if in_value else 'the derivative of '}measure {measure!r} is NaN or infinite on a path")
        self.in_value = in_value


@dataclass(frozen=True)
class Estimator:
    """A derivative method applied to a bound study's measures and to the parameter elements `wrt`.

    It builds the simulator and turns its group sums into rows. A row is the value or one derivative (a term) of a
    part, which is one measure at one time.
    """

    method: EngineMethod
    bound_study: BoundStudy
    wrt: tuple[int, ...] = ()  # elements of the parameters
    order: int = 1
    forwards: bool = False  # whether to use no reverse pass, in which an infinite slope cannot be guarded
    # For finite differences, by element: the step that a pilot chose, and whether it must keep the element's sign.
    steps: tuple[tuple[float, bool], ...] = ()

    @classmethod
    def of(cls, method: EngineMethod, bound_study: BoundStudy, wrt: Sequence[int], order: int = 1) -> "Estimator":
        draw_mode = method.draw_mode_in(bound_study) if wrt else "fixed"
        return cls(method, in_form_for(draw_mode, bound_study), tuple(wrt), order)

    @functools.cached_property
    def model_spec(self) -> ModelSpec:
        with jax.enable_x64():
            return self.bound_study.model_spec

    @functools.cached_property
    def draw_mode(self) -> DrawMode:
        return self.method.draw_mode_in(self.bound_study)

    @property
    def moves_draws(self) -> bool:
        """Whether any draw moves with the parameters."""
        return self.draw_mode != "fixed"

    @functools.cached_property
    def held_draws(self) -> frozenset[str]:
        return frozenset(name for name in self.model_spec.streams if holds(self.draw_mode, name))

    @property
    def dependences(self) -> Dependences:
        return dependences(self.bound_study, self.draw_mode)

    @functools.cached_property
    def leaves(self) -> frozenset[int]:
        return frozenset(self.bound_study.layout.owners[i] for i in self.wrt)

    @property
    def measures(self) -> dict[str, Measure]:
        return self.bound_study.measures

    # The rows of results.

    @property
    def terms(self) -> list[Term]:
        """The value and the derivatives, each as the elements of the parameters that it is taken in."""
        return [tuple(self.wrt[i] for i in term) for term in all_terms(len(self.wrt), self.order)]

    @functools.cached_property
    def parts(self) -> list[Part]:
        """Each measure at each of its times: the simulated ones first, then those derived from them."""
        return self.bound_study.parts([*self.measures, *self.bound_study.derived])

    @functools.cached_property
    def rows(self) -> list[tuple[str, Term]]:
        """The measure's name and the term of each row, ordered by part and then by term."""
        return list(itertools.product((part.name for part in self.parts), self.terms))

    @functools.cached_property
    def times(self) -> list[float | None]:
        """The time at which each row's measure is read, or None if it names no time."""
        return [part.time for part, _ in itertools.product(self.parts, self.terms)]

    @functools.cached_property
    def labels(self) -> list[str]:
        """The name of each row in results."""
        layout, rows = self.bound_study.layout, zip(self.rows, self.times, strict=True)
        return [row_label(name, layout.name_of(term), time) for (name, term), time in rows]

    @functools.cached_property
    def reads_quantile(self) -> np.ndarray:
        """By row, whether it rests on a quantile."""
        inputs = self.bound_study.inputs
        return np.array([any(self.measures[measure].quantile for measure in inputs(name)) for name, _ in self.rows])

    @functools.cached_property
    def places(self) -> dict[tuple[str, float | None, Term], int]:
        """The index of each row, keyed by its measure, its time and its sorted term."""
        rows = enumerate(zip(self.rows, self.times, strict=True))
        return {(name, time, tuple(sorted(term))): place for place, ((name, term), time) in rows}

    @functools.cached_property
    def _may_vary(self) -> np.ndarray:
        """The rows that are simulated means, after the start."""
        plain = {
            name for name, measure in self.measures.items() if measure.quantile is None and self.model_spec.outcomes > 1
        }
        return np.array([name in plain and time != 0 for (name, _), time in zip(self.rows, self.times, strict=True)])

    @functools.cached_property
    def random_values(self) -> np.ndarray:
        """Which rows are values that depend on the draws, and so ought to vary."""
        random = self.dependences.random
        return self._may_vary & np.array([not term and name in random for name, term in self.rows])

    def ought_to_vary(self, rows: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Which flagged rows depend on the draws. There, a standard error of zero means an unsampled outcome."""
        should_vary = rows & self.random_values
        for index in np.flatnonzero(rows & self._may_vary):
            name, term = self.rows[index]
            if len(term) == 1:
                quantity, leaf = (
                    dependences(self.bound_study, "pathwise").quantities[name],
                    self.bound_study.layout.owners[term[0]],
                )
                jumps_unmet = leaf in quantity.breaks and RANDOM in quantity.any and not estimates[index]
                should_vary[index] = leaf in quantity.varies or jumps_unmet
        return should_vary

    @property
    def narrows(self) -> list[bool]:
        """By measure, whether its derivatives come from a window that narrows as the run grows."""
        pairs = zip(self.measures.values(), self.observer.windows(self.bound_study), strict=False)
        in_the_step = self.has_boundary_windows
        return [
            in_the_step or measure.needs_density or (measure.quantile is None and count > 0) for measure, count in pairs
        ]

    @property
    def has_boundary_windows(self) -> bool:
        """Whether it puts windows on the comparisons in the model's step."""
        return len(self.observer.windows(self.bound_study)) > len(self.measures)

    @property
    def path_by_path(self) -> frozenset[str]:
        """The measures for which each path's estimate is its own slope, with no score, window or phantom."""
        is_pathwise = self.method.is_built_in and self.method.pathwise and not self.held_draws
        if not is_pathwise or self.estimator_step(ReplicationScheme()).side_steps:
            return frozenset()
        return frozenset(name for name, narrows in zip(self.measures, self.narrows, strict=True) if not narrows)

    @functools.cached_property
    def convergence(self) -> np.ndarray:
        """For each row, the power of the precision that its samples grow with: 3 under a narrowing window, else 2."""
        narrows = dict(zip(self.measures, self.narrows, strict=True))
        narrows |= {
            name: any(map(narrows.get, derivation.inputs)) for name, derivation in self.bound_study.derived.items()
        }
        return np.array([3 if term and narrows[name] and self.history == math.inf else 2 for name, term in self.rows])

    @property
    def history(self) -> float:
        """How many different paths there are, where draws come from a finite history; otherwise infinity."""
        independent = not self.model_spec.state_size or self.bound_study.fixed_steps == 1
        return self.model_spec.outcomes if independent else math.inf

    # What it runs.

    @functools.cached_property
    def observer(self) -> Observer:
        return self.method.observer(self)

    @functools.cached_property
    def differentiation(self) -> Forward:
        return Forward(self.order, plainly=True) if self.forwards else self.method.differentiation(self)

    def estimator_step(self, scheme: ReplicationScheme) -> EstimatorStep:
        return self.method.estimator_step(self, scheme)

    @property
    def fixed_turns(self) -> int | None:
        """The number of iterations of a lane's loop, or None unless it is the same for every lane."""
        return None if self.estimator_step(ReplicationScheme()).side_steps else self.bound_study.fixed_steps

    def arguments(self, vector: Array) -> PyTree:
        return self.method.arguments(self, vector)

    def sizes(self, vector: Array) -> Array:
        """What a relative step is relative to, for each element of `wrt`: its size, or 1 where it is zero."""
        values = vector[np.array(self.wrt, int)]
        return namespace(vector).where(values == 0, 1.0, abs(values))

    def blank_bandwidths(self) -> Bandwidths:
        parts = [*(len(measure.moments) for measure in self.measures.values()), 1]
        counts = zip(self.observer.windows(self.bound_study), parts, strict=False)
        return [[BLANK] * count for count, repeats in counts for _ in range(repeats)]

    @property
    def cycles(self) -> Cycles:
        dependence = dependences(self.bound_study, "fixed") if self.wrt else None
        return Cycles(
            skip_first=dependence is not None and bool((dependence.state.any | dependence.atoms.any) & self.leaves)
        )

    @property
    def watched(self) -> dict[str, frozenset[int]]:
        """The conditions for a pathwise derivative that only a run can check, with the leaves that each concerns."""
        if not (self.wrt and self.moves_draws) or self.method.assume_valid:
            return {}
        return {
            text: leaves
            for text, dependence in self.dependences.checks.items()
            if (leaves := self.leaves & dependence.any)
        }

    def simulator(
        self,
        scheme: ReplicationScheme,
        wide: bool,
        sampling: str = "independent",
        groups: int | None = None,
        tilt: Tilt | None = None,
    ) -> Simulator:
        sums = self.spans[-1].stop * (1 + len(self.wrt)) + self.method.more_sums(self)
        groups = groups or (GROUPS if sums <= _MANY else _FEWER_GROUPS)
        estimator_step = (
            Controlled(self.estimator_step(scheme)) if sampling == "controlled" else self.estimator_step(scheme)
        )
        if tilt is not None:  # whose uniforms are independent
            estimator_step = Tilted.around(
                estimator_step, scheme, tilt.of(self.measures), self.parts[: len(self.spans)]
            )
            sampling = "independent"
        spec = SimulatorSpec(
            self.bound_study, estimator_step, self.observer, scheme, wide, sampling, frozenset(self.watched)
        )
        return Simulator(spec, self.wrt, self.differentiation, groups)

    # What it costs.

    @property
    def cost(self) -> float:
        return self.method.cost(self)

    @functools.cached_property
    def step_seconds(self) -> float:
        """The rough time of one step. It comes from counted operations, so that no decision depends on a timing."""
        windows = sum(self.observer.windows(self.bound_study))
        return (
            (self.model_spec.work + 20) * self.cost + 20 * self.model_spec.uniforms + 200 * windows
        ) / _OPERATIONS_A_SECOND

    def tilting_seconds(self, components: int) -> float:
        """What a mixture of so many tilts adds to a step."""
        drawing = self.model_spec.work + 40 + components * (30 + 10 * self.model_spec.uniforms)
        return drawing / _OPERATIONS_A_SECOND if components else 0.0

    @functools.cached_property
    def course_seconds(self) -> float:
        """The rough time, for one path, of recording the measures that are read at several times."""
        blocks = [self._blocks[name] for names in self.bound_study.courses for name in names]
        columns, times = sum(block.stop - block.start for block in blocks), sum(block.step for block in blocks)
        return (400 * times + 10 * columns * len(self.terms)) / _OPERATIONS_A_SECOND

    def width(self, scheme: ReplicationScheme, hardware: Hardware) -> int:
        """The most lanes in a tile under XLA, from the numbers that each holds."""
        model_spec, steps, reverse = self.model_spec, self.fixed_turns, isinstance(self.differentiation, Reverse)
        passes = 1 if reverse else self.differentiation.passes(len(self.wrt))
        carried = (model_spec.state_size + self.spans[-1].stop - len(self.spans)) * passes
        beside = 2 * bool(self.estimator_step(scheme).side_steps) * model_spec.state_size + self.method.more_sums(self)
        numbers = (
            2 * (carried + beside) + model_spec.uniforms * min(steps or BLOCK, BLOCK) / 2 + reverse * len(self.wrt)
        )
        if not hardware.is_cpu:  # what a cache would only slow must fit in memory: the states kept, and a block's work
            kept = PLACES * model_spec.state_size + BLOCK * model_spec.work if reverse else 0
            numbers = 4 * numbers + (kept + len(self.wrt)) * self.spans[-1].stop
        return hardware.widest(numbers, steps is not None)

    # From totals to rows.

    @functools.cached_property
    def _blocks(self) -> dict[str, slice]:
        """Where each measure lies among the columns: its norm and then each amount, all with a column for each time."""
        blocks, start = {}, 0
        for name, width in self.model_spec.widths.items():
            count = len(self.measures[name].moments)
            blocks[name] = slice(start, start := start + (1 + width) * count, count)
        return blocks

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Where the norm and the amounts of each simulated part lie among the columns."""
        return [
            slice(block.start + i, block.stop, block.step) for block in self._blocks.values() for i in range(block.step)
        ]

    def columns_of(self, name: str, totals: Array) -> Array:
        """Select one measure's columns from the last axis of `totals`, shaped (..., time, norm and amounts)."""
        block = self._blocks[name]
        return totals[..., block.start : block.stop].reshape(*totals.shape[:-1], -1, block.step).swapaxes(-1, -2)

    def rows_from(self, totals: Array, arguments: PyTree, locations: Sequence[Location | None], vector: Array) -> Array:
        """From totals shaped (case, term, column) to (row, case). `locations` are by part."""
        rows = self._by_measure(totals, arguments, locations, lambda measure, means: measure.rows(means))
        return _stacked(rows | derive(self.bound_study, self.wrt, self.order, rows, vector))

    def rows_to_audit(self, totals: Array, locations: Sequence[Location | None]) -> Array:
        """As `rows_from`, for the simulated parts alone, in the form that can be compared with other parameters."""
        return _stacked(self._by_measure(totals, None, locations, lambda measure, means: measure.rows_to_audit(means)))

    def _by_measure(
        self,
        totals: Array,
        arguments: PyTree,
        locations: Sequence[Location | None],
        rows_of: Callable[[Measure, Means], Array],
    ) -> dict[str, Array]:
        """Each simulated measure's rows, shaped (term, case, time)."""
        xp, terms, rows = namespace(totals), all_terms(len(self.wrt), self.order), {}
        for (name, measure), located in zip(
            self.measures.items(), by_measure(self.bound_study, locations), strict=True
        ):
            measure_totals = self.columns_of(name, totals).swapaxes(0, 1)
            means = self.differentiation.ratios(
                measure_totals[..., 1:], measure_totals[..., :1], len(self.wrt), arguments
            )
            if measure.quantile is None:
                rows[name] = rows_of(measure, Means(terms, means))
            else:
                each = [rows_of(measure, Means(terms, means[:, :, i], x)) for i, x in enumerate(located)]
                rows[name] = xp.stack(each, -1)
        return rows

    def locations(self, sample: "Sample") -> list[Location | None]:
        """By simulated part, where its quantile lies, if it has one."""
        locations: list[Location | None] = [None] * len(self.spans)
        for place, (part, span) in enumerate(zip(self.parts, self.spans, strict=False)):
            if (level := part.measure.quantile) is not None:
                cdf = sample.errors_of(functools.partial(_cdf, span))
                (window,), (seen,) = sample.bandwidths[place], sample.group_sums.histograms[place]
                locations[place] = locate(level, window, seen, cdf.estimate[0], cdf.stderr[0])
        return locations

    def statistic(self, sample: "Sample") -> Statistic:
        """The function from a run's totals to its rows."""
        locations = self.locations(sample)
        return lambda totals: self.rows_from(totals[MAIN], sample.arguments, locations, sample.vector)

    def observed_shares(self, group_sums: GroupSums) -> Array:
        """Each simulated part's norm for one sample. For a final measure, that is the share of paths that have it."""
        return group_sums.sums[MAIN][:, 0, [span.start for span in self.spans]].sum(0) / group_sums.samples

    # What can go wrong.

    def faults(self, group_sums: GroupSums, bandwidths: Bandwidths) -> Iterator[Fault]:
        if EDGE in group_sums.sums:
            yield Fault(
                group_sums.often(EDGE),
                _AT_AN_EDGE,
                lambda other: self.moves_draws and other.draw_mode == "pathwise",
            )
        if REGENERATION in group_sums.sums and self.method.unbiased:
            yield Fault(_fails_to_regenerate(group_sums.sums[REGENERATION]), _NO_RETURN, lambda other: other.unbiased)
        yield from self.method.faults(self, group_sums, bandwidths)

    def rejection(self, fault: Fault, leaves: Iterable[int] | None = None) -> MethodRejected:
        fault = fault._replace(measures=fault.measures or tuple(self.measures))
        return MethodRejected(self.method, fault, tuple(sorted(self.leaves if leaves is None else leaves)))

    def inspect(self, group_sums: GroupSums, bandwidths: Bandwidths) -> None:
        """Raise for a fault of the method that shows in the sums, or for a NaN."""
        for fault in self.faults(group_sums, bandwidths):
            if np.any(fault.found):
                terms = [self.terms[i] for i in np.flatnonzero(fault.found)] if np.ndim(fault.found) else [self.wrt]
                raise self.rejection(fault, {self.bound_study.layout.owners[i] for term in terms for i in term} or None)
        for (name, *_), span in zip(self.parts, self.spans, strict=False):
            part_totals = group_sums.sums[MAIN][..., span].sum(0)
            if not np.isfinite(part_totals).all():
                raise NotFinite(name, in_value=not np.isfinite(part_totals[0]).all())

    # An estimator that samples at several parameter values overrides these three.

    def adjust(self, summary: Summary, sample: "Sample") -> Summary:
        return summary

    def lane_offset(self, source: int) -> int:
        return 0

    def join(self, all_group_sums: Sequence[GroupSums]) -> GroupSums:
        return all_group_sums[0]


def values_only(bound_study: BoundStudy) -> Estimator:
    return Estimator.of(Plain(), bound_study, ())


def _stacked(rows: Mapping[str, Array]) -> Array:
    """From each measure's (term, case, time) to (row, case)."""
    each = [of_measure.transpose(2, 0, 1).reshape(-1, of_measure.shape[1]) for of_measure in rows.values()]
    return namespace(each[0]).concatenate(each)


def _cdf(span: slice, totals: Mapping[str, np.ndarray]) -> np.ndarray:
    norm, below = totals[MAIN][:, 0, span].T[:2]
    return (below / norm)[None]


def _fails_to_regenerate(sums: Array) -> Flag:
    """Whether the state's derivative differs between early and late visits to the regeneration state."""
    early, visits, late, weighted_visits = sums.sum(0).T
    rounding = 1e-6 if early.dtype == np.float64 else 1e-2
    means = early[1:] / visits[0], late[1:] / weighted_visits[0]
    return ~namespace(early).isclose(*means, rtol=rounding, atol=1e-12).all()
