"""Planning a study: choosing a method for each derivative, and preparing a run for each method.

`auto` chooses among the valid methods by their variance for the same counted work, in a short pilot.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxsens.diagnostics.audit import NOISY
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, EngineMethod
from jaxsens.estimators.sample import Sample
from jaxsens.planning import policy
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan
from jaxsens.planning.request import Request
from jaxsens.planning.validity import candidates, estimators, reason_against
from jaxsens.runs.fd_steps import choose_steps, require_derivatives
from jaxsens.runs.forecast import expected_samples
from jaxsens.runs.rounds import CONTEST_LANES, FEWEST_LANES
from jaxsens.runs.run import Run, compiled_together
from jaxsens.runs.session import Session
from jaxsens.tuning import (
    CONTEST_SECONDS,
    CONTEST_SHARE,
    COSTLY_PILOT,
    MANY_ROWS,
    TRIFLING,
    WORTH_A_SECOND_RUN,
    WORTH_COMPILING,
)


class Planner:
    """Assigns methods to cells, and keeps the runs that it has prepared on the way. Given a plan, it follows that.

    With `in_batches`, the methods are to run on the small batches of `expectation` or `optimize`. With
    `is_for_later`, they are to serve other runs than the one that the session asks for.
    """

    def __init__(
        self,
        bound_study: BoundStudy,
        vector: np.ndarray,
        wrt: Sequence[int],
        order: int,
        session: Session,
        plan: Plan | None = None,
        in_batches: bool = False,
        is_for_later: bool = False,
    ) -> None:
        self.bound_study, self.vector, self.wrt, self.order, self.session = bound_study, vector, wrt, order, session
        self.plan, self.in_batches, self._runs = plan, in_batches, dict[Estimator, Run]()
        self.is_for_later = is_for_later or in_batches
        planned = plan.rejections if plan and plan.is_tilted == session.options.is_tilted else ()
        self.rejections = list(planned)  # it gains those that runs find
        self.costs: dict[Cell, dict[EngineMethod, float]] = {}  # from the contest: the logarithm of variance × work
        self._worth_a_second_run = WORTH_A_SECOND_RUN

    def run(self, estimator: Estimator) -> Run:
        if estimator not in self._runs:
            self._runs[estimator] = start_run(estimator, self.session, self.vector, plan=self.plan)
        self._runs[estimator].restart()
        return self._runs[estimator]

    def assign(self, request: Request, among: Sequence[str] = ()) -> dict[Cell, EngineMethod]:
        """Choose a method for each cell.

        `among` holds a checkpoint's methods, which are kept whichever the pilots would now choose.
        """
        request = request.or_planned(self.plan)
        is_tilted = self.session.options.is_tilted
        with self.session.workers.compiling():
            if is_tilted and self.wrt:
                self.rejections += [
                    one for one in policy.against_a_tilt(self.bound_study) if one not in self.rejections
                ]
            options = candidates(request, self.bound_study, self.wrt, self.order, self.rejections)
        for cell, valid in options.items():
            usable = list(filter(policy.suits_small_batches, valid)) if self.in_batches else valid
            usable = policy.under_a_tilt(usable) if is_tilted else usable
            options[cell] = [one for one in usable if one.key in among] or usable
        asked = request.by_leaf(self.bound_study.layout)
        free = {cell: valid for cell, valid in options.items() if asked[cell.leaf] is None}
        assignment = {cell: valid[0] for cell, valid in options.items()}
        if self.plan is not None:
            return assignment | {
                cell: self.plan.choose(cell, valid, self.order == 1 and self._differences_stand([cell]))
                for cell, valid in free.items()
            }
        for methods in dict.fromkeys(map(tuple, free.values())):
            cells, contestants = [cell for cell, valid in free.items() if tuple(valid) == methods], list(methods)
            if self.order == 1 and not policy.needs_no_contest(methods[0]) and self._differences_stand(cells):
                has_won = any(
                    rejection.reason == NOISY and cell.measure in rejection.measures and cell.leaf in rejection.leaves
                    for rejection in self.rejections
                    for cell in cells
                )
                wider = policy.with_differences(methods, self._run_for(cells, methods[0]), self.in_batches, has_won)
                contestants = [one for one in wider if one.key in among] or wider
            assignment |= self._contest(cells, contestants)
        return assignment

    def _differences_stand(self, cells: list[Cell]) -> bool:
        """Whether no run has ruled out finite differences."""
        method = policy.differences()
        return not any(reason_against(method, self.bound_study, cell, 1, self.rejections) for cell in cells)

    def _run_for(self, cells: list[Cell], method: EngineMethod) -> Run:
        return self.run(estimators(dict.fromkeys(cells, method), self.bound_study, self.wrt, self.order)[0])

    def _contest(self, cells: list[Cell], methods: list[EngineMethod]) -> dict[Cell, EngineMethod]:
        """Try the first method, and then those rivals whose trials are small beside the run that it would need."""
        runs = {method: self._run_for(cells, method) for method in methods}
        first, *rivals = [one for one in methods if policy.is_worth_a_trial(one, [runs[m] for m in runs if m != one])]
        expected = self._expected_seconds(runs[first]) if rivals else 0.0
        if self.session.options.samples is None and expected < WORTH_COMPILING:
            rivals = []
        rivals = [rival for rival in rivals if self._is_affordable(runs[rival], runs[first])]
        compiled_together([runs[rival] for rival in rivals])
        rivals = [rival for rival in rivals if runs[rival].least_trial_seconds < max(expected / 2, TRIFLING)]
        if not rivals:
            return dict.fromkeys(cells, first)
        methods, leaves = [first, *rivals], list(dict.fromkeys(cell.leaf for cell in cells))
        seconds = float(np.clip(CONTEST_SHARE * expected, TRIFLING, CONTEST_SECONDS))
        costs = np.array([self._log_costs(runs[method], leaves, seconds) for method in methods])
        self.costs |= {cell: dict(zip(methods, costs[:, leaves.index(cell.leaf)], strict=True)) for cell in cells}
        overall = int(costs.sum(1).argmin())
        noise = 8 / math.sqrt(min(runs[method].samples for method in methods))  # of the logarithm of a variance ratio
        is_worth = costs[overall] - costs.min(0) > np.log(self._worth_a_second_run) + 2 * noise
        best = np.where(is_worth, costs.argmin(0), overall)
        return {cell: methods[best[leaves.index(cell.leaf)]] for cell in cells}

    def _is_affordable(self, rival: Run, first: Run) -> bool:
        """Whether to run the rival's pilot. On very long paths, that alone could take many times the whole run."""
        options, seconds = self.session.options, first.replication.of(rival.estimator).sample_seconds(rival.estimator)
        if self.is_for_later or options.rel_error is not None:
            return True
        return FEWEST_LANES * seconds < max((options.samples or 0) * first.sample_seconds, COSTLY_PILOT)

    def _trial(self, run: Run, seconds: float) -> Sample:
        if not run.samples:
            choose_steps(run, np.ones(len(run.estimator.rows), bool))
            require_derivatives(run, self.rejections)
        is_enough = run.samples and run.samples * run.sample_seconds >= seconds / 2
        return run.sample if is_enough else run.trial(CONTEST_LANES, seconds)

    def _expected_seconds(self, run: Run) -> float:
        """The work that the run would take. A plan, or a search, is for runs of any length."""
        if self.is_for_later:
            return math.inf
        sample = self._trial(run, 0.0)
        if (sample.never_varied | sample.unseen).any():  # more of the same may never give an answer
            return math.inf
        return expected_samples(run, np.ones(len(run.estimator.rows), bool)) * run.sample_seconds

    def _handicap(self, run: Run) -> float:
        return policy.handicap(run)

    def _log_costs(self, run: Run, leaves: list[int], seconds: float) -> list[float]:
        """For each leaf, the typical logarithm of variance × work over its rows."""
        sample = self._trial(run, seconds)
        estimator, summary = run.estimator, sample.summary
        variance = summary.cautious_variance * self._handicap(run)
        # A kernel's variance falls more slowly, so it is judged as at a run some twenty times the pilot.
        cost = variance * run.samples * run.sample_seconds * 20 ** (1 - 2 / estimator.convergence)
        saw_nothing = (cost == 0) & (summary.estimate == 0)
        logs = np.where(sample.unseen, 800.0, np.where(saw_nothing, 700.0, np.log(np.maximum(cost, 1e-300))))
        owners = [self.bound_study.layout.owners[term[0]] if term else -1 for term in estimator.terms]
        by_leaf = [logs[np.tile(owners, len(estimator.parts)) == leaf] for leaf in leaves]
        return [float(np.median(rows) if len(rows) > MANY_ROWS else rows.mean()) for rows in by_leaf]


class SearchPlanner(Planner):
    """The planner for `optimize`. With `one_run`, every parameter gets the same method."""

    def __init__(
        self,
        bound_study: BoundStudy,
        vector: np.ndarray,
        wrt: Sequence[int],
        session: Session,
        plan: Plan | None,
        one_run: bool,
    ) -> None:
        super().__init__(bound_study, vector, wrt, 1, session, plan, in_batches=True)
        self._worth_a_second_run = math.inf if one_run else WORTH_A_SECOND_RUN

    def assign(self, request: Request, among: Sequence[str] = ()) -> dict[Cell, EngineMethod]:
        request = request.or_planned(self.plan).changed(policy.for_a_search)
        assignment, asked = super().assign(request, among), request.by_leaf(self.bound_study.layout)
        wider = [one for one in assignment.values() if one.smooths]  # these give the pathwise derivative as well
        return {
            cell: wider[0] if wider and policy.needs_no_contest(one) and asked[cell.leaf] is None else one
            for cell, one in assignment.items()
        }

    def _contest(self, cells: list[Cell], methods: list[EngineMethod]) -> dict[Cell, EngineMethod]:
        """Take the first method without a pilot if it smooths; otherwise compare variances as usual.

        Kernel windows widen on a plateau, and so show a way off it, which the variance at one point does not reveal.
        """
        first = next((one for one in methods if one.unbiased), methods[0])
        return dict.fromkeys(cells, first) if first.smooths else super()._contest(cells, methods)

    def _handicap(self, run: Run) -> float:
        return policy.handicap_in_a_search(run)
