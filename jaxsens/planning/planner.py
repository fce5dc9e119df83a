"""Planning a study: choosing a method for each derivative, and preparing a run for each method.

`auto` chooses among the valid methods by their variance for the same counted work, in a short pilot.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Method
from jaxsens.planning import policy
from jaxsens.planning.pilots import start_run
from jaxsens.planning.plan import Plan
from jaxsens.planning.validity import candidates, estimators
from jaxsens.runs.rounds import CONTEST_LANES
from jaxsens.runs.run import Run, compiled_together
from jaxsens.runs.session import Session
from jaxsens.tuning import CONTEST_SECONDS, MANY_ROWS, WORTH_A_SECOND_RUN


class Planner:
    """Assigns methods to cells, and keeps the runs that it has prepared on the way. Given a plan, it follows that.

    With `in_batches`, the methods are to run on the small batches of `expectation` or `optimize`.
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
    ) -> None:
        self.bound_study, self.vector, self.wrt, self.order, self.session = bound_study, vector, wrt, order, session
        self.plan, self._in_batches, self._runs = plan, in_batches, dict[Estimator, Run]()
        self.rejections = list(plan.rejections if plan else ())  # it gains those that runs find
        self.costs: dict[Cell, dict[Method, float]] = {}  # from the contest: the logarithm of variance × work
        self._worth_a_second_run = WORTH_A_SECOND_RUN

    def run(self, estimator: Estimator) -> Run:
        if estimator not in self._runs:
            self._runs[estimator] = start_run(estimator, self.session, self.vector, plan=self.plan)
        self._runs[estimator].restart()
        return self._runs[estimator]

    def assign(self, method: Method | None, among: Sequence[str] = ()) -> dict[Cell, Method]:
        """Choose a method for each cell.

        `among` holds a checkpoint's methods, which are kept whichever the pilots would now choose.
        """
        method = method or (self.plan.asked if self.plan else None)
        with self.session.workers.compiling():
            options = candidates(method, self.bound_study, self.wrt, self.order, self.rejections)
        for cell, valid in options.items():
            usable = list(filter(policy.suits_small_batches, valid)) if self._in_batches else valid
            options[cell] = [one for one in usable if one.key in among] or usable
        if self.plan is not None:
            return {cell: self.plan.choose(cell, valid) for cell, valid in options.items()}
        assignment: dict[Cell, Method] = {}
        for methods in dict.fromkeys(map(tuple, options.values())):
            cells = [cell for cell, valid in options.items() if tuple(valid) == methods]
            assignment |= self._contest(cells, list(methods))
        return assignment

    def _run_for(self, cells: list[Cell], method: Method) -> Run:
        return self.run(estimators(dict.fromkeys(cells, method), self.bound_study, self.wrt, self.order)[0])

    def _contest(self, cells: list[Cell], methods: list[Method]) -> dict[Cell, Method]:
        rivals = {method: self._run_for(cells, method) for method in methods}
        methods = [one for one in methods if policy.is_worth_a_trial(one, [rivals[m] for m in rivals if m != one])]
        if len(methods) == 1:
            return dict.fromkeys(cells, methods[0])
        leaves = list(dict.fromkeys(cell.leaf for cell in cells))
        runs = compiled_together([self._run_for(cells, method) for method in methods])
        costs = np.array([np.log(self._handicap(run)) + self._log_costs(run, leaves) for run in runs])
        self.costs |= {cell: dict(zip(methods, costs[:, leaves.index(cell.leaf)], strict=True)) for cell in cells}
        overall = int(costs.sum(1).argmin())
        best = np.where(costs[overall] - costs.min(0) > np.log(self._worth_a_second_run), costs.argmin(0), overall)
        return {cell: methods[best[leaves.index(cell.leaf)]] for cell in cells}

    def _handicap(self, run: Run) -> float:
        return 1.0

    def _log_costs(self, run: Run, leaves: list[int]) -> list[float]:
        """For each leaf, the typical logarithm of variance × work over its rows."""
        sample = run.trial(CONTEST_LANES, CONTEST_SECONDS)
        estimator, stderr = run.estimator, sample.summary.stderr
        # A kernel's variance falls more slowly, so it is judged as at a run some twenty times the pilot.
        cost = stderr**2 * run.samples * run.sample_seconds * 20 ** (1 - 2 / estimator.convergence)
        saw_nothing = (cost == 0) & (sample.summary.estimate == 0)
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

    def assign(self, method: Method | None, among: Sequence[str] = ()) -> dict[Cell, Method]:
        assignment = super().assign(method, among)
        wider = [one for one in assignment.values() if one.smooths]  # these give the pathwise derivative as well
        return {
            cell: policy.for_a_search(wider[0] if wider and policy.needs_no_contest(one) else one)
            for cell, one in assignment.items()
        }

    def _contest(self, cells: list[Cell], methods: list[Method]) -> dict[Cell, Method]:
        """Take the first method without a pilot if it smooths; otherwise compare variances as usual.

        Kernel windows widen on a plateau, and so show a way off it, which the variance at one point does not reveal.
        """
        return dict.fromkeys(cells, methods[0]) if methods[0].smooths else super()._contest(cells, methods)

    def _handicap(self, run: Run) -> float:
        return policy.handicap_in_a_search(run)
