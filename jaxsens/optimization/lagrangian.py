"""One iteration on the augmented Lagrangian of: least f(x), subject to each c(x) ≤ 0.

Nothing may depend on units. So each coordinate is measured in its own `scale`, each gradient is divided by its recent
size to give a direction u, and each c is divided by how much a few steps would change it, to give a miss m. Then

    gradient = u_f + Σ max(λ + m, 0) u_c,        λ ← max(λ + ρ m, 0),

and the optimiser turns that gradient into a step. For an equality, neither is kept above zero.

In a tied space the steps add up to a point y, whose projection x on to the region is where the model runs. The gradient
gains a multiple of y - x, which is normal to the region, and so plays the part of the region's own multipliers. The
search then comes to rest only where the two cancel, however the optimiser rescales each coordinate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens.arrays import Array, Flag
from jaxsens.optimization.optimizers import RATE, Optimizer
from jaxsens.optimization.space import Space
from jaxsens.optimization.targets import Target, equalities, signs_and_bounds

_REACH = 4.0  # steps; a constraint missed by so many has m = 1, and pushes as hard as the objective pulls
_RHO = 0.08
_FAR, _FARTHEST = 5, 30  # misses
_SIZE_MEMORY, _NOISE_MEMORY = 0.8, 0.9  # of running averages, from one iteration to the next


class Carry(NamedTuple):
    """What one iteration hands to the next. Checkpoints keep its fields in this order."""

    point: Array
    accepted: Array  # the last point at which the model ran without a fault
    optimizer: optax.OptState
    multipliers: Array  # λ
    sizes: Array  # of each target's gradient
    units: Array  # each constraint's last direction u
    previous: Array  # each target's last value
    noise: Array  # and its variance from one iteration to the next
    stride: Array  # the optimiser's largest update in the first stage, in units of the scale
    outside: Array  # y - x


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The augmented Lagrangian of the problem, with the primal-dual update of the point and the multipliers."""

    space: Space
    targets: Sequence[Target]  # the objective, and then the constraints
    optimizer: Optimizer

    def start(self, point: np.ndarray) -> Carry:
        each, state = np.zeros(len(self.targets)), self.optimizer.start(self.space.values(point))
        return Carry(
            point, point, state, each[1:], each, np.outer(each[1:], point), each, each, np.zeros(()), 0 * point
        )

    def update(self, carry: Carry, values: jax.Array, gradients: jax.Array, scale: Array, early: Flag) -> Carry:
        """`values` are the targets' measures, and `gradients` those of f and each c. The first stage is `early`.

        In a tied space the new point is y, which the caller must project.
        """
        units, sizes, latest = self._directions(carry, gradients, scale)
        started = carry.stride > 0
        stride, is_equality = jnp.where(started, carry.stride, RATE), equalities(self.targets[1:])
        misses, floors = self._misses(values, stride * sizes, carry.noise), np.where(is_equality, -np.inf, 0.0)
        distances = jnp.where(is_equality, abs(misses), misses)
        # Far outside, the constraints lead, and the gradient is kept to its usual size.
        gradient = (units[0] + jnp.maximum(carry.multipliers + misses, floors) @ units[1:]) / distances.max(initial=1)
        if self.space.is_tied:
            gradient += jnp.sqrt((gradient**2).mean()) * carry.outside / (_REACH * stride * scale)
        objective, size = self.targets[0].sign * values[0], jnp.where(sizes[0] > 0, sizes[0], 1)
        step, state = self.optimizer.step(
            carry.optimizer, self.space.values(carry.point), objective, gradient, size, scale
        )
        # There a constraint's own push suffices; a multiplier that grew as well would overshoot afterwards.
        growth = _RHO * jnp.where(distances > _FAR, 0, jnp.maximum(misses, -_FAR))
        change = jnp.where(started, (values - carry.previous) ** 2 / 2, 0)
        moved = carry.point + carry.outside + step * scale
        return Carry(
            point=moved if self.space.is_tied else self.space.project(moved),
            accepted=carry.point,
            optimizer=state,
            multipliers=jnp.maximum(carry.multipliers + growth, floors),
            sizes=jnp.where(carry.sizes > 0, _averaged(carry.sizes, latest, _SIZE_MEMORY), latest),
            units=units[1:],
            previous=values,
            noise=_averaged(carry.noise, change, _NOISE_MEMORY),
            stride=jnp.where(~started | early, jnp.maximum(carry.stride, abs(step).max()), carry.stride),
            outside=carry.outside,
        )

    def _directions(self, carry: Carry, gradients: jax.Array, scale: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each target's u, the size that its gradient was divided by, and that gradient's own size."""
        directions, felt = self.space.directions(carry.point, gradients)
        directions = jnp.asarray(directions * scale)
        latest = (abs(directions) * felt).sum(1)
        # Dividing by a size that includes this gradient would bias it, so that only guards against a sudden change.
        recent = jnp.where(carry.sizes > 0, carry.sizes, latest)
        sizes = jnp.clip(recent, latest / 10, jnp.where(latest > 0, 5 * latest, jnp.inf))
        units = directions / jnp.where(sizes > 0, sizes, jnp.inf)[:, None]
        # On a plateau a constraint keeps the direction that it last showed.
        return units.at[1:].set(jnp.where(latest[1:, None] > 0, units[1:], carry.units)), sizes, latest

    def _misses(self, values: jax.Array, per_step: jax.Array, noise: Array) -> jax.Array:
        """Each constraint's m. Noise alone must not make it large, so its unit is at least two standard deviations."""
        signs, bounds = signs_and_bounds(self.targets)
        unit = jnp.maximum(jnp.maximum(_REACH * per_step, 2 * jnp.sqrt(noise)), 1e-300)
        misses = jnp.clip(signs * (values - bounds) / unit, -_FARTHEST, _FARTHEST)
        # A probability of exactly 0 or 1 that meets its bound is well inside it, however small the difference.
        return jnp.where((misses < 0) & ((values == 0) | (values == 1)), jnp.minimum(misses, -2), misses)[1:]


def _averaged(old: Array, new: jax.Array, memory: float) -> jax.Array:
    return jnp.asarray(memory * old + (1 - memory) * new)
