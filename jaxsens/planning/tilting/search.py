"""The search for the tilts that lead to one measure's rare event.

Random tilts find paths that have the event, whatever code decides it. The cross-entropy method improves several of
those at once, and the best becomes a component of the mixture. The search then starts again, for the part of the event
that the mixture all but never reaches, until that part is negligible. So a second route is either added or reported.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxsens.planning.tilting import cross_entropy
from jaxsens.planning.tilting.trials import MOST_COMPONENTS, ROWS, Trial, Trials
from jaxsens.sampling.tilt_pilot import Candidates, Seen
from jaxsens.sampling.tilts import UNTILTED, Component, RareEvent

USUAL = 0.98  # of the paths stay within the usual range on each side; what is commoner needs no tilt
_LANES_FOR_A_START, _MOST_STARTS = 128, 16
_LOOKS, _ROUNDS, _STAGES, _POLISHES = 24, 6, 60, 2  # the most of: random trials, searches, and their stages
_SECONDS, _LOOKING_SECONDS = 6.0, 0.5  # of counted work: in which routes are sought, and a first path to the event
_MOST_SECONDS = 30.0  # after which no start is improved further; ever longer batches can make a stage take as long
_UNREACHED = 1000  # a path that would count for so many times the mean is one that the mixture all but never takes
_NEGLIGIBLE, _SLIGHTEST, _MOST_MINOR_ROUTES = 1e-3, 1e-12, 4  # shares of the event; and the routes kept between them
_SLIGHT_TILT = -math.log(1 - USUAL)  # a log likelihood ratio; paths with less are within reach of plain sampling
_PROGRESS = 0.5  # in the logarithm of a start's estimate; after two stages with less, it has settled
_RISE = 0.05  # in a stage, a quantile's level rises until this share of the paths is still beyond it
_HEAVY = 0.7  # the shape of a Pareto tail that no practical sample averages out (Vehtari and others, 2024)


@dataclass
class _Start:
    """One run of the cross-entropy method."""

    tilt: np.ndarray
    at_once: bool
    earlier: np.ndarray  # the last tilt that had the event
    log_mean: float = -math.inf  # of the part of the event that it finds, and the known components do not
    log_variance: float = 0.0  # of one path's estimate of that, over its square
    best: float = -math.inf
    stalls: int = 0
    is_apart: bool = False  # whether the known components reach hardly any of its paths that have the event

    @property
    def merit(self) -> float:
        return self.log_mean - self.log_variance / 2


class Found(NamedTuple):
    """The outcome for one event. The shares of its components add up to one."""

    event: RareEvent
    steps: float = 0.0  # of a path that follows one of them


class Search:
    """For an event whose range is yet to be set."""

    def __init__(self, trials: Trials, event: RareEvent) -> None:
        self.trials, self.name, self.measure = trials, event.measure, trials.estimator.measures[event.measure]
        self.generator, self.log_mean, self._minor_routes = np.random.default_rng(0), -math.inf, 0
        self.plain, self._started = self._seen(trials.plain(event)), trials.spent
        self.tail = None if (level := self.measure.quantile) is None else min(level, 1 - level)
        observed = self.plain.count > 0
        low, high = (-np.inf, np.inf)
        if observed.any():
            low = np.quantile(self.plain.lowest[observed], 1 - USUAL, method="lower")
            high = np.quantile(self.plain.highest[observed], USUAL, method="higher")
        low, high = (low, high) if level is None else (-np.inf, high) if level > 0.5 else (low, np.inf)
        self.event = event._replace(low=float(low), high=float(high), ends_the_tilt=not self.measure.is_final)

    @property
    def known(self) -> tuple[Component, ...]:
        return self.event.components

    def _seen(self, trial: Trial) -> Seen:
        return jax.tree.map(lambda x: x[:, self.trials.measures.index(self.name)], trial.record.seen)  # type: ignore[no-any-return]

    def _amounts(self, trial: Trial) -> np.ndarray:
        """By lane, what its event adds to the measure."""
        seen = self._seen(trial)
        return np.asarray(seen.hits if self.measure.needs_density else seen.excess)

    def run(self) -> Found | None:
        """None where the measure is not rare, or no tilt reaches its event."""
        missed = 0.0
        for _round in range(_ROUNDS):
            count, starts = len(self.known), self._settled(self._explored())
            while (missed := self._missed_share(starts)) and self._may_go_on and (start := self._next(starts)):
                self._add(start)
                starts = [other for other in starts if other is not start]
                if starts:
                    self._stage(starts)
                starts = [start for start in starts if start.log_mean > -math.inf]
            if len(self.known) == count:
                break
            missed = self.known[-1].share  # should this be the last round, there may be as much again
        return self._tried(missed) if self.known else None

    def _next(self, starts: list[_Start]) -> _Start | None:
        """The start to add, if any. A route of its own is kept however slight, for the sake of the derivatives."""
        if self._missed_share(starts) > _NEGLIGIBLE:
            return max(starts, key=lambda start: start.merit)
        is_rare = self.event.low == self.event.high or self.tail is not None
        own = [start for start in starts if start.is_apart and self._missed_share([start]) > _SLIGHTEST]
        if not (own and is_rare and self._minor_routes < _MOST_MINOR_ROUTES):
            return None
        self._minor_routes += 1
        return max(own, key=lambda start: start.merit)

    @property
    def _may_go_on(self) -> bool:
        has_time = self.trials.spent - self._started < _SECONDS and not self.trials.is_out_of_time
        return not self.known or (has_time and len(self.known) < MOST_COMPONENTS)

    @property
    def _must_stop(self) -> bool:
        return self.trials.spent - self._started > _MOST_SECONDS or self.trials.is_out_of_time

    def _missed_share(self, starts: list[_Start]) -> float:
        largest = max((start.log_mean for start in starts), default=-math.inf)
        return 0.0 if largest == -math.inf else math.exp(largest - np.logaddexp(largest, self.log_mean))

    def _log_weights(self, trial: Trial) -> np.ndarray:
        """By lane, the logarithm of weight × amount; or -∞ where the known components reach the path well enough."""
        amounts, ratios = self._amounts(trial), np.asarray(trial.record.ratios)
        is_wanted = (amounts > 0) & (ratios[:, 0] > 0) & np.isfinite(trial.record.scores).all((1, 2))
        log_amounts = np.log(np.where(is_wanted, amounts, 1))
        if self.known:
            is_wanted &= log_amounts - np.log(self._densities(trial)) > self.log_mean + math.log(_UNREACHED)
        log_ratios = np.where(
            ratios[:, 0] > 1e300, trial.record.log_ratio, np.log(np.where(is_wanted, ratios[:, 0], 1))
        )
        return np.where(is_wanted, log_amounts - log_ratios, -np.inf)

    def _densities(self, trial: Trial) -> np.ndarray:
        """By lane, its likelihood under the mixture that a run would use, over that under the model."""
        ratios = np.asarray(trial.record.ratios)[:, 1 : 1 + len(self.known)]
        return np.asarray(UNTILTED + (1 - UNTILTED) * np.nan_to_num(ratios) @ [one.share for one in self.known])

    @property
    def _was_never_seen(self) -> bool:
        """Whether the plain paths had no spread, so that an event which no trial finds is worth more looks."""
        return bool(self.plain.lowest.min() >= self.plain.highest.max()) or self.tail is not None

    def _explored(self) -> list[_Start]:
        """Starts from random tilts that have reached the event."""
        trials, fixed_steps = self.trials, self.trials.estimator.bound_study.fixed_steps
        started = trials.spent
        for look in range(1 if self.known else _LOOKS):
            at_once = (self.generator.random(ROWS) < 0.5) & (not trials.in_batches) | (fixed_steps == 1)
            tilts = cross_entropy.random_tilts(self.generator, trials.groups, trials.shape[0], at_once)
            trial = trials.of_candidates(self.event, Candidates(tilts, at_once))
            best = self._log_weights(trial).reshape(-1, ROWS).max(0)
            if len(ranked := np.argsort(-best)[: np.isfinite(best).sum()]):
                # A final measure's event ends the tilt only if it is for good, as that of a running maximum is.
                if not self.known and not self._seen(trial).has_left.any():
                    self.event = self.event._replace(ends_the_tilt=True)
                count = min(trials.lanes // _LANES_FOR_A_START, _MOST_STARTS)
                rows = cross_entropy.varied(tilts, at_once, ranked, count)
                return [_Start(tilts[row], bool(at_once[row]), tilts[row]) for row in rows]
            if not (self._was_never_seen and (look < 2 or trials.spent - started < _LOOKING_SECONDS)):
                break
            if not self.known:
                trials.require_room(trial)
                if trial.unfinished:
                    trials.lengthen(4)
        return []

    def _settled(self, starts: list[_Start]) -> list[_Start]:
        for _ in range(_STAGES):
            if not (moving := [start for start in starts if start.stalls < 2]) or self._must_stop:
                break
            if self._stage(moving):
                for start in starts:
                    start.best, start.stalls = -math.inf, 0
        return starts

    def _stage(self, starts: list[_Start]) -> bool:
        """Improve each start on its share of one trial. Return whether the event, or the paths' length, has changed."""
        owners = np.arange(ROWS) % len(starts)
        rows = Candidates(*(np.array([getattr(start, key) for start in starts])[owners] for key in ("tilt", "at_once")))
        trial = self.trials.of_candidates(self.event, rows)
        log_weights, owners = self._log_weights(trial), np.resize(owners, len(trial.record.ratios))
        has_it = self._amounts(trial) > 0
        if self.measure.is_final and self._seen(trial).has_left.any():
            self.event = self.event._replace(ends_the_tilt=False)
        for place, start in enumerate(starts):
            self._improve(start, trial, np.where(owners == place, log_weights, np.nan))
            start.is_apart = np.isfinite(log_weights[owners == place]).sum() > 0.9 * has_it[owners == place].sum()
        leader = max(range(len(starts)), key=lambda place: starts[place].log_mean)
        if self.known or not len(lanes := np.flatnonzero((owners == leader) & np.isfinite(log_weights))):
            return False
        weights = np.exp(cross_entropy.truncated(log_weights[lanes]) - starts[leader].log_mean)
        has_risen = self._raise_level(trial, lanes, int((owners == leader).sum()))
        # Where the tilt does little, the steps to the event are only a wait for it, which longer batches would prolong.
        if self.trials.in_batches and np.average(np.log(trial.record.ratios[lanes, 0]), weights=weights) < _SLIGHT_TILT:
            return has_risen
        return self.trials.allow_for(np.average(trial.record.tilted_steps[lanes], weights=weights)) or has_risen

    def _improve(self, start: _Start, trial: Trial, log_weights: np.ndarray) -> None:
        """One step of the method. The lanes of other starts have NaN."""
        paths, lanes = (~np.isnan(log_weights)).sum(), np.flatnonzero(np.isfinite(log_weights))
        if not len(lanes):
            start.tilt, start.log_mean, start.stalls = (start.tilt + start.earlier) / 2, -math.inf, start.stalls + 1
            return
        log_weights = cross_entropy.truncated(log_weights[lanes])
        weights = np.exp(log_weights - (total := logsumexp(log_weights)))
        start.log_mean, start.log_variance = total - math.log(paths), math.log(paths * (weights**2).sum())
        start.stalls = start.stalls + 1 if start.log_mean < start.best + _PROGRESS else 0
        start.best, start.earlier = max(start.best, start.log_mean), start.tilt
        moments = [np.tensordot(weights, x[lanes], 1) for x in (trial.record.scores, trial.record.information)]
        if not start.at_once:  # a tilt that may begin at any time is the same at all times
            moments = [x.sum(0, keepdims=True) for x in moments]
        tilt = start.tilt[: len(moments[0])]
        following = cross_entropy.fitted(tilt, self.trials.groups, moments[0], moments[1], 1 / (weights**2).sum())
        start.tilt = np.broadcast_to(following, start.tilt.shape)

    def _raise_level(self, trial: Trial, lanes: np.ndarray, paths: int) -> bool:
        """Move a quantile's event towards the quantile, from these lanes that have it. It stays a little short."""
        if self.tail is None:
            return False
        seen, is_upper = self._seen(trial), self.event.high < np.inf
        weights = np.exp(cross_entropy.truncated(np.log(seen.hits[lanes] / trial.record.ratios[lanes, 0])))
        if (probability := weights.sum() / paths / self.plain.weight.mean()) < 4 * self.tail:
            return False
        peaks = seen.highest[lanes] if is_upper else -seen.lowest[lanes]
        order = np.argsort(-peaks)
        beyond = np.cumsum(weights[order]) / weights.sum()
        last = peaks[order][min(np.searchsorted(beyond, max(2 * self.tail / probability, _RISE)), len(lanes) - 1)]
        if not (peaks < last).any():
            return False
        level = float(peaks[peaks < last].max())
        self.event = self.event._replace(high=level) if is_upper else self.event._replace(low=-level)
        return True

    def _add(self, start: _Start) -> None:
        """Make the start a component, after stages with all the lanes."""
        polishes = 0
        for _ in range(_STAGES):
            if (polishes := 0 if self._stage([start]) else polishes + 1) == _POLISHES or self._must_stop:
                break
        if start.log_mean > -math.inf:
            self.log_mean = float(np.logaddexp(self.log_mean, start.log_mean))
            share = math.exp(start.log_mean - self.log_mean)
            earlier = [one._replace(share=one.share * (1 - share)) for one in self.known]
            self.event = self.event._replace(components=(*earlier, Component(start.tilt, start.at_once, share)))

    def _matters(self, trial: Trial) -> bool:
        """Whether the event holds most of the measure's variance under plain sampling."""
        plain = self.plain
        residuals = plain.total - plain.weight * plain.total.sum() / plain.weight.sum()
        second_moment = (self._amounts(trial) ** 2 / self._densities(trial)).mean() * (1 - UNTILTED)
        return self.tail is not None or not residuals.var() or bool(second_moment > residuals.var() / 2)

    def _tried(self, missed: float) -> Found | None:
        """Run the mixture itself, to set its shares and to see how well it does."""
        trials, shares = self.trials, np.array([one.share for one in self.known])
        self.event = self.event._replace(components=_with_floor(self.known, shares))
        trial, unfinished = trials.of_mixture(self.event), math.inf
        if not self._matters(trial):
            return None
        while trial.unfinished:
            if 2 * trial.unfinished > unfinished or not trials.lengthen(8):
                return Found(self.event._replace(components=(), doubt="tilted paths do not end, as under a heavy tail"))
            trial, unfinished = trials.of_mixture(self.event), trial.unfinished
        trials.require_room(trial)
        seen = self._seen(trial)
        weights = (1 - UNTILTED) / (self._densities(trial) - UNTILTED + 1e-300)  # the trial has no untilted share
        hits, amounts = seen.hits * weights, self._amounts(trial) * weights
        if not hits.any():
            return Found(self.event._replace(components=(), doubt="the best tilt seldom reaches its event"))
        probability, doubt = float(hits.mean() / self.plain.weight.mean()), ""
        if (shape := _tail_shape(amounts)) > _HEAVY:
            doubt = f"weight × output has a heavy tail (its Pareto shape is {shape:.2g})"
        elif missed > _NEGLIGIBLE:
            doubt = f"the event has more routes than the {len(self.known)} that were found"
        elif probability < 1e-14 and not trials.reaches_any_tail:
            doubt = "a law that it draws from may be wrong in a tail thinner than 1e-16"
        # The shares that make the second moment least are unchanged by this step (He and Owen, 2014).
        ratios = np.nan_to_num(np.asarray(trial.record.ratios)[:, 1 : 1 + len(self.known)])
        slopes = (amounts / amounts.max()) ** 2 @ (ratios * weights[:, None])
        event = self.event._replace(
            components=_with_floor(self.known, np.sqrt(slopes) * [one.share for one in self.known]),
            variance=_relative_variance(amounts),
            efficiency=min((self.tail or 1) / probability, 1) / _relative_variance(hits) / float(seen.count.mean()),
            missed=missed,
            doubt=doubt,
        )
        return Found(event, trial.steps)


def _relative_variance(values: np.ndarray) -> float:
    """About what one sample has in a run, where some of the paths are not tilted."""
    return float(((values / values.mean()) ** 2).mean() / (1 - UNTILTED))


def _with_floor(components: tuple[Component, ...], shares: np.ndarray) -> tuple[Component, ...]:
    """With a fifth of the paths spread evenly, since a share may have been underestimated."""
    shares = 0.8 * shares / shares.sum() + 0.2 / len(shares)
    return tuple(one._replace(share=float(share)) for one, share in zip(components, shares, strict=True))


def _tail_shape(values: np.ndarray) -> float:
    """Hill's estimate, from the largest √n of those above zero. From 1/2 on, the variance would be infinite."""
    values = np.sort(values[values > 0])
    largest = values[-1 - math.isqrt(len(values)) :]
    return float(np.log(largest[1:] / largest[0]).mean()) if len(largest) > 1 else math.inf
