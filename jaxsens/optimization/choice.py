"""Choosing where a search gets its gradients: from the planner's estimators, or by simultaneous perturbation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsens.diagnostics.warnings import about_method
from jaxsens.errors import JaxsensError, MethodError
from jaxsens.estimators.estimator import Estimator, values_only
from jaxsens.estimators.method import MethodRejected
from jaxsens.optimization.checking import Checker
from jaxsens.optimization.gradients import Estimated, Gradients, Perturbed
from jaxsens.optimization.search import Search
from jaxsens.planning import policy
from jaxsens.planning.fallback import run_with_fallback
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan
from jaxsens.planning.planner import SearchPlanner
from jaxsens.planning.reasons import ruled_out
from jaxsens.planning.request import Request
from jaxsens.planning.validity import candidates, estimators
from jaxsens.runs.rounds import CONTEST_LANES
from jaxsens.tuning import CONTEST_SECONDS, OUTCLASSED

_PILOT_SAMPLES, _PILOT_SECONDS = 2048, 2.0
_TRIAL_SAMPLES, _TRIAL_ITERATIONS = 256, 12  # fewer samples would not tell two variances apart
_NO_METHOD = "no unbiased estimator applies"


class Choice(NamedTuple):
    search: Search
    point: np.ndarray  # to start from
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Chooser:
    """`request` is None where simultaneous perturbation was asked for."""

    checker: Checker
    request: Request | None
    plan: Plan | None
    search_by: Callable[[Gradients], Search]

    def at(self, point: np.ndarray) -> Choice:
        if self.request is None:
            return self._perturbed(point, "")
        if self._is_free and (reason := self._against_estimators(point)):
            return self._perturbed(point, reason)
        try:
            return self._estimated_at_or_near(point)
        except MethodError:
            if not self._is_free:
                raise
            return self._perturbed(point, _NO_METHOD)

    @property
    def _is_free(self) -> bool:
        return not self.request and self.plan is None

    def _vector(self, point: np.ndarray) -> np.ndarray:
        return self.checker.at(self.checker.space.values(point))

    def _against_estimators(self, point: np.ndarray) -> str | None:
        """Why simultaneous perturbation is the better choice, if it is. A pathwise derivative needs no contest."""
        checker, elements = self.checker, self.checker.space.elements
        try:
            with checker.session.workers.compiling():
                is_tilted = checker.session.options.is_tilted
                rejections = policy.against_a_tilt(checker.bound_study) if is_tilted else []
                options = candidates(Request(), checker.bound_study, elements, 1, rejections)
                firsts = {cell: next(filter(policy.suits_small_batches, valid)) for cell, valid in options.items()}
                rivals = [
                    one
                    for one in estimators(firsts, checker.bound_study, elements, 1)
                    if not policy.is_pathwise_throughout(one)
                ]
                if any(one.has_boundary_windows or not one.method.unbiased for one in rivals):
                    return _NO_METHOD
        except MethodError:
            return _NO_METHOD
        if is_tilted:  # a rare event's probability changes by orders of magnitude across a perturbation
            return None
        if rivals and checker.budget.pilot_samples < _TRIAL_SAMPLES:
            return "the budget is too small to try the estimators"
        return next(filter(None, (self._lost_contest(rival, point) for rival in rivals)), None)

    def _lost_contest(self, rival: Estimator, point: np.ndarray) -> str | None:
        """How the estimator lost, if it did. Their variances for the same work are added up over the variables."""
        checker, space, name = self.checker, self.checker.space, rival.method.name
        try:
            run = start_run(rival, checker.session, self._vector(point))
            trial = run.trial(CONTEST_LANES, CONTEST_SECONDS).summary
            noise = self._perturbed(point, "").search.noise(point, _TRIAL_ITERATIONS)
        except (JaxsensError, MethodRejected):
            return None
        variances = trial.stderr**2 * run.samples * run.sample_seconds * policy.handicap_in_a_search(run)
        columns = np.searchsorted(space.indices, rival.wrt)
        weights, ratios = (space.scale(point) * np.where(space.weights, space.values(point), 1))[columns] ** 2, []
        for target, ours in zip(checker.targets, noise[:, columns] @ weights, strict=True):
            if target.measure in rival.bound_study.names:
                rows = [rival.places[target.measure, target.time, (element,)] for element in rival.wrt]
                if ours > 0 and not (trial.estimate[rows].any() or variances[rows].any()):
                    return f"{name} shows no slope in {target.label}, although it changes nearby"
                if (theirs := variances[rows] @ weights) > 0:
                    ratios.append(theirs / ours if 0 < ours < math.inf else 0.0)
        gain = np.median(ratios or [0.0])
        return f"{name} was about {gain:,.0f} times less efficient" if gain > OUTCLASSED else None

    def _perturbed(self, point: np.ndarray, reason: str) -> Choice:
        checker = self.checker
        pilot = start_run(values_only(checker.bound_study), checker.session, self._vector(point))
        search = self.search_by(Perturbed(pilot, checker.space, checker.targets, checker.session.options.seed))
        return Choice(
            search, point, [], [f"The search took simultaneous perturbations, since {reason}."] * bool(reason)
        )

    def _estimated_at_or_near(self, point: np.ndarray) -> Choice:
        """At a tie, as where two sites coincide, there is no derivative, although there is one at any point nearby."""
        checker = self.checker
        try:
            return self._estimated(point)
        except MethodError as error:
            if (nudged := checker.projected(checker.space.nudged(point, checker.space.scale(point)))) is None:
                raise
            try:
                choice = self._estimated(nudged)
            except JaxsensError:
                raise error from None
        return choice._replace(notes=[*choice.notes, "The start had no gradient, so the search stepped off it."])

    def _estimated(self, point: np.ndarray) -> Choice:
        """From short runs of the methods that the search will use, which have passed the checks that need a run."""
        assert self.request is not None
        checker, space = self.checker, self.checker.space
        options = replace(checker.session.options, samples=min(_PILOT_SAMPLES, checker.session.options.pilot_samples))
        session = checker.session.spawn(options, _PILOT_SECONDS)
        one_run = bool(space.crowd.all())  # the layers of a policy differ by the pilot's noise alone
        planner = SearchPlanner(checker.bound_study, self._vector(point), space.elements, session, self.plan, one_run)
        goals, assignment = run_with_fallback(planner, self.request)
        if self._is_free and not all(method.unbiased for method in assignment.values()):
            choice = self._perturbed(point, _NO_METHOD)  # whose steps narrow, unlike those of `fd` in a search
            return choice._replace(notes=[*ruled_out(planner), *choice.notes])
        warnings = [f"At the start, {text}" for goal in goals for text in about_method(goal)]
        audits = [f"At the start, {note}" for goal in goals if goal.audit for note in goal.audit.notes]
        gradients = Estimated([goal.run for goal in goals], assignment, space, checker.targets)
        return Choice(self.search_by(gradients), point, warnings, [*goals[0].notes, *audits])
