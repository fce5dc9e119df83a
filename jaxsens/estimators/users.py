"""A user's own `Method`, with what the engine needs besides: where it is valid, and a fingerprint of its code."""

import contextlib
import copy
import functools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.discontinuities.dependences import DrawMode
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.estimator_step import EstimatorStep
from jaxsens.engine.model_spec import resolve
from jaxsens.engine.observing import Observation, comes_early
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.errors import InputError, MethodError
from jaxsens.estimators.contract import Method
from jaxsens.estimators.estimator import Estimator
from jaxsens.estimators.hybrid import bias_in, mode_holding
from jaxsens.estimators.method import Cell
from jaxsens.estimators.surrogates import BySurrogates, Surrogates
from jaxsens.functions.model import Translated
from jaxsens.horizons import Time
from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.operations import is_real
from jaxsens.jaxprs.slopes import moved_by
from jaxsens.jaxprs.staleness import trace_current
from jaxsens.mistakes import naming_mistakes


@dataclass(frozen=True, repr=False, kw_only=True)
class UsersMethod(BySurrogates):
    """Calls the user's `draw` and `surrogate`, and keeps only the derivatives of what they return."""

    given: Method = field(compare=False)
    title: str
    # Only `bound_to` sets these. Two methods are equal where their code traces alike, whatever their fields.
    digest: str = ""
    held: frozenset[str] = frozenset()
    is_weighted: bool = False

    draw_mode: ClassVar[DrawMode] = "pathwise"
    is_built_in: ClassVar[bool] = False

    @classmethod
    def of(cls, method: Method) -> "UsersMethod":
        name = getattr(method, "name", type(method).__name__.lower())
        if not (isinstance(name, str) and name):
            raise InputError(f"the name of {type(method).__name__} must be text, not {name!r}.")
        return cls(assume_valid=bool(method.assume_valid), given=copy.copy(method), title=name)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.title

    def __repr__(self) -> str:
        return self.title

    def bound_to(self, bound_study: BoundStudy) -> "UsersMethod":
        with jax.enable_x64():
            return _traced(self, replace(bound_study, pathwise=False, room=1))

    def draw(self, name: str, law: Distribution, value: PyTree) -> tuple[PyTree, Real]:
        drawn, log_weight = self.as_returned(name, law, value)
        return jax.tree.map(_with_derivatives_of, value, drawn), log_weight

    def as_returned(self, name: str, law: Distribution, value: PyTree) -> tuple[PyTree, jax.Array]:
        returned = self.given.draw(name, law, value)
        if not (type(returned) is tuple and len(returned) == 2 and _have_one_form(returned[0], value)):
            raise InputError("it must return a pair, of the draw in its own shape and a log weight.")
        return returned[0], jnp.sum(jnp.asarray(returned[1], float))

    def surrogate(self, output: jax.Array, score: jax.Array) -> jax.Array:
        returned = self.given.surrogate(output, score)
        if not _have_one_form(returned, output):
            raise InputError("it must return one number.")
        return _with_derivatives_of(output, returned)

    def draw_mode_in(self, bound_study: BoundStudy) -> DrawMode:
        return mode_holding(bound_study, self.held)

    def bias(self, bound_study: BoundStudy, cell: Cell, order: int) -> str | None:
        return bias_in(self.draw_mode_in(bound_study), bound_study, cell)

    def has_weights(self, estimator: Estimator) -> bool:
        return self.is_weighted

    def estimator_step(self, estimator: Estimator, scheme: ReplicationScheme) -> EstimatorStep:
        step = _WithBaselines(**vars(super().estimator_step(estimator, scheme)), kept=self._baselines(estimator))
        return replace(step, identity=self.digest)

    def _baselines(self, estimator: Estimator) -> frozenset[str]:
        """The measures that keep the method's baseline."""
        fixed = (name for name in estimator.measures if _has_a_fixed_weight(estimator, name))
        return frozenset(() if self.given.centred else fixed)

    def notes(self, estimator: Estimator) -> list[str]:
        centred = [name for name in estimator.measures if name not in self._baselines(estimator)]
        if not centred or self.given.centred or not estimator.held_draws:
            return []
        return [
            f"The number or length of the observations of {', '.join(centred)} may be random, where a baseline would "
            f"be a bias. So {self.name} is centred there as lr is, in place of any baseline."
        ]


def _have_one_form(returned: object, given: PyTree) -> bool:
    leaves, structures = jax.tree.leaves(returned), {jax.tree.structure(tree) for tree in (returned, given)}
    if len(structures) > 1 or not all(map(eqx.is_array_like, leaves)):
        return False
    return list(map(jnp.shape, leaves)) == list(map(jnp.shape, jax.tree.leaves(given)))


def _with_derivatives_of(value: jax.Array, other: jax.Array) -> jax.Array:
    if other is value or not jnp.issubdtype(dtype := jnp.result_type(value), jnp.floating):
        return value
    return jax.lax.stop_gradient(value) + variation(jnp.asarray(other, dtype))


def _has_a_fixed_weight(estimator: Estimator, name: str) -> bool:
    """Whether the weights of a measure's observations surely add up to the same on every path."""
    horizon, reading = estimator.bound_study.study.horizon, estimator.model_spec.readings[name]
    if estimator.measures[name].is_final:
        return estimator.model_spec.outputs_are_state or not comes_early(horizon, reading)
    if reading.kind == "observed":
        return estimator.bound_study.fixed_steps is not None and not reading.events
    return isinstance(horizon, Time) and not reading.weighted


@dataclass(frozen=True, kw_only=True)
class _WithBaselines(Surrogates):
    """For a surrogate with a term b S that does not depend on the output, where S is the score.

    Over observations with weights w, the term adds Σ w b S, whose mean is b times the derivative of E[Σ w]. So it is
    `kept` only where Σ w is fixed. Elsewhere it is taken out, and the output is centred.
    """

    kept: frozenset[str]

    def _columns(self, measure: str, observation: Observation, score: jax.Array) -> list[jax.Array]:
        term = self.method.surrogate(jnp.zeros(()), score)
        norm, *amounts = (column - term for column in super()._columns(measure, observation, score))
        if measure not in self.kept:
            return [norm, *amounts]
        assert observation.norm is not None and observation.weight is not None
        return [observation.norm, *(amount + observation.weight * term for amount in amounts)]


def _traced(method: UsersMethod, bound_study: BoundStudy) -> UsersMethod:
    """The method with what a trace of its code on this model shows."""
    model_spec, has_density = bound_study.model_spec, dict[str, bool]()

    def calls(probes: dict[str, jax.Array], leaves: list[jax.Array], u: jax.Array, state: PyTree) -> PyTree:
        """A draw's own derivative is replaced by that of a probe, to see whether the method keeps it."""
        entries = bound_study.model(bound_study.layout.rebuild(leaves), model_spec.needed).draws(state)
        values, returned = dict[str, PyTree](), {}
        for name, entry in entries.items():
            law = resolve(entry, name, values)[1]
            values[name] = law.draw(Unit(jnp.full(law.noise_shape, u), jnp.full(law.noise_shape, 1 - u)))
            probed = jax.tree.map(functools.partial(_plus, probes[name]), jax.lax.stop_gradient(values[name]))
            with _naming(method, f"draw, on {name!r}"):
                returned[name], has_density[name] = method.as_returned(name, law, probed), law.has_density
        with _naming(method, "surrogate"):
            return jax.tree.map(jnp.asarray, (returned, values, method.surrogate(*jnp.full(2, u, float))))

    number, leaves = jax.ShapeDtypeStruct((), jnp.float32), bound_study.abstract_leaves()
    probes = dict.fromkeys(sorted(model_spec.streams), number)
    program = trace_current(calls, probes, leaves, number, model_spec.state)
    (returned, values, _), may_vary = program.out_tree.unflatten(program.outputs), program.reached_by(program.inputs)
    weighted, held = {name for name, (_, log_weight) in returned.items() if log_weight in may_vary}, set[str]()
    by_parameters = moved_by(program, program.inputs[len(probes) :][: len(leaves)])
    for name, probe in zip(probes, program.inputs, strict=False):
        drawn = jax.tree.leaves(returned[name][0])
        if name in weighted and not (has_density[name] and moved_by(program, [probe]).intersection(drawn)):
            held.add(name)
        is_cast = isinstance(bound_study.study.model, Translated) and not has_density[name]
        pairs = zip(drawn, jax.tree.leaves(values[name]), strict=True)
        if any(new in by_parameters and (is_cast or not is_real(program, old)) for new, old in pairs):
            raise MethodError(
                f"{method.name} gives the draw {name!r} a derivative, but the model takes that draw as an integer or a "
                "boolean. In a Model of your own, Bernoulli and Poisson draw real numbers."
            )
    (digest := Digest()).add_program(program)
    digest.add(bool(method.given.centred))
    if digest.tracers:
        raise InputError(f"{method.name} reads a traced value, but a method's settings must be plain numbers.")
    fingerprint = str(digest) if digest.complete else uuid.uuid4().hex
    return replace(method, digest=fingerprint, held=frozenset(held), is_weighted=bool(weighted))


@contextlib.contextmanager
def _naming(method: UsersMethod, function: str) -> Iterator[None]:
    """Put a mistake down to the method, and not to the model."""
    try:
        with naming_mistakes(anywhere=True):
            yield
    except InputError as error:
        if isinstance(error.__cause__, NotImplementedError):
            raise MethodError(
                f"{method.name}'s {function}: the law lacks what it asks for, such as log_prob."
            ) from error
        raise InputError(
            f"{method.name}'s {function}: {str(error).removeprefix('in the model or a measure: ')}"
        ) from error


def _plus(probe: jax.Array, value: jax.Array) -> jax.Array:
    return value + probe if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value
