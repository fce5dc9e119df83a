"""A study as a plain JAX function, whose derivative is the chosen estimator."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.analyses.traced_batch import TracedBatch, Warner
from jaxsens.arrays import Array
from jaxsens.checks import is_known, whole_number
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.schemes import Batches
from jaxsens.engine.uniforms import threefry
from jaxsens.errors import InputError, MethodError
from jaxsens.estimators.estimator import Estimator, values_only
from jaxsens.estimators.method import Assignment, Cell
from jaxsens.functions.model import Translated
from jaxsens.parameters import Layout
from jaxsens.planning import policy
from jaxsens.planning.binding import Names, bind_as_needed, bind_traced, require_study
from jaxsens.planning.closures import closed_over, with_data_as_parameters
from jaxsens.planning.making import plan_for_batches
from jaxsens.planning.pilots import assumed_replication
from jaxsens.planning.plan import Plan, checked_plan, plain_or_tilted, sampling_with
from jaxsens.planning.request import Methods, Request
from jaxsens.planning.validity import estimators, refusal, without_pilots
from jaxsens.records import elements_of
from jaxsens.runs.session import Options, Session
from jaxsens.runs.stopping import owned_rows
from jaxsens.study import Function, Study
from jaxsens.tuning import CHECK_SAMPLES
from jaxsens.unstable import SymbolicZero

MAX_SAMPLES = 2**30
_NO_PLAN_FOR_DATA = "a study that closes over traced values can have no plan; put those among the parameters."
_UNWATCHED = (
    "the plan's warm-up was not tested for these derivatives, which may take far longer to settle than the values. "
    "Make the plan with this method, order and wrt."
)
_KEPT = 64  # batches, for one function


def expectation(
    study: Study | Function,
    *,
    method: Methods = "auto",
    samples: int = 4096,
    measures: str | Iterable[str] | None = None,
    at: PyTree = None,
    compiler: str = "auto",
    plan: Plan | None = None,
    audit: bool = True,
    sampling: str = "independent",
) -> Function:
    """Make a JAX function that returns a study's measures, averaged over many paths, and that has the right
    derivatives.

    `jax.grad` of it gives one of this library's estimators, so it can go into a loss for optax. It also works under
    `jit`, `vmap`, `jacfwd` and `hessian`. It gives no intervals.

    The study may close over traced values, such as a minibatch, and the parameters may include integers. A method that
    would be biased is refused when it is traced. What `estimate` would warn of becomes a Python warning. An error on a
    path is raised where the parameters are plain numbers, and under `jit` or `vmap` gives NaN.

    The square of a sample mean is biased by that mean's variance. So to fit a model, do not square this function's
    distance from a target. Make the squared distance a `Derived` measure, or multiply the distances from two
    independent keys.

    Args:
        study: The model, its horizon and its measures; or a plain JAX function `f(params, key)`.
        method: The estimator that gives its derivatives, as for `estimate`.
        samples: How many samples each call takes.
        measures: The names of the measures to return; all by default.
        at: Typical parameter values. If you pass them, a short pilot run there picks the method with the least
            variance, and finds how to simulate a steady state. Otherwise "auto" takes the first valid method, and a
            steady state is cut into cycles at its initial state unless it has a warm-up.
        compiler: "auto" or "llvm" to call back to LLVM's code on a CPU; "xla" to make the simulation part of the
            caller's own program, in its float precision, as it always is on an accelerator.
        plan: From `plan`, for this study, in place of `at`.
        audit: Whether to check the derivatives against finite differences, as `estimate` does. With `at` or a plan, a
            method that fails is replaced. A few later calls are checked too, and a failure there gives a warning.
        sampling: "independent", or "importance" for rare events. The sampling distribution is found at `at`, or comes
            from the plan. Without either it is found at the first call, which must then not be under `jit` or `vmap`.

    Returns:
        A function `(params, key) -> {measure: estimate}`. A measure that is an array, or has times, gives an array.
        For a plain function, it returns what that returns, averaged.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> queue = lambda p: js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]))
        >>> study = js.Study(queue, js.SteadyState(), {"sojourn": js.Mean("sojourn")})
        >>> sojourn = js.expectation(study, samples=200_000)
        >>> slopes = jax.grad(lambda p: sojourn(p, jax.random.key(0))["sojourn"])({"lam": 0.5, "mu": 1.0})
        >>> round(float(slopes["lam"]))
        4
    """
    require_study(study)
    names: Names = measures if measures is None or isinstance(measures, str) else list(measures)
    names = study.select(names) if isinstance(study, Study) else names
    chosen, count = Request.of(method), whole_number("samples", samples, 2, MAX_SAMPLES)
    sampling = plain_or_tilted(sampling_with(plan, sampling))
    options = Options(samples=int(np.clip(count, *CHECK_SAMPLES)), sampling=sampling, audit=audit)
    session = Session(options, compiler=compiler)
    if plan is not None and (at is not None or not isinstance(plan, Plan)):
        raise InputError("give either at, with typical parameters, or a plan from js.plan.")
    if plan is not None and options.is_tilted and not plan.is_tilted:
        raise InputError('this plan has no tilt; make it with sampling="importance".')
    followed = plan if at is None else _plan_at(study, at, names, chosen, session)
    batches = _Batches(chosen, count, compiler, followed, audit)
    batches.warn(followed.warnings if followed else study.warnings if isinstance(study, Study) else ())

    def evaluate(params: PyTree, key: jax.Array) -> PyTree:
        if options.is_tilted and batches.plan is None:
            batches.plan = _plan_at(study, _known(params), names, chosen, session)
            batches.warn(batches.plan.warnings)
        bound_study, leaves = bind_traced(study, params, names)
        if plan is not None and closed_over(bound_study):
            raise InputError(_NO_PLAN_FOR_DATA)
        checked_plan(plan, bound_study)
        returned, rebuild = _returned(bound_study, names)
        integers = Layout.of(params, keep_integers=True)[0].integers
        bound_study, leaves = with_data_as_parameters(bound_study, leaves)
        with jax.enable_x64():
            batches.warn([*bound_study.study.warnings, *bound_study.model_spec.warnings])
        operands = [_as_operand(leaf, place in integers) for place, leaf in enumerate(leaves)]
        function = _Function(bound_study, batches)
        values = function.differentiable(0, None)(_key_words(key), *operands)[0]
        return rebuild([values[function.places_of(name)] for name in returned])

    return evaluate


def _returned(bound_study: BoundStudy, names: Names) -> tuple[Sequence[str], Callable[[list[jax.Array]], PyTree]]:
    """The measures to return, and how to arrange them: as a plain function does its results, and otherwise by name."""
    if names is None and isinstance(model := bound_study.study.model, Translated):
        return list(model.translation.results), model.translation.tree.unflatten
    chosen = [names] if isinstance(names, str) else list(names or ())
    return chosen, lambda values: dict(zip(chosen, values, strict=True))


def _plan_at(study: Study | Function, at: PyTree, names: Names, request: Request, session: Session) -> Plan:
    bound_study, vector = bind_as_needed(study, at, names)
    if closed_over(bound_study):
        raise InputError(_NO_PLAN_FOR_DATA)
    return plan_for_batches(bound_study, vector, request, session)


def _known(params: PyTree) -> PyTree:
    """The numbers behind parameters that are at most being differentiated."""
    values = jax.tree.map(lambda leaf: leaf if is_known(leaf) else jax.lax.stop_gradient(leaf), params)
    if not is_known(values):
        raise InputError('under jit or vmap, sampling="importance" needs at=params or a plan, to find its tilt.')
    return values


def _as_operand(leaf: Array, is_integer: bool) -> jax.Array:
    """Integers travel as integers, since float32 cannot hold them all."""
    if not isinstance(leaf, np.ndarray):  # it is traced
        return jnp.asarray(leaf, float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
    fits = (abs(leaf) <= np.iinfo(jnp.result_type(int)).max).all()
    return jnp.asarray(leaf, int if is_integer and fits else float)


def _key_words(key: object) -> jax.Array:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"the key must come from jax.random.key, not {key!r}.")
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jnp.asarray(key)
    if words.ndim != 1 or words.dtype != jnp.uint32:
        raise InputError(f"give one key from jax.random.key, and use vmap for several; this has shape {key.shape}.")
    pairs = jnp.pad(words, (len(words) % 2, 0)).reshape(-1, 2)
    # Some kinds of key repeat their words, so those are hashed together rather than added.
    return functools.reduce(lambda mixed, pair: jnp.stack(threefry(*mixed, *pair)), pairs[1:], pairs[0])


@dataclass
class _Batches:
    """The choices that all the calls of one function share, and the batch for each estimator that they have needed."""

    request: Request
    samples: int
    compiler: str
    plan: Plan | None
    audits: bool
    warn: Warner = field(default_factory=Warner)
    _made: dict[Estimator, TracedBatch] = field(default_factory=dict)

    def assign(self, bound_study: BoundStudy, wrt: Sequence[int], order: int) -> Assignment:
        plan = self.plan
        request = self.request.or_planned(plan) if plan else self.request.changed(policy.without_a_pilot)
        rejections = list(plan.rejections if plan else ())
        assignment = without_pilots(request, bound_study, wrt, order, rejections, plan)
        asked = request.by_leaf(bound_study.layout)
        for cell, chosen in assignment.items():
            is_planned = plan and plan.assignment.get(cell) == chosen
            if chosen.chooses_steps and not (asked[cell.leaf] or is_planned):
                remedy = "Given at=params, or a plan with this derivative, auto takes fd and chooses its step."
                raise MethodError(f"{refusal(None, bound_study, cell, order, rejections)} {remedy}")
        return assignment

    def batch(self, estimator: Estimator, assignment: Assignment) -> TracedBatch:
        if (batch := self._made.get(estimator)) is None:
            batch = self._make(estimator, owned_rows(estimator, assignment, estimator.bound_study.names))
            self._made = {**dict(list(self._made.items())[1 - _KEPT :]), estimator: batch}
        return batch

    def _make(self, estimator: Estimator, owned: np.ndarray) -> TracedBatch:
        session = Session(Options(audit=self.audits), compiler=self.compiler)
        if self.plan is None or (planned := self.plan.nearest(estimator)) is None:
            return TracedBatch(estimator, owned, assumed_replication(estimator), self.samples, session, None, self.warn)
        if isinstance(planned.replication.scheme, Batches) and not self.plan.covering(estimator, [self.plan.vector]):
            self.warn([_UNWATCHED])
        estimator = planned.tuned(estimator)
        return TracedBatch(
            estimator, owned, planned.replication_for(estimator), self.samples, session, self.plan, self.warn
        )


class _Function:
    """The values of a bound study as a function of its leaves, with derivatives of every order."""

    def __init__(self, bound_study: BoundStudy, batches: _Batches) -> None:
        self.bound_study, self.batches, self.parts = bound_study, batches, bound_study.parts(bound_study.names)

    def places_of(self, name: str) -> np.ndarray:
        """Where a measure lies among the values, with its times on the first axis if it has any."""
        elements, shape = ([name], ()) if name in self.bound_study.names else elements_of(name, self.bound_study.names)
        places = [place for place, part in enumerate(self.parts) if part.name in elements]
        by_time = np.moveaxis(np.reshape(places, (*shape, -1)), -1, 0)
        return by_time[0] if self.parts[places[0]].time is None else by_time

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
            higher = self.differentiable(order + 1, wider)(*primals)
            kept, along = (np.flatnonzero(np.isin(self._owners(wider), leaves)) for leaves in (moving or (), moved))
            direction = jnp.concatenate([tangents[1 + leaf].ravel() for leaf in moved])

            def restrict(tensor: jax.Array, axes: int) -> jax.Array:
                return functools.reduce(lambda x, axis: jnp.take(x, kept, axis), range(1, 1 + axes), tensor)

            slopes = [(restrict(higher[k + 1], k)[..., along] * direction).sum(-1) for k in range(order + 1)]
            return [restrict(higher[k], k) for k in range(order + 1)], slopes

        return tensors

    def _owners(self, leaves: Sequence[int]) -> list[int]:
        return [owner for owner in self.bound_study.layout.owners if owner in leaves]

    def _tensors(
        self, order: int, moving: tuple[int, ...], key: jax.Array, leaves: Sequence[jax.Array]
    ) -> list[jax.Array]:
        bound_study = self.bound_study
        wrt = [i for i, owner in enumerate(bound_study.layout.owners) if owner in moving]
        assignment = self.batches.assign(bound_study, wrt, order)
        tensors = [jnp.zeros((len(self.parts), *[len(wrt)] * k)) for k in range(order + 1)]
        for estimator in reversed(estimators(assignment, bound_study, wrt, order) or [values_only(bound_study)]):
            rows = self.batches.batch(estimator, assignment)(key, leaves)
            tensors = [_fill(tensor, rows, estimator, assignment, bound_study, wrt) for tensor in tensors]
        return tensors


def _fill(
    tensor: jax.Array,
    rows: Array,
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
