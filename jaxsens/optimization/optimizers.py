"""The optax optimiser that turns a gradient into a step.

One that reads only the gradient gets it free of units, so a learning rate near 0.05 suits any problem. One that also
reads the parameters or the value, for a constraint, a decay or a step size, gets all three in the problem's own units.
"""

import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens.arrays import Array, is_key
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.sites import Line, users_line

RATE = 0.05
_NAMED = ("adam", "adamw", "adabelief", "adagrad", "amsgrad", "lion", "nadam", "radam", "rmsprop", "sgd", "yogi")
_CURVATURE = 10.0  # of the bowl that a line search is given; its lowest point lies a tenth of the scale away
_UNDECAYED = {
    "adamw": optax.adam(RATE),
    "lion": optax.chain(optax.scale_by_lion(), optax.scale(-RATE)),
}
_PARAMS, _VALUE = 0, 1
_CONTRACT = (
    "An optimiser is given the variables as one flat array, and the keywords value, grad and value_fn. It must run "
    "under jax.jit and return an update for each variable, as optax.adam(0.05) does."
)
_REMEDIES = {
    "lookahead": "It needs a fast and a slow copy of the variables, and the search keeps one. Pass the optimiser that "
    "it wraps, or optax.contrib.schedule_free_adamw(0.05), which also averages its steps.",
    "sam": "It needs gradients at points of its own choosing, which the search does not give. Pass the optimiser that "
    "it wraps.",
}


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
    """An optax optimiser, with the units in which it takes its gradients and gives its steps."""

    transformation: optax.GradientTransformationExtraArgs
    first_scale: np.ndarray
    in_own_units: bool
    constrains: bool  # it may keep the parameters in a set, which a longer step could leave
    unit: np.ndarray | float  # the scale at which its steps are taken as they are

    @classmethod
    def of(cls, given: optax.GradientTransformation, first_scale: np.ndarray) -> "Optimizer":
        transformation = optax.with_extra_args_support(given)
        count = len(first_scale)
        with jax.enable_x64(), _blaming_the_optimiser():
            reads = _reads(transformation, count)
        # If it reads only the gradient, it would do the same in the search, which would then stand still.
        if not reads.any and set(_updates(transformation, 1.0, count)) <= {"nan", "inf", "-inf"}:
            raise InputError("the optimizer's updates are not finite; check its learning rate and other settings.")
        constrains = _PARAMS in reads.kinks | reads.breaks
        normalises = bool(reads.any) and _updates(transformation, 1e3, count) == _updates(transformation, 1.0, count)
        return cls(
            transformation,
            first_scale,
            bool(reads.any),
            constrains,
            1.0 if normalises and not constrains else first_scale,
        )

    def start(self, values: np.ndarray) -> optax.OptState:
        with jax.enable_x64(), _blaming_the_optimiser():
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
        state = jax.tree.map(lambda x, template: jax.random.wrap_key_data(x) if is_key(template) else x, state, like)
        if self.in_own_units:
            gradient, curvature = gradient * size / scale, size / (scale * self.first_scale)
        with _blaming_the_optimiser():
            updates, state = _update(self.transformation, state, jnp.asarray(values), objective, gradient, curvature)
        updates = jnp.nan_to_num(updates, posinf=0, neginf=0)
        if self.in_own_units:
            updates /= jnp.maximum(self.unit, scale) if self.constrains else self.unit
            updates /= abs(updates).max(initial=1)
        return updates, _without_keys(state)

    def behaviour(self) -> list[str]:
        """What tells one optimiser from another in a checkpoint."""
        return _updates(self.transformation, 1.0, len(self.first_scale))


@contextlib.contextmanager
def _blaming_the_optimiser() -> Iterator[None]:
    """Report any error in the block as a fault of the user's optimiser. The block must run no part of the model."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))[::-1]
        line = users_line(Line(frame.f_code.co_filename, number, frame.f_code.co_name) for frame, number in frames)
        said = str(error).strip().partition("\n")[0][:300].rstrip(".")
        # Optax defines an optimiser's init and update inside the function that makes it. A call with the wrong
        # arguments has no frame of its own, but its message starts with that name.
        inside = [
            frame.f_code.co_qualname for frame, _ in frames if frame.f_globals.get("__name__", "").startswith("optax.")
        ]
        makers = [name.partition(".")[0] for name in (said.partition(" ")[0], *inside) if ".<locals>." in name]
        maker = next((name for name in makers if name not in ("with_extra_args_support", "chain")), None)
        place = f" at {line}" if line else f" in {maker}" if maker else ""
        remedy = _CONTRACT if line else _REMEDIES.get(maker or "", _CONTRACT)
        raise InputError(f"the optimizer failed{place} ({type(error).__name__}: {said}). {remedy}") from error


def _update(
    transformation: optax.GradientTransformationExtraArgs,
    state: optax.OptState,
    params: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
    curvature: jax.Array,
) -> tuple[jax.Array, optax.OptState]:
    """The optimiser's update and next state, checked for shape.

    An optimiser with a line search is given a quadratic with this value and gradient, in place of the simulation.
    """

    def bowl(other: jax.Array) -> jax.Array:
        step = other - params
        return value + gradient @ step + _CURVATURE / 2 * step @ (curvature * step)

    updates, after = transformation.update(gradient, state, params, value=value, grad=gradient, value_fn=bowl)
    # Either fault would otherwise show in the search's own loop, or be hidden by broadcasting.
    if (shape := getattr(updates, "shape", None)) is None or np.size(updates) != len(params):
        returned = f"a {type(updates).__name__}" if shape is None else f"an update of shape {shape}"
        raise InputError(f"the optimizer returned {returned} for variables of shape {params.shape}. {_CONTRACT}")
    if len({jax.tree.structure(after), jax.tree.structure(state)}) > 1 or not all(
        np.broadcast_shapes(np.shape(new), np.shape(old)) == np.shape(old)
        for new, old in zip(jax.tree.leaves(after), jax.tree.leaves(state), strict=True)
    ):
        raise InputError("the optimizer's update must return a state with the structure and shapes that its init gave.")
    return jnp.reshape(updates, params.shape), after


def _reads(transformation: optax.GradientTransformationExtraArgs, count: int) -> Dependence:
    """How the optimiser's second update depends on the parameters and the value."""

    def second_update(params: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
        state = _update(transformation, transformation.init(params), params, value, gradient, gradient)[1]
        return _update(transformation, state, params, value, gradient, gradient)[0]

    sources = [Dependence(frozenset([_PARAMS])), Dependence(frozenset([_VALUE])), Dependence()]
    return union(propagate(Program.trace(second_update, np.ones(count), np.ones(()), np.ones(count)), sources))


def _updates(transformation: optax.GradientTransformationExtraArgs, size: float, count: int) -> list[str]:
    """The optimiser's first three updates as text, for gradients of about this size.

    They are for one variable, or for all `count` if the optimiser only works with that many.
    """

    def first_few(length: int) -> list[str]:
        more = {"value": 1.0, "grad": jnp.ones(length), "value_fn": lambda step: 1 + step.sum() + 5 * step @ step}
        state, updates = transformation.init(jnp.zeros(length, np.float32)), []
        for slope in (size, -0.3 * size, 2 * size):
            gradient = jnp.full(length, slope, np.float32)
            update, state = transformation.update(gradient, state, 0 * gradient, **more)
            updates.append(f"{float(np.ravel(update)[0]):.3g}")
        return updates

    with contextlib.suppress(Exception):
        return first_few(1)
    with _blaming_the_optimiser():
        return first_few(count)


def _without_keys(state: optax.OptState) -> optax.OptState:
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)
