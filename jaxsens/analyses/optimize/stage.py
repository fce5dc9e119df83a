"""The compiled update loop: some steps of an optax optimiser on an augmented Lagrangian.

Every gradient is divided by its own recent size, so nothing depends on the units of a measure.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens.analyses.optimize.problem import Space, Target
from jaxsens.engine.path import choose
from jaxsens.estimators.choice import Cell
from jaxsens.estimators.methods import Method
from jaxsens.runs.launcher import PAGE, PILOT
from jaxsens.runs.sampler import Sampler

LENGTH = 100  # iterations
_REACH = 4.0  # a constraint missed by so many steps pushes as hard as the objective pulls
_MEMORY = 0.8
_INTEGRAL = 0.08


class Carry(NamedTuple):
    point: Any
    accepted: Any  # the last point at which the model ran without a fault
    optimizer: Any
    multipliers: Any
    sizes: Any  # of each target's gradient
    units: Any  # each constraint's last direction
    previous: Any  # each target's last value
    noise: Any  # and its variance from one iteration to the next
    travelled: Any  # the sum of the updates, which the optimiser takes for its parameters
    stride: Any  # the optimiser's largest update so far


class Trail(NamedTuple):
    """By iteration."""

    points: Any
    values: Any  # of the targets' measures
    gradients: Any  # of the targets
    rejected: Any
    cramped: Any  # the model asked for more room


class Arguments(NamedTuple):
    carry: Carry
    vector: Any
    key: Any
    first: Any  # the iterations before this stage
    start: Any  # within it; each iteration before zero only places the windows
    stop: Any
    focuses: Any
    scale: Any
    counts: Any  # by sampler
    paces: Any


@dataclass(frozen=True, eq=False)
class Stage:
    space: Space
    targets: tuple[Target, ...]
    samplers: tuple[Sampler, ...]
    assignment: Mapping[Cell, Method]
    optimizer: Any

    def start(self, point: np.ndarray) -> Carry:
        with jax.enable_x64():
            state = jax.tree.map(np.asarray, self.optimizer.init(jnp.zeros(len(point))))
        each = np.zeros(len(self.targets))
        return Carry(
            point, point, state, each[1:], each, np.outer(each[1:], point), each, each, 0 * point, np.float64(0)
        )

    def __call__(self, given: Arguments) -> tuple[Carry, Any, Trail]:
        """Some iterations of a stage, as the program of one lane. The trail has a row for each of a whole stage."""

        def place(point: jax.Array) -> jax.Array:
            return given.vector.at[np.array(self.space.elements)].set(self.space.values(point))

        def iterate(index: Any, now: Any) -> Any:
            carry, focuses, trail = now
            page = PILOT // PAGE + jnp.where(index < 0, 0, 1 + given.first + index)
            values, gradients, focuses, rejected, cramped = self._measure(place(carry.point), given, page, focuses)
            moved = self._update(carry, values, gradients, given)
            retreated = carry._replace(point=(carry.point + carry.accepted) / 2)
            found = Trail(carry.point, values, gradients, rejected, cramped)
            moved = jax.tree.map(lambda a, b: jnp.where(rejected, a, b).astype(a.dtype), retreated, moved)
            trail = jax.tree.map(lambda all_, own: all_.at[jnp.maximum(index, 0)].set(own), trail, found)
            return choose(index < 0, carry, moved), focuses, trail

        count, targets = len(self.space.elements), len(self.targets)
        flags = jnp.zeros(LENGTH, bool)
        trail = Trail(
            jnp.zeros((LENGTH, count)), jnp.zeros((LENGTH, targets)), jnp.zeros((LENGTH, targets, count)), flags, flags
        )
        return jax.lax.fori_loop(given.start, given.stop, iterate, (given.carry, given.focuses, trail))

    def _measure(self, vector: jax.Array, given: Arguments, page: Any, focuses: Any) -> Any:
        """Each target's measure and its gradient. One iteration's histograms place the next one's windows."""
        found, rows, refocused, rejected, cramped = (
            dict[Any, int](),
            list[jax.Array](),
            [],
            jnp.asarray(False),
            jnp.asarray(False),
        )
        for sampler, pace, lanes, focus in zip(self.samplers, given.paces, given.counts, focuses, strict=True):
            own, tally, fault = sampler.rows(vector, given.key, pace, lanes, page, focus)
            estimator, offset = sampler.estimator, sum(map(len, rows))
            for index, (name, term) in enumerate(estimator.rows):
                if (
                    not term
                    or self.assignment[Cell(name, estimator.subject.layout.owners[term[0]])] == estimator.method
                ):
                    found.setdefault((name, term), offset + index)
            rows.append(own)
            # Windows that are still blank give no estimate, which is no fault of the point.
            refocused.append(choose(fault & (page > PILOT // PAGE), focus, sampler.refocus(focus, tally)))
            rejected, cramped = rejected | fault, cramped | (tally.faulty_lanes["room"] > 0)
        terms = [(), *((element,) for element in self.space.elements)]
        table = jnp.concatenate(rows)[
            np.array([[found[target.measure, term] for term in terms] for target in self.targets])
        ]
        signs = np.array([target.sign for target in self.targets])
        return table[:, 0], signs[:, None] * table[:, 1:], refocused, rejected, cramped

    def _update(self, carry: Carry, values: jax.Array, gradients: jax.Array, given: Arguments) -> Carry:
        signs, bounds = np.array([target[1:] for target in self.targets]).T
        directions, felt = self.space.directions(carry.point, gradients)
        directions, started = directions * given.scale, carry.stride > 0
        size = (abs(directions) * felt).sum(1)
        # Dividing by a size that includes this gradient would bias it, so that only guards against a sudden change.
        sizes = jnp.clip(
            jnp.where(carry.sizes > 0, carry.sizes, size), size / 10, jnp.where(size > 0, 5 * size, jnp.inf)
        )
        units = directions / jnp.where(sizes > 0, sizes, jnp.inf)[:, None]
        # On a plateau a constraint keeps the direction that it last showed.
        units = units.at[1:].set(jnp.where(size[1:, None] > 0, units[1:], carry.units))
        stride = jnp.where(started, carry.stride, 0.05)
        span = jnp.maximum(_REACH * stride * sizes, 2 * jnp.sqrt(carry.noise))
        misses = jnp.clip((signs * (values - bounds) / jnp.maximum(span, 1e-300))[1:], -30, 30)
        # A probability of exactly 0 or 1 that meets its bound is well inside it, however small the difference.
        misses = jnp.where((misses < 0) & ((values == 0) | (values == 1))[1:], jnp.minimum(misses, -2), misses)
        gradient = units[0] + jnp.maximum(carry.multipliers + misses, 0) @ units[1:]
        gradient /= jnp.maximum(1, misses.max(initial=0))
        updates, optimizer = self._ask(gradient, carry, signs[0] * values[0] / jnp.where(sizes[0] > 0, sizes[0], 1))
        # Far outside, a constraint's own push suffices; a multiplier that grew there would overshoot afterwards.
        multipliers = jnp.maximum(carry.multipliers + _INTEGRAL * jnp.where(misses > 5, 0, jnp.maximum(misses, -5)), 0)
        change = jnp.where(started, (values - carry.previous) ** 2 / 2, 0)
        return Carry(
            point=self.space.project(carry.point + updates * given.scale),
            accepted=carry.point,
            optimizer=optimizer,
            multipliers=multipliers,
            sizes=jnp.where(carry.sizes > 0, _MEMORY * carry.sizes + (1 - _MEMORY) * size, size),
            units=units[1:],
            previous=values,
            travelled=carry.travelled + updates,
            noise=0.9 * carry.noise + 0.1 * change,
            stride=jnp.where(started & (given.first > 0), stride, jnp.maximum(carry.stride, abs(updates).max())),
        )

    def _ask(self, gradient: jax.Array, carry: Carry, value: jax.Array) -> Any:
        """The optimiser's update. One that searches along a line is given a bowl with this slope to search."""

        def bowl(position: jax.Array) -> jax.Array:
            step = position - carry.travelled
            return value + gradient @ step + 5 * step @ step

        more = {"value": value, "grad": gradient, "value_fn": bowl}
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, state = optimizer.update(gradient, carry.optimizer, carry.travelled, **more)
        return jnp.nan_to_num(updates, posinf=0, neginf=0), state
