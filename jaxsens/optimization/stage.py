"""The compiled loop of a stage: sample the gradients at the point, and move it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Whole, choose
from jaxsens.engine.schemes import SchemeSettings
from jaxsens.engine.simulator import MANY_DERIVATIVES, GroupSums
from jaxsens.engine.simulator_spec import Inputs
from jaxsens.estimators.method import Cell
from jaxsens.optimization.lagrangian import Carry, Lagrangian
from jaxsens.planning.validity import Assignment
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.sampler import Sampler
from jaxsens.stats.calculus import Term
from jaxsens.stats.windows import Bandwidths

LENGTH = 100  # iterations


class Trail(NamedTuple):
    """By iteration."""

    points: Array
    values: Array  # of the targets' measures
    gradients: Array  # of the targets
    rejected: Array  # the model failed at the point
    cramped: Array  # it asked for more room


class Arguments(NamedTuple):
    carry: Carry
    vector: Array
    key: Array
    scale: Array
    first: Whole  # the iterations before this stage
    start: Whole  # within it; each iteration before zero only places the windows
    stop: Whole
    all_bandwidths: list[Bandwidths]  # these three are by sampler
    lanes: list[np.uint32]
    paces: list[SchemeSettings]
    all_group_sums: list[GroupSums] | None = None  # for one iteration, if the caller has run its `inputs`


_Now = tuple[Carry, list[Bandwidths], Trail]


@dataclass(frozen=True, eq=False)
class Stage:
    lagrangian: Lagrangian
    samplers: tuple[Sampler, ...]
    assignment: Assignment

    @property
    def carries_much(self) -> bool:
        return any(len(sampler.estimator.wrt) > MANY_DERIVATIVES for sampler in self.samplers)

    def __call__(self, given: Arguments) -> _Now:
        """Some iterations of a stage, as the program of one lane. The trail has a row for each of a whole stage."""

        def iterate(index: jax.Array, now: _Now) -> _Now:
            carry, all_bandwidths, trail = now
            found, all_bandwidths = self._measure(carry.point, given, index, all_bandwidths)
            values, gradients = jnp.asarray(found.values), jnp.asarray(found.gradients)
            moved = self.lagrangian.update(carry, values, gradients, given.scale, given.first == 0)
            retreated = carry._replace(point=(carry.point + carry.accepted) / 2)
            moved = jax.tree.map(lambda a, b: jnp.where(found.rejected, a, b).astype(a.dtype), retreated, moved)
            trail = jax.tree.map(lambda all_, own: all_.at[jnp.maximum(index, 0)].set(own), trail, found)
            return choose(index < 0, carry, moved), all_bandwidths, trail

        count, targets, flags = len(given.carry.point), len(self.lagrangian.targets), jnp.zeros(LENGTH, bool)
        points, values, gradients = (jnp.zeros((LENGTH, *shape)) for shape in ([count], [targets], [targets, count]))
        start = given.carry, given.all_bandwidths, Trail(points, values, gradients, flags, flags)
        return jax.lax.fori_loop(given.start, given.stop, iterate, start)

    def inputs(self, point: Array, given: Arguments, index: Whole, all_bandwidths: list[Bandwidths]) -> list[Inputs]:
        """By sampler. Each iteration has a page of lanes of its own."""
        space = self.lagrangian.space
        vector = space.into(given.vector, space.values(point))
        page = PILOT // PAGE + (index >= 0) * (1 + given.first + index)
        each = zip(self.samplers, given.paces, given.lanes, all_bandwidths, strict=True)
        return [
            sampler.inputs(vector, given.key, settings, lanes, page, bandwidths)
            for sampler, settings, lanes, bandwidths in each
        ]

    def _measure(
        self, point: Array, given: Arguments, index: jax.Array, all_bandwidths: list[Bandwidths]
    ) -> tuple[Trail, list[Bandwidths]]:
        """One row of the trail. Its histograms place the next iteration's windows."""
        targets = self.lagrangian.targets
        rows, refocused, rejected, cramped = [], [], jnp.asarray(False), jnp.asarray(False)
        for place, inputs in enumerate(self.inputs(point, given, index, all_bandwidths)):
            sampler, bandwidths = self.samplers[place], inputs.bandwidths
            group_sums = sampler.simulator(inputs) if given.all_group_sums is None else given.all_group_sums[place]
            own, fault = sampler.rows(inputs, group_sums)
            rows.append(own)
            # Windows that are still blank give no estimate, which is no fault of the point.
            refocused.append(choose(fault & (index >= 0), bandwidths, sampler.refocus(bandwidths, group_sums)))
            rejected, cramped = rejected | fault, cramped | (group_sums.faulty_lanes["room"] > 0)
        table, signs = jnp.concatenate(rows)[self._places()], np.array([target.sign for target in targets])
        return Trail(point, table[:, 0], signs[:, None] * table[:, 1:], rejected, cramped), refocused

    def _places(self) -> np.ndarray:
        """By target, where its value and each derivative lie among all the samplers' rows."""
        places, start = dict[tuple[str, float | None, Term], int](), 0
        for estimator in (sampler.estimator for sampler in self.samplers):
            for (name, time, term), place in estimator.places.items():
                if (
                    not term
                    or self.assignment.get(Cell(name, estimator.bound_study.layout.owners[term[0]])) == estimator.method
                ):
                    places.setdefault((name, time, term), start + place)
            start += len(estimator.rows)
        terms = [(), *((element,) for element in self.lagrangian.space.elements)]
        return np.array([[places[own.measure, own.time, term] for term in terms] for own in self.lagrangian.targets])
