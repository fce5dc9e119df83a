"""What a stage teaches: each coordinate's next scale, the size of the next batches, and whether to stop.

The rule for scales is Kesten's (1958), by stage. A coordinate that keeps crossing its own mean takes steps too long,
and one that never does is still travelling. Once none travels, only noise is left, and each stage doubles the work.

Among many weights, some always seem to travel, and scales of their own would grow until they wrecked the rest. So those
share one factor, which grows only while most of them race, and otherwise slowly cools. One whose slope keeps its sign
is really travelling: its scale grows alone, and may then shrink alone until it is back among the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsens.optimization.batches import Stages
from jaxsens.optimization.iteration import LENGTH, Trail
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.optimization.state import SearchState

LEAST_STAGES = 6
# Moves, relative to the size of a variable: too small to matter, worth following, and worth a warning at the end.
_NEGLIGIBLE, _REAL, _LARGE = 3e-4, 3e-3, 9e-3
_GROW, _COOL, _EASE, _SHRINK = 2.5, 0.9, 0.7, 0.4  # factors for a scale
_AHEAD = 10  # times the usual scale in a crowd
_SOME, _MANY = 1 / 8, 1 / 4  # crossings, for each point of a stage
_PINNED = 1e-4  # of the scale; a coordinate that moves less is held by a constraint
_SCALE_IN_WIDTHS = 4.0  # at most, so that a step is a fifth of a perturbation
_NARROWING = 0.4  # the power of a scale's factor by which a perturbation narrows, since noise grows as it does
_FEWEST_POINTS = 10  # to tell a pattern from
_STRIDE = 10  # iterations, after which momentum has little left of a move


class _Motion(NamedTuple):
    """How the point moved in a stage."""

    crossings: np.ndarray  # by coordinate, of its own mean, for each point
    pinned: np.ndarray  # by coordinate, whether the region held it still
    onward: np.ndarray  # by coordinate, whether it went one way throughout
    racing: np.ndarray  # whether it also went far, nearly as fast as its steps allow, with its crowd or down a slope
    drift: np.ndarray  # of the mean since the stage before, as a relative move
    drifting: bool  # that is a real move, in the same direction as the one before
    close: bool  # no coordinate wanders more than a negligible amount

    @classmethod
    def of(
        cls, lagrangian: Lagrangian, state: SearchState, stride: float, points: np.ndarray, sloping: np.ndarray
    ) -> "_Motion":
        space, mean, net = lagrangian.space, points.mean(0), abs(points[-1] - points[0])
        relative = np.where(space.weights, space.values(mean), 1 / np.maximum(abs(mean), state.scale / 10))
        crossings, ranges = _crossings(points - mean), np.ptp(points, axis=0)
        pinned = space.is_tied & (ranges < _PINNED * state.scale)
        onward = np.asarray(~(space.at_edge(points[-1]) | pinned) & (crossings <= 1) & (net > ranges / 2))
        onward &= (points[-1] - points[0]) * (mean - state.best) >= 0  # and not sliding back after a jolt
        fast = net > state.scale * stride * len(points) / 4
        drift = (mean - state.best) * relative
        aligned = drift @ state.drift > 0.8 * np.linalg.norm(drift) * np.linalg.norm(state.drift)
        racing, close = onward & fast & (net * relative > _REAL), points.std(0) * relative <= _NEGLIGIBLE
        if 2 * racing[space.crowd].sum() <= space.crowd.sum():
            racing &= ~space.crowd | sloping
        drifting = bool(aligned and abs(drift).max() > _REAL)
        return cls(crossings / len(points), pinned, onward, racing, drift, drifting, bool(close.all()))

    @property
    def travelling(self) -> bool:
        return bool(self.racing.any())


def adapt(
    lagrangian: Lagrangian, stages: Stages, state: SearchState, carry: Carry, trail: Trail, seconds: float
) -> SearchState:
    """The state after a stage that ended at `carry`, and would have done `seconds` of counted work in full."""
    good = ~np.asarray(trail.rejected)
    kept = good & (np.arange(len(good)) >= len(good) // 5)  # the first fifth still answers to the last change
    points = np.asarray(trail.points[kept] if kept.any() else carry.accepted[None])
    values, gradients = np.asarray(trail.values[kept]), np.asarray(trail.gradients[kept])
    sloping = _sloping(lagrangian, points, gradients)
    motion = _Motion.of(lagrangian, state, float(carry.stride), points, sloping)
    factors = np.select(
        [motion.onward, motion.crossings >= _MANY, motion.crossings >= _SOME], [_GROW, _SHRINK, _EASE], 1
    )
    factors = np.where(motion.pinned, 1.0 if motion.pinned.all() else np.median(factors[~motion.pinned]), factors)
    if (crowd := lagrangian.space.crowd).any():
        shared = _GROW if motion.racing[crowd].mean() > 0.5 else min(np.median(factors[crowd]), _COOL)
        if state.widths is not None and len(lagrangian.targets) == 1:
            shared = _by_progress(lagrangian, state, trail, shared)
        ahead = state.scale > _AHEAD * np.median(state.scale[crowd])
        in_crowd = np.where(ahead, np.minimum(factors, shared), shared)
        factors = np.where(crowd & ~(sloping & motion.onward), in_crowd, factors)
    first = (state.values[0] if state.values else np.asarray(trail.values))[0]
    if jitters := not (motion.travelling or crowd.all()) and _jitter_costs(
        lagrangian, points, values, gradients, first
    ):
        factors = np.where(motion.crossings >= _MANY, factors * _SHRINK, factors)
    if good.mean() < 0.8 or (not motion.travelling and _overshoots(lagrangian, values)):
        factors = np.minimum(factors, _SHRINK)
    elif motion.drifting and not jitters:
        factors = np.maximum(factors, 1.0)
    if stalled := _stalls(carry, points, sloping):  # as L-BFGS does on noisy gradients
        carry = carry._replace(optimizer=lagrangian.start(points[-1]).optimizer)
    travelling, iterations = motion.travelling or stalled, state.iterations + len(good)
    if state.points and len(good) < stages.length / 2:  # cut short, when momentum alone makes any motion look straight
        travelling = travelling and state.travelling
    still = not (travelling or motion.drifting or jitters)
    scale = np.minimum(state.scale * factors, lagrangian.space.largest_scale)
    widths = None if state.widths is None else state.widths * _width_factors(trail, scale / state.scale)
    if widths is not None:  # where a perturbation is too wide, a step of that size is too long
        scale = np.where(motion.onward, scale, np.minimum(scale, _SCALE_IN_WIDTHS * widths))
    factors = scale / state.scale
    return replace(
        state,
        carry=carry._replace(outside=carry.outside * factors**2 / factors.mean()),
        scale=scale,
        widths=widths,
        best=lagrangian.space.project(points[-_FEWEST_POINTS:].mean(0) if travelling else points.mean(0)),
        gradients=gradients.mean(0) if kept.any() else state.gradients,
        drift=motion.drift,
        iterations=iterations,
        seconds=min(2 * max(state.seconds, seconds), stages.most_seconds) if still else state.seconds,
        settled=still
        and len(state.points) + 1 >= LEAST_STAGES
        and (motion.close or state.seconds >= stages.most_seconds),
        travelling=travelling or (motion.drifting and abs(motion.drift).max() > _LARGE),
        rejected=float(1 - good.mean()),
        points=[*state.points, np.asarray(trail.points)],
        values=[*state.values, np.where(good[:, None], trail.values, np.nan)],
    )


def _jitter_costs(
    lagrangian: Lagrangian, points: np.ndarray, values: np.ndarray, gradients: np.ndarray, first: np.ndarray
) -> bool:
    """Whether the steps are still so long that swinging about the mean point clearly changes a target.

    For a quadratic, half the mean of gradient · (x - mean) is what it adds. That is held against the target's level,
    its noise, and its change since its `first` value.
    """
    if len(values) < _FEWEST_POINTS:
        return False
    places = lagrangian.space.values(points)
    added = np.einsum("itv,iv->it", gradients, places - places.mean(0)) / 2
    surely, level = abs(added.mean(0)) - 3 * added.std(0) / np.sqrt(len(added)), values.mean(0)
    negligible = np.fmax.reduce([0.01 * abs(level), 0.1 * values.std(0), 1e-4 * abs(first - level)])
    return bool((surely > negligible).any())


def _by_progress(lagrangian: Lagrangian, state: SearchState, trail: Trail, otherwise: float) -> float:
    """The factor for a crowd that is perturbed: more at a clear new low (Battiti, 1989), and less after a clear rise.

    The values are from the perturbed points, so they show the harm of too wide a perturbation as of too long a step.
    """
    stages = [*state.values, np.asarray(trail.values)] if state.values else np.array_split(np.asarray(trail.values), 2)
    losses = [lagrangian.targets[0].sign * values[~np.isnan(values[:, 0]), 0] for values in stages]
    if min(map(len, losses[-2:])) < _FEWEST_POINTS:
        return otherwise
    *earlier, latest = (stage.mean() for stage in losses if len(stage) >= _FEWEST_POINTS)
    margin = 2 * np.sqrt(sum(np.diff(stage).var() / 2 / len(stage) for stage in losses[-2:]))
    return _GROW if latest < min(earlier) - margin else _EASE if latest > earlier[-1] + margin else otherwise


def _width_factors(trail: Trail, factors: np.ndarray) -> np.ndarray:
    """Perturbations follow the scale. They also halve where the model fails, or smoothing does more than noise."""
    is_known = ~np.isnan(trail.smoothing)
    centres, smoothing = np.asarray(trail.centres)[is_known], np.asarray(trail.smoothing)[is_known]
    blurs = len(centres) > 2 and abs(smoothing.mean()) > np.diff(centres).std() / np.sqrt(2)
    followed = np.where(factors > 1, factors, factors**_NARROWING)
    return np.asarray(followed / (2 if blurs or np.mean(trail.rejected) > 0.2 else 1))


def _fallen(lagrangian: Lagrangian, state: SearchState) -> tuple[np.ndarray, int]:
    """For each stage, whether it ended far worse than the best stage, which came earlier; and that stage's index.

    Far worse means by twice the noise of one iteration.
    """
    ends = [lagrangian.targets[0].sign * stage_values[len(stage_values) // 2 :, 0] for stage_values in state.values]
    ends = [losses[~np.isnan(losses)] for losses in ends]
    levels = np.array([losses.mean() if len(losses) >= _FEWEST_POINTS else np.nan for losses in ends])
    # An optimiser that reads the parameters may be meant to leave the least objective, as by a decay.
    if len(lagrangian.targets) > 1 or lagrangian.optimizer.in_own_units or np.isnan(levels).all():
        return np.zeros(len(ends), bool), 0
    best = int(np.nanargmin(levels))
    return (np.arange(len(ends)) > best) & (levels > levels[best] + np.sqrt(2) * np.diff(ends[best]).std()), best


def back_from_a_fall(lagrangian: Lagrangian, before: SearchState, state: SearchState) -> SearchState:
    """Return to the best stage's mean point, with smaller steps, if the latest stage ended far worse.

    Noise can push a policy to bad, nearly deterministic choices, where the gradient vanishes and it cannot recover.
    `before` is the state from which that stage began.
    """
    fallen, best = _fallen(lagrangian, state)
    if not fallen[-1]:
        return state
    point = state.points[best][len(state.points[best]) // 2 :].mean(0)
    scale = np.minimum(state.scale, before.scale) * _EASE
    widths = None if state.widths is None else np.minimum(state.widths, np.asarray(before.widths))
    return replace(state, carry=lagrangian.start(point), best=point, scale=scale, widths=widths, travelling=False)


def averaged(lagrangian: Lagrangian, stages: Stages, state: SearchState) -> SearchState:
    """The final state, with the iterates of the last third averaged (Polyak-Ruppert) where one stage's mean is noisy.

    That is so for short stages, and for a crowd, which wanders for longer than a stage. Averaging would undo real
    progress, so it is skipped while the objective still falls, or while a constrained search is still travelling.
    """
    if not (lagrangian.space.crowd.all() or stages.length < LENGTH) or len(state.points) < LEAST_STAGES:
        return state
    third = slice(-state.iterations // 3, None)
    losses = lagrangian.targets[0].sign * np.concatenate(state.values)[third, 0]
    if _still_falling(losses[~np.isnan(losses)], stages.length) or (state.travelling and len(lagrangian.targets) > 1):
        return state
    sound = np.repeat(~_fallen(lagrangian, state)[0], list(map(len, state.points)))[third]
    if not sound.any():
        return state
    return replace(state, best=np.concatenate(state.points)[third][sound].mean(0), travelling=False)


def with_creeping(lagrangian: Lagrangian, state: SearchState) -> SearchState:
    """The final state, marked as travelling if a variable of the crowd has drifted further than chance explains.

    The test covers the second half of the search, and so detects a slope too faint for any one stage to show.
    """
    crowd = lagrangian.space.crowd
    if not crowd.any() or state.iterations < LEAST_STAGES * LENGTH:
        return state
    points = np.concatenate(state.points)[-state.iterations // 2 :: _STRIDE, crowd]
    moves, net = np.diff(points, axis=0), abs(points[-1] - points[0])
    by_chance = (2 + np.sqrt(2 * np.log(crowd.sum()))) * moves.std(0) * np.sqrt(len(moves))
    creeping = (net > by_chance) & (net > _LARGE * abs(points).max())
    return replace(state, travelling=state.travelling or bool(creeping.any()))


def _still_falling(losses: np.ndarray, length: int) -> bool:
    """Whether the mean of the last `length` losses is three standard errors below the rest; true if too few to tell."""
    if len(losses) < 1.5 * length:
        return True
    earlier, latest = losses[:-length], losses[-length:]
    variance = np.diff(losses).var() / 2  # of one, with no trend in it
    return bool(earlier.mean() - latest.mean() > 3 * np.sqrt(variance * (1 / len(earlier) + 1 / length)))


def _sloping(lagrangian: Lagrangian, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """By coordinate, whether the objective's slope nearly always had one sign, with no bound in the way."""
    if len(gradients) < _FEWEST_POINTS:
        return np.zeros(points.shape[1], bool)
    space, point = lagrangian.space, points[-1]
    slopes, in_a_corner = space.directions(point, gradients[:, 0])[0], space.weights & (space.tidy(point) == 1)
    return np.asarray(~(space.at_edge(point) | in_a_corner | space.is_tied) & (abs(np.sign(slopes).mean(0)) > 0.8))


def _stalls(carry: Carry, points: np.ndarray, sloping: np.ndarray) -> bool:
    """Whether the optimiser has stopped moving, though nothing holds it and the objective still slopes."""
    return bool(sloping.any() and not carry.multipliers.any() and not np.ptp(points[-len(points) // 4 :], axis=0).any())


def _overshoots(lagrangian: Lagrangian, values: np.ndarray) -> bool:
    """Whether a constraint swings from side to side of its bound by far more than its noise."""
    if len(values) < _FEWEST_POINTS:
        return False
    misses = values[:, 1:] - [target.bound for target in lagrangian.targets[1:]]
    swing, jitter = np.quantile(abs(misses), 0.9, axis=0), np.median(abs(np.diff(misses, axis=0)), axis=0)
    return bool(((_crossings(misses) >= 2) & (swing > 4 * jitter)).any())


def _crossings(series: np.ndarray) -> np.ndarray:
    return (np.diff(np.sign(series), axis=0) != 0).sum(0)
