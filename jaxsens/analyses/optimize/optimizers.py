"""The optax optimiser that turns a gradient into a step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens.errors import InputError, unknown_name

RATE = 0.05
_NAMED = ("adam", "adamw", "adabelief", "adagrad", "amsgrad", "lion", "nadam", "radam", "rmsprop", "sgd", "yogi")
_CURVATURE = 10.0  # of the bowl that a line search is given; its lowest point lies a tenth of a gradient away


@dataclass(frozen=True)
class Optimizer:
    transformation: optax.GradientTransformation

    @classmethod
    def of(cls, given: optax.GradientTransformation | str | None) -> "Optimizer":
        if given is None:  # little momentum, which would make the multipliers swing
            return cls(optax.adam(RATE, b1=0.5, b2=0.95))
        if isinstance(given, str):
            if given not in _NAMED:
                raise unknown_name("optimizer", given, _NAMED)
            return cls(getattr(optax, given)(RATE))
        if not (hasattr(given, "init") and hasattr(given, "update")):
            raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {given!r}.")
        return cls(given)

    def start(self, size: int) -> optax.OptState:
        with jax.enable_x64():
            return jax.tree.map(np.asarray, self.transformation.init(jnp.zeros(size)))

    def step(
        self, state: optax.OptState, position: jax.Array, value: jax.Array, gradient: jax.Array
    ) -> tuple[jax.Array, optax.OptState]:
        """One that searches along a line is given a bowl with this value and slope to search."""

        def bowl(other: jax.Array) -> jax.Array:
            step = other - position
            return value + gradient @ step + _CURVATURE / 2 * step @ step

        more = {"value": value, "grad": gradient, "value_fn": bowl}
        updates, state = optax.with_extra_args_support(self.transformation).update(gradient, state, position, **more)
        return jnp.nan_to_num(updates, posinf=0, neginf=0), state

    def behaviour(self) -> list[str]:
        """What tells one optimiser from another in a checkpoint: its first few updates."""
        more = {"value": 1.0, "grad": np.ones(1), "value_fn": lambda step: 1 + step.sum() + 5 * step @ step}
        optimizer = optax.with_extra_args_support(self.transformation)
        state, found = optimizer.init(np.zeros(1, np.float32)), []
        for gradient in np.array([[1.0], [-0.3], [2.0]], np.float32):
            update, state = optimizer.update(gradient, state, 0 * gradient, **more)
            found.append(f"{float(update[0]):.3g}")
        return found
