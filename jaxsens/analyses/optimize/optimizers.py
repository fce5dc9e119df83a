"""The optax optimiser that turns a gradient into a step.

One that reads only the gradient gets it free of units, so a learning rate near 0.05 suits any problem. One that also
reads the parameters or the value, for a constraint, a decay or a step size, gets all three in the problem's own units.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens.arrays import Array, is_key
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.program import Program
from jaxsens.mistakes import naming_mistakes

RATE = 0.05
_NAMED = ("adam", "adamw", "adabelief", "adagrad", "amsgrad", "lion", "nadam", "radam", "rmsprop", "sgd", "yogi")
_CURVATURE = 10.0  # of the bowl that a line search is given; its lowest point lies a tenth of the scale away
_UNDECAYED = {
    "adamw": optax.adam(RATE),
    "lion": optax.chain(optax.scale_by_lion(), optax.scale(-RATE)),
}
_PARAMS, _VALUE = 0, 1


def transformation_for(given: optax.GradientTransformation | str | None) -> optax.GradientTransformation:
    if given is None:  # little momentum, which would make the multipliers swing
        return optax.adam(RATE, b1=0.5, b2=0.95)
    if isinstance(given, str):
        if given not in _NAMED:
            raise unknown_name("optimizer", given, _NAMED)
        # With a name there is no decay, which would move the optimum by an amount that depends on its units.
        return _UNDECAYED.get(given) or getattr(optax, given)(RATE)
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {given!r}.")
    return given


@dataclass(frozen=True, eq=False)
class Optimizer:
    transformation: optax.GradientTransformationExtraArgs
    first_scale: np.ndarray
    in_own_units: bool
    constrains: bool  # it may keep the parameters in a set, which a longer step could leave
    unit: np.ndarray | float  # the scale at which its steps are taken as they are

    @classmethod
    def of(cls, given: optax.GradientTransformation, first_scale: np.ndarray) -> "Optimizer":
        transformation = optax.with_extra_args_support(given)
        with jax.enable_x64(), naming_mistakes(anywhere=True):
            reads = _reads(transformation, len(first_scale))
        constrains = _PARAMS in reads.kinks | reads.breaks
        normalises = bool(reads.any) and _updates(transformation, 1e3) == _updates(transformation, 1.0)
        return cls(
            transformation,
            first_scale,
            bool(reads.any),
            constrains,
            1.0 if normalises and not constrains else first_scale,
        )

    def start(self, values: np.ndarray) -> optax.OptState:
        with jax.enable_x64():
            return jax.tree.map(np.asarray, _without_keys(self.transformation.init(jnp.asarray(values))))

    def step(
        self,
        state: optax.OptState,
        values: Array,
        objective: jax.Array,
        gradient: jax.Array,
        size: jax.Array,
        scale: Array,
    ) -> tuple[jax.Array, optax.OptState]:
        """The step, in units of the scale. `gradient` is in those too, and has been divided by its `size`."""
        like, curvature = jax.eval_shape(self.transformation.init, values), jnp.ones(len(values))
        state = jax.tree.map(lambda x, own: jax.random.wrap_key_data(x) if is_key(own) else x, state, like)
        if self.in_own_units:
            gradient, curvature = gradient * size / scale, size / (scale * self.first_scale)
        updates, state = _update(self.transformation, state, jnp.asarray(values), objective, gradient, curvature)
        updates = jnp.nan_to_num(updates, posinf=0, neginf=0)
        if self.in_own_units:
            updates /= jnp.maximum(self.unit, scale) if self.constrains else self.unit
            updates /= abs(updates).max(initial=1)
        return updates, _without_keys(state)

    def behaviour(self) -> list[str]:
        """What tells one optimiser from another in a checkpoint."""
        return _updates(self.transformation, 1.0)


def _update(
    transformation: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    params: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
    curvature: jax.Array,
) -> tuple[jax.Array, optax.OptState]:
    """One that searches along a line is given a bowl with this value and slope to search."""

    def bowl(other: jax.Array) -> jax.Array:
        step = other - params
        return value + gradient @ step + _CURVATURE / 2 * step @ (curvature * step)

    return transformation.update(gradient, state, params, value=value, grad=gradient, value_fn=bowl)


def _reads(transformation: optax.GradientTransformationExtraArgs, count: int) -> Dependence:
    """How its second update depends on the parameters and the value."""

    def second_update(params: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
        state = _update(transformation, transformation.init(params), params, value, gradient, gradient)[1]
        return _update(transformation, state, params, value, gradient, gradient)[0]

    sources = [Dependence(frozenset([_PARAMS])), Dependence(frozenset([_VALUE])), Dependence()]
    return union(propagate(Program.trace(second_update, np.ones(count), np.ones(()), np.ones(count)), sources))


def _updates(transformation: optax.GradientTransformationExtraArgs, size: float) -> list[str]:
    """Its first few, for gradients of about this size."""
    more = {"value": 1.0, "grad": np.ones(1), "value_fn": lambda step: 1 + step.sum() + 5 * step @ step}
    state, found = transformation.init(np.zeros(1, np.float32)), []
    for gradient in size * np.array([[1.0], [-0.3], [2.0]], np.float32):
        update, state = transformation.update(gradient, state, 0 * gradient, **more)
        found.append(f"{float(update[0]):.3g}")
    return found


def _without_keys(state: optax.OptState) -> optax.OptState:
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)
