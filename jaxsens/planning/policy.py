"""Which of the valid methods are worth considering. A method holds only its own mathematics; how it ranks is here."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.schemes import Batches
from jaxsens.estimators.catalogue import METHODS, Rejection
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.fd import FD
from jaxsens.estimators.hybrid import Hybrid
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.kernel import Kernel, Smoothing
from jaxsens.estimators.lr import LR
from jaxsens.estimators.martingale_controls import ControlledLR
from jaxsens.estimators.method import Cell, EngineMethod
from jaxsens.estimators.pairing import WithPhantoms
from jaxsens.estimators.spa import SPA
from jaxsens.estimators.wd import WD
from jaxsens.horizons import Time
from jaxsens.runs.rounds import CONTEST_LANES
from jaxsens.runs.run import Run
from jaxsens.tuning import (
    BIAS_HANDICAP,
    CONTEST_SECONDS,
    CONTROLS_LONG_PATH,
    CONTROLS_MOST_SLOPES,
    CONTROLS_MOST_SUMS,
    DIFFERENCES_LONG_MEMORY,
    MOST_DIFFERENCES,
    PHANTOMS_FEW_OUTCOMES,
    PHANTOMS_LARGE_STEP,
    PHANTOMS_LONG_MEMORY,
    PHANTOMS_MANY_DRAWS,
    SEARCH_STEP_FACTOR,
    SPA_SMALL_STEP,
)

NOT_TILTED = "importance sampling cannot tilt"


def needs_no_contest(method: EngineMethod) -> bool:
    """Whether `auto` takes the method wherever it is valid. `compare` runs such a method everywhere."""
    return isinstance(method, IPA)


def is_pathwise_throughout(estimator: Estimator) -> bool:
    """Whether it takes no score and no phantom, so that its variance does not grow with the length of a path."""
    return isinstance(comes_down_to(estimator) or estimator.method, IPA | Kernel)


def suits_small_batches(method: EngineMethod) -> bool:
    """Whether `expectation` and `optimize` can use it. Martingale controls are fitted across many groups of paths."""
    return not isinstance(method, ControlledLR)


def under_a_tilt(valid: Sequence[EngineMethod]) -> list[EngineMethod]:
    """The methods for importance sampling, with scores first: on a rare event they have little noise, and no bias."""
    return sorted(filter(suits_small_batches, valid), key=lambda method: not isinstance(method, IPA | LR | Hybrid))


def against_a_tilt(bound_study: BoundStudy) -> list[Rejection]:
    """The methods that importance sampling rules out, whatever the measure and the parameter."""
    cells = tuple(bound_study.measures), tuple(range(len(bound_study.layout.shapes)))
    with jax.enable_x64():
        streams = [replace(bound_study, pathwise=form).model_spec.streams for form in (False, True)]
    rejections = [Rejection((SPA.name, WD.name), *cells, f"{NOT_TILTED} its phantom paths")]
    if streams[0] != streams[1]:
        names = (IPA.name, Kernel.name, Hybrid.name)
        rejections.append(Rejection(names, *cells, f"{NOT_TILTED} the clocks that it runs this chain by"))
    return rejections


def is_dominated(
    method: EngineMethod, bound_study: BoundStudy, cell: Cell, order: int, valid: Sequence[EngineMethod]
) -> bool:
    """Whether one of these valid methods is known to be no worse, so that `auto` need not consider this one."""
    spec = bound_study.model_spec
    if isinstance(method, Hybrid):
        return not method.is_mixed_in(bound_study, cell.leaf)
    if isinstance(method, ControlledLR):
        return not (isinstance(bound_study.study.horizon, Time) and spec.martingales and order == 1 and LR() in valid)
    if not isinstance(method, SPA):
        return False
    if Kernel() in valid:  # there is then no boundary in the step
        return True
    if LR() not in valid or (order == 1 and not method.needs_boundaries(bound_study, cell)):
        return False
    # Against the likelihood ratio, boundaries are worth finding only in a small step, and where they need no window.
    return order > 1 or spec.is_discrete or spec.work > SPA_SMALL_STEP or _has_windows(method, bound_study, cell, order)


def _has_windows(method: EngineMethod, bound_study: BoundStudy, cell: Cell, order: int) -> bool:
    if not isinstance(method, SPA) or (order == 1 and not method.needs_boundaries(bound_study, cell)):
        return False
    return bool(method.boundary_plan(bound_study, frozenset([cell.leaf]), order).windows)


def is_a_last_resort(method: EngineMethod, bound_study: BoundStudy, cell: Cell, order: int) -> bool:
    """Whether `auto` leaves the method until it has found nothing better than windows on boundaries.

    The score of a shifted draw is noisier than a kernel or a solved boundary, and only a run shows that it exists.
    """
    return isinstance(method, LR) and method.bias_at_fixed_draws(bound_study, cell, order) is not None


def leaves_room(valid: Sequence[EngineMethod], bound_study: BoundStudy, cell: Cell, order: int) -> bool:
    """Whether all these valid methods, if any, need windows on boundaries."""
    return all(_has_windows(method, bound_study, cell, order) for method in valid)


def differences() -> EngineMethod:
    """The method that needs no reading of the trace. `auto` takes it where no other applies, or where it wins."""
    return FD()


def with_differences(
    methods: Sequence[EngineMethod], first: Run, is_a_search: bool, has_won: bool
) -> list[EngineMethod]:
    """The contestants in the order of their trials, with `fd` among them where it may win. `first` is the first's run.

    It converges faster than windows on boundaries do, and its variance need not grow with the path as a score's does.
    If it `has_won` against a method that is now ruled out, the next in line must face it too.
    A search or a training loop keeps to an unbiased method, since it averages out noise and not bias.
    """
    estimator = first.estimator
    if isinstance(methods[0], FD) or estimator.order > 1 or len(estimator.wrt) > MOST_DIFFERENCES:
        return list(methods)
    if estimator.has_boundary_windows:
        return [*methods[1:], FD(), methods[0]]
    is_long = isinstance(methods[0], LR | Hybrid) and _memory(first) > DIFFERENCES_LONG_MEMORY * len(estimator.wrt)
    return [methods[0], FD(), *methods[1:]] if (is_long or has_won) and not is_a_search else list(methods)


def is_worth_a_trial(method: EngineMethod, rivals: Sequence[Run]) -> bool:
    """Whether the method may beat the likelihood ratio or its hybrid, if one is among the other valid methods' runs."""
    scores = next((run for run in rivals if isinstance(run.estimator.method, LR | Hybrid)), None)
    if scores is None:
        return True
    if isinstance(method, WithPhantoms) and scores.estimator.model_spec.uniforms > PHANTOMS_MANY_DRAWS:
        return False
    if isinstance(method, ControlledLR):
        few = scores.estimator.model_spec.martingales * len(scores.estimator.wrt) <= CONTROLS_MOST_SLOPES
        return (
            few
            and 0 < method.more_sums(scores.estimator) <= CONTROLS_MOST_SUMS
            and _memory(scores) > CONTROLS_LONG_PATH
        )
    in_step = not any(stream.on_demand for run in rivals for stream in run.estimator.model_spec.streams.values())
    if isinstance(method, SPA) and in_step:  # its pathwise term then usually makes it the best
        return True
    return not isinstance(method, WithPhantoms) or _phantoms_may_beat(scores)


def _phantoms_may_beat(scores: Run) -> bool:
    """Phantoms pay on long memories, if they soon rejoin. They also force outcomes that chance has not brought."""
    estimator, spec = scores.estimator, scores.estimator.model_spec
    may_rejoin = spec.work < PHANTOMS_LARGE_STEP or spec.is_discrete
    # A pair serves every parameter of its own decision, but with many of each, most get few pairs.
    outcomes = min(sum(map(len, spec.branches.values())), len(estimator.wrt))
    if may_rejoin and outcomes <= PHANTOMS_FEW_OUTCOMES and _memory(scores) > PHANTOMS_LONG_MEMORY:
        return True
    if not estimator.dependences.masses.any & estimator.leaves:
        return False
    return bool(scores.trial(CONTEST_LANES, CONTEST_SECONDS / 5).unseen.any())


def _memory(run: Run) -> float:
    """How many of a path's steps a sample depends on."""
    replication = run.replication
    return 4 * replication.lag if isinstance(replication.scheme, Batches) else replication.sample_steps


def handicap(run: Run) -> float:
    """A factor on a method's variance in the contest, for the bias that it has."""
    estimator = run.estimator
    return BIAS_HANDICAP if estimator.has_boundary_windows or not estimator.method.unbiased else 1.0


def handicap_in_a_search(run: Run) -> float:
    """A factor on a method's variance in `optimize`'s contest.

    On a long memory the signal of the likelihood ratio lies in rare long paths. A short pilot misses those, and a
    normalised step clips them.
    """
    return max(_memory(run) / 10, 1) if isinstance(run.estimator.method, LR | Hybrid) else handicap(run)


def for_a_search(method: EngineMethod | None) -> EngineMethod | None:
    """The variant of a named method for `optimize`, where a difference must stand out from one small batch's noise."""
    return method.with_fixed_step(SEARCH_STEP_FACTOR) if isinstance(method, FD) and not method.step else method


def without_a_pilot(method: EngineMethod | None) -> EngineMethod | None:
    """The variant of a named method that needs no pilot."""
    return method.with_fixed_step() if isinstance(method, FD) and method.chooses_steps else method


def as_stored(method: EngineMethod | None, keys: Sequence[str]) -> EngineMethod | None:
    """The variant of a named method that a checkpoint holds. Before format 3, `fd` had a fixed step by default."""
    fixed = without_a_pilot(method)
    return fixed if fixed is not None and fixed.key in keys else method


def to_compare(bound_study: BoundStudy, leaves: Iterable[int]) -> list[EngineMethod]:
    """The methods that `compare` tries where none is named."""
    is_mixed = any(Hybrid().is_mixed_in(bound_study, leaf) for leaf in leaves)
    return [*(method() for method in METHODS.values()), *[Hybrid()] * is_mixed]


def comes_down_to(estimator: Estimator) -> EngineMethod | None:
    """The simpler method that gives the same numbers on this study, if there is one."""
    method = estimator.method
    if isinstance(method, WithPhantoms) and method.has_phantoms(estimator):
        return None
    if isinstance(method, Smoothing) and not any(estimator.narrows):
        return IPA()
    return Kernel() if isinstance(method, SPA) else LR() if isinstance(method, WD) else None
