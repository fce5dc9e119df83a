"""A study as a plain JAX function, whose derivative is the chosen estimator."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.checks import is_known, whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.hardware import Hardware
from jaxsens.engine.lanes import vectorised
from jaxsens.engine.schemes import Cycles, ReplicationScheme, SchemeSettings
from jaxsens.engine.uniforms import threefry
from jaxsens.errors import InputError
from jaxsens.estimators.catalogue import as_method
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.method import Cell, Method
from jaxsens.horizons import SteadyState
from jaxsens.parameters import Layout
from jaxsens.planning.rehearsal import Rehearsal
from jaxsens.planning.validity import Assignment, estimators, values_only
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.sampler import Sampler, raise_fault
from jaxsens.runs.session import Options, Session, bind
from jaxsens.study import Study
from jaxsens.unstable import SymbolicZero

MAX_SAMPLES = 2**30
_STEADY_LANES = 256
_PILOT_SAMPLES, _PILOT_SECONDS = (1024, 2**16), 5.0


def expectation(
    study: Study,
    *,
    method: str | Method = "auto",
    samples: int = 4096,
    measures: str | Iterable[str] | None = None,
    at: PyTree = None,
    compiler: str = "auto",
) -> Callable[[PyTree, jax.Array], dict[str, jax.Array]]:
    """The study as a JAX function, for `jit`, `vmap`, `grad`, `jacfwd`, `hessian` and optax.

    It works in the caller's float precision. A method that would be biased is refused when it is traced. A fault
    on a path raises where the parameters are plain numbers, and under `jit` or `vmap` gives NaN.

    Args:
        study: The model, its horizon and its measures.
        method: The estimator that gives its derivatives, as for `estimate`.
        samples: How many samples each call takes.
        measures: The names of the measures to return; all by default.
        at: Typical parameters. A pilot there holds `auto`'s contest, makes the checks of `estimate` and raises Python
            warnings for them, and finds how to run a steady state. Without it, `auto` takes the first valid method,
            and a steady state regenerates at the initial state.
        compiler: That of the pilot. The function itself is compiled by XLA, with the caller's own code.

    Returns:
        A function `(params, key) -> {measure: estimate}`. A measure with times gives an array.

    Example:
        >>> import jax
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> sojourn = js.expectation(study, samples=200_000)
        >>> slopes = jax.grad(lambda p: sojourn(p, jax.random.key(0))["sojourn"])({"lam": 0.5, "mu": 1.0})
        >>> round(float(slopes["lam"]))
        4
    """
    if not isinstance(study, Study):
        raise InputError(f"the first argument must be a Study, not {type(study).__name__}.")
    names, chosen, count = study.select(measures), as_method(method), whole_number("samples", samples, 2, MAX_SAMPLES)
    session = Session(
        Options(samples=int(np.clip(count, *_PILOT_SAMPLES)), max_seconds=_PILOT_SECONDS), compiler=compiler
    )
    if at is None:
        scheme = Cycles() if isinstance(study.horizon, SteadyState) else ReplicationScheme()
        rehearsal = Rehearsal(Replication(scheme, 1, study.horizon.max_steps))
    else:
        rehearsal = Rehearsal.at(*bind(study, at, names), chosen, session)
    for text in rehearsal.warnings:
        warnings.warn(text, stacklevel=2)

    def evaluate(params: PyTree, key: jax.Array) -> dict[str, jax.Array]:
        layout, leaves = Layout.of(params)
        function = _Function(
            BoundStudy(study, layout, names), chosen, count, replace(rehearsal, rejections=[*rehearsal.rejections])
        )
        for text in function.bound_study.model_spec.warnings if at is None else ():
            warnings.warn(text, stacklevel=2)
        values = function.differentiable(0, None)(_key_words(key), *(jnp.asarray(leaf, float) for leaf in leaves))[0]
        return {name: values[function.place_of(name)] for name in names}

    return evaluate


def _key_words(key: object) -> jax.Array:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"the key must come from jax.random.key, not {key!r}.")
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jnp.asarray(key)
    if words.ndim != 1 or words.dtype != jnp.uint32:
        raise InputError(f"give one key from jax.random.key, and use vmap for several; this has shape {key.shape}.")
    pairs = jnp.pad(words, (len(words) % 2, 0)).reshape(-1, 2)
    # Some kinds of key repeat their words, so those are hashed together rather than added.
    return functools.reduce(lambda mixed, pair: jnp.stack(threefry(*mixed, *pair)), pairs[1:], pairs[0])


def _task(replication: Replication, samples: int) -> Task:
    if not isinstance(replication.scheme, Cycles):
        return Task(0, samples)
    lanes = min(samples, max(_STEADY_LANES, 2 ** (samples // _STEADY_LANES).bit_length()))
    return Task(0, lanes, cycles=-(-samples // lanes))


class _Function:
    def __init__(self, bound_study: BoundStudy, method: Method | None, samples: int, rehearsal: Rehearsal) -> None:
        self.bound_study, self.method, self.samples, self.rehearsal = bound_study, method, samples, rehearsal
        self.parts = bound_study.parts(bound_study.names)

    def place_of(self, name: str) -> int | slice:
        """Among the values."""
        own = [place for place, part in enumerate(self.parts) if part.name == name]
        return own[0] if self.parts[own[0]].time is None else slice(own[0], own[-1] + 1)

    def differentiable(self, order: int, moving: tuple[int, ...] | None) -> Callable[..., list[jax.Array]]:
        """The function that returns the derivatives of orders 0 to `order` in the `moving` leaves.

        Its own derivative is the next such function, so JAX never differentiates the simulation's loops.
        """

        @jax.custom_jvp
        def tensors(key: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
            return self._tensors(order, moving or (), key, leaves)

        @functools.partial(tensors.defjvp, symbolic_zeros=True)
        def rule(
            primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
        ) -> tuple[list[jax.Array], list[jax.Array]]:
            moved = [leaf for leaf, tangent in enumerate(tangents[1:]) if not isinstance(tangent, SymbolicZero)]
            wider = tuple(sorted({*moved, *(moving or ())}))
            found = self.differentiable(order + 1, wider)(*primals)
            own, along = (np.flatnonzero(np.isin(self._owners(wider), leaves)) for leaves in (moving or (), moved))
            direction = jnp.concatenate([tangents[1 + leaf].ravel() for leaf in moved])

            def restrict(tensor: jax.Array, axes: int) -> jax.Array:
                return functools.reduce(lambda x, axis: jnp.take(x, own, axis), range(1, 1 + axes), tensor)

            slopes = [(restrict(found[k + 1], k)[..., along] * direction).sum(-1) for k in range(order + 1)]
            return [restrict(found[k], k) for k in range(order + 1)], slopes

        return tensors

    def _owners(self, leaves: Sequence[int]) -> list[int]:
        return [owner for owner in self.bound_study.layout.owners if owner in leaves]

    def _tensors(
        self, order: int, moving: tuple[int, ...], key: jax.Array, leaves: Sequence[jax.Array]
    ) -> list[jax.Array]:
        bound_study = self.bound_study
        wrt = [i for i, owner in enumerate(bound_study.layout.owners) if owner in moving]
        vector = jnp.concatenate([jnp.zeros(0), *(leaf.ravel() for leaf in leaves)])
        if is_known(vector):
            bound_study.check(np.asarray(vector, float))
        assignment = self.rehearsal.assign(bound_study, self.method, wrt, order)
        chosen = estimators(assignment, bound_study, wrt, order) or [values_only(bound_study)]
        tensors = [jnp.zeros((len(self.parts), *[len(wrt)] * k)) for k in range(order + 1)]
        for estimator in reversed(chosen):
            estimator, replication = self.rehearsal.settings(estimator)
            sampler, task = Sampler.of(estimator, replication), _task(replication, self.samples)
            settings = replication.settings(task, sampler.estimator.bound_study.model_spec)
            width = sampler.width(task.lanes, Hardware.of(jax.local_devices()[0]))
            rows, fault = _evaluate(sampler, width, vector, key, settings, np.uint32(task.lanes))
            if is_known(fault) and fault:
                raise_fault(sampler, replication, task, np.asarray(vector, float), np.asarray(key))
            tensors = [_fill(tensor, rows, estimator, assignment, bound_study, wrt) for tensor in tensors]
        return tensors


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(sampler: Sampler, width: int, *given: Array | SchemeSettings | np.uint32) -> tuple[jax.Array, jax.Array]:
    def lane(given: PyTree) -> tuple[jax.Array, jax.Array]:
        vector, key, settings, count = given
        inputs = sampler.inputs(vector, key, settings, count, 0, sampler.bandwidths(vector, key, settings, count))
        rows, fault = sampler.rows(inputs, sampler.simulator(inputs))
        return jnp.where(fault, jnp.nan, rows), fault

    return vectorised(lane, width, jax.default_backend())(given)


def _fill(
    tensor: jax.Array,
    rows: jax.Array,
    estimator: Estimator,
    assignment: Assignment,
    bound_study: BoundStudy,
    wrt: Sequence[int],
) -> jax.Array:
    """Copy the estimator's own rows into a tensor of derivatives."""
    source, parts = np.full(tensor.shape, -1), bound_study.parts(bound_study.names)
    for index in np.ndindex(*tensor.shape):
        (name, _, time), term = parts[index[0]], tuple(sorted(wrt[i] for i in index[1:]))
        if not term or assignment[Cell(name, bound_study.layout.owners[term[0]])] == estimator.method:
            source[index] = estimator.places.get((name, time, term), -1)
    return jnp.where(source >= 0, rows[source], tensor)
