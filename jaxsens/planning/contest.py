"""`auto`'s choice among valid methods, by their variance for the same counted work in a short pilot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.schemes import Batches
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Candidate, Cell, Method
from jaxsens.estimators.sample import Sample
from jaxsens.planning.validity import Rejection, candidates, estimators
from jaxsens.runs.rounds import CONTEST_LANES
from jaxsens.runs.run import Run, compiled_together
from jaxsens.runs.session import Session

_PILOT_SECONDS = 0.1
_WORTH_A_SECOND_RUN = 3.0
_MANY_ROWS = 7  # among more, a few that have seen nothing do not decide


class Contest:
    """Assigns methods to cells, and keeps the runs that it has prepared on the way."""

    def __init__(
        self,
        bound_study: BoundStudy,
        vector: np.ndarray,
        wrt: Sequence[int],
        order: int,
        session: Session,
        traced: bool = False,
    ) -> None:
        """With `traced`, the methods are to run inside a JAX computation afterwards."""
        self.bound_study, self.vector, self.wrt, self.order, self.session = bound_study, vector, wrt, order, session
        self._traced, self._runs = traced, dict[Estimator, Run]()
        self._worth_a_second_run = _WORTH_A_SECOND_RUN

    def run(self, estimator: Estimator) -> Run:
        if estimator not in self._runs:
            self._runs[estimator] = Run(estimator, self.session, self.vector)
        self._runs[estimator].restart()
        return self._runs[estimator]

    def assign(
        self, method: Method | None, rejections: Sequence[Rejection], among: Sequence[str] = ()
    ) -> dict[Cell, Method]:
        """A checkpoint keeps `among` its own methods, whichever the contest would choose today."""
        with self.session.workers.compiling():
            options = candidates(method, self.bound_study, self.wrt, self.order, rejections)
        for cell, valid in options.items():
            usable = [own for own in valid if own.traceable or not self._traced]
            options[cell] = [own for own in usable if own.key in among] or usable
        assignment: dict[Cell, Method] = {}
        for methods in dict.fromkeys(map(tuple, options.values())):
            cells = [cell for cell, own in options.items() if tuple(own) == methods]
            assignment |= self._contest(cells, list(methods))
        return assignment

    def _run_for(self, cells: list[Cell], method: Method) -> Run:
        return self.run(estimators(dict.fromkeys(cells, method), self.bound_study, self.wrt, self.order)[0])

    def _contest(self, cells: list[Cell], methods: list[Method]) -> dict[Cell, Method]:
        rivals = {method: _Candidate(self._run_for(cells, method)) for method in methods}
        methods = [own for own in methods if own.is_worth_a_trial([rivals[m] for m in rivals if m != own])]
        if len(methods) == 1:
            return dict.fromkeys(cells, methods[0])
        leaves = list(dict.fromkeys(cell.leaf for cell in cells))
        runs = compiled_together([self._run_for(cells, method) for method in methods])
        costs = np.array([np.log(self._handicap(_Candidate(run))) + self._log_costs(run, leaves) for run in runs])
        overall = int(costs.sum(1).argmin())
        best = np.where(costs[overall] - costs.min(0) > np.log(self._worth_a_second_run), costs.argmin(0), overall)
        return {cell: methods[best[leaves.index(cell.leaf)]] for cell in cells}

    def _handicap(self, rival: Candidate) -> float:
        return 1.0

    def _log_costs(self, run: Run, leaves: list[int]) -> list[float]:
        """For each leaf, the typical logarithm of variance × work over its rows."""
        sample = _pilot(run, _PILOT_SECONDS)
        estimator, stderr = run.estimator, sample.summary.stderr
        # A kernel's variance falls more slowly, so it is judged as at a run some twenty times the pilot.
        cost = stderr**2 * run.samples * run.sample_seconds * 20 ** (1 - 2 / estimator.convergence)
        saw_nothing = (cost == 0) & (sample.summary.estimate == 0)
        logs = np.where(sample.unseen, 800.0, np.where(saw_nothing, 700.0, np.log(np.maximum(cost, 1e-300))))
        owners = [self.bound_study.layout.owners[term[0]] if term else -1 for term in estimator.terms]
        by_leaf = [logs[np.tile(owners, len(estimator.parts)) == leaf] for leaf in leaves]
        return [float(np.median(own) if len(own) > _MANY_ROWS else own.mean()) for own in by_leaf]


@dataclass
class _Candidate:
    run: Run

    @property
    def estimator(self) -> Estimator:
        return self.run.estimator

    @property
    def memory(self) -> float:
        replication = self.run.replication
        return 4 * replication.lag if isinstance(replication.scheme, Batches) else replication.sample_steps

    def glance(self) -> Sample:
        return _pilot(self.run, _PILOT_SECONDS / 5)


def _pilot(run: Run, seconds: float) -> Sample:
    run.restart(next_lane=CONTEST_LANES)
    samples = max(run.first_samples // 2, int(seconds / run.sample_seconds))
    options = run.session.options
    run.plan(min(samples, max(options.samples or samples, 1024), options.pilot_samples))
    run.work(lambda: run.session.out_of_time and run.samples > 1)
    return run.sample
