"""What the engine asks of a derivative method: where it is valid, its estimator step, its cost and its diagnostics."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag
from jaxsens.discontinuities.dependences import DrawMode
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.derivatives import Forward, Reverse
from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.observer import Observer
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.engine.simulator import GroupSums
from jaxsens.errors import InputError
from jaxsens.estimators.contract import Method
from jaxsens.horizons import Time
from jaxsens.measures.measure import Measure
from jaxsens.stats.groups import Totals
from jaxsens.stats.windows import Bandwidths

if TYPE_CHECKING:
    from jaxsens.estimators.estimator import Estimator
    from jaxsens.estimators.sample import Sample


class Cell(NamedTuple):
    """A measure and a leaf of the parameters. Each cell gets one method."""

    measure: str
    leaf: int


Assignment = Mapping[Cell, "EngineMethod"]


class Fault(NamedTuple):
    """Something that rules a method out, and that only a run can show."""

    found: Flag  # one flag, or one for each term; it may be traced
    reason: str
    shared_by: Callable[["EngineMethod"], bool] | None = None  # the other methods that it rules out
    measures: tuple[str, ...] = ()  # all, if none is named


class Diagnostic(NamedTuple):
    """A warning about the flagged rows, or about the whole run."""

    text: str
    rows: np.ndarray | None = None


# A smaller run of a variant of the method, with so many samples. It gives None where that run fails.
Rerun = Callable[["EngineMethod", int], "Sample | None"]


@dataclass(frozen=True, kw_only=True)
class EngineMethod(Method):
    """A method as the engine runs it. A new one needs a `name`, `bias` and `estimator_step`; the rest has defaults.

    None of this is public. `estimators/users.py` supplies it for a method that keeps to the public contract.
    """

    assume_valid: bool = False

    draw_mode: ClassVar[DrawMode] = "fixed"  # how its draws respond to the parameters, but for any that it picks out
    is_built_in: ClassVar[bool] = True  # if not, it is always audited, and is no check on another method
    max_order: ClassVar[float] = 1
    unbiased: ClassVar[bool] = True  # wherever it is valid; only such methods check others in `compare`
    smooths: ClassVar[bool] = False  # whether it puts a window on each comparison in a measure

    @property
    def key(self) -> str:
        """Its name in a checkpoint, which must tell apart the variants that keep different sums."""
        return self.name

    @property
    def pathwise(self) -> bool:
        """Whether draws move with the parameters, though some may be held."""
        return self.draw_mode != "fixed"

    def bound_to(self, bound_study: BoundStudy) -> "EngineMethod":
        """The method as it is to run on this study. Code of the user's is traced afresh, since it may have changed."""
        return self

    def draw_mode_in(self, bound_study: BoundStudy) -> DrawMode:
        """How the draws of this study respond."""
        return self.draw_mode

    # Where it is valid.

    def inability(self, measure: Measure, order: int) -> str | None:
        """The reason why the method cannot estimate this measure's derivatives of this order, or None if it can."""
        if order > measure.max_order:
            return "quantiles and CVaR have first derivatives only"
        most = "first derivatives" if self.max_order == 1 else f"derivatives up to order {self.max_order}"
        return f"it gives {most} only" if order > self.max_order else None

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        """Why its estimate would be wrong, as far as the trace of a step shows. `assume_valid` overrules this."""
        raise NotImplementedError

    def faults(self, estimator: "Estimator", group_sums: GroupSums, bandwidths: Bandwidths) -> Iterable[Fault]:
        return ()

    # Its estimator step and differentiation.

    def estimator_step(self, estimator: "Estimator", scheme: ReplicationScheme) -> EstimatorStep:
        raise NotImplementedError

    def observer(self, estimator: "Estimator") -> Observer:
        return Observer()

    def differentiation(self, estimator: "Estimator") -> Forward:
        """Reverse mode pays where there are many more parameters than columns, and the state moves with them.

        Where it does not, a reverse pass within each step does better, unless the steps are few and fixed. The
        loop over a measure's times cannot be reversed.
        """
        columns, fixed = sum(estimator.model_spec.widths.values()), estimator.bound_study.fixed_steps is not None
        runs = 4 if fixed else 4 + 3 * columns
        if (
            estimator.order > 1
            or estimator.bound_study.courses
            or len(estimator.wrt) <= (2 if fixed else 8) + 3 * columns
        ):
            return Forward(estimator.order)
        if not (fixed or estimator.moves_draws or estimator.dependences.state.moves & estimator.leaves):
            return Forward()
        readings = zip(estimator.spans, estimator.model_spec.readings.values(), strict=True)
        is_timed = isinstance(estimator.bound_study.study.horizon, Time)  # so that a time average has a fixed norm
        counted = [
            span.start
            for span, reading in readings
            if reading.kind == "observed" or (is_timed and not reading.weighted)
        ]
        has_no_weights = self.is_built_in and self.pathwise and not estimator.held_draws
        return Reverse(fixed=tuple(counted) if has_no_weights else (), runs=runs)

    def arguments(self, estimator: "Estimator", vector: Array) -> PyTree:
        """Inputs to the estimator step or the differentiation, which may change without compiling again."""
        return None

    @property
    def window_width(self) -> float | None:
        """Half the width of every window, where the run is not to choose it."""
        return None

    @property
    def chooses_steps(self) -> bool:
        """Whether a pilot is to choose the `steps` of its estimator."""
        return False

    def refined(self, estimator: "Estimator", groups: Totals, whole: Totals) -> Totals:
        """Adjust group sums before rows are made from them, by control variates that are fitted to the `whole` run."""
        return groups

    # What it costs.

    def more_sums(self, estimator: "Estimator") -> int:
        """The number of sums that each group holds beyond those of the measures."""
        return 0

    def cost(self, estimator: "Estimator") -> float:
        """The cost of one estimator step, as a multiple of a step without derivatives."""
        count, differentiation = len(estimator.wrt), estimator.differentiation
        if (
            estimator.moves_draws
            or not differentiation.has_reverse_pass(count)
            or estimator.dependences.state.moves & estimator.leaves
        ):
            return differentiation.passes(count)
        # One pass backwards through the step gives every parameter's weight, which then joins each column.
        columns = 1 + sum(1 + width for width in estimator.model_spec.widths.values()) * (
            not all(measure.is_final for measure in estimator.measures.values())
        )
        return min(differentiation.passes(count), 3 + 2 * count * columns / (estimator.model_spec.work + 20))

    # What to say of it.

    def systematic_error(self, sample: "Sample") -> np.ndarray | float:
        """By row, the size of an error that more samples would not remove. It is counted in the standard error."""
        return 0.0

    def label(self, estimator: "Estimator") -> str:
        """Its name in the rows of derivatives."""
        return self.name

    def notes(self, estimator: "Estimator") -> Sequence[str]:
        return ()

    def unseen(self, sample: "Sample") -> np.ndarray:
        """Flag the rows that depend on an outcome not yet sampled. The run grows for a while on their account."""
        return np.zeros(len(sample.estimator.rows), bool)

    def diagnostics(self, sample: "Sample", rerun: Rerun) -> Iterable[Diagnostic]:
        return ()

    def _require_positive(self, option: str) -> None:
        value = getattr(self, option)
        if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise InputError(f"{option} must be a positive number, not {value!r}.")


@dataclass(frozen=True)
class Plain(EngineMethod):
    """Plain simulation, which estimates values and no derivatives."""

    name: ClassVar[str] = "plain"

    def estimator_step(self, estimator: "Estimator", scheme: ReplicationScheme) -> EstimatorStep:
        return EstimatorStep()


class MethodRejected(Exception):
    """A run has found that its method is wrong in these measures and leaves."""

    def __init__(self, method: EngineMethod, fault: Fault, leaves: tuple[int, ...]) -> None:
        super().__init__(fault.reason)
        self.method, self.fault, self.leaves = method, fault, leaves
